"""Selection by the smooth-L0 telescope and a search on the exact criterion."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..fitting import outcome
from ..fitting.estimate import Estimate, Step
from ..fitting.maximum_likelihood import fit_near
from ..fitting.newton import MAX_ITERATIONS, TOLERANCE
from ..fitting.outcome import Fit
from ..likelihood import Likelihood
from ..likelihood.least_squares import quadratic_at
from ..likelihood.marginal_point import point_at
from ..tools.typing import Array
from .design_effects import design_effects
from .exhaustive import best_subset
from .marginal_search import MarginalSearch
from .search import SMALL_SAMPLE, Search
from .subsets import Outlook, Subset
from .telescope import Stage, telescope
from .terms import Terms, unit_price

# One or two are usual; the limit ends a cycle between two models.
_REPRICINGS = 4


def _design_effects(search: Search, model: Subset) -> Array:
    active, fit = search.terms.index(model.chosen), model.fit
    point = point_at(search.likelihood, fit.coefficients, fit.effects, active)
    return design_effects(point, search.terms, active)


def _settled(search: Search, trail: list[Subset]) -> list[Subset]:
    """The trail, carried on for as long as restarts find a higher maximum at its end."""
    while (best := search.with_restarts(trail[-1])).fit.value != trail[-1].fit.value:
        further = search.local([best], wide=False)
        trail = trail[:-1] + further
        if len(further) == 1:
            return trail
    return [*trail[:-1], best]


@dataclass(frozen=True)
class SmoothL0:
    """The subset of terms with the lowest criterion that the search finds, fitted by ML."""

    terms: Terms
    criterion: str
    search: str | None = "local"
    maxiter: int = MAX_ITERATIONS
    tol: float = TOLERANCE
    robust: bool = False

    def __call__(self, likelihood: Likelihood, full: Fit | None = None) -> Estimate:
        nobs, terms, search = likelihood.nobs, self.terms, self.new_search(likelihood)
        search.full = full
        top = self._top(search)
        if self.robust and likelihood.family.is_quasi and top is not None:
            terms = terms.priced(_design_effects(search, top.model))
            search.reprice(terms.prices(self.criterion, nobs))
        stages, trail = self._telescoped(search, top)
        if self.search is not None:
            trail = self._searched(search, trail)
        if self.robust and trail[-1].fit.converged:
            terms, stages, trail = self._repriced(search, top, stages, trail)
        if self.search == "exhaustive":
            best = best_subset(search, trail[-1])
            trail = trail if best is trail[-1] else [*trail, best]
        trail, fit = self._finished(search, trail)
        counted = terms.counted(top and top.shares)
        steps = [self._step(counted, stage, nobs) for stage in stages]
        for chosen, passed in [*trail[:-1], Subset(trail[-1].chosen, fit)]:
            stage = Stage(np.nan, passed.coefficients, passed.value, chosen, passed.converged)
            steps.append(self._step(terms.counted(search.shares(passed)), stage, nobs))
        reason = None
        if search.reached_size_limit:
            reason = "Models with more coefficients than half the rows were not tried."
        return Estimate(
            fit,
            terms.index(trail[-1].chosen),
            steps=steps,
            chosen_step=len(steps) - 1,
            stop_reason=reason,
            design_effects=terms.design_effects,
        )

    def with_owners(self, owner: Array) -> SmoothL0:
        """The same procedure on other coefficients, each in the term `owner` or in none."""
        return replace(self, terms=self.terms.with_owners(owner)[0])

    def new_search(self, likelihood: Likelihood) -> Search:
        prices = self.terms.prices(self.criterion, likelihood.nobs)
        if likelihood.has_blocks:
            unit = unit_price(self.criterion, likelihood.nobs)
            return MarginalSearch(likelihood, self.terms, prices, unit)
        return Search(likelihood, self.terms, prices)

    def _top(self, search: Search) -> Outlook | None:
        """The fit of all terms, where the telescope starts."""
        is_wide = self.search is not None and self.terms.are_many(search.likelihood.nobs)
        top = None if is_wide else search.top()
        if top is None and self.search is None:
            raise ValueError(
                "search=None runs the telescope alone, which starts from the fit of all terms, and "
                "that fit does not exist here. Use the default search='local'."
            )
        return top

    def _telescoped(self, search: Search, top: Outlook | None) -> tuple[list[Stage], list[Subset]]:
        if top is None:
            return [], []
        is_tall = top.point.likelihood.is_tall
        point = quadratic_at(top.point) if is_tall else top.point
        stages = telescope(point, self.terms, search.prices_at(top.shares))
        chosen, start = stages[-1].chosen, stages[-1].coefficients
        if is_tall and self.search is not None:  # so that passes over the rows only confirm
            rough = Search(point.likelihood, self.terms, search.prices)
            end = rough.descend(rough.fit(chosen, start))[-1]
            chosen, start = end.chosen, end.fit.coefficients
        return stages, [search.fit(chosen, start)]

    def _searched(self, search: Search, starts: list[Subset]) -> list[Subset]:
        """The trail to the best model that the local search finds."""
        likelihood, terms, wide = search.likelihood, self.terms, not starts
        if wide or not starts[0].fit.converged or likelihood.nobs <= SMALL_SAMPLE:
            starts = [*starts, search.empty()]
        if not len(terms):
            return starts[-1:]
        trail = _settled(search, search.local(starts, wide))
        if search.saw_rivals and not (terms.are_many(likelihood.nobs) or search.is_weary):
            # The fits so far may all be on one hill, so a fresh search descends from the highest.
            other = Search(likelihood, terms, search.prices)
            top = other.with_restarts(other.fit(np.ones(len(terms), dtype=bool)))
            rival = _settled(other, other.local([top], wide=False)) if top.fit.converged else trail
            if search.cost(rival[-1]) < search.cost(trail[-1]) - search.improvement:
                search.adopt(rival[-1])
                return rival
        return trail

    def _repriced(
        self, search: Search, top: Outlook | None, stages: list[Stage], trail: list[Subset]
    ) -> tuple[Terms, list[Stage], list[Subset]]:
        """Estimate design effects at the chosen model and choose again, until the choice stands."""
        for _ in range(_REPRICINGS):
            chosen, terms = trail[-1].chosen, self.terms.priced(_design_effects(search, trail[-1]))
            search.reprice(terms.prices(self.criterion, search.likelihood.nobs))
            if self.search is None:
                stages, trail = self._telescoped(search, top)
            else:
                trail = trail[:-1] + search.descend(trail[-1])
            if (trail[-1].chosen == chosen).all():
                break
        return terms, stages, trail

    def _finished(self, search: Search, trail: list[Subset]) -> tuple[list[Subset], Fit]:
        """The exact fit of the last model; if that collapses after all, of the one before it."""
        while True:
            chosen, rough = trail[-1]
            index = self.terms.index(chosen)
            fit = fit_near(search.likelihood, index, rough, self.maxiter, self.tol)
            if fit.converged or fit.status == outcome.ITERATION_LIMIT or not chosen.any():
                return trail, replace(fit, has_rival=rough.has_rival)
            search.adopt(Subset(chosen, fit))
            trail = trail[:-1] or [search.empty()]
            if self.search is not None:
                trail = trail[:-1] + search.descend(search.fit(trail[-1].chosen))

    def _step(self, terms: Terms, stage: Stage, nobs: float) -> Step:
        row = {
            "stage": "search" if math.isnan(stage.epsilon) else "telescope",
            "epsilon": stage.epsilon,
            "df": terms.df(stage.chosen),
            "llf": stage.value,
            "criterion": terms.criterion(self.criterion, nobs, stage.value, stage.chosen),
            "converged": stage.converged,
        }
        return Step(stage.coefficients, row)
