"""The beta family."""

from typing import Any

import numpy as np
from scipy import special

from ..tools.typing import Array
from .base import UNIT, Family, Information, Response, RowTerms
from .links import LOGIT
from .simplex import inside_unit_interval
from .special_functions import LOG_2PI, stirling_remainder


def _shapes(a: Array, b: Array) -> tuple[Array, Array]:
    precision = np.exp(-b)
    return special.expit(a) * precision, special.expit(-a) * precision


class Beta(Family):
    """Shapes mu / phi and (1 - mu) / phi."""

    name = "beta"
    variance_formula = "Var = mu * (1 - mu) * phi / (1 + phi)"
    support = UNIT
    scale = LOGIT
    cost = 5.0

    def prepare(self, y: Array) -> Response:
        log_y, log_rest = np.log(y), np.log1p(-y)
        return log_y - log_rest, -LOG_2PI / 2 - log_y - log_rest

    def derivatives(self, response: Response, a: Array, b: Array, *further: Any) -> RowTerms:
        logit_y, constant = response
        odds = np.exp(a)
        rest, precision = 1 / (1 + odds), np.exp(-b)
        mean = odds * rest
        spread, excess = mean * rest, logit_y - a
        # The divergence of mu from y, from the nearer end of the interval to avoid cancellation.
        near, inwards = np.minimum(mean, rest), excess * np.copysign(1.0, -a)
        misfit = precision * (np.log1p(near * np.expm1(inwards)) - near * inwards)
        total, total_1, total_2 = stirling_remainder(precision)
        left, left_1, left_2 = stirling_remainder(mean * precision)
        right, right_1, right_2 = stirling_remainder(rest * precision)
        left_2, right_2 = left_1 + left_2, right_1 + right_2
        pull = precision * spread * excess
        information_a = spread * (precision + 1 - left_1 - right_1) - (rest - mean) * pull
        return RowTerms(
            constant - misfit + 0.5 * (np.log(spread) - b) + total - left - right,
            (
                pull + rest * (0.5 - left_1) - mean * (0.5 - right_1),
                misfit - 0.5 - total_1 + left_1 + right_1,
            ),
            (
                information_a + left_2 * rest * rest + right_2 * mean * mean,
                pull - left_2 * rest + right_2 * mean,
                misfit - total_1 - total_2 + left_2 + right_2,
            ),
        )

    def information(self, a: Array, b: Array, *further: Any) -> Information:
        # y enters the second derivatives only through multiples of the scores.
        (score_a, score_b), (aa, ab, bb) = self.derivatives((a, a), a, b, *further)[1:3]
        return aa - np.tanh(a / 2) * score_a, ab - score_a, bb - score_b

    def variance(self, a: Array, b: Array, *further: Any) -> Array:
        return special.expit(a) * special.expit(-a) * special.expit(b)

    def tail(self, y: Array, a: Array, b: Array, *further: Any, upper: bool) -> Array:
        return (special.betaincc if upper else special.betainc)(*_shapes(a, b), y)

    def quantile(self, q: Array, a: Array, b: Array, *further: Any, upper: bool) -> Array:
        q, a, b = np.broadcast_arrays(q, a, b)
        y = (special.betainccinv if upper else special.betaincinv)(*_shapes(a, b), q)
        if (lost := np.isnan(y) & np.isfinite(q + a + b)).any():  # SciPy may give up far in a tail
            y[lost] = super().quantile(q[lost], a[lost], b[lost], upper=upper)
        return y

    def sample(self, rng: np.random.Generator, a: Array, b: Array, *further: Any) -> Array:
        return inside_unit_interval(rng.beta(*_shapes(a, b)))

    def rough_mean(self, y: Array, *known: Any) -> Array:
        # With shapes below 1, single values lie dozens of logits away from their mean.
        return 0.95 * y + 0.05 * y.mean()

    def rough_dispersion(self, y: Array, a: Array, *known: Any) -> Array:
        mean = special.expit(a)
        return np.minimum((y - mean) ** 2 / (mean * special.expit(-a)), 25.0)

    def saturated(self, y: Array, b: Array, *further: Any) -> Array:
        """Solves digamma(mu / phi) - digamma((1 - mu) / phi) = logit y, between 0 and logit y."""
        target = special.logit(y)
        low, high = np.minimum(target, 0.0), np.maximum(target, 0.0)
        for _ in range(60):
            middle = (low + high) / 2
            left, right = _shapes(middle, b)
            below = special.digamma(left) - special.digamma(right) < target
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return low
