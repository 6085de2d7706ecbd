"""The simplex family. Its odds y / (1 - y) mix an inverse Gaussian with its length-biased form."""

from typing import Any

import numpy as np
from scipy import special

from ..tools.typing import Array
from .base import UNIT, Response
from .dispersion_models import DispersionFamily
from .links import LOGIT
from .special_functions import LOG_2PI, inverse_gaussian_root, inverse_gaussian_tail, polynomial

# 1 - sqrt(pi c) erfcx(sqrt(c)) in powers of 1 / (2c).
_VARIANCE_SERIES = (0, 1, -3, 15, -105, 945, -10395)


def _concentration(a: Array, b: Array) -> Array:
    """1 / (phi mu (1 - mu))."""
    return np.exp(-b) * (2 + 2 * np.cosh(a))


def inside_unit_interval(y: Array) -> Array:
    """Draws that rounded to 0 or 1, moved to the nearest number inside."""
    return np.clip(y, np.finfo(float).tiny, 1 - np.finfo(float).epsneg)


class Simplex(DispersionFamily):
    """Unit deviance (y - mu)^2 / (y (1 - y) mu^2 (1 - mu)^2), and phi = sigma^2."""

    name = "simplex"
    variance_formula = "Var ~ phi * (mu * (1 - mu))^3 for small phi"
    support = UNIT
    scale = LOGIT

    def prepare(self, y: Array) -> Response:
        return special.logit(y), y, -LOG_2PI / 2 - 1.5 * (np.log(y) + np.log1p(-y))

    def half_deviance(self, response: Response, a: Array) -> tuple[Array, Any, Any]:
        logit_y, y, _ = response
        rest = 1 - y
        up, down = rest * np.expm1(logit_y - a), y * np.expm1(a - logit_y)
        root, slope = up - down, -(rest * np.exp(logit_y - a) + y * np.exp(a - logit_y))
        weight = 1 / (y * rest)
        bend = slope * slope + root * (root + rest - y)
        return 0.5 * weight * root * root, weight * root * slope, weight * bend

    def mean_information(self, a: Array, precision: Array) -> Array:
        inverse_spread = 2 + 2 * np.cosh(a)
        return 3 / inverse_spread + precision * inverse_spread

    def variance(self, a: Array, b: Array, *further: Any) -> Array:
        spread = 1 / (2 + 2 * np.cosh(a))
        small = np.exp(b) * spread**2
        root = np.sqrt(0.5 / small)
        direct = 1 - np.sqrt(np.pi) * root * special.erfcx(root)
        return spread * np.where(small < 1e-3, polynomial(small, _VARIANCE_SERIES), direct)

    def tail(self, y: Array, a: Array, b: Array, *further: Any, upper: bool) -> Array:
        log_ratio = special.logit(y) - a
        return inverse_gaussian_tail(log_ratio, _concentration(a, b), -np.tanh(a / 2), upper)

    def sample(self, rng: np.random.Generator, a: Array, b: Array, *further: Any) -> Array:
        root = inverse_gaussian_root(rng, _concentration(a, b))
        smaller = (special.expit(-a) + special.expit(a) * root) / (1 + root)
        sign = np.where(rng.random(a.shape) < smaller, 1.0, -1.0)
        return inside_unit_interval(special.expit(a + sign * np.log(root)))
