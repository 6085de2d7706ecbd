"""Where marginal effects are taken: at chosen values of some variables, and within subgroups."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..design.columns import is_numeric
from ..design.syntax import bare_column
from ..design.table import describe_rows
from ..tools.naming import listing, suggest
from ..tools.typing import Array
from .scenarios import Scenarios

Values = dict[str, Any]
"""A column for each of some raw variables."""

# Each setting takes passes over the rows for every variable.
_MOST_SETTINGS = 500


def column_of(value: Any, name: str, observed: Any) -> Any:
    """One like the `observed`, with this value in every row."""
    if observed.ndim == 1 and len(same := np.flatnonzero(np.asarray(observed == value))):
        return observed.take(np.full(len(observed), same[0]))
    is_number = isinstance(value, int | float | np.number) and np.isfinite(value)
    if is_number and is_numeric(observed) and observed.ndim == 1:
        return np.full(len(observed), float(value))
    kind = "a finite number" if is_numeric(observed) else f"one of {listing(pd.unique(observed))}"
    raise ValueError(f"{name!r} cannot be set to {value!r}; it must be {kind}.")


class Grid:
    """Every combination of the values in `atexog` and the levels of `by`."""

    def __init__(self, scenarios: Scenarios, atexog: Any, by: Any) -> None:
        self._dataset, self._weights = scenarios.coefficients.spec.dataset, scenarios.weights
        self._variables = self._dataset.variables | scenarios.variables
        for option, source in self._dataset.option_sources.items():
            if isinstance(source, str):
                self._variables.setdefault(source, self._dataset.options[option])
        if atexog is not None and not isinstance(atexog, Mapping):
            raise TypeError("atexog takes a dict such as {'educ': [8, 12, 16]}.")
        given = {self._name_of(key): values for key, values in (atexog or {}).items()}
        self._axes = {name: list(v) if np.ndim(v) else [v] for name, v in given.items()}
        self.varying = [name for name, values in given.items() if np.ndim(values)]
        single = (f"{name} = {value}" for name, value in given.items() if not np.ndim(value))
        self.facts = {"With": text} if (text := ", ".join(single)) else {}
        self._groups = self._read_groups(by)
        self.names = self.varying + list(self._groups.columns)
        settings = len(self._subgroups) * np.prod(list(map(len, self._axes.values())))
        if not 0 < settings <= _MOST_SETTINGS:
            raise ValueError(
                f"atexog and by make {settings:,.0f} settings, and take 1 to {_MOST_SETTINGS}. "
                "For a continuous variable, give a few values in atexog."
            )

    def _name_of(self, key: Any) -> str:
        """As in statsmodels, a number is the position of a column of the mean."""
        names = self._dataset.mean.names
        if isinstance(key, int | np.integer) and 0 <= key < len(names):
            key = bare_column(names[key]) or names[key]
        if key not in self._variables:
            raise ValueError(
                f"atexog names {key!r}, which is no variable of the model."
                f"{suggest(key, self._variables)} Use some of {listing(self._variables, 12)}."
            )
        return key

    def _read_groups(self, by: Any) -> pd.DataFrame:
        are_names = isinstance(by, list | tuple) and all(isinstance(way, str) for way in by)
        columns = {}
        for way in [] if by is None else by if are_names else [by]:
            name = way if isinstance(way, str) else str(getattr(way, "name", None) or "by")
            is_known = isinstance(way, str) and way in self._variables
            values = pd.Series(
                self._variables[way] if is_known else self._dataset.per_row(way, "by")
            )
            if (unknown := values.isna()).any():
                raise ValueError(
                    f"by={name!r} is missing in {describe_rows(unknown, self._dataset.index)}. "
                    "Give those rows a label of their own."
                )
            columns[name + " (observed)" * (name in self.varying)] = values.reset_index(drop=True)
        return pd.DataFrame(columns, index=pd.RangeIndex(len(self._dataset.index)))

    @property
    def _subgroups(self) -> list[tuple[tuple[Any, ...], Array]]:
        """The levels of each, and the positions of its rows."""
        if self._groups.columns.empty:
            return [((), self._groups.index.to_numpy())]
        grouped = self._groups.groupby(list(self._groups.columns), observed=True)
        return [(key, rows.index.to_numpy()) for key, rows in grouped]

    def __iter__(self) -> Iterator[tuple[tuple[Any, ...], Values, Array]]:
        """For each setting its labels, the variables that it fixes, and the rows' weights."""
        subgroups = self._subgroups
        for values in itertools.product(*self._axes.values()):
            chosen = dict(zip(self._axes, values, strict=True))
            fixed = {
                name: column_of(value, name, self._variables[name])
                for name, value in chosen.items()
            }
            for levels, rows in subgroups:
                weights = np.zeros(len(self._groups))
                weights[rows] = 1.0 if self._weights is None else self._weights[rows]
                yield (*(chosen[name] for name in self.varying), *levels), fixed, weights
