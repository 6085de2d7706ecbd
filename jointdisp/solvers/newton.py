"""Damped Newton's method."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._typing import Array
from ..likelihood import KEPT_ROWS, Point
from ..linalg import safe_inverse, solve_definite
from . import record
from .diagnosis import collapse, drift, flat_direction, largest_change
from .record import Fit

TOLERANCE = 1e-6
MAX_ITERATIONS = 200
# Below this violation a stagnant or drifting fit is as good as floating point allows.
NEARLY = 1e-3
# Scoring steps before negative curvature is also tried.
_PATIENCE = 8
FIRST_REACH = 5.0


def rounding_slack(point: Point) -> float:
    """A fall in the log-likelihood that may be rounding error."""
    return 1e-13 * (abs(point.value) + point.likelihood.nobs)


def _line_search(point: Point, step: Array, gain: float, length: float) -> Point | None:
    floor = point.value - rounding_slack(point)
    if gain < NEARLY**2:
        floor -= NEARLY  # such a gain may be lost in the rounding of the residuals
    for _ in range(40):
        trial = point.likelihood.at(point.coefficients + length * step)
        if trial.value >= floor + 1e-4 * length * gain:
            return trial
        length *= 0.5 if trial.value > point.value - 10 * gain else 0.2
    return None


def _is_last_step(point: Point, step: Array, violation: float, previous: float, tol: float) -> bool:
    """With many rows: whether a pass over them to confirm this step would be wasted.

    That needs quadratic convergence to promise `tol`, and no row to move enough to change the
    information in its fourth digit.
    """
    promised = violation * (violation / previous) ** 2 if previous < np.inf else np.inf
    if point.likelihood.nrows <= KEPT_ROWS or promised > tol / 4 or violation > 10 * NEARLY:
        return False
    return largest_change(point.likelihood, step, matters=0.0) < 5e-4


def newton(point: Point, maxiter: int = MAX_ITERATIONS, tol: float = TOLERANCE) -> Fit:
    """Climb from `point` until sqrt(g' H^-1 g), a distance in standard errors, is below `tol`."""
    likelihood = point.likelihood
    if point.value == -np.inf:
        return Fit(point.coefficients, -np.inf, record.NO_START, 0, np.inf)
    # A drift is stopped while the information along it is still above rounding error.
    flat = max(1e-4, 1e-6 * np.sqrt(likelihood.nobs))
    previous = violation = np.inf
    reach, fallbacks, stagnant, status = FIRST_REACH, 0, 0, record.ITERATION_LIMIT
    for iteration in range(maxiter + 1):
        step = solve_definite(point.information(), point.gradient)
        concave = step is not None
        if step is None:
            fallbacks += 1
            persist = fallbacks > _PATIENCE and fallbacks % 2 == 1
            stand_in = point.definite_information(persist=persist)
            step = solve_definite(stand_in, point.gradient)
        gain = np.nan if step is None else abs(float(point.gradient @ step))
        if step is None or not np.isfinite(gain):
            status = record.STALLED
            break
        violation = np.sqrt(gain)
        stagnant += violation < NEARLY and violation > 0.9 * previous
        done = (violation <= tol and (concave or violation < flat)) or stagnant >= 4
        done = done or (concave and _is_last_step(point, step, violation, previous, tol))
        suspects = drift(point, step) if violation < flat else None
        if suspects is None and done and tol < NEARLY:
            suspects = flat_direction(point, point.information(), np.arange(likelihood.size))
        here = Fit(
            point.coefficients, point.value, record.BOUNDARY, iteration, violation, suspects, point
        )
        if suspects is not None:
            return here
        if done or (iteration >= _PATIENCE and iteration % 4 == 0):
            suspects = collapse(point, final=done)
            if suspects is not None:
                return replace(here, status=record.UNBOUNDED, suspects=suspects)
        if done and concave:
            # The last step needs no evaluation: it squares the error that is left. A long one
            # is part of a drift, which repeated warm starts would carry ever further.
            final = point.coefficients + step * (largest_change(likelihood, step, 0.05) < 0.5)
            return replace(
                here, coefficients=final, value=point.value + gain / 2, status=record.CONVERGED
            )
        if done or iteration == maxiter:
            status = record.SINGULAR if done else record.ITERATION_LIMIT
            break
        if not concave:
            # Near a boundary, scoring asks for an enormous step in one direction; shortening the
            # whole step for its sake would starve the others.
            damping = np.diag(likelihood.unit_free * np.abs(point.gradient) / FIRST_REACH)
            step = safe_inverse(stand_in + damping) @ point.gradient
            gain = float(point.gradient @ step)
        # A long step can land on a plateau, such as the Poisson limit, far from the maximum.
        change = largest_change(likelihood, step, matters=reach / 4)
        trial = _line_search(point, step, gain, reach / max(change, reach))
        reach = 2 * reach if concave and change > reach else FIRST_REACH
        if trial is None:
            status = record.STALLED
            break
        point, previous = trial, violation
    suspects = collapse(point, failed=iteration >= _PATIENCE)
    if suspects is not None:
        status = record.UNBOUNDED
    return Fit(point.coefficients, point.value, status, iteration, violation, suspects, point)
