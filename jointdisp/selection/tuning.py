"""An economical search over a grid with an alpha for each part."""

import itertools
from typing import Any, Protocol

import numpy as np

from ..tools.typing import Array

Alphas = tuple[float, ...]

# Neighbouring alphas; at BIC's threshold they differ by 0.3 in z.
_RATIO = 1.12
_FIRST_STRIDE = 4  # halved down to 1, so that later probes reuse earlier points
# This many places above its low end, a grid is near the level of the noise.
_START = 16


class Landscape(Protocol):
    """A criterion as a function of the alphas."""

    def evaluate(self, batch: list[Alphas]) -> list[float]:
        """Record and return its values, which are infinite where a fit failed."""

    def size(self, alphas: Alphas) -> int:
        """The number of terms at alphas that were evaluated."""

    def is_hopeless(self, alphas: Alphas) -> bool: ...

    def best(self) -> Alphas: ...


class _Grid:
    """Geometric grids that rise from their low ends, which stand for equally faint signals."""

    def __init__(self, ranges: list[tuple[float, float]], landscape: Landscape) -> None:
        self.axes = [
            (low * _RATIO ** np.arange(np.log(high / low) / np.log(_RATIO) + 1)).tolist()
            if low
            else [0.0]
            for low, high in ranges
        ]
        self.landscape = landscape

    def at(self, places: Any) -> Alphas:
        """The alphas at a place on each axis, or at one place on the diagonal."""
        pairs = zip(
            self.axes, [places] * len(self.axes) if isinstance(places, int) else places, strict=True
        )
        return tuple(axis[min(max(at, 0), len(axis) - 1)] for axis, at in pairs)

    def walk_diagonal(self) -> list[int]:
        """The places visited: up from the noise while there is hope, and down while fits exist."""
        top = max(map(len, self.axes)) - 1
        start, visited = min(_START, top), []

        def usable(place: int) -> bool:
            visited.append(place)
            return self.landscape.evaluate([self.at(place)])[0] < np.inf

        usable(top)
        for place in range(start, top, _FIRST_STRIDE):
            if self.landscape.is_hopeless(self.at(place)):
                break
            usable(place)
        for place in range(start - _FIRST_STRIDE, -_FIRST_STRIDE, -_FIRST_STRIDE):
            if not usable(max(place, 0)):
                break
        return sorted(visited)

    def bisect(self, low: int, high: int) -> None:
        """Look between two places of the diagonal if many terms enter between them."""
        middle, landscape = (high + low) // 2, self.landscape
        jumps = landscape.size(self.at(low)) > 2 * landscape.size(self.at(high)) + 4
        if middle > low and jumps and not landscape.is_hopeless(self.at(middle)):
            landscape.evaluate([self.at(middle)])
            self.bisect(low, middle)
            self.bisect(middle, high)

    def probe(self, direction: Array, lengths: tuple[int, ...]) -> None:
        best = [axis.index(a) for axis, a in zip(self.axes, self.landscape.best(), strict=True)]
        points = (self.at(best + length * direction) for length in lengths)
        self.landscape.evaluate([p for p in points if not self.landscape.is_hopeless(p)])


def search_grid(ranges: list[tuple[float, float]], landscape: Landscape) -> None:
    """Walk the diagonal, then do a compass search (Hooke and Jeeves) in ever smaller steps."""
    grid, stride, axes = _Grid(ranges, landscape), _FIRST_STRIDE, np.eye(len(ranges), dtype=int)
    for low, high in itertools.pairwise(grid.walk_diagonal()):
        grid.bisect(low, high)
    while stride:
        before = landscape.best()
        for axis in axes:
            grid.probe(stride * axis, (2, 1, -1))
        if stride == 1 and landscape.best() == before:
            for first, second in itertools.combinations(axes, 2):
                grid.probe(first - second, (1, -1, 2, -2))
        if landscape.best() == before:
            stride //= 2
