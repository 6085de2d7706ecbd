"""From a data set and a model's options to a checked specification."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..design import Dataset, Part
from ..design.shards import Shard
from ..design.syntax import checked_side, has_two_parts
from ..design.table import describe_rows
from ..exceptions import warn
from ..families.base import Family, Parameter
from ..families.links import IDENTITY, LOG, PROBABILITY_LINKS, TAN_HALF, Link, get_link
from ..families.tally import Tally
from ..likelihood.specification import Specification
from ..tools.parallel import numerics
from .panels import check_effects
from .response_options import at_limits, check_limits, check_tally

# More than three turns from 0 is more likely to be degrees than radians.
_LARGEST_LIKELY_ANGLE = 20.0


def _check_response(dataset: Dataset, family: Family) -> None:
    y, name = dataset.endog, dataset.endog_name
    outside = ~family.support.contains(y)
    if outside.any():
        raise ValueError(
            f"family={family.name!r} needs a response that is {family.support.description}, but "
            f"{name!r} is not in {describe_rows(outside, dataset.index)}, with the value "
            f"{y[np.argmax(outside)]:.10g}. {family.support.remedy}"
        )


def _checked_tally(dataset: Dataset, family: Family, link: Link) -> Tally:
    check_limits(dataset, family)
    tally = Tally.of(dataset.endog, dataset.options)
    _check_response(dataset, family.adapted_to(link, tally))
    return tally


def _shard_at_limits(shard: Shard) -> Shard:
    return shard._replace(endog=at_limits(shard.endog, shard.options))


@numerics()
def _observed(dataset: Dataset, family: Family, link: Link) -> tuple[Dataset, Tally]:
    """The data with each censored response at its limit, once all responses suit the model."""
    check = partial(_checked_tally, family=family, link=link)
    if dataset.sharded is None:
        dataset = replace(dataset, endog=at_limits(dataset.endog, dataset.options))
        tally = check(dataset)
    else:
        rows = dataset.sharded.mapped(_shard_at_limits)
        tally = rows.shards.map(rows.filling(dataset)).total(check)
        dataset = replace(dataset, sharded=replace(rows, largest_response=tally.largest))
    if family.circular and tally.largest > _LARGEST_LIKELY_ANGLE:
        warn(
            f"{dataset.endog_name!r} reaches {tally.largest:g}, which looks like degrees. Angles "
            "are read as radians; convert them with np.deg2rad."
        )
    return replace(dataset, remarks=dataset.remarks + check_tally(dataset, family, tally)), tally


def further_designs(
    family: Family, options: Mapping[str, Any], as_formulas: bool
) -> dict[str, Any]:
    """For each further part that is regressed: its formula, or its argument's name and matrix."""
    found: dict[str, Any] = {}
    for parameter in family.further:
        name, value = parameter.name, options.get(parameter.name, ())
        if not parameter.meaning or not (isinstance(value, str) or np.ndim(value) == 2):
            continue
        if isinstance(value, str) and as_formulas:
            found[parameter.part] = checked_side(value, name)
        elif not as_formulas and (not isinstance(value, str) or value.strip() == "1"):
            found[parameter.part] = name, None if isinstance(value, str) else value
        else:
            kind = "terms, such as 'w1 + w2'" if as_formulas else "a design matrix, or '1'"
            raise TypeError(f"To be regressed in this model, {name} takes {kind}.")
    return found


def _fixed_value(parameter: Parameter, value: Any) -> float:
    if np.ndim(value) or isinstance(value, str) or not parameter.lower < value < parameter.upper:
        others = "terms to regress it on, or None" if parameter.meaning else "or None"
        raise ValueError(
            f"{parameter.name} must be a number strictly between {parameter.lower:g} and "
            f"{parameter.upper:g}, {others} to estimate it; got {value!r}."
        )
    return float(value)


def _with_shared_parts(
    dataset: Dataset, family: Family, options: Mapping[str, Any]
) -> tuple[Dataset, dict[str, float]]:
    """A part for each further parameter that is not regressed, and the values that are fixed."""
    parts, designs, fixed = dict(dataset.parts), dict(dataset.designs), {}
    for parameter in family.further:
        if (key := parameter.part) not in parts:
            parts[key] = Part.constant(parameter.name, shared=True)
            if options.get(parameter.name) is not None:
                fixed[key] = _fixed_value(parameter, options[parameter.name])
                parts[key] = parts[key].select([])
            designs[key] = np.ones((len(dataset.endog), len(parts[key])))
    return replace(dataset, parts=parts, designs=designs), fixed


