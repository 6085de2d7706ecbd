"""The rows of a model on a Dask frame: a shard of arrays for each partition, on the workers."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..tools.partitions import Partitions
from ..tools.typing import Array
from .dataset import Dataset
from .factors import as_numbers, as_plain
from .part import Part, assemble_parts
from .reading import Reader
from .table import Rows, Table, describe_rows

CHANGED_ROWS = (
    "The Dask DataFrame gave other rows than when the model was built: its files have changed, or "
    "it is random. Give it a seed or call persist() on it, and build the model again."
)


class Shard(NamedTuple):
    endog: Array
    designs: dict[str, Array]
    options: dict[str, Array]
    labels: pd.Index
    clusters: list[Array]
    first: int
    """The position of its first row among those of all shards."""

    def on_rows(self, rows: slice) -> Shard:
        """A copy, which does not keep the other rows alive."""

        def taken(arrays: Mapping[str, Array]) -> dict[str, Array]:
            return {name: values[rows].copy("F") for name, values in arrays.items()}

        clusters = [way[rows] for way in self.clusters]
        designs, options = taken(self.designs), taken(self.options)
        return Shard(self.endog[rows].copy(), designs, options, self.labels[rows], clusters, 0)

    @classmethod
    def joined(cls, shards: Sequence[Shard]) -> Shard:
        endogs, designs, options, labels, clusters, _ = zip(*shards, strict=True)

        def stacked(arrays: Sequence[Mapping[str, Array]]) -> dict[str, Array]:
            return {name: np.concatenate([a[name].T for a in arrays], -1).T for name in arrays[0]}

        ways = [np.concatenate(way) for way in zip(*clusters, strict=True)]
        index = labels[0].append(list(labels[1:]))
        return cls(np.concatenate(endogs), stacked(designs), stacked(options), index, ways, 0)


class Census(NamedTuple):
    """By which a later pass knows a partition again."""

    first: int
    nrows: int
    checksum: int


def checksum(y: Array) -> int:
    """Exact in any order, and blind to the last digits, in which processors may differ."""
    return int(y.astype(np.float32).view(np.uint32).sum(dtype=np.uint64))


def _cluster_labels(name: str, table: Table, rows: Rows) -> Array:
    column = rows.take(table.column(name, "groups"))
    if (unknown := column.isna().to_numpy()).any():
        raise ValueError(
            f"groups is missing in {describe_rows(unknown, rows.index)}. "
            "Give those rows a label, or leave them out of the model."
        )
    plain = column.astype(object).infer_objects() if column.dtype.kind not in "fiub" else column
    return np.asarray(plain)


def build_shard(
    reader: Reader,
    parts: Mapping[str, Part],
    census: Mapping[int, Census] | None,
    groups: Sequence[str],
    numbered: tuple[int, pd.DataFrame],
) -> Shard | None:
    (number, frame), factors = (
        numbered,
        {c: f for p in parts.values() for c, f in p.factors.items()},
    )
    sample, options, kept = reader.read(frame)
    variables, index, response = sample.variables, sample.index, reader.factors[reader.response]
    y = np.empty(0)
    if len(index):
        values = as_plain(response.run(variables, index), response.code, len(index))
        y = as_numbers(values, response.code, index).flatten()
    known = Census(0, len(y), checksum(y)) if census is None else census[number]
    if known.nrows != len(y) or abs(known.checksum - checksum(y)) > len(y):
        raise ValueError(CHANGED_ROWS)
    if not len(y):
        return None
    values = {code: f.evaluate(variables, index, "fitted") for code, f in factors.items()}
    clusters = [
        _cluster_labels(name, Table(frame), sample.rows.where(kept.mask)) for name in groups
    ]
    return Shard(y, assemble_parts(parts, values, len(y)), options, index, clusters, known.first)


def with_shard(dataset: Dataset, built: Mapping[str, list[str]], shard: Shard) -> Dataset:
    """A data set without rows, given those of a shard whose columns have the names `built`."""
    designs = {}
    for key, part in dataset.parts.items():
        if part.recipes is not None and not any(part.recipes):  # an intercept, or a shared shape
            designs[key] = np.ones((len(shard.endog), len(part)))
        elif part.names == built[key]:
            designs[key] = shard.designs[key]
        else:
            designs[key] = shard.designs[key].T[pd.Index(built[key]).get_indexer(part.names)].T
    rows = Rows(shard.labels, True)
    return replace(dataset, endog=shard.endog, designs=designs, options=shard.options, rows=rows)


@dataclass(frozen=True, eq=False)
class ShardedRows:
    shards: Partitions
    nrows: int
    frame: Any
    columns: list[Any]
    """Those of the frame that the model reads."""
    reader: Reader
    parts: dict[str, Part]
    steps: tuple[Callable[[Shard], Shard], ...] = ()
    """What has been done to the shards since they were built."""
    largest_response: float = np.nan

    def __deepcopy__(self, memo: dict[int, Any]) -> ShardedRows:
        return self

    def filling(self, dataset: Dataset) -> Callable[[Shard], Dataset]:
        """The way from a shard to this data set with its rows. It can travel to a worker."""
        built = {key: part.names for key, part in self.parts.items()}
        return partial(with_shard, replace(dataset, sharded=None), built)

    def mapped(self, step: Callable[[Shard], Shard]) -> ShardedRows:
        return replace(self, shards=self.shards.map(step), steps=(*self.steps, step))

    def kept(self) -> ShardedRows:
        width = sum(map(len, self.parts.values())) + len(self.reader.per_row) + 2
        return replace(self, shards=self.shards.keep(8.0 * width * self.nrows))

    def with_clusters(self, groups: Sequence[str]) -> Partitions:
        """The shards with cluster labels. Dask may split the rows otherwise for further columns."""
        keys = {str(key): key for key in self.frame.columns}
        for name in groups:
            Table(self.frame._meta).column(name, "groups")
        wider = self.frame[list(dict.fromkeys([*self.columns, *(keys[name] for name in groups)]))]
        shards = Partitions.of(wider).map(
            partial(build_shard, self.reader, self.parts, None, groups)
        )
        for step in self.steps:
            shards = shards.map(step)
        return shards
