"""A model's data after validation, and the steps that both interfaces share."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ..exceptions import warn
from ..tools.naming import choose, count, listing, suggest
from ..tools.typing import Array
from .aliasing import drop_aliased
from .columns import read_numbers, require_finite
from .groupings import Grouping, Groups, by_part
from .part import Part
from .smooths import CURVE
from .syntax import bare_column
from .table import Rows, Table, describe_rows

if TYPE_CHECKING:
    from .shards import ShardedRows

PART_NOUNS = {"mean": "mean", "disp": "dispersion", "shape": "shape", "zero": "zero part"}
PER_ROW_OPTIONS = ("offset", "exposure", "offset_disp", "freq_weights", "var_weights")
_MUST_BE_POSITIVE = ("exposure", "var_weights")


def prefixed(part: str, name: str) -> str:
    """The name of a part's column or term among those of all parts."""
    return name if part == "mean" else f"{part}.{name}"


@dataclass(frozen=True)
class Dataset:
    """Complete, finite rows of the response, each part's design and the per-row options."""

    endog: Array
    endog_name: str
    parts: dict[str, Part]
    designs: dict[str, Array]
    """Parts with the same terms share one matrix."""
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
    remarks: list[str] = field(default_factory=list)
    """What a summary must say about how the response was read."""
    groups: dict[str, Groups] = field(default_factory=dict)
    """For each part that has any groupings."""
    n_absorbed: int = 0
    """The number of absorbed effects that are estimated."""
    table: Table | None = None
    """The caller's frame, in which cluster labels are looked up. It is never saved."""
    sharded: ShardedRows | None = None
    """The rows of a Dask frame, in place of any above."""

    @cached_property
    def index(self) -> pd.Index:
        return self.rows.index

    @property
    def mean(self) -> Part:
        return self.parts["mean"]

    @property
    def disp(self) -> Part:
        return self.parts["disp"]

    @cached_property
    def param_names(self) -> list[str]:
        return [prefixed(key, name) for key, part in self.parts.items() for name in part.names]

    @cached_property
    def slices(self) -> dict[str, slice]:
        """The place of each part among the parameters."""
        edges = np.cumsum([0, *map(len, self.parts.values())]).tolist()
        return dict(zip(self.parts, map(slice, edges, edges[1:]), strict=False))

    def part_at(self, position: int) -> str:
        return next(key for key, some in self.slices.items() if position < some.stop)

    def split(self, positions: Array) -> dict[str, Array]:
        """Ascending positions among the parameters, as columns of each design."""
        return {
            key: positions[(positions >= some.start) & (positions < some.stop)] - some.start
            for key, some in self.slices.items()
        }

    @cached_property
    def regressed(self) -> dict[str, Part]:
        """The parts that have terms, unlike a shape that all rows share."""
        return {key: part for key, part in self.parts.items() if not part.shared}

    @cached_property
    def terms(self) -> dict[str, list[int]]:
        """The positions of each term among the parameters."""
        return {
            prefixed(key, name): [self.slices[key].start + at for at in columns]
            for key, part in self.regressed.items()
            for name, columns in part.terms.items()
        }

    def units(self, grouped: bool) -> dict[str, list[int]]:
        """What selection moves as one: the terms, or else single parameters and whole curves."""
        if grouped:
            return self.terms
        single = {name: [at] for at, name in enumerate(self.param_names) if not self.is_curve[at]}
        return dict(sorted((single | self.curves).items(), key=lambda unit: unit[1][0]))

    @property
    def margins(self) -> dict[str, list[str]]:
        """For each interaction, the terms that are marginal to it."""
        return {
            prefixed(key, name): [prefixed(key, other) for other in simpler]
            for key, part in self.parts.items()
            for name, simpler in part.margins.items()
        }

    @cached_property
    def constant_terms(self) -> list[int]:
        """The positions of the intercepts, or of the dummies in their place, and of a shape."""
        return [self.slices[k].start + at for k, p in self.parts.items() for at in p.constant_term]

    @property
    def groupings(self) -> list[Grouping]:
        return [grouping for groups in self.groups.values() for grouping in groups.groupings]

    @cached_property
    def is_curve(self) -> Array:
        """For each coefficient. Those of curves are no parameters to the caller."""
        return np.concatenate([part.is_curve for part in self.parts.values()])

    @cached_property
    def curves(self) -> dict[str, list[int]]:
        """Those of `terms` that are curves."""
        terms = self.terms if self.is_curve.any() else {}
        return {name: places for name, places in terms.items() if self.is_curve[places[0]]}

    @property
    def slopes_of_curves(self) -> dict[str, str]:
        """For each curve the term s(x) itself, unless that was dropped as aliased."""
        slopes = {curve: curve.removesuffix(CURVE) for curve in self.curves}
        return {curve: slope for curve, slope in slopes.items() if slope in self.terms}

    @property
    def has_effects(self) -> bool:
        """Whether there are absorbed factors, random intercepts or curves."""
        return bool(self.groupings or self.curves)

    @property
    def shown(self) -> Dataset:
        """The data without the columns of curves."""
        # Cached in itself, it would keep its rows until the next collection of cycles.
        return self._without_curves if self.curves else self

    @cached_property
    def _without_curves(self) -> Dataset:
        return self.select(np.flatnonzero(~self.is_curve))

    @property
    def has_rows(self) -> bool:
        return len(self.endog) > 0

    @property
    def is_usable(self) -> bool:
        """Whether sums over the rows can be taken, here or on workers."""
        return self.has_rows or self.sharded is not None

    def refuse_sharded(self, purpose: str) -> None:
        if self.sharded is not None:
            raise ValueError(
                f"{purpose} needs all rows in memory, and does not apply to a Dask DataFrame. Fit "
                "the model to frame.compute(), or to frame.sample(frac=0.01).compute()."
            )

    def notes(self) -> list[str]:
        """What a summary must say about rows and columns that were left out."""
        notes = list(self.remarks)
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
        columns = {key: some.tolist() for key, some in self.split(positions).items()}
        parts = {key: self.parts[key].select(some) for key, some in columns.items()}
        designs = {key: self.designs[key].T[some].T for key, some in columns.items()}
        return replace(self, parts=parts, designs=designs)

    def without_rows(self) -> Dataset:
        """What summaries and predictions for new rows need, and no row of the data."""
        return replace(
            self,
            endog=np.empty(0),
            designs={key: np.empty((0, len(part))) for key, part in self.parts.items()},
            options={name: np.empty(0) for name in self.options},
            rows=Rows(pd.RangeIndex(0), False),
            variables={},
            whole_sample_values={},
            groups={key: groups.on_rows(np.arange(0)) for key, groups in self.groups.items()},
            table=None,
            sharded=None,
        )

    def twin(self, key: str) -> str | None:
        """An earlier part with the very same matrix."""
        first = next(k for k, matrix in self.designs.items() if matrix is self.designs[key])
        return None if first == key else first

    def state(self) -> dict[str, Any]:
        state = {name: getattr(self, name) for name in self.__dataclass_fields__ if name != "table"}
        if self.sharded is None:  # a copy has them, and a file never does
            del state["sharded"]
        stored = _design_views(self.parts, self.designs)
        return state | {
            "parts": {key: part.state() for key, part in self.parts.items()},
            "designs": {k: self.twin(k) or matrix for k, matrix in self.designs.items()},
            "rows": vars(self.rows),
            "groups": [vars(grouping) for grouping in self.groupings],
            "variables": {
                name: None if name in stored and values.dtype == float else values
                for name, values in self.variables.items()
            },
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Dataset:
        parts = {key: Part.from_state(part) for key, part in state["parts"].items()}
        designs = state["designs"]
        designs = {key: designs[v] if isinstance(v, str) else v for key, v in designs.items()}
        stored = _design_views(parts, designs)
        variables = {k: stored[k] if v is None else v for k, v in state["variables"].items()}
        rebuilt: Any = {"parts": parts, "designs": designs, "variables": variables}
        rebuilt["groups"] = by_part([Grouping(**fields) for fields in state["groups"]])
        return cls(**state | rebuilt | {"rows": Rows(**state["rows"])})


def _design_views(parts: Mapping[str, Part], designs: Mapping[str, Array]) -> dict[str, Array]:
    """The designs' columns that are raw variables as they stand."""
    return {
        part.factors[name].variables[0]: designs[key][:, at]
        for key, part in parts.items()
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
        if not name.endswith(("_lower", "_upper")):  # a row without a limit has an infinite one
            require_finite(label, values, index)
        if name == "trials" and (bad := (values < 1) | (values % 1 != 0)).any():
            raise ValueError(
                f"{label} is no whole number from 1 in {describe_rows(bad, index)}. "
                "Correct or leave out those rows."
            )
        if name == "censored" and (bad := (values != 0) & (values != 1)).any():
            raise ValueError(
                f"{label} is neither True nor False in {describe_rows(bad, index)}. Pass True or 1 "
                "for a censored row, and False or 0 for one whose event was seen."
            )
        if name in _MUST_BE_POSITIVE or name == "freq_weights":
            bad = values <= 0
            if bad.any():
                cause = "negative" if name == "freq_weights" else "zero or negative"
                raise ValueError(
                    f"{label} is {cause} in {describe_rows(bad, index)}. "
                    "Correct or leave out those rows."
                )


class KeptRows(NamedTuple):
    mask: Array
    n_missing: int
    n_unweighted: int
    gaps: Counter[str]
    """For each column, the number of rows that lack it."""


def kept_rows(
    gaps: Mapping[str, Array], options: Mapping[str, Array], rows: Rows, missing: str
) -> KeptRows:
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
    counts = Counter({name: int(gap.sum()) for name, gap in gaps.items()})
    n_missing = int(incomplete.sum())
    return KeptRows(keep, n_missing, int(len(rows) - keep.sum()) - n_missing, +counts)


def no_rows_left(gaps: Counter[str], nrows: int) -> ValueError:
    if not gaps:
        return ValueError("The data have no rows to fit; check subset and freq_weights.")
    worst, times = gaps.most_common(1)[0]
    return ValueError(
        f"No complete row is left: {worst!r} is missing in {times:,} of {count(nrows, 'row')}. "
        "Leave that column out, or fill it."
    )


def complete_rows(
    gaps: Mapping[str, Array], options: Mapping[str, Array], rows: Rows, missing: str
) -> tuple[Array, int, int]:
    """Which rows to keep, how many have missing values, and how many have no weight."""
    kept = kept_rows(gaps, options, rows, missing)
    if not kept.mask.any():
        raise no_rows_left(kept.gaps, len(rows))
    return kept[:3]


def finish(draft: Dataset) -> Dataset:
    """Check the options and the names, and drop aliased columns with one warning."""
    check_options(draft.options, draft.option_sources, draft.index)
    repeated = [name for name, times in Counter(draft.param_names).items() if times > 1]
    if repeated:
        raise ValueError(f"Two coefficients would be named {listing(repeated)}; rename a column.")
    found: dict[str, tuple[Part, Array, list[str]]] = {}
    for key, part in draft.parts.items():
        twin = draft.twin(key)
        found[key] = found[twin] if twin else drop_aliased(part, draft.designs[key])
    parts, designs = {k: v[0] for k, v in found.items()}, {k: v[1] for k, v in found.items()}
    aliased = draft.aliased + [prefixed(key, name) for key in found for name in found[key][2]]
    if aliased:
        warn(
            f"Dropped {listing(aliased, 20)}: constant, or a combination of earlier columns, so "
            "that no effect can be estimated. Leave them out of the model to silence this."
        )
    views = _design_views(parts, designs)
    variables = {
        name: views[name] if name in views and values.dtype == float else values.copy()
        for name, values in draft.variables.items()
    }
    return replace(draft, parts=parts, designs=designs, aliased=aliased, variables=variables)


def locate(dataset: Dataset, wanted: Iterable[str], option: str) -> list[list[int]]:
    """The positions of each wanted term or parameter."""
    wanted = list(wanted)
    if not wanted:
        return []
    known = {name: [at] for at, name in enumerate(dataset.param_names)} | dataset.terms
    for name, positions in dataset.terms.items():
        prefix = prefixed(dataset.part_at(positions[0]), "")
        column = bare_column(name.removeprefix(prefix))
        if column is not None:
            known.setdefault(prefix + column, positions)
    # patsy respaces the code of a term, so that I(x**2) is named I(x ** 2).
    unspaced = {name.replace(" ", ""): name for name in known}
    wanted = [n if n in known else unspaced.get(str(n).replace(" ", ""), n) for n in wanted]
    for name in wanted:
        if name not in known:
            raise ValueError(
                f"{option} names {name!r}, which is no term or parameter of the model."
                f"{suggest(name, known)} The terms are {listing(dataset.terms, 12)}."
            )
    return [known[name] for name in wanted]
