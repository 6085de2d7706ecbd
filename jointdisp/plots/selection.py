"""Figures of a selection: its path, and the importance of each term."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._typing import Array
from ..design.dataset import DISP_PREFIX
from ..estimators import Penalized
from ..inference.importance import term_units
from ..parallel import numerics
from ..results.path import Path
from .style import BLUE, GREY, RED, coefficient_lines, label, log_axis, panels, say

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ..results.joint import JointResults

PART_TITLES = ("Mean", "Dispersion")
_PATH_POINTS = 30


def require_path(path: Path | None) -> Path:
    if path is None or path.table.empty:
        raise ValueError(
            "plot_path shows a selection; call it on the results of fit_regularized()."
        )
    return path


def draw_part(
    axes: Axes, results: JointResults, part: int, x: Array, params: Array, chosen_at: float
) -> None:
    """One part's coefficients. It serves any results with a data set and `params`."""
    dataset = results._dataset
    columns = (dataset.mean, dataset.disp)[part]
    shown = np.setdiff1d(np.arange(len(columns)), columns.constant_term)
    positions, spread = shown + part * len(dataset.mean), columns.moments[1, shown]
    final, names = results.params.to_numpy()[positions], [columns.names[at] for at in shown]
    coefficient_lines(axes, x, params[:, positions] * spread, final * spread, names, chosen_at)
    axes.set_title(PART_TITLES[part])


@numerics()
def _slices(results: JointResults, estimator: Penalized) -> list[tuple[Array, Array]]:
    """For each part, its alphas and the parameters at them, with the other alpha as chosen."""
    assert results.alpha is not None
    spec, chosen = results._spec, results.alpha
    problem = estimator.problem(results._fitted.likelihood)
    most, slices = estimator.terms.most_coefficients(results.nobs), []
    for part, (low, high) in enumerate(problem.ranges):
        found = {chosen[part]: results.params.to_numpy()} if chosen[part] else {}
        failures = 0
        for alpha in np.geomspace(high, low, _PATH_POINTS) if low else ():
            alphas = (chosen[0], alpha) if part else (alpha, chosen[1])
            fit = problem.solve(alphas, most, 50, 0.01)
            if fit.converged:
                found.setdefault(alpha, spec.to_params(problem.original(fit).coefficients))
            elif alpha < chosen[part] and (failures := failures + 1) == 3:
                break  # smaller alphas only degenerate further
        order = sorted(found)
        slices.append(
            (np.array(order), np.reshape([found[a] for a in order], (-1, len(spec.names))))
        )
    return slices


def _draw_criterion(figure: Figure, axes: Axes, path: Path) -> None:
    table, names = path.table, ["alpha_mean", "alpha_disp"]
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
    axes.set(title="Points tried", xlabel="α of the mean", ylabel="α of the dispersion")
    for which, name in zip("xy", names, strict=True):
        if (table[name] > 0).all():
            log_axis(axes, which)
    axes.legend(
        loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2, fontsize="small", frameon=False
    )


def plot_path(results: JointResults) -> Figure:
    path, estimator = require_path(results.path), results._estimator
    if isinstance(estimator, Penalized) and results.alpha is not None:
        slices, tuned = _slices(results, estimator), len(path.table) > 1
        figure, grid = panels(2 + tuned, height=4.6)
        for part, (alphas, params) in enumerate(slices):
            draw_part(grid[part], results, part, alphas, params, results.alpha[part] or np.nan)
            grid[part].set_xlabel(f"α of the {PART_TITLES[part].lower()}")
            if len(alphas) > 1 and grid[part].lines:
                log_axis(grid[part], "x")
        if tuned:
            _draw_criterion(figure, grid[2], path)
        return figure
    figure, grid = panels(2, width=5.2, height=4.6)
    epsilons = path.table["epsilon"].dropna().to_numpy()
    for part, axes in enumerate(grid):
        if len(epsilons):
            # The exact search may move on from where the telescope ends, so its mark stands apart.
            params = path.params.to_numpy()[: len(epsilons)]
            draw_part(axes, results, part, epsilons, params, epsilons[-1] / 2)
            axes.set_xlabel("ε, in standard errors")
            if axes.lines:
                log_axis(axes, "x")
                axes.invert_xaxis()
        else:
            steps = np.arange(len(path.table))
            draw_part(axes, results, part, steps, path.params.to_numpy(), path.chosen)
            axes.set_xlabel("step of the search")
            axes.locator_params(axis="x", integer=True)
    return figure


def plot_delta_bic(results: JointResults, most: int) -> Figure:
    if most < 1:
        raise ValueError(f"most must be at least 1; got {most!r}.")
    rises = results.delta_bic()["delta_bic"].dropna()
    units = term_units(results._spec, results._estimate.active, results._grouped)[0]
    in_disp = np.array([units[name][0] >= len(results._dataset.mean) for name in rises.index], bool)
    by_part: list[pd.Series] = [rises[~in_disp], rises[in_disp]]
    bars = min(max(3, *map(len, by_part)), most)
    figure, grid = panels(2, width=5.0, height=1.4 + 0.26 * bars)
    for axes, title, values, colour in zip(grid, PART_TITLES, by_part, (BLUE, RED), strict=True):
        shown = values.nlargest(most)
        cut = f" (largest {most} of {len(values)})" if len(values) > most else ""
        axes.set(title=title + cut, xlabel="rise in BIC when the term is dropped", ylabel="term")
        if shown.empty:
            say(axes, "no terms retained")
            continue
        names = [label(name.removeprefix(DISP_PREFIX)) for name in shown.index]
        drawn = axes.barh(range(len(shown)), shown, color=colour, tick_label=names)
        axes.bar_label(drawn, fmt="{:.1f}", padding=2, fontsize="small")
        axes.axvline(0, color="black", linewidth=0.8)
        axes.set_ylim(bars - 0.4, -0.6)
        axes.margins(x=0.15)
    return figure
