"""Passes over the partitions of a Dask frame. No other module builds a graph."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple
from uuid import uuid4

import pandas as pd

from ..exceptions import held_warnings, warn
from .naming import ROWS_DESCRIBED, some_rows
from .parallel import added, run_task
from .progress import tick

Merge = Callable[[Any, Any], Any]

_MERGED_AT_ONCE = 16
# An exchange has a task for each partition and bucket.
MOST_BUCKETS = 32
# Partitions are kept between passes if they take this share of the workers' memory at most. Beyond
# it, spilling them to disk costs as much as reading them again. Without workers, so many bytes.
_KEPT_SHARE, _KEPT_LOCALLY = 0.25, 2**28


def is_dask(data: Any) -> bool:
    """Whether it is a Dask DataFrame or Series; this does not import Dask."""
    return type(data).__module__.startswith("dask") and hasattr(data, "map_partitions")


class _Outcome(NamedTuple):
    """Bad input is returned and not raised, so that its report covers all partitions."""

    value: Any
    errors: list[Exception]
    warnings: list[Warning]


def _combined(problems: list[Any]) -> list[Any]:
    """One of each kind of problem, which counts the rows of all."""
    kinds: dict[str, Any] = {}
    for problem in problems:
        known = kinds.setdefault(kind := _kind_of(problem), problem)
        first, more = (ROWS_DESCRIBED.search(str(each)) for each in (known, problem))
        if known is not problem and first and more:
            total = sum(int(found["count"].replace(",", "")) for found in (first, more))
            text = str(known).replace(first[0], some_rows(total, first["label"]), 1)
            kinds[kind] = type(known)(text)
    return list(kinds.values())


def _kind_of(problem: Exception) -> str:
    """Its words, less the rows and the first bad value."""
    return re.sub(r"the value \S+", "", ROWS_DESCRIBED.sub("", str(problem)))


class _Task:
    """Dask would search a plain function's arguments for collections, and hash them."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.function, self.arguments = function, arguments

    def __call__(self, *inputs: Any) -> Any:
        return run_task(self.function, *self.arguments, *inputs)


def _applied(steps: Sequence[Callable[[Any], Any]], value: Any) -> Any:
    """None stands for a partition without rows."""
    for step in steps:
        value = None if value is None else step(value)
    return value


def _attempted(steps: Sequence[Callable[[Any], Any]], value: Any) -> _Outcome:
    with held_warnings() as held:
        try:
            return _Outcome(_applied(steps, value), [], held)
        except (ValueError, TypeError) as error:
            return _Outcome(None, [error], [])


def _merged(merge: Merge, *outcomes: _Outcome) -> _Outcome:
    values = [outcome.value for outcome in outcomes if outcome.value is not None]
    errors = _combined([error for outcome in outcomes for error in outcome.errors])[:1]
    warnings = _combined([warning for outcome in outcomes for warning in outcome.warnings])
    return _Outcome(reduce(merge, values) if values else None, errors, warnings)


def _numbered(number: int, *values: Any) -> tuple[Any, ...]:
    return number, *values


def _present(*values: Any) -> list[Any]:
    return [value for value in values if value is not None]


def _pieces(count: int, steps: Sequence[Callable[[Any], Any]], value: Any) -> tuple[Any, ...]:
    return tuple(_applied(steps, value) or [None] * count)


def _bucket(number: int, *pieces: Any) -> tuple[int, list[Any]] | None:
    return (number, present) if (present := _present(*pieces)) else None


def _series(empty: pd.Series, steps: Sequence[Callable[[Any], Any]], value: Any) -> pd.Series:
    series = _applied(steps, value)
    return empty if series is None else series.rename(None)


