"""Conversion between a state and built-in types, which any later library version can read."""

from __future__ import annotations

import datetime
import decimal
import functools
import importlib
import pickle
import sys
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

_SCALARS = (type(None), bool, int, float, str, bytes)
_STANDARD_VALUES = (datetime.date, datetime.time, datetime.timedelta, decimal.Decimal, range)


class Captured:
    """One of the caller's objects that a model refers to: a function, a module or a value."""

    def __init__(self, name: str, value: Any = None, address: list[str] | None = None) -> None:
        self.name = name
        self._value = value
        self._address = address

    def __deepcopy__(self, memo: dict[int, Any]) -> Captured:
        return self

    @property
    def value(self) -> Any:
        """The object. A saved one is imported only now, so that a file opens without it."""
        if self._address is None:
            return self._value
        try:
            return _resolve(self._address)
        except (ImportError, AttributeError) as error:
            raise ValueError(
                f"The model uses {self.name!r}, saved as {'.'.join(self._address)}, which cannot "
                f"be imported here ({error}). Make that module importable."
            ) from error

    def encode(self) -> dict[str, Any]:
        address = self._address or _address(self._value)
        if address is not None:
            return {"kind": "import", "name": self.name, "address": address}
        try:
            return {"kind": "captured", "name": self.name, "value": encode(self._value)}
        except pickle.PicklingError:
            raise pickle.PicklingError(
                f"Cannot save {self.name!r}, which the model uses: another process could not "
                "import it. Move it into a module, or compute its values as a column of the data."
            ) from None


def _resolve(address: list[str]) -> Any:
    return functools.reduce(getattr, address[1:], importlib.import_module(address[0]))


def _address(value: Any) -> list[str] | None:
    """The module and attribute names under which another process finds `value`."""
    if isinstance(value, ModuleType):
        return None if value.__name__ == "__main__" else [value.__name__]
    name = getattr(value, "__qualname__", None) or getattr(value, "__name__", None)
    if not callable(value) or not isinstance(name, str):
        return None
    # Some ufuncs do not say where they live.
    for module in (getattr(value, "__module__", None), "numpy", "scipy.special"):
        if module in sys.modules and module != "__main__":
            address = [str(module), *name.split(".")]
            try:
                if _resolve(address) is value:
                    return address
            except AttributeError:
                continue
    return None


def encode(value: Any) -> Any:
    """`value` as built-in types alone. Every dict in the result has a "kind"."""
    if isinstance(value, np.generic):
        return encode(pd.Index([value])[0]) if value.dtype.kind in "mM" else value.item()
    if type(value) in _SCALARS:
        return value
    if isinstance(value, list | tuple):
        return (tuple if isinstance(value, tuple) else list)(encode(item) for item in value)
    if isinstance(value, dict):
        return {"kind": "dict", "items": [(encode(k), encode(v)) for k, v in value.items()]}
    if isinstance(value, Captured):
        return value.encode()
    if isinstance(value, np.ndarray):
        return _encode_array(value)
    encoded = _encode_pandas(value)
    if encoded is not None:
        return encoded
    if type(value) in (*_STANDARD_VALUES, datetime.datetime):
        return value
    raise pickle.PicklingError(
        f"Cannot save a value of type {type(value).__name__}. Use numbers, text or dates as "
        "labels and levels."
    )


def _encode_array(array: np.ndarray) -> dict[str, Any]:
    if array.dtype == object:
        return {"kind": "objects", "shape": array.shape, "items": encode(array.ravel().tolist())}
    order: Any = "F" if array.flags.f_contiguous else "C"
    layout = {"dtype": array.dtype.str, "shape": array.shape, "order": order}
    return {"kind": "array", **layout, "bytes": array.tobytes(order)}


def _encode_pandas(value: Any) -> dict[str, Any] | None:
    def tagged(kind: str, *parts: Any) -> dict[str, Any]:
        return {"kind": kind, "parts": encode(parts)}

    if value is pd.NA or value is pd.NaT:
        return tagged("missing")
    if isinstance(value, pd.Timestamp):
        return tagged("timestamp", value.isoformat(), value.tz and str(value.tz))
    if isinstance(value, pd.Timedelta):
        return tagged("timedelta", value.isoformat())
    if isinstance(value, pd.Period):
        return tagged("period", value.start_time.isoformat(), value.freqstr)
    if isinstance(value, pd.Interval):
        return tagged("interval", value.left, value.right, value.closed)
    if isinstance(value, pd.Categorical):
        return tagged("categorical", value.codes, value.categories, value.ordered)
    if isinstance(value, pd.RangeIndex):
        return tagged("range_index", value.start, value.stop, value.step, value.name)
    if isinstance(value, pd.MultiIndex):
        levels = [value.get_level_values(at) for at in range(value.nlevels)]
        return tagged("multi_index", levels)
    if isinstance(value, pd.Index):
        values = value.to_numpy() if isinstance(value.dtype, np.dtype) else value.array
        return tagged("index", values, value.name)
    if isinstance(value, pd.Series):
        return tagged("series", pd.Index(value), value.index)
    if isinstance(value, pd.DataFrame):
        columns = [column.to_numpy() for _, column in value.items()]
        return tagged("frame", columns, value.columns, value.index)
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return tagged("extension", list(value))
    return None


def _decode_timestamp(text: str, zone: str | None) -> pd.Timestamp:
    return pd.Timestamp(text) if zone is None else pd.Timestamp(text).tz_convert(zone)


_PANDAS_BUILDERS: dict[str, Any] = {
    "missing": lambda: None,
    "timestamp": _decode_timestamp,
    "timedelta": pd.Timedelta,
    "period": pd.Period,
    "interval": pd.Interval,
    "categorical": pd.Categorical.from_codes,
    "range_index": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "multi_index": pd.MultiIndex.from_arrays,
    "index": lambda values, name: pd.Index(values, name=name, tupleize_cols=False),
    "series": lambda values, index: pd.Series(values.array, index, name=values.name),
    "frame": lambda columns, names, index: pd.DataFrame(
        dict(enumerate(columns)), index=index
    ).set_axis(names, axis=1),
    "extension": lambda items: pd.Series(items).array,
}


def decode(value: Any) -> Any:
    """The inverse of `encode`."""
    if isinstance(value, list | tuple):
        return type(value)(decode(item) for item in value)
    if not isinstance(value, dict):
        return value
    kind = value["kind"]
    if kind == "dict":
        return {decode(key): decode(item) for key, item in value["items"]}
    if kind == "import":
        return Captured(value["name"], address=value["address"])
    if kind == "captured":
        return Captured(value["name"], decode(value["value"]))
    if kind == "array":
        flat = np.frombuffer(value["bytes"], dtype=value["dtype"]).copy()
        return flat.reshape(value["shape"], order=value["order"])
    if kind == "objects":
        return np.fromiter(decode(value["items"]), dtype=object).reshape(value["shape"])
    return _PANDAS_BUILDERS[kind](*decode(value["parts"]))
