"""The beta-binomial family."""

from typing import Any

import numpy as np
from scipy import special

from ..tools.typing import Array
from .base import Information, Response, RowTerms
from .binomial import SuccessFamily, log_choose
from .counts import SummedFamily
from .differences import saturated_by_newton
from .links import Curve
from .special_functions import polynomial, stirling_remainder

# Beyond this |log phi| the probabilities are at their limits, and their terms would overflow.
_LIMIT = 300.0
_LOG_SERIES = (0.0, 0.0, -1 / 2, 1 / 3, -1 / 4, 1 / 5, -1 / 6)


def _rising(x: Array, m: Array) -> Curve:
    """log(x (x + 1) ... (x + m - 1) / x^m), with its derivatives in log x."""
    ratio, share, rest = m / x, x / (x + m), m / (x + m)
    shortfall = x * np.where(ratio < 1e-3, polynomial(ratio, _LOG_SERIES), np.log1p(ratio) - ratio)
    top, own = stirling_remainder(x + m), stirling_remainder(x)
    slope = share * top[1] - own[1]
    return (
        shortfall + (m - 0.5) * np.log1p(ratio) + top[0] - own[0],
        shortfall + rest / 2 + slope,
        shortfall + rest * (m - share / 2) + slope + share * share * top[2] - own[2],
    )


class BetaBinomial(SuccessFamily, SummedFamily):
    """A binomial whose probability is beta, with shapes mu / phi and (1 - mu) / phi."""

    name = "beta_binomial"
    aliases = ("betabinomial", "betabinom")
    variance_formula = "Var = n * mu * (1 - mu) * (1 + (n - 1) * phi / (1 + phi))"
    exact_information = exact_mean_information = False
    nests = "binomial", True
    cost = 12.0
    shortest_panel = 12
    dispersion_boundary = (
        "the dispersion is at the binomial boundary (phi tends to 0, as the counts show no "
        "overdispersion), or is infinite where each row's trials all agree"
    )

    def derivatives(self, response: Response, a: Array, b: Array, *further: Any) -> RowTerms:
        (y,), (n,) = response, further
        mean, rest, precision = (
            special.expit(a),
            special.expit(-a),
            np.exp(-b.clip(-_LIMIT, _LIMIT)),
        )
        up, down = _rising(mean * precision, y), _rising(rest * precision, n - y)
        total = _rising(precision, n)
        binomial = log_choose(n, y) + y * special.log_expit(a) + (n - y) * special.log_expit(-a)
        successes, failures = y + up[1], n - y + down[1]
        return RowTerms(
            binomial + up[0] + down[0] - total[0],
            (successes * rest - failures * mean, total[1] - up[1] - down[1]),
            (
                mean * rest * (successes + failures) - up[2] * rest**2 - down[2] * mean**2,
                up[2] * rest - down[2] * mean,
                total[2] - up[2] - down[2],
            ),
        )

    def information(self, a: Array, b: Array, *further: Any) -> Information:
        # The exact entries are sums over all counts. These are right in the binomial limit, and
        # near those of the beta for many trials.
        correlation, others = special.expit(b), further[0] - 1
        inflation, spread = 1 + others * correlation, special.expit(a) * special.expit(-a)
        for_b = 0.5 * further[0] * others * (correlation / inflation) ** 2 * special.expit(-b)
        return further[0] * spread / inflation, None, for_b

    def mean(self, a: Array, b: Array, *further: Any) -> Array:
        return further[0] * special.expit(a)

    def variance(self, a: Array, b: Array, *further: Any) -> Array:
        return (
            self.mean(a, b, *further)
            * special.expit(-a)
            * (1 + (further[0] - 1) * special.expit(b))
        )

    def sample(self, rng: np.random.Generator, a: Array, b: Array, *further: Any) -> Array:
        precision = np.exp(-b.clip(-_LIMIT, _LIMIT))
        chances = rng.beta(special.expit(a) * precision, special.expit(-a) * precision)
        return rng.binomial(np.int64(further[0]), chances).astype(float)

    def rough_dispersion(self, y: Array, a: Array, *known: Any) -> Array:
        mean = special.expit(a)
        return np.minimum((y / known[0] - mean) ** 2 / (mean * special.expit(-a)), 5.0) + 1e-6

    def saturated(self, y: Array, b: Array, *further: Any) -> Array:
        return saturated_by_newton(self, y, b, *further)
