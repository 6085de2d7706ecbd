"""statsmodels' own optimizers, run on well-scaled coordinates."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import lru_cache

import numpy as np
from statsmodels.base.model import LikelihoodModel

from .._typing import Array
from ..likelihood import Point
from ..linalg import safe_inverse
from .newton import newton
from .record import Fit

METHODS = ("nm", "bfgs", "lbfgs", "powell", "cg", "ncg", "basinhopping", "minimize")
# These optimizers stop by their own rules; a fit this near the maximum counts as converged.
_ACCEPTED_VIOLATION = 0.02


class _Whitened(LikelihoodModel):
    """The log-likelihood in standard errors from a start."""

    def __init__(self, start: Point) -> None:
        super().__init__(np.zeros(1))
        self.start = start
        self.root = np.linalg.cholesky(safe_inverse(start.definite_information()))
        self._cached = lru_cache(maxsize=1)(
            lambda z: start.likelihood.at(start.coefficients + self.root @ z)
        )

    def point(self, z: Array) -> Point:
        return self._cached(tuple(z))

    def loglike(self, params: Array) -> float:
        return max(self.point(params).value - self.start.value, -1e100)

    def score(self, params: Array) -> Array:
        return np.nan_to_num(self.point(params).gradient @ self.root, posinf=0.0, neginf=0.0)

    def hessian(self, params: Array) -> Array:
        return -self.root.T @ self.point(params).information() @ self.root


def foreign_fit(start: Point, method: str, maxiter: int, disp: bool) -> Fit:
    """Run the optimizer of that name, and judge its answer as Newton's would be judged."""
    if start.value == -np.inf:
        return newton(start)
    model = _Whitened(start)
    size = len(start.coefficients)
    # Nelder and Mead size their first simplex by the start, which therefore must not be 0.
    first = (
        np.ones(size)
        if method == "nm" and model.loglike(np.ones(size)) > -1e100
        else np.zeros(size)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = model.fit(first, method=method, maxiter=maxiter, disp=disp, skip_hessian=True)
    point = model.point(np.asarray(result.params))
    verdict = newton(point, maxiter=0, tol=_ACCEPTED_VIOLATION)
    counts = result.mle_retvals
    iterations = counts.get("iterations", counts.get("gcalls", counts.get("nit", 0)))
    return replace(
        verdict, coefficients=point.coefficients, value=point.value, iterations=iterations
    )
