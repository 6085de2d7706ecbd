"""The figure of each smooth term."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..design.dataset import PART_NOUNS, prefixed
from ..design.smooths import argument
from ..inference.effects import curve_on_grid, smooths
from ..inference.fitted import Fitted
from .style import BLUE, GREY, RED, label, panels, say

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POINTS = 200
# With more rows than this, the rug shows so many of their quantiles.
_MOST_TICKS = 200


def plot_terms(fitted: Fitted, critical: float) -> Figure:
    dataset, terms = fitted.spec.dataset, smooths(fitted)
    if not terms:
        raise ValueError(
            "plot_terms draws the terms s(x), and this model has none. Use plot_effects()."
        )
    figure, grid = panels(len(terms), width=4.0, height=3.0)
    for axes, term in zip(grid, terms, strict=True):
        code = term.name.removeprefix(prefixed(term.part, ""))
        form = f"edf {term.edf:.1f}" if term.form == "curved" else term.form
        axes.set(title=f"{label(term.name)}: {form}", xlabel=label(argument(code)))
        axes.set_ylabel(f"effect on the {PART_NOUNS[term.part]}'s predictor")
        if term.form == "absent":
            say(axes, "not retained")
            continue
        x, values, errors = curve_on_grid(fitted, term, _POINTS)
        colour, margin = BLUE if term.part == "mean" else RED, critical * errors
        axes.axhline(0, color=GREY, linewidth=0.6)
        axes.fill_between(x, values - margin, values + margin, color=colour, alpha=0.2, linewidth=0)
        axes.plot(x, values, color=colour)
        if dataset.has_rows and code in (names := dataset.parts[term.part].names):
            ticks = np.sort(dataset.designs[term.part][:, names.index(code)])
            ticks = ticks[np.linspace(0, len(ticks) - 1, min(len(ticks), _MOST_TICKS)).astype(int)]
            place = axes.get_xaxis_transform()
            axes.plot(ticks, 0 * ticks + 0.02, "|", color=GREY, alpha=0.4, transform=place)
    return figure
