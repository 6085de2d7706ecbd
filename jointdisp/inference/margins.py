"""Marginal effects of raw variables, with delta-method standard errors."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..design.scaled_columns import row_blocks
from ..exceptions import warn
from ..likelihood import Regression
from ..tools.naming import choose, listing
from ..tools.parallel import numerics
from ..tools.typing import Array
from .grid import Grid, Values
from .level_errors import LevelErrors
from .prediction import Coefficients, choose_kind, with_gradient
from .scenarios import Scenarios

PLACES = ("overall", "mean", "median", "zero")
LABELS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}
# A number that enters through several thresholds alone is compared value by value up to here.
_MOST_CONTRASTS = 50


class Margins(NamedTuple):
    effects: pd.Series
    """By variable, and then by any values of `atexog` and levels of `by`."""
    covariance: Array
    facts: dict[str, str]
    has_values: bool
    """Whether the index goes on with values of `atexog`."""


def _average_change(
    scenarios: Scenarios,
    high: Regression,
    low: Regression,
    weights: Array,
    which: str,
    in_logs: bool,
) -> Array:
    """The sum over rows of weights * (high - low), and its gradient: in the coefficients, and then
    in the effects of any levels."""
    coefficients = scenarios.coefficients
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
        changes = np.where(weights[rows] == 0, 0.0, ends[0] - ends[1])
        total += np.r_[changes @ weights[rows], by_level[0] - by_level[1]]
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
    """Points just above and below x, inside the range on which splines are defined if x is."""
    observed = observed[~np.isnan(observed)]
    step = np.full(len(x), 1e-4 * observed.std())
    if observed.min() > 0:  # logs and roots bend on the scale of x itself
        step = np.where(x > 0, np.minimum(step, 1e-4 * x), step)
    step = np.maximum(step, 16 * np.spacing(np.abs(x)))
    low, high = observed.min(), observed.max()
    above, below = np.minimum(x + step, high), np.maximum(x - step, low)
    return np.where(x > high, x + step, above), np.where(x < low, x - step, below)


def _centre(values: Array, weights: Array, at: str) -> Array:
    """A column with the mean, the median or 0 wherever the variable is known."""
    known = ~np.isnan(values)
    values, weights, centre = values[known], weights[known], 0.0
    if at == "mean":
        centre = np.average(values, weights=weights)
    elif at == "median":
        order = np.argsort(values)
        reached = np.cumsum(weights[order])
        halves = reached[-1] / 2 * np.array([1 - 1e-12, 1 + 1e-12])
        centre = values[order[reached.searchsorted(halves)]].mean()
    return np.where(known, centre, np.nan)


class _Effects:
    """The effect of each variable, in one setting of other variables and rows after another."""

    def __init__(self, scenarios: Scenarios, which: str, at: str, method: str, dummy: bool) -> None:
        self.scenarios, self.which, self.at, self.method = scenarios, which, at, method
        self.continuous = [
            name
            for name, values in scenarios.variables.items()
            if scenarios.is_continuous(name)
            and not (dummy and (np.isin(values, (0, 1)) | np.isnan(values)).all())
        ]
        self.levels = {
            name: list(scenarios.levels(name).items()) if values.ndim == 1 else []
            for name, values in scenarios.variables.items()
            if name not in self.continuous
        }
        self.skipped = [
            name
            for name, levels in self.levels.items()
            if not levels
            or (len(levels) > _MOST_CONTRASTS and scenarios.variables[name].dtype.kind == "f")
        ]

    def _between(
        self, name: str, ends: Sequence[tuple[Values, Values]], per_unit: Any, weights: Array
    ) -> tuple[Array, bool]:
        """The average change from the second end to the first, and whether it is estimable."""
        scenarios, in_logs = self.scenarios, self.method.startswith("ey")
        high, low = (scenarios.regression(*end) for end in ends)
        change = _average_change(scenarios, high, low, weights * per_unit, self.which, in_logs)
        departures = (scenarios.departures(*end) for end in ends)
        return change, not scenarios.is_absorbed(name) and _is_estimable(*departures)

    def _slope(
        self, name: str, fixed: Values, centres: Values, weights: Array
    ) -> tuple[Array, bool]:
        observed = self.scenarios.variables[name]
        x = (centres | fixed).get(name, observed).astype(float)
        ends = _neighbours(observed, x)
        above, below = (np.where(self.scenarios.jumps(name, x, end), x, end) for end in ends)
        per_unit = np.nan_to_num(x) if self.method.endswith("ex") else 1.0
        per_unit = per_unit / np.where(above > below, above - below, np.inf)
        moved = [(fixed, centres | {name: end}) for end in (above, below)]
        return self._between(name, moved, per_unit, weights)

    def __call__(self, fixed: Values, weights: Array) -> Iterator[tuple[str, Array, bool]]:
        """With the `fixed` variables set in all rows, and averaged under the weights."""
        scenarios, weights = self.scenarios, weights / weights.sum()
        free = [name for name in self.continuous if name not in fixed and self.at != "overall"]
        centres = {name: _centre(scenarios.variables[name], weights, self.at) for name in free}
        for name in scenarios.variables:
            if name in self.continuous:
                yield name, *self._slope(name, fixed, centres, weights)
            elif name not in self.skipped:
                (_, first), *others = self.levels[name]
                for level, row in others:
                    ends = [
                        (fixed | {name: scenarios.filled(name, r)}, centres) for r in (row, first)
                    ]
                    yield f"{name}[T.{level}]", *self._between(name, ends, 1.0, weights)


@numerics()
def marginal_effects(
    coefficients: Coefficients, which: str, at: str, method: str, dummy: bool, atexog: Any, by: Any
) -> Margins:
    which = choose_kind(which, ("mean", "dispersion", "var", "sd", "latent", "zero"))
    at, method = choose(at, PLACES, "value of at"), choose(method, LABELS, "method")
    scenarios = Scenarios(*coefficients.needed_for(which))
    effects, grid = _Effects(scenarios, which, at, method, dummy), Grid(scenarios, atexog, by)
    found = [
        [((label, *key), *rest) for label, *rest in effects(fixed, weights)]
        for key, fixed, weights in grid
    ]
    rows = [row for by_setting in zip(*found, strict=True) for row in by_setting]
    if effects.skipped:
        warn(
            f"No marginal effect is given for {listing(effects.skipped)}: it is neither a number "
            "with a slope nor a factor with few levels. Put the derived column in the data instead."
        )
    values, covariance = _with_covariance(scenarios, [change for _, change, _ in rows])
    if not np.isfinite(values).all():
        warn(
            f"Some effects are NaN: the predicted {which} is infinite or, for method={method!r}, "
            "not positive in some rows."
        )
    if (blank := np.array([not is_estimable for *_, is_estimable in rows], dtype=bool)).any():
        names = dict.fromkeys(key[0] for key, _, is_estimable in rows if not is_estimable)
        warn(
            f"The effect of {listing(names)} cannot be estimated, and is NaN: it depends on "
            "absorbed effects, or on a column that was dropped as aliased. Leave that term out of "
            "the model."
        )
        values[blank] = covariance[blank] = covariance[:, blank] = np.nan
    facts = {"Dep. Variable": coefficients.spec.dataset.endog_name, "Effect on": which}
    facts |= {"Method": method, "At": at} | grid.facts
    index = pd.Index([key[0] for key, *_ in rows], dtype=str)
    if grid.names:
        index = pd.MultiIndex.from_tuples([key for key, *_ in rows], names=[None, *grid.names])
    return Margins(pd.Series(values, index=index), covariance, facts, bool(grid.varying))
