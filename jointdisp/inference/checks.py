"""Cheap checks of what standard errors and selection take for granted."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ..design.dataset import PART_NOUNS
from ..fitting import outcome
from ..likelihood import MEAN, Point
from ..tools.linalg import safe_inverse
from ..tools.parallel import highest, numerics
from ..tools.typing import Array
from .covariance import deletion_scores
from .effects import smooths
from .fitted import Fitted
from .importance import term_units
from .prediction import log_dispersion_range, log_dispersions

# A score's variance is doubted beyond this many standard errors, if it is off by this factor too.
_EVIDENCE, _MATERIAL = 2.7, 1.3
# Responses simulated to learn how much a squared score varies under the family; fewer if costly.
_DRAWS = 8_000
# ML's variance is then a fifth too small, and standard errors a tenth.
_MOST_PARAMETERS_PER_ROW = 0.2
# Ratios of the largest phi to the smallest: the most, and the most that a few rows may cause.
_WIDEST, _WIDEST_BY_FEW = 1e8, 1e4
# A row decides a significant term if it accounts for this share of its z-value.
_DECISIVE = 0.6
# Beyond this share of its columns, it is the knots that limit a curve, and not its penalty.
_MOST_SPENT = 0.95


class Check(NamedTuple):
    value: float
    advice: str = ""
    """Empty if all is well."""


def _squared_scores(point: Point, at: int) -> Array:
    """Each row's squared score and observed information for a predictor, over the expected one."""
    pieces = []
    for block in point.blocks():
        expected, observed = (point.own_information(block, at, kind) for kind in (True, False))
        pieces.append(
            np.where(expected > 0, [block.terms.gradient[at] ** 2, observed] / expected, 0.0)
        )
    return np.hstack(pieces)


def _simulated(point: Point, weights: Array) -> Point:
    """The point with responses from the fit, at rows in proportion to `weights`."""
    likelihood, (a, b, *_) = point.likelihood, point.scales()
    order = np.lexsort((a.round(8), b.round(8)))
    reached, draws = np.cumsum(weights[order]), int(_DRAWS / max(likelihood.family.cost / 10, 1))
    sample = likelihood.on_rows(
        order[reached.searchsorted((np.arange(draws) + 0.5) / draws * reached[-1])]
    )
    y = likelihood.family.sample(np.random.default_rng(0), *sample.scales(point.coefficients))
    return sample.with_response(y).at(point.coefficients)


def _weights(point: Point, at: int) -> Array:
    leverages, copies = point.leverages()[at], point.likelihood.weights
    return leverages if copies is None else leverages * copies


def _score_sums(point: Point, at: int) -> Array:
    """Under the leverages as weights: the sums of 1, of the leverages and of `_squared_scores`."""
    weights = _weights(point, at)
    return np.r_[
        weights.sum(), weights @ point.leverages()[at], _squared_scores(point, at) @ weights
    ]


def _simulated_squares(point: Point, at: int) -> tuple[float, float]:
    """The mean of a squared score under the family, and its relative spread."""
    squares, bends = _squared_scores(_simulated(point, _weights(point, at)), at)
    if point.likelihood.family.is_simulable:
        return squares.mean(), squares.std() / squares.mean()
    return squares.mean(), (squares - bends).std() / abs(bends.mean())


def score_variance(point: Point, at: int) -> tuple[float, bool]:
    """The average design effect of a part's coefficients, and whether the family can explain it."""
    point.prepare_leverages()
    family, (total, *sums) = point.likelihood.family, point.across(_score_sums, at)
    if not 0 < total < np.inf:
        return np.nan, True
    leverage, ratio, observed = np.array(sums) / total
    if family.is_quasi:
        return float(ratio), True
    expected, spread = point.at_hand(_simulated_squares, at)
    if not family.is_simulable:  # the observed information then stands for the expected
        ratio /= observed
    elif not (family.exact_information or (at == MEAN and family.exact_mean_information)):
        ratio /= expected  # which calibrates an information that is only a stand-in
    error = spread * np.sqrt(leverage / total)
    return float(ratio), not abs(np.log(ratio)) > max(_EVIDENCE * error, np.log(_MATERIAL))


def _score_check(fitted: Fitted, point: Point, at: int) -> Check:
    ratio, is_explained = score_variance(point, at)
    # Rows at a limit keep their leverage, but have no score.
    if is_explained or (ratio < 1 and fitted.estimate.fit.status == outcome.BOUNDARY):
        return Check(ratio)
    part = PART_NOUNS[point.likelihood.predictors[at].name]
    found = f"The score of the {part} varies {ratio:.2g} times as much as the family says"
    if fitted.is_selected and not fitted.is_robustly_selected and ratio > 1:
        return Check(ratio, f"{found}, so noise is selected too easily. Use robust=True.")
    if not fitted.request.is_robust:
        size = "small" if ratio > 1 else "large"
        return Check(ratio, f"{found}, so its standard errors are too {size}. Use cov_type='HC3'.")
    return Check(
        ratio,
        f"{found}. The standard errors allow for that, and prediction intervals do not: try "
        "another family.",
    )


