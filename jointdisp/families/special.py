"""Special functions in the forms that keep log-densities accurate."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from .._typing import Array

LOG_2PI = float(np.log(2 * np.pi))
# B_2j / (2j (2j - 1)): at x >= 8, the first term left out is below 1e-15.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_FIRST = tuple(-(2 * j + 1) * term for j, term in enumerate(_STIRLING))
_SECOND = tuple(-(2 * j + 2) * term for j, term in enumerate(_FIRST))
_SHIFT = 8.0


def polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    """Horner's rule in place, the constant coefficient first."""
    total = x * coefficients[-1]
    for coefficient in coefficients[-2:0:-1]:
        total += coefficient
        total *= x
    total += coefficients[0]
    return total


def _series(x: Array) -> tuple[Array, Array, Array]:
    inverse = 1 / x
    square = inverse * inverse
    return (
        polynomial(square, _STIRLING) * inverse,
        polynomial(square, _FIRST) * inverse,
        polynomial(square, _SECOND) * inverse,
    )


def _shifted(x: Array) -> tuple[Array, Array, Array]:
    """The series at x + 8, brought back by the recurrence of the gamma function."""
    far = x + _SHIFT
    value, first, second = _series(far)
    # (x + i)(x + 7 - i) = x (x + 7) + i (7 - i) pairs the eight factors.
    product = base = x * (x + 7)
    reciprocals = 1 / base
    for constant in (6.0, 10.0, 12.0):
        pair = base + constant
        product = product * pair
        reciprocals += 1 / pair
    outer = x / base
    squares = outer * outer
    for constant in (6.0, 10.0, 12.0):
        squares += (x / (base + constant)) ** 2
    spread, ratio = 2 * x + 7, x / far
    log_far = np.log(far)
    log_ratio = log_far - np.log(x)
    value += (x - 0.5) * log_ratio + _SHIFT * (log_far - 1) - np.log(product)
    reciprocals *= x
    first = ratio * (first - 0.5) + x * (log_ratio) + 0.5 - spread * reciprocals
    second = ratio * ratio * (second + 0.5) - _SHIFT * ratio - 0.5
    second += spread * spread * squares - 2 * x * reciprocals
    return value, first, second


def stirling_remainder(x: Array) -> tuple[Array, Array, Array]:
    """d(x) = log Gamma(x) - (x - 1/2) log x + x - log(2 pi)/2, with x d'(x) and x^2 d''(x).

    Log-densities written with d have no large terms that cancel, and one call replaces gammaln,
    digamma and the much slower polygamma.
    """
    small = x < _SHIFT
    number = np.count_nonzero(small)
    if number == 0:
        return _series(x)
    if number == x.size:
        return _shifted(x)
    results = _series(x)
    where = np.nonzero(small)
    for result, values in zip(results, _shifted(x[where]), strict=True):
        result[where] = values
    return results


def log_quotient(numerator: Array, denominator: Array, difference: Array) -> Array:
    """log(numerator / denominator), accurate near 1 too when their difference is exact."""
    size = np.log1p(np.abs(difference) / np.minimum(numerator, denominator))
    return np.copysign(size, difference)


def inverse_gaussian_tail(
    log_ratio: Array, concentration: Array, mixture: Array | float, upper: bool
) -> Array:
    """A tail of the inverse Gaussian, or of a mixture with its length-biased form.

    With r = y / mean and c = shape / mean, the lower tail is
    Phi(z1) + mixture * exp(2c) Phi(-z2), where z1, z2 = sqrt(c / r) (r -+ 1).
    """
    root = 2 * np.sqrt(concentration)
    below, above = root * np.sinh(log_ratio / 2), root * np.cosh(log_ratio / 2)
    reflected = mixture * special.erfcx(above / np.sqrt(2)) * np.exp(-(below**2) / 2) / 2
    tail = special.ndtr(-below) - reflected if upper else special.ndtr(below) + reflected
    return np.clip(tail, 0.0, 1.0)


def inverse_gaussian_root(rng: np.random.Generator, concentration: Array) -> Array:
    """The smaller of the two ratios y / mean that give a chi-squared deviance."""
    half = rng.standard_normal(concentration.shape) ** 2 / (2 * concentration)
    return 1 / (1 + half + np.sqrt(half * (half + 2)))
