"""A data set from a formula and a Dask frame, whose rows stay on the workers."""

from __future__ import annotations

import itertools
import operator
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..tools.limits import MAX_DENSE_COEFFICIENTS, MAX_FACTOR_LEVELS
from ..tools.moments import Moments
from ..tools.partitions import Partitions, is_dask
from ..tools.typing import Array
from .aliasing import quick_triangle
from .columns import is_numeric
from .dataset import Dataset, check_options, finish, no_rows_left, read_options
from .expression import Labels
from .factors import Factor, declare_factor
from .formula import Panel
from .learning import before_dropping, first_values, learn_levels, learn_response
from .parsing import ParsedFormula, parse_formula
from .part import Part
from .reading import Reader, Taught, surveyed
from .scaled_columns import Columns, joined_triangles, row_blocks
from .shards import Census, Shard, ShardedRows, build_shard, checksum
from .syntax import bare_column
from .table import Rows, Table
from .teaching import teach_transforms
from .usage import reads_other_rows

# Far above the limit, so that the error about too many levels can usually say how many.
_MOST_LABELS = 50 * MAX_FACTOR_LEVELS


def _distinct(*labels: Any) -> Any:
    return pd.concat(map(pd.Series, labels)).drop_duplicates().iloc[:_MOST_LABELS].array


class _Seen(NamedTuple):
    """What some partitions have shown of one factor."""

    factor: Factor
    width: int
    labels: Labels | None = None
    everywhere: Any = None
    """The distinct labels, also of the rows that were dropped."""

    def joined(self, other: _Seen) -> _Seen:
        mine, its = self.factor, other.factor
        if self.width != other.width:
            raise ValueError(
                f"{mine.code!r} has other columns, or labels in place of numbers, in some "
                "partitions. Compute its values as a column of one type."
            )
        factor = replace(
            mine,
            row_wise=mine.row_wise and its.row_wise,
            fills_gaps=mine.fills_gaps or its.fills_gaps,
            keeps_integers=mine.keeps_integers or its.keeps_integers,
        )
        if self.labels is None or other.labels is None:
            return self._replace(factor=factor)
        labels = self.labels._replace(data=_distinct(self.labels.data, other.labels.data))
        return _Seen(factor, 0, labels, _distinct(self.everywhere, other.everywhere))


@dataclass(frozen=True)
class _Survey:
    sizes: dict[int, tuple[int, int]]
    """For each partition, its kept rows and their checksum."""
    counts: Array
    """All rows, the incomplete ones, and those without weight."""
    gaps: Counter[str]
    seen: dict[str, _Seen]
    label_variables: set[str]

    def __add__(self, other: _Survey) -> _Survey:
        both = {c: s.joined(other.seen[c]) for c, s in self.seen.items() if c in other.seen}
        sums = self.counts + other.counts, self.gaps + other.gaps, self.seen | other.seen | both
        return _Survey(
            self.sizes | other.sizes, *sums, self.label_variables | other.label_variables
        )

    def census(self) -> dict[int, Census]:
        firsts = itertools.accumulate((nrows for nrows, _ in self.sizes.values()), initial=0)
        return {at: Census(next(firsts), *size) for at, size in self.sizes.items()}


def _survey(reader: Reader, numbered: tuple[int, pd.DataFrame]) -> _Survey:
    (number, frame), seen, y = numbered, {}, np.empty(0)
    sample, options, kept = reader.read(frame)
    check_options(options, reader.per_row, sample.index)
    for code, factor in reader.factors.items() if len(sample.index) else ():
        factor = replace(factor, categories={})  # threads share the reader
        if code == reader.response:
            y, seen[code] = learn_response(factor, sample), _Seen(factor, 1)
        elif isinstance(found := first_values(factor, sample), Labels):
            everywhere = _distinct(before_dropping(factor, sample, found.data))
            seen[code] = _Seen(factor, 0, found._replace(data=_distinct(found.data)), everywhere)
        else:
            seen[code] = _Seen(factor, found.shape[1])
    labels = {
        name for name, values in sample.variables.items() if len(y) and not is_numeric(values)
    }
    counts = np.array([len(frame), kept.n_missing, kept.n_unweighted])
    return _Survey({number: (len(y), checksum(y))}, counts, kept.gaps, seen, labels)


