"""What a family supplies.

A family works on its own scales: `a` is the mean parameter under its `scale` link, and `b` is
log(phi). With the default links these are the linear predictors, so no digits are lost on the
way. Any `further` parameters follow, each an array like those or a number for all rows.
Last come the `known` values of each row, such as its trials or its limits.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..tools.typing import Array
from .far_tails import LogMasses, far_tail
from .links import IDENTITY, LOG, Link
from .tally import Tally

# Below this log, a tail has lost digits or is about to.
_UNDERFLOW = -600.0

Response = tuple[Array, ...]
"""Functions of y alone, computed once for each data set."""
Scales = tuple[Any, ...]
"""A family's arguments: a, b, any further parameters, and any known values."""
Information = tuple[Any, ...]
"""Entries aa, ab, bb, then ac, bc, cc and so on: an array, a number, or None for zero."""


@cache
def entry_of(i: int, j: int) -> int:
    """Where the entry for two parameters stands in an `Information`."""
    return j * (j + 1) // 2 + i if i <= j else i * (i + 1) // 2 + j


def on_rows(scales: Scales, rows: Any) -> Scales:
    return tuple(values[rows] if getattr(values, "ndim", 0) else values for values in scales)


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
    is_mixing: bool = False
    """Whether it is the weight of a mixture, which can explain the zeros in several ways."""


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
    "Correct or leave out those rows; for exact zeros pass hurdle= or use family='tweedie', "
    "and for negative values family='normal'.",
    lower=0.0,
)
UNIT = Support(
    "strictly between 0 and 1",
    "Divide percentages by 100. For exact 0s pass hurdle=, and for 0s and 1s use "
    "family='binomial'; or move all values inwards with (y * (n - 1) + 0.5) / n.",
    lower=0.0,
    upper=1.0,
)

COUNTS = Support(
    "a count (0, 1, 2, ...)",
    "For a rate, pass the counts with exposure=; for amounts, use family='tweedie'.",
    lower=0.0,
    has_zero=True,
    integer=True,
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
    known: tuple[str, ...] = ()
    """The per-row options that follow the parameters."""
    options: tuple[str, ...] = ()
    """Those that the family's own model takes, beyond the names of `further`."""
    circular: bool = False
    has_dispersion: bool = True
    has_level: bool = True
    """Whether the data determine a constant phi, so that its part has an intercept."""
    is_limited: bool = False
    """Whether y is a limited view of a latent variable. REML then has no theory to stand on."""
    is_quasi: bool = False
    """Whether the log-density only serves to estimate the mean, and describes no distribution."""
    without_law: str = ""
    """For such a family, why it has no distribution and how to get one."""
    is_simulable: bool = True
    """Whether `sample` draws y as it was recorded."""
    nests: tuple[str, bool] | None = None
    """The family that a value of a constant phi gives, and whether that value is a boundary."""
    units: tuple[float, float] | None = None
    """A centre and a spread of y, where `a` is in its units and has a limit."""
    limits: tuple[int, ...] = ()
    """0 for a and 1 for b, if the density of some y has a positive limit as that goes to an end."""
    exact_information: bool = True
    """False where `information` only approximates the entries beyond the mean's."""
    exact_mean_information: bool = True
    mean_needs_dispersion: bool = False
    shortest_panel: int = 0
    """With fewer rows for each absorbed effect, the adjusted log phi is off by 0.05 or more."""
    cost: float = 1.0
    """The time that `derivatives` takes, as a multiple of the normal's, to budget restarts."""
    is_exponential: bool = False
    """Whether Var y = phi V(mu) as in a GLM, whose deviance is reported without phi."""
    is_thread_safe: bool = True
    has_artefacts: bool = False
    """Whether `artefact` can find any."""
    mean_boundary: str = "a group whose responses are all 0"
    dispersion_boundary: str = "the dispersion tends to 0 or to infinity"
    start_advice: str = ""
    tether: float = 1e-12
    """The pull that holds a fit short of a limit: four digits above the derivatives' rounding."""

    def state(self) -> Any:
        """What a saved file holds."""
        return self.name

    @property
    def core(self) -> "Family":
        """The family inside any wrappers."""
        return self

    @property
    def allows_reml(self) -> bool:
        return self.has_dispersion and not self.is_limited

    @property
    def can_collapse(self) -> bool:
        """Whether a row's likelihood can grow without bound, which a probability cannot."""
        return not (self.support.integer or self.is_quasi)

    def adapted(self, link: Link, y: Array, options: Mapping[str, Array]) -> "Family":
        """This family for a link and for the rows at hand."""
        return self.adapted_to(link, Tally.of(y, options))

    def adapted_to(self, link: Link, tally: Tally) -> "Family":
        return self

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
    def rough_dispersion(self, y: Array, a: Array, *known: Any) -> Array:
        """Values whose average is a start for phi."""

    def rough_mean(self, y: Array, *known: Any) -> Array:
        """Values near y that the mean parameter can take."""
        return y

    def mean(self, a: Array, b: Array, *further: Any) -> Array:
        """E y."""
        return self.scale.inverse(a)[0]

    def latent_mean(self, a: Array, b: Array, *further: Any) -> Array:
        """E y without any wrappers."""
        return self.mean(a, b, *further)

    def bounds(self, a: Array, b: Array, *further: Any) -> tuple[Any, Any]:
        """The ends of each row's range."""
        return self.support.lower, self.support.upper

    def atoms(self, y: Array, a: Array, b: Array, *further: Any) -> Array:
        """Whether each y has a probability of its own, and not a density."""
        return (y == 0) & self.support.has_zero | self.support.integer

    def unfinished(self, *known: Any) -> Any:
        """Whether a row's y is only known to lie above the recorded one."""
        return False

    def log_tail(self, y: Array, a: Array, b: Array, *further: Any, upper: bool) -> Array:
        """The log of `tail`, also where that underflows."""
        values = np.log(self.tail(y, a, b, *further, upper=upper))
        if len(far := np.flatnonzero(values < _UNDERFLOW)):
            values[far] = far_tail(self, y[far], on_rows((a, b, *further), far), upper)
        return values

    def tail_derivatives(self, y: Array, a: Array, b: Array, *further: Any, upper: bool) -> Any:
        """`RowTerms` of `log_tail` where those have a closed form, and otherwise None."""
        return None

    def moments_between(self, low: Array, high: Array, a: Array, b: Array, *further: Any) -> Any:
        """The mean and the variance given low < y <= high, if they have a closed form."""
        return None

    def log_masses(self, a: Array, b: Array, *further: Any) -> LogMasses:
        """`log_density` for many counts of each row, with what they share computed once."""

        def log_masses(rows: Array, y: Array) -> Array:
            scales = on_rows((a, b, *further), np.tile(rows, len(y)))
            return self.log_density(y.ravel(), *scales).reshape(y.shape)

        return log_masses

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
