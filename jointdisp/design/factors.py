"""Factors: the columns and Python expressions that terms are products of."""

from __future__ import annotations

import builtins
import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins
from patsy import EvalEnvironment, EvalFactor, PatsyError

from .._typing import Array
from ..limits import MAX_FACTOR_LEVELS
from ..naming import listing, suggest
from ..plain import Captured
from .columns import date_error, is_dates, is_numeric, require_finite
from .syntax import bare_column, usage

Variables = Mapping[str, Any]
"""Complete columns in the plain forms of `columns.Column`, by name."""


@dataclass(frozen=True)
class _Labels:
    """What C(...) returns in a formula."""

    data: Any
    contrast: Any = None
    levels: Any = None


BUILTINS = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__} | {"C": _Labels}
_FALLBACKS = {"np": np, "pd": pd}


def is_builtin(name: str) -> bool:
    return name in BUILTINS or name in _FALLBACKS or hasattr(builtins, name)


@dataclass
class Factor:
    """A factor with all that it learned from the training rows."""

    code: str
    variables: list[str]
    captured: dict[str, Captured] = field(default_factory=dict)
    transforms: dict[str, dict[str, Any]] = field(default_factory=dict)
    keeps_integers: bool = False
    levels: list[Any] | None = None
    absent_levels: list[Any] = field(default_factory=list)
    row_wise: bool = True

    def state(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)}

    def _compile(self) -> tuple[EvalFactor, dict[str, Any]]:
        names = {name: captured.value for name, captured in self.captured.items()}
        expression = EvalFactor(self.code)
        state: dict[str, Any] = {}
        expression.memorize_passes_needed(state, EvalEnvironment([names, BUILTINS, _FALLBACKS]))
        # patsy keeps the names that its own scan finds, which leaves out those in Q("...").
        state["eval_env"] = EvalEnvironment([names, BUILTINS, _FALLBACKS])
        return expression, state

    @cached_property
    def _compiled(self) -> tuple[EvalFactor, dict[str, Any]]:
        return self._compile()

    def _inputs(self, variables: Variables) -> dict[str, Any]:
        inputs = {}
        for name in self.variables:
            values = variables[name]
            if is_numeric(values) and not self.keeps_integers:
                values = values.astype(float, copy=False)
            # Copies, so that a function which works in place cannot reach the caller's data.
            inputs[name] = values.copy() if values.ndim > 1 else pd.Series(values, copy=True)
        return inputs

    def _run(self, variables: Variables, learn: bool = False) -> Any:
        if bare_column(self.code) is not None:
            return variables[self.variables[0]]
        expression, state = self._compile() if learn else self._compiled
        inputs = self._inputs(variables)
        try:
            with np.errstate(all="ignore"):
                if learn:
                    for step in range(len(state["pass_bins"])):
                        expression.memorize_chunk(state, step, inputs)
                        expression.memorize_finish(state, step)
                    self.transforms = {
                        name: dict(vars(transform))
                        for name, transform in state["transforms"].items()
                    }
                for name, transform in state["transforms"].items():
                    vars(transform).update(self.transforms[name])
                return expression.eval(state, inputs)
        except PatsyError as error:
            cause = error.__cause__ or error
            remedy = "Check the term against its columns."
            if "outermost knots" in str(cause):
                remedy = "Refit with lower_bound= and upper_bound= wide enough for these rows."
            raise ValueError(f"Cannot evaluate {self.code!r}: {cause}. {remedy}") from cause

    def evaluate(self, variables: Variables, index: pd.Index, part: str) -> Array:
        """The factor on new rows: level numbers, or a matrix with a row for each."""
        if not self.row_wise:
            raise ValueError(
                f"{self.code!r} depends on the other rows of the data, so it would mean something "
                "else on new rows. Refit with center(), standardize() or fixed numbers in it."
            )
        values = _plain(self._run(variables), self.code, len(index))
        if self.levels is None:
            return _numbers(values, self.code, index)
        return self._level_numbers(values, part)

    def _level_numbers(self, values: Any, part: str) -> Array:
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


def _plain(result: Any, code: str, nrows: int) -> Any:
    """The result of an expression as an array or a Categorical with one entry for each row."""
    if isinstance(result, _Labels):
        result = result.data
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


def _numbers(values: Any, code: str, index: pd.Index) -> Array:
    if not (is_numeric(values) or values.dtype == bool):
        raise ValueError(f"{code!r} must be numeric but holds {values[0]!r}; convert it.")
    values = values.astype(float, copy=False)
    require_finite(code, values, index)
    return values if values.ndim == 2 else values[:, None]


