"""An active-set method for a quadratic plus a penalty on the lengths of groups."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..tools.linalg import plus_diagonal, solve_definite, submatrix
from ..tools.typing import Array
from .penalties import Penalty


class Slopes(NamedTuple):
    """The first-order state of a penalized problem."""

    direction: Array
    """Within each group a unit vector: along it, or where it would go from 0."""
    residual: Array
    """The gradient of the objective along with that of the penalty; 0 for groups that rest at 0."""
    moving: Array
    """The groups that are not 0, or that are pulled away from it."""
    penalty_slope: Array

    def restrict(self, groups: Array, index: Array) -> Slopes:
        """On the groups in a mask, whose coordinates are `index`."""
        direction, residual, moving, slope = self
        return Slopes(direction[index], residual[index], moving[groups], slope[groups])


class GroupPenalty:
    """weight * sum of p(|x_g|; alpha_g). A group with alpha 0 is not penalized.

    `owner` numbers the group of each coordinate, from 0 and without gaps.
    """

    def __init__(self, penalty: Penalty, owner: Array, alphas: Array, weight: float) -> None:
        self.penalty, self.owner, self.alphas, self.weight = penalty, owner, alphas, weight
        self.cornered = alphas > 0
        self.smooth = ~self.cornered
        # With one coordinate for each group, and in order, no sums over groups are needed.
        self.simple = len(owner) == len(alphas) and not np.count_nonzero(owner[1:] <= owner[:-1])

    def total(self, values: Array) -> Array:
        return values if self.simple else np.bincount(self.owner, values, len(self.alphas))

    def spread(self, values: Array) -> Array:
        return values if self.simple else values[self.owner]

    def norms(self, x: Array) -> Array:
        return np.abs(x) if self.simple else np.sqrt(self.total(x * x))

    def value(self, sizes: Array) -> float:
        return self.weight * sum(self.penalty.value(sizes, self.alphas).tolist())

    def restrict(self, groups: Array) -> tuple[GroupPenalty, Array]:
        """The penalty on the groups in a mask, and their coordinates."""
        index = self.spread(groups).nonzero()[0]
        if len(index) == len(self.owner):
            return self, index
        owner = np.arange(len(index)) if self.simple else (np.cumsum(groups) - 1)[self.owner[index]]
        return GroupPenalty(self.penalty, owner, self.alphas[groups], self.weight), index

    def slopes(self, x: Array, sizes: Array, gradient: Array) -> Slopes:
        """`gradient` is that of the smooth part, which is minimized."""
        slope = self.weight * self.penalty.derivative(sizes, self.alphas)
        at_zero, pull = sizes == 0, self.norms(gradient)
        moving = (pull > slope) | ~at_zero | self.smooth
        if self.simple:
            direction = np.sign(x - gradient * at_zero)
            return Slopes(direction, (gradient + slope * direction) * moving, moving, slope)
        length = np.maximum(np.where(at_zero, pull, sizes), 1e-300)
        direction = np.where(at_zero[self.owner], -gradient, x) / length[self.owner]
        residual = (gradient + slope[self.owner] * direction) * moving[self.owner]
        return Slopes(direction, residual, moving, slope)

    def majorizing_curvature(self, x: Array) -> Array:
        """p'(t) / t for each coordinate: the ridge penalty with the same gradient."""
        sizes = self.norms(x)
        slope = self.weight * self.penalty.derivative(sizes, self.alphas)
        return self.spread(np.divide(slope, sizes, out=np.zeros_like(slope), where=sizes > 0))


