"""Whole procedures, from a likelihood to an estimate, which the bootstrap can repeat."""

from dataclasses import replace
from typing import Any

from ..design.scaled_columns import KEPT_ROWS
from ..fitting.estimate import Estimate
from ..fitting.maximum_likelihood import MaximumLikelihood
from ..likelihood import Likelihood
from ..likelihood.sharded import ShardedLikelihood
from .penalized import Penalized
from .smooth_l0 import SmoothL0
from .terms import Terms

Estimator = MaximumLikelihood | SmoothL0 | Penalized
_KINDS: dict[str, Any] = {"ml": MaximumLikelihood, "smooth_l0": SmoothL0, "penalized": Penalized}


def _without_rows(
    likelihood: Likelihood, estimator: Estimator, *arguments: Any
) -> tuple[Estimate, Any]:
    """The estimate, and the coefficients of the point that it held."""
    estimate = estimator(likelihood, *arguments)
    point, fit = estimate.fit.point, replace(estimate.fit, point=None)
    return replace(estimate, fit=fit), point and point.coefficients


def estimate_by(estimator: Estimator, likelihood: Likelihood, *arguments: Any) -> Estimate:
    """Few rows of a Dask frame meet on one worker: their likelihood is far from a quadratic, and
    may have several maxima, so that its search would take hundreds of passes."""
    if not isinstance(likelihood, ShardedLikelihood) or likelihood.nrows > KEPT_ROWS:
        return estimator(likelihood, *arguments)
    estimate, place = likelihood.at_hand(_without_rows, estimator, *arguments)
    point = None if place is None else likelihood.restrict(estimate.active).at(place)
    return replace(estimate, fit=replace(estimate.fit, point=point))


def estimator_state(estimator: Estimator) -> dict[str, Any]:
    options = {k: vars(v) if isinstance(v, Terms) else v for k, v in vars(estimator).items()}
    if "terms" in options:
        options["terms"] = {name: options["terms"][name] for name in ("owner", "part", "needs")}
    kind = next(name for name, cls in _KINDS.items() if isinstance(estimator, cls))
    return {"kind": kind, "options": options}


def estimator_from_state(state: dict[str, Any]) -> Estimator:
    options = {k: Terms(**v) if k == "terms" else v for k, v in state["options"].items()}
    return _KINDS[state["kind"]](**options)
