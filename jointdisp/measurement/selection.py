"""Penalized estimating equations, U(beta) = n p'(beta), along a path of growing alpha.

Inside, coefficients and alphas are multiplied by sqrt(n). Every penalty is homogeneous of degree
two, so the factor n disappears, and a standardized alpha reads as a threshold for z-values.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from ..selection.penalties import Penalty
from ..selection.quadratic import GroupPenalty, minimize_quadratic
from ..tools.linalg import make_definite
from ..tools.typing import Array
from .estimate import EquationFit, Solution, restricted_root, sparse_estimate, subspace
from .roots import Root, iterate
from .specification import ErrorSpecification

_FIRST_ALPHA = 0.1
# Alpha grows slowly where the criterion is decided, and quickly elsewhere.
_FINE_RATIO, _COARSE_RATIO, _FINE_FROM = 1.12, 1.45, 6.0
_MOST_STEPS, _MOST_FAILURES = 400, 3
# Enough to rank the steps; the chosen one is then solved in full.
_PATH_TOL = 2e-3


@dataclass(frozen=True)
class Candidates:
    """What is penalized, and how."""

    penalty: Penalty
    groups: list[list[int]]
    weights: Array
    """Each group's multiple of alpha."""
    standardize: bool


@dataclass(frozen=True)
class PathPoint:
    """One point of the path."""

    alpha: float
    root: Root
    selected: Array
    df: float


