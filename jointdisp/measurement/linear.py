"""The locally efficient score in closed form, where the true covariates enter linearly.

With eta = level + b'X and error covariance S, the statistic D = W + Y S b / phi is complete and
sufficient for X. The integral equation is then solved by conditioning on D, and the score for
(level, b) is {Y - E(Y | D)} (1, E*(X | D)) / phi: a conditional score with the best multiplier.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..tools.typing import Array
from .equations import Score
from .laws import BinomialLaw, NormalLaw, normal_rule

# The number of nodes that integrates over a linear predictor with at most this variance.
_POSTERIOR_NODES = ((0.05, 4), (1.0, 12), (np.inf, 28))
_COUNT_NODES = np.arange(-24.0, 25.0)[:, None]
_TINY = 1e-200


@dataclass(frozen=True)
class LinearScore(Score):
    """In the coordinates (level, a slope for each variable, log phi for the normal)."""

    centre: Array
    cov: Array
    """The moments of the normal working density."""

    def evaluate(self, rows: Array, coords: Array) -> Array:
        y, observed, error_var = self.y[rows], self.observed[rows], self.error_var[rows]
        level, slopes, log_phi = coords[:, 0], coords[:, 1 : 1 + len(self.cov)], coords[:, -1]
        eta = level + np.einsum("rk,rk->r", slopes, observed)
        blur = np.einsum("rk,rk->r", slopes**2, error_var)

        expected, pull = self._given_observed(observed, error_var, slopes)
        eta_mean = level + np.einsum("rk,rk->r", slopes, expected)
        eta_var = np.maximum(np.einsum("rk,rk->r", slopes, pull), 0.0)
        mean_score = self._given_response(y, eta_mean, eta_var, log_phi)
        multiplier = expected + pull * mean_score[:, None]

        if isinstance(self.law, NormalLaw):
            phi = np.exp(log_phi)
            resid = (y - eta) / (phi + blur)
            gap = (eta + blur * resid) - (eta_mean + eta_var * mean_score)
            spread = [phi / 2 * (resid**2 - 1 / (phi + blur)) + resid * gap]
        elif isinstance(self.law, BinomialLaw):
            resid, spread = self.law.scores(y, eta + (y - 0.5) * blur, log_phi)[0], []
        else:
            resid, spread = _count_residual(y, eta, blur), []
        return np.column_stack([resid, resid[:, None] * multiplier, *spread])

    def _given_observed(
        self, observed: Array, error_var: Array, slopes: Array
    ) -> tuple[Array, Array]:
        """E*(X | W) and Cov*(X | W) b."""
        cov = self.cov
        sides = np.stack([observed - self.centre, slopes @ cov], axis=2)
        if len(cov) == 1:
            solved = sides / (cov[0, 0] + error_var[:, :, None])
        else:
            solved = np.linalg.solve(cov + error_var[:, :, None] * np.eye(len(cov)), sides)
        return observed - error_var * solved[:, :, 0], error_var * solved[:, :, 1]

    def _given_response(self, y: Array, mean: Array, variance: Array, log_phi: Array) -> Array:
        """For eta ~ N(mean, variance): the score averaged over eta given Y."""
        law, sd = self.law, np.sqrt(variance)
        if isinstance(law, NormalLaw):
            return (y - mean) / (np.exp(log_phi) + variance)
        if isinstance(law, BinomialLaw):
            mode = mean + variance * (y - special.expit(mean)) / (1 + variance / 4)
            width = 1 / np.sqrt(1 + variance * special.expit(mode) * special.expit(-mode) / 2)
        else:
            log_variance = np.log(variance + _TINY)
            excess = special.wrightomega(mean + variance * y + log_variance).real
            mode, width = mean + variance * y - excess, 1 / np.sqrt(1 + excess)
        # Gauss-Hermite about the posterior's mode, on the scale of the prior's deviation.
        nodes, weights = normal_rule(
            next(n for most, n in _POSTERIOR_NODES if not variance.max() > most)
        )
        standard = (mode - mean) / (sd + _TINY) * (sd > 1e-8) + width * nodes[:, None]
        eta = mean + sd * standard
        log_terms = law.log_density(y, eta, log_phi) + (nodes[:, None] ** 2 - standard**2) / 2
        terms = weights[:, None] * np.exp(log_terms - log_terms.max(axis=0))
        return np.einsum("jr,jr->r", terms, law.scores(y, eta, log_phi)[0]) / terms.sum(axis=0)


def _count_residual(y: Array, eta: Array, blur: Array) -> Array:
    """Y - E(Y | D), where P(k | D) is proportional to exp(k eta - blur (k - Y)^2 / 2) / k!."""
    blur = np.maximum(blur, 1e-100)
    mode = special.wrightomega(eta + blur * (y + 0.5) + np.log(blur)).real / blur
    # A wide law is smooth enough to be summed over every few counts.
    stride = np.maximum(np.floor((1 / (mode + 1) + blur) ** -0.5 / 1.5), 1.0)
    first = np.maximum(np.round(mode) + stride * _COUNT_NODES[0], 0.0)
    counts = first + stride * (_COUNT_NODES - _COUNT_NODES[0])
    gap = y - counts
    log_terms = -gap * (eta + blur * gap / 2) - special.gammaln(counts + 1)
    terms = np.exp(log_terms - log_terms.max(axis=0))
    return np.einsum("jr,jr->r", terms, gap) / terms.sum(axis=0)
