"""The distribution of a row at a level of re() that the fit has not seen."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from scipy import special, stats

from ..design.groupings import Groups
from ..families.base import Scales
from ..likelihood import Regression
from ..likelihood.effects import Effects
from ..tools.typing import Array
from .distribution import Distribution

# The trapezoid rule over a new level, in standard deviations. The mean's needs many nodes, since
# its intercepts may vary far more than a row does around them.
_REACH, _NODES, _FURTHER_NODES = 4.5, 73, 9
_HALVINGS = 24
# Nodes times rows that are held at a time.
_CELLS = 2**18


def unseen_spreads(
    groups: Mapping[str, Groups], effects: Effects | None, seen: Mapping[str, Groups] | None = None
) -> dict[str, Array]:
    """By part, the standard deviation of each row's random intercepts at new levels, if any.

    With `seen`, those are the levels that it has no rows of.
    """
    spreads = {}
    for key, own in groups.items() if effects else ():
        variances = np.zeros(len(own.places[0]))
        for grouping, places in zip(own.groupings, own.places, strict=True):
            if effects and grouping.is_random:
                is_new = places < 0 if seen is None else ~np.isin(places, seen[key].places)
                variances += is_new * effects.sd(grouping.name) ** 2
        if variances.any():
            spreads[key] = np.sqrt(variances)
    return spreads


class OverLevels:
    """The distribution of some rows, mixed over the random intercepts of their new levels."""

    def __init__(
        self, regression: Regression, coefficients: Array, spreads: Mapping[str, Array]
    ) -> None:
        self.rows = np.flatnonzero(sum(spreads.values()))
        counts = [_NODES if key == "mean" else _FURTHER_NODES for key in spreads]
        nodes = np.array(
            list(itertools.product(*(np.linspace(-_REACH, _REACH, n) for n in counts)))
        )
        self._weights = stats.norm.pdf(nodes).prod(axis=1)
        self._weights /= self._weights.sum()
        self._regression, self._coefficients = regression, coefficients
        self._nodes, self._spreads = dict(zip(spreads, nodes.T, strict=True)), spreads
        self._chunks = np.array_split(
            np.arange(len(self.rows)), len(self.rows) * len(nodes) // _CELLS + 1
        )

    def _scales(self, chunk: Array) -> Scales:
        """Those of the first node for all rows of the chunk, then those of the next."""
        rows, regression = np.tile(self.rows[chunk], len(self._weights)), self._regression
        scales = []
        for predictor, some in regression.parts:
            eta = predictor.on_rows(self.rows[chunk]).linear(self._coefficients[some], slice(None))
            eta = np.tile(eta, len(self._weights))
            if (key := predictor.name) in self._nodes:
                eta += np.repeat(self._nodes[key], len(chunk)) * self._spreads[key][rows]
            shift = None if predictor.shift is None else predictor.shift[rows]
            scales.append(predictor.scale_of(replace(predictor, shift=shift).at(eta).value))
        return (*scales, *(values[rows] for values in regression.known))

    def _components(self, chunk: Array) -> Distribution:
        return Distribution(self._regression.family, *self._scales(chunk))

    def _average(self, function: Callable[[Array], Array], values: Array) -> Array:
        lines = function(np.tile(values, len(self._weights))).reshape(len(self._weights), -1)
        # A far node may lie beyond the edge of a link, and is then left out.
        return self._weights @ np.nan_to_num(lines) / (self._weights @ ~np.isnan(lines))

    def cdf(self, y: Array) -> Array:
        return np.concatenate([self._average(self._components(c).cdf, y[c]) for c in self._chunks])

    def log_density(self, y: Array) -> Array:
        family, count, pieces = self._regression.family, len(self._weights), []
        for chunk in self._chunks:
            logs = family.log_density(np.tile(y[chunk], count), *self._scales(chunk))
            logs = np.where(np.isnan(logs), -np.inf, logs).reshape(count, -1)
            pieces.append(special.logsumexp(logs, axis=0, b=self._weights[:, None]))
        return np.concatenate(pieces)

    def _quantile(self, components: Distribution, level: float) -> Array:
        """By bisection among the components' own quantiles, which bracket it, and then between."""
        own = np.sort(components.ppf(level).reshape(len(self._weights), -1), axis=0)
        columns, below = np.arange(own.shape[1]), np.full(own.shape[1], -1)
        above = (~np.isnan(own)).sum(axis=0) - 1
        for _ in range(len(own).bit_length()):
            middle = (below + above + 1) // 2
            is_enough = self._average(components.cdf, own[middle, columns]) >= level
            below, above = np.where(is_enough, below, middle), np.where(is_enough, middle, above)
        low, high = own[np.maximum(below, 0), columns], own[above, columns]
        for _ in range(_HALVINGS):
            is_enough = self._average(components.cdf, middle := (low + high) / 2) >= level
            low, high = np.where(is_enough, low, middle), np.where(is_enough, middle, high)
        return np.floor(high) if self._regression.family.support.integer else high

    def interval(self, confidence: float) -> Array:
        """Its lower ends and its upper ends."""
        levels = (1 - confidence) / 2, (1 + confidence) / 2
        components = map(self._components, self._chunks)
        return np.hstack([[self._quantile(c, level) for level in levels] for c in components])