def _parameter_check(fitted: Fitted, point: Point) -> Check:
    size = point.likelihood.slices[MEAN].stop
    share = size / point.likelihood.nobs
    is_restricted = fitted.estimate.restricted_llf is not None or fitted.spec.effects is not None
    if share <= _MOST_PARAMETERS_PER_ROW or is_restricted:
        return Check(share)
    if not point.likelihood.family.allows_reml:
        advice = f"With {size:,} parameters in the mean, maximum likelihood is biased. Use fewer."
        return Check(share, advice if point.likelihood.family.has_dispersion else "")
    call = "refit" if fitted.is_selected else "fit"
    return Check(
        share,
        f"With {size:,} parameters in the mean, maximum likelihood puts the dispersion about "
        f"{share:.0%} too low, and standard errors with it. Use {call}(reml=True).",
    )


def _bulk(point: Point) -> float:
    return float(
        np.ptp(np.quantile(log_dispersions(point.likelihood, point.coefficients), [0.05, 0.95]))
    )


def _range_check(fitted: Fitted, point: Point) -> Check:
    ratio = float(
        np.exp(width := np.ptp(log_dispersion_range(point.likelihood, point.coefficients)))
    )
    by_few = ratio > _WIDEST_BY_FEW and width > 3 * point.at_hand(_bulk)
    # A limit of the dispersion has its own warning.
    if not (ratio > _WIDEST or by_few) or fitted.estimate.fit.status == outcome.BOUNDARY:
        return Check(ratio)
    return Check(
        ratio,
        f"The largest dispersion is {ratio:.2g} times the smallest, so a few rows outweigh the "
        "rest. Transform skewed covariates of the dispersion, and compare by cross_validate().",
    )


def _largest_share(point: Point, directions: Array) -> tuple[float, int, Any]:
    """With the number of its direction, and the label of its row."""
    shares = np.nan_to_num(deletion_scores(point)) @ directions
    row, at = np.unravel_index(shares.argmax(), shares.shape)
    return float(shares[row, at]), int(at), point.likelihood.index[[row]].tolist()[0]


def _influence_check(fitted: Fitted, point: Point) -> Check:
    """The largest share of a significant term's z-value that one row accounts for."""
    inverse, coefficients, directions = (
        safe_inverse(point.definite_information()),
        fitted.coefficients,
        {},
    )
    assert coefficients.covariance is not None
    for name, positions in term_units(fitted.spec, fitted.active, fitted.grouped)[0].items():
        own = fitted.active.searchsorted(positions)
        weights = safe_inverse(coefficients.covariance.rows(own).matrix())
        values = coefficients.values[own]
        wald = values @ weights @ values
        if special.chdtrc(len(own), wald) < 0.05:
            # The share of the estimate that deletion removes, measured along the estimate.
            directions[name] = inverse[:, own] @ weights @ values / wald
    if not directions:
        return Check(0.0)
    point.prepare_leverages()
    matrix = np.column_stack(list(directions.values()))
    share, at, label = point.across(_largest_share, matrix, merge=highest)
    if share <= _DECISIVE:
        return Check(max(share, 0.0))
    name = list(directions)[at]
    return Check(
        share,
        f"Row {label!r} alone accounts for most of the term {name!r}. Check that row, and fit "
        "again without it; see get_influence().",
    )


def _knots_check(fitted: Fitted) -> Check:
    """The largest share of its columns that a smooth spends."""
    curved = (smooth for smooth in smooths(fitted) if smooth.form == "curved")
    share, name = max(((s.edf / len(s.positions), s.name) for s in curved), default=(0.0, ""))
    if share <= _MOST_SPENT:
        return Check(share)
    return Check(
        share,
        f"{name!r} uses nearly all of its knots, and may need to bend more. Raise k, as in "
        "s(x, k=20), and see whether the curve changes.",
    )


@numerics()
def run_checks(fitted: Fitted) -> pd.DataFrame:
    point = fitted.point()
    checks = {
        f"score of the {PART_NOUNS[predictor.name]}": _score_check(fitted, point, at)
        for at, predictor in enumerate(point.likelihood.predictors)
        if len(predictor.columns) and not predictor.shared
    } | {
        "parameters for each row": _parameter_check(fitted, point),
        "range of the dispersion": _range_check(fitted, point),
        "influence of one row": _influence_check(fitted, point),
    }
    if fitted.spec.dataset.curves:
        checks["knots in use"] = _knots_check(fitted)
    table = pd.DataFrame(list(checks.values()), index=list(checks))
    table.insert(1, "ok", table["advice"] == "")
    return table
