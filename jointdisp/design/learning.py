"""What a factor learns from the training data, and which rows it cannot use."""

import contextlib
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import warn
from ..tools.typing import Array
from .columns import Column, date_error, is_dates, is_numeric, missing_rows, require_finite
from .expression import Labels
from .factors import Factor, Variables, as_numbers, as_plain, check_level_count
from .levels import counts_positions, present_levels, warn_of_twins, warn_of_unused
from .row_wise import is_row_wise
from .syntax import bare_column
from .table import Rows, describe_rows
from .usage import mentions_missing_values, reads_categories


@dataclass(frozen=True)
class Sample:
    """The variables on all rows of the subset, and the rows that are kept."""

    columns: Mapping[str, Column]
    rows: Rows
    keep: Array | None = None

    @cached_property
    def index(self) -> pd.Index:
        return self.rows.index if self.keep is None else self.rows.where(self.keep).index

    @cached_property
    def variables(self) -> dict[str, Any]:
        kept = slice(None) if self.keep is None else self.keep
        return {name: column.on_rows(kept) for name, column in self.columns.items()}

    def on_all_rows(self, factor: Factor) -> tuple[Variables, pd.Index]:
        """A factor's variables before rows are dropped, and the labels that its code sees."""
        variables = {name: self.columns[name].on_rows() for name in factor.variables}
        if not self.rows.labelled:
            # Data without labels pair with another frame by position.
            for frame in factor.frames:
                if len(frame) == len(self.rows.source):
                    return variables, replace(self.rows, source=frame.index).index
        return variables, self.rows.index


def find_gaps(factor: Factor, sample: Sample) -> dict[str, Array]:
    """For each variable, the rows in which its missing values leave the factor unknown."""
    masks = {name: sample.columns[name].missing for name in factor.variables}
    gaps = {name: mask for name, mask in masks.items() if mask is not None}
    if bare_column(factor.code) is not None or not (gaps or factor.frames):
        return gaps
    variables, index = sample.on_all_rows(factor)
    for frame in factor.frames:
        named = frame.loc[:, frame.columns.isin(re.findall(r"\w+", factor.code))]
        with contextlib.suppress(ValueError):  # a table to look values up in has other rows
            missing = Rows(index, True).align(named.isna().any(axis=1), factor.code)
            gaps[factor.code] = gaps.get(factor.code, False) | missing.to_numpy()
    try:
        result = _first_run(replace(factor), variables, index)
        unknown = missing_rows(as_plain(result, factor.code, len(index)))
    except ValueError:  # the code cannot take missing values, so it gets none
        return gaps
    return {name: mask & unknown for name, mask in gaps.items()}


def all_gaps(
    factors: Iterable[Factor], sample: Sample, known: Mapping[str, Array]
) -> dict[str, Array]:
    gaps = dict(known)
    for factor in factors:
        for name, gap in find_gaps(factor, sample).items():
            gaps[name] = gaps[name] | gap if name in gaps else gap
    return gaps


def first_values(factor: Factor, sample: Sample, numeric: bool = False) -> Array | Labels:
    """Let a factor learn all but its levels, and return its numbers or its labels."""
    code, index = factor.code, sample.index
    if bare_column(code) is None:
        result, values = _learn_expression(factor, sample)
    else:
        result = sample.variables[factor.variables[0]]
        values = as_plain(result, code, len(index))
    declared = isinstance(result, Labels)
    if not declared and not is_numeric(values) and is_dates(values):
        raise date_error(code)
    if numeric or not (declared or _is_labels(values)):
        return as_numbers(values, code, index)
    if values.ndim > 1:
        raise ValueError(f"{code!r} has several columns of labels; use one at a time.")
    return result._replace(data=values) if declared else Labels(values, None, None, False)


def learn_levels(factor: Factor, labels: Labels, nrows: int, everywhere: Callable[[], Any]) -> None:
    """`everywhere` gives the labels before rows were dropped."""
    code, present = factor.code, present_levels(labels.data)
    check_level_count(code, len(present), nrows, labels.is_declared)
    if labels.levels is None:
        warn_of_twins(code, present)
        if counts_positions(labels.contrast, present):
            warn_of_unused(code, present, everywhere())
    factor.levels = present if labels.levels is None else pd.Index(labels.levels).tolist()
    factor.absent_levels = [level for level in factor.levels if level not in present]


