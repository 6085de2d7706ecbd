"""The normal family."""

from typing import Any

import numpy as np
from scipy import special

from ..tools.typing import Array
from .base import REAL, DispersionFamily, Response
from .special_functions import LOG_2PI


class Normal(DispersionFamily):
    """y ~ N(mu, phi)."""

    name = "normal"
    aliases: tuple[str, ...] = ("gaussian",)
    variance_formula = "Var = phi"
    support = REAL

    def prepare(self, y: Array) -> Response:
        return y, np.broadcast_to(-LOG_2PI / 2, y.shape)

    def half_deviance(self, response: Response, a: Array) -> tuple[Array, Any, Any]:
        excess = a - response[0]
        return 0.5 * excess * excess, excess, 1.0

    def mean_information(self, a: Array, precision: Array) -> Array:
        return precision

    def variance(self, a: Array, b: Array, *further: Any) -> Array:
        return np.exp(b)

    def tail(self, y: Array, a: Array, b: Array, *further: Any, upper: bool) -> Array:
        z = (self.scale(y) - a) * np.exp(-b / 2)
        return special.ndtr(-z if upper else z)

    def quantile(self, q: Array, a: Array, b: Array, *further: Any, upper: bool) -> Array:
        z = special.ndtri(q)
        return self.scale.inverse(a + np.exp(b / 2) * (-z if upper else z))[0]

    def sample(self, rng: np.random.Generator, a: Array, b: Array, *further: Any) -> Array:
        return self.scale.inverse(rng.normal(a, np.exp(b / 2)))[0]
