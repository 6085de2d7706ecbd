"""Solving the unpenalized equations, and turning a solution into an estimate."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from ..tools.naming import listing
from ..tools.typing import Array
from .equations import Equations, Restricted, SampledSlope, System
from .integral import IntegralScore
from .problem import Problem
from .profile import ProfileEquations
from .roots import Control, Root, follow, is_stable, iterate
from .specification import ErrorSpecification

# Finer quadrature is taken up while it moves the root by more standard errors than the first;
# a fit that it still moves by more than the second is flagged.
_REFINE_ABOVE, _UNRESOLVED_ABOVE = 0.03, 0.2
_CURVE_POINTS = 201
_SAMPLE_ROWS = 2000
_MODERATE_COUNT, _GROWTH = 100.0, 8.0


@dataclass(frozen=True)
class EquationFit:
    """A solution on the data's scale, as plain data."""

    params: Array
    cov: Array
    selected: Array
    naive: Array
    iterations: int
    violation: float
    notes: list[str]
    trouble: str | None = None
    """Why the fit is not to be trusted."""
    bandwidth: float | None = None
    grid: Array | None = None
    theta: Array | None = None
    theta_se: Array | None = None


@dataclass(frozen=True)
class Solution:
    """The root of the full equations, at the quadrature that it needs."""

    problem: Problem
    root: Root
    variance: Array
    naive: Array
    control: Control
    trouble: str | None


def solve(
    problem: Problem, specification: ErrorSpecification, maxiter: int, tol: float
) -> Solution:
    """The root that continues the naive estimate as the error variance grows from 0."""
    control = Control(maxiter, tol, radius=problem.nobs**0.5)
    equations = problem.equations
    naive = iterate(equations.with_error_share(0.0), problem.start, replace(control, maxiter=100))
    if not naive.converged:
        remedy = "Use a larger bandwidth" if problem.functions else "Remove a term, or raise tol"
        raise ValueError(
            f"The estimating equations have no root, even without a correction. {remedy}."
        )
    search = replace(control, flat=0.1 / problem.nobs)
    root, reached = _find_root(equations, naive.params, search)
    if root is None or reached < 1:
        raise ValueError(_no_root_message(specification, reached, maxiter))

    influence, shift = specification.error_influence(), 0.0
    variance = equations.variance(root.params, influence)
    while (finer_score := equations.score.refined()) is not None:
        finer = equations.with_score(finer_score)
        inverse = np.linalg.inv(root.slope)
        errors = np.sqrt(np.einsum("ab,bc,ac->a", inverse, variance, inverse))
        change = finer.evaluate(root.params).total - root.total
        shift = float(np.max(np.abs(inverse @ change) / errors))
        if shift <= _REFINE_ABOVE:
            break
        moved = iterate(finer, root.params, search)
        if not (moved.converged and is_stable(moved.slope)):
            raise ValueError(_no_root_message(specification, None, maxiter))
        equations, root = finer, replace(moved, iterations=root.iterations + moved.iterations)
        variance = equations.variance(root.params, influence)
    trouble = None
    if not shift <= _UNRESOLVED_ABOVE:
        trouble = (
            f"The integrals over {listing(specification.names)} are not resolved: the finest "
            f"quadrature still moved the estimate by {shift:.2g} standard errors. A term is rough, "
            "or the response fixes the true value far better than the measurement does. "
            "Use smoother terms, or enter the variable linearly."
        )
    return Solution(
        replace(problem, equations=equations), root, variance, naive.params, control, trouble
    )


def _find_root(equations: Equations, naive: Array, control: Control) -> tuple[Root | None, float]:
    """The last root found, and the share of the error variance that it belongs to."""
    score = equations.score
    if isinstance(score, IntegralScore):
        excess = score.y.mean() / _MODERATE_COUNT
        if score.response.name == "poisson" and excess > 3 and score.error_var.any():
            return _from_smaller_counts(equations, naive, control, excess)
        root = None if score.tabulated else _with_sampled_slope(equations, naive, control)
        if root is not None:
            return root, 1.0
    return follow(equations.with_error_share, naive, control)


def _from_smaller_counts(
    equations: Equations, naive: Array, control: Control, excess: float
) -> tuple[Root | None, float]:
    """Solve for counts divided by `excess` first, and then let them grow back.

    Large counts fix the true covariate so sharply that, at the naive estimate, no value of it
    within the error's reach explains some rows, and those would dominate the equations.
    """

    def regrown(share: float) -> Equations:
        divisor, score = excess ** (1 - share), equations.score
        offsets = equations.offsets.copy()
        offsets[:, 0] -= np.log(divisor)
        return replace(equations, score=replace(score, y=score.y / divisor), offsets=offsets)

    rough = replace(control, tol=0.05)
    root, reached = follow(regrown(0.0).with_error_share, naive, rough)
    if root is None or reached < 1:
        return root, reached
    for share in np.linspace(0, 1, int(np.log(excess) / np.log(_GROWTH)) + 2)[1:]:
        root = iterate(regrown(share), root.params, control if share == 1 else rough)
    return (root, 1.0) if root.converged and is_stable(root.slope) else (None, 0.0)


