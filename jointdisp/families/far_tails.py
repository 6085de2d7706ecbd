"""Tails from the log-density alone, which keep their digits where a probability underflows."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from ..tools.typing import Array
from .links import IDENTITY, LOG, LOGIT

if TYPE_CHECKING:
    from .base import Family

LogMasses = Callable[[Array, Array], Array]
"""From some rows, and counts with a column for each of those, to log-probabilities."""

# Terms this far below a sum's log no longer change it.
_NEGLIGIBLE = 40.0
# Blocks of counts double in length, up to this many cells.
_FIRST_BLOCK, _MOST_CELLS = 8, 2**20
# No sum goes on beyond this many terms of a row; it is NaN then.
_MOST_TERMS = 2**24
_NODES, _WEIGHTS = np.polynomial.laguerre.laggauss(16)


def sum_counts(log_masses: LogMasses, first: Array, last: Any, step: int, powers: int = 0) -> Array:
    """The log of the probability from `first` to `last`, by a `step` of 1 or -1.

    It is followed by the conditional means of |y - first| to the powers from 1 to `powers`. A sum
    ends early once its terms are negligible and falling.
    """
    count = (last - first) * step + 1
    sums, rows = np.full((1 + powers, len(first)), -np.inf), np.flatnonzero(count > 0)
    done, length = 0, _FIRST_BLOCK
    while len(rows) and done < _MOST_TERMS:
        distances = np.arange(done, done + length, dtype=float)[:, None]
        inside = distances < count[rows]
        terms = np.where(inside, log_masses(rows, first[rows] + step * distances * inside), -np.inf)
        for power, line in enumerate(sums):
            line[rows] = np.logaddexp(line[rows], log_sum(terms + special.xlogy(power, distances)))
        is_spent = (terms[-1] < sums[0, rows] - _NEGLIGIBLE) & (terms[-1] < terms[-2])
        done += length
        rows = rows[(count[rows] > done) & ~is_spent & np.isfinite(terms[-1])]
        length = max(_FIRST_BLOCK, min(2 * length, _MOST_CELLS // max(len(rows), 1)))
    sums[:, rows] = np.nan
    sums[1:] = np.exp(sums[1:] - sums[0])
    return sums


def log_sum(terms: Array) -> Array:
    """The log of the sum of exp over the first axis; several times faster than SciPy's."""
    peak = np.nan_to_num(terms.max(axis=0), neginf=0.0)
    return peak + np.log(np.exp(terms - peak).sum(axis=0))


def far_tail(family: Family, y: Array, scales: tuple[Any, ...], upper: bool) -> Array:
    """The log of a tail in which the density only falls: a sum, or Gauss and Laguerre's rule."""
    sign, (low, high) = 1 if upper else -1, family.bounds(*scales)
    if family.support.integer:
        return sum_counts(family.log_masses(*scales), y + upper, high if upper else low, sign)[0]
    link = IDENTITY if family.support.lower != 0 else LOGIT if family.support.upper == 1 else LOG

    def log_density(x: Array) -> Array:
        values, slope, _ = link.inverse(x)
        found = family.log_density(values, *scales) + np.log(slope)
        return np.where(np.isnan(found), -np.inf, found)

    x = link(y)
    step = 1e-6 * (np.abs(x - scales[0]) if link is IDENTITY else 1.0)
    rate = (log_density(x) - log_density(x + sign * step)) / step
    terms = np.array([log_density(x + sign * node / rate) + node for node in _NODES])
    found = log_sum(terms + np.log(_WEIGHTS)[:, None]) - np.log(rate)
    # An atom at 0 is the whole of a lower tail there.
    return np.where(
        rate > 0, found, np.where(family.atoms(y, *scales), family.log_density(y, *scales), -np.inf)
    )
