"""Robust covariances and REML."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import optimize
from statsmodels.stats import sandwich_covariance as sandwich

import jointdisp as jdm
from jointdisp.exceptions import ValueWarning

from ..support import FORMULA, WITH_NOISE, fit, gradient, simulate, unequal


def labelled(family, n=300):
    data = simulate(family, n)
    rng = np.random.default_rng(1)
    return data.assign(firm=rng.integers(-10, 20, n), year=rng.choice(list("abcdefghijkl"), n))


TYPES = {
    "HC0": ("HC0", {}),
    "HC1": ("HC1", {}),
    "HC3": ("HC3", {}),
    "one-way": ("cluster", {"groups": "firm"}),
    "two-way": ("cluster", {"groups": ["firm", "year"]}),
    "HAC": ("HAC", {"maxlags": 3}),
}


def test_sandwiches_match_statsmodels_formulas(family):
    data = labelled(family)
    result = fit(FORMULA, data, family, **unequal(family, data))
    pair = result.model.score_obs(result.params), np.linalg.inv(result.model.hessian(result.params))
    firm, year = (pd.factorize(data[name])[0] for name in ("firm", "year"))
    expected = {
        "HC0": sandwich.cov_white_simple(pair, use_correction=False),
        "HC1": sandwich.cov_white_simple(pair),
        "one-way": sandwich.cov_cluster(pair, firm),
        "two-way": sandwich.cov_cluster_2groups(pair, firm, year)[0],
        "HAC": sandwich.cov_hac_simple(pair, nlags=3, use_correction=False),
    }
    for name, matrix in expected.items():
        robust = result.get_robustcov_results(TYPES[name][0], **TYPES[name][1])
        np.testing.assert_allclose(robust.cov_params(), matrix, rtol=1e-5, atol=1e-8)
    assert result.cov_type == "nonrobust"
    np.testing.assert_allclose(result.cov_params(), -pair[1], rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize(("cov_type", "cov_kwds"), TYPES.values(), ids=TYPES)
@pytest.mark.parametrize("method", ["fit", "fit_regularized"])
def test_frequency_weights_are_repeated_rows_for_every_covariance(cov_type, cov_kwds, method):
    data = labelled("gamma").assign(times=lambda d: d.index % 3, w=lambda d: 1 + d.u1**2)
    weighted = jdm.from_formula(FORMULA, data, "gamma", freq_weights="times", var_weights="w")
    repeated = jdm.from_formula(
        FORMULA, data.loc[data.index.repeat(data.times)], "gamma", var_weights="w"
    )
    first, second = (
        getattr(m, method)(cov_type=cov_type, cov_kwds=cov_kwds) for m in (weighted, repeated)
    )
    np.testing.assert_allclose(first.bse, second.bse, rtol=1e-5)
    np.testing.assert_allclose(first.refit().bse, first.bse.dropna(), rtol=1e-5)


def test_hc3_with_constant_dispersion_is_that_of_least_squares():
    data = simulate("normal", n=50).assign(w=lambda d: 1 + d.u1**2)
    result = jdm.from_formula("y ~ x1 + g", data, var_weights="w").fit(cov_type="HC3")
    np.testing.assert_allclose(
        result.bse[:-1], smf.wls("y ~ x1 + g", data, weights=data.w).fit().HC3_se
    )


@pytest.mark.parametrize("name", ["normal", "gamma", "negative_binomial", "beta"])
def test_hc3_and_cooks_distance_are_close_to_deleting_each_row(name):
    data = simulate(name, n=120)
    result = fit(FORMULA, data, name)
    changes = np.array(
        [fit(FORMULA, data.drop(at), name).params - result.params for at in data.index]
    )
    jackknife = np.sqrt((changes**2).sum(axis=0))
    hc0, hc3 = (result.get_robustcov_results(kind).bse for kind in ("HC0", "HC3"))
    assert (hc3 > 1.01 * hc0).all()
    np.testing.assert_allclose(hc3, jackknife, rtol=0.1)
    assert np.abs(hc3 / jackknife - 1).mean() < 0.5 * np.abs(hc0 / jackknife - 1).mean()
    exact = (changes @ np.linalg.inv(result.cov_params()) * changes).sum(axis=1) / 6
    cooks = result.get_influence().cooks_distance[0]
    assert np.corrcoef(cooks, exact)[0, 1] > 0.97 and cooks.sum() == pytest.approx(
        exact.sum(), rel=0.15
    )


def test_hc3_refuses_a_leverage_of_one():
    data = simulate("normal", n=40)
    data.loc[7, "g"] = "alone"
    with pytest.raises(ValueError, match="leverage is 1 in 1 row \\(row 7\\)"):
        jdm.from_formula("y ~ g", data).fit(cov_type="HC3")


def test_cluster_labels_follow_the_rows():
    data = labelled("normal", n=60).sample(frac=1, random_state=0)
    for column, row in ("y", 3), ("x2", 10), ("z1", 41):
        data.loc[row, column] = np.nan
    clean = data.dropna()
    expected = jdm.from_formula(FORMULA, clean).fit(
        cov_type="cluster", cov_kwds={"groups": clean.year.to_numpy()}
    )
    model = jdm.from_formula(FORMULA, data)
    for groups in (
        "year",
        data.year,
        data.year.sort_index(),
        list(data.year),
        clean.year,
        data[["year"]],
    ):
        result = model.fit(cov_type="cluster", cov_kwds={"groups": groups}, use_t=True)
        np.testing.assert_allclose(result.bse, expected.bse)
    assert result.df_resid_inference == clean.year.nunique() - 1
    assert (result.pvalues > expected.pvalues).all()
    bad = {
        "missing in 1 row": data.year.mask(data.index == 5),
        "single cluster": np.zeros(60),
        "does not match": data.year[:30],
    }
    for words, groups in bad.items():
        with pytest.raises(ValueError, match=words):
            model.fit(cov_type="cluster", cov_kwds={"groups": groups})


@pytest.mark.parametrize(("name", "response"), [("normal", "y"), ("lognormal", "np.log(y)")])
def test_reml_with_constant_dispersion_is_ols(name, response):
    data = simulate(name, n=30)
    ols, result = (
        smf.ols(f"{response} ~ x1 + g", data).fit(),
        jdm.from_formula("y ~ x1 + g", data, name).fit(reml=True),
    )
    np.testing.assert_allclose(result.bse[:-1], ols.bse, rtol=1e-7)
    assert np.exp(result.params.iloc[-1]) == pytest.approx(ols.scale, rel=1e-7)
    assert result.bse.iloc[-1] == pytest.approx(np.sqrt(2 / ols.df_resid), rel=1e-5)
    assert "REML" in str(result.summary())


def test_reml_maximizes_the_restricted_likelihood():
    model = jdm.from_formula(FORMULA, simulate("normal", n=40).assign(x2=lambda d: 50 + 9 * d.x2))
    x, z, y = model.exog, model.exog_disp, model.endog

    def restricted(gamma):
        weights = np.exp(-z @ gamma)
        gram = x.T * weights @ x
        residuals = y - x @ np.linalg.solve(gram, x.T @ (weights * y))
        return (
            -(
                37 * np.log(2 * np.pi)
                + (z @ gamma).sum()
                + np.linalg.slogdet(gram)[1]
                + weights @ residuals**2
            )
            / 2
        )

    result = model.fit(reml=True)
    best = optimize.minimize(lambda gamma: -restricted(gamma), np.zeros(3), tol=1e-10)
    np.testing.assert_allclose(result.params_disp, best.x, atol=1e-5)
    assert result.llf_reml == pytest.approx(-best.fun)
    curvature = gradient(lambda g: gradient(restricted, g, 1e-4), best.x, 1e-4)
    np.testing.assert_allclose(
        result.cov_params().iloc[3:, 3:], np.linalg.inv(-curvature), rtol=1e-4
    )


@pytest.mark.parametrize(
    ("name", "link"),
    [("negative_binomial", "log"), ("gamma", "identity"), ("inverse_gaussian", "log")],
)
def test_cox_reid_against_a_profile_through_glm_weights(name, link):
    data = simulate(name, n=60).assign(x1=lambda d: np.tanh(d.x1))
    model = jdm.from_formula("y ~ x1 | z1", data, name, link=link)
    result = model.fit(reml=True)

    def adjusted(gamma):
        inner = optimize.root(
            lambda beta: model.score([*beta, *gamma])[:2], result.params_mean, tol=1e-13
        )
        params = [*inner.x, *gamma]
        slope = model.predict(params) if link == "log" else 1.0
        weights = (slope**2 / model.predict(params, which="var")).to_numpy()
        return model.loglike(params) - np.linalg.slogdet(model.exog.T * weights @ model.exog)[1] / 2

    assert np.abs(gradient(adjusted, result.params_disp)).max() < 1e-4


@pytest.mark.needs("has_level")
def test_reml_widens_the_dispersion(family):
    data = simulate(family, n=150)
    model = jdm.from_formula(WITH_NOISE.split("|")[0] + "| z1 + x1", data, family)
    plain, restricted = model.fit(), model.fit(reml=True)
    assert restricted.converged and np.isfinite(restricted.bse).all()
    assert restricted.params["disp.Intercept"] > plain.params["disp.Intercept"]
    assert (np.abs(restricted.params - plain.params) < plain.bse).all()


def test_standard_errors_that_vanish_are_flagged():
    with pytest.warns(ValueWarning, match="0 up to rounding"):
        fit("y ~ g | g", simulate("normal")).get_robustcov_results("cluster", groups="g")