def _with_sampled_slope(equations: Equations, start: Array, control: Control) -> Root | None:
    """The root, if Jacobians from a few rows lead to it: those of all rows cost much more."""
    every = len(equations.weights) // _SAMPLE_ROWS
    if every < 3:
        return None
    nearly = replace(control, tol=max(control.tol, 0.03))
    rough = iterate(SampledSlope(equations, every), start, nearly, exact_slope=False)
    if not rough.converged:
        return None
    # The one full Jacobian is taken here, close enough to the root to serve the covariance too.
    root = iterate(equations, rough.params, control, exact_slope=False)
    root = replace(root, iterations=root.iterations + rough.iterations)
    return root if root.converged and is_stable(root.slope) else None


def _no_root_message(specification: ErrorSpecification, reached: float | None, maxiter: int) -> str:
    if reached is None:
        course = "The root found at first vanished under finer quadrature."
    elif reached:
        course = (
            f"The root exists up to about {reached:.0%} of the error variance, and is lost there."
        )
    else:
        course = f"None was found in maxiter={maxiter} steps."
    cause = "the variance that the other covariates leave to the variable"
    if specification.response.has_dispersion:
        cause += ", or for the residual variance, which the correction would make negative"
    return (
        f"The estimating equations have no root at the error variance of "
        f"{listing(specification.names)}. {course} The error is too large for the number of rows, "
        f"or for {cause}. Check the error variance, or use fewer terms."
    )


def subspace(problem: Problem, selected: Array) -> tuple[Array, Array]:
    """A point, and orthonormal directions, that describe where the other coefficients are 0."""
    origin, matrix = problem.coefficients()
    if selected.all():
        return np.zeros(matrix.shape[1]), np.eye(matrix.shape[1])
    dropped = int(np.sum(~selected))
    orthogonal, triangle = np.linalg.qr(matrix[~selected].T, mode="complete")
    place = linalg.solve_triangular(triangle[:dropped], -origin[~selected], trans="T")
    return orthogonal[:, :dropped] @ place, orthogonal[:, dropped:]


def restricted_root(
    system: System, start: Array, point: Array, directions: Array, control: Control
) -> Array | None:
    """The root within a subspace, reached by moving the subspace there from `start`."""
    away = start - point - directions @ (directions.T @ (start - point))

    def on_the_way(share: float) -> Restricted:
        return Restricted(system, point + (1 - share) * away, directions)

    # Dropping a strong term can move the others very far, and that is no runaway.
    radius = control.radius + float(np.linalg.norm(away))
    root, reached = follow(
        on_the_way, directions.T @ (start - point), replace(control, radius=radius)
    )
    return None if root is None or reached < 1 else on_the_way(1.0).expand(root.params)


def full_estimate(solution: Solution) -> EquationFit:
    """The estimate that keeps every coefficient."""
    root = solution.root
    selected = np.ones(len(solution.problem.coefficients()[0]), dtype=bool)
    return _estimate(solution, root, root.slope, solution.variance, selected, solution.naive)


def sparse_estimate(
    solution: Solution, specification: ErrorSpecification, root: Root, selected: Array, bend: Array
) -> EquationFit:
    """The estimate at a root with zeros, where a penalty adds `bend` to the slope."""
    problem = solution.problem
    equations = problem.equations
    naive = restricted_root(
        equations.with_error_share(0.0),
        solution.naive,
        *subspace(problem, selected),
        solution.control,
    )
    slope = equations.evaluate(root.params, True).slope
    assert slope is not None
    variance = equations.variance(root.params, specification.error_influence())
    return _estimate(solution, root, slope + bend, variance, selected, naive)


def _estimate(
    solution: Solution,
    root: Root,
    slope: Array,
    variance: Array,
    selected: Array,
    naive: Array | None,
) -> EquationFit:
    problem = solution.problem
    directions = subspace(problem, selected)[1]
    response = directions @ np.linalg.solve(directions.T @ slope @ directions, directions.T)
    origin, matrix = problem.coefficients()
    carried = matrix @ response
    cov = carried @ variance @ carried.T
    cov = np.where(np.outer(selected, selected), (cov + cov.T) / 2, np.nan)
    trouble = solution.trouble
    if trouble is None and not np.all(cov.diagonal()[selected] > 0):
        trouble = "The sandwich covariance is singular: some rows are fitted exactly."
    estimate = EquationFit(
        params=np.where(selected, origin + matrix @ root.params, 0.0),
        cov=cov,
        selected=selected,
        naive=np.where(selected, np.nan if naive is None else origin + matrix @ naive, 0.0),
        iterations=root.iterations,
        violation=root.violation,
        notes=problem.notes,
        trouble=trouble,
    )
    return replace(estimate, **_curves(problem, root.params, response @ variance @ response.T))


def _curves(problem: Problem, params: Array, cov: Array) -> dict[str, Any]:
    equations: Equations = problem.equations
    if not isinstance(equations, ProfileEquations):
        return {}
    origin, matrix = problem.curves()
    solved = equations.windows.grid
    # A fixed number of points keeps the size of a saved fit independent of the data's.
    grid = np.interp(np.linspace(0, len(solved) - 1, _CURVE_POINTS), np.arange(len(solved)), solved)
    matrix = np.tensordot(equations.windows.interpolation(grid), matrix, axes=1)
    return {
        "bandwidth": equations.windows.bandwidth,
        "grid": grid,
        "theta": origin + matrix @ params,
        "theta_se": np.sqrt(np.sum((matrix @ cov) * matrix, axis=2)),
    }
