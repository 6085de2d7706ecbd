"""The information on the mean and the dispersion, from each row's products of columns.

While those products stay in the processor's cache, this is twice as fast as weighting the columns.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from ..tools.typing import Array


@lru_cache(maxsize=64)
def _triangle(size: int) -> tuple[Array, Array, Array]:
    """The rows and the columns of the upper triangle, and each entry's place in that list."""
    rows, columns = np.triu_indices(size)
    places = np.empty((size, size), dtype=int)
    places[rows, columns] = places[columns, rows] = range(len(rows))
    return rows, columns, places


@lru_cache(maxsize=64)
def _places(mean: int, disp: int, is_shared: bool) -> Array:
    first, last = _triangle(mean)[2], _triangle(disp)[2]
    cross = first.max() + 1 + (first if is_shared else np.arange(mean * disp).reshape(mean, disp))
    return np.block([[first, cross], [cross.T, cross.max() + 1 + last]])


def _own_products(design: Array) -> Array:
    rows, columns, _ = _triangle(len(design))
    return (design.take(rows, axis=0) * design.take(columns, axis=0)).T


class RowProducts:
    """Those of two designs, with a line for each column. Without `disp`, the parts share one."""

    def __init__(self, mean: Array, disp: Array | None = None) -> None:
        self._products = [_own_products(mean)] * 3
        if disp is not None:
            cross = (mean[:, None] * disp).reshape(-1, mean.shape[1])
            self._products[1:] = cross.T, _own_products(disp)
        self._places = _places(len(mean), len(mean if disp is None else disp), disp is None)

    def packed(self, entries: Sequence[Any], shape: tuple[int, ...] = ()) -> Array:
        """The distinct sums for the rows' `Information`, or for a stack of that `shape`."""
        sums = []
        for entry, products in zip(entries, self._products, strict=True):
            if entry is None:
                sums.append(np.zeros((*shape, products.shape[1])))
                continue
            if getattr(entry, "shape", ()) != (whole := (*shape, len(products))):
                entry = np.full(whole, entry)
            sums.append(entry.dot(products))
        return np.concatenate(sums, axis=-1)

    def unpacked(self, sums: Array) -> Array:
        """The matrix, or the stack of matrices."""
        return sums.take(self._places, axis=-1)
