"""The function a(X) that gives E*{S - a(X) | W, Y} a mean of zero at every true X.

It is a sum of smooth bumps. That mean is computed at a set of anchors, and made orthogonal to the
bumps. What is left of it oscillates, and averages out under any smooth density of X.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..design.scaled_columns import row_blocks
from ..tools.progress import tick
from ..tools.typing import Array
from . import lattice
from .laws import BinomialLaw, normal_rule
from .quadrature import Quadrature

# The half-width of an anchor's lattice, in standard deviations of the error.
_REACH = 5.5
_ERROR_NODES, _RESPONSE_NODES = 10, 8
_ANCHORS_PER_BUMP = 1.6
# A jump leaves larger errors of quadrature for the solution to magnify.
_RIDGE, _RIDGE_WITH_JUMPS = 1e-9, 1e-4
_BLOCK_EQUATIONS, _BLOCK_VALUES = 512, 2**16


class _Nodes(NamedTuple):
    """Nodes around one anchor, and what is known there before any row is seen."""

    offsets: Array
    x: Array
    log_prior: Array
    bumps: Array
    shapes: Array | None = None


class IntegralEquation:
    """For errors whose standard deviations lie from `smallest` to `largest`."""

    def __init__(self, quadrature: Quadrature, smallest: float, largest: float) -> None:
        self.quadrature, self.smallest, self.largest = quadrature, smallest, largest
        self.law, self.shapes = quadrature.law, quadrature.shapes
        self.anchors, self.tests = quadrature.basis.quadrature(
            _ANCHORS_PER_BUMP * quadrature.fineness, self.shapes.jumps
        )
        self._lattices: dict[int, list[_Nodes]] = {}

    def solve(self, rows: Array, coords: Array, sd: Array) -> Array:
        """The coefficients of a, indexed by (row, bump, coordinate)."""
        # All rows get the same level at an anchor, so that their differences are smooth.
        levels, reach = np.empty(len(self.anchors), int), int(np.ceil(2 * self.quadrature.fineness))
        for number, nodes in enumerate(self._whole_lattices(0)):
            near = slice(len(nodes.x) // 2 - reach, len(nodes.x) // 2 + reach + 1)
            x = nodes.x[near]
            shapes = self._shapes_at(rows, x) if nodes.shapes is None else nodes.shapes[near]
            precision = self.quadrature.precision(x[:, None], shapes, coords, self.smallest)
            levels[number] = lattice.level_for(precision.max())
        blocks = row_blocks(len(rows), _BLOCK_EQUATIONS)
        return np.concatenate([self._solve(rows[b], coords[:, b], sd[b], levels) for b in blocks])

    def _solve(self, rows: Array, coords: Array, sd: Array, levels: Array) -> Array:
        size, count = self.tests.shape
        means = np.empty((count, len(rows), size + len(coords)))
        for number, nodes in self._lattices_for(rows, coords, levels):
            for at in row_blocks(len(rows), max(_BLOCK_VALUES // len(nodes.x), 1)):
                means[number, at] = self._expectations(rows[at], coords[:, at], sd[at], nodes)
            tick()
        tested = (self.tests @ means.reshape(count, -1)).reshape(size, len(rows), -1)
        tested = tested.transpose(1, 0, 2)
        # The equation is of the first kind: the ridge drops what the error has smoothed away.
        normal = tested[:, :, :size].transpose(0, 2, 1) @ tested
        if not np.isfinite(normal).all():
            return np.full((len(rows), size, len(coords)), np.nan)
        ridge = _RIDGE_WITH_JUMPS if len(self.shapes.jumps) else _RIDGE
        return np.linalg.solve(normal[:, :, :size] + ridge * np.eye(size), normal[:, :, size:])

    def _nodes(self, anchors: Array, step: float, owner: Array, nodes: Array) -> list[_Nodes]:
        """The nodes of each anchor, from their numbers in the order of their owners."""
        x, working = anchors[owner] + step * nodes, self.quadrature.working
        log_prior = working.log_density(x) - working.log_density(anchors)[owner]
        log_prior += np.log(lattice.jump_weights(x, self.shapes.jumps, step))
        columns = [step * nodes, x, np.clip(log_prior, -100.0, 100.0), self.quadrature.basis(x)]
        columns += [self._shapes_at(owner, x)] if self.shapes.shared else []
        starts = np.searchsorted(owner, np.arange(1, len(anchors)))
        return list(map(_Nodes, *(np.split(values, starts) for values in columns)))

    def _extent(self, level: int) -> tuple[float, int]:
        """The step around an anchor, and the number of steps to each side."""
        step = self.smallest * lattice.step_of(level, self.quadrature.fineness)
        return step, int(np.ceil(_REACH * self.largest / step - 1e-9))

    def _whole_lattices(self, level: int) -> list[_Nodes]:
        if level not in self._lattices:
            step, half = self._extent(level)
            owner, nodes = np.divmod(np.arange(len(self.anchors) * (2 * half + 1)), 2 * half + 1)
            self._lattices[level] = self._nodes(self.anchors, step, owner, nodes - half)
        return self._lattices[level]

    def _shapes_at(self, rows: Array, x: Array) -> Array:
        columns = 1 if self.shapes.shared else len(rows)
        return self.shapes.values(rows[:columns], np.broadcast_to(x[:, None], (len(x), columns)))

    def _lattices_for(
        self, rows: Array, coords: Array, levels: Array
    ) -> Iterator[tuple[int, _Nodes]]:
        """Each anchor's number and nodes: all of a coarse lattice, or part of a fine one."""
        # No two binomial laws are disjoint, so all of their nodes matter.
        fine = (levels > 2 * lattice.DENSE_LEVEL) & (not isinstance(self.law, BinomialLaw))
        for number in np.flatnonzero(~fine).tolist():
            yield number, self._whole_lattices(int(levels[number]))[number]
        octaves = -(-levels // 3)
        together = max(_BLOCK_VALUES // 64 // len(rows), 1)
        for octave in np.unique(octaves[fine]):
            numbers = np.flatnonzero(fine & (octaves == octave))
            step, half = self._extent(levels[numbers].max())
            for at in row_blocks(len(numbers), together):
                found = self._search(rows, coords, self.anchors[numbers[at]], step, half)
                yield from zip(numbers[at].tolist(), found, strict=True)

    def _search(
        self, rows: Array, coords: Array, anchors: Array, step: float, half: int
    ) -> list[_Nodes]:
        def predictors(owner: Array, nodes: Array) -> tuple[Array, Array]:
            x = anchors[owner] + step * nodes
            eta, log_phi = self.shapes.predictors(self._shapes_at(rows, x.ravel()), coords)
            return eta.reshape(*x.shape, -1), log_phi.reshape(*x.shape, -1)

        matters = lattice.near_anchor(self.law, len(anchors), predictors)
        found = lattice.search(np.full(len(anchors), -half), 2 * half + 1, matters)
        return self._nodes(anchors, step, *found)

    def _expectations(self, rows: Array, coords: Array, sd: Array, nodes: _Nodes) -> Array:
        """E[E*(bumps | W, Y) | X], and beside it E[E*(S | W, Y) | X], at one anchor."""
        law, fineness = self.law, self.quadrature.fineness
        shapes = self._shapes_at(rows, nodes.x) if nodes.shapes is None else nodes.shapes
        eta, log_phi = self.shapes.predictors(shapes, coords)
        centre = int(np.searchsorted(nodes.offsets, 0.0))
        kept: slice | Array = slice(None)
        if not isinstance(law, BinomialLaw) and len(eta) > 20:
            apart = law.distance(eta, log_phi, eta[centre], log_phi[centre]).min(axis=1)
            kept = np.flatnonzero(~(apart > lattice.DISJOINT))
            centre = int(np.searchsorted(kept, centre))
            shapes, eta, log_phi = shapes[kept], eta[kept], log_phi[kept]

        count = int(_RESPONSE_NODES * fineness)
        y, y_weights = law.outcomes(eta[centre], log_phi[centre], count)
        density, scores = law.tabulate(y, eta, log_phi, centre)
        errors, error_weights = normal_rule(int(_ERROR_NODES * fineness))
        sd = sd[:1] if sd.min() == sd.max() else sd
        gaps = errors[:, None, None] - nodes.offsets[kept, None] / sd
        kernel = np.exp(np.maximum(nodes.log_prior[kept, None] - gaps**2 / 2, -300.0))
        # Indices: b for W, c for Y, j for the node, r for the row.
        if len(sd) == 1:
            marginal = kernel[:, :, 0] @ density.reshape(len(density), -1)
            weighted = error_weights * kernel[:, :, 0].T
            posterior = (weighted @ np.reciprocal(marginal)).reshape(density.shape)
        else:
            marginal = np.einsum("bjr,jcr->bcr", kernel, density)
            posterior = np.einsum("bjr,bcr->jcr", kernel, error_weights[:, None, None] / marginal)
        posterior *= density
        posterior *= y_weights
        averaged = [np.einsum("jcr,jcr->jr", posterior, score) for score in scores]
        bumps = posterior.sum(axis=1).T @ nodes.bumps[kept]
        return np.hstack([bumps, self.shapes.project(shapes, averaged).T])
