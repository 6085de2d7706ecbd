"""Ranking changes to a model by one quadratic approximation of its likelihood."""

from collections.abc import Iterator

import numpy as np

from ..likelihood import Point
from ..tools.linalg import safe_inverse, solve_definite, submatrix
from ..tools.typing import Array
from .terms import Terms

# Left-out terms that enter the approximation; the rest are screened out by their scores.
_SHORTLIST = 30
# Beam search keeps the best models after each flip: so many, to this depth around the present
# model, and fewer on the long ways from the empty and from the full one.
_BEAM, _DEPTH, _FAR_BEAM = 40, 4, 10
# A column with less than this share of its information left repeats those in the model.
_REDUNDANT = 1e-10


def _ranking(changes: Array) -> Array:
    """Ascending order, in which changes that differ by rounding alone keep their places."""
    return np.rint(changes * 1e5).argsort(kind="stable")


def _shortlist(point: Point, terms: Terms, chosen: Array, prices: Array) -> Array:
    """The chosen terms, and the others whose score statistics best cover their price."""
    if len(chosen) - np.count_nonzero(chosen) <= _SHORTLIST:
        return np.ones(len(terms), dtype=bool)
    inside = terms.index(chosen)
    cross, diagonal = point.information_rows(inside), point.information_diagonal()
    left = diagonal - (cross * (safe_inverse(cross[:, inside]) @ cross)).sum(axis=0)
    statistics = np.where(left > _REDUNDANT * diagonal, point.gradient**2 / left, 0.0)
    merit = np.where(chosen, -np.inf, terms.total(statistics) / prices)
    listed = chosen.copy()
    for part in set(terms.part.tolist()):
        # Each part gets its share, since a misfit inflates the scores of one of them.
        members = np.flatnonzero(terms.part == part)
        share = _SHORTLIST - min((~chosen & (terms.part != part)).sum(), _SHORTLIST // 2)
        listed[members[np.argsort(-merit[members], kind="stable")[:share]]] = True
    return terms.completed(listed)


class _Sweep:
    """A quadratic log-likelihood as seen from the model with the terms `inside`.

    With M the information swept (Goodnight) on that model's coefficients, and v its estimates and
    the others' scores, flipping the columns S raises 2 llf by v_S' M_SS^-1 v_S: minus the Wald
    statistic for a drop, the score statistic for an add, and both for a swap.
    """

    def __init__(
        self, information: Array, linear: Array, terms: Terms, inside: Array, prices: Array
    ) -> None:
        within = terms.index(inside)
        covariance = safe_inverse(submatrix(information, within))
        lines = information.take(within, axis=0)
        projection = covariance.dot(lines)
        swept = information - lines.T.dot(projection)
        projection[:, within] = -covariance
        swept[within], swept[:, within] = projection, projection.T
        estimates = covariance.dot(linear[within])
        vector = linear - estimates.dot(lines)
        vector[within] = estimates
        self.cost = prices.dot(inside) - linear[within].dot(estimates)
        """The criterion of that model, up to a constant."""
        candidates = terms.candidates
        self._swept, self._vector = submatrix(swept, candidates), vector[candidates]
        self._widths, self._leaving = terms.widths, inside
        self._first, self._wide = terms.firsts, terms.wide_widths
        self._signs, self._least = 1.0 - 2.0 * inside, _REDUNDANT * ~inside
        self._prices = prices * self._signs

    def changes(self, swept: Array | None = None, vector: Array | None = None) -> Array:
        """For a stack of sweeps, or this one, the change of the criterion from each flip."""
        if swept is None or vector is None:
            swept, vector = self._swept[None], self._vector[None]
        first = self._first if self._wide else slice(None)
        pivots = swept.diagonal(0, 1, 2)[:, first]
        gains = vector[:, first] ** 2 / pivots
        for width in self._wide:
            some = np.flatnonzero(self._widths == width)
            columns = self._first[some, None] + np.arange(width)
            signs = self._signs[some, None, None]
            blocks = swept[:, columns[:, :, None], columns[:, None, :]]
            blocks = np.nan_to_num(blocks) + signs * _REDUNDANT * np.eye(width)
            values = vector[:, columns]
            gains[:, some] = (values * np.linalg.solve(blocks, values[..., None])[..., 0]).sum(-1)
        usable = np.isfinite(gains) & (pivots * self._signs > self._least)
        return np.where(usable, self._prices - gains, np.inf)

    def beam(self, depth: int, width: int) -> Iterator[tuple[Array, Array]]:
        """After 1, 2, ... flips: the costs of the best `width` models, and their terms."""
        count = len(self._widths)
        width = max(2, min(width, 2_000_000 // self._swept.size))
        swept, vector = self._swept[None], self._vector[None]
        flips, costs = np.zeros((1, count), dtype=bool), np.array([self.cost])
        for level in range(1, min(depth, count) + 1):
            options = np.where(flips, np.inf, costs[:, None] + self.changes(swept, vector)).ravel()
            best = np.argsort(options)[: level * width]
            best = best[options[best] < np.inf]
            if not len(best):
                return
            # One model reached in several orders has one cost.
            ranked, is_new = options[best], np.ones(len(best), dtype=bool)
            is_new[1:] = ranked[1:] - ranked[:-1] > 1e-7
            best = best[is_new][:width]
            parent, term = np.divmod(best, count)
            flips, costs = flips[parent], options[best]
            flips[np.arange(len(best)), term] = True
            yield costs, flips ^ self._leaving
            if level == depth:
                return
            swept, vector = swept.take(parent, axis=0), vector.take(parent, axis=0)
            for offset in range(max(self._wide, default=1)):
                states = (self._widths[term] > offset).nonzero()[0]
                column = self._first[term[states]] + offset
                line = swept[states, column]
                ratio = line / swept[states, column, column][:, None]
                some = slice(None) if offset == 0 else states
                vector[some] -= ratio * vector[states, column][:, None]
                swept[some] -= np.einsum("si,sj->sij", ratio, line)


class Neighbourhood:
    """Other models, with the changes of the criterion that one fitted model predicts for them."""

    def __init__(self, point: Point, terms: Terms, chosen: Array, prices: Array) -> None:
        self.point, self._count = point, len(terms)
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

    def _sweep(self, inside: Array) -> _Sweep:
        return _Sweep(self._information, self._linear, self._terms, inside, self._prices)

    def _among_all(self, inside: Array) -> Array:
        if len(self._listed) == self._count:
            return inside
        chosen = np.zeros((*inside.shape[:-1], self._count), dtype=bool)
        chosen[..., self._listed] = inside
        return chosen

    def _moves(self, changes: Array, models: Array) -> list[tuple[float, Array]]:
        """The changes with their models; one that breaks the hierarchy is mended both ways."""
        if self._terms.needs is not None:
            mends = self._terms.completed, self._terms.pruned
            lawful = {m.tobytes(): m for model in models for m in (mend(model) for mend in mends)}
            lawful.pop(self._chosen.tobytes(), None)
            models = np.array(list(lawful.values()), dtype=bool).reshape(-1, len(self._chosen))
            changes = np.array([self._cost(model) for model in models]) - self._here.cost
            order = _ranking(changes)
            changes, models = changes[order], models[order]
        return list(zip(changes.tolist(), self._among_all(models), strict=True))

    def _cost(self, inside: Array) -> float:
        within = self._terms.index(inside)
        covariance = safe_inverse(submatrix(self._information, within))
        return self._prices @ inside - self._linear[within] @ covariance @ self._linear[within]

    def singles(self) -> list[tuple[float, Array]]:
        """Each model one add or drop away, the best first."""
        changes = self._here.changes()[0]
        order = _ranking(changes)[: np.count_nonzero(changes < np.inf)]
        return self._moves(changes[order], self._chosen ^ np.eye(len(changes), dtype=bool)[order])

    def compounds(self, most: int) -> list[tuple[float, Array]]:
        """The best models further away, by beam searches from here, from none and from all."""
        size, nothing = int(self._chosen.sum()), np.zeros_like(self._chosen)
        levels = [*self._here.beam(_DEPTH, _BEAM), *self._sweep(nothing).beam(size + 2, _FAR_BEAM)]
        if len(nothing) == self._count:
            levels += self._sweep(~nothing).beam(len(nothing) - size + 2, _FAR_BEAM)
        if not levels:
            return []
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
