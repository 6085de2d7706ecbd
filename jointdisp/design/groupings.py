"""Factors with an effect for each level, absorbed or random, which never become columns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..tools.elimination import Crossing, Elimination
from ..tools.typing import Array


@dataclass(frozen=True)
class Grouping:
    name: str
    """As in "firm" or "disp.re(school)"."""
    part: str
    variables: list[str]
    is_random: bool
    levels: pd.Index
    codes: Array
    """Each row's level, or -1 for a new one."""
    left_out: pd.Index
    """The levels that lost all their rows for telling nothing."""

    def is_nested_in(self, clusters: Array) -> bool:
        """Whether each level lies within one cluster."""
        home = np.zeros(len(self.levels), dtype=clusters.dtype)
        home[self.codes] = clusters
        return bool((home[self.codes] == clusters).all())

    def split_by(self, copies: Array) -> Grouping:
        """With a level of its own for each copy of a level."""
        codes, distinct = pd.factorize(self.codes * (copies.max() + 1) + copies)
        return replace(self, codes=codes, levels=pd.RangeIndex(len(distinct)))


class Groups:
    """The groupings of one part, the largest first. Vectors hold all their levels in turn."""

    def __init__(self, groupings: Sequence[Grouping]) -> None:
        self.groupings = sorted(groupings, key=lambda grouping: -len(grouping.levels))
        sizes = [len(grouping.levels) for grouping in self.groupings]
        edges = np.cumsum([0, *sizes]).tolist()
        names = (grouping.name for grouping in self.groupings)
        self.slices = dict(zip(names, map(slice, edges, edges[1:]), strict=True))
        self.size = edges[-1]
        self.is_random = np.repeat([grouping.is_random for grouping in self.groupings], sizes)

    def __reduce__(self) -> Any:
        return Groups, (self.groupings,)

    @property
    def absorbed(self) -> list[Grouping]:
        return [grouping for grouping in self.groupings if not grouping.is_random]

    @property
    def random(self) -> list[Grouping]:
        return [grouping for grouping in self.groupings if grouping.is_random]

    def with_codes(self, codes: Mapping[str, Array]) -> Groups:
        return Groups([replace(g, codes=codes[g.name]) for g in self.groupings])

    def on_rows(self, rows: Any) -> Groups:
        return self.with_codes({g.name: g.codes[rows] for g in self.groupings})

    @cached_property
    def places(self) -> list[Array]:
        """For each grouping, where each row's level stands in a vector, or -1."""
        return [
            np.where(g.codes < 0, -1, g.codes + self.slices[g.name].start) for g in self.groupings
        ]

    def spread(self, values: Array) -> Array:
        """The sum of the values of each row's levels; a new level has 0."""
        padded = np.concatenate([values, np.zeros((1, *values.shape[1:]))])
        first, *others = (padded.take(places, axis=0) for places in self.places)
        return sum(others, first)

    @cached_property
    def crossing(self) -> Crossing:
        return Crossing(self.places, len(self.groupings[0].levels), self.size)

    @cached_property
    def pinned(self) -> Array:
        """The absorbed levels that are held at 0, so that the others are determined."""
        pinned = np.zeros(self.size, dtype=bool)
        if self.absorbed and self.random:
            pinned[~self.is_random] = Groups(self.absorbed).pinned
        elif self.absorbed:
            pinned = self.crossing.redundant(~pinned)
        return pinned

    @property
    def rank(self) -> int:
        """The number of absorbed effects that are estimated."""
        return int((~self.is_random & ~self.pinned).sum())

    @cached_property
    def _unweighted(self) -> Elimination:
        ones = np.ones(len(self.places[0]))
        return self.crossing.weighted(ones, 0.0, self.pinned | self.is_random)

    def regress(self, values: Array) -> Array:
        """The absorbed effects in a least-squares fit to each column."""
        return self._unweighted.solve(self.crossing.transposed @ values)

    def null_vector(self) -> Array:
        """Effects that cancel in these rows, and almost surely in no row that they cannot tell."""
        values = self.pinned * np.random.default_rng(0).uniform(1, 2, self.size)
        return values - self.regress(self.spread(values)) if values.any() else values


def by_part(groupings: Sequence[Grouping]) -> dict[str, Groups]:
    keys = dict.fromkeys(grouping.part for grouping in groupings)
    return {key: Groups([g for g in groupings if g.part == key]) for key in keys}
