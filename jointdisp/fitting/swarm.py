"""Many rough climbs of one small likelihood at once.

On a few hundred rows a Newton step is mostly Python's overhead, which these climbs share. They only
scout: whatever they find is finished by `newton` and judged there.
"""

from __future__ import annotations

from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ..families.base import Information, Scales, on_rows
from ..families.links import rescale
from ..likelihood import DISPERSION, MEAN, Likelihood
from ..likelihood.products import RowProducts
from ..tools.linalg import solve_each
from ..tools.typing import Array
from .steps import FIRST_REACH, NEAR_QUADRATIC, most_to_gain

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
        distances = np.einsum("ij,ij->i", offsets.dot(self.information), offsets)
        return (distances < _SAME_HILL) & (values < self.value + _ARRIVED)


class Ends(NamedTuple):
    """A line or an entry for each climber."""

    points: Array
    values: Array
    """-inf for a climb that collapsed, or that was heading for a known maximum."""
    arrived: Array
    ceilings: Array
    """Values that the climbs cannot exceed; inf for those that are far from a maximum."""


def climber_cost(likelihood: Likelihood) -> float:
    """That of one step, in rows times the cost of a row; inf where a swarm cannot climb."""
    if likelihood.family.circular or min(likelihood.widths[:2]) < 1:
        return np.inf
    return likelihood.nrows * (likelihood.family.cost + likelihood.size**2 / 300)


class _Climbers:
    """Where each stands, and the step that it tries next. Methods take the numbers of some."""

    def __init__(self, starts: Array) -> None:
        count = len(starts)
        self.points, self.steps = starts.copy(), np.zeros_like(starts)
        self.values, self.ceilings = np.full(count, -np.inf), np.full(count, np.inf)
        self.arrived, self._reaches = np.zeros(count, dtype=bool), np.full(count, FIRST_REACH)

    def try_out(
        self, some: Array, trials: Array, values: Array, is_sound: Array
    ) -> tuple[Array, Array]:
        """Move those that rose. Return their places in `some`, and who tries a shorter step."""
        rose, again = values > (before := self.values[some]), some[:0]
        values = np.where(is_sound, values, -np.inf)
        if np.count_nonzero(rose) < len(rose):
            again = some[~rose & (before > -np.inf)]
            self.steps[again] *= 0.3
            self._reaches[again] = np.maximum(self._reaches[again] / 4, FIRST_REACH)
            some, trials, values = some[rose], trials[rose], values[rose]
        self.points[some], self.values[some] = trials, values
        return (rose & is_sound).nonzero()[0], again

    def aim(self, some: Array, steps: Array, changes: Array) -> None:
        """Cut the steps to their reaches, which then double."""
        reaches = self._reaches[some]
        shares = reaches / np.maximum(changes, reaches)
        self.steps[some] = steps * shares[:, None]
        self._reaches[some] = reaches + reaches * (changes > reaches)

    def unfinished(self, some: Array, gains: Array, concave: Array, needed: Array | None) -> Array:
        """Those that go on, by the slopes `gains` along their whole steps."""
        left = gains * np.where(concave, 0.5, 50.0)  # a scoring step understates what is left
        self.arrived[some], goes_on = left <= _ARRIVED, left > _ARRIVED
        if needed is not None:
            is_bounded = concave & (gains < NEAR_QUADRATIC)
            ceilings = np.where(is_bounded, self.values[some] + most_to_gain(gains), np.inf)
            self.ceilings[some] = ceilings
            goes_on &= ceilings >= needed[some]
        return some[goes_on]


