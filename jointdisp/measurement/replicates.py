"""Repeated measurements of one variable, reduced to their mean and their spread."""

import itertools
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ..design import Dataset
from ..design.columns import read_numbers, require_finite
from ..design.table import Rows, Table
from ..exceptions import warn
from ..tools.naming import listing
from ..tools.typing import Array

# A difference between replicates counts from this z-value, and this share of its mean square.
_SIGNIFICANT, _NOTABLE = 3.5, 0.02


def mean_of_replicates(table: Table, columns: Sequence[str]) -> tuple[Array, Array, Array]:
    """For each row: the mean of the measurements it has, their number and sum of squares."""
    rows = Rows(table.index, table.labelled)
    values = np.column_stack(
        [read_numbers(name, rows.take(table.column(name, "replicates"))) for name in columns]
    )
    present = ~np.isnan(values)
    values = np.where(present, values, 0.0)
    for name, column in zip(columns, values.T, strict=True):
        require_finite(name, column, table.index)
    counts = present.sum(axis=1)
    mean = values.sum(axis=1) / np.maximum(counts, 1)
    squares = np.sum(present * (values - mean[:, None]) ** 2, axis=1)
    return np.where(counts > 0, mean, np.nan), counts, squares


def with_columns(data: Any, added: Mapping[str, Array], removed: Sequence[str] = ()) -> Any:
    """The data with other columns; the caller's stay as they are."""
    if isinstance(data, pd.DataFrame):
        kept = [str(name) not in removed and str(name) not in added for name in data.columns]
        return data.loc[:, kept].assign(**added)
    table = Table(data)
    return {name: table.column(name) for name in table.names if name not in removed} | dict(added)


def average_replicates(
    data: Any, replicates: Mapping[str, list[str]], formula: str
) -> tuple[Any, dict[str, Array]]:
    """The data with each variable set to the mean of its replicates, and per-row summaries."""
    table = Table(data)
    means: dict[str, Array] = {}
    summaries: dict[str, Array] = {}
    for name, columns in replicates.items():
        for column in columns:
            if column != name and re.search(rf"(?<![\w.]){re.escape(column)}(?![\w(])", formula):
                raise ValueError(
                    f"The formula uses {column!r}, a replicate of {name!r}. Write {name!r} instead."
                )
        means[name], counts, squares = mean_of_replicates(table, columns)
        summaries |= {f"replicates[{name}]": counts, f"squares[{name}]": squares}
        if name in table and name not in columns:
            own = read_numbers(name, Rows(table.index, False).take(table.column(name)))
            if np.any(np.abs(own - means[name]) > 1e-6 * np.abs(means[name]) + 1e-3 * squares**0.5):
                warn(
                    f"The column {name!r} is not the mean of {listing(columns)}; the fit uses that "
                    "mean. Drop the column to silence this, or list it among the replicates."
                )
    # Left in the data, the replicates would be swept in by '.'.
    return with_columns(data, means, [c for cs in replicates.values() for c in cs]), summaries


def check_agreement(name: str, columns: Sequence[str], dataset: Dataset, table: Table) -> None:
    """Warn if two replicates differ by more than noise: in level, or along with the response."""
    values = {c: read_numbers(c, dataset.rows.take(table.column(c))) for c in columns}
    ranks = stats.rankdata(dataset.endog)
    patterns = {
        "on average, as if one were shifted": np.ones(len(dataset.endog)),
        "along with the response, as if on another scale": stats.zscore(ranks),
    }
    for (first, second), how in itertools.product(itertools.combinations(columns, 2), patterns):
        gaps = values[second] - values[first]
        gaps, pattern = gaps[~np.isnan(gaps)], patterns[how][~np.isnan(gaps)]
        along = gaps * pattern
        chance = max(
            _SIGNIFICANT**2 * along @ along, _NOTABLE * (gaps @ gaps) * (pattern @ pattern)
        )
        if along.sum() ** 2 > chance:
            return warn(
                f"The replicate {second!r} differs from {first!r} {how}. That would pass for error "
                f"in {name!r}, and distort the correction. Calibrate the replicates to each other, "
                "or give error_var instead."
            )


def with_replicate_means(data: Any, replicates: Mapping[str, list[str]]) -> Any:
    """New rows with each variable as the fit read it. A column of its own name takes precedence."""
    if data is None or not replicates:
        return data
    table, means = Table(data), {}
    for name, columns in replicates.items():
        present = [column for column in columns if column in table]
        if present and (name in columns or name not in table):
            means[name] = mean_of_replicates(table, present)[0]
    return with_columns(data, means) if means else data
