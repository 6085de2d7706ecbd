"""Marginal effects of raw variables, with delta-method standard errors."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ..design.scaled_columns import row_blocks
from ..exceptions import warn
from ..likelihood import Regression
from ..tools.naming import choose, listing
from ..tools.parallel import numerics
from ..tools.tables import Summary, coefficient_table
from ..tools.typing import Array
from .level_errors import LevelErrors
from .prediction import Coefficients, choose_kind, with_gradient
from .scenarios import Scenarios
from .wald import critical_value

_LABELS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}
# A number that enters through several thresholds alone is compared value by value up to here.
_MOST_CONTRASTS = 50


class MarginalEffects:
    """Marginal effects and their uncertainty.

    Attributes
    ----------
    margeff, margeff_se, tvalues, pvalues : Series
        By variable, and for a factor by level, as "g[T.b]".
    margeff_cov : DataFrame
    """

    def __init__(
        self,
        effects: pd.Series,
        covariance: Array,
        df: float,
        facts: Mapping[str, str],
        notes: Sequence[str],
    ) -> None:
        self.margeff = self.params = effects
        self.margeff_cov = pd.DataFrame(covariance, index=effects.index, columns=effects.index)
        errors = np.sqrt(np.abs(covariance.diagonal()))
        self.margeff_se = self.bse = pd.Series(errors, index=effects.index)
        self.tvalues = effects / self.margeff_se
        reference = stats.norm if df == np.inf else stats.t(df)
        self.pvalues = pd.Series(2 * reference.sf(np.abs(self.tvalues)), index=effects.index)
        self.use_t, self._df, self._facts = df != np.inf, df, dict(facts)
        self._notes = notes

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals at the level 1 - alpha."""
        margin = critical_value(alpha, self._df) * self.margeff_se
        return pd.DataFrame({0: self.margeff - margin, 1: self.margeff + margin})

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects with their tests and intervals."""
        interval, letter = self.conf_int(alpha), "t" if self.use_t else "z"
        columns = {
            _LABELS[self._facts["Method"]]: self.margeff,
            "Std. Err.": self.margeff_se,
            letter: self.tvalues,
            f"Pr(>|{letter}|)": self.pvalues,
            "Conf. Int. Low": interval[0],
            "Conf. Int. Hi.": interval[1],
        }
        return pd.DataFrame(columns)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The same as a printable table."""
        label = _LABELS[self._facts["Method"]]
        table = coefficient_table("Variable", self, list(self.margeff.index), alpha, estimate=label)
        return Summary("Marginal Effects", list(self._facts.items()), [table], self._notes)


def _average_change(
    scenarios: Scenarios,
    high: Regression,
    low: Regression,
    per_unit: Any,
    which: str,
    in_logs: bool,
) -> Array:
    """The mean over rows of per_unit * (high - low), and its gradient: in the coefficients, and
    then in the effects of any levels."""
    weights = np.ones(high.nrows) if scenarios.weights is None else scenarios.weights
    weights, coefficients = weights / weights.sum() * per_unit, scenarios.coefficients
    levels = LevelErrors(high, scenarios.groups, coefficients.spec.effects)
    total: Any = 0.0
    for rows in row_blocks(high.nrows):
        ends, by_level = [], []
        for regression in (high, low):
            values, gradient, pulls = with_gradient(
                regression, coefficients.values, which, rows, levels
            )
            unit = values if in_logs else 1.0
            ends.append(np.vstack([np.log(values) if in_logs else values, gradient / unit]))
            by_level.append(levels.totals(pulls, weights[rows] / unit, rows))
        total += np.r_[(ends[0] - ends[1]) @ weights[rows], by_level[0] - by_level[1]]
    return total


def _with_covariance(scenarios: Scenarios, changes: list[Array]) -> tuple[Array, Array]:
    spec, positions, _, covariance = scenarios.coefficients[:4]
    assert covariance is not None
    levels = LevelErrors(spec.regression(positions), scenarios.groups, spec.effects)
    stacked = np.reshape(changes, (len(changes), 1 + len(positions) + levels.size))
    values, gradients, totals = np.split(stacked, [1, 1 + len(positions)], axis=1)
    return values[:, 0], covariance.transformed(gradients).matrix() + levels.covariance(totals)


def _is_estimable(high: list[tuple[Array, Array]], low: list[tuple[Array, Array]]) -> bool:
    """Whether a change leaves every row as far from each aliased column's pattern as it was."""
    return not any(
        (np.abs(one - other) > slack + other_slack).any()
        for (one, slack), (other, other_slack) in zip(high, low, strict=True)
    )


