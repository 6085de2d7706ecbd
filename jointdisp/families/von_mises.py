"""The von Mises family, for angles in radians."""

from typing import Any

import numpy as np
from scipy import special

from ..tools.typing import Array
from .base import REAL, Response
from .dispersion_models import DispersionFamily
from .links import TAN_HALF, Curve
from .special_functions import LOG_2PI, polynomial

# kappa (1 - I1/I0) in powers of 1 / kappa; the direct form cancels for large kappa.
_SERIES = (1 / 2, 1 / 8, 1 / 8, 25 / 128, 13 / 32, 1073 / 1024, 103 / 32)
_SERIES_SLOPE = tuple(-power * term for power, term in enumerate(_SERIES))
_SERIES_FROM = 100.0
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(48)


def wrap(angle: Any) -> Array:
    """The same direction in [-pi, pi)."""
    return np.where(np.abs(angle) < np.pi, angle, np.mod(angle + np.pi, 2 * np.pi) - np.pi)


class VonMises(DispersionFamily):
    """Mean direction mu and concentration kappa = 1 / phi."""

    name = "vonmises"
    aliases = ("von_mises", "circular")
    variance_formula = "circular Var = 1 - I1(1/phi) / I0(1/phi)"
    support = REAL
    default_link = TAN_HALF
    circular = True
    limits = (1,)
    dispersion_boundary = "the angles are uniform (phi tends to infinity)"

    def prepare(self, y: Array) -> Response:
        return y, np.broadcast_to(-LOG_2PI, y.shape)

    def half_deviance(self, response: Response, a: Array) -> tuple[Array, Any, Any]:
        excess = a - response[0]
        half = 2 * np.sin(excess / 2) ** 2
        return half, np.sin(excess), 1 - half

    def normalizer(self, b: Array, precision: Array) -> Curve:
        bessel = special.i0e(precision)
        length = special.i1e(precision) / bessel
        first = precision * (1 - length)
        second = precision * (1 - precision * (1 - length**2))
        large = precision > _SERIES_FROM
        if large.any():
            first = np.where(large, polynomial(1 / precision, _SERIES), first)
            second = np.where(large, polynomial(1 / precision, _SERIES_SLOPE), second)
        return -np.log(bessel), -first, second

    def mean_information(self, a: Array, precision: Array) -> Array:
        return precision * special.i1e(precision) / special.i0e(precision)

    def mean(self, a: Array, b: Array, *further: Any) -> Array:
        return wrap(a)

    def residual(self, y: Array, mean: Array) -> Array:
        return wrap(y - mean)

    def variance(self, a: Array, b: Array, *further: Any) -> Array:
        return -self.normalizer(b, np.exp(-b))[1] * np.exp(b)

    def tail(self, y: Array, a: Array, b: Array, *further: Any, upper: bool) -> Array:
        """The circle is cut opposite the mean direction; y is not wrapped."""
        excess, kappa = y - a, np.exp(-b)
        start = np.minimum(np.abs(excess), np.pi)
        # Integrate outwards, until the density has fallen by a factor of exp(40).
        stop = 2 * np.arcsin(np.sqrt(np.minimum(np.sin(start / 2) ** 2 + 20 / kappa, 1.0)))
        half_width = (stop - start) / 2
        beyond = sum(
            weight * np.exp(-2 * kappa * np.sin((start + half_width * (node + 1)) / 2) ** 2)
            for node, weight in zip(_NODES, _NODE_WEIGHTS, strict=True)
        ) * (half_width / (2 * np.pi * special.i0e(kappa)))
        return np.where((excess > 0) == upper, beyond, 1 - beyond)

    def sample(self, rng: np.random.Generator, a: Array, b: Array, *further: Any) -> Array:
        return wrap(a + rng.vonmises(0.0, np.exp(-b)))
