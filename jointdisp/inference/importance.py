"""What each term is worth in BIC."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._typing import Array
from ..estimators import Estimate
from ..estimators.plain import fit_subset
from ..solvers.record import Fit
from ..specification import Specification

Units = dict[str, list[int]]
# With its last gain added, the log-likelihood of such a fit is exact to about 1e-9.
_TOLERANCE = 1e-3


def term_units(spec: Specification, active: Array, grouped: bool) -> tuple[Units, Units]:
    """The retained and the left-out terms other than intercepts, a single column by its name."""
    fixed, inside = set(spec.unpenalized), set(active.tolist())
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


def unpenalized_fit(spec: Specification, estimate: Estimate) -> Fit:
    """Maximum likelihood on the retained coefficients."""
    if estimate.penalty_curvature is None and estimate.restricted_llf is None:
        return estimate.fit
    return fit_subset(spec.likelihood, estimate.active, estimate.fit.coefficients)


def bic_changes(
    spec: Specification, active: Array, base: Fit, units: Units, add: bool
) -> pd.DataFrame:
    """The rise in BIC from adding, or else from dropping, each unit; NaN where a fit fails."""
    likelihood, rises = spec.likelihood, []
    for positions in units.values():
        index = np.union1d(active, positions) if add else np.setdiff1d(active, positions)
        rise = np.nan
        if base.converged:
            fit = fit_subset(likelihood, index, base.coefficients, tol=_TOLERANCE)
            price = (len(index) - len(active)) * np.log(likelihood.nobs)
            rise = 2 * (base.value - fit.value) + price if fit.converged else np.nan
        rises.append(rise)
    columns = {
        "delta_bic": np.array(rises, dtype=float),
        "df": np.array([len(positions) for positions in units.values()], dtype=int),
        "selected": np.full(len(units), not add),
    }
    return pd.DataFrame(columns, index=pd.Index(list(units), dtype=str))
