"""The root of the unpenalized equations, at the quadrature that it needs."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..tools.naming import listing
from ..tools.typing import Array
from .equations import Equations
from .integral import IntegralScore
from .methods import build_score
from .problem import Problem, build_problem
from .roots import Control, Root, follow, root_near
from .specification import ErrorSpecification

# Finer quadrature is taken up while it moves the root by more standard errors than the first;
# a fit that it still moves by more than the second is flagged.
_REFINE_ABOVE, _UNRESOLVED_ABOVE = 0.03, 0.2
_MODERATE_COUNT = 100.0


@dataclass(frozen=True)
class Solution:
    problem: Problem
    equations: Equations
    control: Control
    root: Root
    inverse: Array
    """How the root moves with the equations: without a penalty, the inverse of their slope."""
    naive: Array
    """The plain coefficients that ignore the error."""
    trouble: str | None = None

    @cached_property
    def terms(self) -> Array:
        """What one copy of each row adds to the equations, less the average under a penalty."""
        spec = self.problem.spec
        terms = self.equations.terms(self.root.params, spec.error_influence())
        return terms - np.average(terms, axis=0, weights=spec.weights)

    @property
    def params(self) -> Array:
        """The plain coefficients."""
        origin, matrix = self.problem.coefficients()
        return origin + matrix @ self.root.params

    def places(self, selected: Array) -> Array:
        """From its own coefficients, which are all or just the selected ones, to all."""
        places = np.diag(selected).astype(float)
        return places if len(self.naive) == len(selected) else places[:, selected]


def naive_root(problem: Problem, equations: Equations, tol: float) -> Root | None:
    control = Control(100, tol, radius=problem.spec.naive.nobs**0.5)
    return root_near(equations.with_error_share(0.0), problem.start, control)


def solve(spec: ErrorSpecification, method: str, maxiter: int, tol: float) -> Solution:
    """The root that continues the naive estimate as the error variance grows from 0."""
    scored, problem = build_score(spec, method), build_problem(spec)
    equations, nobs = problem.equations(*scored), spec.naive.nobs
    if (naive := naive_root(problem, equations, tol)) is None:
        remedy = "Use a larger bandwidth" if problem.functions else "Remove a term, or raise tol"
        raise ValueError(
            f"The estimating equations have no root, even without a correction. {remedy}."
        )
    control = Control(maxiter, tol, radius=nobs**0.5, flat=0.1 / nobs)
    root, reached = _from_naive(equations, naive.params, control)
    if root is None:
        course = f"The root exists up to about {reached:.0%} of the error variance, and is lost."
        course = course if reached else f"None was found in maxiter={maxiter} steps."
        raise ValueError(_no_root_message(spec, method, course))
    origin, matrix = problem.coefficients()
    inverse = np.linalg.inv(root.slope)
    solution = Solution(problem, equations, control, root, inverse, origin + matrix @ naive.params)
    return _refined(solution)


def _from_naive(equations: Equations, start: Array, control: Control) -> tuple[Root | None, float]:
    """Large counts are divided first, and then grow back.

    They fix the true covariate so sharply that, at the naive estimate, no value of it within the
    error's reach explains some rows, and those would dominate the equations.
    """
    score, excess = equations.score, equations.score.y.mean() / _MODERATE_COUNT
    if not (isinstance(score, IntegralScore) and score.law.family.name == "poisson" and excess > 3):
        return follow(equations.with_error_share, start, control)

    def regrown(share: float) -> Equations:
        divisor, offsets = excess ** (1 - share), equations.offsets.copy()
        offsets[:, 0] -= np.log(divisor)
        return replace(equations, score=replace(score, y=score.y / divisor), offsets=offsets)

    root, reached = follow(regrown(0.0).with_error_share, start, replace(control, tol=0.05))
    return (root, reached) if root is None else (follow(regrown, root.params, control)[0], 0.0)


def _refined(solution: Solution) -> Solution:
    spec, shift = solution.problem.spec, 0.0
    while (score := solution.equations.score.refined()) is not None:
        finer, root = replace(solution.equations, score=score), solution.root
        errors = np.sqrt(spec.weights @ (solution.terms @ solution.inverse.T) ** 2)
        shift = np.max(np.abs(solution.inverse @ (finer(root.params).total - root.total)) / errors)
        if shift <= _REFINE_ABOVE:
            break
        moved = root_near(finer, root.params, solution.control)
        if moved is None:
            course = "The root found at first vanished under finer quadrature."
            raise ValueError(_no_root_message(spec, "efficient", course))
        moved = replace(moved, iterations=root.iterations + moved.iterations)
        solution = replace(
            solution, equations=finer, root=moved, inverse=np.linalg.inv(moved.slope)
        )
    if shift <= _UNRESOLVED_ABOVE:
        return solution
    trouble = (
        f"The integrals over {listing(spec.names)} are not resolved: the finest quadrature still "
        f"moved the estimate by {shift:.2g} standard errors. A term is rough, or the response "
        "fixes the true value far better than the measurement does. Use smoother terms, or enter "
        "the variable linearly."
    )
    return replace(solution, trouble=trouble)


def _no_root_message(spec: ErrorSpecification, method: str, course: str) -> str:
    cause = "the variance that the other covariates leave to the variable"
    if spec.law.has_variance:
        cause += ", or for the residual variance, which the correction would make negative"
    if method == "efficient" and spec.family == "poisson":
        cause += ", or the counts are overdispersed"
    other = "efficient" if method == "corrected" else "corrected"
    return (
        f"The estimating equations have no root at the error variance of {listing(spec.names)}. "
        f"{course} The error is too large for the number of rows, or for {cause}. Check the error "
        f"variance, or use fewer terms{f', or try method={other!r}' * (spec.family != 'binomial')}."
    )
