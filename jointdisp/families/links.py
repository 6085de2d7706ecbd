"""Link functions, with the two derivatives of their inverses and without clipping."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ..storage.encoding import Captured
from ..tools.naming import choose
from ..tools.typing import Array

Curve = tuple[Array, Array, Array]
"""A function's value and its first two derivatives."""


class Link(ABC):
    """g, where g(parameter) is the linear predictor."""

    name: str

    @abstractmethod
    def __call__(self, value: Any) -> Array:
        """g(value)."""

    @abstractmethod
    def inverse(self, eta: Array) -> Curve:
        """The inverse of g and its derivatives; NaN outside its domain."""

    def state(self) -> Any:
        """What `get_link` takes to make this link again."""
        return self.name


@dataclass(frozen=True)
class _Named(Link):
    name: str
    forward: Callable[[Any], Array]
    backward: Callable[[Array], Curve]

    def __call__(self, value: Any) -> Array:
        return self.forward(value)

    def inverse(self, eta: Array) -> Curve:
        return self.backward(eta)

    def __reduce__(self) -> tuple[Any, ...]:
        return get_link, (self.name,)


@dataclass(frozen=True)
class Power(Link):
    """g(value) = value ** exponent."""

    exponent: float
    name: str

    def __call__(self, value: Any) -> Array:
        return np.power(value, self.exponent)

    def inverse(self, eta: Array) -> Curve:
        root = 1 / self.exponent
        # Other powers of a negative predictor would be undefined or ambiguous.
        value = np.power(eta if root == -1 else np.where(eta > 0, eta, np.nan), root)
        slope = root * value / eta
        return value, slope, (root - 1) * slope / eta

    def state(self) -> Any:
        return {"power": self.exponent}


@dataclass(frozen=True)
class Interval(Link):
    """The logit of a value's position between two bounds."""

    lower: float
    upper: float
    name: str = "interval"

    def __call__(self, value: Any) -> Array:
        return special.logit((value - self.lower) / (self.upper - self.lower))

    def inverse(self, eta: Array) -> Curve:
        width = self.upper - self.lower
        share, slope, bend = _logistic(eta)
        return self.lower + width * share, width * slope, width * bend


@dataclass(frozen=True)
class _Foreign(Link):
    """Any object with the interface of a statsmodels link."""

    link: Captured
    name: str

    def __call__(self, value: Any) -> Array:
        return self.link.value(value)

    def inverse(self, eta: Array) -> Curve:
        link = self.link.value
        return link.inverse(eta), link.inverse_deriv(eta), link.inverse_deriv2(eta)

    def state(self) -> Any:
        return self.link


def _exponential(eta: Array) -> Curve:
    value = np.exp(eta)
    return value, value, value


def _logistic(eta: Array) -> Curve:
    value, rest = special.expit(eta), special.expit(-eta)
    return value, value * rest, value * rest * (rest - value)


def _normal_cdf(eta: Array) -> Curve:
    density = np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi)
    return special.ndtr(eta), density, -eta * density


def _gumbel_min_cdf(eta: Array) -> Curve:
    hazard = np.exp(eta)
    density = np.exp(eta - hazard)
    return -np.expm1(-hazard), density, density * (1 - hazard)


def _gumbel_max_cdf(eta: Array) -> Curve:
    _, density, bend = _gumbel_min_cdf(-eta)
    return np.exp(-np.exp(-eta)), density, -bend


def _double_arctan(eta: Array) -> Curve:
    slope = 2 / (1 + eta**2)
    return 2 * np.arctan(eta), slope, -eta * slope**2


def _cauchy_cdf(eta: Array) -> Curve:
    angle, slope, bend = _double_arctan(eta)
    return 0.5 + angle / (2 * np.pi), slope / (2 * np.pi), bend / (2 * np.pi)


def _one_minus_exponential(eta: Array) -> Curve:
    return -np.expm1(eta), -np.exp(eta), -np.exp(eta)


IDENTITY = _Named("identity", np.asarray, lambda eta: (eta, np.ones_like(eta), np.zeros_like(eta)))
LOG = _Named("log", np.log, _exponential)
LOGIT = _Named("logit", special.logit, _logistic)
TAN_HALF = _Named("tan_half", lambda angle: np.tan(angle / 2), _double_arctan)
_POWER_NAMES = {0.5: "sqrt", -1.0: "inverse", -2.0: "inverse_squared"}
LINKS: dict[str, Link] = {
    link.name: link
    for link in (
        IDENTITY,
        LOG,
        LOGIT,
        _Named("probit", special.ndtri, _normal_cdf),
        _Named("cloglog", lambda p: np.log(-np.log1p(-p)), _gumbel_min_cdf),
        _Named("loglog", lambda p: -np.log(-np.log(p)), _gumbel_max_cdf),
        _Named("cauchy", lambda p: np.tan(np.pi * (p - 0.5)), _cauchy_cdf),
        _Named("logc", lambda p: np.log1p(-p), _one_minus_exponential),
        *(Power(exponent, name) for exponent, name in _POWER_NAMES.items()),
        TAN_HALF,
    )
}
PROBABILITY_LINKS = ("logit", "probit", "cloglog", "loglog", "cauchy", "logc")
_ALIASES = {
    "inverse_power": "inverse",
    "reciprocal": "inverse",
    "cauchit": "cauchy",
    "arctan": "tan_half",
    "atan": "tan_half",
}


def _power_link(exponent: float) -> Link:
    if exponent in (0, 1):
        return IDENTITY if exponent else LOG
    return Power(float(exponent), _POWER_NAMES.get(exponent, f"power({exponent:g})"))


def get_link(link: Any, option: str = "link") -> Link:
    """A link from its name, a statsmodels link object, or its own `state`."""
    if isinstance(link, Link):
        return link
    if isinstance(link, dict):
        return _power_link(link["power"])
    if isinstance(link, Captured):
        return _Foreign(link, link.name)
    if isinstance(link, type):
        raise TypeError(f"{option} needs an instance; write {link.__name__}().")
    if not hasattr(link, "inverse_deriv2"):
        return LINKS[choose(link, LINKS, option, _ALIASES)]
    name = type(link).__name__
    if type(link).__module__.startswith("statsmodels."):
        if hasattr(link, "power"):
            return _power_link(link.power)
        if name.lower() in LINKS:
            return LINKS[name.lower()]
    return _Foreign(Captured(name, link), name)


def rescale(eta: Array, link: Link, scale: Link) -> Curve:
    """scale(inverse of link at eta), with its derivatives in eta."""
    value, slope, bend = link.inverse(eta)
    if scale is IDENTITY:
        return value, slope, bend
    if scale is LOG:
        outer, outer_bend = 1 / value, -1 / value**2
    else:
        outer = 1 / (value * (1 - value))
        outer_bend = (2 * value - 1) * outer**2
    return scale(value), outer * slope, outer_bend * slope**2 + outer * bend


def edges_of(link: Link, scale: Link) -> tuple[float, ...]:
    """Where a linear predictor under `link` takes a parameter out of the range of `scale`."""
    if scale is IDENTITY:
        return (0.0,) if isinstance(link, Power) else ()
    ends = np.asarray(link(np.array([0.0, np.inf if scale is LOG else 1.0])), dtype=float)
    return tuple(ends[np.isfinite(ends)].tolist())
