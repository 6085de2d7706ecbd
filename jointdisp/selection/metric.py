"""The lengths that a penalty measures."""

import numpy as np

from ..likelihood import Likelihood, Point
from ..tools.linalg import make_definite, safe_inverse
from ..tools.typing import Array
from .terms import Terms

# The least information for each row that a coefficient at a boundary is credited with.
_BOUNDARY_FLOOR = 1e-2


class Metric:
    """x = S u with a block-diagonal S, so that a term's size is the Euclidean length of its x."""

    def __init__(self, scale: Array, blocks: list[tuple[Array, Array]]) -> None:
        self.scale = scale.copy()
        self._blocks = [(columns, root, np.linalg.inv(root)) for columns, root in blocks]
        for columns, _ in blocks:
            self.scale[columns] = 1.0

    def forward(self, coefficients: Array) -> Array:
        x = coefficients * self.scale
        for columns, root, _ in self._blocks:
            x[columns] = root @ x[columns]
        return x

    def backward(self, x: Array) -> Array:
        coefficients = x / self.scale
        for columns, _, inverse in self._blocks:
            coefficients[columns] = inverse @ coefficients[columns]
        return coefficients

    def gradient(self, gradient: Array) -> Array:
        """A gradient in u as one in x."""
        gradient = gradient / self.scale
        for columns, _, inverse in self._blocks:
            gradient[columns] = gradient[columns] @ inverse
        return gradient

    def curvature(self, matrix: Array, index: Array, to_x: bool = True) -> Array:
        """A second derivative on whole terms' coefficients `index`, from u to x or back."""
        scale = 1 / self.scale[index] if to_x else self.scale[index]
        matrix = matrix * scale * scale[:, None]
        for columns, root, inverse in self._blocks:
            at = index.searchsorted(columns)
            if at[0] < len(index) and index[at[0]] == columns[0]:
                factor = inverse if to_x else root
                matrix[:, at] = matrix[:, at] @ factor
                matrix[at] = factor.T @ matrix[at]
        return matrix


def raw_metric(likelihood: Likelihood) -> Metric:
    """Coefficients in the units of the data."""
    scales = [predictor.columns.scale for predictor in likelihood.predictors]
    return Metric(1 / np.abs(np.concatenate(scales)), [])


def information_metric(point: Point, terms: Terms, at_boundary: bool) -> Metric:
    """S'S is a term's expected information for each row, given the unpenalized coefficients.

    A size is then about z / sqrt(n), whatever the units and origin of the covariates and of y.
    """
    likelihood = point.likelihood
    anchors = terms.free[~likelihood.shared[terms.free]]
    cross = point.information_rows(anchors)
    solved = safe_inverse(cross[:, anchors]) @ cross
    diagonal = point.information_diagonal()
    partial = np.maximum(diagonal - (cross * solved).sum(axis=0), 1e-14 * diagonal)
    floor = np.zeros(likelihood.size)
    for predictor, some in likelihood.parts:
        floor[some] = _BOUNDARY_FLOOR * (at_boundary and predictor.unit_free)
    blocks = []
    for _, columns in terms.wide():
        block = point.information(columns, expected=True) - cross[:, columns].T @ solved[:, columns]
        block = block / likelihood.nobs + np.diag(floor[columns])
        blocks.append((columns, np.linalg.cholesky(make_definite(block)).T))
    squares = np.where(terms.owner < 0, diagonal, partial) / likelihood.nobs
    return Metric(np.sqrt(np.maximum(squares, floor + 1e-300)), blocks)
