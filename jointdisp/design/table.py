"""The caller's data behind one interface, and the rows taken from it."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..tools.naming import count, listing, some_rows, suggest
from ..tools.partitions import is_dask
from ..tools.typing import Array

# What pandas and polars call a column whose header is blank.
_UNNAMED = re.compile(r"Unnamed: \d+|_duplicated_\d+|\s*")
_KNOWN_SUBSETS = (pd.Series, pd.DataFrame, pd.Index, np.ndarray, np.generic)


class Table:
    """Named columns of equal length: a DataFrame, a dict of arrays or a polars frame."""

    def __init__(self, data: Any) -> None:
        data = _as_frame_or_mapping(data)
        self.labelled = True
        if isinstance(data, pd.DataFrame):
            # The shallow copy is free, and outlives the caller's sorting or reassigning.
            self._data: Any = data.copy(deep=False)
            self.index, keys = data.index, data.columns.tolist()
        else:
            self._data = {
                name: value if np.ndim(value) else [value] for name, value in data.items()
            }
            self.index, self.labelled = _common_index(self._data)
            keys = list(self._data)
        self._keys = {str(key): key for key in keys}

    @property
    def names(self) -> list[str]:
        return list(self._keys)

    def __contains__(self, name: str) -> bool:
        return name in self._keys

    def column(self, name: str, purpose: str = "the formula") -> Any:
        """The column as the caller stored it."""
        if name not in self._keys:
            raise ValueError(
                f"The data have no column {name!r}, which {purpose} needs."
                f"{suggest(name, self._keys)} Check the spelling, or add the column. "
                f"{describe_columns(self.names)}"
            )
        column = self._data[self._keys[name]]
        if isinstance(self._data, pd.DataFrame) and column.ndim > 1:
            raise ValueError(f"The data have several columns named {name!r}; rename or drop one.")
        return column


def describe_columns(names: Sequence[str]) -> str:
    """A list of the columns, with advice if they look like those of a misread file."""
    listed = f"The columns are {listing(names, 12)}."
    unnamed = sum(_UNNAMED.fullmatch(name) is not None for name in names)
    if len(names) == 1 and re.search(r"[;\t|]", names[0]):
        return f"{listed} If that is the whole header, read the file with sep=."
    # One unnamed first column is only a saved index.
    if unnamed > (names[:1] == ["Unnamed: 0"]) or (len(names) == 1 and " " in names[0]):
        return f"{listed} If the file has a title above its header, read it with skiprows=."
    return listed


def _as_frame_or_mapping(data: Any) -> Any:
    if isinstance(data, pd.DataFrame | Mapping):
        return data
    if is_dask(data):
        raise ValueError(
            "Only jointdisp.from_formula and predict take a Dask DataFrame; get_prediction, "
            "get_distribution and MeasurementErrorModel do not. Pass frame.compute(), or a sample."
        )
    if isinstance(data, pd.Series):
        return pd.DataFrame([data.to_dict()], index=[data.name or 0])
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    if hasattr(data, "to_pandas"):
        try:
            return data.to_pandas()
        except ImportError:  # polars needs pyarrow for this
            return data.to_dict(as_series=False)
    if hasattr(data, "to_dict"):
        return data.to_dict()
    raise TypeError(
        "A formula needs named columns: pass a DataFrame or a dict of arrays, "
        f"not {type(data).__name__}."
    )


def _common_index(columns: Mapping[str, Any]) -> tuple[pd.Index, bool]:
    """The row labels that the columns share, and whether any of them has labels."""
    if not columns:
        raise ValueError("The data have no columns.")
    first, *_ = columns
    labelled = [name for name in columns if isinstance(columns[name], pd.Series | pd.DataFrame)]
    for name, column in columns.items():
        if len(column) != len(columns[first]):
            raise ValueError(
                f"{name!r} has {count(len(column), 'row')} but {first!r} has "
                f"{len(columns[first]):,}; give them the same rows."
            )
    for name in labelled[1:]:
        if not columns[name].index.equals(columns[labelled[0]].index):
            raise ValueError(
                f"{name!r} and {labelled[0]!r} have different indexes; align them first, "
                "or pass NumPy arrays to match them by position."
            )
    if labelled:
        return columns[labelled[0]].index, True
    return pd.RangeIndex(len(columns[first])), False


@dataclass(frozen=True)
class Rows:
    """Which of the caller's rows are in use."""

    source: pd.Index
    labelled: bool
    positions: Array | None = None
    """Positions in `source`; None for all of them."""

    @property
    def index(self) -> pd.Index:
        return self.source if self.positions is None else self.source[self.positions]

    def __len__(self) -> int:
        return len(self.source if self.positions is None else self.positions)

    def where(self, keep: Array) -> Rows:
        """These rows, less those where `keep` is false."""
        if keep.all():
            return self
        kept = np.flatnonzero(keep)
        return Rows(
            self.source, self.labelled, kept if self.positions is None else self.positions[kept]
        )

    def subset(self, subset: Any) -> Rows:
        """The rows that a boolean mask or a list of labels picks."""
        if subset is None:
            return self
        if isinstance(subset, str):
            raise TypeError("subset takes a boolean mask or row labels, such as data['x'] > 0.")
        if hasattr(subset, "__array__") and not isinstance(subset, _KNOWN_SUBSETS):
            subset = np.asarray(subset)  # a polars or Arrow column
        if np.ndim(subset) == 1 and pd.api.types.infer_dtype(subset) == "boolean":
            mask = pd.Series(self.align(subset, "subset"))
            if mask.isna().any():
                raise ValueError("subset has missing values; fill them with True or False.")
            return self.where(mask.to_numpy(dtype=bool))
        if np.size(subset) == len(self) > 2 and pd.Series(np.ravel(subset)).isin([0, 1]).all():
            raise ValueError("subset holds 0s and 1s, which would be row labels; pass subset == 1.")
        try:
            positions = pd.Series(np.arange(len(self)), index=self.source).loc[subset]
        except KeyError as error:
            raise ValueError(f"subset names rows that the data do not have: {error}") from None
        return Rows(self.source, self.labelled, np.atleast_1d(np.asarray(positions)))

    def take(self, column: Any) -> Any:
        """The rows in use of a column that has all of the caller's rows."""
        if not isinstance(column, pd.Series | pd.DataFrame | np.ndarray):
            column = pd.Series(column) if np.ndim(column) == 1 else np.asarray(column)
        return column if self.positions is None else column.take(self.positions, axis=0)

    def align(self, values: Any, name: str) -> Any:
        """The rows in use of `values`: by label for pandas objects, else by position."""
        if isinstance(values, pd.Series | pd.DataFrame) and self.labelled:
            if values.index.equals(self.source):
                return self.take(values)
            index = self.index
            if values.index.equals(index):
                return values
            if not (values.index.is_unique and index.isin(values.index).all()):
                raise ValueError(
                    f"The index of {name} does not match the data's: it repeats or lacks labels. "
                    "Give it the data's index, or pass a NumPy array to match by position."
                )
            return values.reindex(index)
        if np.ndim(values) and len(values) == len(self.source):
            return self.take(values)
        if np.ndim(values) and len(values) == len(self):
            return Rows(self.index, False).take(values)
        raise ValueError(
            f"{name} has {count(np.size(values), 'value')} but the data have "
            f"{count(len(self.source), 'row')}; give one value for each row."
        )


def rows_of(arrays: Mapping[str, Any]) -> Rows:
    """All the rows of arrays that must share them."""
    return Rows(*_common_index(arrays))


def describe_rows(bad: Any, index: pd.Index) -> str:
    """'3 rows (the first is row 17)'."""
    return some_rows(int(np.sum(bad)), repr(index[[int(np.argmax(bad))]].tolist()[0]))
