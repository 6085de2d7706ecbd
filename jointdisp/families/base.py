"""What a family supplies.

A family works on its own scales: `a` is the mean parameter under its `scale` link, and `b` is
log(phi). With the default links these are the linear predictors, so no digits are lost on the
way. Any `further` parameters follow, each an array like those or a number for all rows.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..tools.typing import Array
from .links import IDENTITY, LOG, Curve, Link

Response = tuple[Array, ...]
"""Functions of y alone, computed once for each data set."""
Scales = tuple[Any, ...]
"""A family's arguments: a, b and any further parameters."""
Information = tuple[Any, ...]
"""Entries aa, ab, bb, then ac, bc, cc and so on: an array, a number, or None for zero."""


def entry_of(i: int, j: int) -> int:
    """Where the entry for two parameters stands in an `Information`."""
    return j * (j + 1) // 2 + i if i <= j else i * (i + 1) // 2 + j


def on_rows(scales: Scales, rows: Any) -> Scales:
    return tuple(values[rows] if np.ndim(values) else values for values in scales)


class RowTerms(NamedTuple):
    """For each row: the log-density, its gradient in the parameters, and minus its Hessian."""

    loglike: Array
    gradient: tuple[Array, ...]
    information: Information
    majorizer: Array | None = None
    """Weights that make a least-squares step for the mean safe, where the expected ones do not."""


@dataclass(frozen=True)
class Parameter:
    """One beyond the mean and the dispersion."""

    part: str
    name: str
    """The model's option that fixes it, or gives its formula."""
    lower: float
    upper: float
    start: float
    link: Link
    """Maps the range searched to the whole line."""
    at_boundary: str
    rival_start: float | None = None
    """Where the likelihood tends to have further maxima."""
    meaning: str = ""
    """What a summary says of its regression. Without this, it can have none."""
    scale: Link = IDENTITY


@dataclass(frozen=True)
class Support:
    """The values that a response can take, and what to do about others."""

    description: str
    remedy: str
    lower: float = -np.inf
    upper: float = np.inf
    has_zero: bool = False
    integer: bool = False

    def contains(self, y: Array) -> Array:
        if self.integer:
            return (y >= self.lower) & (y <= self.upper) & (y == np.floor(y)) & np.isfinite(y)
        return ((y > self.lower) & (y < self.upper)) | ((y == 0) & self.has_zero)


REAL = Support("finite", "Correct or leave out those rows.")
POSITIVE = Support(
    "above 0",
    "Correct or leave out those rows; for exact zeros use family='tweedie', "
    "and for negative values family='normal'.",
    lower=0.0,
)
UNIT = Support(
    "strictly between 0 and 1",
    "Divide percentages by 100. Model exact 0s and 1s separately, or move all values inwards "
    "with (y * (n - 1) + 0.5) / n and check how much the fit depends on that.",
    lower=0.0,
    upper=1.0,
)


