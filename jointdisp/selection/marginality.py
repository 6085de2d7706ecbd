"""Coordinates in which a penalty does not depend on the origins or the reference levels of the
variables in an interaction: each term's columns are made orthogonal to those marginal to it."""

import numpy as np

from ..likelihood import Likelihood
from ..tools.linalg import submatrix
from ..tools.typing import Array
from .terms import Terms


def _grams(likelihood: Likelihood) -> list[Array]:
    weights = 1.0 if likelihood.weights is None else likelihood.weights
    designs = (predictor.columns.block(slice(None)) for predictor in likelihood.predictors)
    return [design * weights @ design.T for design in designs]


class Residualized:
    """The same model, with each interaction replaced by its residuals from the simpler terms."""

    def __init__(self, likelihood: Likelihood, terms: Terms) -> None:
        self.likelihood = likelihood
        self._blocks: list[tuple[Array, Array, Array]] = []
        if terms.needs is None:
            return
        mixes = []
        for (predictor, some), gram in zip(
            likelihood.parts, likelihood.across(_grams), strict=True
        ):
            owner, mix = terms.owner[some], np.eye(len(gram))
            is_free = owner < 0
            if predictor.outer_intercept and predictor.columns.intercept is not None:
                is_free[predictor.columns.intercept] = False
            for term in np.unique(owner[owner >= 0]):
                margins = np.isin(owner, terms.needs[terms.needs[:, 0] == term, 1])
                own, others = np.flatnonzero(owner == term), np.flatnonzero(margins | is_free)
                slopes = np.linalg.lstsq(submatrix(gram, others), gram[others][:, own], rcond=None)[
                    0
                ]
                mix[np.ix_(others, own)] = -slopes
                self._blocks.append((some.start + own, some.start + others, slopes))
            mixes.append(mix)
        self.likelihood = likelihood.mixed(mixes)

    def original(self, coefficients: Array) -> Array:
        """Coefficients of the model's own columns; a matrix is converted column by column."""
        converted = coefficients.copy()
        for own, others, slopes in self._blocks:
            converted[others] -= slopes @ coefficients[own]
        return converted

    def original_curvature(self, curvature: Array, active: Array) -> Array:
        """The same for a second derivative on the coefficients of a hierarchical model."""
        if not self._blocks:
            return curvature
        embedding = np.zeros((self.likelihood.size, len(active)))
        embedding[active, np.arange(len(active))] = 1.0
        inverse = np.linalg.inv(self.original(embedding)[active])
        return inverse.T @ curvature @ inverse
