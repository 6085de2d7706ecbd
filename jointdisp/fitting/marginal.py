"""Fitting a model with absorbed factors, random intercepts or curves.

One round settles the mean, and then steps in the other parts by their average information and in
each variance by its own. That converges linearly, and is accelerated. The equations are not quite
the gradient of any one function, so a round counts as progress if it raises the restricted
likelihood or if it comes nearer to solving them.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..likelihood import MEAN, Likelihood
from ..likelihood.effects import Effects
from ..likelihood.laplace import Laplace
from ..likelihood.layout import Layout
from ..likelihood.marginal_point import MarginalPoint, marginal_values
from ..tools.linalg import cholesky, safe_inverse, solve_definite, submatrix
from ..tools.typing import Array
from . import outcome
from .acceleration import Anderson
from .collapse import collapsed_row
from .newton import DRIFT, MAX_ITERATIONS, PATIENCE, TOLERANCE
from .outcome import Fit
from .settling import Iterate, first_iterate, limited, settled
from .steps import FIRST_REACH
from .variances import VarianceStep, variance_step
from .verdict import NEARLY, held_share, judge

# Rounds are extrapolated while no variance changes by more than this factor in one.
_STEADY = 3.0
# A step that loses more than the slack is cut to this share, so many times at most.
_SLACK, _CUT, _MOST_CUTS = 0.3, 0.3, 4
# Cosines of successive steps: below the first they overshoot, and above the second they creep.
_REVERSED, _PARALLEL = -0.5, 0.9
# The multiples of the usual step that then follow.
_SHORTEST, _LONGEST = 1 / 16, 4.0


class _Round:
    """The equations at an iterate, and the step that they ask for."""

    def __init__(self, laplace: Laplace, free: Array, reach: float, fixes_variances: bool) -> None:
        self.laplace, layout = laplace, laplace.layout
        self.step, self.change = self._direction(free, reach)
        self.gain = abs(float(laplace.gradient @ self.step))
        self.is_cut = self.change > reach
        self.step *= reach / max(self.change, reach)
        steps = [variance_step(laplace, t, laplace.vector + self.step) for t in layout.shrunk]
        self.variance_steps = [s._replace(factor=1.0) for s in steps] if fixes_variances else steps
        self.violation = (self.gain + sum(s.squared_violation for s in self.variance_steps)) ** 0.5

    def _with_levels(self, free: Array, change: Array) -> tuple[Array, float]:
        """The whole step, and the most that it moves a unit-free linear predictor."""
        laplace, layout = self.laplace, self.laplace.layout
        step, largest = np.zeros(layout.size), 0.0
        step[free] = change
        for at, projection in laplace.stepping.items():
            own = limited(layout, at, projection.solve(laplace.gradient[layout.levels[at]]))
            step[layout.levels[at]] = own - projection.slopes @ step[layout.dense[at]]
            if layout.likelihood.predictors[at].unit_free:
                largest = max(largest, np.abs(layout.move(step, at)).max())
        return step, largest

    def _direction(self, free: Array, reach: float) -> tuple[Array, float]:
        """By the average information, with more of the expected one if that is wild or fails."""
        laplace, found = self.laplace, None
        gradient = laplace.reduced(laplace.gradient)[free]
        average = submatrix(laplace.average_information, free)
        scoring = submatrix(laplace.scoring_information, free)
        # Far from a log dispersion's solution, the two err in opposite ways (Halley's method).
        is_far = gradient @ safe_inverse(scoring) @ gradient > 10 + 1e-4 * laplace.likelihood.nobs
        for share in (0.5,) if is_far else (0.0, 0.1, 0.5):
            change = solve_definite(average + share * (scoring - average), gradient)
            if change is not None and (found := self._with_levels(free, change))[1] <= reach:
                break
        if found is not None:
            return found
        damping = np.diag(laplace.likelihood.unit_free[free] * np.abs(gradient) / reach)
        return self._with_levels(free, safe_inverse(scoring + damping) @ gradient)

    @cached_property
    def merit(self) -> float:
        laplace = self.laplace
        is_restricted = laplace.is_adjusted or bool(laplace.layout.shrunk)
        return marginal_values(laplace)[1 + is_restricted] + laplace.rows.value - laplace.rows.llf

    def improves_on(self, last: _Round) -> bool:
        return self.violation < last.violation or self.merit > last.merit - _SLACK

    @property
    def is_steady(self) -> bool:
        factors = (step.factor for step in self.variance_steps)
        return self.change < DRIFT and all(1 / _STEADY < factor < _STEADY for factor in factors)

    def following(self, length: float = 1.0) -> Iterate:
        laplace = self.laplace
        vector, variances = laplace.vector + length * self.step, laplace.variances.copy()
        for at, term in enumerate(laplace.layout.shrunk):
            step = self.variance_steps[at].times(length)
            vector[term.places] = step.rescaled(vector[term.places])
            variances[at] *= step.factor
        return Iterate(vector, variances, laplace.skew_gradient)

    @cached_property
    def units(self) -> Array:
        """One over a standard error, roughly. The mean's levels are settled anyway."""
        laplace, layout = self.laplace, self.laplace.layout
        squares = np.zeros(layout.size)
        for at, projection in laplace.weighing.items():
            squares[layout.dense[at]] = projection.information.diagonal()
            if at != MEAN:
                squares[layout.levels[at]] = projection.totals(projection.weights)
        return np.sqrt(np.r_[squares, [step.information for step in self.variance_steps]])

    @cached_property
    def heading(self) -> Array:
        """The direction of the step, in standard errors."""
        signed = [np.sign(s.score) * s.squared_violation**0.5 for s in self.variance_steps]
        heading = np.r_[self.step * self.units[: len(self.step)], signed]
        return heading / (np.linalg.norm(heading) or 1.0)


