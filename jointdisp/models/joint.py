"""The base class of all joint models of mean and dispersion."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from statsmodels.base.model import GenericLikelihoodModel

from ..design import (
    capture_environment,
    dataset_from_arrays,
    dataset_from_dask,
    dataset_from_formula,
)
from ..design.dataset import PER_ROW_OPTIONS
from ..design.formula import Panel
from ..families.base import Family
from ..families.custom import CustomFamily, FrozenFamily
from ..families.wrapper import Wrapper
from ..fitting.maximum_likelihood import MaximumLikelihood
from ..fitting.statsmodels_optimizers import METHODS
from ..inference.covariance import covariance_request
from ..inference.fitted import conclude
from ..inference.prediction import Coefficients, predict
from ..likelihood.specification import Specification
from ..results.joint import JointResults
from ..results.saving import Saveable
from ..results.wrapper import ResultsWrapper
from ..selection.design_effects import require_enough_clusters
from ..selection.estimators import estimate_by
from ..selection.folds import read_folds
from ..tools.limits import MAX_DENSE_COEFFICIENTS
from ..tools.naming import as_list, choose, reject_unknown
from ..tools.parallel import numerics
from ..tools.partitions import is_dask
from ..tools.typing import Array
from . import subclassing
from .panels import at_ends
from .response_options import WRAPPING_OPTIONS, known_values, wrapped
from .selection_options import selection_estimator, stopping_rule
from .specifying import further_designs, specify

_MODELS: dict[str, type[JointModel]] = {}
_FAMILY_HINTS = {
    "logit": "binomial",
    "probit": "binomial",
    "nbinom2": "negative_binomial",
    "nbinomial": "negative_binomial",
    "quasipoisson": "double_poisson",
}


def model_class(family: Any) -> type[JointModel]:
    """The class for the name of a family."""
    aliases = {alias: name for name, cls in _MODELS.items() for alias in cls._family.aliases}
    return _MODELS[choose(family, _MODELS, "family", aliases, _FAMILY_HINTS)]


def _per_row(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: options.get(name) for name in PER_ROW_OPTIONS} | known_values(options)


def _is_binary(family: Family, options: Mapping[str, Any]) -> bool:
    return "trials" in family.options and options.get("trials") is None


def _family_from_state(state: Any) -> Family:
    if isinstance(state, str):
        return model_class(state)._family
    traits = dict(state)
    if "wrapper" in traits:
        return Wrapper.KINDS[traits.pop("wrapper")](
            _family_from_state(traits.pop("inner")), **traits
        )
    if "function" in traits:
        return FrozenFamily.from_state(traits)
    return type(model_class(traits.pop("name"))._family)(**traits)


class JointModel(Saveable, GenericLikelihoodModel):
    r"""A regression of the mean and the dispersion of a response.

    Row :math:`i` has the mean parameter :math:`\mu_i` and the dispersion
    :math:`\phi_i / w_i`, where

    .. math:: g(\mu_i) = x_i'\beta + o_i, \qquad h(\phi_i) = z_i'\gamma + d_i.

    A larger :math:`\phi` always means more spread. Use one of the subclasses, or
    :func:`from_formula`.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like
        The design of the mean. No constant is added.
    exog_disp : array_like, optional
        The design of the dispersion. None means a constant dispersion.
    link, link_disp : str or statsmodels link, optional
        :math:`g` and :math:`h`. The defaults are the family's own link and the log.
    offset, offset_disp : array_like or float, optional
        :math:`o_i` and :math:`d_i`.
    exposure : array_like or float, optional
        Multiplies the mean, under the log link.
    freq_weights : array_like, optional
        How many times each row occurs. `nobs` is their sum.
    var_weights : array_like, optional
        :math:`w_i`, as for a response that is an average of :math:`w_i` values.
    missing : {"raise", "drop"}
        What to do about incomplete rows.
    **options
        - `df` for the t, `power` for the Tweedie, and `trials` for the two binomials.
        - ``censor=(lower, upper)``: a y at or beyond a limit is censored there. A limit is None, a
          number, or one for each row.
        - `censored`: True for a row that is right-censored at its own y.
        - ``truncate=(lower, upper)``: only rows strictly inside could be seen.
        - `inflation` or `hurdle`: the design of the logit of an extra zero, or of y = 0; "1" is a
          constant.
        - `absorb`, after a formula: the column, or the list of them, whose levels have fixed
          effects in the mean.
        - For this class itself, `family`: a name or a :class:`CustomFamily`.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import jointdisp as jdm
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> design = sm.add_constant(engel[["income"]])
    >>> model = jdm.NormalModel(engel["foodexp"], design, design)
    >>> model.exog_names
    ['const', 'income', 'disp.const', 'disp.income']
    >>> round(model.fit().llf, 2)
    -1353.65
    """

    _family: ClassVar[Family]
    _kind = "joint model"

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if "_family" in vars(cls):
            _MODELS.setdefault(cls._family.name, cls)

    def __init__(
        self,
        endog: Any,
        exog: Any,
        exog_disp: Any = None,
        *,
        link: Any = None,
        link_disp: Any = None,
        offset: Any = None,
        exposure: Any = None,
        offset_disp: Any = None,
        freq_weights: Any = None,
        var_weights: Any = None,
        missing: str = "raise",
        **options: Any,
    ) -> None:
        values = (link, link_disp, offset, exposure, offset_disp, freq_weights, var_weights)
        options |= zip(("link", "link_disp", *PER_ROW_OPTIONS), values, strict=True)
        prepared = self.__dict__.pop("_prepared", None)
        if prepared is not None:
            options = prepared.completed(options | {"exog_disp": exog_disp})
            exog_disp = options.pop("exog_disp")
        family = self._read_family(options, "missing")
        if prepared is not None and prepared.is_unchanged(
            endog, exog, options | {"exog_disp": exog_disp}
        ):
            dataset = prepared.dataset
        elif options.get("absorb") is not None or (prepared and prepared.dataset.has_effects):
            raise ValueError(
                "absorb=, re() and s() need the columns of a data frame as they are. Use "
                "from_formula, and change no data in a subclass's __init__."
            )
        else:
            given = {"mean": ("exog", exog), "disp": ("exog_disp", exog_disp)}
            given |= further_designs(family, options, as_formulas=False)
            with numerics():
                dataset = dataset_from_arrays(
                    endog, given, _per_row(options), missing, _is_binary(family, options)
                )
        self._adopt(specify(dataset, family, options))

    @classmethod
    def _read_family(cls, options: Mapping[str, Any], *others: str) -> Family:
        """The family of the class or of the `options`, which must all be known."""
        if hasattr(cls, "_family"):
            family = cls._family
        elif (given := options.get("family")) is not None:
            family = (
                given._family if isinstance(given, CustomFamily) else model_class(given)._family
            )
            others += ("family",)
        else:
            raise TypeError(
                "JointModel has no family; pass family=, or use a class such as NormalModel."
            )
        if "weights" in options:
            raise TypeError(
                "'weights' is ambiguous. Pass freq_weights for rows that occur several times, or "
                "var_weights for rows whose dispersion is phi / weight."
            )
        known = ["link", "link_disp", *PER_ROW_OPTIONS, *others, *(p.name for p in family.further)]
        known += [*family.options, *WRAPPING_OPTIONS, "absorb"]
        reject_unknown(options, known, cls.__name__)
        return wrapped(family, options)

    def _with_specification(self, spec: Specification) -> Self:
        """A model of this type, with any attributes that a subclass or the caller added."""
        model = type(self).__new__(type(self))
        model._adopt(spec)
        model.__dict__.update(self._added_attributes())
        return model

    def _added_attributes(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in self._built_in}

    def _adopt(self, spec: Specification) -> None:
        dataset, before = spec.dataset.shown, set(vars(self))
        # hasconst=False spares statsmodels its own passes over the design.
        super().__init__(dataset.endog, dataset.designs["mean"], hasconst=False)
        self._spec = spec.unfitted
        self.exog_disp, self.formula = dataset.designs["disp"], dataset.formula
        self.family = spec.family.name
        self.data.xnames, self.data.ynames = list(dataset.param_names), dataset.endog_name
        self.k_constant = self.data.k_constant = int(bool(dataset.mean.constant_term))
        self.nparams, self.nobs = len(dataset.param_names), spec.nobs
        self.k_extra = self.nparams - sum(map(len, dataset.regressed.values()))
        self.df_model = spec.df_model(self.nparams)
        self.df_resid = self.nobs - self.nparams - spec.dataset.n_absorbed
        self._built_in: set[str] = {"_built_in", "_spec", "family", *vars(self).keys() - before}

    def initialize(self) -> None:
        """Nothing: the rank and the degrees of freedom are known from the design."""

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        drop_cols: Sequence[str] | None = None,
        *,
        missing: str = "drop",
        eval_env: Any = None,
        **options: Any,
    ) -> Self:
        """A model of this family from a two-part formula; see :func:`jointdisp.from_formula`."""
        own = subclassing.pop_own_options(cls, JointModel, options)
        family = cls._read_family(options, "missing", "subset", "drop_cols", "eval_env")
        environment = capture_environment(eval_env)
        per_row, binary = _per_row(options), _is_binary(family, options)
        further = further_designs(family, options, as_formulas=True)
        panel = Panel(options.get("absorb"), partial(at_ends, family))
        read, model = dataset_from_dask if is_dask(data) else dataset_from_formula, cls.__new__(cls)
        with numerics():
            dataset = read(
                formula,
                data,
                per_row,
                environment,
                missing,
                subset,
                further,
                binary,
                panel,
                as_list(drop_cols),
            )
            if cls.__init__ is JointModel.__init__:
                model._adopt(specify(dataset, family, options))
                return model
        dataset.refuse_sharded(f"The __init__ of {cls.__name__}")
        subclassing.Prepared(dataset, family, options).initialize(model, own)
        return model

    def _saved_state(self) -> dict[str, Any]:
        self._spec.dataset.refuse_sharded("Saving a model, unlike its results,")
        return self._state()

    def _state(self) -> dict[str, Any]:
        is_ours = type(self).__module__.startswith("jointdisp.")
        subclass = None if is_ours else subclassing.state(type(self), self._added_attributes())
        return self._spec.state() | {"subclass": subclass}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> JointModel:
        family = _family_from_state(state["family"])
        kind = JointModel if isinstance(family.core, FrozenFamily) else model_class(family.name)
        model = subclassing.blank_model(state["subclass"], kind)
        model._adopt(Specification.from_state(state, family))
        return model

    def _blocks(self, params: Any) -> Any:
        self._spec.dataset.refuse_sharded("loglikeobs, nloglikeobs or score_obs")
        return self._spec.raw_likelihood.blocks(self._spec.check_params(params))

    @numerics()
    def loglikeobs(self, params: Any) -> Array:
        """Each row's log-density times its frequency weight; -inf outside the parameter space."""
        values = np.concatenate([b.weighted(b.terms.loglike) for b in self._blocks(params)])
        return np.where(np.isnan(values), -np.inf, values)

    def loglike(self, params: Any) -> float:
        """The log-likelihood with every constant, so that it compares across families."""
        if self._spec.dataset.sharded is None:
            return float(self.loglikeobs(params).sum())
        with numerics():
            return self._spec.raw_likelihood.at(self._spec.check_params(params)).llf

    def nloglikeobs(self, params: Any) -> Array:
        """Minus `loglikeobs`."""
        return -self.loglikeobs(params)

    @numerics()
    def score_obs(self, params: Any) -> Array:
        """The gradient of each entry of `loglikeobs`, as rows."""
        return np.vstack([block.weighted(block.scores().T).T for block in self._blocks(params)])

    @numerics()
    def score(self, params: Any) -> Array:
        """The gradient of `loglike`."""
        return self._spec.raw_likelihood.at(self._spec.check_params(params)).gradient

    @numerics()
    def hessian(self, params: Any) -> Array:
        """The second derivatives of `loglike`, those across the two parts included."""
        information = self._spec.raw_likelihood.at(self._spec.check_params(params)).information()
        return -(information + information.T) / 2

    def information(self, params: Any) -> Array:
        """The observed information: minus `hessian`."""
        return -self.hessian(params)

    def predict(
        self,
        params: Any,
        exog: Any = None,
        exog_disp: Any = None,
        which: str = "mean",
        **per_row: Any,
    ) -> Any:
        """Predictions at the given parameters; see :meth:`JointResults.predict`."""
        spec = self._spec
        spec.refuse_effects("A prediction from params alone", "Use that of the results.")
        coefficients = Coefficients(spec, np.arange(self.nparams), spec.from_params(params))
        return predict(coefficients, exog, exog_disp, which, per_row)

    @numerics()
    def fit(
        self,
        start_params: Any = None,
        method: str = "newton",
        maxiter: int | None = None,
        tol: float | None = None,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        reml: bool = False,
        disp: bool = False,
        *,
        full_output: bool = True,
    ) -> ResultsWrapper:
        r"""Maximize the likelihood.

        Parameters
        ----------
        start_params : array_like, optional
            Seldom needed. If Newton's method fails from here, its own starts are tried too.
        method : str
            "newton", or the name of a statsmodels optimizer such as "bfgs" or "nm".
        maxiter : int, optional
            200 for Newton's method, 10,000 for the others.
        tol : float, optional
            Newton's method stops when :math:`\sqrt{s' I^{-1} s}`, the distance to the maximum in
            standard errors, is below this. The default is 1e-6.
        cov_type : {"nonrobust", "expected", "HC0", "HC1", "HC2", "HC3", "cluster", "HAC"}
            The default is "nonrobust", the inverse of the observed information; for shares under
            the binomial's quasi-likelihood it is "HC0". "expected" inverts the expected one.
        cov_kwds : dict, optional
            For "cluster": `groups`, `use_correction`, `df_correction`. For "HAC": `maxlags`,
            `kernel`, `use_correction`.
        use_t : bool, optional
            Use t and F in place of the normal and chi-squared distributions.
        reml : bool
            Estimate the dispersion from :math:`\ell - \frac12 \log\det I_{\beta\beta}`, which
            allows for the fitted mean. This is exact REML for the normal and the lognormal.
            With `absorb`, ``re()`` or ``s()``, every fit is of this kind.
        disp : bool
            Print how the fit ended.
        full_output : bool
            As in statsmodels, but `mle_retvals` is there either way.

        Returns
        -------
        JointResults

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import jointdisp as jdm
        >>> engel = sm.datasets.engel.load_pandas().data
        >>> result = jdm.from_formula("foodexp ~ income | income", engel).fit(cov_type="HC0")
        >>> result.params.round(4).tolist()
        [62.8941, 0.5815, 6.7038, 0.002]
        """
        spec = self._spec
        subclassing.refuse_overrides(type(self), JointModel)
        method = choose(method, ("newton", *METHODS), "method")
        if method != "newton":
            if tol is not None:
                raise ValueError(
                    f"tol applies to method='newton'; {method!r} stops by its own rule."
                )
            maxiter = 10_000 if maxiter is None else maxiter
        kind = cov_type or ("HC0" if spec.family.is_quasi else "nonrobust")
        request = covariance_request(kind, cov_kwds, spec, after_selection=False)
        if method != "newton" or start_params is not None:
            spec.refuse_effects("Another method than 'newton', or start_params,", "Omit them.")
        if reml and not (spec.family.allows_reml or spec.dataset.has_effects):
            raise ValueError(
                "reml=True does not apply to a binomial or a Poisson response, to limits or to a "
                "zero part: the adjustment has no theory there. Omit it."
            )
        if reml:
            spec.dataset.refuse_sharded("reml=True")
        self._check_size()
        start = None if start_params is None else spec.from_params(start_params, "start_params")
        if start is not None and spec.likelihood.at(start).value == -np.inf:
            raise ValueError("The likelihood is not finite at start_params; omit them.")
        estimator = MaximumLikelihood(bool(reml), method, **stopping_rule(maxiter, tol))
        estimate = estimate_by(estimator, spec.likelihood, start, bool(disp))
        results = JointResults._announced(self, conclude(spec, estimator, estimate, request), use_t)
        if disp and method == "newton":
            print(f"{estimate.fit.status.capitalize()} after {estimate.fit.iterations} iterations.")
        return results

    def _check_size(self) -> None:
        rows = self.nobs - self._spec.dataset.n_absorbed
        if self.nparams > rows or len(self._spec.dataset.shown.mean) >= rows:
            raise ValueError(
                f"{self.nparams:,} parameters cannot be estimated from {rows:,.0f} rows"
                f"{', net of absorbed effects' * (rows < self.nobs)}: the likelihood has no "
                "maximum. Use fit_regularized() to select among them."
            )
        if len(self._spec.names) > MAX_DENSE_COEFFICIENTS:
            raise ValueError(
                f"fit() handles at most {MAX_DENSE_COEFFICIENTS:,} parameters, and this model has "
                f"{len(self._spec.names):,}. Use fit_regularized(), or fewer terms."
            )

    @numerics()
    def fit_regularized(
        self,
        penalty: str = "smooth_l0",
        alpha: float | tuple[float, ...] | None = None,
        criterion: str | None = None,
        *,
        keep: str | Sequence[str] = (),
        group: bool = True,
        standardize: bool = True,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        search: str | None = "local",
        alphas: Any = None,
        adaptive: bool = False,
        penalty_weights: Mapping[str, float] | None = None,
        penalty_shape: float | None = None,
        cv: Any = 5,
        seed: Any = 0,
        n_jobs: int | None = None,
        maxiter: int | None = None,
        tol: float | None = None,
        robust: bool | None = None,
        hierarchy: bool = False,
    ) -> ResultsWrapper:
        r"""Select the terms of all parts.

        "smooth_l0" looks for the subset with the lowest information criterion, and returns its
        maximum-likelihood fit. The other penalties minimize

        .. math:: -\ell(\theta)/n + \sum_j p(s_j |\theta_j|; \alpha_j).

        Parameters
        ----------
        penalty : {"smooth_l0", "scad", "lasso", "hard", "mcp"}
        alpha : float or tuple, optional
            For all parts, or one for each in the order of `params`. None tunes them.
        criterion : {"bic", "aic", "ebic", "gcv", "cv"}, optional
            None means BIC, and EBIC once the candidate coefficients number n/2 or more.
            "gcv" and "cv" need a penalty with an alpha.
        keep : sequence of str
            Terms or parameters that are never penalized, such as "x1" or "disp.z1". Intercepts
            and shapes never are.
        group : bool
            Whether the columns of a factor or a spline enter and leave together.
        standardize : bool
            If True, :math:`s_j^2` is the information of :math:`\theta_j` for each row, so that
            units do not matter. If False, :math:`s_j = 1`. "smooth_l0" is free of units anyway.
        cov_type : str, optional
            "sandwich" is :math:`(I + \Sigma)^{-1} I (I + \Sigma)^{-1}` on the retained
            parameters, with :math:`\Sigma` the curvature of the penalty; it assumes the family.
            The robust types of :meth:`fit` replace the middle :math:`I`. The default is
            "sandwich", and "HC3" with `robust`.
        cov_kwds, use_t
            As in :meth:`fit`.
        search : {"local", "exhaustive", None}
            For "smooth_l0": what follows the telescope. "exhaustive" proves the minimum.
        alphas : array_like or tuple of those, optional
            One grid for all parts, or one for each. Every combination is tried.
        adaptive : bool
            Divide each alpha by the size of a pilot estimate.
        penalty_weights : dict, optional
            Multiply the alpha of the named terms.
        penalty_shape : float, optional
            SCAD's a (3.7) or MCP's gamma (3).
        cv : int, str, array_like or splitter
            For ``criterion="cv"``: the number of folds, a fold label for each row, or a
            scikit-learn splitter. The clusters of a cluster covariance stay within one fold.
        seed : int or Generator
            For the folds.
        n_jobs : int, optional
            Folds fitted in parallel, as in joblib.
        maxiter, tol : optional
            For each penalized fit, or for the final fit of "smooth_l0".
        robust : bool, optional
            Do not trust the family: multiply each term's price by its design effect
            :math:`\lambda_j`, the variance of its score over the one that the model implies, and
            its alpha by :math:`\sqrt{\lambda_j}`. The clusters or lags of `cov_type` count in it.
            The default is False, and True for shares under the binomial's quasi-likelihood.
        hierarchy : bool
            Retain an interaction only together with the terms that are marginal to it.

        Returns
        -------
        JointResults
            Dropped parameters are exactly 0. Standard errors are conditional on the selection;
            :meth:`JointResults.bootstrap` allows for it.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import jointdisp as jdm
        >>> stars = sm.datasets.star98.load_pandas().data
        >>> formula = "NABOVE / (NABOVE + NBELOW)"
        >>> formula = f"I({formula}) ~ LOWINC + PERASIAN + AVSALK | LOWINC + PERASIAN"
        >>> result = jdm.from_formula(formula, stars, family="beta").fit_regularized()
        >>> result.selected[["LOWINC", "AVSALK"]].tolist()
        [True, False]
        """
        spec = self._spec
        subclassing.refuse_overrides(type(self), JointModel)
        tuning = {
            "alpha": alpha,
            "alphas": alphas,
            "adaptive": adaptive,
            "standardize": standardize,
            "penalty_weights": penalty_weights,
            "penalty_shape": penalty_shape,
            "cv": cv,
            "seed": seed,
            "n_jobs": n_jobs,
        }
        robust = spec.family.is_quasi if robust is None else robust
        kind = cov_type or ("HC3" if robust or spec.family.is_quasi else "sandwich")
        request = covariance_request(kind, cov_kwds, spec, after_selection=True)
        if robust:
            require_enough_clusters(request.dependence, "robust=True")
        stopping = stopping_rule(maxiter, tol)
        estimator = selection_estimator(
            spec,
            penalty,
            criterion,
            keep,
            group,
            search,
            stopping,
            tuning,
            bool(robust),
            bool(hierarchy),
        )
        by_folds = estimator.criterion == "cv"
        if by_folds:
            spec.dataset.refuse_sharded("criterion='cv'")
        folds = read_folds(cv, spec.dataset, request.dependence) if by_folds else None
        likelihood = replace(spec.likelihood, dependence=request.dependence, folds=folds)
        estimate = estimate_by(estimator, likelihood)
        fitted = conclude(spec, estimator, estimate, request, cov_type is None, bool(group), folds)
        return JointResults._announced(self, fitted, use_t)


