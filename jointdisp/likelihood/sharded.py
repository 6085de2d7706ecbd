"""A likelihood whose rows are on Dask workers. Each sum over them is one pass over the shards."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ..design.scaled_columns import Columns
from ..design.shards import Shard
from ..tools.parallel import added
from ..tools.typing import Array
from .dependence import Dependence
from .log_likelihood import Likelihood
from .point import Point, Totals, on_other_rows
from .predictor import Predictor
from .sharded_clusters import ShardedClusters

Source = Callable[[Shard], Likelihood]


def _with_picks(
    source: Source, picks: list[tuple[Array, Array | None]], shard: Shard
) -> Likelihood:
    """Each part has some of the source's columns, times any rotation."""
    likelihood, columns = source(shard), []
    for predictor, (index, rotation) in zip(likelihood.predictors, picks, strict=True):
        own = (
            predictor.columns
            if len(index) == len(predictor.columns)
            else predictor.columns.select(index)
        )
        columns.append(own if rotation is None else own.rotated(rotation))
    return likelihood.with_columns(columns)


def _mixed(source: Source, matrices: Sequence[Array], shard: Shard) -> Likelihood:
    return source(shard).mixed(matrices)


def _of_shard(source: Source, function: Callable[..., Any], arguments: Any, shard: Shard) -> Any:
    return function(source(shard), *arguments)


def _thinned(stride: int, shard: Shard) -> Shard:
    return shard.on_rows(slice(-shard.first % stride, None, stride))


def _of_all(
    source: Source, function: Callable[..., Any], arguments: Any, shards: list[Shard]
) -> Any:
    likelihood = source(shard := Shard.joined(shards))
    if shard.clusters:
        codes = np.column_stack([pd.factorize(way)[0] for way in shard.clusters])
        likelihood = replace(likelihood, dependence=Dependence(codes))
    return function(likelihood, *arguments)


def _weighted_scores(source: Source, place: Array, shard: Shard) -> Array:
    likelihood = source(shard)
    scores = Point(likelihood, place, evaluated=False).scores()
    return scores if likelihood.weights is None else scores * likelihood.weights[:, None]


@dataclass(frozen=True)
class ShardedLikelihood(Likelihood):
    """Its own arrays are empty."""

    rows: Any = field(kw_only=True)
    source: Source = field(kw_only=True)
    """From a shard to its likelihood of all the columns that the predictors' `index` counts."""
    total_weight: float = field(kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["nrows"] = self.rows.nrows

    @property
    def nobs(self) -> float:
        return self.total_weight

    @property
    def largest_response(self) -> float:
        return self.rows.largest_response

    @property
    def is_tall(self) -> bool:
        return True

    @property
    def on_shard(self) -> Source:
        picks = [(p.columns.index, p.columns.rotation) for p in self.predictors]
        return partial(_with_picks, self.source, picks)

    def at(self, coefficients: Array) -> Point:
        return ShardedPoint(self, coefficients)

    def across(self, function: Callable[..., Any], *arguments: Any, merge: Any = added) -> Any:
        return self.rows.shards.total(partial(_of_shard, self.on_shard, function, arguments), merge)

    def at_hand(self, function: Callable[..., Any], *arguments: Any, stride: int = 0) -> Any:
        """The rows meet on one worker. If those are all, they bring their clusters."""
        shards, stride = self.rows.shards, stride or self.sample_stride
        if stride > 1:
            shards = shards.map(partial(_thinned, stride))
        elif isinstance(self.dependence, ShardedClusters):
            shards = self.dependence.shards
        return shards.on_one_worker(partial(_of_all, self.on_shard, function, arguments))

    def with_columns(self, columns: Iterable[Columns]) -> ShardedLikelihood:
        return replace(
            self, predictors=tuple(map(Predictor.with_columns, self.predictors, columns))
        )

    def mixed(self, matrices: Sequence[Array]) -> Likelihood:
        mixed: Any = super().mixed(matrices)
        return replace(mixed, source=partial(_mixed, self.on_shard, matrices))

    def _no_rows(self, *arguments: Any, **options: Any) -> NoReturn:
        raise ValueError("This needs all rows in memory, and does not apply to a Dask DataFrame.")

    block = scales = on_rows = with_response = rough_mean = _no_rows


class ShardedPoint(Point):
    likelihood: ShardedLikelihood
    sums_whole = True

    def across(self, function: Callable[..., Any], *arguments: Any, merge: Any = added) -> Any:
        given = self.coefficients, self._whole, function, *arguments
        return self.likelihood.across(on_other_rows, *given, merge=merge)

    def totals(self, with_information: bool) -> Totals:
        return self.across(Point.totals, with_information, merge=operator.add)

    def _sum(self, kind: str, left: list[Array] | None, right: list[Array] | None) -> Array:
        return self.across(Point._sum, kind, left, right)

    def tether_information(self) -> Array:
        return self.across(Point.tether_information)

    def score_products(self) -> Array:
        return self.across(Point.score_products)

    def score_covariance(self, dependence: Dependence, correct: bool = True) -> Array:
        if not isinstance(dependence, ShardedClusters):
            return super().score_covariance(dependence)
        scores = partial(_weighted_scores, self.likelihood.on_shard, self.coefficients)
        return dependence.summed_covariance(scores, correct)
