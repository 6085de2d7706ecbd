"""Which coefficients are candidates for selection, and which of them move together."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..tools.typing import Array

_ALWAYS = np.ones(1, dtype=bool)


def unit_price(criterion: str, nobs: float) -> float:
    """What one degree of freedom adds to -2 llf."""
    return 2.0 if criterion == "aic" else math.log(nobs)


@dataclass(frozen=True)
class Terms:
    """The candidate terms, numbered in the order of their coefficients."""

    owner: Array
    """For each coefficient its term, or -1 if it is never penalized."""
    part: Array
    """For each term, the number of its part among those that are regressed; the mean is 0."""
    needs: Array | None = None
    """Under a hierarchy, a line for each term and each term that is marginal to it."""
    design_effects: Array | None = None
    """For each coefficient, the multiple of its usual price."""
    shares: Array | None = None
    """For each coefficient its degrees of freedom, which are below 1 in a curve."""

    def __len__(self) -> int:
        return len(self.part)

    @cached_property
    def widths(self) -> Array:
        return np.bincount(self.owner[self.owner >= 0], minlength=len(self))

    @cached_property
    def free(self) -> Array:
        return np.flatnonzero(self.owner < 0)

    @cached_property
    def candidates(self) -> Array:
        return np.flatnonzero(self.owner >= 0)

    @cached_property
    def candidates_and_end(self) -> Array:
        return np.append(self.candidates, len(self.owner))

    @cached_property
    def _bins(self) -> Array:
        return self.owner + 1

    @cached_property
    def firsts(self) -> Array:
        """Where each term begins among the `candidates`."""
        return np.cumsum(self.widths) - self.widths

    @cached_property
    def wide_widths(self) -> set[int]:
        return set(self.widths.tolist()) - {1}

    def index(self, chosen: Array) -> Array:
        """The coefficients of the model with the `chosen` terms."""
        return np.concatenate((chosen, _ALWAYS)).take(self.owner).nonzero()[0]

    def masks(self, subsets: Array) -> Array:
        """For each line of chosen terms, which coefficients its model has."""
        return subsets.take(self.owner, axis=1) | (self.owner < 0)

    def restrict(self, chosen: Array) -> Terms:
        """The `chosen` terms, on the coefficients of `index`."""
        if np.count_nonzero(chosen) == len(chosen):
            return self
        return self.with_owners(self.owner[self.index(chosen)])[0]

    def with_owners(self, owner: Array) -> tuple[Terms, Array]:
        """The terms on other coefficients, and a mask of those that still have any."""
        present = np.bincount(owner + 1, minlength=len(self) + 1)[1:] > 0
        numbers, needs = np.append(np.cumsum(present) - 1, -1), self.needs
        if needs is not None:
            needs = numbers[needs[present[needs].all(axis=1)]]
        return Terms(numbers[owner], self.part[present], needs), present

    def completed(self, chosen: Array) -> Array:
        """The `chosen` terms with all that they need."""
        if self.needs is None:
            return chosen
        completed = chosen.copy()
        completed[self.needs[chosen[self.needs[:, 0]], 1]] = True
        return completed

    def pruned(self, chosen: Array) -> Array:
        """The `chosen` terms less those that need another."""
        if self.needs is None:
            return chosen
        pruned = chosen.copy()
        pruned[self.needs[~chosen[self.needs[:, 1]], 0]] = False
        return pruned

    def priced(self, design_effects: Array | None) -> Terms:
        return replace(self, design_effects=design_effects)

    def counted(self, shares: Array | None) -> Terms:
        return self if shares is self.shares else replace(self, shares=shares)

    @cached_property
    def markups(self) -> Array:
        """What each term pays, as a multiple of the usual price of its columns."""
        markups = np.ones(len(self))
        for factors in self.design_effects, self.shares:
            markups *= 1.0 if factors is None else self.total(factors) / self.widths
        return markups

    def df(self, chosen: Array) -> float:
        """The degrees of freedom of the model with the `chosen` terms."""
        index = self.index(chosen)
        return len(index) if self.shares is None else float(self.shares[index].sum())

    def total(self, values: Array) -> Array:
        """The sum of `values` over the coefficients of each term."""
        return np.bincount(self._bins, values, len(self.part) + 1)[1:]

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
        prices = unit_price(criterion, nobs) * self.widths
        if criterion == "ebic":
            # The price of finding a term among the candidates of its part.
            prices = prices + 2 * np.log(np.bincount(self.part)[self.part])
        return prices * self.markups

    def criterion(self, criterion: str, nobs: float, llf: float, chosen: Array) -> float:
        """The value of an information criterion, or n log GCV."""
        free = len(self.free) if self.shares is None else self.shares[self.free].sum()
        if criterion == "gcv":
            share = (free + (self.widths * self.markups)[chosen].sum()) / nobs
            return -2 * llf - 2 * nobs * np.log1p(-share) if share < 1 else np.inf
        fixed = free * unit_price(criterion, nobs)
        return float(-2 * llf + fixed + self.prices(criterion, nobs).dot(chosen))
