"""Looking for a higher maximum than the one that the usual start leads to.

A joint likelihood has several where the mean can fit one set of rows or another, and the dispersion
discount the rest. The scouts therefore start from fits to halves of the rows, from dispersions
tilted in many directions, and from dispersions that one column alone makes steep. None of these
depends on the order of the rows.
"""

from dataclasses import replace

import numpy as np

from ..families.links import LOG
from ..likelihood import DISPERSION, Likelihood, Point
from ..tools.linalg import cholesky, safe_inverse
from ..tools.typing import Array
from . import outcome
from .newton import newton
from .outcome import Fit
from .starts import constant, mixture_starts, starting_points
from .swarm import Ends, Peak, Swarm, climber_cost

# A second maximum is plausible where, in some direction, the observed information is below these
# shares of the expected: the likelihood is then far from the quadratic that the model implies.
_SCOUTS_BY_SHARE = ((0.25, 48), (0.45, 24))
# Scouts times rows times the cost of a row. A step of all of them then takes some 10 ms.
_BUDGET = 150_000
# Starts times rows times that cost, for a zero part. Its climbs then take about a second in all.
_MIXTURE_BUDGET = 2e6
# Fewer would find too little to be worth their time.
_FEWEST_SCOUTS = 6
# The standard deviation of a tilted log phi, and its largest value.
_TILT = (3.0, 9.0)
# The same for a steep one, which must leave the rows at one end of its column without any say.
_STEEP = (10.0, 60.0)
# The steps of a scout, about.
_SCOUT_STEPS = 40
# Maxima that differ by less than this are taken to be one.
_DISTINCT = 0.02
# A lower maximum is worth knowing of if it is this near.
_NOTABLE = 10.0
# Unfinished climbs that are followed up.
_MOST_GOING = 2


def _affordable_scouts(likelihood: Likelihood) -> int:
    return int(_BUDGET / climber_cost(likelihood))


def scouting_cost(likelihood: Likelihood) -> float:
    """The most that scouts can take, in rows times the cost of a row."""
    scouts = min(_affordable_scouts(likelihood), _SCOUTS_BY_SHARE[0][1])
    return scouts * _SCOUT_STEPS * likelihood.nrows * likelihood.family.cost


def _scouts_wanted(point: Point, fit: Fit) -> int:
    # Where only some rows are near the dispersion's limit, others could be in their place.
    is_split = DISPERSION in point.likelihood.family.limits and np.ptp(point.scales()[1]) > 10
    if not fit.converged or is_split:
        return _SCOUTS_BY_SHARE[0][1]
    both = slice(point.likelihood.slices[DISPERSION].stop)
    observed, expected = point.information(), point.information(expected=True)
    if point.likelihood.family.exact_information:
        both = slice(None)
    doubtful = (
        scouts
        for share, scouts in _SCOUTS_BY_SHARE[::-1]
        if cholesky((observed - share * expected)[both, both]) is None
    )
    return max(doubtful, default=0)


def _halves(likelihood: Likelihood, swarm: Swarm, count: int, rng: np.random.Generator) -> Array:
    """Weights that pick about half of the rows, by a hash of each row's own values."""
    family = likelihood.family
    y = family.scale(likelihood.rough_mean())
    values = np.vstack([*swarm.designs, (y - y.mean()) / (y.std() or 1.0)])
    # A trace of each row keeps a level alive whose rows are all in the other half.
    return np.where(np.sin(100 * rng.standard_normal((count, len(values))) @ values) > 0, 1.0, 1e-3)


def _tilted(swarm: Swarm, start: Array, directions: Array, size: tuple[float, float]) -> Array:
    """Copies of a start, each with its line of `directions` added to the dispersion's slopes."""
    tilts = directions @ swarm.designs[DISPERSION]
    sizes = np.maximum(tilts.std(axis=1) / size[0], np.abs(tilts).max(axis=1) / size[1])
    starts = np.tile(start, (len(directions), 1))
    starts[:, swarm.slices[DISPERSION]] += directions / sizes[:, None]
    return starts


def _tilted_starts(swarm: Swarm, start: Array, count: int, rng: np.random.Generator) -> Array:
    """`count` starts tilted at random, and the steep ones if they are not far more than that."""
    predictor, design = swarm.predictors[DISPERSION], swarm.designs[DISPERSION]
    axes = np.eye(len(design))[np.arange(len(design)) != predictor.columns.intercept]
    lines = axes @ design
    root = cholesky(safe_inverse(lines @ lines.T)) if len(axes) else None
    if predictor.link is not LOG or root is None:
        return np.empty((0, len(start)))
    starts = [_tilted(swarm, start, rng.standard_normal((count, len(axes))) @ root.T @ axes, _TILT)]
    if len(axes) <= 3 * count:
        starts.append(_tilted(swarm, start, np.vstack([axes, -axes]), _STEEP))
    return np.vstack(starts)