class Family(ABC):
    """A distribution with a mean parameter and a dispersion."""

    name: str
    aliases: tuple[str, ...] = ()
    variance_formula: str
    support: Support
    scale: Link
    default_link: Link | None = None
    """None means `scale`."""
    further: tuple[Parameter, ...] = ()
    circular: bool = False
    limits: tuple[int, ...] = ()
    """0 for a and 1 for b, if the density of some y has a positive limit as that goes to an end."""
    exact_information: bool = True
    """False where `information` only approximates the entries beyond the mean's."""
    mean_needs_dispersion: bool = False
    cost: float = 1.0
    """The time that `derivatives` takes, as a multiple of the normal's, to budget restarts."""
    dispersion_boundary: str = "the dispersion tends to 0 or to infinity"
    start_advice: str = ""
    tether: float = 1e-12
    """The pull that holds a fit short of a limit: four digits above the derivatives' rounding."""

    def state(self) -> Any:
        """What a saved file holds."""
        return self.name

    def prepare(self, y: Array) -> Response:
        """Whatever `derivatives` needs of y."""
        return (y,)

    @abstractmethod
    def derivatives(self, response: Response, a: Array, b: Array, *further: Any) -> RowTerms:
        """The log-density with its first and second derivatives."""

    def log_density(self, y: Array, a: Array, b: Array, *further: Any) -> Array:
        return self.derivatives(self.prepare(y), a, b, *further).loglike

    @abstractmethod
    def information(self, a: Array, b: Array, *further: Any) -> Information:
        """The expected information."""

    @abstractmethod
    def variance(self, a: Array, b: Array, *further: Any) -> Array:
        """Var y."""

    @abstractmethod
    def tail(self, y: Array, a: Array, b: Array, *further: Any, upper: bool) -> Array:
        """P(Y <= y), or P(Y > y) if `upper`, for y in the support."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, a: Array, b: Array, *further: Any) -> Array:
        """One draw for each row."""

    @abstractmethod
    def rough_dispersion(self, y: Array, a: Array) -> Array:
        """Values whose average is a start for phi."""

    def rough_mean(self, y: Array) -> Array:
        """Values near y that the mean parameter can take."""
        return y

    def mean(self, a: Array, b: Array, *further: Any) -> Array:
        """E y."""
        return self.scale.inverse(a)[0]

    def residual(self, y: Array, mean: Array) -> Array:
        return y - mean

    def has_mean(self, *further: Any) -> Any:
        """False where `mean` gives only a centre."""
        return True

    def moment_caveat(self, which: str, *further: Any) -> str | None:
        """What a caller who asks for the "mean" or the "var" must be told."""
        return None

    def artefact(self, y: Array, scales: Callable[[], Scales]) -> str | None:
        """What a caller must be told if a fit owes its likelihood to a quirk of the density."""
        return None

    def quantile(self, q: Array, a: Array, b: Array, *further: Any, upper: bool) -> Array:
        """The inverse of `tail`, for 0 < q < 1, by Newton's method inside a bracket."""
        q, a, b = (np.ravel(values) for values in np.broadcast_arrays(q, a, b))
        x = a.astype(float)
        step = np.minimum(self.information(a, b, *further)[0] ** -0.5, 2.0)
        low, high = np.full_like(x, -np.inf), np.full_like(x, np.inf)
        todo = np.arange(len(x))
        for _ in range(200):
            here, scales = x[todo], on_rows((a, b, *further), todo)
            y, slope, _ = self.scale.inverse(here)
            tail = self.tail(y, *scales, upper=upper)
            # In logs, Newton's method is as quick in the far tails as in the middle.
            excess = np.log(tail / q[todo]) * (-1 if upper else 1)
            density = np.exp(self.log_density(y, *scales))
            low[todo] = np.where(excess < 0, here, low[todo])
            high[todo] = np.where(excess < 0, high[todo], here)
            move = -excess * tail / (density * slope)
            reach = step[todo] + np.abs(here - a[todo])
            trusted = (here + move >= low[todo]) & (here + move <= high[todo])
            trusted &= (np.abs(move) <= reach) & (np.abs(move) < (high - low)[todo] / 2)
            halfway = np.clip((low + high)[todo] / 2, here - reach, here + reach)
            x[todo] = np.where(trusted, here + move, halfway)
            resolution = 1e-12 * step[todo] + 4 * np.spacing(np.abs(here))
            todo = todo[np.abs(x[todo] - here) > resolution]
            if not len(todo):
                break
        return self.scale.inverse(x)[0]

    def saturated(self, y: Array, b: Array, *further: Any) -> Array:
        """The `a` at which each row's log-density is largest."""
        return np.where(y == 0, -1e5, self.scale(y)) if self.scale is LOG else self.scale(y)


class DispersionFamily(Family):
    """A proper dispersion model: log f = c(y) + n(b) - h(y, a) / phi.

    `prepare` returns y on the family's scale first, and c(y) last.
    """

    scale: Link = IDENTITY

    @abstractmethod
    def half_deviance(self, response: Response, a: Array) -> tuple[Array, Any, Any]:
        """h with its first and second derivatives in a."""

    @abstractmethod
    def mean_information(self, a: Array, precision: Array) -> Array:
        """The expected information for a, given 1 / phi."""

    def normalizer(self, b: Array, precision: Array) -> Curve | tuple[Array, float, float]:
        """n with its first and second derivatives in b."""
        return -0.5 * b, -0.5, 0.0

    def derivatives(self, response: Response, a: Array, b: Array, *further: Any) -> RowTerms:
        precision = np.exp(-b)
        half, slope, bend = self.half_deviance(response, a)
        value, first, second = self.normalizer(b, precision)
        misfit = precision * half
        score = -precision * slope
        return RowTerms(
            response[-1] + value - misfit,
            (score, misfit + first),
            (precision * bend, score, misfit - second),
        )

    def information(self, a: Array, b: Array, *further: Any) -> Information:
        precision = np.exp(-b)
        _, first, second = self.normalizer(b, precision)
        return self.mean_information(a, precision), None, -first - second

    def rough_dispersion(self, y: Array, a: Array) -> Array:
        return 2 * self.half_deviance(self.prepare(y), a)[0]
