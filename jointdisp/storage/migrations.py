"""The steps from the decoded state of each older format to that of the next.

A change to any state raises `FORMAT` and adds a step to `_STEPS`.
"""

from typing import Any

import numpy as np

from ..tools.patsy_internals import spline_arguments

FORMAT = 3
_SHAPES = {"t": "df", "tweedie": "power"}


def from_format_1(kind: str, state: dict[str, Any]) -> dict[str, Any]:
    """Format 1 had two parts with a shape apart, patsy's own fields, and no aliases."""
    model = state if kind.endswith("model") else state["model"]
    dataset = model.get("specification", model)["dataset"]
    state.get("estimator", {}).get("options", {}).pop("collinear", None)
    if kind == "joint":
        state["folds"] = None
    exog, exog_disp = dataset.pop("exog"), dataset.pop("exog_disp")
    dataset["designs"] = {"mean": exog, "disp": "mean" if exog_disp is None else exog_disp}
    dataset["parts"] = {"mean": dataset.pop("mean"), "disp": dataset.pop("disp")}
    if kind.startswith("joint"):
        model["scalings"] = dict(zip(dataset["parts"], model["scalings"], strict=True))
        model["fixed"], model["subclass"] = {}, None
        if model["family"] in _SHAPES:
            _add_shape(model, _SHAPES[model["family"]], len(exog))
    dataset["whole_sample_values"], dataset["groups"] = {}, []
    for part in dataset["parts"].values():
        part |= {"aliases": [], "alias_factors": {}}
        for factor in part["factors"].values():
            factor["transforms"] = dict(_transform(*item) for item in factor["transforms"].items())
            factor["row_wise"] = None if factor["row_wise"] else False
    return state


def _add_shape(model: dict[str, Any], name: str, nrows: int) -> None:
    width, dataset = int(model["fixed_shape"] is None), model["dataset"]
    if not width:
        model["fixed"] = {"shape": model["fixed_shape"]}
    model["scalings"]["shape"] = np.zeros(width), np.ones(width)
    dataset["designs"]["shape"] = np.ones((nrows, width))
    dataset["parts"]["shape"] = {
        **dict.fromkeys(["names", "term_names"], [name] * width),
        "recipes": [[]] * width,
        "factors": {},
        "intercept": 0 if width else None,
        "moments": np.array([np.ones(width), np.zeros(width)]),
        "constant_term": [0] * width,
        "shared": True,
    }


def _transform(key: str, fields: dict[str, Any]) -> tuple[int, dict[str, Any]]:
    """The number of a transform and what it learned. The caller's own keep their fields."""
    digits, _, name = key.removeprefix("_patsy_stobj").removesuffix("__").partition("__")
    number = int(digits)
    if name in ("bs", "cr", "cc", "te"):
        return number, spline_arguments(name, fields)
    if name == "center":
        return number, {"mean": _plain(fields["_sum"] / fields["_count"])}
    if name in ("standardize", "scale"):
        mean, squares = _plain(fields["current_mean"]), _plain(fields["current_M2"])
        return number, {"mean": mean, "squares": squares, "count": fields["current_n"]}
    return number, fields


def _plain(values: Any) -> Any:
    return np.asarray(values, dtype=float).squeeze()[()]


def from_format_2(kind: str, state: dict[str, Any]) -> dict[str, Any]:
    """Format 2 had one method and one covariance for measurement error, and did not store them."""
    if kind.startswith("measurement"):
        model = state if kind.endswith("model") else state["model"]
        model |= model.pop("specification")
    if kind == "measurement":
        estimate = state["estimate"]
        covariance = np.nan_to_num(estimate.pop("cov"))
        estimate |= {"basis": np.eye(len(covariance)), "core": covariance}
        estimate["selection"] = state.pop("selection")
        state["procedure"] = {"request": {"kind": "sandwich", "options": {}}, "selector": None}
    return state


_STEPS = {1: from_format_1, 2: from_format_2}


def migrate(version: int, kind: str, state: dict[str, Any]) -> dict[str, Any]:
    for older in range(version, FORMAT):
        state = _STEPS[older](kind, state)
    return state
