"""Predictions, their standard errors and their intervals."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..design import NewData, read_new_data
from ..design.scaled_columns import row_blocks
from ..design.table import describe_rows
from ..exceptions import warn
from ..families.base import Family, Scales
from ..families.links import IDENTITY, LOG
from ..families.special_functions import partial_derivative
from ..likelihood import DISPERSION, MEAN, Likelihood, Regression
from ..likelihood.specification import Specification, split_limits
from ..tools.linalg import Factored
from ..tools.naming import choose, reject_unknown
from ..tools.parallel import numerics
from ..tools.partitions import is_dask, map_frame
from ..tools.typing import Array
from .distribution import Distribution
from .level_errors import LevelErrors, undetermined
from .new_levels import unseen_spreads

WITH_ERRORS = (
    "mean",
    "dispersion",
    "var",
    "sd",
    "linear",
    "linear-dispersion",
    "shape",
    "latent",
    "zero",
)
_KINDS = (*WITH_ERRORS, "quantile")
_ALIASES = {
    "df": "shape",
    "power": "shape",
    "variance": "var",
    "std": "sd",
    "disp": "dispersion",
    "linear_disp": "linear-dispersion",
}
_OWN_PARTS = {"dispersion": "disp", "linear-dispersion": "disp", "shape": "shape"}
_MEANS = ("mean", "latent")
_OPTIONS = ("offset", "exposure", "offset_disp", "var_weights")
# At this factor outside the fitted ones, a new row's phi changes an interval's width threefold.
_FAR_DISPERSION = 10.0


class Coefficients(NamedTuple):
    """Some of a model's coefficients in scaled coordinates, the others being 0."""

    spec: Specification
    positions: Array
    values: Array
    covariance: Factored | None = None
    dispersion_range: tuple[float, float] | None = None
    """That of log phi in the training rows, if new rows are to be compared with it."""
    omitted: Collection[str] = ()
    """The parts that were left out, with their groupings."""

    def for_designs(self) -> Coefficients:
        """For new rows that come as the columns of the designs, and not as raw variables."""
        spec, dataset = self.spec, self.spec.dataset
        if dataset.formula is None:
            return self
        spec.refuse_effects("transform=False", "Pass the raw variables.")
        parts = {key: replace(part, source_names=part.names) for key, part in dataset.parts.items()}
        return self._replace(
            spec=replace(spec, dataset=replace(dataset, formula=None, parts=parts))
        )

    def needed_for(self, which: str) -> tuple[Coefficients, tuple[str, ...]]:
        """The coefficients and the per-row options that a prediction depends on."""
        spec, dataset = self.spec, self.spec.dataset
        family, own = spec.family, _OWN_PARTS.get(which, "mean")
        # The flag of a censored duration is no property of the row's distribution.
        known = tuple(
            name
            for name in (family.core if which == "latent" else family).known
            if name != "censored"
        )
        indirect = (family.core if which == "latent" else family).mean_needs_dispersion
        has_zero = family.support.has_zero or "censor_lower" in known or "censor_upper" in known
        if which in ("var", "sd", "quantile", "zero"):
            spec.require_distribution(f"which={which!r}")
        if (
            which in ("all", "var", "sd", "quantile")
            or (which == "zero" and has_zero)
            or (which in _MEANS and indirect)
        ):
            return self, _OPTIONS + known
        if (
            own not in dataset.parts
            or which == "zero"
            or (own == "disp" and not family.has_dispersion)
        ):
            raise ValueError(f"which={which!r} does not apply to family={spec.family.name!r}.")
        # Whether there is a mean at all may depend on the further parameters.
        others = ["disp"] if which in _MEANS else dataset.regressed.keys() - {own}
        used = np.ones(len(spec.names), dtype=bool)
        for key in others:
            used[dataset.slices[key]] = False
        used = used[self.positions]
        covariance = None if self.covariance is None else self.covariance.rows(used)
        limits = self.dispersion_range if own == "disp" else None
        kept = self.positions[used], self.values[used]
        needed = Coefficients(spec, *kept, covariance, limits, others)
        options = {"mean": ("offset", "exposure"), "disp": ("offset_disp",)}.get(own, ())
        return needed, options + known * (which in _MEANS)


