"""Which coefficients are candidates for selection, and which of them move together."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._typing import Array


@dataclass(frozen=True)
class Terms:
    """The candidate terms, numbered in the order of their coefficients."""

    owner: Array
    """For each coefficient its term, or -1 if it is never penalized."""
    part: Array
    """For each term, 0 for the mean and 1 for the dispersion."""

    def __len__(self) -> int:
        return len(self.part)

    @cached_property
    def widths(self) -> Array:
        return np.bincount(self.owner[self.owner >= 0], minlength=len(self))

    @cached_property
    def free(self) -> Array:
        return np.flatnonzero(self.owner < 0)

    def index(self, chosen: Array) -> Array:
        """The coefficients of the model with the `chosen` terms."""
        return np.flatnonzero(np.append(chosen, True)[self.owner])

    def restrict(self, chosen: Array) -> Terms:
        """The `chosen` terms, on the coefficients of `index`."""
        if chosen.all():
            return self
        numbers = np.append(np.cumsum(chosen) - 1, -1)
        return Terms(numbers[self.owner[self.index(chosen)]], self.part[chosen])

    def total(self, values: Array) -> Array:
        """The sum of `values` over the coefficients of each term."""
        return np.bincount(self.owner + 1, values, len(self) + 1)[1:]

    def wide(self) -> list[tuple[int, Array]]:
        """The terms of several columns, with their coefficients."""
        return [(int(t), np.flatnonzero(self.owner == t)) for t in np.flatnonzero(self.widths > 1)]

    def are_many(self, nobs: float) -> bool:
        """Whether a fit of all candidates would be too noisy to start from, if it exists."""
        return bool(self.widths.sum() >= nobs / 2)

    def default_criterion(self, nobs: float) -> str:
        return "ebic" if self.are_many(nobs) else "bic"

    def most_coefficients(self, nobs: float) -> float:
        """The size beyond which a selected model is too near to interpolating the data."""
        return len(self.free) + nobs / 2

    def prices(self, criterion: str, nobs: float) -> Array:
        """What each term adds to -2 llf under "aic", "bic" or "ebic"."""
        if criterion == "aic":
            return 2.0 * self.widths
        prices = np.log(nobs) * self.widths
        if criterion == "ebic":
            # The price of finding a term among the candidates of its part.
            prices = prices + 2 * np.log(np.bincount(self.part, minlength=2)[self.part])
        return prices

    def criterion(self, criterion: str, nobs: float, llf: float, chosen: Array) -> float:
        """The value of an information criterion, or n log GCV."""
        if criterion == "gcv":
            share = (len(self.free) + self.widths[chosen].sum()) / nobs
            return -2 * llf - 2 * nobs * np.log1p(-share) if share < 1 else np.inf
        fixed = len(self.free) * (2.0 if criterion == "aic" else np.log(nobs))
        return float(-2 * llf + fixed + self.prices(criterion, nobs)[chosen].sum())
