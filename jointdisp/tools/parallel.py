"""Parallel loops: over blocks of rows in threads, and over whole fits through joblib."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from .progress import counted, watched

# Python's lock serializes a share of each block, so that more threads would only queue for it.
_MOST_THREADS = 8
# A thread must have so many items to repay its start, and results wait for at most so many.
_ITEMS_PER_THREAD, _ITEMS_AHEAD = 2, 32

# glibc keeps free memory up to twice the largest array that was ever freed. Without this one, which
# is never touched, each block's temporaries go back to the system and their pages fault again.
np.empty(2**24, dtype=np.uint8)


class _BlasLimit:
    """One BLAS thread while any thread of this process is fitting."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._libraries: Any = None
        self._limit: Any = None
        self.granted = 1
        """The threads that BLAS had, which the caller's settings and joblib's workers limit."""

    def __enter__(self) -> None:
        with self._lock:
            if self._libraries is None:
                self._libraries = ThreadpoolController().select(user_api="blas")
            if self._users == 0:
                counts = [library.num_threads for library in self._libraries.lib_controllers]
                self.granted = min(counts, default=1)
                self._limit = self._libraries.limit(limits=1)
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limit.restore_original_limits()


_ONE_BLAS_THREAD = _BlasLimit()
_IS_ONE_OF_MANY = ContextVar("one of many", default=False)


@contextmanager
def numerics() -> Iterator[None]:
    """The setting for all numerical work; also a decorator, as ``@numerics()``.

    The matrices are too narrow for BLAS threads to pay, and one thread makes results independent
    of the number of workers. Floating-point warnings are off because trial points may overflow:
    the solvers test for finite values themselves. Work that takes long shows its progress.
    """
    with _ONE_BLAS_THREAD, np.errstate(all="ignore"), watched():
        yield


def run_task(function: Callable[..., Any], *arguments: Any, is_alone: bool = False) -> Any:
    """One of a loop's tasks. It shows no progress and, unless it `is_alone`, starts no threads."""
    token = _IS_ONE_OF_MANY.set(_IS_ONE_OF_MANY.get() or not is_alone)
    try:
        with watched(silent=True), numerics():
            return function(*arguments)
    finally:
        _IS_ONE_OF_MANY.reset(token)


def in_threads(function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
    """`function` of each item, in order, so that sums do not depend on the number of threads."""
    threads = min(_ONE_BLAS_THREAD.granted, len(items) // _ITEMS_PER_THREAD, _MOST_THREADS)
    if threads < 2 or _IS_ONE_OF_MANY.get():
        yield from map(function, items)
        return

    def quietly(item: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(item)

    # A pool that outlived the call would hang in a forked process.
    with ThreadPoolExecutor(threads) as pool:
        for some in range(0, len(items), batch := _ITEMS_AHEAD * threads):
            yield from pool.map(quietly, items[some : some + batch])


def added(first: Any, second: Any) -> Any:
    """The sum of two arrays or numbers, or of each pair in two tuples or lists of those."""
    if isinstance(first, tuple | list):
        return [added(*pair) for pair in zip(first, second, strict=True)]
    return first + second


def highest(first: Any, second: Any) -> Any:
    """Of two tuples, the one whose first entry is larger."""
    return second if second[0] > first[0] else first


@watched()
def parallel_map(
    function: Callable[[Any], Any],
    items: Sequence[Any],
    n_jobs: int | None,
    description: str,
    per_item: int = 1,
) -> list[Any]:
    """`function` of each item, in order, on joblib's active backend; the bar counts `per_item`."""
    from joblib import Parallel, delayed, effective_n_jobs

    is_alone = effective_n_jobs(n_jobs) == 1
    tasks = (delayed(run_task)(function, item, is_alone=is_alone) for item in items)
    try:
        results = Parallel(n_jobs=n_jobs, return_as="generator")(tasks)
    except ValueError as error:
        if "return_as" not in str(error):
            raise
        results = Parallel(n_jobs=n_jobs)(tasks)  # this backend cannot stream its results
    return counted(results, len(items), description, per_item)