def _flat(vector: Array, variances: Array) -> Array:
    return np.r_[vector, np.log(variances)]


class _Rounds:
    def __init__(self, layout: Layout, free: Array, fixes_variances: bool) -> None:
        self.layout, self.free, self.fixes_variances = layout, free, fixes_variances
        self.anderson, self.length, self.reach = Anderson(), 1.0, FIRST_REACH

    def at(self, iterate: Iterate) -> _Round | None:
        if (laplace := settled(self.layout, iterate, self.free)) is None:
            return None
        found = _Round(laplace, self.free, self.reach, self.fixes_variances)
        return found if np.isfinite(found.violation) else None

    def _extrapolated(self, last: _Round) -> _Round | None:
        """Anderson's next round, if there is one and it comes about as near."""
        if last.is_steady:
            plain, size = last.following(), self.layout.size
            start, end = _flat(last.laplace.vector, last.laplace.variances), _flat(*plain[:2])
            if (ahead := self.anderson.extrapolate(start, end, last.units)) is None:
                return None
            # Backwards lies a fixed point that repels, or none at all.
            is_forward = (ahead - start) * last.units**2 @ (end - start) > 0
            if is_forward and np.abs(ahead - end)[size:].max(initial=0.0) < np.log(_STEADY):
                trial = self.at(Iterate(ahead[:size], np.exp(ahead[size:]), plain.skew))
                if trial is not None and trial.violation < 1.5 * last.violation:
                    return trial
        self.anderson.forget()
        return None

    def _plain(self, last: _Round) -> _Round | None:
        for cuts in range(_MOST_CUTS + 1):
            trial = self.at(last.following(self.length * _CUT**cuts))
            if trial is not None and trial.improves_on(last):
                break
        if trial is not None:
            cosine, is_slow = trial.heading @ last.heading, trial.violation > last.violation / 2
            if is_slow and cosine < _REVERSED:
                self.length = max(min(self.length / 2, 1.0), _SHORTEST)
            elif cosine >= _REVERSED:
                creeps = cosine > _PARALLEL and is_slow and last.gain < 1 and last.is_steady
                self.length = min(1.5 * self.length, _LONGEST if creeps else 1.0)
            # A drift towards a limit needs ever longer steps.
            is_drifting = last.is_cut and not cuts and cosine > 0 and last.gain < 1
            self.reach = 2 * self.reach if is_drifting else max(self.reach / 2, FIRST_REACH)
        return trial

    def after(self, last: _Round) -> _Round | None:
        return self._extrapolated(last) or self._plain(last)


