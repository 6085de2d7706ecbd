"""Figures of the fitted distribution, as covariates move it."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..inference.distribution import Distribution
from ..inference.fitted import Fitted
from ..inference.grid import column_of
from ..inference.scenarios import Scenarios
from ..likelihood import Regression
from ..likelihood.specification import Specification
from ..tools.naming import listing
from ..tools.parallel import numerics
from ..tools.typing import Array
from .style import (
    COLOURS,
    DASHES,
    MARKERS,
    distinct_labels,
    dots,
    label,
    legend_below,
    log_axis,
    panels,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 12
_MOST_LEVELS, _MOST_COMBINATIONS = 6, 12


def _distribution(regression: Regression, coefficients: Array) -> Distribution:
    return Distribution(regression.family, *regression.scales(coefficients))


def _usual_values(scenarios: Scenarios, name: str, prefixes: tuple[str, str]) -> dict[str, Any]:
    """A low and a high value of a variable, or its first levels; each as one row, by its label."""
    values = scenarios.variables[name]
    if scenarios.is_continuous(name):
        low, high = (scenarios.typical(name, quantile) for quantile in (0.25, 0.75))
        if low == high:  # most rows have one value; it is compared with the middle of the others
            others = np.sort(values[(values != low) & ~np.isnan(values)])
            low, high = np.sort(np.r_[low, others[(len(others) - 1) // 2]])[:, None]
        digits = next((n for n in range(4, 17) if f"{low[0]:.{n}g}" != f"{high[0]:.{n}g}"), 17)
        return {f"{p}{v[0]:.{digits}g}": v for p, v in zip(prefixes, (low, high), strict=True)}
    levels = dict(list(scenarios.levels(name).items())[:_MOST_LEVELS])
    rows = (values[[row]] for row in levels.values())
    return dict(zip(distinct_labels(list(levels), 20), rows, strict=True))


def _contrast(scenarios: Scenarios, name: str) -> dict[str, Distribution]:
    cases = _usual_values(scenarios, name, ("low: ", "high: "))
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
        marker = MARKERS[at % len(MARKERS)] if family.support.integer and len(y) < 60 else ""
        x, density = y[~np.isnan(density)], density[~np.isnan(density)]
        axes.plot(
            x,
            density,
            DASHES[at % 4],
            color=COLOURS[at % len(COLOURS)],
            marker=marker,
            markersize=3,
            label=name,
        )
        axes.fill_between(x, density, color=COLOURS[at % len(COLOURS)], alpha=0.1, linewidth=0)
        # A pole at an end of the support would flatten everything else.
        body = np.interp(distribution.ppf(np.linspace(0.3, 0.7, 5)), x, density) if len(x) else 0.0
        tallest = max(tallest, min(density.max(initial=0.0), 5 * np.nanmedian(body)))
    axes.set_ylim(0, 1.3 * tallest or None)  # with room for the legend
    axes.locator_params(axis="x", integer=family.support.integer)
    axes.set_xlabel(label(spec.dataset.endog_name))
    axes.set_ylabel("probability" if family.support.integer else "density")


def _available(scenarios: Scenarios, wanted: Iterable[str]) -> list[str]:
    available = [name for name, values in scenarios.variables.items() if values.ndim == 1]
    if unknown := [name for name in wanted if name not in available]:
        raise ValueError(
            f"{listing(unknown)} is in no retained term. Use some of {listing(available, 20)}."
        )
    return available


@numerics()
def plot_effects(fitted: Fitted, variables: Sequence[str] | None) -> Figure:
    fitted.spec.require_distribution("plot_effects")
    scenarios = Scenarios(*fitted.coefficients.needed_for("var"))
    wanted = [variables] if isinstance(variables, str) else variables
    available = _available(scenarios, wanted or ())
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
        axes.legend(fontsize="small", frameon=False)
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


@numerics()
def plot_densities(fitted: Fitted, variables: Any) -> Figure:
    fitted.spec.require_distribution("plot_densities")
    scenarios = Scenarios(*fitted.coefficients.needed_for("var"))
    wanted = [variables] if isinstance(variables, str) else variables
    available, axes_of = _available(scenarios, wanted or ()), {}
    if not wanted:
        wanted = sorted(available, key=lambda name: -_separation(_contrast(scenarios, name)))[:2]
    for name in wanted:
        if isinstance(wanted, Mapping):
            given = np.atleast_1d(np.asarray(wanted[name], dtype=object))
            rows = (column_of(value, name, scenarios.variables[name])[:1] for value in given)
            axes_of[name] = dict(zip(distinct_labels(list(given), 20), rows, strict=True))
        else:
            axes_of[name] = _usual_values(scenarios, name, ("", ""))
    combinations = list(itertools.product(*axes_of.values()))
    if len(combinations) > _MOST_COMBINATIONS and variables:
        raise ValueError(
            f"{len(combinations)} combinations are too many to tell apart; give at most "
            f"{_MOST_COMBINATIONS}, as in {{'x': [1, 2], 'g': ['a', 'b']}}."
        )
    cases, names = {}, distinct_labels(list(axes_of), 24)
    for keys in combinations[:_MOST_COMBINATIONS]:
        row = scenarios.one_row({n: axes_of[n][key] for n, key in zip(axes_of, keys, strict=True)})
        text = ", ".join(f"{name} = {key}" for name, key in zip(names, keys, strict=True))
        cases[text or "all rows"] = _distribution(row, scenarios.coefficients.values)
    figure, grid = panels(1, width=7.5, height=3.8)
    _draw_densities(grid[0], cases, fitted.spec)
    cut = f" ({len(cases)} of {len(combinations)})" if len(cases) < len(combinations) else ""
    grid[0].set_title(f"Fitted distributions{cut}; other variables are at typical values")
    legend_below(figure, grid)
    return figure


def plot_mean_variance(mean: pd.Series, variance: pd.Series, name: str) -> Figure:
    if not np.isfinite(variance).any():
        raise ValueError("plot_mean_variance needs a finite variance; use plot_densities.")
    figure, (axes,) = panels(1, width=6.0, height=4.2)
    axes.scatter(mean, variance, **dots(len(mean)))
    axes.set(
        xlabel=f"fitted mean of {label(name)}",
        ylabel="fitted variance",
        title="One dot for each row",
    )
    for which, values in ("x", mean), ("y", variance):
        if values.min() > 0 and values.max() > 8 * values.min():
            log_axis(axes, which)
    return figure
