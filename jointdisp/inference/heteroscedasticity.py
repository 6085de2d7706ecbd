"""Tests that the dispersion is constant."""

import numpy as np

from ..exceptions import warn
from ..fitting.maximum_likelihood import MaximumLikelihood, fit_near
from ..fitting.outcome import Fit
from ..likelihood import DISPERSION, Point
from ..likelihood.marginal_point import point_at
from ..tools.linalg import cholesky, safe_inverse, solve_definite
from ..tools.naming import choose
from ..tools.parallel import numerics
from ..tools.typing import Array
from .checks import score_variance
from .comparison import (
    ChiSquared,
    refer,
    require_converged,
    restricted_llf,
    to_efficient_scores,
    warn_if_robust,
)
from .fitted import Fitted
from .wald import quadratic_form

# With a larger standard error of log phi, a constant phi is within three of its limit.
_NEAR_LIMIT = 1 / 3


def _score_statistic(point: Point) -> float:
    if point.likelihood.family.exact_information:
        information = point.information(expected=True)
    elif cholesky(information := point.information()) is None:
        information = point.score_products()
    step = solve_definite(information, point.gradient)
    return np.nan if step is None else float(point.gradient @ step)


def _studentized_statistic(point: Point, tested: Array) -> float:
    """The score statistic, with the variance of the scores estimated and not assumed.

    As in Koenker's test, the rows' standardized scores share one covariance. With clusters or lags
    their sums are used instead.
    """
    likelihood = point.likelihood
    exact = likelihood.family.exact_information
    information = point.information(expected=True) if exact else point.definite_information()
    efficient = to_efficient_scores(information, tested)
    # With a limited response, the spread of a standardized score differs from row to row.
    if likelihood.dependence.is_independent and not likelihood.family.is_limited:
        products, norms, grams = point.across(_pooled_sums, efficient)
        variance = np.einsum("jl,jlab->ab", np.nan_to_num(products / norms), grams)
    elif point.sums_whole:
        variance = efficient @ point.score_covariance(likelihood.dependence) @ efficient.T
    else:
        variance = likelihood.dependence.covariance(
            point.scores() @ efficient.T, likelihood.weights
        )
    score = efficient @ point.gradient
    step = solve_definite(variance, score)
    return np.nan if step is None else float(score @ step)


def _pooled_sums(point: Point, efficient: Array) -> list[Array]:
    parts, size = range(len(point.likelihood.slices)), len(efficient)
    products, norms = np.zeros((2, len(parts), len(parts)))
    grams = np.zeros((len(parts), len(parts), size, size))
    for block in point.blocks():
        scores = np.array(block.terms.gradient[: len(parts)])
        roots = np.sqrt([point.own_information(block, at) for at in parts])
        pairs = zip(point.likelihood.slices, block.locals, roots, strict=True)
        lines = np.array(
            [efficient[:, some] @ local.jacobian * root for some, local, root in pairs]
        )
        products += block.weighted(scores) @ scores.T
        norms += block.weighted(roots) @ roots.T
        grams += np.einsum("jan,lbn->jlab", block.weighted(lines), lines, optimize=True)
    return [products, norms, grams]


def _varying_dispersion(fitted: Fitted) -> Array:
    """A mask of the retained parameters that let the dispersion vary."""
    dataset, active = fitted.spec.dataset, fitted.active
    if not fitted.spec.family.has_dispersion:
        raise ValueError(
            "This family has no dispersion. To test for one, fit family='negative_binomial' and "
            "pass this fit to its compare_lr_test."
        )
    if dataset.disp.intercept is None and fitted.spec.family.has_level:
        raise ValueError("This test needs an intercept in the dispersion part; add one.")
    some = dataset.slices["disp"]
    if (
        "disp" in dataset.groups
        or dataset.is_curve[active[(active >= some.start) & (active < some.stop)]].any()
    ):
        raise ValueError(
            "This test does not apply with re() or a curve in the dispersion. smooth_terms has a "
            "test of each, and wald_test tests the other terms."
        )
    tested = np.isin(
        active, np.delete(np.arange(some.start, some.stop), dataset.disp.constant_term)
    )
    if not tested.any():
        raise ValueError(
            "The dispersion of this fit is constant already. Test the fit() of a formula with "
            "terms after '|'."
        )
    return tested


def _has_limit(fitted: Fitted) -> bool:
    return fitted.spec.family.has_level and DISPERSION in fitted.spec.family.core.limits


def _slope_of_dispersion(point: Point) -> float:
    return np.abs(next(iter(point.blocks())).locals[DISPERSION].jacobian).max()


def _constant_fit(fitted: Fitted, tested: Array) -> Fit:
    """The fit under the hypothesis, with a warning if that is too near a limit to test."""
    likelihood, index = fitted.likelihood, fitted.active[~tested]
    fit = require_converged(fit_near(likelihood, index, None))
    if _has_limit(fitted):
        point = point_at(likelihood.restrict(index), fit.coefficients[index], fit.effects)
        at = point.likelihood.slices[DISPERSION].start
        slope = point.at_hand(_slope_of_dispersion)
        if slope * np.sqrt(safe_inverse(point.definite_information())[at, at]) > _NEAR_LIMIT:
            warn(
                "A constant phi is too near 0, or its other limit, for this test to hold its "
                "level: there is hardly any dispersion to vary. Do not rely on the p-value."
            )
    return fit


def _warn_if_heavy_tailed(fitted: Fitted) -> None:
    ratio, is_explained = score_variance(fitted.point(), DISPERSION)
    if not is_explained and ratio > 1:
        warn(
            f"The score of the dispersion varies {ratio:.2g} times as much as the family says, so "
            "this test rejects too often. Use test_constant_dispersion('studentized')."
        )


@numerics()
def constant_dispersion(fitted: Fitted, method: str) -> ChiSquared:
    known = ("lr", "score", "wald", "studentized")
    method = choose(method, known, "method", {"lm": "score", "koenker": "studentized"})
    tested, active = _varying_dispersion(fitted), fitted.active
    df, has_rows = int(tested.sum()), fitted.spec.dataset.is_usable
    if method in ("lr", "score"):
        fitted.spec.require_distribution(f"method={method!r}, unlike 'wald' and 'studentized',")
        warn_if_robust(fitted)
    if method != "studentized" and has_rows and not fitted.request.is_robust:
        _warn_if_heavy_tailed(fitted)
    if method == "wald":
        if has_rows and _has_limit(fitted):
            _constant_fit(fitted, tested)
        covariance = fitted.params_covariance.rows(tested)
        return refer(*quadratic_form(fitted.params[active[tested]], covariance))
    constant = _constant_fit(fitted, tested)
    if method == "lr" and constant.effects is not None:
        return refer(2 * (restricted_llf(fitted) - constant.effects.restricted_llf), df)
    if method == "lr" and fitted.restricted_llf is not None:
        null = MaximumLikelihood(reml=True)(
            fitted.likelihood.restrict(active[~tested]), curvature=False
        )
        require_converged(null.fit)
        return refer(2 * (restricted_llf(fitted) - (null.restricted_llf or 0.0)), df)
    if method == "lr":
        return refer(2 * (require_converged(fitted.unpenalized).value - constant.value), df)
    likelihood, estimated = fitted.likelihood.restrict(active), np.flatnonzero(~tested)
    point = point_at(likelihood, constant.coefficients[active], constant.effects, estimated)
    if method == "score":
        return refer(_score_statistic(point), df)
    return refer(_studentized_statistic(point, tested), df)