class PenalizedEquations:
    """The equations as seen by the penalty: sizes = offset + to_sizes @ unknowns."""

    def __init__(self, solution: Solution, candidates: Candidates) -> None:
        self.solution, self.candidates = solution, candidates
        self.root_n = solution.problem.nobs**0.5
        widths = [len(group) for group in candidates.groups]
        self.columns = np.concatenate(candidates.groups)
        self.owner = np.repeat(np.arange(len(widths)), widths)
        self.weights = candidates.weights * np.sqrt(widths)
        origin, matrix = solution.problem.coefficients()
        self.count = len(origin)
        lengths = np.linalg.norm(matrix[self.columns], axis=1)
        self._split(matrix[self.columns] / lengths[:, None])
        scale = np.diag(self.root_n * lengths)
        if candidates.standardize:
            information = self._information(solution.root.slope)
            blocks = (np.ix_(*[self.owner == group] * 2) for group in range(len(widths)))
            scale = linalg.block_diag(*(linalg.cholesky(information[at]) for at in blocks))
        self.offset = scale @ (origin[self.columns] / lengths)
        self.to_sizes = scale @ (matrix[self.columns] / lengths[:, None])
        self._split(self.to_sizes)
        self.information = self._information(solution.root.slope)
        self.rounding = 1e-10 * np.linalg.norm(self.to_sizes, axis=1) + 1e-13 * np.abs(self.offset)

    def _split(self, to_sizes: Array) -> None:
        """Directions that move one size each, and directions that move none."""
        count = len(to_sizes)
        orthogonal, triangle = np.linalg.qr(to_sizes.T, mode="complete")
        self.along = linalg.solve_triangular(triangle[:count], orthogonal[:, :count].T).T
        self.free = orthogonal[:, count:]

    def _profile(self, total: Array, slope: Array) -> tuple[Array, Array]:
        """The linearized equations for the sizes once the others are solved, and that solution.

        Both have a column for each size, and last the constant.
        """
        sides = np.column_stack([slope @ self.along, total])
        pushed = slope @ self.free
        solved = np.linalg.solve(self.free.T @ pushed, self.free.T @ sides)
        return self.along.T @ (sides - pushed @ solved), solved

    def _information(self, slope: Array) -> Array:
        matrix = self._profile(np.zeros(len(slope)), slope)[0][:, :-1]
        return make_definite((matrix + matrix.T) / 2)

    def _groups(self, alpha: float) -> GroupPenalty:
        alphas = alpha * self.root_n * self.weights
        return GroupPenalty(self.candidates.penalty, self.owner, alphas, 1.0)

    def sizes(self, params: Array) -> Array:
        sizes = self.offset + self.to_sizes @ params
        return np.where(np.abs(sizes) > self.rounding, sizes, 0.0)

    def _propose(self, groups: GroupPenalty, params: Array, total: Array, slope: Array) -> Array:
        """The step that solves the linearized penalized equations.

        Their slope is not symmetric, so they belong to no objective. Its symmetric part makes a
        quadratic, and the rest is moved into that quadratic's gradient until nothing changes.
        """
        try:
            profiled, solved = self._profile(total, slope)
            matrix, pull = profiled[:, :-1], profiled[:, -1]
            symmetric = make_definite((matrix + matrix.T) / 2)
        except np.linalg.LinAlgError:
            return np.full(len(params), np.nan)
        start, sizes = self.offset + self.to_sizes @ params, self.sizes(params)
        tol = 0.01 * self.solution.control.tol
        for _ in range(50):
            gradient = matrix @ (sizes - start) - pull
            before, sizes = sizes, minimize_quadratic(symmetric, gradient, sizes, groups, tol)
            moved = np.abs(self.along @ (sizes - before)).max()
            if moved <= max(tol, 1e-3 * np.abs(self.along @ (sizes - start)).max()):
                break
        change = sizes - start
        return self.along @ change + self.free @ (solved[:, -1] - solved[:, :-1] @ change)

    def _iterate(self, alpha: float, start: Array, known: Root | None, tol: float) -> PathPoint:
        groups = self._groups(alpha)

        def propose(params: Array, total: Array, slope: Array) -> Array:
            return self._propose(groups, params, total, slope)

        control, equations = (
            replace(self.solution.control, tol=tol),
            self.solution.problem.equations,
        )
        root = iterate(equations, start, control, propose, known, exact_slope=False)
        if root.converged:
            # The last step, too small to evaluate, is what makes the zeros exact.
            step = propose(root.params, root.total, root.slope)
            root = replace(root, params=root.params + step, total=root.total - root.slope @ step)
        sizes = self.sizes(root.params)
        active = groups.spread(groups.norms(sizes) > 0)
        selected = np.ones(self.count, dtype=bool)
        selected[self.columns] = active
        df = np.nan
        if root.converged:
            information = self.information[np.ix_(active, active)]
            ridge = np.diag(groups.majorizing_curvature(sizes)[active])
            df = np.trace(np.linalg.solve(information + ridge, information)) + self.free_df
        return PathPoint(alpha, root, selected, float(df))

    @property
    def free_df(self) -> float:
        return self.count - len(self.columns) + self.solution.problem.smoothing_df

    def solve(self, alpha: float, previous: Root, tol: float) -> PathPoint:
        """The solution that continues `previous`, or a sparser one where that branch ends."""
        first = step = self._iterate(alpha, previous.params, previous, tol)
        problem, groups, params = self.solution.problem, self._groups(alpha), previous.params
        while not step.root.converged:
            strengths = groups.norms(self.sizes(params)) / self.weights
            if not strengths.any():
                return first
            selected = np.ones(self.count, dtype=bool)
            selected[self.columns] = groups.spread(strengths > strengths[strengths > 0].min())
            sparser = restricted_root(
                problem.equations, params, *subspace(problem, selected), self.solution.control
            )
            if sparser is None:
                return first
            params, step = sparser, self._iterate(alpha, sparser, None, tol)
        return step

    def bend(self, step: PathPoint) -> Array:
        """What the penalty adds to the slope under the local quadratic approximation."""
        ridge = self._groups(step.alpha).majorizing_curvature(self.sizes(step.root.params))
        return (self.to_sizes.T * ridge) @ self.to_sizes

    def walk(self, last: float | None) -> Iterator[PathPoint]:
        """From the unpenalized root up to `last`, or until nothing is left."""
        solution = self.solution
        tol = max(solution.control.tol, _PATH_TOL)
        spreads = np.sqrt(self.information.diagonal())
        first = _FIRST_ALPHA * min(spreads.min(), 1 / spreads.max()) / self.root_n
        price = 2 * np.log(solution.problem.nobs)
        alpha, root, best, failures = first, solution.root, np.inf, 0
        for _ in range(_MOST_STEPS):
            if last is not None and alpha >= last * (1 - 1e-9):
                break
            step = self.solve(alpha, root, tol)
            yield step
            failures = 0 if step.root.converged else failures + 1
            if step.root.converged:
                root, best = step.root, min(best, step.root.deviance + price * step.df)
            if failures == _MOST_FAILURES or not self.sizes(root.params).any():
                break
            open_race = root.deviance + price * self.free_df <= best
            alpha *= _FINE_RATIO if open_race and alpha > _FINE_FROM * first else _COARSE_RATIO
        if last is not None:
            yield self.solve(last, root, tol)


