"""The log-probability of a tail or an interval under any family, with its derivatives.

Those are *stacked*: one array with a line for the value, then for each entry of the gradient and of
the information.
"""

from typing import Any

import numpy as np

from ..tools.typing import Array
from .base import Family, RowTerms, Scales, on_rows
from .differences import differentiate
from .links import IDENTITY

# As a share of a parameter's own unit. Five-point differences then err by about 1e-8.
_STEP = 0.02


def size_of(family: Family) -> int:
    return 2 + len(family.further)


def _pairs(size: int) -> tuple[Array, Array]:
    """The two parameters of each entry of an information."""
    second, first = np.tril_indices(size)
    return first, second


def blank(family: Family, nrows: int) -> Array:
    size = size_of(family)
    return np.zeros((1 + size + size * (size + 1) // 2, nrows))


def stacked(family: Family, terms: RowTerms) -> Array:
    lines = blank(family, len(terms.loglike))
    for line, values in zip(
        lines, (terms.loglike, *terms.gradient, *terms.information), strict=True
    ):
        line[:] = 0.0 if values is None else values
    return lines


def unstacked(family: Family, lines: Array) -> RowTerms:
    size = size_of(family)
    return RowTerms(lines[0], tuple(lines[1 : 1 + size]), tuple(lines[1 + size :]))


def log_add(first: Array, second: Array, sign: int) -> Array:
    """log(e^first + sign e^second)."""
    if sign > 0:
        return np.logaddexp(first, second)
    gap = np.where(second < first, second - first, 0.0)
    return first + np.where(gap < -1, np.log1p(-np.exp(gap)), np.log(-np.expm1(gap)))


def combined(family: Family, first: Array, second: Array, sign: int) -> Array:
    """`log_add` of two stacks."""
    size, value = size_of(family), log_add(first[0], second[0], sign)
    weights = np.exp(first[0] - value), sign * np.exp(second[0] - value)
    first, second = (
        np.where(w == 0, 0.0, lines) for w, lines in zip(weights, (first, second), strict=True)
    )
    lines, gap = weights[0] * first + weights[1] * second, (first - second)[1 : 1 + size]
    left, right = _pairs(size)
    lines[0] = value
    lines[1 + size :] -= (weights[0] * gap[left]) * (weights[1] * gap[right])
    return lines


def _in_support(
    family: Family, y: Array, scales: Scales, upper: bool
) -> tuple[Array, Array, Array]:
    """y as the family takes it, where it is in doubt, and the log of the tail elsewhere."""
    y = (np.floor(y) if family.support.integer else y) + np.zeros_like(scales[0])
    low, high = family.bounds(*scales)
    inside = family.support.contains(y) & (y >= low) & (y < high)
    is_past = (y >= high) | (y > low)
    return y, inside, np.where(is_past != upper, 0.0, -np.inf)


def log_tail(family: Family, y: Any, scales: Scales, upper: bool) -> Array:
    """log P(Y <= y), or log P(Y > y), for any y."""
    y, inside, values = _in_support(family, y, scales, upper)
    if inside.any():
        values[inside] = family.log_tail(y[inside], *on_rows(scales, inside), upper=upper)
    return values


def _by_differences(family: Family, y: Array, scales: Scales, upper: bool) -> RowTerms:
    size, unit = size_of(family), family.information(*scales)[0] ** -0.5
    unit = unit + np.abs(y - scales[0]) / 100 if family.scale is IDENTITY else np.fmin(unit, 1.0)
    units = [unit, 1.0]
    for parameter, value in zip(family.further, scales[2:], strict=False):
        room = np.minimum(value - parameter.lower, parameter.upper - value)
        units.append(room if parameter.scale is IDENTITY else 1.0)
    numbers = [at for at in range(size) if not np.ndim(scales[at])]

    def log_tails(rows: Array, *points: Array) -> Array:
        """A parameter that came as a number stays one, so each of its values takes a call."""
        values, keys = np.empty(points[0].shape), sum(points[at][:, 0] for at in numbers)
        for key in np.unique(keys):
            lines = np.flatnonzero(keys + np.zeros(len(values)) == key)
            moved = (
                v[lines[0], 0] if at in numbers else v[lines].ravel() for at, v in enumerate(points)
            )
            tiled = np.tile(rows, len(lines))
            found = family.log_tail(y[tiled], *moved, *on_rows(scales[size:], tiled), upper=upper)
            values[lines] = found.reshape(len(lines), -1)
        return values

    centre = [value + np.zeros_like(y) for value in scales[:size]]
    return differentiate(log_tails, centre, [_STEP * unit for unit in units])


def tail_terms(family: Family, y: Any, scales: Scales, upper: bool) -> Array:
    """`log_tail`, stacked with its derivatives."""
    y, inside, values = _in_support(family, y, scales, upper)
    lines = blank(family, len(y))
    lines[0] = values
    # At the lowest value the lower tail is one probability, whose derivatives are exact.
    if (lowest := inside & (y == family.support.lower)).any():
        own = family.derivatives(family.prepare(y[lowest]), *on_rows(scales, lowest))
        atom = stacked(family, own)
        lines[:, lowest] = combined(family, np.zeros_like(atom), atom, -1) if upper else atom
    if (rows := inside & ~lowest).any():
        y, scales = y[rows], on_rows(scales, rows)
        terms = family.tail_derivatives(y, *scales, upper=upper)
        lines[:, rows] = stacked(family, terms or _by_differences(family, y, scales, upper))
    return lines


def between(
    family: Family, low: Any, high: Any, scales: Scales, derivatives: bool = False
) -> Array:
    """log P(low < Y <= high), from the two tails that are smaller; with `derivatives`, stacked."""
    low, high = (end + np.zeros_like(scales[0]) for end in (low, high))
    one_sided = np.isinf(low) | np.isinf(high)
    in_upper = np.isinf(high)
    if not one_sided.all():
        in_upper |= ~one_sided & (log_tail(family, low, scales, upper=True) < -np.log(2))
    found = blank(family, len(low)) if derivatives else np.zeros(len(low))
    for upper, rows, ends in (True, in_upper, (low, high)), (False, ~in_upper, (high, low)):
        if rows.any():
            tail = tail_terms if derivatives else log_tail
            near, far = (tail(family, end[rows], on_rows(scales, rows), upper) for end in ends)
            found[..., rows] = (
                combined(family, near, far, -1) if derivatives else log_add(near, far, -1)
            )
    return found


def just_below(family: Family, y: Any) -> Array:
    """The x for which Y <= x means Y < y, as far as the family's own atoms go."""
    return np.ceil(y) - 1 if family.support.integer else y
