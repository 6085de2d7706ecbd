"""The variances of random intercepts and of curves, by Fisher scoring on the restricted likelihood.

The equation is Fellner and Schall's: a term's penalty equals its effective degrees of freedom.
Steps are taken in the variance itself, where 0 is at a finite distance.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..likelihood.laplace import Laplace
from ..likelihood.layout import Layout, Shrunk
from ..likelihood.row_expansion import RowExpansion
from ..tools.typing import Array

# Shares of its unshrunk estimate that a term keeps: at the variance that stands for 0, below which
# it counts as 0, and below which nothing but rounding error is left.
_FLOOR, _VANISHED, _UNDETERMINED = 1e-7, 1e-5, 1e-11
# Modes that are still far off can ask for any variance.
_MOST_GROWTH = 10.0


class VarianceStep(NamedTuple):
    factor: float
    score: float
    information: float
    """Both for the log of the variance."""
    shares: Array
    has_vanished: bool

    @property
    def squared_violation(self) -> float:
        return 0.0 if self.factor == 1 else self.score**2 / self.information

    def times(self, length: float) -> VarianceStep:
        factor = self.factor**length if length >= 1 else 1 + length * (self.factor - 1)
        return self._replace(factor=factor)

    def rescaled(self, values: Array) -> Array:
        """The term's coefficients under the new variance, if its columns were orthogonal."""
        return values * self.factor / (1 + self.shares * (self.factor - 1))


def first_variance(layout: Layout, term: Shrunk, rows: RowExpansion) -> float:
    """One that shrinks little: from the smooth side, a wiggly curve could be missed."""
    weights = rows.information(term.part, term.part, True)
    if not term.is_curve:
        return 3 * len(term.places) / weights.sum()
    return term.roughness[2 * len(term.places) // 3] / weights.sum()


def variance_step(laplace: Laplace, term: Shrunk, vector: Array) -> VarianceStep:
    """`vector` has the modes for the present variances."""
    kept, root = laplace.kept_shares(term), np.sqrt(laplace.ridge[term.places])
    sizes, shifts = root * vector[term.places], root * laplace.adjustment.shift[term.places]
    shares = np.clip(kept.diagonal() if term.is_curve else kept, 0.0, 1.0)
    edf, expected = shares.sum(), float((kept**2).sum())
    excess = float(sizes @ (sizes + 2 * shifts) - edf)
    if shares.max() < _UNDETERMINED:
        return VarianceStep(1.0, 0.0, 0.0, shares, True)
    typical = expected / edf
    observed = 2 * sizes @ (kept @ sizes if term.is_curve else kept * sizes) - expected
    factor, has_vanished = 1 + excess / max(expected, observed), typical < _VANISHED
    if excess > 0:
        factor = max(factor, 1 + excess / edf)  # MacKay's step, which is longer far from 0
        factor = min(factor, max(_MOST_GROWTH, 1 / typical))
    elif has_vanished:
        factor = 1.0
    elif factor < 0.01:
        factor = _FLOOR / typical if typical < 0.5 else 0.01
    return VarianceStep(factor, excess / 2, expected / 2, shares, bool(has_vanished))
