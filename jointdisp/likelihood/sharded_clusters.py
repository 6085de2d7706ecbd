"""Clusters that may span partitions. Their sums are completed on the workers, bucket by bucket."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..design.shards import CHANGED_ROWS, Shard, ShardedRows
from ..tools.partitions import MOST_BUCKETS, Partitions
from ..tools.typing import Array
from .dependence import Dependence, over_ways

Scores = Callable[[Shard], Array]


def _bucket_of(labels: Array, buckets: int) -> Array:
    """Whole numbers are floats in a partition that has a missing value, and must hash alike."""
    plain = labels.astype(float) + 0.0 if labels.dtype.kind in "fiub" else labels
    return pd.util.hash_array(plain, categorize=False) % np.uint64(buckets)


def _partial_sums(scores: Scores, buckets: int, shard: Shard) -> list[Any]:
    """For each bucket and way, the sums of this shard's rows in each cluster."""
    frame, ways, by_way = pd.DataFrame(scores(shard)), [[way] for way in shard.clusters], []
    for labels in ways + [shard.clusters] * (len(ways) == 2):
        sums = frame.groupby(labels, sort=False).sum()
        places = _bucket_of(np.asarray(sums.index.get_level_values(0)), buckets)
        by_way.append([sums[places == bucket] for bucket in range(buckets)])
    return list(zip(*by_way, strict=True))


def _products(bucket: tuple[int, list[Any]]) -> list[tuple[int, Array]]:
    found = []
    for pieces in zip(*bucket[1], strict=True):
        stacked = pd.concat([piece for piece in pieces if len(piece)] or pieces[:1])
        sums = (
            stacked.groupby(level=list(range(stacked.index.nlevels)), sort=False).sum().to_numpy()
        )
        found.append((len(sums), sums.T @ sums))
    return found


def _by_way(shards: Partitions, scores: Scores) -> list[tuple[int, Array]]:
    """The number of clusters, and the sum of the outer products of their scores."""
    buckets = min(len(shards), MOST_BUCKETS)
    return shards.exchanged(partial(_partial_sums, scores, buckets), buckets).total(_products)


def _ones(shard: Shard) -> Array:
    return np.ones((len(shard.endog), 1))


def _size(shard: Shard) -> int:
    return len(shard.endog)


@dataclass(frozen=True)
class ShardedClusters(Dependence):
    shards: Partitions = field(kw_only=True)
    counts: list[int] = field(kw_only=True)

    @classmethod
    def read(cls, rows: ShardedRows, groups: Sequence[str]) -> ShardedClusters:
        shards = rows.with_clusters(groups)
        if shards.total(_size) != rows.nrows:
            raise ValueError(CHANGED_ROWS)
        return cls(shards=shards, counts=[n for n, _ in _by_way(shards, _ones)[: len(groups)]])

    @property
    def is_independent(self) -> bool:
        return False

    @property
    def cluster_counts(self) -> list[int]:
        return self.counts

    def summed_covariance(self, scores: Scores, correct: bool) -> Array:
        """`covariance`, for the weighted scores that a function gives for each shard."""
        return over_ways(_by_way(self.shards, scores), correct)
