"""The results of a measurement-error model."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd

from ..design import read_new_data
from ..design.table import Table, describe_rows
from ..inference.wald import critical_value
from ..plots import measurement as plots
from ..results.coefficients import CoefficientResults, ResultsWrapper
from ..selection.path import Path
from ..tools.naming import choose, listing, reject_unknown, suggest
from ..tools.parallel import numerics
from ..tools.tables import Summary, coefficient_table, format_number
from ..tools.typing import Array
from .estimate import EquationFit
from .replicates import mean_of_replicates, with_columns
from .specification import predictor_offsets

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .model import MeasurementErrorModel

_PREDICTIONS = ("mean", "dispersion", "var", "linear", "linear-dispersion")


class _NoLikelihood(NotImplementedError, AttributeError):
    """Also an AttributeError, so that table packages which probe with hasattr carry on."""


def _no_likelihood(name: str) -> NoReturn:
    raise _NoLikelihood(
        f"There is no {name}: the fit solves estimating equations, and has no likelihood. Compare "
        "models with wald_test, or by the criteria in path.table after fit_regularized()."
    )


class MeasurementErrorResults(CoefficientResults):
    """What `fit` and `fit_regularized` of a :class:`MeasurementErrorModel` return.

    There is no likelihood, so `llf`, `aic`, `bic` and `delta_bic` raise an error that says so.

    Attributes
    ----------
    params : Series
        The corrected coefficients of the mean, then those of the normal's log variance.
    params_naive : Series
        The unpenalized fit of the retained terms that ignores the error.
    error_var : Series
        For each error-prone variable the variance of its error, averaged over the rows.
    converged : bool
        False if a warning said that the fit is not to be trusted.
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

    def __init__(
        self,
        model: MeasurementErrorModel,
        estimate: EquationFit,
        selection: dict[str, Any] | None,
        nobs: float,
        error_var: Array,
    ) -> None:
        spec, active = model._spec, np.flatnonzero(estimate.selected)
        dataset, covariance = spec.parametric, estimate.cov[np.ix_(active, active)]
        super().__init__(
            model, dataset, dataset.param_names, estimate.params.copy(), active, covariance, nobs
        )
        self._estimate, self._selection = estimate, selection
        self.params_naive = self._labelled(estimate.naive.copy())
        self.error_var = pd.Series(error_var, index=spec.names)
        self.cov_type, self.converged = "sandwich", estimate.trouble is None
        intercepts = bool(dataset.mean.constant_term) + bool(dataset.disp.constant_term)
        self.df_model = len(active) - intercepts
        self.alpha = None if selection is None else selection["alpha"]
        self.bandwidth = estimate.bandwidth
        self.theta_names = [spec.dataset.mean.names[at] for at in spec.varying_columns]

    @property
    def llf(self) -> NoReturn:
        """Not defined."""
        _no_likelihood("llf")

    @property
    def aic(self) -> NoReturn:
        """Not defined."""
        _no_likelihood("aic")

    @property
    def bic(self) -> NoReturn:
        """Not defined; the criterion of a selection is in ``path.table``."""
        _no_likelihood("bic")

    def delta_bic(self, add: bool = False) -> NoReturn:
        """Not defined."""
        _no_likelihood("delta_bic")

    @cached_property
    def path(self) -> Path | None:
        """The steps of the selection, by growing alpha; None after `fit`.

        Its `table` has the columns `alpha`, `df`, `deviance`, `bic`, `gcv`, `criterion` and
        `converged`.
        """
        if self._selection is None:
            return None
        path = self._selection["path"]
        params = pd.DataFrame(path["params"], columns=self.params.index, copy=True)
        return Path(**(path | {"params": params, "table": pd.DataFrame(path["table"])}))

    def refit(self, **options: Any) -> ResultsWrapper:
        """The unpenalized fit of the retained terms alone, with the same bandwidth.

        `options` go to :meth:`MeasurementErrorModel.fit`. The standard errors are still
        conditional on the selection.
        """
        model = self.model
        spec = model._spec.retaining(self._active)
        return model._build(spec, model._working_mass, self.bandwidth).fit(**options)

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
        self._require_within_range(points, pd.RangeIndex(len(points)))
        column = self.theta_names.index(term)
        theta, errors = (
            np.interp(points, estimate.grid, values[:, column])
            for values in (estimate.theta, estimate.theta_se)
        )
        margin = critical_value(alpha) * errors
        return pd.DataFrame(
            {"theta": theta, "se": errors, "ci_lower": theta - margin, "ci_upper": theta + margin},
            index=pd.Index(points, name=self.model._spec.smooth),
        )

    def _require_within_range(self, points: Array, index: pd.Index) -> None:
        assert self._estimate.grid is not None
        low, high = self._estimate.grid[[0, -1]]
        slack = 1e-9 * (high - low)
        outside = (points < low - slack) | (points > high + slack)
        if outside.any():
            raise ValueError(
                f"{self.model._spec.smooth!r} is beyond the fitted range {low:.6g} to {high:.6g}, "
                f"in {describe_rows(outside, index)}. Theta is unknown there; leave those out."
            )

    @numerics()
    def predict(self, exog: Any = None, which: str = "mean", **per_row: Any) -> pd.Series:
        """The fitted model at given true values of the covariates.

        The values of an error-prone variable are taken as exact. So this is the structural
        relation, which is steeper than the best forecast from a noisy measurement.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            Only the columns in use are needed. A variable that is absent is computed from its
            replicates. The default is the training rows, at their measured values.
        which : {"mean", "var", "linear", "dispersion", "linear-dispersion"}
            The last two are phi and its log, for the normal.
        **per_row
            `offset`, `exposure`, `offset_disp` and `var_weights` for these rows. Those that the
            model got by name are looked up in `exog`.

        Returns
        -------
        Series
            With the index of the input, and NaN for rows with a missing value.
        """
        spec, estimate = self.model._spec, self._estimate
        law, dataset = spec.response, spec.dataset
        which = choose(which, _PREDICTIONS, "value of which")
        of_mean = ["offset", "exposure"] if law.name == "poisson" else ["offset"]
        of_disp = ["offset_disp", "var_weights"] * law.has_dispersion
        reject_unknown(per_row, of_mean + of_disp, "predict")
        needs_disp = "dispersion" in which or (which == "var" and law.has_dispersion)
        if needs_disp and not law.has_dispersion:
            raise ValueError(f"The {law.name} family has no dispersion; use which='var'.")

        positions, first = np.array(spec.fixed_columns, dtype=int), len(dataset.mean)
        used = estimate.selected & ((positions >= first) == needs_disp)
        if needs_disp:
            columns = positions[used]
            wanted = of_disp if which == "var" else of_disp[:1]
        else:
            columns = np.sort(np.r_[positions[used], spec.varying_columns]).astype(int)
            wanted = of_mean + ["smooth"] * (spec.smooth is not None)
        if exog is not None and spec.replicates:
            exog = self._with_replicate_means(exog)
        new = read_new_data(
            dataset, {"mean": ("exog", exog)}, columns, {name: per_row.get(name) for name in wanted}
        )
        eta, log_phi = predictor_offsets(new.options, int(new.complete.sum()))
        if needs_disp:
            log_phi = log_phi + new.designs["disp"] @ estimate.params[used]
            values = log_phi if which == "linear-dispersion" else np.exp(log_phi)
            return pd.Series(new.expand(values), index=new.index)

        eta = (
            eta
            + new.designs["mean"][:, np.searchsorted(columns, positions[used])]
            @ estimate.params[used]
        )
        if estimate.grid is not None and estimate.theta is not None:
            points = new.options["smooth"]
            self._require_within_range(points, new.index[new.complete])
            for at, theta in zip(spec.varying_columns, estimate.theta.T, strict=True):
                column = new.designs["mean"][:, np.searchsorted(columns, at)]
                eta = eta + column * np.interp(points, estimate.grid, theta)
        if which == "linear":
            values = eta
        elif law.name == "poisson":
            values = np.exp(eta)
        else:
            values = law.mean(eta) if which == "mean" else law.variance(eta, log_phi)
        return pd.Series(new.expand(values), index=new.index)

    def _with_replicate_means(self, data: Any) -> Any:
        table = Table(data)
        means = {
            name: mean_of_replicates(table, columns)[0]
            for name, columns in self.model._spec.replicates.items()
            if name not in table and all(column in table for column in columns)
        }
        return with_columns(data, means) if means else data

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted mean at the measured values."""
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`. These include the effect of the measurement error."""
        return self.model.endog - self.fittedvalues

    def summary(
        self, yname: str | None = None, *, title: str | None = None, alpha: float = 0.05
    ) -> Summary:
        """The corrected estimates beside the naive ones, as text, HTML or LaTeX."""
        spec, estimate, selection = self.model._spec, self._estimate, self._selection
        law, first = spec.response, len(self._dataset.mean)
        facts = [
            ("Dep. Variable", yname or self.model.endog_names),
            ("Family", law.name),
            ("Mean link", law.link),
            (
                "Method",
                "efficient score" + ("" if selection is None else f", {selection['penalty']}"),
            ),
            ("No. Observations", f"{self.nobs:.10g}"),
            ("No. Parameters", str(len(self._active))),
            ("Covariance Type", self.cov_type),
            ("Converged", str(self.converged)),
        ]
        tables = []
        for part, in_part in ("Mean", self._active < first), ("Dispersion", self._active >= first):
            names = list(self.params.index[self._active[in_part]])
            if names:
                naive = {"naive": [format_number(value) for value in self.params_naive[names]]}
                tables.append(coefficient_table(part, self, names, alpha, naive))
        notes = [] if estimate.trouble is None else [f"WARNING: {estimate.trouble}"]
        notes.append(
            f"Var = {law.variance_formula}. The column 'naive' is the unpenalized fit of these "
            "terms that ignores the error. There is no likelihood."
        )
        notes += estimate.notes
        if self.theta_names:
            notes.append(f"Functions of {spec.smooth}: {', '.join(self.theta_names)}; see theta().")
        options = [
            name if source is None else f"{name}={source!r}"
            for name, source in spec.dataset.option_sources.items()
            if name != "smooth" and "[" not in name
        ]
        if options:
            notes.append(f"Fitted with {', '.join(options)}.")
        notes += spec.dataset.notes() + self._selection_notes()
        return Summary(title or "Measurement Error Regression Results", facts, tables, notes)

    def _selection_notes(self) -> list[str]:
        if self._selection is None:
            return []
        path = self._selection["path"]
        source = (
            f"the smallest that gives the terms chosen by {path['criterion'].upper()}"
            if self._selection["tuned"]
            else "as given"
        )
        alphas = " and ".join(f"{value:.4g}" for value in np.atleast_1d(self._selection["alpha"]))
        dropped = self.params.index[~self._estimate.selected]
        return [
            f"alpha = {alphas}, {source}.",
            f"Dropped: {listing(dropped, 30) or 'nothing'}.",
            "Standard errors are conditional on the selection; refit() removes the shrinkage.",
            *filter(None, [path["stop_reason"]]),
        ]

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
        model = self.model
        spec = replace(model._spec, dataset=model._spec.dataset.without_rows())
        self.model = model._build(spec, model._working_mass, model._bandwidth)
        self._dataset = spec.parametric

    def _state(self) -> dict[str, Any]:
        return {
            "model": self.model._state(),
            "estimate": dict(vars(self._estimate)),
            "selection": self._selection,
            "nobs": self.nobs,
            "error_var": self.error_var.to_numpy(),
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> ResultsWrapper:
        from .model import MeasurementErrorModel

        model, estimate = (
            MeasurementErrorModel._from_state(state["model"]),
            EquationFit(**state["estimate"]),
        )
        return ResultsWrapper(
            cls(model, estimate, state["selection"], state["nobs"], state["error_var"])
        )
