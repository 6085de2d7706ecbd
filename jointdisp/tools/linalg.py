"""Dense solves through LAPACK directly: scipy's checks cost more than a small factorization."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from .typing import Array

# With fewer cells, the roots of the weights cost more than the triangle saves.
_SYMMETRIC_FROM = 20_000
# On the diagonal, this takes an unknown out of a system without changing the system's size.
_IMMOVABLE = 1e100


class Factored(NamedTuple):
    """A covariance B M B' that is never multiplied out before use.

    M is well conditioned, while the product can lose every digit, as for powers of a year.
    """

    basis: Array
    core: Array

    def transformed(self, jacobian: Array) -> Factored:
        return Factored(jacobian @ self.basis, self.core)

    def rows(self, some: Any) -> Factored:
        return Factored(self.basis[some], self.core)

    def variances(self) -> Array:
        return np.abs((self.basis @ self.core * self.basis).sum(axis=1))

    def matrix(self) -> Array:
        product = self.basis @ self.core @ self.basis.T
        return (product + product.T) / 2


def _is_sound(factor: Array, failure: int) -> bool:
    return failure == 0 and sum(factor.diagonal().tolist()) < np.inf


def cholesky(matrix: Array) -> Array | None:
    """The lower factor, or None unless the matrix is finite and positive definite."""
    if not len(matrix):
        return matrix
    factor, failure = lapack.dpotrf(matrix, 1)
    return factor if _is_sound(factor, failure) else None


def cholesky_solve(factor: Array, right: Array) -> Array:
    """Solve with the matrix whose lower factor is given."""
    if not right.size:
        return right
    return lapack.dpotrs(factor, right, lower=True)[0]


def solve_definite(matrix: Array, right: Array) -> Array | None:
    """The solution, or None unless the matrix is positive definite."""
    if not right.size:
        return None if cholesky(matrix) is None else right
    factor, solution, failure = lapack.dposv(matrix, right, 1)
    return solution if _is_sound(factor, failure) else None


def solve_each(matrices: Array, rights: Array, free: Array | None = None) -> tuple[Array, Array]:
    """The solutions for a stack of `matrices`, which is overwritten, and which are definite.

    Solutions are NaN for the others, and 0 where they are not `free`.
    """
    solutions = rights.copy()
    if free is not None:
        matrices.reshape(len(free), -1)[:, :: free.shape[1] + 1] += _IMMOVABLE * ~free
    # NumPy's stacked Cholesky raises if any one fails. A transpose is solved in place.
    pairs = zip(matrices.transpose(0, 2, 1), solutions, strict=True)
    is_definite = np.array([lapack.dposv(*pair, 1, 1, 1)[2] == 0 for pair in pairs])
    solutions[~is_definite] = np.nan
    return solutions if free is None else solutions * free, is_definite


def invert_definite(matrix: Array, factor: Array | None = None) -> Array | None:
    """The inverse, or None unless the matrix is positive definite; its `factor` may be known."""
    factor = cholesky(matrix) if factor is None else factor
    if factor is None or not factor.size:
        return factor
    root = lapack.dtrtri(factor, lower=True)[0]
    return root.T.dot(root)


def make_definite(matrix: Array, floor: float = 1e-12) -> Array:
    """A finite symmetric matrix with its eigenvalues made positive, whatever its units."""
    unit = np.sqrt(np.abs(matrix.diagonal()))
    unit[unit == 0] = 1.0
    units = np.outer(unit, unit)
    values, vectors = np.linalg.eigh(matrix / units)
    values = np.maximum(np.abs(values), floor * max(1.0, np.abs(values).max(initial=0.0)))
    return (vectors * values) @ vectors.T * units


def safe_inverse(matrix: Array) -> Array:
    """A positive definite stand-in for the inverse, to guide a search and never to be reported."""
    inverse = invert_definite(matrix)
    return np.linalg.inv(make_definite(np.nan_to_num(matrix))) if inverse is None else inverse


def submatrix(matrix: Array, index: Array) -> Array:
    """The rows and columns in `index`; several times faster than np.ix_."""
    return matrix.take(index, axis=0).take(index, axis=1)


def weighted_product(first: Array, weights: Any, second: Array) -> Array:
    """first diag(weights) second', by `dot`: for a small result, `@` blocks other threads."""
    if first is second and first.size > _SYMMETRIC_FROM and np.min(weights) >= 0:
        roots = first * np.sqrt(weights)
        return roots.dot(roots.T)  # BLAS then computes one triangle
    if len(second) < len(first):
        return first.dot((second * weights).T)
    return (first * weights).dot(second.T)


def plus_diagonal(matrix: Array, values: Array) -> Array:
    """matrix + np.diag(values), in a third of the time."""
    total = matrix.copy()
    total.ravel()[:: len(total) + 1] += values
    return total


def largest_size(values: Array) -> float:
    """The largest absolute value, NaN included; argmax is spared the overhead of a reduction."""
    sizes = np.abs(values)
    return float(sizes[sizes.argmax()]) if len(sizes) else 0.0