def select(
    solution: Solution,
    specification: ErrorSpecification,
    candidates: Candidates,
    alpha: float | None,
    criterion: str,
) -> tuple[EquationFit, dict[str, Any]]:
    """The estimate at `alpha` or at the tuned step, and the path as plain data."""
    penalized = PenalizedEquations(solution, candidates)
    steps = list(penalized.walk(alpha))
    table = _table(solution, specification, steps, criterion)
    values = np.where(table["converged"], table["criterion"], np.inf)
    chosen = len(steps) - 1
    if alpha is None:
        # The trace in df falls under mere shrinkage, so the minimum tends to lie where the weakest
        # real term has lost most of a standard error. It decides the terms, not their shrinkage.
        best = steps[int(np.argmin(values))]
        alike = [(step.selected == best.selected).all() for step in steps] & table["converged"]
        chosen = int(np.argmax(alike)) if alike.any() else chosen
    step = steps[chosen]
    if step.root.converged:
        step = steps[chosen] = penalized.solve(step.alpha, step.root, solution.control.tol)
    if not step.root.converged:
        raise ValueError(
            f"The penalized estimating equations have no root at alpha = {step.alpha:.4g}, or "
            f"none was found in maxiter={solution.control.maxiter} steps. Try another alpha or "
            "penalty, or raise maxiter."
        )
    estimate = sparse_estimate(
        solution, specification, step.root, step.selected, penalized.bend(step)
    )
    origin, matrix = solution.problem.coefficients()
    params = np.array([np.where(s.selected, origin + matrix @ s.root.params, 0.0) for s in steps])
    params[~table["converged"]] = np.nan
    stop_reason = None
    if alpha is None and (penalized.sizes(steps[-1].root.params).any() or np.isinf(values[-1])):
        stop_reason = f"The path ends at alpha = {steps[-1].alpha:.4g}, before the empty model."
    return estimate, {
        "params": params,
        "table": _table(solution, specification, steps, criterion),
        "chosen": chosen,
        "criterion": criterion,
        "stop_reason": stop_reason,
    }


def _table(
    solution: Solution, specification: ErrorSpecification, steps: list[PathPoint], criterion: str
) -> dict[str, Array]:
    nobs = solution.problem.nobs
    converged = np.array([step.root.converged for step in steps])
    deviance = np.where(converged, [step.root.deviance for step in steps], np.nan)
    if specification.response.has_dispersion:
        # A normal deviance has no zero of its own; scaled by the full fit's variance it is n there.
        deviance += nobs - solution.root.deviance
    df = np.array([step.df for step in steps])
    criteria = {
        "bic": deviance + 2 * np.log(nobs) * df,
        "gcv": deviance / nobs / (1 - df / nobs) ** 2,
    }
    return {
        "alpha": np.array([step.alpha for step in steps]),
        "df": df,
        "deviance": deviance,
        **criteria,
        "criterion": criteria[criterion],
        "converged": converged,
    }
