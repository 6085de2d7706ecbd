"""Tables of absorbed effects, random intercepts and curves."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ..design.dataset import prefixed
from ..design.groupings import Grouping, Groups
from ..design.smooths import CURVE, grid_columns
from ..fitting.marginal import marginal_fit
from ..tools.naming import listing, suggest
from ..tools.parallel import numerics
from ..tools.typing import Array
from .fitted import Fitted

_COLUMNS = ["form", "edf", "statistic", "df", "pvalue", "sd", "sd_se"]


def further_degrees_of_freedom(fitted: Fitted) -> float:
    """Beyond the parameters: absorbed effects, the curves' edf, and a variance for each re()."""
    dataset, effects = fitted.spec.dataset, fitted.spec.effects
    assert effects is not None
    shrunk = (edf if name in dataset.curves else 1 for name, edf in effects.edf.items())
    return dataset.n_absorbed + sum(shrunk)


def restricted_llf(fitted: Fitted) -> float:
    """With the mean's parameters integrated out on the data's scale."""
    dataset, effects = fitted.spec.dataset, fitted.spec.effects
    assert effects is not None
    own = fitted.active[(fitted.active < len(dataset.mean)) & ~dataset.is_curve[fitted.active]]
    return effects.restricted_llf - float(
        np.log(np.abs(fitted.spec.scalings["mean"][1][own])).sum()
    )


def _unit(fitted: Fitted, part: str) -> float:
    """See `Regression.mean_factor`."""
    return fitted.spec.mean_factor(*fitted.coefficients[1:3]) if part == "mean" else 1.0


def _grouping(groupings: list[Grouping], name: str) -> Grouping:
    names = {grouping.name: grouping for grouping in groupings}
    for grouping in groupings:
        names.setdefault(prefixed(grouping.part, ":".join(grouping.variables)), grouping)
    if name not in names:
        known = listing(grouping.name for grouping in groupings) or "none"
        raise ValueError(
            f"{name!r} is no absorbed factor and no term re() of this model.{suggest(name, names)} "
            f"It has {known}."
        )
    return names[name]


def level_effects(fitted: Fitted, name: str) -> pd.Series:
    spec, grouping = fitted.spec, _grouping(fitted.spec.dataset.groupings, name)
    assert spec.effects is not None
    groups = spec.dataset.groups[grouping.part]
    values = spec.effects.levels[grouping.part][groups.slices[grouping.name]]
    if groups.absorbed and grouping.name == groups.absorbed[0].name:  # the columns were centred
        center, scale = spec.scalings["mean"]
        values = values - fitted.estimate.fit.coefficients[: len(center)] @ (center / scale)
    if grouping.name in spec.effects.vanished:
        values = np.zeros_like(values)
    return pd.Series(values * _unit(fitted, grouping.part), grouping.levels, name=grouping.name)


class SmoothTerm(NamedTuple):
    """The retained columns of a term s(x)."""

    name: str
    part: str
    positions: Array
    edf: float
    form: str


def smooths(fitted: Fitted) -> list[SmoothTerm]:
    dataset, found = fitted.spec.dataset, []
    edfs = fitted.spec.effects.edf if fitted.spec.effects else {}
    for curve, places in dataset.curves.items():
        name, bend = curve.removesuffix(CURVE), edfs.get(curve, 0.0)
        slope = np.intersect1d(dataset.terms.get(name, []), fitted.active).astype(int)
        positions = np.r_[slope, places] if bend else slope
        form = "curved" if bend else "linear" if len(slope) else "absent"
        found.append(
            SmoothTerm(name, dataset.part_at(places[0]), positions, len(slope) + bend, form)
        )
    return found


def _columns(fitted: Fitted, smooth: SmoothTerm) -> tuple[Array, Array, Array]:
    """Its columns in its part, their parameters, and the covariance of those."""
    columns = smooth.positions - fitted.spec.dataset.slices[smooth.part].start
    covariance = fitted.params_covariance.rows(fitted.active.searchsorted(smooth.positions))
    return columns, fitted.params[smooth.positions], covariance.matrix()


def _smooth_test(fitted: Fitted, smooth: SmoothTerm) -> dict[str, Any]:
    """Wald's, in the directions that are shrunk least, as many as the edf rounded up (Wood)."""
    columns, values, covariance = _columns(fitted, smooth)
    if not len(columns) or not np.isfinite(covariance).all():
        return {}
    spread = fitted.spec.dataset.parts[smooth.part].moments[1, columns]
    variances, directions = np.linalg.eigh(covariance * np.outer(spread, spread))
    df = min(int(np.ceil(smooth.edf - 0.05)) or 1, len(columns))
    statistic = float(((values * spread @ directions) ** 2 / variances)[-df:].sum())
    return {"statistic": statistic, "df": df, "pvalue": special.chdtrc(df, statistic)}


def _variance_test(fitted: Fitted, grouping: Grouping) -> dict[str, Any]:
    """The restricted likelihood ratio; half of the time it is 0 under the hypothesis."""
    likelihood, fit = fitted.likelihood, fitted.unpenalized
    if fit.effects is None or not fit.converged or likelihood.family.is_quasi:
        return {}
    statistic = 0.0
    if grouping.name not in fit.effects.vanished:
        at = list(fitted.spec.dataset.parts).index(grouping.part)
        predictor = likelihood.predictors[at]
        assert predictor.blocks is not None and predictor.groups is not None
        others = [g for g in predictor.groups.groupings if g.name != grouping.name]
        blocks = predictor.blocks._replace(groups=Groups(others) if others else None)
        simpler = likelihood.with_predictor(at, replace(predictor, blocks=blocks))
        null = marginal_fit(simpler, fitted.active, tol=1e-3)
        if null.effects is None or not null.converged:
            return {}
        statistic = max(2 * (fit.effects.restricted_llf - null.effects.restricted_llf), 0.0)
    pvalue = special.chdtrc(1, statistic) / 2 if statistic else 1.0
    return {"statistic": statistic, "df": 1, "pvalue": pvalue}


@numerics()
def smooth_table(fitted: Fitted) -> pd.DataFrame:
    effects = fitted.spec.effects
    rows = {
        s.name: {"form": s.form, "edf": s.edf} | _smooth_test(fitted, s) for s in smooths(fitted)
    }
    for grouping in fitted.spec.dataset.groupings:
        if effects is not None and grouping.is_random:
            name = grouping.name
            sd = effects.sd(name) * _unit(fitted, grouping.part)
            error = sd * effects.variance_errors.get(name, np.nan) / 2
            rows[name] = {"form": "random", "edf": effects.edf[name], "sd": sd, "sd_se": error}
            rows[name] |= _variance_test(fitted, grouping)
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), dtype=str), _COLUMNS)
    return table.astype(dict.fromkeys(_COLUMNS[1:], float))


@numerics()
def curve_on_grid(fitted: Fitted, smooth: SmoothTerm, points: int) -> tuple[Array, Array, Array]:
    """Values of x, the term there less its average over the rows, and its standard errors."""
    part, code = (
        fitted.spec.dataset.parts[smooth.part],
        smooth.name.removeprefix(prefixed(smooth.part, "")),
    )
    (x, basis), (columns, values, covariance) = (
        grid_columns(part, code, points),
        _columns(fitted, smooth),
    )
    assert part.recipes is not None
    basis = basis[:, [part.recipes[at][0][1] for at in columns]] - part.moments[0, columns]
    return x, basis @ values, np.sqrt(np.abs((basis @ covariance * basis).sum(axis=1)))
