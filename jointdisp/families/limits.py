"""Truncation and censoring, around any family that has a cdf."""

import itertools
from typing import Any

import numpy as np
from scipy import special

from ..tools.typing import Array
from .base import Family, Information, Response, RowTerms, Scales, on_rows
from .differences import TETHER_FOR_DIFFERENCES
from .events import between, just_below, log_tail, stacked, tail_terms, unstacked
from .far_tails import sum_counts
from .links import IDENTITY, Link
from .tally import Tally
from .wrapper import Wrapper, mixture_moments

# The trapezoid rule on normal scores, out to a probability of 1e-17. For a smooth quantile function
# it converges exponentially.
_SCORES = np.arange(-8.5, 8.6, 0.5)
_SCORE_WEIGHTS = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()


def _scaled(information: Information, factor: Any) -> Information:
    return tuple(None if entry is None else entry * factor for entry in information)


def _quantile_between(
    family: Family, low: Array, high: Array, scales: Scales, below: Any, above: Any
) -> Array:
    """The y that has the shares `below` and `above` of the probability in (low, high] beside it."""
    chance = np.exp(between(family, low, high, scales))
    lower = np.exp(log_tail(family, low, scales, upper=False)) + below * chance
    upper = np.exp(log_tail(family, high, scales, upper=True)) + above * chance
    y = np.full(len(chance), np.nan)
    for is_upper, q, rows in (False, lower, lower <= upper), (True, upper, upper < lower):
        if (rows := rows & (q > 0)).any():
            y[rows] = family.quantile(q[rows], *on_rows(scales, rows), upper=is_upper)
    return np.clip(y, low + family.support.integer, high)


def _moments_by_quantiles(family: Family, low: Array, high: Array, scales: Scales) -> Any:
    rows, scores = np.tile(np.arange(len(low)), len(_SCORES)), np.repeat(_SCORES, len(low))
    shares = special.ndtr(scores), special.ndtr(-scores)
    y = _quantile_between(family, low[rows], high[rows], on_rows(scales, rows), *shares)
    y = y.reshape(len(_SCORES), -1)
    mean, unbounded = _SCORE_WEIGHTS @ y, np.isinf(high - low)
    variance = _SCORE_WEIGHTS @ (y - mean) ** 2
    return (
        np.where(unbounded & ~np.asarray(family.has_mean(*scales[2:])), np.nan, mean),
        np.where(unbounded & np.isinf(family.variance(*scales)), np.inf, variance),
    )


def _moments_between(
    family: Family, low: Array, high: Array, scales: Scales
) -> tuple[Array, Array]:
    """The mean and the variance given low < Y <= high."""
    if (exact := family.moments_between(low, high, *scales)) is not None:
        return exact
    least, most = family.bounds(*scales)
    if (
        family.support.lower == 0
        and ((low < family.support.integer) | (low == 0)).all()
        and (high >= most).all()
    ):
        # At most the zeros are left out, and they add nothing to the moments.
        chance, mean = np.exp(between(family, low, high, scales)), family.mean(*scales)
        return mean / chance, family.variance(*scales) / chance - mean**2 * (1 - chance) / chance**2
    if family.support.integer:
        first = np.maximum(np.floor(low) + 1, least)
        _, mean, square = sum_counts(
            family.log_masses(*scales), first, np.minimum(high, most), 1, 2
        )
        return first + mean, square - mean**2
    if not family.support.has_zero:
        return _moments_by_quantiles(family, low, high, scales)
    start = np.maximum(low, 0.0)  # an atom would put a kink in the quantile function
    share = np.exp(between(family, start, high, scales) - between(family, low, high, scales))
    positive = _moments_by_quantiles(family, start, high, scales)
    return mixture_moments((share, *positive), (1 - share, 0.0, 0.0))


