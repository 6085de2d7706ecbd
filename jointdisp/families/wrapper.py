"""What the families share that wrap another."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from ..tools.typing import Array
from .base import Family, Parameter, Scales
from .events import size_of
from .links import Link
from .tally import Tally

_INHERITED = (
    "name variance_formula support scale default_link has_dispersion has_level nests units "
    "is_simulable mean_boundary dispersion_boundary start_advice"
)


class Wrapper(Family):
    """Its own parameters follow those of `inner`, and its own known values follow theirs."""

    KINDS: ClassVar[dict[str, Any]] = {}
    is_limited = mean_needs_dispersion = True
    exact_information = exact_mean_information = False

    def __init_subclass__(cls) -> None:
        Wrapper.KINDS[cls.__name__] = cls

    def __init__(
        self,
        inner: Family,
        traits: dict[str, Any],
        further: tuple[Parameter, ...] = (),
        known: Any = (),
    ) -> None:
        vars(self).update({name: getattr(inner, name) for name in _INHERITED.split()})
        self.inner, self.traits, self.is_thread_safe = inner, traits, inner.is_thread_safe
        self.further, self.known = (*inner.further, *further), (*inner.known, *known)
        self.limits = tuple({0, 1, *inner.limits, *range(size_of(inner), size_of(self))})
        # Mixing or dividing probabilities costs the derivatives a digit.
        self.cost, self.tether = 4 * inner.cost, max(inner.tether, 1e-11)

    def state(self) -> Any:
        return {"wrapper": type(self).__name__, "inner": self.inner.state(), **self.traits}

    @property
    def core(self) -> Family:
        return self.inner.core

    def adapted_to(self, link: Link, tally: Tally) -> Family:
        return Wrapper.KINDS[type(self).__name__](self.inner.adapted_to(link, tally), **self.traits)

    def split(self, *scales: Any) -> tuple[Scales, Scales]:
        """The arguments of the inner family, and the others."""
        first, second = size_of(self.inner), size_of(self)
        stop = second + len(self.inner.known)
        return (*scales[:first], *scales[second:stop]), (*scales[first:second], *scales[stop:])

    def tail(self, y: Array, a: Array, b: Array, *further: Any, upper: bool) -> Array:
        return np.exp(self.log_tail(y, a, b, *further, upper=upper))

    def moments(self, *scales: Any) -> tuple[Array, Array]:
        """The mean and the variance."""
        raise NotImplementedError

    def mean(self, a: Array, b: Array, *further: Any) -> Array:
        return self.moments(a, b, *further)[0]

    def variance(self, a: Array, b: Array, *further: Any) -> Array:
        return self.moments(a, b, *further)[1]

    def latent_mean(self, a: Array, b: Array, *further: Any) -> Array:
        return self.inner.latent_mean(*self.split(a, b, *further)[0])

    def moment_caveat(self, which: str, *further: Any) -> str | None:
        inner = self.split(0.0, 0.0, *further)[0]
        is_bounded = np.isfinite(
            np.subtract(*self.bounds(np.zeros(1), np.zeros(1), *further))
        ).all()
        if which == "latent" or is_bounded or not self.inner.moment_caveat(which, *inner[2:]):
            return self.inner.moment_caveat(which, *inner[2:]) if which == "latent" else None
        return f"The tails are so heavy that the {which} is not finite. Use prediction intervals."

    def bounds(self, a: Array, b: Array, *further: Any) -> tuple[Any, Any]:
        return self.inner.bounds(*self.split(a, b, *further)[0])

    def atoms(self, y: Array, a: Array, b: Array, *further: Any) -> Array:
        return self.inner.atoms(y, *self.split(a, b, *further)[0])

    def rough_mean(self, y: Array, *known: Any) -> Array:
        return self.inner.rough_mean(y, *known[: len(self.inner.known)])

    def rough_dispersion(self, y: Array, a: Array, *known: Any) -> Array:
        return self.inner.rough_dispersion(y, a, *known[: len(self.inner.known)])

    def artefact(self, y: Array, scales: Callable[[], Scales]) -> str | None:
        return self.inner.artefact(y, lambda: self.split(*scales())[0])


def mixture_moments(*components: tuple[Any, Any, Any]) -> tuple[Array, Array]:
    """The mean and the variance of a mixture, from each component's chance, mean and variance."""

    def total(values: Any) -> Array:
        pairs = zip(components, values, strict=True)
        return np.sum([np.where(c[0] == 0, 0.0, c[0] * value) for c, value in pairs], axis=0)

    mean = total(mean for _, mean, _ in components)
    return mean, total(variance + (own - mean) ** 2 for _, own, variance in components)
