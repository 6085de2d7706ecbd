"""Roots of estimating equations whose unknowns are in units of about one standard error."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..tools.typing import Array


class Evaluation(NamedTuple):
    total: Array
    slope: Any
    """Minus the Jacobian of `total`, if that was asked for."""


System = Callable[[Array, bool], Evaluation]
"""As many equations as unknowns, from those and from whether the slope is wanted."""
Proposal = Callable[[Array, Array, Array], Array]
"""The step from (params, total, slope) to the solution of the linearized problem."""

_HALVINGS = 6
# A root this many trust radii away from the start has run off to infinity.
_RUNAWAY = 12.0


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
    slope: Array
    iterations: int
    violation: float
    converged: bool


def newton_step(params: Array, total: Array, slope: Array) -> Array:
    try:
        return np.linalg.solve(slope, total)
    except np.linalg.LinAlgError:
        return np.full(len(params), np.nan)


def _iterate(system: System, start: Array, control: Control, propose: Proposal) -> Root:
    """Damped Newton steps, with Broyden's updates in place of new Jacobians while they serve.

    There is no objective to descend, so a step is accepted if the next one would be shorter.
    """
    params, state, fresh, iteration = start, system(start, True), True, 0
    while True:
        total, slope = state
        if not np.isfinite(total.sum() + slope.sum()):
            return Root(params, total, slope, iteration, np.inf, False)
        step = propose(params, total, slope)
        violation, found = float(np.abs(step).max(initial=0.0)), None
        if not violation <= control.tol:
            is_lost = np.linalg.norm(params - start) > _RUNAWAY * control.radius
            if iteration == control.maxiter or is_lost or (fresh and _is_adrift(slope, control)):
                break
            found = _damp(system, params, step, slope, control, propose, _HALVINGS * fresh)
        if found is None:  # at the root or at a dead end, which only a true Jacobian can confirm
            if fresh:
                break
            state, fresh = system(params, True), True
            continue
        step, reached, contraction = found
        params, iteration, fresh = params + step, iteration + 1, contraction > 0.5
        surprise = np.outer(total - reached - slope @ step, step) / (step @ step)
        state = system(params, True) if fresh else Evaluation(reached, slope + surprise)
    return Root(params, total, slope, iteration, violation, violation <= control.tol)


def _damp(
    system: System,
    params: Array,
    step: Array,
    slope: Array,
    control: Control,
    propose: Proposal,
    halvings: int,
) -> tuple[Array, Array, float] | None:
    """The part of the step to take, the equations there, and how much the step left shrinks."""
    length = float(np.linalg.norm(step))
    if not np.isfinite(length):
        return None
    for share in min(1.0, control.radius / length) / 2.0 ** np.arange(halvings + 1):
        trial = system(params + share * step, False).total
        if np.isfinite(trial).all():
            left = np.linalg.norm(propose(params + share * step, trial, slope)) / length
            if left < 1 - share / 8:
                return share * step, trial, float(left)
    return None


def _is_stable(slope: Array) -> bool:
    """Whether the equations fall through the root in every direction, as at the true value."""
    return bool(np.all(np.linalg.eigvals(slope).real > 0))


def _is_adrift(slope: Array, control: Control) -> bool:
    """Whether Newton's method would head for infinity, where the equations also tend to 0."""
    return control.flat > 0 and not (_is_stable(slope) and np.linalg.norm(slope, -2) > control.flat)


def follow(
    family: Callable[[float], System],
    start: Array,
    control: Control,
    propose: Proposal = newton_step,
    shortest: float = 1 / 32,
) -> tuple[Root | None, float]:
    """The root of family(1) that continues `start`, which is near one of family(0).

    The whole way is tried first, then stages down to the `shortest`. Without a penalty in
    `propose`, only stable roots count. Returns the root or None, and how far the family has one.
    """
    reached, stage, iterations = 0.0, 1.0, 0
    while stage >= shortest:
        target = min(reached + stage, 1.0)
        root = _iterate(family(target), start, control, propose)
        iterations += root.iterations
        if not root.converged or (propose is newton_step and not _is_stable(root.slope)):
            stage = (target - reached) / 2
        elif target == 1:
            return replace(root, iterations=iterations), 1.0
        else:
            start, reached = root.params, target
    return None, reached


def root_near(system: System, start: Array, control: Control) -> Root | None:
    return follow(lambda _: system, start, control, shortest=1)[0]
