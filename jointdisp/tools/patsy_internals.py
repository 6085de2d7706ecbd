"""Every use of a name that patsy does not document."""

from collections.abc import Mapping
from typing import Any

import patsy
from patsy.contrasts import code_contrast_matrix
from patsy.redundancy import pick_contrasts_for_term

__all__ = [
    "chosen_level",
    "code_contrast_matrix",
    "pick_contrasts_for_term",
    "spline_arguments",
    "transform_class",
]


def transform_class(function: Any) -> Any:
    """The class behind a stateful transform, or None for any other object."""
    return getattr(function, "__patsy_stateful_transform__", None)


def spline_arguments(kind: str, fields: Mapping[str, Any]) -> dict[str, Any]:
    """The public arguments that repeat what bs, cr, cc or te has learned in its `fields`."""
    if kind == "te":
        return {"constraints": fields["_constraints"]}
    knots = [float(knot) for knot in fields["_all_knots"]]
    ends = int(fields["_degree"]) + 1 if kind == "bs" else 1
    arguments = {"knots": knots[ends:-ends], "lower_bound": knots[0], "upper_bound": knots[-1]}
    if kind == "bs":
        return arguments | {"degree": ends - 1}
    return arguments | {"constraints": fields["_constraints"]}


def chosen_level(contrast: patsy.Treatment | patsy.Sum) -> Any:
    """The level that a contrast was told to leave out: a label, a position or None."""
    return contrast.reference if isinstance(contrast, patsy.Treatment) else contrast.omit
