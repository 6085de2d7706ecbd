"""A data set from a two-part formula."""

import itertools
import math
import sys
from collections import ChainMap
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from patsy import EvalEnvironment

from ..exceptions import warn
from ..tools.naming import suggest
from ..tools.typing import Array
from .absorbing import without_explained
from .algebra import Term
from .columns import Column, is_numeric, read_column, read_numbers
from .dataset import Dataset, complete_rows, finish, prefixed, read_options
from .factors import declare_factor
from .grouping_terms import absorbed_groupings, learn_groupings, random_codes, random_groupings
from .groupings import by_part
from .learning import Sample, find_gaps, learn_factor
from .levels import read_binary
from .part import Part, code_terms, require_room, require_room_for_terms
from .smooths import smooth_codes, with_curves
from .syntax import (
    bare_column,
    collapsed_powers,
    parse_response,
    parse_terms,
    removed_names,
    split_formula,
)
from .table import Rows, Table, describe_columns
from .usage import stated_width, usage


class Panel(NamedTuple):
    absorb: Any
    at_ends: Callable[[Array, Mapping[str, Array]], Sequence[Array]]
    """From the responses and the per-row options to the rows at each end of the range."""


def capture_environment(eval_env: Any) -> Mapping[str, Any]:
    """The names that a formula may use.

    An integer counts frames upwards from the caller of the function that calls this one.
    """
    if isinstance(eval_env, EvalEnvironment):
        return eval_env.namespace
    if hasattr(eval_env, "get"):  # patsy's namespace acts like a Mapping without being one
        return eval_env
    if eval_env is not None and not isinstance(eval_env, int):
        raise TypeError("eval_env takes a dict of names, a patsy EvalEnvironment or a frame depth.")
    if eval_env == -1:  # statsmodels' spelling of an empty environment
        return {}
    frame = sys._getframe(2 + (eval_env or 0))
    return ChainMap(frame.f_locals, frame.f_globals)


