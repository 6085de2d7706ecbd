"""Parallel loops through joblib, and control of BLAS threads."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from .progress import counted, watched


class _BlasLimit:
    """One BLAS thread while any thread of this process is fitting."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._libraries: Any = None
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if self._libraries is None:
                self._libraries = ThreadpoolController().select(user_api="blas")
            if self._users == 0:
                self._limit = self._libraries.limit(limits=1)
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limit.restore_original_limits()


_ONE_BLAS_THREAD = _BlasLimit()


@contextmanager
def numerics() -> Iterator[None]:
    """The setting for all numerical work; also a decorator, as ``@numerics()``.

    The matrices are too narrow for BLAS threads to pay, and one thread makes results independent
    of the number of workers. Floating-point warnings are off because trial points may overflow:
    the solvers test for finite values themselves. Work that takes long shows its progress.
    """
    with _ONE_BLAS_THREAD, np.errstate(all="ignore"), watched():
        yield


def _run(function: Callable[[Any], Any], item: Any) -> Any:
    with watched(silent=True), numerics():
        return function(item)


def parallel_map(
    function: Callable[[Any], Any],
    items: Sequence[Any],
    n_jobs: int | None,
    description: str,
    per_item: int = 1,
) -> list[Any]:
    """`function` of each item, in order, on joblib's active backend; the bar counts `per_item`."""
    from joblib import Parallel, delayed

    tasks = (delayed(_run)(function, item) for item in items)
    try:
        results = Parallel(n_jobs=n_jobs, return_as="generator")(tasks)
    except ValueError as error:
        if "return_as" not in str(error):
            raise
        results = Parallel(n_jobs=n_jobs)(tasks)  # this backend cannot stream its results
    return counted(results, len(items), description, per_item)
