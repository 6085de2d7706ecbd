"""The estimating equations of a model with blocks, from Laplace's approximation.

Effects and curves are at their mode. The other parts and the variances maximize the likelihood less
half the log-determinant of the mean's information, as in `fitting.reml` (and in Lee and Nelder's
double hierarchical models). The derivative of that determinant is a sum over rows, of leverages
times the derivatives of weights, so it *adjusts* each row's scores.

The mean's coefficients maximize the likelihood with any random intercepts integrated out. Beside
absorbed effects they are at their mode, as they would be beside dummies.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..tools.linalg import safe_inverse, submatrix
from ..tools.typing import Array
from .layout import Layout, Projection, Shrunk
from .predictor import DISPERSION, MEAN
from .row_expansion import RowExpansion

# A level with a smaller share of its expected information would take a wild Newton step.
_LEAST_OBSERVED = 0.2


class Adjustment(NamedTuple):
    scores: dict[int, Any]
    """What the determinant adds to each row's score, by part."""
    skews: dict[int, Array]
    """The same for the coefficients alone: it leads from the levels' mode to their mean."""
    shift: Array
    """The change of the vector that the mode's dependence on a variance is worth."""


def _observed(at: int, rows: RowExpansion) -> Array:
    return rows.information(at, at)


def _expected_with_mean(at: int, rows: RowExpansion) -> Array:
    return rows.information(MEAN, at, True)


def mean_weights(rows: RowExpansion) -> Array:
    """The expected information of each row or, where that is only a stand-in, the observed."""
    expected = rows.information(MEAN, MEAN, True)
    if rows.likelihood.family.exact_mean_information:
        return expected
    return np.maximum(rows.information(MEAN, MEAN), 1e-6 * expected)


def stepping_projection(
    layout: Layout, at: int, rows: RowExpansion, ridge: Array, expected: Array
) -> Projection:
    """By the observed information, raised in the levels where it is too small."""
    observed, groups = rows.information(at, at), layout.groups[at]
    if groups is not None and observed is not expected:
        codes, own = groups.places[0], ridge[layout.levels[at]]
        have, usual = (np.bincount(codes, w, groups.size) + own for w in (observed, expected))
        if (lack := np.fmax(_LEAST_OBSERVED * usual - have, 0.0)).any():
            observed = observed + expected * (lack / (usual - own))[codes]
    projection = layout.project(at, observed, ridge)
    if projection.is_definite:
        return projection
    return layout.project(at, np.maximum(observed, expected), ridge)


