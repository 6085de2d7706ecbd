"""An economical search over a grid of two alphas."""

from __future__ import annotations

import itertools
from typing import Protocol

import numpy as np

Alphas = tuple[float, float]

_RATIO = 1.12
_FIRST_STRIDE = 4  # halved down to 1, so that later probes reuse earlier points
# This many places above its low end, a grid is near the level of the noise.
_START = 16


class Landscape(Protocol):
    """A criterion as a function of the two alphas."""

    def evaluate(self, batch: list[Alphas]) -> list[float]:
        """Record and return its values, which are infinite where a fit failed."""

    def size(self, alphas: Alphas) -> int:
        """The number of terms at a pair that was evaluated."""

    def is_hopeless(self, alphas: Alphas) -> bool: ...

    def best(self) -> Alphas: ...


def search_grid(ranges: list[tuple[float, float]], landscape: Landscape) -> None:
    """Walk up and down the diagonal, then search along each axis in ever smaller steps.

    The grids rise from their low ends, which stand for equally faint signals.
    """
    grids = [
        (low * _RATIO ** np.arange(np.log(high / low) / np.log(_RATIO) + 1)).tolist()
        if low > 0
        else [0.0]
        for low, high in ranges
    ]
    top = max(map(len, grids)) - 1
    stride = _FIRST_STRIDE

    def pair(places: list[int]) -> Alphas:
        first, second = (
            g[min(max(at, 0), len(g) - 1)] for g, at in zip(grids, places, strict=True)
        )
        return first, second

    def probe(center: Alphas, moves: list[tuple[int, int]]) -> None:
        first, second = (grid.index(alpha) for grid, alpha in zip(grids, center, strict=True))
        pairs = (pair([first + across, second + down]) for across, down in moves)
        landscape.evaluate([alphas for alphas in pairs if not landscape.is_hopeless(alphas)])

    def bisect(high: int, low: int) -> None:
        """Look between two points of the diagonal if many terms enter between them."""
        middle = (high + low) // 2
        sparse, dense, between = (pair([place, place]) for place in (high, low, middle))
        jumps = landscape.size(dense) > 2 * landscape.size(sparse) + 4
        if middle > low and jumps and not landscape.is_hopeless(between):
            landscape.evaluate([between])
            bisect(middle, low)
            bisect(high, middle)

    def usable(place: int) -> bool:
        visited.append(place)
        return landscape.evaluate([pair([place, place])])[0] < np.inf

    visited: list[int] = []
    usable(top)
    start = min(_START, top)
    for place in range(start, top, stride):
        if landscape.is_hopeless(pair([place, place])):
            break
        usable(place)
    for place in range(start - stride, -stride, -stride):
        if not usable(max(place, 0)):
            break  # smaller alphas only degenerate further
    for low, high in itertools.pairwise(sorted(visited)):
        bisect(high, low)

    while True:
        before = landscape.best()
        probe(before, [(offset * stride, 0) for offset in (2, 1, -1)])
        probe(landscape.best(), [(0, offset * stride) for offset in (2, 1, -1)])
        if stride == 1 and landscape.best() == before:
            probe(before, [(1, -1), (-1, 1), (2, -2), (-2, 2)])
        if landscape.best() == before:
            if stride == 1:
                return
            stride = stride // 2
