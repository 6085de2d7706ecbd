"""Student's t family."""

from __future__ import annotations

import numpy as np
from scipy import special, stats

from .._typing import Array
from ..links import IDENTITY, LOG
from .base import REAL, Family, Information, Response, RowTerms, Shape
from .special import LOG_2PI, stirling_remainder


def _normalizer(df: float) -> tuple[float, float, float]:
    """log Gamma((df + 1)/2) - log Gamma(df/2) - log(pi df)/2 and two derivatives, for any df."""
    doubled = np.array([df + 1, df])
    remainder, first, second = stirling_remainder(doubled / 2)
    first, second, log_step = first / doubled, second / doubled**2, np.log1p(1 / doubled[1])
    return (
        (df * log_step - 1 - LOG_2PI) / 2 + remainder[0] - remainder[1],
        (log_step - 1 / doubled[0]) / 2 + first[0] - first[1],
        -0.5 / (df * doubled[0] ** 2) + second[0] - second[1],
    )


class StudentT(Family):
    """y = mu + sqrt(phi) t, where t has df degrees of freedom."""

    name = "t"
    aliases = ("student_t", "studentt", "student", "students_t")
    variance_formula = "Var = phi * df / (df - 2) for df > 2"
    support = REAL
    scale = IDENTITY
    cost = 1.5
    shape = Shape(
        name="df",
        lower=0.0,
        upper=np.inf,
        start=6.0,
        link=LOG,
        at_boundary="df tends to infinity, as the tails are no heavier than the normal's; "
        "family='normal' gives the same fit",
        rival_start=2.0,
    )

    def derivatives(self, response: Response, a: Array, b: Array, shape: float) -> RowTerms:
        df, precision, residual = shape, np.exp(-b), response[0] - a
        pull = residual * precision
        square = residual * pull
        inverse = 1 / (df + square)
        weight, outlying = (df + 1) * inverse, square * inverse
        weight_slope = (square - 1) * inverse * inverse
        log_kernel = np.log1p(square / df)
        value, first, second = _normalizer(df)
        score, weighted = weight * pull, weight * square
        return RowTerms(
            value - 0.5 * (b + (df + 1) * log_kernel),
            (score, 0.5 * (weighted - 1), first + 0.5 * (weighted / df - log_kernel)),
            (
                weight * precision * (1 - 2 * outlying),
                score * df * inverse,
                0.5 * weighted * df * inverse,
                -weight_slope * pull,
                -0.5 * weight_slope * square,
                -second - 0.5 * (weight_slope * square - outlying / df) / df,
            ),
            majorizer=weight * precision,  # those of the EM algorithm
        )

    def information(self, a: Array, b: Array, shape: float) -> Information:
        df = np.float64(shape)
        exact = -_normalizer(df)[2] - (df - 3) / (2 * df**2 * (df + 1) * (df + 3))
        return (
            np.exp(-b) * (df + 1) / (df + 3),
            None,
            df / (2 * (df + 3)),
            None,
            -1 / ((df + 1) * (df + 3)),
            exact if df < 1e5 else 3.5 / df**4,
        )

    def variance(self, a: Array, b: Array, shape: float) -> Array:
        return np.exp(b) * (shape / (shape - 2) if shape > 2 else np.inf)

    def moment_caveat(self, which: str, shape: float) -> str | None:
        if which == "var" and shape <= 2:
            return (
                f"With df = {shape:.3g}, at most 2, the variance is infinite. "
                "Use which='dispersion' for the squared scale, or prediction intervals."
            )
        if which == "mean" and shape <= 1:
            return f"With df = {shape:.3g}, at most 1, there is no mean; these values are medians."
        return None

    def tail(self, y: Array, a: Array, b: Array, shape: float, upper: bool) -> Array:
        z = (y - a) * np.exp(-b / 2)
        return special.stdtr(shape, -z if upper else z)

    def quantile(self, q: Array, a: Array, b: Array, shape: float, upper: bool) -> Array:
        return a + np.exp(b / 2) * (stats.t.isf if upper else stats.t.ppf)(q, shape)

    def sample(self, rng: np.random.Generator, a: Array, b: Array, shape: float) -> Array:
        return a + np.exp(b / 2) * rng.standard_t(shape, a.shape)

    def rough_mean(self, y: Array) -> Array:
        # Outliers would carry a least-squares start away.
        low, high = np.quantile(y, [0.1, 0.9])
        return np.clip(y, 2 * low - high, 2 * high - low)

    def rough_dispersion(self, y: Array, a: Array) -> Array:
        squares = (y - a) ** 2
        return np.minimum(squares, 10 * np.median(squares) or np.inf)
