"""Figures of a selection: its path, and the importance of each term."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..design import Dataset
from ..design.dataset import PART_NOUNS, prefixed
from ..inference.fitted import Fitted
from ..inference.importance import term_units
from ..selection.path import Path
from ..selection.penalized import Penalized
from ..selection.tuning import Alphas
from ..tools.parallel import numerics
from ..tools.typing import Array
from .style import (
    COLOURS,
    GREY,
    RED,
    coefficient_lines,
    distinct_labels,
    legend_below,
    line_styles,
    log_axis,
    panels,
    say,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PATH_POINTS = 30


def require_path(path: Path | None) -> Path:
    if path is None or path.table.empty:
        raise ValueError(
            "plot_path shows a selection; call it on the results of fit_regularized()."
        )
    return path


def _styles(dataset: Dataset, final: Array) -> dict[str, Any]:
    """One for each retained column, which it has in every part. Each part's largest come first."""
    ranks: dict[str, float] = {}
    for key, part in dataset.regressed.items():
        sizes = np.abs(final[dataset.slices[key]] * part.moments[1])
        sizes[part.constant_term] = 0.0
        for rank, at in enumerate(np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]):
            ranks[part.names[at]] = min(rank, ranks.get(part.names[at], np.inf))
    return line_styles(sorted(ranks, key=ranks.__getitem__))


def draw_part(
    axes: Axes, dataset: Dataset, final: Array, part: str, x: Array, params: Array, chosen_at: float
) -> None:
    """One part's coefficients along `x`, and their `final` values."""
    columns = dataset.parts[part]
    shown = np.setdiff1d(np.arange(len(columns)), columns.constant_term)
    positions, spread = shown + dataset.slices[part].start, columns.moments[1, shown]
    styles = list(map(_styles(dataset, final).get, (columns.names[at] for at in shown)))
    coefficient_lines(
        axes, x, params[:, positions] * spread, final[positions] * spread, styles, chosen_at
    )
    axes.set_title(PART_NOUNS[part].capitalize())


@numerics()
def _slices(fitted: Fitted, estimator: Penalized, chosen: Alphas) -> list[tuple[Array, Array]]:
    """For each part, its alphas and the parameters at them, with the other alphas as chosen."""
    spec, objective = fitted.spec, estimator.objective(fitted.likelihood)
    most, slices = estimator.terms.most_coefficients(spec.nobs), []
    for part, (low, high) in enumerate(objective.ranges):
        found = {chosen[part]: fitted.params} if chosen[part] else {}
        failures = 0
        for alpha in np.geomspace(high, low, _PATH_POINTS) if low else ():
            alphas = (*chosen[:part], alpha, *chosen[part + 1 :])
            fit = objective.solve(alphas, most, 50, 0.01)
            if fit.converged:
                found.setdefault(alpha, spec.to_params(objective.original(fit).coefficients))
            elif alpha < chosen[part] and (failures := failures + 1) == 3:
                break  # smaller alphas only degenerate further
        order = sorted(found)
        params = np.reshape([found[alpha] for alpha in order], (-1, len(spec.names)))
        slices.append((np.array(order), params[:, ~spec.dataset.is_curve]))
    return slices


def _draw_criterion(figure: Figure, axes: Axes, path: Path, parts: tuple[str, ...]) -> None:
    """Over the first alpha and the last."""
    table, names = path.table, [f"alpha_{parts[0]}", f"alpha_{parts[-1]}"]
    fitted, failed = table[table["converged"]], table[~table["converged"]]
    excess = fitted["criterion"] - fitted["criterion"].min()
    ceiling = float(np.clip(excess.max(), 1.0, 30.0))
    dots = axes.scatter(
        fitted[names[0]], fitted[names[1]], c=excess, cmap="viridis", vmin=0, vmax=ceiling
    )
    figure.colorbar(
        dots, ax=axes, extend="max", label=f"{path.criterion.upper()} above its minimum"
    )
    best = table.loc[path.chosen, names].to_numpy(dtype=float)
    axes.plot(*best, "o", markersize=13, fillstyle="none", color=RED, label="chosen")
    if len(failed):
        axes.plot(*failed[names].T.to_numpy(), "x", color=GREY, label="no usable fit")
    axes.set(
        title="Points tried", xlabel="α of the mean", ylabel=f"α of the {PART_NOUNS[parts[-1]]}"
    )
    for which, name in zip("xy", names, strict=True):
        if (table[name] > 0).all():
            log_axis(axes, which)
    axes.legend(fontsize="small", framealpha=0.6)


