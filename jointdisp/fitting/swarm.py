"""Many rough climbs of one small likelihood at once.

On a few hundred rows a Newton step is mostly Python's overhead, which these climbs share. They only
scout: whatever they find is finished by `newton` and judged there.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..families.base import Scales, on_rows
from ..families.links import rescale
from ..likelihood import DISPERSION, MEAN, Likelihood
from ..tools.linalg import solve_definite
from ..tools.typing import Array
from .steps import FIRST_REACH

# A climb ends when it has this little left to gain, or when log phi spans this much.
_ARRIVED, _COLLAPSED = 0.01, 45.0
# Within this squared distance, in standard errors, a climb is on the slope of a known maximum.
_SAME_HILL = 4.0
_PAIRS = ((MEAN, MEAN), (MEAN, DISPERSION), (DISPERSION, DISPERSION))


class Peak(NamedTuple):
    coefficients: Array
    information: Array
    value: float

    def claims(self, coefficients: Array, values: Array) -> Array:
        offsets = coefficients - self.coefficients
        return ((offsets @ self.information * offsets).sum(axis=1) < _SAME_HILL) & (
            values < self.value + _ARRIVED
        )


class Ends(NamedTuple):
    """A line or an entry for each climber."""

    points: Array
    values: Array
    """-inf for a climb that collapsed, or that was heading for a known maximum."""
    arrived: Array


class _Terms(NamedTuple):
    """Arrays with a line for each climber and a column for each row."""

    scales: list[Array]
    slopes: list[Any]
    gradients: list[Array]
    """In the linear predictors, and weighted; so are the `entries` of the information."""
    entries: list[Array]

    def of(self, climbers: Array) -> _Terms:
        return _Terms(*([v[climbers] if np.ndim(v) else v for v in some] for some in self))


class Swarm:
    """Climbs in the coefficients of the mean and the dispersion, at fixed further parameters."""

    def __init__(self, likelihood: Likelihood, further: Scales, climbers: int) -> None:
        self.family = likelihood.family
        self._further = tuple(np.tile(v, climbers) if np.ndim(v) else v for v in further)
        self.predictors, self.slices = likelihood.predictors[:2], likelihood.slices[:2]
        self.designs = [predictor.columns.block(slice(None)) for predictor in self.predictors]
        self._response = [np.tile(values, climbers) for values in likelihood.response]
        # With each row's products of columns, one matrix product gives all the informations.
        self._products = [
            (self.designs[i][:, None] * self.designs[j]).reshape(-1, likelihood.nrows).T
            for i, j in _PAIRS
        ]

    def _evaluate(self, coefficients: Array, weights: Array) -> tuple[Array, _Terms]:
        curves: list[tuple[Array, Any, Any]] = []
        for predictor, design, some in zip(self.predictors, self.designs, self.slices, strict=True):
            eta = coefficients[:, some] @ design
            if predictor.offset is not None:
                eta += predictor.offset
            link, scale = predictor.link, predictor.scale
            value, slope, second = (eta, 1.0, 0.0) if link is scale else rescale(eta, link, scale)
            curves.append(
                (value if predictor.shift is None else value + predictor.shift, slope, second)
            )
        (a, b), slopes, seconds = zip(*curves, strict=True)
        response = tuple(values[: a.size] for values in self._response)
        terms = self.family.derivatives(
            response, a.ravel(), b.ravel(), *on_rows(self._further, slice(a.size))
        )
        gradients = [values.reshape(a.shape) * weights for values in terms.gradient[:2]]
        entries = self._in_predictors(terms.information, slopes, weights)
        for at, entry in (MEAN, entries[0]), (DISPERSION, entries[2]):
            if np.ndim(slopes[at]):
                entry -= seconds[at] * gradients[at]
                gradients[at] *= slopes[at]
        values = (terms.loglike.reshape(a.shape) * weights).sum(axis=1)
        return values, _Terms([a, b], list(slopes), gradients, entries)

    @staticmethod
    def _in_predictors(information: Any, slopes: Any, weights: Array) -> list[Array]:
        entries = []
        for entry, (i, j) in zip(information, _PAIRS, strict=False):
            entry = entry.reshape(weights.shape) if np.ndim(entry) else entry or 0.0
            entries.append(entry * (slopes[i] * slopes[j]) * weights)
        return entries

    def _matrices(self, entries: list[Array]) -> Array:
        size = self.slices[DISPERSION].stop
        matrices = np.empty((len(entries[0]), size, size))
        for entry, products, (i, j) in zip(entries, self._products, _PAIRS, strict=True):
            block = (entry @ products).reshape(len(entry), len(self.designs[i]), -1)
            matrices[:, self.slices[i], self.slices[j]] = block
            matrices[:, self.slices[j], self.slices[i]] = block.transpose(0, 2, 1)
        return matrices

    def _steps(self, terms: _Terms, weights: Array, mean_only: bool) -> tuple[Array, Array]:
        """Newton's steps, or scoring steps where those fail, and the gains that they predict."""
        pairs = zip(terms.gradients, self.designs, strict=True)
        gradients = np.hstack([gradient @ design.T for gradient, design in pairs])
        steps, concave = np.zeros_like(gradients), np.zeros(len(gradients), dtype=bool)
        for at, matrix in enumerate(() if mean_only else self._matrices(terms.entries)):
            if (step := solve_definite(matrix, gradients[at])) is not None:
                steps[at], concave[at] = step, True
        if len(others := np.flatnonzero(~concave)):
            terms, moving = terms.of(others), self.slices[MEAN] if mean_only else slice(None)
            a, b = (values.ravel() for values in terms.scales)
            expected = self.family.information(a, b, *on_rows(self._further, slice(a.size)))
            matrices = self._matrices(self._in_predictors(expected, terms.slopes, weights[others]))
            for at, matrix in zip(others.tolist(), matrices, strict=True):
                step = solve_definite(matrix[moving, moving], gradients[at, moving])
                steps[at, moving] = np.nan if step is None else step
        # A scoring step understates what is left to gain.
        gains = (steps * gradients).sum(axis=1) * np.where(concave, 0.5, 50.0)
        return steps, gains

    def _changes(self, steps: Array) -> Array:
        """The most that each step moves a unit-free linear predictor."""
        changes = np.zeros(len(steps))
        for predictor, design, some in zip(self.predictors, self.designs, self.slices, strict=True):
            if predictor.unit_free:
                changes = np.maximum(changes, np.abs(steps[:, some] @ design).max(axis=1))
        return changes

    def climb(
        self,
        starts: Array,
        weights: Array,
        iterations: int,
        known: Peak | None = None,
        mean_only: bool = False,
    ) -> Ends:
        """Where each line of `starts` leads under its line of `weights`."""
        points, steps = starts.copy(), np.zeros_like(starts)
        values, active = np.full(len(starts), -np.inf), np.arange(len(starts))
        arrived, reaches = np.zeros(len(starts), dtype=bool), np.full(len(starts), FIRST_REACH)
        widest = np.inf if self.family.support.integer else _COLLAPSED
        for _ in range(iterations + 1):
            trials = points[active] + steps[active]
            reached, terms = self._evaluate(trials, weights[active])
            rose = reached > values[active]
            moved = active[rose]
            points[moved], values[moved] = trials[rose], reached[rose]
            steps[active] *= 0.3
            reaches[active[~rose]] = np.maximum(reaches[active[~rose]] / 4, FIRST_REACH)
            lost = np.ptp(terms.scales[DISPERSION], axis=1) > widest
            if known is not None:
                lost |= known.claims(trials, reached)
            values[active[lost & rose]] = -np.inf
            going = rose & ~lost
            again = active[~rose & (values[active] > -np.inf)]
            active = active[going]
            if len(active):
                terms = terms if going.all() else terms.of(going)
                steps[active], gains = self._steps(terms, weights[active], mean_only)
                shares = reaches[active] / np.maximum(self._changes(steps[active]), reaches[active])
                steps[active] *= shares[:, None]
                reaches[active[shares < 1]] *= 2
                arrived[active] = gains <= _ARRIVED
                active = active[gains > _ARRIVED]
            if not len(active := np.concatenate([active, again])):
                break
        return Ends(points, values, arrived)