def log_dispersions(regression: Regression, values: Array) -> Array:
    shift = regression.predictors[DISPERSION].shift
    return regression.scales(values)[1] - (0.0 if shift is None else shift)


def _ends(regression: Regression, values: Array) -> Array:
    """The lowest is negated, so that one maximum merges both."""
    logs = log_dispersions(regression, values)
    return np.array([-logs.min(), logs.max()])


@numerics()
def log_dispersion_range(likelihood: Likelihood, values: Array) -> tuple[float, float]:
    lowest, highest = likelihood.across(_ends, values, merge=np.maximum)
    return -float(lowest), float(highest)


def choose_kind(which: str, known: tuple[str, ...] = _KINDS) -> str:
    return choose(which, known, "value of which", _ALIASES)


def _chance_of_zero(family: Family, *scales: Any) -> Array:
    zeros = np.zeros_like(scales[0])
    return np.where(family.atoms(zeros, *scales), np.exp(family.log_density(zeros, *scales)), 0.0)


def quantity(regression: Regression, which: str) -> Callable[..., Array]:
    """A prediction as a smooth function of a family's arguments."""
    family = regression.family
    if which == "dispersion":
        return lambda a, b, *further: np.exp(b)
    if which.startswith("linear"):  # of a regression whose link is the identity
        return lambda *scales: scales[MEAN if which == "linear" else DISPERSION]
    if which == "shape":
        return lambda a, b, shape, *others: shape + 0 * a
    if which == "var":
        return family.variance
    if which == "sd":
        return lambda *scales: np.sqrt(family.variance(*scales))
    if which == "zero":
        return partial(_chance_of_zero, family)
    if which == "latent" and not family.circular:
        return family.latent_mean
    return (lambda a, *others: a) if family.circular else family.mean


def with_gradient(
    regression: Regression, coefficients: Array, which: str, rows: slice, levels: LevelErrors
) -> tuple[Array, Array, dict[int, Array]]:
    """A prediction for some rows, its gradient with a line for each coefficient, and its pulls."""
    function = quantity(regression, which)
    regression = regression.with_reported_dispersion() if which == "dispersion" else regression
    found, arguments = regression.locals(coefficients, rows)
    lines, pulls = [np.empty((0, len(arguments[MEAN])))], {}
    for at, local in enumerate(found):
        if len(local.jacobian) or at in levels.parts:
            predictor = regression.predictors[at]
            size = np.abs(arguments[at]) if predictor.scale is IDENTITY else 0.0
            step = 1e-5 * predictor.units[1] + 1e-7 * size
            slope = partial_derivative(function, arguments, at, step)
            lines.append(local.jacobian * slope)
            pulls[at] = slope if local.bend is None else slope * local.bend.slope
    return function(*arguments), levels.followed(np.vstack(lines), pulls, rows), pulls


