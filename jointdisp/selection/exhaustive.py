"""The best of all subsets of terms, by branch and bound: none fits better than its superset."""

from dataclasses import dataclass

import numpy as np

from ..tools.linalg import safe_inverse
from ..tools.typing import Array
from .search import Search
from .subsets import Subset

# Once a likelihood has shown several maxima, so many of the first subsets get restarts too.
_RESTARTED_SUBSETS = 300
# Above the error of a rough fit's criterion, so that equivalent models do not displace each other.
_MARGIN = 1e-4


def _wald_statistics(search: Search, model: Subset) -> Array:
    """Each term's, summed over its columns."""
    index, coefficients = search.terms.index(model.chosen), model.fit.coefficients
    information = search.likelihood.restrict(index).at(coefficients[index]).definite_information()
    statistics = np.zeros(search.likelihood.size)
    statistics[index] = coefficients[index] ** 2 / safe_inverse(information).diagonal()
    return search.terms.total(statistics)


@dataclass
class _Tree:
    search: Search
    best: Subset
    restarts_left: int = _RESTARTED_SUBSETS

    def _fit(self, allowed: Array, start: Array | None) -> Subset:
        search = self.search
        model = search.fit(allowed, start)
        if start is None or (search.saw_rivals and self.restarts_left > 0):
            model, self.restarts_left = search.with_restarts(model), self.restarts_left - 1
        return model if (self.best.chosen & ~allowed).any() else search.raised_by(model, self.best)

    def _offer(self, model: Subset) -> None:
        search = self.search
        if search.may_keep(model.chosen) and search.cost(model) < search.cost(self.best) - _MARGIN:
            self.best = model

    def visit(self, required: Array, allowed: Array, start: Array | None) -> Subset:
        """Try the subsets between `required` and `allowed`; return the one that fits best."""
        search, model = self.search, self._fit(allowed, start)
        self._offer(model)
        order, highest = np.flatnonzero(allowed & ~required), model
        if model.fit.converged and len(order):
            order = order[np.argsort(-_wald_statistics(search, model)[order], kind="stable")]
        # Each branch leaves out one term and requires the more important ones. Those that
        # require most come first, since they soon give a good model to prune by.
        waiting = list(range(len(order)))
        while branches := [at for at in waiting if self._is_open(model, required, order[:at])]:
            waiting.remove(at := branches[-1])
            needed, without = required.copy(), allowed.copy()
            needed[order[:at]], without[order[at]] = True, False
            needed, without = search.terms.completed(needed), search.terms.pruned(without)
            if (needed & ~without).any():
                continue
            found = self.visit(
                needed, without, model.fit.coefficients if model.fit.converged else start
            )
            if model.fit.converged:
                self._offer(model := search.raised_by(model, found))
            highest = max(highest, model, found, key=lambda m: (m.fit.converged, m.fit.value))
        search.forget(allowed)  # each is met once, and there may be millions
        return highest

    def _is_open(self, model: Subset, required: Array, further: Array) -> bool:
        """Whether a submodel with these terms could beat the best so far."""
        prices = self.search.prices
        least = -2 * model.fit.value + prices @ required + prices[further].sum()
        return not model.fit.converged or least < self.search.cost(self.best) - _MARGIN


def best_subset(search: Search, incumbent: Subset) -> Subset:
    """The subset with the lowest criterion, given that each fit finds its highest maximum."""
    search.may_economize = False
    search.forget_failures()
    tree, nothing = _Tree(search, incumbent), np.zeros(len(search.terms), dtype=bool)
    tree.visit(nothing, ~nothing, None)
    return tree.best
