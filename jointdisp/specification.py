"""A family and links joined to a data set: the bridge from the design to the likelihood."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ._typing import Array
from .design import Dataset
from .design.table import describe_rows
from .exceptions import warn
from .families.base import Family
from .families.von_mises import wrap
from .likelihood import TETHER, Likelihood, Predictor, Regression
from .links import IDENTITY, LOG, TAN_HALF, Link, get_link
from .scaling import Columns

# More than three turns from 0 is more likely to be degrees than radians.
_LARGEST_LIKELY_ANGLE = 20.0


@dataclass(frozen=True)
class Specification:
    """Everything that defines a model."""

    dataset: Dataset
    family: Family
    link: Link
    link_disp: Link
    fixed_shape: float | None
    scalings: tuple[tuple[Array, Array], ...]
    """The centre and the scale of each part's columns."""
    nobs: float

    @cached_property
    def estimates_shape(self) -> bool:
        return self.family.shape is not None and self.fixed_shape is None

    @cached_property
    def names(self) -> list[str]:
        shape = self.family.shape
        extra = [f"shape.{shape.name}"] if shape is not None and self.estimates_shape else []
        return self.dataset.param_names + extra

    @cached_property
    def unpenalized(self) -> list[int]:
        """The intercepts and the shape."""
        return self.dataset.constant_terms + [len(self.names) - 1] * self.estimates_shape

    def df_model(self, nparams: int) -> int:
        """How many of `nparams` parameters are neither an intercept nor the shape."""
        constants = sum(bool(part.constant_term) for part in (self.dataset.mean, self.dataset.disp))
        return nparams - constants - self.estimates_shape

    def _predictors(
        self, mean: Columns, disp: Columns, options: Mapping[str, Array], raw: bool = False
    ) -> tuple[Predictor, ...]:
        offset = options.get("offset")
        if "exposure" in options:
            offset = np.log(options["exposure"]) + (0.0 if offset is None else offset)
        shift = -np.log(options["var_weights"]) if "var_weights" in options else None
        predictors = (
            Predictor(mean, self.link, self.family.scale, offset, None, self.link is TAN_HALF),
            Predictor(disp, self.link_disp, LOG, options.get("offset_disp"), shift),
        )
        if self.family.shape is None or not self.estimates_shape:
            return predictors
        ones = Columns.raw(np.ones((mean.nrows, 1)))
        return *predictors, Predictor(ones, IDENTITY if raw else self.family.shape.link, IDENTITY)

    def _columns(self, part: int, matrix: Array, some: Array | None = None) -> Columns:
        """The scaled form of a matrix that holds the columns `some` of a part."""
        center, scale = self.scalings[part]
        intercept = (self.dataset.mean, self.dataset.disp)[part].intercept
        if some is not None:
            center, scale = center[some], scale[some]
            intercept = some.tolist().index(intercept) if intercept in some else None
        return Columns(matrix, np.arange(len(center)), center, scale, intercept).kept()

    @property
    def _shape(self) -> float:
        return np.nan if self.fixed_shape is None else self.fixed_shape

    def require_rows(self) -> None:
        if not self.dataset.has_rows:
            raise ValueError("This needs the training rows, which remove_data() removed.")

    def _likelihood(self, mean: Columns, disp: Columns, raw: bool = False) -> Likelihood:
        self.require_rows()
        data = self.dataset
        return Likelihood(
            self.family,
            self._predictors(mean, disp, data.options, raw),
            self._shape,
            data.endog,
            self.family.prepare(data.endog),
            data.options.get("freq_weights"),
            0.0 if raw else TETHER,
            data.mean.collinear or data.disp.collinear,
        )

    @cached_property
    def likelihood(self) -> Likelihood:
        """In the scaled coordinates that the solvers use."""
        data = self.dataset
        mean = self._columns(0, data.exog)
        shared = self.scalings[0] is self.scalings[1]
        return self._likelihood(mean, mean if shared else self._columns(1, data.exog_disp))

    @cached_property
    def raw_likelihood(self) -> Likelihood:
        """In the parameters that the caller sees."""
        data = self.dataset
        mean = Columns.raw(data.exog, data.mean.intercept)
        return self._likelihood(mean, Columns.raw(data.exog_disp, data.disp.intercept), raw=True)

    def null_likelihood(self) -> Likelihood:
        """Two intercepts, whether or not the model has them."""
        ones = Columns.raw(np.ones((len(self.dataset.endog), 1)), intercept=0)
        return self._likelihood(ones, ones)

    def split(self, positions: Array) -> tuple[Array, Array]:
        """Ascending positions among the parameters, as columns of the two designs."""
        first, stop = len(self.dataset.mean), len(self.dataset.param_names)
        return positions[positions < first], positions[
            (positions >= first) & (positions < stop)
        ] - first

    def regression(
        self,
        positions: Array,
        exog: Array | None = None,
        exog_disp: Array | None = None,
        options: Mapping[str, Array] | None = None,
    ) -> Regression:
        """The model with the parameters `positions`, on rows that hold just their columns.

        Without rows it still converts between scaled coefficients and parameters.
        """
        columns = [
            self._columns(part, np.empty((0, len(some))) if matrix is None else matrix, some)
            for part, (matrix, some) in enumerate(
                zip((exog, exog_disp), self.split(positions), strict=True)
            )
        ]
        predictors = self._predictors(columns[0], columns[1], options or {})
        return Regression(self.family, predictors, self._shape)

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

    def select(self, positions: Array) -> Specification:
        """The model with these parameters alone."""
        pairs = zip(self.scalings, self.split(positions), strict=True)
        return replace(
            self,
            dataset=self.dataset.select(positions[positions < len(self.dataset.param_names)]),
            scalings=tuple((center[some], scale[some]) for (center, scale), some in pairs),
        )

    def state(self) -> dict[str, Any]:
        return {
            "dataset": self.dataset.state(),
            "family": self.family.name,
            "link": self.link.state(),
            "link_disp": self.link_disp.state(),
            "fixed_shape": self.fixed_shape,
            "scalings": self.scalings,
            "nobs": self.nobs,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any], family: Family) -> Specification:
        links = get_link(state["link"]), get_link(state["link_disp"])
        dataset = Dataset.from_state(state["dataset"])
        return cls(dataset, family, *links, state["fixed_shape"], state["scalings"], state["nobs"])


