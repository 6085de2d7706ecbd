"""Quick copies of frozen dataclasses."""

from typing import Any, TypeVar

Record = TypeVar("Record")


def changed(record: Record, **fields: Any) -> Record:
    """As dataclasses.replace, but faster. The class must derive and cache nothing."""
    twin = object.__new__(type(record))
    vars(twin).update(vars(record), **fields)
    return twin
