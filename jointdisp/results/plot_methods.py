"""The documented entry points from a joint model's results to its plots."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

from ..plots import fit, selection

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .joint import JointResults


class PlotMethods:
    """A part of `JointResults`. Each method returns a new matplotlib Figure."""

    def plot_path(self) -> Figure:
        """The coefficients along the selection, times their columns' standard deviations.

        For smooth-L0 they follow the telescope. For other penalties each part follows its own
        alpha, the other being held at its chosen value, and a third panel shows the criterion.
        """
        return selection.plot_path(cast("JointResults", self))

    def plot_delta_bic(self, most: int = 25) -> Figure:
        """`delta_bic` as bars, for the `most` important terms of each part."""
        return selection.plot_delta_bic(cast("JointResults", self), most)

    def plot_effects(self, variables: Sequence[str] | None = None) -> Figure:
        """The fitted density at the quartiles, or at the levels, of each retained variable.

        All else is held at its median or its most common level. Without `variables`, the twelve
        that move the distribution most are shown.
        """
        return fit.plot_effects(cast("JointResults", self), variables)

    def plot_diagnostics(self, seed: Any = 0) -> Figure:
        """Quantile residuals: a normal Q-Q plot, and against the fitted mean and dispersion."""
        return fit.plot_diagnostics(cast("JointResults", self), seed)

    def plot_coverage(
        self, alpha: float = 0.05, bins: int = 5, *, cv: Any = None, seed: Any = 0
    ) -> Figure:
        """How often prediction intervals cover the rows, by level of fitted dispersion.

        With `cv` and `seed` as in `cross_validate` the rows are held out; otherwise they are the
        training rows. The same mean with a constant dispersion is shown for comparison. The band
        is centred on the coverage that the model expects, which for counts and for exact zeros is
        above 1 - alpha.
        """
        return fit.plot_coverage(cast("JointResults", self)._fitted, alpha, bins, cv, seed)
