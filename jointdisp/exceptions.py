"""Warnings, and their delivery to the caller's line."""

import contextlib
import functools
import os
import sys
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from types import FrameType

from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

__all__ = ["ConvergenceWarning", "ValueWarning", "held_warnings", "warn"]

# Decorators and cached properties put frames of the standard library between our own.
_INSIDE = (os.path.dirname(__file__) + os.sep, contextlib.__file__, functools.__file__)
_HELD: ContextVar[list[Warning] | None] = ContextVar("warnings", default=None)


@contextlib.contextmanager
def held_warnings() -> Iterator[list[Warning]]:
    """Collect this thread's calls of `warn`; the standard library's way affects all threads."""
    held: list[Warning] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def warn(message: str, category: type[Warning] = ValueWarning) -> None:
    """Warn, pointing at the first frame outside the package."""
    if (held := _HELD.get()) is not None:
        return held.append(category(message))
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_INSIDE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
