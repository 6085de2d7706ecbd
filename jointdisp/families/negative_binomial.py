"""The negative binomial family."""

from typing import Any

import numpy as np
from scipy import special

from ..tools.typing import Array
from .base import Information, Response, RowTerms
from .counts import CountFamily
from .special_functions import (
    log_quotient,
    poisson_draws,
    polynomial,
    saturated_poisson,
    stirling_remainder,
)

# Beyond this size the tails are Poisson's to rounding, and the incomplete beta function fails.
_POISSON_SIZE = 1e15
# Beyond this |log phi| the density is at its limit to rounding, and its terms would overflow.
_LIMIT = 300.0


class NegativeBinomial(CountFamily):
    """A Poisson whose rate is gamma with mean mu and shape k = 1 / phi."""

    name = "negative_binomial"
    aliases = ("negbin", "negativebinomial", "nb", "nb2", "nbinom", "nbinom2", "neg_binomial")
    variance_formula = "Var = mu + phi * mu^2"
    nests = "poisson", True
    cost = 4.0
    limits = (0, 1)
    exact_information = False
    dispersion_boundary = (
        "the dispersion is at the Poisson boundary (phi tends to 0, as the counts show no "
        "overdispersion), or is infinite for counts that are all 0"
    )

    def prepare(self, y: Array) -> Response:
        return y, np.maximum(y, 1.0), saturated_poisson(y)

    def derivatives(self, response: Response, a: Array, b: Array, *further: Any) -> RowTerms:
        y, positive, constant = response
        extent = np.abs(b).max(initial=0.0)
        if extent > _LIMIT:
            # As phi grows, the probability of a positive count falls like 1 / phi.
            constant = constant - np.maximum(b - _LIMIT, 0.0) * (y > 0)
            b = b.clip(-_LIMIT, _LIMIT)
        mean, size = np.exp(a), np.exp(-b)
        observed, expected, excess = y + size, mean + size, y - mean
        relative = excess / expected
        score = size * relative
        log_ratio = log_quotient(observed, expected, excess)
        log_rate = log_quotient(observed * mean / expected, positive, -score)
        at_size, at_total = stirling_remainder(size), stirling_remainder(observed)
        loglike = size * log_ratio + np.where(y > 0, y * log_rate, 0.0) - 0.5 * np.log1p(y / size)
        share, rest = size / observed, y / observed
        shortfall = size * log_ratio - score
        if extent > 10:  # near the Poisson limit those two cancel
            series = score * relative * polynomial(relative, (-1 / 2, 1 / 3, -1 / 4, 1 / 5))
            shortfall = np.where(np.abs(relative) < 1e-4, series, shortfall)
        size_score = shortfall + 0.5 * rest + share * at_total[1] - at_size[1]
        size_bend = score * score / observed - 0.5 * rest * (1 + share)
        size_bend += share * share * at_total[2] - at_size[2]
        weight = mean / expected
        return RowTerms(
            loglike + constant + at_total[0] - at_size[0],
            (score, -size_score),
            (size * weight * observed / expected, score * weight, -size_score - size_bend),
        )

    def information(self, a: Array, b: Array, *further: Any) -> Information:
        b = np.minimum(np.maximum(b, -_LIMIT), _LIMIT)
        weight, size = special.expit(a + b), np.exp(-b)
        # The exact entry for b is an infinite sum. This one is right in the Poisson and the
        # gamma limits, and follows the probability of a non-zero count as phi grows.
        nonzero = -np.expm1(-size * np.logaddexp(0.0, a + b))
        near_poisson = 0.5 * weight**2 * size / (size + 1)
        return size * weight, None, near_poisson + weight**2 * nonzero / (size + 1)

    def variance(self, a: Array, b: Array, *further: Any) -> Array:
        return np.exp(a) + np.exp(b + 2 * a)

    def tail(self, y: Array, a: Array, b: Array, *further: Any, upper: bool) -> Array:
        b = np.maximum(b, -np.log(_POISSON_SIZE) - np.maximum(a, 0.0))
        # Use whichever of p and 1 - p is small, since the other is rounded.
        y, a, b = np.broadcast_arrays(y, a, b)
        size, by_success = np.exp(-b), a + b < 0
        first, second = np.where(by_success, y + 1, size), np.where(by_success, size, y + 1)
        small = special.expit(-np.abs(a + b))
        direct = special.betainc(first, second, small)
        tail = np.where(by_success == upper, direct, 1 - direct)
        # The complement's own function is many times as slow, and needed only where 1 - x cancels.
        cancels = (by_success != upper) & (tail < 0.01)
        tail[cancels] = special.betaincc(first[cancels], second[cancels], small[cancels])
        return tail

    def sample(self, rng: np.random.Generator, a: Array, b: Array, *further: Any) -> Array:
        return poisson_draws(rng, rng.gamma(np.exp(-b), np.exp(a + b)))

    def rough_dispersion(self, y: Array, a: Array, *known: Any) -> Array:
        mean = np.exp(a)
        return np.minimum(((y - mean) ** 2 + 0.1) / (mean + 1) ** 2, 25.0)
