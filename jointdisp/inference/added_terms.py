"""The score test of terms that the model does not have."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..design import Dataset, dataset_from_formula
from ..design.aliasing import independent_columns
from ..design.arrays import as_table_like, read_matrix
from ..design.columns import require_finite
from ..design.dataset import prefixed
from ..design.scaled_columns import Columns, column_moments
from ..exceptions import held_warnings
from ..likelihood import DISPERSION, MEAN, Likelihood, Point, Predictor
from ..likelihood.marginal_point import point_at
from ..tools.linalg import Factored, cholesky
from ..tools.naming import choose
from ..tools.parallel import numerics
from ..tools.typing import Array
from .comparison import ChiSquared, refer, require_converged, to_efficient_scores
from .covariance import covariance_request
from .fitted import Fitted
from .wald import quadratic_form

Extra = tuple[Array, list[str]]
"""Columns, and their names."""


def _from_terms(dataset: Dataset, terms: str, environment: Mapping[str, Any]) -> list[Extra]:
    if dataset.table is None:
        raise ValueError(
            "Terms need the model's data frame, which arrays and saved files lack. Pass columns."
        )
    used = {
        name: dataset.per_row(name, "exog_extra") for name in dataset.table.names if name in terms
    }
    response = pd.Series(0.0, dataset.index)
    data = {name: pd.Series(values).set_axis(dataset.index) for name, values in used.items()}
    with held_warnings():  # of aliased columns, which are simply not tested
        text = f"1 {terms}" if terms.lstrip().startswith("|") else terms
        extra = dataset_from_formula(
            f"_response ~ {text}", data | {"_response": response}, {}, environment, "raise"
        )
    if extra.has_effects:
        raise ValueError("score_test does not apply to s(); test a spline such as cr(x, df=4).")
    keys = list(extra.parts)
    return [
        (extra.designs[key], [prefixed(key, n) for n in extra.parts[key].names]) for key in keys
    ]


def _from_columns(dataset: Dataset, values: Any, key: str, argument: str) -> Extra:
    if values is None:
        return np.empty((len(dataset.index), 0)), []
    matrix, names = read_matrix(
        dataset.per_row(as_table_like(values, argument), argument), argument
    )
    require_finite(argument, matrix, dataset.index)
    names = names or [f"x{at + 1}" for at in range(matrix.shape[1])]
    return matrix, [prefixed(key, name) for name in names]


def _widened(predictor: Predictor, extra: Extra, varies_only: bool) -> tuple[Predictor, list[str]]:
    """With those of the extra columns that add something to its own."""
    (matrix, names), own = extra, predictor.columns
    center, spread = column_moments(matrix)
    is_constant = spread <= 1e-14 * np.abs(center)
    has_level = own.intercept is not None
    usable = np.flatnonzero(
        ~is_constant if varies_only or has_level else np.hypot(center, spread) > 0
    )
    shift = center * has_level
    whole = np.hstack([own.matrix, matrix])

    def columns(some: Array) -> Columns:
        index, scale = (
            np.r_[own.index, own.matrix.shape[1] + some],
            np.hypot(center - shift, spread),
        )
        return Columns(
            whole,
            index,
            np.r_[own.center, shift[some]],
            np.r_[own.scale, scale[some]],
            own.intercept,
        )

    usable = usable[independent_columns(columns(usable))[0][len(own) :]]
    return predictor.with_columns(columns(usable).kept()), [names[at] for at in usable]


def _with_extras(
    fitted: Fitted, extras: list[Extra], from_terms: bool
) -> tuple[Likelihood, Array, list[str]]:
    """The likelihood of the retained and the extra columns, a mask of those, and their names."""
    likelihood, names, masks = fitted.likelihood.restrict(fitted.active), [], []
    if extras[DISPERSION][0].std(axis=0).any() and not likelihood.family.has_dispersion:
        raise ValueError(f"family={likelihood.family.name!r} has no dispersion to add terms to.")
    for at, predictor in enumerate(likelihood.predictors):
        added: list[str] = []
        if at in (MEAN, DISPERSION):
            varies_only = from_terms or (at == DISPERSION and not likelihood.family.has_level)
            wider, added = _widened(predictor, extras[at], varies_only)
            likelihood = likelihood.with_predictor(at, wider)
        masks += [False] * len(predictor.columns) + [True] * len(added)
        names += added
    return likelihood, np.array(masks), names


def _efficient_score(
    point: Point, tested: Array, observed: bool | None, is_robust: bool
) -> tuple[Array, Array]:
    """The score of the tested coefficients given the others, and its variance."""
    family = point.likelihood.family
    if observed is None:
        observed = not (family.exact_information and family.has_level)
    elif not observed and not family.exact_information:
        raise ValueError(
            f"family={family.name!r} has no exact expected information; omit observed."
        )
    information = point.information(expected=not observed)
    if cholesky(information) is None:  # far from the hypothesis
        information = (
            point.information(expected=True) if family.exact_information else point.score_products()
        )
    efficient = to_efficient_scores(information, tested)
    if is_robust:
        dependence = point.likelihood.dependence
        information = point.score_covariance(dependence) + point.trusted_covariance(dependence)
    return efficient @ point.gradient, efficient @ information @ efficient.T


@numerics()
def score_test(
    fitted: Fitted,
    given: tuple[Any, Any],
    environment: Mapping[str, Any],
    hypothesis: str,
    cov_type: str | None,
    cov_kwds: Any,
    observed: bool | None,
) -> ChiSquared:
    spec, dataset, request = fitted.spec, fitted.spec.dataset, fitted.request
    spec.require_rows()
    if "mean" in dataset.groups and dataset.groups["mean"].absorbed:
        raise ValueError(
            "score_test does not apply with absorb=. Fit the terms, and use wald_test."
        )
    hypothesis = choose(hypothesis, ("joint", "separate"), "hypothesis")
    if cov_type is not None:
        request = covariance_request(cov_type, cov_kwds, spec, fitted.is_selected)
    if (from_terms := isinstance(given[MEAN], str)) and given[DISPERSION] is None:
        extras = _from_terms(dataset, given[MEAN], environment)
    elif not any(isinstance(extra, str) for extra in given):
        arguments = zip(given, ("mean", "disp"), ("exog_extra", "exog_disp_extra"), strict=True)
        extras = [_from_columns(dataset, *each) for each in arguments]
    else:
        raise TypeError("Give the terms of both parts in exog_extra, as in 'x3 | z2'.")
    likelihood, tested, names = _with_extras(fitted, extras, from_terms)
    if not names:
        raise ValueError(
            "score_test needs terms or columns that the model does not have, as in "
            "score_test('x3 | z2'). For those that it has, use wald_test."
        )
    fit, coefficients = require_converged(fitted.unpenalized), np.zeros(len(tested))
    coefficients[~tested] = fit.coefficients[fitted.active]
    likelihood = replace(likelihood, dependence=request.dependence)
    point = point_at(likelihood, coefficients, fit.effects, np.flatnonzero(~tested))
    observed = False if request.kind == "expected" and spec.family.exact_information else observed
    score, variance = _efficient_score(point, tested, observed, request.is_robust)
    if hypothesis == "joint":
        unit = np.eye(len(score))
        return refer(*quadratic_form(score, Factored(unit, variance)))
    z = pd.Series(score / np.sqrt(variance.diagonal()), index=names)
    return ChiSquared(z, 2 * special.ndtr(-z.abs()), 1)
