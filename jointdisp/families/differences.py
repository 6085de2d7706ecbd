"""Derivatives of a log-density in its parameters, by finite differences.

A row's log-density depends on two or three scalars however many coefficients there are, so this
takes a fixed handful of vectorized evaluations.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from ..tools.typing import Array
from .base import Family, RowTerms
from .links import IDENTITY

# Log-densities and tails lose digits towards a limit, and their differences lose more.
TETHER_FOR_DIFFERENCES = 3e-8
# A step should change the log-density by about this much. Five-point formulas then err by about
# 1e-10, and so does a second difference by rounding.
_CHANGE = 1e-2
_TOLERATED = (_CHANGE / 5, _CHANGE * 5)
_RETRIES = 4
# In a log or a logit, even a flat function bends over such a step.
LONGEST_STEP = 0.1


@cache
def _stencil(size: int) -> Array:
    """The centre; -2, -1, 1 and 2 steps on each axis; the same on each diagonal."""
    axes = np.eye(size)
    directions = [*axes, *(first + second for first, second in itertools.combinations(axes, 2))]
    return np.array([np.zeros(size), *(k * d for d in directions for k in (-2, -1, 1, 2))])


def _differences(values: Array) -> tuple[Array, Array]:
    """The first and second derivatives along each direction of the stencil, in steps."""
    far_down, down, up, far_up = (values[1 + at :: 4] - values[0] for at in range(4))
    return (8 * (up - down) - (far_up - far_down)) / 12, (16 * (up + down) - far_up - far_down) / 12


def differentiate(
    log_density: Callable[..., Array],
    at: Sequence[Array],
    steps: Sequence[Any],
    longest: Sequence[float] | None = None,
) -> RowTerms:
    """`log_density` takes the rows, then each parameter with a line for each point of the stencil.

    With the `longest` steps given, `steps` are first guesses: a row gets others where those
    change too much or too little.
    """
    centre, size = np.array(at, dtype=float), len(at)
    step = np.array([np.broadcast_to(guess, centre.shape[1]) for guess in steps])
    values = np.empty((len(_stencil(size)), centre.shape[1]))
    ceiling, rows = np.array(longest or [])[:, None], np.arange(centre.shape[1])
    for retries_left in range(_RETRIES, -1, -1):
        points = centre[:, None, rows] + _stencil(size).T[:, :, None] * step[:, None, rows]
        values[:, rows] = log_density(rows, *points)
        if longest is None:
            break
        first, second = _differences(values[:, rows])
        # Far in a tail the slope says little about the bend, and rounding grows with the value.
        depth = 1 + np.abs(values[0, rows]) / 100
        change = np.abs(first[:size]) / depth + np.sqrt(np.abs(second[:size]) / depth)
        change = np.where(np.isfinite(change), change, np.inf)
        is_off = (change > _TOLERATED[1]) | (change < _TOLERATED[0]) & (step[:, rows] < ceiling)
        again = is_off.any(axis=0) & np.isfinite(values[0, rows])
        if not retries_left or not again.any():
            break
        rows, factors = rows[again], np.where(is_off, np.clip(_CHANGE / change, 1e-3, 1e3), 1.0)
        step[:, rows] = np.minimum(step[:, rows] * factors[:, again], ceiling)
    first, second = _differences(values)
    bends = {(i, i): second[i] for i in range(size)}
    for line, (i, j) in zip(second[size:], itertools.combinations(range(size), 2), strict=True):
        bends[i, j] = (line - second[i] - second[j]) / 2
    information = (-bends[i, j] / step[i] / step[j] for j in range(size) for i in range(j + 1))
    return RowTerms(values[0], tuple(first[:size] / step), tuple(information))


def saturated_by_newton(family: Family, y: Array, b: Array, *known: Any) -> Array:
    """The `a` at which each row's log-density is largest, by Newton's method in a bracket."""
    a, response = family.scale(family.rough_mean(y, *known)), family.prepare(y)
    low, high = np.full_like(a, -np.inf), np.full_like(a, np.inf)
    reach = family.information(a, b, *known)[0] ** -0.5
    reach = reach if family.scale is IDENTITY else np.minimum(reach, 1.0)
    for _ in range(40):
        terms = family.derivatives(response, a, b, *known)
        slope, bend = terms.gradient[0], terms.information[0]
        low, high = np.where(slope > 0, a, low), np.where(slope < 0, a, high)
        step = np.where(bend > 0, slope / bend, np.sign(slope) * np.inf)
        reach = np.where(np.isinf(high - low) & (np.abs(step) > reach), 1.5 * reach, reach)
        target = a + step.clip(-reach, reach)
        target = np.where((target >= low) & (target <= high), target, (low + high) / 2)
        moves = np.isfinite(target) & (np.abs(slope * reach) > 1e-9)
        if not moves.any():
            break
        a = np.where(moves, target, a)
    return a
