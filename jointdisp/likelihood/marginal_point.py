"""A fit with blocks as a `Point`, so that tests, covariances and checks need no other form.

Its likelihood has the columns less their regression on the levels, and the effects in its offsets.
The rows' scores are then the efficient ones.
"""

from __future__ import annotations

import itertools
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..design.groupings import Groups
from ..design.scaled_columns import Columns
from ..families.special_functions import LOG_2PI
from ..tools.linalg import submatrix
from ..tools.typing import Array
from .dependence import Dependence
from .effects import Effects
from .laplace import Laplace
from .layout import Layout
from .log_likelihood import Likelihood
from .point import OBSERVED, Block, Point
from .predictor import DISPERSION, MEAN


def marginal_values(laplace: Laplace) -> tuple[float, float, float]:
    """Three log-likelihoods, each with more integrated out than the one before.

    The first integrates the random intercepts. The second, by which models are compared, also the
    absorbed effects. The third, restricted one, also the curves and the mean's coefficients.
    """
    layout, ridge, size = laplace.layout, laplace.ridge, laplace.likelihood.size
    logs = (np.log(np.where(ridge > 0, ridge, 1.0)) - ridge * laplace.vector**2) / 2
    marginal, dense = laplace.rows.llf + logs[size:].sum(), logs[:size].sum()
    for at, projection in laplace.weighing.items():
        marginal -= projection.elimination.log_determinant / 2 if projection.groups else 0.0
        own = laplace.likelihood.split(laplace.active)[at]
        is_curve = ridge[layout.dense[at]][own] > 0
        integrated = own if at == MEAN else own[is_curve]
        dense -= np.linalg.slogdet(submatrix(laplace.penalized(at, projection), integrated))[1] / 2
        dense += (~is_curve).sum() * LOG_2PI / 2 if at == MEAN else 0.0
    ordinary, mean = marginal, laplace.weighing[MEAN]
    if (groups := mean.groups) is not None and groups.absorbed:
        absorbed = mean.elimination
        if groups.random:
            absorbed = groups.crossing.weighted(mean.weights, 0.0, groups.pinned | groups.is_random)
        ordinary += absorbed.log_determinant / 2
        marginal = marginal + groups.rank * LOG_2PI / 2 if laplace.is_adjusted else ordinary
    return float(ordinary), float(marginal), float(marginal + dense)


def _conditioned(laplace: Laplace) -> Likelihood:
    likelihood, predictors = laplace.likelihood, []
    for at, (predictor, some) in enumerate(likelihood.parts):
        if (groups := predictor.groups) is not None:
            projection, levels = laplace.stepping[at], laplace.vector[laplace.layout.levels[at]]
            columns = Columns.raw(projection.columns, predictor.columns.intercept)
            levels = levels + projection.slopes @ laplace.vector[some]
            predictor = predictor.given(groups, levels).with_columns(columns)
        predictors.append(replace(predictor, blocks=None))
    return replace(likelihood, predictors=tuple(predictors))


