"""A check of what the efficient score assumes about the response, beyond its mean.

Other functions of the rows also have a mean of 0 if that holds, and are tested at the estimate
(Newey's test of conditional moments). Where a corrected score exists it serves, as in Hausman's
test, so that only a departure which moves the estimate counts. That of a curved mean is absent or
too noisy for this, so there the shape of the residuals is tested as well.
"""

from dataclasses import replace

import numpy as np
from scipy import stats

from ..likelihood.dependence import Dependence
from ..tools.linalg import safe_inverse
from ..tools.typing import Array
from .equations import Equations
from .integral import IntegralScore
from .laws import NormalLaw, PoissonLaw
from .methods import corrected_score
from .solution import Solution

_LEVEL = 0.005
# This share of a moment's own variance is added to what the estimate leaves of it. Where the two
# methods agree none is left, and a difference below half a standard error is of no concern.
_TOLERATED = 0.03
_FREQUENCY = 1.5


class _Overdispersion(PoissonLaw):
    def statistics(self, y: Array, eta: Array, log_phi: Array) -> list[Array]:
        resid = self.scores(y, eta, log_phi)[0]
        return [(resid**2 - y) / (1 + y - resid)]


class _NonNormality(NormalLaw):
    """By the characteristic function, which is bounded where skewness and kurtosis are not."""

    def statistics(self, y: Array, eta: Array, log_phi: Array) -> list[Array]:
        angle = _FREQUENCY * (y - eta) * np.exp(-log_phi / 2)
        even = np.cos(angle) - np.exp(-(_FREQUENCY**2) / 2)
        return [np.sin(angle) + even, even]


def _rejects(solution: Solution, other: Equations, dependence: Dependence) -> bool:
    spec, params, overall = solution.problem.spec, solution.root.params, other.overall()
    terms = other.terms(params, spec.error_influence()) @ overall
    left = terms - solution.terms @ (overall.T @ other(params, True).slope @ solution.inverse).T
    own, whole = (dependence.covariance(values, spec.weights) for values in (left, terms))
    total, variance = spec.weights @ terms, own + _TOLERATED * whole
    # One at a time, a single departure is not diluted; jointly, the error that all share cancels.
    singly = len(total) * stats.chi2.sf(np.max(total**2 / np.abs(variance.diagonal())), 1)
    jointly = stats.chi2.sf(total @ safe_inverse(variance) @ total, len(total))
    return bool(min(singly, jointly) < _LEVEL)


def _correction_matters(solution: Solution) -> bool:
    influence = solution.terms @ (solution.problem.coefficients()[1] @ solution.inverse).T
    change = solution.params - solution.naive
    return bool(np.any(change**2 > solution.equations.weights @ influence**2))


def doubt_about(solution: Solution, dependence: Dependence) -> str | None:
    """What the caller must be told of a root of the efficient score, if anything."""
    spec, equations = solution.problem.spec, solution.equations
    if spec.family == "binomial":
        return None
    is_normal, name = spec.law.has_variance, spec.names[0]
    remedy, others = "Use method='corrected'", []
    if isinstance(corrected := corrected_score(spec), str):
        remedy += f" on a mean that is {'a polynomial' if is_normal else 'linear'} in {name!r}"
    else:
        remedy += ", which needs only the mean to be right"
        others.append(solution.problem.equations(*corrected))
    if isinstance(equations.score, IntegralScore) and _correction_matters(solution):
        law = _NonNormality() if is_normal else _Overdispersion()
        others.append(replace(equations, score=replace(equations.score, law=law)))
    if not any(_rejects(solution, other, dependence) for other in others):
        return None
    law_of_y = "normal with the modelled variance" if is_normal else "Poisson, not overdispersed"
    return (
        f"The efficient score assumes that {spec.dataset.endog_name!r} is {law_of_y}, given the "
        "true covariates. The data reject that, or the form of the mean, so the estimates may be "
        f"far off. {remedy}{', or model the variance after |' * is_normal}."
    )
