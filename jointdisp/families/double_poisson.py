"""Efron's double Poisson, normalized exactly.

log f = h(y) - D(y, mu) / phi - log Z, where h is the saturated Poisson log-probability and D the
Poisson divergence. It is an exponential family, so every derivative is a moment of y and D.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from ..tools.typing import Array
from .base import Information, Response, RowTerms
from .counts import SummedFamily
from .differences import saturated_by_newton
from .far_tails import LogMasses
from .special_functions import divergence_range, poisson_divergence, saturated_poisson

# Terms are summed until they have fallen by a factor of exp(40).
_DEPTH = 40.0
# Beyond this many counts, a smooth step at 24 with a width of 2.5 splits the sum: its lower part is
# summed, and its upper part is smooth enough to equal its integral to rounding.
_MOST_COUNTS, _STEP, _STEP_WIDTH = 160, 24.0, 2.5
_CELLS = 2**16


def _groups(counts: Array, rows: Array) -> Iterator[tuple[Array, Array]]:
    """Rows that need about equally many nodes, and a column that numbers those."""
    counts = 16 * np.ceil(counts / 16)
    for count in np.unique(counts[rows]):
        alike = np.flatnonzero(rows & (counts == count))
        for some in np.array_split(alike, 1 + int(len(alike) * count) // _CELLS):
            yield some, np.arange(count)[:, None]


def _nodes(a: Array, b: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Some rows, the values of y that they sum over, and h plus the log of a weight for each."""
    low, high = divergence_range(np.exp(a), _DEPTH * np.exp(b))
    low, high = np.maximum(np.floor(low), 0.0), high + 2
    few = high - low <= _MOST_COUNTS
    table = saturated_poisson(np.arange(4.0 * _MOST_COUNTS))
    for rows, places in _groups(high - low, few):
        y = low[rows] + places
        yield rows, y, table[y.astype(int)] if y.max() < len(table) else saturated_poisson(y)
    start = np.log(np.maximum(low, _STEP - 8 * _STEP_WIDTH))
    span, first = np.log(high) - start, np.arange(2 * _STEP)[:, None]
    for rows, places in _groups(np.maximum(span / 0.05, 48), ~few & (high < 1e15)):
        stride = span[rows] / (len(places) - 1)  # the trapezoid rule in log y
        y = np.exp(start[rows] + places * stride)
        above = (
            saturated_poisson(y) + np.log(y * stride) + special.log_ndtr((y - _STEP) / _STEP_WIDTH)
        )
        below = table[: len(first), None] + special.log_ndtr((_STEP - first) / _STEP_WIDTH)
        yield rows, np.vstack([first + 0 * stride, y]), np.vstack([below + 0 * stride, above])


def _moments(a: Array, b: Array) -> Array:
    """log Z; the means of y and of D / phi; and their variances and covariance, as yy, yD, DD."""
    found = np.full((6, len(a)), np.nan)
    for rows, y, base in _nodes(a, b):
        misfit = poisson_divergence(y, a[rows]) * np.exp(-b[rows])
        peak = (base - misfit).max(axis=0)
        weights = np.exp(base - misfit - peak)
        weights /= (total := weights.sum(axis=0))
        means = [(weights * values).sum(axis=0) for values in (y, misfit)]
        y, misfit = y - means[0], misfit - means[1]
        products = (
            (weights * values).sum(axis=0) for values in (y * y, y * misfit, misfit * misfit)
        )
        found[:, rows] = peak + np.log(total), *means, *products
    return found


class DoublePoisson(SummedFamily):
    """The mean is near mu, and the variance near phi mu."""

    name = "double_poisson"
    aliases = ("doublepoisson", "dpo")
    variance_formula = "Var ~ phi * mu"
    mean_needs_dispersion = True
    nests = "poisson", False
    limits = (0, 1)
    cost = 40.0
    dispersion_boundary = (
        "the dispersion tends to 0 for counts that hardly vary, or to infinity for a tail that is "
        "heavier than this family's; for the latter, use family='negative_binomial'"
    )

    def prepare(self, y: Array) -> Response:
        return y, saturated_poisson(y)

    def derivatives(self, response: Response, a: Array, b: Array, *further: Any) -> RowTerms:
        (y, constant), precision = response, np.exp(-b)
        log_total, mean, mean_misfit, yy, yd, dd = _moments(a, b)
        misfit = poisson_divergence(y, a) * precision
        scores = precision * (y - mean), misfit - mean_misfit
        information = precision**2 * yy, scores[0] + precision * yd, scores[1] + dd
        return RowTerms(constant - misfit - log_total, scores, information)

    def information(self, a: Array, b: Array, *further: Any) -> Information:
        yy, yd, dd = _moments(a, b)[3:]
        return np.exp(-2 * b) * yy, np.exp(-b) * yd, dd

    def log_masses(self, a: Array, b: Array, *further: Any) -> LogMasses:
        log_total, precision = _moments(a, b)[0], np.exp(-b)
        return lambda rows, y: (
            saturated_poisson(y)
            - poisson_divergence(y, a[rows]) * precision[rows]
            - log_total[rows]
        )

    def middle(self, a: Array, b: Array, *further: Any) -> Array:
        return np.exp(a)

    def first_likely(self, a: Array, b: Array) -> Array:
        return np.maximum(np.floor(divergence_range(np.exp(a), _DEPTH * np.exp(b))[0]), 0.0)

    def mean(self, a: Array, b: Array, *further: Any) -> Array:
        return _moments(a, b)[1]

    def variance(self, a: Array, b: Array, *further: Any) -> Array:
        return _moments(a, b)[3]

    def sample(self, rng: np.random.Generator, a: Array, b: Array, *further: Any) -> Array:
        return self.quantile(rng.random(a.shape), a, b, upper=False)

    def rough_dispersion(self, y: Array, a: Array, *known: Any) -> Array:
        return 2 * poisson_divergence(y, a) + 0.01

    def saturated(self, y: Array, b: Array, *further: Any) -> Array:
        return saturated_by_newton(self, y, b)
