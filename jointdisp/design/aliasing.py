"""Finding the intercept, and the columns that add nothing to earlier ones."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from ..tools.limits import MAX_DENSE_COEFFICIENTS
from ..tools.linalg import cholesky
from ..tools.typing import Array
from .estimability import Alias
from .part import Part
from .scaled_columns import Columns, column_moments

_EPS = np.finfo(float).eps
# The share of a column's length left by the earlier ones, below which it counts as aliased.
ALIASED = 1e-7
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
    twins = None
    if len(part) > min(len(matrix), MAX_DENSE_COEFFICIENTS):
        twins = _first_multiples(columns)
        independent, collinear = twins == np.arange(len(twins)), False
    else:
        independent, collinear = independent_columns(columns)
    kept = sorted(varying[independent].tolist() + ([] if intercept is None else [intercept]))
    aliased = [part.names[at] for at in sorted(set(range(len(part))) - set(kept))]
    if aliased:
        patterns = _patterns(columns, independent, twins)
        aliases = _aliases(part, matrix, kept, patterns)
        used = {code for alias in aliases for code, _ in alias.recipe or []}
        factors = {code: factor for code, factor in part.factors.items() if code in used}
        part = replace(part.select(kept), aliases=aliases, alias_factors=factors)
        matrix = matrix.T[kept].T
    part = replace(part, constant_term=_constant_term(part, matrix), collinear=collinear)
    return part, matrix, aliased


def _patterns(
    columns: Columns, independent: Array, twins: Array | None
) -> dict[int, tuple[Array, Array]]:
    """For each dependent column, the columns of the matrix that make it up, and their weights."""
    kept, dropped = np.flatnonzero(independent), np.flatnonzero(~independent)
    if not len(dropped):
        return {}

    def triangle(order: Array) -> Array:
        index, center, scale = columns.index[order], columns.center[order], columns.scale[order]
        return Columns(columns.matrix, index, center, scale).triangle()

    if twins is None:
        top = triangle(np.r_[kept, dropped])[: len(kept)]
        solved = solve_triangular(top[:, : len(kept)], top[:, len(kept) :]).T
        found = [(kept[np.abs(w) > 1e-10], w[np.abs(w) > 1e-10]) for w in solved]
    else:
        tops = [triangle(np.array([twins[at], at]))[0] for at in dropped]
        found = [(twins[[at]], top[1:] / top[0]) for at, top in zip(dropped, tops, strict=True)]
    return {
        int(columns.index[at]): (columns.index[some], w * columns.scale[at] / columns.scale[some])
        for at, (some, w) in zip(dropped, found, strict=True)
    }


def _aliases(
    part: Part, matrix: Array, kept: list[int], patterns: dict[int, tuple[Array, Array]]
) -> list[Alias]:
    center, _ = part.scaling(centred=True)
    kept_terms = {part.term_names[at] for at in kept}
    constant = np.empty(0, dtype=int), np.empty(0)
    aliases = []
    for at in sorted(set(range(len(part))) - set(kept)):
        support, weights = patterns.get(at, constant)
        alias = Alias(
            name=part.names[at],
            recipe=None if part.recipes is None else part.recipes[at],
            term=part.term_names[at] if part.term_names[at] in kept_terms else None,
            center=float(center[at]),
            support=[part.names[other] for other in support],
            support_centers=center[support],
            weights=weights,
            tolerance=0.0,
        )
        left, _ = alias.departure(matrix[:, at], part.names, matrix)
        spread = part.moments[1, at]
        aliases.append(replace(alias, tolerance=10 * np.abs(left).max() + ALIASED * spread))
    return aliases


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


def quick_triangle(columns: Columns) -> Array:
    """`Columns.triangle`, by Cholesky's method where that loses few digits."""
    if not len(columns):
        return np.empty((0, 0))
    gram: Any = sum(block.dot(block.T) for block in columns.blocks()) / columns.nrows
    return np.linalg.cholesky(gram).T if _has_large_pivots(gram) else columns.triangle()


def independent_columns(columns: Columns) -> tuple[Array, bool]:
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
        keep[at] = length > max(ALIASED, min(rounding[at], 0.1))
        if keep[at]:
            basis[rank], rank, smallest = column / length, rank + 1, min(smallest, length)
    return keep, smallest <= _COLLINEAR


def _first_multiples(columns: Columns) -> Array:
    """For each column, the first one that it is a multiple of, which may be itself.

    With more columns than rows, all are combinations of others, and selection sorts them out.
    """
    rng = np.random.default_rng(0)
    sketch = sum(block @ rng.standard_normal((block.shape[1], 3)) for block in columns.blocks())
    sketch = np.abs(sketch) / np.sqrt(columns.nrows)
    order = np.argsort(sketch[:, 0], kind="stable")
    starts = np.r_[True, np.abs(np.diff(sketch[order], axis=0)).max(axis=1) > ALIASED]
    first = np.empty(len(columns), dtype=int)
    first[order] = np.minimum.reduceat(order, np.flatnonzero(starts))[np.cumsum(starts) - 1]
    return first
