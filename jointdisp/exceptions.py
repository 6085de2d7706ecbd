"""Warnings, and their delivery to the caller's line."""

import contextlib
import functools
import os
import sys
import warnings
from types import FrameType

from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

__all__ = ["ConvergenceWarning", "ValueWarning", "warn"]

# Decorators and cached properties put frames of the standard library between our own.
_INSIDE = (os.path.dirname(__file__) + os.sep, contextlib.__file__, functools.__file__)


def warn(message: str, category: type[Warning] = ValueWarning) -> None:
    """Warn, pointing at the first frame outside the package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_INSIDE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
