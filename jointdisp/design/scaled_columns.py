"""Centred and scaled views of a design matrix, served in blocks of rows."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from ..tools.typing import Array

BLOCK_ROWS = 4096
# Up to this many rows, what is computed for each is kept. More are shared among threads.
KEPT_ROWS = 50_000
# Scaled columns are kept up to this size. Beyond the cache, reading a copy costs about as much as
# scaling a block again.
_KEPT_CELLS = 1_000_000


@lru_cache(maxsize=16)
def row_blocks(nrows: int, size: int = BLOCK_ROWS, multiple: int = 1) -> tuple[slice, ...]:
    """Nearly equal slices of at most `size` rows, small enough for the processor's cache.

    Their number is a `multiple` of the one given.
    """
    blocks = multiple * -(-nrows // (size * multiple)) or 1
    edges = [nrows * at // blocks for at in range(blocks + 1)]
    return tuple(map(slice, edges, edges[1:]))


def column_moments(matrix: Array) -> tuple[Array, Array]:
    """Means and standard deviations, accurate far from zero and without an n x k temporary."""
    blocks, nrows = row_blocks(len(matrix)), len(matrix)
    with np.errstate(all="ignore"):
        # With b blocks, the mean of one is within sqrt(b) standard deviations of that of all. Sums
        # around it therefore lose few digits, and the matrix is read only once.
        origin = matrix[blocks[0]].mean(axis=0)
        sums, squares = np.zeros((2, len(origin)))
        for rows in blocks:
            deviations = matrix.T[:, rows] - origin[:, None]
            sums += deviations.dot(np.ones(deviations.shape[1]))
            squares += np.einsum("ij,ij->i", deviations, deviations)
        shift = sums / nrows
        return origin + shift, np.sqrt(np.maximum(squares / nrows - shift**2, 0.0))


def joined_triangles(*pieces: Array) -> Any:
    """R of the QR decomposition of all these rows. The R of some rows may stand for them."""
    return np.linalg.qr(np.vstack(pieces), mode="r")


class Columns:
    """The columns (matrix[:, index] - center) / scale, times `rotation` if there is one.

    `intercept` is the position in `index` of the constant column that absorbs the centring.
    """

    def __init__(
        self,
        matrix: Array,
        index: Array,
        center: Array,
        scale: Array,
        intercept: int | None = None,
        rotation: Array | None = None,
    ) -> None:
        self.matrix, self.index, self.center, self.scale = matrix, index, center, scale
        self.intercept, self.rotation = intercept, rotation
        self.nrows = len(matrix)
        self._kept: Array | None = None

    @classmethod
    def raw(cls, matrix: Array, intercept: int | None = None) -> Columns:
        """The columns as they are."""
        width = matrix.shape[1]
        columns = cls(matrix, np.arange(width), np.zeros(width), np.ones(width), intercept)
        columns._kept = matrix.T
        return columns

    def __len__(self) -> int:
        return len(self.index)

    def kept(self) -> Columns:
        """These columns, computed once and for all if they are small."""
        if self._kept is None and self.nrows * len(self) <= _KEPT_CELLS:
            self._kept = self.block(slice(None))
        return self

    def block(self, rows: slice) -> Array:
        """The transpose of these rows: one contiguous line for each column."""
        if self._kept is not None:
            return self._kept[:, rows]
        block = self.matrix.T[:, rows]
        if len(self) < len(block):
            block = block[self.index]
            block -= self.center[:, None]
        else:
            block = np.subtract(block, self.center[:, None], order="C")
        block *= (1 / self.scale)[:, None]
        return block if self.rotation is None else self.rotation.T @ block

    def times(self, coefficients: Array, rows: slice) -> Array:
        """`coefficients @ block(rows)`; quicker, but with the rounding of uncentred columns."""
        if self._kept is not None or 2 * len(self) < self.matrix.shape[1]:
            return coefficients.dot(self.block(rows))
        slopes = (
            coefficients if self.rotation is None else self.rotation @ coefficients
        ) / self.scale
        everywhere = np.zeros(self.matrix.shape[1])
        everywhere[self.index] = slopes
        return self.matrix[rows] @ everywhere - slopes @ self.center

    def blocks(self) -> Iterator[Array]:
        return (self.block(rows) for rows in row_blocks(self.nrows))

    def select(self, some: Array) -> Columns:
        """The columns at the ascending positions `some`."""
        assert self.rotation is None
        if len(some) == len(self.index):
            return self.kept()
        intercept = None
        if self.intercept is not None:
            at = int(some.searchsorted(self.intercept))
            intercept = at if at < len(some) and some[at] == self.intercept else None
        chosen = Columns(
            self.matrix, self.index[some], self.center[some], self.scale[some], intercept
        )
        if self._kept is not None:
            chosen._kept = self._kept.take(some, axis=0)
        return chosen.kept()

    def on_rows(self, rows: Any) -> Columns:
        """The same coordinates on some of the rows."""
        matrix = np.asfortranarray(self.matrix[rows])
        return Columns(
            matrix, self.index, self.center, self.scale, self.intercept, self.rotation
        ).kept()

    def uncentred(self) -> Columns:
        """Without a centring that no intercept absorbs."""
        if self.intercept is not None or not self.center.any():
            return self
        return Columns(self.matrix, self.index, 0 * self.center, self.scale)

    def triangle(self) -> Array:
        """R of the QR decomposition, for columns of length about 1."""
        return self.raw_triangle() / np.sqrt(self.nrows)

    def raw_triangle(self) -> Array:
        triangle: Any = np.empty((0, len(self)))
        for block in self.blocks():
            triangle = joined_triangles(triangle, block.T)
        return triangle

    @property
    def slopes(self) -> Array:
        """The positions of all but the intercept."""
        return np.array([at for at in range(len(self)) if at != self.intercept], dtype=int)

    def orthogonalized(self, triangle: Array) -> Columns:
        """Orthonormal combinations of the `slopes`, whose `triangle` is given."""
        others, rotation = self.slopes, np.eye(len(self))
        if 1 < len(others) == len(triangle):
            # QR's signs follow the order of rows.
            triangle = triangle * np.sign(triangle.diagonal())[:, None]
            rotation[np.ix_(others, others)] = solve_triangular(triangle, np.eye(len(others)))
        return self.rotated(rotation)

    def rotated(self, rotation: Array) -> Columns:
        return Columns(
            self.matrix, self.index, self.center, self.scale, self.intercept, rotation
        ).kept()

    def unscale(self, coefficients: Array) -> Array:
        """Coefficients of the raw columns; a matrix is converted column by column."""
        raw = (coefficients.T / self.scale).T
        if self.intercept is not None:
            raw[self.intercept] -= self.center @ raw / self.scale[self.intercept]
        return raw

    def rescale(self, raw: Array) -> Array:
        """The inverse of `unscale`, for a vector."""
        coefficients = raw * self.scale
        if self.intercept is not None:
            coefficients[self.intercept] += self.center @ raw
        return coefficients
