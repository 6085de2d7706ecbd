"""The Tweedie family with 1 < p < 2: a Poisson number of gamma summands.

With c = 2 - p and d = p - 1, there are mu^c / (c phi) summands on average, each with shape
alpha = c / d. The density factors exactly into f(y; y, phi) exp(-h(y, mu) / phi), and

    2 pi y f(y; y, phi) = sqrt(alpha) sum_j exp(-(1 + alpha) D(j, m) - r(j) - r(j alpha)),

where m = y^c / (c phi), D(j, m) = j log(j / m) - j + m, and r is Stirling's remainder.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import special

from ..tools.typing import Array
from .base import Family, Information, Parameter, Response, RowTerms, Scales, Support
from .links import LOG, Interval
from .special_functions import (
    LOG_2PI,
    divergence_range,
    log_quotient,
    poisson_draws,
    stirling_remainder,
)

# Terms are summed until they have fallen by a factor of exp(40).
_DEPTH = 40.0
_MOST_TERMS = 4096
# The average fall of the log-density from a response to the gaps beside it, in a comb.
_COMB_DEPTH = 0.05
# Below the first power the teeth are narrow enough to catch any values, and below the second, where
# a summand varies by a third of its mean, to catch tied ones.
_COMB_POWERS = (1.03, 1.1)


def _terms(low: Array, high: Array, width: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Rows with about equally many terms, their indices j, and their strides.

    A summand that is smooth on the scale `width` and dies out above j = 1 sums like an
    integral, so a stride of width / 1.5 is exact to rounding and bounds the work for any m.
    """
    stride = np.where(low > 1, np.maximum(np.floor(width / 1.5), 1.0), 1.0)
    low = np.maximum(np.floor(low), 1.0)
    needed = np.clip(np.nan_to_num((high - low) / stride + 2), 1, _MOST_TERMS)
    counts = 8 * np.ceil(needed / 8).astype(int)
    if len(counts) * counts.max(initial=0) < 2**13:  # one call then costs less than several
        counts[:] = counts.max(initial=0)
    for count in np.unique(counts):
        alike = np.flatnonzero(counts == count)
        for rows in np.array_split(alike, 1 + len(alike) * count // 2**15):
            yield rows, low[rows] + np.arange(count)[:, None] * stride[rows], stride[rows]


def _remainders(j: Array, factor: float) -> tuple[Array, ...]:
    """Stirling's remainder at j * factor, from a table when the whole numbers j are few."""
    largest = j[-1].max(initial=0.0)
    if not largest < j.size / 4:
        return stirling_remainder(j * factor)
    places = j.astype(np.intp) - 1
    return tuple(row[places] for row in stirling_remainder(np.arange(1, largest + 1) * factor))


def _divergence(j: Array, center: Array) -> Array:
    return j * log_quotient(j, center, j - center) - (j - center)


def _log_series(log_m: Array, alpha: float) -> Array:
    """The log of the sum over j, and its derivatives in s = log m and alpha: s, a, ss, sa, aa."""
    m = np.exp(log_m)
    results = np.empty((6, len(m)))
    bounds = divergence_range(np.maximum(m, 1.0), _DEPTH / (1 + alpha))
    for rows, j, stride in _terms(*bounds, np.sqrt(m / (1 + alpha))):
        divergence = _divergence(j, m[rows])
        remainder, first, second = _remainders(j, alpha)
        log_terms = -(1 + alpha) * divergence - _remainders(j, 1.0)[0] - remainder
        peak = log_terms.max(axis=0)
        weights = np.exp(log_terms - peak)
        total = weights.sum(axis=0)
        weights /= total
        by_count, by_alpha = j - m[rows], -divergence - first / alpha
        mean_count, mean_alpha = (weights * by_count).sum(axis=0), (weights * by_alpha).sum(axis=0)
        by_count, by_alpha = (1 + alpha) * (by_count - mean_count), by_alpha - mean_alpha
        results[:, rows] = (
            peak + np.log(total * stride),
            (1 + alpha) * mean_count,
            mean_alpha,
            (weights * by_count**2).sum(axis=0) - (1 + alpha) * m[rows],
            (weights * by_count * by_alpha).sum(axis=0) + mean_count,
            (weights * (by_alpha**2 - second / alpha**2)).sum(axis=0),
        )
    return results


def _log_normalizer(log_y: Array, b: Array, power: float) -> Array:
    """log f(y; y, phi) for y > 0, and its derivatives: b, p, bb, bp, pp."""
    small = np.exp(b + (power - 2) * log_y)
    term, slope = small * power * (power - 3) / 24, small * (2 * power - 3) / 24
    by_power = term * log_y + slope
    # With millions of summands the sum's derivatives cancel, while its expansion in
    # small = 1 / (c m) is as exact: the next term is below 1e-11.
    results = np.array(
        [
            term - (LOG_2PI + b + power * log_y) / 2,
            term - 0.5,
            by_power - log_y / 2,
            term,
            by_power,
            (by_power + slope) * log_y + small / 12,
        ]
    )
    summed = ~(small * max(2 - power, 0.01) < 1e-6)
    results[:, summed] = _summed_normalizer(log_y[summed], b[summed], power)
    return results


def _summed_normalizer(log_y: Array, b: Array, power: float) -> tuple[Array, ...]:
    c, d = 2 - power, power - 1
    alpha, alpha_p, alpha_pp = c / d, -1 / d**2, 2 / d**3
    value, s, a, ss, sa, aa = _log_series(c * log_y - b - np.log(c), alpha)
    a, aa, s_p = a + 0.5 / alpha, aa - 0.5 / alpha**2, 1 / c - log_y
    return (
        value + 0.5 * np.log(alpha) - LOG_2PI - log_y,
        -s,
        s * s_p + a * alpha_p,
        ss,
        -ss * s_p - sa * alpha_p,
        ss * s_p**2 + 2 * sa * s_p * alpha_p + aa * alpha_p**2 + s / c**2 + a * alpha_pp,
    )


def _box_cox(exponent: float, log_x: Array) -> tuple[Array, Array, Array]:
    """(x^e - 1) / e and its two derivatives in e."""
    excess = np.expm1(exponent * log_x)
    value = excess / exponent
    first = (log_x * (excess + 1) - value) / exponent
    return value, first, (log_x**2 * (excess + 1) - 2 * first) / exponent


def _rate(a: Array, b: Array, power: float) -> Array:
    """The expected number of summands."""
    return np.exp((2 - power) * a - b) / (2 - power)


def _partial_moment(y: Array, a: Array, b: Array, power: float, upper: bool, order: int) -> Array:
    """E[Y^order; Y <= y], or E[Y^order; Y > y], as a sum over the number of summands."""
    alpha, rate = (2 - power) / (power - 1), _rate(a, b, power)
    unit = np.exp(a) / (rate * alpha)
    # Far out, most of a tail comes from counts between the rate and the m of y.
    likeliest = np.maximum(rate * (y * np.exp(-a)) ** (2 - power), 1.0)
    low, high = divergence_range(np.maximum(rate, 1.0), _DEPTH)
    far_low, far_high = divergence_range(np.maximum(rate, 1.0), 700.0)
    near_low, near_high = divergence_range(likeliest, _DEPTH / (1 + alpha))
    low, high = np.clip(near_low, far_low, low), np.clip(near_high, high, far_high)
    total = np.zeros_like(rate) if upper or order else np.exp(-rate)
    incomplete = special.gammaincc if upper else special.gammainc
    for rows, j, stride in _terms(low, high, np.sqrt(np.maximum(low, 0.0) / (1 + alpha))):
        terms = np.exp(-_divergence(j, rate[rows]) - _remainders(j, 1.0)[0]) / np.sqrt(
            2 * np.pi * j
        )
        for step in range(order):
            terms *= (j * alpha + step) * unit[rows]
        total[rows] += stride * (terms * incomplete(j * alpha + order, (y / unit)[rows])).sum(
            axis=0
        )
    return total


class Tweedie(Family):
    """Mean mu and variance phi mu^p, with an atom at 0."""

    name = "tweedie"
    is_exponential = True
    has_artefacts = True
    aliases = ("compound_poisson",)
    variance_formula = "Var = phi * mu^power"
    support = Support(
        "0 or above",
        "Correct or leave out those rows, or use family='normal' or 't'.",
        lower=0.0,
        has_zero=True,
    )
    scale = LOG
    cost = 20.0
    limits = (0, 1)
    exact_information = False
    further = (
        Parameter(
            part="shape",
            name="power",
            lower=1.0,
            upper=2.0,
            start=1.5,
            link=Interval(1.01, 1.99),
            at_boundary="the power is at an end of the range searched, 1.01 to 1.99; near 1 try "
            "family='negative_binomial' for counts, and near 2 family='gamma'",
        ),
    )

    def derivatives(self, response: Response, a: Array, b: Array, *further: Any) -> RowTerms:
        y, power = response[0], np.float64(further[0])
        c, d = 2 - power, power - 1
        rate = _rate(a, b, power)
        # h / phi and its derivatives in p, first as for y = 0.
        misfit, misfit_p = rate.copy(), rate * (1 / c - a)
        misfit_pp = rate * ((1 / c - a) ** 2 + 1 / c**2)
        score, information = -c * rate, c * c * rate
        normalizer = np.zeros((6, len(y)))
        positive = np.flatnonzero(y > 0)
        if len(positive):
            log_y, b_positive = np.log(y[positive]), b[positive]
            log_ratio, size = log_y - a[positive], np.exp(c * log_y - b_positive)
            over, under = _box_cox(c, -log_ratio), _box_cox(d, log_ratio)
            value, first, second = over[0] + under[0], under[1] - over[1], over[2] + under[2]
            misfit[positive] = size * value
            misfit_p[positive] = size * (first - log_y * value)
            misfit_pp[positive] = size * (second - 2 * log_y * first + log_y**2 * value)
            score[positive] = size * (d * under[0] - c * over[0])
            information[positive] += d * size * (1 + d * under[0])
            normalizer[:, positive] = _log_normalizer(log_y, b_positive, power)
        value, n_b, n_p, n_bb, n_bp, n_pp = normalizer
        return RowTerms(
            value - misfit,
            (score, misfit + n_b, n_p - misfit_p),
            (information, score, misfit - n_bb, a * score, -misfit_p - n_bp, misfit_pp - n_pp),
        )

    def information(self, a: Array, b: Array, *further: Any) -> Information:
        (power,) = further
        rate = _rate(a, b, power)
        # A stand-in with the right limit for many summands; p acts much like a shift of b by a.
        for_b = rate / (1 + 2 * rate)
        own = 0.5 / ((2 - power) * (power - 1)) ** 2 / (1 + rate)
        return (2 - power) * rate, None, for_b, None, a * for_b, (a * a + own) * for_b

    def artefact(self, y: Array, scales: Callable[[], Scales]) -> str | None:
        """Near p = 1 the density is a comb, with a tooth at each multiple of the mean summand."""
        rows, (a, b, power) = np.flatnonzero(y > 0), scales()
        if power > _COMB_POWERS[1] or not len(rows):
            return None
        if power > _COMB_POWERS[0] and 2 * len(np.unique(y[rows])) > len(rows):
            return None
        y, a, b = y[rows], a[rows], b[rows]
        half_gap = np.minimum(np.exp(a) / _rate(a, b, power), y) / 2
        below, on, above = (
            self.derivatives((y + side * half_gap,), a, b, power).loglike for side in (-1, 0, 1)
        )
        # A smooth density is seldom higher than on both sides, and then by little.
        if np.maximum(on - np.maximum(below, above), 0.0).mean() < _COMB_DEPTH:
            return None
        values = "the integers" if (y == np.round(y)).all() else "the response's own values"
        return (
            f"With a power of {power:.3g} the density is a comb of narrow peaks, and has locked "
            f"onto {values}. Neither AIC nor the standard errors hold. For counts use "
            "family='negative_binomial'; otherwise fix power= further from 1."
        )

    def variance(self, a: Array, b: Array, *further: Any) -> Array:
        (power,) = further
        return np.exp(b + power * a)

    def tail(self, y: Array, a: Array, b: Array, *further: Any, upper: bool) -> Array:
        return np.minimum(_partial_moment(y, a, b, further[0], upper, 0), 1.0)

    def moments_between(self, low: Array, high: Array, a: Array, b: Array, *further: Any) -> Any:
        sums = np.zeros((3, len(a)))
        # As a difference of the two tails that are smaller.
        is_high = (low > np.exp(a)) | np.isinf(high)
        for upper, order in itertools.product((False, True), range(3)):
            for end, sign in (low, 2 * upper - 1), (high, 1 - 2 * upper):
                rows = (is_high == upper) & (end >= 0) & np.isfinite(end)
                some = end[rows], a[rows], b[rows], further[0]
                sums[order, rows] += sign * _partial_moment(*some, upper, order)
        whole = np.ones_like(a), np.exp(a), self.variance(a, b, *further) + np.exp(2 * a)
        sums = np.where((low < 0) & np.isinf(high), whole, sums)
        mean = sums[1] / sums[0]
        return mean, sums[2] / sums[0] - mean**2

    def quantile(self, q: Array, a: Array, b: Array, *further: Any, upper: bool) -> Array:
        (power,) = further
        rate = _rate(a, b, power)
        positive = q < -np.expm1(-rate) if upper else q > np.exp(-rate)
        y = np.zeros_like(rate)
        y[positive] = super().quantile(q[positive], a[positive], b[positive], power, upper=upper)
        return y

    def sample(self, rng: np.random.Generator, a: Array, b: Array, *further: Any) -> Array:
        (power,) = further
        alpha, rate = (2 - power) / (power - 1), _rate(a, b, power)
        return rng.gamma(poisson_draws(rng, rate) * alpha, np.exp(a) / (rate * alpha))

    def rough_mean(self, y: Array, *known: Any) -> Array:
        return y + (y.mean() or 1.0) * max(np.mean(y == 0), 1e-3)

    def rough_dispersion(self, y: Array, a: Array, *known: Any) -> Array:
        return 4 * (np.sqrt(y) - np.exp(a / 2)) ** 2 * np.exp(-a / 2)
