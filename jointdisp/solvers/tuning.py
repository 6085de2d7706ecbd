"""An economical search over a grid of two alphas."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

Alphas = tuple[float, float]

_RATIO = 1.12
_DIAGONAL_POINTS = 10


def search_grid(
    ranges: list[tuple[float, float]],
    evaluate: Callable[[list[Alphas]], list[float]],
    best: Callable[[], Alphas],
) -> None:
    """Walk down the diagonal, then search along each axis in ever smaller steps.

    `evaluate` records and returns the criterion, infinite where a fit failed, and `best` gives
    the best pair so far. The grids rise from their low ends, which are equally faint signals.
    """
    grids = [
        (low * _RATIO ** np.arange(np.log(high / low) / np.log(_RATIO) + 1)).tolist()
        if low > 0
        else [0.0]
        for low, high in ranges
    ]
    top = max(map(len, grids)) - 1
    stride = max(1, -(-top // _DIAGONAL_POINTS))

    def pair(places: list[int]) -> Alphas:
        first, second = (
            g[min(max(at, 0), len(g) - 1)] for g, at in zip(grids, places, strict=True)
        )
        return first, second

    usable = False
    for place in [*range(top, 0, -stride), 0]:
        finite = evaluate([pair([place, place])])[0] < np.inf
        if usable and not finite:
            break  # smaller alphas only degenerate further
        usable |= finite

    while True:
        before = best()
        for axis in (0, 1):
            center = [grid.index(alpha) for grid, alpha in zip(grids, best(), strict=True)]
            evaluate(
                [
                    pair([at + offset * stride * (axis == k) for k, at in enumerate(center)])
                    for offset in (2, 1, -1)
                ]
            )
        if best() == before:
            if stride == 1:
                return
            stride = (stride + 1) // 2
