"""Figures of a fitted distribution: effects, residuals and coverage."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from ..fitting.maximum_likelihood import fit_near
from ..inference.distribution import Distribution
from ..inference.fitted import Fitted
from ..inference.scenarios import Scenarios
from ..inference.validation import MODELS, held_out_scores, row_scores, with_constant_dispersion
from ..inference.wald import critical_value
from ..likelihood import Regression
from ..likelihood.specification import Specification
from ..tools.naming import listing
from ..tools.parallel import numerics
from ..tools.typing import Array
from .style import (
    BLUE,
    COLOURS,
    DASHES,
    GREY,
    MARKERS,
    PALE,
    RED,
    bins_of,
    dots,
    label,
    log_axis,
    panels,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 12
_MOST_LEVELS = 6


def _distribution(regression: Regression, coefficients: Array) -> Distribution:
    return Distribution(regression.family, *regression.scales(coefficients))


def _contrast(scenarios: Scenarios, name: str) -> dict[str, Distribution]:
    """The distribution at a low and a high value of a variable, or at its first levels."""
    values = scenarios.variables[name]
    if scenarios.is_continuous(name):
        low, high = (scenarios.typical(name, quantile) for quantile in (0.25, 0.75))
        if low == high:  # as for a rare dummy
            low, high = values.min(keepdims=True), values.max(keepdims=True)
        cases = {f"low: {low[0]:.4g}": low, f"high: {high[0]:.4g}": high}
    else:
        levels = list(scenarios.levels(name).items())[:_MOST_LEVELS]
        cases = {label(level, 20): values[[row]] for level, row in levels}
    coefficients = scenarios.coefficients.values
    return {
        key: _distribution(scenarios.one_row({name: v}), coefficients) for key, v in cases.items()
    }


def _separation(cases: dict[str, Distribution]) -> float:
    """The largest gap between the first cdf and another."""
    first, *others = cases.values()
    points = first.ppf(np.linspace(0.05, 0.95, 7))
    return max((np.abs(d.cdf(points) - first.cdf(points)).max() for d in others), default=0.0)


def _draw_densities(axes: Axes, cases: dict[str, Distribution], spec: Specification) -> None:
    family = spec.family
    ends = np.array([distribution.ppf([0.005, 0.99]) for distribution in cases.values()])
    low, high = np.nanmin(ends), np.nanmax(ends)
    if family.circular:  # directions on both sides of the cut are drawn side by side
        center = ends[0].mean()
        ends -= 2 * np.pi * np.round((ends.mean(axis=1, keepdims=True) - center) / (2 * np.pi))
        low, high = max(ends.min(), center - np.pi), min(ends.max(), center + np.pi)
    # Each curve gets points of its own, so that a narrow one is not missed beside a wide one.
    y = np.unique(
        np.linspace([low, *ends[:, 0]], [high or 1.0, *ends[:, 1]], 150).clip(low, high or 1.0)
    )
    y, tallest = np.unique(y.round()) if family.support.integer else y, 0.0
    for at, (name, distribution) in enumerate(cases.items()):
        density = distribution.pdf(y)
        for end in () if family.support.integer else np.ravel(distribution.support()):
            if (
                np.isfinite(end)
                and (mass := np.diff(distribution.cdf([np.nextafter(end, -np.inf), end]))[0]) > 1e-9
            ):
                name += f" (P({end:g}) = {mass:.2f})"
                density[y == end] = np.nan  # a probability, which is no density
        marker = MARKERS[at] if family.support.integer and len(y) < 60 else ""
        x, density = y[~np.isnan(density)], density[~np.isnan(density)]
        axes.plot(
            x, density, DASHES[at % 4], color=COLOURS[at], marker=marker, markersize=3, label=name
        )
        axes.fill_between(x, density, color=COLOURS[at], alpha=0.1, linewidth=0)
        # A pole at an end of the support would flatten everything else.
        body = np.interp(distribution.ppf(np.linspace(0.3, 0.7, 5)), x, density) if len(x) else 0.0
        tallest = max(tallest, min(density.max(initial=0.0), 5 * np.nanmedian(body)))
    axes.set_ylim(0, 1.3 * tallest or None)  # with room for the legend
    axes.locator_params(axis="x", integer=family.support.integer)
    axes.set_xlabel(label(spec.dataset.endog_name))
    axes.set_ylabel("probability" if family.support.integer else "density")
    axes.legend(fontsize="small", frameon=False)


@numerics()
def plot_effects(fitted: Fitted, variables: Sequence[str] | None) -> Figure:
    fitted.spec.require_distribution("plot_effects")
    scenarios = Scenarios(*fitted.coefficients.needed_for("var"))
    available = [name for name, values in scenarios.variables.items() if values.ndim == 1]
    wanted = [variables] if isinstance(variables, str) else variables
    if unknown := [name for name in wanted or () if name not in available]:
        raise ValueError(
            f"{listing(unknown)} is in no retained term. Use some of {listing(available, 20)}."
        )
    contrasts = {name: _contrast(scenarios, name) for name in wanted or available}
    cut = not wanted and len(contrasts) > _MOST_PANELS
    if cut:
        strongest = sorted(contrasts, key=lambda name: -_separation(contrasts[name]))
        contrasts = {name: contrasts[name] for name in strongest[:_MOST_PANELS]}
    if not contrasts:
        only = _distribution(scenarios.one_row({}), scenarios.coefficients.values)
        contrasts = {"no variables retained": {"all rows": only}}
    figure, grid = panels(len(contrasts), width=4.0, height=2.9)
    for axes, (name, cases) in zip(grid, contrasts.items(), strict=True):
        _draw_densities(axes, cases, fitted.spec)
        levels = (
            0
            if name not in available or scenarios.is_continuous(name)
            else len(scenarios.levels(name))
        )
        axes.set_title(
            label(name) + (f" ({len(cases)} of {levels} levels)" if levels > len(cases) else "")
        )
    if cut:
        figure.suptitle(f"The {_MOST_PANELS} strongest of {len(available)} variables")
    return figure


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