def dataset_from_formula(
    formula: str,
    data: Any,
    per_row: Mapping[str, Any],
    environment: Mapping[str, Any],
    missing: str = "drop",
    subset: Any = None,
    further: Mapping[str, str] | None = None,
    binary: bool = False,
    panel: Panel | None = None,
) -> Dataset:
    """Drop incomplete rows once, and only then let the terms learn from the rest.

    Each value of `per_row` is a column's name, a number, one value for each row, or None.
    `further` has the formulas of any parts beyond the two. A `binary` response may be a factor.
    Without `panel`, there are no absorbed factors and no terms re(g).
    """
    sides = split_formula(formula)
    table = Table(data)
    all_rows = Rows(table.index, table.labelled)
    rows = all_rows.subset(subset)

    def require_room_for(terms: int) -> None:
        require_room_for_terms(len(rows), terms, "the interactions of this formula")

    response = parse_response(sides.response, require_room_for)
    reserved = {*usage(response).values, *(v for v in per_row.values() if isinstance(v, str))}
    texts = {"mean": sides.mean, "disp": sides.disp, **(further or {})}
    groupings = absorbed_groupings(panel and panel.absorb, table.names)
    random = {
        c: v for t in texts.values() if panel for c, v in random_codes(t, environment).items()
    }
    reserved.update(*(g.variables for g in groupings), *itertools.chain(*random.values()))
    dot = [name for name in table.names if name not in reserved]
    parsed = {t: parse_terms(t, dot, require_room_for) for t in dict.fromkeys(texts.values())}
    for key, text in texts.items() if random else ():
        groupings += random_groupings(parsed[text], random, key, prefixed(key, ""))
    parsed = {
        t: [term for term in terms if random.keys().isdisjoint(term)] for t, terms in parsed.items()
    }
    for name in (name for text in parsed for name in removed_names(text)):
        if name not in table and name not in environment:
            raise ValueError(
                f"The formula removes {name!r}, which is not a column of the data."
                f"{suggest(name, table.names)} Check the spelling. {describe_columns(table.names)}"
            )
    codes = list(
        dict.fromkeys(code for terms in parsed.values() for term in terms for code in term)
    )
    if response in codes:
        raise ValueError(f"The response {response!r} is also a covariate; remove that term.")
    as_labels = _label_usage([response, *codes])
    smooths = {text: smooth_codes(terms, environment) for text, terms in parsed.items()}
    for terms in parsed.values():
        _require_room_for_splines(terms, len(rows))
    for side in (sides.response, *parsed):
        for code, power in collapsed_powers(side):
            warn(
                f"In a formula, a power of {code!r} means its interaction with itself, which is "
                f"{code!r} alone. For arithmetic, write I({code}**{power})."
            )

    raw = {}
    for name in as_labels:
        if name in table:
            raw[name] = rows.take(table.column(name))
        elif _is_per_row(environment.get(name), len(all_rows)):
            raw[name] = rows.align(environment[name], repr(name))
    known = dict.fromkeys([*table.names, *raw])
    factors = {code: declare_factor(code, known, environment) for code in [response, *codes]}
    response_column = bare_column(response)
    remarks: list[str] = []
    if binary and response_column is not None:
        raw[response_column], remarks = read_binary(response_column, raw[response_column])
    elif response_column is not None:
        raw[response_column] = read_numbers(response_column, raw[response_column])
    columns = {name: _read_variable(name, values, as_labels[name]) for name, values in raw.items()}

    options, sources = read_options(per_row, rows, table)
    sample = Sample(columns, rows)
    labels = {
        name: read_column(name, rows.take(table.column(name, repr(grouping.name))), True)
        for grouping in groupings
        for name in grouping.variables
    }
    gaps = {name: column.missing for name, column in labels.items() if column.missing is not None}
    for factor in factors.values():
        for name, gap in find_gaps(factor, sample).items():
            gaps[name] = gaps[name] | gap if name in gaps else gap
    keep, n_missing, n_unweighted = complete_rows(gaps, options, rows, missing)
    sample = sample if keep.all() else Sample(columns, rows, keep)
    endog, _ = learn_factor(factors[response], sample, numeric=True)
    if endog.shape[1] != 1:
        raise ValueError(f"The response {response!r} has {endog.shape[1]} columns; it needs one.")
    if not keep.all():
        options = {name: option[keep] for name, option in options.items()}
    if panel and groupings:
        at_ends, weights = panel.at_ends(endog[:, 0], options), options.get("freq_weights")
        known_labels = {name: column.on_rows(keep) for name, column in labels.items()}
        groupings, useful, dropped = learn_groupings(groupings, known_labels, weights, at_ends)
        if dropped:
            keep[keep.copy()], endog, remarks = useful, endog[useful], remarks + dropped
            options = {name: option[useful] for name, option in options.items()}
            sample = Sample(columns, rows, keep)
    rows, index, variables = rows.where(keep), sample.index, sample.variables
    del raw, columns

    values, contrasts = {}, {}
    for code in codes:
        values[code], contrasts[code] = learn_factor(factors[code], sample)
    del sample
    whole_sample_values = {
        code: values[code].copy() for code in codes if not factors[code].row_wise
    }
    for code in whole_sample_values:
        # It is never run again, and what it refers to may be a whole frame.
        factors[code] = replace(factors[code], captured={})
    parts: dict[str, Part] = {}
    designs: dict[str, Array] = {}
    empty: dict[str, list[str]] = {}
    for key, text in texts.items():
        if twin := next((k for k in parts if parsed[texts[k]] == parsed[text]), None):
            parts[key], designs[key], empty[key] = parts[twin], designs[twin], empty[twin]
        else:
            parts[key], empty[key] = code_terms(
                parsed[text], factors, values, contrasts, len(index)
            )
            parts[key] = with_curves(parts[key], smooths[text])
            designs[key] = parts[key].assemble(values, len(index))
    del values

    used = (name for part in parts.values() for name in part.variables)
    covariates = {name: variables[name] for name in used}
    dataset = finish(
        Dataset(
            endog=endog.flatten(),
            endog_name=response_column or response,
            parts=parts,
            designs=designs,
            options=options,
            option_sources=sources,
            rows=rows,
            n_missing=n_missing,
            n_unweighted=n_unweighted,
            aliased=[prefixed(key, name) for key, names in empty.items() for name in names],
            formula=formula,
            variables=covariates,
            label_variables=[name for name, v in covariates.items() if not is_numeric(v)],
            whole_sample_values=whole_sample_values,
            remarks=remarks,
            groups=by_part(groupings),
            table=table,
        )
    )
    return dataset if all(g.is_random for g in groupings) else without_explained(dataset)


def _require_room_for_splines(terms: list[Term], nrows: int) -> None:
    """Count the columns that can be told from the text, before any is computed."""
    widths = {code: stated_width(code) for code in {code for term in terms for code in term}}
    columns = [math.prod(widths[code] for code in term) for term in terms]
    if max(columns, default=1) > 1:
        widest = terms[columns.index(max(columns))]
        require_room_for_terms(nrows, sum(columns), repr(":".join(widest)))
    require_room(nrows, len(terms), "these terms")


def _label_usage(codes: Iterable[str]) -> dict[str, set[bool]]:
    """For each name in the codes, whether its uses treat it as labels."""
    uses: dict[str, set[bool]] = {}
    for code in codes:
        found = usage(code)
        for name in found.values:
            uses.setdefault(name, set()).add(found.reads_text)
    return uses


def _read_variable(name: str, raw: Any, as_labels: set[bool]) -> Column:
    column = read_column(name, raw, all(as_labels))
    if len(as_labels) > 1 and column.values.dtype != read_column(name, raw, True).values.dtype:
        raise ValueError(
            f"{name!r} is stored as text, and the formula uses it both as numbers and as "
            "labels. Convert it with pd.to_numeric first."
        )
    return column


def _is_per_row(value: Any, nrows: int) -> bool:
    """Whether one of the caller's variables stands in for a column."""
    if isinstance(value, pd.Series):
        return len(value) >= nrows
    return isinstance(value, np.ndarray | list) and np.ndim(value) > 0 and len(value) == nrows