def from_formula(formula: str, data: Any, family: Any = "normal", **options: Any) -> JointModel:
    """A joint model of mean and dispersion from a two-part formula.

    Parameters
    ----------
    formula : str
        ``"y ~ mean terms | dispersion terms"`` in patsy's language. Without ``|`` the dispersion
        is constant. ``.`` stands for every column but the response and the per-row options.
        ``re(g)`` is a random intercept, and ``s(x)`` or ``s(x, k=20)`` a penalized spline.
        A formula is Python code: never take one from someone you do not trust.
    data : DataFrame, dict of arrays or Dask DataFrame
        The rows of a Dask frame stay on the workers of the current scheduler.
    family : str or CustomFamily
        "normal", "gamma", "inverse_gaussian", "lognormal", "lognormal_mean", "vonmises",
        "simplex", "beta", "t", "tweedie", "weibull", "poisson", "negative_binomial",
        "double_poisson", "binomial" or "beta_binomial".
    **options
        Those of :class:`JointModel`, where a per-row option or a limit may be the name of a column,
        `inflation`, `hurdle` and `df` take terms such as "w1 + w2", and `missing` defaults to
        "drop"; `subset`, a boolean mask or row labels; `drop_cols`, the names of coefficients
        whose columns are left out; and `eval_env`, a dict of the names that the formula may use.

    Returns
    -------
    JointModel

    Examples
    --------
    >>> import numpy as np
    >>> import statsmodels.api as sm
    >>> import jointdisp as jdm
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> model = jdm.from_formula("foodexp ~ np.log(income) | np.log(income)", engel, "gamma")
    >>> model.fit().params_disp.round(2).to_dict()
    {'Intercept': -8.09, 'np.log(income)': 0.59}
    """
    options["eval_env"] = capture_environment(options.get("eval_env"))
    if isinstance(family, CustomFamily):
        return JointModel.from_formula(formula, data, family=family, **options)
    return model_class(family).from_formula(formula, data, **options)
