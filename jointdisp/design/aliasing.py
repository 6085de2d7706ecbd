"""Finding the intercept, and the columns that add nothing to earlier ones."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._typing import Array
from ..limits import MAX_DENSE_COEFFICIENTS
from ..linalg import cholesky
from ..scaling import Columns, column_moments
from .part import Part

_EPS = np.finfo(float).eps
# The share of a column's length left by the earlier ones, below which it counts as aliased.
_ALIASED = 1e-7
# Below this share, the normal equations would lose more than six digits.
_COLLINEAR = 1e-3


def drop_aliased(part: Part, matrix: Array) -> tuple[Part, Array, list[str]]:
    """The part and its matrix without aliased columns, and the names of those."""
    if not len(part):
        return part, matrix, []
    center, spread = column_moments(matrix)
    overflowing = ~np.isfinite(spread)
    if overflowing.any():
        raise ValueError(
            f"{part.names[np.argmax(overflowing)]!r} is too large to square in floating point; "
            "divide it by a power of ten."
        )
    constant = spread <= 8 * _EPS * np.abs(center)
    candidates = np.flatnonzero(constant & (center != 0))
    intercept = int(candidates[0]) if len(candidates) else None
    varying = np.flatnonzero(~constant)
    value = 1.0 if intercept is None else float(matrix[0, intercept])
    moments = np.array([center, spread])
    part = replace(part, intercept=intercept, intercept_value=value, moments=moments)
    center, scale = part.scaling(centred=True)
    columns = Columns(matrix, varying, center[varying], scale[varying])
    if len(part) > min(len(matrix), MAX_DENSE_COEFFICIENTS):
        independent, collinear = _unrepeated(columns), False
    else:
        independent, collinear = _independent(columns)
    kept = sorted(varying[independent].tolist() + ([] if intercept is None else [intercept]))
    aliased = [part.names[at] for at in sorted(set(range(len(part))) - set(kept))]
    if aliased:
        part, matrix = part.select(kept), matrix.T[kept].T
    part = replace(part, constant_term=_constant_term(part, matrix), collinear=collinear)
    return part, matrix, aliased


def _constant_term(part: Part, matrix: Array) -> list[int]:
    if part.intercept is not None:
        return [part.intercept]
    for columns in part.terms.values():
        if len(columns) > 1 and np.allclose(sum(matrix[:, at] for at in columns), 1.0):
            return columns
    return []


def _has_large_pivots(gram: Array) -> bool:
    factor = cholesky(gram)
    return factor is not None and factor.diagonal().min() > _COLLINEAR


def _independent(columns: Columns) -> tuple[Array, bool]:
    """Which columns are no combination of earlier ones, and whether those are collinear."""
    keep = np.ones(len(columns), dtype=bool)
    if not len(columns):
        return keep, False
    gram = np.zeros((len(columns),) * 2)
    for at, block in enumerate(columns.blocks()):
        gram += block @ block.T / columns.nrows
        # More rows can only raise the pivots, so the first block often settles it.
        if at == 0 and _has_large_pivots(gram):
            return keep, False
    if _has_large_pivots(gram):
        return keep, False
    # The Gram matrix squares the condition number, so doubtful cases go through QR.
    triangle = columns.triangle()
    rounding = 32 * _EPS * np.abs(columns.center / columns.scale)
    basis = np.empty((len(columns), len(triangle)))
    rank, smallest = 0, 1.0
    for at, column in enumerate(triangle.T):
        for _ in range(2):
            column = column - (basis[:rank] @ column) @ basis[:rank]
        length = float(np.linalg.norm(column))
        keep[at] = length > max(_ALIASED, min(rounding[at], 0.1))
        if keep[at]:
            basis[rank], rank, smallest = column / length, rank + 1, min(smallest, length)
    return keep, smallest <= _COLLINEAR


def _unrepeated(columns: Columns) -> Array:
    """Which columns are no multiple of an earlier one.

    With more columns than rows, all are combinations of others, and selection sorts them out.
    """
    rng = np.random.default_rng(0)
    sketch = sum(block @ rng.standard_normal((block.shape[1], 3)) for block in columns.blocks())
    sketch = np.abs(sketch) / np.sqrt(columns.nrows)
    order = np.argsort(sketch[:, 0], kind="stable")
    starts = np.r_[True, np.abs(np.diff(sketch[order], axis=0)).max(axis=1) > _ALIASED]
    keep = np.zeros(len(columns), dtype=bool)
    keep[np.minimum.reduceat(order, np.flatnonzero(starts))] = True
    return keep
