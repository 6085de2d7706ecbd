"""Saved models and results: a format version, a kind and a state of built-in types.

Every saved file names `restore`, so that function keeps its name and its module for good.
A change to any state raises `FORMAT` and adds a step to `_MIGRATIONS`.
"""

from __future__ import annotations

import copy
import importlib
import os
import pickle
import uuid
from collections.abc import Callable
from typing import Any, ClassVar

from ..plain import decode, encode, require_decodable
from .migrations import from_format_1

FORMAT = 2
_MIGRATIONS: dict[int, Callable[[str, dict[str, Any]], dict[str, Any]]] = {1: from_format_1}
"""For each older format, the step from its decoded state to that of the next one."""
_KINDS = {
    "joint model": ("jointdisp.model", "JointModel"),
    "joint": ("jointdisp.results.joint", "JointResults"),
    "measurement model": ("jointdisp.measurement", "MeasurementErrorModel"),
    "measurement": ("jointdisp.measurement.results", "MeasurementErrorResults"),
}


def restore(version: int, kind: str, *contents: Any) -> Any:
    """Rebuild a saved object."""
    if version > FORMAT:
        raise ValueError(
            f"This file has format {version}, and this jointdisp reads up to format {FORMAT}. "
            "Upgrade jointdisp to open it."
        )
    state = decode(contents[0])
    for older in range(version, FORMAT):
        state = _MIGRATIONS[older](kind, state)
    module, name = _KINDS[kind]
    return getattr(importlib.import_module(module), name)._from_state(state)


class Saveable:
    """Pickling and deep copying through `_state` and `_from_state`."""

    _kind: ClassVar[str]

    def _state(self) -> dict[str, Any]:
        raise NotImplementedError

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Any:
        raise NotImplementedError

    def __reduce__(self) -> tuple[Any, ...]:
        encoded = encode(self._state())
        require_decodable(encoded)
        return restore, (FORMAT, self._kind, encoded)

    def __copy__(self) -> Any:
        return self._from_state(self._state())

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        # Unlike a file, a copy can share the caller's local functions.
        return self._from_state(copy.deepcopy(self._state(), memo))


def save(value: Any, target: Any) -> None:
    """Write to an open file, or replace the file at a path in one step."""
    contents = pickle.dumps(value, protocol=4)
    if hasattr(target, "write"):
        target.write(contents)
        return
    path = os.path.realpath(target)
    partial = f"{path}.{uuid.uuid4().hex}.part"
    try:
        with open(partial, "xb") as file:
            file.write(contents)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        if os.path.exists(partial):
            os.remove(partial)


def load(source: Any) -> Any:
    if hasattr(source, "read"):
        return pickle.load(source)
    with open(source, "rb") as file:
        return pickle.load(file)
