"""The mean of a model with blocks at its mode, given all else; and where such a fit starts."""

from typing import NamedTuple

import numpy as np

from ..design.scaled_columns import Columns
from ..likelihood import MEAN
from ..likelihood.laplace import Laplace, mean_weights, stepping_projection
from ..likelihood.layout import Layout
from ..likelihood.row_expansion import RowExpansion
from ..tools.linalg import safe_inverse, submatrix
from ..tools.typing import Array
from .outcome import Fit
from .starts import starting_points
from .steps import FIRST_REACH
from .variances import first_variance

_MOST_STEPS = 8
# After a full step with a smaller gain than this, the next would be negligible.
_SETTLED = 0.3


class Iterate(NamedTuple):
    vector: Array
    variances: Array
    skew: Array
    """`Laplace.skew_gradient` in the round before, by which the mean is off its mode."""


def _first_vector(layout: Layout) -> Array:
    """The usual start; an absorbed factor takes the means of its levels, and centres the rest."""
    likelihood, vector, groups = layout.likelihood, np.zeros(layout.size), layout.groups[MEAN]
    if groups is not None and groups.absorbed:
        mean, grouping = likelihood.predictors[MEAN], groups.absorbed[0]
        codes, size = grouping.codes, len(grouping.levels)
        counts = np.maximum(np.bincount(codes, minlength=size), 1)

        def means(values: Array) -> Array:
            return np.bincount(codes, values, size) / counts

        levels = np.nan_to_num(mean.link(means(likelihood.rough_mean())), neginf=0.0, posinf=0.0)
        levels -= 0.0 if mean.offset is None else means(mean.offset)
        centres = np.reshape([means(column) for column in layout.designs[MEAN].T], (-1, size)).T
        own = np.zeros(groups.size)
        own[groups.slices[grouping.name]] = levels
        within = Columns.raw(layout.designs[MEAN] - centres[codes])
        likelihood = likelihood.with_predictor(MEAN, mean.given(groups, own).with_columns(within))
    vector[: likelihood.size] = starting_points(likelihood)[0].coefficients
    if groups is not None and groups.absorbed:
        own[groups.slices[grouping.name]] -= centres @ vector[layout.dense[MEAN]]
        vector[layout.levels[MEAN]] = own * ~groups.pinned
    return vector


def first_iterate(layout: Layout, start: Fit | None) -> Iterate:
    if start is None or start.effects is None:
        vector, variances = _first_vector(layout), np.full(len(layout.shrunk), np.inf)
    else:
        vector, variances = layout.pack(start.coefficients, start.effects)
    if len(unknown := np.flatnonzero(variances == np.inf)):
        rows = layout.rows(vector)
        variances[unknown] = [first_variance(layout, layout.shrunk[at], rows) for at in unknown]
    return Iterate(vector, variances, 0 * vector)


def limited(layout: Layout, at: int, step: Array) -> Array:
    """A level's step, cut so that one wild level does not shorten that of all the others."""
    is_unit_free = layout.likelihood.predictors[at].unit_free
    return np.clip(step, -FIRST_REACH / 2, FIRST_REACH / 2) if is_unit_free else step


def _backtracked(
    rows: RowExpansion, move: Array, gain: float, added: tuple[float, float]
) -> tuple[float, RowExpansion]:
    """Armijo's rule on the likelihood plus a polynomial in the length, `added`."""
    likelihood = rows.likelihood
    change = np.abs(move).max() if likelihood.predictors[MEAN].unit_free else 0.0
    length = FIRST_REACH / max(change, FIRST_REACH)
    floor = rows.value - 1e-13 * (abs(rows.value) + likelihood.nobs) - 1e-6
    for _ in range(30):
        trial = RowExpansion(likelihood, [rows.linear[MEAN] + length * move, *rows.linear[1:]])
        if trial.value + length * (added[0] + length * added[1]) >= floor + 1e-4 * length * gain:
            return length, trial
        length *= 0.4
    return 0.0, rows


def _mean_step(
    layout: Layout, rows: RowExpansion, pull: Array, ridge: Array, free: Array
) -> tuple[Array, float] | None:
    """Newton's, in the levels and the `free` coefficients, with its gain."""
    projection = stepping_projection(layout, MEAN, rows, ridge, mean_weights(rows))
    if not projection.is_definite:
        return None
    dense, own, step = layout.dense[MEAN], layout.levels[MEAN], np.zeros(layout.size)
    by_level = projection.totals(rows.score(MEAN)) + pull[own]
    step[own], gain = limited(layout, MEAN, projection.solve(by_level)), 0.0
    if len(free):
        gradient = rows.score(MEAN) @ layout.designs[MEAN] + pull[dense]
        information = submatrix(projection.information + np.diag(ridge[dense]), free)
        step[free] = safe_inverse(information) @ (gradient - by_level @ projection.slopes)[free]
        step[own] -= projection.slopes @ step[dense]
        gain = gradient @ step[dense]
    return step, float(gain + by_level @ step[own])


def settled(layout: Layout, iterate: Iterate, free: Array) -> Laplace | None:
    """The equations once the mean is at its mode; None if they are not finite."""
    vector, variances, skew = iterate
    rows, ridge = layout.rows(vector), layout.ridge(variances)
    # Without other parts, a round is itself a Newton step in the mean's coefficients.
    free = free[free < layout.dense[MEAN].stop] if len(layout.parts) > 1 else free[:0]
    if rows.value == -np.inf:
        return None
    for _ in range(_MOST_STEPS if len(free) else layout.groups[MEAN] is not None):
        pull = skew - ridge * vector
        if (found := _mean_step(layout, rows, pull, ridge, free)) is None:
            return None
        step, gain = found
        added = pull @ step, -ridge * step @ step / 2
        weights = rows.information(MEAN, MEAN)
        length, rows = _backtracked(rows, layout.move(step, MEAN), gain, added)
        vector = vector + length * step
        is_quadratic = np.array_equal(weights, rows.information(MEAN, MEAN))
        if length == 0 or (length == 1 and (is_quadratic or gain < _SETTLED)):
            break
    try:
        laplace = Laplace(layout, vector, variances, rows)
    except np.linalg.LinAlgError:
        return None
    return laplace if np.isfinite(laplace.gradient).all() else None
