"""Corrected scores: functions of W whose mean, given X and Y, is the ordinary score at X.

They are linear in Y for the mean's coefficients, and so need only the mean to be right.
"""

from dataclasses import dataclass

import numpy as np

from ..tools.typing import Array
from .equations import Score


class CorrectedCounts(Score):
    """Nakamura's, for log E Y = level + b'X: given X, exp(b'W - b'Sb / 2) averages exp(b'X)."""

    def evaluate(self, rows: Array, coords: Array) -> Array:
        y, observed, slopes = self.y[rows], self.observed[rows], coords[:, 1:]
        bias = self.error_var[rows] * slopes
        mean = np.exp(coords[:, 0] + np.einsum("rk,rk->r", slopes, observed - bias / 2))
        return np.column_stack([y - mean, (y - mean)[:, None] * observed + mean[:, None] * bias])


@dataclass(frozen=True)
class CorrectedMoments(Score):
    """The normal equations, with each power of X replaced by the Hermite polynomial of W that has
    it as its mean. The coordinates are those of `Curve.polynomial`, and then log phi."""

    degree: int

    def evaluate(self, rows: Array, coords: Array) -> Array:
        observed, error_var = self.observed[rows].T, self.error_var[rows].T
        polynomials = [np.ones_like(observed), observed]
        for k in range(1, 2 * self.degree):
            polynomials.append(observed * polynomials[k] - k * error_var * polynomials[k - 1])
        hermite = np.array(polynomials)
        # The constant is the power 0 of the last variable.
        power, variable = np.divmod(np.arange(-1, coords.shape[1] - 2), len(observed))
        power += 1
        design = hermite[power, variable]
        # By this a product of two columns overstates that of the true ones.
        excess = design[:, None] * design - hermite[power[:, None] + power, variable]
        excess[variable[:, None] != variable] = 0.0
        coefficients, precision = coords[:, :-1].T, np.exp(-coords[:, -1])
        resid = self.y[rows] - np.einsum("jr,jr->r", design, coefficients)
        bias = np.einsum("jkr,kr->jr", excess, coefficients)
        squares = resid**2 - np.einsum("jr,jr->r", bias, coefficients)
        return np.vstack([(design * resid + bias) * precision, (squares * precision - 1) / 2]).T
