"""The fit that ignores the measurement error, from which the search for a root starts."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..tools.typing import Array
from .responses import Response

_MAXITER, _HALVINGS = 100, 40


@dataclass(frozen=True)
class NaiveFit:
    """Coefficients of the mean and of the log variance, and the predictors they give."""

    mean: Array
    disp: Array
    eta: Array
    log_phi: Array
    last_step: Array
    """How far the last long step moved the predictors through each coefficient."""
    converged: bool


def whitener(design: Array, weights: Array) -> Array:
    """The upper triangular matrix that makes the columns orthonormal under the weights."""
    size = design.shape[1]
    if not size:
        return np.empty((0, 0))
    triangle = np.linalg.qr(design * np.sqrt(weights)[:, None], mode="r")
    return linalg.solve_triangular(triangle, np.eye(size), check_finite=False)


def fit_naive(
    response: Response,
    y: Array,
    designs: tuple[Array, Array],
    offsets: tuple[Array, Array],
    weights: Array,
) -> NaiveFit:
    """Maximum likelihood by Fisher scoring, on orthonormal columns."""
    bases = [whitener(design, weights) for design in designs]
    exog, exog_disp = (design @ basis for design, basis in zip(designs, bases, strict=True))
    guess = {"binomial": 2 * y - 1, "poisson": np.log(np.abs(y) + 0.5), "normal": y}[response.name]
    mean = (weights * (guess - offsets[0])) @ exog
    eta = offsets[0] + exog @ mean
    spread = np.average((y - eta) ** 2 * np.exp(-offsets[1]), weights=weights)
    disp = np.log(spread + 1e-300) * (weights @ exog_disp)
    log_phi = offsets[1] + exog_disp @ disp
    # The predictors are updated by their steps, which rounding far from the origin cannot blur.
    converged, step = False, np.zeros(len(mean) + len(disp))
    unit = np.sqrt(spread) if response.has_dispersion else 1.0
    for _ in range(_MAXITER):
        scores = response.scores(y, eta, log_phi)
        gram = (exog.T * (weights * response.information(eta, log_phi))) @ exog
        try:
            # Rounding would halt a predictor on its way to infinity, and pass it for converged.
            if not response.has_dispersion and np.linalg.cond(gram) > 1e13:
                break
            step_mean = np.linalg.solve(gram, (weights * scores[0]) @ exog)
        except np.linalg.LinAlgError:
            break
        step_disp = 2 * (weights * scores[-1]) @ exog_disp
        move, move_disp = exog @ step_mean, exog_disp @ step_disp
        if not (np.isfinite(move).all() and np.isfinite(move_disp).all()):
            break
        rounding = 1e-14 * np.abs(eta).max()
        if max((np.abs(move).max() - rounding) / unit, np.abs(move_disp).max()) < 1e-5:
            converged = not response.has_dispersion or bool(
                np.exp(log_phi.min() / 2) > 1e-14 * np.abs(y).max()
            )
            break
        current = weights @ response.log_density(y, eta, log_phi)
        for share in 0.5 ** np.arange(_HALVINGS):
            trial = response.log_density(y, eta + share * move, log_phi + share * move_disp)
            if weights @ trial >= current - 1e-12 * abs(current):
                break
        if share * max(np.abs(move).max() / unit, np.abs(move_disp).max()) > 0.1:
            step = np.concatenate([bases[0] @ step_mean / unit, bases[1] @ step_disp])
        mean, disp = mean + share * step_mean, disp + share * step_disp
        eta, log_phi = eta + share * move, log_phi + share * move_disp
    sizes = np.concatenate([np.ptp(design, axis=0) for design in designs])
    return NaiveFit(bases[0] @ mean, bases[1] @ disp, eta, log_phi, np.abs(step) * sizes, converged)
