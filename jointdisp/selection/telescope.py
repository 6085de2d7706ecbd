"""The smooth-L0 penalty, followed as its smoothing shrinks."""

from typing import NamedTuple

import numpy as np

from ..likelihood import Point
from ..tools.linalg import safe_inverse, solve_definite, submatrix
from ..tools.typing import Array
from .terms import Terms

# In standard errors: from a penalty that is flat over all estimates, to one that is all but L0.
EPSILONS = np.geomspace(30, 0.01, 20)
# Each stage only starts the next, so neither of its loops need run to the end.
_MAJORIZATIONS, _STEPS = 8, 25
# A step of this many standard errors is too long to trust the quadratic model at its end.
_TRUSTED_STEP = 1.5
# A step along which that model errs in llf by less than this needs no pass over the rows.
_LLF_ERROR = 1e-4


class Stage(NamedTuple):
    epsilon: float
    coefficients: Array
    value: float
    chosen: Array
    """The terms that pay more than half of their price."""
    converged: bool


def wald_metric(information: Array, terms: Terms) -> Array:
    """The block-diagonal W for which u' W u, over one term, is its Wald statistic."""
    covariance = safe_inverse(information)
    metric = np.diag(np.where(terms.owner >= 0, 1 / covariance.diagonal(), 0.0))
    for _, columns in terms.wide():
        metric[np.ix_(columns, columns)] = np.linalg.inv(submatrix(covariance, columns))
    return metric


class _Smoothed(NamedTuple):
    """llf - sum(price / 2 * q / (q + eps^2)), with q a term's Wald statistic for each column."""

    terms: Terms
    prices: Array
    metric: Array
    epsilon: float

    def sizes(self, coefficients: Array) -> Array:
        return self.terms.total(coefficients * (self.metric.dot(coefficients)))

    def value(self, point: Point) -> float:
        sizes = self.sizes(point.coefficients)
        return point.value - float(self.prices @ (sizes / (sizes + self.epsilon**2))) / 2

    def step(self, point: Point, information: Array) -> Array:
        """By majorization (Hunter and Li): the penalty's tangent in q is a ridge above it."""
        start, step, ridge = (
            point.coefficients,
            0 * point.coefficients,
            np.zeros(len(self.terms) + 1),
        )
        for _ in range(_MAJORIZATIONS):
            ridge[:-1] = (
                self.prices * (self.epsilon / (self.sizes(start + step) + self.epsilon**2)) ** 2
            )
            curvature = self.metric * ridge[self.terms.owner]
            solved = solve_definite(information + curvature, point.gradient - curvature.dot(start))
            if solved is None:
                break
            change, step = solved - step, solved
            if change.dot(information).dot(change) < 1e-2:
                break
        return step

    def halved(self, point: Point, step: Array) -> Point | None:
        current = self.value(point)
        trials = (point.likelihood.at(point.coefficients + step / 2**k) for k in range(12))
        return next((t for t in trials if self.value(t) >= current - 1e-9 * abs(current)), None)

    def climb(self, point: Point) -> tuple[Point, Stage]:
        # The quadratic model errs by about length^3 / sqrt(n).
        negligible = (_LLF_ERROR * np.sqrt(point.likelihood.nobs)) ** (1 / 3)
        reached, value, converged = point.coefficients, point.llf, False
        for _ in range(_STEPS):
            step = self.step(point, information := point.definite_information())
            length = np.sqrt(abs(step @ information @ step))
            if converged := length < negligible:
                reached, value = (
                    reached + step,
                    value + step @ (point.gradient - information @ step / 2),
                )
            elif trial := self.halved(point, step):
                point, reached, value = trial, trial.coefficients, trial.llf
                if not (converged := length < _TRUSTED_STEP):
                    continue
            break
        chosen = self.sizes(reached) > self.epsilon**2
        return point, Stage(self.epsilon, reached, value, chosen, bool(converged))


def telescope(point: Point, terms: Terms, prices: Array) -> list[Stage]:
    """O'Neill and Burke's path from the full fit as eps falls, with eps in standard errors."""
    metric = wald_metric(point.definite_information(), terms)
    metric /= np.append(terms.widths, 1)[terms.owner]
    stages = []
    for epsilon in EPSILONS.tolist():
        point, stage = _Smoothed(terms, prices, metric, epsilon).climb(point)
        stages.append(stage)
    return stages
