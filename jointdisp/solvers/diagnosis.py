"""Recognizing likelihoods that have no ordinary maximum."""

from __future__ import annotations

import numpy as np

from .._typing import Array
from ..likelihood import DISPERSION, Likelihood, Point
from ..links import IDENTITY

# A standard deviation below this share of the fitted values is rounding error.
_RESOLUTION = 1e-13


def largest_change(likelihood: Likelihood, step: Array, matters: float) -> float:
    """The most that a step moves a unit-free linear predictor; 0 if surely below `matters`."""
    largest = 0.0
    for predictor, some in zip(likelihood.predictors, likelihood.slices, strict=True):
        if predictor.unit_free and np.abs(step[some]).sum() > matters:
            for block in predictor.columns.blocks():
                largest = max(largest, np.abs(step[some] @ block).max())
    return largest


def drift(point: Point, step: Array) -> Array | None:
    """The part of a step that gains nothing, yet carries some rows further out."""
    likelihood = point.likelihood
    drifting = np.zeros_like(step)
    for predictor, some in zip(likelihood.predictors, likelihood.slices, strict=True):
        # No entry of a scaled column exceeds the root of the number of rows.
        if not predictor.unit_free or np.abs(step[some]).sum() < 0.05 / np.sqrt(likelihood.nrows):
            continue
        for block in predictor.columns.blocks():
            change = step[some] @ block
            far = np.argmax(np.abs(change))
            if (
                abs(change[far]) > 0.05
                and change[far] * (point.coefficients[some] @ block[:, far]) > 0
            ):
                drifting[some] = step[some]
    return drifting if drifting.any() else None


def collapse(point: Point, failed: bool = False) -> Array | None:
    """If the dispersion of some rows is on its way to 0, each coefficient's part in that.

    The likelihood is then unbounded: the mean passes through those rows. Less evidence is
    asked of a fit that has `failed` anyway.
    """
    likelihood = point.likelihood
    family = likelihood.family
    if family.support.integer:  # a probability cannot exceed 1
        return None
    a, b, shape = point.scales()
    row = int(b.argmin())
    sharpness = family.information(a[row : row + 1], b[row : row + 1], shape)[0][0]
    magnitude = np.abs(a).max() + (family.scale is not IDENTITY)
    at_rounding = sharpness * (_RESOLUTION * magnitude) ** 2 > 1 or b[row] < -650
    gap = 16.0 if failed else 32.0
    if not at_rounding:
        if b.max() - b[row] < gap or (not failed and np.median(b) - b[row] < gap):
            return None
        typical = np.quantile(family.information(a, b, shape)[0], 0.05 if failed else 0.5)
        if sharpness < np.exp(gap) * typical:
            return None
    some, columns = likelihood.slices[DISPERSION], likelihood.predictors[DISPERSION].columns
    shares = np.zeros(likelihood.size)
    shares[some] = np.minimum(
        point.coefficients[some] * columns.block(slice(row, row + 1))[:, 0], 0
    )
    if columns.intercept is not None:
        shares[some.start + columns.intercept] = 0.0
    return np.where(shares < -2, shares, 0.0)