def _require_row_wise(code: str, is_row_wise: bool) -> None:
    if not is_row_wise:
        raise ValueError(
            f"{code!r} depends on other rows, and a partition of a Dask DataFrame has only its "
            "own. Use center() or standardize(), or compute its values as a column."
        )


def _plain(labels: Any) -> Any:
    return labels if isinstance(labels, pd.Categorical) else np.asarray(labels)


def _coded(
    parsed: ParsedFormula, survey: _Survey, nrows: int, drop_cols: Sequence[str]
) -> tuple[dict[str, Factor], dict[str, Part], list[str]]:
    """The factors with their levels, the parts, and the terms that get no column."""
    factors, values = {}, {}
    contrasts: dict[str, Any] = {}
    for code, (taught, width, labels, everywhere) in survey.seen.items():
        _require_row_wise(code, taught.row_wise)
        factors[code], values[code], contrasts[code] = (
            Factor(**taught.state()),
            np.empty((0, width)),
            None,
        )
        if labels is not None:
            labels, contrasts[code] = labels._replace(data=_plain(labels.data)), labels.contrast
            learn_levels(factors[code], labels, nrows, partial(_plain, everywhere))
            factors[code].level_numbers(labels.data, "fitted")  # for its errors
    return factors, *parsed.parts(factors, values, contrasts, 0, drop_cols)


@dataclass(frozen=True)
class _Scatter:
    """A matrix by its moments, and by R of the QR decomposition of its centred columns."""

    moments: Moments
    triangle: Array

    @classmethod
    def of(cls, matrix: Array) -> _Scatter:
        moments = reduce(
            operator.add, (Moments.of(matrix[rows]) for rows in row_blocks(len(matrix)))
        )
        varying = np.flatnonzero((moments.low < moments.high) & (moments.spread < np.inf))
        spread = moments.spread[varying]
        own = quick_triangle(Columns(matrix, varying, moments.mean[varying], spread))
        triangle = np.zeros((matrix.shape[1],) * 2)
        triangle[: len(own), varying] = own * spread * np.sqrt(len(matrix))
        return cls(moments, triangle)

    def __add__(self, other: _Scatter) -> _Scatter:
        triangle = joined_triangles(self.triangle, other.triangle, self.moments.gap(other.moments))
        return _Scatter(self.moments + other.moments, triangle)

    def stand_in(self) -> Array:
        """A few rows with the same means, covariances and linear dependences."""
        moments, is_constant = self.moments, self.moments.low == self.moments.high
        mean = np.where(is_constant, moments.low, moments.mean)
        spread = self.triangle * ~is_constant * np.sqrt(len(self.triangle) / moments.count)
        spread[:, ~np.isfinite(moments.spread)] = np.inf  # for the error about such a column
        return np.asfortranarray(np.vstack([mean + spread, mean - spread]))


def _scatters(keys: list[str], shard: Shard) -> list[_Scatter]:
    return [_Scatter.of(shard.designs[key]) for key in keys]


def _stand_ins(parts: Mapping[str, Part], shards: Partitions) -> dict[str, Array]:
    distinct = {id(part): key for key, part in parts.items()}
    scatters = shards.total(partial(_scatters, list(distinct.values())))
    matrices = {key: scatter.stand_in() for key, scatter in zip(distinct, scatters, strict=True)}
    return {key: matrices[id(part)] for key, part in parts.items()}


def column_name(value: Any, option: str, frame: Any) -> str:
    """The name of a column that is given by its name or as it stands in the frame."""
    if isinstance(value, str):
        return value
    name = getattr(value, "name", None)
    if is_dask(value) and name in frame.columns and frame[name]._name == value._name:
        return str(name)
    raise ValueError(
        f"With a Dask DataFrame, {option} takes the name of a column. Add its values to the frame "
        "with assign()."
    )


