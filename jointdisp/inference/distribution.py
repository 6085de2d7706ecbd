"""A family at fitted parameters, with the methods of a frozen scipy distribution."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..families.base import Family, on_rows
from ..families.events import log_tail
from ..tools.parallel import numerics
from ..tools.typing import Array


class Distribution:
    """The distribution of each row. Arguments broadcast against the rows.

    For angles, `cdf` and `ppf` cut the circle opposite each row's mean direction, so quantiles
    lie within pi of it and may fall outside [-pi, pi). Where a value has a probability of its own,
    as a limit of censoring or the Tweedie's 0 has, `pdf` gives that.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import jointdisp as jdm
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> result = jdm.from_formula("foodexp ~ income | income", engel).fit()
    >>> result.get_distribution({"income": [500, 1000]}).sf(400).round(2).tolist()
    [0.16, 1.0]
    """

    def __init__(self, family: Family, a: Array, *others: Any) -> None:
        self._family, self._a = family, family.mean(a, *others) if family.circular else a
        self._scales = (self._a, *others)

    @numerics()
    def _apply(
        self,
        values: Any,
        applies: Callable[[Array], Array],
        function: Callable[..., Array],
        otherwise: Callable[[Array], Any],
    ) -> Array:
        """`function` where it applies, `otherwise` elsewhere, and NaN for unknown rows."""
        values = np.asarray(values, dtype=float) + np.zeros_like(self._a)
        scales = tuple(np.broadcast_to(v, values.shape) if np.ndim(v) else v for v in self._scales)
        known = ~np.isnan(values) & ~np.isnan(scales[0] + scales[1])
        results = np.where(known, otherwise(values), np.nan)
        inside = known & applies(values)
        if inside.any():
            results[inside] = function(values[inside], *on_rows(scales, inside))
        return results

    def logpdf(self, x: Any) -> Array:
        """The log of the density, or of the probability of a count."""
        family = self._family

        def log_density(y: Array, *scales: Any) -> Array:
            most = family.bounds(*scales)[1]
            return np.where(y > most, -np.inf, family.log_density(np.minimum(y, most), *scales))

        return self._apply(x, family.support.contains, log_density, lambda y: -np.inf)

    def pdf(self, x: Any) -> Array:
        """The density, or the probability of a count."""
        return np.exp(self.logpdf(x))

    logpmf, pmf = logpdf, pdf

    def _log_tail(self, x: Any, upper: bool) -> Array:
        family = self._family

        def tail(y: Array, a: Array, *others: Any) -> Array:
            if family.circular:
                y = np.where(np.abs(y - a) <= np.pi, y, a + family.residual(y, a))
                return np.log(family.tail(y, a, *others, upper=upper))
            return log_tail(family, y, (a, *others), upper)

        return self._apply(x, np.isfinite, tail, lambda y: np.where((y > 0) != upper, 0.0, -np.inf))

    def logcdf(self, x: Any) -> Array:
        """log P(Y <= x), also where that probability underflows."""
        return self._log_tail(x, upper=False)

    def logsf(self, x: Any) -> Array:
        """log P(Y > x), also where that probability underflows."""
        return self._log_tail(x, upper=True)

    def cdf(self, x: Any) -> Array:
        """P(Y <= x)."""
        return np.exp(self.logcdf(x))

    def sf(self, x: Any) -> Array:
        """P(Y > x), accurate far in the tail."""
        return np.exp(self.logsf(x))

    def support(self) -> tuple[Array, Array]:
        """The ends of each row's range."""
        if self._family.circular:
            return self._a - np.pi, self._a + np.pi
        low, high = self._family.bounds(*self._scales)
        return low + np.zeros_like(self._a), high + np.zeros_like(self._a)

    def _quantile(self, q: Any, upper: bool) -> Array:
        at_zero, at_one = self.support()[:: -1 if upper else 1]
        return self._apply(
            q,
            lambda q: (q > 0) & (q < 1),
            partial(self._family.quantile, upper=upper),
            lambda q: np.where(q == 0, at_zero, np.where(q == 1, at_one, np.nan)),
        )

    def ppf(self, q: Any) -> Array:
        """The smallest x at which `cdf` reaches q."""
        return self._quantile(q, upper=False)

    def isf(self, q: Any) -> Array:
        """The smallest x at which `sf` falls to q."""
        return self._quantile(q, upper=True)

    def median(self) -> Array:
        return self.ppf(0.5)

    def interval(self, confidence: float) -> tuple[Array, Array]:
        """The central interval with that probability."""
        return self.ppf((1 - confidence) / 2), self.isf((1 - confidence) / 2)

    def rvs(self, size: Any = None, random_state: Any = None) -> Array:
        """One draw for each row, or draws of the shape `size`, whose last axis is the rows."""
        if isinstance(random_state, np.random.RandomState):
            random_state = random_state.randint(2**31, size=4)
        rng = np.random.default_rng(random_state)
        return self._apply(
            np.zeros(self._a.shape if size is None else size),
            np.isfinite,
            lambda _, *scales: self._family.sample(rng, *scales),
            lambda _: np.nan,
        )

    @numerics()
    def mean(self) -> Array:
        """E y, or the mean direction."""
        exists = self._family.has_mean(*self._scales[2:])
        return np.where(exists, self._family.mean(*self._scales), np.nan)

    @numerics()
    def var(self) -> Array:
        """Var y, or the circular variance."""
        return self._family.variance(*self._scales)

    def std(self) -> Array:
        return np.sqrt(self.var())

    def stats(self, moments: str = "mv") -> Any:
        """The mean ("m"), the variance ("v") or both."""
        if not moments or set(moments) - {"m", "v"}:
            raise ValueError(f"moments takes 'm', 'v' or 'mv'; got {moments!r}.")
        found = [method() for key, method in (("m", self.mean), ("v", self.var)) if key in moments]
        return found[0] if len(found) == 1 else tuple(found)

    def moment(self, order: int) -> Array:
        """E y or E y^2."""
        if order not in (1, 2) or self._family.circular:
            raise ValueError("moment takes the order 1 or 2, and does not apply to angles.")
        return self.mean() if order == 1 else self.var() + self.mean() ** 2
