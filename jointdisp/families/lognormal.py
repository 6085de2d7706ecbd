"""The lognormal family, by its median."""

from typing import Any

import numpy as np

from ..tools.typing import Array
from .base import POSITIVE, Response
from .links import LOG
from .normal import Normal
from .special_functions import LOG_2PI


class LogNormal(Normal):
    """log y ~ N(log mu, phi)."""

    name = "lognormal"
    is_exponential = False
    aliases = ("log_normal", "lognorm")
    variance_formula = "Var(log y) = phi, median = mu"
    support = POSITIVE
    scale = LOG
    mean_needs_dispersion = True

    def prepare(self, y: Array) -> Response:
        log_y = np.log(y)
        return log_y, -LOG_2PI / 2 - log_y

    def mean(self, a: Array, b: Array, *further: Any) -> Array:
        return np.exp(a + np.exp(b) / 2)

    def variance(self, a: Array, b: Array, *further: Any) -> Array:
        return np.expm1(np.exp(b)) * self.mean(a, b, *further) ** 2
