"""A costly smooth function of two parameters, computed on a lattice and interpolated."""

from collections.abc import Callable

import numpy as np

from ..tools.typing import Array

# The logs of informations are nearly linear in logs and logits, and are then right to about 1e-3.
_SPACING = 0.5
_AROUND = np.arange(-1, 3)


def _weights(t: Array) -> Array:
    """Catmull and Rom's cubic, whose slope is continuous, as REML needs."""
    weights = [
        -t * (1 - t) ** 2,
        2 - t * t * (5 - 3 * t),
        t * (1 + t * (4 - 3 * t)),
        t * t * (t - 1),
    ]
    return np.array(weights) / 2


class Lattice:
    """Nodes are computed when first needed. They are fixed, so no result depends on that order."""

    def __init__(self, function: Callable[[Array, Array], Array]) -> None:
        self._function = function
        self._nodes: dict[complex, Array] = {}

    def __call__(self, u: Array, v: Array) -> Array:
        """The function's values, with a line for each; NaN near a node where it is undefined."""
        u, v = u / _SPACING, v / _SPACING
        cells, place = np.unique(np.floor(u) + 1j * np.floor(v), return_inverse=True)
        needed, which = np.unique(
            cells[:, None, None] + _AROUND[:, None] + 1j * _AROUND, return_inverse=True
        )
        if new := [node for node in needed.tolist() if node not in self._nodes]:
            points = np.array(new) * _SPACING
            self._nodes.update(zip(new, self._function(points.real, points.imag).T, strict=True))
        values = np.array([self._nodes[node] for node in needed.tolist()])
        patches = values[which.reshape(len(cells), 16)][place]
        weights = (_weights(u % 1)[:, None] * _weights(v % 1)).reshape(16, -1)
        return np.einsum("kn,nkf->fn", weights, patches)
