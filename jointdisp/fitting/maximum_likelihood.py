"""Maximum likelihood and REML, without selection."""

from dataclasses import dataclass, replace

import numpy as np

from ..likelihood import Likelihood
from ..tools.typing import Array
from . import outcome
from .estimate import Estimate
from .marginal import marginal_fit
from .newton import MAX_ITERATIONS, TOLERANCE, newton
from .outcome import Fit
from .reml import restricted_fit
from .restarts import highest_maximum
from .starts import maximum_likelihood, starting_points
from .statsmodels_optimizers import foreign_fit


def fit_subset(
    likelihood: Likelihood,
    index: Array,
    start: Array | None,
    maxiter: int = MAX_ITERATIONS,
    tol: float = TOLERANCE,
    restarts: bool = False,
) -> Fit:
    """The maximum over the coefficients `index`, in the coordinates of all of them."""
    restricted, rotation = likelihood.restrict(index), None
    start = None if start is None else start[index]
    if likelihood.collinear:
        restricted, rotation = restricted.orthogonalized()
        start = None if start is None else np.linalg.solve(rotation, start)
    warm = None if start is None else restricted.at(start)
    fit = maximum_likelihood(restricted, warm, maxiter, tol)
    if restarts:
        fit = highest_maximum(restricted, fit, maxiter, tol)
    if rotation is not None:
        suspects = None if fit.suspects is None else rotation @ fit.suspects
        fit = replace(fit, coefficients=rotation @ fit.coefficients, suspects=suspects, point=None)
    return fit.embedded(index, likelihood.size)


def fit_near(
    likelihood: Likelihood,
    index: Array,
    start: Fit | None,
    maxiter: int = MAX_ITERATIONS,
    tol: float = TOLERANCE,
) -> Fit:
    """`fit_subset` from another fit, for a likelihood with or without blocks."""
    if likelihood.has_blocks:
        return marginal_fit(likelihood, index, start, maxiter, tol)
    coefficients = None if start is None else start.coefficients
    return fit_subset(likelihood, index, coefficients, maxiter, tol)


@dataclass(frozen=True)
class MaximumLikelihood:
    """All coefficients, by Newton's method or by one of statsmodels' optimizers."""

    reml: bool = False
    method: str = "newton"
    maxiter: int = MAX_ITERATIONS
    tol: float = TOLERANCE

    def __call__(
        self,
        likelihood: Likelihood,
        start: Array | None = None,
        disp: bool = False,
        curvature: bool = True,
    ) -> Estimate:
        everything = np.arange(likelihood.size)
        if likelihood.has_blocks:
            return Estimate(
                marginal_fit(likelihood, everything, None, self.maxiter, self.tol), everything
            )
        if self.method != "newton":
            points = starting_points(likelihood) if start is None else [likelihood.at(start)]
            fits = [foreign_fit(point, self.method, self.maxiter, disp) for point in points]
            fit = max(fits, key=lambda fit: fit.value)
        elif start is not None and self.maxiter == 0:
            fit = newton(likelihood.at(start), 0, self.tol)
        else:
            options = self.maxiter, self.tol
            fit = fit_subset(likelihood, everything, start, *options, restarts=start is None)
        if not self.reml or fit.status == outcome.NO_START:
            return Estimate(fit, everything)
        # REML can have a maximum where the likelihood is unbounded, or at a boundary.
        ordinary = fit.status == outcome.CONVERGED
        first = likelihood.at(fit.coefficients) if ordinary else starting_points(likelihood)[0]
        fit, value, information = restricted_fit(first, self.maxiter, self.tol, curvature)
        return Estimate(fit, everything, restricted_information=information, restricted_llf=value)
