"""The locally efficient score for one error-prone variable that enters in any way.

The score is E*{S(X, Y) - a(X) | W, Y}, where S is the score given the true X, E* uses the working
density, and a makes the expectation zero at every true X. `quadrature` takes the posterior means,
`integral_equation` finds a, and `table` spares most rows an equation of their own.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from ..tools.typing import Array
from .equations import Score
from .integral_equation import IntegralEquation
from .quadrature import Quadrature
from .shapes import Shapes
from .table import smallest_table
from .working import WorkingDensity

_REFINEMENTS = 4
# In the coordinates; in the log of the error's standard deviation it is so many times smaller.
_TABLE_STEP, _ERROR_STRETCH = 0.2, 5.0


@dataclass(frozen=True)
class IntegralScore(Score):
    """In the coordinates (level, shapes) of the mean, then of the normal's log variance."""

    block_rows: ClassVar[int] = 8192

    shapes: Shapes
    working: WorkingDensity
    refinement: int = 0

    def refined(self) -> Self | None:
        if self.refinement == _REFINEMENTS or not self.error_var.any():
            return None
        return replace(self, refinement=self.refinement + 1)

    @cached_property
    def _quadrature(self) -> Quadrature:
        return Quadrature(self.law, self.shapes, self.working, 1.5**self.refinement)

    @cached_property
    def _sd(self) -> Array:
        return np.sqrt(self.error_var[:, 0])

    @cached_property
    def _bands(self) -> Array:
        """Rows with errors of like size share lattices. Those without error are band -1."""
        noisy = self._sd > 1e-8 * self.working.scale
        return np.where(noisy, np.log2(self._sd.max() / self._sd) * 1.5, -1).astype(int)

    @cached_property
    def _equations(self) -> dict[int, IntegralEquation]:
        members = {b: self._sd[self._bands == b] for b in np.unique(self._bands).tolist() if b >= 0}
        return {b: IntegralEquation(self._quadrature, s.min(), s.max()) for b, s in members.items()}

    def around(self, rows: Array, coords: Array, shifts: Array) -> Array:
        scores = np.empty((len(shifts), *coords.shape))
        for band in np.unique(self._bands[rows]).tolist():
            among = self._bands[rows] == band
            found = self._in_band(rows[among], coords[among], shifts, band)
            scores[:, among] = found.reshape(len(shifts), -1, coords.shape[1])
        return scores

    def _in_band(self, rows: Array, coords: Array, shifts: Array, band: int) -> Array:
        # One call for all shifts puts them on the same lattices.
        every, moved = np.tile(rows, len(shifts)), _shifted(coords, shifts)
        y, observed, sd = self.y[every], self.observed[every, 0], self._sd[every]
        if band < 0:
            shapes = self.shapes.values(every, observed[None])
            statistics = self.law.statistics(y, *self.shapes.predictors(shapes, moved))
            return self.shapes.project(shapes, statistics).T
        scores, bumps = self._quadrature.posterior_means(every, y, observed, sd, moved)
        if self.shapes.shared:
            coefficients = self._interpolated(self._equations[band], rows, coords, shifts)
        else:
            coefficients = self._equations[band].solve(every, moved, sd)
        return scores - (bumps[:, None] @ coefficients)[:, 0]

    def _interpolated(
        self, equation: IntegralEquation, rows: Array, coords: Array, shifts: Array
    ) -> Array:
        """The coefficients of a for each shift and row, from a table that all shifts share."""
        errors = _ERROR_STRETCH * np.log(self._sd[rows] / equation.largest)
        points, axis = np.column_stack([coords, errors]), 0
        if self.law.has_variance:  # a shift of a normal response changes nothing
            points[:, 0], axis = 0.0, 1 + self.shapes.mean_count
        nodes, weights = smallest_table(points, axis, _TABLE_STEP / self._quadrature.fineness)
        sd = np.tile(
            equation.largest * np.exp(nodes[:, -1].round(12) / _ERROR_STRETCH), len(shifts)
        )
        table = equation.solve(np.zeros(len(sd), np.intp), _shifted(nodes[:, :-1], shifts), sd)
        spread = [weights @ values for values in table.reshape(len(shifts), len(nodes), -1)]
        return np.reshape(spread, (-1, *table.shape[1:]))


def _shifted(coords: Array, shifts: Array) -> Array:
    """With a column for each shift and row."""
    return (coords.T[:, None] + shifts.T[:, :, None]).reshape(coords.shape[1], -1)