@dataclass(frozen=True)
class PredictedRows:
    """The model on the rows to predict."""

    coefficients: Coefficients
    data: NewData
    regression: Regression

    @classmethod
    @numerics()
    def read(
        cls,
        coefficients: Coefficients,
        exog: Any,
        exog_disp: Any,
        which: str,
        per_row: Mapping[str, Any],
    ) -> PredictedRows:
        given = coefficients.spec.arguments(exog, exog_disp, per_row)
        further = [name for name, _ in given.values() if not name.startswith("exog")]
        known = {name.partition("_")[0] for name in coefficients.spec.family.known} - {"censored"}
        reject_unknown(per_row, [*_OPTIONS, *further, *sorted(known)], "A prediction")
        per_row = {**per_row, **split_limits(per_row)}
        coefficients, needed = coefficients.needed_for(which)
        spec, positions = coefficients.spec, coefficients.positions
        if per_row.get("exposure") is not None and spec.link is not LOG:
            raise ValueError("exposure needs link='log'; use offset= with other links.")
        is_rescaled = not spec.family.has_level and spec.scalings["disp"][0].any()
        if per_row.get("offset") is not None and is_rescaled:
            raise ValueError("This binomial model was fitted without an offset, and takes none.")
        options = {name: per_row.get(name) for name in needed}
        data = read_new_data(spec.dataset, given, positions, options, coefficients.omitted)
        if spec.effects is not None and "mean" in data.groups:
            data = data.without(
                undetermined(data.groups["mean"], spec.effects.posteriors["mean"].null_vector),
                "the fitted rows do not tell the absorbed effects there, because all rows of a "
                "level were dropped, or because no rows link those levels.",
            )
        regression = spec.regression(positions, data.designs, data.options, data.groups)
        rows = cls(coefficients, data, regression)
        if coefficients.dispersion_range is not None:
            rows._warn_if_extrapolated(*coefficients.dispersion_range)
        return rows

    def _warn_if_extrapolated(self, lowest: float, highest: float) -> None:
        logs = log_dispersions(self.regression, self.coefficients.values)
        excess = np.nan_to_num(np.maximum(lowest - logs, logs - highest))
        if (far := excess > np.log(_FAR_DISPERSION)).any():
            where = describe_rows(far, self.data.index[self.data.complete])
            warn(
                "The dispersion lies far outside those that were fitted, by a factor of up to "
                f"{np.exp(excess.max()):.3g}, in {where}. Check the covariates of the dispersion "
                "there, and do not trust those intervals."
            )

    @cached_property
    def scales(self) -> Scales:
        with numerics():
            return self.regression.scales(self.coefficients.values)

    def series(self, values: Array) -> pd.Series:
        return pd.Series(self.data.expand(values), index=self.data.index)

    def warn_if_undefined(self, values: Array) -> None:
        undefined = np.isnan(values)
        if undefined.any():
            where = describe_rows(undefined, self.data.index[self.data.complete])
            warn(
                f"The prediction is NaN in {where}, where the links give a mean or a dispersion "
                "outside its range."
            )

    @cached_property
    def spreads(self) -> dict[str, Array]:
        return unseen_spreads(self.data.groups, self.coefficients.spec.effects)

    def warn_if_unseen(self) -> None:
        if self.spreads:
            is_new = np.any(list(self.spreads.values()), axis=0)
            where = describe_rows(is_new, self.data.index[self.data.complete])
            warn(
                f"A level of re() is new in {where}. Its intercept is taken to be 0, which leaves "
                "out the variance between levels. The intervals of get_prediction() include it."
            )

    def warn_of_moments(self, which: str) -> None:
        if (moment := "var" if which == "sd" else which) == "var":
            self.warn_if_unseen()
        if (caveat := self.regression.family.moment_caveat(moment, *self.scales[2:])) is not None:
            warn(caveat)

    def distribution(self) -> Distribution:
        self.coefficients.spec.require_distribution("get_distribution")
        self.warn_if_unseen()
        self.warn_if_undefined(self.scales[MEAN] + self.scales[DISPERSION])
        scales = (self.data.expand(v) if np.ndim(v) else v for v in self.scales)
        return Distribution(self.regression.family, *scales)

    def with_errors(self, which: str, widened: Any = None) -> tuple[Array, Array]:
        """A prediction and its delta-method standard error.

        `widened` is a function that leads from the values and their gradient to the gradient in
        more coefficients, and the covariance of those.
        """
        regression, coefficients = self.regression, self.coefficients.values
        widen, covariance = widened or (lambda _, own: own, self.coefficients.covariance)
        assert covariance is not None
        values, errors = np.empty((2, regression.nrows))
        levels = LevelErrors(regression, self.data.groups, self.coefficients.spec.effects)
        for rows in row_blocks(regression.nrows):
            values[rows], gradient, pulls = with_gradient(
                regression, coefficients, which, rows, levels
            )
            variances = covariance.transformed(widen(values[rows], gradient).T).variances()
            errors[rows] = np.sqrt(variances + levels.variances(pulls, rows))
        return values, errors


