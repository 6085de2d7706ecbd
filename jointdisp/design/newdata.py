"""Design matrices and per-row options for the rows to predict."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import warn
from ..tools.naming import listing
from ..tools.typing import Array
from .arrays import as_table_like, read_matrix
from .columns import Column, is_numeric, read_column, read_numbers, require_finite
from .dataset import PART_NOUNS, Dataset, check_options, prefixed, read_options
from .estimability import Alias
from .grouping_terms import new_codes
from .groupings import Groups
from .part import Part
from .table import Rows, Table, describe_rows, rows_of


@dataclass(frozen=True)
class NewData:
    """The complete and estimable rows among those to predict."""

    designs: dict[str, Array]
    options: dict[str, Array]
    index: pd.Index
    """All the rows, complete or not."""
    complete: Array
    groups: dict[str, Groups] = field(default_factory=dict)

    def without(self, broken: Array, cause: str) -> NewData:
        """Less some of the complete rows, with a warning that they cannot be estimated."""
        if not broken.any():
            return self
        where = describe_rows(broken, self.index[self.complete])
        warn(f"The prediction cannot be estimated, and is NaN, in {where}: {cause}")
        complete = self.complete.copy()
        complete[self.complete] = ~broken
        designs, options = (
            {k: v[~broken] for k, v in d.items()} for d in (self.designs, self.options)
        )
        groups = {key: groups.on_rows(~broken) for key, groups in self.groups.items()}
        return NewData(designs, options, self.index, complete, groups)

    def expand(self, values: Array) -> Array:
        """Values for the complete rows, with NaN put in for the others."""
        if self.complete.all():
            return values
        expanded = np.full(len(self.index), np.nan)
        expanded[self.complete] = values
        return expanded


def read_new_data(
    dataset: Dataset,
    given: Mapping[str, tuple[str, Any]],
    positions: Array,
    per_row: Mapping[str, Any],
    omitted: Collection[str] = (),
) -> NewData:
    """Build the columns of the parameters `positions`, from no more of the input than they need.

    `given` has the caller's argument for each regressed part, by name and value; if all are None,
    the rows are the training rows. `per_row` has the options that the prediction depends on, None
    where the caller gave none. The groupings of the `omitted` parts are not read.
    """
    columns = {key: some.tolist() for key, some in dataset.split(positions).items()}
    passed = [name for name, value in given.values() if value is not None]
    groups = {key: groups for key, groups in dataset.groups.items() if key not in omitted}
    if not passed:
        return replace(_training_rows(dataset, columns, per_row), groups=groups)
    parts = {key: dataset.parts[key].select(some) for key, some in columns.items()}
    if dataset.formula is None:
        return _from_arrays(dataset, parts, given, per_row)
    if passed != ["exog"]:
        raise TypeError(f"After a formula, one DataFrame feeds both parts; omit {passed[-1]}.")
    return _from_table(dataset, parts, groups, Table(given["mean"][1]), per_row)


def _training_rows(
    dataset: Dataset, columns: Mapping[str, list[int]], per_row: Mapping[str, Any]
) -> NewData:
    dataset.refuse_sharded("get_prediction or get_distribution without new rows")
    if not dataset.has_rows:
        raise ValueError("The training rows were removed by remove_data(); pass new data.")
    given, sources = read_options(per_row, dataset.rows, dataset.table)
    check_options(given, sources, dataset.index)
    options = {name: values for name, values in dataset.options.items() if name in per_row}
    designs = {
        key: matrix if len(columns[key]) == matrix.shape[1] else matrix.T[columns[key]].T
        for key, matrix in dataset.designs.items()
    }
    complete = np.ones(len(dataset.index), dtype=bool)
    return NewData(designs, options | given, dataset.index, complete)


def _options(
    dataset: Dataset, per_row: Mapping[str, Any], rows: Rows, table: Table | None, gaps: list[Array]
) -> tuple[dict[str, Array], Array]:
    """The options on the complete rows, and which rows those are."""
    wanted = dict(per_row)
    for name, source in dataset.option_sources.items():
        if name not in wanted or wanted[name] is not None:
            continue
        findable = isinstance(source, float) or (source and table is not None and source in table)
        if name == "var_weights" and not findable:
            warn("The new rows have no var_weights, so each gets 1. Pass var_weights= to set them.")
        elif source is None:
            raise ValueError(
                f"The model was fitted with an array for {name}, so the new rows need their own: "
                f"pass {name}=..."
            )
        else:
            wanted[name] = source
    options, sources = read_options(wanted, rows, table)
    complete = np.ones(len(rows), dtype=bool)
    for gap in gaps + [np.isnan(values) for values in options.values()]:
        complete &= ~gap
    options = {name: values[complete] for name, values in options.items()}
    check_options(options, sources, rows.index[complete])
    return options, complete


def _read_variable(dataset: Dataset, table: Table, name: str) -> Column:
    raw = Rows(table.index, table.labelled).take(table.column(name, "the prediction"))
    as_labels = name in dataset.label_variables
    if not as_labels and raw.dtype.kind not in "fiu":
        raw = read_numbers(name, raw)
    column = read_column(name, raw, as_labels)
    if as_labels and is_numeric(column.values) and np.all(column.missing):
        return Column(column.values.astype(object), column.missing)
    return column


def _from_table(
    dataset: Dataset,
    parts: dict[str, Part],
    groups: Mapping[str, Groups],
    table: Table,
    per_row: Mapping[str, Any],
) -> NewData:
    names = dict.fromkeys(name for part in parts.values() for name in part.variables)
    columns = {name: _read_variable(dataset, table, name) for name in names}
    everywhere = {name: column.on_rows() for name, column in columns.items()}
    gaps = [
        factor.gaps(everywhere, table.index)
        for factor in {c: f for part in parts.values() for c, f in part.factors.items()}.values()
        if any(columns[name].missing is not None for name in factor.variables)
    ]
    rows, groupings = (
        Rows(table.index, table.labelled),
        [g for v in groups.values() for g in v.groupings],
    )
    labels = {
        name: read_column(name, rows.take(table.column(name, "the prediction")), True)
        for grouping in groupings
        for name in grouping.variables
    }
    gaps += [column.missing for column in labels.values() if column.missing is not None]
    options, complete = _options(dataset, per_row, rows, table, gaps)
    known = {name: column.on_rows(complete) for name, column in labels.items()}
    codes = {grouping.name: new_codes(grouping, known) for grouping in groupings}
    groups = {key: value.with_codes(codes) for key, value in groups.items()}
    variables = {name: column.on_rows(complete) for name, column in columns.items()}
    index = table.index[complete]
    if not len(index):
        designs = {key: np.empty((0, len(part))) for key, part in parts.items()}
        return NewData(designs, options, table.index, complete, groups)
    designs, dropped = {}, {}
    for key, part in parts.items():
        values = part.evaluate(variables, index, PART_NOUNS[key])
        designs[key] = part.assemble(values, len(index))
        dropped[key] = _aliased_columns(dataset, part, PART_NOUNS[key], table, complete, values)
    return _estimable(NewData(designs, options, table.index, complete, groups), parts, dropped)


def _aliased_columns(
    dataset: Dataset,
    part: Part,
    part_name: str,
    table: Table,
    complete: Array,
    values: Mapping[str, Array],
) -> list[tuple[Alias, Array]]:
    """The dropped columns on the complete rows, as far as the new data have their variables."""
    values, index = dict(values), table.index[complete]
    unknown: dict[str, Array] = {}
    for code, factor in part.alias_factors.items():
        if code in values or not factor.row_wise or not all(v in table for v in factor.variables):
            continue
        columns = {name: _read_variable(dataset, table, name) for name in factor.variables}
        gaps = factor.gaps({name: c.on_rows(complete) for name, c in columns.items()}, index)
        if not gaps.all():
            # A known row stands in for the unknown ones, which are blanked below.
            rows = np.flatnonzero(complete)[np.where(gaps, gaps.argmin(), np.arange(len(gaps)))]
            variables = {name: column.on_rows(rows) for name, column in columns.items()}
            values[code], unknown[code] = factor.evaluate(variables, index, part_name), gaps
    found = part.aliased_columns(values, len(index))
    for alias, column in found:
        for code, _ in alias.recipe or []:
            if code in unknown:
                column[unknown[code]] = np.nan
    return found


def _estimable(
    new: NewData, parts: dict[str, Part], dropped: Mapping[str, list[tuple[Alias, Array]]]
) -> NewData:
    """The new data less the rows that cannot be estimated, with a warning about those."""
    broken, culprits = np.zeros(new.complete.sum(), dtype=bool), []
    for key, found in dropped.items():
        for alias, column in found:
            if alias.by_level is not None:
                column = column - new.groups[key].spread(alias.by_level)
            rows = alias.is_broken(column, parts[key].names, new.designs[key])
            if rows.any():
                broken |= rows
                culprits.append(prefixed(key, alias.name))
    return new.without(
        broken,
        f"it depends on {listing(culprits)}, dropped as aliased because no fitted row has such a "
        "combination of values. Add such rows to the data, or leave that term out of the model.",
    )


def _from_arrays(
    dataset: Dataset,
    parts: dict[str, Part],
    given: Mapping[str, tuple[str, Any]],
    per_row: Mapping[str, Any],
) -> NewData:
    arrays = {}
    for key, (name, values) in given.items():
        if values is not None:
            values = as_table_like(values, name)
            if values.ndim == 1 and len(parts[key].source_names or ()) > 1:
                values = values.to_frame().T if isinstance(values, pd.Series) else values[None, :]
            arrays[name] = values
    rows = rows_of(arrays)
    designs, dropped, names = {}, {}, {key: given.get(key, (key,))[0] for key in parts}
    for key, part in parts.items():
        if (name := names[key]) in arrays and len(part):
            columns = _pick_columns(arrays[name], part, dataset.parts[key].names, name)
            designs[key] = np.column_stack([columns[column] for column in part.names])
            dropped[key] = [(a, columns[a.name]) for a in part.aliases if a.name in columns]
        elif len(part) == (part.intercept is not None):
            designs[key] = np.full((len(rows), len(part)), part.intercept_value)
        else:
            raise ValueError(
                f"This prediction depends on {listing(part.names)}; pass {name}= for the new rows."
            )
    gaps = [np.asarray(np.isnan(matrix).any(axis=1)) for matrix in designs.values()]
    options, complete = _options(dataset, per_row, rows, None, gaps)
    designs = {key: matrix[complete] for key, matrix in designs.items()}
    for key, matrix in designs.items():
        require_finite(names[key], matrix, rows.index[complete])
    dropped = {key: [(a, v[complete]) for a, v in found] for key, found in dropped.items()}
    return _estimable(NewData(designs, options, rows.index, complete), parts, dropped)


def _pick_columns(values: Any, part: Part, fitted: list[str], name: str) -> dict[str, Array]:
    """Kept and aliased columns: by name from a DataFrame that has the names, else by position."""
    assert part.source_names is not None
    if isinstance(values, pd.DataFrame):
        table = Table(values)
        if any(source in table for source in part.source_names if source != "const"):
            wanted = part.names + [alias.name for alias in part.aliases if alias.name in table]
            return {c: read_numbers(c, table.column(c, "the prediction")) for c in wanted}
    matrix, _ = read_matrix(values, name)
    names = fitted if matrix.shape[1] == len(fitted) else part.source_names
    if matrix.shape[1] != len(names):
        raise ValueError(
            f"{name} has {matrix.shape[1]} columns, but the model was built with "
            f"{len(part.source_names)}: {listing(part.source_names)}. No constant is added."
        )
    return dict(zip(names, matrix.T, strict=True))
