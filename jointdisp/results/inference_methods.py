"""The documented entry points from a joint model's results to prediction and inference."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import pandas as pd

from ..exceptions import ConvergenceWarning, warn
from ..fitting.outcome import BOUNDARY
from ..inference import (
    bootstrap,
    comparison,
    effects,
    heteroscedasticity,
    importance,
    intervals,
    prediction,
    residuals,
    validation,
)
from ..inference.checks import run_checks
from ..inference.distribution import Distribution
from ..inference.fitted import Fitted
from ..tools.parallel import numerics
from .coefficients import in_memory
from .margin_methods import MarginMethods


class InferenceMethods(MarginMethods):
    """The layer of `JointResults` that hands its estimate to `inference`."""

    _fitted: Fitted

    @property
    def _coefficients(self) -> prediction.Coefficients:
        return self._fitted.coefficients

    @cached_property
    def _dispersion_range(self) -> tuple[float, float] | None:
        """That of log phi in the training rows; unknown for a file of format 1 without rows."""
        if not self._dataset.is_usable:
            return None
        spec, positions, values = self._fitted.coefficients[:3]
        return prediction.log_dispersion_range(spec.likelihood.restrict(positions), values)

    def _bounded(self, *new: Any, transform: bool = True) -> prediction.Coefficients:
        """The coefficients and, if there are new rows, the dispersions that were fitted."""
        coefficients = self._fitted.coefficients
        if all(rows is None for rows in new):
            return coefficients
        if self._fitted.estimate.fit.status != BOUNDARY:
            coefficients = coefficients._replace(dispersion_range=self._dispersion_range)
        return coefficients if transform else coefficients.for_designs()

    def predict(
        self,
        exog: Any = None,
        exog_disp: Any = None,
        which: str = "mean",
        *,
        transform: bool = True,
        **per_row: Any,
    ) -> pd.Series:
        """Predict for new rows, or for the training rows.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            After a formula, one frame for both parts; only the columns in use are needed.
        exog_disp : array_like, optional
            Without a formula, the design of the dispersion.
        which : str
            "mean" is E y as it is observed, or the mean direction. "latent" is the family's own
            mean, without limits or a zero part, and "zero" is P(y = 0). "var" is Var y, or the
            circular variance, and "sd" its root. "quantile" is that of y at the keyword `q`.
            "dispersion" is phi, before any variance weight, and "shape" the t's df or the
            Tweedie's power. "linear" and "linear-dispersion" are the linear predictors.
        transform : bool
            If False, `exog` and `exog_disp` are designs although the model has a formula.
        **per_row
            `offset`, `exposure`, `offset_disp`, `var_weights`, `trials`, `censor` and `truncate`
            for these rows. Those that the model got by name are looked up in `exog`. Without a
            formula, also the design of `df`, `inflation` or `hurdle`.

        Returns
        -------
        Series
            With the index of the input, and NaN for rows with a missing value. It is a lazy Dask
            Series if the rows are those of a Dask DataFrame.
        """
        coefficients = self._bounded(exog, exog_disp, transform=transform)
        return prediction.predict(coefficients, exog, exog_disp, which, per_row)

    def get_prediction(
        self,
        exog: Any = None,
        exog_disp: Any = None,
        *,
        which: str | None = None,
        transform: bool = True,
        **per_row: Any,
    ) -> intervals.Prediction:
        """Predictions with intervals, through ``summary_frame(alpha)``; arguments as in `predict`.

        Without `which`, that has the mean, the dispersion and prediction intervals. A quantile has
        no standard error here.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import jointdisp as jdm
        >>> engel = sm.datasets.engel.load_pandas().data
        >>> result = jdm.from_formula("foodexp ~ income | income", engel).fit()
        >>> frame = result.get_prediction({"income": [500]}).summary_frame()
        >>> frame[["mean", "obs_ci_lower", "obs_ci_upper"]].round().to_numpy().tolist()
        [[354.0, 261.0, 446.0]]
        """
        coefficients, df = self._bounded(exog, exog_disp, transform=transform), self._reference_df
        return intervals.get_prediction(coefficients, df, exog, exog_disp, which, per_row)

    def get_distribution(
        self, new: Any = None, exog_disp: Any = None, *, exog: Any = None, **per_row: Any
    ) -> Distribution:
        """The fitted distribution of each row, with the methods of a frozen scipy distribution.

        `exog` is another name for `new`.
        """
        if new is not None and exog is not None:
            raise TypeError("new and exog are the same argument; pass one of them.")
        new = exog if new is None else new
        rows = prediction.PredictedRows.read(
            self._bounded(new, exog_disp), new, exog_disp, "all", per_row
        )
        return rows.distribution()

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted mean of each training row."""
        return prediction.by_row(residuals.fitted, self._fitted.coefficients)

    @property
    def resid(self) -> pd.Series:
        """y less its fitted mean; for angles, the difference in [-pi, pi)."""
        return prediction.by_row(residuals.response, self._fitted.coefficients)

    @property
    def resid_pearson(self) -> pd.Series:
        """`resid` over the standard deviation of its own row."""
        return prediction.by_row(residuals.pearson, self._fitted.coefficients)

    @property
    def resid_deviance(self) -> pd.Series:
        """The signed root of twice the log-density that a perfect mean would gain."""
        return prediction.by_row(residuals.deviance, self._fitted.coefficients)

    @in_memory
    def resid_quantile(self, seed: Any = None) -> pd.Series:
        """Each row's cdf at y as a normal quantile: standard normal if the model is right.

        Where y has a probability of its own, a value is drawn within the jump, using `seed`.
        """
        return residuals.quantile(self._fitted.coefficients, seed)

    @in_memory
    def get_influence(self) -> residuals.Influence:
        """Leverage and Cook's distance of each training row."""
        return residuals.influence(self._fitted.coefficients, self._fitted.point())

    def effects(self, name: str) -> pd.Series:
        """The effect of each level of an absorbed factor or of ``re()``, on the link's scale.

        Random intercepts are at their mode given the data. The absorbed factor with the most levels
        includes the intercept, and the first level of each other one is 0.

        Parameters
        ----------
        name : str
            Such as "firm", "re(firm)" or "disp.re(firm)".

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import jointdisp as jdm
        >>> firms = sm.datasets.grunfeld.load_pandas().data
        >>> result = jdm.from_formula("invest ~ value + capital", firms, absorb="firm").fit()
        >>> round(result.effects("firm")["General Electric"].item(), 1)
        -235.6
        """
        return effects.level_effects(self._fitted, name)

    @cached_property
    def _smooth_table(self) -> pd.DataFrame:
        return effects.smooth_table(self._fitted)

    @property
    def smooth_terms(self) -> pd.DataFrame:
        """A row for each term ``s()`` or ``re()``.

        `form` is "curved", "linear", "absent" or "random", and `edf` the effective degrees of
        freedom. `statistic`, `df` and `pvalue` test that the whole term is 0: for a smooth by
        Wald's test, for random intercepts by the restricted likelihood ratio, which is then 0 half
        of the time. `sd` and `sd_se` are the intercepts' standard deviation and its error.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import jointdisp as jdm
        >>> firms = sm.datasets.grunfeld.load_pandas().data
        >>> result = jdm.from_formula("invest ~ value + capital + re(firm)", firms).fit()
        >>> result.smooth_terms["sd"].round().to_dict()
        {'re(firm)': 82.0}
        """
        return self._smooth_table.copy()

    @property
    def _tested_terms(self) -> Mapping[str, list[int]]:
        """The slope alone says little of a curved smooth, whose test is in `smooth_terms`."""
        curved = {term.name for term in effects.smooths(self._fitted) if term.form == "curved"}
        return {name: at for name, at in self._dataset.terms.items() if name not in curved}

    @in_memory
    def compare_lr_test(self, restricted: Any) -> comparison.ChiSquared:
        """The likelihood-ratio test against a nested fit on the same rows.

        Returns (statistic, pvalue, df). Penalized fits are compared through their unpenalized
        refits, and two REML fits through their restricted likelihoods.

        A negative binomial with a constant dispersion nests the Poisson, and a beta-binomial the
        binomial. That hypothesis is on a boundary, so the statistic is referred to an even mixture
        of chi-squared distributions with df and df - 1. The double Poisson nests the Poisson too.
        """
        if not hasattr(restricted, "_fitted"):
            raise ValueError("compare_lr_test needs two fits of one family; compare others by AIC.")
        return comparison.compare_lr(self._fitted, restricted._fitted)

    def test_constant_dispersion(self, method: str = "lr") -> comparison.ChiSquared:
        """Test that no retained term of the dispersion matters.

        Parameters
        ----------
        method : {"lr", "score", "wald", "studentized"}
            "studentized" estimates the variance of the scores, from clusters or lags if the
            covariance has them, and so holds its level under heavy tails. For the normal family
            it is Koenker's test, and "score" is Breusch and Pagan's. "wald" uses the covariance.

        Returns
        -------
        (statistic, pvalue, df)
        """
        return heteroscedasticity.constant_dispersion(self._fitted, method)

    @cached_property
    def _checks(self) -> pd.DataFrame | None:
        usable = self._fitted.estimate.fit.converged and self._dataset.is_usable
        return run_checks(self._fitted) if usable else None

    def check(self) -> pd.DataFrame:
        r"""Check what the standard errors and the selection take for granted.

        Returns
        -------
        DataFrame
            `value`, `ok` and `advice` for each check. `summary` prints those that fail.

            - The score of the mean, and of the dispersion: :math:`\mathrm{tr}(I^{-1} M) / k` for
              the part's :math:`k` coefficients, with :math:`M` the scores' sum of squares. It is 1
              under the family, and (kurtosis - 1) / 2 for the dispersion of a normal model.
            - The mean's parameters for each row, by which ML puts the dispersion too low.
            - The largest fitted dispersion over the smallest.
            - The largest share of a significant term that one row accounts for.
            - With ``s()``, the largest share of its columns that a smooth spends.

        Examples
        --------
        >>> import numpy as np
        >>> import jointdisp as jdm
        >>> rng = np.random.default_rng(0)
        >>> data = {"x": rng.normal(size=2000), "y": rng.standard_t(5, 2000)}
        >>> table = jdm.from_formula("y ~ x | x", data).fit().check()
        >>> list(table.index[~table["ok"]])
        ['score of the dispersion']
        """
        if self._checks is None:
            self._fitted.spec.require_rows()
            raise ValueError("This fit did not converge, so there is no estimate to check.")
        return self._checks.copy()

    @numerics()
    def _bic_changes(self, add: bool) -> pd.DataFrame:
        return importance.bic_changes(self._fitted, add)

    @cached_property
    def _drop_table(self) -> pd.DataFrame:
        return self._bic_changes(add=False)

    def delta_bic(self, add: bool = False) -> pd.DataFrame:
        """How much each retained term lowers BIC.

        Parameters
        ----------
        add : bool
            Also give a row for each left-out term, with the rise in BIC when it is added.

        Returns
        -------
        DataFrame
            `delta_bic` is the rise in BIC when the term is dropped and the rest refitted, both
            fits being unpenalized. `df` counts its columns, and `selected` says if it is retained.
            After ``robust=True`` each price is times the term's `design_effect`, as it was there.
            The row "s(x)" is for a whole smooth, and "s(x)[curve]" for its bends alone.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import jointdisp as jdm
        >>> engel = sm.datasets.engel.load_pandas().data
        >>> result = jdm.from_formula("foodexp ~ income | income", engel).fit_regularized()
        >>> result.delta_bic().index.tolist()
        ['income', 'disp.income']
        """
        table = self._drop_table.copy()
        if add and len(self._fitted.active) < len(self._fitted.params):
            table = pd.concat([table, self._bic_changes(add=True)][not len(table) :])
        failed = table.index[table["delta_bic"].isna()]
        if len(failed):
            warn(
                f"delta_bic is NaN for {', '.join(failed[:8])}: an unpenalized fit that it needs "
                "has no maximum, or did not converge.",
                ConvergenceWarning,
            )
        return table

    @in_memory
    def cross_validate(
        self, cv: Any = 10, seed: Any = 0, *, alpha: float = 0.05, n_jobs: int | None = None
    ) -> pd.DataFrame:
        """How well the whole procedure predicts rows that it has not seen.

        Each fold repeats the fit with any selection and tuning, for this model and for the same
        mean with a constant dispersion.

        Parameters
        ----------
        cv : int, str, array_like or splitter
            The number of folds, a fold label for each row, or a scikit-learn splitter. The
            clusters of a cluster covariance stay within one fold.
        seed : int or Generator
            For random folds.
        alpha : float
            Prediction intervals are at the level 1 - alpha.
        n_jobs : int, optional
            Folds fitted in parallel, as in joblib.

        Returns
        -------
        DataFrame
            For "model" and "constant dispersion": `log_score`, the mean log-density of the held-out
            rows, so that higher is better; its `log_score_se`; and the intervals' `coverage`.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import jointdisp as jdm
        >>> engel = sm.datasets.engel.load_pandas().data
        >>> result = jdm.from_formula("foodexp ~ income | np.log(income)", engel).fit()
        >>> result.cross_validate()["log_score"].round(1).to_dict()
        {'model': -5.8, 'constant dispersion': -6.3}
        """
        fitted = self._fitted
        scores = validation.held_out_scores(fitted, cv, seed, alpha, n_jobs)
        return validation.summarize_scores(fitted, scores)

    @in_memory
    def bootstrap(
        self,
        nrep: int = 500,
        method: str | None = None,
        seed: Any = None,
        n_jobs: int | None = None,
        *,
        groups: Any = None,
    ) -> bootstrap.Bootstrap:
        """Repeat the whole fit, with any selection and tuning, on new samples.

        Parameters
        ----------
        nrep : int
        method : {"parametric", "pairs", "cluster", "block"}, optional
            "parametric" simulates from the REML fit of all terms, or from these results, with a
            warning, where that fit does not exist. The others resample rows, clusters, or runs of
            ``maxlags + 1`` rows. The default is "parametric", and after ``robust=True`` the one of
            the others that suits the covariance.
        seed : int or Generator, optional
            The draws depend on this, and not on `n_jobs`.
        n_jobs : int, optional
            As in joblib, whose active backend is used.
        groups : str or array_like, optional
            For "cluster"; by default those of a cluster covariance, or of `absorb` or ``re()``.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import jointdisp as jdm
        >>> engel = sm.datasets.engel.load_pandas().data
        >>> result = jdm.from_formula("foodexp ~ income | income", engel).fit_regularized()
        >>> draws = result.bootstrap(nrep=20, seed=1)
        >>> float(draws.selection_frequency["disp.income"]), draws.n_failed
        (1.0, 0)
        """
        with numerics():
            experiment = bootstrap.experiment_for(self._fitted, method, groups)
            return bootstrap.repeat(experiment, self._fitted.spec, self.params, nrep, seed, n_jobs)