def learn_factor(factor: Factor, sample: Sample) -> tuple[Array, Any]:
    """Let a factor learn from the training rows; return its values and its contrast."""
    if not isinstance(found := first_values(factor, sample), Labels):
        return found, None
    everywhere = partial(before_dropping, factor, sample, found.data)
    learn_levels(factor, found, len(sample.index), everywhere)
    return factor.level_numbers(found.data, "fitted"), found.contrast


def learn_response(factor: Factor, sample: Sample) -> Array:
    values = np.asarray(first_values(factor, sample, numeric=True))
    if values.shape[1] != 1:
        raise ValueError(
            f"The response {factor.code!r} has {values.shape[1]} columns; it needs one."
        )
    return values.flatten()


def before_dropping(factor: Factor, sample: Sample, values: Any) -> Any:
    if sample.keep is not None and not isinstance(values, pd.Categorical):
        with contextlib.suppress(ValueError):
            return as_plain(factor.run(*sample.on_all_rows(factor)), factor.code, len(sample.keep))
    return values


def require_finite_inputs(factor: Factor, sample: Sample) -> None:
    for name in factor.variables:
        if is_numeric(column := sample.variables[name]) and np.isinf(column).any():
            require_finite(name, np.where(np.isnan(column), 0.0, column), sample.index)


def _learn_expression(factor: Factor, sample: Sample) -> tuple[Any, Any]:
    """The result of the code, and its plain values on the kept rows."""
    code, variables, index = factor.code, sample.variables, sample.index
    require_finite_inputs(factor, sample)
    for name in factor.variables:
        if isinstance(column := variables[name], pd.Categorical) and reads_categories(code):
            factor.categories[name] = column[:0]
    found = None
    try:
        result = _first_run(factor, variables, index)
        found = result, as_plain(result, code, len(index))
        factor.row_wise = is_row_wise(factor, variables, found[1])
    except ValueError:
        if sample.keep is None and not factor.frames:
            raise
        factor.row_wise = False
    if not factor.row_wise and (sample.keep is not None or factor.frames):
        found = _across_all_rows(factor, sample, found)
    assert found is not None
    _note_filled_gaps(factor, sample)
    return found


def _across_all_rows(
    factor: Factor, sample: Sample, on_kept: tuple[Any, Any] | None
) -> tuple[Any, Any]:
    """As in patsy, a lag or a mean sees the rows that are dropped, if it can cope with them."""
    variables, index = sample.on_all_rows(factor)
    try:
        result = _first_run(factor, variables, index, sample.keep)
        values = as_plain(result, factor.code, len(index))
    except ValueError:
        if on_kept is None or factor.frames:
            raise
        return on_kept
    values = values if sample.keep is None else values[sample.keep]
    if on_kept is not None and missing_rows(values).all():
        return on_kept
    return result, values


def _note_filled_gaps(factor: Factor, sample: Sample) -> None:
    filled = np.zeros(len(sample.index), dtype=bool)
    if any(sample.columns[name].missing is not None for name in factor.variables):
        filled = factor.missing_inputs(sample.variables, len(filled))
    intended = mentions_missing_values(factor.code)
    factor.fills_gaps = intended or bool(filled.any())
    own_function = any(callable(captured.value) for captured in factor.captured.values())
    if filled.any() and not intended and not own_function:
        warn(
            f"{factor.code!r} has a value in {describe_rows(filled, sample.index)} where its input "
            "is missing, as a comparison with NaN is False. Those rows stay in the fit, as in "
            "statsmodels. Drop them first, or say what they mean with .fillna()."
        )


def _is_labels(result: Any) -> bool:
    kind = getattr(getattr(result, "dtype", None), "kind", "f")
    return isinstance(result, Labels) or kind in "bOUS"


def _first_run(
    factor: Factor, variables: Variables, index: pd.Index, rows: Array | None = None
) -> Any:
    """Use floats, which cannot wrap around, unless the code needs integers or makes labels."""
    if any(getattr(variables[name].dtype, "kind", "") in "iu" for name in factor.variables):
        factor.keeps_integers = False
        with contextlib.suppress(ValueError):
            result = factor.run(variables, index, True, rows)
            if not _is_labels(result) or getattr(result, "dtype", None) == np.bool_:
                return result
        factor.keeps_integers = True
    return factor.run(variables, index, True, rows)
