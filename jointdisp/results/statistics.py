"""The statistics that statsmodels' GLM and GenericLikelihoodModel have, under their names."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..design import capture_environment
from ..fitting.outcome import Fit
from ..fitting.starts import maximum_likelihood
from ..inference import residuals
from ..inference.added_terms import score_test
from ..inference.deviance import sum_of_squares
from ..inference.prediction import Coefficients, by_row
from ..likelihood import MEAN
from ..likelihood.specification import Specification
from ..tools.naming import choose
from ..tools.parallel import numerics
from ..tools.typing import Array
from .coefficients import in_memory
from .plot_methods import PlotMethods
from .refusals import NotApplicable

_R_SQUARED_ALIASES = {"cox_snell": "cs", "coxsnell": "cs", "lr": "cs", "mcfadden": "mcf"}


class Statistics(PlotMethods):
    """The layer of `JointResults` for habits from statsmodels."""

    @cached_property
    def _null(self) -> tuple[Specification, Fit]:
        spec = self._fitted.spec.with_intercepts_alone()
        with numerics():
            return spec, replace(maximum_likelihood(spec.likelihood), point=None)

    @property
    def _null_coefficients(self) -> Coefficients:
        spec, fit = self._null
        return Coefficients(spec, np.arange(len(fit.coefficients)), fit.coefficients)

    def info_criteria(self, crit: str, scale: float | None = None, dk_params: float = 0) -> float:
        r"""An information criterion, with :math:`k` the retained parameters plus `dk_params`.

        `crit` is "aic", "bic", "aicc", which adds :math:`2k(k + 1)/(n - k - 1)` to AIC, "hqic" for
        :math:`-2\ell + 2k \log\log n`, or "qaic" for :math:`-2\ell/\text{scale} + 2k`. Unlike a
        GLM's, :math:`k` counts the dispersion's parameters. A quasi-likelihood has only "qaic".
        """
        k, n = self.df_modelwc + dk_params, self.nobs
        prices = {"aic": 2.0, "bic": np.log(n), "hqic": 2 * np.log(np.log(n)), "qaic": 2.0}
        prices["aicc"] = 2 * n / (n - k - 1) if n > k + 1 else np.inf
        crit = choose(crit, prices, "criterion")
        if (crit == "qaic") != (scale is not None):
            raise ValueError(
                "'qaic' needs scale=, the overdispersion, and no other criterion takes it."
            )
        if self._fitted.spec.family.is_quasi and scale is None:
            return np.nan
        return float(-2 * self.llf / (scale or 1.0) + prices[crit] * k)

    @property
    def bic_llf(self) -> float:
        """The same as `bic`."""
        return self.bic

    def pseudo_rsquared(self, kind: str = "cs") -> float:
        r"""Cox and Snell's :math:`1 - e^{-2(\ell - \ell_0)/n}`, or for "mcf" McFadden's
        :math:`1 - \ell/\ell_0`.

        Both credit the dispersion's terms too. McFadden's depends on the units of a continuous y.
        """
        if choose(kind, ("cs", "mcf"), "kind", _R_SQUARED_ALIASES) == "mcf":
            return 1 - self.llf / self.llnull
        return float(-np.expm1(2 * (self.llnull - self.llf) / self.nobs))

    def _require_deviance(self, name: str) -> None:
        if (family := self._fitted.spec.family).core is not family:
            raise NotApplicable(
                f"There is no {name} with limits or a zero part, where no mean fits a row "
                "perfectly. Use llf and llnull."
            )

    @property
    def deviance(self) -> float:
        """The weighted sum of `resid_deviance` squared.

        As in a GLM, each square is times its phi for the normal, the gamma, the inverse Gaussian
        and the Tweedie. It measures the mean alone; compare models by `aic`.
        """
        self._require_deviance("deviance")
        return sum_of_squares(residuals.deviance, self._fitted.coefficients)

    @property
    def null_deviance(self) -> float:
        """The `deviance` of `null`."""
        self._require_deviance("null_deviance")
        if (family := self._fitted.spec.family).has_level and not family.is_exponential:
            raise NotApplicable(
                f"There is no null_deviance for family={family.name!r}, whose deviance changes its "
                "scale with the fitted dispersion. Use llnull."
            )
        return sum_of_squares(residuals.deviance, self._null_coefficients)

    @property
    def pearson_chi2(self) -> float:
        """The same sum of `resid_pearson` squared."""
        return sum_of_squares(residuals.pearson, self._fitted.coefficients)

    @property
    def mu(self) -> pd.Series:
        """`fittedvalues`; with `trials`, for one trial."""
        return by_row(residuals.fitted_share, self._fitted.coefficients)

    @property
    def null(self) -> pd.Series:
        """`mu` in the model of intercepts alone."""
        return by_row(residuals.fitted_share, self._null_coefficients)

    @property
    def resid_working(self) -> pd.Series:
        """The linear predictor's score over its information: (y - mu) g'(mu) in a GLM."""
        return by_row(residuals.working, self._fitted.coefficients)

    @in_memory
    @numerics()
    def get_hat_matrix_diag(self, observed: bool = True) -> pd.Series:
        """Each row's leverage in the mean, with all its copies, by either information."""
        point = self._fitted.point()
        copies = 1.0 if point.likelihood.weights is None else point.likelihood.weights
        return pd.Series(point.leverages(not observed)[MEAN] * copies, index=self._dataset.index)

    @in_memory
    def score_test(
        self,
        exog_extra: Any = None,
        *,
        exog_disp_extra: Any = None,
        hypothesis: str = "joint",
        cov_type: str | None = None,
        cov_kwds: Any = None,
        observed: bool | None = None,
    ) -> Any:
        r"""Test further terms without fitting them, by :math:`s' V^{-1} s` of their score.

        Parameters
        ----------
        exog_extra : str or array_like
            Terms such as ``"x3 + I(x1**2) | z2"`` in the model's data frame, or further columns of
            the mean. Those that repeat the model's columns are left out.
        exog_disp_extra : array_like, optional
            Further columns of the dispersion.
        hypothesis : {"joint", "separate"}
        cov_type, cov_kwds : optional
            As in :meth:`JointModel.fit`; by default those of these results. A robust type estimates
            :math:`V` from the scores, without a correction for leverage.
        observed : bool, optional
            Which information to use. By default it is the expected one if a family with an
            estimated dispersion has that in closed form, as the normal has.

        Returns
        -------
        (statistic, pvalue, df)
            For "separate", the first two are Series with each column's z and its p-value.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import jointdisp as jdm
        >>> engel = sm.datasets.engel.load_pandas().data
        >>> result = jdm.from_formula("foodexp ~ income", engel).fit()
        >>> statistic, pvalue, df = result.score_test("I(income**2) | income")
        >>> df, pvalue < 0.001
        (2, True)
        """
        extras, environment = (exog_extra, exog_disp_extra), capture_environment(1)
        return score_test(
            self._fitted, extras, environment, hypothesis, cov_type, cov_kwds, observed
        )

    def _of_all_parameters(self, name: str) -> Array:
        self._fitted.spec.refuse_effects(name, "Use cov_params().")
        return self.params.to_numpy()

    @property
    def hessv(self) -> Array:
        """``model.hessian(params)``."""
        return self.model.hessian(self._of_all_parameters("hessv"))

    @property
    def score_obsv(self) -> Array:
        """``model.score_obs(params)``."""
        self._dataset.refuse_sharded("score_obsv")
        return self.model.score_obs(self._of_all_parameters("score_obsv"))

    @numerics()
    def _by_scores(self, name: str, is_sandwich: bool) -> pd.DataFrame:
        fitted, matrix = self._fitted, np.full((len(self._of_all_parameters(name)),) * 2, np.nan)
        point = fitted.point()
        core = np.linalg.inv(point.information() if is_sandwich else point.score_products())
        core = core @ point.score_products() @ core if is_sandwich else core
        jacobian = point.likelihood.params_jacobian(point.coefficients)
        matrix[np.ix_(fitted.active, fitted.active)] = jacobian @ core @ jacobian.T
        return pd.DataFrame(matrix, self.params.index, self.params.index)

    @property
    def covjac(self) -> pd.DataFrame:
        """The inverse of the outer products of the rows' scores."""
        return self._by_scores("covjac", is_sandwich=False)

    @property
    def covjhj(self) -> pd.DataFrame:
        """Their sandwich between inverse Hessians, which after `fit` is "HC0"."""
        return self._by_scores("covjhj", is_sandwich=True)

    @property
    def bsejac(self) -> pd.Series:
        """The standard errors by `covjac`."""
        return self._labelled(np.sqrt(np.diag(self._by_scores("bsejac", is_sandwich=False))))

    @property
    def bsejhj(self) -> pd.Series:
        """The standard errors by `covjhj`."""
        return self._labelled(np.sqrt(np.diag(self._by_scores("bsejhj", is_sandwich=True))))
