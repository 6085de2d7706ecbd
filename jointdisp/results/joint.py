"""The results of a joint model."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ..design.dataset import locate
from ..exceptions import ConvergenceWarning, warn
from ..fitting import outcome
from ..fitting.maximum_likelihood import MaximumLikelihood
from ..inference.confounders import with_confounders
from ..inference.covariance import Request, covariance_request, estimate_covariance
from ..inference.effects import further_degrees_of_freedom, restricted_llf
from ..inference.fitted import Fitted, conclude
from ..tools.parallel import numerics
from ..tools.tables import Summary
from .coefficients import in_memory
from .report import summarize, trouble
from .saving import rebuild
from .statistics import Statistics
from .wrapper import ResultsWrapper

# Statistics that need the rows: remove_data computes them first, and they are saved once known.
_KEPT_STATISTICS = ("llnull", "_drop_table", "_checks", "_dispersion_range", "_smooth_table")


class JointResults(Statistics):
    r"""What :meth:`JointModel.fit` and :meth:`JointModel.fit_regularized` return.

    Attributes
    ----------
    params : Series
        The mean's coefficients, the dispersion's under "disp.", then any under "shape." or "zero.".
    aic, bic : float
        :math:`-2\ell + 2k` and :math:`-2\ell + k \log n`, for :math:`k` retained parameters.
        Absorbed effects, each variance of ``re()`` and the curves' edf count among them.
    nobs : float
        :math:`n`: the number of rows, or the sum of their frequency weights.
    df_model, df_resid : float
        :math:`k` less the intercepts and the shape, and :math:`n - k`.
    converged : bool
        Whether the gradient is negligible, at a maximum or at a flagged boundary.
    at_boundary : bool
        Whether some parameters tend to an end of their range, such as the Poisson limit.
    mle_retvals, mle_settings : dict
        How the fit ended, and the options of its optimizer and of any selection.
    alpha : tuple or None
        The penalty of the mean, of the dispersion and of any further regressed part.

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

    def __init__(self, model: Any, fitted: Fitted, use_t: bool | None) -> None:
        spec, estimate, covariance = fitted.spec, fitted.estimate, fitted.covariance
        fit, active, nobs = estimate.fit, estimate.active, model.nobs
        with numerics():
            params, factored = fitted.params.copy(), fitted.params_covariance
        dataset, is_shown = spec.dataset.shown, ~spec.dataset.is_curve
        if spec.dataset.curves:
            params, factored = params[is_shown], factored.rows(is_shown[active])
            active = (np.cumsum(is_shown) - 1)[active[is_shown[active]]]
        super().__init__(model, dataset, dataset.param_names, params, active, factored, nobs, use_t)
        self._fitted, self.cov_type = fitted, fitted.request.kind
        self.cov_kwds = {"description": " ".join(covariance.notes)}
        self.df_modelwc: float = len(active)
        self.df_model = spec.df_model(len(active))
        if fit.effects is not None:
            self.df_modelwc += further_degrees_of_freedom(fitted)
            self.df_resid = nobs - self.df_modelwc
        self.df_resid_inference = covariance.df or self.df_resid
        self.alpha = estimate.alpha
        self.aic = -2 * self.llf + 2 * self.df_modelwc
        self.bic = -2 * self.llf + float(np.log(nobs)) * self.df_modelwc
        if spec.family.is_quasi:
            self.aic = self.bic = np.nan
        self.converged, self.at_boundary = fit.converged, fit.status == outcome.BOUNDARY
        self.mle_retvals = {
            "converged": fit.converged,
            "status": fit.status,
            "iterations": int(fit.iterations),
            "violation": float(fit.violation),
        }
        self.method = getattr(fitted.estimator, "method", "newton")
        options = {k: v for k, v in vars(fitted.estimator).items() if k not in ("terms", "weights")}
        self.mle_settings = {"optimizer": self.method, "cov_type": self.cov_type} | options

    @classmethod
    def _announced(cls, model: Any, fitted: Fitted, use_t: bool | None) -> ResultsWrapper:
        """The results of a new fit, with one warning if anything went wrong."""
        problem = trouble(fitted.spec, fitted.estimate) or fitted.estimate.caveat
        if problem is not None:
            warn(problem, ConvergenceWarning)
        return ResultsWrapper(cls(model, fitted, use_t))

    @in_memory
    def double_selection(self, targets: str | Sequence[str]) -> ResultsWrapper:
        """Results that are valid for these coefficients, although the controls were selected.

        It takes the targets, any terms in `keep`, those that EBIC selects beside them, and those
        that predict a target's column in a regression weighted by its part's information.
        That model is fitted by REML where that applies, with HC3 unless these results have a
        robust covariance.

        Parameters
        ----------
        targets : str or sequence of str
            Terms or parameters of either part, such as "treated" and "disp.treated".

        Examples
        --------
        >>> import numpy as np
        >>> import jointdisp as jdm
        >>> x, u, v, e = np.random.default_rng(0).standard_normal((4, 300))
        >>> data = {"t": x + 0.3 * v, "x": x, "u": u, "y": x + 0.3 * v + 0.1 * x + e}
        >>> chosen = jdm.from_formula("y ~ t + x + u", data).fit_regularized()
        >>> list(chosen.double_selection("t").params.index)
        ['Intercept', 't', 'x', 'disp.Intercept']
        """
        spec, request = self._fitted.spec, self._fitted.request
        names = [targets] if isinstance(targets, str) else list(targets)
        if not names:
            raise ValueError("targets is empty; name the coefficients that you want to test.")
        places = np.unique(np.concatenate(locate(spec.dataset, names, "targets")))
        with numerics():
            union = with_confounders(self._fitted, places)
            model = self.model._with_specification(spec.select(union))
            model._check_size()
            estimator = MaximumLikelihood(reml=spec.family.allows_reml)
            estimate = estimator(model._spec.likelihood)
            estimate = replace(estimate, targets=[spec.names[at] for at in places])
            is_default = not request.is_robust or request.kind == "HC3"
            request = Request("HC3", {}) if is_default else request
            fitted = conclude(model._spec, estimator, estimate, request, is_default)
        return self._announced(model, fitted, self.use_t)

    @property
    def llf(self) -> float:
        """The log-likelihood at `params`, without any penalty or adjustment.

        Random intercepts are integrated out; absorbed effects and curves are at their estimates.
        """
        fit = self._fitted.estimate.fit
        return float(fit.value if fit.effects is None else fit.effects.llf)

    @cached_property
    def llnull(self) -> float:
        """The log-likelihood of intercepts alone, with the same offsets, weights and shape."""
        fit = self._null[1]
        return float(fit.value) if fit.converged else np.nan

    @property
    def llr(self) -> float:
        """The likelihood-ratio statistic against `llnull`."""
        return 2 * (self.llf - self.llnull)

    @property
    def llr_pvalue(self) -> float:
        """The p-value of `llr` on `df_model`; NaN unless each part has an intercept."""
        family, parts = self._fitted.spec.family, self._dataset.regressed
        nested = all(
            p.constant_term or (k == "disp" and not family.has_level) for k, p in parts.items()
        )
        if family.is_quasi or not nested or not self.df_model or self._fitted.spec.effects:
            return np.nan
        return float(special.chdtrc(self.df_model, max(self.llr, 0.0)))

    @property
    def llf_reml(self) -> float:
        """The restricted log-likelihood after ``fit(reml=True)`` or with effects; else NaN."""
        value = self._fitted.estimate.restricted_llf
        if self._fitted.spec.effects is not None:
            value = restricted_llf(self._fitted)
        return np.nan if value is None else value

    def refit(self, **options: Any) -> ResultsWrapper:
        """Plain maximum likelihood for the model of the retained terms alone.

        It keeps a robust covariance type; `options` go to :meth:`JointModel.fit`. Its standard
        errors, too, are conditional on the selection.
        """
        self._fitted.spec.require_rows()
        model = self.model._with_specification(
            self._fitted.spec.select(self._fitted.estimate.active)
        )
        if "cov_type" not in options and self._fitted.request.is_robust:
            options |= {
                "cov_type": self._fitted.request.kind,
                "cov_kwds": self._fitted.request.options,
            }
        if self._fitted.spec.effects is not None:  # even if no such term is left
            options.setdefault("reml", self._fitted.spec.family.allows_reml)
        elif self.converged and not self.at_boundary:
            options.setdefault("start_params", self.params.to_numpy()[self._fitted.estimate.active])
        return model.fit(**({"use_t": self.use_t} | options))

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **cov_kwds: Any
    ) -> ResultsWrapper:
        """New results with these estimates and another covariance; see :meth:`JointModel.fit`."""
        selected = not isinstance(self._fitted.estimator, MaximumLikelihood)
        self._fitted.spec.require_rows()
        keywords: Mapping[str, Any] = cov_kwds.pop("cov_kwds", None) or {}
        with numerics():
            request = covariance_request(
                cov_type, {**keywords, **cov_kwds}, self._fitted.spec, selected
            )
            covariance = estimate_covariance(self._fitted.spec, self._fitted.estimate, request)
        fitted = replace(self._fitted, request=request, covariance=covariance)
        return ResultsWrapper(
            type(self)(self.model, fitted, self.use_t if use_t is None else use_t)
        )

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        hide: str | Sequence[str] = (),
    ) -> Summary:
        """A table for each part, which prints as text, HTML, LaTeX or CSV.

        `hide` names terms or parameters whose rows are left out, such as "C(state)" or
        "disp.C(state)". A note says so.
        """
        return summarize(self, yname, xname, title, alpha, hide)

    def remove_data(self) -> None:
        """Drop every row of the data from these results, and not from the model they came from.

        `summary`, `delta_bic`, Wald tests and predictions for new rows still work.
        """
        for name in _KEPT_STATISTICS:
            getattr(self, name)
        self._fitted = self._fitted.without_rows()
        self.__dict__.pop("_null", None)
        self._dataset = self._fitted.spec.dataset.shown
        self.model = self.model._with_specification(self._fitted.spec)

    def _state(self) -> dict[str, Any]:
        known = {name: vars(self)[name] for name in _KEPT_STATISTICS if name in vars(self)}
        own = {"model": self.model._state(), "use_t": self.use_t, "statistics": known}
        return self._fitted.state() | own

    def _saved_state(self) -> dict[str, Any]:
        """A file never holds the rows of a Dask frame."""
        if self._dataset.sharded is None:
            return self._state()
        for name in _KEPT_STATISTICS:
            getattr(self, name)
        lean = copy.copy(self)
        lean.remove_data()
        return lean._state()

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> ResultsWrapper:
        model = rebuild("joint model", state["model"])
        results = cls(model, Fitted.from_state(model._spec, state), state["use_t"])
        results.__dict__.update(state["statistics"])
        return ResultsWrapper(results)
