"""Means and spreads that can be put together from those of several sets of rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .typing import Array


@dataclass(frozen=True)
class Moments:
    """Of a vector, or of each column of a matrix."""

    count: int
    mean: Any
    squares: Any
    """Around the mean."""
    low: Any
    high: Any

    @classmethod
    def of(cls, values: Array) -> Moments:
        if not len(values):
            return cls(0, 0.0, 0.0, np.inf, -np.inf)
        mean = values.mean(axis=0)
        squares = np.square(values - mean).sum(axis=0)
        return cls(len(values), mean, squares, values.min(axis=0), values.max(axis=0))

    @property
    def spread(self) -> Any:
        return np.sqrt(self.squares / max(self.count, 1))

    def gap(self, other: Moments) -> Any:
        """Its square is what the difference of the means adds to the squares (Chan et al.)."""
        both = max(self.count + other.count, 1)
        return (other.mean - self.mean) * np.sqrt(self.count * other.count / both)

    def __add__(self, other: Moments) -> Moments:
        count = self.count + other.count
        mean = self.mean + (other.mean - self.mean) * (other.count / max(count, 1))
        squares = self.squares + other.squares + self.gap(other) ** 2
        ends = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return Moments(count, mean, squares, *ends)
