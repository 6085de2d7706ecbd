"""Recognizing likelihoods that have no ordinary maximum."""

from __future__ import annotations

import numpy as np

from .._typing import Array
from ..likelihood import DISPERSION, Likelihood, Point
from ..linalg import safe_inverse
from ..links import IDENTITY

# A standard deviation below this share of the fitted values is rounding error.
_RESOLUTION = 1e-13
# A standard error of a log or a logit beyond which the data say nothing about it.
_FLAT = 3e3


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


def flat_direction(point: Point, information: Array, index: Array) -> Array | None:
    """A direction in which one standard error moves some rows out of all proportion.

    It finds a boundary that a fit has come so near to that its steps no longer show the drift.
    """
    likelihood, covariance = point.likelihood, safe_inverse(information)
    unit_free = likelihood.unit_free[index]
    if not unit_free.any():
        return None
    loosest = np.argmax(covariance.diagonal() * unit_free)
    direction = np.zeros(likelihood.size)
    direction[index] = unit_free * covariance[loosest] / np.sqrt(covariance[loosest, loosest])
    if largest_change(likelihood, direction, matters=1.0) < _FLAT:
        return None
    return np.where(np.abs(direction) > 1e-3 * np.abs(direction).max(), direction, 0.0)


def _is_spike(point: Point, row: int) -> bool:
    """Whether the mean passes through a row that then sets its own dispersion.

    With the leverage h in the dispersion, a residual of 0 lowers log(phi) by h / (1 - h) there.
    The likelihood may have a maximum, but it is an artefact of that row.
    """
    weights = point.likelihood.weights
    mean, disp = point.leverages()[:2, row] * (1.0 if weights is None else weights[row])
    return bool(mean > 0.999 and disp > 5 / 6)


def collapse(point: Point, failed: bool = False, final: bool = False) -> Array | None:
    """If the dispersion of some rows is on its way to 0, each coefficient's part in that.

    The likelihood is then unbounded: the mean passes through those rows. Less evidence is
    asked of a fit that has `failed` anyway. A `final` fit is also checked for a spike.
    """
    likelihood = point.likelihood
    family = likelihood.family
    if family.support.integer:  # a probability cannot exceed 1
        return None
    a, b, shape = point.scales()
    row = int(b.argmin())
    sharpness = family.information(a[row : row + 1], b[row : row + 1], shape)[0][0]
    magnitude = np.abs(a).max() + (np.abs(likelihood.y).mean() if family.scale is IDENTITY else 1)
    at_rounding = sharpness * (_RESOLUTION * magnitude) ** 2 > 1 or b[row] < -650
    gap = 16.0 if failed else 32.0
    if not (at_rounding or (final and b.mean() - b[row] > 6 and _is_spike(point, row))):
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
