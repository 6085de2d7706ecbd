"""The columns of the mean that absorbed effects explain: the intercept, and any others."""

from dataclasses import replace

import numpy as np

from ..exceptions import warn
from ..tools.limits import MAX_DENSE_COEFFICIENTS
from ..tools.naming import listing
from ..tools.typing import Array
from .aliasing import ALIASED, independent_columns
from .dataset import Dataset
from .estimability import Alias
from .scaled_columns import Columns


def _unexplained(within: Array, is_curve: Array) -> Array:
    """Which columns add something. Those of a curve are penalized, and may overlap others."""
    keep = np.sqrt(np.einsum("ij,ij->j", within, within) / len(within)) > ALIASED
    plain = np.flatnonzero(keep & ~is_curve)
    if len(plain) <= min(len(within), MAX_DENSE_COEFFICIENTS):
        columns = Columns(within, plain, np.zeros(len(plain)), np.ones(len(plain)))
        keep[plain] = independent_columns(columns)[0]
    return keep


def without_explained(dataset: Dataset) -> Dataset:
    """The data without those columns, and with one warning that names them."""
    groups, part = dataset.groups["mean"], dataset.mean
    (center, spread), varying = part.moments, np.flatnonzero(np.arange(len(part)) != part.intercept)
    within = np.subtract(dataset.designs["mean"][:, varying], center[varying], order="C")
    within /= spread[varying]
    effects = groups.regress(within)
    within -= groups.spread(effects)
    is_curve = part.is_curve[varying]
    keep = _unexplained(within, is_curve)
    kept_terms, aliases = {part.term_names[at] for at in varying[keep]}, []
    for at in np.flatnonzero(~keep & ~is_curve):
        column, weights = varying[at], np.zeros(len(varying))
        if within[:, at].std() > ALIASED:
            some = keep & ~is_curve
            weights[some] = np.linalg.lstsq(within[:, some], within[:, at], rcond=None)[0]
        used = np.abs(weights) > 1e-9
        support = varying[used]
        assert part.recipes is not None
        alias = Alias(
            name=part.names[column],
            recipe=part.recipes[column],
            term=part.term_names[column] if part.term_names[column] in kept_terms else None,
            center=float(center[column]),
            support=[part.names[other] for other in support],
            support_centers=center[support],
            weights=weights[used] * spread[column] / spread[support],
            tolerance=100 * ALIASED * spread[column],
            by_level=(effects[:, at] - effects @ weights) * spread[column],
        )
        aliases.append(alias)
    selected = dataset.select(np.r_[varying[keep], len(part) : len(dataset.param_names)])
    factors = {code: part.factors[code] for alias in aliases for code, _ in alias.recipe or []}
    mean = replace(
        selected.mean,
        aliases=selected.mean.aliases + aliases,
        alias_factors=selected.mean.alias_factors | factors,
        constant_term=[],
    )
    lost = (part.term_names[at] if part.is_curve[at] else part.names[at] for at in varying[~keep])
    remarks = []
    if names := list(dict.fromkeys(lost)):
        remarks = [f"Explained by the absorbed effects, and dropped: {listing(names, 20)}."]
        warn(
            f"Dropped {listing(names, 20)}: the effects of "
            f"{listing([g.name for g in groups.absorbed])} explain them, with any earlier columns, "
            "so that no slope can be estimated. Leave them out of the mean to silence this."
        )
    parts, remarks = selected.parts | {"mean": mean}, dataset.remarks + remarks
    return replace(selected, parts=parts, remarks=remarks, n_absorbed=groups.rank)