def _check_response(dataset: Dataset, family: Family) -> None:
    y, name = dataset.endog, dataset.endog_name
    outside = ~family.support.contains(y)
    if outside.any():
        raise ValueError(
            f"family={family.name!r} needs a response that is {family.support.description}, but "
            f"{name!r} is not in {describe_rows(outside, dataset.index)}, with the value "
            f"{y[np.argmax(outside)]:.10g}. {family.support.remedy}"
        )
    if family.circular and np.abs(y).max() > _LARGEST_LIKELY_ANGLE:
        warn(
            f"{name!r} reaches {np.abs(y).max():g}, which looks like degrees. Angles are read as "
            "radians; convert them with np.deg2rad."
        )


def _check_shape(family: Family, value: Any) -> float | None:
    if family.shape is None or value is None:
        return None
    shape = family.shape
    if np.ndim(value) or isinstance(value, str) or not shape.lower < value < shape.upper:
        raise ValueError(
            f"{shape.name} must be a number strictly between {shape.lower:g} and {shape.upper:g}, "
            f"or None to estimate it; got {value!r}."
        )
    return float(value)


def _check_links(family: Family, link: Link, link_disp: Link, dataset: Dataset) -> None:
    if family.circular and link not in (TAN_HALF, IDENTITY):
        raise ValueError(f"link={link.name!r} does not suit angles; use 'tan_half' or 'identity'.")
    if link is TAN_HALF and not family.circular:
        raise ValueError("link='tan_half' is for angles; use it with family='vonmises'.")
    if link_disp.name in ("logit", "probit", "cloglog", "loglog", "cauchy", "logc", "tan_half"):
        raise ValueError(
            f"link_disp={link_disp.name!r} would bound the dispersion; use 'log', 'identity', "
            "'sqrt', 'inverse' or a statsmodels Power link."
        )
    if "exposure" in dataset.options and link is not LOG:
        raise ValueError(
            f"exposure multiplies the mean, which needs link='log', not {link.name!r}. "
            "Use offset= to add to the linear predictor."
        )


def specify(
    dataset: Dataset, family: Family, link: Any, link_disp: Any, shape: Any
) -> Specification:
    """Check the response, the links and the shape against each other."""
    link = get_link((family.default_link or family.scale) if link is None else link)
    link_disp = get_link(LOG if link_disp is None else link_disp, "link_disp")
    _check_links(family, link, link_disp, dataset)
    _check_response(dataset, family)
    # Centring would change a model whose intercept stands outside the link.
    mean = dataset.mean.scaling(centred=link is not TAN_HALF)
    shared = dataset.exog_disp is dataset.exog and link is not TAN_HALF
    scalings = mean, mean if shared else dataset.disp.scaling(centred=True)
    shape = _check_shape(family, shape)
    nobs = float(np.sum(dataset.options.get("freq_weights", len(dataset.endog))))
    if nobs < len(dataset.endog) and nobs <= len(dataset.param_names):
        raise ValueError(
            f"freq_weights sum to {nobs:.3g}, too few observations for the model. They count "
            "repeated rows; rescale them to sum to the size of the sample."
        )
    return Specification(dataset, family, link, link_disp, shape, scalings, nobs)
