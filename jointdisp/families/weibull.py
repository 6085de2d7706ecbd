"""The Weibull family."""

from typing import Any

import numpy as np
from scipy import special

from ..tools.typing import Array
from .base import POSITIVE, Family, Information, Response, RowTerms
from .links import LOG
from .location_scale import in_scales, log_extreme_tail


class Weibull(Family):
    """Scale mu and shape 1 / sqrt(phi): log y is log mu plus sqrt(phi) smallest extreme values."""

    name = "weibull"
    variance_formula = "P(Y > y) = exp(-(y / mu)^k), with k = 1 / sqrt(phi)"
    support = POSITIVE
    scale = LOG
    mean_needs_dispersion = True

    def prepare(self, y: Array) -> Response:
        return (np.log(y),)

    def derivatives(self, response: Response, a: Array, b: Array, *further: Any) -> RowTerms:
        shape = np.exp(-b / 2)
        rate = np.exp(z := (response[0] - a) * shape)
        value, (score_a, score_b), information, _ = in_scales(
            z, -shape, (z - rate, 1 - rate, -rate)
        )
        return RowTerms(value - b / 2 - response[0], (score_a, score_b - 0.5), information)

    def information(self, a: Array, b: Array, *further: Any) -> Information:
        shape, moment = np.exp(-b / 2), 1 - np.euler_gamma
        return shape * shape, shape * moment / 2, (np.pi**2 / 6 + moment**2) / 4

    def mean(self, a: Array, b: Array, *further: Any) -> Array:
        return np.exp(a + special.gammaln(1 + np.exp(b / 2)))

    def variance(self, a: Array, b: Array, *further: Any) -> Array:
        spread = np.exp(b / 2)
        excess = special.gammaln(1 + 2 * spread) - 2 * special.gammaln(1 + spread)
        return self.mean(a, b) ** 2 * np.expm1(excess)

    def tail(self, y: Array, a: Array, b: Array, *further: Any, upper: bool) -> Array:
        return np.exp(self.log_tail(y, a, b, upper=upper))

    def log_tail(self, y: Array, a: Array, b: Array, *further: Any, upper: bool) -> Array:
        return self.tail_derivatives(y, a, b, upper=upper).loglike

    def tail_derivatives(self, y: Array, a: Array, b: Array, *further: Any, upper: bool) -> Any:
        shape = np.exp(-b / 2)
        z = (np.log(y) - a) * shape
        return in_scales(z, -shape, log_extreme_tail(z, upper))

    def quantile(self, q: Array, a: Array, b: Array, *further: Any, upper: bool) -> Array:
        return np.exp(a + np.exp(b / 2) * np.log(-(np.log(q) if upper else np.log1p(-q))))

    def sample(self, rng: np.random.Generator, a: Array, b: Array, *further: Any) -> Array:
        return np.maximum(np.exp(a) * rng.weibull(np.exp(-b / 2)), np.finfo(float).tiny)

    def rough_dispersion(self, y: Array, a: Array, *known: Any) -> Array:
        # The upper tail is so light that no response may start far out in it.
        residuals = np.log(y) - a
        return np.maximum(residuals**2 * 6 / np.pi**2, (residuals.max() / 5) ** 2)
