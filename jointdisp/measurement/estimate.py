"""A solution on the data's scale, with its covariance."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..inference.covariance import Request, sandwich_of_equations
from ..tools.linalg import Factored
from ..tools.typing import Array
from .corrected import CorrectedCounts, CorrectedMoments
from .integral import IntegralScore
from .solution import Solution

# A fixed number keeps the size of a saved fit independent of the data's.
_CURVE_POINTS = 201


@dataclass(frozen=True)
class EquationFit:
    """Plain data."""

    params: Array
    basis: Array
    core: Array
    """The factors of the covariance of `params`. `core` goes on with each function's `theta`."""
    selected: Array
    naive: Array
    iterations: int
    violation: float
    notes: list[str]
    trouble: str | None = None
    """Why the root is not to be trusted."""
    doubt: str | None = None
    """Why the model is not."""
    selection: dict[str, Any] | None = None
    bandwidth: float | None = None
    grid: Array | None = None
    theta: Array | None = None
    theta_se: Array | None = None

    @property
    def covariance(self) -> Factored:
        """That of the retained parameters."""
        size = self.basis.shape[1]
        return Factored(self.basis[self.selected], self.core[:size, :size])


def _method_notes(solution: Solution) -> list[str]:
    spec, score = solution.problem.spec, solution.equations.score
    if isinstance(score, CorrectedCounts | CorrectedMoments):
        return ["The corrected score needs only the mean to be right."]
    notes = [
        f"The efficient score assumes the {spec.family} family, given the true covariates. "
        f"Working density: {'normal' if spec.working_mass is None else 'as given'}."
    ]
    if isinstance(score, IntegralScore) and score.shapes.are_held:
        notes.append(
            f"The terms in {spec.names[0]} are not defined far beyond its measured range, so they "
            "are held at their end values there."
        )
    return notes


def conclude(solution: Solution, selected: Array, request: Request) -> EquationFit:
    problem, root, places = solution.problem, solution.root, solution.places(selected)
    spec, size = problem.spec, len(solution.naive)
    spent = selected.sum() + problem.smoothing_df
    sandwich = sandwich_of_equations(solution.terms, spec.weights, solution.inverse, request, spent)
    unknowns = Factored(sandwich.basis, sandwich.core)
    estimate = EquationFit(
        params=places @ solution.params,
        basis=places @ problem.coefficients()[1][:, :size],
        core=unknowns.rows(slice(size)).matrix(),
        selected=selected,
        naive=places @ solution.naive,
        iterations=root.iterations,
        violation=root.violation,
        notes=spec.describe_error() + _method_notes(solution) + sandwich.notes,
        trouble=solution.trouble,
    )
    if estimate.trouble is None and not np.all(estimate.covariance.variances() > 0):
        trouble = "The sandwich covariance is singular: some rows are fitted exactly."
        estimate = replace(estimate, trouble=trouble)
    return _with_curves(estimate, solution, unknowns) if problem.functions else estimate


def _with_curves(estimate: EquationFit, solution: Solution, unknowns: Factored) -> EquationFit:
    windows, (origin, matrix) = solution.problem.local["windows"], solution.problem.curves()
    solved, size = windows.grid, len(estimate.core)
    grid = np.interp(np.linspace(0, len(solved) - 1, _CURVE_POINTS), np.arange(len(solved)), solved)
    matrix = np.tensordot(windows.interpolation(grid), matrix, axes=1)
    lines = np.vstack([np.eye(size, matrix.shape[2]), *matrix.transpose(1, 0, 2)])
    core = unknowns.transformed(lines).matrix()
    return replace(
        estimate,
        core=core,
        bandwidth=windows.bandwidth,
        grid=grid,
        theta=origin + matrix @ solution.root.params,
        theta_se=np.sqrt(np.abs(core.diagonal()[size:])).reshape(-1, len(grid)).T,
        notes=estimate.notes + ["The kernel is wider where the data are sparse."] * windows.widened,
    )