class MarginalPoint(Point):
    """The observed information is that of the adjusted likelihood, in its average form. The
    expected one is what the rows' squared scores should add up to."""

    def __init__(self, laplace: Laplace) -> None:
        likelihood = _conditioned(laplace)
        super().__init__(likelihood, laplace.vector[: likelihood.size], evaluated=False)
        self.laplace, self._scales = laplace, laplace.rows.scales
        self.gradient, self.pull = laplace.reduced(laplace.gradient), 0 * self.coefficients
        self.roughness = np.diag(laplace.ridge[: self.likelihood.size])
        self.values = marginal_values(laplace)
        self.llf = self.value = self.values[1]

    def _block(self, rows: slice) -> Block:
        block = super()._block(rows)
        gradient, (scores, skews, _) = list(block.terms.gradient), self.laplace.adjustment
        for at in scores:
            if np.ndim(added := scores[at] + skews.get(at, 0.0)):
                bend = block.locals[at].bend
                per_copy = block.weighted(1.0 if bend is None else bend.slope)
                gradient[at] = gradient[at] + added[block.rows] / per_copy
        return block._replace(terms=block.terms._replace(gradient=tuple(gradient)))

    def _shrinkage(self, at: int) -> Any:
        """The share of a score's variance that is left once the mean has been fitted."""
        return (
            self.laplace.unspent ** (1 + at) if at <= DISPERSION else np.ones(self.likelihood.nrows)
        )

    def own_information(self, block: Block, at: int, expected: bool = True) -> Array:
        return super().own_information(block, at, expected) * self._shrinkage(at)[block.rows]

    def leverages(self, expected: bool = True) -> Array:
        leverages = np.zeros((len(self.likelihood.slices), self.likelihood.nrows))
        for at in self.laplace.layout.parts:
            leverages[at] = self.laplace.leverages(at)
        return leverages

    @cached_property
    def _expected(self) -> Array:
        laplace, slices = self.laplace, self.likelihood.slices
        matrix = self.roughness.copy()
        for at, other in itertools.product(laplace.layout.parts, repeat=2):
            if (entry := laplace.rows.information(at, other, True)) is not None:
                left, right = laplace.stepping[at], laplace.stepping[other]
                if DISPERSION in (at, other):
                    entry = entry * laplace.unspent ** (1 + (at == other))
                matrix[slices[at], slices[other]] += left.columns.T * entry @ right.columns
                matrix[slices[at], slices[other]] += left.prior if at == other else 0.0
        return matrix

    def _sum(self, kind: str, left: list[Array] | None, right: list[Array] | None) -> Array:
        matrix = self.laplace.average_information if kind == OBSERVED else self._expected
        for axis, some in enumerate((left, right)):
            if some is not None:
                index = np.concatenate(list(map(np.add, some, self.likelihood.edges)))
                matrix = matrix.take(index, axis)
        return matrix

    def information_diagonal(self, expected: bool = True) -> Array:
        return self.information(expected=expected).diagonal().copy()

    def score_sources(self, dependence: Dependence) -> tuple[Array, Array]:
        """A random intercept's prior adds to the score like a row.

        If each level lies within a cluster, its share joins that cluster. Otherwise it is trusted.
        """
        laplace, layout, scores = self.laplace, self.laplace.layout, self.scores()
        copies = (
            np.ones(len(scores)) if self.likelihood.weights is None else self.likelihood.weights
        )
        further = [scores[:0]]
        for at, groups in enumerate(layout.groups):
            for grouping in groups.random if groups else ():
                own, codes = groups.slices[grouping.name], grouping.codes  # type: ignore[union-attr]
                ridge, values = (v[layout.levels[at]][own] for v in (laplace.ridge, laplace.vector))
                slopes = np.zeros((len(values), scores.shape[1]))
                slopes[:, layout.dense[at]] = laplace.stepping[at].slopes[own]
                if dependence.contains(grouping):
                    shares = (
                        ridge * values / np.maximum(np.bincount(codes, copies, len(values)), 1e-300)
                    )
                    scores += (slopes * shares[:, None])[codes]
                else:
                    further.append(slopes * np.sqrt(ridge)[:, None])
        return scores, np.vstack(further)

    def trusted_covariance(self, dependence: Dependence) -> Array:
        further = self.score_sources(dependence)[1]
        return further.T @ further + self.roughness

    def spent(self, dependence: Dependence) -> float:
        """As in fixest and reghdfe: the mean's alone, and no effects that lie within clusters."""
        laplace, groups = self.laplace, self.laplace.layout.groups[MEAN]
        has_absorbed = groups is not None and bool(groups.absorbed)
        parts = [MEAN] if has_absorbed else laplace.layout.parts
        shares = (laplace.covariances[at] * laplace.weighing[at].information for at in parts)
        spent = float(sum(share.sum() for share in shares))
        if groups is None or not has_absorbed:
            return spent
        apart = [grouping for grouping in groups.absorbed if not dependence.contains(grouping)]
        if len(apart) == len(groups.absorbed):
            return spent + groups.rank
        return spent + (Groups(apart).rank if apart else 1)


def marginal_point(
    likelihood: Likelihood, coefficients: Array, effects: Effects, active: Array | None = None
) -> MarginalPoint:
    """The point of a fit that estimated the `active` coefficients, by default all."""
    layout = Layout(likelihood)
    return MarginalPoint(Laplace(layout, *layout.pack(coefficients, effects), active=active))


def point_at(
    likelihood: Likelihood,
    coefficients: Array,
    effects: Effects | None,
    active: Array | None = None,
) -> Point:
    """The same for a fit with or without blocks."""
    if effects is None:
        return likelihood.at(coefficients)
    return marginal_point(likelihood, coefficients, effects, active)
