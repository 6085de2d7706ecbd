"""Many rough climbs of one small likelihood at once.

On a few hundred rows a Newton step is mostly Python's overhead, which these climbs share. They only
scout: whatever they find is finished by `newton` and judged there.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..families.base import Information, Scales, on_rows
from ..families.links import rescale
from ..likelihood import DISPERSION, MEAN, Likelihood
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


@lru_cache(maxsize=64)
def _packing(mean: int, size: int) -> tuple[list[tuple[Array, Array]], Array]:
    """The distinct entries of the information in each of `_PAIRS`, and where each entry is."""
    rows, columns = np.triu_indices(size)
    pair = (rows >= mean).astype(int) + (columns >= mean)
    order, places = pair.argsort(kind="stable"), np.empty((size, size), dtype=int)
    places[rows[order], columns[order]] = places[columns[order], rows[order]] = range(len(order))
    return [(rows[pair == at], columns[pair == at]) for at in range(len(_PAIRS))], places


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
        # With each row's products of columns, three matrix products give all the informations.
        lines = np.concatenate(self.designs)
        pairs, self._places = _packing(len(self.designs[MEAN]), len(lines))
        self._products = [(lines[first] * lines[second]).T for first, second in pairs]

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

    def _weighted(self, values: Array, weights: Array | None) -> Array:
        values = values.reshape(-1, self.designs[MEAN].shape[1])
        weights = self._weights if weights is None else weights
        return values if weights is None else values * weights

    def _packed(self, entries: list[Any], climbers: int, weights: Array | None) -> Array:
        """The distinct entries of each climber's information."""
        sums = []
        for entry, products in zip(entries, self._products, strict=True):
            if entry is None:
                sums.append(np.zeros((climbers, products.shape[1])))
                continue
            if not isinstance(entry, np.ndarray):
                entry = np.full(climbers * len(products), entry)
            sums.append(self._weighted(entry, weights).dot(products))
        return np.concatenate(sums, axis=1)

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
        steps, concave = solve_each(packed.take(self._places, axis=1), gradients, free)
        if len(others := (~concave).nonzero()[0]):
            scales, bends = self._scales(points[others])
            entries = self._in_predictors(self.family.information(*scales), bends)
            packed = self._packed(entries, len(others), _lines(weights, others))
            matrices = packed.take(self._places, axis=1)
            steps[others] = solve_each(matrices, gradients[others], _lines(free, others))[0]
        return steps, concave

    def _changes(self, steps: Array, least: Array) -> Array:
        """The most that each step moves a unit-free linear predictor, if that is above `least`."""
        for predictor, design, some in self._parts:
            if predictor.unit_free:
                least = np.maximum(least, np.abs(steps[:, some].dot(design)).max(axis=1))
        return least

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
        count = len(starts)
        points, steps, active = starts.copy(), np.zeros_like(starts), np.arange(count)
        values, ceilings = np.full(count, -np.inf), np.full(count, np.inf)
        arrived, reaches = np.zeros(count, dtype=bool), np.full(count, FIRST_REACH)
        for iteration in range(iterations + 1):
            trials, before = (points + steps).take(active, axis=0), values[active]
            reached, gradients, packed, is_sound = self._evaluate(trials, _lines(weights, active))
            rose, again = reached > before, active[:0]
            if known is not None:
                is_sound &= ~known.claims(trials, reached)
            if np.count_nonzero(rose) < len(rose):
                again = active[~rose & (before > -np.inf)]
                steps[again] *= 0.3
                reaches[again] = np.maximum(reaches[again] / 4, FIRST_REACH)
                points[active[rose]] = trials[rose]
            else:
                points[active] = trials
            if len(going := (rose & is_sound).nonzero()[0]) < len(active):
                values[active[rose]] = -np.inf
                state = active, trials, reached, gradients, packed
                active, trials, reached, gradients, packed = [v.take(going, axis=0) for v in state]
            values[active] = reached
            if len(active) and iteration < iterations:
                own = _lines(weights, active), _lines(free, active)
                step, concave = self._steps(trials, gradients, packed, *own)
                reach, gains = reaches[active], np.einsum("ij,ij->i", step, gradients)
                shares = reach / self._changes(step, reach)
                steps[active], reaches[active] = (
                    step * shares[:, None],
                    reach + reach * (shares < 1),
                )
                # A scoring step understates what is left to gain.
                left = gains * np.where(concave, 0.5, 50.0)
                arrived[active], goes_on = left <= _ARRIVED, left > _ARRIVED
                if needed is not None:
                    is_bounded = concave & (gains < NEAR_QUADRATIC)
                    ceilings[active] = np.where(is_bounded, reached + most_to_gain(gains), np.inf)
                    goes_on &= ceilings[active] >= needed[active]
                active = active[goes_on]
            if not len(active := np.concatenate([active, again])):
                break
        return Ends(points, values, arrived, ceilings)


def _lines(values: Array | None, climbers: Array) -> Array | None:
    return None if values is None else values.take(climbers, axis=0)
