"""From the caller's formula, data and description of the error to a checked specification."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..design import Dataset, dataset_from_formula
from ..design.columns import is_numeric
from ..design.syntax import bare_column, column_code, split_formula
from ..design.table import Table, describe_rows
from ..exceptions import warn
from ..tools.naming import as_list, choose, count, listing, suggest
from ..tools.typing import Array
from .laws import LAWS
from .methods import check_terms
from .replicates import average_replicates, check_agreement
from .specification import ErrorSpecification
from .working import WorkingDensity

_FAMILY_ALIASES = {
    "gaussian": "normal",
    "bernoulli": "binomial",
    "logistic": "binomial",
    "logit": "binomial",
}
_LEAST_INDEX_VALUES = 5
# The Jacobian and its loadings are dense.
MAX_COEFFICIENTS = 500


def read_specification(
    formula: str,
    data: Any,
    family: Any,
    error_var: Any,
    replicates: Any,
    smooth: Any,
    varying: Any,
    reading: tuple[Any, ...],
) -> ErrorSpecification:
    """Check all that needs no fit. `reading` has the last arguments of `dataset_from_formula`."""
    per_row, *others = reading
    family = choose(family, LAWS, "family for measurement error", _FAMILY_ALIASES)
    error_var, replicates = _read_error_arguments(error_var, replicates)
    varying = _read_varying(smooth, varying)
    _check_family_options(family, formula, per_row)
    names = [*error_var, *replicates]
    for option, source in {**per_row, "smooth": smooth}.items():
        if isinstance(source, str) and source in names:
            raise ValueError(
                f"{option}={source!r} must be free of error, but {source!r} is measured with "
                "error. Put it in the formula instead, through a spline such as bs() if need be."
            )
    options = {**per_row, "smooth": smooth}
    options |= {f"error_var[{name}]": value for name, value in error_var.items()}
    measured = Table(data)
    if replicates:
        data, summaries = average_replicates(data, replicates, formula)
        options |= summaries
    full_formula, varying_codes = _with_varying_terms(formula, smooth, varying, Table(data))
    dataset = dataset_from_formula(full_formula, data, options, *others)
    if dataset.has_effects:
        raise ValueError("s() does not apply with measurement error. Use smooth=, or bs(x, df=4).")
    dataset = replace(dataset, formula=formula)
    if family != "normal":
        dataset = dataset.select(np.arange(len(dataset.mean)))
    varying_columns: list[int] = []
    if smooth is not None:
        dataset = _drop_absorbed(dataset, smooth, varying_codes)
        varying_columns = _varying_columns(dataset, varying_codes)
    specification = ErrorSpecification(dataset, family, names, replicates, smooth, varying_columns)
    _check_size(specification)
    _check_response(dataset, family)
    _check_error(specification)
    check_terms(specification)
    for name, columns in replicates.items():
        check_agreement(name, columns, dataset, measured)
    return specification


def _read_error_arguments(
    error_var: Any, replicates: Any
) -> tuple[dict[str, Any], dict[str, list[str]]]:
    usage = "error_var={'w': 0.01} or replicates={'w': ['w1', 'w2']}"
    given = []
    for argument, value in (("error_var", error_var), ("replicates", replicates)):
        if value is not None and not isinstance(value, Mapping | pd.Series):
            raise TypeError(f"{argument} must name the error-prone variable, as in {usage}.")
        given.append({} if value is None else dict(value.items()))
    error_var, replicates = given
    if not error_var and not replicates:
        raise ValueError(f"Say which variable is measured with error, and how well: {usage}.")
    for name in [*error_var, *replicates]:
        if not isinstance(name, str):
            raise TypeError(
                f"{name!r} is not the name of a variable. Errors are independent of each other; "
                f"give one entry for each variable, as in {usage}."
            )
    for name, value in error_var.items():
        if name in replicates:
            raise ValueError(f"{name!r} is in both error_var and replicates; keep one of them.")
        if callable(value) or (np.ndim(value) == 0 and pd.isna(value)):
            raise ValueError(
                f"The error variance of {name!r} is {value!r}; give a number or a column."
            )
    for name, columns in replicates.items():
        names = [] if isinstance(columns, str) or not np.iterable(columns) else list(columns)
        if len(names) < 2 or not all(isinstance(c, str) for c in names) or _repeats(names):
            raise ValueError(
                f"The replicates of {name!r} must be the names of two or more different columns; "
                f"got {columns!r}."
            )
        replicates[name] = names
    return error_var, replicates


def _repeats(names: Sequence[str]) -> bool:
    return len(set(names)) < len(names)


def _read_varying(smooth: Any, varying: Any) -> list[str]:
    terms = as_list(varying)
    if smooth is not None and not isinstance(smooth, str):
        raise TypeError("smooth takes the name of one column; theta is a function of one variable.")
    if not all(isinstance(term, str) for term in terms):
        raise TypeError("varying takes a list of column names, such as varying=['s'].")
    if terms and smooth is None:
        raise ValueError(f"varying={terms!r} needs smooth=, the variable that they vary with.")
    if smooth in terms:
        raise ValueError(f"{smooth!r} is both smooth and varying; take it out of varying.")
    return list(dict.fromkeys(terms))


def _check_family_options(family: str, formula: str, per_row: Mapping[str, Any]) -> None:
    if family != "normal" and split_formula(formula).disp.strip() != "1":
        raise ValueError(
            f"The {family} family has no dispersion to model; remove the part after '|'."
        )
    needs = {"exposure": "poisson", "offset_disp": "normal", "var_weights": "normal"}
    for option, needed in needs.items():
        if per_row.get(option) is not None and family != needed:
            raise ValueError(f"{option} applies to family={needed!r}, not to {family!r}; omit it.")


def _with_varying_terms(
    formula: str, smooth: str | None, varying: Sequence[str], table: Table
) -> tuple[str, list[str]]:
    """The formula with a column for each function theta, so that one design serves them all."""
    if smooth is None:
        return formula, []
    codes = [column_code(name) if name in table else name for name in varying]
    sides = split_formula(formula)
    return f"{sides.response} ~ {' + '.join([sides.mean, '1', *codes])} | {sides.disp}", codes


def _varying_columns(dataset: Dataset, codes: Sequence[str]) -> list[int]:
    def key(term: str) -> str:
        return term.replace(" ", "") if ":" in term else bare_column(term) or term.replace(" ", "")

    terms = {key(term): columns for term, columns in dataset.mean.terms.items()}
    columns = list(dataset.mean.constant_term)
    for code in codes:
        if key(code) not in terms:
            raise ValueError(
                f"varying names {code!r}, which is constant, aliased or not a single term. "
                "Leave it out, or list its terms one by one."
            )
        columns += terms[key(code)]
    return list(dict.fromkeys(columns))


def _drop_absorbed(dataset: Dataset, smooth: str, codes: Sequence[str]) -> Dataset:
    """The data without the columns that the functions theta already describe."""
    index = dataset.options["smooth"]
    distinct = len(np.unique(index))
    if distinct < _LEAST_INDEX_VALUES:
        raise ValueError(
            f"smooth={smooth!r} has {count(distinct, 'distinct value')}, too few for a curve. "
            f"Put C({smooth}) in the formula instead."
        )
    varying = _varying_columns(dataset, codes)
    place = (index - index.mean()) / index.std()
    exog, part = dataset.designs["mean"], dataset.mean
    centred = exog - exog.mean(axis=0) * (np.arange(len(part)) != part.intercept)
    centred /= np.linalg.norm(centred, axis=0)
    spanned = np.hstack([centred[:, varying] * place[:, None] ** power for power in range(4)])
    left = centred - spanned @ np.linalg.lstsq(spanned, centred, rcond=None)[0]
    absorbed = [
        at
        for at in range(len(part))
        if at not in varying
        and (np.linalg.norm(left[:, at]) < 1e-7 or part.select([at]).variables == [smooth])
    ]
    if not absorbed:
        return dataset
    names = [part.names[at] for at in absorbed]
    warn(
        f"Dropped {listing(names, 20)}: the unknown function of {smooth!r} already describes that "
        "effect. Leave them out of the formula to silence this."
    )
    kept = np.setdiff1d(np.arange(len(dataset.param_names)), absorbed)
    return replace(dataset.select(kept), aliased=dataset.aliased + names)


def _check_size(specification: ErrorSpecification) -> None:
    size = len(specification.dataset.param_names)
    nrows = max(len(specification.weights), specification.weights.sum())
    if size > MAX_COEFFICIENTS or size >= nrows:
        raise ValueError(
            f"The model has {count(size, 'coefficient')} and {count(nrows, 'row')}. Correcting for "
            f"measurement error needs more rows than coefficients, and at most {MAX_COEFFICIENTS} "
            "coefficients, also for selection. Use fewer terms."
        )
    if not len(specification.dataset.mean):
        raise ValueError("The formula has no term for the mean; add one.")


def _check_response(dataset: Dataset, family: str) -> None:
    y, name = dataset.endog, dataset.endog_name
    if family != "normal":
        bad, support, remedy = {
            "binomial": ((y != 0) & (y != 1), "0 or 1", "Recode it, with one row for each trial."),
            "poisson": ((y < 0) | (y != np.round(y)), "a count", "For rates, pass exposure=."),
        }[family]
        if bad.any():
            raise ValueError(
                f"The {family} response {name!r} must be {support}, and is not in "
                f"{describe_rows(bad, dataset.index)}. {remedy}"
            )
    if np.ptp(y) == 0:
        raise ValueError(
            f"The response {name!r} is {y[0]:g} in every row; there is nothing to fit."
        )


def _check_error(specification: ErrorSpecification) -> None:
    dataset = specification.dataset
    used = list(dict.fromkeys(dataset.mean.variables + dataset.disp.variables))
    for name in specification.names:
        if name not in used:
            raise ValueError(
                f"{name!r} is said to be measured with error, but no estimable term of the formula "
                f"uses it.{suggest(name, used)} Name one of the columns {listing(used)}; if the "
                "error is additive on a transformed scale, make that transform a column first."
            )
        values = dataset.variables[name]
        if not is_numeric(values) or values.ndim > 1:
            raise ValueError(
                f"{name!r} must be one numeric column to have an additive normal error. "
                "Misclassified labels need another method."
            )
    weights = specification.weights
    for name, observed, variances in zip(
        specification.names, specification.observed.T, specification.error_var.T, strict=True
    ):
        if (variances < 0).any():
            where = describe_rows(variances < 0, dataset.index)
            raise ValueError(
                f"The error variance of {name!r} is negative in {where}. "
                "Give a variance of 0 or more."
            )
        error = np.average(variances, weights=weights)
        total = float(np.cov(observed, aweights=weights, ddof=0))
        if error >= total * (1 - 1e-9):
            raise ValueError(
                f"The error variance of {name!r}, {error:.4g}, is not below the variance of "
                f"{name!r} itself, {total:.4g}, which leaves none for its true values. Check that "
                "it is a variance, and in the units of that column."
            )


def tabulate_density(density: Any, spec: ErrorSpecification) -> Array | None:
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
    default = WorkingDensity.from_moments(spec.observed[:, 0], spec.error_var[:, 0], spec.weights)
    mass = np.diff(density.cdf(default.edges()))
    if not (mass.min() > -1e-12 and mass.sum() > 0.01):
        raise ValueError(
            f"working_density puts next to no probability where {spec.names[0]!r} lies, from "
            f"{default.low:.4g} to {default.high:.4g}. Check its location and scale."
        )
    return np.maximum(mass, 0.0)
