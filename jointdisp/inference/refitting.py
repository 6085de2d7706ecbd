"""Repeating an estimator on a sample of the rows, which may lack a level of a factor."""

from dataclasses import replace
from typing import NamedTuple, Protocol, Self

import numpy as np
from scipy import linalg

from ..design.aliasing import independent_columns
from ..design.scaled_columns import Columns, column_moments
from ..fitting.estimate import Estimate
from ..fitting.maximum_likelihood import MaximumLikelihood
from ..likelihood import Likelihood
from ..likelihood.effects import Effects
from ..likelihood.layout import curves_of
from ..selection.penalized import Penalized
from ..selection.terms import Terms
from ..tools.typing import Array


class Selector(Protocol):
    """An estimator that may drop terms."""

    @property
    def terms(self) -> Terms: ...

    def with_owners(self, owner: Array) -> Self: ...

    def __call__(self, likelihood: Likelihood, /) -> Estimate: ...


Repeatable = MaximumLikelihood | Selector


class Refit(NamedTuple):
    """In the coordinates of all coefficients."""

    coefficients: Array
    active: Array
    loose: Array
    """Its columns are the directions in which the sample says nothing."""
    effects: Effects | None


def _estimable_columns(columns: Columns) -> Array:
    """The intercept, and the columns that are no combination of it and of earlier ones."""
    others = np.flatnonzero(np.arange(len(columns)) != columns.intercept)
    center, spread = (moment[columns.index[others]] for moment in column_moments(columns.matrix))
    if columns.intercept is None and not columns.center.any():
        center, spread = np.zeros_like(center), np.hypot(center, spread)
    varies = spread > 1e-8 * np.abs(columns.scale[others])
    others, center, spread = others[varies], center[varies], spread[varies]
    # With more columns than rows all are combinations, and selection sorts them out.
    if len(columns) <= columns.nrows:
        rescaled = Columns(columns.matrix, columns.index[others], center, spread)
        others = others[independent_columns(rescaled)[0]]
    return others if columns.intercept is None else np.union1d(others, [columns.intercept])


def _loose_directions(sample: Likelihood, index: Array) -> Array:
    restricted = sample.restrict(index)
    triangles = (predictor.columns.uncentred().triangle() for predictor in restricted.predictors)
    directions = linalg.null_space(linalg.block_diag(*triangles), rcond=1e-9)
    loose = np.zeros((sample.size, directions.shape[1]))
    loose[index] = directions
    return loose


def _estimate(estimator: Repeatable, sample: Likelihood, index: Array) -> Estimate:
    if isinstance(estimator, MaximumLikelihood):
        return estimator(sample.restrict(index), curvature=False)
    if isinstance(estimator, Penalized):
        estimator = replace(estimator, n_jobs=1)
    return estimator.with_owners(estimator.terms.owner[index])(sample.restrict(index))


def refit(estimator: Repeatable, sample: Likelihood) -> Refit | str:
    """The whole procedure on the columns that the sample can estimate, or why it failed."""
    estimable = [some.start + _estimable_columns(p.columns) for p, some in sample.parts]
    # The penalty determines a curve whatever the rows.
    index = np.unique(np.concatenate(estimable + [curve.places for curve in curves_of(sample)]))
    try:
        estimate = _estimate(estimator, sample, index)
    except (RuntimeError, ValueError) as error:  # the estimators' own refusals, and LinAlgError
        return str(error).partition(". ")[0]
    if not estimate.fit.converged:
        return estimate.fit.status
    coefficients, active = np.zeros(sample.size), index[estimate.active]
    coefficients[index] = estimate.fit.coefficients
    lost = np.setdiff1d(np.arange(sample.size), index)
    if not isinstance(estimator, MaximumLikelihood):
        # A column that is lost from a dropped term is 0 with the rest of that term.
        owner = estimator.terms.owner
        lost = lost[
            (owner[lost] < 0) | ~np.isin(owner[lost], np.setdiff1d(owner[index], owner[active]))
        ]
    loose = np.empty((sample.size, 0))
    if len(lost):
        loose = _loose_directions(sample, np.union1d(active, lost))
    return Refit(coefficients, active, loose, estimate.fit.effects)
