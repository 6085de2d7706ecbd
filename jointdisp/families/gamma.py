"""The gamma family."""

from typing import Any

import numpy as np
from scipy import special

from ..tools.typing import Array
from .base import POSITIVE, Response
from .dispersion_models import DispersionFamily
from .links import LOG, Curve
from .special_functions import LOG_2PI, stirling_remainder


class Gamma(DispersionFamily):
    """Shape 1 / phi and scale mu * phi."""

    name = "gamma"
    is_exponential = True
    variance_formula = "Var = phi * mu^2"
    support = POSITIVE
    scale = LOG
    cost = 2.0

    def prepare(self, y: Array) -> Response:
        log_y = np.log(y)
        return log_y, -LOG_2PI / 2 - log_y

    def half_deviance(self, response: Response, a: Array) -> tuple[Array, Any, Any]:
        log_ratio = response[0] - a
        excess = np.expm1(log_ratio)
        return excess - log_ratio, -excess, excess + 1

    def normalizer(self, b: Array, precision: Array) -> Curve:
        remainder, first, second = stirling_remainder(precision)
        return -0.5 * b - remainder, first - 0.5, -first - second

    def mean_information(self, a: Array, precision: Array) -> Array:
        return precision

    def variance(self, a: Array, b: Array, *further: Any) -> Array:
        return np.exp(b + 2 * a)

    def tail(self, y: Array, a: Array, b: Array, *further: Any, upper: bool) -> Array:
        return (special.gammaincc if upper else special.gammainc)(np.exp(-b), y * np.exp(-a - b))

    def quantile(self, q: Array, a: Array, b: Array, *further: Any, upper: bool) -> Array:
        inverse = special.gammainccinv if upper else special.gammaincinv
        return inverse(np.exp(-b), q) * np.exp(a + b)

    def sample(self, rng: np.random.Generator, a: Array, b: Array, *further: Any) -> Array:
        # A draw that underflows is rounded into the support.
        return np.maximum(rng.gamma(np.exp(-b), np.exp(a + b)), np.finfo(float).tiny)
