"""Exact quantiles of numbers in partitions, by a sort among the workers."""

from functools import partial
from typing import Any

import numpy as np

from .partitions import MOST_BUCKETS, Partitions
from .typing import Array


def _thinned(count: int, *values: Array) -> Array:
    """Evenly spaced ones, which need only be good enough to balance the buckets."""
    distinct = np.unique(np.concatenate(values))
    return distinct[:: max(len(distinct) // count, 1)]


def _split(limits: Array, values: Array) -> list[Any]:
    distinct, counts = np.unique(values, return_counts=True)
    cuts = distinct.searchsorted(limits)
    return list(zip(np.split(distinct, cuts), np.split(counts, cuts), strict=True))


def _sorted(is_distinct: bool, bucket: tuple[int, list[Any]]) -> tuple[int, Array, Array]:
    """The bucket's number, its distinct values, and how many values lie at or below each."""
    values, counts = map(np.concatenate, zip(*bucket[1], strict=True))
    distinct, places = np.unique(values, return_inverse=True)
    weights = np.ones(len(distinct)) if is_distinct else np.bincount(places, counts)
    return bucket[0], distinct, np.cumsum(weights)


def _sizes(buckets: int, bucket: tuple[int, Array, Array]) -> Array:
    return (np.arange(buckets) == bucket[0]) * bucket[2][-1:].sum()


def _picked(ranks: Array, starts: Array, bucket: tuple[int, Array, Array]) -> Array:
    """The values at those of the ranks that it holds, and 0 at the others."""
    number, distinct, reached = bucket
    own, values = ranks - starts[number], np.zeros(ranks.shape)
    inside = (own >= 0) & (ranks < starts[number + 1])
    values[inside] = distinct[reached.searchsorted(own[inside], side="right")]
    return values


def quantiles(values: Partitions, shares: Array, is_distinct: bool) -> Array:
    """Those of np.quantile, of all the values or of the distinct ones."""
    if not len(shares):
        return shares
    sketch = partial(_thinned, 4 * MOST_BUCKETS)
    limits = _thinned(min(len(values), MOST_BUCKETS), values.total(sketch, sketch))[1:]
    buckets = values.exchanged(partial(_split, limits), len(limits) + 1)
    buckets = buckets.map(partial(_sorted, is_distinct)).keep()
    starts = np.r_[0, np.cumsum(buckets.total(partial(_sizes, len(limits) + 1)))]
    places = shares * (starts[-1] - 1)
    ranks = np.array([np.floor(places), np.ceil(places)])
    below, above = buckets.total(partial(_picked, ranks, starts))
    return below + (above - below) * (places - ranks[0])
