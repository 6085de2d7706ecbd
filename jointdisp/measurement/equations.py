"""Estimating equations as sums over blocks of rows, with their derivative and their variance.

A row's score depends on the coefficients through a few local coordinates only: the level of each
linear predictor, and its shape as a function of X. Differences in those give the Jacobian at a
cost that does not grow with the number of coefficients.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Protocol, Self

import numpy as np

from ..tools.typing import Array
from .integral import IntegralScore
from .linear import LinearScore

Score = IntegralScore | LinearScore

# The coordinates are standardized, so one step suits them all.
_DIFFERENCE = 2e-6


@dataclass(frozen=True)
class Evaluation:
    """The equations at one point."""

    total: Array
    deviance: float
    """Minus twice the working log density of Y given the observed covariates."""
    slope: Array | None = None
    """Minus the Jacobian of `total`."""


class System(Protocol):
    """As many equations as unknowns."""

    def evaluate(self, params: Array, slope: bool = False) -> Evaluation: ...


def local_scores(
    score: Score, rows: Array, coords: Array, slope: bool
) -> tuple[Array, Array, Array]:
    """Scores, log densities and, if wanted, minus the scores' Jacobians in the coordinates."""
    count, size = coords.shape
    copies = 1 + size * slope
    shifts = _DIFFERENCE * np.eye(copies, size, -1)
    scores, log_density = np.empty((copies, count, size)), np.empty(count)
    for start in range(0, count, score.block_rows):
        at = slice(start, start + score.block_rows)
        # One call for all copies puts them on the same lattices.
        moved = (coords[at] + shifts[:, None]).reshape(-1, size)
        values, densities = score.evaluate(np.tile(rows[at], copies), moved)
        scores[:, at] = values.reshape(copies, -1, size)
        log_density[at] = densities[: len(densities) // copies]
    return scores[0], log_density, (scores[0] - scores[1:]).transpose(1, 2, 0) / _DIFFERENCE


@dataclass(frozen=True)
class Equations:
    """The sum over rows of loadings' score, at the coordinates offsets + loadings @ params."""

    score: Score
    loadings: Array
    offsets: Array
    weights: Array

    def with_score(self, score: Score) -> Self:
        return replace(self, score=score)

    def with_error_share(self, share: float | Array) -> Self:
        """The equations under a multiple of each error variance; 0 gives the naive ones."""
        return self.with_score(self.score.with_error_var(self.score.error_var * share))

    @property
    def size(self) -> int:
        return self.loadings.shape[2]

    @property
    def block_rows(self) -> int:
        return self.score.block_rows

    def blocks(self) -> Iterator[Array]:
        rows = np.flatnonzero(self.weights)
        return (
            rows[start : start + self.block_rows] for start in range(0, len(rows), self.block_rows)
        )

    def terms(self, rows: Array, params: Array, slope: bool) -> tuple[Array, Array, Array | None]:
        """What each row adds to the equations, its log density, and the block's weighted slope."""
        loadings = self.loadings[rows]
        coords = self.offsets[rows] + np.einsum("rdp,p->rd", loadings, params)
        scores, log_density, slopes = local_scores(self.score, rows, coords, slope)
        terms = np.einsum("rd,rdp->rp", scores, loadings)
        if not slope:
            return terms, log_density, None
        moved = (slopes * self.weights[rows, None, None]) @ loadings
        return terms, log_density, np.tensordot(loadings, moved, axes=([0, 1], [0, 1]))

    def evaluate(self, params: Array, slope: bool = False) -> Evaluation:
        total, deviance = np.zeros(self.size), 0.0
        matrix = np.zeros((self.size, self.size)) if slope else None
        for rows in self.blocks():
            terms, log_density, part = self.terms(rows, params, slope)
            total += self.weights[rows] @ terms
            deviance -= 2 * float(self.weights[rows] @ log_density)
            if matrix is not None and part is not None:
                matrix += part
        return Evaluation(total, deviance, matrix)

    def variance(self, params: Array, error_influence: Array | None = None) -> Array:
        """The variance of the total.

        `error_influence` has, for each row and variable, what the row adds to the relative error
        of an estimated error variance. The total inherits it through its derivative.
        """
        inherited = None
        if error_influence is not None:
            inherited = np.zeros((error_influence.shape[1], self.size))
            for at in np.flatnonzero(error_influence.any(axis=0)):
                change = 0.01 * (np.arange(len(inherited)) == at)
                up, down = (
                    self.with_error_share(1 + sign * change).evaluate(params).total
                    for sign in (1, -1)
                )
                inherited[at] = (up - down) / 0.02
        total, squares = np.zeros(self.size), np.zeros((self.size, self.size))
        for rows in self.blocks():
            terms = self.terms(rows, params, False)[0]
            if inherited is not None and error_influence is not None:
                terms = terms + error_influence[rows] @ inherited
            total += self.weights[rows] @ terms
            squares += (terms.T * self.weights[rows]) @ terms
        # Under a penalty the terms do not add up to zero.
        return squares - np.outer(total, total) / self.weights.sum()


@dataclass(frozen=True)
class SampledSlope:
    """Exact equations, with a slope for which every so many rows stand in for all."""

    equations: Equations
    every: int
    _last: dict[bytes, Evaluation] = field(default_factory=dict, init=False)

    def evaluate(self, params: Array, slope: bool = False) -> Evaluation:
        # A slope is usually asked for at the point that was just tried.
        exact = self._last.get(params.tobytes()) or self.equations.evaluate(params)
        self._last.clear()
        self._last[params.tobytes()] = exact
        if not slope:
            return exact
        weights = self.equations.weights
        sampled = weights * self.every * (np.arange(len(weights)) % self.every == 0)
        return replace(
            exact, slope=replace(self.equations, weights=sampled).evaluate(params, True).slope
        )


@dataclass(frozen=True)
class Restricted:
    """A system on the points origin + basis @ params, with its equations along the basis."""

    system: System
    origin: Array
    basis: Array

    def expand(self, params: Array) -> Array:
        return self.origin + self.basis @ params

    def evaluate(self, params: Array, slope: bool = False) -> Evaluation:
        full = self.system.evaluate(self.expand(params), slope)
        matrix = None if full.slope is None else self.basis.T @ full.slope @ self.basis
        return Evaluation(full.total @ self.basis, full.deviance, matrix)
