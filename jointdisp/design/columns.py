"""The one place where a column's dtype is interpreted."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import warn
from ..tools.typing import Array
from .table import describe_rows

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|[-+]?inf(inity)?", re.ASCII | re.I)
_FORMATTED_NUMBER = re.compile(r"[-+−(<>]?\s*[$€£¥]?\s*[-−]?[\d.,][\d.,'’\s]*\s*[%$€£¥)]?")
_CODE_WITH_ZEROS = re.compile(r"0\d+")
_DATE = re.compile(r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d{4}|\d\d))([ T].*)?")
_MISSING_WORDS = {"", "na", "n/a", "nan", "null", "none", "-", "--", ".", "?", "#n/a", "missing"}
_NUMERIC_KINDS = ("floating", "integer", "mixed-integer-float", "decimal")
_DATE_KINDS = ("datetime", "datetime64", "date", "timedelta", "timedelta64", "time", "period")


@dataclass(frozen=True)
class Column:
    """A column in a plain form.

    `values` is a float, integer, boolean or object array, a Categorical or a pandas array of
    dates. It holds arbitrary values where `missing` is true; None means that nothing is missing.
    """

    values: Any
    missing: Array | None = None

    def on_rows(self, rows: Any = slice(None)) -> Any:
        """The values in some rows, with NaN where they are missing."""
        values = self.values[rows]
        if self.missing is None or not isinstance(values, np.ndarray) or values.dtype.kind == "f":
            return values
        missing = self.missing[rows]
        if missing.any():
            values = values.astype(float if is_numeric(values) else object)
            values[missing] = np.nan
        return values


def is_numeric(values: Any) -> bool:
    """Whether plain values are numbers, as opposed to booleans, labels or dates."""
    return isinstance(values, np.ndarray) and values.dtype.kind in "fiu"


def missing_rows(values: Any) -> Array:
    """The rows of plain values in which something is missing."""
    missing = np.asarray(pd.isna(values))
    return np.asarray(missing.any(axis=1)) if missing.ndim > 1 else missing


def is_dates(values: Any) -> bool:
    """Whether values are dates, times or durations."""
    if isinstance(values, pd.Categorical):
        return False
    return pd.api.types.infer_dtype(values) in _DATE_KINDS


def date_error(name: str) -> ValueError:
    return ValueError(
        f"{name!r} holds dates or times, which have no scale of their own. Make a number of it, "
        "such as (t - t.min()).dt.days after t = pd.to_datetime(t), or a factor with C(...)."
    )


def _masked(values: Any, missing: Any) -> Column:
    return Column(values, missing if missing.any() else None)


def _from_numbers(values: Array) -> Column:
    if values.dtype.kind == "b":
        return Column(values)
    if values.dtype.kind in "iu":
        # Narrow integers would overflow in a term such as I(x**2).
        return Column(values if values.dtype == np.uint64 else values.astype(np.int64, copy=False))
    values = values.astype(float, copy=False)
    missing = np.isnan(values)
    return _masked(values, missing.any(axis=1) if values.ndim > 1 else missing)


def read_column(name: str, raw: Any, as_labels: bool = False) -> Column:
    """Interpret a column. With `as_labels`, text stays text whatever it looks like."""
    if isinstance(raw, np.ma.MaskedArray):
        raw = np.where(np.ma.getmaskarray(raw), np.array(None), raw.data)
    dtype = getattr(raw, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "fiub":
        return _from_numbers(raw.values if isinstance(raw, pd.Series) else np.asarray(raw))
    if np.ndim(raw) > 1:
        frame = pd.DataFrame(raw)
        parts = [read_numbers(f"{name}[{key}]", column) for key, column in frame.items()]
        return _from_numbers(np.column_stack(parts))
    series = pd.Series(raw)
    if str(series.dtype).startswith("dictionary"):
        series = series.array.__arrow_array__().to_pandas()  # a Categorical in the same order
    missing = series.isna().to_numpy(dtype=bool)
    if isinstance(series.dtype, pd.CategoricalDtype):
        return _masked(series.array, missing)
    if series.dtype.kind in "mM" or isinstance(series.dtype, pd.PeriodDtype):
        return _masked(series.array, missing)
    values = series.to_numpy(dtype=object)
    kind = pd.api.types.infer_dtype(values[~missing])
    if kind == "complex":
        raise ValueError(f"{name!r} holds complex numbers; pass its real part or its modulus.")
    if kind in ("boolean", "integer"):
        filled = np.where(missing, 0, values)
        return _masked(filled.astype(bool if kind == "boolean" else np.int64), missing)
    if kind in _NUMERIC_KINDS or missing.all():
        return _from_numbers(np.where(missing, np.nan, values).astype(float))
    if as_labels or kind in _DATE_KINDS:
        return _masked(values, missing)
    return _from_text(name, values, missing)


def _from_text(name: str, values: Array, missing: Array) -> Column:
    """Labels, unless the text is numbers in disguise."""
    try:
        codes, distinct = pd.factorize(values[~missing])
    except TypeError:
        raise ValueError(f"{name!r} holds lists or other containers; unpack them.") from None
    texts = [str(value).strip() for value in distinct]
    frequency = np.bincount(codes)

    def matches(pattern: re.Pattern[str]) -> Array:
        return np.array([pattern.fullmatch(text) is not None for text in texts])

    number, padded = matches(_NUMBER), matches(_CODE_WITH_ZEROS)
    blank = np.array([not text for text in texts])
    if number.any() and (number | blank).all() and not padded.any():
        blanks = ", and blanks as missing" if blank.any() else ""
        warn(
            f"{name!r} is stored as text, and was read as numbers{blanks}. "
            f"If they are labels, write C({name})."
        )
        numbers = np.full(len(values), np.nan)
        numbers[~missing] = np.array([float(text or "nan") for text in texts])[codes]
        return _from_numbers(numbers)
    stated = np.array([text.lower() not in _MISSING_WORDS for text in texts])
    half = frequency[stated].sum() / 2
    if frequency[matches(_DATE)].sum() > half:
        raise date_error(name)
    if frequency[(number | matches(_FORMATTED_NUMBER)) & stated].sum() > half:
        offender = distinct[np.argmax(~(number | blank) | padded)]
        raise ValueError(
            f"{name!r} is stored as text but looks numeric, and {offender!r} is not a plain "
            "number. Read the file with decimal=',', thousands=... or na_values=[...], or clean "
            f"the column and apply pd.to_numeric. If the values are labels, write C({name})."
        )
    return _masked(values, missing)


def read_numbers(name: str, raw: Any) -> Array:
    """A column that must be numeric, as floats with NaN where it is missing."""
    if isinstance(getattr(raw, "dtype", None), pd.CategoricalDtype):
        raw = np.asarray(raw, dtype=object)
    column = read_column(name, raw)
    if not (is_numeric(column.values) or column.values.dtype == bool):
        if is_dates(column.values):
            raise date_error(name)
        example = column.values[0 if column.missing is None else np.argmin(column.missing)]
        raise ValueError(
            f"{name!r} must be numeric but holds {example!r}. Convert it to numbers; "
            "a covariate with labels needs from_formula."
        )
    values = column.values.astype(float, copy=False)
    if column.missing is None or values.ndim > 1:
        return values
    return np.where(column.missing, np.nan, values)


def require_finite(name: str, values: Array, index: pd.Index) -> None:
    """Refuse infinite values, and NaN that a transform made from complete rows."""
    if np.isfinite(values).all():
        return
    flat = values.reshape(len(values), -1)
    undefined = np.isnan(flat).any(axis=1)
    cause, bad = ("NaN", undefined) if undefined.any() else ("infinite", np.isinf(flat).any(axis=1))
    raise ValueError(
        f"{name!r} is {cause} in {describe_rows(bad, index)}. Correct or leave out those rows, "
        "or use a transform that is defined for them."
    )
