"""A regression with its response: the log-likelihood, as a sum over blocks of rows.

Some likelihoods are highest in a limit: the negative binomial's Poisson, the t's normal, a mean of
0, the edge of a link. The solvers therefore maximize llf - tether / 2 * sum(v^2), where v is each
row's parameter on a scale that puts those limits at infinity. An ordinary maximum moves by about
1e-9 standard errors. A limit becomes a maximum at a definite place, some 3e-11 a row below the
supremum, where derivatives still have digits and the information is positive definite.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..design.scaled_columns import KEPT_ROWS, Columns, joined_triangles, row_blocks
from ..families.base import Response
from ..tools.parallel import added
from ..tools.typing import Array
from .dependence import Dependence
from .point import Block, Point
from .predictor import Predictor
from .regression import Regression


def _places(likelihood: Likelihood, function: Callable[[Likelihood], list[Point]]) -> list[Array]:
    return [point.coefficients for point in function(likelihood)]


def _triangles(likelihood: Likelihood) -> list[Array]:
    return [p.columns.select(p.columns.slopes).raw_triangle() for p in likelihood.predictors]


def _joined(first: list[Array], second: list[Array]) -> list[Array]:
    return list(map(joined_triangles, first, second))


@dataclass(frozen=True)
class Likelihood(Regression):
    y: Array
    response: Response
    weights: Array | None
    """Frequency weights."""
    tether: float
    collinear: bool = False
    """Whether the columns are so correlated that a fit should orthogonalize them."""
    dependence: Dependence = Dependence()
    """It leaves the likelihood alone; robust prices, covariances and folds follow it."""
    folds: Array | None = None
    """The caller's own folds; see `selection.folds`."""
    row_numbers: Array | None = None
    """For an estimator that needs more of a sample's rows than a likelihood holds."""
    index: Any = None
    """The rows' labels, for messages; a sample has none."""

    @cached_property
    def tethered(self) -> list[int]:
        """The predictors that have a limit, by the family or by their link."""
        return [
            at
            for at, predictor in enumerate(self.predictors if self.tether else ())
            if predictor.is_estimated
            and (at in self.family.limits or predictor.link is not predictor.scale)
        ]

    @cached_property
    def nobs(self) -> float:
        return float(self.nrows if self.weights is None else self.weights.sum())

    def rough_mean(self) -> Array:
        return self.family.rough_mean(self.y, *self.known)

    @property
    def is_tall(self) -> bool:
        """Whether passes over the rows cost more than anything else, so that they are saved on."""
        return self.nrows > KEPT_ROWS

    @property
    def sample_stride(self) -> int:
        """An odd one is less likely to fall in step with the layout of a panel."""
        return -(-self.nrows // KEPT_ROWS) | 1

    @cached_property
    def largest_response(self) -> float:
        return float(np.abs(self.y).max())

    def at(self, coefficients: Array) -> Point:
        return Point(self, coefficients)

    def block(self, coefficients: Array, rows: slice) -> Block:
        found, scales = self.locals(coefficients, rows)
        response = tuple([values[rows] for values in self.response])
        terms = self.family.derivatives(response, *scales)
        weights = None if self.weights is None else self.weights[rows]
        tethers = {at: self.predictors[at].tether(found[at]) for at in self.tethered}
        return Block(rows, found, scales, terms, weights, tethers)

    def blocks(self, coefficients: Array) -> Iterator[Block]:
        return (self.block(coefficients, rows) for rows in row_blocks(self.nrows))

    def across(self, function: Callable[..., Any], *arguments: Any, merge: Any = added) -> Any:
        """`function` of this likelihood; of that of each partition, merged, if it has any."""
        return function(self, *arguments)

    def at_hand(self, function: Callable[..., Any], *arguments: Any, stride: int = 0) -> Any:
        """`function` of a likelihood in memory: of every `stride`-th row, or of all that fit."""
        return function(self.on_rows(slice(None, None, stride)) if stride else self, *arguments)

    def points_from(self, function: Callable[[Likelihood], list[Point]]) -> list[Point]:
        """Those that a `function` finds; of many rows it gets a sample, if that will do."""
        if not self.is_tall:
            return function(self)
        points = list(map(self.at, self.at_hand(_places, function, stride=self.sample_stride)))
        if any(point.value > -np.inf for point in points):
            return points
        return list(map(self.at, self.at_hand(_places, function)))

    def with_columns(self, columns: Iterable[Columns]) -> Likelihood:
        predictors = tuple(map(Predictor.with_columns, self.predictors, columns))
        rest = self.y, self.response, self.weights, self.tether, self.collinear, self.dependence
        labels = self.folds, self.row_numbers, self.index
        return Likelihood(self.family, predictors, self.known, *rest, *labels)

    def mixed(self, matrices: Sequence[Array]) -> Likelihood:
        """With each part's scaled columns times a matrix, which leaves the intercept alone."""
        columns = []
        for old, matrix in zip((p.columns for p in self.predictors), matrices, strict=True):
            values = ((matrix * old.scale).T @ old.block(slice(None))).T
            index, center = np.arange(len(old)), np.zeros(len(old))
            columns.append(Columns(values, index, center, old.scale, old.intercept).kept())
        return self.with_columns(columns)

    def restrict(self, index: Array) -> Likelihood:
        """The likelihood of the coefficients in the ascending `index`, the others being 0."""
        if len(index) == self.size:
            return self
        pairs = zip(self.predictors, self.split(index), strict=True)
        return self.with_columns(predictor.columns.select(some) for predictor, some in pairs)

    def orthogonalized(self) -> tuple[Likelihood, Array]:
        """The same model on orthonormal columns, and the matrix that leads back from it."""
        triangles = self.across(_triangles, merge=_joined)
        pairs = zip(self.predictors, triangles, strict=True)
        columns = [p.columns.orthogonalized(r / np.sqrt(self.nrows)) for p, r in pairs]
        rotation = np.zeros((self.size, self.size))
        for rotated, some in zip(columns, self.slices, strict=True):
            rotation[some, some] = rotated.rotation
        return replace(self.with_columns(columns), collinear=False), rotation

    def on_rows(self, rows: Any, weights: Array | None = None) -> Likelihood:
        """Some of the rows, with their own frequency weights or with the given ones."""
        if weights is None and self.weights is not None:
            weights = self.weights[rows]
        return replace(
            self,
            predictors=tuple(predictor.on_rows(rows) for predictor in self.predictors),
            known=tuple(values[rows] for values in self.known),
            y=self.y[rows],
            response=tuple(np.ascontiguousarray(values[rows]) for values in self.response),
            weights=weights,
            dependence=self.dependence.on_rows(rows),
            folds=None if self.folds is None else self.folds[rows],
            row_numbers=None if self.row_numbers is None else self.row_numbers[rows],
            index=None,
        )

    def with_response(self, y: Array) -> Likelihood:
        return replace(self, y=y, response=self.family.prepare(y))
