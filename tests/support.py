"""Data and small tools that the tests share."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import jointdisp as jdm
from jointdisp.model import _MODELS

SHARED = Path(__file__).resolve().parents[2] / "shared"
FAMILIES = list(_MODELS)
FORMULA = "y ~ x1 + x2 | z1 + x1"
# At a tight tolerance, statsmodels' BFGS may stop at rounding error and warn.
PEER_STOPS_EARLY = "ignore:Maximum Likelihood optimization failed"
WITH_NOISE = "y ~ x1 + x2 + u1 + u2 + g | z1 + x1 + u1 + u2 + g"


@cache
def _read(name):
    source, _, name = name.partition(":")
    if source == "statsmodels":
        return getattr(sm.datasets, name).load_pandas().data
    path = SHARED / "data" / f"{name}.csv"
    if not path.exists():
        pytest.skip(f"../shared/data/{name}.csv is absent")
    return pd.read_csv(path)


def load(name):
    """A data set named "shared:NAME" or "statsmodels:NAME"."""
    return _read(name).copy()


def reference_cases(name):
    """The cases of a reference file as test parameters, or one skip where it is absent."""
    path = SHARED / "reference" / f"{name}.json"
    if not path.exists():
        return [
            pytest.param(None, marks=pytest.mark.skip(f"../shared/reference/{name}.json is absent"))
        ]
    cases = json.loads(path.read_text())
    return [pytest.param(c, id=f"{c['data'].split(':')[1]}-{c['family']}") for c in cases]


def distribution_of(family):
    return _MODELS[family]._family


def shape_of(family):
    """A valid shape that differs from the solver's start."""
    shape = distribution_of(family).shape
    return np.nan if shape is None else 0.9 * shape.start


def simulate(family, n=400, seed=0, level=-1.2):
    """x1 and x2 move the mean, z1 and x1 the dispersion; u1, u2 and the factor g do nothing."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_normal((n, 5)), columns=["x1", "x2", "z1", "u1", "u2"])
    data["g"] = rng.choice(["a", "b", "c"], n)
    distribution = distribution_of(family)
    eta = (0.5 * data.x1 - 0.4 * data.x2).to_numpy()
    a = 2 * np.arctan(eta) if distribution.circular else eta
    a = a + (2.0 if distribution.support.integer else 0.5)
    b = (level + 0.7 * data.z1 - 0.5 * data.x1).to_numpy()
    with np.errstate(all="ignore"):
        data["y"] = distribution.sample(rng, a, b, shape_of(family))
    return data


def fit(formula, data, family="normal", **options):
    return jdm.from_formula(formula, data, family, **options).fit()


def assert_same_fit(first, second, rtol=1e-6):
    """The same likelihood, standard errors, and estimates to a fraction of those."""
    assert first.llf == pytest.approx(second.llf, abs=1e-6)
    np.testing.assert_allclose(first.bse, second.bse, rtol=rtol)
    difference = np.abs(first.params.to_numpy() - second.params.to_numpy())
    assert (difference <= rtol * first.bse.fillna(0).to_numpy()).all()


def gradient(function, x, step=1e-5):
    """Central differences, with the last axis for x."""
    x = np.asarray(x, dtype=float)
    steps = np.diag(step * np.ones_like(x))
    changes = [np.asarray(function(x + h)) - np.asarray(function(x - h)) for h in steps]
    return np.stack(changes, axis=-1) / (2 * steps.diagonal())