class _Limited(Wrapper):
    """A wrapper with limits, which are the known values named in `sides`."""

    def __init__(self, inner: Family, sides: list[str], **traits: Any) -> None:
        super().__init__(inner, {"sides": sides, **traits}, known=sides)
        self.units = traits.get("units")

    def adapted_to(self, link: Link, tally: Tally) -> Family:
        units = (
            (float(tally.y.mean), float(tally.y.spread) or 1.0) if self.scale is IDENTITY else None
        )
        traits: dict[str, Any] = self.traits | {"units": units}
        if "censored" in self.known:
            traits["finished"] = max(1 - tally.flagged / tally.y.count, 0.01)
        return type(self)(self.inner.adapted_to(link, tally), **traits)

    def _limits(self, *scales: Any) -> tuple[Scales, Array, Array]:
        """The arguments of the inner family, and each row's two limits."""
        inner, own = self.split(*scales)
        given = {
            name.rpartition("_")[2]: v for name, v in zip(self.traits["sides"], own, strict=True)
        }
        zeros, floor = np.zeros_like(inner[0]), self.traits.get("floor", -np.inf)
        return inner, given.get("lower", floor) + zeros, given.get("upper", np.inf) + zeros

    def prepare(self, y: Array) -> Response:
        return y, *self.inner.prepare(y)


class Truncated(_Limited):
    """Only a y strictly between the limits can be seen. `floor` is a lower limit for all rows."""

    def __init__(self, inner: Family, sides: list[str], **traits: Any) -> None:
        super().__init__(inner, sides, **traits)
        # Towards a limit the density and the tail both vanish, and their derivatives cancel.
        if sides and type(inner).tail_derivatives is Family.tail_derivatives:
            self.tether = TETHER_FOR_DIFFERENCES

    def _interval(self, *scales: Any) -> tuple[Scales, Array, Array]:
        inner, low, high = self._limits(*scales)
        return inner, low, just_below(self.inner, high)

    def derivatives(self, response: Response, a: Array, b: Array, *further: Any) -> RowTerms:
        inner, low, high = self._interval(a, b, *further)
        lines = stacked(self, self.inner.derivatives(response[1:], *inner))
        return unstacked(self, lines - between(self.inner, low, high, inner, derivatives=True))

    def log_density(self, y: Array, a: Array, b: Array, *further: Any) -> Array:
        inner, low, high = self._interval(a, b, *further)
        values = self.inner.log_density(y, *inner) - between(self.inner, low, high, inner)
        return np.where((y > low) & (y <= high), values, -np.inf)

    def information(self, a: Array, b: Array, *further: Any) -> Information:
        # A stand-in: a normal that is truncated far out has 1 / z^2 of its variance left.
        inner, low, high = self._interval(a, b, *further)
        share = 1 / (1 - 2 * between(self.inner, low, high, inner))
        return _scaled(self.inner.information(*inner), share)

    def _tail(self, y: Array, scales: Scales, upper: bool, derivatives: bool) -> Array:
        inner, low, high = self._interval(*scales)
        some, whole = (y, high) if upper else (low, y), (low, high)
        return np.subtract(
            *(between(self.inner, *ends, inner, derivatives) for ends in (some, whole))
        )

    def log_tail(self, y: Array, a: Array, b: Array, *further: Any, upper: bool) -> Array:
        y = np.clip(y, *self._interval(a, b, *further)[1:])
        return np.minimum(self._tail(y, (a, b, *further), upper, False), 0.0)

    def tail_derivatives(self, y: Array, a: Array, b: Array, *further: Any, upper: bool) -> Any:
        y = np.clip(y, *self._interval(a, b, *further)[1:])
        return unstacked(self, self._tail(y, (a, b, *further), upper, True))

    def quantile(self, q: Array, a: Array, b: Array, *further: Any, upper: bool) -> Array:
        inner, low, high = self._interval(a, b, *further)
        return _quantile_between(
            self.inner, low, high, inner, *((1 - q, q) if upper else (q, 1 - q))
        )

    def sample(self, rng: np.random.Generator, a: Array, b: Array, *further: Any) -> Array:
        return self.quantile(rng.random(a.shape), a, b, *further, upper=False)

    def moments(self, *scales: Any) -> tuple[Array, Array]:
        inner, low, high = self._interval(*scales)
        return _moments_between(self.inner, low, high, inner)

    def moments_between(self, low: Array, high: Array, a: Array, b: Array, *further: Any) -> Any:
        inner, own_low, own_high = self._interval(a, b, *further)
        return _moments_between(
            self.inner, np.maximum(low, own_low), np.minimum(high, own_high), inner
        )

    def bounds(self, a: Array, b: Array, *further: Any) -> tuple[Any, Any]:
        inner, low, high = self._interval(a, b, *further)
        least, most = self.inner.bounds(*inner)
        return np.maximum(np.floor(low) + 1 if self.support.integer else low, least), np.minimum(
            high, most
        )


