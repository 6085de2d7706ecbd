"""The lognormal family, by its mean."""

from typing import Any

import numpy as np
from scipy import special

from ..tools.typing import Array
from .base import POSITIVE, Family, Information, Response, RowTerms
from .links import LOG
from .lognormal import LogNormal

_BY_MEDIAN = LogNormal()


def _median_scales(a: Array, b: Array) -> tuple[Array, Array]:
    """The mean of log y, and the log of its variance."""
    variance = np.logaddexp(0.0, b)
    return a - variance / 2, np.log(variance)


class LogNormalMean(Family):
    """log y ~ N(log mu - v / 2, v) with v = log(1 + phi)."""

    name = "lognormal_mean"
    aliases = ("log_normal_mean",)
    variance_formula = "Var = phi * mu^2"
    support = POSITIVE
    scale = LOG

    def prepare(self, y: Array) -> Response:
        return _BY_MEDIAN.prepare(y)

    def derivatives(self, response: Response, a: Array, b: Array, *further: Any) -> RowTerms:
        log_y, constant = response
        variance, growth = np.logaddexp(0.0, b), special.expit(b)
        rate = growth / variance
        residual = log_y - a + variance / 2
        score = residual / variance
        square = residual * score
        score_b = rate * (square - residual - 1) / 2
        information_b = rate**2 * (square - residual - 0.5 + variance / 4) - (1 - growth) * score_b
        return RowTerms(
            constant - (np.log(variance) + square) / 2,
            (score, score_b),
            (1 / variance, rate * (score - 0.5), information_b),
        )

    def information(self, a: Array, b: Array, *further: Any) -> Information:
        variance = np.logaddexp(0.0, b)
        rate = special.expit(b) / variance
        return 1 / variance, -rate / 2, rate**2 * (0.5 + variance / 4)

    def variance(self, a: Array, b: Array, *further: Any) -> Array:
        return np.exp(b + 2 * a)

    def tail(self, y: Array, a: Array, b: Array, *further: Any, upper: bool) -> Array:
        return _BY_MEDIAN.tail(y, *_median_scales(a, b), *further, upper=upper)

    def quantile(self, q: Array, a: Array, b: Array, *further: Any, upper: bool) -> Array:
        return _BY_MEDIAN.quantile(q, *_median_scales(a, b), *further, upper=upper)

    def sample(self, rng: np.random.Generator, a: Array, b: Array, *further: Any) -> Array:
        return _BY_MEDIAN.sample(rng, *_median_scales(a, b), *further)

    def rough_dispersion(self, y: Array, a: Array, *known: Any) -> Array:
        return _BY_MEDIAN.rough_dispersion(y, a)

    def saturated(self, y: Array, b: Array, *further: Any) -> Array:
        return np.log(y) + np.logaddexp(0.0, b) / 2
