"""Conversion between a state and built-in types, which any later library version can read."""

from __future__ import annotations

import contextlib
import copy
import datetime
import decimal
import functools
import importlib
import pickle
import re
import sys
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

_SCALARS = (type(None), bool, int, float, str, bytes)
_STANDARD_VALUES = (datetime.date, datetime.time, datetime.timedelta, decimal.Decimal, range)
# The private attributes of these libraries' objects may change with any release.
_LIBRARIES = ("numpy", "pandas", "patsy", "scipy", "statsmodels")


class Captured:
    """One of the caller's objects that a model refers to: a function, a module or a value.

    One that is `optional` is saved as None if it cannot be saved.
    """

    def __init__(
        self,
        name: str,
        value: Any = None,
        saved: dict[str, Any] | None = None,
        optional: bool = False,
    ) -> None:
        self.name, self._optional = name, optional
        self._value = value
        self._saved = saved

    def __deepcopy__(self, memo: dict[int, Any]) -> Captured:
        return (
            Captured(self.name, copy.deepcopy(self._value, memo), optional=True)
            if self._optional
            else self
        )

    @functools.cached_property
    def value(self) -> Any:
        """The object. A saved one is imported only now, so that a file opens without it."""
        if self._saved is None:
            return self._value
        address = self._saved.get("address")
        try:
            return decode(self._saved["value"]) if address is None else _resolve(address)
        except (ImportError, AttributeError) as error:
            origin = "" if address is None else f", saved as {'.'.join(address)}"
            raise ValueError(
                f"The model uses {self.name!r}{origin}, which cannot be imported here ({error}). "
                "Make that module importable."
            ) from error

    def encode(self) -> dict[str, Any] | None:
        if self._saved is not None:
            return self._saved
        address = _address(self._value)
        if address is not None:
            return {"kind": "import", "name": self.name, "address": address}
        try:
            encoded = _encode_object(self._value)
            require_decodable(encoded)
        except (pickle.PicklingError, RecursionError):
            if self._optional:
                return None
            if hasattr(self._value, "inverse_deriv2"):
                remedy = "Define the link and what it holds in a module, or use a named link."
            elif callable(self._value):
                remedy = "Move it into a module, or compute its values as a column of the data."
            else:
                remedy = "Use a list or a dict of plain values, or a class defined in a module."
            raise pickle.PicklingError(
                f"Cannot save {self.name!r}, which the model uses: another process could not "
                f"rebuild it. {remedy}"
            ) from None
        return {"kind": "captured", "name": self.name, "value": encoded}


def _encode_object(value: Any) -> Any:
    """Like `encode`, but also for what can be imported, and for instances of such classes."""

    def tagged(kind: str, *parts: Any) -> dict[str, Any]:
        return {"kind": kind, "parts": _encode_object(parts)}

    if type(value) in (list, tuple):
        return type(value)(map(_encode_object, value))
    if type(value) is dict:
        return {"kind": "dict", "items": _encode_object(list(value.items()))}
    address = _address(value)
    if address is not None:
        return tagged("importable", address)
    if isinstance(value, functools.partial):
        return tagged("partial", value.func, value.args, value.keywords)
    if isinstance(value, stats.distributions.rv_frozen):
        family = getattr(stats, str(value.dist.name), None)
        if type(family) is type(value.dist):
            return tagged("frozen_distribution", family, value.args, value.kwds)
    if isinstance(value, pd.CategoricalDtype):
        return tagged("categories", value.categories, value.ordered)
    try:
        return encode(value)
    except pickle.PicklingError:
        if not _is_its_attributes(value):
            raise
    return tagged("instance", type(value), vars(value))


def _is_its_attributes(value: Any) -> bool:
    """Whether an object's class and attributes are all there is to it, as for a patsy contrast."""
    kind: Any = type(value)
    if kind.__new__ is not object.__new__ or not hasattr(value, "__dict__"):
        return False
    if any(vars(base).get("__slots__") for base in kind.__mro__):
        return False
    private = any(name.startswith("_") for name in vars(value))
    return not (private and kind.__module__.partition(".")[0] in _LIBRARIES)


def _instance(kind: type, attributes: dict[str, Any]) -> Any:
    instance: Any = object.__new__(kind)
    vars(instance).update(attributes)
    return instance


def _resolve(address: list[str]) -> Any:
    return functools.reduce(getattr, address[1:], importlib.import_module(address[0]))


def _address(value: Any) -> list[str] | None:
    """The module and attribute names under which another process finds `value`."""
    if isinstance(value, ModuleType):
        return None if value.__name__ == "__main__" else [value.__name__]
    if isinstance(value, stats.rv_continuous | stats.rv_discrete):
        family = str(value.name)
        return ["scipy.stats", family] if vars(stats).get(family) is value else None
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
            # patsy's stateful_transform gives a function the name of the class that it wraps.
            for alias, other in vars(sys.modules[str(module)]).items():
                if other is value:
                    return [str(module), alias]
    return None


def encode(value: Any) -> Any:
    """`value` as built-in types alone. Every dict in the result has a "kind"."""
    if isinstance(value, np.longdouble):
        return float(value)
    if isinstance(value, np.generic):
        return encode(pd.Index([value])[0]) if value.dtype.kind in "mM" else value.item()
    if type(value) in _SCALARS:
        return value
    if isinstance(value, list | tuple):
        return (tuple if isinstance(value, tuple) else list)(encode(item) for item in value)
    if isinstance(value, dict):
        return {"kind": "dict", "items": [(encode(k), encode(v)) for k, v in value.items()]}
    if isinstance(value, set | frozenset):
        return {"kind": "set", "parts": (encode(list(value)),)}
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
    if array.dtype.names:
        raise pickle.PicklingError("Cannot save a structured array; use a DataFrame.")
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


@functools.cache
def _time_zone(description: str) -> Any:
    """The zone that printed as `description`, or None if it cannot be found here."""
    in_file = re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", description)
    names = [f"dateutil/{in_file[1]}", in_file[1]] if in_file else [description]
    for name in ["UTC"] if description == "tzutc()" else names:
        with contextlib.suppress(KeyError, ValueError, TypeError, OSError):
            return pd.Timestamp(0, tz="UTC").tz_convert(name).tz
    return None


def _decode_timestamp(text: str, description: str | None) -> pd.Timestamp:
    """The text has the instant and its offset, which serve where the zone has no usable name."""
    instant = pd.Timestamp(text)
    zone = None if description is None else _time_zone(description)
    return instant if zone is None else instant.tz_convert(zone)


_BUILDERS: dict[str, Any] = {
    "set": set,
    "importable": _resolve,
    "instance": _instance,
    "partial": lambda function, args, keywords: functools.partial(function, *args, **keywords),
    "frozen_distribution": lambda family, args, keywords: family(*args, **keywords),
    "categories": pd.CategoricalDtype,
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
    if kind in ("import", "captured"):
        return Captured(value["name"], saved=value)
    if kind == "array":
        flat = np.frombuffer(value["bytes"], dtype=value["dtype"]).copy()
        return flat.reshape(value["shape"], order=value["order"])
    if kind == "objects":
        return np.fromiter(decode(value["items"]), dtype=object).reshape(value["shape"])
    return _BUILDERS[kind](*decode(value["parts"]))


def require_decodable(encoded: Any) -> None:
    """Refuse to save what could not be opened again."""
    try:
        decode(encoded)
    except Exception as error:
        raise pickle.PicklingError(
            f"Cannot save a value that could not be read back ({error}). Use numbers, text or "
            "dates as row labels and levels."
        ) from error
