"""A model's data after validation, and the steps that both interfaces share."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array
from ..exceptions import warn
from ..naming import choose, count, listing
from .aliasing import drop_aliased
from .columns import read_numbers, require_finite
from .part import Part
from .syntax import bare_column
from .table import Rows, Table, describe_rows

DISP_PREFIX = "disp."
PART_NAMES = ("mean", "dispersion")
PER_ROW_OPTIONS = ("offset", "exposure", "offset_disp", "freq_weights", "var_weights")
_MUST_BE_POSITIVE = ("exposure", "var_weights")


@dataclass(frozen=True)
class Dataset:
    """Complete, finite rows of the response, both designs and the per-row options."""

    endog: Array
    endog_name: str
    mean: Part
    disp: Part
    exog: Array
    exog_disp: Array
    options: dict[str, Array]
    option_sources: dict[str, str | float | None]
    """A column's name, a number that holds for all rows, or None for an array."""
    rows: Rows
    n_missing: int
    n_unweighted: int
    """Rows left out for a frequency weight of zero."""
    aliased: list[str] = field(default_factory=list)
    formula: str | None = None
    variables: dict[str, Any] = field(default_factory=dict)
    """The raw covariates of a formula."""
    label_variables: list[str] = field(default_factory=list)
    whole_sample_values: dict[str, Array] = field(default_factory=dict)
    """The values of the factors that depend on other rows, and so cannot be computed again."""
    table: Table | None = None
    """The caller's frame, in which cluster labels are looked up. It is never saved."""

    @cached_property
    def index(self) -> pd.Index:
        return self.rows.index

    @cached_property
    def param_names(self) -> list[str]:
        return self.mean.names + [DISP_PREFIX + name for name in self.disp.names]

    @cached_property
    def terms(self) -> dict[str, list[int]]:
        """The positions of each term among the coefficients of both parts."""
        return self.mean.terms | {
            DISP_PREFIX + name: [len(self.mean) + at for at in columns]
            for name, columns in self.disp.terms.items()
        }

    @property
    def margins(self) -> dict[str, list[str]]:
        """For each interaction, the terms that are marginal to it."""
        return self.mean.margins | {
            DISP_PREFIX + name: [DISP_PREFIX + other for other in simpler]
            for name, simpler in self.disp.margins.items()
        }

    @property
    def constant_terms(self) -> list[int]:
        """The positions of both intercepts, or of the dummies in their place."""
        return self.mean.constant_term + [len(self.mean) + at for at in self.disp.constant_term]

    @property
    def has_rows(self) -> bool:
        return len(self.endog) > 0

    def notes(self) -> list[str]:
        """What a summary must say about rows and columns that were left out."""
        notes = []
        if self.n_missing:
            notes.append(f"{count(self.n_missing, 'row')} with missing values dropped.")
        if self.n_unweighted:
            notes.append(f"{count(self.n_unweighted, 'row')} with frequency weight 0 dropped.")
        if self.aliased:
            notes.append(f"Aliased or constant, and dropped: {listing(self.aliased, 20)}.")
        return notes

    def per_row(self, values: Any, name: str) -> Any:
        """The rows in use of a column given by name, of a Series or of an array."""
        if not isinstance(values, str):
            return self.rows.align(values, name)
        if self.table is None:
            raise ValueError(
                f"{name}={values!r} names a column, but this model has no data frame (it was "
                "built from arrays, or loaded from a file). Pass the values themselves."
            )
        return self.rows.take(self.table.column(values, name))

    def select(self, positions: Array) -> Dataset:
        """The data with these coefficients' columns alone."""
        mean = [int(at) for at in positions if at < len(self.mean)]
        disp = [int(at) - len(self.mean) for at in positions if at >= len(self.mean)]
        return replace(
            self,
            mean=self.mean.select(mean),
            disp=self.disp.select(disp),
            exog=self.exog.T[mean].T,
            exog_disp=self.exog_disp.T[disp].T,
        )

    def without_rows(self) -> Dataset:
        """What summaries and predictions for new rows need, and no row of the data."""
        return replace(
            self,
            endog=np.empty(0),
            exog=np.empty((0, len(self.mean))),
            exog_disp=np.empty((0, len(self.disp))),
            options={name: np.empty(0) for name in self.options},
            rows=Rows(pd.RangeIndex(0), False),
            variables={},
            whole_sample_values={},
            table=None,
        )

    def state(self) -> dict[str, Any]:
        state = {name: getattr(self, name) for name in self.__dataclass_fields__ if name != "table"}
        stored = _design_views(self.mean, self.exog) | _design_views(self.disp, self.exog_disp)
        return state | {
            "mean": self.mean.state(),
            "disp": self.disp.state(),
            "exog_disp": None if self.exog_disp is self.exog else self.exog_disp,
            "rows": vars(self.rows),
            "variables": {
                name: None if name in stored and values.dtype == float else values
                for name, values in self.variables.items()
            },
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Dataset:
        mean, disp = Part.from_state(state["mean"]), Part.from_state(state["disp"])
        exog_disp = state["exog"] if state["exog_disp"] is None else state["exog_disp"]
        stored = _design_views(mean, state["exog"]) | _design_views(disp, exog_disp)
        variables = {
            name: stored[name] if values is None else values
            for name, values in state["variables"].items()
        }
        parts = replace(cls(**state), mean=mean, disp=disp, exog_disp=exog_disp)
        return replace(parts, variables=variables, rows=Rows(**state["rows"]))


def _design_views(part: Part, matrix: Array) -> dict[str, Array]:
    """The design's columns that are raw variables as they stand."""
    return {
        part.factors[name].variables[0]: matrix[:, at]
        for at, name in enumerate(part.names)
        if name in part.factors and bare_column(name) is not None
    }


def read_options(
    given: Mapping[str, Any], rows: Rows, table: Table | None
) -> tuple[dict[str, Array], dict[str, str | float | None]]:
    """Per-row options as floats on `rows`, with NaN where missing; and where each came from."""
    options: dict[str, Array] = {}
    sources: dict[str, str | float | None] = {}
    for name, value in given.items():
        if value is None:
            continue
        if isinstance(value, str):
            if table is None:
                raise TypeError(f"{name}={value!r} names a column, which needs a formula.")
            sources[name], raw = value, rows.take(table.column(value, name))
        elif np.ndim(value) == 0:
            sources[name], raw = float(value), np.full(len(rows), float(value))
        else:
            sources[name], raw = None, rows.align(value, name)
        values = read_numbers(value if isinstance(value, str) else name, raw)
        if values.size != len(rows):
            raise ValueError(f"{name} has shape {values.shape}; give one value for each row.")
        options[name] = values.flatten()
    return options, sources


def check_options(
    options: Mapping[str, Array], sources: Mapping[str, Any], index: pd.Index
) -> None:
    """Refuse per-row options outside their ranges."""
    for name, values in options.items():
        label = f"{name} ({sources[name]})" if isinstance(sources[name], str) else name
        require_finite(label, values, index)
        if name in _MUST_BE_POSITIVE or name == "freq_weights":
            bad = values <= 0
            if bad.any():
                cause = "negative" if name == "freq_weights" else "zero or negative"
                raise ValueError(
                    f"{label} is {cause} in {describe_rows(bad, index)}. "
                    "Correct or leave out those rows."
                )


def complete_rows(
    gaps: Mapping[str, Array], options: Mapping[str, Array], rows: Rows, missing: str
) -> tuple[Array, int, int]:
    """Which rows to keep, how many have missing values, and how many have no weight."""
    missing = choose(missing, ("drop", "raise", "none"), "value of missing")
    gaps = {**gaps, **{name: np.isnan(values) for name, values in options.items()}}
    incomplete = np.zeros(len(rows), dtype=bool)
    for name, gap in gaps.items():
        if missing != "drop" and gap.any():
            raise ValueError(
                f"{name!r} is missing in {describe_rows(gap, rows.index)}. "
                "Pass missing='drop' to leave out incomplete rows."
            )
        incomplete |= gap
    keep = ~incomplete
    if "freq_weights" in options:
        keep &= options["freq_weights"] != 0
    if not keep.any():
        if not incomplete.any():
            raise ValueError("The data have no rows to fit; check subset and freq_weights.")
        worst = max(gaps, key=lambda name: gaps[name].sum())
        raise ValueError(
            f"No complete row is left: {worst!r} is missing in {gaps[worst].sum():,} of "
            f"{count(len(rows), 'row')}. Leave that column out, or fill it."
        )
    return keep, int(incomplete.sum()), int(len(rows) - keep.sum() - incomplete.sum())


def finish(draft: Dataset) -> Dataset:
    """Check the options and the names, and drop aliased columns with one warning."""
    check_options(draft.options, draft.option_sources, draft.index)
    repeated = [name for name, times in Counter(draft.param_names).items() if times > 1]
    if repeated:
        raise ValueError(f"Two coefficients would be named {listing(repeated)}; rename a column.")
    mean, exog, aliased = drop_aliased(draft.mean, draft.exog)
    if draft.exog_disp is draft.exog and draft.disp.names == draft.mean.names:
        disp, exog_disp, aliased_disp = mean, exog, aliased
    else:
        disp, exog_disp, aliased_disp = drop_aliased(draft.disp, draft.exog_disp)
    aliased = draft.aliased + aliased + [DISP_PREFIX + name for name in aliased_disp]
    if aliased:
        warn(
            f"Dropped {listing(aliased, 20)}: constant, or a combination of earlier columns, so "
            "that no effect can be estimated. Leave them out of the model to silence this."
        )
    views = _design_views(mean, exog) | _design_views(disp, exog_disp)
    variables = {
        name: views[name] if name in views and values.dtype == float else values.copy()
        for name, values in draft.variables.items()
    }
    return replace(
        draft,
        mean=mean,
        disp=disp,
        exog=exog,
        exog_disp=exog_disp,
        aliased=aliased,
        variables=variables,
    )
