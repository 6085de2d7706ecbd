"""The smooth-L0 penalty, followed as its smoothing shrinks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._typing import Array
from ..likelihood import Point
from ..linalg import safe_inverse, solve_definite, submatrix
from .terms import Terms

EPSILONS = np.geomspace(30, 0.01, 20)
_MAJORIZATIONS = 8
# A step of this many standard errors is too long to trust the quadratic model at its end.
_TRUSTED_STEP = 1.5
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


def telescope(point: Point, terms: Terms, prices: Array) -> list[Stage]:
    """Maximize llf - sum(price / 2 * q / (q + eps^2)) from the full fit, for falling eps.

    q is a term's Wald statistic for each column, so that eps is in standard errors. The penalty
    is concave in q, so its tangent gives a ridge penalty that majorizes it.
    """
    metric = wald_metric(point.definite_information(), terms)
    metric /= np.append(terms.widths, 1)[terms.owner]

    def sizes(coefficients: Array) -> Array:
        return terms.total(coefficients * (metric @ coefficients))

    def objective(point: Point, smoothing: float) -> float:
        size = sizes(point.coefficients)
        return point.value - float(prices @ (size / (size + smoothing))) / 2

    # Along such a step the quadratic model errs in llf by about length^3 / sqrt(n), which spares
    # a pass over the rows.
    negligible = (_LLF_ERROR * np.sqrt(point.likelihood.nobs)) ** (1 / 3)
    stages = []
    for epsilon in EPSILONS:
        smoothing, converged = epsilon**2, False
        for _ in range(25):
            information, start = point.definite_information(), point.coefficients
            step = np.zeros_like(start)
            ridge = np.zeros(len(terms) + 1)
            for _ in range(_MAJORIZATIONS):
                ridge[:-1] = prices * smoothing / (sizes(start + step) + smoothing) ** 2
                curvature = metric * ridge[terms.owner]
                solved = solve_definite(information + curvature, point.gradient - curvature @ start)
                if solved is None:
                    break
                change, step = solved - step, solved
                if change @ information @ change < 1e-2:
                    break
            length_squared = step @ information @ step
            if length_squared < negligible**2:
                converged = True
                break
            current = objective(point, smoothing)
            for length in 0.5 ** np.arange(12):
                trial = point.likelihood.at(start + length * step)
                if objective(trial, smoothing) >= current - 1e-9 * abs(current):
                    point = trial
                    break
            else:
                step = np.zeros_like(step)
                break
            step = np.zeros_like(step)
            if length_squared < _TRUSTED_STEP**2:
                converged = True
                break
        value = point.llf + step @ (point.gradient - information @ step / 2)
        reached = point.coefficients + step
        stages.append(Stage(float(epsilon), reached, value, sizes(reached) > smoothing, converged))
    return stages
