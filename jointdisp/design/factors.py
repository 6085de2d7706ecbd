"""Factors: the columns and Python expressions that terms are products of."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..storage.encoding import Captured
from ..tools.limits import MAX_FACTOR_LEVELS
from ..tools.naming import listing, suggest
from ..tools.typing import Array
from .columns import is_numeric, missing_rows, require_finite
from .expression import BUILTINS, Expression, Labels, is_builtin
from .syntax import bare_column
from .table import Rows, describe_columns
from .usage import reads_other_rows, usage

Variables = Mapping[str, Any]
"""Columns in the plain forms of `columns.Column`, by name, with NaN where they are missing."""

_INSTEAD = {
    "offset": "Pass an offset as offset=, offset_disp= or exposure=.",
    "poly": "Write a polynomial as x + I(x**2), or a spline as bs(x, df=4).",
    "ns": "Write a natural spline as cr(x, df=4, constraints='center').",
    "re": "A random intercept re(g) is a term of its own, in a joint model.",
    "factor": "Write a factor as C(g).",
    "relevel": "Write C(g, Treatment('level')).",
    "ifelse": "Write np.where.",
    "cut": "Write pd.cut.",
    "ln": "Write np.log.",
}
_NUMPY_BY_ROW = ("where", "clip", "nan_to_num", "digitize", "select", "isin")


@dataclass
class Factor:
    """A factor with all that it learned from the training rows."""

    code: str
    variables: list[str]
    captured: dict[str, Captured] = field(default_factory=dict)
    transforms: dict[int, dict[str, Any]] = field(default_factory=dict)
    """What each stateful transform learned, numbered from left to right."""
    keeps_integers: bool = False
    levels: list[Any] | None = None
    absent_levels: list[Any] = field(default_factory=list)
    row_wise: bool = True
    fills_gaps: bool = False
    """Whether it may have a value where a variable is missing, as x.fillna(0) has."""
    categories: dict[str, pd.Categorical] = field(default_factory=dict)
    """Empty columns with the training categories, where the code depends on their order."""

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "expression"}

    def state(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Factor:
        if state["row_wise"] is None:  # from format 1, whose test for it missed some
            state = state | {"row_wise": not reads_other_rows(state["code"], state["variables"])}
        return cls(**state)

    @cached_property
    def expression(self) -> Expression:
        return Expression(self.code, {name: c.value for name, c in self.captured.items()})

    def _input(self, name: str, values: Any, index: pd.Index) -> Any:
        if is_numeric(values) and not self.keeps_integers:
            values = values.astype(float, copy=False)
        if name in self.categories:
            like, labels = self.categories[name], np.asarray(values, dtype=object)
            codes = like.categories.get_indexer(labels)
            unseen = pd.unique(labels[(codes < 0) & ~missing_rows(labels)])
            if len(unseen):
                raise ValueError(
                    f"{name!r} has the level {listing(unseen)}, which the model does not know. "
                    f"Recode it to one of {listing(like.categories)}, or refit."
                )
            values = pd.Categorical.from_codes(codes, dtype=like.dtype)
        # Copies, so that a function which works in place cannot reach the caller's data.
        return values.copy() if values.ndim > 1 else pd.Series(values, index, name=name, copy=True)

    def run(
        self, variables: Variables, index: pd.Index, learn: bool = False, rows: Array | None = None
    ) -> Any:
        """The value of the code. With `learn`, transforms first learn from `rows`, or from all."""
        if bare_column(self.code) is not None:
            return variables[self.variables[0]]

        def on(labels: pd.Index) -> Any:
            inputs = {name: self._input(name, variables[name], labels) for name in self.variables}
            if learn:
                self.transforms = {}
            return self.expression.run(inputs, self.transforms, learn, rows)

        result = on(index)
        data = _data(result)
        if not isinstance(data, pd.Series | pd.DataFrame) or data.index.equals(index):
            return result
        # A look-up such as prices[g], or an array wrapped in a new Series, ignores row labels.
        if self.variables and len(data) == len(index):
            with contextlib.suppress(ValueError):
                if data.equals(_data(on(foreign_labels(len(index))))):
                    return result
            if learn:
                on(index)
        if self.frames or any(isinstance(c.value, pd.Series) for c in self.captured.values()):
            data = Rows(index, True).align(data, repr(self.code))
            return result._replace(data=data) if isinstance(result, Labels) else data
        if len(data) != len(index):
            return result  # as_plain names the fault
        raise ValueError(
            f"{self.code!r} gives rows whose index differs from the data's, so they cannot be "
            "paired. Keep the index and its order, or put the values in a column of the data."
        )

    @property
    def frames(self) -> list[pd.DataFrame]:
        """The caller's frames that the code reads, as in I(u * other.x)."""
        return [c.value for c in self.captured.values() if isinstance(c.value, pd.DataFrame)]

    def missing_inputs(self, variables: Variables, nrows: int) -> Array:
        """The rows in which one of the factor's variables is missing."""
        missing = np.zeros(nrows, dtype=bool)
        for name in self.variables:
            missing |= missing_rows(variables[name])
        return missing

    def gaps(self, variables: Variables, index: pd.Index) -> Array:
        """The new rows for which missing values leave the factor unknown."""
        gaps = self.missing_inputs(variables, len(index))
        if self.fills_gaps and self.row_wise and gaps.any():
            some = {name: variables[name][gaps] for name in self.variables}
            result = self.run(some, index[gaps])
            gaps[gaps.copy()] = missing_rows(as_plain(result, self.code, int(gaps.sum())))
        return gaps

    def evaluate(self, variables: Variables, index: pd.Index, part: str) -> Array:
        """The factor on new rows: level numbers, or a matrix with a row for each."""
        if not self.row_wise:
            raise ValueError(
                f"{self.code!r} depends on the other rows of the data, so it would mean something "
                "else on new rows. Refit with center(), standardize() or fixed numbers in it."
            )
        values = as_plain(self.run(variables, index), self.code, len(index))
        if self.levels is None:
            return as_numbers(values, self.code, index)
        return self.level_numbers(values, part)

    def level_numbers(self, values: Any, part: str) -> Array:
        assert self.levels is not None
        codes, distinct = pd.factorize(values)
        if (codes < 0).any():
            raise ValueError(
                f"{self.code!r} gives no level for {np.sum(codes < 0)} of the rows. "
                "Widen its bins or levels, or leave out those rows."
            )
        number = {level: at for at, level in enumerate(self.levels)}
        labels = distinct.tolist()
        unseen = [label for label in labels if label not in number or label in self.absent_levels]
        if unseen:
            raise ValueError(
                f"{self.code!r} in the {part} part has the level {listing(unseen)}, which the "
                f"model does not know. Recode it to one of {listing(self.levels)}, or refit."
            )
        return np.array([number[label] for label in labels], dtype=np.intp)[codes]


