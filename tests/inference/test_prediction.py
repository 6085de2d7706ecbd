"""Predictions, intervals, marginal effects and residuals."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import jointdisp as jdm
from jointdisp.exceptions import ValueWarning

from ..support import (
    FORMULA,
    PEER_STOPS_EARLY,
    WITH_NOISE,
    distribution_of,
    fit,
    gradient,
    simulate,
)

KINDS = ["mean", "dispersion", "var", "linear", "linear-dispersion"]


@pytest.mark.parametrize("which", KINDS)
@pytest.mark.slow_but_for("normal", "gamma", "negative_binomial")
def test_one_frame_feeds_both_parts(family, data, which):
    if "dispersion" in which and not distribution_of(family).has_dispersion:
        pytest.skip("there is none")
    result = fit("y ~ bs(x1, df=5) + center(x2) | bs(x1, df=3) + g + z1", data, family)
    some = data[data.g == "c"].head(3).drop(columns="y")
    pd.testing.assert_series_equal(
        result.predict(some, which=which), result.predict(which=which)[some.index]
    )


def test_predictions_are_the_linear_predictors_through_the_links():
    data = simulate("lognormal")
    result = fit(FORMULA, data, "lognormal")
    eta, zeta = result.model.exog @ result.params_mean, result.model.exog_disp @ result.params_disp
    expected = (
        np.exp(eta + np.exp(zeta) / 2),
        np.exp(zeta),
        stats.lognorm.var(np.exp(zeta / 2), scale=np.exp(eta)),
        eta,
        zeta,
    )
    for which, values in zip(KINDS, expected, strict=True):
        np.testing.assert_allclose(result.predict(data, which=which), values)
    np.testing.assert_allclose(result.fittedvalues + result.resid, data.y)


def test_rows_and_index_are_kept():
    result = fit("y ~ standardize(x2) | z1 + g", simulate("gamma"), "gamma")
    new = pd.DataFrame(
        {"x2": [0, np.nan, 1, 2, 3], "z1": [0, 1, 2, np.nan, 1], "g": "a"}, index=list("aabbc")
    )
    for which, unknown in ("mean", [1]), ("dispersion", [3]), ("var", [1, 3]):
        predicted = result.predict(new, which=which)
        assert (
            predicted.index.equals(new.index)
            and np.flatnonzero(predicted.isna()).tolist() == unknown
        )
    frame = result.get_prediction(new).summary_frame()
    assert np.flatnonzero(frame["obs_ci_upper"].isna()).tolist() == [1, 3]
    assert result.predict(new[:0]).empty and result.predict(new[1:2]).isna().all()
    assert (
        result.predict({"x2": 1}).iloc[0]
        == result.predict(new.iloc[2]).iloc[0]
        == result.predict(new).iloc[2]
    )


def test_only_the_columns_in_use_are_needed():
    data = simulate("gamma")
    result = jdm.from_formula(WITH_NOISE, data, "gamma").fit_regularized()
    np.testing.assert_allclose(result.predict(data[["x1", "x2"]]), result.fittedvalues)
    np.testing.assert_allclose(
        result.predict(data[["x1", "z1"]], which="dispersion"), result.predict(which="dispersion")
    )
    with pytest.raises(ValueError, match="no column 'z1'"):
        result.predict(data[["x1", "x2"]], which="var")


@pytest.mark.parametrize("rows", [1, 7, 50])
def test_arrays_never_fall_back_on_training_rows(rows):
    data = simulate("normal", n=50)
    design = sm.add_constant(data[["x1", "x2"]].to_numpy())
    constant, varying = (
        jdm.NormalModel(data.y, design).fit(),
        jdm.NormalModel(data.y, design, design).fit(),
    )
    new = design[::-1][:rows]
    np.testing.assert_allclose(
        constant.predict(new, which="var"), np.full(rows, np.exp(constant.params.iloc[-1]))
    )
    np.testing.assert_allclose(
        varying.predict(new, new, which="var"), np.exp(new @ varying.params_disp)
    )
    with pytest.raises(ValueError, match="pass exog_disp="):
        varying.predict(new, which="var")
    with pytest.raises(ValueError, match="2 columns.*No constant is added"):
        varying.predict(new[:, 1:])


def test_frames_are_matched_by_name_without_a_formula():
    data = simulate("normal").assign(const=1.0)
    result = jdm.NormalModel(data.y, data[["const", "x1", "x2"]]).fit()
    np.testing.assert_allclose(result.predict(data[["x2", "x1", "const"]]), result.fittedvalues)


@pytest.mark.parametrize(("formula", "part"), [("y ~ g", "mean"), ("y ~ 1 | g", "dispersion")])
def test_an_unseen_level_is_named(formula, part):
    result = fit(formula, simulate("normal").query("g != 'c'"))
    with pytest.raises(ValueError, match=f"'g' in the {part} part has the level 'c'"):
        result.predict({"g": ["a", "c"]}, which="var")


def test_offsets_and_exposure():
    data = simulate("negative_binomial").assign(time=lambda d: np.exp(d.u1 / 3))
    named = fit(FORMULA, data, "negbin", exposure="time", offset_disp="u2")
    np.testing.assert_allclose(named.predict(data, which="var"), named.predict(which="var"))
    np.testing.assert_allclose(named.predict(data, exposure=2), 2 * named.fittedvalues / data.time)
    with pytest.raises(ValueError, match="no column 'time', which exposure needs"):
        named.predict(data.drop(columns="time"))
    with pytest.raises(ValueError, match="pass exposure="):
        fit(FORMULA, data, "negbin", exposure=data.time).predict(data)
    weighted = fit(FORMULA, data, "normal", var_weights="time")
    np.testing.assert_allclose(
        weighted.predict(data, which="var"), weighted.predict(which="dispersion") / data.time
    )
    with pytest.warns(ValueWarning, match="no var_weights"):
        weighted.predict(data.drop(columns="time"), which="var")


@pytest.mark.parametrize("term", ["I(x1 - x1.mean())", "I(k > k.median())", "pd.qcut(x1, 3)"])
def test_a_term_that_depends_on_other_rows_is_refused_for_new_ones(term):
    data = simulate("normal").assign(k=lambda d: 1 * (d.index > 300))
    result = fit(f"y ~ {term}", data)
    with pytest.raises(ValueError, match="depends on the other rows.*center"):
        result.predict(data[:5])


@pytest.mark.needs("has_dispersion")
def test_intervals(family, data):
    result, new = fit(FORMULA, data, family), data[:6]
    frame = result.get_prediction(new).summary_frame(alpha=0.1)
    errors = {}
    for which in ("mean", "dispersion"):
        slopes = gradient(
            lambda p, w=which: result.model.predict(p, new, which=w), result.params, 1e-6
        )
        errors[which] = np.sqrt((slopes @ result.cov_params().to_numpy() * slopes).sum(axis=1))
        np.testing.assert_allclose(frame[which], result.predict(new, which=which))
    np.testing.assert_allclose(frame["mean_se"], errors["mean"], rtol=1e-6)
    z = stats.norm.ppf(0.95)
    np.testing.assert_allclose(
        frame["mean_ci_upper"] - frame["mean_ci_lower"], 2 * z * errors["mean"], rtol=0.02
    )
    np.testing.assert_allclose(
        frame["dispersion_ci_upper"],
        frame["dispersion"] * np.exp(z * errors["dispersion"] / frame["dispersion"]),
    )
    np.testing.assert_allclose(
        frame[["obs_ci_lower", "obs_ci_upper"]].T, result.get_distribution(new).interval(0.9)
    )


def test_prediction_intervals_cover_new_rows(family):
    result, new = fit(FORMULA, simulate(family, n=3000), family), simulate(family, n=3000, seed=1)
    frame = result.get_prediction(new).summary_frame(alpha=0.2)
    above_lower = new.y - frame["obs_ci_lower"]
    if distribution_of(family).circular:
        above_lower %= 2 * np.pi
    covered = above_lower.between(0, frame["obs_ci_upper"] - frame["obs_ci_lower"]).mean()
    assert 0.77 < covered < (0.92 if distribution_of(family).support.has_zero else 0.83)


def test_mean_intervals_match_glm():
    data = simulate("gamma")
    glm = smf.glm("y ~ x1 + g", data, family=sm.families.Gamma(sm.families.links.Log())).fit(
        cov_type="HC0", tol=1e-13
    )
    ours = (
        jdm.from_formula("y ~ x1 + g", data, "gamma")
        .fit(cov_type="HC0")
        .get_prediction(data[:4])
        .summary_frame()
    )
    expected = glm.get_prediction(data[:4]).summary_frame()
    np.testing.assert_allclose(ours[expected.columns], expected, rtol=1e-5)


@pytest.mark.parametrize("which", ["mean", "dispersion", "var"])
def test_marginal_effects_are_finite_differences_of_predict(family, which):
    if "dispersion" in which and not distribution_of(family).has_dispersion:
        pytest.skip("there is none")
    data = simulate(family, n=200).assign(
        time=lambda d: np.exp(d.u1 / 5), times=lambda d: 1 + d.index % 2
    )
    options = {"exposure": "time"} if distribution_of(family).scale.name == "log" else {}
    result = fit(
        "y ~ x1 + I(x1**2) + x2 + g | x1 + z1 + g", data, family, freq_weights="times", **options
    )

    def effects(params):
        def change(high, low):
            ends = (
                result.model.predict(params, data.assign(**end), which=which) for end in (high, low)
            )
            return np.average(distribution_of(family).residual(*ends), weights=data.times)

        return [
            change({"x1": data.x1 + 1e-4}, {"x1": data.x1 - 1e-4}) / 2e-4,
            change({"g": "c"}, {"g": "a"}),
        ]

    margins, names = result.get_margeff(which=which), ["x1", "g[T.c]"]
    np.testing.assert_allclose(margins.margeff[names], effects(result.params), rtol=1e-4)
    if which == "var":
        slopes = gradient(effects, result.params)
        np.testing.assert_allclose(
            margins.margeff_se[names],
            np.sqrt(np.diag(slopes @ result.cov_params() @ slopes.T)),
            rtol=1e-3,
        )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"at": "mean"},
        {"at": "median"},
        {"method": "eydx"},
        {"method": "eyex"},
        {"method": "dyex"},
        {"dummy": True},
    ],
)
@pytest.mark.filterwarnings(PEER_STOPS_EARLY)
def test_marginal_effects_match_statsmodels(options):
    data = simulate("negative_binomial").assign(d=lambda d: 1.0 * (d.u1 > 0))
    peer = (
        smf.negativebinomial("y ~ x1 + x2 + d", data)
        .fit(gtol=1e-9, maxiter=500, disp=0)
        .get_margeff(**options)
    )
    design = sm.add_constant(data[["x1", "x2", "d"]])
    for result in (
        fit("y ~ x1 + x2 + d", data, "negbin"),
        jdm.NegativeBinomialModel(data.y, design).fit(),
    ):
        margins = result.get_margeff(**options)
        np.testing.assert_allclose(margins.margeff, peer.margeff, rtol=1e-4)
        np.testing.assert_allclose(margins.summary_frame()["Std. Err."], peer.margeff_se, rtol=1e-3)
    assert "x2" in str(margins.summary())


def test_marginal_effects_through_splines_thresholds_and_selection():
    data = simulate("normal").assign(year=lambda d: 2000 + d.index % 3, x2=lambda d: d.x2.round(1))
    result = fit("y ~ bs(x1, df=4) + x2 + I(x2 > 0) + C(year) + I(u1 > 1)", data)
    margins = result.get_margeff().margeff
    assert margins["x2"] == pytest.approx(result.params["x2"])
    assert margins["year[T.2002]"] == pytest.approx(result.params["C(year)[T.2002]"])
    assert margins["u1[T.True]"] == pytest.approx(result.params["I(u1 > 1)[T.True]"])
    assert margins["x1"] == pytest.approx(0.5, abs=0.1)
    selected = jdm.from_formula(WITH_NOISE, data).fit_regularized()
    assert list(selected.get_margeff("var").margeff.index) == ["x1", "x2", "z1"]
    assert selected.model.fit_regularized("lasso", 1e3).get_margeff().summary_frame().empty


def test_residuals_of_a_true_model(family):
    result = fit(FORMULA, data := simulate(family, n=3000), family)
    quantile = result.resid_quantile(seed=0)
    assert stats.kstest(quantile, "norm").pvalue > 0.01 and quantile.equals(
        result.resid_quantile(seed=0)
    )
    for half in data.z1 > 0, data.z1 <= 0:
        assert quantile[half].std() == pytest.approx(1, abs=0.06)
        assert result.resid_pearson[half].std() == pytest.approx(1, abs=0.15)
    assert stats.spearmanr(result.resid_deviance, quantile)[0] > 0.9
    influence = result.get_influence().summary_frame()
    assert influence[["hat_diag", "hat_diag_disp"]].sum().tolist() == pytest.approx(
        [3, len(result.params_disp)]
    )


@pytest.mark.parametrize("name", ["gamma", "negative_binomial", "tweedie"])
def test_residuals_and_leverage_match_glm(name):
    data = simulate(name)
    result = fit("y ~ x1 + g", data, name, **({"power": 1.4} if name == "tweedie" else {}))
    phi = np.exp(result.params_disp.iloc[0])
    families = {
        "gamma": sm.families.Gamma(sm.families.links.Log()),
        "negative_binomial": sm.families.NegativeBinomial(alpha=phi),
        "tweedie": sm.families.Tweedie(var_power=1.4),
    }
    glm = smf.glm("y ~ x1 + g", data, family=families[name]).fit(tol=1e-13)
    scale = 1 if name == "negative_binomial" else np.sqrt(phi)
    np.testing.assert_allclose(result.resid_deviance * scale, glm.resid_deviance, atol=1e-5)
    np.testing.assert_allclose(result.resid_pearson * scale, glm.resid_pearson, atol=1e-5)
    np.testing.assert_allclose(
        result.get_influence().hat_matrix_diag, glm.get_hat_matrix_diag(observed=False), rtol=1e-5
    )


def test_quantile_residual_of_a_far_outlier_keeps_its_size():
    data = simulate("normal", n=2000)
    data.loc[0, "y"] = 20.0
    result = fit("y ~ x1", data)
    assert (
        result.resid_quantile()[0] == pytest.approx(result.resid_pearson[0])
        and result.resid_pearson[0] > 15
    )


@pytest.mark.parametrize("step", ["np.where(k > 3, 1, 0)", "I(1.0 * (k >= 3))", "np.floor(k / 4)"])
def test_marginal_effects_do_not_straddle_a_jump(step):
    data = simulate("normal").assign(k=lambda d: d.index % 8, y=lambda d: d.y + (d.k > 3))
    alone, beside = fit(f"y ~ {step}", data), fit(f"y ~ {step} + k", data)
    assert alone.get_margeff().margeff.to_dict() == pytest.approx({"k[T.1]": alone.params.iloc[1]})
    assert beside.get_margeff().margeff["k"] == pytest.approx(beside.params["k"])
    bent = fit("y ~ I(k * (k > 3))", data)
    assert bent.get_margeff().margeff["k"] == pytest.approx(bent.params.iloc[1] / 2)
