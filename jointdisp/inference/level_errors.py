"""What the effects of levels add to the uncertainty of a prediction."""

from collections.abc import Mapping

import numpy as np

from ..design.groupings import Groups
from ..likelihood import Regression
from ..likelihood.effects import Effects
from ..tools.typing import Array


class LevelErrors:
    """The errors of the effects on some rows: partly those of the coefficients, partly their own.

    `pulls` have, for each part, the derivative of a prediction in the linear predictor of each row.
    """

    def __init__(
        self, regression: Regression, groups: Mapping[str, Groups], effects: Effects | None
    ) -> None:
        known = {} if effects is None else effects.posteriors
        self._parts = [
            (at, some, groups[predictor.name], known[predictor.name])
            for at, (predictor, some) in enumerate(regression.parts)
            if predictor.name in groups
        ]
        self.parts = [part[0] for part in self._parts]
        self.size = sum(part[2].size for part in self._parts)

    def followed(self, gradient: Array, pulls: Mapping[int, Array], rows: slice) -> Array:
        """A gradient with a line for each coefficient, if the effects follow the coefficients."""
        for at, some, groups, posterior in self._parts:
            gradient[some] -= groups.on_rows(rows).spread(posterior.slopes).T * pulls[at]
        return gradient

    def variances(self, pulls: Mapping[int, Array], rows: slice) -> Array | float:
        """What the effects' own errors add to each row's prediction."""
        return sum(
            pulls[at] ** 2 * posterior.elimination.lengths([p[rows] for p in groups.places])
            for at, _, groups, posterior in self._parts
        )

    def totals(self, pulls: Mapping[int, Array], weights: Array, rows: slice) -> Array:
        """The gradient of a weighted sum of training rows' predictions in the effects."""
        totals = [
            sum(np.bincount(p[rows], pulls[at] * weights, groups.size) for p in groups.places)
            for at, _, groups, _ in self._parts
        ]
        return np.concatenate([np.empty(0), *totals])

    def covariance(self, totals: Array) -> Array | float:
        """What the effects' own errors add to sums with these lines of `totals`."""
        edges = np.cumsum([groups.size for _, _, groups, _ in self._parts], dtype=int)
        pairs = zip(np.split(totals, edges, axis=1), self._parts, strict=False)
        return sum(own @ part[3].elimination.solve(own.T) for own, part in pairs)


def undetermined(groups: Groups, null_vector: Array) -> Array:
    """The rows whose absorbed effects the fitted rows do not tell."""
    lost = np.any([grouping.codes < 0 for grouping in groups.absorbed], axis=0)
    return lost | (np.abs(groups.spread(null_vector)) > 1e-6)
