"""A whole procedure, from the specification to the estimate, and its repetition on samples."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..fitting import outcome
from ..fitting.estimate import Estimate
from ..fitting.outcome import Fit
from ..inference.covariance import Request
from ..inference.importance import term_units
from ..likelihood import Likelihood
from ..likelihood.dependence import Dependence
from ..selection.estimators import estimator_from_state, estimator_state
from ..selection.penalized import Penalized
from ..selection.smooth_l0 import SmoothL0
from ..selection.terms import Terms
from ..tools.typing import Array
from .assumptions import doubt_about
from .estimate import EquationFit, conclude
from .methods import build_score
from .penalized import penalized_path
from .problem import build_problem
from .selection import Selection, Wald, best_subset
from .solution import Solution, naive_root, solve
from .specification import ErrorSpecification


@dataclass(frozen=True)
class Procedure:
    request: Request
    selector: SmoothL0 | Penalized | None = None
    method: str = "efficient"
    maxiter: int = 50
    tol: float = 1e-5
    grouped: bool = True

    def solve(self, spec: ErrorSpecification) -> Solution:
        return solve(spec, self.method, self.maxiter, self.tol)

    def select(self, full: Solution, wald: Wald, dependence: Dependence) -> Selection:
        """Smooth-L0 ends with the unpenalized fit of the terms that it retains."""
        if isinstance(self.selector, Penalized):
            is_robust = self.method == "corrected" or not dependence.is_independent
            return penalized_path(full, self.selector, wald, is_robust)
        assert self.selector is not None
        found = best_subset(full, self.selector, wald)
        smaller = full if found.selected.all() else self.solve(_retaining(full, found.selected))
        return found._replace(solution=smaller)

    def __call__(self, spec: ErrorSpecification) -> EquationFit:
        full, dependence = self.solve(spec), self.request.dependence
        is_testable = self.method == "efficient" and full.trouble is None
        doubt = doubt_about(full, dependence) if is_testable else None
        if self.selector is None:
            estimate = conclude(full, np.ones(len(full.naive), dtype=bool), self.request)
            return replace(estimate, doubt=doubt)
        wald = Wald(full, dependence)
        selected, path, solution = self.select(full, wald, dependence)
        assert solution is not None
        estimate = conclude(solution, selected, self.request)
        path["params"][path["chosen"]] = estimate.params
        record = {"penalty": "smooth_l0", "tuned": True, "alpha": None, "path": path}
        record["importance"] = self._importance(spec, selected, wald)
        if isinstance(self.selector, Penalized):
            estimate.naive[selected] = self._naive(_retaining(full, selected))
            alpha, tuned = self.selector.alpha, float(path["table"]["alpha"][path["chosen"]])
            record |= {"penalty": self.selector.penalty, "tuned": alpha is None}
            record["alpha"] = (
                tuned if alpha is None else alpha[0] if len(set(alpha)) == 1 else alpha
            )
        trouble = estimate.trouble or full.trouble
        return replace(estimate, doubt=doubt, trouble=trouble, selection=record)

    def _naive(self, spec: ErrorSpecification) -> Any:
        problem = build_problem(spec)
        root = naive_root(problem, problem.equations(*build_score(spec, self.method)), self.tol)
        origin, matrix = problem.coefficients()
        return np.nan if root is None else origin + matrix @ root.params

    def _importance(self, spec: ErrorSpecification, selected: Array, wald: Wald) -> dict[str, Any]:
        """For each unit the rise in BIC if it changes sides, its size, and its present side."""
        inside, outside = term_units(spec.parametric, np.flatnonzero(selected), self.grouped)
        rows = {}
        for name, positions in (inside | outside).items():
            other = selected ^ np.isin(np.arange(len(selected)), positions)
            price = np.log(spec.naive.nobs) * (other.sum() - selected.sum())
            rows[name] = [wald(other) - wald(selected) + price, len(positions), name in inside]
        return rows

    def state(self) -> dict[str, Any]:
        selector = self.selector and estimator_state(self.selector)
        return vars(self) | {"request": self.request._asdict(), "selector": selector}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        selector: Any = state["selector"] and estimator_from_state(state["selector"])
        return replace(cls(**state), request=Request(**state["request"]), selector=selector)


def _retaining(full: Solution, selected: Array) -> ErrorSpecification:
    """The model of these coefficients, at the bandwidth of the full one."""
    windows = full.problem.local.get("windows")
    spec = full.problem.spec.retaining(np.flatnonzero(selected))
    return replace(spec, bandwidth=windows and windows.bandwidth)


@dataclass(frozen=True)
class Repetition:
    """A procedure as an estimator of the naive likelihood, which the bootstrap resamples."""

    procedure: Procedure
    spec: ErrorSpecification

    @property
    def terms(self) -> Terms:
        owner, selector = np.full(len(self.spec.naive.names), -1), self.procedure.selector
        if selector is not None:
            owner[self.spec.fixed_columns] = selector.terms.owner
        return Terms(owner, np.zeros(owner.max() + 1, dtype=int))

    def with_owners(self, owner: Array) -> Self:
        """Nothing changes, since a sample tells which columns it has."""
        return self

    def __call__(self, sample: Likelihood, /) -> Estimate:
        assert sample.row_numbers is not None
        starts = (some.start for some in self.spec.dataset.slices.values())
        pairs = zip(starts, sample.predictors, strict=True)
        columns = np.concatenate([start + predictor.columns.index for start, predictor in pairs])
        plain = np.isin(columns, self.spec.fixed_columns)
        kept = self.spec.fixed_columns.searchsorted(columns[plain])
        spec = self.spec.on_rows(sample.row_numbers, sample.weights).retaining(kept)
        solution: Any = self.procedure.solve(spec)
        selected = np.ones(len(kept), dtype=bool)
        if (selector := self.procedure.selector) is not None:
            fewer = selector.with_owners(selector.terms.owner[kept])
            wald, procedure = (
                Wald(solution, sample.dependence),
                replace(self.procedure, selector=fewer),
            )
            selected, _, solution = procedure.select(solution, wald, sample.dependence)
        if solution.trouble is not None:
            raise ValueError(solution.trouble.partition(":")[0])
        params, active = np.zeros(len(columns)), ~plain
        params[plain], active[plain] = solution.places(selected) @ solution.params, selected
        fit = Fit(sample.from_params(params), np.nan, outcome.CONVERGED, 0, 0.0)
        return Estimate(fit, np.flatnonzero(active))
