"""A data set from arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..tools.typing import Array
from .columns import read_numbers, require_finite
from .dataset import Dataset, complete_rows, finish, read_options
from .levels import read_binary
from .part import Part, require_room
from .table import rows_of


def as_table_like(values: Any, name: str) -> Any:
    """A pandas object or an array with one or two dimensions."""
    if hasattr(values, "to_pandas"):
        values = values.to_pandas()
    if hasattr(values, "toarray"):
        raise TypeError(f"{name} is sparse; pass {name}.toarray().")
    if not isinstance(values, pd.Series | pd.DataFrame | np.ma.MaskedArray):
        values = np.asarray(values)
    if values.ndim not in (1, 2):
        raise ValueError(f"{name} has {values.ndim} dimensions; it needs one row for each case.")
    return values


def read_matrix(values: Any, name: str) -> tuple[Array, list[str] | None]:
    """A private float copy with contiguous columns, and the columns' own names if any."""
    if isinstance(values, pd.Series):
        values = values.to_frame() if values.name is not None else values.to_numpy()
    require_room(len(values), values.size // max(len(values), 1), name)
    if isinstance(values, pd.DataFrame):
        names = [str(key) for key in values.columns]
        transposed = np.empty((len(names), len(values)))
        for at, (_, column) in enumerate(values.items()):
            transposed[at] = read_numbers(names[at], column)
        return transposed.T, names
    matrix = read_numbers(name, values)
    return np.array(matrix if matrix.ndim == 2 else matrix[:, None], order="F"), None


def _default_names(matrix: Array, letter: str) -> list[str]:
    """statsmodels' names: const for the first constant column, and the others numbered."""
    constant = np.flatnonzero((np.ptp(matrix, axis=0) == 0) & (matrix[0] != 0))[:1]
    names = [f"{letter}{at + 1}" for at in range(matrix.shape[1] - len(constant))]
    for at in constant:
        names.insert(at, "const")
    return names


def dataset_from_arrays(
    endog: Any,
    given: Mapping[str, tuple[str, Any]],
    per_row: Mapping[str, Any],
    missing: str,
    binary: bool = False,
) -> Dataset:
    """Validate and copy the arrays.

    `given` has each part's argument, by name and value. A part whose value is None is constant.
    """
    if given["mean"][1] is None:
        raise TypeError("exog is required; for a constant mean, pass a column of ones.")
    sources = {
        key: next(n for n, v in given.values() if v is own) for key, (_, own) in given.items()
    }
    named = [("endog", endog), *given.values()]
    arrays = {name: as_table_like(v, name) for name, v in named if v is not None}
    rows = rows_of(arrays)
    arrays = {name: v for name, v in arrays.items() if name in ("endog", *sources.values())}
    remarks: list[str] = []
    if binary and (labels := arrays["endog"]).ndim == 1:
        name = getattr(labels, "name", None)
        values, remarks = read_binary(name or "y", labels)
        arrays["endog"] = pd.Series(values, name=name)
    read = {name: read_matrix(values, name) for name, values in arrays.items()}
    if read["endog"][0].shape[1] != 1:
        raise ValueError(f"endog has {read['endog'][0].shape[1]} columns; it needs one.")
    gaps = {}
    for name, (matrix, names) in read.items():
        for at in np.flatnonzero(np.isnan(matrix).any(axis=0)):
            label = name if matrix.shape[1] == 1 else f"{name}[:, {at}]"
            gaps[names[at] if names else label] = np.isnan(matrix[:, at])
    options, option_sources = read_options(per_row, rows, None)
    keep, n_missing, n_unweighted = complete_rows(gaps, options, rows, missing)
    rows = rows.where(keep)

    parts, matrices = {}, {}
    for name, (matrix, names) in read.items():
        if not keep.all():
            matrix = np.asfortranarray(matrix[keep])
        for at in np.flatnonzero(~np.isfinite(matrix).all(axis=0)):
            require_finite(names[at] if names else f"{name}[:, {at}]", matrix[:, at], rows.index)
        if names is None:
            letter = {"exog": "x", "exog_disp": "z"}.get(name, "w")
            names = ["y"] if name == "endog" else _default_names(matrix, letter)
        parts[name], matrices[name] = Part(names, names, source_names=names), matrix
    constant, ones = Part(["const"], ["const"], source_names=["const"]), np.ones((len(rows), 1))
    return finish(
        Dataset(
            endog=matrices["endog"][:, 0],
            endog_name=parts["endog"].names[0],
            parts={key: parts.get(name, constant) for key, name in sources.items()},
            designs={key: matrices.get(name, ones) for key, name in sources.items()},
            options={name: values[keep] for name, values in options.items()},
            option_sources=option_sources,
            rows=rows,
            n_missing=n_missing,
            n_unweighted=n_unweighted,
            remarks=remarks,
        )
    )
