"""Stateful transforms: what each learns, as plain data, and how that is applied."""

import math
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..tools.limits import MAX_DESIGN_CELLS, MAX_SPLINE_COLUMNS
from ..tools.patsy_internals import spline_arguments, transform_class
from ..tools.typing import Array

_KINDS = ("center", "standardize", "bs", "cr", "cc", "te")
_SPLINE_OPTIONS = ("df", "knots", "degree", "include_intercept")


class TransformRefusal(ValueError):
    """An error of a transform whose message already has the remedy."""


def kind_of(function: Any) -> str | None:
    """Which of patsy's own transforms this is; None for one of the caller's."""
    return next((kind for kind in _KINDS if function is getattr(patsy, kind)), None)


def inputs_and_rest(
    kind: str | None, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> tuple[tuple[Any, ...], tuple[Any, ...], dict[str, Any]]:
    """The arguments that have a value for each row, the other positional ones, and keywords."""
    if kind == "te":
        return args, (), kwargs
    if not args and "x" in kwargs:
        return (kwargs["x"],), (), {key: v for key, v in kwargs.items() if key != "x"}
    return args[:1], args[1:], kwargs


def known_rows(inputs: tuple[Any, ...]) -> Array:
    gaps = [np.asarray(pd.isna(np.asarray(x))).reshape(len(x), -1).any(axis=1) for x in inputs]
    return ~np.any(gaps, axis=0)


def _on_rows(value: Any, rows: Array) -> Any:
    if np.shape(value)[:1] != rows.shape or rows.all():
        return value
    return value[rows] if isinstance(value, pd.Series | pd.DataFrame) else np.asarray(value)[rows]


def _require_room_for_spline(nrows: int, columns: int) -> None:
    if columns > MAX_SPLINE_COLUMNS or nrows * columns > MAX_DESIGN_CELLS:
        raise TransformRefusal(
            f"a spline with {nrows:,} rows and {columns:,} columns is above the limit of "
            f"{MAX_SPLINE_COLUMNS:,} columns or {MAX_DESIGN_CELLS:,} cells. Use a smaller df."
        )


def learn_transform(
    function: Any, args: tuple[Any, ...], kwargs: dict[str, Any], rows: Array | None
) -> dict[str, Any]:
    """What a transform learns from those of `rows` in which its input is known."""
    kind = kind_of(function)
    if kind is None:
        if rows is not None:
            args = tuple(_on_rows(value, rows) for value in args)
            kwargs = {key: _on_rows(value, rows) for key, value in kwargs.items()}
        return _memorize(function, args, kwargs)
    inputs, rest, kwargs = inputs_and_rest(kind, args, kwargs)
    known = known_rows(inputs)
    if rows is not None and rows.shape == known.shape:
        known &= rows
    if not known.any():
        raise TransformRefusal(f"the input of {kind} is NaN in every row. Correct it.")
    inputs = tuple(_on_rows(x, known) for x in inputs)
    if kind in ("center", "standardize"):
        x = np.asarray(inputs[0], dtype=float)
        mean = x.mean(axis=0)
        if kind == "center":
            return {"mean": mean}
        return {"mean": mean, "squares": ((x - mean) ** 2).sum(axis=0), "count": len(x)}
    if kind == "te":
        columns = math.prod(np.size(x) // len(x) for x in inputs)
    else:
        options = dict(zip(_SPLINE_OPTIONS, rest, strict=False)) | kwargs
        columns = options.get("df") or np.size(options.get("knots", ()))
    _require_room_for_spline(int(known.sum()), columns)
    return spline_arguments(kind, _memorize(function, inputs + rest, kwargs))


def _memorize(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
    transform = transform_class(function)()
    transform.memorize_chunk(*args, **kwargs)
    transform.memorize_finish()
    return dict(vars(transform))


def apply_transform(
    function: Any, learned: dict[str, Any], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> Any:
    """The transform of any rows, with NaN where its input is unknown."""
    kind = kind_of(function)
    if kind is None:
        transform = transform_class(function)()
        vars(transform).update(learned)
        return transform.transform(*args, **kwargs)
    inputs, rest, kwargs = inputs_and_rest(kind, args, kwargs)
    if kind in ("center", "standardize"):
        x = inputs[0]
        x = x.astype(float) if isinstance(x, pd.Series | pd.DataFrame) else np.asarray(x, float)
        return (_center if kind == "center" else _standardize)(learned, x, *rest, **kwargs)
    known = known_rows(inputs)
    if not known.any():
        return np.full(len(known), np.nan)
    present = [np.asarray(_on_rows(x, known)) for x in inputs]
    if kind == "bs":
        _require_within_bounds(present[0], learned["lower_bound"], learned["upper_bound"])
        options = dict(zip(_SPLINE_OPTIONS, rest, strict=False)) | kwargs
        learned = learned | {"include_intercept": options.get("include_intercept", False)}
    basis = function(*present, **learned)
    if not known.all():
        basis, values = np.full((len(known), basis.shape[1]), np.nan), basis
        basis[known] = values
    if kind != "te" and isinstance(inputs[0], pd.Series | pd.DataFrame):
        return pd.DataFrame(basis, index=inputs[0].index)
    return basis


def _center(learned: dict[str, Any], x: Any) -> Any:
    return x - learned["mean"]


def _standardize(
    learned: dict[str, Any], x: Any, center: bool = True, rescale: bool = True, ddof: int = 0
) -> Any:
    x = x - learned["mean"] if center else x
    return x / np.sqrt(learned["squares"] / (learned["count"] - ddof)) if rescale else x


def _require_within_bounds(x: Array, lower: float, upper: float) -> None:
    outside = x[(x < lower) | (x > upper)]
    if len(outside):
        raise TransformRefusal(
            f"the spline is defined from {lower:.10g} to {upper:.10g}, and {outside[0]:.10g} lies "
            "outside. Refit with lower_bound= and upper_bound= wide enough for these rows, or "
            "with cr(), which continues in a straight line."
        )
