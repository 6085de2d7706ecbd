"""From absorb= and the terms re(g) to groupings, for the training rows and for new ones."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..tools.limits import MAX_CROSSED_LEVELS
from ..tools.naming import count, listing
from ..tools.typing import Array
from .algebra import Term
from .groupings import Grouping
from .syntax import bare_column, column_code, parse_terms, parse_tree

_RANDOM = re.compile(r"re\((.*)\)")
_NO_LEVELS = pd.Index([])


def _declared(name: str, part: str, variables: list[str], is_random: bool) -> Grouping:
    return Grouping(name, part, variables, is_random, _NO_LEVELS, np.empty(0, int), _NO_LEVELS)


def _combinations(text: str, problem: str) -> list[list[str]]:
    """The columns of each factor in "a", "a:b" or "a/b"."""
    try:
        terms = [term for term in parse_terms(text) if term]
    except ValueError:
        terms = []
    names = [[bare_column(code) or "" for code in term] for term in terms]
    if not names or not all(map(all, names)):
        raise ValueError(f"{problem} Put any other labels in a column first.")
    return names


def absorbed_groupings(absorb: Any, columns: Sequence[str]) -> list[Grouping]:
    entries = [absorb] if isinstance(absorb, str) else () if absorb is None else absorb
    if not isinstance(entries, list | tuple) or not all(isinstance(e, str) for e in entries):
        raise TypeError("absorb takes the name of a column, or a list of names.")
    found = {}
    for entry in entries:
        problem = f"absorb={entry!r} is no column, and no combination such as 'firm:year'."
        for names in [[entry]] if entry in columns else _combinations(entry, problem):
            found[frozenset(names)] = _declared(":".join(names), "mean", names, False)
    return list(found.values())


def random_codes(text: str, environment: Mapping[str, Any]) -> dict[str, list[list[str]]]:
    """The terms re(...) of one side, with the columns of their factors."""
    if "re" not in text or callable(environment.get("re")):
        return {}
    matches = (_RANDOM.fullmatch(node.text) for node in parse_tree(text).walk())
    remedy = "takes a column, a combination such as re(a:b), or a nesting such as re(a/b)."
    return {m[0]: _combinations(m[1], f"{m[0]!r} is unknown: re() {remedy}") for m in matches if m}


def random_groupings(
    terms: list[Term], codes: Mapping[str, list[list[str]]], part: str, prefix: str
) -> list[Grouping]:
    found = {}
    for term in terms:
        if len(term) > 1 and codes.keys() & set(term):
            raise ValueError(
                f"{':'.join(term)!r} is a random slope, and re() gives random intercepts alone. "
                "For those of a combination of factors, write re(a:b)."
            )
        for names in codes.get(term[0], ()) if term else ():
            name = f"{prefix}re({':'.join(map(column_code, names))})"
            found[frozenset(names)] = _declared(name, part, names, True)
    return list(found.values())


def _labels(values: Any) -> pd.Index:
    return pd.Index(np.asarray(values) if isinstance(values.dtype, pd.CategoricalDtype) else values)


def _learn_levels(grouping: Grouping, variables: Mapping[str, Any]) -> Grouping:
    found = [pd.factorize(variables[name], sort=True) for name in grouping.variables]
    codes, levels = found[0][0], _labels(found[0][1]).rename(grouping.variables[0])
    if len(found) > 1:
        for more, distinct in found[1:]:
            codes = pd.factorize(codes * len(distinct) + more, sort=True)[0]
        rows = np.unique(codes, return_index=True)[1]
        labels = [_labels(distinct)[own[rows]] for own, distinct in found]
        levels = pd.MultiIndex.from_arrays(labels, names=grouping.variables)
    return replace(grouping, levels=levels, codes=codes, left_out=levels[:0])


def _informative_rows(
    groupings: Iterable[Grouping], weights: Array | None, at_ends: Sequence[Array]
) -> tuple[Array, list[str]]:
    """The rows that absorbed effects do not fit perfectly, and a count of the others.

    `at_ends` marks the responses at each end of their range. Dropping one group can leave another
    with a single row, hence the loop.
    """
    keep, single, extreme = np.ones(len(at_ends[0]), dtype=bool), 0, 0
    absorbed = [grouping for grouping in groupings if not grouping.is_random]
    while True:
        before = single + extreme
        for grouping in absorbed:
            codes = grouping.codes
            rows = np.bincount(codes, keep)
            alone = (rows == 1) & (
                True if weights is None else np.bincount(codes, weights * keep) <= 1
            )
            flat = np.any([np.bincount(codes, keep & end) == rows for end in at_ends], axis=0)
            single, extreme = single + int(alone.sum()), extreme + int(rows[flat & ~alone].sum())
            keep &= ~(alone | flat)[codes]
        if single + extreme == before:
            break
    causes = {
        "alone in an absorbed level (singletons)": single,
        "in absorbed levels whose responses are all 0, or all at one limit": extreme,
    }
    if not keep.any():
        raise ValueError(
            f"No row is left after absorbing {listing([g.name for g in absorbed])}: every level "
            "has one row, or responses that are all 0 or all at one limit. Use coarser groups."
        )
    return keep, [f"{count(n, 'row')} dropped: {cause}." for cause, n in causes.items() if n]


def _on_kept_rows(grouping: Grouping, keep: Array) -> Grouping:
    present = np.bincount(grouping.codes[keep], minlength=len(grouping.levels)) > 0
    codes = (np.cumsum(present) - 1)[grouping.codes[keep]]
    levels = grouping.levels
    return replace(grouping, levels=levels[present], codes=codes, left_out=levels[~present])


def _check_groupings(groupings: Sequence[Grouping]) -> None:
    for grouping in groupings:
        if len(grouping.levels) < 2:
            raise ValueError(
                f"{grouping.name!r} has one level in the rows that are fitted, so that its effect "
                "is the intercept. Leave it out."
            )
        others = [g for g in groupings if g.part == grouping.part and g is not grouping]
        for other in others if grouping.is_random else ():
            is_twin = len(other.levels) == len(grouping.levels)
            if (is_twin or not other.is_random) and other.is_nested_in(grouping.codes):
                raise ValueError(
                    f"{grouping.name!r} is constant within the levels of {other.name!r}, so that "
                    "its variance cannot be estimated. Leave one of them out."
                )
        smaller = [g for g in others if len(g.levels) <= len(grouping.levels)]
        crossed = sum(len(g.levels) for g in smaller)
        if len(smaller) == len(others) and crossed > MAX_CROSSED_LEVELS:
            raise ValueError(
                f"Beside the largest factor, {grouping.name!r}, the limit is "
                f"{MAX_CROSSED_LEVELS:,} levels, and there are {crossed:,} in "
                f"{listing([g.name for g in smaller])}. Merge levels, or use fewer factors."
            )


def learn_groupings(
    declared: Iterable[Grouping],
    variables: Mapping[str, Any],
    weights: Array | None,
    at_ends: Sequence[Array],
) -> tuple[list[Grouping], Array, list[str]]:
    """The groupings on the informative rows, which rows those are, and a count of the others."""
    groupings = [_learn_levels(grouping, variables) for grouping in declared]
    keep, remarks = _informative_rows(groupings, weights, at_ends)
    if remarks:
        groupings = [_on_kept_rows(grouping, keep) for grouping in groupings]
    _check_groupings(groupings)
    return groupings, keep, remarks


def new_codes(grouping: Grouping, variables: Mapping[str, Any]) -> Array:
    """The level of each new row; -1 if it is a new one of re(), or an absorbed one left out."""
    labels = [_labels(variables[name]) for name in grouping.variables]
    is_number = pd.api.types.is_numeric_dtype
    for at, values in enumerate(labels):
        known = grouping.levels.get_level_values(at)
        if len(values) and is_number(known.infer_objects()) != is_number(values.infer_objects()):
            raise ValueError(
                f"{grouping.variables[at]!r} was fitted with labels such as {listing(known[:1])}, "
                f"and now has {listing(values[:1])}. Convert it to the same type."
            )
    rows = labels[0] if len(labels) == 1 else pd.MultiIndex.from_arrays(labels)
    codes = grouping.levels.get_indexer(rows)
    unseen = rows[(codes < 0) & ~rows.isin(grouping.left_out)].unique()
    if len(unseen) and not grouping.is_random:
        raise ValueError(
            f"The absorbed factor {grouping.name!r} has the level {listing(unseen)}, whose effect "
            "the model does not know. Leave out those rows, or fit re() in its place."
        )
    return codes
