"""The rootogram of a fit to counts."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..inference.distribution import Distribution
from ..inference.fitted import Fitted
from ..tools.parallel import numerics
from .style import GREY, PALE, RED, label, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# With more counts than this, neighbours share a bar.
_MOST_BARS = 60


@numerics()
def plot_rootogram(fitted: Fitted, most: int | None) -> Figure:
    likelihood = fitted.spec.likelihood.restrict(fitted.active)
    family, y = likelihood.family, likelihood.y
    if not (family.support.integer and family.is_simulable):
        raise ValueError(
            "plot_rootogram needs counts, without censored=. For others, use plot_diagnostics()."
        )
    most = int(np.quantile(y, 0.99)) + 1 if most is None else most
    if not isinstance(most, int | np.integer) or most < 1:
        raise ValueError(f"most must be a whole number, at least 1; got {most!r}.")
    distribution = Distribution(family, *likelihood.scales(fitted.coefficients.values))
    weights = np.ones(len(y)) if likelihood.weights is None else likelihood.weights
    most = int(min(most, distribution.support()[1].max()))
    width = most // _MOST_BARS + 1
    edges = np.arange(-0.5, most + width, width)
    expected = np.sqrt(np.abs(np.diff([weights @ distribution.cdf(edge) for edge in edges])))
    observed, places = np.sqrt(np.histogram(y, edges, weights=weights)[0]), edges[1:] - width / 2
    figure, (axes,) = panels(1, width=6.4, height=4.2)
    style: Any = {"color": PALE, "edgecolor": GREY, "linewidth": 0.5}
    axes.bar(places, observed, 0.9 * width, expected - observed, label="observed", **style)
    axes.plot(places, expected, "o-", color=RED, markersize=3, label="expected")
    axes.axhline(0, color="black", linewidth=0.8)
    axes.use_sticky_edges = False
    axes.locator_params(axis="x", integer=True)
    name = label(fitted.spec.dataset.endog_name)
    axes.set(title="Hanging rootogram", xlabel=name, ylabel="square root of the frequency")
    axes.legend(fontsize="small", frameon=False)
    return figure
