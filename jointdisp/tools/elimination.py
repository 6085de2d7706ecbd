"""Solving with Z'WZ + ridge, where Z holds the dummies of several factors and is never dense.

The first factor's block is diagonal, so a Schur complement removes it in O(n). What is left is
dense, with a line for each level of the other factors.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .linalg import cholesky, invert_definite
from .typing import Array

# Dense products are faster once more than one cell in so many is filled.
_DENSE_FROM = 16
# Cells gathered at a time, so that they stay in the cache.
_GATHERED = 2**17


def _scaled_rows(factors: Array, matrix: Array) -> Array:
    return (matrix.T * factors).T


@dataclass(frozen=True)
class Elimination:
    """The matrix by its diagonal and the cells above it. `pinned` levels are held at 0."""

    diagonal: Array
    cells: Array
    columns: Array
    starts: Array
    """With `cells` and `columns`, the compressed rows of the upper triangle."""
    first: int
    """The number of levels of the first factor."""
    pinned: Array

    def state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def _reciprocals(self) -> Array:
        return np.where(self.pinned, 0.0, 1 / self.diagonal)[: self.first]

    def _rows(self, start: int, stop: int, factors: Any = 1.0) -> Any:
        """Some rows of the upper triangle, on the columns of the other factors."""
        starts, width = self.starts[start : stop + 1], len(self.diagonal) - self.first
        some, shape = slice(starts[0], starts[-1]), (stop - start, width)
        cells, columns = self.cells[some] * factors, self.columns[some] - self.first
        if shape[0] * width > _DENSE_FROM * len(cells) + 10_000:
            return sparse.csr_array((cells, columns, starts - starts[0]), shape)
        matrix = np.zeros(shape)
        matrix[np.repeat(np.arange(shape[0]), np.diff(starts)), columns] = cells
        return matrix

    @cached_property
    def _owners(self) -> Array:
        """The level of the first factor that each of its cells belongs to."""
        return np.repeat(np.arange(self.first), np.diff(self.starts[: self.first + 1]))

    @cached_property
    def _means(self) -> Any:
        """The weighted means of the other dummies within each level of the first factor."""
        return self._rows(0, self.first, self._reciprocals[self._owners])

    @cached_property
    def complement(self) -> Array:
        """The matrix of the other factors, once the first is eliminated."""
        upper, lost = self._rows(self.first, len(self.diagonal)), self._rows(0, self.first).T
        upper, lost = (
            m.toarray() if sparse.issparse(m) else m for m in (upper, lost @ self._means)
        )
        matrix, pinned = upper + upper.T - lost, self.pinned[self.first :]
        matrix[pinned], matrix[:, pinned] = 0.0, 0.0
        matrix[np.diag_indices_from(matrix)] += np.where(pinned, 1.0, self.diagonal[self.first :])
        return matrix

    @cached_property
    def _factor(self) -> Array | None:
        is_positive = (self.diagonal > 0) | self.pinned
        return cholesky(self.complement) if is_positive.all() else None

    @property
    def is_definite(self) -> bool:
        return self._factor is not None

    @cached_property
    def _inverse(self) -> Array:
        inverse = invert_definite(self.complement, self._factor)
        assert inverse is not None
        inverse[self.pinned[self.first :]] = 0.0
        return inverse

    @property
    def log_determinant(self) -> float:
        assert self._factor is not None
        own = self.diagonal[: self.first][~self.pinned[: self.first]]
        return float(np.log(own).sum() + 2 * np.log(self._factor.diagonal()).sum())

    def solve(self, right: Array) -> Array:
        """For a vector, or for each column of a matrix."""
        top = right[: self.first]
        rest = self._inverse @ (right[self.first :] - self._means.T @ top)
        return np.concatenate([_scaled_rows(self._reciprocals, top) - self._means @ rest, rest])

    @cached_property
    def _products(self) -> Array:
        return self._means @ self._inverse

    def _paired(self, levels: Array, others: Array) -> Array:
        """Some entries of means @ inverse, a product that may be too large to form."""
        if not sparse.issparse(self._means):
            return self._products[levels, others]
        found, inverse = np.empty(len(levels)), self._inverse
        length = max(1, _GATHERED * self.first // max(self._means.nnz, 1))
        for start in range(0, len(levels), length):
            some = slice(start, start + length)
            rows = self._means[levels[some]]
            lines = np.repeat(others[some] * len(inverse), np.diff(rows.indptr))
            rows.data *= inverse.ravel().take(lines + rows.indices)
            found[some] = rows @ np.ones(len(inverse))
        return found

    @cached_property
    def _paired_cells(self) -> Array:
        return self._paired(self._owners, self.columns[: len(self._owners)] - self.first)

    @cached_property
    def variances(self) -> Array:
        """The diagonal of the inverse."""
        shared = self.cells[: len(self._owners)] * self._paired_cells
        own = self._reciprocals * (1 + np.bincount(self._owners, shared, self.first))
        return np.concatenate([own, self._inverse.diagonal()])

    def lengths(self, places: Sequence[Array], cells: Sequence[Array] | None = None) -> Array:
        """z' H^-1 z for rows with these levels of each factor; a level of -1 has no dummy.

        For the rows that made the matrix, `cells` says where each meets the other factors.
        """
        variances = np.append(self.variances, 0.0)
        lengths = np.sum([variances[levels] for levels in places], axis=0)
        for at, other in itertools.combinations(range(len(places)), 2):
            if at == 0 and cells is not None:
                lengths -= 2 * self._paired_cells[cells[other - 1]]
                continue
            both = (places[at] >= 0) & (places[other] >= 0)
            left, right = places[at][both], places[other][both] - self.first
            lengths[both] += 2 * (
                self._inverse[left - self.first, right] if at else -self._paired(left, right)
            )
        return lengths


class Crossing:
    """Which levels meet in which rows. `places` number the levels of all factors in turn."""

    def __init__(self, places: Sequence[Array], first: int, size: int) -> None:
        self.places, self.first, self.size, nrows = places, first, size, len(places[0])
        entries = np.ones(nrows * len(places)), np.column_stack(places).ravel()
        starts = np.arange(nrows + 1) * len(places)
        self.dummies = sparse.csr_array((*entries, starts), (nrows, size))
        self.transposed = self.dummies.T
        pairs = [one * np.int64(size) + other for one, other in itertools.combinations(places, 2)]
        distinct, cells = np.unique(np.array(pairs, dtype=np.int64).ravel(), return_inverse=True)
        self.cells = list(cells.reshape(len(pairs), nrows))
        self._columns = (distinct % size).astype(np.int32)
        self._starts = distinct.searchsorted(np.arange(size + 1) * np.int64(size)).astype(np.int32)

    def weighted(self, weights: Array, ridge: Any, pinned: Array) -> Elimination:
        cells = np.zeros(len(self._columns))
        for some in self.cells:
            cells += np.bincount(some, weights, len(cells))
        diagonal = self.transposed @ weights + ridge
        return Elimination(diagonal, cells, self._columns, self._starts, self.first, pinned)

    def redundant(self, among: Array) -> Array:
        """Those of the levels `among` whose dummies are combinations of the others'.

        They are the earliest that will do, and of the first factor only those without rows.
        """
        ones = np.ones(len(self.places[0]))
        counts = self.transposed @ ones
        unused = among & (counts == 0)
        matrix = self.weighted(ones, 0.0, unused | ~among).complement[::-1, ::-1]
        # A pivot that is truly 0 follows a tiny ridge, and the others do not.
        ridges = (np.diag(size * (1 + counts[self.first :][::-1])) for size in (1e-11, 1e-9))
        small, large = (np.linalg.cholesky(matrix + ridge).diagonal()[::-1] for ridge in ridges)
        return unused | np.r_[np.zeros(self.first, dtype=bool), large > 3 * small]
