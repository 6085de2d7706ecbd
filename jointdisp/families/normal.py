"""The normal family."""

from typing import Any

import numpy as np
from scipy import special

from ..tools.typing import Array
from .base import REAL, Response, RowTerms
from .dispersion_models import DispersionFamily
from .links import IDENTITY
from .location_scale import in_scales, log_normal_cdf
from .special_functions import LOG_2PI


class Normal(DispersionFamily):
    """y ~ N(mu, phi)."""

    name = "normal"
    is_exponential = True
    aliases: tuple[str, ...] = ("gaussian",)
    variance_formula = "Var = phi"
    support = REAL

    def prepare(self, y: Array) -> Response:
        return y, np.broadcast_to(-LOG_2PI / 2, y.shape)

    def half_deviance(self, response: Response, a: Array) -> tuple[Array, Any, Any]:
        excess = a - response[0]
        return 0.5 * excess * excess, excess, 1.0

    def derivatives(self, response: Response, a: Array, b: Array, *further: Any) -> RowTerms:
        """Those of the base class, in two thirds of the operations."""
        precision, residual = np.exp(-b), response[0] - a
        score = precision * residual
        misfit = 0.5 * score * residual
        loglike = response[-1] - 0.5 * b - misfit
        return RowTerms(loglike, (score, misfit - 0.5), (precision, score, misfit))

    def mean_information(self, a: Array, precision: Array) -> Array:
        return precision

    def variance(self, a: Array, b: Array, *further: Any) -> Array:
        return np.exp(b)

    def tail(self, y: Array, a: Array, b: Array, *further: Any, upper: bool) -> Array:
        z = (self.scale(y) - a) * np.exp(-b / 2)
        return special.ndtr(-z if upper else z)

    def log_tail(self, y: Array, a: Array, b: Array, *further: Any, upper: bool) -> Array:
        z = (self.scale(y) - a) * np.exp(-b / 2)
        return special.log_ndtr(-z if upper else z)

    def tail_derivatives(self, y: Array, a: Array, b: Array, *further: Any, upper: bool) -> Any:
        slope = np.exp(-b / 2) * (1 if upper else -1)
        z = (a - self.scale(y)) * slope
        return in_scales(z, slope, log_normal_cdf(z))

    def moments_between(self, low: Array, high: Array, a: Array, b: Array, *further: Any) -> Any:
        if self.scale is not IDENTITY:
            return None
        spread = np.exp(b / 2)
        sign = np.where(low > a, -1.0, 1.0)  # mirrored to the left, where the cdf has its digits
        ends = np.sort([sign * (low - a) / spread, sign * (high - a) / spread], axis=0)
        below, above = special.log_ndtr(ends)
        heights = np.exp(-(ends**2 + LOG_2PI) / 2 - above) / -np.expm1(below - above)
        moments, shift = np.where(heights > 0, ends * heights, 0.0), heights[0] - heights[1]
        return a + sign * spread * shift, spread**2 * (1 + moments[0] - moments[1] - shift**2)

    def quantile(self, q: Array, a: Array, b: Array, *further: Any, upper: bool) -> Array:
        z = special.ndtri(q)
        return self.scale.inverse(a + np.exp(b / 2) * (-z if upper else z))[0]

    def sample(self, rng: np.random.Generator, a: Array, b: Array, *further: Any) -> Array:
        return self.scale.inverse(rng.normal(a, np.exp(b / 2)))[0]
