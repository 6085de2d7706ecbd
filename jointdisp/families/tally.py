"""All that a model must know of the responses together, before any fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..tools.moments import Moments
from ..tools.typing import Array


@dataclass(frozen=True)
class Tally:
    """The numbers after the first two count rows. Tallies of partitions add up."""

    y: Moments
    nobs: float
    zeros: int
    fractions: int
    """Strictly between 0 and 1."""
    flagged: int
    """By `censored`."""
    below: int
    above: int
    """These two are censored."""
    has_trials: bool

    @classmethod
    def of(cls, y: Array, options: Mapping[str, Array]) -> Tally:
        flagged = np.asarray(options.get("censored", 0)) == 1
        below, above = (
            y <= options.get("censor_lower", -np.inf),
            y >= options.get("censor_upper", np.inf),
        )
        masks = y == 0, (y > 0) & (y < 1), flagged, below, above | flagged
        zeros, fractions, flags, low, high = (int(np.count_nonzero(mask)) for mask in masks)
        nobs = float(np.sum(options.get("freq_weights", len(y))))
        return cls(Moments.of(y), nobs, zeros, fractions, flags, low, high, "trials" in options)

    @property
    def largest(self) -> float:
        """In size."""
        return float(max(self.y.high, -self.y.low))

    def __add__(self, other: Tally) -> Tally:
        sums: dict[str, Any] = {
            name: value + getattr(other, name) for name, value in vars(self).items()
        }
        return replace(Tally(**sums), has_trials=self.has_trials)
