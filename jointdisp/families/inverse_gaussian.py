"""The inverse Gaussian family."""

from typing import Any

import numpy as np

from ..tools.typing import Array
from .base import POSITIVE, Response
from .dispersion_models import DispersionFamily
from .links import LOG
from .special_functions import LOG_2PI, inverse_gaussian_root, inverse_gaussian_tail


class InverseGaussian(DispersionFamily):
    """Mean mu and shape 1 / phi."""

    name = "inverse_gaussian"
    is_exponential = True
    aliases = ("inversegaussian", "invgauss", "inverse.gaussian", "ig", "wald")
    variance_formula = "Var = phi * mu^3"
    support = POSITIVE
    scale = LOG
    limits = (0,)  # as mu grows, Levy's distribution

    def prepare(self, y: Array) -> Response:
        log_y = np.log(y)
        return log_y, 1 / y, -LOG_2PI / 2 - 1.5 * log_y

    def half_deviance(self, response: Response, a: Array) -> tuple[Array, Any, Any]:
        log_y, reciprocal, _ = response
        excess, inverse_mean = np.expm1(log_y - a), np.exp(-a)
        half = 0.5 * excess * excess * reciprocal
        return half, -excess * inverse_mean, (2 * excess + 1) * inverse_mean

    def mean_information(self, a: Array, precision: Array) -> Array:
        return precision * np.exp(-a)

    def variance(self, a: Array, b: Array, *further: Any) -> Array:
        return np.exp(b + 3 * a)

    def tail(self, y: Array, a: Array, b: Array, *further: Any, upper: bool) -> Array:
        return inverse_gaussian_tail(np.log(y) - a, np.exp(-a - b), 1.0, upper)

    def sample(self, rng: np.random.Generator, a: Array, b: Array, *further: Any) -> Array:
        root = inverse_gaussian_root(rng, np.exp(-a - b))
        return np.exp(a) * np.where(rng.random(a.shape) * (1 + root) < 1, root, 1 / root)
