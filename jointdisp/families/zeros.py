"""Inflation and hurdles: a mass at 0 with its own regression, around any family."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from ..tools.typing import Array
from .base import Family, Information, Parameter, Response, RowTerms, Scales, on_rows
from .events import blank, combined, log_tail, size_of, stacked, unstacked
from .limits import Truncated
from .links import LOGIT
from .wrapper import Wrapper, mixture_moments


class WithZeros(Wrapper):
    """With the chance pi y is 0, and otherwise from `rest`, which under a hurdle is never 0."""

    def __init__(self, inner: Family, option: str) -> None:
        event = "an extra zero" if option == "inflation" else "y = 0"
        parameter = Parameter(
            part="zero",
            name=option,
            lower=0.0,
            upper=1.0,
            start=0.25,
            link=LOGIT,
            at_boundary=f"the chance of {event} tends to 0 or to 1 in some rows (separation). "
            f"Merge such levels, or leave the term out of {option}=",
            meaning=f"The zero part models the logit of the chance of {event}.",
            scale=LOGIT,
            is_mixing=option == "inflation",
        )
        super().__init__(inner, {"option": option}, (parameter,))
        self.support = replace(inner.support, has_zero=True)
        self.is_hurdle = option == "hurdle"
        self.rest = (
            Truncated(inner, [], floor=0.0) if self.is_hurdle and self.support.integer else inner
        )
        self.exact_information = self.exact_mean_information = self.rest.exact_information
        self.mean_needs_dispersion = self.rest.mean_needs_dispersion

    def _split(self, *scales: Any) -> tuple[Scales, Array]:
        inner, (logit,) = self.split(*scales)
        return inner, logit

    def prepare(self, y: Array) -> Response:
        # Under a hurdle a zero says nothing about the rest, and any other value can stand in.
        filler = 1.0 if self.support.integer else 0.5
        return y, *self.rest.prepare(np.where(y == 0, filler, y) if self.is_hurdle else y)

    def _with_chance(self, rest: Array | None, logit: Array) -> Array:
        """The stacked terms of log pi, or with those of `rest`, of log(1 - pi) plus them."""
        size, sign, lines = size_of(self), 1 if rest is None else -1, blank(self, len(logit))
        lines[0], lines[size] = special.log_expit(sign * logit), sign * special.expit(-sign * logit)
        lines[-1] = special.expit(logit) * special.expit(-logit)
        if rest is not None:
            lines[:size] += rest[:size]
            lines[1 + size : -size] = rest[size:]
        return lines

    def derivatives(self, response: Response, a: Array, b: Array, *further: Any) -> RowTerms:
        (inner, logit), zero = self._split(a, b, *further), response[0] == 0
        rest = stacked(self.rest, self.rest.derivatives(response[1:], *inner))
        lines, mass = self._with_chance(rest, logit), self._with_chance(None, logit[zero])
        lines[:, zero] = mass if self.is_hurdle else combined(self, mass, lines[:, zero], 1)
        return unstacked(self, lines)

    def information(self, a: Array, b: Array, *further: Any) -> Information:
        """That of knowing where each zero came from, less what is lost by not knowing (Louis)."""
        inner, logit = self._split(a, b, *further)
        chance, other, size = special.expit(logit), special.expit(-logit), size_of(self)
        entries = [other * (0.0 if v is None else v) for v in self.rest.information(*inner)]
        whole = np.array([*entries, *[np.zeros_like(a)] * (size - 1), chance * other])
        if self.is_hurdle:
            return tuple(whole)
        zero = self.rest.derivatives(self.rest.prepare(np.zeros_like(a)), *inner)
        weight = chance * special.expit(zero.loglike - logit)
        gap, (second, first) = np.array([*zero.gradient, -np.ones_like(a)]), np.tril_indices(size)
        left = whole - weight * gap[first] * gap[second]
        # Where the inner information is only a stand-in, more than all of it may seem lost.
        return tuple(np.where((first == second)[:, None], np.maximum(left, 1e-6 * whole), left))

    def log_tail(self, y: Array, a: Array, b: Array, *further: Any, upper: bool) -> Array:
        inner, logit = self._split(a, b, *further)
        rest = special.log_expit(-logit) + log_tail(self.rest, y, inner, upper)
        return rest if upper else np.logaddexp(special.log_expit(logit), rest)

    def quantile(self, q: Array, a: Array, b: Array, *further: Any, upper: bool) -> Array:
        inner, logit = self._split(a, b, *further)
        q = (q if upper else q - special.expit(logit)) / special.expit(-logit)
        y, rows = np.zeros_like(q), (q > 0) & (q < 1)
        y[rows] = self.rest.quantile(q[rows], *on_rows(inner, rows), upper=upper)
        return y

    def sample(self, rng: np.random.Generator, a: Array, b: Array, *further: Any) -> Array:
        inner, logit = self._split(a, b, *further)
        return np.where(
            rng.random(a.shape) < special.expit(logit), 0.0, self.rest.sample(rng, *inner)
        )

    def moments(self, *scales: Any) -> tuple[Array, Array]:
        inner, logit = self._split(*scales)
        rest = special.expit(-logit), self.rest.mean(*inner), self.rest.variance(*inner)
        return mixture_moments(rest, (special.expit(logit), 0.0, 0.0))

    def atoms(self, y: Array, a: Array, b: Array, *further: Any) -> Array:
        return (y == 0) | self.support.integer

    def _without_zeros(self, y: Array) -> Array:
        return y if self.support.integer or not y.any() else np.where(y == 0, y[y > 0].mean(), y)

    def rough_mean(self, y: Array, *known: Any) -> Array:
        return super().rough_mean(self._without_zeros(y), *known)

    def rough_dispersion(self, y: Array, a: Array, *known: Any) -> Array:
        values = super().rough_dispersion(self._without_zeros(y), a, *known)
        return np.where(y > 0, values, values[y > 0].mean()) if y.any() else values
