"""Figures of single rows: their influence, and their residuals against one term."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..design.columns import is_numeric
from ..design.dataset import PART_NOUNS, locate
from ..inference.fitted import Fitted
from ..inference.residuals import working_rows
from ..likelihood import MEAN
from ..tools.parallel import numerics
from .style import GREY, RED, bins_of, dots, label, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NAMED_ROWS = 5


def _panel(axes: Axes | None) -> tuple[Any, Axes]:
    if axes is not None:
        return axes.figure, axes
    figure, grid = panels(1, width=6.0, height=4.2)
    return figure, grid[0]


def plot_influence(table: pd.DataFrame, axes: Axes | None) -> Figure:
    """`table` is the `summary_frame` of the influence."""
    figure, axes = _panel(axes)
    cooks = table["cooks_d"].fillna(0.0).to_numpy()
    x, y = table["hat_diag"].to_numpy(), table["standard_resid"].to_numpy()
    axes.scatter(x, y, **dots(len(x)) | {"s": 8 + 300 * cooks / (cooks.max() or 1.0)})
    axes.axhline(0, color=GREY, linewidth=0.7)
    for at in np.argsort(-cooks, kind="stable")[:_NAMED_ROWS]:
        axes.annotate(
            label(table.index[at], 16), (x[at], y[at]), (6, 6), textcoords="offset points"
        )
    axes.margins(0.1)
    axes.set(xlabel="leverage in the mean", ylabel="studentized residual")
    axes.set_title("Influence; areas grow with Cook's distance")
    return figure


class _Focus:
    """One term or column of a part, with that part's working residuals on the reported scale."""

    def __init__(self, fitted: Fitted, focus: str | int) -> None:
        spec, dataset = fitted.spec, fitted.spec.dataset
        shown = dataset.shown.param_names
        self.name = shown[focus] if isinstance(focus, int | np.integer) else focus
        curves = [curve for curve, slope in dataset.slopes_of_curves.items() if slope == self.name]
        terms = locate(dataset, [self.name, *curves], "focus_exog")
        self.positions = [at for term in terms for at in term if at in fitted.active]
        if not self.positions or self.positions[0] in dataset.constant_terms:
            raise ValueError(
                f"focus_exog={self.name!r} is an intercept or a shape, or was dropped by the "
                "selection. Name a retained term, or pass it to keep=."
            )
        self.part = dataset.part_at(self.positions[0])
        point, at = fitted.point(), list(dataset.parts).index(self.part)
        factor = spec.mean_factor(fitted.active, point.coefficients) if at == MEAN else 1.0
        residuals, self.weights, self.design = working_rows(point, at)
        self.residuals = factor * residuals
        self.copies = (
            np.ones(len(residuals))
            if point.likelihood.weights is None
            else point.likelihood.weights
        )
        self.own = fitted.active.searchsorted(self.positions) - point.likelihood.edges[at]
        self.columns = np.array(self.positions) - dataset.slices[self.part].start
        self.slopes = fitted.params[self.positions]


@numerics()
def plot_partial_residuals(fitted: Fitted, name: str | int, axes: Axes | None) -> Figure:
    focus, dataset = _Focus(fitted, name), fitted.spec.dataset
    matrix, part = dataset.designs[focus.part][:, focus.columns], dataset.parts[focus.part]
    component, variables = matrix @ focus.slopes, part.select(focus.columns.tolist()).variables
    x, x_name = matrix[:, 0], focus.name
    if len(focus.columns) > 1:
        values: Any = dataset.variables[variables[0]] if len(variables) == 1 else None
        x, x_name = (
            (values, variables[0])
            if is_numeric(values) and values.ndim == 1
            else (component, f"effect of {focus.name}")
        )
    figure, axes = _panel(axes)
    y, order, weights = component + focus.residuals, np.argsort(x), focus.weights * focus.copies
    axes.scatter(x, y, **dots(len(x)))
    axes.plot(x[order], component[order], color="black", linewidth=1, label="fitted")
    groups = bins_of(x, int(np.clip(len(x) // 30, 2, 15)))
    means = [[np.average(v[rows], weights=weights[rows]) for rows in groups] for v in (x, y)]
    axes.plot(*means, "o--", color=RED, markersize=4, label="weighted means in bins")
    axes.set(xlabel=label(x_name), ylabel="component plus residual")
    axes.set_title(f"Partial residuals of the {PART_NOUNS[focus.part]}")
    axes.legend(fontsize="small", frameon=False)
    return figure


@numerics()
def plot_added_variable(fitted: Fitted, name: str | int, axes: Axes | None) -> Figure:
    focus = _Focus(fitted, name)
    if len(focus.own) > 1:
        raise ValueError(
            f"focus_exog={focus.name!r} has {len(focus.own)} columns. Name one of its parameters, "
            "or use plot_partial_residuals."
        )
    others, roots = (
        np.delete(focus.design, focus.own, axis=0).T,
        np.sqrt(focus.weights * focus.copies),
    )
    column = focus.design[focus.own[0]] * fitted.spec.scalings[focus.part][1][focus.columns[0]]
    x = column - others @ np.linalg.lstsq(others * roots[:, None], column * roots, rcond=None)[0]
    figure, axes = _panel(axes)
    axes.scatter(x, focus.slopes[0] * x + focus.residuals, **dots(len(x)))
    axes.axline((0, 0), slope=focus.slopes[0], color="black", linewidth=1)
    axes.set(
        xlabel=f"{label(focus.name)}, given the other terms", ylabel="working response, given them"
    )
    axes.set_title(f"Added variable in the {PART_NOUNS[focus.part]}")
    return figure
