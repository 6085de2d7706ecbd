"""Whether a factor's value in a row depends on that row alone, as prediction requires."""

from typing import Any

import numpy as np
import pandas as pd

from ..tools.typing import Array
from .columns import is_numeric, missing_rows
from .factors import Factor, Variables, as_plain, foreign_labels
from .usage import reads_other_rows

_MOST_LABELS_TRIED = 12


def is_row_wise(factor: Factor, variables: Variables, values: Any) -> bool:
    """False for x - x.mean() or g == g.mode()[0], also inside one of the caller's functions.

    Known summaries are found in the code. All else is run on single rows. A summary of one row is
    that row, so rows with different values of the factor cannot all get their own value back.
    """
    if any(factor.code == f"C({name})" for name in factor.variables):
        return True
    if reads_other_rows(factor.code, factor.variables):
        return False
    third = len(values) // 3
    columns = [values, *(variables[name] for name in factor.variables)]
    single = sorted({at for column in columns for at in _telling_rows(column)})
    probes = [slice(third, third + min(7, len(values) // 2) or 1)]
    probes += [slice(at, at + 1) for at in single]
    return all(_agrees_alone(factor, variables, np.asarray(values[s]), s) for s in probes)


def _telling_rows(column: Any) -> list[int]:
    """The extremes of numbers or a row of each label, and a row that is missing."""
    missing = missing_rows(column)
    rows = [int(missing.argmax())] if missing.any() else []
    if missing.all():
        return rows
    if column.ndim > 1:
        column = column[:, 0]
    if is_numeric(column):
        return [*rows, int(np.nanargmin(column)), int(np.nanargmax(column))]
    try:
        return rows + np.flatnonzero(~pd.Series(column).duplicated())[:_MOST_LABELS_TRIED].tolist()
    except TypeError:  # lists cannot be hashed
        return rows


def _agrees_alone(factor: Factor, variables: Variables, expected: Array, some: slice) -> bool:
    try:
        alone = factor.run(
            {name: variables[name][some] for name in factor.variables},
            foreign_labels(len(expected)),
        )
        alone = np.asarray(as_plain(alone, factor.code, len(expected)))
    except ValueError:
        return False
    if alone.shape != expected.shape:
        return False
    if expected.dtype.kind == "f" and alone.dtype.kind in "fiub":
        return bool(np.allclose(alone, expected, 1e-9, 1e-12 * np.abs(expected).max(), True))
    known = ~pd.isna(expected)
    return bool(np.all(pd.isna(alone) != known) and np.all(alone[known] == expected[known]))
