"""Families from SciPy distributions."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jointdisp as jdm
from jointdisp.exceptions import ValueWarning

from ..support import FORMULA, WITH_NOISE, fit, flagged, load, simulate
from . import scipy_families

LINKS = {"normal": "identity", "gamma": "log", "negative_binomial": "log", "beta": "logit"}
CUSTOM = {n: jdm.CustomFamily(n, getattr(scipy_families, n), link) for n, link in LINKS.items()}


def twins(name, formula=FORMULA, data=None, **options):
    data = simulate(name) if data is None else data
    return [jdm.from_formula(formula, data, family, **options) for family in (CUSTOM[name], name)]


def assert_match(custom, built_in, rtol=1e-3):
    assert custom.converged and custom.selected.equals(built_in.selected)
    assert (abs(custom.params - built_in.params) / built_in.bse).max() < rtol / 10
    np.testing.assert_allclose(custom.bse, built_in.bse, rtol=rtol)


@pytest.mark.parametrize("name", CUSTOM)
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC3"])
def test_fits_match_the_built_in_ones(name, cov_type):
    data = simulate(name).assign(w=lambda d: 1 + d.u1**2, times=lambda d: 1 + d.index % 2)
    models = twins(name, data=data, var_weights="w", freq_weights="times")
    custom, built_in = (model.fit(cov_type=cov_type) for model in models)
    assert_match(custom, built_in)
    assert custom.llf == pytest.approx(built_in.llf, abs=1e-7)


@pytest.mark.parametrize(
    ("name", "source", "formula"),
    [
        ("normal", "statsmodels:engel", "I(foodexp * 1e9) ~ income | income"),
        ("normal", "statsmodels:engel", "I(foodexp * 1e-9 + 1e-3) ~ income | income"),
        ("gamma", "statsmodels:engel", "foodexp ~ np.log(income) | np.log(income)"),
        ("negative_binomial", "MASS:quine", "Days ~ Eth + Age | Sex + Lrn"),
    ],
)
def test_real_data_in_any_units(name, source, formula):
    assert_match(*(model.fit() for model in twins(name, formula, load(source))))


@pytest.mark.parametrize("name", CUSTOM)
def test_reml_matches(name):
    assert_match(*(model.fit(reml=True) for model in twins(name)), rtol=1e-2)


@pytest.mark.parametrize("name", ["normal", "gamma", "negative_binomial"])
@pytest.mark.parametrize(
    "penalty",
    ["smooth_l0", "scad", *(pytest.param(p, marks=pytest.mark.slow) for p in ("hard", "mcp"))],
)
def test_selections_match(name, penalty):
    custom, built_in = (model.fit_regularized(penalty) for model in twins(name, WITH_NOISE))
    assert custom.selected.equals(built_in.selected)
    if penalty == "smooth_l0":
        assert_match(custom, built_in)


@pytest.mark.parametrize("name", CUSTOM)
def test_predictions_and_residuals_match(name):
    def table(result):
        residuals = [result.resid_pearson, result.resid_deviance, result.resid_quantile(0)]
        frames = [result.get_prediction().summary_frame(), result.get_influence().summary_frame()]
        # The built-in negative binomial has only a stand-in for the information behind this one.
        return pd.concat([*residuals, *frames], axis=1).drop(columns="hat_diag_disp")

    custom, built_in = (model.fit() for model in twins(name, data=simulate(name, n=150)))
    pd.testing.assert_frame_equal(table(custom), table(built_in), rtol=1e-2, atol=1e-4)
    margins = (result.get_margeff("var").summary_frame() for result in (custom, built_in))
    pd.testing.assert_frame_equal(*margins, rtol=1e-3)


def test_a_family_whose_mu_is_not_the_mean(tmp_path):
    data = simulate("normal", n=300)
    data["y"] = 1e4 * stats.gumbel_r(data.x1, np.exp(data.z1 / 2)).rvs(random_state=0)
    family = jdm.CustomFamily("Gumbel", scipy_families.gumbel)
    constant = jdm.JointModel(data.y, np.ones(300), family=family).fit()
    location, scale = stats.gumbel_r.fit(data.y)
    np.testing.assert_allclose(constant.params, [location, np.log(scale)], rtol=1e-6)
    result = jdm.from_formula(WITH_NOISE, data, family).fit_regularized(robust=True)
    assert list(result.delta_bic().index) == ["x1", "disp.z1"] and result.check()["ok"].all()
    mode, phi = (result.predict(which=which) for which in ("linear", "dispersion"))
    np.testing.assert_allclose(result.fittedvalues, mode + np.euler_gamma * phi)
    for plot in ("path", "delta_bic", "effects", "diagnostics", "coverage"):
        assert getattr(result, f"plot_{plot}")().axes
    result.save(tmp_path / "fit.pickle")
    restored = jdm.JointResults.load(tmp_path / "fit.pickle")
    assert str(restored.summary()) == str(result.summary())
    assert restored.predict(data).equals(result.predict(data))
    assert restored.bootstrap(2, seed=0).n_failed == 0


@pytest.mark.parametrize("trials", [4, 10, 300])
def test_poisson_counts_are_at_the_boundary(trials):
    for seed in range(4):
        data = {"y": np.random.default_rng(seed).binomial(trials, 0.5, 200)}
        model = jdm.from_formula("y ~ 1", data, CUSTOM["negative_binomial"])
        assert flagged(model.fit, "boundary").predict()[0] == pytest.approx(data["y"].mean())


def test_a_family_without_moments():
    family = jdm.CustomFamily("Cauchy", lambda mu, phi: stats.cauchy(mu, np.sqrt(phi)))
    result = fit(FORMULA, simulate("t"), family)
    with pytest.warns(ValueWarning, match="has no mean"):
        np.testing.assert_allclose(result.predict(), result.get_distribution().median())
    with pytest.raises(pickle.PicklingError, match="Move it into a module"):
        pickle.dumps(result)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda mu, phi: None, "returned NoneType"),
        (lambda mu, phi: stats.norm, "no frozen SciPy distribution"),
        (lambda mu, phi: stats.norm(mu, -phi), "gives NaN"),
        (lambda mu, phi: stats.norm(float(mu), phi), "must take arrays"),
        (lambda mu, phi: stats.norm(mu, 1 + 0 * phi), "does not depend on phi"),
        (lambda mu, phi: stats.laplace(mu, phi), "not smooth in mu"),
        (lambda mu, phi: stats.expon(mu, phi), "not smooth in mu"),
        (scipy_families.gamma, "'y' is not in"),
        (lambda mu, phi: stats.norm(mu, np.where(mu > 0.3, phi, np.nan)), "gives no NaN"),
    ],
)
def test_bad_functions_are_refused_by_name(function, words):
    data = simulate("normal").assign(y=lambda d: d.y - 5)
    with pytest.raises((TypeError, ValueError), match=words) as caught:
        fit(FORMULA, data, jdm.CustomFamily("mine", function))
    assert "'mine'" in str(caught.value)
