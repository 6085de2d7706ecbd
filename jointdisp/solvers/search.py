"""Searching the subsets of terms for the lowest information criterion."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from .._typing import Array
from ..likelihood import DISPERSION, Likelihood, Point
from ..links import LOG
from . import record
from .moves import Neighbourhood
from .newton import newton
from .record import Fit
from .restarts import highest_maximum
from .starts import maximum_likelihood
from .steps import largest_change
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
_MOST_ADDS = 12
_MOST_COMPOUNDS = 16
# Refits to compare before a move is taken, where the approximation promises still more.
_CONTENDERS = 4
_KEPT_POINTS = 8
# Detours go this far with the prices scaled by each markup, and then descend again.
_DETOUR_STEPS = 6
_MARKUPS = (0.5, 2.0, 0.2)
# With so many rows the likelihood is all but quadratic, and the beams see what a detour would.
_NO_DETOURS_FROM = 50_000
# Up to here the likelihood is too far from quadratic to judge distant models from one start.
SMALL_SAMPLE = 500
_FEW_TERMS = 30
_FLOOR_QUANTILES = (0.4, 0.15, 0.65)


class Model(NamedTuple):
    """A subset of the terms with its fit, in the coordinates of all coefficients."""

    chosen: Array
    fit: Fit


class Search:
    """Fits of subsets, each made once."""

    def __init__(self, likelihood: Likelihood, terms: Terms, prices: Array) -> None:
        self.likelihood, self.terms, self.prices = likelihood, terms, prices
        self.reached_size_limit = self.saw_rivals = False
        self.may_economize = not terms.are_many(likelihood.nobs)
        self._wasted, self._tried_pairs = 0.0, False
        models: dict[bytes, Model] = {}
        self._models = models
        self._ends: dict[bytes, list[Model]] = {}
        self._point = lru_cache(_KEPT_POINTS)(
            lambda key: likelihood.at(models[key].fit.coefficients)
        )
        self._most = terms.most_coefficients(likelihood.nobs)
        # Score and Wald statistics err by an amount that falls with the root of n.
        self._margin = 1 + 70 / np.sqrt(likelihood.nobs)

    def cost(self, model: Model, markup: float = 1.0) -> float:
        """The criterion up to a constant; a fit that failed or degenerated never wins."""
        if not model.fit.converged:
            return np.inf
        return -2 * model.fit.value + markup * (self.prices @ model.chosen)

    def rank(self, model: Model) -> float:
        """The cost in steps so coarse that the first of equivalent models wins, on any machine."""
        return np.round(self.cost(model) / IMPROVEMENT)

    def reprice(self, prices: Array) -> None:
        """Go on at other prices, with the fits that are known."""
        self.prices = prices
        self._ends.clear()

    def may_keep(self, chosen: Array) -> bool:
        return bool(len(self.terms.free) + self.terms.widths @ chosen <= self._most)

    def adopt(self, model: Model) -> None:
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
        self, chosen: Array, start: Array | None = None, guide: Neighbourhood | None = None
    ) -> Model:
        chosen = self.terms.completed(chosen)
        key = chosen.tobytes()
        if key not in self._models:
            index = self.terms.index(chosen)
            likelihood = self.likelihood.restrict(index)
            warm = None if start is None else self._warm_start(likelihood, index, start, guide)
            fit = replace(self._climb(likelihood, warm), point=None)
            fit = fit.embedded(index, self.likelihood.size)
            self._models[key] = Model(chosen, fit)
        return self._models[key]

    @property
    def is_weary(self) -> bool:
        """Whether fits that drift or collapse have taken so long that detours must go."""
        return self.may_economize and self._wasted > _PATIENCE

    def _climb(self, likelihood: Likelihood, warm: Point | None) -> Fit:
        if warm is not None and self.may_economize and self._wasted > _PATIENCE / 4:
            fit = newton(warm, _MAX_ITERATIONS, _TOLERANCE)  # with no second chance
        else:
            fit = maximum_likelihood(likelihood, warm, _MAX_ITERATIONS, _TOLERANCE)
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

    def improve(self, model: Model, fit: Fit) -> Model:
        """Record another fit of the same terms, if that is sound and higher."""
        if not fit.converged or (model.fit.converged and fit.value < model.fit.value + _OTHER_HILL):
            return model
        self.adopt(model := Model(model.chosen, replace(fit, point=None)))
        return model

    def with_restarts(self, model: Model) -> Model:
        """The same terms at the highest maximum that restarts find."""
        index, size = self.terms.index(model.chosen), self.likelihood.size
        own = replace(model.fit, coefficients=model.fit.coefficients[index], suspects=None)
        fit = highest_maximum(self.likelihood.restrict(index), own, _MAX_ITERATIONS, _TOLERANCE)
        self.saw_rivals |= fit.has_rival
        best = self.improve(model, fit.embedded(index, size))
        return Model(best.chosen, replace(best.fit, has_rival=fit.has_rival))

    def raised_by(self, model: Model, submodel: Model) -> Model:
        """No model fits worse than its submodel, so one that seems to is refitted from there."""
        if not submodel.fit.converged or submodel.fit.value < model.fit.value + _OTHER_HILL:
            return model
        index = self.terms.index(model.chosen)
        start = self.likelihood.restrict(index).at(submodel.fit.coefficients[index])
        self.saw_rivals |= model.fit.converged
        fit = newton(start, _MAX_ITERATIONS, _TOLERANCE).embedded(index, self.likelihood.size)
        # If that climb collapses, the lower maximum is no bound on the submodels either.
        return self.improve(model, fit) if fit.converged else Model(model.chosen, fit)

    def empty(self) -> Model:
        return self.fit(np.zeros(len(self.terms), dtype=bool))

    def _best_of(
        self, moves: list[tuple[float, Array]], model: Model, guide: Neighbourhood, markup: float
    ) -> Model | None:
        """Refit moves in the order predicted, until one improves and no rival is in sight."""
        current = self.cost(model, markup)
        best, best_change = None, -IMPROVEMENT
        for tried, (predicted, chosen) in enumerate(moves):
            if best is not None and (predicted >= best_change or tried >= _CONTENDERS):
                break
            if not self.may_keep(chosen):
                self.reached_size_limit |= predicted < 0 and markup == 1
                continue
            trial = self.fit(chosen, model.fit.coefficients, guide)
            change = self.cost(trial, markup) - current
            if change < best_change:
                best, best_change = trial, change - IMPROVEMENT
        return best

    def _step(self, model: Model, markup: float) -> Model | None:
        point = self._point(model.chosen.tobytes())
        if point.value == -np.inf:
            return None
        guide = Neighbourhood(point, self.terms, model.chosen, markup * self.prices)
        singles, size = guide.singles(), model.chosen.sum()
        margin = self._margin if markup == 1 else 0.0
        near = [move for move in singles if move[0] < margin]
        surplus = [id(move) for move in near if move[1].sum() > size][_MOST_ADDS:]
        better = self._best_of([m for m in near if id(m) not in surplus], model, guide, markup)
        if better is not None or markup != 1:
            return better
        compounds = [move for move in guide.compounds(_MOST_COMPOUNDS) if move[0] < margin]
        # A Wald statistic can far overstate what a term is worth, so more drops are refitted.
        drops = [move for move in singles if move[1].sum() < size and move[0] < 12 * margin]
        return self._best_of(compounds + drops, model, guide, markup)

    def _with_a_neglected_term(self, model: Model) -> list[Model]:
        """A detour through the best left-out term of the dispersion, each being refitted.

        A score statistic cannot see that a few rows have a tiny variance: each adds -1/2 at most.
        """
        flips = np.eye(len(self.terms), dtype=bool)[~model.chosen & (self.terms.part != 0)]

        def larger(base: Array) -> list[Model]:
            subsets = (chosen for chosen in base | flips if self.may_keep(chosen))
            return [self.fit(chosen, model.fit.coefficients) for chosen in subsets]

        trials = larger(model.chosen)
        # A term that collapses on its own promises much, and may be sound beside another.
        collapsed = [trial for trial in trials if trial.fit.status == record.UNBOUNDED]
        if collapsed and not self._tried_pairs:
            self._tried_pairs = True
            trials += map(self.with_restarts, larger(collapsed[0].chosen))
        return [model, min(trials, key=self.rank, default=model)]

    def descend(self, model: Model, markup: float = 1.0, steps: float = np.inf) -> list[Model]:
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

    def _with_even_weights(self, quantile: float, model: Model) -> list[Model]:
        """A detour that chooses the terms of the mean afresh, under a floor on the dispersion.

        A greedy search can be trapped: wrong terms let the mean pass through a few rows, whose
        dispersion then falls so low that no other row has a say. The floor gives them theirs.
        """
        likelihood, terms = self.likelihood, self.terms
        mean, disp, *shape = likelihood.predictors
        in_mean, some = terms.part == 0, likelihood.slices[DISPERSION]
        if disp.link is not LOG or disp.columns.intercept is None or not model.fit.converged:
            return [model]
        if not (in_mean.any() and model.chosen[~in_mean].any()):
            return [model]
        eta = disp.linear(model.fit.coefficients[some], slice(None))
        held = replace(
            disp,
            columns=disp.columns.select(np.array([disp.columns.intercept])),
            offset=np.maximum(eta, np.quantile(eta, quantile)),
        )
        owner = np.r_[terms.owner[: some.start], -1, terms.owner[some.stop :]]
        inner = Search(
            replace(likelihood, predictors=(mean, held, *shape)),
            terms.with_owners(owner)[0],
            self.prices[in_mean],
        )
        found = inner.descend(inner.empty(), markup=0.5)[-1]
        start = model.fit.coefficients.copy()
        start[: some.start] = found.fit.coefficients[: some.start]
        return [model, self.fit(np.r_[found.chosen, model.chosen[~in_mean]], start)]

    def local(self, starts: list[Model], wide: bool) -> list[Model]:
        """The trail to the best model found from the starts, and from detours around it."""
        trail = min(map(self.descend, starts), key=lambda trail: self.rank(trail[-1]))
        detours: list[Callable[[Model], list[Model]]] = [
            partial(self.descend, markup=markup, steps=_DETOUR_STEPS) for markup in _MARKUPS
        ]
        if wide:
            detours += [partial(self._with_even_weights, floor) for floor in _FLOOR_QUANTILES]
        elif self.likelihood.nobs > _NO_DETOURS_FROM:
            return trail
        if self.likelihood.nobs <= SMALL_SAMPLE and len(self.terms) <= _FEW_TERMS:
            detours.append(self._with_a_neglected_term)
        fruitless = 0
        for take_detour in itertools.cycle(detours):
            if self.is_weary:
                break
            detour = take_detour(trail[-1])
            detour += self.descend(detour[-1])[1:]
            if self.cost(detour[-1]) < self.cost(trail[-1]) - IMPROVEMENT:
                trail, fruitless = trail + detour[1:], 0
            elif (fruitless := fruitless + 1) == len(detours):
                break
        return trail
