"""The options that say how a response was observed: trials, limits, and a part for its zeros."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..design import Dataset
from ..design.table import describe_rows
from ..families.base import Family
from ..families.limits import Censored, Truncated
from ..families.tally import Tally
from ..families.zeros import WithZeros
from ..likelihood.specification import split_limits
from ..tools.naming import count
from ..tools.typing import Array

WRAPPING_OPTIONS = ("censor", "censored", "truncate", "inflation", "hurdle")


def known_values(options: Mapping[str, Any]) -> dict[str, Any]:
    """The per-row options among these, with each limit apart."""
    values = {
        "trials": options.get("trials"),
        **split_limits(options),
        "censored": options.get("censored"),
    }
    return {name: value for name, value in values.items() if value is not None}


def _refusal(family: Family, given: list[str], has_trials: bool) -> str | None:
    support, zeros = family.support, {"inflation", "hurdle"}.intersection(given)
    if family.circular:
        return "angles have no ends, and no zero"
    if family.options and not has_trials:
        return "without trials=, a binary response or a share is already as limited as can be"
    if len(zeros) > 1:
        return "a model has one zero part; choose inflation or hurdle"
    if zeros and "truncate" in given:
        return "a zero part models zeros that were seen. Use hurdle alone, or truncate alone"
    if "inflation" in zeros and not (support.integer and support.lower == 0):
        return "inflation adds zeros to counts. For a positive family or the beta, use hurdle"
    if zeros and (support.lower != 0 or (support.has_zero and not support.integer)):
        return "a hurdle suits counts, the beta and families that are above 0, such as 'gamma'"
    return None


def wrapped(family: Family, options: Mapping[str, Any]) -> Family:
    """The family inside whatever wrappers the options ask for."""
    known = known_values(options)
    if family.known and "trials" not in known:
        raise ValueError(f"family={family.name!r} needs trials=, the number of trials in each row.")
    given = [name for name in WRAPPING_OPTIONS if options.get(name) is not None]
    if given and (cause := _refusal(family, given, "trials" in known)):
        raise ValueError(
            f"{' with '.join(given)} does not apply to family={family.name!r}: {cause}."
        )
    for option in {"inflation", "hurdle"}.intersection(given):
        if not (isinstance(options[option], str) or np.ndim(options[option]) == 2):
            raise TypeError(
                f"{option} takes terms such as 'w1 + w2', '1' for a constant, or a design."
            )
        family = WithZeros(family, option)
    for kind, prefix in (Truncated, "truncate"), (Censored, "censor"):
        if sides := [name for name in known if name.startswith(prefix)]:
            family = kind(family, sides)
    return family


def _require(dataset: Dataset, bad: Array, problem: str, remedy: str) -> None:
    if np.any(bad):
        raise ValueError(f"{problem} in {describe_rows(bad, dataset.index)}. {remedy}")


def at_limits(y: Array, options: Mapping[str, Array]) -> Array:
    """With each censored response at its limit."""
    if options.keys().isdisjoint(("censor_lower", "censor_upper")):
        return y
    return np.clip(y, options.get("censor_lower", -np.inf), options.get("censor_upper", np.inf))


def check_limits(dataset: Dataset, family: Family) -> None:
    """Each response, which is `at_limits`, must agree with its own limits and trials."""
    y, name, options = dataset.endog, dataset.endog_name, dataset.options
    if not family.known and "trials" not in options:
        return
    limits = {
        option: (options.get(f"{option}_lower", -np.inf), options.get(f"{option}_upper", np.inf))
        for option in ("censor", "truncate")
    }
    for option, (low, high) in limits.items():
        problem = f"The lower limit of {option} is not below the upper"
        _require(dataset, (low >= high) | (y != y), problem, f"Write {option}=(lower, upper).")
    low, high = limits["censor"]
    if family.support.integer:
        fractions = (low != np.floor(low)) | (high != np.floor(high)) | (y != y)
        _require(dataset, fractions, "A limit of censor is no whole number", "Counts need one.")
    both = (y <= low) & ((y >= high) | (options.get("censored", 0) == 1))
    _require(dataset, both, f"{name!r} is censored from both sides", "Correct censored=.")
    low, high = limits["truncate"]
    remedy = "Only rows strictly inside can be seen: leave the others out, or use censor=."
    _require(
        dataset, (y <= low) | (y >= high), f"{name!r} is not inside the limits of truncate", remedy
    )
    _require(
        dataset, y > options.get("trials", np.inf), f"{name!r} exceeds trials", "Correct those."
    )


def check_tally(dataset: Dataset, family: Family, tally: Tally) -> list[str]:
    """The responses together must leave something to fit. Returns remarks for the summary."""
    name, nrows = dataset.endog_name, tally.y.count
    if tally.below + tally.above == nrows:
        raise ValueError(
            f"Every row of {name!r} is censored, so that nothing tells its scale. Check the "
            "limits; censored= is True where the event was not seen."
        )
    if "zero" in dataset.parts and tally.zeros == nrows:
        raise ValueError(f"{name!r} is 0 in every row, so that only the zero part could be fitted.")
    if "zero" in dataset.parts and not tally.zeros:
        raise ValueError(
            f"{name!r} is never 0, so that a zero part has nothing to fit. Omit hurdle= and "
            "inflation=; for counts whose zeros could not be seen, pass truncate=(0, None)."
        )
    remark = f"{count(tally.below, 'row')} censored from below, and {tally.above:,} from above."
    return [remark] if isinstance(family, Censored) else []