class Swarm:
    """Climbs in the coefficients of the mean and the dispersion, at fixed further parameters.

    Arrays have a line for each climber. Without `weights`, the rows have the likelihood's own.
    """

    def __init__(self, likelihood: Likelihood, further: Scales, climbers: int) -> None:
        self.family, self._weights = likelihood.family, likelihood.weights
        self._further = tuple(np.tile(v, climbers) if np.ndim(v) else v for v in further)
        self.predictors, self.slices = likelihood.predictors[:2], likelihood.slices[:2]
        self.designs = [predictor.columns.block(slice(None)) for predictor in self.predictors]
        self._parts = list(zip(self.predictors, self.designs, self.slices, strict=True))
        self._response = [np.tile(values, climbers) for values in likelihood.response]
        self._products = likelihood.products or RowProducts(*self.designs)
        self._nrows = likelihood.nrows

    def _scales(self, points: Array) -> tuple[Scales, dict[int, tuple[Array, Array]]]:
        """The family's arguments, and two derivatives of those that are not linear predictors."""
        values, bends = [], {}
        for at, (predictor, design, some) in enumerate(self._parts):
            value = points[:, some].dot(design)
            if predictor.offset is not None:
                value += predictor.offset
            if predictor.link is not predictor.scale:
                value, slope, second = rescale(value.ravel(), predictor.link, predictor.scale)
                value, bends[at] = value.reshape(len(points), -1), (slope, second)
            values.append((value if predictor.shift is None else value + predictor.shift).ravel())
        return (*values, *on_rows(self._further, slice(len(values[MEAN])))), bends

    def _weighted(self, values: Any, weights: Array | None) -> Any:
        """The values of all climbers' rows in lines; one number for all stays one."""
        if getattr(values, "ndim", 0):
            values = values.reshape(-1, self._nrows)
        weights = self._weights if weights is None else weights
        return values if weights is None or values is None else values * weights

    def _packed(self, entries: list[Any], climbers: int, weights: Array | None) -> Array:
        return self._products.packed([self._weighted(v, weights) for v in entries], (climbers,))

    @staticmethod
    def _in_predictors(information: Information, bends: dict[int, Any]) -> list[Any]:
        entries = list(information[: len(_PAIRS)])
        for part, (slope, _) in bends.items():
            for at, pair in enumerate(_PAIRS):
                if entries[at] is not None:
                    entries[at] = entries[at] * slope ** pair.count(part)
        return entries

    def _terms(self, scales: Scales) -> Any:
        size = len(scales[MEAN])
        return self.family.derivatives(tuple([v[:size] for v in self._response]), *scales)

    def values(self, points: Array) -> Array:
        """The log-likelihoods, or NaN."""
        return self._weighted(self._terms(self._scales(points)[0]).loglike, None).sum(axis=1)

    def _evaluate(self, points: Array, weights: Array | None) -> tuple[Array, Array, Array, Array]:
        """The values, the gradients, the packed informations, and which have not collapsed."""
        scales, bends = self._scales(points)
        terms = self._terms(scales)
        scores, entries = list(terms.gradient), self._in_predictors(terms.information, bends)
        for at, (slope, second) in bends.items():
            own = _PAIRS.index((at, at))
            entries[own], scores[at] = entries[own] - second * scores[at], slope * scores[at]
        pairs = zip(scores, self.designs, strict=False)
        logs = scales[DISPERSION].reshape(len(points), -1)
        return (
            self._weighted(terms.loglike, weights).sum(axis=1),
            np.concatenate([self._weighted(v, weights).dot(d.T) for v, d in pairs], axis=1),
            self._packed(entries, len(points), weights),
            (logs.max(axis=1) - logs.min(axis=1) <= _COLLAPSED) | self.family.support.integer,
        )

    def _steps(
        self, points: Array, gradients: Array, packed: Array, weights: Any, free: Any
    ) -> tuple[Array, Array]:
        """Newton's steps where the likelihood is concave, else scoring steps; and which are."""
        steps, concave = solve_each(self._products.unpacked(packed), gradients, free)
        if len(others := (~concave).nonzero()[0]):
            scales, bends = self._scales(points[others])
            entries = self._in_predictors(self.family.information(*scales), bends)
            packed = self._packed(entries, len(others), _lines(weights, others))
            matrices = self._products.unpacked(packed)
            steps[others] = solve_each(matrices, gradients[others], _lines(free, others))[0]
        return steps, concave

    def _changes(self, steps: Array) -> Any:
        """The most that each step moves a unit-free linear predictor."""
        moves = [steps[:, some].dot(design) for p, design, some in self._parts if p.unit_free]
        return reduce(np.maximum, [np.abs(move).max(axis=1) for move in moves] or [0.0])

    def climb(
        self,
        starts: Array,
        iterations: int,
        weights: Array | None = None,
        free: Array | None = None,
        known: Peak | None = None,
        needed: Array | None = None,
    ) -> Ends:
        """Where each start leads if only its `free` coefficients move.

        A climb also ends on the hill of a `known` maximum, or once what is `needed` is beyond it.
        """
        climbers, active = _Climbers(starts), np.arange(len(starts))
        for iteration in range(iterations + 1):
            trials = (climbers.points + climbers.steps).take(active, axis=0)
            values, gradients, packed, is_sound = self._evaluate(trials, _lines(weights, active))
            if known is not None:
                is_sound &= ~known.claims(trials, values)
            going, again = climbers.try_out(active, trials, values, is_sound)
            if iteration == iterations:
                break
            if len(going) < len(active):
                state = active, trials, gradients, packed
                active, trials, gradients, packed = [v.take(going, axis=0) for v in state]
            if len(active):
                own = _lines(weights, active), _lines(free, active)
                steps, concave = self._steps(trials, gradients, packed, *own)
                climbers.aim(active, steps, self._changes(steps))
                gains = np.einsum("ij,ij->i", steps, gradients)
                active = climbers.unfinished(active, gains, concave, needed)
            if not len(active := np.concatenate([active, again])):
                break
        return Ends(climbers.points, climbers.values, climbers.arrived, climbers.ceilings)


def _lines(values: Array | None, climbers: Array) -> Array | None:
    return None if values is None else values.take(climbers, axis=0)
