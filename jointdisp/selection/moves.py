"""Ranking changes to a model by one quadratic approximation of its likelihood."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..likelihood import Point
from ..tools.linalg import safe_inverse, solve_definite, solve_each, submatrix
from ..tools.typing import Array
from .sweep import REDUNDANT, Sweep, coarse
from .terms import Terms

# Left-out terms that enter the approximation; the rest are screened out by their scores.
_SHORTLIST = 30
# Beam search keeps the best models after each flip: so many, to this depth around the present
# model, and fewer on the long ways from the empty and from the full one.
_BEAM, DEPTH, _FAR_BEAM = 40, 4, 10


def _ranking(changes: Array) -> Array:
    """Ascending order, in which changes that differ by rounding alone keep their places."""
    return coarse(changes).argsort(kind="stable")


class Moves(NamedTuple):
    """Predicted changes of the criterion, the best first, and a line of terms for each."""

    changes: Array
    models: Array

    @classmethod
    def ranked(cls, changes: Array, models: Array) -> Moves:
        return cls(changes, models).where(_ranking(changes))

    def where(self, some: Array) -> Moves:
        return Moves(self.changes[some], self.models[some])

    def merged(self, other: Moves) -> Moves:
        return Moves.ranked(*map(np.concatenate, zip(self, other, strict=True)))


def _shortlist(point: Point, terms: Terms, chosen: Array, prices: Array) -> Array:
    """The chosen terms, and the others whose score statistics best cover their price."""
    if len(chosen) - np.count_nonzero(chosen) <= _SHORTLIST:
        return np.ones(len(terms), dtype=bool)
    inside = terms.index(chosen)
    cross, diagonal = point.information_rows(inside), point.information_diagonal()
    left = diagonal - (cross * (safe_inverse(cross[:, inside]) @ cross)).sum(axis=0)
    statistics = np.where(left > REDUNDANT * diagonal, point.gradient**2 / left, 0.0)
    merit = np.where(chosen, -np.inf, terms.total(statistics) / prices)
    listed = chosen.copy()
    for part in set(terms.part.tolist()):
        # Each part gets its share, since a misfit inflates the scores of one of them.
        members = np.flatnonzero(terms.part == part)
        share = _SHORTLIST - min((~chosen & (terms.part != part)).sum(), _SHORTLIST // 2)
        listed[members[np.argsort(-merit[members], kind="stable")[:share]]] = True
    return terms.completed(listed)


class Neighbourhood:
    """Other models, with the changes of the criterion that one fitted model predicts for them.

    A `markup` multiplies the prices.
    """

    def __init__(self, point: Point, terms: Terms, chosen: Array, prices: Array) -> None:
        self.point, self.prices, self._count = point, prices, len(terms)
        listed = _shortlist(point, terms, chosen, prices)
        self._listed, self._index = listed.nonzero()[0], terms.index(listed)
        self._terms, self._chosen = terms.restrict(listed), chosen[listed]
        information = point.definite_information(self._index)
        self._unit = np.sqrt(information.diagonal())
        self._information = information / self._unit / self._unit[:, None]
        # Unpenalized coefficients are measured from where they are: y may be far from zero.
        self._origin = np.where(terms.owner < 0, point.coefficients, 0.0)
        start = (point.coefficients - self._origin)[self._index] * self._unit
        self._linear = self._information @ start + point.gradient[self._index] / self._unit
        self._prices = prices[listed]
        self._here = self._sweep(self._chosen)

    def _sweep(self, inside: Array) -> Sweep:
        return Sweep(self._information, self._linear, self._terms, inside, self._prices)

    def _among_all(self, inside: Array) -> Array:
        if len(self._listed) == self._count:
            return inside
        chosen = np.zeros((*inside.shape[:-1], self._count), dtype=bool)
        chosen[..., self._listed] = inside
        return chosen

    def _moves(self, changes: Array, models: Array, markup: float = 1.0) -> Moves:
        """The changes with their models; one that breaks the hierarchy is mended both ways."""
        if self._terms.needs is not None:
            mends = self._terms.completed, self._terms.pruned
            lawful = {m.tobytes(): m for model in models for m in (mend(model) for mend in mends)}
            lawful.pop(self._chosen.tobytes(), None)
            models = np.array(list(lawful.values()), dtype=bool).reshape(-1, len(self._chosen))
            changes = np.array([self._cost(model) for model in models]) - self._here.cost
            changes += (markup - 1) * (models @ self._prices - self._chosen @ self._prices)
            changes, models = Moves.ranked(changes, models)
        return Moves(changes, self._among_all(models))

    def _cost(self, inside: Array) -> float:
        within = self._terms.index(inside)
        covariance = safe_inverse(submatrix(self._information, within))
        return self._prices @ inside - self._linear[within] @ covariance @ self._linear[within]

    def singles(self, markup: float = 1.0) -> Moves:
        """Each model one add or drop away, the best first."""
        changes = self._here.changes(markup)
        order = _ranking(changes)[: np.count_nonzero(changes < np.inf)]
        models = self._chosen ^ np.eye(len(changes), dtype=bool)[order]
        return self._moves(changes[order], models, markup)

    def stride(self, most: int, markup: float = 1.0) -> Moves:
        """The model that up to `most` adds and drops lead to, if each of them helps."""
        change, model = self._here.greedy(most, markup)
        count = int(change < 0)
        return self._moves(np.array([change])[:count], model[None][:count], markup)

    def compounds(self, most: int, from_afar: bool) -> Moves:
        """The best models further away, by a beam search from here.

        `from_afar` adds such searches from the empty and from the full model.
        """
        size, nothing = int(self._chosen.sum()), np.zeros_like(self._chosen)
        levels = list(self._here.beam(DEPTH, _BEAM))
        if from_afar:
            levels += self._sweep(nothing).beam(size + 2, _FAR_BEAM)
        if from_afar and len(nothing) == self._count:
            levels += self._sweep(~nothing).beam(len(nothing) - size + 2, _FAR_BEAM)
        if not levels:
            return self._moves(np.empty(0), nothing[None][:0])
        costs, models = (np.concatenate(pieces) for pieces in zip(*levels, strict=True))
        order = _ranking(costs - self._here.cost)
        order = order[(models[order] != self._chosen).sum(axis=1) > 1]
        distinct = list({models[at].tobytes(): at for at in order[: 3 * most]}.values())[:most]
        return self._moves(costs[distinct] - self._here.cost, models[distinct])

    def predicted(self, index: Array) -> Array:
        """The maximum of the approximation over the coefficients `index`."""
        within = self._index.searchsorted(index)
        information, linear = submatrix(self._information, within), self._linear[within]
        if (solved := solve_definite(information, linear)) is None:
            solved = safe_inverse(information) @ linear
        return self._origin[index] + solved / self._unit[within]

    def predictions(self, free: Array) -> Array:
        """`predicted` for each line of masks on all coefficients; NaN where that is ill-defined."""
        matrices = np.tile(self._information, (len(free), 1, 1))
        linear = np.broadcast_to(self._linear, matrices.shape[:2])
        solved = solve_each(matrices, linear, free[:, self._index])[0]
        points = np.tile(self._origin, (len(free), 1))
        points[:, self._index] += solved / self._unit
        return points
