"""Figures of a measurement-error fit."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..design import Dataset
from ..selection.path import Path
from ..tools.typing import Array
from .selection import draw_part, plot_telescope, require_path
from .style import BLUE, label, legend_below, log_axis, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_path(dataset: Dataset, final: Array, path: Path | None) -> Figure:
    path = require_path(path)
    if "epsilon" in path.table:
        return plot_telescope(dataset, final, path)
    # A pair of alphas that the caller fixed is drawn at the mean's.
    alphas = np.array([np.ravel(alpha)[0] for alpha in path.table["alpha"]], dtype=float)
    shown = path.table["converged"].to_numpy(dtype=bool) & ((alphas > 0) | (alphas.max() == 0))
    chosen_at, disp = alphas[path.chosen], dataset.disp
    if chosen_at == 0:
        chosen_at = alphas[shown].min() / 2
    parts = 1 + (len(disp) > len(disp.constant_term))
    figure, grid = panels(parts + 1)
    for axes, part in zip(grid[:-1], dataset.parts, strict=False):
        draw_part(
            axes, dataset, final, part, alphas[shown], path.params.to_numpy()[shown], chosen_at
        )
    grid[-1].plot(alphas[shown], path.table["criterion"][shown], "o-", color=BLUE, markersize=3)
    grid[-1].axvline(chosen_at, color="black", linestyle=":", linewidth=1)
    grid[-1].set(title="Criterion", ylabel=path.criterion.upper())
    for axes in grid:
        axes.set_xlabel("α")
        if chosen_at > 0 and axes.lines:
            log_axis(axes, "x")
    legend_below(figure, grid[:-1])
    return figure


def plot_theta(curves: dict[str, pd.DataFrame], alpha: float) -> Figure:
    figure, grid = panels(len(curves))
    for axes, (term, curve) in zip(grid, curves.items(), strict=True):
        smooth, band = label(curve.index.name), f"{100 * (1 - alpha):g}% pointwise band"
        axes.plot(curve.index, curve["theta"], color=BLUE, label="estimate")
        axes.fill_between(
            curve.index,
            curve["ci_lower"],
            curve["ci_upper"],
            color=BLUE,
            alpha=0.2,
            linewidth=0,
            label=band,
        )
        title = "Baseline" if term == "Intercept" else f"Coefficient of {label(term)}"
        axes.set(title=title, xlabel=smooth, ylabel=f"θ({smooth})")
    grid[0].legend(fontsize="small", frameon=False)
    return figure
