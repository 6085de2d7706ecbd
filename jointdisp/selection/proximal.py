"""Proximal Newton's method for a penalized likelihood, on working sets."""

from dataclasses import replace

import numpy as np

from ..fitting import outcome
from ..fitting.collapse import collapsed_row
from ..fitting.outcome import Fit
from ..fitting.steps import (
    FIRST_REACH,
    largest_change,
    length_within_edges,
    rounding_slack,
    stand_in,
)
from ..fitting.verdict import NEARLY, judge
from ..likelihood import Point
from ..tools.linalg import largest_size, plus_diagonal
from ..tools.typing import Array
from .metric import Metric
from .quadratic import GroupPenalty, Slopes, minimize_quadratic

# Terms that may enter in one step, beyond half as many as there are already.
_ENTRANTS = 10
_SOON = 6
# Each keeps what was computed for its rows.
_MOST_PLATEAUS = 8
# Multiples of the Hessian, as in Levenberg and Marquardt's method.
_DAMPINGS = (8.0 ** np.arange(16)).tolist()


def _working_set(groups: GroupPenalty, sizes: Array, moving: Array, excess: Array) -> Array:
    """The terms in the model, and those outside that violate optimality most."""
    inside = (sizes > 0) | groups.smooth
    waiting = (moving & ~inside).nonzero()[0]
    room = _ENTRANTS + np.count_nonzero(inside) // 2
    if len(waiting) <= room:
        return moving
    inside[waiting[np.argsort(-groups.norms(excess)[waiting], kind="stable")[:room]]] = True
    return inside


class Plateaus:
    """Minima at which the penalty shrinks none of the retained terms.

    Each is the maximum likelihood of its terms, and so the end of the descents for many alphas.
    """

    def __init__(self) -> None:
        self._points: dict[bytes, Point] = {}

    @staticmethod
    def _key(groups: GroupPenalty, sizes: Array) -> bytes | None:
        is_shrunk = np.count_nonzero(groups.penalty.derivative(sizes, groups.alphas) * sizes)
        return None if is_shrunk else (sizes > 0).tobytes()

    def add(self, groups: GroupPenalty, sizes: Array, point: Point) -> None:
        if (key := self._key(groups, sizes)) is not None and len(self._points) < _MOST_PLATEAUS:
            self._points.setdefault(key, point)

    def ahead(self, groups: GroupPenalty, x: Array) -> Point | None:
        """The one that a descent is bound for once it has reached x, if that is known."""
        key = self._key(groups, groups.norms(x)) if self._points else None
        return None if key is None else self._points.get(key)