def _scouted(likelihood: Likelihood, start: Array, count: int, known: Peak | None) -> Ends:
    """Rough maxima at the further parameters of `start`."""
    further, stop = likelihood.scales(start)[2:], likelihood.slices[DISPERSION].stop
    width = stop - likelihood.slices[DISPERSION].start
    swarm, rng = Swarm(likelihood, further, count + 2 * width), np.random.default_rng(0)
    weights = np.ones(likelihood.nrows) if likelihood.weights is None else likelihood.weights
    # With a limit, the maxima differ in which rows are at it, and a half must get that far.
    has_limit = likelihood.family.support.integer
    tilts = count // 3 if width > 1 else 0
    halves = weights * _halves(likelihood, swarm, count - tilts, rng)
    tilted = _tilted_starts(swarm, start[:stop], tilts, rng)
    starts = np.vstack([np.tile(start[:stop], (len(halves), 1)), tilted])
    # Under a tilted dispersion, the mean moves first.
    free = np.ones(starts.shape, dtype=bool)
    free[len(halves) :, swarm.slices[DISPERSION]] = False
    weights = np.vstack([halves, np.tile(weights, (len(tilted), 1))])
    starts = swarm.climb(starts, 20 if has_limit else 8, weights, free).points
    ends = swarm.climb(starts, 30, known=known)
    return ends._replace(points=np.hstack([ends.points, np.tile(start[stop:], (len(starts), 1))]))


def _candidates(point: Point, fit: Fit, count: int) -> list[tuple[float, Array]]:
    """The values and places of the scouts' distinct finds, the highest first."""
    likelihood, start = point.likelihood, starting_points(point.likelihood)[0].coefficients
    both, known = slice(likelihood.slices[DISPERSION].stop), None
    if fit.converged:
        known = Peak(point.coefficients[both], point.information()[both, both], fit.value)
        start[both.stop :] = point.coefficients[both.stop :]
    last, place = likelihood.parts[-1]
    rival = likelihood.family.further[-1].rival_start if likelihood.size > both.stop else None
    if rival is None:
        ends = _scouted(likelihood, start, count, known)
    else:
        usual = _scouted(likelihood, start, 2 * count // 3, known)
        start[place] = constant(last, float(last.link(rival)), likelihood.weights)
        others = _scouted(likelihood, start, count // 3, None)
        ends = Ends(*map(np.concatenate, zip(usual, others, strict=True)))
    # A climb that is still going is most likely collapsing, so only the highest few are followed.
    # Counts cannot collapse: theirs are on the way to a limit.
    chosen: list[int] = []
    going = _MOST_GOING * (3 if likelihood.family.support.integer else 1)
    for arrived, most in (True, count), (False, going):
        some = np.flatnonzero((ends.arrived == arrived) & (ends.values > -np.inf))
        some = some[np.argsort(-ends.values[some], kind="stable")]
        chosen.extend(some[np.diff(ends.values[some], prepend=np.inf) < -_DISTINCT][:most])
    return sorted(((ends.values[at], ends.points[at]) for at in chosen), key=lambda pair: -pair[0])


def _merged(best: Fit, rival: Fit) -> Fit:
    """The higher of two fits, which knows whether they are distinct sound maxima."""
    if not rival.converged or (best.converged and abs(rival.value - best.value) < _DISTINCT):
        return best
    return replace(
        rival if not best.converged or rival.value > best.value else best, has_rival=True
    )


def highest_maximum(likelihood: Likelihood, fit: Fit, maxiter: int, tol: float) -> Fit:
    """`fit`, or a higher sound maximum if one is plausible, cheap to look for, and found."""
    if fit.status in (outcome.NO_START, outcome.ITERATION_LIMIT):
        return fit
    fit, maxiter = replace(fit, has_rival=False), min(maxiter, 60)
    if any(parameter.is_mixing for parameter in likelihood.family.further):
        affordable = max(int(_MIXTURE_BUDGET / likelihood.nrows / likelihood.family.cost), 1)
        for start in likelihood.points_from(lambda rows: mixture_starts(rows)[:affordable]):
            rival = newton(start, maxiter, tol)
            is_notable = not fit.converged or rival.value > fit.value - _NOTABLE
            fit = _merged(fit, rival) if is_notable else fit
    if (count := _affordable_scouts(likelihood)) < _FEWEST_SCOUTS:
        return fit
    point = fit.point or likelihood.at(fit.coefficients)
    count = min(count, _scouts_wanted(point, fit))
    # A scout is short of its maximum if it ran out of steps, or if a further part has yet to move.
    slack = _NOTABLE if likelihood.size > likelihood.slices[DISPERSION].stop else 2.0
    for value, coefficients in _candidates(point, fit, count) if count else ():
        if fit.converged and value < fit.value - (slack if fit.has_rival else _NOTABLE):
            break
        fit = _merged(fit, newton(likelihood.at(coefficients), maxiter, tol))
    return fit
