"""A family of the caller's own, from a function that returns a frozen SciPy distribution."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special, stats

from ..storage.encoding import Captured
from ..tools.parallel import numerics
from ..tools.typing import Array
from .base import Family, Information, Response, RowTerms, Support
from .differences import LONGEST_STEP, TETHER_FOR_DIFFERENCES, differentiate, saturated_by_newton
from .lattice import Lattice
from .links import IDENTITY, LOG, LOGIT, PROBABILITY_LINKS, Link, get_link

# Values of a and of phi at which the function is tried out. It need not accept them all.
_PROBES = np.repeat([0.4, 1.7], 3), np.log([0.03, 0.6, 3.5] * 2)
# Gauss and Hermite's rule on the normal scores of y; it is exact for the normal's information.
_SCORES, _SCORE_WEIGHTS = np.polynomial.hermite_e.hermegauss(20)
_COUNT_NODES = 80
# Below this product of phi and a count, the log of its probability is all but a cubic in phi.
_NEAR_LIMIT = 1e-3
# The mean score of a lost mass below this cannot be told from the error of the rule.
_LEAST_LOST = 1e-4


class CustomFamily:
    r"""A family from a function of :math:`\mu` and :math:`\phi`.

    A row's log-likelihood is ``distribution(mu, phi).logpdf(y)``, or ``logpmf``. Its derivatives
    are numerical, and the expected information comes from quadrature.

    Parameters
    ----------
    name : str
        For summaries and messages.
    distribution : callable
        From arrays `mu` and `phi` to a frozen SciPy distribution, continuous or discrete. Its
        log-density must be smooth in both, and a larger `phi` should mean more spread. Results can
        be saved if the function can be imported.
    link : str or statsmodels link
        The default link of :math:`\mu`, which need not be the mean. "log" keeps it positive, and
        "logit" between 0 and 1.

    Examples
    --------
    >>> import numpy as np
    >>> import scipy.stats
    >>> import statsmodels.api as sm
    >>> import jointdisp as jdm
    >>> def logistic(mu, phi):
    ...     return scipy.stats.logistic(mu, np.sqrt(phi))
    >>> family = jdm.CustomFamily("logistic", logistic)
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> result = jdm.from_formula("foodexp ~ income | np.log(income)", engel, family).fit()
    >>> print(f"{result.params['income']:.2f}")
    0.59
    """

    def __init__(self, name: str, distribution: Callable[..., Any], link: Any = "identity") -> None:
        if not isinstance(name, str) or not callable(distribution):
            raise TypeError("CustomFamily takes a name, and then a function of mu and phi.")
        self.name, self.distribution, self.link = name, distribution, link
        function = Captured(getattr(distribution, "__name__", name), distribution)
        self._family = _examined(FrozenFamily(name, function, get_link(link)))

    def __repr__(self) -> str:
        return f"<CustomFamily {self.name!r}>"


class FrozenFamily(Family):
    """`traits` are what `_examined` found, so that a saved file opens without the function."""

    cost = 30.0
    is_thread_safe = False  # the caller's function may not be, and the lattices grow
    tether = TETHER_FOR_DIFFERENCES

    def __init__(self, name: str, function: Captured, link: Link, **traits: Any) -> None:
        self.name, self.function, self.default_link, self.traits = name, function, link, traits
        self.scale = LOG if link is LOG else LOGIT if link.name in PROBABILITY_LINKS else IDENTITY
        self.variance_formula = f"y ~ {function.name}(mu, phi), a SciPy {traits.get('kind')}"
        self.mean_needs_dispersion = not traits.get("mu_is_mean", False)
        lower, upper = traits.get("ends", (-np.inf, np.inf))
        integer = traits.get("integer", False)
        values = "a whole number from {:g} to {:g}" if integer else "between {:g} and {:g}"
        remedy = "Correct or leave out those rows, or return a distribution that allows them."
        self.support = Support(values.format(lower, upper), remedy, lower, upper, integer=integer)
        self.support = replace(self.support, has_zero=integer and lower <= 0 <= upper)
        self.start_advice = (
            f" Check that the function of family={name!r} gives no NaN, and a support with y in it."
        )
        self.limits = (0, 1) if integer else ()
        self._lattices = [Lattice(partial(self._tabulated, sign)) for sign in (-1, 1)]

    def state(self) -> Any:
        assert self.default_link is not None
        return {
            "name": self.name,
            "function": self.function,
            "link": self.default_link.state(),
            **self.traits,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> FrozenFamily:
        return cls(link=get_link(state.pop("link")), **state)

    def frozen(self, a: Array, b: Array) -> Any:
        return self.function.value(self.scale.inverse(a)[0], np.exp(b))

    def log_density(self, y: Array, a: Array, b: Array, *further: Any) -> Array:
        shape = np.broadcast(y, a, b).shape
        y, a, b = (values.ravel() for values in np.broadcast_arrays(y, a, b))
        if not self.support.integer:
            return self.frozen(a, b).logpdf(y).reshape(shape)
        logs = self.frozen(a, b).logpmf(y)
        if (near := np.exp(b) < _NEAR_LIMIT / (1 + np.abs(y))).any():
            logs[near] = self._without_noise(logs[near], y[near], a[near], b[near])
        return logs.reshape(shape)

    def _without_noise(self, logs: Array, y: Array, a: Array, b: Array) -> Array:
        """A cubic in phi through larger values, wherever the two agree up to rounding.

        SciPy subtracts log-gammas of 1 / phi, whose rounding swamps any differences near a limit.
        """
        unit, nodes = _NEAR_LIMIT / (1 + np.abs(y)), np.arange(1.0, 5.0)
        values = [self.frozen(a, np.log(node * unit)).logpmf(y) for node in nodes]
        powers = np.linalg.solve(np.vander(nodes, increasing=True), np.array(values) - values[0])
        cubic = values[0] + np.polynomial.polynomial.polyval(np.exp(b) / unit, powers, tensor=False)
        rounding = 1e-14 * np.abs(b) * np.exp(-b) + 1e-12 / unit
        return np.where(np.abs(cubic - logs) < rounding, cubic, logs)

    def derivatives(self, response: Response, a: Array, b: Array, *further: Any) -> RowTerms:
        longest = np.inf if self.scale is IDENTITY else LONGEST_STEP
        steps = np.minimum(4e-3 * np.exp(b / 2), longest / 10), 1e-2
        return differentiate(
            lambda rows, a, b: self.log_density(response[0][rows], a, b),
            (a, b),
            steps,
            (longest, LONGEST_STEP),
        )

    def quadrature(self, a: Array, b: Array) -> tuple[Array, RowTerms]:
        """Weights that give expectations, with a line for each node, and the terms at those."""
        frozen = self.frozen(a, b)
        if self.support.integer:
            # Nodes are consecutive where the counts are few, and otherwise ever further apart.
            low, high = frozen.ppf(1e-9), frozen.isf(1e-9) + 2
            places = np.arange(_COUNT_NODES)[:, None]
            y = low + np.maximum(places, np.round((places / _COUNT_NODES) ** 3 * (high - low)))
        else:
            tails = special.ndtr(_SCORES[_SCORES < 0])[:, None]
            y = np.vstack([frozen.ppf(tails), frozen.isf(tails[::-1])])
        terms = self.derivatives((y.ravel(),), np.tile(a, len(y)), np.tile(b, len(y)))
        weights = _SCORE_WEIGHTS[:, None]
        if self.support.integer:
            weights = np.exp(terms.loglike).reshape(y.shape) * np.gradient(y, axis=0)
        weights = weights / np.nansum(weights, axis=0)
        # An outer node may round onto an end of the support, and its weight is then lost.
        return np.where(np.isfinite(sum(terms.gradient)).reshape(y.shape), weights, 0.0), terms

    def _integrated(self, a: Array, b: Array) -> Array:
        """The logs of the informations for a and for b, and the correlation of their scores."""
        weights, terms = self.quadrature(a, b)
        first, second = (
            np.nan_to_num(g, posinf=0, neginf=0).reshape(weights.shape) for g in terms.gradient
        )
        # Scores average to 0, which tells their mean over the lost nodes.
        lost = 1 - weights.sum(axis=0)
        aa, ab, bb = (
            (weights * u * v).sum(axis=0)
            + (weights * u).sum(axis=0)
            * (weights * v).sum(axis=0)
            * lost
            / (lost**2 + _LEAST_LOST**2)
            for u, v in ((first, first), (first, second), (second, second))
        )
        aa, bb = np.maximum(aa, 1e-150), np.maximum(bb, 1e-150)
        return np.array([np.log(aa), np.log(bb), ab / np.sqrt(aa * bb)])

    def _tabulated(self, sign: int, u: Array, b: Array) -> Array:
        return self._integrated(sign * np.exp(u) if self.scale is IDENTITY else u, b)

    def information(self, a: Array, b: Array, *further: Any) -> Information:
        if self.traits.get("is_location"):
            a = np.ones_like(a)
        u = np.log(np.abs(a)) if self.scale is IDENTITY else a
        found, upper = np.full((3, len(a)), np.nan), (a > 0) | (self.scale is not IDENTITY)
        for lattice, rows in zip(self._lattices, (~upper, upper), strict=True):
            if (rows := rows & np.isfinite(u + b)).any():
                found[:, rows] = lattice(u[rows], b[rows])
        if (near_edge := np.isnan(found).any(axis=0) & np.isfinite(a + b)).any():
            found[:, near_edge] = self._integrated(a[near_edge], b[near_edge])
        aa, bb = np.exp(found[:2])
        return aa, found[2].clip(-1, 1) * np.sqrt(aa * bb), bb

    def mean(self, a: Array, b: Array, *further: Any) -> Array:
        return self.frozen(a, b).mean() if self.mean_needs_dispersion else super().mean(a, b)

    def variance(self, a: Array, b: Array, *further: Any) -> Array:
        return self.frozen(a, b).var() if self.traits["has_var"] else np.full_like(a, np.inf)

    def has_mean(self, *further: Any) -> Any:
        return self.traits["has_mean"]

    def moment_caveat(self, which: str, *further: Any) -> str | None:
        if which == "mean" and not self.has_mean():
            return f"family={self.name!r} has no mean; these values are mu."
        if which == "var" and not self.traits["has_var"]:
            return f"family={self.name!r} has no finite variance. Use prediction intervals."
        return None

    def tail(self, y: Array, a: Array, b: Array, *further: Any, upper: bool) -> Array:
        return getattr(self.frozen(a, b), "sf" if upper else "cdf")(y)

    def quantile(self, q: Array, a: Array, b: Array, *further: Any, upper: bool) -> Array:
        return getattr(self.frozen(a, b), "isf" if upper else "ppf")(q)

    def sample(self, rng: np.random.Generator, a: Array, b: Array, *further: Any) -> Array:
        return self.frozen(a, b).rvs(a.shape, rng).astype(float)

    def rough_mean(self, y: Array, *known: Any) -> Array:
        if self.scale is LOGIT:
            low, high = min(y.min(), 0.0), max(y.max(), 1.0)
            return 0.02 + 0.96 * (y - low) / (high - low)
        return (
            y
            if self.scale is IDENTITY or y.min() > 0
            else np.maximum(y, 0) + np.abs(y).mean() / 4 + 1e-3
        )

    def rough_dispersion(self, y: Array, a: Array, *known: Any) -> Array:
        """The best of a wide grid, for rows that span the responses."""
        rows = np.argsort(y)[np.linspace(0, len(y) - 1, min(len(y), 60)).astype(int)]
        grid = (
            np.arange(-60.0, 61.0, 1.5) if not self.support.integer else np.arange(-4.5, 9.0, 1.5)
        )
        totals = self.log_density(y[rows], a[rows], grid[:, None]).sum(axis=1)
        return np.full(
            len(y), np.exp(grid[np.where(np.isfinite(totals), totals, -np.inf).argmax()])
        )

    def saturated(self, y: Array, b: Array, *further: Any) -> Array:
        return saturated_by_newton(self, y, b)


@numerics()
def _examined(draft: FrozenFamily) -> FrozenFamily:
    """The family with its traits, or an error that says what is wrong with the function."""
    who, (a, b) = f"The function of family={draft.name!r}", _PROBES
    try:
        frozen = draft.frozen(a, b)
    except Exception as error:
        raise ValueError(f"{who} must take arrays mu and phi, and raised {error!r}.") from error
    if not isinstance(frozen, stats.distributions.rv_frozen):
        raise TypeError(
            f"{who} returned {type(frozen).__name__}, which is no frozen SciPy distribution. "
            "Return one such as scipy.stats.norm(mu, np.sqrt(phi))."
        )
    valid = np.isfinite(frozen.median() + a)
    if not valid.any():
        raise ValueError(
            f"{who} gives NaN for mu and phi near 1. Check the order and the ranges of the "
            "distribution's arguments, and that link= keeps mu within its own."
        )
    frozen = draft.frozen(a := a[valid], b := b[valid])
    lower, upper = (np.broadcast_to(end, a.shape) for end in frozen.support())
    mean, quartiles = frozen.mean(), np.array([[0.25], [0.75]])
    moves = (
        draft.frozen(a - 1e3, b).ppf(quartiles) - frozen.ppf(quartiles)
        if draft.scale is IDENTITY
        else 0
    )
    traits = {
        "kind": frozen.dist.name,
        "integer": isinstance(frozen.dist, stats.rv_discrete),
        "ends": (-np.inf if np.ptp(lower) else lower[0], np.inf if np.ptp(upper) else upper[0]),
        "has_mean": np.isfinite(mean).any(),
        "has_var": np.isfinite(frozen.var()).any(),
        "mu_is_mean": np.allclose(mean, draft.scale.inverse(a)[0], 1e-10, 0)
        or not np.isfinite(mean).any(),
        "is_location": np.allclose(moves, -1e3, 1e-10, 0),
    }
    assert draft.default_link is not None
    family = FrozenFamily(draft.name, draft.function, draft.default_link, **traits)
    _require_regular(family, a, b, who)
    return family


def _require_regular(family: FrozenFamily, a: Array, b: Array, who: str) -> None:
    """Standard errors rest on Bartlett's identity, which a kink or a moving edge breaks."""
    weights, terms = family.quadrature(a, b)
    for name, score, bend in zip(
        ("mu", "phi"), terms.gradient, terms.information[::2], strict=True
    ):
        variance, curvature = (
            np.nansum(weights * v.reshape(weights.shape), axis=0) for v in (score**2, bend)
        )
        if not (variance > 1e-12).any():
            raise ValueError(f"{who} returns a distribution that does not depend on {name}.")
        if not (np.abs(curvature / variance - 1) < 0.1).any():
            raise ValueError(
                f"{who} has a log-density that is not smooth in {name}, as with the Laplace's kink "
                "or an end of the support that moves. Standard errors would be wrong; use a smooth "
                "one, such as scipy.stats.hypsecant for the Laplace."
            )
