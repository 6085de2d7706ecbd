"""What a solver returns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..likelihood import Point
from ..likelihood.effects import Effects
from ..tools.records import changed
from ..tools.typing import Array

CONVERGED = "converged"
BOUNDARY = "boundary"
"""The supremum is reached as some coefficients grow without bound."""
UNBOUNDED = "unbounded"
SINGULAR = "singular"
STALLED = "stalled"
ITERATION_LIMIT = "iteration limit"
NO_START = "no start"
TOO_MANY_TERMS = "too many terms"
OUTDONE = "outdone"
"""Given up, since it cannot reach the value that a search needs. `value` is then a ceiling."""


@dataclass(frozen=True)
class Fit:
    """An estimate, and how far it is from optimal."""

    coefficients: Array
    value: float
    """The log-likelihood, without any penalty."""
    status: str
    iterations: int
    violation: float
    """The remaining gradient, in standard errors."""
    suspects: Array | None = None
    """How much each coefficient has to do with a boundary or an unbounded likelihood."""
    point: Point | None = None
    """The last point evaluated, which spares the covariance a pass over the rows."""
    has_rival: bool = False
    """Whether other starts led to a different sound maximum."""
    effects: Effects | None = None

    @property
    def converged(self) -> bool:
        return self.status in (CONVERGED, BOUNDARY)

    def embedded(self, index: Array, size: int) -> Fit:
        """This fit of the coefficients `index`, among `size` coefficients."""

        def spread(values: Array) -> Array:
            full = np.zeros(size)
            full[index] = values
            return full

        suspects = None if self.suspects is None else spread(self.suspects)
        return changed(self, coefficients=spread(self.coefficients), suspects=suspects)
