"""Lattices in X whose step follows the error and the response, and the nodes that matter.

Where Y pins X down far better than W does, the posterior is one or a few spikes within the
error's reach. The step must resolve them, and only the nodes near them are worth evaluating.
"""

from collections.abc import Callable

import numpy as np

from ..tools.typing import Array
from .laws import Law

FINEST_LEVEL = 45
# Up to this level a whole lattice is cheaper than a search within it.
DENSE_LEVEL = 6
_BRANCHES = 6
_NEGLIGIBLE_LOG = 36.0
# Laws further apart than this share no outcomes.
DISJOINT = 10.0

Predictors = Callable[[Array, Array], tuple[Array, Array]]
"""Eta and log phi from (owners, nodes), with a column of node numbers for each owner."""
Matters = Callable[[Array, Array], Array]
"""From the same, whether each cell between the nodes matters."""


def level_for(precision: Array) -> Array:
    """The level for a posterior this many times as precise as the error alone makes it."""
    wanted = np.nan_to_num(np.ceil(1.5 * np.log2(precision) - 0.3), nan=0.0, posinf=FINEST_LEVEL)
    # A sharp score is a small difference of large residuals, which magnifies the rule's error.
    wanted = wanted + (wanted > DENSE_LEVEL + 2) + (wanted > 2 * DENSE_LEVEL)
    return np.minimum(wanted, FINEST_LEVEL).astype(int)


def step_of(level: int, fineness: float) -> float:
    """The step in standard deviations of the error: at most one of the posterior's.

    The trapezoidal rule then errs by about exp(-2 pi^2).
    """
    return 2 ** (-level / 3) / fineness


def _cells(eta: Array) -> tuple[slice, slice, Array]:
    """For nodes with one to spare at each end: both ends of each cell, and where eta may turn."""
    rises = np.diff(eta, axis=0)
    turns = rises[1:] * rises[:-1] < 0
    return slice(1, -2), slice(2, -1), turns[1:] | turns[:-1]


def search(first: Array, count: int, matters: Matters) -> tuple[Array, Array]:
    """The nodes that matter among `count` from each of `first`, as (owner, node) in that order.

    Cells are split again and again. `matters(owners, nodes)` says which to keep, given their ends.
    """
    owner, start = np.arange(len(first)), first
    depth = max(int(np.ceil(np.log(count / 36) / np.log(_BRANCHES))), 1)
    stride = _BRANCHES**depth
    branches = -(-count // stride)
    while stride > 1:
        nodes = start + stride * np.arange(-1, branches + 2)[:, None]
        parent, child = np.nonzero(matters(owner, nodes).T)
        owner, start = owner[parent], start[parent] + stride * child
        stride, branches = stride // _BRANCHES, _BRANCHES
    return np.repeat(owner, _BRANCHES), (start[:, None] + np.arange(_BRANCHES)).ravel()


def near_observation(
    law: Law, y: Array, predictors: Predictors, log_weight: Callable[[Array, Array], Array]
) -> Matters:
    """The test for cells that can hold any of a row's posterior."""

    def matters(owner: Array, nodes: Array) -> Array:
        eta, log_phi = predictors(owner, nodes)
        left, right, turns = _cells(eta)
        response, weight = y[owner], log_weight(owner, nodes)
        joint = law.log_density(response, eta, log_phi) + weight
        resid = law.scores(response, eta, log_phi)[0]
        # Where the residual changes sign, the density peaks inside the cell.
        peak = weight - 0.5 * log_phi * law.has_variance
        crosses = resid[left] * resid[right] < 0
        ends = np.maximum(joint[left], joint[right])
        height = np.where(crosses, np.maximum(np.maximum(peak[left], peak[right]), ends), ends)
        starts = np.flatnonzero(np.diff(owner, prepend=-1))
        best = np.maximum.reduceat(height.max(axis=0), starts)
        return ~(height < best[owner] - _NEGLIGIBLE_LOG) | turns

    return matters


def near_anchor(law: Law, count: int, predictors: Predictors) -> Matters:
    """The test for cells that, in any row, can give the outcomes that their anchor gives.

    Anchors are at node 0, and the predictors have a last axis for the rows.
    """
    centre_eta, centre_log_phi = predictors(np.arange(count), np.zeros(count))

    def matters(owner: Array, nodes: Array) -> Array:
        eta, log_phi = predictors(owner, nodes)
        left, right, turns = _cells(eta)
        close = ~(law.distance(eta, log_phi, centre_eta[owner], centre_log_phi[owner]) > DISJOINT)
        side = eta > centre_eta[owner]
        reachable = close[left] | close[right] | (side[left] != side[right]) | turns
        return reachable.any(axis=2) | ((nodes[left] <= 0) & (nodes[right] > 0))

    return matters


def jump_weights(x: Array, jumps: Array, step: float) -> Array:
    """The trapezoidal rule's weights for an integrand that is smooth between jumps.

    These are the Euler-Maclaurin corrections on the two nearest nodes at each side of a jump.
    """
    weights = np.ones_like(x)
    for jump in jumps:
        whole, part = np.divmod(np.abs(x - jump) / step, 1.0)
        second = 1 / 12 - part**2 / 2
        weights *= np.select([whole == 0, whole == 1], [0.5 + part - second, 1 + second], 1.0)
    return weights
