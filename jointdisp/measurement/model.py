"""The model for covariates that are measured with error."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, Self

import numpy as np

from ..design import capture_environment
from ..design.dataset import PER_ROW_OPTIONS
from ..exceptions import ConvergenceWarning, warn
from ..inference.covariance import COVARIANCE_HINTS, covariance_request
from ..models.selection_options import selection_estimator, stopping_rule
from ..results.saving import Saveable
from ..results.wrapper import ResultsWrapper
from ..selection.design_effects import require_enough_clusters
from ..tools.naming import choose, count, reject_unknown
from ..tools.parallel import numerics
from ..tools.typing import Array
from .arguments import read_specification, tabulate_density
from .methods import METHODS
from .procedure import Procedure
from .results import MeasurementErrorResults
from .specification import ErrorSpecification

_KEYWORDS = (
    *("family", "error_var", "replicates", "smooth", "varying", "bandwidth", "working_density"),
    *(*PER_ROW_OPTIONS, "missing", "subset", "eval_env"),
)
_COVARIANCES = ("sandwich", "HC0", "HC1", "cluster", "HAC")


class MeasurementErrorModel(Saveable):
    r"""A regression on a covariate that is observed with additive normal error.

    The response is binomial, normal or Poisson, with the canonical link of

    .. math:: \eta = v(X, Z)'\beta + \theta_0(T) + S'\theta_1(T), \qquad W = X + U,

    where :math:`v` is the formula's design, :math:`U \sim N(0, \sigma^2)` is independent of all
    else, and only :math:`W` is seen. Nothing is assumed about the distribution of :math:`X`. Build
    it with :meth:`from_formula`; :meth:`fit` describes the two methods.

    References
    ----------
    Ma, Y. and Li, R. (2010). Variable selection in measurement error models. Bernoulli 16.

    Nakamura, T. (1990). Corrected score function for errors-in-variables models. Biometrika 77.

    Examples
    --------
    >>> import numpy as np
    >>> import jointdisp as jdm
    >>> rng = np.random.default_rng(0)
    >>> x, error, noise = rng.standard_normal((3, 5000))
    >>> data = {"y": 2 * x + noise, "w": x + 0.5 * error}
    >>> model = jdm.MeasurementErrorModel.from_formula("y ~ w", data, error_var={"w": 0.25})
    >>> result = model.fit()
    >>> print(f"{result.params_naive['w']:.1f} {result.params['w']:.1f}")
    1.6 2.0
    """

    _kind = "measurement model"
    _spec: ErrorSpecification

    def __init__(self, *arguments: Any, **options: Any) -> None:
        raise TypeError(
            "The design must be rebuilt at other values of the error-prone variable, which takes "
            "a formula: use MeasurementErrorModel.from_formula."
        )

    @classmethod
    def _build(cls, spec: ErrorSpecification) -> Self:
        model = cls.__new__(cls)
        model._spec = spec
        return model

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        family: str = "normal",
        *,
        error_var: Mapping[str, Any] | None = None,
        replicates: Mapping[str, Sequence[str]] | None = None,
        smooth: str | None = None,
        varying: Sequence[str] | None = None,
        bandwidth: float | None = None,
        working_density: Any = None,
        missing: str = "drop",
        subset: Any = None,
        eval_env: Any = None,
        **per_row: Any,
    ) -> Self:
        r"""The model of a formula that is written in terms of the measured variable.

        Parameters
        ----------
        formula : str
            One error-prone variable may enter any term; several must all enter linearly. For the
            normal, terms after ``|`` model the log variance. A formula is Python code: never take
            one from someone you do not trust.
        data : DataFrame or dict of arrays
        family : {"normal", "binomial", "poisson"}
            A binomial response is 0 or 1.
        error_var : dict, optional
            For each error-prone variable its error variance: a number, the name of a column, or
            one value for each row. Errors of different variables are independent.
        replicates : dict, optional
            For each error-prone variable the columns with its repeated measurements. The variable
            is the mean of those that a row has. The error variance is estimated from their
            spread, and the covariance allows for that estimate.
        smooth : str, optional
            The column :math:`T`. The unknown function :math:`\theta_0(T)` replaces the intercept.
        varying : sequence of str, optional
            The columns :math:`S`, whose coefficients are unknown functions of :math:`T`.
        bandwidth : float, optional
            The standard deviation of the biweight kernel, in the units of :math:`T`. None chooses
            it by leave-one-out cross-validation. Windows widen where the data are sparse.
        working_density : frozen scipy distribution, optional
            For :math:`X`, if there is one error-prone variable. The default is the normal with the
            moments of :math:`W` less those of the error.
        missing, subset, eval_env
            As in :func:`jointdisp.from_formula`.
        **per_row
            `offset` and `freq_weights`; `exposure` for the Poisson; `offset_disp` and
            `var_weights` for the normal. Each is the name of a column, a number or an array.

        Returns
        -------
        MeasurementErrorModel

        Examples
        --------
        >>> import numpy as np
        >>> import jointdisp as jdm
        >>> rng = np.random.default_rng(0)
        >>> x, first, second = rng.standard_normal((3, 500))
        >>> data = {"y": rng.poisson(np.exp(x)), "w1": x + first / 2, "w2": x + second / 2}
        >>> model = jdm.MeasurementErrorModel.from_formula(
        ...     "y ~ w", data, "poisson", replicates={"w": ["w1", "w2"]}
        ... )
        >>> model.exog_names
        ['Intercept', 'w']
        """
        reject_unknown(per_row, _KEYWORDS, "MeasurementErrorModel.from_formula")
        if bandwidth is not None:
            if smooth is None:
                raise ValueError("bandwidth applies to smooth=; name that column, or omit it.")
            if not (isinstance(bandwidth, Real) and 0 < bandwidth < np.inf):
                raise ValueError(f"bandwidth must be a positive number or None; got {bandwidth!r}.")
            bandwidth = float(bandwidth)
        reading = per_row, capture_environment(eval_env), missing, subset
        with numerics():
            roles = error_var, replicates, smooth, varying
            spec = read_specification(formula, data, family, *roles, reading)
            mass = tabulate_density(working_density, spec)
        return cls._build(replace(spec, working_mass=mass, bandwidth=bandwidth))

    @property
    def formula(self) -> str | None:
        return self._spec.dataset.formula

    @property
    def family(self) -> str:
        return self._spec.family

    @property
    def endog(self) -> Array:
        return self._spec.dataset.endog

    @property
    def endog_names(self) -> str:
        return self._spec.dataset.endog_name

    @property
    def exog(self) -> Array:
        """The design of the mean at the measured values, without the columns of theta."""
        return self._spec.parametric.dataset.designs["mean"]

    @property
    def exog_names(self) -> list[str]:
        """The names of the parameters."""
        return list(self._spec.parametric.names)

    @property
    def nobs(self) -> float:
        return float(self._spec.weights.sum())

    def _procedure(
        self, method: str, cov_type: str | None, cov_kwds: Any, **stopping: Any
    ) -> Procedure:
        self._spec.naive.require_rows()
        kind = choose(
            cov_type or "sandwich",
            _COVARIANCES,
            "cov_type for estimating equations",
            hints=COVARIANCE_HINTS,
        )
        request = covariance_request(kind, cov_kwds, self._spec.naive, after_selection=True)
        return Procedure(
            request, None, choose(method, METHODS, "method"), **stopping_rule(**stopping)
        )

    def _results(self, procedure: Procedure) -> ResultsWrapper:
        spec, estimate = self._spec, procedure(self._spec)
        if estimate.trouble is not None:
            warn(estimate.trouble, ConvergenceWarning)
        if estimate.doubt is not None:
            warn(estimate.doubt)
        variances = np.average(spec.error_var, axis=0, weights=spec.weights)
        return ResultsWrapper(
            MeasurementErrorResults(self, procedure, estimate, self.nobs, variances)
        )

    @numerics()
    def fit(
        self,
        *,
        method: str = "efficient",
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        maxiter: int | None = None,
        tol: float | None = None,
    ) -> ResultsWrapper:
        r"""Solve :math:`\sum_i \psi_i = 0`, starting from the naive fit.

        With :math:`S` the score given :math:`X`, the two methods are

        .. math:: \psi = E^*\{S - a(X, Z) \mid W, Z, Y\} \text{ with } E(\psi \mid X, Z) = 0,
                  \qquad\text{and}\qquad E(\psi \mid X, Z, Y) = S.

        Parameters
        ----------
        method : {"efficient", "corrected"}
            The efficient score needs the family to be right, and warns if the data deny that. Its
            :math:`E^*` uses a working density of :math:`X`, which may be wrong. The corrected score
            needs only the mean to be right, which must be linear in :math:`X` for the Poisson, and
            a polynomial for the normal.
        cov_type : {"sandwich", "HC0", "HC1", "cluster", "HAC"}
            All are :math:`A^{-1} B A^{-T}`, with :math:`A` the Jacobian of the equations and
            :math:`B` their variance. The default, "sandwich", is "HC0".
        cov_kwds : dict, optional
            As in :meth:`JointModel.fit`.
        maxiter : int, optional
            The most Newton steps in one attempt; 50 by default.
        tol : float, optional
            The largest step that may be left, in naive standard errors; 1e-5 by default.

        Returns
        -------
        MeasurementErrorResults

        Raises
        ------
        ValueError
            If the equations have no root that continues the naive estimate.
        """
        return self._results(self._procedure(method, cov_type, cov_kwds, maxiter=maxiter, tol=tol))

    @numerics()
    def fit_regularized(
        self,
        penalty: str = "scad",
        alpha: float | tuple[float, float] | None = None,
        criterion: str | None = "bic",
        *,
        keep: str | Sequence[str] = (),
        group: bool = True,
        standardize: bool = True,
        penalty_shape: float | None = None,
        adaptive: bool = False,
        hierarchy: bool = False,
        method: str = "efficient",
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        maxiter: int | None = None,
        tol: float | None = None,
    ) -> ResultsWrapper:
        r"""Select terms, judging each submodel by the sandwich.

        A submodel that drops the coefficients :math:`d` of the full fit has the deviance
        :math:`D = n + \hat\beta_d' V_{dd}^{-1} \hat\beta_d`. "smooth_l0" looks for the lowest
        :math:`D + \log(n)\, df`, and fits those terms. The other penalties solve

        .. math:: \sum_i \psi_i(\beta) = n \nabla_\beta \sum_j p(s_j |\beta_j|; \alpha).

        Parameters
        ----------
        penalty : {"scad", "lasso", "hard", "mcp", "smooth_l0"}
        alpha : float or (float, float), optional
            For both parts, or for the mean and the dispersion. None tunes one for both.
        criterion : {"bic", "gcv"}
            For the tuning: Ma and Li's :math:`D + 2 \log(n)\, df`, or
            :math:`D / \{n (1 - df/n)^2\}`. The result is at the smallest alpha that retains the
            best terms, where they are shrunk least.
        keep, group, standardize, penalty_shape, adaptive, hierarchy
            As in :meth:`JointModel.fit_regularized`. Theta is never penalized.
        method, cov_type, cov_kwds, maxiter, tol
            As in :meth:`fit`. The clusters or lags of `cov_type` count in :math:`V`.

        Returns
        -------
        MeasurementErrorResults
            Dropped parameters are exactly 0. The covariance of the others is
            :math:`(A + \Sigma)^{-1} B (A + \Sigma)^{-T}`, with :math:`\Sigma` the curvature of the
            penalty; it is conditional on the selection.

        Examples
        --------
        >>> import numpy as np
        >>> import jointdisp as jdm
        >>> rng = np.random.default_rng(0)
        >>> x, u, error = rng.standard_normal((3, 500))
        >>> data = {"y": rng.poisson(np.exp(x)), "w": x + error / 2, "u": u}
        >>> model = jdm.MeasurementErrorModel.from_formula(
        ...     "y ~ w + u", data, "poisson", error_var={"w": 0.25}
        ... )
        >>> model.fit_regularized().selected.to_dict()
        {'Intercept': True, 'w': True, 'u': False}
        """
        procedure = self._procedure(method, cov_type, cov_kwds, maxiter=maxiter, tol=tol)
        criterion = choose(criterion or "bic", ("bic", "gcv"), "criterion")
        tuning = {"alpha": alpha, "standardize": standardize, "penalty_shape": penalty_shape}
        tuning |= {"adaptive": adaptive}
        selector = selection_estimator(
            self._spec.parametric,
            penalty,
            criterion,
            keep,
            group,
            "local",
            {},
            tuning,
            False,
            hierarchy,
        )
        if not len(selector.terms):
            raise ValueError("Every parameter is an intercept or is kept; use fit() instead.")
        fewest = 2 * selector.terms.widths.sum()
        require_enough_clusters(procedure.request.dependence, "this selection", fewest)
        results = self._results(replace(procedure, selector=selector, grouped=bool(group)))
        if alpha is None and (failed := int(np.sum(~results.path.table["converged"]))):
            warn(
                f"The penalized equations had no root at {count(failed, 'value')} of alpha, which "
                f"{criterion.upper()} could therefore not choose. See path.table.",
                ConvergenceWarning,
            )
        return results

    def _state(self) -> dict[str, Any]:
        return self._spec.state()

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        return cls._build(ErrorSpecification.from_state(state))
