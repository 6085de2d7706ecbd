"""The linear predictors as functions of the true covariate, in local coordinates."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..tools.typing import Array

# The functions are standardized, so this is a thousandth of their spread.
_LEAST_JUMP = 1e-3


@dataclass(frozen=True)
class Shapes:
    """The functions of X that the linear predictors are made of.

    `values(rows, x)` takes x of shape (nodes, rows) and returns (nodes, rows, functions): first the
    `mean_count` functions of the mean, then those of the dispersion. If `shared`, they are the
    same in every row, and x may have one column.
    """

    values: Callable[[Array, Array], Array]
    mean_count: int
    shared: bool
    are_held: bool = False
    """Whether they are held at their end values beyond the measured range."""
    jumps: Array = field(default_factory=lambda: np.empty(0))
    """Where they are discontinuous."""

    def find_jumps(self, low: float, high: float, row: int = 0) -> Array:
        """Narrow down on each abrupt change, and keep those that stay as large."""

        def changes(x: Array) -> Array:
            values = self.values(np.array([row]), x.reshape(-1, 1)).reshape(*x.shape, -1)
            return np.abs(np.diff(values, axis=0)).max(axis=-1, initial=0.0)

        x = np.linspace(low, high, 4001)
        sizes = changes(x)
        abrupt = 1 + np.flatnonzero(sizes[1:-1] > sizes[:-2] + sizes[2:] + _LEAST_JUMP)
        if not len(abrupt):
            return np.empty(0)
        left, width = x[abrupt], x[1] - x[0]
        for _ in range(5):
            width /= 32
            sizes = changes(left + width * np.arange(33)[:, None])
            left = left + width * sizes.argmax(axis=0)
        return left[sizes.max(axis=0) > _LEAST_JUMP] + width / 2

    def predictors(self, shapes: Array, coords: Array) -> tuple[Array, Array]:
        """Eta and log phi at each node, in each row. Without a dispersion both are eta."""

        def combine(functions: Array, local: Array) -> Array:
            if functions.shape[2] == 0:
                return np.broadcast_to(local[0], (len(functions), local.shape[1]))
            if functions.shape[1] == 1:
                return local[0] + functions[:, 0] @ local[1:]
            return local[0] + np.einsum("jrf,fr->jr", functions, local[1:])

        count = self.mean_count
        eta = combine(shapes[:, :, :count], coords[: 1 + count])
        if len(coords) == 1 + count:
            return eta, eta
        return eta, combine(shapes[:, :, count:], coords[1 + count :])

    def project(self, shapes: Array, scores: list[Array]) -> Array:
        """From weighted scores for the predictors at each node, those for the coordinates."""
        parts = shapes[:, :, : self.mean_count], shapes[:, :, self.mean_count :]
        out = []
        for functions, score in zip(parts, scores, strict=False):
            out.append(score.sum(axis=0, keepdims=True))
            if functions.shape[1] == 1:
                out.append(functions[:, 0].T @ score)
            else:
                out.append(np.einsum("jrf,jr->fr", functions, score))
        return np.concatenate(out)
