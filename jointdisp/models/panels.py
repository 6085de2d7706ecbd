"""What absorbed factors, random intercepts and curves ask of a family."""

from collections.abc import Mapping

import numpy as np

from ..design import Dataset
from ..exceptions import warn
from ..families.base import Family
from ..tools.naming import listing
from ..tools.typing import Array

# The bias of a slope is about one over the rows of a level; with so many it is a few percent.
_LONG_PANEL = 50


def at_ends(family: Family, y: Array, options: Mapping[str, Array]) -> list[Array]:
    """The rows whose likelihood only rises as their mean falls, and as it grows."""
    support, is_binomial = family.support, "trials" in family.options
    low = (y <= options.get("censor_lower", -np.inf)) | (y == 0) & support.has_zero
    high = (y >= options.get("censor_upper", np.inf)) | (options.get("censored", 0) == 1)
    if is_binomial:
        low, high = low | (y == 0), high | (y == options.get("trials", 1))
    if support.integer:
        low |= y == np.floor(options.get("truncate_lower", -np.inf)) + 1
        high |= y == np.ceil(options.get("truncate_upper", np.inf)) - 1
    return [low, high]


def _check_absorbed(dataset: Dataset, family: Family) -> None:
    absorbed = dataset.groups["mean"].absorbed
    names = listing(grouping.name for grouping in absorbed)
    if "zero" in dataset.parts:
        raise ValueError(
            "absorb does not apply with inflation or hurdle: a level whose responses are all 0 "
            f"has no effect, yet tells about the zero part. Use re() for {names}."
        )
    copies = dataset.options.get("freq_weights", np.ones(len(dataset.endog)))
    length = np.sum(copies * dataset.options.get("trials", 1)) / dataset.n_absorbed
    if family.is_limited and length < _LONG_PANEL:
        warn(
            f"With {length:.3g} observations for each effect of {names}, estimates for a binary, "
            "censored or truncated response are biased, by a share of about one over that number "
            "(the incidental parameters problem). Use re() with the levels' means of the "
            "covariates as further terms."
        )
    elif (rows := np.sum(copies) / dataset.n_absorbed) < family.shortest_panel:
        warn(
            f"With {rows:.3g} rows for each effect of {names}, the dispersion of "
            f"family={family.name!r} is biased even after its adjustment. Use re() with the "
            "levels' means of the covariates as further terms, or another family."
        )


def check_effects(dataset: Dataset, family: Family) -> None:
    if dataset.has_effects and family.circular:
        raise ValueError(
            "absorb=, re() and s() do not apply to angles, whose likelihood has several maxima in "
            "each effect. Use C(g) and cr(x, df=4, constraints='center')."
        )
    if dataset.n_absorbed:
        _check_absorbed(dataset, family)
    # Counts without a dispersion can tell a variance between single rows from their own.
    if family.has_level or dataset.endog.max(initial=0.0) <= 1:
        rows = np.sum(dataset.options.get("freq_weights", len(dataset.endog)))
        for grouping in dataset.groupings:
            if grouping.is_random and len(grouping.levels) == len(dataset.endog) >= rows:
                raise ValueError(
                    f"{grouping.name!r} has a level for each row, so that its variance cannot be "
                    "told from the response's own. Leave it out, or use coarser groups."
                )
