"""The steps from the decoded state of each older format to that of the next."""

from __future__ import annotations

from typing import Any

from ..design.patsy_internals import moments_of, spline_arguments, transform_key
from ..design.usage import reads_other_rows


def from_format_1(kind: str, state: dict[str, Any]) -> dict[str, Any]:
    """Format 1 held the fields of patsy's transforms, and nothing about aliased columns."""
    model = state if kind.endswith("model") else state["model"]
    dataset = model.get("specification", model)["dataset"]
    state.get("estimator", {}).get("options", {}).pop("collinear", None)
    if kind == "joint":
        state["folds"] = None
    dataset["whole_sample_values"] = {}
    for part in (dataset["mean"], dataset["disp"]):
        part |= {"aliases": [], "alias_factors": {}}
        for factor in part["factors"].values():
            transforms = dict(_transform(*item) for item in factor["transforms"].items())
            row_wise = factor["row_wise"] and not reads_other_rows(
                factor["code"], factor["variables"]
            )
            factor |= {
                "transforms": transforms,
                "row_wise": row_wise,
                "fills_gaps": False,
                "categories": {},
            }
    return state


def _transform(key: str, fields: dict[str, Any]) -> tuple[int, dict[str, Any]]:
    """The number of a transform and what it learned. The caller's own keep their fields."""
    number, name = transform_key(key)
    if name in ("bs", "cr", "cc", "te"):
        return number, spline_arguments(name, fields)
    if name in ("center", "standardize", "scale"):
        return number, moments_of(name, fields)
    return number, fields
