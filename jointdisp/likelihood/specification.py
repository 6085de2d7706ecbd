"""A family and links joined to a data set: the bridge from the design to the likelihood."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..design import Dataset, Part
from ..design.groupings import Groups
from ..design.scaled_columns import Columns
from ..design.shards import Shard
from ..families.base import Family
from ..families.links import IDENTITY, LOG, TAN_HALF, Link, get_link
from ..families.von_mises import wrap
from ..tools.typing import Array
from .effects import Effects
from .log_likelihood import Likelihood
from .predictor import Blocks, Predictor
from .regression import Regression
from .sharded import ShardedLikelihood


def split_limits(options: Mapping[str, Any]) -> dict[str, Any]:
    """censor=(lower, upper) as censor_lower and censor_upper, and the same for truncate."""
    limits: dict[str, Any] = {}
    for option in ("censor", "truncate"):
        if (pair := options.get(option)) is None:
            continue
        if not isinstance(pair, tuple | list) or len(pair) != 2 or (pair[0] is pair[1] is None):
            raise ValueError(
                f"{option} takes a pair (lower, upper), each a number, a column or None, such as "
                f"{option}=(0, None)."
            )
        limits |= {f"{option}_lower": pair[0], f"{option}_upper": pair[1]}
    return limits


def _filled(spec: Specification, fill: Callable[[Shard], Dataset], shard: Shard) -> Specification:
    return replace(spec, dataset=fill(shard))


def _likelihood_of_shard(
    fill: Callable[[Shard], Specification], raw: bool, shard: Shard
) -> Likelihood:
    return fill(shard).raw_likelihood if raw else fill(shard).likelihood


@dataclass(frozen=True)
class Specification:
    """Everything that defines a model."""

    dataset: Dataset
    family: Family
    link: Link
    link_disp: Link
    fixed: dict[str, float]
    """The values that the caller gave for further parameters, by part."""
    scalings: dict[str, tuple[Array, Array]]
    """The centre and the scale of each part's columns."""
    nobs: float
    effects: Effects | None = None
    """After a fit, those that every likelihood and regression from here has in its offsets."""

    def with_effects(self, effects: Effects | None) -> Specification:
        if effects is None:
            return self
        fitted = replace(self, effects=effects)
        vars(fitted)["_without_effects"] = self.unfitted  # which may have its likelihood ready
        return fitted

    @property
    def unfitted(self) -> Specification:
        return self if self.effects is None else self._without_effects

    @cached_property
    def _without_effects(self) -> Specification:
        return replace(self, effects=None)

    @property
    def names(self) -> list[str]:
        return self.dataset.param_names

    def df_model(self, nparams: int) -> int:
        """How many of `nparams` parameters are neither an intercept nor a shape."""
        return nparams - sum(bool(part.constant_term) for part in self.dataset.parts.values())

    def arguments(self, exog: Any, exog_disp: Any, others: Mapping[str, Any]) -> dict[str, Any]:
        """The name and the value of the caller's argument that holds each regressed part."""
        further = {p.part: (p.name, others.get(p.name)) for p in self.family.further}
        given = {"mean": ("exog", exog), "disp": ("exog_disp", exog_disp), **further}
        return {key: given[key] for key in given if key == "disp" or key in self.dataset.regressed}

    def _predictors(
        self, columns: Mapping[str, Columns], options: Mapping[str, Array], raw: bool = False
    ) -> tuple[Predictor, ...]:
        offset = options.get("offset")
        if "exposure" in options:
            offset = np.log(options["exposure"]) + (0.0 if offset is None else offset)
        shift = -np.log(options["var_weights"]) if "var_weights" in options else None
        outer = self.link is TAN_HALF
        predictors = [
            Predictor("mean", columns["mean"], self.link, self.family.scale, offset, None, outer),
            Predictor(
                "disp", columns["disp"], self.link_disp, LOG, options.get("offset_disp"), shift
            ),
        ]
        if self.family.units is not None:
            predictors[0] = replace(predictors[0], units=self.family.units)
        for parameter in self.family.further:
            key, own = parameter.part, columns[parameter.part]
            shared, fixed = self.dataset.parts[key].shared, self.fixed.get(key)
            link = IDENTITY if fixed is not None or (raw and shared) else parameter.link
            offset = None if fixed is None else np.broadcast_to(fixed, own.nrows)
            predictors.append(Predictor(key, own, link, parameter.scale, offset, shared=shared))
        return tuple(predictors)

    def _known(self, options: Mapping[str, Array], nrows: int) -> tuple[Array, ...]:
        """A prediction reads only those that it needs; the others are 0."""
        return tuple(options.get(name, np.zeros(nrows)) for name in self.family.known)

    def _columns(self, key: str, matrix: Array, some: Array | None = None) -> Columns:
        """The scaled form of a matrix that holds the columns `some` of a part."""
        (center, scale), intercept = self.scalings[key], self.dataset.parts[key].intercept
        if some is not None:
            center, scale = center[some], scale[some]
            intercept = some.tolist().index(intercept) if intercept in some else None
        return Columns(matrix, np.arange(len(center)), center, scale, intercept).kept()

    def require_distribution(self, purpose: str) -> None:
        if self.family.is_quasi:
            raise ValueError(f"{purpose} needs a distribution, and {self.family.without_law}")

    def require_rows(self) -> None:
        if not self.dataset.is_usable:
            raise ValueError("This needs the training rows, which remove_data() removed.")

    def filling(self) -> Callable[[Shard], Specification]:
        """The way from a shard of a Dask frame to this model on its rows."""
        assert self.dataset.sharded is not None
        fill = self.dataset.sharded.filling(self.dataset)
        return partial(_filled, replace(self, dataset=self.dataset.without_rows()), fill)

    def _likelihood(self, columns: Mapping[str, Columns], raw: bool = False) -> Likelihood:
        self.require_rows()
        data = self.dataset
        kind: Any = Likelihood
        if data.sharded is not None:
            source = partial(_likelihood_of_shard, self.filling(), raw)
            kind = partial(
                ShardedLikelihood, rows=data.sharded, source=source, total_weight=self.nobs
            )
        return kind(
            self.family,
            self._predictors(columns, data.options, raw),
            self._known(data.options, len(data.endog)),
            data.endog,
            self.family.prepare(data.endog),
            data.options.get("freq_weights"),
            0.0 if raw else self.family.tether,
            any(part.collinear for part in data.parts.values()),
            index=data.index,
        )

    @cached_property
    def likelihood(self) -> Likelihood:
        """In the scaled coordinates that the solvers use."""
        if self.effects is not None:
            return self.unfitted.likelihood.given(self.effects.levels)
        columns: dict[str, Columns] = {}
        for key, matrix in self.dataset.designs.items():
            twin = self.dataset.twin(key)
            same = twin is not None and np.array_equal(self.scalings[key], self.scalings[twin])
            columns[key] = columns[str(twin)] if same else self._columns(key, matrix)
        likelihood = self._likelihood(columns)
        if not self.dataset.has_effects:
            return likelihood
        predictors = (replace(p, blocks=self._blocks(p.name)) for p in likelihood.predictors)
        return replace(likelihood, predictors=tuple(predictors))

    def _blocks(self, key: str) -> Blocks:
        dataset, some = self.dataset, self.dataset.slices[key]
        curves = {
            name: np.array(places) - some.start
            for name, places in dataset.curves.items()
            if dataset.part_at(places[0]) == key
        }
        roughness = dataset.parts[key].roughness
        roughness = np.empty(0) if roughness is None else roughness / self.scalings[key][1] ** 2
        return Blocks(dataset.groups.get(key), curves, roughness)

    def refuse_effects(self, purpose: str, remedy: str) -> None:
        if self.dataset.has_effects:
            raise ValueError(f"{purpose} does not apply with absorb=, re() or s(). {remedy}")

    @cached_property
    def raw_likelihood(self) -> Likelihood:
        """In the parameters that the caller sees."""
        self.refuse_effects(
            "A function of params alone, such as loglike or score,", "Use the results of a fit."
        )
        parts, designs = self.dataset.parts, self.dataset.designs
        return self._likelihood(
            {k: Columns.raw(designs[k], parts[k].intercept) for k in parts}, True
        )

    def with_intercepts_alone(self) -> Specification:
        """An intercept in each part, whether or not the model has it."""
        data, absent = self.dataset, [*self.fixed, *([] if self.family.has_level else ["disp"])]
        parts = {key: Part.constant("Intercept", part.shared) for key, part in data.parts.items()}
        parts |= {key: parts[key].select([]) for key in absent}
        designs = {key: np.ones((len(data.endog), len(part))) for key, part in parts.items()}
        scalings = {key: part.scaling(centred=True) for key, part in parts.items()}
        data = replace(data, parts=parts, designs=designs, groups={}, n_absorbed=0)
        return replace(self, dataset=data, scalings=scalings, effects=None)

    def regression(
        self,
        positions: Array,
        designs: Mapping[str, Array] | None = None,
        options: Mapping[str, Array] | None = None,
        groups: Mapping[str, Groups] | None = None,
    ) -> Regression:
        """The model with the parameters `positions`, on rows that hold just their columns.

        Without rows it still converts between scaled coefficients and parameters.
        """
        columns = {
            key: self._columns(key, designs[key] if designs else np.empty((0, len(some))), some)
            for key, some in self.dataset.split(positions).items()
        }
        known = self._known(options or {}, columns["mean"].nrows)
        predictors = self._predictors(columns, options or {})
        if groups and self.effects is not None:
            levels = self.effects.levels
            predictors = tuple(
                p.given(groups[p.name], levels[p.name]) if p.name in groups else p
                for p in predictors
            )
        return Regression(self.family, predictors, known)

    def to_params(self, coefficients: Array) -> Array:
        """All parameters on the data's scale, with an angle's intercept in [-pi, pi)."""
        params = self._all_columns.to_params(coefficients)
        if self.angle is not None:
            unit = self.dataset.mean.intercept_value
            params[self.angle] = wrap(params[self.angle] * unit) / unit
        return params

    def from_params(self, params: Any, name: str = "params") -> Array:
        return self._all_columns.from_params(self.check_params(params, name))

    def check_params(self, params: Any, name: str = "params") -> Array:
        """A vector of all parameters; a Series with their names is read by name."""
        if hasattr(params, "reindex") and set(params.index) == set(self.names):
            params = params.reindex(self.names)
        params = np.asarray(params, dtype=float)
        if params.shape != (len(self.names),):
            raise ValueError(
                f"{name} has shape {params.shape}, but the model has {len(self.names)} parameters, "
                "in the order of exog_names."
            )
        return params

    @property
    def angle(self) -> int | None:
        """The position of an intercept that is only defined up to whole turns."""
        return self.dataset.mean.intercept if self.family.circular else None

    @cached_property
    def _all_columns(self) -> Regression:
        return self.regression(np.arange(len(self.names)))

    def mean_factor(self, positions: Array, values: Array) -> float:
        return self.regression(positions).mean_factor(values)

    def select(self, positions: Array) -> Specification:
        """The model with these parameters alone."""
        columns = self.dataset.split(positions)
        scalings = {k: (c[columns[k]], s[columns[k]]) for k, (c, s) in self.scalings.items()}
        return replace(
            self, dataset=self.dataset.select(positions), scalings=scalings, effects=None
        )

    def state(self) -> dict[str, Any]:
        objects = ("dataset", "family", "link", "link_disp")
        state = {name: getattr(self, name).state() for name in objects}
        return state | {"fixed": self.fixed, "scalings": self.scalings, "nobs": self.nobs}

    @classmethod
    def from_state(cls, state: dict[str, Any], family: Family) -> Specification:
        links = [get_link(state["link"]), get_link(state["link_disp"])]
        links[0] = family.scale if links[0].name == family.scale.name else links[0]  # one object
        dataset = Dataset.from_state(state["dataset"])
        return cls(
            dataset, family, links[0], links[1], state["fixed"], state["scalings"], state["nobs"]
        )
