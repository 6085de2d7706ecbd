"""A few points from which a smooth function can be interpolated to many.

Rows differ in few directions: in a level, or along the covariate of an interaction. A lattice
covers those, with a copy for each distinct value of whatever else differs.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..tools.typing import Array

_STENCIL = np.arange(-2, 4)
_MOST_DIRECTIONS, _FURTHEST = 3, 2e4


class Interpolation(NamedTuple):
    nodes: Array
    weights: Any
    """Sparse, with a line for each point and a column for each node."""


def _lagrange(place: Array) -> Array:
    """The weights of the stencil's points at a place from 0 to 1."""
    others = np.array([np.delete(_STENCIL, at) for at in range(len(_STENCIL))])
    return np.prod((place[:, None, None] - others) / (_STENCIL[:, None] - others), axis=2)


def _along(points: Array, directions: Array, step: float, most: float) -> Interpolation | None:
    """On a lattice along orthonormal directions, unless that takes `most` nodes or more."""
    along = points @ directions.T
    rest = points - along @ directions
    # Points that agree in all else have equal sums under arbitrary weights.
    signature = rest @ np.sqrt(np.arange(2, points.shape[1] + 2) + np.pi)
    _, first, group = np.unique(signature.round(10), return_index=True, return_inverse=True)
    if len(first) * len(_STENCIL) ** len(directions) >= most:
        return None
    below, fraction = np.divmod(np.clip(along / step, -_FURTHEST, _FURTHEST), 1.0)
    corner = below.min(axis=0) + _STENCIL[0]
    shape = (len(first), *(np.ptp(below, axis=0).astype(int) + len(_STENCIL)))
    cells = np.ravel_multi_index((group, *(below - corner).astype(int).T), shape)
    strides = np.cumprod([1, *shape[:0:-1]])[-2::-1]
    offsets = np.array(list(itertools.product(_STENCIL, repeat=len(directions))), int) @ strides
    cells, cell = np.unique(cells, return_inverse=True)
    keys, entry = np.unique((cells[:, None] + offsets).ravel(), return_inverse=True)
    if len(keys) >= most:
        return None
    weights = np.ones((len(points), 1))
    for place in fraction.T:
        weights = (weights[:, :, None] * _lagrange(place)[:, None]).reshape(len(points), -1)
    indices = np.column_stack(np.unravel_index(keys, shape))
    nodes = rest[first[indices[:, 0]]] + step * (indices[:, 1:] + corner) @ directions
    entries = entry.reshape(len(cells), -1)[cell].ravel()
    starts = len(offsets) * np.arange(len(points) + 1)
    return Interpolation(nodes, sparse.csr_array((weights.ravel(), entries, starts)))


def smallest_table(points: Array, axis: int, step: float) -> Interpolation:
    """The points themselves, or a lattice along one axis or along all that they span."""
    best = Interpolation(points, sparse.identity(len(points), format="csr"))
    if not np.isfinite(points).all():
        return best
    _, sizes, span = np.linalg.svd(points - points[0], full_matrices=False)
    span = span[sizes > 1e-10 * len(points) ** 0.5]
    for directions in np.eye(points.shape[1])[[axis]], span[:0], span:
        if len(directions) <= _MOST_DIRECTIONS:
            # A table must pay for its own overhead.
            best = _along(points, directions, step, 0.7 * len(best.nodes)) or best
    return best
