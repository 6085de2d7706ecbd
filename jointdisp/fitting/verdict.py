"""How a fit ended. Solvers only step; `judge` alone decides, in this order:

no start     The likelihood is not finite.
unbounded    A dispersion collapses: see `collapse`.
iteration limit, stalled
             The gradient is not small, and the solver ran out of iterations, or of ideas.
singular     The information is not positive definite.
boundary     The tether, not the data, holds the fit in some direction: see `likelihood`.
converged    None of these.
"""

import numpy as np

from ..likelihood import Point
from ..tools.linalg import cholesky, safe_inverse
from ..tools.typing import Array
from . import outcome
from .collapse import blame_for_collapse, collapsed_row
from .outcome import Fit

# A gradient of this many standard errors is small. Solvers aim at 1e-6, and rounding stops them
# above that only for a response with over ten digits in common.
NEARLY = 1e-3


def held_share(tether: float) -> float:
    """The tether's share of the information in a direction, above which it holds the fit.

    That share is above 1e-2 at a limit. Under the usual tether it is below 1e-6 where the logs and
    logits of a thousand rows have standard errors below 30.
    """
    return min(1e8 * tether, 3e-3)


def _tether_shares(point: Point, covariance: Array) -> Array | None:
    """Each coefficient's part in the directions that the tether holds, or None without any."""
    likelihood, enough = point.likelihood, held_share(point.likelihood.tether)
    plain = likelihood.family.units is None and all(
        likelihood.predictors[at].link is likelihood.predictors[at].scale
        for at in likelihood.tethered
    )
    # Scaled columns have a mean square near 1, which bounds the shares without a pass over rows.
    if (
        plain
        and likelihood.tether * likelihood.nobs * len(covariance) * covariance.trace() < enough
    ):
        return None
    shares = (point.tether_information() * covariance).sum(axis=1)
    held = np.zeros_like(shares)
    for some in likelihood.slices:
        if shares[some].sum() > enough:
            held[some] = np.abs(shares[some])
    return held if held.any() else None


def _is_concave(point: Point) -> bool:
    if point.factor is not None:
        return True
    # Far along a drift, the curvature may be lost in the rounding of the other directions.
    tethered = bool(point.likelihood.tethered)
    return tethered and cholesky(point.information() + point.tether_information()) is not None


def _status(
    point: Point, is_stationary: bool, exhausted: bool, penalty_curvature: Array | None
) -> tuple[str, Array | None]:
    if point.value == -np.inf:
        return outcome.NO_START, None
    if (row := collapsed_row(point)) is not None:
        return outcome.UNBOUNDED, blame_for_collapse(point, row)
    if not is_stationary:
        return outcome.ITERATION_LIMIT if exhausted else outcome.STALLED, None
    if penalty_curvature is None and not _is_concave(point):
        return outcome.SINGULAR, None
    if not point.likelihood.tethered:
        return outcome.CONVERGED, None
    held = 0.0 if penalty_curvature is None else penalty_curvature
    shares = _tether_shares(point, safe_inverse(point.definite_information() + held))
    return outcome.CONVERGED if shares is None else outcome.BOUNDARY, shares


def judge(
    point: Point,
    violation: float,
    iterations: int,
    maxiter: int,
    tol: float,
    penalty_curvature: Array | None = None,
) -> Fit:
    """The verdict on the point where a solver stopped, `violation` standard errors from optimal.

    With a `penalty_curvature` the point maximizes something other than the likelihood, whose own
    information then need not be definite.
    """
    exhausted = iterations >= maxiter
    is_stationary = violation <= (tol if exhausted else max(tol, NEARLY))
    status, suspects = _status(point, is_stationary, exhausted, penalty_curvature)
    return Fit(point.coefficients, point.llf, status, iterations, violation, suspects, point)
