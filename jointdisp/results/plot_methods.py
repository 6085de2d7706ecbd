"""The documented entry points from a joint model's results to its plots."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ..inference.wald import critical_value
from ..plots import counts, curves, densities, fit, residuals, selection
from .coefficients import in_memory
from .inference_methods import InferenceMethods
from .path import Path, labelled_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class PlotMethods(InferenceMethods):
    """The layer of `JointResults` that hands tables to `plots`, each for a new Figure."""

    @cached_property
    def path(self) -> Path | None:
        """The steps of the selection, with DataFrames `params` and `table`; None after `fit`."""
        return labelled_path(self._fitted)

    def plot_path(self) -> Figure:
        """The coefficients along the selection, times their columns' standard deviations.

        For smooth-L0 they follow the telescope. For other penalties each part follows its own
        alpha, the others being held as chosen, and a last panel shows the criterion.
        """
        return selection.plot_path(self._fitted, self.path)

    def plot_delta_bic(self, most: int = 25) -> Figure:
        """`delta_bic` as bars, for the `most` important terms of each part."""
        return selection.plot_delta_bic(self._fitted, self.delta_bic()["delta_bic"], most)

    @in_memory
    def plot_effects(self, variables: Sequence[str] | None = None) -> Figure:
        """The fitted density at the quartiles, or at the levels, of each retained variable.

        If the quartiles are equal, the second value is the median of the rows that differ. All
        else is held at its median or its most common level. Without `variables`, the
        twelve that move the distribution most are shown.
        """
        return densities.plot_effects(self._fitted, variables)

    @in_memory
    def plot_densities(self, variables: Any = None) -> Figure:
        """The fitted densities for every combination of some variables' values, in one panel.

        `variables` is a dict such as ``{"educ": [8, 16], "female": [0, 1]}``, or a list of names,
        which take the values of `plot_effects`: of a factor, its first six levels. By default it
        is the two strongest.
        """
        return densities.plot_densities(self._fitted, variables)

    @in_memory
    def plot_mean_variance(self) -> Figure:
        """Each row's fitted variance against its fitted mean.

        With a constant dispersion the dots lie on one curve, the family's variance function.
        """
        self._fitted.spec.require_distribution("plot_mean_variance")
        mean, variance = (self.predict(which=which) for which in ("mean", "var"))
        return densities.plot_mean_variance(mean, variance, self._dataset.endog_name)

    def plot_terms(self, alpha: float = 0.05) -> Figure:
        """Each term ``s(x)`` on the scale of its link, less its average over the rows.

        The band is pointwise at the level 1 - alpha. It comes from the Bayesian covariance
        :math:`(I + S)^{-1}`, and so allows for the bias of the penalty :math:`S`.
        """
        return curves.plot_terms(self._fitted, critical_value(alpha, self._reference_df))

    @in_memory
    def plot_diagnostics(self, seed: Any = 0) -> Figure:
        """Quantile residuals: a normal Q-Q plot, and against the fitted mean and dispersion."""
        quantiles = self.resid_quantile(seed).to_numpy()
        kinds = ("mean", "dispersion")[: 1 + self._fitted.spec.family.has_dispersion]
        against = {which: self.predict(which=which).to_numpy() for which in kinds}
        weights = self._dataset.options.get("freq_weights", np.ones(len(quantiles)))
        return fit.plot_diagnostics(quantiles, against, weights)

    @in_memory
    def plot_influence(self, ax: Any = None) -> Figure:
        """Studentized residuals against leverage, with the rows of largest Cook's distance named.

        It stands in for statsmodels' `influence_plot` and `plot_leverage_resid2`.
        """
        return residuals.plot_influence(self.get_influence().summary_frame(), ax)

    @in_memory
    def plot_partial_residuals(self, focus_exog: str | int, ax: Any = None) -> Figure:
        """A term's share of its linear predictor plus the working residual, against its variable.

        `focus_exog` is a term or a parameter of any part, or a parameter's position. Means that
        stray from the line call for another shape. It stands in for `plot_ccpr` too.
        """
        return residuals.plot_partial_residuals(self._fitted, focus_exog, ax)

    @in_memory
    def plot_added_variable(self, focus_exog: str | int, ax: Any = None) -> Figure:
        """The working response against one column, both less their weighted regression on the
        part's other columns. The slope is the coefficient. It stands in for `plot_partregress`."""
        return residuals.plot_added_variable(self._fitted, focus_exog, ax)

    @in_memory
    def plot_rootogram(self, most: int | None = None) -> Figure:
        """Tukey's hanging rootogram of the counts from 0 to `most`, by default to 99% of them.

        Bars as long as the roots of the observed frequencies hang from the roots of the expected
        ones. A bar that ends below 0 marks a count that the model has too seldom.
        """
        return counts.plot_rootogram(self._fitted, most)

    @in_memory
    def plot_coverage(
        self, alpha: float = 0.05, bins: int = 5, *, cv: Any = None, seed: Any = 0
    ) -> Figure:
        """How often prediction intervals cover the rows, by level of fitted dispersion.

        With `cv` and `seed` as in `cross_validate` the rows are held out; otherwise they are the
        training rows. The same mean with a constant dispersion is shown for comparison. The band
        is centred on the coverage that the model expects, which for counts and for exact zeros is
        above 1 - alpha.
        """
        return fit.plot_coverage(self._fitted, alpha, bins, cv, seed)
