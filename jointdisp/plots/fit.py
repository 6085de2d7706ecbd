"""Figures of how well a model fits: residuals and coverage."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from ..fitting.maximum_likelihood import fit_near
from ..inference.fitted import Fitted
from ..inference.validation import MODELS, held_out_scores, row_scores, with_constant_dispersion
from ..inference.wald import critical_value
from ..tools.parallel import numerics
from ..tools.typing import Array
from .style import (
    BLUE,
    GREY,
    PALE,
    RED,
    bins_of,
    dots,
    log_axis,
    panels,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_diagnostics(residuals: Array, against: dict[str, Array], weights: Array) -> Figure:
    figure, grid = panels(1 + len(against), width=4.2)
    order = np.argsort(residuals)
    expected = special.ndtri((np.cumsum(weights[order]) - weights[order] / 2) / weights.sum())
    grid[0].scatter(expected, residuals[order], **dots(len(residuals), opacity=0.8))
    grid[0].axline((0, 0), slope=1, color="black", linewidth=0.8)
    grid[0].set(title="Normal Q-Q", xlabel="normal quantile", ylabel="quantile residual")
    for axes, (name, values) in zip(grid[1:], against.items(), strict=True):
        axes.scatter(values, residuals, **dots(len(values)))
        for level in (-1, 0, 1):
            axes.axhline(level, color=GREY, linewidth=0.7, linestyle="--" if level else "-")
        groups = bins_of(values, int(np.clip(len(values) // 40, 2, 10)))
        means = np.array([np.average(residuals[rows], weights=weights[rows]) for rows in groups])
        squares = np.array(
            [np.average(residuals[rows] ** 2, weights=weights[rows]) for rows in groups]
        )
        centres, spreads = (
            [np.median(values[rows]) for rows in groups],
            np.sqrt(np.abs(squares - means**2)),
        )
        axes.errorbar(
            centres, means, spreads, fmt="o", color=RED, capsize=3, label="mean ± sd in bins"
        )
        axes.set(title=f"Against the {name}", xlabel=f"fitted {name}", ylabel="quantile residual")
        if values.min() > 0 and values.max() > 8 * values.min():
            log_axis(axes, "x")
    grid[-1].legend(fontsize="small", loc="upper right")
    return figure


def _training_scores(fitted: Fitted, alpha: float) -> dict[str, pd.DataFrame]:
    likelihood = fitted.spec.likelihood.restrict(fitted.active)
    scores = [row_scores(likelihood, fitted.coefficients.values, alpha)]
    constant = with_constant_dispersion(fitted.likelihood.restrict(fitted.active))
    if (fit := fit_near(constant, np.arange(constant.size), None)).converged:
        constant = constant if fit.effects is None else constant.given(fit.effects.levels)
        scores.append(row_scores(constant, fit.coefficients, alpha))
    return dict(zip(MODELS, scores, strict=False))


@numerics()
def plot_coverage(fitted: Fitted, alpha: float, bins: int, cv: Any, seed: Any) -> Figure:
    critical_value(alpha)
    if bins < 1:
        raise ValueError(f"bins must be at least 1; got {bins!r}.")
    if not fitted.spec.family.is_simulable:
        raise ValueError(
            "plot_coverage does not apply to shares under a quasi-likelihood, or with censored=, "
            "where nobody knows whether an interval covers. Use cross_validate()."
        )
    if cv is None:
        scores = _training_scores(fitted, alpha)
    else:
        scores = held_out_scores(fitted, cv, seed, alpha, None)
    dispersion, weights, chances = (
        scores[MODELS[0]][["dispersion", "weight", "chance"]].to_numpy().T
    )
    groups = bins_of(dispersion, bins)

    def averages(values: Array) -> Array:
        return np.array([np.average(values[rows], weights=weights[rows]) for rows in groups])

    places, sizes = np.arange(len(groups)), np.array([weights[rows].sum() for rows in groups])
    figure, (axes,) = panels(1, width=6.4, height=4.2)
    margin = 1.96 * np.sqrt(averages(chances * (1 - chances)) / sizes)
    bottom = averages(chances) - margin
    height = np.minimum(2 * margin, 1 - bottom)
    axes.bar(places, height, 1.0, bottom, color=PALE, alpha=0.5, label="within chance")
    axes.axhline(1 - alpha, color=GREY, linewidth=1, label="nominal")
    styles = zip(("this fit", MODELS[1]), (BLUE, RED), ("o-", "s--"), strict=True)
    for table, (name, colour, style) in zip(scores.values(), styles, strict=False):
        axes.plot(places, averages(table["covered"].to_numpy()), style, color=colour, label=name)
    axes.use_sticky_edges = False
    axes.set_xticks(places, [f"{float(f'{np.median(dispersion[rows]):.3g}'):g}" for rows in groups])
    covered = "share of rows covered" if cv is None else "share of held-out rows covered"
    axes.set(xlabel="fitted dispersion (median of each group)", ylabel=covered)
    axes.set_title(f"Coverage of {100 * (1 - alpha):g}% prediction intervals")
    axes.legend(
        loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=4, fontsize="small", frameon=False
    )
    return figure
