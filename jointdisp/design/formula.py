"""A data set from a two-part formula."""

import sys
from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from patsy import EvalEnvironment

from ..tools.typing import Array
from .absorbing import without_explained
from .columns import Column, is_numeric, read_column, read_numbers
from .dataset import Dataset, complete_rows, finish, read_options
from .factors import declare_factor
from .grouping_terms import learn_groupings
from .groupings import by_part
from .learning import Sample, all_gaps, learn_factor, learn_response
from .levels import read_binary
from .parsing import parse_formula
from .part import assemble_parts
from .syntax import (
    bare_column,
)
from .table import Rows, Table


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
    drop_cols: Sequence[str] = (),
) -> Dataset:
    """Drop incomplete rows once, and only then let the terms learn from the rest.

    Each value of `per_row` is a column's name, a number, one value for each row, or None.
    `further` has the formulas of any parts beyond the two. A `binary` response may be a factor.
    Without `panel`, there are no absorbed factors and no terms re(g).
    """
    table = Table(data)
    all_rows = Rows(table.index, table.labelled)
    rows = all_rows.subset(subset)
    parsed = parse_formula(formula, table, len(rows), per_row, environment, further, panel)
    response, codes, groupings = parsed.response, parsed.codes, parsed.groupings
    as_labels = parsed.as_labels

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
    columns = {name: read_variable(name, values, as_labels[name]) for name, values in raw.items()}

    options, sources = read_options(per_row, rows, table)
    sample = Sample(columns, rows)
    labels = {
        name: read_column(name, rows.take(table.column(name, repr(grouping.name))), True)
        for grouping in groupings
        for name in grouping.variables
    }
    gaps = {name: column.missing for name, column in labels.items() if column.missing is not None}
    gaps = all_gaps(factors.values(), sample, gaps)
    keep, n_missing, n_unweighted = complete_rows(gaps, options, rows, missing)
    sample = sample if keep.all() else Sample(columns, rows, keep)
    endog = learn_response(factors[response], sample)
    if not keep.all():
        options = {name: option[keep] for name, option in options.items()}
    if panel and groupings:
        at_ends, weights = panel.at_ends(endog, options), options.get("freq_weights")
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
    parts, aliased = parsed.parts(factors, values, contrasts, len(index), drop_cols)
    designs = assemble_parts(parts, values, len(index))
    del values

    used = (name for part in parts.values() for name in part.variables)
    covariates = {name: variables[name] for name in used}
    dataset = finish(
        Dataset(
            endog=endog,
            endog_name=response_column or response,
            parts=parts,
            designs=designs,
            options=options,
            option_sources=sources,
            rows=rows,
            n_missing=n_missing,
            n_unweighted=n_unweighted,
            aliased=aliased,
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


def read_variable(name: str, raw: Any, as_labels: set[bool]) -> Column:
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
