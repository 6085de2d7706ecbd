"""Adding and dropping terms in a quadratic log-likelihood, without solving anew."""

from collections.abc import Iterator

import numpy as np

from ..tools.linalg import safe_inverse, submatrix
from ..tools.typing import Array
from .terms import Terms

# A column with less than this share of its information left repeats those in the model.
REDUNDANT = 1e-10


def coarse(changes: Array) -> Array:
    """Changes of the criterion, in which those that differ by rounding alone are equal."""
    return np.rint(changes * 1e5)


class Sweep:
    """A quadratic log-likelihood as seen from the model with the terms `inside`.

    With M the information swept (Goodnight) on that model's coefficients, and v its estimates and
    the others' scores, flipping the columns S raises 2 llf by v_S' M_SS^-1 v_S: minus the Wald
    statistic for a drop, the score statistic for an add, and both for a swap. A tableau is M with v
    as a last column. A flip leaves a term's pivots at 0, so that it is not flipped again.
    """

    def __init__(
        self, information: Array, linear: Array, terms: Terms, inside: Array, prices: Array
    ) -> None:
        """The `information` has a diagonal of ones."""
        within, candidates = terms.index(inside), terms.candidates
        covariance = safe_inverse(submatrix(information, within))
        tableau = np.concatenate([information, linear[:, None]], axis=1)
        lines = tableau.take(within, axis=0)
        projection = covariance.dot(lines)
        tableau -= lines[:, :-1].T.dot(projection)
        projection[:, within] = -covariance
        tableau[within], tableau[:, within] = projection, projection[:, :-1].T
        self.cost = prices.dot(inside) - lines[:, -1].dot(projection[:, -1])
        """The criterion of that model, up to a constant."""
        self._tableau = tableau.take(candidates, axis=0).take(terms.candidates_and_end, axis=1)
        self._widths, self._inside = terms.widths, inside
        self._first, self._wide = terms.firsts, terms.wide_widths
        self._signs = np.where(inside, -1.0, 1.0)
        self._prices = prices * self._signs

    def _changes(self, tableaus: Array, prices: Array) -> Array:
        """For each of a stack, the change of the criterion from each flip."""
        pivots, values = tableaus.diagonal(0, 1, 2), tableaus[:, :, -1]
        gains = values * values / pivots
        if self._wide:
            pivots, gains = pivots[:, self._first], gains[:, self._first]
        for width in self._wide:
            some = np.flatnonzero(self._widths == width)
            columns = self._first[some, None] + np.arange(width)
            blocks = np.nan_to_num(tableaus[:, columns[:, :, None], columns[:, None, :]])
            blocks += self._signs[some, None, None] * REDUNDANT * np.eye(width)
            own = values[:, columns]
            found = (own * np.linalg.solve(blocks, own[..., None])[..., 0]).sum(-1)
            gains[:, some] = np.where(np.isfinite(found), found, -np.inf)
        return np.where(pivots * self._signs > REDUNDANT, prices - gains, np.inf)

    def changes(self, markup: float) -> Array:
        """That of the criterion from each flip, with the prices times `markup`."""
        return self._changes(self._tableau[None], markup * self._prices)[0]

    def greedy(self, most: int, markup: float) -> tuple[float, Array]:
        """The change from up to `most` flips, each the best that is left, and the model reached."""
        tableau, model, total = self._tableau, self._inside.copy(), 0.0
        prices = markup * self._prices
        for _ in range(min(most, len(model))):
            changes = self._changes(tableau[None], prices)[0]
            if not (change := changes[term := coarse(changes).argmin()]) < 0:
                break
            model[term], total = not model[term], total + change
            for column in range(first := self._first[term], first + self._widths[term]):
                line = tableau[column]
                tableau = tableau - (line[:-1, None] / line[column]).dot(line[None])
        return total, model

    def _flipped(self, tableaus: Array, terms: Array) -> Array:
        """A stack, changed in place by one flip in each."""
        for offset in range(max(self._wide, default=1)):
            some = (self._widths[terms] > offset).nonzero()[0] if offset else np.arange(len(terms))
            columns = self._first[terms[some]] + offset if self._wide else terms
            lines = tableaus[some, columns]
            ratios = lines[:, :-1] / tableaus[some, columns, columns][:, None]
            if offset:
                tableaus[some] -= np.einsum("si,sj->sij", ratios, lines)
            else:
                tableaus -= np.einsum("si,sj->sij", ratios, lines)
        return tableaus

    def beam(self, depth: int, width: int) -> Iterator[tuple[Array, Array]]:
        """After 1, 2, ... flips: the costs of the best `width` models, and their terms."""
        count, depth = len(self._widths), min(depth, len(self._widths))
        width, flips = (
            max(2, min(width, 2_000_000 // self._tableau.size)),
            np.eye(count, dtype=bool),
        )
        tableaus, models, costs = self._tableau[None], self._inside[None], np.array([self.cost])
        for level in range(1, depth + 1):
            options = (self._changes(tableaus, self._prices) + costs[:, None]).ravel()
            best = options.argsort()[: level * width]
            # One model reached in several orders has one cost.
            ranked = options[best]
            is_new = ranked < np.inf
            is_new[1:] &= ranked[1:] - ranked[:-1] > 1e-7
            if not len(best := best[is_new][:width]):
                return
            parents, terms = np.divmod(best, count)
            costs, models = options[best], models.take(parents, axis=0) ^ flips.take(terms, axis=0)
            yield costs, models
            if level < depth:
                tableaus = self._flipped(tableaus.take(parents, axis=0), terms)
