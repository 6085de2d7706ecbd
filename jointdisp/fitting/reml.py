"""Restricted maximum likelihood, by the adjustment of Cox and Reid.

The coefficients of all other parts maximize llf - log det(I / 2 pi) / 2, where the
mean's coefficients maximize llf for them and I is their expected information. Where the mean
enters a normal likelihood linearly, this is REML exactly.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..families.special_functions import LOG_2PI, partial_derivative
from ..likelihood import DISPERSION, MEAN, Likelihood, Point
from ..tools.linalg import invert_definite, safe_inverse
from ..tools.typing import Array
from .newton import newton
from .outcome import Fit
from .steps import FIRST_REACH, largest_change, length_within_edges
from .verdict import judge


class Profile(NamedTuple):
    point: Point
    value: float
    gradient: Array


class RestrictedFit(NamedTuple):
    fit: Fit
    value: float
    """The adjusted profile log-likelihood."""
    information: Array
    """For all coefficients; its Schur complement is the curvature of the adjusted profile."""


def _best_mean(likelihood: Likelihood, coefficients: Array) -> Point | None:
    (mean, some), *others = likelihood.parts
    held = (predictor.held(coefficients[own]) for predictor, own in others)
    conditional = replace(likelihood, predictors=(mean, *held))
    fit = newton(conditional.at(coefficients[some]))
    if not fit.converged:
        return None
    return likelihood.at(np.concatenate([fit.coefficients, coefficients[some.stop :]]))


def _adjustment_gradient(point: Point, covariance: Array) -> Array:
    """The gradient of -log det(I) / 2 in all coefficients."""
    likelihood, gradient = point.likelihood, np.zeros(point.likelihood.size)

    def weight(*scales: Array) -> Array:
        return likelihood.family.information(*scales)[0]

    for block in point.blocks():
        mean = block.locals[MEAN]
        solved = block.weighted(covariance @ mean.jacobian)
        lengths = (solved * mean.jacobian).sum(axis=0)
        for at, some in enumerate(likelihood.slices):
            step = 1e-5 * (1 + np.abs(block.scales[at]) * (at > DISPERSION))
            slope = partial_derivative(weight, block.scales, at, step)
            gradient[some] -= block.locals[at].jacobian @ (lengths * slope) / 2
        if mean.bend is not None:
            design, second = mean.bend.design, mean.bend.second
            bend = weight(*block.scales) * second
            gradient[likelihood.slices[MEAN]] -= design @ ((solved * design).sum(0) * bend)
    return gradient


def _profile(likelihood: Likelihood, coefficients: Array) -> Profile | None:
    point = _best_mean(likelihood, coefficients)
    if point is None or point.value == -np.inf:
        return None
    mean, rest = likelihood.slices[MEAN], slice(likelihood.edges[DISPERSION], None)
    expected, observed = point.information(np.arange(mean.stop), expected=True), point.information()
    covariance = invert_definite(expected)
    if covariance is None:
        return None
    total = point.gradient + _adjustment_gradient(point, covariance)
    gradient = total[rest] - observed[rest, mean] @ safe_inverse(observed[mean, mean]) @ total[mean]
    return Profile(point, point.value - np.linalg.slogdet(expected)[1] / 2, gradient)


def _curvature(profile: Profile, covariance: Array) -> Array:
    """Minus the Hessian of the adjusted profile, by central differences of its gradient."""
    likelihood, first = profile.point.likelihood, profile.point.likelihood.edges[DISPERSION]
    curvature = np.full_like(covariance, np.nan)
    for at, variance in enumerate(covariance.diagonal()):
        step = np.zeros(likelihood.size)
        step[first + at] = 1e-3 * np.sqrt(variance)
        step /= max(1.0, largest_change(likelihood, step, 1e-2) / 1e-2)
        up, down = (_profile(likelihood, profile.point.coefficients + s * step) for s in (1, -1))
        if up is not None and down is not None:
            curvature[at] = (down.gradient - up.gradient) / (2 * step[first + at])
    return (curvature + curvature.T) / 2


def _line_search(profile: Profile, step: Array) -> Profile | None:
    likelihood = profile.point.likelihood
    for length in 0.5 ** np.arange(30):
        trial = _profile(likelihood, profile.point.coefficients + length * step)
        if trial is not None and trial.value >= profile.value - 1e-10 * likelihood.nobs:
            return trial
    return None


def _bfgs_update(covariance: Array, moved: Array, turned: Array) -> Array:
    """The inverse curvature, given that the step `moved` lowered the gradient by `turned`."""
    if not moved @ turned > 0:
        return covariance
    projector = np.eye(len(moved)) - np.outer(moved, turned) / (moved @ turned)
    return projector @ covariance @ projector.T + np.outer(moved, moved) / (moved @ turned)


def restricted_fit(start: Point, maxiter: int, tol: float, curvature: bool = True) -> RestrictedFit:
    """BFGS on the adjusted profile, from the curvature of the plain profile at `start`."""
    likelihood = start.likelihood
    mean, rest = likelihood.slices[MEAN], slice(likelihood.edges[DISPERSION], None)
    profile = _profile(likelihood, start.coefficients)
    if profile is None:
        return RestrictedFit(judge(start, np.inf, 0, maxiter, tol), np.nan, start.information())
    covariance = safe_inverse(profile.point.definite_information())[rest, rest]
    for iteration in range(maxiter + 1):
        step = np.zeros(likelihood.size)
        step[rest] = covariance @ profile.gradient
        violation = float(np.sqrt(abs(profile.gradient @ step[rest])))
        change = largest_change(likelihood, step, 0.1)
        if (violation <= tol / 10 and change < 0.1) or iteration == maxiter:
            break
        step *= min(
            FIRST_REACH / max(change, FIRST_REACH), length_within_edges(profile.point, step)
        )
        trial = _line_search(profile, step)
        if trial is None:
            break
        moved = (trial.point.coefficients - profile.point.coefficients)[rest]
        covariance = _bfgs_update(covariance, moved, profile.gradient - trial.gradient)
        profile = trial
    point = profile.point
    fit = judge(point, violation, iteration, maxiter, tol, np.zeros((likelihood.size,) * 2))
    information = point.information(expected=True).copy()
    if curvature:
        information[mean, mean] = point.definite_information(np.arange(mean.stop))
        coupling = information[rest, mean] @ safe_inverse(information[mean, mean])
        information[rest, rest] = (
            _curvature(profile, covariance) + coupling @ information[mean, rest]
        )
    unscaling = likelihood.params_jacobian(point.coefficients)[mean, mean]
    value = (
        profile.value
        + point.llf
        - point.value
        + np.linalg.slogdet(unscaling)[1]
        + mean.stop * LOG_2PI / 2
    )
    return RestrictedFit(fit, float(value), information)
