"""How the scores of rows hang together: not at all, within clusters, or over a number of lags."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..design.groupings import Grouping
from ..tools.typing import Array


def whole_weights(weights: Array, purpose: str) -> Array:
    """Frequency weights as counts of repeated rows."""
    if (weights != np.round(weights)).any():
        raise ValueError(f"{purpose} repeats rows, which needs freq_weights to be whole numbers.")
    return weights.astype(np.int64)


def _cross(left: Array, right: Array, diagonal: bool) -> Array:
    return np.einsum("ij,ij->j", left, right) if diagonal else left.T @ right


def over_ways(products: list[tuple[int, Array]], correct: bool) -> Array:
    """From the number of clusters and the products of their sums: in one way, or in two and in
    their pairs, which would otherwise count twice (Cameron, Gelbach and Miller)."""
    total: Any = 0.0
    for sign, (count, product) in zip((1, 1, -1), products, strict=False):
        total += sign * (count / max(count - 1, 1) if correct else 1.0) * product
    return total


@dataclass(frozen=True)
class Dependence:
    """The default is independence."""

    clusters: Array | None = None
    """Numbers from 0, with a column for each of one or two ways."""
    copies: Array | None = None
    """In a bootstrap sample, how many clusters each row's weighted cluster stands for."""
    lags: int | None = None
    kernel: str = "bartlett"

    @property
    def is_independent(self) -> bool:
        return self.clusters is None and self.lags is None

    @property
    def cluster_counts(self) -> list[int]:
        """One for each way."""
        return [] if self.clusters is None else (self.clusters.max(axis=0) + 1).tolist()

    def contains(self, grouping: Grouping) -> bool:
        """Whether each of its levels lies within a cluster."""
        return self.clusters is not None and any(map(grouping.is_nested_in, self.clusters.T))

    def on_rows(self, rows: Any) -> Dependence:
        if self.clusters is None:
            return self
        clusters = np.column_stack([pd.factorize(way)[0] for way in self.clusters[rows].T])
        copies = None if self.copies is None else self.copies[rows]
        return replace(self, clusters=clusters, copies=copies)

    def covariance(
        self, scores: Array, weights: Array | None, diagonal: bool = False, correct: bool = True
    ) -> Array:
        """That of the sum of `scores`, which has a line for one copy of each row.

        With `correct`, each way of G clusters counts G / (G - 1) times.
        """
        if self.lags is not None:
            if weights is not None:
                scores = np.repeat(scores, whole_weights(weights, "cov_type='HAC'"), axis=0)
            return self._over_lags(scores, self.lags, diagonal)
        weights = np.ones(len(scores)) if weights is None else weights
        if self.clusters is None:
            return _cross(scores * weights[:, None], scores, diagonal)
        if self.copies is not None:
            weights = weights / np.sqrt(self.copies)
        ways = list(self.clusters.T)
        if len(ways) == 2:
            ways.append(pd.factorize(ways[0] * (ways[1].max() + 1) + ways[1])[0])
        sums = (sparse.csr_array((weights, (way, np.arange(len(way))))) @ scores for way in ways)
        return over_ways([(len(own), _cross(own, own, diagonal)) for own in sums], correct)

    def _over_lags(self, scores: Array, lags: int, diagonal: bool) -> Array:
        total = _cross(scores, scores, diagonal)
        for lag in range(1, min(lags, len(scores) - 1) + 1):
            product = _cross(scores[lag:], scores[:-lag], diagonal)
            weight = 1 - lag / (lags + 1) if self.kernel == "bartlett" else 1.0
            total += weight * (product + product.T)
        return total