def plot_path(fitted: Fitted, path: Path | None) -> Figure:
    path, estimator, chosen = require_path(path), fitted.estimator, fitted.estimate.alpha
    dataset, final = fitted.spec.dataset.shown, fitted.params[~fitted.spec.dataset.is_curve]
    parts = tuple(dataset.regressed)
    if isinstance(estimator, Penalized) and chosen is not None:
        slices, tuned = _slices(fitted, estimator, chosen), len(path.table) > 1
        figure, grid = panels(len(parts) + tuned)
        for axes, part, alpha, (alphas, params) in zip(grid, parts, chosen, slices, strict=False):
            draw_part(axes, dataset, final, part, alphas, params, alpha or np.nan)
            axes.set_xlabel(f"α of the {PART_NOUNS[part]}")
            if len(alphas) > 1 and axes.lines:
                log_axis(axes, "x")
        if tuned:
            _draw_criterion(figure, grid[-1], path, parts)
        legend_below(figure, grid[: len(parts)])
        return figure
    return plot_telescope(dataset, final, path)


def plot_telescope(dataset: Dataset, final: Array, path: Path) -> Figure:
    parts = tuple(dataset.regressed)
    figure, grid = panels(len(parts), width=5.2)
    epsilons, params = path.table["epsilon"].dropna().to_numpy(), path.params.to_numpy()
    for part, axes in zip(parts, grid, strict=True):
        if len(epsilons):
            # The exact search may move on from where the telescope ends, so its mark stands apart.
            draw_part(
                axes, dataset, final, part, epsilons, params[: len(epsilons)], epsilons[-1] / 2
            )
            axes.set_xlabel("ε, in standard errors")
            if axes.lines:
                log_axis(axes, "x")
                axes.invert_xaxis()
        else:
            draw_part(axes, dataset, final, part, np.arange(len(params)), params, path.chosen)
            axes.set_xlabel("step of the search")
            axes.locator_params(axis="x", integer=True)
    legend_below(figure, grid)
    return figure


def plot_delta_bic(fitted: Fitted, rises: pd.Series, most: int) -> Figure:
    if most < 1:
        raise ValueError(f"most must be at least 1; got {most!r}.")
    dataset, units = fitted.spec.dataset, term_units(fitted.spec, fitted.active, fitted.grouped)[0]
    owners = np.array([dataset.part_at(units[name][0]) for name in rises.index], dtype=str)
    by_part = {part: rises[owners == part].dropna() for part in dataset.regressed}
    bars = min(max(3, *map(len, by_part.values())), most)
    longest = max(map(len, distinct_labels(list(rises.index))), default=0)
    figure, grid = panels(len(by_part), width=4.2 + 0.08 * longest, height=1.4 + 0.26 * bars)
    for axes, (part, values), colour in zip(grid, by_part.items(), COLOURS, strict=False):
        title = PART_NOUNS[part].capitalize()
        shown = values.nlargest(most)
        cut = f" (largest {most} of {len(values)})" if len(values) > most else ""
        axes.set(title=title + cut, xlabel="rise in BIC when the term is dropped", ylabel="term")
        if shown.empty:
            say(axes, "no terms retained")
            continue
        names = distinct_labels([name.removeprefix(prefixed(part, "")) for name in shown.index])
        drawn = axes.barh(range(len(shown)), shown, color=colour, tick_label=names)
        axes.bar_label(drawn, fmt="{:.1f}", padding=2, fontsize="small")
        axes.axvline(0, color="black", linewidth=0.8)
        axes.set_ylim(bars - 0.4, -0.6)
        axes.margins(x=0.15)
    return figure
