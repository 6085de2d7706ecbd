"""Anderson's acceleration of an iteration that converges linearly."""

import numpy as np

from ..tools.typing import Array

_MEMORY = 8


class Anderson:
    def __init__(self) -> None:
        self._ends: list[Array] = []
        self._steps: list[Array] = []

    def forget(self) -> None:
        self._ends, self._steps = [], []

    def extrapolate(self, start: Array, end: Array, units: Array) -> Array | None:
        """The mixture of the latest ends whose step would be shortest, measured times `units`."""
        self._ends = [*self._ends[-_MEMORY:], end]
        self._steps = [*self._steps[-_MEMORY:], end - start]
        if len(self._ends) < 2:
            return None
        changes = np.diff(self._steps, axis=0) * units
        lengths = np.maximum(np.linalg.norm(changes, axis=1), 1e-300)
        changes /= lengths[:, None]
        # A small ridge, since successive steps soon point the same way.
        gram = changes @ changes.T + 1e-8 * np.eye(len(changes))
        mixture = np.linalg.solve(gram, changes @ (self._steps[-1] * units)) / lengths
        return end - mixture @ np.diff(self._ends, axis=0)
