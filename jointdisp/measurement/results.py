"""The results of a measurement-error model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..inference import bootstrap
from ..inference.covariance import Request
from ..inference.intervals import Prediction, get_prediction
from ..inference.prediction import Coefficients, choose_kind, predict
from ..inference.wald import critical_value
from ..plots import measurement as plots
from ..results.margin_methods import MarginMethods
from ..results.refusals import NotApplicable, refusing
from ..results.saving import rebuild
from ..results.wrapper import ResultsWrapper
from ..selection.path import Path
from ..tools.naming import listing, reject_unknown, suggest
from ..tools.parallel import numerics
from ..tools.tables import Summary
from .estimate import EquationFit
from .procedure import Procedure, Repetition
from .replicates import with_replicate_means
from .report import summarize
from .structural import Tabulated, structural

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_PREDICTIONS = ("mean", "dispersion", "var", "sd", "quantile", "linear", "linear-dispersion")
_OPTIONS = {"poisson": ["exposure"], "normal": ["offset_disp", "var_weights"], "binomial": []}


_NO_LIKELIHOOD = (
    "the fit solves estimating equations, and has no likelihood. Compare models with wald_test, or "
    "by path.table and delta_bic() after fit_regularized()."
)


@refusing(
    {
        "llf llnull aic bic bic_llf info_criteria pseudo_rsquared score_test": _NO_LIKELIHOOD,
        "deviance null_deviance null pearson_chi2 hessv score_obsv": _NO_LIKELIHOOD,
        "covjac covjhj bsejac bsejhj": "the sandwich is the one covariance. Use cov_params().",
        "get_robustcov_results": "it needs the equations again. Use refit(cov_type=...).",
        "mle_settings mle_retvals method df_modelwc": "no likelihood was maximized. Use summary().",
        "mu get_distribution": "the true covariates are unknown. Use predict or get_prediction.",
        "resid_pearson resid_deviance resid_working get_influence get_hat_matrix_diag "
        "plot_added_variable plot_partial_residuals": (
            "it would mix the measurement error with the response's own. Use resid, knowing that."
        ),
    }
)
class MeasurementErrorResults(MarginMethods):
    """What `fit` and `fit_regularized` of a :class:`MeasurementErrorModel` return.

    There is no likelihood, so `llf`, `aic` and `bic` raise an error that says so.

    Attributes
    ----------
    params : Series
        The corrected coefficients of the mean, then those of the normal's log variance.
    params_naive : Series
        The unpenalized fit of the retained terms that ignores the error.
    error_var : Series
        For each error-prone variable the variance of its error, averaged over the rows.
    converged : bool
        False if a warning said that the root is not to be trusted.
    alpha : float, (float, float) or None
        The penalty's tuning value.
    bandwidth : float or None
        The standard deviation of the kernel.
    theta_names : list of str
        The terms whose coefficients are functions of `smooth`; see :meth:`theta`.

    Examples
    --------
    >>> import numpy as np
    >>> import jointdisp as jdm
    >>> rng = np.random.default_rng(0)
    >>> x, error, noise = rng.standard_normal((3, 5000))
    >>> data = {"y": 2 * x + noise, "w": x + 0.5 * error}
    >>> model = jdm.MeasurementErrorModel.from_formula("y ~ w", data, error_var={"w": 0.25})
    >>> result = model.fit()
    >>> result.predict({"w": [1.0, 2.0]}).round().tolist()
    [2.0, 4.0]
    """

    _kind = "measurement"

    _margin_notes = (
        "The average is over the measured values, which spread more than the true ones. That "
        "distorts an effect which is not linear in them; at='mean' is free of it.",
    )

    def __init__(
        self, model: Any, procedure: Procedure, estimate: EquationFit, nobs: float, error_var: Any
    ) -> None:
        spec, active = model._spec, np.flatnonzero(estimate.selected)
        dataset, params = spec.parametric.dataset, estimate.params.copy()
        names, selection = dataset.param_names, estimate.selection
        super().__init__(model, dataset, names, params, active, estimate.covariance, nobs)
        self._procedure, self._estimate = procedure, estimate
        self.params_naive = self._labelled(estimate.naive.copy())
        self.error_var = pd.Series(error_var, index=spec.names)
        self.cov_type, self.converged = procedure.request.kind, estimate.trouble is None
        self.cov_kwds = {"description": " ".join(estimate.notes)}
        self.df_model = spec.parametric.df_model(len(active))
        self.alpha = None if selection is None else selection["alpha"]
        self.bandwidth = estimate.bandwidth
        self.theta_names = [spec.dataset.mean.names[at] for at in spec.varying_columns]

    def delta_bic(self, add: bool = False) -> pd.DataFrame:
        """After a selection, the table of :meth:`JointResults.delta_bic`.

        BIC is the Wald statistic of the dropped coefficients in the full fit, plus log n for each
        retained one.
        """
        if (rows := (self._estimate.selection or {}).get("importance")) is None:
            raise NotApplicable(
                f"There is no delta_bic without a selection by this release: {_NO_LIKELIHOOD}"
            )
        table = pd.DataFrame.from_dict(rows, "index", columns=["delta_bic", "df", "selected"])
        return table if add else table[table["selected"]]

    @cached_property
    def path(self) -> Path | None:
        """The steps of the selection, by growing alpha; None after `fit`.

        Its `table` has `alpha`, `df`, `deviance`, `bic`, `gcv`, `criterion` and `converged`; for
        smooth-L0, `stage` and `epsilon` in place of `alpha`. Away from the chosen step, `params`
        are those of the linearized equations.
        """
        if self._estimate.selection is None:
            return None
        path = self._estimate.selection["path"]
        params = pd.DataFrame(path["params"], columns=self.params.index, copy=True)
        return Path(**(path | {"params": params, "table": pd.DataFrame(path["table"])}))

    def refit(self, **options: Any) -> ResultsWrapper:
        """The unpenalized fit of the retained terms alone, with the same bandwidth.

        It keeps the method and the covariance type; `options` go to
        :meth:`MeasurementErrorModel.fit`. Standard errors are still conditional on the selection.
        """
        spec = replace(self.model._spec.retaining(self._active), bandwidth=self.bandwidth)
        if "cov_type" not in options:
            options["cov_type"], options["cov_kwds"] = self._procedure.request
        return self.model._build(spec).fit(**{"method": self._procedure.method} | options)

    def theta(self, term: str = "Intercept", at: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        r"""A fitted function :math:`\theta(t)` with a pointwise band.

        Parameters
        ----------
        term : str
            One of `theta_names`: "Intercept" for the function of `smooth` alone, or a varying one.
        at : array_like, optional
            Values of the smooth variable within its range. The default is a grid across it.
        alpha : float
            The band is :math:`\hat\theta \pm z_{1 - \alpha/2}` standard errors. It allows for the
            estimates of the coefficients, but not for the bias of smoothing.

        Returns
        -------
        DataFrame
            Indexed by the smooth variable, with `theta`, `se`, `ci_lower` and `ci_upper`.

        Examples
        --------
        >>> import numpy as np
        >>> import jointdisp as jdm
        >>> rng = np.random.default_rng(0)
        >>> x, error, noise = rng.standard_normal((3, 2000))
        >>> t = rng.uniform(-2, 2, 2000)
        >>> data = {"y": x + t**2 + noise, "w": x + 0.5 * error, "t": t}
        >>> model = jdm.MeasurementErrorModel.from_formula(
        ...     "y ~ w", data, error_var={"w": 0.25}, smooth="t"
        ... )
        >>> model.fit().theta(at=[-1, 1.4])["theta"].round().tolist()
        [1.0, 2.0]
        """
        estimate = self._estimate
        if estimate.grid is None or estimate.theta is None or estimate.theta_se is None:
            raise ValueError("The model has no unknown function; build it with smooth=.")
        if not isinstance(term, str) or term not in self.theta_names:
            raise ValueError(
                f"There is no function for {term!r}.{suggest(term, self.theta_names)} Use one of "
                f"{listing(self.theta_names)}, and pass points as at=."
            )
        points = estimate.grid.copy() if at is None else np.asarray(at, dtype=float).ravel()
        smooth, column = self.model._spec.smooth, self.theta_names.index(term)
        table = np.column_stack([estimate.theta[:, column], estimate.theta_se[:, column]])
        curve = Tabulated(term, [smooth], grid=estimate.grid, table=table)
        theta, errors = curve.evaluate({smooth: points}, pd.RangeIndex(len(points))).T
        margin = critical_value(alpha) * errors
        return pd.DataFrame(
            {"theta": theta, "se": errors, "ci_lower": theta - margin, "ci_upper": theta + margin},
            index=pd.Index(points, name=smooth),
        )

    @cached_property
    def _coefficients(self) -> Coefficients:
        return structural(self.model._spec, self._estimate, self._procedure.method, True)

    def _new_rows(self, exog: Any, per_row: dict[str, Any]) -> Any:
        reject_unknown(
            per_row.keys() - {"q"}, ["offset", *_OPTIONS[self.model.family]], "A prediction"
        )
        return with_replicate_means(exog, self.model._spec.replicates)

    @numerics()
    def predict(self, exog: Any = None, which: str = "mean", **per_row: Any) -> pd.Series:
        """The fitted model at given true values of the covariates.

        The values of an error-prone variable are taken as exact. So this is the structural
        relation, which is steeper than the best forecast from a noisy measurement.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            Only the columns in use are needed. A variable is the mean of its replicates, as in the
            fit, unless it is no replicate and has a column. The default is the training rows.
        which : {"mean", "var", "sd", "quantile", "linear", "dispersion", "linear-dispersion"}
            The last two are phi and its log, for the normal. A quantile needs the keyword `q`.
        **per_row
            `offset`, `exposure`, `offset_disp` and `var_weights` for these rows. Those that the
            model got by name are looked up in `exog`.

        Returns
        -------
        Series
            With the index of the input, and NaN for rows with a missing value.
        """
        spec, which = self.model._spec, choose_kind(which, _PREDICTIONS)
        if "dispersion" in which and not spec.law.has_variance:
            raise ValueError(f"The {spec.family} family has no dispersion; use which='var'.")
        exog = self._new_rows(exog, per_row)
        coefficients = structural(spec, self._estimate, self._procedure.method, False)
        if which in ("var", "sd") and spec.law.has_variance:  # it needs no column of the mean
            coefficients, per_row["offset"] = coefficients.needed_for("dispersion")[0], 0.0
        return predict(coefficients, exog, None, which, per_row)

    @numerics()
    def get_prediction(
        self, exog: Any = None, *, which: str | None = None, **per_row: Any
    ) -> Prediction:
        """`predict` with intervals, as in :meth:`JointResults.get_prediction`."""
        exog = self._new_rows(exog, per_row)
        return get_prediction(self._coefficients, self._reference_df, exog, None, which, per_row)

    @numerics()
    def bootstrap(
        self,
        nrep: int = 500,
        method: str | None = None,
        seed: Any = None,
        n_jobs: int | None = None,
        *,
        groups: Any = None,
    ) -> bootstrap.Bootstrap:
        """As :meth:`JointResults.bootstrap`, by "pairs", "cluster" or "block".

        The default suits the covariance. Each draw estimates an error variance from replicates
        again, and repeats any selection; the bandwidth stays as it is.
        """
        spec, procedure = self.model._spec, self._procedure
        method = bootstrap.choose_method(method, spec.dataset, procedure.request, groups)
        if method == "parametric":
            raise ValueError("method='parametric' needs a law for the true covariates; omit it.")
        if self.path is not None and procedure.selector is None:
            raise ValueError("This file does not hold the options of its selection; select again.")
        rows, dependence = np.arange(len(spec.weights)), procedure.request.dependence
        likelihood = replace(spec.naive.likelihood, dependence=dependence, row_numbers=rows)
        # Cross-validation would fit the copies of a row, and the caller's frame need not travel.
        lean = replace(spec, dataset=replace(spec.dataset, table=None), bandwidth=self.bandwidth)
        experiment = bootstrap.resampling_experiment(
            spec.dataset, likelihood, Repetition(procedure, lean), method, groups
        )
        return bootstrap.repeat(experiment, spec.naive, self.params, nrep, seed, n_jobs)

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted mean at the measured values."""
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`. These include the effect of the measurement error."""
        return self.model.endog - self.fittedvalues

    def summary(
        self,
        yname: str | None = None,
        *,
        title: str | None = None,
        alpha: float = 0.05,
        hide: str | Sequence[str] = (),
    ) -> Summary:
        """The corrected estimates beside the naive ones, as in :meth:`JointResults.summary`."""
        return summarize(self, yname, title, alpha, hide)

    def plot_path(self) -> Figure:
        """The coefficients and the criterion along alpha, with the chosen value marked."""
        return plots.plot_path(self._dataset, self.params.to_numpy(), self.path)

    def plot_theta(self, alpha: float = 0.05) -> Figure:
        """Each function of :meth:`theta`, with its pointwise band at the level 1 - alpha."""
        terms = self.theta_names or ["Intercept"]
        return plots.plot_theta({term: self.theta(term, alpha=alpha) for term in terms}, alpha)

    def remove_data(self) -> None:
        """Drop every row of the data from these results, and not from the model they came from.

        `summary`, `theta`, Wald tests and predictions for new rows still work.
        """
        spec = replace(self.model._spec, dataset=self.model._spec.dataset.without_rows())
        self.model, self._dataset = self.model._build(spec), spec.parametric.dataset
        self._procedure = replace(self._procedure, request=Request(self.cov_type, {}))
        self.__dict__.pop("_coefficients", None)

    def _state(self) -> dict[str, Any]:
        parts = {"model": self.model._state(), "procedure": self._procedure.state()}
        numbers = {"nobs": self.nobs, "error_var": self.error_var.to_numpy()}
        return parts | numbers | {"estimate": dict(vars(self._estimate))}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> ResultsWrapper:
        model = rebuild("measurement model", state["model"])
        parts = Procedure.from_state(state["procedure"]), EquationFit(**state["estimate"])
        return ResultsWrapper(cls(model, *parts, state["nobs"], state["error_var"]))
