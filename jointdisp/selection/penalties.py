"""Penalties p(t; alpha) on the size t >= 0 of a coefficient or of a group of coefficients.

Every method works elementwise on arrays of sizes and of alphas that have one shape.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..tools.naming import choose
from ..tools.typing import Array


class Penalty(ABC):
    """A penalty that is concave in t, with a corner at 0."""

    name: ClassVar[str]

    @abstractmethod
    def value(self, size: Array, alpha: Array) -> Array:
        """p(t)."""

    @abstractmethod
    def derivative(self, size: Array, alpha: Array) -> Array:
        """p'(t), from the right at 0."""

    @abstractmethod
    def curvature(self, size: Array, alpha: Array) -> Array:
        """p''(t), which is never positive."""

    def threshold(self, alpha: Array) -> Array:
        """The largest gradient at which a coefficient stays at 0."""
        return self.derivative(np.zeros_like(alpha), alpha)


@dataclass(frozen=True)
class Lasso(Penalty):
    """p(t) = alpha t."""

    name = "lasso"

    def value(self, size: Array, alpha: Array) -> Array:
        return alpha * size

    def derivative(self, size: Array, alpha: Array) -> Array:
        return alpha

    def curvature(self, size: Array, alpha: Array) -> Array:
        return 0.0 * size


@dataclass(frozen=True)
class Scad(Penalty):
    """p'(t) = alpha up to alpha, then falling linearly to 0 at shape * alpha."""

    name = "scad"
    shape: float = 3.7

    def value(self, size: Array, alpha: Array) -> Array:
        capped = np.minimum(size, self.shape * alpha)
        return alpha * capped - np.square(np.maximum(capped - alpha, 0.0)) / (2 * (self.shape - 1))

    def derivative(self, size: Array, alpha: Array) -> Array:
        return np.minimum(alpha, np.maximum(self.shape * alpha - size, 0.0) / (self.shape - 1))

    def curvature(self, size: Array, alpha: Array) -> Array:
        return ((size > alpha) & (size < self.shape * alpha)) / (1 - self.shape)


@dataclass(frozen=True)
class Mcp(Penalty):
    """p'(t) falls linearly from alpha at 0 to 0 at shape * alpha."""

    name = "mcp"
    shape: float = 3.0

    def value(self, size: Array, alpha: Array) -> Array:
        capped = np.minimum(size, self.shape * alpha)
        return capped * (alpha - capped / (2 * self.shape))

    def derivative(self, size: Array, alpha: Array) -> Array:
        return np.maximum(alpha - size / self.shape, 0.0)

    def curvature(self, size: Array, alpha: Array) -> Array:
        return (size < self.shape * alpha) / -self.shape


@dataclass(frozen=True)
class Hard(Penalty):
    """p(t) = alpha^2 - (t - alpha)^2 below alpha, and alpha^2 beyond."""

    name = "hard"

    def value(self, size: Array, alpha: Array) -> Array:
        capped = np.minimum(size, alpha)
        return capped * (2 * alpha - capped)

    def derivative(self, size: Array, alpha: Array) -> Array:
        return 2 * np.maximum(alpha - size, 0.0)

    def curvature(self, size: Array, alpha: Array) -> Array:
        return -2.0 * (size < alpha)


PENALTIES: dict[str, type[Penalty]] = {kind.name: kind for kind in (Scad, Lasso, Hard, Mcp)}
PENALTY_ALIASES = {"l1": "lasso", "sic": "smooth_l0", "l0": "smooth_l0", "smoothl0": "smooth_l0"}
# At or below these shapes the penalty bends more than a standardized likelihood does.
_SHAPE_FLOORS = {"scad": 2.0, "mcp": 1.0}


def get_penalty(name: str, shape: float | None = None) -> Penalty:
    """The penalty of that name, with SCAD's or MCP's shape parameter if one is given."""
    name = choose(name, PENALTIES, "penalty", PENALTY_ALIASES)
    if shape is None:
        return PENALTIES[name]()
    if name not in _SHAPE_FLOORS:
        raise ValueError(f"penalty_shape applies to 'scad' and 'mcp', not to {name!r}; omit it.")
    if not _SHAPE_FLOORS[name] < shape < np.inf:
        raise ValueError(
            f"penalty_shape must be finite and above {_SHAPE_FLOORS[name]:g} for {name!r}; "
            f"got {shape!r}."
        )
    return Scad(float(shape)) if name == "scad" else Mcp(float(shape))