class Censored(_Limited):
    """A y beyond a limit is recorded at it. A row that is flagged as "censored" is at its own.

    Such a flag says how a row was observed, and nothing about a new one, so the distribution
    ignores it.
    """

    def __init__(self, inner: Family, sides: list[str], **traits: Any) -> None:
        super().__init__(inner, sides, **traits)
        self.is_simulable = "censored" not in sides
        self.mean_needs_dispersion = sides != ["censored"] or inner.mean_needs_dispersion
        self.mean_boundary = "a group whose responses are all censored"

    def unfinished(self, *known: Any) -> Any:
        return known[-1] == 1 if "censored" in self.known else False

    def _sides(self, y: Array, *scales: Any) -> tuple[Scales, Array, Array]:
        inner, low, high = self._limits(*scales)
        return inner, y <= low, (y >= high) | self.unfinished(*scales)

    def derivatives(self, response: Response, a: Array, b: Array, *further: Any) -> RowTerms:
        y = response[0]
        inner, below, above = self._sides(y, a, b, *further)
        lines = stacked(self, self.inner.derivatives(response[1:], *inner))
        for upper, rows, at in (False, below, y), (True, above, just_below(self.inner, y)):
            if rows.any():
                lines[:, rows] = tail_terms(self.inner, at[rows], on_rows(inner, rows), upper)
        return unstacked(self, lines)

    def log_density(self, y: Array, a: Array, b: Array, *further: Any) -> Array:
        inner, below, above = self._sides(y, a, b, *further)
        values = self.inner.log_density(y, *inner)
        for upper, rows, at in (False, below, y), (True, above, just_below(self.inner, y)):
            values[rows] = log_tail(self.inner, at[rows], on_rows(inner, rows), upper)
        low, high = self._limits(a, b, *further)[1:]
        return np.where((y < low) | (y > high), -np.inf, values)

    def information(self, a: Array, b: Array, *further: Any) -> Information:
        # A stand-in, which for the mean of a tobit is within a third of the truth.
        inner, low, high = self._limits(a, b, *further)
        seen = np.maximum(between(self.inner, low, just_below(self.inner, high), inner), -600.0)
        share = np.exp(seen) * (1 - seen) * self.traits.get("finished", 1.0)
        return _scaled(self.inner.information(*inner), share)

    def log_tail(self, y: Array, a: Array, b: Array, *further: Any, upper: bool) -> Array:
        inner, low, high = self._limits(a, b, *further)
        return log_tail(
            self.inner, np.where(y < low, -np.inf, np.where(y >= high, np.inf, y)), inner, upper
        )

    def quantile(self, q: Array, a: Array, b: Array, *further: Any, upper: bool) -> Array:
        inner, low, high = self._limits(a, b, *further)
        return np.clip(self.inner.quantile(q, *inner, upper=upper), low, high)

    def sample(self, rng: np.random.Generator, a: Array, b: Array, *further: Any) -> Array:
        inner, low, high = self._limits(a, b, *further)
        return np.clip(self.inner.sample(rng, *inner), low, high)

    def moments(self, *scales: Any) -> tuple[Array, Array]:
        inner, low, high = self._limits(*scales)
        if np.isinf([low, high]).all():
            return self.inner.mean(*inner), self.inner.variance(*inner)
        top = just_below(self.inner, high)
        pieces = itertools.pairwise([-np.inf, low, top, np.inf])
        below, seen, above = (
            np.exp(between(self.inner, start, end, inner)) for start, end in pieces
        )
        seen[seen < 1e-280] = 0.0  # its quantiles would underflow
        middle = _moments_between(self.inner, low, top, inner)
        return mixture_moments((below, low, 0.0), (seen, *middle), (above, high, 0.0))

    def bounds(self, a: Array, b: Array, *further: Any) -> tuple[Any, Any]:
        inner, low, high = self._limits(a, b, *further)
        least, most = self.inner.bounds(*inner)
        return np.maximum(low, least), np.minimum(high, most)

    def atoms(self, y: Array, a: Array, b: Array, *further: Any) -> Array:
        inner, below, above = self._sides(y, a, b, *further)
        return self.inner.atoms(y, *inner) | below | above
