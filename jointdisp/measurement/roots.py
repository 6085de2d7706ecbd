"""Roots of estimating equations whose unknowns are in units of about one standard error."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..tools.typing import Array
from .equations import Evaluation, System

Proposal = Callable[[Array, Array, Array], Array]
"""The step from (params, total, slope) to the solution of the linearized problem."""

_HALVINGS = 6
# A root this many trust radii away from the start has run off to infinity.
_RUNAWAY = 12.0
_SMALLEST_STAGE = 1 / 32


@dataclass(frozen=True)
class Control:
    """When to stop, the longest step to trust, and the least slope that is not flat."""

    maxiter: int
    tol: float
    radius: float
    flat: float = 0.0


@dataclass(frozen=True)
class Root:
    """Where the iteration ended. `violation` is the largest entry of the Newton step left."""

    params: Array
    total: Array
    deviance: float
    slope: Array
    iterations: int
    violation: float
    converged: bool


def newton_step(params: Array, total: Array, slope: Array) -> Array:
    try:
        return np.linalg.solve(slope, total)
    except np.linalg.LinAlgError:
        return np.full(len(params), np.nan)


def _is_finite(state: Evaluation) -> bool:
    return bool(np.isfinite(state.total).all() and np.isfinite(state.deviance))


def iterate(
    system: System,
    start: Array,
    control: Control,
    propose: Proposal = newton_step,
    known: Root | None = None,
    exact_slope: bool = True,
) -> Root:
    """Damped Newton steps, with Broyden's updates in place of new Jacobians while they serve.

    There is no objective to descend, so a step is accepted if the next one would be shorter.
    `known` supplies the equations and an approximate slope at `start`.
    """
    params, fresh = start, known is None
    state = (
        system.evaluate(start, True)
        if known is None
        else Evaluation(known.total, known.deviance, known.slope)
    )
    iteration, violation = 0, np.inf
    while True:
        slope = state.slope
        assert slope is not None
        if not (_is_finite(state) and np.isfinite(slope).all()):
            violation = np.inf
            break
        step = propose(params, state.total, slope)
        violation = float(np.abs(step).max(initial=0.0))
        if violation <= control.tol and (fresh or not exact_slope):
            break
        if violation <= control.tol:
            state, fresh = system.evaluate(params, True), True
            continue
        if iteration == control.maxiter:
            break
        if np.linalg.norm(params - start) > _RUNAWAY * control.radius:
            break
        if fresh and control.flat and _is_adrift(slope, control.flat):
            break
        found = _damp(system, params, step, slope, control, propose, _HALVINGS if fresh else 0)
        if found is None:
            if fresh:
                break
            state, fresh = system.evaluate(params, True), True
            continue
        step, trial, contraction = found
        params, iteration = params + step, iteration + 1
        fresh = contraction > 0.5
        if fresh:
            state = system.evaluate(params, True)
        else:
            surprise = state.total - trial.total - slope @ step
            state = replace(trial, slope=slope + np.outer(surprise, step) / (step @ step))
    converged = violation <= control.tol
    return Root(params, state.total, state.deviance, slope, iteration, violation, converged)


def _damp(
    system: System,
    params: Array,
    step: Array,
    slope: Array,
    control: Control,
    propose: Proposal,
    halvings: int,
) -> tuple[Array, Evaluation, float] | None:
    """The part of the step to take, the equations there, and how much the step left shrinks."""
    length = float(np.linalg.norm(step))
    if not np.isfinite(length):
        return None
    for share in min(1.0, control.radius / length) / 2.0 ** np.arange(halvings + 1):
        trial = system.evaluate(params + share * step)
        if _is_finite(trial):
            left = np.linalg.norm(propose(params + share * step, trial.total, slope)) / length
            if left < 1 - share / 8:
                return share * step, trial, float(left)
    return None


def is_stable(slope: Array) -> bool:
    """Whether the equations fall through the root in every direction, as at the true value."""
    return bool(np.all(np.linalg.eigvals(slope).real > 0))


def _is_adrift(slope: Array, flat: float) -> bool:
    """Whether Newton's method would head for infinity, where the equations also tend to 0."""
    return not is_stable(slope) or np.linalg.svd(slope, compute_uv=False)[-1] < flat


def follow(
    family: Callable[[float], System], start: Array, control: Control
) -> tuple[Root | None, float]:
    """The stable root of family(1) that continues `start`, a root of family(0).

    The whole way is tried first, then shorter stages. Returns the last root found, if any, and
    how far it is along the family.
    """
    root, reached, stage, iterations = None, 0.0, 1.0, 0
    while reached < 1 and stage >= _SMALLEST_STAGE:
        target = min(reached + stage, 1.0)
        trial = iterate(family(target), start if root is None else root.params, control)
        iterations += trial.iterations
        if trial.converged and is_stable(trial.slope):
            root, reached = replace(trial, iterations=iterations), target
        else:
            stage = (target - reached) / 2
    return root, reached
