"""The locally efficient score in closed form, where the true covariates enter linearly.

With eta = level + b'X and error covariance S, the statistic D = W + Y S b / phi is complete and
sufficient for X. The integral equation is then solved by conditioning on D, and the score for
(level, b) is {Y - E(Y | D)} (1, E*(X | D)) / phi: a conditional score with the best multiplier.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import special

from ..tools.typing import Array
from .responses import BinomialResponse, NormalResponse, Response, normal_rule
from .working import ConditionalNormal

# The number of nodes that integrates over a linear predictor with at most this variance.
_POSTERIOR_NODES = ((0.05, 4), (1.0, 12), (np.inf, 28))
_COUNT_NODES = np.arange(-24.0, 25.0)[:, None]
_TINY = 1e-200


@dataclass(frozen=True)
class LinearScore:
    """Scores in the coordinates (level, a slope for each variable, log phi for the normal)."""

    block_rows: ClassVar[int] = 2048

    response: Response
    y: Array
    observed: Array
    error_var: Array
    working: ConditionalNormal
    conditional: ConditionalNormal
    """The density of X under which the deviance is computed."""

    def with_error_var(self, error_var: Array) -> LinearScore:
        return replace(self, error_var=error_var)

    def refined(self) -> None:
        """There is no lattice to refine."""

    def evaluate(self, rows: Array, coords: Array) -> tuple[Array, Array]:
        """The score of each row, and the working log density of Y given W."""
        count = self.observed.shape[1]
        y, observed, error_var = self.y[rows], self.observed[rows], self.error_var[rows]
        level, slopes, log_phi = coords[:, 0], coords[:, 1 : 1 + count], coords[:, -1]
        eta = level + np.einsum("rk,rk->r", slopes, observed)
        blur = np.einsum("rk,rk->r", slopes**2, error_var)

        *_, eta_mean, eta_var = self._given_observed(self.conditional, rows, level, slopes)
        _, log_density = self._given_response(y, eta_mean, eta_var, log_phi)
        expected, pull, eta_mean, eta_var = self._given_observed(self.working, rows, level, slopes)
        mean_score, _ = self._given_response(y, eta_mean, eta_var, log_phi)
        multiplier = expected + pull * mean_score[:, None]

        if isinstance(self.response, NormalResponse):
            phi = np.exp(log_phi)
            resid = (y - eta) / (phi + blur)
            gap = (eta + blur * resid) - (eta_mean + eta_var * mean_score)
            spread = [phi / 2 * (resid**2 - 1 / (phi + blur)) + resid * gap]
        elif isinstance(self.response, BinomialResponse):
            resid, spread = self.response.scores(y, eta + (y - 0.5) * blur, log_phi)[0], []
        else:
            resid, spread = _count_residual(y, eta, blur), []
        return np.column_stack([resid, resid[:, None] * multiplier, *spread]), log_density

    def _given_observed(
        self, density: ConditionalNormal, rows: Array, level: Array, slopes: Array
    ) -> tuple[Array, Array, Array, Array]:
        """E*(X | W), Cov*(X | W) b, and the mean and variance of eta given W."""
        observed, error_var, cov = self.observed[rows], self.error_var[rows], density.cov
        sides = np.stack([observed - density.mean[rows], slopes @ cov], axis=2)
        if len(cov) == 1:
            solved = sides / (cov[0, 0] + error_var[:, :, None])
        else:
            solved = np.linalg.solve(cov + error_var[:, :, None] * np.eye(len(cov)), sides)
        expected, pull = observed - error_var * solved[:, :, 0], error_var * solved[:, :, 1]
        eta_var = np.maximum(np.einsum("rk,rk->r", slopes, pull), 0.0)
        return expected, pull, level + np.einsum("rk,rk->r", slopes, expected), eta_var

    def _given_response(
        self, y: Array, mean: Array, variance: Array, log_phi: Array
    ) -> tuple[Array, Array]:
        """For eta ~ N(mean, variance): the score averaged over eta given Y, and Y's log density."""
        law = self.response
        if isinstance(law, NormalResponse):
            log_total = np.log(np.exp(log_phi) + variance)
            return law.scores(y, mean, log_total)[0], law.log_density(y, mean, log_total)
        sd = np.sqrt(variance)
        if isinstance(law, BinomialResponse):
            mode = mean + variance * (y - special.expit(mean)) / (1 + variance / 4)
            width = 1 / np.sqrt(1 + variance * law.variance(mode, log_phi) / 2)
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
        peak = log_terms.max(axis=0)
        terms = weights[:, None] * np.exp(log_terms - peak)
        total = terms.sum(axis=0)
        score = np.einsum("jr,jr->r", terms, law.scores(y, eta, log_phi)[0]) / total
        return score, peak + np.log(total * width)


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
