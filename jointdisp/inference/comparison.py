"""Tests that compare a fit with a restricted one."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import special

from .._typing import Array
from ..estimators import MaximumLikelihood
from ..estimators.plain import fit_subset
from ..exceptions import warn
from ..likelihood import Point, Predictor
from ..linalg import cholesky, solve_definite
from ..naming import choose
from ..parallel import numerics
from ..solvers.record import Fit
from .wald import quadratic_form

if TYPE_CHECKING:
    from ..results.joint import JointResults


class ChiSquared(NamedTuple):
    """A test statistic with its p-value and its degrees of freedom."""

    statistic: float
    pvalue: float
    df: int


def _refer(statistic: float, df: int) -> ChiSquared:
    if statistic < -1e-4:
        raise RuntimeError(
            "The restricted model fits better than the larger one, which is therefore at a local "
            "maximum. Refit the larger one with the restricted estimates as start_params."
        )
    statistic = float(np.maximum(statistic, 0.0))
    return ChiSquared(statistic, float(special.chdtrc(df, statistic)), df)


def _converged(fit: Fit) -> Fit:
    if not fit.converged:
        raise RuntimeError(f"A fit that this test needs did not converge ({fit.status}).")
    return fit


def _warn_if_robust(results: JointResults) -> None:
    if results._request.is_robust:
        warn(
            f"This test trusts the likelihood and ignores the {results.cov_type} covariance; "
            "a Wald test uses it."
        )


def _predictor(results: JointResults, part: int) -> Predictor:
    return results._spec.likelihood.restrict(results._estimate.active).predictors[part]


def _contains(large: Predictor, small: Predictor) -> bool:
    """Whether `large` can reproduce every value of `small`."""
    design, targets = large.columns.block(slice(None)), small.columns.block(slice(None))
    offsets = [np.zeros(design.shape[1]) if p.offset is None else p.offset for p in (large, small)]
    if large.link != small.link and (np.ptp(targets, axis=1).any() or np.any(offsets)):
        return False
    targets = np.vstack([targets, offsets[1] - offsets[0]]).T
    left = targets - design.T @ np.linalg.lstsq(design.T, targets, rcond=None)[0]
    return bool((np.linalg.norm(left, axis=0) <= 1e-6 * np.linalg.norm(targets, axis=0)).all())


def _require_comparable(results: JointResults, restricted: Any) -> None:
    if not isinstance(restricted, type(results)) or results.model.family != restricted.model.family:
        raise ValueError("compare_lr_test needs two fits of one family; compare others by AIC.")
    large, small = results._spec.likelihood, restricted._spec.likelihood
    weights = (
        np.array_equal(
            results._dataset.options.get(name, 1), restricted._dataset.options.get(name, 1)
        )
        for name in ("freq_weights", "var_weights")
    )
    indexes = [r._dataset.index for r in (results, restricted) if r._dataset.rows.labelled]
    same_labels = len(indexes) < 2 or indexes[0].equals(indexes[1])
    if not (same_labels and np.array_equal(large.y, small.y) and all(weights)):
        raise ValueError(
            f"The fits are on different rows, responses or weights ({large.nrows:,} and "
            f"{small.nrows:,} rows). Drop incomplete rows first, and fit both to the rest."
        )
    fixed = results._spec.fixed_shape
    nested = all(_contains(_predictor(results, at), _predictor(restricted, at)) for at in (0, 1))
    if (
        not nested
        or (fixed is not None and fixed != restricted._spec.fixed_shape)
        or results.df_modelwc <= restricted.df_modelwc
    ):
        raise ValueError(
            "The restricted fit is not nested in this one with fewer parameters. Call the method "
            "on the larger fit, or compare the two by AIC or BIC."
        )


@numerics()
def compare_lr(results: JointResults, restricted: Any) -> ChiSquared:
    _require_comparable(results, restricted)
    _warn_if_robust(results)
    df = results.df_modelwc - restricted.df_modelwc
    by_reml = [r._estimate.restricted_llf is not None for r in (results, restricted)]
    if not any(by_reml):
        large, small = (_converged(r._unpenalized).value for r in (results, restricted))
        return _refer(2 * (large - small), df)
    if not all(by_reml) or not np.array_equal(results.model.exog, restricted.model.exog):
        raise ValueError(
            "Restricted likelihoods compare only when both fits use REML and the same mean "
            "design. Refit both with reml=False."
        )
    for fitted in (results, restricted):
        _converged(fitted._estimate.fit)
    return _refer(2 * (results.llf_reml - restricted.llf_reml), df)


def _score_statistic(point: Point) -> float:
    if point.likelihood.family.exact_information:
        information = point.information(expected=True)
    elif cholesky(information := point.information()) is None:
        information = point.score_products()
    step = solve_definite(information, point.gradient)
    return np.nan if step is None else float(point.gradient @ step)


def _varying_dispersion(results: JointResults) -> Array:
    """A mask of the retained parameters that let the dispersion vary."""
    dataset, active = results._dataset, results._estimate.active
    if dataset.disp.intercept is None:
        raise ValueError("This test needs an intercept in the dispersion part; add one.")
    tested = (active >= len(dataset.mean)) & (active < len(dataset.param_names))
    tested &= active != len(dataset.mean) + dataset.disp.intercept
    if not tested.any():
        raise ValueError(
            "The dispersion of this fit is constant already. Test the fit() of a formula with "
            "terms after '|'."
        )
    return tested


@numerics()
def constant_dispersion(results: JointResults, method: str) -> ChiSquared:
    method = choose(method, ("lr", "score", "wald"), "method", {"lm": "score"})
    tested, active = _varying_dispersion(results), results._estimate.active
    if method == "wald":
        covariance = results._covariance.rows(tested)
        return _refer(*quadratic_form(results.params.to_numpy()[active[tested]], covariance))
    _warn_if_robust(results)
    spec, df = results._spec, int(tested.sum())
    if method == "lr" and results._estimate.restricted_llf is not None:
        estimator = MaximumLikelihood(reml=True)
        null = estimator(spec.likelihood.restrict(active[~tested]), curvature=False)
        _converged(null.fit), _converged(results._estimate.fit)
        return _refer(2 * (results.llf_reml - (null.restricted_llf or 0.0)), df)
    constant = _converged(fit_subset(spec.likelihood, active[~tested], None))
    if method == "lr":
        return _refer(2 * (_converged(results._unpenalized).value - constant.value), df)
    return _refer(
        _score_statistic(spec.likelihood.restrict(active).at(constant.coefficients[active])), df
    )
