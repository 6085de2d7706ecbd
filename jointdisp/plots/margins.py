"""The figure of marginal effects."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .style import COLOURS, GREY, MARKERS, label, legend_below, panels, say

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 12


def _series(table: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    """One for each combination of the levels of the index after the first."""
    if table.index.nlevels == 1:
        return [("", table)]
    names = table.index.names[1:]
    found: dict[str, list[int]] = {}
    for at, key in enumerate(table.index):
        text = ", ".join(f"{name} = {value}" for name, value in zip(names, key[1:], strict=True))
        found.setdefault(text, []).append(at)
    return [
        (text, table.iloc[rows].droplevel(list(range(1, 1 + len(names)))))
        for text, rows in found.items()
    ]


def _draw(axes: Axes, table: pd.DataFrame, is_upright: bool) -> None:
    """The first level of the index runs along an axis, and the others make a series each."""
    series, ticks = _series(table), table.index.get_level_values(0).unique()
    is_numeric = is_upright and ticks.dtype.kind in "fiu"
    places = ticks.to_numpy(dtype=float) if is_numeric else np.arange(len(ticks), dtype=float)
    room = np.diff(np.sort(places)).min(initial=np.ptp(places) or 1.0) * (
        0.08 if is_numeric else 0.5
    )
    for at, (name, rows) in enumerate(series):
        where = places[ticks.get_indexer(rows.index)] + room * ((at + 0.5) / len(series) - 0.5)
        effect, order = rows["effect"].to_numpy(), np.argsort(where)
        bars = np.array([effect - rows["low"], rows["high"] - effect])[:, order]
        style: dict[str, Any] = {
            "color": COLOURS[at % len(COLOURS)],
            "label": label(name, 40),
            "capsize": 2,
        }
        style["fmt"] = MARKERS[at % len(MARKERS)] + "-" * is_numeric
        if is_upright:
            axes.errorbar(where[order], effect[order], yerr=bars, **style)
        else:
            axes.errorbar(effect[order], where[order], xerr=bars, **style)
    (axes.axhline if is_upright else axes.axvline)(0, color=GREY, linewidth=0.7)
    if not is_numeric:
        (axes.set_xticks if is_upright else axes.set_yticks)(places, [label(t) for t in ticks])


def plot_margins(table: pd.DataFrame, measure: str, has_values: bool) -> Figure:
    """`table` has the `effect` and its `low` and `high` ends, with the index of `margeff`."""
    variables = table.index.get_level_values(0).unique()
    if has_values and len(variables):
        figure, grid = panels(min(len(variables), _MOST_PANELS), width=4.0, height=3.0)
        for axes, name in zip(grid, variables, strict=False):
            _draw(axes, table.xs(name), is_upright=True)
            axes.set(title=label(name), xlabel=label(table.index.names[1]), ylabel=measure)
        if len(variables) > _MOST_PANELS:
            figure.suptitle(f"The first {_MOST_PANELS} of {len(variables)} effects")
    else:
        figure, grid = panels(1, width=6.4, height=1.6 + 0.2 * len(variables) + 0.1 * len(table))
        if table.empty:
            say(grid[0], "no variable retained")
            return figure
        _draw(grid[0], table, is_upright=False)
        grid[0].set(xlabel=measure, ylim=(len(variables) - 0.5, -0.5))
    legend_below(figure, grid[:1])
    return figure
