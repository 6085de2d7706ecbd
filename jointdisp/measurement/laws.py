"""What the integrals over the true covariate need of a family, under its canonical link.

`eta` is the linear predictor and `log_phi` the log of the normal's variance, which the other two
laws ignore. Arguments broadcast, and rows of the data run along the last axis. These run on
millions of nodes, so they leave out the constants and second derivatives that a family computes.
"""

from abc import ABC, abstractmethod
from functools import cache
from typing import ClassVar

import numpy as np
from scipy import interpolate, special

from ..families.base import Family
from ..families.binomial import Binomial
from ..families.normal import Normal
from ..families.poisson import Poisson
from ..tools.typing import Array

# Beyond these the exponentials overflow, long after they stop mattering.
_LOGIT_LIMIT = 200.0
_LOG_MEAN_LIMITS = (-60.0, 60.0)
_TABLE_LIMITS = (-12.0, 36.0)


@cache
def normal_rule(size: int) -> tuple[Array, Array]:
    """Gauss-Hermite nodes and weights for a standard normal variable."""
    nodes, weights = special.roots_hermitenorm(size)
    return nodes, weights / weights.sum()


@cache
def _poisson_rule(size: int) -> interpolate.CubicSpline:
    """Standardized nodes and log weights of the Gauss-Charlier rule, as functions of log mean."""
    log_mean = np.linspace(*_TABLE_LIMITS, 961)
    mean = np.exp(log_mean)[:, None]
    order = np.arange(size)
    recurrence = np.zeros((len(mean), size, size))
    recurrence[:, order, order] = order / np.sqrt(1 + mean)
    recurrence[:, order[1:], order[:-1]] = np.sqrt(order[1:] * mean / (1 + mean))
    nodes, vectors = np.linalg.eigh(recurrence)
    log_weights = np.log(vectors[:, 0] ** 2 + 1e-30)
    return interpolate.CubicSpline(log_mean, np.hstack([nodes, log_weights]))


def _count_mean(eta: Array) -> Array:
    return np.exp(np.clip(eta, *_LOG_MEAN_LIMITS))


class Law(ABC):
    family: ClassVar[Family]
    has_variance: ClassVar[bool] = False

    @abstractmethod
    def log_density(self, y: Array, eta: Array, log_phi: Array) -> Array:
        """Less terms in y alone; minus half the deviance for counts."""

    @abstractmethod
    def scores(self, y: Array, eta: Array, log_phi: Array) -> list[Array]:
        """The derivatives of the log density by eta and, where there is one, by log_phi."""

    @abstractmethod
    def outcomes(self, eta: Array, log_phi: Array, size: int) -> tuple[Array, Array]:
        """Values of Y and their weights, a column for each row, that integrate over its law."""

    @abstractmethod
    def distance(self, eta: Array, log_phi: Array, eta_to: Array, log_phi_to: Array) -> Array:
        """How far apart two laws are, in the units that a lattice in X has to resolve."""

    def statistics(self, y: Array, eta: Array, log_phi: Array) -> list[Array]:
        """For each predictor, the function with mean 0 given X that is to be freed of X."""
        return self.scores(y, eta, log_phi)

    def tabulate(
        self, y: Array, eta: Array, log_phi: Array, centre: int
    ) -> tuple[Array, list[Array]]:
        """Densities (to a factor) and statistics of `outcomes`, indexed by (node, outcome, row)."""
        eta, log_phi = eta[:, None], log_phi[:, None]
        log_density = self.log_density(y, eta, log_phi)
        log_density -= log_density[centre].copy()
        return np.exp(np.clip(log_density, -300.0, 300.0)), self.statistics(y, eta, log_phi)


