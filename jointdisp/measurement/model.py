"""The model for covariates that are measured with error."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, Self

import numpy as np

from ..design import capture_environment
from ..design.dataset import PER_ROW_OPTIONS, locate
from ..exceptions import ConvergenceWarning, warn
from ..models.selection_options import stopping_rule
from ..results.coefficients import ResultsWrapper
from ..results.saving import Saveable
from ..selection.penalties import get_penalty
from ..tools.naming import choose, count, listing, reject_unknown
from ..tools.parallel import numerics
from ..tools.typing import Array
from .estimate import EquationFit, Solution, full_estimate, solve
from .problem import analyse_terms, build_problem
from .results import MeasurementErrorResults
from .selection import Candidates, select
from .specification import ErrorSpecification, read_specification
from .working import MarginalDensity

_KEYWORDS = (
    *("family", "error_var", "replicates", "smooth", "varying", "bandwidth", "working_density"),
    *(*PER_ROW_OPTIONS, "missing", "subset", "eval_env"),
)
_STOPPING = {"maxiter": 50, "tol": 1e-5}


class MeasurementErrorModel(Saveable):
    r"""A regression on a covariate that is observed with additive normal error.

    The response is binomial, normal or Poisson, with the canonical link of

    .. math:: \eta = v(X, Z)'\beta + \theta_0(T) + S'\theta_1(T), \qquad W = X + U,

    where :math:`v` is the formula's design, :math:`U \sim N(0, \sigma^2)` is independent of all
    else, and only :math:`W` is seen. Nothing is assumed about the distribution of :math:`X`. The
    estimate solves :math:`\sum_i \psi_i = 0` for the locally efficient score

    .. math:: \psi = E^*\{S_\beta(X, Z, Y) - a(X, Z) \mid W, Z, Y\},

    in which :math:`S_\beta` is the score given :math:`X`, :math:`E^*` uses a working density of
    :math:`X`, and :math:`a` solves the integral equation :math:`E(\psi \mid X, Z) = 0`. A wrong
    working density costs efficiency, but not consistency. Build it with :meth:`from_formula`.

    References
    ----------
    Ma, Y. and Li, R. (2010). Variable selection in measurement error models. Bernoulli 16.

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
    _working_mass: Array | None
    _bandwidth: float | None

    def __init__(self, *arguments: Any, **options: Any) -> None:
        raise TypeError(
            "The design must be rebuilt at other values of the error-prone variable, which takes "
            "a formula: use MeasurementErrorModel.from_formula."
        )

    @classmethod
    def _build(
        cls, spec: ErrorSpecification, working_mass: Array | None, bandwidth: float | None
    ) -> Self:
        model = cls.__new__(cls)
        model._spec, model._working_mass, model._bandwidth = spec, working_mass, bandwidth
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
        environment = capture_environment(eval_env)
        with numerics():
            errors = error_var, replicates
            spec = read_specification(
                formula,
                data,
                family,
                *errors,
                smooth,
                varying,
                per_row,
                environment,
                missing,
                subset,
            )
            analyse_terms(spec)
            return cls._build(spec, _tabulate_density(working_density, spec), bandwidth)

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
        return self._spec.parametric.designs["mean"]

    @property
    def exog_names(self) -> list[str]:
        """The names of the parameters."""
        return list(self._spec.parametric.param_names)

    @property
    def nobs(self) -> float:
        return float(self._spec.weights.sum())

    def _solve(self, maxiter: int | None, tol: float | None) -> Solution:
        stopping = _STOPPING | stopping_rule(maxiter, tol)
        if not self._spec.dataset.has_rows:
            raise ValueError("The rows were removed by remove_data(); build the model again.")
        problem = build_problem(self._spec, self._working_mass, self._bandwidth)
        return solve(problem, self._spec, int(stopping["maxiter"]), stopping["tol"])

    def _results(self, estimate: EquationFit, selection: dict[str, Any] | None) -> ResultsWrapper:
        if estimate.trouble is not None:
            warn(estimate.trouble, ConvergenceWarning)
        spec = self._spec
        estimate = replace(estimate, notes=spec.describe_error() + estimate.notes)
        variances = np.average(spec.error_var, axis=0, weights=spec.weights)
        return ResultsWrapper(
            MeasurementErrorResults(self, estimate, selection, self.nobs, variances)
        )

    @numerics()
    def fit(self, *, maxiter: int | None = None, tol: float | None = None) -> ResultsWrapper:
        r"""Solve the estimating equations, starting from the naive fit.

        The covariance is the sandwich :math:`A^{-1} B A^{-T}`, with :math:`A` the Jacobian of the
        equations and :math:`B` their variance; with `smooth`, both are profiled over theta.

        Parameters
        ----------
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
        return self._results(full_estimate(self._solve(maxiter, tol)), None)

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
        maxiter: int | None = None,
        tol: float | None = None,
    ) -> ResultsWrapper:
        r"""Select terms by penalized estimating equations.

        .. math:: \sum_i \psi_i(\beta) = n \nabla_\beta \sum_j p(s_j |\beta_j|; \alpha)

        Parameters
        ----------
        penalty : {"scad", "lasso", "hard", "mcp"}
        alpha : float or (float, float), optional
            For both parts, or for the mean and the dispersion. None tunes one for both.
        criterion : {"bic", "gcv"}
            :math:`D + 2 \log(n)\, df` or :math:`D / \{n (1 - df/n)^2\}`. :math:`D` is the deviance
            of the response given the observed covariates, and
            :math:`df = \mathrm{tr}\{I (I + \Sigma)^{-1}\}`, with :math:`\Sigma` the diagonal of
            :math:`n p'(|\beta_j|) / |\beta_j|`. The minimum decides which terms stay, and the
            result is at the smallest alpha that retains just those, where they are shrunk least.
        keep : sequence of str
            Terms or parameters that are never penalized. Intercepts and theta never are.
        group : bool
            Whether the columns of a factor or a spline enter and leave together.
        standardize : bool
            If True, :math:`s_j^2` is the information of :math:`\beta_j` for each row, so that units
            do not matter. If False, :math:`s_j = 1`.
        penalty_shape : float, optional
            SCAD's a (3.7) or MCP's gamma (3).
        maxiter, tol : optional
            As in :meth:`fit`, for each alpha.

        Returns
        -------
        MeasurementErrorResults
            Dropped parameters are exactly 0. The covariance of the others is
            :math:`(A + \Sigma)^{-1} B (A + \Sigma)^{-T}`, conditional on the selection.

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
        shrinker = get_penalty(penalty, penalty_shape)
        criterion = choose(criterion or "bic", ("bic", "gcv"), "criterion")
        groups = self._candidate_groups(keep, group)
        weights, largest = np.ones(len(groups)), None
        if alpha is not None:
            pair = _read_alpha(alpha)
            in_disp = [columns[0] >= len(self._spec.parametric.mean) for columns in groups]
            weights = pair[np.array(in_disp, dtype=int)]
            alpha = float(pair[0]) if np.ndim(alpha) == 0 else (float(pair[0]), float(pair[1]))
            largest = float(weights.max())
            if largest > 0:
                groups = [columns for columns, w in zip(groups, weights, strict=True) if w > 0]
                weights = weights[weights > 0] / largest
            else:
                weights = np.ones(len(groups))
        candidates = Candidates(shrinker, groups, weights, bool(standardize))
        solution = self._solve(maxiter, tol)
        estimate, path = select(solution, self._spec, candidates, largest, criterion)
        failed = int(np.sum(~path["table"]["converged"]))
        if failed and alpha is None:
            warn(
                f"The penalized equations had no root at {count(failed, 'value')} of alpha, which "
                f"{criterion.upper()} could therefore not choose. See path.table.",
                ConvergenceWarning,
            )
        tuned = float(path["table"]["alpha"][path["chosen"]])
        selection = {"penalty": shrinker.name, "tuned": alpha is None, "path": path}
        return self._results(estimate, selection | {"alpha": tuned if alpha is None else alpha})

    def _candidate_groups(self, keep: Any, group: bool) -> list[list[int]]:
        dataset = self._spec.parametric
        keep = [keep] if isinstance(keep, str) else () if keep is None else keep
        kept = set(dataset.constant_terms).union(*locate(dataset, keep, "keep"))
        units = dataset.terms.values() if group else [[at] for at in range(len(self.exog_names))]
        groups = [[at for at in unit if at not in kept] for unit in units]
        if not any(groups):
            raise ValueError("Every parameter is an intercept or is kept; use fit() instead.")
        return [columns for columns in groups if columns]

    def _state(self) -> dict[str, Any]:
        return {
            "specification": self._spec.state(),
            "working_mass": self._working_mass,
            "bandwidth": self._bandwidth,
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        spec = ErrorSpecification.from_state(state["specification"])
        return cls._build(spec, state["working_mass"], state["bandwidth"])


def _read_alpha(alpha: Any) -> Array:
    try:
        pair = np.broadcast_to(np.asarray(alpha, dtype=float), 2)
    except (TypeError, ValueError):
        pair = np.array([np.nan])
    if not np.all((pair >= 0) & (pair < np.inf)):
        raise ValueError(
            "alpha must be a finite number that is at least 0, a pair of them (mean, dispersion), "
            f"or None to tune it; got {alpha!r}."
        )
    return pair


def _tabulate_density(density: Any, spec: ErrorSpecification) -> Array | None:
    """The caller's working density as probabilities of cells, which can be saved."""
    if density is None:
        return None
    if len(spec.names) > 1:
        raise ValueError(
            f"working_density describes one variable, and {listing(spec.names)} are measured with "
            "error. Omit it: their working density is multivariate normal."
        )
    if not callable(getattr(density, "cdf", None)):
        raise TypeError(
            "working_density must be a distribution with a cdf method, such as "
            f"scipy.stats.gamma(4, loc=-2, scale=0.5); got {density!r}."
        )
    default = MarginalDensity.from_moments(spec.observed[:, 0], spec.error_var[:, 0], spec.weights)
    mass = np.diff(density.cdf(default.edges()))
    if not (mass.min() > -1e-12 and mass.sum() > 0.01):
        raise ValueError(
            f"working_density puts next to no probability where {spec.names[0]!r} lies, from "
            f"{default.low:.4g} to {default.high:.4g}. Check its location and scale."
        )
    return np.maximum(mass, 0.0)