def _effects(point: MarginalPoint, steps: list[VarianceStep]) -> Effects:
    laplace, layout = point.laplace, point.laplace.layout
    names, parts = [term.name for term in layout.shrunk], layout.likelihood.predictors
    levels = {
        p.name: laplace.vector[own] for p, own in zip(parts, layout.levels, strict=True) if p.groups
    }
    tethered = laplace.rows.tether_information(MEAN) * laplace.weighing[MEAN].lengths
    return Effects(
        levels,
        dict(zip(names, laplace.variances.tolist(), strict=True)),
        {
            n: 0.0 if s.has_vanished else float(s.shares.sum())
            for n, s in zip(names, steps, strict=True)
        },
        [name for name, step in zip(names, steps, strict=True) if step.has_vanished],
        point.values[0],
        point.values[2],
        bool(
            laplace.weighing[MEAN].totals(tethered).max(initial=0.0)
            > held_share(point.likelihood.tether)
        ),
    )


def _verdict(last: _Round, iterations: int, maxiter: int, tol: float) -> Fit:
    laplace, point = last.laplace, MarginalPoint(last.laplace)
    fit = judge(
        point, last.violation, iterations, maxiter, tol, np.zeros((point.likelihood.size,) * 2)
    )
    effects, status = _effects(point, last.variance_steps), fit.status
    at_zero = any(not t.is_curve and t.name in effects.vanished for t in laplace.layout.shrunk)
    if status == outcome.CONVERGED and (at_zero or effects.drifts):
        status = outcome.BOUNDARY
    elif status == outcome.CONVERGED and cholesky(laplace.scoring_information) is None:
        status = outcome.SINGULAR
    return replace(fit, status=status, effects=effects)


def solve_equations(
    layout: Layout,
    first: Iterate,
    free: Array,
    maxiter: int,
    tol: float,
    fixes_variances: bool = False,
) -> Fit:
    """Only the coefficients `free` move. The fit's value is the one by which models compare."""
    rounds = _Rounds(layout, free, fixes_variances)
    if (last := rounds.at(first)) is None:
        return Fit(first.vector[: layout.likelihood.size], -np.inf, outcome.NO_START, 0, np.inf)
    iteration, stagnant, nearest = 0, 0, np.inf
    while not (last.violation <= tol and last.change < DRIFT) and iteration < maxiter:
        stagnant += last.change < DRIFT and 0.9 * nearest < last.violation < NEARLY
        nearest = min(nearest, last.violation)
        is_watched = iteration > PATIENCE and iteration % 4 == 0
        if stagnant > 8 or (is_watched and collapsed_row(MarginalPoint(last.laplace)) is not None):
            break
        if (following := rounds.after(last)) is None:
            break
        last, iteration = following, iteration + 1
    return _verdict(last, iteration, maxiter, tol)


def marginal_fit(
    likelihood: Likelihood,
    index: Array,
    start: Fit | None = None,
    maxiter: int = MAX_ITERATIONS,
    tol: float = TOLERANCE,
    held: Array | None = None,
) -> Fit:
    """The fit of the coefficients `index`, in the coordinates of all of them.

    Those in `held` keep their values in `start`.
    """
    layout = Layout(likelihood.restrict(index))
    free = np.flatnonzero(~np.isin(index, [] if held is None else held))
    start = None if start is None else replace(start, coefficients=start.coefficients[index])
    fit = solve_equations(layout, first_iterate(layout, start), free, maxiter, tol)
    if start is not None and held is None and not fit.converged:
        fit = solve_equations(layout, first_iterate(layout, None), free, maxiter, tol)
    return fit.embedded(index, likelihood.size)
