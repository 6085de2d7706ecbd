"""Student's t family."""

from typing import Any

import numpy as np
from scipy import special, stats

from ..tools.typing import Array
from .base import REAL, Family, Information, Parameter, Response, RowTerms
from .links import IDENTITY, LOG
from .special_functions import LOG_2PI, stirling_remainder


def _normalizer(df: Any) -> tuple[Any, Any, Any]:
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
    shortest_panel = 10
    further = (
        Parameter(
            part="shape",
            name="df",
            lower=0.0,
            upper=np.inf,
            start=6.0,
            link=LOG,
            at_boundary="df tends to infinity, as the tails are no heavier than the normal's; "
            "family='normal' gives the same fit",
            rival_start=2.0,
            meaning="The shape part models log df.",
        ),
    )

    def derivatives(self, response: Response, a: Array, b: Array, *further: Any) -> RowTerms:
        df, precision, residual = further[0], np.exp(-b), response[0] - a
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

    def information(self, a: Array, b: Array, *further: Any) -> Information:
        df = np.asarray(further[0], dtype=float)
        exact = -_normalizer(df)[2] - (df - 3) / (2 * df**2 * (df + 1) * (df + 3))
        return (
            np.exp(-b) * (df + 1) / (df + 3),
            None,
            df / (2 * (df + 3)),
            None,
            -1 / ((df + 1) * (df + 3)),
            np.where(df < 1e5, exact, 3.5 / df**4),
        )

    def variance(self, a: Array, b: Array, *further: Any) -> Array:
        return np.exp(b) * further[0] / np.maximum(further[0] - 2, 0.0)

    def has_mean(self, *further: Any) -> Any:
        return ~(np.asarray(further[0]) <= 1)

    def moment_caveat(self, which: str, *further: Any) -> str | None:
        df = np.fmin.reduce(np.ravel(further[0]), initial=np.inf)
        if which == "var" and df <= 2:
            return (
                f"With df = {df:.3g}, at most 2, the variance is infinite. "
                "Use which='dispersion' for the squared scale, or prediction intervals."
            )
        if which == "mean" and df <= 1:
            return f"With df = {df:.3g}, at most 1, there is no mean; these values are medians."
        return None

    def tail(self, y: Array, a: Array, b: Array, *further: Any, upper: bool) -> Array:
        z = (y - a) * np.exp(-b / 2)
        return special.stdtr(further[0], -z if upper else z)

    def quantile(self, q: Array, a: Array, b: Array, *further: Any, upper: bool) -> Array:
        return a + np.exp(b / 2) * (stats.t.isf if upper else stats.t.ppf)(q, further[0])

    def sample(self, rng: np.random.Generator, a: Array, b: Array, *further: Any) -> Array:
        return a + np.exp(b / 2) * rng.standard_t(further[0], a.shape)

    def rough_mean(self, y: Array, *known: Any) -> Array:
        # Outliers would carry a least-squares start away.
        low, high = np.quantile(y, [0.1, 0.9])
        return np.clip(y, 2 * low - high, 2 * high - low)

    def rough_dispersion(self, y: Array, a: Array, *known: Any) -> Array:
        squares = (y - a) ** 2
        return np.minimum(squares, 10 * np.median(squares) or np.inf)
