"""What each term is worth in BIC."""

import numpy as np
import pandas as pd

from ..fitting.maximum_likelihood import fit_subset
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
    terms = spec.dataset.terms
    if not grouped:
        terms = {name: [at] for at, name in enumerate(spec.dataset.param_names)}
    units: tuple[Units, Units] = {}, {}
    for name, positions in terms.items():
        for found, retained in zip(units, (True, False), strict=True):
            some = [at for at in positions if (at in inside) == retained and at not in fixed]
            if len(some) == len(positions) > 1:
                found[name] = some
            elif some:
                found[" + ".join(spec.names[at] for at in some)] = some
    return units


def bic_changes(fitted: Fitted, add: bool) -> pd.DataFrame:
    """The rise in BIC from adding each left-out unit, or else from dropping each retained one.

    It is NaN where a fit fails. After a robust selection, prices are times their design effects.
    """
    likelihood, active, base = fitted.spec.likelihood, fitted.active, fitted.unpenalized
    units, effects = (
        term_units(fitted.spec, active, fitted.grouped)[add],
        fitted.estimate.design_effects,
    )
    if effects is None and likelihood.family.is_quasi and base.converged:
        alone = Terms(np.full(likelihood.size, -1), np.empty(0, dtype=int))
        effects = design_effects(fitted.likelihood.at(base.coefficients), alone, active)
    markups = [
        1.0 if effects is None else effects[positions].mean() for positions in units.values()
    ]
    rises = []
    for positions, markup in zip(units.values(), markups, strict=True):
        index = np.union1d(active, positions) if add else np.setdiff1d(active, positions)
        rise = np.nan
        if base.converged:
            fit = fit_subset(likelihood, index, base.coefficients, tol=_TOLERANCE)
            price = (len(index) - len(active)) * np.log(likelihood.nobs) * markup
            rise = 2 * (base.value - fit.value) + price if fit.converged else np.nan
        rises.append(rise)
    columns = {
        "delta_bic": np.array(rises, dtype=float),
        "df": np.array([len(positions) for positions in units.values()], dtype=int),
        "selected": np.full(len(units), not add),
    }
    if effects is not None:
        columns["design_effect"] = np.array(markups, dtype=float)
    return pd.DataFrame(columns, index=pd.Index(list(units), dtype=str))