class BinomialLaw(Law):
    family = Binomial()

    def log_density(self, y: Array, eta: Array, log_phi: Array) -> Array:
        against = (1 - 2 * y) * eta
        return -np.maximum(against, 0.0) - np.log1p(np.exp(-np.abs(eta)))

    def scores(self, y: Array, eta: Array, log_phi: Array) -> list[Array]:
        # y - mean would round to 0 under separation, and pass for a root.
        sign = 2 * y - 1
        return [sign * special.expit(-sign * eta)]

    def outcomes(self, eta: Array, log_phi: Array, size: int) -> tuple[Array, Array]:
        return np.array([[0.0], [1.0]]), special.expit(np.stack([-eta, eta]))

    def distance(self, eta: Array, log_phi: Array, eta_to: Array, log_phi_to: Array) -> Array:
        # The logistic's poles limit the trapezoidal rule; far from 0 it has none nearby.
        ends = [np.clip(end, -15.0, 15.0) for end in (eta, eta_to)]
        return 0.5 * np.abs(ends[0] - ends[1])

    def tabulate(
        self, y: Array, eta: Array, log_phi: Array, centre: int
    ) -> tuple[Array, list[Array]]:
        odds = np.clip(eta, -_LOGIT_LIMIT, _LOGIT_LIMIT)
        np.exp(odds, out=odds)
        density = np.empty((len(eta), 2, eta.shape[1]))
        np.reciprocal(1 + odds, out=density[:, 0])
        np.multiply(odds, density[:, 0], out=density[:, 1])
        return density, [density[:, ::-1] * (2 * y - 1)]


class PoissonLaw(Law):
    family = Poisson()

    def scores(self, y: Array, eta: Array, log_phi: Array) -> list[Array]:
        return [y - _count_mean(eta)]

    def log_density(self, y: Array, eta: Array, log_phi: Array) -> Array:
        # Measured from log y, the terms do not cancel for large counts.
        size = np.maximum(y, 1.0)
        excess = np.clip(eta, *_LOG_MEAN_LIMITS) - np.log(size)
        return y * excess - size * np.expm1(excess) + (y - size)

    def outcomes(self, eta: Array, log_phi: Array, size: int) -> tuple[Array, Array]:
        # The nodes are not integers, which is harmless: the posterior of X is analytic in y.
        table = _poisson_rule(size)(np.clip(eta, *_TABLE_LIMITS)).T
        below_table = np.minimum(eta - _TABLE_LIMITS[0], 0.0)
        weights = np.exp(table[size:] + np.arange(size)[:, None] * below_table)
        mean = _count_mean(np.maximum(eta, _TABLE_LIMITS[0]))
        counts = np.maximum(mean + np.sqrt(1 + mean) * table[:size], 0.0)
        return counts, weights / weights.sum(axis=0)

    def distance(self, eta: Array, log_phi: Array, eta_to: Array, log_phi_to: Array) -> Array:
        # Adding 1 to the mean allows for counts well above a small mean.
        roots = [np.sqrt(_count_mean(end) + 1) for end in (eta, eta_to)]
        logs = [np.clip(end, -15.0, 2.0) for end in (eta, eta_to)]
        return 2 * np.abs(roots[0] - roots[1]) + 0.6 * np.abs(logs[0] - logs[1])


class NormalLaw(Law):
    family, has_variance = Normal(), True

    def log_density(self, y: Array, eta: Array, log_phi: Array) -> Array:
        return -0.5 * ((y - eta) ** 2 * np.exp(-log_phi) + log_phi)

    def scores(self, y: Array, eta: Array, log_phi: Array) -> list[Array]:
        resid = y - eta
        slope = resid * np.exp(-log_phi)
        return [slope, 0.5 * (resid * slope - 1)]

    def outcomes(self, eta: Array, log_phi: Array, size: int) -> tuple[Array, Array]:
        nodes, weights = normal_rule(size)
        return eta + np.exp(log_phi / 2) * nodes[:, None], weights[:, None]

    def distance(self, eta: Array, log_phi: Array, eta_to: Array, log_phi_to: Array) -> Array:
        return np.abs(eta - eta_to) * np.exp(-np.maximum(log_phi, log_phi_to) / 2)


LAWS: dict[str, Law] = {law.family.name: law for law in (BinomialLaw(), NormalLaw(), PoissonLaw())}
