"""The binomial family with a scaled latent error, and its quasi-likelihood for shares."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from ..tools.typing import Array
from .base import COUNTS, Family, Information, Response, RowTerms, Support
from .counts import CountFamily
from .links import LOGIT, Link, get_link
from .location_scale import in_scales, log_link_tail
from .special_functions import saturated_poisson
from .tally import Tally

SUCCESSES = replace(
    COUNTS, remedy="With trials=, y counts the successes: multiply a share by them."
)
_BINARY = Support(
    "0, 1 or a share between them",
    "For a number of successes pass trials=, and divide percentages by 100.",
    lower=0.0,
    upper=1.0,
    has_zero=True,
    integer=True,
)
# The ends are moved just outside, since a support without integers is open.
_SHARES = replace(_BINARY, upper=np.nextafter(1.0, 2.0), integer=False)


def log_choose(n: Array, y: Array) -> Array:
    n = n + np.zeros_like(y)
    entropy = special.xlogy(y, y / n) + special.xlogy(n - y, (n - y) / n)
    return saturated_poisson(y) + saturated_poisson(n - y) - saturated_poisson(n) - entropy


class SuccessFamily(CountFamily):
    """Successes in a known number of trials."""

    options = ("trials",)
    known: tuple[str, ...] = ("trials",)
    support = SUCCESSES
    scale: Link = LOGIT
    limits = (0, 1)
    mean_boundary = "a group with no success, or no failure (separation)"

    def _trials(self, known: tuple[Any, ...]) -> Any:
        return known[0] if self.known else 1.0

    def bounds(self, a: Array, b: Array, *further: Any) -> tuple[Any, Any]:
        return 0.0, self._trials(further)

    def rough_mean(self, y: Array, *known: Any) -> Array:
        return (y + 0.25) / (self._trials(known) + 0.5)


class Binomial(SuccessFamily):
    """P = F(a / sqrt(phi)). The link is the family's own scale, so that a is x'beta."""

    name = "binomial"
    aliases = ("bernoulli", "binary")
    has_level, is_limited, mean_needs_dispersion = False, True, True
    cost = 2.0
    without_law = (
        "the quasi-likelihood for shares has only a mean. For one, use family='beta' with "
        "hurdle=, or 'normal' with censor=(0, 1)."
    )
    dispersion_boundary = (
        "the latent error vanishes in rows that the mean separates, or drowns the mean; or the "
        "mean varies too little to tell the two parts apart"
    )

    def __init__(self, link: Any = LOGIT, counts: bool = False, shares: bool = False) -> None:
        self.scale, self.known = get_link(link), ("trials",) * counts
        self.support = SUCCESSES if counts else _SHARES if shares else _BINARY
        self.is_quasi, self.is_simulable = shares, not shares
        self.variance_formula = f"{'E y' if shares else 'P(success)'} = F(x'b / sqrt(phi))"

    def state(self) -> Any:
        traits = {"counts": bool(self.known), "shares": self.is_quasi}
        return {"name": self.name, "link": self.scale.state(), **traits}

    def adapted_to(self, link: Link, tally: Tally) -> Family:
        ends = link.inverse(np.array([-1e9, 1e9]))[0]
        if not np.allclose(ends, [0, 1], atol=1e-3):
            cdfs = ", ".join(repr(n) for n in ("logit", "probit", "cloglog", "loglog", "cauchy"))
            raise ValueError(
                f"family='binomial' needs a link whose inverse is a cdf, which link={link.name!r} "
                f"is not. Use {cdfs}, or a statsmodels CDFLink."
            )
        return Binomial(link, tally.has_trials, not tally.has_trials and tally.fractions > 0)

    def _curves(self, a: Array, b: Array) -> tuple[Array, Array, Any, Any]:
        slope = np.exp(-b / 2)
        z = a * slope
        return z, slope, log_link_tail(self.scale, z, False), log_link_tail(self.scale, z, True)

    def derivatives(self, response: Response, a: Array, b: Array, *further: Any) -> RowTerms:
        (y,), n = response, self._trials(further)
        z, slope, success, failure = self._curves(a, b)
        value, first, second = (
            np.where(y > 0, y * up, 0.0) + np.where(y < n, (n - y) * down, 0.0)
            for up, down in zip(success, failure, strict=True)
        )
        return in_scales(
            z, slope, (value + log_choose(n, y) if self.known else value, first, second)
        )

    def information(self, a: Array, b: Array, *further: Any) -> Information:
        z, slope, success, failure = self._curves(a, b)
        weight = np.nan_to_num(-self._trials(further) * success[1] * failure[1])
        return weight * slope**2, -weight * slope * z / 2, weight * z**2 / 4

    def _chances(self, a: Array, b: Array) -> tuple[Array, Array]:
        success, failure = self._curves(a, b)[2:]
        return np.exp(success[0]), np.exp(failure[0])

    def mean(self, a: Array, b: Array, *further: Any) -> Array:
        return self._trials(further) * self._chances(a, b)[0]

    def variance(self, a: Array, b: Array, *further: Any) -> Array:
        return self._trials(further) * np.multiply(*self._chances(a, b))

    def tail(self, y: Array, a: Array, b: Array, *further: Any, upper: bool) -> Array:
        left, (success, failure) = self._trials(further) - y, self._chances(a, b)
        # Use whichever of p and 1 - p is small, since the other is rounded.
        by_success = (special.betainc if upper else special.betaincc)(y + 1, left, success)
        by_failure = (special.betaincc if upper else special.betainc)(left, y + 1, failure)
        return np.where(left <= 0, 1.0 - upper, np.where(success < 0.5, by_success, by_failure))

    def sample(self, rng: np.random.Generator, a: Array, b: Array, *further: Any) -> Array:
        return rng.binomial(np.int64(self._trials(further)), self._chances(a, b)[0]).astype(float)

    def rough_dispersion(self, y: Array, a: Array, *known: Any) -> Array:
        return np.ones_like(y)

    def saturated(self, y: Array, b: Array, *further: Any) -> Array:
        return self.scale(np.clip(y / self._trials(further), 1e-15, 1 - 1e-15)) * np.exp(b / 2)
