"""The training rows with some raw variables set to other values."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..design import Part
from ..design.columns import is_numeric
from ..design.dataset import PART_NOUNS, prefixed
from ..design.factors import Factor
from ..design.groupings import Groups
from ..design.syntax import bare_column
from ..likelihood import Regression
from ..tools.typing import Array
from .prediction import Coefficients


def _columns_as_variables(key: str, part: Part, matrix: Array, variables: dict[str, Any]) -> Part:
    """A part built from arrays, as if each distinct column were a variable of a formula."""
    recipes: list[list[tuple[str, Any]]] = []
    factors = {}
    for at, name in enumerate(part.names):
        if at == part.intercept:
            recipes.append([])
            continue
        twin = next((k for k, v in variables.items() if np.array_equal(v, matrix[:, at])), None)
        name = twin or (prefixed(key, name) if name in variables else name)
        variables[name] = matrix[:, at]
        factors[f"Q({name!r})"] = Factor(f"Q({name!r})", [name])
        recipes.append([(f"Q({name!r})", 0)])
    return replace(part, recipes=recipes, factors=factors)


class Scenarios:
    """Rebuilds the retained columns from changed variables."""

    def __init__(self, coefficients: Coefficients, options: tuple[str, ...]) -> None:
        self.coefficients, spec = coefficients, coefficients.spec
        self.weights = spec.likelihood.weights
        dataset = spec.dataset.select(coefficients.positions)
        self._dataset, self._parts = dataset, dict(dataset.parts)
        self._options = {name: v for name, v in dataset.options.items() if name in options}
        self.groups = {
            k: v for k, v in spec.dataset.groups.items() if k not in coefficients.omitted
        }
        self.variables: dict[str, Any] = {}
        if dataset.formula is None:
            for key, part in dataset.parts.items():
                self._parts[key] = _columns_as_variables(
                    key, part, dataset.designs[key], self.variables
                )
        else:
            used = {name for part in dataset.parts.values() for name in part.variables}
            self.variables = {name: v for name, v in dataset.variables.items() if name in used}

    def _factors(self, name: str) -> list[Factor]:
        found = {code: f for part in self._parts.values() for code, f in part.factors.items()}
        return [factor for factor in found.values() if name in factor.variables]

    def _evaluate(self, factor: Factor, changes: Mapping[str, Any]) -> Array:
        return factor.evaluate(self.variables | dict(changes), self._dataset.index, "fitted")

    def _is_stepwise(self, factor: Factor) -> bool:
        """Whether a factor has levels, or only moves by jumps, like np.where(x > 12, 1, 0)."""
        if factor.levels is not None or bare_column(factor.code) is not None:
            return factor.levels is not None
        for name in factor.variables:
            values = self.variables[name]
            if is_numeric(values) and values.ndim == 1:
                low, high = np.nanmin(values), np.nanmax(values)
                # Multiples of the golden ratio spread over the range and avoid round numbers.
                shares = 0.999 * (np.arange(1, len(values) + 1) * 0.6180339887 % 1)
                here, there = (
                    self._evaluate(factor, {name: low + (high - low) * share})
                    for share in (shares, shares + 1e-7)
                )
                if ((here != there) & (np.abs(there - here) < 1e-3 * np.ptp(here, axis=0))).any():
                    return False
        return True

    @cached_property
    def _stepwise(self) -> set[str]:
        factors = (factor for part in self._parts.values() for factor in part.factors.values())
        return {factor.code for factor in factors if self._is_stepwise(factor)}

    def is_continuous(self, name: str) -> bool:
        """Whether a variable enters some term with a slope."""
        values = self.variables[name]
        sloped = any(factor.code not in self._stepwise for factor in self._factors(name))
        return sloped and is_numeric(values) and values.ndim == 1

    def jumps(self, name: str, start: Array, end: Array) -> Array:
        """The rows in which a term with a slope, like x * (x > 12), jumps between two values."""
        jumps = np.zeros(len(start), dtype=bool)
        for factor in self._factors(name):
            if factor.code not in self._stepwise and bare_column(factor.code) is None:
                here, there = (self._evaluate(factor, {name: x}) for x in (start, end))
                spread = np.ptp(self._evaluate(factor, {}), axis=0)
                jumps |= (np.abs(there - here) > 1e-2 * spread).any(axis=1)
        return jumps

    def levels(self, name: str) -> dict[Any, int]:
        """The levels or distinct values of a variable in order, each with a row that has it."""
        values = self.variables[name]
        factor, *others = self._factors(name)
        if not others and factor.variables == [name] and factor.code in self._stepwise:
            # Bins and thresholds, too, are compared level by level.
            outputs = self._evaluate(factor, {})
            if outputs.size == len(values):
                found = zip(*np.unique(outputs, return_index=True), strict=True)
                return {factor.levels[at] if factor.levels else f"{at:g}": row for at, row in found}
        distinct = pd.Series(values).dropna().drop_duplicates()
        as_text = distinct.dtype == object
        distinct = distinct.sort_values(
            key=(lambda labels: labels.astype(str)) if as_text else None
        )
        return dict(zip(distinct.tolist(), distinct.index, strict=True))

    def filled(self, name: str, row: int) -> Any:
        """A column in which every row has the value of one row."""
        return self.variables[name].take(np.full(len(self._dataset.index), row))

    def typical(self, name: str, quantile: float = 0.5) -> Any:
        """One row: a quantile of a continuous variable, or else its most common value."""
        values = self.variables[name]
        if self.is_continuous(name):
            return values[[self._row_at(values, quantile)]]
        if values.ndim > 1:
            return np.nanmedian(values, axis=0, keepdims=True)
        codes = pd.factorize(values, use_na_sentinel=False)[0]
        return values[[np.argmax(codes == np.bincount(codes, self.weights).argmax())]]

    def _row_at(self, values: Array, quantile: float) -> int:
        order = np.argsort(values, kind="stable")[: np.sum(~np.isnan(values))]
        reached = np.cumsum(np.ones(len(order)) if self.weights is None else self.weights[order])
        return int(order[reached.searchsorted(quantile * reached[-1])])

    def one_row(self, changes: Mapping[str, Any]) -> Regression:
        """The model for a single case with `changes`, and typical values of all else."""
        variables = {name: self.typical(name) for name in self.variables} | dict(changes)
        options = {name: v[[self._row_at(v, 0.5)]] for name, v in self._options.items()}
        effects = self.coefficients.spec.effects
        groups = {
            key: own.on_rows([self._row_at(own.spread(effects.levels[key]), 0.5)])
            for key, own in self.groups.items()
            if effects is not None
        }
        return self._build(variables, variables, options, changes, pd.RangeIndex(1), groups)

    def regression(
        self, changes: Mapping[str, Any], slopes: Mapping[str, Any] | None = None
    ) -> Regression:
        """The model with `changes`; `slopes` are further changes that leave all levels alone."""
        moved = {**changes, **(slopes or {})}
        for_levels, for_numbers = self.variables | dict(changes), self.variables | moved
        index = self._dataset.index
        return self._build(for_levels, for_numbers, self._options, moved, index, self.groups)

    def is_absorbed(self, name: str) -> bool:
        absorbed = self.groups["mean"].absorbed if "mean" in self.groups else []
        return any(name in grouping.variables for grouping in absorbed)

    def departures(
        self, changes: Mapping[str, Any], slopes: Mapping[str, Any]
    ) -> list[tuple[Array, Array]]:
        """How far the rows of `regression` are from the pattern of each aliased column."""
        found, index = [], self._dataset.index
        for_levels = self._dataset.variables | self.variables | dict(changes)
        for_numbers = for_levels | dict(slopes)
        for key, part in self._parts.items():
            if not part.aliases:
                continue
            values = {}
            for code, factor in (part.alias_factors | part.factors).items():
                fixed = code in self._stepwise or factor.levels is not None
                if factor.row_wise:
                    values[code] = factor.evaluate(
                        for_levels if fixed else for_numbers, index, PART_NOUNS[key]
                    )
            matrix = part.assemble(values, len(index))
            if self._dataset.formula is None:
                # The dropped columns of arrays are not stored, but the pattern gives them.
                fitted = self._dataset.designs[key]
                columns = [(alias, alias.implied(part.names, fitted)) for alias in part.aliases]
            else:
                columns = part.aliased_columns(values, len(index))
            found += [alias.departure(column, part.names, matrix) for alias, column in columns]
        return found

    def _build(
        self,
        for_levels: Mapping[str, Any],
        for_numbers: Mapping[str, Any],
        options: Mapping[str, Array],
        moved: Mapping[str, Any],
        index: pd.Index,
        groups: Mapping[str, Groups],
    ) -> Regression:
        matrices = {}
        for key, part in self._parts.items():
            values = {
                code: factor.evaluate(
                    for_levels if code in self._stepwise else for_numbers, index, PART_NOUNS[key]
                )
                for code, factor in part.factors.items()
            }
            matrices[key] = part.assemble(values, len(index))
            if part.intercept is not None:
                matrices[key][:, part.intercept] = part.intercept_value
        # A column can be a covariate and an exposure at once.
        sources = self._dataset.option_sources
        options = {
            name: np.asarray(moved.get(str(sources[name]), values), dtype=float)
            for name, values in options.items()
        }
        spec, positions = self.coefficients.spec, self.coefficients.positions
        return spec.regression(positions, matrices, options, groups)
