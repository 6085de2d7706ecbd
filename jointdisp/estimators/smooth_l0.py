"""Selection by the smooth-L0 telescope and a search on the exact criterion."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._typing import Array
from ..likelihood import Likelihood
from ..limits import MAX_DENSE_COEFFICIENTS
from ..solvers import record
from ..solvers.newton import MAX_ITERATIONS, TOLERANCE
from ..solvers.record import Fit
from ..solvers.search import Model, Search
from ..solvers.starts import maximum_likelihood
from ..solvers.telescope import Stage, telescope
from ..solvers.terms import Terms
from .estimate import Estimate, Step
from .plain import fit_subset

# Up to here the likelihood is too far from quadratic to judge distant models from one start.
_SMALL_SAMPLE = 500


def full_fit(likelihood: Likelihood) -> Fit | None:
    """The fit of all candidates, if it has an ordinary maximum."""
    if likelihood.size >= min(likelihood.nobs, MAX_DENSE_COEFFICIENTS):
        return None
    fit = maximum_likelihood(likelihood, maxiter=60, tol=1e-4)
    return fit if fit.status == record.CONVERGED else None


@dataclass(frozen=True)
class SmoothL0:
    """The subset of terms with the lowest criterion that the search finds, fitted by ML."""

    terms: Terms
    criterion: str
    search: str | None = "local"
    collinear: bool = False
    maxiter: int = MAX_ITERATIONS
    tol: float = TOLERANCE

    def __call__(self, likelihood: Likelihood) -> Estimate:
        terms, nobs = self.terms, likelihood.nobs
        prices = terms.prices(self.criterion, nobs)
        search = Search(likelihood, terms, prices)
        stages = self._telescope(likelihood, prices)
        starts = [search.fit(stages[-1].chosen, stages[-1].coefficients)] if stages else []
        trail = starts
        if self.search is not None:
            if not starts or not starts[0].fit.converged or nobs <= _SMALL_SAMPLE:
                starts = [*starts, search.empty()]
            trail = search.local(starts, wide=not stages) if len(terms) else starts[-1:]
        elif not stages:
            raise ValueError(
                "search=None runs the telescope alone, which starts from the fit of all terms, and "
                "that fit does not exist here. Use the default search='local'."
            )
        if self.search == "exhaustive" and (best := search.exhaustive(trail[-1])) is not trail[-1]:
            trail = [*trail, best]
        chosen, rough = trail[-1]
        active = terms.index(chosen)
        fit = fit_subset(
            likelihood, active, rough.coefficients, self.collinear, self.maxiter, self.tol
        )
        stages += [
            Stage(np.nan, passed.coefficients, passed.value, subset, passed.converged)
            for subset, passed in [*trail[:-1], Model(chosen, fit)]
        ]
        reason = None
        if search.reached_size_limit:
            reason = "Models with more coefficients than half the rows were not tried."
        steps = [self._step(stage, nobs) for stage in stages]
        return Estimate(fit, active, steps=steps, chosen_step=len(steps) - 1, stop_reason=reason)

    def _telescope(self, likelihood: Likelihood, prices: Array) -> list[Stage]:
        if self.search is not None and self.terms.are_many(likelihood.nobs):
            return []
        fit = full_fit(likelihood)
        return [] if fit is None or fit.point is None else telescope(fit.point, self.terms, prices)

    def _step(self, stage: Stage, nobs: float) -> Step:
        row = {
            "stage": "search" if np.isnan(stage.epsilon) else "telescope",
            "epsilon": stage.epsilon,
            "df": len(self.terms.index(stage.chosen)),
            "llf": stage.value,
            "criterion": self.terms.criterion(self.criterion, nobs, stage.value, stage.chosen),
            "converged": stage.converged,
        }
        return Step(stage.coefficients, row)
