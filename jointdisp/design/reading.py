"""Reading each partition of a Dask frame as the whole frame would be read in memory."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..exceptions import held_warnings
from ..tools.limits import MAX_FACTOR_LEVELS
from ..tools.partitions import Partitions
from ..tools.typing import Array
from .columns import Column, is_numeric, read_column, read_numbers
from .dataset import KeptRows, kept_rows, read_options
from .factors import Factor, Variables
from .formula import read_variable
from .learning import Sample, all_gaps
from .levels import read_binary
from .syntax import bare_column
from .table import Rows, Table

# Whether text is numbers is decided by shares of the rows, which so many rows reproduce.
_TYPICAL_ROWS = 20_000


class Taught(Factor):
    """A factor whose transforms learn from all partitions, and so never from the rows at hand."""

    def run(
        self, variables: Variables, index: pd.Index, learn: bool = False, rows: Array | None = None
    ) -> Any:
        return super().run(variables, index)


class Reading(NamedTuple):
    sample: Sample
    options: dict[str, Array]
    """On the kept rows."""
    kept: KeptRows


@dataclass(frozen=True)
class Reader:
    """What has been learned of the columns and the factors so far."""

    factors: dict[str, Factor]
    response: str
    per_row: dict[str, Any]
    missing: str
    as_labels: dict[str, bool]
    """For each variable: whether its text, if any, is labels."""
    categories: dict[str, pd.CategoricalDtype] = field(default_factory=dict)
    successes: dict[Any, float] | None = None
    """The number for each label of a binary response."""

    def _column(self, name: str, raw: pd.Series) -> Column:
        if name in self.categories:
            raw = raw.astype("category").cat.set_categories(self.categories[name].categories)
        if name == bare_column(self.response):
            raw = raw if self.successes is None else raw.astype(object).map(self.successes)
        if not self.as_labels[name] and _is_text(raw.dtype):
            raw = raw.mask(raw.astype(str).str.strip() == "")
        with held_warnings():  # the whole column has had them
            is_response = name == bare_column(self.response)
            return read_column(
                name, read_numbers(name, raw) if is_response else raw, self.as_labels[name]
            )

    def read(self, frame: pd.DataFrame) -> Reading:
        table, rows = Table(frame), Rows(frame.index, True)
        columns = {name: self._column(name, table.column(name)) for name in self.as_labels}
        options, sample = read_options(self.per_row, rows, table)[0], Sample(columns, rows)
        # A transform that is yet to learn does so from these rows, just to show where it is NaN.
        usable = (f if is_taught(f) else Factor(**f.state()) for f in self.factors.values())
        kept = kept_rows(all_gaps(usable, sample, {}), options, rows, self.missing)
        if kept.mask.all():
            return Reading(sample, options, kept)
        options = {name: values[kept.mask] for name, values in options.items()}
        return Reading(Sample(columns, rows, kept.mask), options, kept)


def is_taught(factor: Factor) -> bool:
    is_plain = bare_column(factor.code) is not None
    return is_plain or len(factor.transforms) == len(factor.expression.transforms)


def _is_text(dtype: Any) -> bool:
    return dtype.kind in "OSU" and not isinstance(dtype, pd.CategoricalDtype)


def _commonest(counts: pd.Series) -> pd.Series:
    return counts if len(counts) <= MAX_FACTOR_LEVELS else counts.nlargest(MAX_FACTOR_LEVELS + 1)


def _label_counts(names: list[str], numbered: tuple[int, pd.DataFrame]) -> list[pd.Series]:
    """Categories come in their own order, the unused ones too."""
    table, found = Table(numbered[1]), []
    for name in names:
        column = table.column(name)
        try:
            counts = column.value_counts(sort=False)
        except TypeError:
            raise ValueError(f"{name!r} holds lists or other containers; unpack them.") from None
        counts = pd.Series(counts.to_numpy(int), pd.Index(counts.index.tolist(), dtype=object))
        found.append(_commonest(counts) if _is_text(column.dtype) else counts)
    return found


def _pooled(
    are_text: list[bool], first: list[pd.Series], second: list[pd.Series]
) -> list[pd.Series]:
    sums = (
        pd.concat(pair).groupby(level=0, sort=False).sum()
        for pair in zip(first, second, strict=True)
    )
    return [_commonest(s) if is_text else s for s, is_text in zip(sums, are_text, strict=True)]


def surveyed(
    reader: Reader, frames: Partitions, empty: Table, uses: Mapping[str, set[bool]], binary: bool
) -> tuple[Reader, list[str]]:
    """With one reading of each column of text or categories, and remarks on the response."""
    dtypes = {name: empty.column(name).dtype for name in reader.as_labels}
    names = [name for name, dtype in dtypes.items() if dtype.kind in "OSU"]
    if not names:
        return reader, []
    merge = partial(_pooled, [_is_text(dtypes[name]) for name in names])
    as_labels, categories, successes = dict(reader.as_labels), {}, None
    remarks: list[str] = []
    for name, counts in zip(names, frames.total(partial(_label_counts, names), merge), strict=True):
        repeats = np.ceil(counts * min(1.0, _TYPICAL_ROWS / max(counts.sum(), 1))).astype(int)
        typical = pd.Series(counts.index.repeat(repeats), dtype=object)
        if not _is_text(dtypes[name]):
            categories[name] = pd.CategoricalDtype(counts.index.tolist())
            typical = typical.astype(categories[name])
        if name != bare_column(reader.response):
            as_labels[name] = not is_numeric(read_variable(name, typical, uses[name]).values)
        elif binary:
            numbers, remarks = read_binary(name, typical)
            successes = dict(zip(typical, numbers, strict=True)) if remarks else None
        else:
            read_numbers(name, typical)  # for its errors and warnings
    return replace(reader, as_labels=as_labels, categories=categories, successes=successes), remarks
