"""What all figures share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..tools.typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, RED = COLOURS[:2]
GREY, PALE = "#666666", "#BBBBBB"
DASHES = ("-", "--", "-.", ":")
MARKERS = "osD^vP"
_NAMED_LINES = 12


def panels(count: int, width: float = 4.6, height: float = 3.6) -> tuple[Figure, list[Axes]]:
    """A new figure with `count` panels, three to a row."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it with: pip install matplotlib"
        ) from error
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    size = width * columns, height * rows
    figure, grid = pyplot.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    for spare in grid.flat[count:]:
        spare.remove()
    for axes in grid.flat[:count]:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, list(grid.flat[:count])


def label(name: Any, longest: int = 32) -> str:
    """A name from the data as plain text of a bounded length."""
    text = str(name)
    if len(text) > longest:
        text = f"{text[: longest // 2]}…{text[1 - longest // 2 :]}"
    # Dollar signs would start mathematics, and legends skip what begins with an underscore.
    return (" " + text if text.startswith("_") else text).replace("$", r"\$")


def legend_below(figure: Figure, grid: Sequence[Axes]) -> None:
    """One legend for these panels, in as many columns as fit. The figure grows to hold it."""
    entries: dict[str, Any] = {}
    for axes in grid:
        handles, names = axes.get_legend_handles_labels()
        entries |= {name: handle for handle, name in zip(handles, names, strict=True) if name}
    if not entries:
        return
    width, height = figure.get_size_inches()
    columns = int(np.clip(width // (0.6 + 0.075 * max(map(len, entries))), 1, len(entries)))
    figure.set_size_inches(width, height + 0.1 + 0.19 * -(-len(entries) // columns))
    options: dict[str, Any] = {"ncols": columns, "fontsize": "small", "frameon": False}
    figure.legend(entries.values(), entries.keys(), loc="outside lower center", **options)


def say(axes: Axes, message: str) -> None:
    """Fill a panel that has nothing to show."""
    axes.text(0.5, 0.5, message, ha="center", va="center", color=GREY, transform=axes.transAxes)
    axes.set(xticks=[], yticks=[])


def bins_of(values: Array, count: int) -> list[Array]:
    """The rows of up to `count` groups of about equal size; equal values stay together."""
    ranks = np.searchsorted(np.sort(values), values)
    groups = ranks * count // len(values)
    return [np.flatnonzero(groups == group) for group in np.unique(groups)]


def dots(size: int, opacity: float | None = None) -> dict[str, Any]:
    opacity = opacity or float(np.clip(20 / np.sqrt(size), 0.05, 0.7))
    return {"s": 10, "color": BLUE, "alpha": opacity, "linewidths": 0, "rasterized": size > 2000}


def log_axis(axes: Axes, which: str) -> None:
    """A log scale with plain numbers, readable also over less than a decade."""
    from matplotlib import ticker

    axes.set(**{f"{which}scale": "log"})
    axis = getattr(axes, f"{which}axis")
    low, high = sorted(axis.get_view_interval())
    if high < 3 * low:
        axis.set_major_locator(ticker.MaxNLocator(4))
    elif high < 300 * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 50 * low else (1, 3)))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(ticker.NullFormatter())


def coefficient_lines(
    axes: Axes, x: Array, paths: Array, final: Array, names: Sequence[str], chosen_at: float
) -> None:
    """A line for each column of `paths`. The largest retained ones are named, and marked."""
    axes.set_ylabel("coefficient × sd of its column")
    if not (paths.any() or final.any()):
        say(axes, "no term enters")
        return
    order = np.argsort(-np.abs(final), kind="stable")
    retained = order[final[order] != 0]
    named, dropped = retained[:_NAMED_LINES], (final == 0) & paths.any(axis=0)
    axes.axhline(0, color=GREY, linewidth=0.6)
    for rank, at in enumerate(named):
        colour, dash = COLOURS[rank % len(COLOURS)], DASHES[rank // len(COLOURS)]
        axes.plot(x, paths[:, at], dash, color=colour, zorder=3, label=label(names[at], 22))
        axes.plot(chosen_at, final[at], "o", color=colour, markersize=5, zorder=4)
    others = retained[_NAMED_LINES:]
    for some, colour, kind in (others, GREY, "more retained"), (dropped, PALE, "dropped"):
        lines = (
            axes.plot(x, paths[:, some], color=colour, linewidth=0.9) if paths[:, some].size else []
        )
        for line in lines[:1]:
            line.set_label(f"{len(lines)} {kind}")
    axes.axvline(chosen_at, color="black", linestyle=":", linewidth=1, label="chosen")
    axes.legend(
        loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=3, fontsize="small", frameon=False
    )
