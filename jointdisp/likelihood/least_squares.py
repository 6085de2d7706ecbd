"""A quadratic log-likelihood as a regression on pseudo-data, which every solver can take.

This is the least squares approximation of Wang and Leng. It has a row for each coefficient.
"""

import numpy as np
from scipy import linalg

from ..design.scaled_columns import Columns
from ..families.links import IDENTITY, LOG
from ..families.normal import Normal
from ..tools.linalg import cholesky, make_definite
from ..tools.typing import Array
from .log_likelihood import Likelihood
from .point import Point
from .predictor import Predictor


def as_least_squares(
    coefficients: Array,
    value: float,
    gradient: Array,
    information: Array,
    nobs: float,
    scale: Array,
) -> Point:
    """The point with these coefficients, this value and these derivatives.

    `scale` has the units of the coefficients' columns.
    """
    size = len(information)
    # Each row counts nobs / size times, and has a variance of 1.
    weight = nobs / size
    lower = cholesky(information / weight)
    root = linalg.cholesky(make_definite(information / weight)) if lower is None else lower.T
    residuals = linalg.solve_triangular(root, gradient / weight, trans="T")
    y = root @ coefficients + residuals
    constant = np.full(size, value / nobs + residuals @ residuals / size / 2)
    columns = Columns(root * scale, np.arange(size), np.zeros(size), scale).kept()
    predictors = (
        Predictor("mean", columns, IDENTITY, IDENTITY),
        Predictor("disp", columns.select(np.empty(0, dtype=int)), LOG, LOG),
    )
    likelihood = Likelihood(Normal(), predictors, (), y, (y, constant), np.full(size, weight), 0.0)
    return likelihood.at(coefficients)


def quadratic_at(point: Point) -> Point:
    """The same point in the approximation around it."""
    likelihood = point.likelihood
    scale = np.concatenate([predictor.columns.scale for predictor in likelihood.predictors])
    derivatives = point.gradient, point.definite_information()
    return as_least_squares(point.coefficients, point.llf, *derivatives, likelihood.nobs, scale)
