"""The smooth-L0 penalty, followed as its smoothing shrinks."""

import math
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
        return point.value - float(self.prices.dot(sizes / (sizes + self.epsilon**2))) / 2

    def step(self, point: Point, information: Array) -> Array:
        """By majorization (Hunter and Li): the penalty's tangent in q is a ridge above it."""
        start, step = point.coefficients, np.zeros(len(information))
        ridge, square = np.zeros(len(self.prices) + 1), self.epsilon**2
        # The metric is block-diagonal, so that a term's ridge scales its share of this.
        pull, heights = self.metric.dot(start), self.prices * square
        for _ in range(_MAJORIZATIONS):
            np.divide(heights, np.square(self.sizes(start + step) + square), out=ridge[:-1])
            weights = ridge.take(self.terms.owner)
            matrix = information + self.metric * weights
            if (solved := solve_definite(matrix, point.gradient - weights * pull)) is None:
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
        negligible = (_LLF_ERROR * math.sqrt(point.likelihood.nobs)) ** (1 / 3)
        reached, value, converged = point.coefficients, point.llf, False
        for _ in range(_STEPS):
            step = self.step(point, information := point.definite_information())
            length = math.sqrt(abs(step.dot(information).dot(step)))
            if converged := length < negligible:
                reached = reached + step
                value += step.dot(point.gradient) - length**2 / 2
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
