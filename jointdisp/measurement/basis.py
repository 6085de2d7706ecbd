"""The smooth basis in which the integral equation is solved."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..tools.typing import Array
from .lattice import jump_weights
from .working import WorkingDensity

# Bumps are evenly spaced in arcsinh(x / (_STRETCH sd)): close in the bulk of X, wide in its tails.
_STRETCH = 2.0
_SPACING = 0.14
_WIDTH = 0.8


@dataclass(frozen=True)
class BumpBasis:
    """Gaussian bumps, scaled to add up to one.

    Unlike B-splines they are analytic, so that the trapezoidal rule converges geometrically. That
    matters because an equation of the first kind magnifies every error of quadrature.
    """

    centre: float
    stretch: float
    first: float
    size: int

    @classmethod
    def covering(cls, working: WorkingDensity) -> BumpBasis:
        stretch = _STRETCH * working.scale
        ends = np.arcsinh((np.array([working.low, working.high]) - working.centre) / stretch)
        low, high = ends / _SPACING
        size = int(np.ceil(high - low)) + 3
        return cls(working.centre, stretch, float(low + high - size + 1) / 2, size)

    @property
    def narrowest(self) -> float:
        """The standard deviation of the central bump."""
        return _WIDTH * _SPACING * self.stretch

    def _place(self, x: Array) -> Array:
        return np.arcsinh((x - self.centre) / self.stretch) / _SPACING - self.first

    def __call__(self, x: Array) -> Array:
        """The bumps at x, along a new last axis."""
        place = np.clip(self._place(x), -20.0, self.size + 20.0)
        bumps = place[..., None] - np.arange(self.size)
        bumps *= bumps
        bumps *= -0.5 / _WIDTH**2
        np.exp(np.maximum(bumps, -600.0, out=bumps), out=bumps)
        bumps /= (bumps @ np.ones(self.size))[..., None]
        return bumps

    def quadrature(self, points_per_bump: float, jumps: Array) -> tuple[Array, Array]:
        """Points across the range, and the weights that integrate against each bump."""
        count = int((self.size - 3) * points_per_bump)
        step = (self.size - 3) / count
        place = 1 + step * (np.arange(count) + 0.5)
        points = self.centre + self.stretch * np.sinh(_SPACING * (self.first + place))
        return points, step * jump_weights(place, self._place(jumps), step) * self(points).T
