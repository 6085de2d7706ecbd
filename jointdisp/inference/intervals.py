"""Predictions with their standard errors and intervals."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..families.links import IDENTITY, LOG, LOGIT, PROBABILITY_LINKS, Link, Power
from ..likelihood import DISPERSION, MEAN
from ..tools.parallel import numerics
from ..tools.typing import Array
from .distribution import Distribution
from .new_levels import OverLevels
from .prediction import WITH_ERRORS, Coefficients, PredictedRows, choose_kind
from .wald import critical_value

_SCALES = {"dispersion": LOG, "var": LOG, "sd": LOG, "shape": LOG, "zero": LOGIT}


def _interval(link: Link, values: Array, margin: Array) -> tuple[Array, Array]:
    """An interval that is symmetric on the scale of the link, and so stays within its range."""
    eta = link(values)
    reach = margin / link.inverse(eta)[1]
    return link.inverse(eta - reach)[0], link.inverse(eta + reach)[0]


def _linear_with_errors(rows: PredictedRows, whole: Coefficients, part: int) -> tuple[Array, Array]:
    """A linear predictor. `whole` has the coefficients of all parts."""
    regression, (spec, positions, values, covariance) = rows.regression, whole[:4]
    regression = regression.with_reported_dispersion()
    bare = replace(regression.predictors[part], link=IDENTITY, scale=IDENTITY, shift=None)
    if bare.outer_intercept and bare.columns.intercept is not None:
        raise ValueError("which='linear' has no error under link='tan_half'; use which='mean'.")
    rows = replace(rows, regression=regression.with_predictor(part, bare))
    everything = spec.regression(positions)
    if part == DISPERSION or not everything.level.any():
        return rows.with_errors("linear" if part == MEAN else "linear-dispersion")
    # A binomial's is rescaled by the dispersion's coefficients: see Regression.mean_factor.
    assert covariance is not None
    factor, width = everything.mean_factor(values), everything.slices[MEAN].stop

    def gradient(linear: Array, own: Array) -> Array:
        lines = np.outer(everything.level / 2, linear)
        lines[:width] += own[:width]
        return lines

    linear, errors = rows.with_errors("linear", (gradient, covariance))
    return factor * linear, factor * errors


class Prediction:
    """Predictions with their uncertainty, by the delta method.

    Attributes
    ----------
    predicted, se : Series
        Of the quantity that `which` names, by default the mean.
    predicted_mean, se_mean : Series
        The same, under the names that they have for a GLM.
    """

    @numerics()
    def __init__(
        self, rows: PredictedRows, whole: Coefficients, df: float, which: str | None
    ) -> None:
        self._rows, self._df, self._which = rows, df, which
        family, which = rows.regression.family, which or "mean"
        if which.startswith("linear"):
            part = MEAN if which == "linear" else DISPERSION
            self._values, self._error = _linear_with_errors(rows, whole, part)
        else:
            self._values, self._error = rows.with_errors(which)
        if family.circular and which in ("mean", "latent"):
            self._values = family.mean(*rows.scales)
        if self._which is not None:
            rows.warn_of_moments(which)
        self.predicted = self.predicted_mean = rows.series(self._values)
        self.se = self.se_mean = rows.series(self._error)

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """Confidence intervals or, with `obs`, prediction intervals."""
        if obs and self._which is not None:
            raise ValueError("Prediction intervals come from get_prediction() without which=.")
        prefix = "" if self._which else "obs_" if obs else "mean_"
        return self.summary_frame(alpha)[[f"{prefix}ci_lower", f"{prefix}ci_upper"]].to_numpy()

    @numerics()
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The mean and the dispersion with confidence intervals, and prediction intervals.

        `obs_ci_lower` and `obs_ci_upper` are quantiles of the fitted distribution, and leave out
        the error of the estimates; at a new level of ``re()`` they include its variance. For
        angles, an interval is the arc counterclockwise from its lower to its upper end; these may
        lie outside [-pi, pi). With `which`, the columns are `predicted`, `se`, `ci_lower` and
        `ci_upper`.
        """
        critical, data = critical_value(alpha, self._df), self._rows.data
        columns = self._own_columns(critical) if self._which else self._all_columns(critical, alpha)
        return pd.DataFrame({k: data.expand(v) for k, v in columns.items()}, index=data.index)

    def _own_columns(self, critical: float) -> dict[str, Array]:
        which, margin, family = (
            str(self._which),
            critical * self._error,
            self._rows.regression.family,
        )
        if which == "mean" or (which == "latent" and family.core is family):
            low, high = self._mean_interval(margin)
        else:
            is_positive = which == "latent" and family.core.support.lower == 0
            scale = LOG if is_positive else _SCALES.get(which, IDENTITY)
            low, high = np.where(margin == 0, self._values, _interval(scale, self._values, margin))
        return {"predicted": self._values, "se": self._error, "ci_lower": low, "ci_upper": high}

    def _all_columns(self, critical: float, alpha: float) -> dict[str, Array]:
        rows = self._rows
        spec, columns = rows.coefficients.spec, {"mean": self._values, "mean_se": self._error}
        columns["mean_ci_lower"], columns["mean_ci_upper"] = self._mean_interval(
            critical * self._error
        )
        if not spec.family.is_quasi:
            ends = np.array(Distribution(spec.family, *rows.scales).interval(1 - alpha))
            if rows.spreads:
                mixture = OverLevels(rows.regression, rows.coefficients.values, rows.spreads)
                ends[:, mixture.rows] = mixture.interval(1 - alpha)
            columns["obs_ci_lower"], columns["obs_ci_upper"] = ends
            rows.warn_if_undefined(rows.scales[MEAN] + rows.scales[DISPERSION])
        if spec.family.has_dispersion:
            columns["dispersion"], error = rows.with_errors("dispersion")
            low, high = _interval(LOG, columns["dispersion"], critical * error)
            columns["dispersion_ci_lower"], columns["dispersion_ci_upper"] = low, high
        return columns

    def _mean_interval(self, margin: Array) -> tuple[Array, Array]:
        spec, mean = self._rows.coefficients.spec, self._values
        family, (low, high) = spec.family, spec.family.bounds(*self._rows.scales)
        if family.circular:
            return _interval(IDENTITY, mean, np.minimum(margin, np.pi))
        if not (family.known or family.is_limited or family.mean_needs_dispersion):
            plain = spec.link is IDENTITY or isinstance(spec.link, Power)
            return _interval(family.scale if plain else spec.link, mean, margin)
        # Otherwise the link is that of each row's own range.
        link = spec.link if spec.link.name in PROBABILITY_LINKS else LOGIT
        within = np.array(_interval(link, (mean - low) / (high - low), margin / (high - low)))
        above, below = (
            np.array(_interval(LOG, room, margin)) for room in (mean - low, high - mean)
        )
        ends = np.select(
            [np.isfinite(high - low + mean), np.isfinite(low + mean), np.isfinite(high + mean)],
            [low + (high - low) * within, low + above, high - below[::-1]],
            [mean - margin, mean + margin],
        )
        ends = np.where((mean == low) | (mean == high), mean, ends)
        return ends[0], ends[1]


def get_prediction(
    coefficients: Coefficients,
    df: float,
    exog: Any,
    exog_disp: Any,
    which: str | None,
    per_row: Mapping[str, Any],
) -> Prediction:
    which = which and choose_kind(which, WITH_ERRORS)
    rows = PredictedRows.read(coefficients, exog, exog_disp, which or "all", per_row)
    return Prediction(rows, coefficients, df, which)
