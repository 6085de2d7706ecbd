"""The locally efficient score for one error-prone variable that enters in any way.

The score is E*{S(X, Y) - a(X) | W, Y}, where S is the score given the true X, E* uses the working
density, and a makes the expectation zero at every true X. For each row, a is a sum of smooth
bumps, and that expectation is computed at a set of anchors and made orthogonal to the bumps.
What is left of it oscillates, and averages out under any smooth density of X.

Every posterior is a sum over a lattice around its own anchor or observation. So the cost does not
grow as the error shrinks, and a small error is never met by a coarse grid.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import sparse

from ..tools.typing import Array
from . import lattice
from .basis import BumpBasis
from .responses import Response, normal_rule
from .shapes import Shapes
from .working import ConditionalNormal, MarginalDensity

# Half-widths of the lattices, in standard deviations of the error.
_ANCHOR_REACH, _OBSERVED_REACH = 5.5, 7.0
_ERROR_NODES, _RESPONSE_NODES = 10, 8
_ANCHORS_PER_BUMP = 1.6
# A jump leaves larger errors of quadrature for the solution to magnify.
_RIDGE, _RIDGE_WITH_JUMPS = 1e-9, 1e-4
_BLOCK_OBSERVATIONS, _BLOCK_EQUATIONS, _BLOCK_VALUES = 1024, 512, 2**16
_MOST_NODES = 2**22
_TABLE_STEP, _TABLE_POINTS = 0.2, np.arange(-2, 4)
_REFINEMENTS = 4


class _Nodes(NamedTuple):
    """Nodes around one anchor, and what is known there before any row is seen."""

    offsets: Array
    x: Array
    log_prior: Array
    bumps: Array
    shapes: Array | None


def _blocks(count: int, size: int) -> Iterator[slice]:
    return (slice(start, start + size) for start in range(0, count, size))


@dataclass(frozen=True)
class IntegralScore:
    """Scores in the coordinates (level, shapes) of the mean, then of the normal's log variance.

    Set `tabulated` where many rows differ in a level alone: a is then interpolated in that level.
    """

    block_rows: ClassVar[int] = 4096

    response: Response
    y: Array
    observed: Array
    error_var: Array
    shapes: Shapes
    working: MarginalDensity
    conditional: ConditionalNormal
    tabulated: bool = False
    refinement: int = 0
    _lattices: dict[tuple[int, int], list[_Nodes]] = field(default_factory=dict, init=False)

    def with_error_var(self, error_var: Array) -> IntegralScore:
        return replace(self, error_var=error_var)

    def refined(self) -> IntegralScore | None:
        """The same score under finer quadrature, or None at the finest."""
        if self.refinement == _REFINEMENTS or not self.error_var.any():
            return None
        return replace(self, refinement=self.refinement + 1)

    def evaluate(self, rows: Array, coords: Array) -> tuple[Array, Array]:
        """The score of each row, and the working log density of Y given W."""
        scores, log_density = np.empty_like(coords), np.empty(len(rows))
        bands = self._bands[rows]
        for band in np.unique(bands).tolist():
            among = bands == band
            part, local = rows[among], np.ascontiguousarray(coords[among].T)
            if band < 0:
                scores[among], log_density[among] = self._without_error(part, local)
                continue
            plain, bumps, log_density[among] = self._at_observations(part, local)
            correct = self._interpolated_correction if self.tabulated else self._correction
            scores[among] = plain - correct(part, local, bumps, band)
        return scores, log_density

    @cached_property
    def _sd(self) -> Array:
        return np.sqrt(self.error_var[:, 0])

    @cached_property
    def _bands(self) -> Array:
        """Rows with errors of like size share lattices. Those without error are band -1."""
        noisy = self._sd > 1e-8 * self.working.scale
        bands = np.full(len(noisy), -1)
        bands[noisy] = np.log2(self._sd.max() / self._sd[noisy]) * 1.5
        return bands

    @cached_property
    def _band_limits(self) -> dict[int, tuple[float, float]]:
        members = {band: self._sd[self._bands == band] for band in np.unique(self._bands).tolist()}
        return {band: (sd.min(), sd.max()) for band, sd in members.items()}

    @property
    def _fineness(self) -> float:
        return 1.5**self.refinement

    @cached_property
    def _basis(self) -> BumpBasis:
        return BumpBasis.covering(self.working)

    @cached_property
    def _anchors(self) -> tuple[Array, Array]:
        """The true values at which the expectation is taken, and each bump's weights on them."""
        return self._basis.quadrature(_ANCHORS_PER_BUMP * self._fineness, self.shapes.jumps)

    def _precision(self, x: Array, shapes: Array, coords: Array, sd: Array | float) -> Array:
        """What the response and the basis ask of each row's lattice, from a few of its nodes."""
        eta, log_phi = self.shapes.predictors(shapes, coords)
        moves = self.response.distance(eta[1:], log_phi[1:], eta[:-1], log_phi[:-1])
        if len(self.shapes.jumps):
            # No step resolves a jump; its own weights take care of it.
            moves = moves * (np.diff(np.searchsorted(self.shapes.jumps, x), axis=0) == 0)
        sharpness = moves.max(axis=0) * sd / (x[1] - x[0])
        return 1 + sharpness**2 + (sd / self._basis.narrowest / 2) ** 2

    def _without_error(self, rows: Array, coords: Array) -> tuple[Array, Array]:
        shapes = self.shapes.values(rows, self.observed[rows].T)
        arguments = (self.y[rows], *self.shapes.predictors(shapes, coords))
        scores = self.shapes.project(shapes, self.response.scores(*arguments))
        return scores.T, self.response.log_density(*arguments)[0]

    def _at_observations(self, rows: Array, coords: Array) -> tuple[Array, Array, Array]:
        """E*(S | W, Y), E*(bumps | W, Y) and the log density of Y given W."""
        sd = self._sd[rows]
        probes = self.observed[rows, 0] + sd * np.arange(-2.0, 3.0)[:, None]
        shapes = self.shapes.values(rows, probes)
        levels = lattice.level_for(self._precision(probes, shapes, coords, sd))
        scores, bumps = np.empty(coords.shape[::-1]), np.empty((len(rows), self._basis.size))
        log_density = np.empty(len(rows))
        octaves = (levels + 2) // 3
        for octave in np.unique(octaves):
            members = np.flatnonzero(octaves == octave)
            level = int(levels[members].max())
            step = sd.min() * lattice.step_of(level, self._fineness)
            # Memory stays bounded even if every node should matter.
            size = _MOST_NODES * step / (2 * _OBSERVED_REACH * sd.max())
            for block in _blocks(len(members), int(np.clip(size, 1, _BLOCK_OBSERVATIONS))):
                at = members[block]
                scores[at], bumps[at], log_density[at] = self._posterior_means(
                    rows[at], coords[:, at], step, level > lattice.DENSE_LEVEL
                )
        return scores, bumps, log_density

    def _posterior_means(
        self, rows: Array, coords: Array, step: float, sharp: bool
    ) -> tuple[Array, Array, Array]:
        """The same, on nodes that are multiples of one step, so that rows share their values."""
        law, centre, sd = self.response, self.working.centre, self._sd[rows]
        observed = self.observed[rows, 0] - centre
        half = int(np.ceil(_OBSERVED_REACH * sd.max() / step))
        first = np.round(observed / step).astype(np.int64) - half

        def log_kernel(owner: Array, nodes: Array) -> Array:
            return -0.5 * ((step * nodes - observed[owner]) / sd[owner]) ** 2

        def predictors(owner: Array, nodes: Array) -> tuple[Array, Array]:
            shapes = self.shapes.values(rows[owner], centre + step * nodes)
            return self.shapes.predictors(shapes, coords[:, owner])

        if sharp:
            matters = lattice.near_observation(law, self.y[rows], predictors, log_kernel)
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

        def normalize(log_terms: Array) -> tuple[Array, Array]:
            peak = np.maximum.reduceat(log_terms, ends[:-1])
            terms = np.exp(log_terms - spread(peak))
            total = np.add.reduceat(terms, ends[:-1])
            return terms / spread(total), peak + np.log(total)

        arguments = (spread(self.y[rows]), *self.shapes.predictors(shapes, spread(coords)))
        log_joint = law.log_density(*arguments)[0] + log_kernel(owner, nodes)
        log_joint += np.log(lattice.jump_weights(x, self.shapes.jumps, step))[entry]
        posterior, _ = normalize(log_joint + self.working.log_density(x)[entry])
        scores = self.shapes.project(shapes, [posterior * part for part in law.scores(*arguments)])
        bumps = sparse.csr_array((posterior, entry, ends), (len(rows), len(x))) @ self._basis(x)

        mean, variance = self.conditional.mean[rows, 0] - centre, self.conditional.cov[0, 0]
        _, log_sum = normalize(log_joint - (step * nodes - spread(mean)) ** 2 / (2 * variance))
        total = variance + sd**2
        log_marginal = 0.5 * (
            np.log(2 * np.pi * variance * sd**2 / total) - (observed - mean) ** 2 / total
        )
        return (
            np.add.reduceat(scores, ends[:-1], axis=1).T,
            bumps,
            log_sum + np.log(step) - log_marginal,
        )

    def _correction(self, rows: Array, coords: Array, bumps: Array, band: int) -> Array:
        """E*(a | W, Y), from an integral equation for each row."""
        return (bumps[:, None] @ self._coefficients(rows, coords, band))[:, 0]

    def _interpolated_correction(
        self, rows: Array, coords: Array, bumps: Array, band: int
    ) -> Array:
        """E*(a | W, Y), from equations on a table of the one level that a depends on."""
        others, axis = coords.copy(), 0
        if self.response.has_dispersion:
            # A shift of a normal response changes nothing.
            others[0], axis = 0.0, 1 + self.shapes.mean_count
        step = _TABLE_STEP / self._fineness
        place = np.clip(np.nan_to_num(others[axis]), -1e4, 1e4) / step
        others[axis] = 0.0
        # Rows that agree in all else have equal sums under arbitrary weights.
        mixing = np.sqrt(np.arange(2, len(others) + 3) + np.pi)
        signature = mixing @ np.vstack([others, self._sd[rows] / self._band_limits[band][1]])
        _, first, group = np.unique(signature.round(12), return_index=True, return_inverse=True)
        below = np.floor(place)
        needed = group + len(first) * (below.astype(np.int64) + _TABLE_POINTS[:, None])
        keys, entry = np.unique(needed.ravel(), return_inverse=True)
        point, like = keys // len(first), first[keys % len(first)]
        table_coords = others[:, like]
        table_coords[axis] = point * step
        table = self._coefficients(rows[like], table_coords, band)
        correction = np.zeros((len(rows), len(coords)))
        for own, entries in zip(_TABLE_POINTS, entry.reshape(needed.shape), strict=True):
            rest = _TABLE_POINTS[own != _TABLE_POINTS, None]
            lagrange = np.prod((place - below - rest) / (own - rest), axis=0)
            correction += lagrange[:, None] * (bumps[:, None] @ table[entries])[:, 0]
        return correction

    def _nodes(self, anchors: Array, step: float, owner: Array, nodes: Array) -> list[_Nodes]:
        """The nodes of each anchor, from their numbers in the order of their owners."""
        x = anchors[owner] + step * nodes
        log_prior = self.working.log_density(x) - self.working.log_density(anchors)[owner]
        log_prior += np.log(lattice.jump_weights(x, self.shapes.jumps, step))
        log_prior, bumps = np.clip(log_prior, -100.0, 100.0), self._basis(x)
        shapes = self._shapes_at(owner, x) if self.shapes.shared else None
        starts = np.searchsorted(owner, np.arange(len(anchors) + 1))
        return [
            _Nodes(
                step * nodes[at],
                x[at],
                log_prior[at],
                bumps[at],
                None if shapes is None else shapes[at],
            )
            for at in map(slice, starts[:-1], starts[1:])
        ]

    def _extent(self, band: int, level: int) -> tuple[float, int]:
        """The step around an anchor, and the number of steps to each side."""
        smallest, largest = self._band_limits[band]
        step = smallest * lattice.step_of(level, self._fineness)
        return step, int(np.ceil(_ANCHOR_REACH * largest / step - 1e-9))

    def _whole_lattices(self, band: int, level: int) -> list[_Nodes]:
        if (band, level) not in self._lattices:
            step, half = self._extent(band, level)
            anchors = self._anchors[0]
            owner, nodes = np.divmod(np.arange(len(anchors) * (2 * half + 1)), 2 * half + 1)
            self._lattices[band, level] = self._nodes(anchors, step, owner, nodes - half)
        return self._lattices[band, level]

    def _shapes_at(self, rows: Array, x: Array) -> Array:
        columns = 1 if self.shapes.shared else len(rows)
        return self.shapes.values(rows[:columns], np.broadcast_to(x[:, None], (len(x), columns)))

    def _lattices_for(
        self, rows: Array, coords: Array, band: int, levels: Array
    ) -> Iterator[tuple[int, _Nodes]]:
        """Each anchor's number and nodes: all of a coarse lattice, or part of a fine one."""
        # No two binomial laws are disjoint, so all of their nodes matter.
        fine = (levels > 2 * lattice.DENSE_LEVEL) & (self.response.name != "binomial")
        for number in np.flatnonzero(~fine).tolist():
            yield number, self._whole_lattices(band, int(levels[number]))[number]
        octaves = -(-levels // 3)
        together = max(_BLOCK_VALUES // 64 // len(rows), 1)
        for octave in np.unique(octaves[fine]):
            numbers = np.flatnonzero(fine & (octaves == octave))
            step, half = self._extent(band, levels[numbers].max())
            for at in _blocks(len(numbers), together):
                found = self._search(rows, coords, self._anchors[0][numbers[at]], step, half)
                yield from zip(numbers[at].tolist(), found, strict=True)

    def _search(
        self, rows: Array, coords: Array, anchors: Array, step: float, half: int
    ) -> list[_Nodes]:
        def predictors(owner: Array, nodes: Array) -> tuple[Array, Array]:
            x = anchors[owner] + step * nodes
            eta, log_phi = self.shapes.predictors(self._shapes_at(rows, x.ravel()), coords)
            return eta.reshape(*x.shape, -1), log_phi.reshape(*x.shape, -1)

        matters = lattice.near_anchor(self.response, len(anchors), predictors)
        found = lattice.search(np.full(len(anchors), -half), 2 * half + 1, matters)
        return self._nodes(anchors, step, *found)

    def _coefficients(self, rows: Array, coords: Array, band: int) -> Array:
        """The coefficients of a, indexed by (row, bump, coordinate)."""
        # All rows get the same level at an anchor, so that their differences are smooth.
        levels, reach = [], int(np.ceil(2 * self._fineness))
        for nodes in self._whole_lattices(band, 0):
            near = slice(len(nodes.x) // 2 - reach, len(nodes.x) // 2 + reach + 1)
            shapes = (
                self._shapes_at(rows, nodes.x[near]) if nodes.shapes is None else nodes.shapes[near]
            )
            sd = self._band_limits[band][0]
            precision = self._precision(nodes.x[near, None], shapes, coords, sd)
            levels.append(int(lattice.level_for(precision.max())))
        return np.concatenate(
            [
                self._solve_integral_equation(rows[at], coords[:, at], band, np.array(levels))
                for at in _blocks(len(rows), _BLOCK_EQUATIONS)
            ]
        )

    def _solve_integral_equation(
        self, rows: Array, coords: Array, band: int, levels: Array
    ) -> Array:
        anchors, tests = self._anchors
        size = len(tests)
        means = np.empty((len(anchors), len(rows), size + len(coords)))
        for number, nodes in self._lattices_for(rows, coords, band, levels):
            for at in _blocks(len(rows), max(_BLOCK_VALUES // len(nodes.x), 1)):
                means[number, at, :size], means[number, at, size:] = self._expectations(
                    rows[at], coords[:, at], nodes
                )
        tested = (tests @ means.reshape(len(anchors), -1)).reshape(size, len(rows), -1)
        tested = tested.transpose(1, 0, 2)
        # The equation is of the first kind: the ridge drops what the error has smoothed away.
        normal = tested[:, :, :size].transpose(0, 2, 1) @ tested
        if not np.isfinite(normal).all():
            return np.full((len(rows), size, len(coords)), np.nan)
        ridge = _RIDGE_WITH_JUMPS if len(self.shapes.jumps) else _RIDGE
        return np.linalg.solve(normal[:, :, :size] + ridge * np.eye(size), normal[:, :, size:])

    def _expectations(self, rows: Array, coords: Array, nodes: _Nodes) -> tuple[Array, Array]:
        """E[E*(bumps | W, Y) | X] and E[E*(S | W, Y) | X] at one anchor."""
        law = self.response
        shapes = self._shapes_at(rows, nodes.x) if nodes.shapes is None else nodes.shapes
        eta, log_phi = self.shapes.predictors(shapes, coords)
        centre = int(np.searchsorted(nodes.offsets, 0.0))
        kept: slice | Array = slice(None)
        if law.name != "binomial" and len(eta) > 20:
            apart = law.distance(eta, log_phi, eta[centre], log_phi[centre]).min(axis=1)
            kept = np.flatnonzero(~(apart > lattice.DISJOINT))
            centre = int(np.searchsorted(kept, centre))
            shapes, eta, log_phi = shapes[kept], eta[kept], log_phi[kept]

        count = int(_RESPONSE_NODES * self._fineness)
        y, y_weights = law.outcomes(eta[centre], log_phi[centre], count)
        density, scores = law.tabulate(y, eta, log_phi, centre)
        errors, error_weights = normal_rule(int(_ERROR_NODES * self._fineness))
        sd = self._sd[rows]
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
        return posterior.sum(axis=1).T @ nodes.bumps[kept], self.shapes.project(shapes, averaged).T
