"""Saved models and results: a format version, a kind and a state of built-in types.

Every saved file names `restore`, so that function keeps its name and its module for good.
"""

import copy
import importlib
from typing import Any, ClassVar

from ..storage.encoding import decode, encode, require_decodable
from ..storage.migrations import FORMAT, migrate

_KINDS = {
    "joint model": ("jointdisp", "JointModel"),
    "joint": ("jointdisp", "JointResults"),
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
    return rebuild(kind, migrate(version, kind, decode(contents[0])))


def rebuild(kind: str, state: dict[str, Any]) -> Any:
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

    def _saved_state(self) -> dict[str, Any]:
        """That for a file, which may hold less than a copy."""
        return self._state()

    def __reduce__(self) -> tuple[Any, ...]:
        encoded = encode(self._saved_state())
        require_decodable(encoded)
        return restore, (FORMAT, self._kind, encoded)

    def __copy__(self) -> Any:
        return self._from_state(self._state())

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        # Unlike a file, a copy can share the caller's local functions.
        return self._from_state(copy.deepcopy(self._state(), memo))