def declare_factor(code: str, per_row: set[str], environment: Mapping[str, Any]) -> Factor:
    """Resolve the names in `code`: per-row variables, then patsy's own, then the caller's."""
    names = usage(code)
    factor = Factor(code, [name for name in names.values if name in per_row])
    for name in names.values + names.functions:
        if bare_column(code) is not None and not factor.variables:
            remedy = "Check the spelling, or add the column."
        elif name in factor.variables or name in BUILTINS:
            continue
        elif name in environment:
            value = environment[name]
            mutable = isinstance(value, list | dict | np.ndarray)
            factor.captured[name] = Captured(name, copy.copy(value) if mutable else value)
            continue
        elif is_builtin(name):
            continue
        elif name == "offset":
            remedy = "Pass an offset as offset=, offset_disp= or exposure=."
        elif name in names.functions:
            remedy = f"Write np.{name}." if hasattr(np, name) else "Define or import it first."
        else:
            remedy = "Check the spelling; quote a name with spaces or signs as Q('my column')."
        raise ValueError(
            f"The formula uses {name!r}, which is not a column of the data."
            f"{suggest(name, per_row)} {remedy}"
        )
    return factor


def _is_labels(result: Any) -> bool:
    kind = getattr(getattr(result, "dtype", None), "kind", "f")
    return isinstance(result, _Labels) or kind in "bOUS"


def learn_factor(
    factor: Factor, variables: Variables, index: pd.Index, numeric: bool = False
) -> tuple[Array, Any]:
    """Let a factor learn from the training rows; return its values and its contrast."""
    result = _first_run(factor, variables)
    values = _plain(result, factor.code, len(index))
    if bare_column(factor.code) is None:
        factor.row_wise = _is_row_wise(factor, variables, values)
    if not isinstance(result, _Labels) and not is_numeric(values) and is_dates(values):
        raise date_error(factor.code)
    if numeric or not (isinstance(result, _Labels) or _is_labels(values)):
        return _numbers(values, factor.code, index), None
    if values.ndim > 1:
        raise ValueError(f"{factor.code!r} has several columns of labels; use one at a time.")
    present = _levels(values)
    _check_level_count(factor.code, len(present), len(index), isinstance(result, _Labels))
    stated = getattr(result, "levels", None)
    factor.levels = present if stated is None else pd.Index(stated).tolist()
    factor.absent_levels = [level for level in factor.levels if level not in present]
    return factor._level_numbers(values, "fitted"), getattr(result, "contrast", None)


def _first_run(factor: Factor, variables: Variables) -> Any:
    """Use floats, which cannot wrap around, unless the code needs integers or makes labels."""
    if bare_column(factor.code) is not None:
        return factor._run(variables)
    if any(getattr(variables[name].dtype, "kind", "") in "iu" for name in factor.variables):
        try:
            result = factor._run(variables, learn=True)
            if not _is_labels(result) or getattr(result, "dtype", None) == np.bool_:
                return result
        except ValueError:
            pass
        factor.keeps_integers = True
    return factor._run(variables, learn=True)


def _is_row_wise(factor: Factor, variables: Variables, values: Any) -> bool:
    """Whether rows alone give what they gave among all, unlike x - x.mean() or x > x.median()."""
    third = len(values) // 3
    probes = [slice(third, third + min(7, len(values) // 2) or 1)]
    for name in factor.variables:
        if is_numeric(column := variables[name]) and column.ndim == 1:
            probes += [slice(at, at + 1) for at in (column.argmin(), column.argmax())]
    return all(_agrees_alone(factor, variables, np.asarray(values[s]), s) for s in probes)


def _agrees_alone(factor: Factor, variables: Variables, expected: Array, some: slice) -> bool:
    try:
        alone = factor._run({name: variables[name][some] for name in factor.variables})
        alone = np.asarray(_plain(alone, factor.code, len(expected)))
    except ValueError:
        return False
    if alone.shape != expected.shape:
        return False
    if expected.dtype.kind == "f":
        return bool(np.allclose(alone, expected, 1e-9, 1e-12 * np.abs(expected).max(), True))
    return bool(np.all(alone == expected))


def _levels(values: Any) -> list[Any]:
    if isinstance(values, pd.Categorical):
        return values.remove_unused_categories().categories.tolist()
    distinct = pd.Series(values).dropna().drop_duplicates().tolist()
    try:
        return sorted(distinct)
    except TypeError:
        return sorted(distinct, key=lambda level: (type(level).__name__, str(level)))


def _check_level_count(code: str, levels: int, nrows: int, declared: bool) -> None:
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
