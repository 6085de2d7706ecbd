"""Searching the subsets of terms for the lowest information criterion."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..families.links import LOG
from ..fitting import outcome
from ..fitting.restarts import scouting_cost
from ..likelihood import DISPERSION, Likelihood
from ..tools.typing import Array
from .moves import DEPTH, Moves, Neighbourhood
from .subsets import IMPROVEMENT, Subset, Subsets
from .terms import Terms

# Refits in one step. Moves ranked below these almost never win.
_MOST_ADDS, _MOST_COMPOUNDS = 12, 16
# Refits to compare before a move is taken, where the approximation promises still more.
_CONTENDERS = 4
# Adds and drops that are taken on the word of one approximation, before a fit confirms them.
_STRIDE = 6
# Strategic oscillation (Glover): go this far with the prices scaled, and then descend again.
_DETOUR_FLIPS, _MARKUPS = 6, (0.5, 2.0, 0.2)
# With so many rows the likelihood is all but quadratic, so that the beam search of `moves` ranks
# distant models rightly and detours find nothing new.
_NO_DETOURS_FROM = 50_000
# Up to so many rows it is too far from quadratic to judge distant models from one start; with few
# terms, refitting each is then affordable.
SMALL_SAMPLE, _FEW_TERMS = 500, 30
# Floors on the dispersion, as quantiles of the fitted ones: the likeliest to help comes first.
_FLOOR_QUANTILES = (0.4, 0.15, 0.65)
# A descent joins the end of another that is this much better, once it comes within so many terms
# of it, or stalls within the reach of that end's compound moves.
_OUTCLASSED, _IN_SIGHT = 1.5, 2


class Search(Subsets):
    """Descents from one model to a better one, and detours around where they end."""

    def __init__(self, likelihood: Likelihood, terms: Terms, prices: Array) -> None:
        self._trails: dict[bytes, list[Subset]] = {}
        """For each model that a descent has passed, the trail from there."""
        self._tried_pairs = False
        self._is_small = likelihood.nobs <= SMALL_SAMPLE and len(terms) <= _FEW_TERMS
        # Score and Wald statistics err by an amount that falls with the root of n.
        self._margin = 1 + 70 / np.sqrt(likelihood.nobs)
        super().__init__(likelihood, terms, prices)

    def reprice(self, prices: Array) -> None:
        super().reprice(prices)
        self._trails.clear()

    def adopt(self, model: Subset) -> None:
        super().adopt(model)
        self._trails.clear()

    def _best_of(
        self, moves: Moves, model: Subset, guide: Neighbourhood, markup: float = 1.0
    ) -> Subset | None:
        """Refit moves in the order predicted, until one improves and no rival is in sight."""
        if not len(moves.models):
            return None
        allowed, current = self.may_keep(moves.models), self.cost(model, markup)
        # The values at which they would cost as much as the model.
        even = (markup * moves.models.dot(self.prices) - current) / 2
        best, best_change, is_screened = None, -self.improvement, False
        for tried, predicted in enumerate(moves.changes.tolist()):
            if best is not None and (predicted >= best_change or tried >= _CONTENDERS):
                break
            if not allowed[tried]:
                self.reached_size_limit |= predicted < 0 and markup == 1
                continue
            if best is None and not is_screened and (predicted > 0 or tried > 1):
                self.screen(moves.models[allowed], even[allowed] - best_change / 2, guide)
                is_screened = True
            chosen, needed = moves.models[tried], even.item(tried) - best_change / 2
            trial = self.fit(chosen, model.fit.coefficients, guide, needed)
            change = self.cost(trial, markup) - current
            if change < best_change:
                best, best_change = trial, change - self.improvement
        return best

    def _better_end(self, model: Subset, flips: int) -> Subset | None:
        """A clearly better end of another descent, which differs in no more terms than this."""
        ceiling = self.cost(model) - _OUTCLASSED * self.improvement / IMPROVEMENT
        ends = (trail[0] for trail in self._trails.values() if len(trail) == 1)
        near = (end for end in ends if np.count_nonzero(end.chosen ^ model.chosen) <= flips)
        return min((end for end in near if self.cost(end) < ceiling), key=self.rank, default=None)

    def _step(self, model: Subset, markup: float) -> Subset | None:
        """A better model, from the moves that promise most to those that barely might help."""
        if (guide := self.guide(model)) is None:
            return None
        stride = guide.stride(_STRIDE, markup)
        better = self._best_of(stride.where(self.may_keep(stride.models)), model, guide, markup)
        if better is not None or (markup != 1 and not len(stride.models)):
            return better
        singles = guide.singles(markup)
        is_drop = singles.models.sum(axis=1) <= np.count_nonzero(model.chosen)
        is_listed = is_drop | ((~is_drop).cumsum() <= _MOST_ADDS)
        promising = singles.where(is_listed & (singles.changes < 0))
        better = self._best_of(promising, model, guide, markup)
        if better is not None or markup != 1:
            return better
        if better := self._better_end(model, DEPTH):
            return better
        # A Wald statistic can far overstate what a term is worth, so more drops are refitted.
        margins = np.where(is_drop, 12 * self._margin, self._margin)
        doubtful = singles.where(is_listed & (singles.changes < margins))
        # A small sample is searched from both ends with exact fits, which see what beams would.
        compounds = guide.compounds(_MOST_COMPOUNDS, not (self._is_small and self.may_economize))
        compounds = compounds.where(compounds.changes < self._margin)
        return self._best_of(doubtful.merged(compounds), model, guide)

    def _with_a_neglected_term(self, model: Subset) -> list[Subset]:
        """A detour through the best left-out term of the dispersion, each being refitted.

        A score statistic cannot see that a few rows have a tiny variance: each adds -1/2 at most.
        """
        flips = np.eye(len(self.terms), dtype=bool)[~model.chosen & (self.terms.part != 0)]

        def larger(base: Array) -> list[Array]:
            return [self.terms.completed(c) for c in base | flips if self.may_keep(c)]

        trials = self.contenders(larger(model.chosen), model)
        # A term that collapses on its own promises much, and may be sound beside another.
        collapsed = [trial for trial in trials if trial.fit.status == outcome.UNBOUNDED]
        if collapsed and not self._tried_pairs:
            self._tried_pairs = True
            pairs = (self.fit(c, model.fit.coefficients) for c in larger(collapsed[0].chosen))
            for pair in sorted(pairs, key=self.rank):
                self._wasted += scouting_cost(self.likelihood)
                trials.append(pair if self.is_weary else self.with_restarts(pair))
        return [model, min(trials, key=self.rank, default=model)]

    def descend(self, model: Subset, markup: float = 1.0, flips: float = np.inf) -> list[Subset]:
        """The models passed on the way down to a local minimum, with prices times `markup`.

        It stops early once so many terms have changed.
        """
        trail = [model]
        while model.fit.converged and np.count_nonzero(model.chosen ^ trail[0].chosen) < flips:
            known = self._trails.get(model.chosen.tobytes()) if markup == 1 else None
            if known is not None:
                trail += known[1:]
                break
            is_under_way = markup == 1 and len(trail) > 1
            better = self._better_end(model, _IN_SIGHT) if is_under_way else None
            if (better := better or self._step(model, markup)) is None:
                break
            trail.append(model := better)
        if markup == 1:
            for at, passed in enumerate(trail):
                self._trails[passed.chosen.tobytes()] = trail[at:]
        return trail

    def _with_even_weights(self, quantile: float, model: Subset) -> list[Subset]:
        """A detour that chooses the terms of the mean afresh, under a floor on the dispersion.

        A greedy search can be trapped: wrong terms let the mean pass through a few rows, whose
        dispersion then falls so low that no other row has a say. The floor gives them theirs.
        """
        likelihood, terms = self.likelihood, self.terms
        (disp, some), start = likelihood.parts[DISPERSION], model.fit.coefficients.copy()
        if disp.link is not LOG or disp.columns.intercept is None or not model.fit.converged:
            return [model]
        others, present = terms.with_owners(
            np.r_[terms.owner[: some.start], -1, terms.owner[some.stop :]]
        )
        if not (present.any() and model.chosen[~present].any()):
            return [model]
        eta = disp.linear(start[some], slice(None))
        level = disp.columns.select(np.array([disp.columns.intercept]))
        floored = replace(disp, columns=level, offset=np.maximum(eta, np.quantile(eta, quantile)))
        inner = Search(likelihood.with_predictor(DISPERSION, floored), others, self.prices[present])
        found, chosen = inner.descend(inner.empty(), markup=0.5)[-1], model.chosen.copy()
        chosen[present], start[: some.start] = found.chosen, found.fit.coefficients[: some.start]
        return [model, self.fit(chosen, start)]

    def local(self, starts: list[Subset], wide: bool) -> list[Subset]:
        """The trail to the best model found from the starts, and from detours around it."""
        trail = min(map(self.descend, starts), key=lambda trail: self.rank(trail[-1]))
        # In a small sample, the detour through a neglected term stands in for the mildest.
        markups = _MARKUPS[1:] if self._is_small else _MARKUPS
        detours: list[Callable[[Subset], list[Subset]]] = [
            partial(self.descend, markup=markup, flips=_DETOUR_FLIPS) for markup in markups
        ]
        if self.likelihood.is_tall or (self.likelihood.nobs > _NO_DETOURS_FROM and not wide):
            return trail
        if wide:
            detours += [partial(self._with_even_weights, floor) for floor in _FLOOR_QUANTILES]
        if self._is_small:
            detours.append(self._with_a_neglected_term)
        fruitless = 0
        for take_detour in itertools.cycle(detours):
            if self.is_weary:
                break
            detour = take_detour(trail[-1])
            detour += self.descend(detour[-1])[1:]
            if self.cost(detour[-1]) < self.cost(trail[-1]) - self.improvement:
                trail, fruitless = trail + detour[1:], 0
            elif (fruitless := fruitless + 1) == len(detours):
                break
        return trail