def _with_penalty(
    hessian: Array, groups: GroupPenalty, sizes: Array, slopes: Slopes, radial: Array | float
) -> Array:
    """The Hessian plus the penalty's, with `radial` as its curvature along each group."""
    if groups.simple:
        return plus_diagonal(hessian, radial) if isinstance(radial, np.ndarray) else hessian
    # Turning a group costs p'(t) / t; one that leaves 0 is held to its direction.
    stiff = 1e8 * groups.total(hessian.diagonal())
    turning = np.minimum(slopes.penalty_slope / np.maximum(sizes, 1e-300), stiff)
    turning *= np.bincount(groups.owner) > 1
    along = np.outer(groups.spread(radial - turning) * slopes.direction, slopes.direction)
    same = groups.owner[:, None] == groups.owner
    return hessian + same * along + np.diag(groups.spread(turning))


def _newton_step(
    matrix: Array, groups: GroupPenalty, x: Array, sizes: Array, slopes: Slopes, stoppable: Array
) -> Array | None:
    """The step on the moving groups; a `stoppable` one that would pass through 0 is held there."""
    free, step, residual = slopes.moving, np.zeros(len(x)), slopes.residual
    while True:
        index = groups.spread(free).nonzero()[0]
        own = matrix if len(index) == len(x) else submatrix(matrix, index)
        solved = solve_definite(own, residual[index])
        if solved is None:
            return None
        step[index] = -solved
        crossing = stoppable & free & (groups.total(step * slopes.direction) + sizes <= 0)
        if not np.count_nonzero(crossing):
            return step
        free = free & ~crossing
        step = np.where(groups.spread(free), 0.0, -x)
        residual = slopes.residual + matrix.dot(step)


def _trials(
    hessian: Array, groups: GroupPenalty, x: Array, sizes: Array, slopes: Slopes
) -> Iterator[Array]:
    """Points to try, the boldest first."""
    radial = groups.weight * groups.penalty.curvature(sizes, groups.alphas)
    # Without its concave bend the penalty is majorized, so that the last steps are sure to help.
    for bend in (radial, 0.0) if np.count_nonzero(radial) else (0.0,):
        matrix = _with_penalty(hessian, groups, sizes, slopes, bend)
        step = _newton_step(matrix, groups, x, sizes, slopes, slopes.penalty_slope > 0)
        if step is not None:
            yield x + step
    step = _newton_step(matrix, groups, x, sizes, slopes, groups.cornered & (sizes == 0))
    if step is None:
        return
    outwards = groups.total(step * slopes.direction)
    crossing = groups.cornered & (outwards < 0) & (sizes + outwards <= 0)
    zero_at = np.full(len(sizes), np.inf)
    zero_at[crossing] = -sizes[crossing] / outwards[crossing]
    for length in zero_at.min(initial=1.0) * 0.5 ** np.arange(20):
        yield np.where(groups.spread(zero_at <= length), 0.0, x + length * step)


def minimize_quadratic(
    hessian: Array,
    gradient: Array,
    start: Array,
    groups: GroupPenalty,
    tol: float,
    slopes: Slopes | None = None,
) -> Array:
    """A local minimum of g'(x - start) + (x - start)' H (x - start) / 2 + penalty, from `start`.

    H is positive definite. It stops when no gradient exceeds `tol` times the root of its
    diagonal entry of H, or when no step helps. Zeros are exact. The `slopes` at the start may be
    known.
    """
    x, sizes = start, groups.norms(start)
    paid, allowed = groups.value(sizes), tol * np.sqrt(hessian.diagonal())
    for _ in range(30 + 3 * len(x)):
        slopes = slopes or groups.slopes(x, sizes, gradient)
        if np.count_nonzero(np.abs(slopes.residual) <= allowed) == len(x):
            break
        for trial in _trials(hessian, groups, x, sizes, slopes):
            move, trial_sizes = trial - x, groups.norms(trial)
            pushed, trial_paid = hessian.dot(move), groups.value(trial_sizes)
            change = move.dot(gradient) + move.dot(pushed) / 2 + trial_paid - paid
            if change <= 1e-14 * paid and np.count_nonzero(move):
                x, sizes, paid, gradient = trial, trial_sizes, trial_paid, gradient + pushed
                slopes = None
                break
        else:
            break
    return x
