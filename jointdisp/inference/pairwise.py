"""Tests of the differences between all pairs of a factor's levels."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from statsmodels.stats.contrast import MultiCompResult
from statsmodels.stats.multitest import multipletests

from ..design.dataset import Dataset, locate, prefixed
from ..design.part import Part
from ..exceptions import warn
from ..tools.naming import listing
from ..tools.typing import Array
from .wald import Estimates, t_test


def _factor_terms(dataset: Dataset) -> dict[str, tuple[str, str]]:
    """The part and the code of each term that is one factor with levels."""
    return {
        prefixed(key, name): (key, name)
        for key, part in dataset.regressed.items()
        for name in part.terms
        if name in part.factors and part.factors[name].levels is not None
    }


def _find(dataset: Dataset, term: str) -> tuple[Part, str, list[int]]:
    """The factor's part, its code, and the positions of its parameters."""
    factors, (positions,) = _factor_terms(dataset), locate(dataset, [term], "term_name")
    if (name := next((n for n in factors if dataset.terms[n] == positions), None)) is None:
        raise ValueError(
            f"term_name={term!r} is no factor of a formula; the model's factors are "
            f"{listing(factors) or 'none'}. Compare other coefficients with t_test."
        )
    key, code = factors[name]
    return dataset.parts[key], code, positions


def _changes_an_alias(part: Part, code: str, steps: Array, changes: Array) -> Array:
    """Whether a change of the levels' dummies by `steps`, and so of the factor's columns by
    `changes`, leaves the pattern that an aliased column has in the data."""
    broken, names = np.zeros(len(steps), dtype=bool), [part.names[at] for at in part.terms[code]]
    for alias in part.aliases:
        weights = dict(zip(alias.support, alias.weights, strict=True))
        is_own = alias.recipe is not None and [used for used, _ in alias.recipe] == [code]
        own = steps @ alias.recipe[0][1] if alias.recipe and is_own else 0.0
        broken |= np.abs(own - changes @ [weights.get(name, 0.0) for name in names]) > 1e-8
    return broken


def pairwise_tests(
    estimates: Estimates,
    dataset: Dataset,
    term: str,
    use_t: bool,
    method: str | Sequence[str],
    alpha: float,
    labels: Sequence[Any] | None,
) -> MultiCompResult:
    part, code, positions = _find(dataset, term)
    factor, recipes = part.factors[code], part.recipes or []
    is_present = np.array([level not in factor.absent_levels for level in factor.levels or []])
    levels = list(itertools.compress(factor.levels or [], is_present))
    dummies = np.eye(len(is_present))[is_present]
    coding = np.column_stack([recipes[at][0][1] for at in part.terms[code]])
    if not np.isin(positions, estimates.active).any():
        raise ValueError(
            f"The selection dropped {term!r}. To compare its levels, pass it to keep=."
        )
    if labels is not None and len(labels) != len(levels):
        raise ValueError(f"factor_labels needs a label for each of {listing(levels)}.")
    labels = levels if labels is None else labels
    first, second = map(list, zip(*itertools.combinations(range(len(levels)), 2), strict=True))
    names = [f"{labels[j]}-{labels[i]}" for i, j in zip(first, second, strict=True)]
    contrasts, steps = (
        np.zeros((len(names), len(estimates.params))),
        dummies[second] - dummies[first],
    )
    contrasts[:, positions] = steps @ coding
    frame = t_test(estimates, contrasts, use_t).summary_frame(xname=names)
    if (inestimable := _changes_an_alias(part, code, steps, steps @ coding)).any():
        frame.loc[inestimable] = np.nan
        warn(
            f"{listing(frame.index[inestimable])} cannot be estimated, and is NaN: it depends on a "
            "column that was dropped as aliased."
        )
    tested = frame.iloc[:, 3].notna().to_numpy()
    for name in [method] if isinstance(method, str) else method:
        frame[f"pvalue-{name}"], frame[f"reject-{name}"] = np.nan, False
        if tested.any():
            reject, corrected = multipletests(frame.iloc[tested, 3], alpha, name)[:2]
            frame.loc[tested, f"pvalue-{name}"], frame.loc[tested, f"reject-{name}"] = (
                corrected,
                reject,
            )
    details = {"term": term, "contrast_labels": names, "term_encoding_matrix": coding}
    return MultiCompResult(result_frame=frame, contrasts=contrasts, **details)
