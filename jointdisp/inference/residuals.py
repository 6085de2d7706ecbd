"""Residuals and influence, each with the row's own dispersion."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..exceptions import warn
from ..families.base import Scales
from ..likelihood import DISPERSION, MEAN, Point
from ..tools.linalg import invert_definite
from ..tools.parallel import numerics
from ..tools.typing import Array
from .covariance import deletion_scores
from .distribution import Distribution
from .prediction import Coefficients


def _scales(coefficients: Coefficients) -> Scales:
    return coefficients.spec.likelihood.restrict(coefficients.positions).scales(coefficients.values)


def _series(coefficients: Coefficients, values: Array) -> pd.Series:
    return pd.Series(values, index=coefficients.spec.dataset.index)


@numerics()
def fitted(coefficients: Coefficients) -> pd.Series:
    return _series(coefficients, coefficients.spec.family.mean(*_scales(coefficients)))


def fitted_share(coefficients: Coefficients) -> pd.Series:
    return fitted(coefficients) / coefficients.spec.dataset.options.get("trials", 1.0)


def working_rows(point: Point, at: int) -> tuple[Array, Array, Array]:
    """For one part's linear predictor: each row's score over its expected information, that
    information, and the columns."""
    pieces = []
    for block in point.blocks():
        local, information = block.locals[at], point.own_information(block, at)
        design, slope = (
            (local.jacobian, 1.0) if local.bend is None else (local.bend.design, local.bend.slope)
        )
        pieces.append(
            (block.terms.gradient[at] / information / slope, information * slope**2, design)
        )
    residuals, weights, design = (
        np.concatenate(piece, axis=-1) for piece in zip(*pieces, strict=True)
    )
    return residuals, weights, design


@numerics()
def working(coefficients: Coefficients) -> pd.Series:
    spec, positions, values = coefficients[:3]
    point = Point(spec.likelihood.restrict(positions), values, evaluated=False)
    return _series(coefficients, spec.mean_factor(positions, values) * working_rows(point, MEAN)[0])


def response(coefficients: Coefficients) -> pd.Series:
    spec = coefficients.spec
    excess = spec.family.residual(spec.dataset.endog, fitted(coefficients).to_numpy())
    return _series(
        coefficients, np.where(spec.family.unfinished(*spec.likelihood.known), np.nan, excess)
    )


@numerics()
def pearson(coefficients: Coefficients) -> pd.Series:
    family, y = coefficients.spec.family, coefficients.spec.dataset.endog
    a, b, *further = _scales(coefficients)
    if family.circular:
        # The sine has mean 0 and variance I1 / (kappa I0), whichever way the angle is wound.
        variance = family.information(a, b, *further)[0] * np.exp(2 * b)
        return _series(coefficients, np.sin(y - a) / np.sqrt(variance))
    if family.moment_caveat("var", *further) is not None:
        warn("The variance is infinite, so Pearson residuals are NaN; use resid_quantile().")
        return _series(coefficients, np.full_like(y, np.nan))
    return response(coefficients) / np.sqrt(family.variance(a, b, *further))


@numerics()
def deviance(coefficients: Coefficients) -> pd.Series:
    a, b, *further = _scales(coefficients)
    likelihood = coefficients.spec.likelihood
    family = likelihood.family
    if family.core is not family:
        raise ValueError(
            "resid_deviance does not apply with limits or a zero part, where no mean fits a row "
            "perfectly. Use resid_quantile()."
        )
    best = family.saturated(likelihood.y, b, *further)
    top, actual = (family.log_density(likelihood.y, at, b, *further) for at in (best, a))
    size = np.sqrt(2 * np.maximum(top - actual, 0.0))
    return _series(coefficients, np.copysign(size, family.residual(best, a)))


@numerics()
def quantile(coefficients: Coefficients, seed: Any) -> pd.Series:
    spec, scales = coefficients.spec, _scales(coefficients)
    spec.require_distribution("A quantile residual")
    family, y = spec.family, spec.dataset.endog
    distribution = Distribution(family, *scales)
    after = np.where(family.unfinished(*scales), np.inf, y)
    below, above = distribution.logcdf(after), distribution.logsf(after)
    if (atoms := family.atoms(y, *scales)).any():
        before = np.where(atoms, np.nextafter(y, -np.inf), y)
        share = np.random.default_rng(seed).random(len(y))
        below = np.logaddexp(np.log(share) + below, np.log1p(-share) + distribution.logcdf(before))
        above = np.logaddexp(np.log(share) + above, np.log1p(-share) + distribution.logsf(before))
    # The smaller tail keeps its digits. An angle's can underflow, and gets the least there is.
    smaller = np.minimum(below, above)
    size = special.ndtri_exp(np.where(smaller == -np.inf, np.log(np.finfo(float).tiny), smaller))
    return _series(coefficients, np.where(below < above, size, -size))


@dataclass(frozen=True, repr=False)
class Influence:
    r"""How much each row, or one copy of a weighted row, determines the fit.

    Attributes
    ----------
    hat_matrix_diag, hat_matrix_diag_disp : Series
        Leverage in the mean and in the dispersion. Each sums to its part's number of columns.
    resid_studentized : Series
        The standardized score of the mean, over :math:`\sqrt{1 - h}`.
    cooks_distance : (Series, Series)
        :math:`d' I d / k` and its p-value under F, where :math:`d` is the one-step change of all
        :math:`k` parameters when the row is deleted. NaN where the leverage is 1.
    """

    hat_matrix_diag: pd.Series
    hat_matrix_diag_disp: pd.Series
    resid_studentized: pd.Series
    cooks_distance: tuple[pd.Series, pd.Series]

    def summary_frame(self) -> pd.DataFrame:
        """All measures, with a row for each training row."""
        columns = {
            "cooks_d": self.cooks_distance[0],
            "standard_resid": self.resid_studentized,
            "hat_diag": self.hat_matrix_diag,
            "hat_diag_disp": self.hat_matrix_diag_disp,
        }
        index = self.hat_matrix_diag.index
        return pd.DataFrame({name: column.to_numpy() for name, column in columns.items()}, index)


@numerics()
def influence(coefficients: Coefficients, point: Point) -> Influence:
    likelihood, leverages = point.likelihood, point.leverages()
    scores, inverse = deletion_scores(point), invert_definite(point.definite_information())
    cooks = np.full(likelihood.nrows, np.nan)
    if inverse is not None:
        cooks = (scores @ inverse * scores).sum(axis=1) / likelihood.size
    pvalues = special.fdtrc(likelihood.size, likelihood.nobs - likelihood.size, cooks)
    standardized = np.concatenate(
        [
            block.terms.gradient[MEAN] / np.sqrt(point.row_information(block, expected=True)[0])
            for block in point.blocks()
        ]
    )
    columns = leverages[MEAN], leverages[DISPERSION], standardized / np.sqrt(1 - leverages[MEAN])
    hat, hat_disp, studentized = (_series(coefficients, values) for values in columns)
    return Influence(
        hat, hat_disp, studentized, (_series(coefficients, cooks), _series(coefficients, pvalues))
    )
