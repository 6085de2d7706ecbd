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
_NAMED_LINES = 20
_GENERAL = ("other retained terms", "dropped", "chosen")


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
    # What is said of all the other lines comes after the names.
    entries = dict(sorted(entries.items(), key=lambda entry: entry[0] in _GENERAL))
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


def distinct_labels(names: Sequence[Any], longest: int = 32) -> list[str]:
    """As long as it takes to tell the names apart."""
    labels = [label(name, longest) for name in names]
    is_enough = len(set(labels)) == len(set(map(str, names))) or longest > 200
    return labels if is_enough else distinct_labels(names, longest + 8)


def line_styles(names: Sequence[str]) -> dict[str, dict[str, Any]]:
    """A colour and a label of its own for each of the first names."""
    from matplotlib import colormaps

    names, colours = names[:_NAMED_LINES], list(COLOURS)
    if len(names) > len(colours):  # the greys of this map would pass for unnamed lines
        others = colormaps["tab20"]([*range(0, 14, 2), 16, 18, *range(1, 14, 2), 17, 19])
        colours = [*map(tuple, others), "#000000", "#393B79"]  # type: ignore[list-item]
    entries = zip(names, colours, distinct_labels(names, 40), strict=False)
    return {
        name: {"color": colour, "linestyle": DASHES[rank // 9], "label": text}
        for rank, (name, colour, text) in enumerate(entries)
    }


def coefficient_lines(
    axes: Axes, x: Array, paths: Array, final: Array, styles: Sequence[Any], chosen_at: float
) -> None:
    """A line for each column of `paths`, in its style if it has one; retained ones are marked."""
    axes.set_ylabel("coefficient × sd of its column")
    if not (paths.any() or final.any()):
        say(axes, "no term enters")
        return
    axes.axhline(0, color=GREY, linewidth=0.6)
    is_named = (final != 0) & np.array([style is not None for style in styles], dtype=bool)
    for at in np.flatnonzero(is_named).tolist():
        axes.plot(x, paths[:, at], zorder=3, **styles[at])
        axes.plot(chosen_at, final[at], "o", color=styles[at]["color"], markersize=5, zorder=4)
    others, dropped = (final != 0) & ~is_named, (final == 0) & paths.any(axis=0)
    for some, colour, kind in (others, GREY, "other retained terms"), (dropped, PALE, "dropped"):
        if some.any():
            axes.plot(x, paths[:, some], color=colour, linewidth=0.9)[0].set_label(kind)
    axes.axvline(chosen_at, color="black", linestyle=":", linewidth=1, label="chosen")