def _neighbours(observed: Array, x: Array) -> tuple[Array, Array]:
    """Points just above and below x, within the range on which splines are defined."""
    observed = observed[~np.isnan(observed)]
    step = np.full(len(x), 1e-4 * observed.std())
    if observed.min() > 0:  # logs and roots bend on the scale of x itself
        step = np.minimum(step, 1e-4 * x)
    step = np.maximum(step, 16 * np.spacing(np.abs(x)))
    return np.minimum(x + step, observed.max()), np.maximum(x - step, observed.min())


def _centres(scenarios: Scenarios, names: list[str], at: str) -> dict[str, Array]:
    centres = {}
    for name in names if at != "overall" else []:
        values = scenarios.variables[name]
        weights = np.ones(len(values)) if scenarios.weights is None else scenarios.weights
        known = ~np.isnan(values)
        values, weights = values[known], weights[known]
        centre = np.average(values, weights=weights)
        if at == "median":
            order = np.argsort(values)
            reached = np.cumsum(weights[order])
            middle = [reached.searchsorted(reached[-1] / 2, side) for side in ("left", "right")]  # type: ignore[call-overload]
            centre = values[order[middle]].mean()
        centres[name] = np.where(known, centre, np.nan)
    return centres


@numerics()
def marginal_effects(
    coefficients: Coefficients,
    df: float,
    which: str,
    at: str,
    method: str,
    dummy: bool,
    notes: Sequence[str],
) -> MarginalEffects:
    which = choose_kind(which, ("mean", "dispersion", "var", "latent", "zero"))
    at = choose(at, ("overall", "mean", "median"), "value of at")
    method = choose(method, _LABELS, "method")
    scenarios = Scenarios(*coefficients.needed_for(which))
    variables, in_logs = scenarios.variables, method.startswith("ey")
    continuous = [
        name
        for name, values in variables.items()
        if scenarios.is_continuous(name)
        and not (dummy and (np.isin(values, (0, 1)) | np.isnan(values)).all())
    ]
    centres = _centres(scenarios, continuous, at)
    effects, skipped, inestimable = {}, [], []
    for name, observed in variables.items():
        if name in continuous:
            x = centres.get(name, observed).astype(float)
            above, below = (
                np.where(scenarios.jumps(name, x, end), x, end) for end in _neighbours(observed, x)
            )
            high, low = (scenarios.regression({}, centres | {name: end}) for end in (above, below))
            per_unit = (np.nan_to_num(x) if method.endswith("ex") else 1.0) / np.where(
                above > below, above - below, np.inf
            )
            effects[name] = _average_change(scenarios, high, low, per_unit, which, in_logs)
            ends = (scenarios.departures({}, centres | {name: end}) for end in (above, below))
            if scenarios.is_absorbed(name) or not _is_estimable(*ends):
                inestimable.append(name)
            continue
        levels = list(scenarios.levels(name).items()) if observed.ndim == 1 else []
        if not levels or (len(levels) > _MOST_CONTRASTS and observed.dtype.kind == "f"):
            skipped.append(name)
            continue
        reference = {name: scenarios.filled(name, levels[0][1])}
        low, start = (
            scenarios.regression(reference, centres),
            scenarios.departures(reference, centres),
        )
        for level, row in levels[1:]:
            label, change = f"{name}[T.{level}]", {name: scenarios.filled(name, row)}
            high = scenarios.regression(change, centres)
            effects[label] = _average_change(scenarios, high, low, 1.0, which, in_logs)
            if scenarios.is_absorbed(name) or not _is_estimable(
                scenarios.departures(change, centres), start
            ):
                inestimable.append(label)
    if skipped:
        warn(
            f"No marginal effect is given for {listing(skipped)}: it is neither a number with a "
            "slope nor a factor with few levels. Put the derived column in the data instead."
        )
    values, covariance = _with_covariance(scenarios, list(effects.values()))
    if not np.isfinite(values).all():
        warn(
            f"Some effects are NaN: the predicted {which} is infinite or, for method={method!r}, "
            "not positive in some rows."
        )
    if inestimable:
        warn(
            f"The effect of {listing(inestimable)} cannot be estimated, and is NaN: it depends on "
            "absorbed effects, or on a column that was dropped as aliased. Leave that term out of "
            "the model."
        )
        blank = np.isin(list(effects), inestimable)
        values[blank] = covariance[blank] = covariance[:, blank] = np.nan
    facts = {
        "Dep. Variable": coefficients.spec.dataset.endog_name,
        "Effect on": which,
        "Method": method,
        "At": at,
    }
    labelled = pd.Series(values, index=pd.Index(list(effects), dtype=str))
    return MarginalEffects(labelled, covariance, df, facts, notes if at == "overall" else ())
