"""The results of a joint model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from .._typing import Array
from ..estimators import (
    Estimate,
    Estimator,
    MaximumLikelihood,
    estimator_from_state,
    estimator_state,
)
from ..exceptions import ConvergenceWarning, warn
from ..inference import importance
from ..inference.covariance import Covariance, Request, covariance_request, estimate_covariance
from ..inference.prediction import Coefficients
from ..linalg import Factored
from ..parallel import numerics
from ..solvers import record
from ..solvers.record import Fit
from ..solvers.starts import maximum_likelihood
from ..specification import Specification
from .base import CoefficientResults, ResultsWrapper
from .methods import InferenceMethods
from .path import Path
from .plot_methods import PlotMethods
from .report import summarize, trouble
from .summary import Summary

if TYPE_CHECKING:
    from ..model import JointModel

# Statistics that need the rows: remove_data computes them first, and they are saved once known.
_KEPT_STATISTICS = ("llnull", "_drop_table")


def _artefact(spec: Specification, estimate: Estimate) -> str | None:
    def scales() -> tuple[Array, Array, float]:
        active = estimate.active
        return spec.likelihood.restrict(active).scales(estimate.fit.coefficients[active])

    return spec.family.artefact(spec.dataset.endog, scales)


class JointResults(InferenceMethods, PlotMethods, CoefficientResults):
    r"""What :meth:`JointModel.fit` and :meth:`JointModel.fit_regularized` return.

    Attributes
    ----------
    params : Series
        The mean's coefficients, the dispersion's under "disp.", then an estimated shape.
    aic, bic : float
        :math:`-2\ell + 2k` and :math:`-2\ell + k \log n`, for :math:`k` retained parameters.
    nobs : float
        :math:`n`: the number of rows, or the sum of their frequency weights.
    df_model, df_resid : float
        :math:`k` less the intercepts and the shape, and :math:`n - k`.
    converged : bool
        Whether the gradient is negligible, at a maximum or at a flagged boundary.
    at_boundary : bool
        Whether some parameters tend to an end of their range, such as the Poisson limit.
    alpha : (float, float) or None
        The penalty of the mean and of the dispersion.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import jointdisp as jdm
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> result = jdm.from_formula("foodexp ~ income | income", engel).fit()
    >>> result.predict({"income": [500, 2000]}, which="var").pow(0.5).round().tolist()
    [47.0, 214.0]
    """

    _kind = "joint"

    def __init__(
        self,
        model: JointModel,
        estimator: Estimator,
        estimate: Estimate,
        request: Request,
        covariance: Covariance,
        use_t: bool | None,
        grouped: bool,
    ) -> None:
        spec, fit, active, nobs = model._spec, estimate.fit, estimate.active, model.nobs
        with numerics():
            params = spec.to_params(fit.coefficients)
            jacobian = spec.regression(active).params_jacobian(fit.coefficients[active])
            factored = Factored(jacobian @ covariance.basis, covariance.core)
        super().__init__(model, spec.dataset, spec.names, params, active, factored, nobs, use_t)
        self._spec, self._estimator, self._grouped = spec, estimator, grouped
        self._estimate = replace(estimate, fit=replace(fit, point=None))
        self._request, self._scaled_covariance = request, covariance
        self._covariance_notes = covariance.notes
        self.cov_type = request.kind
        self.cov_kwds = {"description": " ".join(covariance.notes)}
        self.df_resid_inference = covariance.df or self.df_resid
        self.alpha = estimate.alpha
        self.df_modelwc, self.df_model = len(active), spec.df_model(len(active))
        self.aic = -2 * self.llf + 2 * len(active)
        self.bic = -2 * self.llf + float(np.log(nobs)) * len(active)
        self.converged, self.at_boundary = fit.converged, fit.status == record.BOUNDARY
        self.mle_retvals = {
            "converged": fit.converged,
            "status": fit.status,
            "iterations": int(fit.iterations),
            "violation": float(fit.violation),
        }

    @classmethod
    def _from_estimate(
        cls,
        model: JointModel,
        estimator: Estimator,
        estimate: Estimate,
        request: Request,
        use_t: bool | None,
        grouped: bool = True,
    ) -> ResultsWrapper:
        """Add the covariance, and warn once if anything went wrong."""
        spec = model._spec
        if estimate.fit.status == record.NO_START:
            raise ValueError(
                f"No starting values keep {spec.dataset.endog_name!r} within what link="
                f"{spec.link.name!r} and link_disp={spec.link_disp.name!r} allow. Use the default "
                "links, add intercepts, rescale the response, or pass start_params."
            )
        covariance = estimate_covariance(spec, estimate, request)
        if estimate.fit.converged and not np.isfinite(covariance.core).all():
            estimate = replace(estimate, fit=replace(estimate.fit, status=record.SINGULAR))
        if estimate.fit.converged:
            estimate = replace(estimate, artefact=_artefact(spec, estimate))
        problem = trouble(spec, estimate) or estimate.caveat
        if problem is not None:
            warn(problem, ConvergenceWarning)
        return ResultsWrapper(cls(model, estimator, estimate, request, covariance, use_t, grouped))

    @property
    def _coefficients(self) -> Coefficients:
        active = self._estimate.active
        values = self._estimate.fit.coefficients[active]
        return Coefficients(self._spec, active, values, Factored(*self._scaled_covariance[:2]))

    @cached_property
    def _unpenalized(self) -> Fit:
        """Maximum likelihood on the retained parameters."""
        with numerics():
            return importance.unpenalized_fit(self._spec, self._estimate)

    @property
    def llf(self) -> float:
        """The log-likelihood at `params`, without any penalty or adjustment."""
        return float(self._estimate.fit.value)

    @cached_property
    def llnull(self) -> float:
        """The log-likelihood of two intercepts, with the same offsets, weights and shape."""
        with numerics():
            fit = maximum_likelihood(self._spec.null_likelihood())
        return float(fit.value) if fit.converged else np.nan

    @property
    def llr(self) -> float:
        """The likelihood-ratio statistic against `llnull`."""
        return 2 * (self.llf - self.llnull)

    @property
    def llr_pvalue(self) -> float:
        """The p-value of `llr` on `df_model`; NaN unless both parts have an intercept."""
        nested = self._dataset.mean.constant_term and self._dataset.disp.constant_term
        if not nested or not self.df_model:
            return np.nan
        return float(special.chdtrc(self.df_model, max(self.llr, 0.0)))

    @property
    def llf_reml(self) -> float:
        """The restricted log-likelihood after ``fit(reml=True)``; otherwise NaN."""
        value = self._estimate.restricted_llf
        return np.nan if value is None else value

    @cached_property
    def path(self) -> Path | None:
        """The steps of the selection, with DataFrames `params` and `table`; None after `fit`."""
        estimate, estimator = self._estimate, self._estimator
        if isinstance(estimator, MaximumLikelihood):
            return None
        with numerics():
            rows = [self._spec.to_params(step.coefficients) for step in estimate.steps]
        params = pd.DataFrame(np.reshape(rows, (-1, len(self.params))), columns=self.params.index)
        table = pd.DataFrame([step.row for step in estimate.steps])
        return Path(params, table, estimate.chosen_step, estimator.criterion, estimate.stop_reason)

    def _bic_changes(self, add: bool) -> pd.DataFrame:
        active = self._estimate.active
        units = importance.term_units(self._spec, active, self._grouped)[add]
        with numerics():
            return importance.bic_changes(self._spec, active, self._unpenalized, units, add)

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
        if add and len(self._estimate.active) < len(self.params):
            table = pd.concat([table, self._bic_changes(add=True)][not len(table) :])
        failed = table.index[table["delta_bic"].isna()]
        if len(failed):
            warn(
                f"delta_bic is NaN for {', '.join(failed[:8])}: an unpenalized fit that it needs "
                "has no maximum, or did not converge.",
                ConvergenceWarning,
            )
        return table

    def refit(self, **options: Any) -> ResultsWrapper:
        """Plain maximum likelihood for the model of the retained terms alone.

        It keeps a robust covariance type; `options` go to :meth:`JointModel.fit`. Its standard
        errors, too, are conditional on the selection.
        """
        self._spec.require_rows()
        model = type(self.model)._from_specification(self._spec.select(self._estimate.active))
        if "cov_type" not in options and self._request.is_robust:
            options |= {"cov_type": self._request.kind, "cov_kwds": self._request.options}
        if self.converged and not self.at_boundary:
            options.setdefault("start_params", self.params.to_numpy()[self._estimate.active])
        return model.fit(**({"use_t": self.use_t} | options))

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **cov_kwds: Any
    ) -> ResultsWrapper:
        """New results with these estimates and another covariance; see :meth:`JointModel.fit`."""
        selected = not isinstance(self._estimator, MaximumLikelihood)
        self._spec.require_rows()
        keywords: Mapping[str, Any] = cov_kwds.pop("cov_kwds", None) or {}
        with numerics():
            request = covariance_request(
                cov_type, {**keywords, **cov_kwds}, self._dataset, selected
            )
            covariance = estimate_covariance(self._spec, self._estimate, request)
        use_t = self.use_t if use_t is None else use_t
        parts = (
            self._estimator,
            self._estimate,
            request,
            covariance,
            use_t,
            self._grouped,
        )
        return ResultsWrapper(type(self)(self.model, *parts))

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """A table for the mean and one for the dispersion, which prints as text, HTML or LaTeX."""
        return summarize(self, yname, xname, title, alpha)

    def remove_data(self) -> None:
        """Drop every row of the data from these results, and not from the model they came from.

        `summary`, `delta_bic`, Wald tests and predictions for new rows still work.
        """
        for name in _KEPT_STATISTICS:
            getattr(self, name)
        self._spec = replace(self._spec, dataset=self._dataset.without_rows())
        self._dataset, self._request = self._spec.dataset, Request(self._request.kind, {})
        self.model = type(self.model)._from_specification(self._spec)
        self.__dict__.pop("_unpenalized", None)

    def _state(self) -> dict[str, Any]:
        estimate = self._estimate
        return {
            "model": self.model._state(),
            "estimator": estimator_state(self._estimator),
            "estimate": estimate.state(),
            "request": self._request._asdict(),
            "covariance": self._scaled_covariance._asdict(),
            "use_t": self.use_t,
            "grouped": self._grouped,
            "statistics": {
                name: vars(self)[name] for name in _KEPT_STATISTICS if name in vars(self)
            },
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> ResultsWrapper:
        from ..model import JointModel  # the model imports this module

        results = cls(
            JointModel._from_state(state["model"]),
            estimator_from_state(state["estimator"]),
            Estimate.from_state(state["estimate"]),
            Request(**state["request"]),
            Covariance(**state["covariance"]),
            state["use_t"],
            state["grouped"],
        )
        results.__dict__.update(state["statistics"])
        return ResultsWrapper(results)
