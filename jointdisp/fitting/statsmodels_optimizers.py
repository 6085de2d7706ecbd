"""statsmodels' own optimizers, run on well-scaled coordinates."""

import threading
from dataclasses import replace
from functools import lru_cache

import numpy as np
from statsmodels.base.model import LikelihoodModel

from ..likelihood import Point
from ..tools.linalg import safe_inverse
from ..tools.typing import Array
from . import outcome
from .newton import distance_to_maximum, newton
from .outcome import Fit
from .verdict import judge

METHODS = ("nm", "bfgs", "lbfgs", "powell", "cg", "ncg", "basinhopping", "minimize")
# These optimizers stop by their own rules; a fit this near the maximum counts as converged.
_ACCEPTED_VIOLATION = 0.02
# SciPy's optimizers save and restore the process's warning filters, which two threads would garble.
_ONE_AT_A_TIME = threading.Lock()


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
    with _ONE_AT_A_TIME:
        options = {"maxiter": maxiter, "disp": disp, "warn_convergence": False}
        result = model.fit(first, method=method, skip_hessian=True, **options)
    point = model.point(np.asarray(result.params))
    counts = result.mle_retvals
    iterations = counts.get("iterations", counts.get("gcalls", counts.get("nit", 0)))
    violation = distance_to_maximum(point)
    if iterations < maxiter and point.likelihood.tethered:
        # These optimizers stop anywhere on the way to a limit, which only the rest of it reveals.
        finished = newton(point)
        if finished.status == outcome.BOUNDARY:
            return replace(finished, iterations=iterations)
    return judge(point, violation, iterations, maxiter, _ACCEPTED_VIOLATION)
