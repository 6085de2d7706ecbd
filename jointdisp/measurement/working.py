"""The working density of a true covariate. A wrong one costs efficiency, not consistency."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import interpolate, ndimage

from ..tools.typing import Array

# Exponential tails beyond this many standard deviations keep an outlier's posterior near it.
_NORMAL_CORE = 3.0
_BINS = 800


@dataclass(frozen=True)
class WorkingDensity:
    """One density of X for all rows, with the range over which the score is made unbiased.

    `mass` holds the probabilities of the cells between `edges(...)` for a density of the
    caller's, and is None for the normal with mean `centre` and standard deviation `scale`.
    """

    centre: float
    scale: float
    low: float
    high: float
    mass: Array | None = None

    @classmethod
    def from_moments(cls, observed: Array, error_var: Array, weights: Array) -> WorkingDensity:
        """The normal whose moments are those of W, less the error's."""
        centre = np.average(observed, weights=weights)
        total = np.average((observed - centre) ** 2, weights=weights)
        variance = max(total - np.average(error_var, weights=weights), 1e-2 * total)
        # X spreads less than W does.
        shrink = (variance / total) ** 0.5
        low, high = centre + shrink * (np.array([observed.min(), observed.max()]) - centre)
        margin = 0.25 * variance**0.5
        return cls(float(centre), float(variance**0.5), float(low - margin), float(high + margin))

    def edges(self) -> Array:
        """The cell boundaries on which a density of the caller's is tabulated."""
        width = self.high - self.low
        return np.linspace(self.low - width / 2, self.high + width / 2, _BINS + 1)

    def log_density(self, x: Array) -> Array:
        """The log density, to a constant."""
        size = np.abs(x - self.centre) / self.scale
        core = np.minimum(size, _NORMAL_CORE)
        normal = -core * (size - core / 2)
        if self.mass is None:
            return normal
        # Quadrature needs a smooth, positive density: round off jumps, and mix in the normal.
        edges = self.edges()
        cell = edges[1] - edges[0]
        smooth = ndimage.gaussian_filter1d(self.mass, 0.2 * self.scale / cell, truncate=8.0)
        middles = edges[:-1] + cell / 2
        given = interpolate.CubicSpline(middles, smooth / smooth.max())
        inside = np.clip(x, middles[0], middles[-1])
        return np.logaddexp(np.log(np.maximum(given(inside), 1e-300)), normal - 5.0)