class _Descent:
    """The iterate, in the coordinates x of the metric."""

    def __init__(self, point: Point, groups: GroupPenalty, metric: Metric, unit: Array) -> None:
        self.groups, self.metric, self.unit = groups, metric, unit.copy()
        # At a limit the information vanishes; this floor keeps the violation from growing with it.
        self._least_unit = 1e-2 * unit * point.likelihood.unit_free
        drifting = point.likelihood.unit_free & ~groups.spread(groups.cornered)
        self._drift = drifting / (FIRST_REACH * metric.scale)
        self.violation, self.objective, self.stagnant = np.inf, np.inf, 0
        self._move_to(point, metric.forward(point.coefficients), None)

    def _move_to(self, point: Point, x: Array, ceiling: float | None) -> bool:
        """Unless the objective there exceeds the `ceiling`."""
        objective = self.groups.value(sizes := self.groups.norms(x)) - point.value
        if ceiling is not None and not objective <= ceiling:
            return False
        self.point, self.x, self.sizes = point, x, sizes
        self.gradient = -self.metric.gradient(point.gradient)
        self.slopes = self.groups.slopes(x, self.sizes, self.gradient)
        self.excess = self.slopes.residual / self.unit
        previous, self.violation = self.violation, largest_size(self.excess)
        before, self.objective = self.objective, objective
        is_idle = self.violation < 10 * NEARLY**2 or (
            self.violation > NEARLY and self.objective > before - NEARLY**2
        )
        self.stagnant += is_idle and self.violation > 0.9 * previous
        return True

    def _hessian(self, index: Array, iteration: int) -> Array:
        """A definite Hessian on the working set, which allows no free coefficient a wild step."""
        hessian = self.metric.curvature(
            self.point.definite_information(index, stand_in(iteration)), index
        )
        diagonal = hessian.diagonal()
        self.unit[index] = np.maximum(np.sqrt(diagonal), self._least_unit[index])
        lack = (np.abs(self.gradient) * self._drift)[index] - diagonal
        return (
            plus_diagonal(hessian, np.maximum(lack, 0.0)) if np.count_nonzero(lack > 0) else hessian
        )

    def _step(
        self, hessian: Array, groups: GroupPenalty, index: Array, slopes: Slopes, accuracy: float
    ) -> Array:
        step, start = np.zeros(len(self.x)), self.x[index]
        end = minimize_quadratic(hessian, self.gradient[index], start, groups, accuracy, slopes)
        step[index] = end - start
        scaled = self.metric.backward(step)
        change = largest_change(self.point.likelihood, scaled, FIRST_REACH)
        reach = 2 * FIRST_REACH / max(change, 1.0)
        return step * min(reach, length_within_edges(self.point, scaled))

    def _leap_to(self, end: Point | None, ceiling: float) -> bool:
        if end is None or end is self.point:
            return False
        return self._move_to(end, self.metric.forward(end.coefficients), ceiling)

    def advance(self, tol: float, iteration: int, plateaus: Plateaus | None) -> bool:
        """Take a step, if any helps."""
        groups, point = self.groups, self.point
        members = _working_set(groups, self.sizes, self.slopes.moving, self.excess)
        some, index = groups.restrict(members)
        slopes = self.slopes if some is groups else self.slopes.restrict(members, index)
        hessian = self._hessian(index, iteration)
        ceiling = self.objective + rounding_slack(point)
        if self.violation < NEARLY / 10:
            ceiling += NEARLY**2  # such a gain may be lost in the rounding of the residuals
        accuracy = max(tol / 4, min(0.02 * self.violation, 0.1))
        # Halfway to a minimum of a concave penalty may be uphill, so damping backs up halving.
        for damping in _DAMPINGS:
            step = self._step(hessian * damping, some, index, slopes, accuracy)
            if plateaus and self._leap_to(plateaus.ahead(groups, self.x + step), ceiling):
                return True
            for length in (1.0, 0.5, 0.25):
                x = self.x + length * step
                if self._move_to(point.likelihood.at(self.metric.backward(x)), x, ceiling):
                    return True
        return False

    @property
    def _retained(self) -> Array:
        return np.flatnonzero(self.groups.spread((self.sizes > 0) | ~self.groups.cornered))

    def collapses(self, spikes: bool) -> bool:
        return collapsed_row(self.point.restrict(self._retained), spikes) is not None

    def verdict(self, iterations: int, maxiter: int, tol: float) -> Fit:
        """That on the model of the retained coefficients."""
        point, groups, index = self.point, self.groups, self._retained
        ridge = np.diag(groups.majorizing_curvature(self.x)[index])
        curvature = self.metric.curvature(ridge, index, to_x=False)
        fit = judge(point.restrict(index), self.violation, iterations, maxiter, tol, curvature)
        return replace(fit, point=None).embedded(index, len(self.x))


def proximal_newton(
    point: Point,
    groups: GroupPenalty,
    metric: Metric,
    unit: Array,
    most: float,
    maxiter: int,
    tol: float,
    plateaus: Plateaus | None = None,
) -> Fit:
    """Minimize -llf + penalty from `point`, until the optimality violation is below `tol`.

    `unit` is a first guess of each gradient's standard deviation, which the violation is
    measured in. The fit is abandoned once it keeps more than `most` coefficients. With `plateaus`,
    which it uses and adds to, it is trusted to have an ordinary maximum, and is judged only if it
    does not get there soon.
    """
    descent, crowded = _Descent(point, groups, metric, unit), 0
    for iteration in range(maxiter + 1):
        crowded = crowded + 1 if np.count_nonzero(descent.x) > most else 0
        if descent.violation <= tol or descent.stagnant >= 4 or crowded > 1 or iteration == maxiter:
            break
        if iteration % 4 == 3 and descent.collapses(spikes=iteration > 4):
            break
        if not descent.advance(tol, iteration, plateaus):
            break
    if plateaus and descent.violation <= tol and iteration <= _SOON and not crowded:
        plateaus.add(groups, descent.sizes, point := descent.point)
        return Fit(point.coefficients, point.llf, outcome.CONVERGED, iteration, descent.violation)
    fit = descent.verdict(iteration, maxiter, tol)
    is_crowded = crowded > 0 and fit.status != outcome.UNBOUNDED
    return replace(fit, status=outcome.TOO_MANY_TERMS) if is_crowded else fit
