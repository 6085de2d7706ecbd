"""What the families of counts share."""

from typing import Any

import numpy as np

from ..tools.typing import Array
from .base import COUNTS, Family, on_rows
from .far_tails import sum_counts
from .links import LOG, Link


class CountFamily(Family):
    support = COUNTS
    scale: Link = LOG

    def quantile(self, q: Array, a: Array, b: Array, *further: Any, upper: bool) -> Array:
        """By bisection, in a bracket that grows outwards from the mean."""
        q, scales = q + 0 * a, (a, b, *further)

        def reached(y: Array, rows: Array) -> Array:
            tail = self.tail(y[rows], *on_rows(scales, rows), upper=upper)
            return ~(tail > q[rows] * (1 + 1e-13) if upper else tail < q[rows] * (1 - 1e-13))

        high = np.ceil(self.mean(*scales) + np.sqrt(self.variance(*scales)))
        low, rows = np.full_like(high, -1.0), np.flatnonzero(np.isfinite(high))
        while len(rows := rows[~reached(high, rows)]):
            low[rows], high[rows] = high[rows], 2 * high[rows] + 1
        while len(rows := np.flatnonzero(high - low > np.maximum(1.0, np.spacing(high)))):
            middle = np.floor((low + high) / 2)
            below = reached(middle, rows)
            high[rows[below]], low[rows[~below]] = middle[rows[below]], middle[rows[~below]]
        return high

    def rough_mean(self, y: Array, *known: Any) -> Array:
        return y + 0.5 * min(max(y.mean(), 0.01), 1.0)


class SummedFamily(CountFamily):
    """One without a closed form for its cdf."""

    def tail(self, y: Array, a: Array, b: Array, *further: Any, upper: bool) -> Array:
        """By summing the probabilities on the side of y that is away from the middle."""
        middle, last = self.middle(a, b, *further), self.bounds(a, b, *further)[1] + 0 * a
        tails = np.full(len(y), np.nan)
        for above, rows in (True, y >= np.floor(middle)), (False, y < np.floor(middle)):
            log_masses = self.log_masses(*on_rows((a, b, *further), rows))
            ends = (y[rows] + 1, last[rows], 1) if above else (y[rows], 0.0, -1)
            logs = np.minimum(sum_counts(log_masses, *ends)[0], 0.0)
            tails[rows] = np.exp(logs) if above == upper else -np.expm1(logs)
        return tails

    def middle(self, a: Array, b: Array, *further: Any) -> Array:
        """A value near the mean that is cheap to compute."""
        return self.mean(a, b, *further)

    def first_likely(self, a: Array, b: Array) -> Array:
        """A count below which there is no probability to speak of."""
        return np.zeros_like(a)

    def quantile(self, q: Array, a: Array, b: Array, *further: Any, upper: bool) -> Array:
        """By one sweep upwards; only far in the upper tail would that lack the digits."""
        q, scales = q + 0 * a, (a, b, *further)
        left, y = (1 - q if upper else q) * (1 - 1e-13), self.first_likely(a, b)
        if (far := (left > 1 - 1e-7) | (left < 1e-12)).any():
            y[far] = super().quantile(q[far], *on_rows(scales, far), upper=upper)
        log_masses, last = self.log_masses(*scales), self.bounds(*scales)[1] + 0 * a
        rows, length = np.flatnonzero(~far), 8
        while len(rows):
            counts = np.minimum(y[rows] + np.arange(length)[:, None], last[rows])
            reached = np.exp(log_masses(rows, counts)).cumsum(axis=0)
            short = ((reached < left[rows]) & (counts < last[rows])).sum(axis=0)
            y[rows], left[rows] = y[rows] + short + 0 * reached[0], left[rows] - reached[-1]
            rows = rows[short == length]
            length = max(8, min(2 * length, 2**18 // max(len(rows), 1)))
        return y
