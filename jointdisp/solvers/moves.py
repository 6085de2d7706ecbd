"""Ranking changes to a model by one quadratic approximation of its likelihood."""

from __future__ import annotations

import numpy as np

from .._typing import Array
from ..likelihood import Point
from ..linalg import safe_inverse, submatrix
from .terms import Terms

# Left-out terms that enter the approximation; the rest are screened out by their scores.
_SHORTLIST = 30
_BEAM = 40
_DEPTH = 4
# A column with less than this share of its information left repeats those in the model.
_REDUNDANT = 1e-10


def _shortlist(point: Point, terms: Terms, chosen: Array, prices: Array) -> Array:
    """The chosen terms, and the others whose score statistics best cover their price."""
    if (~chosen).sum() <= _SHORTLIST:
        return np.ones(len(terms), dtype=bool)
    inside = terms.index(chosen)
    cross, diagonal = point.expected_rows(inside), point.expected_diagonal()
    left = diagonal - (cross * (safe_inverse(cross[:, inside]) @ cross)).sum(axis=0)
    statistics = np.where(left > _REDUNDANT * diagonal, point.gradient**2 / left, 0.0)
    merit = np.where(chosen, -np.inf, terms.total(statistics) / prices)
    listed = chosen.copy()
    for part in (0, 1):
        # Each part gets its share, since a misfit inflates the scores of one of them.
        members = np.flatnonzero(terms.part == part)
        share = _SHORTLIST - min((~chosen & (terms.part != part)).sum(), _SHORTLIST // 2)
        listed[members[np.argsort(-merit[members], kind="stable")[:share]]] = True
    return listed


class Neighbourhood:
    """Predicted changes of the criterion when terms are flipped into or out of a fitted model.

    With the information swept on the model's coefficients into M, and v holding estimates
    inside the model and scores outside, flipping the columns S raises 2 llf by v_S' M_SS^-1 v_S:
    minus the Wald statistic for a drop, the score statistic for an add, and both for a swap.
    """

    def __init__(self, point: Point, terms: Terms, chosen: Array, prices: Array) -> None:
        self.point, self.terms, self.chosen = point, terms, chosen
        listed = _shortlist(point, terms, chosen, prices)
        self.listed = np.flatnonzero(listed)
        self.index = terms.index(listed)
        self.information = point.definite_information(self.index)
        self.unit = np.sqrt(self.information.diagonal())
        information = self.information / np.outer(self.unit, self.unit)
        owner = terms.owner[self.index]
        inside = np.append(chosen, True)[owner]
        within = np.flatnonzero(inside)
        covariance = safe_inverse(submatrix(information, within))
        projection = covariance @ information[within]
        swept = information - information[:, within] @ projection
        swept[within], swept[:, within] = projection, projection.T
        swept[np.ix_(within, within)] = -covariance
        scaled = point.coefficients[self.index] * self.unit
        vector = np.where(inside, scaled, point.gradient[self.index] / self.unit)
        candidates = np.flatnonzero(owner >= 0)
        self._swept, self._vector = submatrix(swept, candidates), vector[candidates]
        self._widths = terms.widths[self.listed]
        self._first = np.cumsum(self._widths) - self._widths
        self._leaving = chosen[self.listed]
        self._prices = np.where(self._leaving, -1.0, 1.0) * prices[self.listed]

    def _changes(self, swept: Array, vector: Array) -> Array:
        """For a stack of sweeps, the change of the criterion from flipping each term."""
        pivots = swept.diagonal(axis1=1, axis2=2)[:, self._first]
        gains = vector[:, self._first] ** 2 / pivots
        for width in np.unique(self._widths[self._widths > 1]):
            some = np.flatnonzero(self._widths == width)
            columns = self._first[some, None] + np.arange(width)
            signs = np.where(self._leaving[some], -1.0, 1.0)[:, None, None]
            blocks = swept[:, columns[:, :, None], columns[:, None, :]]
            blocks = np.nan_to_num(blocks) + signs * _REDUNDANT * np.eye(width)
            values = vector[:, columns]
            gains[:, some] = (values * np.linalg.solve(blocks, values[..., None])[..., 0]).sum(-1)
        usable = np.isfinite(gains) & np.where(self._leaving, pivots < 0, pivots > _REDUNDANT)
        return np.where(usable, self._prices - gains, np.inf)

    def _flipped(self, flips: Array) -> Array:
        chosen = self.chosen.copy()
        chosen[self.listed[flips]] ^= True
        return chosen

    def singles(self) -> list[tuple[float, Array]]:
        """Each model one add or drop away with its predicted change, the best first."""
        changes = self._changes(self._swept[None], self._vector[None])[0]
        order = np.argsort(changes, kind="stable")
        return [(changes[at], self._flipped(at)) for at in order if changes[at] < np.inf]

    def compounds(self, most: int) -> list[tuple[float, Array]]:
        """The best models two to four flips away, by a beam search."""
        count = len(self.listed)
        beam = max(4, min(_BEAM, 2_000_000 // max(self._swept.size, 1)))
        keys = np.random.default_rng(0).integers(2**60, size=count)
        swept, vector = self._swept[None], self._vector[None]
        flips, totals = np.zeros((1, count), dtype=bool), np.zeros(1)
        found: list[tuple[float, Array]] = []
        for depth in range(1, min(_DEPTH, count) + 1):
            changes = np.where(
                flips, np.inf, totals[:, None] + self._changes(swept, vector)
            ).ravel()
            best = np.argsort(changes, kind="stable")[: depth * beam]
            best = best[changes[best] < np.inf]
            _, distinct = np.unique((flips @ keys)[best // count] + keys[best % count], True)
            best = best[np.sort(distinct)[:beam]]
            parent, term = np.divmod(best, count)
            flips, totals = flips[parent], changes[best]
            flips[np.arange(len(best)), term] = True
            if depth > 1:
                found += zip(totals[:most], flips[:most], strict=True)
            if depth == _DEPTH or not len(best):
                break
            swept, vector = swept[parent], vector[parent]
            for offset in range(self._widths[term].max()):
                states = np.flatnonzero(self._widths[term] > offset)
                column = self._first[term[states]] + offset
                line = swept[states, column]
                ratio = line / swept[states, column, column][:, None]
                some = slice(None) if offset == 0 else states
                vector[some] -= ratio * vector[states, column][:, None]
                swept[some] -= ratio[:, :, None] * line[:, None, :]
        found.sort(key=lambda move: move[0])
        return [(change, self._flipped(flips)) for change, flips in found[:most]]

    def predicted(self, index: Array) -> Array:
        """The maximum of the approximation over the coefficients `index`."""
        within = self.index.searchsorted(index)
        start = self.point.coefficients[self.index]
        leaving = start.copy()
        leaving[within] = 0.0
        pull = self.point.gradient[index] + self.information[within] @ leaving
        return start[within] + safe_inverse(submatrix(self.information, within)) @ pull
