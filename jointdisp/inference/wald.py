"""Wald tests on the retained parameters."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from patsy import DesignInfo, PatsyError
from scipy import special
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from ..exceptions import warn
from ..tools.linalg import Factored
from ..tools.naming import listing
from ..tools.typing import Array


def critical_value(alpha: float, df: float = np.inf) -> float:
    """The two-sided critical value of t, or of the normal for infinite df."""
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must be between 0 and 1, such as 0.05 for 95%; got {alpha!r}.")
    return -float(special.ndtri(alpha / 2) if df == np.inf else special.stdtrit(df, alpha / 2))


class Estimates(NamedTuple):
    params: pd.Series
    active: Array
    covariance: Factored
    """Of the retained parameters."""
    df: float


def _hypotheses(estimates: Estimates, given: Any) -> tuple[Array, Array]:
    """R and q of R params = q."""
    names = list(estimates.params.index)
    try:
        constraint = DesignInfo(names).linear_constraint(given)
    except (PatsyError, ValueError) as error:
        cause = getattr(error, "message", error)
        raise ValueError(
            f"Cannot read the hypothesis {given!r}: {cause}. "
            f"The parameters are {listing(names, 12)}."
        ) from None
    return constraint.coefs, constraint.constants[:, 0]


def _dropped(estimates: Estimates, matrix: Array) -> Array:
    """For each hypothesis and parameter, whether it involves that parameter though dropped."""
    involved = matrix != 0
    involved[:, estimates.active] = False
    return involved


def t_test(estimates: Estimates, given: Any, use_t: bool) -> ContrastResults:
    matrix, targets = _hypotheses(estimates, given)
    effect, retained = matrix @ estimates.params.to_numpy(), matrix[:, estimates.active]
    variance = estimates.covariance.transformed(retained).variances()
    error = np.sqrt(np.where(_dropped(estimates, matrix).any(axis=1), np.nan, variance))
    with np.errstate(all="ignore"):
        statistic = (effect - targets) / error
    common = {"effect": effect, "sd": error, "df_denom": estimates.df}
    if use_t:
        return ContrastResults(t=statistic, **common)
    return ContrastResults(statistic=statistic, distribution="norm", **common)


def quadratic_form(excess: Array, covariance: Factored) -> tuple[float, int]:
    """excess' covariance^- excess and the rank, judged without regard to units."""
    basis, core = covariance
    if not np.isfinite(core).all():
        return np.nan, len(excess)
    unit = np.sqrt(np.maximum(np.abs(core.diagonal()), 1e-300))
    basis, core = basis * unit, core / unit / unit[:, None]
    lengths = np.maximum(np.linalg.norm(basis, axis=1), 1e-300)
    # Orthonormal hypotheses that say the same, so that only the core decides about the rank.
    left, singular, right = np.linalg.svd(basis / lengths[:, None], full_matrices=False)
    distinct = singular > 1e-14 * singular.max()
    reduced = (excess / lengths) @ left[:, distinct] / singular[distinct]
    values, vectors = np.linalg.eigh(right[distinct] @ core @ right[distinct].T)
    usable = values > 1e-14 * len(values) * values.max(initial=0.0)
    rank = int(usable.sum())
    if rank < len(excess):
        warn(
            f"The covariance of the {len(excess)} hypotheses has rank {rank}: some repeat "
            "others, or there are too few clusters. The test has that many degrees of freedom."
        )
    return float(((reduced @ vectors[:, usable]) ** 2 / values[usable]).sum()), rank


def _joint_test(
    estimates: Estimates, matrix: Array, targets: Any, use_f: bool, scalar: bool = True
) -> ContrastResults:
    dropped = _dropped(estimates, matrix).any(axis=0)
    if dropped.any():
        raise ValueError(
            f"The hypothesis involves {listing(estimates.params.index[dropped])}, which the "
            "selection dropped. Test retained parameters, or pass those to keep=."
        )
    retained = matrix[:, estimates.active]
    excess = matrix @ estimates.params.to_numpy() - targets
    value, rank = quadratic_form(excess, estimates.covariance.transformed(retained))
    statistic: Any = value if scalar else np.array([[value]])
    if use_f:
        return ContrastResults(F=statistic / rank, df_num=rank, df_denom=estimates.df)
    return ContrastResults(
        statistic=statistic, df_denom=rank, distribution="chi2", dist_args=(rank,)
    )


def wald_test(estimates: Estimates, given: Any, use_f: bool, scalar: bool) -> ContrastResults:
    return _joint_test(estimates, *_hypotheses(estimates, given), use_f, scalar)


def term_tests(
    estimates: Estimates,
    terms: Mapping[str, list[int]],
    use_f: bool,
    skip_single: bool,
    extra_constraints: Sequence[tuple[str, Any]],
    combine_terms: Sequence[str],
) -> WaldTestResults:
    active = set(estimates.active.tolist())
    retained = {name: [at for at in columns if at in active] for name, columns in terms.items()}
    tested = [(name, columns) for name, columns in retained.items() if len(columns) > skip_single]
    for word in combine_terms:
        pattern = re.compile(rf"(?<!\w){re.escape(word)}(?!\w)")
        columns = [at for name in retained if pattern.search(name) for at in retained[name]]
        if not columns:
            raise ValueError(f"combine_terms names {word!r}, which no retained term contains.")
        tested.append((word, columns))
    positions = np.arange(len(estimates.params))
    tests = [
        (name, _joint_test(estimates, 1.0 * (np.array(columns)[:, None] == positions), 0.0, use_f))
        for name, columns in tested
    ]
    tests += [(name, wald_test(estimates, given, use_f, True)) for name, given in extra_constraints]
    table = pd.DataFrame(
        [(t.statistic, float(t.pvalue), t.df_num if use_f else t.df_denom) for _, t in tests],
        index=[name for name, _ in tests],
        columns=["statistic", "pvalue", "df_constraint"],
    )
    if use_f:
        table["df_denom"] = estimates.df
    return WaldTestResults(None, "F" if use_f else "chi2", None, table=table)
