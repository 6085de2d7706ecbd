"""Damped Newton's method. It only steps: `verdict.judge` says how the fit ended."""

from typing import NamedTuple

import numpy as np

from ..likelihood import Point
from ..tools.linalg import cholesky_solve, safe_inverse
from ..tools.records import changed
from ..tools.typing import Array
from .collapse import collapsed_row
from .outcome import OUTDONE, Fit
from .steps import (
    FIRST_REACH,
    NEAR_QUADRATIC,
    largest_change,
    length_within_edges,
    most_to_gain,
    rounding_slack,
    stand_in,
)
from .verdict import NEARLY, judge

TOLERANCE = 1e-6
MAX_ITERATIONS = 200
# Most fits are over by now. Later iterates are watched for a spike.
PATIENCE = 6
# On the way to a limit, each Newton step moves some row's log or logit by 1 or more.
DRIFT = 0.5


class _Direction(NamedTuple):
    step: Array
    gain: float
    """The slope of the log-likelihood along the whole step: twice the gain that is predicted."""
    concave: bool

    @property
    def violation(self) -> float:
        return self.gain**0.5


def _direction(point: Point, iteration: int) -> _Direction:
    """Newton's step where the likelihood is concave, and else one by a definite stand-in."""
    if (factor := point.factor) is not None:
        step = cholesky_solve(factor, point.gradient)
    else:
        # Near a limit, scoring asks for an enormous step in one direction; shortening the whole
        # step for its sake would starve the others.
        damping = np.diag(point.likelihood.unit_free * np.abs(point.gradient) / FIRST_REACH)
        step = (
            safe_inverse(point.definite_information(otherwise=stand_in(iteration)) + damping)
            @ point.gradient
        )
    return _Direction(step, abs(float(point.gradient.dot(step))), factor is not None)


def distance_to_maximum(point: Point) -> float:
    """sqrt(g' H^-1 g), in standard errors."""
    return _direction(point, 0).violation


def _is_last_step(point: Point, direction: _Direction, previous: float, tol: float) -> bool:
    """With many rows: whether a pass over them to confirm this step would be wasted.

    That needs quadratic convergence to promise `tol`, and no row to move enough to change the
    information in its fourth digit.
    """
    violation = direction.violation
    if not point.likelihood.is_tall or previous == np.inf or violation > 10 * NEARLY:
        return False
    promised = violation * (violation / previous) ** 2
    return promised <= tol / 4 and largest_change(point.likelihood, direction.step, 0.0) < 5e-4


def _leap_to_limit(point: Point, direction: _Direction) -> Point | None:
    """Where the tether stops a drift, if the likelihood bears that out.

    Near a limit the likelihood falls short of it by c exp(-s), and a Newton step adds just 1 to s.
    """
    step, gain, _ = direction
    resistance = -float(point.pull @ step)
    if not 0 < 20 * resistance < gain < 0.1:
        return None
    length = np.log(gain / resistance) - 1
    for share in (1.0, 0.25):
        if length * share > 1.5 and length_within_edges(point, length * share * step) == 1:
            trial = point.likelihood.at(point.coefficients + length * share * step)
            if trial.value > point.value + 0.65 * gain:  # more than the plain step would gain
                return trial
    return None


def _line_search(point: Point, direction: _Direction, length: float) -> tuple[Point | None, float]:
    """Armijo's backtracking."""
    step, gain, _ = direction
    floor = point.value - rounding_slack(point)
    if gain < NEARLY**2:
        floor -= NEARLY**2  # such a gain may be lost in the rounding of the residuals
    for _ in range(30):
        trial = point.likelihood.at(point.coefficients + length * step)
        if trial.value >= floor + 1e-4 * length * gain:
            return trial, length
        length *= 0.5 if trial.value > point.value - 10 * gain else 0.2
    return None, 0.0


class _Climb:
    """The iterate, and what the steps so far have shown."""

    def __init__(self, point: Point, tol: float) -> None:
        self.point, self.tol = point, tol
        self.reach, self.previous = FIRST_REACH, np.inf
        self.iteration = self.stagnant = 0
        self._look()

    def _look(self) -> None:
        self.direction = _direction(self.point, self.iteration)
        self.change = largest_change(self.point.likelihood, self.direction.step, DRIFT / 4)
        violation = self.direction.violation
        self.stagnant += self.change < DRIFT and 0.9 * self.previous < violation < NEARLY

    def ceiling(self) -> float:
        """A value that this climb cannot exceed."""
        _, gain, concave = self.direction
        return (
            self.point.value + most_to_gain(gain) if concave and gain < NEAR_QUADRATIC else np.inf
        )

    def has_arrived(self) -> bool:
        direction = self.direction
        if not direction.concave or self.change >= DRIFT:
            return False
        return direction.violation <= self.tol or _is_last_step(
            self.point, direction, self.previous, self.tol
        )

    def is_hopeless(self) -> bool:
        """Whether rounding error has taken over, or a dispersion collapses."""
        if self.stagnant >= 6 or not np.isfinite(self.direction.gain):
            return True
        spikes = self.iteration > PATIENCE and self.iteration % 2 == 0
        return self.iteration > 2 and collapsed_row(self.point, spikes) is not None

    def advance(self) -> bool:
        """Take a step, if any helps."""
        point, direction = self.point, self.direction
        drifts = direction.concave and self.change >= DRIFT
        trial = _leap_to_limit(point, direction) if drifts else None
        trial = trial or self._backtracked()
        if trial is None:
            return False
        self.point, self.previous = trial, direction.violation
        self.iteration += 1
        self._look()
        return True

    def _backtracked(self) -> Point | None:
        """A step within the reach, which grows and shrinks like a trust region."""
        point, direction = self.point, self.direction
        allowed = self.reach / max(self.change, self.reach)
        longest = min(allowed, length_within_edges(point, direction.step))
        trial, length = _line_search(point, direction, longest)
        if length < allowed or not direction.concave:
            self.reach = max(self.reach / 2, FIRST_REACH)
        elif allowed < 1:
            self.reach *= 2
        return trial


def newton(
    point: Point, maxiter: int = MAX_ITERATIONS, tol: float = TOLERANCE, needed: float = -np.inf
) -> Fit:
    """Climb from `point` until sqrt(g' H^-1 g), a distance in standard errors, is below `tol`,
    or until the value `needed` is out of reach."""
    if point.value == -np.inf:
        return judge(point, np.inf, 0, maxiter, tol)
    climb = _Climb(point, tol)
    while (ceiling := climb.ceiling()) >= needed and not (arrived := climb.has_arrived()):
        if climb.iteration == maxiter or climb.is_hopeless() or not climb.advance():
            break
    if ceiling < needed:
        return Fit(climb.point.coefficients, ceiling, OUTDONE, climb.iteration, np.nan)
    step, gain, _ = climb.direction
    violation = climb.direction.violation
    fit = judge(climb.point, violation, climb.iteration, maxiter, max(tol, violation * arrived))
    if not (arrived and fit.converged):
        return fit
    # The last step needs no evaluation: it squares the error that is left.
    step = step * length_within_edges(climb.point, step)
    return changed(fit, coefficients=fit.coefficients + step, value=fit.value + gain / 2)
