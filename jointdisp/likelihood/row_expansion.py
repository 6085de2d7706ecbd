"""Each row's log-density as a function of its linear predictors, to second order."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..families.base import Information, RowTerms, entry_of
from ..families.links import IDENTITY
from ..tools.typing import Array
from .log_likelihood import Likelihood
from .predictor import Predictor, Tether

# For third derivatives, in a predictor's own unit. Central differences err by its square.
_STEP = 3e-4


class RowExpansion:
    """All values include the frequency weights and the tether. None stands for zeros."""

    def __init__(self, likelihood: Likelihood, linear: Sequence[Array]) -> None:
        self.likelihood, self.linear = likelihood, linear
        self._locals = list(map(Predictor.at, likelihood.predictors, linear))
        scales = map(Predictor.scale_of, likelihood.predictors, (v.value for v in self._locals))
        self.scales = (*scales, *likelihood.known)
        self._entries: dict[tuple[int, int, bool], Array | None] = {}

    def _weighted(self, values: Any) -> Array:
        weights = self.likelihood.weights
        values = values if weights is None else values * weights
        return values if np.ndim(values) else np.full(self.likelihood.nrows, values)

    def _chained(self, values: Any, *parts: int) -> Any:
        """From the family's scales to the linear predictors."""
        for at in parts:
            if (bend := self._locals[at].bend) is not None:
                values = values * bend.slope
        return values

    @cached_property
    def terms(self) -> RowTerms:
        return self.likelihood.family.derivatives(self.likelihood.response, *self.scales)

    @cached_property
    def _expected(self) -> Information:
        return self.likelihood.family.information(*self.scales)

    @cached_property
    def _tethers(self) -> dict[int, Tether]:
        predictors = self.likelihood.predictors
        return {at: predictors[at].tether(self._locals[at]) for at in self.likelihood.tethered}

    @cached_property
    def llf(self) -> float:
        return float(self._weighted(self.terms.loglike).sum())

    @cached_property
    def value(self) -> float:
        """With the tether; -inf wherever it is not finite."""
        losses = (t.stretch * (t.value - t.stretch / 2) for t in self._tethers.values())
        value = self.llf - self.likelihood.tether * sum(self._weighted(v).sum() for v in losses)
        return value if np.isfinite(value + sum(g.sum() for g in self.terms.gradient)) else -np.inf

    def tether_information(self, at: int) -> Any:
        tether = self._tethers.get(at)
        stiffness = 0.0 if tether is None else tether.stiffness * tether.slope**2
        return self._weighted(self.likelihood.tether * stiffness)

    def score(self, at: int) -> Array:
        score = self._chained(self.terms.gradient[at], at)
        if (tether := self._tethers.get(at)) is not None:
            score = score - self.likelihood.tether * tether.stretch * tether.slope
        return self._weighted(score)

    def information(self, at: int, other: int, expected: bool = False) -> Any:
        key = (min(at, other), max(at, other), expected)
        if key not in self._entries:
            entry = (self._expected if expected else self.terms.information)[entry_of(at, other)]
            entry = None if entry is None else self._weighted(self._chained(entry, at, other))
            if at == other and not expected and (bend := self._locals[at].bend) is not None:
                entry = entry - self._weighted(bend.second * self.terms.gradient[at])
            if at == other and at in self._tethers:
                entry = entry + self.tether_information(at)
            self._entries[key] = entry
        return self._entries[key]

    def derivative(self, function: Callable[[RowExpansion], Array], at: int) -> Array:
        """That of a function of each row, in one of its linear predictors."""
        predictor, bend = self.likelihood.predictors[at], self._locals[at].bend
        step: Any = _STEP
        if predictor.scale is IDENTITY and not predictor.unit_free:
            step = _STEP / np.sqrt(self.information(at, at, True) / self._weighted(1.0))
            step = np.fmin(step, np.median(step))  # far beyond a limit, a row has no information
        elif bend is not None and not predictor.unit_free:
            step = _STEP / np.abs(bend.slope)
        up, down = (
            function(
                RowExpansion(self.likelihood, [*self.linear[:at], eta, *self.linear[at + 1 :]])
            )
            for eta in (self.linear[at] + step, self.linear[at] - step)
        )
        return (up - down) / (2 * step)
