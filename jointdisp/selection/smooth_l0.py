"""Selection by the smooth-L0 telescope and a search on the exact criterion."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..fitting import outcome
from ..fitting.estimate import Estimate, Step
from ..fitting.maximum_likelihood import fit_subset
from ..fitting.newton import MAX_ITERATIONS, TOLERANCE
from ..fitting.outcome import Fit
from ..likelihood import Likelihood, Point
from ..tools.limits import MAX_DENSE_COEFFICIENTS
from ..tools.typing import Array
from .design_effects import design_effects
from .exhaustive import best_subset
from .search import SMALL_SAMPLE, Search, Subset
from .telescope import Stage, telescope
from .terms import Terms

# One or two are usual; the limit ends a cycle between two models.
_REPRICINGS = 4


def full_fit(likelihood: Likelihood) -> Fit | None:
    """The fit of all candidates, if it has an ordinary maximum."""
    if likelihood.size >= min(likelihood.nobs, MAX_DENSE_COEFFICIENTS):
        return None
    fit = fit_subset(likelihood, np.arange(likelihood.size), None, maxiter=60, tol=1e-4)
    return fit if fit.status == outcome.CONVERGED else None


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

    def __call__(self, likelihood: Likelihood) -> Estimate:
        nobs, top = likelihood.nobs, self._top(likelihood)
        terms = self.terms
        if self.robust and likelihood.family.is_quasi and top is not None:
            terms = terms.priced(design_effects(top, terms, np.arange(likelihood.size)))
        search = Search(likelihood, self.terms, terms.prices(self.criterion, nobs))
        stages, trail = self._telescoped(search, top)
        if self.search is not None:
            trail = self._searched(search, trail)
        if self.robust and trail[-1].fit.converged:
            terms, stages, trail = self._repriced(search, top, stages, trail)
        if self.search == "exhaustive":
            best = best_subset(search, trail[-1])
            trail = trail if best is trail[-1] else [*trail, best]
        trail, fit = self._finished(search, trail)
        stages += [
            Stage(np.nan, passed.coefficients, passed.value, subset, passed.converged)
            for subset, passed in [*trail[:-1], Subset(trail[-1].chosen, fit)]
        ]
        reason = None
        if search.reached_size_limit:
            reason = "Models with more coefficients than half the rows were not tried."
        return Estimate(
            fit,
            terms.index(trail[-1].chosen),
            steps=[self._step(terms, stage, nobs) for stage in stages],
            chosen_step=len(stages) - 1,
            stop_reason=reason,
            design_effects=terms.design_effects,
        )

    def with_owners(self, owner: Array) -> SmoothL0:
        """The same procedure on other coefficients, each in the term `owner` or in none."""
        return replace(self, terms=self.terms.with_owners(owner)[0])

    def _top(self, likelihood: Likelihood) -> Point | None:
        """The fit of all terms, where the telescope starts."""
        is_wide = self.search is not None and self.terms.are_many(likelihood.nobs)
        fit = None if is_wide else full_fit(likelihood)
        if fit is None and self.search is None:
            raise ValueError(
                "search=None runs the telescope alone, which starts from the fit of all terms, and "
                "that fit does not exist here. Use the default search='local'."
            )
        return None if fit is None else fit.point or likelihood.at(fit.coefficients)

    def _telescoped(self, search: Search, top: Point | None) -> tuple[list[Stage], list[Subset]]:
        if top is None:
            return [], []
        stages = telescope(top, self.terms, search.prices)
        return stages, [search.fit(stages[-1].chosen, stages[-1].coefficients)]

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
        self, search: Search, top: Point | None, stages: list[Stage], trail: list[Subset]
    ) -> tuple[Terms, list[Stage], list[Subset]]:
        """Estimate design effects at the chosen model and choose again, until the choice stands."""
        for _ in range(_REPRICINGS):
            chosen, point = trail[-1].chosen, search.likelihood.at(trail[-1].fit.coefficients)
            terms = self.terms.priced(design_effects(point, self.terms, self.terms.index(chosen)))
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
            options = rough.coefficients, self.maxiter, self.tol
            fit = fit_subset(search.likelihood, self.terms.index(chosen), *options)
            if fit.converged or fit.status == outcome.ITERATION_LIMIT or not chosen.any():
                return trail, replace(fit, has_rival=rough.has_rival)
            search.adopt(Subset(chosen, fit))
            trail = trail[:-1] or [search.empty()]
            if self.search is not None:
                trail = trail[:-1] + search.descend(search.fit(trail[-1].chosen))

    def _step(self, terms: Terms, stage: Stage, nobs: float) -> Step:
        row = {
            "stage": "search" if np.isnan(stage.epsilon) else "telescope",
            "epsilon": stage.epsilon,
            "df": len(terms.index(stage.chosen)),
            "llf": stage.value,
            "criterion": terms.criterion(self.criterion, nobs, stage.value, stage.chosen),
            "converged": stage.converged,
        }
        return Step(stage.coefficients, row)
