"""Posterior means of functions of the true covariate, given a row's measurement and response.

Every posterior is a sum over a lattice around its own observation. So the cost does not grow as
the error shrinks, and a small error is never met by a coarse grid.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..design.scaled_columns import row_blocks
from ..tools.progress import tick
from ..tools.typing import Array
from . import lattice
from .basis import BumpBasis
from .laws import Law
from .shapes import Shapes
from .working import WorkingDensity

# The half-width of a lattice, in standard deviations of the error.
_REACH = 7.0
_BLOCK_ROWS, _MOST_NODES = 1024, 2**22


@dataclass(frozen=True)
class Quadrature:
    """Coordinates have a column for each row."""

    law: Law
    shapes: Shapes
    working: WorkingDensity
    fineness: float

    @cached_property
    def basis(self) -> BumpBasis:
        return BumpBasis.covering(self.working)

    def precision(self, x: Array, shapes: Array, coords: Array, sd: Array | float) -> Array:
        """What the response and the basis ask of each row's lattice, from a few of its nodes."""
        eta, log_phi = self.shapes.predictors(shapes, coords)
        moves = self.law.distance(eta[1:], log_phi[1:], eta[:-1], log_phi[:-1])
        if len(self.shapes.jumps):
            # No step resolves a jump; its own weights take care of it.
            moves = moves * (np.diff(np.searchsorted(self.shapes.jumps, x), axis=0) == 0)
        sharpness = moves.max(axis=0) * sd / (x[1] - x[0])
        return 1 + sharpness**2 + (sd / self.basis.narrowest / 2) ** 2

    def posterior_means(
        self, rows: Array, y: Array, observed: Array, sd: Array, coords: Array
    ) -> tuple[Array, Array]:
        """E*(S | W, Y) and E*(bumps | W, Y)."""
        probes = observed + sd * np.arange(-2.0, 3.0)[:, None]
        shapes = self.shapes.values(rows, probes)
        levels = lattice.level_for(self.precision(probes, shapes, coords, sd))
        scores, bumps = np.empty(coords.shape[::-1]), np.empty((len(rows), self.basis.size))
        octaves = (levels + 2) // 3
        for octave in np.unique(octaves):
            members = np.flatnonzero(octaves == octave)
            level = int(levels[members].max())
            step = sd.min() * lattice.step_of(level, self.fineness)
            # Memory stays bounded even if every node should matter.
            size = int(np.clip(_MOST_NODES * step / (2 * _REACH * sd.max()), 1, _BLOCK_ROWS))
            for block in row_blocks(len(members), size):
                at, sharp = members[block], level > lattice.DENSE_LEVEL
                own = rows[at], y[at], observed[at], sd[at], coords[:, at]
                scores[at], bumps[at] = self._on_lattice(*own, step, sharp)
                tick()
        return scores, bumps

    def _on_lattice(
        self, rows: Array, y: Array, w: Array, sd: Array, coords: Array, step: float, sharp: bool
    ) -> tuple[Array, Array]:
        """The same, on nodes that are multiples of one step, so that rows share their values."""
        law, centre = self.law, self.working.centre
        observed, half = w - centre, int(np.ceil(_REACH * sd.max() / step))
        first = np.round(observed / step).astype(np.int64) - half

        def log_kernel(owner: Array, nodes: Array) -> Array:
            return -0.5 * ((step * nodes - observed[owner]) / sd[owner]) ** 2

        def predictors(owner: Array, nodes: Array) -> tuple[Array, Array]:
            shapes = self.shapes.values(rows[owner], centre + step * nodes)
            return self.shapes.predictors(shapes, coords[:, owner])

        if sharp:
            matters = lattice.near_observation(law, y, predictors, log_kernel)
            owner, nodes = lattice.search(first, 2 * half + 1, matters)
        else:
            owner = np.repeat(np.arange(len(rows)), 2 * half + 1)
            nodes = (first[:, None] + np.arange(2 * half + 1)).ravel()
        if np.ptp(nodes) < len(nodes) // 2:
            distinct, entry = np.arange(nodes.min(), nodes.max() + 1), nodes - nodes.min()
        else:
            distinct, entry = np.unique(nodes, return_inverse=True)
        x = centre + step * distinct
        if self.shapes.shared:
            shapes = self.shapes.values(rows[:1], x[:, None])[:, 0].take(entry, axis=0)[None]
        else:
            shapes = self.shapes.values(rows[owner], x[entry][None])
        counts = np.bincount(owner)
        ends = np.r_[0, np.cumsum(counts)]

        def spread(values: Array) -> Array:
            return np.repeat(values, counts, axis=-1)

        arguments = (spread(y), *self.shapes.predictors(shapes, spread(coords)))
        log_prior = np.log(lattice.jump_weights(x, self.shapes.jumps, step))
        log_prior += self.working.log_density(x)
        log_joint = law.log_density(*arguments)[0] + log_kernel(owner, nodes) + log_prior[entry]
        posterior = np.exp(log_joint - spread(np.maximum.reduceat(log_joint, ends[:-1])))
        posterior /= spread(np.add.reduceat(posterior, ends[:-1]))
        scores = self.shapes.project(shapes, [posterior * s for s in law.statistics(*arguments)])
        bumps = sparse.csr_array((posterior, entry, ends), (len(rows), len(x))) @ self.basis(x)
        return np.add.reduceat(scores, ends[:-1], axis=1).T, bumps
