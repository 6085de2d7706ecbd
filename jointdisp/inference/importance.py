"""What each term is worth in BIC."""

import numpy as np
import pandas as pd

from ..design import Dataset
from ..fitting.maximum_likelihood import fit_near
from ..fitting.outcome import Fit
from ..likelihood.layout import degrees_of_freedom
from ..likelihood.marginal_point import point_at
from ..likelihood.specification import Specification
from ..selection.design_effects import design_effects
from ..selection.terms import Terms
from ..tools.typing import Array
from .fitted import Fitted

Units = dict[str, list[int]]
# With its last gain added, the log-likelihood of such a fit is exact to about 1e-9.
_TOLERANCE = 1e-3


def term_units(spec: Specification, active: Array, grouped: bool) -> tuple[Units, Units]:
    """The retained and the left-out terms other than intercepts, a single column by its name."""
    fixed, inside = set(spec.dataset.constant_terms), set(active.tolist())
    units: tuple[Units, Units] = {}, {}
    for name, positions in spec.dataset.units(grouped).items():
        for found, retained in zip(units, (True, False), strict=True):
            some = [at for at in positions if (at in inside) == retained and at not in fixed]
            if len(some) == len(positions) > 1 or (some and name in spec.dataset.curves):
                found[name] = some
            elif some:
                found[" + ".join(spec.names[at] for at in some)] = some
    return units


def _changed(dataset: Dataset, active: Array, positions: list[int], add: bool) -> Array:
    """The coefficients after the change. A curve brings its slope, and leaves with it."""
    for curve, slope in dataset.slopes_of_curves.items():
        if positions == dataset.terms[curve if add else slope]:
            positions = dataset.terms[slope] + dataset.terms[curve]
    return np.union1d(active, positions) if add else np.setdiff1d(active, positions)


def bic_changes(fitted: Fitted, add: bool) -> pd.DataFrame:
    """The rise in BIC from adding each left-out unit, or else from dropping each retained one.

    It is NaN where a fit fails. After a robust selection, prices are times their design effects.
    """
    likelihood, active, base = fitted.likelihood, fitted.active, fitted.unpenalized
    units = term_units(fitted.spec, active, fitted.grouped)[add]
    effects = fitted.estimate.design_effects
    if effects is None and likelihood.family.is_quasi and base.converged:
        alone = Terms(np.full(likelihood.size, -1), np.empty(0, dtype=int))
        point = point_at(likelihood, base.coefficients, base.effects, active)
        effects = design_effects(point, alone, active)
    markups = np.ones(likelihood.size) if effects is None else effects

    def counted(fit: Fit, index: Array) -> Array:
        return degrees_of_freedom(likelihood, fit.effects) * np.isin(range(likelihood.size), index)

    rows = {}
    for name, positions in units.items():
        index = _changed(fitted.spec.dataset, active, positions, add)
        fit = fit_near(likelihood, index, base, tol=_TOLERANCE) if base.converged else base
        change = counted(fit, index) - counted(base, active)
        rise = 2 * (base.value - fit.value) + np.log(likelihood.nobs) * change @ markups
        rows[name] = {
            "delta_bic": rise if fit.converged else np.nan,
            "df": np.abs(change[np.setxor1d(index, active)]).sum(),
            "selected": not add,
            "design_effect": markups[positions].mean(),
        }
    types = {"delta_bic": float, "df": float if fitted.spec.dataset.curves else int}
    types |= {"selected": bool} | ({} if effects is None else {"design_effect": float})
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), dtype=str), list(types)).astype(
        types
    )
