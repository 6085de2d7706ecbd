"""Simulated data for the measurement-error tests."""

import numpy as np
import pandas as pd
from scipy import special

from jointdisp.measurement import MeasurementErrorModel

FAMILIES = ["binomial", "normal", "poisson"]


def plane(data):
    return 0.3 + 0.7 * data.x - 0.5 * data.z


def parabola(data):
    return plane(data) - 0.3 * data.x**2


def simulate(family, eta=plane, n=500, sd=0.4, seed=0, phi=1.0):
    """X is skewed, with mean 0 and variance 1, and correlated with z. u and g do nothing."""
    rng = np.random.default_rng(seed)
    x = (rng.gamma(4, size=n) - 4) / 2
    data = pd.DataFrame({"x": x, "z": 0.4 * x + rng.standard_normal(n)})
    data["u"], data["t"] = rng.standard_normal(n), rng.uniform(-1.5, 1.5, n)
    data["g"] = rng.choice(["a", "b", "c"], n)
    data["w"] = x + sd * rng.standard_normal(n)
    predictor = np.asarray(eta(data))
    if family == "binomial":
        data["y"] = rng.binomial(1, special.expit(predictor))
    elif family == "poisson":
        data["y"] = rng.poisson(np.exp(predictor))
    else:
        data["y"] = rng.normal(predictor, np.sqrt(phi(data) if callable(phi) else phi))
    return data


def model(formula, data, family="normal", variance=0.16, **options):
    if "replicates" not in options:
        options.setdefault("error_var", {"w": variance})
    return MeasurementErrorModel.from_formula(formula, data, family, **options)


def fit(*arguments, **options):
    return model(*arguments, **options).fit()


def z_scores(result, truth):
    return np.abs(result.params.to_numpy() - truth) / result.bse.to_numpy()


def assert_same(first, second, tol=1e-4):
    """The same standard errors, and the same estimates to a fraction of those."""
    np.testing.assert_allclose(first.bse, second.bse, rtol=tol)
    gap = np.abs(first.params.to_numpy() - second.params.to_numpy())
    assert (gap <= tol * first.bse.fillna(0).to_numpy()).all()