def _delayed(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    from dask import delayed

    task = _Task(function, *arguments)
    return partial(_with_key, delayed(task, name=_key(), traverse=False, **options))


def _key() -> str:
    return f"jointdisp-{uuid4().hex}"


def _with_key(task: Any, *inputs: Any) -> Any:
    return task(*inputs, dask_key_name=_key())


def _active_client() -> Any:
    """That of the current scheduler, or None if the scheduler is local."""
    from dask.base import get_scheduler

    owner = getattr(get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "scheduler_info") else None


@dataclass(frozen=True, eq=False)
class Partitions:
    """Lazy values, each of which a worker makes from its source by the `steps`."""

    sources: list[Any]
    steps: tuple[Callable[[Any], Any], ...] = ()
    kept: tuple[Any, Partitions] | None = None
    """The client whose workers hold the sources, and the way to them for any other."""

    @classmethod
    def of(cls, frame: Any) -> Partitions:
        """The number and the pandas frame of each partition."""
        return cls([_delayed(_numbered, at)(part) for at, part in enumerate(frame.to_delayed())])

    def __len__(self) -> int:
        return len(self.sources)

    def __deepcopy__(self, memo: dict[int, Any]) -> Partitions:
        return self

    def map(self, function: Callable[[Any], Any]) -> Partitions:
        kept = self.kept and (self.kept[0], self.kept[1].map(function))
        return replace(self, steps=(*self.steps, function), kept=kept)

    def _each(self, function: Callable[..., Any], *arguments: Any, **options: Any) -> list[Any]:
        is_stale = self.kept is not None and self.kept[0] is not _active_client()
        usable = self.kept[1] if self.kept and is_stale else self
        return list(map(_delayed(function, *arguments, usable.steps, **options), usable.sources))

    def keep(self, size: float = 0.0) -> Partitions:
        """Held on the workers from now on, if `size` bytes fit there with room to spare."""
        from dask import persist

        room: float = _KEPT_LOCALLY
        if (client := _active_client()) is not None:
            workers = client.scheduler_info(n_workers=-1)["workers"].values()
            room = _KEPT_SHARE * sum(worker["memory_limit"] or 0 for worker in workers) or room
        if size > room:
            return self
        return Partitions(list(persist(*self._each(_applied))), (), (client, self))

    def total(self, function: Callable[[Any], Any], merge: Merge = added) -> Any:
        """`function` of every value, merged on the workers in a fixed order. This is one pass."""
        level = self.map(function)._each(_attempted)
        while len(level) > 1:
            starts, task = range(0, len(level), _MERGED_AT_ONCE), _delayed(_merged, merge)
            level = [task(*level[at : at + _MERGED_AT_ONCE]) for at in starts]
        return _reported(level[0])

    def on_one_worker(self, function: Callable[[list[Any]], Any]) -> Any:
        """`function` of the list of all values, which must be small."""
        together = _delayed(_present)(*self._each(_applied))
        return _reported(_delayed(_attempted, [function])(together))

    def exchanged(self, split: Callable[[Any], list[Any]], buckets: int) -> Partitions:
        """Each value is `split` in a piece for each bucket, whose value is (number, pieces)."""
        pieces = zip(*self.map(split)._each(_pieces, buckets, nout=buckets), strict=True)
        return Partitions([_delayed(_bucket, number)(*some) for number, some in enumerate(pieces)])

    def as_series(self, like: Any) -> Any:
        """The Dask Series of values that are Series of numbers, with labels of a frame's type."""
        from dask.dataframe import from_delayed

        empty = pd.Series(index=like._meta.index, dtype=float)
        return from_delayed(self._each(_series, empty), meta=empty, verify_meta=False)


def _reported(task: Any) -> Any:
    tick("Passing over the partitions")
    value, errors, warnings = task.compute()
    if errors:
        raise errors[0]
    for warning in warnings:
        warn(str(warning), type(warning))
    return value


def map_frame(frame: Any, function: Callable[[pd.DataFrame], pd.Series]) -> Any:
    """The lazy Series of numbers that `function` gives for each partition."""
    return frame.map_partitions(_Task(function), meta=function(frame._meta))
