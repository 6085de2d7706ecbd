"""How each dropped column follows from the kept ones, and which new rows break that pattern.

The data say nothing about such a row: its prediction would depend on which column was dropped.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..tools.typing import Array

_EPS = np.finfo(float).eps


@dataclass(frozen=True)
class Alias:
    """In the training rows, column - center = (support - support_centers) @ weights."""

    name: str
    recipe: list[tuple[str, Any]] | None
    term: str | None
    """Its term, if some other column of that was kept."""
    center: float
    support: list[str]
    support_centers: Array
    weights: Array
    tolerance: float
    by_level: Array | None = None
    """What each absorbed level adds to the column, which the caller takes off first."""

    def implied(self, names: Sequence[str], matrix: Array) -> Array:
        """The column that the pattern gives for rows of the kept columns."""
        support = matrix[:, [names.index(name) for name in self.support]]
        return self.center + (support - self.support_centers) @ self.weights

    def departure(self, column: Array, names: Sequence[str], matrix: Array) -> tuple[Array, Array]:
        """How far each row is from the pattern, and how far rounding could take it."""
        support = matrix[:, [names.index(name) for name in self.support]]
        centred, sizes = support - self.support_centers, np.abs(self.weights)
        rounding = 64 * _EPS * (np.abs(column) + np.abs(support) @ sizes)
        slack = self.tolerance + 1e-8 * np.abs(centred) @ sizes + rounding
        return column - self.center - centred @ self.weights, slack

    def is_broken(self, column: Array, names: Sequence[str], matrix: Array) -> Array:
        """The rows that cannot be estimated; none where the column is NaN."""
        departure, slack = self.departure(column, names, matrix)
        return np.abs(departure) > slack