def _check_links(family: Family, link: Link, link_disp: Link, dataset: Dataset) -> None:
    if family.circular and link not in (TAN_HALF, IDENTITY):
        raise ValueError(f"link={link.name!r} does not suit angles; use 'tan_half' or 'identity'.")
    if link is TAN_HALF and not family.circular:
        raise ValueError("link='tan_half' is for angles; use it with family='vonmises'.")
    if link_disp.name in (*PROBABILITY_LINKS, "tan_half"):
        raise ValueError(
            f"link_disp={link_disp.name!r} would bound the dispersion; use 'log', 'identity', "
            "'sqrt', 'inverse' or a statsmodels Power link."
        )
    if "exposure" in dataset.options and link is not LOG:
        raise ValueError(
            f"exposure multiplies the mean, which needs link='log', not {link.name!r}. "
            "Use offset= to add to the linear predictor."
        )


def _without_level(dataset: Dataset, family: Family, link_disp: Link) -> Dataset:
    """The data without an intercept of the dispersion, which the family does not determine."""
    disp, who = dataset.disp, f"family={family.name!r}"
    unusable = [
        name
        for name in ("var_weights", "offset_disp")[: 2 - family.has_dispersion]
        if name in dataset.options
    ]
    if unusable or link_disp is not LOG:
        raise ValueError(
            f"{(*unusable, 'link_disp')[0]} does not apply to {who}, whose variance follows from "
            "its mean. For rows of different sizes, use "
            f"{'trials' if family.has_dispersion else 'exposure'}= or freq_weights=."
        )
    has_bar = dataset.formula is not None and has_two_parts(dataset.formula)
    if not family.has_dispersion and (has_bar or disp.names not in (["Intercept"], ["const"])):
        raise ValueError(
            f"{who} has no dispersion part, so it takes no '|' or exog_disp. To model one, use "
            "family='negative_binomial', or 'double_poisson', which allows underdispersion too."
        )
    if disp.intercept is None and disp.constant_term:
        raise ValueError(
            f"The dummies of {disp.term_names[disp.constant_term[0]]!r} add up to a constant "
            f"dispersion, which {who} cannot estimate. Leave out the 0 or the -1 after '|'."
        )
    kept = np.delete(
        np.arange(len(dataset.param_names)), [len(dataset.mean) + at for at in disp.constant_term]
    )
    selected = dataset.select(kept)
    disp = replace(selected.disp, shared=not family.has_dispersion)
    return replace(selected, parts=selected.parts | {"disp": disp})


def specify(dataset: Dataset, family: Family, options: Mapping[str, Any]) -> Specification:
    """Check the response, the links and any further parameters against each other."""
    link, link_disp = options.get("link"), options.get("link_disp")
    link = get_link((family.default_link or family.scale) if link is None else link)
    link_disp = get_link(LOG if link_disp is None else link_disp, "link_disp")
    _check_links(family, link, link_disp, dataset)
    dataset, tally = _observed(dataset, family, link)
    family = family.adapted_to(link, tally)
    check_effects(dataset, family)
    if not family.has_level:
        dataset = _without_level(dataset, family, link_disp)
    dataset, fixed = _with_shared_parts(dataset, family, options)
    # Centring would change a model whose intercept stands outside the link.
    outer = "mean" if link is TAN_HALF else None
    scalings = {key: part.scaling(centred=key != outer) for key, part in dataset.parts.items()}
    if not family.has_level and "offset" not in dataset.options:  # see Regression.mean_factor
        scalings["disp"] = dataset.disp.moments[0], dataset.disp.moments[1]
    if dataset.n_absorbed:  # their effects take the place of the intercept
        scalings["mean"] = dataset.mean.moments[0], dataset.mean.moments[1]
    if (nobs := tally.nobs) < tally.y.count and nobs <= len(dataset.param_names):
        raise ValueError(
            f"freq_weights sum to {nobs:.3g}, too few observations for the model. They count "
            "repeated rows; rescale them to sum to the size of the sample."
        )
    return Specification(dataset, family, link, link_disp, fixed, scalings, nobs)
