"""Whole procedures, from a likelihood to an estimate, which the bootstrap can repeat."""

from typing import Any

from ..fitting.maximum_likelihood import MaximumLikelihood
from .penalized import Penalized
from .smooth_l0 import SmoothL0
from .terms import Terms

Estimator = MaximumLikelihood | SmoothL0 | Penalized
_KINDS: dict[str, Any] = {"ml": MaximumLikelihood, "smooth_l0": SmoothL0, "penalized": Penalized}


def estimator_state(estimator: Estimator) -> dict[str, Any]:
    options = {k: vars(v) if isinstance(v, Terms) else v for k, v in vars(estimator).items()}
    if "terms" in options:
        options["terms"] = {name: options["terms"][name] for name in ("owner", "part", "needs")}
    kind = next(name for name, cls in _KINDS.items() if isinstance(estimator, cls))
    return {"kind": kind, "options": options}


def estimator_from_state(state: dict[str, Any]) -> Estimator:
    options = {k: Terms(**v) if k == "terms" else v for k, v in state["options"].items()}
    return _KINDS[state["kind"]](**options)
