"""Proximal Newton's method for a penalized likelihood, on working sets."""

from __future__ import annotations

import numpy as np

from .._typing import Array
from ..likelihood import Point
from ..linalg import safe_inverse
from . import record
from .diagnosis import collapse, drift, flat_direction, largest_change
from .metric import Metric
from .newton import FIRST_REACH, NEARLY, rounding_slack
from .quadratic import GroupPenalty, minimize_quadratic
from .record import Fit

# Terms that may enter in one step, beyond half as many as there are already.
_ENTRANTS = 10


def _working_set(groups: GroupPenalty, sizes: Array, moving: Array, excess: Array) -> Array:
    """The terms in the model, and those outside that violate optimality most."""
    inside = (sizes > 0) | ~groups.cornered
    waiting = np.flatnonzero(moving & ~inside)
    room = _ENTRANTS + np.count_nonzero(inside) // 2
    if len(waiting) <= room:
        return moving
    inside[waiting[np.argsort(-groups.norms(excess)[waiting], kind="stable")[:room]]] = True
    return inside


def proximal_newton(
    point: Point,
    groups: GroupPenalty,
    metric: Metric,
    unit: Array,
    most: float,
    maxiter: int,
    tol: float,
) -> Fit:
    """Minimize -llf + penalty from `point`, until the optimality violation is below `tol`.

    `unit` is a first guess of each gradient's standard deviation, which the violation is
    measured in. The fit is abandoned once it keeps more than `most` coefficients.
    """
    likelihood, unit = point.likelihood, unit.copy()
    # At a boundary the information vanishes; these floors keep a drift from running away.
    least_unit = 1e-2 * unit * likelihood.unit_free
    least_curvature = (
        likelihood.unit_free * ~groups.spread(groups.cornered) / (FIRST_REACH * metric.scale)
    )
    x = metric.forward(point.coefficients)
    sizes = groups.norms(x)
    status, previous, stagnant, crowded = record.ITERATION_LIMIT, np.inf, 0, 0
    for iteration in range(maxiter + 1):
        gradient = -metric.gradient(point.gradient)
        slopes = groups.slopes(x, sizes, gradient)
        excess = slopes.residual / unit
        violation = float(np.abs(excess).max(initial=0.0))
        stagnant += violation < NEARLY**2 * 10 and violation > 0.9 * previous
        if violation <= tol or stagnant >= 4:
            status = record.CONVERGED
            break
        crowded = crowded + 1 if np.count_nonzero(x) > most else 0
        if crowded > 1:
            status = record.TOO_MANY_TERMS
            break
        if iteration == maxiter or (iteration % 8 == 7 and collapse(point) is not None):
            break
        working, index = groups.restrict(_working_set(groups, sizes, slopes.moving, excess))
        persist = iteration > 12 and iteration % 2 == 1
        hessian = metric.curvature(point.definite_information(index, persist), index)
        unit[index] = np.maximum(np.sqrt(hessian.diagonal()), least_unit[index])
        least = np.abs(gradient[index]) * least_curvature[index]
        hessian += np.diag(np.maximum(least - hessian.diagonal(), 0.0))
        ceiling = groups.value(sizes) - point.value + rounding_slack(point)
        if violation < NEARLY / 10:
            ceiling += NEARLY**2  # such a gain may be lost in the rounding of the residuals
        accuracy = max(tol / 4, min(0.02 * violation, 0.1))
        # Halfway to a minimum of a concave penalty may be uphill, so damping backs up halving.
        for attempt in range(48):
            if attempt % 3 == 0:
                damped = hessian * 8.0 ** (attempt // 3) if attempt else hessian
                step = np.zeros_like(x)
                step[index] = minimize_quadratic(
                    damped, gradient[index], x[index], working, accuracy
                )
                step[index] -= x[index]
                change = largest_change(likelihood, metric.backward(step), FIRST_REACH)
                step *= min(1.0, 2 * FIRST_REACH / max(change, 1.0))
            trial_x = x + 0.5 ** (attempt % 3) * step
            trial, trial_sizes = likelihood.at(metric.backward(trial_x)), groups.norms(trial_x)
            if groups.value(trial_sizes) - trial.value <= ceiling:
                break
        else:
            status = record.STALLED
            break
        point, x, sizes, previous = trial, trial_x, trial_sizes, violation
    suspects = collapse(point, failed=status != record.CONVERGED and iteration > 8)
    if suspects is not None:
        status = record.UNBOUNDED
    elif status == record.CONVERGED and np.count_nonzero(x) > most:
        status = record.TOO_MANY_TERMS
    elif status == record.CONVERGED and tol < NEARLY / 10:
        index = np.flatnonzero(groups.spread(slopes.moving))
        hessian = metric.curvature(point.definite_information(index, persist=True), index)
        step = np.zeros_like(x)
        step[index] = -safe_inverse(hessian) @ slopes.residual[index]
        suspects = drift(point, metric.backward(step))
        if suspects is None:
            held = hessian + np.diag(groups.majorizing_curvature(x)[index])
            suspects = flat_direction(point, metric.curvature(held, index, to_x=False), index)
        status = record.CONVERGED if suspects is None else record.BOUNDARY
    return Fit(point.coefficients, point.value, status, iteration, violation, suspects)