class Laplace:
    """The equations at one vector. Coefficients outside `active` are 0, and not estimated."""

    def __init__(
        self,
        layout: Layout,
        vector: Array,
        variances: Array,
        rows: RowExpansion | None = None,
        active: Array | None = None,
    ) -> None:
        self.layout, self.vector, self.variances = layout, vector, variances
        self.likelihood, self.ridge = layout.likelihood, layout.ridge(variances)
        self.rows = rows or layout.rows(vector)
        self.active = np.arange(self.likelihood.size) if active is None else active
        groups, family = layout.groups[MEAN], self.likelihood.family
        self.integrates_mean = groups is not None and not groups.absorbed
        # Without a dispersion of its own, a family with absorbed effects is fitted by plain ML.
        self.is_adjusted = family.has_level or self.integrates_mean
        self.weighing: dict[int, Projection] = {}
        self.stepping: dict[int, Projection] = {}
        self.covariances: dict[int, Array] = {}
        for at in layout.parts:
            weights = self._weights(at)
            self.weighing[at] = layout.project(at, weights, self.ridge)
            self.stepping[at] = stepping_projection(layout, at, self.rows, self.ridge, weights)
            if not (self.weighing[at].is_definite and self.stepping[at].is_definite):
                raise np.linalg.LinAlgError("The effects of the levels are not determined.")
            self.covariances[at] = self._inverse(at, self.weighing[at])

    def _weights(self, at: int) -> Array:
        """Those of a part's determinant."""
        if at == MEAN:
            return mean_weights(self.rows)
        weights = self.rows.information(at, at, True)
        if not self.likelihood.family.exact_information:  # the stand-in is calibrated
            ratio = self.rows.information(at, at).sum() / weights.sum()
            weights = weights * np.clip(np.nan_to_num(ratio, nan=1.0), 0.5, 2.0)
        return weights * self.unspent if at == DISPERSION and self.is_adjusted else weights

    def penalized(self, at: int, projection: Projection) -> Array:
        """The information on a part's coefficients, with the roughness of its curves."""
        return projection.information + np.diag(self.ridge[self.layout.dense[at]])

    def _inverse(self, at: int, projection: Projection) -> Array:
        matrix, own = self.penalized(at, projection), self.likelihood.split(self.active)[at]
        inverse = np.zeros_like(matrix)
        inverse[np.ix_(own, own)] = safe_inverse(submatrix(matrix, own))
        return inverse

    def _dense_lengths(self, at: int) -> Array:
        columns = self.weighing[at].columns
        return np.einsum("ij,ij->i", columns @ self.covariances[at], columns)

    @cached_property
    def _mean_lengths(self) -> Array:
        return self._dense_lengths(MEAN)

    def leverages(self, at: int) -> Array:
        """For one copy of each row, levels and curves included."""
        projection, copies = self.weighing[at], self.likelihood.weights
        lengths = projection.lengths + (self._dense_lengths(at) if at else self._mean_lengths)
        return lengths * projection.weights / (1.0 if copies is None else copies)

    @cached_property
    def unspent(self) -> Array:
        """The share of each row that the mean leaves over."""
        return np.maximum(1 - self.leverages(MEAN), 1e-10)

    @cached_property
    def mean_covariance(self) -> Array:
        same = self.stepping[MEAN] is self.weighing[MEAN]
        return self.covariances[MEAN] if same else self._inverse(MEAN, self.stepping[MEAN])

    def mean_response(self, pull: Array, on_coefficients: Any = None) -> Array:
        """How the vector moves if the rows' scores for the mean rise by `pull`."""
        projection, vector = self.stepping[MEAN], np.zeros(self.layout.size)
        totals = projection.columns.T @ (pull if on_coefficients is None else on_coefficients)
        vector[self.layout.dense[MEAN]] = change = self.mean_covariance @ totals
        own = projection.solve(projection.totals(pull))
        vector[self.layout.levels[MEAN]] = own - projection.slopes @ change
        return vector

    def _mean_determinant(self, at: int) -> tuple[Any, Array]:
        """The derivatives of minus half its log in one predictor: for the levels, and the rest."""
        rows, lengths = self.rows, self.weighing[MEAN].lengths
        slope = rows.derivative(mean_weights, at)
        # For the t, the loss to the levels follows the observed information (Barndorff-Nielsen).
        by_observed = self.integrates_mean or rows.terms.majorizer is not None
        if by_observed and self.layout.groups[MEAN] is not None:
            own: Callable[[RowExpansion], Array] = partial(_observed, MEAN)
            return -lengths * rows.derivative(own, at) / 2, -self._mean_lengths * slope / 2
        return -lengths * slope / 2, -self._mean_lengths * slope / 2

    def _obliqueness(self, at: int) -> Any:
        """What a part's scores need if it is not orthogonal to absorbed effects, as the beta's.

        This is the derivative, in each effect, of the part's regression on it (Arellano).
        """
        rows, projection = self.rows, self.weighing[MEAN]
        if (groups := projection.groups) is None or groups.groupings[0].is_random:
            return 0.0
        if self.likelihood.family.is_limited or (cross := rows.information(MEAN, at, True)) is None:
            return 0.0
        own, other = (
            projection.lengths * rows.derivative(partial(_expected_with_mean, part), MEAN)
            for part in (MEAN, at)
        )
        return other - cross * groups.spread(projection.solve(projection.totals(own)))

    @cached_property
    def adjustment(self) -> Adjustment:
        layout, rows, others = self.layout, self.rows, self.layout.parts[1:]
        scores: dict[int, Any] = dict.fromkeys(layout.parts, 0.0)
        skews, shift = {}, np.zeros(layout.size)
        if self.is_adjusted:
            levels, rest = self._mean_determinant(MEAN)
            if self.integrates_mean:
                skews[MEAN] = levels
            scores |= {at: np.add(*self._mean_determinant(at)) for at in others}
            if (pull := levels + rest).any():  # the mode moves with all else, and the weights too
                shift = self.mean_response(pull, rest if self.integrates_mean else None)
                moved = layout.move(shift, MEAN)
                for at in others:
                    if (cross := rows.information(MEAN, at)) is not None:
                        scores[at] -= moved * cross
            for at in others:
                scores[at] += self._obliqueness(at)
        for at in others:
            if layout.groups[at] is not None:
                projection = self.weighing[at]
                skews[at] = -projection.lengths * rows.derivative(partial(_observed, at), at) / 2
                shift[layout.levels[at]] = projection.solve(projection.totals(skews[at]))
        return Adjustment(scores, skews, shift)

    @cached_property
    def skew_gradient(self) -> Array:
        gradient = np.zeros(self.layout.size)
        for at, skew in self.adjustment.skews.items():
            gradient[self.layout.dense[at]] = skew @ self.stepping[at].columns
        return gradient

    @cached_property
    def gradient(self) -> Array:
        """The equations, one for each entry of the vector."""
        layout, gradient = self.layout, self.skew_gradient - self.ridge * self.vector
        for at in layout.parts:
            scores = self.rows.score(at) + self.adjustment.scores[at]
            gradient[layout.dense[at]] += scores @ layout.designs[at]
            gradient[layout.levels[at]] += self.stepping[at].totals(scores)
        return gradient

    def reduced(self, gradient: Array) -> Array:
        """The gradient in the coefficients, if the levels follow them."""
        layout, reduced = self.layout, gradient[: self.likelihood.size].copy()
        for at in layout.parts:
            reduced[layout.dense[at]] -= gradient[layout.levels[at]] @ self.stepping[at].slopes
        return reduced

    def _by_parts(self, projections: dict[int, Projection]) -> Array:
        matrix = np.zeros((self.likelihood.size,) * 2)
        for at, projection in projections.items():
            matrix[self.layout.dense[at], self.layout.dense[at]] = self.penalized(at, projection)
        return matrix

    @cached_property
    def scoring_information(self) -> Array:
        """The expected information within each part, with its levels eliminated."""
        return self._by_parts(self.weighing)

    def _cross(self, expected: bool) -> Array:
        """Each row's information between its mean and the coefficients of the other parts."""
        pieces = [np.empty((self.likelihood.nrows, 0))]
        for at in self.layout.parts[1:]:
            entry = self.rows.information(MEAN, at, expected)
            pieces.append(self.stepping[at].columns * (0.0 if entry is None else entry[:, None]))
        return np.hstack(pieces)

    def _lost_to_levels(self, cross: Array) -> Array:
        projection = self.stepping[MEAN]
        return (totals := projection.totals(cross)).T @ projection.solve(totals)

    @cached_property
    def average_information(self) -> Array:
        """That of the adjusted likelihood, as in Gilmour, Thompson and Cullis."""
        dense, matrix = self.layout.dense, self._by_parts(self.stepping)
        for at, other in itertools.combinations(self.layout.parts[1:], 2):
            if (entry := self.rows.information(at, other)) is not None:
                block = self.stepping[at].columns.T * entry @ self.stepping[other].columns
                matrix[dense[at], dense[other]], matrix[dense[other], dense[at]] = block, block.T
        mean, rest = dense[MEAN], slice(dense[MEAN].stop, None)
        columns, noise = self.stepping[MEAN].columns, self._cross(False)
        is_split = self.likelihood.family.exact_mean_information and self.is_adjusted
        entries = (self.rows.information(MEAN, at, is_split) for at in self.layout.parts[1:])
        if any(entry is not None for entry in entries):
            systematic = self._cross(is_split)
            matrix[mean, rest] = columns.T @ systematic
            matrix[rest, mean] = matrix[mean, rest].T
            matrix[rest, rest] -= self._lost_to_levels(systematic)
            noise -= systematic
        # In expectation, the determinant's curvature gives back half of what the noise takes.
        by_mean = columns.T @ noise
        lost = self._lost_to_levels(noise) + by_mean.T @ self.mean_covariance @ by_mean
        matrix[rest, rest] -= lost / 2
        return matrix

    def kept_shares(self, term: Shrunk) -> Array:
        """How much of each direction the ridge leaves: a matrix for a curve, else its diagonal."""
        ridge, covariance = self.ridge[term.places], self.covariances[term.part]
        if term.is_curve:
            own, root = term.places - self.layout.dense[term.part].start, np.sqrt(ridge)
            return np.eye(len(own)) - submatrix(covariance, own) * np.outer(root, root)
        projection, own = (
            self.weighing[term.part],
            term.places - self.layout.levels[term.part].start,
        )
        slopes = projection.slopes[own]
        variances = projection.elimination.variances[own] + (slopes @ covariance * slopes).sum(1)
        return 1 - ridge * variances
