"""Warnings, and their delivery to the caller's line."""

from __future__ import annotations

import os
import sys
import warnings
from types import FrameType

from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

__all__ = ["ConvergenceWarning", "ValueWarning", "warn"]

_PACKAGE = os.path.dirname(__file__) + os.sep


def warn(message: str, category: type[Warning] = ValueWarning) -> None:
    """Warn, pointing at the first frame outside the package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
