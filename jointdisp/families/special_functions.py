"""Special functions in the forms that keep log-densities accurate."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

from ..tools.typing import Array

LOG_2PI = float(np.log(2 * np.pi))
# B_2j / (2j (2j - 1)): at x >= 8, the first term left out is below 1e-15.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_FIRST = tuple(-(2 * j + 1) * term for j, term in enumerate(_STIRLING))
_SECOND = tuple(-(2 * j + 2) * term for j, term in enumerate(_FIRST))
_SERIES = np.array([_STIRLING, _FIRST, _SECOND])
_SHIFT = 8.0


def polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    """Horner's rule in place, the constant coefficient first."""
    total = x * coefficients[-1]
    for coefficient in coefficients[-2:0:-1]:
        total += coefficient
        total *= x
    total += coefficients[0]
    return total


def partial_derivative(
    function: Callable[..., Array], arguments: Sequence[Any], at: int, step: Any
) -> Array:
    """A central difference in one argument, for smooth functions of a family's a, b and shape."""
    up, down = list(arguments), list(arguments)
    up[at], down[at] = arguments[at] + step, arguments[at] - step
    return (function(*up) - function(*down)) / (2 * step)


def _series(x: Array) -> Array:
    powers = np.empty((_SERIES.shape[1], x.size))
    square = np.square(np.divide(1.0, x.ravel(), out=powers[0]))
    for lower, higher in zip(powers, powers[1:], strict=False):
        np.multiply(lower, square, out=higher)
    return (_SERIES @ powers).reshape(3, *x.shape)


def _shifted(x: Array) -> Array:
    """The series at x + 8, brought back by the recurrence of the gamma function."""
    far = x + _SHIFT
    value, first, second = results = _series(far)
    # x (x + 1) ... (x + 7) is the polynomial P = q (q + 6)(q + 10)(q + 12) of q = x (x + 7).
    factor = x + 7
    base = x * factor
    reciprocal = 1 / (polynomial(base, (720.0, 252.0, 28.0, 1.0)) * factor)  # x / P
    slope = polynomial(base, (720.0, 504.0, 84.0, 4.0)) * reciprocal  # x P' / P
    bend = polynomial(base, (504.0, 168.0, 12.0)) * reciprocal  # x P'' / P
    factor += x
    ratio = x / far
    log_ratio = np.log(ratio)
    for _ in range(3):
        far *= far
    value += np.log(far * reciprocal / x) - (x - 0.5) * log_ratio - _SHIFT
    first -= 0.5
    first *= ratio
    first += 0.5 - x * log_ratio - factor * slope
    second += 0.5
    second *= ratio
    second -= _SHIFT
    second *= ratio
    second += factor * factor * (slope * slope - x * bend) - 2 * x * slope - 0.5
    return results


def stirling_remainder(x: Array) -> tuple[Array, Array, Array]:
    """d(x) = log Gamma(x) - (x - 1/2) log x + x - log(2 pi)/2, with x d'(x) and x^2 d''(x).

    Log-densities written with d have no large terms that cancel, and one call replaces gammaln,
    digamma and the much slower polygamma.
    """
    small = x < _SHIFT
    number = np.count_nonzero(small)
    # The recurrence loses about x^2 units in the last place, so it is kept from large x.
    if 2 * number > x.size and x.max() < 4 * _SHIFT:
        results = _shifted(x)
    else:
        results = _series(x)
        if number:
            where = np.flatnonzero(small)
            flat = results.reshape(3, -1)
            for result, values in zip(flat, _shifted(x.take(where)), strict=True):
                result[where] = values
    return results[0], results[1], results[2]


def log_quotient(numerator: Array, denominator: Array, difference: Array) -> Array:
    """log(numerator / denominator), accurate near 1 too when their difference is exact."""
    size = np.log1p(np.abs(difference) / np.minimum(numerator, denominator))
    return np.copysign(size, difference)


def saturated_poisson(y: Array) -> Array:
    """y log y - y - log y!, the log-probability of a count at its own mean."""
    positive = np.where(y > 0, y, 1.0)
    return np.where(y > 0, -(LOG_2PI + np.log(positive)) / 2 - stirling_remainder(positive)[0], 0.0)


def poisson_divergence(y: Array, log_mean: Array) -> Array:
    """y log(y / mu) - y + mu, without cancellation near y = mu."""
    mean = np.exp(log_mean)
    near = y * np.log1p((y - mean) / mean) - (y - mean)
    return np.where(
        np.abs(y - mean) < mean / 2, near, special.xlogy(y, y) - y * (log_mean + 1) + mean
    )


def divergence_range(center: Array, depth: Any) -> tuple[Array, Array]:
    """Bounds beyond which `poisson_divergence` from the mean `center` exceeds `depth`."""
    reach = 2 * depth * center
    return center - np.sqrt(reach), center + depth / 3 + np.sqrt(depth**2 / 9 + reach)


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


def poisson_draws(rng: np.random.Generator, rate: Array) -> Array:
    """For any rate. NumPy's stop at 9e18, and from 1e15 they are normal to seven digits."""
    draws = rng.poisson(np.where(rate < 1e15, rate, 0.0)).astype(float)
    if (huge := ~(rate < 1e15)).any():
        draws[huge] = np.round(
            rate[huge] * (1 + rng.standard_normal(huge.sum()) * rate[huge] ** -0.5)
        )
    return draws
