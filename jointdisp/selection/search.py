"""Searching the subsets of terms for the lowest information criterion."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from ..families.links import LOG
from ..fitting import outcome
from ..fitting.maximum_likelihood import fit_near
from ..fitting.newton import newton
from ..fitting.outcome import Fit
from ..fitting.restarts import highest_maximum, scouting_cost
from ..fitting.starts import maximum_likelihood
from ..fitting.steps import largest_change
from ..likelihood import DISPERSION, Likelihood, Point
from ..tools.limits import MAX_DENSE_COEFFICIENTS
from ..tools.typing import Array
from .moves import Neighbourhood
from .terms import Terms

# The value of a fit this near its maximum is exact to about 1e-5, once the last gain is added.
_TOLERANCE = 0.03
_MAX_ITERATIONS = 50
# A model must lower the criterion by this much, which is well above the error of those values.
IMPROVEMENT = 0.01
# Iterations beyond the usual are wasted. Each counts its rows, and Python's overhead in rows; the
# patience lasts for about half a second.
_USUAL_ITERATIONS, _OVERHEAD_ROWS, _PATIENCE = 6, 2_500, 4e6
# Fits of the same terms whose values differ by this much are at different maxima.
_OTHER_HILL = 0.02
# Refits in one step. Moves ranked below these almost never win.
_MOST_ADDS, _MOST_COMPOUNDS = 12, 16
# Refits to compare before a move is taken, where the approximation promises still more.
_CONTENDERS = 4
# A detour returns to the last few models, whose passes over the rows are therefore kept.
_KEPT_POINTS = 8
# Strategic oscillation (Glover): go this far with the prices scaled, and then descend again.
_DETOUR_STEPS, _MARKUPS = 6, (0.5, 2.0, 0.2)
# With so many rows the likelihood is all but quadratic, so that the beam search of `moves` ranks
# distant models rightly and detours find nothing new.
_NO_DETOURS_FROM = 50_000
# Up to so many rows it is too far from quadratic to judge distant models from one start; with few
# terms, refitting each is then affordable.
SMALL_SAMPLE, _FEW_TERMS = 500, 30
# Floors on the dispersion, as quantiles of the fitted ones: the likeliest to help comes first.
_FLOOR_QUANTILES = (0.4, 0.15, 0.65)


class Subset(NamedTuple):
    """A subset of the terms with its fit, in the coordinates of all coefficients."""

    chosen: Array
    fit: Fit


class Outlook(NamedTuple):
    """All coefficients as seen from one model, with their degrees of freedom unless those are 1."""

    model: Subset
    point: Point
    shares: Array | None = None


def full_fit(likelihood: Likelihood) -> Fit | None:
    """The fit of all candidates, if it has an ordinary maximum."""
    if likelihood.size >= min(likelihood.nobs, MAX_DENSE_COEFFICIENTS):
        return None
    fit = fit_near(likelihood, np.arange(likelihood.size), None, maxiter=60, tol=1e-4)
    return fit if fit.status == outcome.CONVERGED else None


class Search:
    """Fits of subsets, each made once."""

    def __init__(self, likelihood: Likelihood, terms: Terms, prices: Array) -> None:
        self.likelihood, self.terms = likelihood, terms
        self.full: Fit | None = None
        """The fit of all terms, if the caller has it."""
        self.reached_size_limit = self.saw_rivals = False
        self.may_economize = not terms.are_many(likelihood.nobs)
        self._wasted, self._tried_pairs = 0.0, False
        models: dict[bytes, Subset] = {}
        self._models = models
        self._ends: dict[bytes, list[Subset]] = {}
        self.reprice(prices)
        self._point = lru_cache(_KEPT_POINTS)(
            lambda key: likelihood.at(models[key].fit.coefficients)
        )
        self._most = terms.most_coefficients(likelihood.nobs)
        # Score and Wald statistics err by an amount that falls with the root of n.
        self._margin = 1 + 70 / np.sqrt(likelihood.nobs)

    def cost(self, model: Subset, markup: float = 1.0) -> float:
        """The criterion up to a constant; a fit that failed or degenerated never wins."""
        if not model.fit.converged:
            return np.inf
        return -2 * model.fit.value + markup * self.prices.dot(model.chosen)

    def rank(self, model: Subset) -> float:
        """The cost in steps so coarse that the first of equivalent models wins, on any machine."""
        return np.round(self.cost(model) / self.improvement)

    def reprice(self, prices: Array) -> None:
        """Go on at other prices, with the fits that are known."""
        # Those of a quasi-likelihood can be far below AIC's 2, and all margins shrink with them.
        unit = min(prices.min(initial=2.0) / 2, 1.0)
        self.prices, self.improvement, self._tolerance = (
            prices,
            IMPROVEMENT * unit,
            _TOLERANCE * unit**0.5,
        )
        self._ends.clear()

    def shares(self, fit: Fit) -> Array | None:
        """See `Terms.shares`."""
        return None

    def prices_at(self, shares: Array | None) -> Array:
        return self.prices if shares is None else self.prices * self.terms.counted(shares).markups

    def top(self) -> Outlook | None:
        """From the fit of all terms, if there is one."""
        if (fit := self.full or full_fit(self.likelihood)) is None:
            return None
        model = Subset(np.ones(len(self.terms), dtype=bool), fit)
        return Outlook(model, fit.point or self.likelihood.at(fit.coefficients))

    def outlook(self, model: Subset) -> Outlook:
        return Outlook(model, self._point(model.chosen.tobytes()))

    def may_keep(self, chosen: Array) -> bool:
        return bool(len(self.terms.free) + self.terms.widths.dot(chosen) <= self._most)

    def adopt(self, model: Subset) -> None:
        """Let this fit stand for its terms from now on."""
        self._models[model.chosen.tobytes()] = model
        self._ends.clear()
        self._point.cache_clear()

    def forget_failures(self) -> None:
        for model in [model for model in self._models.values() if not model.fit.converged]:
            self.forget(model.chosen)

    def forget(self, chosen: Array) -> None:
        self._models.pop(chosen.tobytes(), None)

    def fit(
        self,
        chosen: Array,
        start: Array | None = None,
        guide: Neighbourhood | None = None,
        needed: float = -np.inf,
    ) -> Subset:
        """It is given up once it cannot reach the value `needed`."""
        chosen = self.terms.completed(chosen)
        known = self._models.get(key := chosen.tobytes())
        if known is None or (known.fit.status == outcome.OUTDONE and known.fit.value >= needed):
            index = self.terms.index(chosen)
            likelihood = self.likelihood.restrict(index)
            if known is not None:
                start, guide = known.fit.coefficients, None
            warm = None if start is None else self._warm_start(likelihood, index, start, guide)
            fit = self._climb(likelihood, warm, needed).changed(point=None)
            fit = fit.embedded(index, self.likelihood.size)
            self._models[key] = Subset(chosen, fit)
        return self._models[key]

    @property
    def is_weary(self) -> bool:
        """Whether fits that drift or collapse have taken so long that detours must go."""
        return self.may_economize and self._wasted > _PATIENCE

    def _climb(self, likelihood: Likelihood, warm: Point | None, needed: float) -> Fit:
        if warm is not None and self.may_economize and self._wasted > _PATIENCE / 4:
            fit = newton(warm, _MAX_ITERATIONS, self._tolerance, needed)  # with no second chance
        else:
            fit = maximum_likelihood(likelihood, warm, _MAX_ITERATIONS, self._tolerance, needed)
        surplus = max(fit.iterations - _USUAL_ITERATIONS, 0)
        self._wasted += surplus * (likelihood.nrows * likelihood.family.cost + _OVERHEAD_ROWS)
        return fit

    @staticmethod
    def _warm_start(
        likelihood: Likelihood, index: Array, start: Array, guide: Neighbourhood | None
    ) -> Point:
        """What the guide predicts, unless that is wild or the plain start is better."""
        predicted = start[index] if guide is None else guide.predicted(index)
        if guide is None or largest_change(likelihood, predicted - start[index], 3.0) > 15:
            return likelihood.at(start[index])
        warm = likelihood.at(predicted)
        if warm.value >= guide.point.value - 10:
            return warm
        return max(warm, likelihood.at(start[index]), key=lambda point: point.value)

    def improve(self, model: Subset, fit: Fit) -> Subset:
        """Record another fit of the same terms, if that is sound and higher."""
        if not fit.converged or (model.fit.converged and fit.value < model.fit.value + _OTHER_HILL):
            return model
        self.adopt(model := Subset(model.chosen, replace(fit, point=None)))
        return model

    def with_restarts(self, model: Subset) -> Subset:
        """The same terms at the highest maximum that restarts find."""
        index, size = self.terms.index(model.chosen), self.likelihood.size
        own = replace(model.fit, coefficients=model.fit.coefficients[index], suspects=None)
        fit = highest_maximum(
            self.likelihood.restrict(index), own, _MAX_ITERATIONS, self._tolerance
        )
        self.saw_rivals |= fit.has_rival
        best = self.improve(model, fit.embedded(index, size))
        return Subset(best.chosen, replace(best.fit, has_rival=fit.has_rival))

    def raised_by(self, model: Subset, submodel: Subset) -> Subset:
        """No model fits worse than its submodel, so one that seems to is refitted from there."""
        if not submodel.fit.converged or submodel.fit.value < model.fit.value + _OTHER_HILL:
            return model
        index = self.terms.index(model.chosen)
        start = self.likelihood.restrict(index).at(submodel.fit.coefficients[index])
        self.saw_rivals |= model.fit.converged
        fit = newton(start, _MAX_ITERATIONS, self._tolerance).embedded(index, self.likelihood.size)
        # If that climb collapses, the lower maximum is no bound on the submodels either.
        return self.improve(model, fit) if fit.converged else Subset(model.chosen, fit)

    def empty(self) -> Subset:
        return self.fit(np.zeros(len(self.terms), dtype=bool))

    def _best_of(
        self, moves: list[tuple[float, Array]], model: Subset, guide: Neighbourhood, markup: float
    ) -> Subset | None:
        """Refit moves in the order predicted, until one improves and no rival is in sight."""
        current = self.cost(model, markup)
        best, best_change = None, -self.improvement
        for tried, (predicted, chosen) in enumerate(moves):
            if best is not None and (predicted >= best_change or tried >= _CONTENDERS):
                break
            if not self.may_keep(chosen):
                self.reached_size_limit |= predicted < 0 and markup == 1
                continue
            needed = (markup * self.prices.dot(chosen) - current - best_change) / 2
            trial = self.fit(chosen, model.fit.coefficients, guide, needed)
            change = self.cost(trial, markup) - current
            if change < best_change:
                best, best_change = trial, change - self.improvement
        return best

    def _step(self, model: Subset, markup: float) -> Subset | None:
        _, point, shares = self.outlook(model)
        if point.value == -np.inf:
            return None
        guide = Neighbourhood(point, self.terms, model.chosen, markup * self.prices_at(shares))
        singles, size = guide.singles(), np.count_nonzero(model.chosen)
        margin = self._margin if markup == 1 else 0.0
        near = [move for move in singles if move[0] < margin]
        surplus = [id(move) for move in near if np.count_nonzero(move[1]) > size][_MOST_ADDS:]
        better = self._best_of([m for m in near if id(m) not in surplus], model, guide, markup)
        if better is not None or markup != 1:
            return better
        compounds = [move for move in guide.compounds(_MOST_COMPOUNDS) if move[0] < margin]
        # A Wald statistic can far overstate what a term is worth, so more drops are refitted.
        drops = [m for m in singles if m[0] < 12 * margin and np.count_nonzero(m[1]) < size]
        return self._best_of(compounds + drops, model, guide, markup)

    def _with_a_neglected_term(self, model: Subset) -> list[Subset]:
        """A detour through the best left-out term of the dispersion, each being refitted.

        A score statistic cannot see that a few rows have a tiny variance: each adds -1/2 at most.
        """
        flips = np.eye(len(self.terms), dtype=bool)[~model.chosen & (self.terms.part != 0)]

        def larger(base: Array) -> list[Subset]:
            subsets = (chosen for chosen in base | flips if self.may_keep(chosen))
            return [self.fit(chosen, model.fit.coefficients) for chosen in subsets]

        trials = larger(model.chosen)
        # A term that collapses on its own promises much, and may be sound beside another.
        collapsed = [trial for trial in trials if trial.fit.status == outcome.UNBOUNDED]
        if collapsed and not self._tried_pairs:
            self._tried_pairs = True
            for pair in sorted(larger(collapsed[0].chosen), key=self.rank):
                self._wasted += scouting_cost(self.likelihood)
                trials.append(pair if self.is_weary else self.with_restarts(pair))
        return [model, min(trials, key=self.rank, default=model)]

    def descend(self, model: Subset, markup: float = 1.0, steps: float = np.inf) -> list[Subset]:
        """The models passed on the way down to a local minimum, with prices times `markup`."""
        trail = [model]
        while model.fit.converged and len(trail) <= steps:
            known = self._ends.get(model.chosen.tobytes()) if markup == 1 else None
            if known is not None:
                trail += known
                break
            better = self._step(model, markup)
            if better is None:
                break
            trail.append(model := better)
        if markup == 1:
            for at, passed in enumerate(trail):
                self._ends[passed.chosen.tobytes()] = trail[at + 1 :]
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
        detours: list[Callable[[Subset], list[Subset]]] = [
            partial(self.descend, markup=markup, steps=_DETOUR_STEPS) for markup in _MARKUPS
        ]
        if self.likelihood.is_tall or (self.likelihood.nobs > _NO_DETOURS_FROM and not wide):
            return trail
        if wide:
            detours += [partial(self._with_even_weights, floor) for floor in _FLOOR_QUANTILES]
        if self.likelihood.nobs <= SMALL_SAMPLE and len(self.terms) <= _FEW_TERMS:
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