def foreign_labels(nrows: int) -> pd.Index:
    """Row labels that no frame has, so that code which pairs rows by label shows itself."""
    return pd.RangeIndex(-(2**40), nrows - 2**40)


def _data(result: Any) -> Any:
    return result.data if isinstance(result, Labels) else result


def as_plain(result: Any, code: str, nrows: int) -> Any:
    """The result of an expression as an array or a Categorical with one entry for each row."""
    result = _data(result)
    if isinstance(getattr(result, "dtype", None), pd.CategoricalDtype):
        result = pd.Categorical(result)
    elif isinstance(result, pd.Series) and not isinstance(result.dtype, np.dtype):
        result = result.astype(object).infer_objects().to_numpy()
    elif not isinstance(result, pd.api.extensions.ExtensionArray):
        result = np.asarray(result)
    if result.ndim not in (1, 2) or len(result) != nrows:
        raise ValueError(
            f"{code!r} has shape {result.shape}, not one value for each of the {nrows:,} rows in "
            "use. Refer to columns of the data by their names alone."
        )
    return result


def as_numbers(values: Any, code: str, index: pd.Index) -> Array:
    if not (is_numeric(values) or values.dtype == bool):
        raise ValueError(f"{code!r} must be numeric but holds {values[0]!r}; convert it.")
    values = values.astype(float, copy=False)
    require_finite(code, values, index)
    return values if values.ndim == 2 else values[:, None]


def declare_factor(code: str, per_row: Collection[str], environment: Mapping[str, Any]) -> Factor:
    """Resolve the names in `code`: per-row variables, then patsy's own, then the caller's."""
    names = usage(code)
    factor = Factor(code, [name for name in names.values if name in per_row])
    for name in names.values + names.functions:
        if bare_column(code) is not None and not factor.variables:
            remedy = "Check the spelling, or add the column."
        elif name in factor.variables or name in BUILTINS:
            continue
        elif name == "s" and name not in names.values and not callable(environment.get(name)):
            continue  # the smooth
        elif name in environment:
            value = environment[name]
            mutable = isinstance(value, list | dict | np.ndarray)
            factor.captured[name] = Captured(name, copy.copy(value) if mutable else value)
            continue
        elif is_builtin(name):
            continue
        elif name in names.functions:
            by_row = isinstance(getattr(np, name, None), np.ufunc) or name in _NUMPY_BY_ROW
            remedy = f"Write np.{name}." if by_row else "Define or import it first."
            raise ValueError(
                f"The formula calls {name!r}, which is not a known function. "
                f"{_INSTEAD.get(name, remedy)}"
            )
        else:
            remedy = "Check the spelling; quote a name with spaces or signs as Q('my column')."
        raise ValueError(
            f"The formula uses {name!r}, which is not a column of the data."
            f"{suggest(name, per_row)} {remedy} {describe_columns(list(per_row))}"
        )
    return factor


def check_level_count(code: str, levels: int, nrows: int, declared: bool) -> None:
    if levels > MAX_FACTOR_LEVELS:
        cause = f"above the limit of {MAX_FACTOR_LEVELS:,}"
    elif not declared and levels > max(20, 0.9 * nrows):
        cause = "nearly one for each row"
    else:
        return
    raise ValueError(
        f"{code!r} has {levels:,} levels, {cause}. If it is an identifier, leave it out "
        f"(write '. - {code}'); otherwise merge levels or convert it to numbers."
    )
