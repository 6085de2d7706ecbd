"""Simulation designs: those of the papers, and some in which the family is wrong."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jointdisp.models.joint import model_class
from jointdisp.tools.typing import Array


class Sample(NamedTuple):
    data: pd.DataFrame
    formula: str
    family: Any
    truth: pd.Series
    """The true parameters, labelled like the estimates."""


def _padded(values: list[float], length: int) -> Array:
    return np.r_[values, np.zeros(length - len(values))]


def autoregressive(rng: np.random.Generator, n: int, p: int, rho: float) -> Array:
    """Standard normal columns with correlation rho^|j - k|."""
    columns = rng.standard_normal((p, n))
    for at in range(1, p if rho else 0):
        columns[at] = rho * columns[at - 1] + np.sqrt(1 - rho**2) * columns[at]
    return columns.T


def draw(
    rng: np.random.Generator,
    family: str,
    x: Array,
    beta: list[float],
    gamma: list[float],
    z: Array | None = None,
    shape: float = np.nan,
) -> Sample:
    """A response under the default links. The coefficients start with the intercept."""
    mean_names = [f"x{at + 1}" for at in range(x.shape[1])]
    disp_names, data = mean_names, pd.DataFrame(x, columns=mean_names)
    if z is not None:
        disp_names = [f"z{at + 1}" for at in range(z.shape[1])]
        data = pd.concat([data, pd.DataFrame(z, columns=disp_names)], axis=1)
    z = x if z is None else z
    mean, disp = _padded(beta, x.shape[1] + 1), _padded(gamma, z.shape[1] + 1)
    y = model_class(family)._family.sample(
        rng, mean[0] + x @ mean[1:], disp[0] + z @ disp[1:], shape
    )
    names = ["Intercept", *mean_names, *(f"disp.{name}" for name in ["Intercept", *disp_names])]
    formula = f"y ~ {' + '.join(mean_names)} | {' + '.join(disp_names)}"
    data = pd.concat([data, pd.Series(y, name="y")], axis=1)
    return Sample(data, formula, family, pd.Series(np.r_[mean, disp], index=names))


def oneill(rng: np.random.Generator, n: int, dispersion_effects: float = 1.0) -> Sample:
    """O'Neill and Burke, section 3.1; their F.2 has three times the dispersion effects."""
    x = rng.standard_normal((n, 12))
    x[:, [0, 10]] = rng.exponential(size=(n, 2))
    x[:, [2, 9]] = (rng.random((n, 2)) < 0.75) / np.sqrt(0.75 * 0.25)
    x[:, [1, 5, 8, 11]] = autoregressive(rng, n, 4, 0.8)
    gamma = [dispersion_effects * value for value in (0, 0.5, 1, 0.5, 1, 0, 0, 0.5, 1)]
    return draw(rng, "normal", x, [0, 1, 0.5, 0.5, 1, 0.5, 1], gamma)


def antoniadis_normal(rng: np.random.Generator, rho: float) -> Sample:
    """Antoniadis et al., section 6.1. Their gamma is on the log standard deviation."""
    beta = [2, 3, 3, 3, 1.5, 1.5, 1.5, 0, 0, 0, 2, 2, 2]
    gamma = [1, 1, 1, 1, 0, 0, 0, 0.5, 0.5, 0.5, 0, 0, 0, 0.75, 0.75, 0.75]
    return draw(rng, "normal", autoregressive(rng, 200, 100, rho), beta, [2 * g for g in gamma])


def antoniadis_other(rng: np.random.Generator, family: str) -> Sample:
    """Antoniadis et al., sections 6.2 and 6.3."""
    x, z = rng.uniform(-1, 1, (2, 200, 15))
    return draw(rng, family, x, [2, 1, 1, 0, 0, 1], [1, 1, 1, 0, 0, 1], z)


def counts(rng: np.random.Generator, n: int, p: int, rho: float = 0.0) -> Sample:
    """The double-lasso negative binomial paper, Example 2. Its k is 1 / phi."""
    x = autoregressive(rng, n, p, rho)
    return draw(rng, "negative_binomial", x, [0, 1, 2, -1], [0, 1, -0.5, -1])


def wu(rng: np.random.Generator, n: int) -> Sample:
    """Wu, Zhang and Xu, section 4.1, which has no intercepts."""
    x, z = rng.uniform(-1, 1, (2, n, 8))
    sample = draw(rng, "lognormal_mean", x, [0, 1, 1, 0, 0, 1], [0, 0.8, 0.8, 0, 0, 0.8], z)
    formula = sample.formula.replace("~", "~ 0 +").replace("|", "| 0 +")
    return sample._replace(
        formula=formula, truth=sample.truth.drop(["Intercept", "disp.Intercept"])
    )


def large(rng: np.random.Generator, family: str, n: int, p: int, shared: bool = False) -> Sample:
    """Many rows, with effects on every second covariate of both parts."""
    x = rng.standard_normal((p, n)).T
    z = None if shared else rng.standard_normal((p, n)).T
    slopes = list(0.1 * np.resize([1.0, 0.0, -1.0, 0.0], p))
    # For Tweedie with power 1.5, exp(3.3) makes nine rows in ten zero.
    level = {"tweedie": 3.3, "beta": -2.5}.get(family, -1.0)
    return draw(rng, family, x, [0.7, *slopes], [level, *slopes], z, shape=1.5)


def _lognormal_errors(rng: np.random.Generator, n: int) -> Array:
    return rng.lognormal(0, 0.6, n) - np.exp(0.6**2 / 2)


ERRORS: dict[str, Callable[[np.random.Generator, int], Array]] = {
    "normal": lambda rng, n: rng.standard_normal(n),
    "t(5)": lambda rng, n: rng.standard_t(5, n),
    "lognormal": _lognormal_errors,
    "2% outliers": lambda rng, n: rng.standard_normal(n) * np.where(rng.random(n) < 0.02, 6, 1),
}


def wrong_family(rng: np.random.Generator, errors: str, n: int = 1000) -> Sample:
    """y = x1 + x2 / 2 + exp(0.4 x3) e among ten covariates, for `ERRORS` or for "clusters".

    Clusters of 10 share half of the error's variance and three quarters of each covariate's.
    """
    x, cluster = rng.standard_normal((n, 10)), np.arange(n) // 10
    if errors == "clusters":
        x = 0.5 * x + np.sqrt(0.75) * rng.standard_normal((n // 10, 10))[cluster]
        e = np.sqrt(0.5) * (rng.standard_normal(n) + rng.standard_normal(n // 10)[cluster])
    else:
        e = ERRORS[errors](rng, n)
    sample = draw(rng, "normal", x, [0, 1, 0.5], [0, 0, 0, 0.8])
    y = x[:, 0] + 0.5 * x[:, 1] + np.exp(0.4 * x[:, 2]) * e
    return sample._replace(data=sample.data.assign(y=y, cluster=cluster))


def confounded(rng: np.random.Generator, family: str, n: int = 300, controls: int = 40) -> Sample:
    """The target is x1. Four controls predict it well, and move both parts a little."""
    x = rng.standard_normal((n, 1 + controls))
    x[:, 0] += 0.8 * x[:, 1:5].sum(axis=1)
    mean, disp = {"normal": (0, 0), "gamma": (0, -1), "negative_binomial": (2, -1)}[family]
    return draw(rng, family, x, [mean, 0.5, *[0.15] * 4], [disp, 0.3, *[0.15] * 4])
