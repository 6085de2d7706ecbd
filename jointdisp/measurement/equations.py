"""Estimating equations as sums over blocks of rows, with their derivative.

A row's score depends on the coefficients through a few local coordinates only: the level of each
linear predictor, and its shape as a function of X. Differences in those give the Jacobian at a
cost that does not grow with the number of coefficients.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from ..design.scaled_columns import row_blocks
from ..tools.progress import tick
from ..tools.typing import Array
from .laws import Law
from .roots import Evaluation

# The coordinates are standardized, so one step suits them all.
_DIFFERENCE = 2e-6


@dataclass(frozen=True)
class Score:
    """A function of each row and its coordinates, with a mean of 0 whatever the true covariates."""

    block_rows: ClassVar[int] = 2048

    law: Law
    y: Array
    observed: Array
    error_var: Array

    def evaluate(self, rows: Array, coords: Array) -> Array:
        raise NotImplementedError

    def around(self, rows: Array, coords: Array, shifts: Array) -> Array:
        """The scores at each of some tiny shifts, from one call so that they share their nodes."""
        moved = (coords + shifts[:, None]).reshape(-1, coords.shape[1])
        return self.evaluate(np.tile(rows, len(shifts)), moved).reshape(len(shifts), len(rows), -1)

    def refined(self) -> Self | None:
        """The same score under finer quadrature, if there is any."""
        return None


@dataclass(frozen=True)
class Equations:
    """The sum over rows of loadings' score, at the coordinates offsets + loadings @ params."""

    score: Score
    loadings: Array
    offsets: Array
    weights: Array

    def with_error_share(self, share: float | Array) -> Self:
        """The equations under a multiple of each error variance; 0 gives the naive ones."""
        return replace(self, score=replace(self.score, error_var=self.score.error_var * share))

    @property
    def block_rows(self) -> int:
        return self.score.block_rows

    def overall(self) -> Array:
        """The combinations of the equations in which every row has a part."""
        return np.eye(self.loadings.shape[2])

    def _local(self, rows: Array, coords: Array, slope: bool) -> tuple[Array, Array]:
        """The scores and, if wanted, minus their Jacobians in the coordinates."""
        size = coords.shape[1]
        scores = self.score.around(rows, coords, _DIFFERENCE * np.eye(1 + size * slope, size, -1))
        return scores[0], (scores[0] - scores[1:]).transpose(1, 2, 0) / _DIFFERENCE

    def _block(self, rows: Array, params: Array, slope: bool) -> tuple[Array, Any]:
        """What each row adds to the equations, and the block's weighted slope."""
        loadings = self.loadings[rows]
        coords = self.offsets[rows] + np.einsum("rdp,p->rd", loadings, params)
        scores, slopes = self._local(rows, coords, slope)
        terms = np.einsum("rd,rdp->rp", scores, loadings)
        if not slope:
            return terms, 0.0
        moved = (slopes * self.weights[rows, None, None]) @ loadings
        return terms, np.tensordot(loadings, moved, axes=([0, 1], [0, 1]))

    def _blocks(self, params: Array, slope: bool) -> Iterator[tuple[slice, Array, Any]]:
        for rows in row_blocks(len(self.weights), self.block_rows):
            yield rows, *self._block(np.arange(rows.start, rows.stop), params, slope)
            tick()

    def __call__(self, params: Array, slope: bool = False) -> Evaluation:
        total, matrix = np.zeros(len(params)), 0.0
        for rows, terms, part in self._blocks(params, slope):
            total, matrix = total + self.weights[rows] @ terms, matrix + part
        return Evaluation(total, matrix)

    def terms(self, params: Array, error_influence: Array | None) -> Array:
        """What one copy of each row adds to the equations.

        `error_influence` has, for each row and variable, what the row adds to the relative error
        of an estimated error variance. The equations inherit it through their derivative.
        """
        terms = np.vstack([terms for _, terms, _ in self._blocks(params, False)])
        for at, influence in enumerate(() if error_influence is None else error_influence.T):
            if influence.any():
                change = 0.01 * (np.arange(self.score.error_var.shape[1]) == at)
                up, down = (self.with_error_share(1 + s * change)(params).total for s in (1, -1))
                terms += np.outer(influence, (up - down) / 0.02)
        return terms