def _subset(frame: Any, subset: Any) -> Any:
    if not is_dask(frame) or frame.ndim != 2:
        raise TypeError("A formula needs named columns: pass a Dask DataFrame, not a Series.")
    if subset is not None and not (is_dask(subset) and subset.dtype.kind == "b"):
        raise ValueError("With a Dask DataFrame, subset takes a mask such as frame['x'] > 0.")
    return frame if subset is None else frame[subset]


def _refuse_effects(parsed: ParsedFormula) -> None:
    smooths = [code for codes in parsed.smooths.values() for code in codes]
    if terms := [grouping.name for grouping in parsed.groupings] + smooths:
        raise ValueError(
            f"absorb=, re() and s() need all rows in memory, so {terms[0]!r} does not apply to a "
            "Dask DataFrame. Use C(g), and for a curve cr(x, df=5, constraints='center')."
        )


def _require_room(parts: Mapping[str, Part], nrows: int) -> None:
    if (
        max(map(len, parts.values())) > nrows
        or sum(map(len, parts.values())) > MAX_DENSE_COEFFICIENTS
    ):
        raise ValueError(
            "A model of a Dask DataFrame needs more rows than columns, and takes at most "
            f"{MAX_DENSE_COEFFICIENTS:,} columns. Use fewer terms, or pass frame.compute()."
        )


def dataset_from_dask(
    formula: str,
    frame: Any,
    per_row: Mapping[str, Any],
    environment: Mapping[str, Any],
    missing: str,
    subset: Any,
    further: Mapping[str, str],
    binary: bool,
    panel: Panel,
    drop_cols: Sequence[str],
) -> Dataset:
    """As `dataset_from_formula`. A pass each finds the kinds of text, levels and moments."""
    per_row = {
        name: value if np.isscalar(value) else column_name(value, name, frame)
        for name, value in per_row.items()
        if value is not None
    }
    frame = _subset(frame, subset)
    empty = Table(frame._meta)
    parsed = parse_formula(formula, empty, 0, per_row, environment, further, panel)
    _refuse_effects(parsed)
    declared = (
        declare_factor(c, empty.names, environment) for c in [parsed.response, *parsed.codes]
    )
    taught: dict[str, Factor] = {factor.code: Taught(**factor.state()) for factor in declared}
    for code, factor in taught.items():
        is_plain = bare_column(code) is not None
        _require_row_wise(code, is_plain or not reads_other_rows(code, factor.variables))
    as_labels = {name: all(uses) for name, uses in parsed.as_labels.items() if name in empty}
    options, sources = read_options(per_row, Rows(empty.index, True), empty)
    columns = [key for key in frame.columns if str(key) in [*as_labels, *sources.values()]]

    frames, reader = (
        Partitions.of(frame[columns]),
        Reader(taught, parsed.response, sources, missing, as_labels),
    )
    reader, remarks = surveyed(reader, frames, empty, parsed.as_labels, binary)
    teach_transforms(reader, frames)
    survey = frames.total(partial(_survey, reader))
    if not (nrows := sum(size for size, _ in survey.sizes.values())):
        raise no_rows_left(survey.gaps, survey.counts[0])
    factors, parts, aliased = _coded(parsed, survey, nrows, drop_cols)
    _require_room(parts, nrows)
    reader = replace(reader, factors={c: Taught(**f.state()) for c, f in factors.items()})
    shards = frames.map(partial(build_shard, reader, parts, survey.census(), ()))
    sharded = ShardedRows(shards, nrows, frame, columns, reader, parts).kept()

    used = dict.fromkeys(name for part in parts.values() for name in part.variables)
    draft = Dataset(
        endog=np.empty(0),
        endog_name=bare_column(parsed.response) or parsed.response,
        parts=parts,
        designs=_stand_ins(parts, sharded.shards),
        options=options,
        option_sources=sources,
        rows=Rows(pd.RangeIndex(0), False),
        n_missing=int(survey.counts[1]),
        n_unweighted=int(survey.counts[2]),
        aliased=aliased,
        formula=formula,
        label_variables=[name for name in used if name in survey.label_variables],
        remarks=remarks,
    )
    return replace(finish(draft).without_rows(), sharded=sharded)
