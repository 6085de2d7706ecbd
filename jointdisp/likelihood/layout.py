"""A likelihood with blocks: its coefficients and the effects of its levels in one vector.

Absorbed factors, random intercepts and curves are all blocks of columns with a ridge: none, one
over their variance, or their roughness over it. The columns of levels are eliminated, not formed.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..design.groupings import Groups
from ..tools.typing import Array
from .effects import Effects
from .log_likelihood import Likelihood
from .predictor import MEAN
from .row_expansion import RowExpansion


class Shrunk(NamedTuple):
    """A term with a variance of its own."""

    name: str
    part: int
    is_curve: bool
    places: Array
    roughness: Any


def curves_of(likelihood: Likelihood) -> list[Shrunk]:
    """Those whose columns are present, at their positions among the coefficients."""
    found = []
    for at, (predictor, some) in enumerate(likelihood.parts):
        blocks, index = predictor.blocks, predictor.columns.index
        for name, columns in blocks.curves.items() if blocks else ():
            if blocks and len(own := np.flatnonzero(np.isin(index, columns))):
                found.append(Shrunk(name, at, True, some.start + own, blocks.roughness[index[own]]))
    return found


def degrees_of_freedom(likelihood: Likelihood, effects: Effects | None) -> Array:
    """For each coefficient 1, or an equal share of its curve's effective number."""
    shares = np.ones(likelihood.size)
    for name, _, _, places, _ in curves_of(likelihood):
        shares[places] = effects.edf.get(name, 0) / len(places) if effects else 1.0
    return shares


class Projection:
    """A part's columns regressed on its levels, with weights on the rows and a ridge."""

    def __init__(self, design: Array, groups: Groups | None, weights: Array, ridge: Array) -> None:
        self.design, self.groups, self.weights, self.ridge = design, groups, weights, ridge
        self.elimination: Any = groups and groups.crossing.weighted(weights, ridge, groups.pinned)

    @property
    def is_definite(self) -> bool:
        return self.groups is None or self.elimination.is_definite

    def totals(self, values: Array) -> Array:
        """The sums of `values` over the rows of each level."""
        return values[:0] if self.groups is None else self.groups.crossing.transposed @ values

    def solve(self, totals: Array) -> Array:
        return totals if self.groups is None else self.elimination.solve(totals)

    @cached_property
    def slopes(self) -> Array:
        if self.groups is None:
            return self.design[:0]
        return self.solve(self.totals(self.design * self.weights[:, None]))

    @cached_property
    def columns(self) -> Array:
        """The residuals of that regression."""
        if self.groups is None:
            return self.design
        fitted = self.groups.crossing.dummies @ self.slopes
        return np.subtract(self.design, fitted, out=fitted)

    @cached_property
    def prior(self) -> Array:
        """The share of `information` that comes from the ridge on the levels."""
        return self.slopes.T * self.ridge @ self.slopes

    @cached_property
    def information(self) -> Array:
        """That of the coefficients, with the levels eliminated."""
        return self.columns.T * self.weights @ self.columns + self.prior

    @cached_property
    def lengths(self) -> Any:
        """The variance of the sum of each row's effects, given the coefficients."""
        if self.groups is None:
            return 0.0
        return self.elimination.lengths(self.groups.places, self.groups.crossing.cells)


class Layout:
    """The vector has the coefficients, and then the levels of each part in turn."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood, self.dense = likelihood, likelihood.slices
        predictors = likelihood.predictors
        self.designs = [np.ascontiguousarray(p.columns.block(slice(None)).T) for p in predictors]
        self.groups = [predictor.groups for predictor in predictors]
        sizes = [0 if groups is None else groups.size for groups in self.groups]
        edges = (likelihood.size + np.cumsum([0, *sizes])).tolist()
        self.levels, self.size = list(map(slice, edges, edges[1:])), edges[-1]
        self.parts = [at for at, p in enumerate(predictors) if at == MEAN or p.is_estimated]
        self.shrunk = curves_of(likelihood)
        for at, groups in enumerate(self.groups):
            for grouping in groups.random if groups else ():
                places = np.arange(self.size)[self.levels[at]][groups.slices[grouping.name]]  # type: ignore[union-attr]
                self.shrunk.append(Shrunk(grouping.name, at, False, places, 1.0))
        self._latest: list[list[Projection]] = [[] for _ in predictors]

    def pack(self, coefficients: Array, effects: Effects) -> tuple[Array, Array]:
        """The vector and the variances of a fit; a curve that it lacks has an infinite one."""
        levels = (effects.levels.get(p.name, np.empty(0)) for p in self.likelihood.predictors)
        variances = [effects.variances.get(term.name, np.inf) for term in self.shrunk]
        return np.concatenate([coefficients, *levels]), np.array(variances)

    def ridge(self, variances: Array) -> Array:
        ridge = np.zeros(self.size)
        for term, variance in zip(self.shrunk, variances, strict=True):
            ridge[term.places] = term.roughness / variance
        return ridge

    def move(self, vector: Array, at: int) -> Array:
        """What a vector adds to one linear predictor."""
        linear = self.designs[at] @ vector[self.dense[at]]
        if (groups := self.groups[at]) is not None:
            linear += groups.crossing.dummies @ vector[self.levels[at]]
        return linear

    def rows(self, vector: Array) -> RowExpansion:
        linear = [self.move(vector, at) for at in range(len(self.designs))]
        for eta, predictor in zip(linear, self.likelihood.predictors, strict=True):
            if predictor.offset is not None:
                eta += predictor.offset
        return RowExpansion(self.likelihood, linear)

    def project(self, at: int, weights: Array, ridge: Array) -> Projection:
        """The last two are kept, since the same weights often come again, up to rounding."""
        ridge = ridge[self.levels[at]]
        for known in self._latest[at]:
            # The first rows settle most comparisons.
            ratios = (known.weights[rows] / weights[rows] for rows in (slice(64), slice(None)))
            if np.array_equal(known.ridge, ridge) and all(abs(r - 1).max() < 1e-12 for r in ratios):
                return known
        self._latest[at] = self._latest[at][-1:]
        self._latest[at].append(Projection(self.designs[at], self.groups[at], weights, ridge))
        return self._latest[at][-1]