def _with_rows(function: Any, fill: Any, rest: tuple[Any, ...], shard: Any) -> Any:
    return function(Coefficients(fill(shard), *rest))


def on_shard(function: Callable[[Coefficients], Any], coefficients: Coefficients) -> Any:
    """`function` as one of a shard of a Dask frame."""
    return partial(_with_rows, function, coefficients.spec.filling(), coefficients[1:3])


def by_row(function: Callable[[Coefficients], pd.Series], coefficients: Coefficients) -> Any:
    """A value for each training row; for those of a Dask frame, as a lazy Series."""
    if (rows := coefficients.spec.dataset.sharded) is None:
        return function(coefficients)
    return rows.shards.map(on_shard(function, coefficients)).as_series(rows.frame)


def _lazy_prediction(
    coefficients: Coefficients, frame: Any, exog_disp: Any, which: str, per_row: Mapping[str, Any]
) -> Any:
    spec, given = coefficients.spec, {"exog_disp": exog_disp, "which": which, "per_row": per_row}
    for name, value in ({**per_row, **split_limits(per_row)} | {"exog_disp": exog_disp}).items():
        is_usable = np.isscalar(value) and (frame is not None or not isinstance(value, str))
        if not (value is None or is_usable or name in ("censor", "truncate")):
            raise ValueError(
                f"In a prediction for a Dask DataFrame, {name} takes a number, or the name of a "
                "column of the frame that is passed."
            )
    if frame is None:
        return by_row(partial(predict, exog=None, **given), coefficients)
    lean = coefficients._replace(spec=replace(spec, dataset=spec.dataset.without_rows()))
    return map_frame(frame, partial(predict, lean, **given))


def _quantiles(
    coefficients: Coefficients, exog: Any, exog_disp: Any, q: Any = None, **per_row: Any
) -> pd.Series:
    if not (isinstance(q, Real) and 0.0 < float(q) < 1.0):
        raise ValueError(
            f"which='quantile' needs one q between 0 and 1, such as q=0.9; got {q!r}. For several, "
            "use get_distribution().ppf."
        )
    rows = PredictedRows.read(coefficients, exog, exog_disp, "quantile", per_row)
    return pd.Series(rows.distribution().ppf(q), index=rows.data.index)


@numerics()
def predict(
    coefficients: Coefficients, exog: Any, exog_disp: Any, which: str, per_row: Mapping[str, Any]
) -> pd.Series:
    which = choose_kind(which)
    if is_dask(exog) or (exog is None and coefficients.spec.dataset.sharded is not None):
        return _lazy_prediction(coefficients, exog, exog_disp, which, per_row)
    if which == "quantile":
        return _quantiles(coefficients, exog, exog_disp, **per_row)
    rows = PredictedRows.read(coefficients, exog, exog_disp, which, per_row)
    if which.endswith("dispersion"):
        rows = replace(rows, regression=rows.regression.with_reported_dispersion())
    regression, family = rows.regression, rows.regression.family
    if which.startswith("linear"):
        part = MEAN if which == "linear" else DISPERSION
        some = rows.coefficients.values[regression.slices[part]]
        linear = [regression.predictors[part].linear(some, b) for b in row_blocks(regression.nrows)]
        factor = coefficients.spec.mean_factor(*coefficients[1:3]) if part == MEAN else 1.0
        return rows.series(factor * np.concatenate(linear))
    values = (family.mean if which in _MEANS and family.circular else quantity(regression, which))(
        *rows.scales
    )
    rows.warn_if_undefined(values)
    rows.warn_of_moments(which)
    return rows.series(values)
