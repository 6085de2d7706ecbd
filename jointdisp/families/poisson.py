"""The Poisson family."""

from typing import Any

import numpy as np
from scipy import special

from ..tools.typing import Array
from .base import Information, Response, RowTerms
from .counts import CountFamily
from .special_functions import poisson_divergence, poisson_draws, saturated_poisson


class Poisson(CountFamily):
    """Mean mu, and no dispersion."""

    name = "poisson"
    variance_formula = "Var = mu"
    has_dispersion = has_level = False
    limits = (0,)

    def prepare(self, y: Array) -> Response:
        return y, saturated_poisson(y)

    def derivatives(self, response: Response, a: Array, b: Array, *further: Any) -> RowTerms:
        (y, constant), mean = response, np.exp(a)
        loglike = constant - poisson_divergence(y, a)
        return RowTerms(loglike, (y - mean, np.zeros_like(mean)), (mean, None, 0.0))

    def information(self, a: Array, b: Array, *further: Any) -> Information:
        return np.exp(a), None, 0.0

    def variance(self, a: Array, b: Array, *further: Any) -> Array:
        return np.exp(a)

    def tail(self, y: Array, a: Array, b: Array, *further: Any, upper: bool) -> Array:
        return (special.gammainc if upper else special.gammaincc)(y + 1, np.exp(a))

    def sample(self, rng: np.random.Generator, a: Array, b: Array, *further: Any) -> Array:
        return poisson_draws(rng, np.exp(a))

    def rough_dispersion(self, y: Array, a: Array, *known: Any) -> Array:
        return np.ones_like(y)
