"""The uncertainty of a final fit with blocks, which a search or a bootstrap draw does not need."""

from dataclasses import replace

import numpy as np

from ..likelihood import MEAN, Likelihood
from ..likelihood.effects import Posterior
from ..likelihood.laplace import Laplace
from ..likelihood.marginal_point import MarginalPoint, marginal_point
from ..tools.linalg import cholesky
from ..tools.typing import Array
from .estimate import Estimate
from .marginal import solve_equations
from .newton import MAX_ITERATIONS
from .settling import Iterate
from .variances import variance_step

# Steps of one-sided differences: in a linear predictor, and in the log of a variance.
_STEP, _VARIANCE_STEP = 2e-5, 0.02
# Where no weight depends on the mean, the average information has the right expectation, and with
# so many rows its noise is below 0.2%.
_AVERAGE_SUFFICES_FROM = 200_000


def _gradient_change(laplace: Laplace, at: int, column: int) -> Array:
    """That of all coefficients' gradients for a unit of one, with the mean following it."""
    layout, projection = laplace.layout, laplace.stepping[at]
    values, direction = projection.columns[:, column], np.zeros(layout.size)
    if (cross := laplace.rows.information(MEAN, at)) is not None:
        direction = laplace.mean_response(-cross * values)
    direction[layout.dense[at].start + column] = 1.0
    direction[layout.levels[at]] = -projection.slopes[:, column]
    step = _STEP
    if not layout.likelihood.predictors[at].unit_free:
        step *= (laplace.weighing[at].information[column, column] / layout.likelihood.nobs) ** -0.5
    moved = Laplace(layout, laplace.vector + step * direction, laplace.variances)
    return laplace.reduced(moved.gradient - laplace.gradient) / step


def _information(point: MarginalPoint) -> Array:
    """With many levels in the mean, the average information is too rough for the other parts."""
    laplace, layout, average = point.laplace, point.laplace.layout, point.information()
    if layout.groups[MEAN] is None or not laplace.is_adjusted:
        return average
    if layout.likelihood.nobs >= _AVERAGE_SUFFICES_FROM and not laplace.adjustment.shift.any():
        return average
    matrix, mean = average.copy(), layout.dense[MEAN]
    rest = slice(mean.stop, None)
    coupling = matrix[:, mean] @ laplace.mean_covariance @ matrix[mean]
    for at in layout.parts[1:]:
        for column in np.flatnonzero(laplace.ridge[layout.dense[at]] == 0).tolist():
            own = layout.dense[at].start + column
            line = (coupling[own] - _gradient_change(laplace, at, column))[rest]
            matrix[own, rest] = matrix[rest, own] = line
    return average if cholesky(matrix) is None else matrix


def _variance_errors(laplace: Laplace, vanished: list[str]) -> tuple[dict[str, float], Array]:
    """Those of the logs of the random intercepts' variances, and what they add to the coefficients'
    covariance (Kass and Steffey), from refits at slightly larger ones."""
    layout, size = laplace.layout, laplace.likelihood.size
    random = [at for at, t in enumerate(layout.shrunk) if not (t.is_curve or t.name in vanished)]

    def scores(there: Laplace) -> Array:
        terms = (layout.shrunk[at] for at in random)
        return np.r_[
            [variance_step(there, t, there.vector).score for t in terms], there.vector[:size]
        ]

    def refitted(variances: Array) -> Array:
        first = Iterate(laplace.vector, variances, laplace.skew_gradient)
        point = solve_equations(layout, first, np.arange(size), MAX_ITERATIONS, 1e-6, True).point
        return (
            scores(point.laplace) if isinstance(point, MarginalPoint) else np.nan * scores(laplace)
        )

    if not random:
        return {}, np.zeros((size, size))
    steps = _VARIANCE_STEP * np.eye(len(layout.shrunk))[random]
    ends = [[refitted(laplace.variances * np.exp(sign * s)) for s in steps] for sign in (1, -1)]
    slopes = np.subtract(ends[0], np.array(ends[1])) / (2 * _VARIANCE_STEP)
    curvature, moves = slopes[:, : len(random)], slopes[:, len(random) :]
    if (factor := cholesky(-(curvature + curvature.T) / 2)) is None:
        return {}, np.zeros((size, size))
    root = np.linalg.inv(factor)
    errors = zip(random, np.linalg.norm(root, axis=0).tolist(), strict=True)
    added = (root @ moves).T @ (root @ moves)
    return {layout.shrunk[at].name: error for at, error in errors}, added


def with_errors(likelihood: Likelihood, estimate: Estimate) -> Estimate:
    fit, active = estimate.fit, estimate.active
    assert fit.effects is not None
    point = fit.point
    if not isinstance(point, MarginalPoint):
        point = marginal_point(likelihood.restrict(active), fit.coefficients[active], fit.effects)
    posteriors = {
        likelihood.predictors[at].name: Posterior(p.elimination, p.slopes, p.groups.null_vector())
        for at, p in point.laplace.stepping.items()
        if p.groups is not None
    }
    effects, information = replace(fit.effects, posteriors=posteriors), point.information()
    if fit.converged:
        errors, added = _variance_errors(point.laplace, effects.vanished)
        effects = replace(effects, variance_errors=errors, added_covariance=added)
        information = _information(point)
    fit = replace(fit, effects=effects, point=point)
    return replace(estimate, fit=fit, restricted_information=information)
