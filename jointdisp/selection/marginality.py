"""Coordinates in which a penalty does not depend on the origins or the reference levels of the
variables in an interaction: each term's columns are made orthogonal to those marginal to it."""

import numpy as np

from ..design.scaled_columns import Columns
from ..likelihood import Likelihood
from ..tools.typing import Array
from .terms import Terms


class Residualized:
    """The same model, with each interaction replaced by its residuals from the simpler terms."""

    def __init__(self, likelihood: Likelihood, terms: Terms) -> None:
        self.likelihood = likelihood
        self._blocks: list[tuple[Array, Array, Array]] = []
        if terms.needs is None:
            return
        weights = np.ones(likelihood.nrows) if likelihood.weights is None else likelihood.weights
        rebuilt = []
        for predictor, some in likelihood.parts:
            old, owner = predictor.columns, terms.owner[some]
            design = old.block(slice(None)).T
            residuals = design.copy(order="F")
            is_free = owner < 0
            if predictor.outer_intercept and old.intercept is not None:
                is_free[old.intercept] = False
            for term in np.unique(owner[owner >= 0]):
                margins = np.isin(owner, terms.needs[terms.needs[:, 0] == term, 1])
                own, others = np.flatnonzero(owner == term), np.flatnonzero(margins | is_free)
                weighted = design[:, others].T * weights
                slopes = np.linalg.lstsq(
                    weighted @ design[:, others], weighted @ design[:, own], rcond=None
                )[0]
                residuals[:, own] -= design[:, others] @ slopes
                self._blocks.append((some.start + own, some.start + others, slopes))
            index, center = np.arange(len(old)), np.zeros(len(old))
            rebuilt.append(
                Columns(residuals * old.scale, index, center, old.scale, old.intercept).kept()
            )
        self.likelihood = likelihood.with_columns(rebuilt)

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
