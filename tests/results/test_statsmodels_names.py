"""Every public name of statsmodels' results works and agrees with it, or says what to use."""

import inspect

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from matplotlib import pyplot
from statsmodels.base.model import GenericLikelihoodModelResults
from statsmodels.genmod.generalized_linear_model import GLMResults
from statsmodels.graphics.regressionplots import partial_resids

import jointdisp as jdm

from ..support import WITH_NOISE, fit, load, simulate

pytestmark = pytest.mark.filterwarnings("ignore:The Sqrt link function does not respect")
MEAN = "y ~ x1 + x2 + g"
links = sm.families.links
# Our family and options, and statsmodels' family.
GLMS = {
    "normal": ("normal", {}, sm.families.Gaussian()),
    "gamma": ("gamma", {"var_weights": "size"}, sm.families.Gamma(links.Log())),
    "inverse gaussian": ("inverse_gaussian", {}, sm.families.InverseGaussian(links.Log())),
    "tweedie": ("tweedie", {"power": 1.5}, sm.families.Tweedie(var_power=1.5)),
    "poisson": ("poisson", {"exposure": "size", "freq_weights": "copies"}, sm.families.Poisson()),
    "root": ("poisson", {"link": "sqrt"}, sm.families.Poisson(links.Sqrt())),
    "probit": ("binomial", {"link": "probit"}, sm.families.Binomial(links.Probit())),
}
SET_ON_INSTANCES = """converged cov_kwds cov_type df_model df_resid endog exog family fit_history
    k_constant method mle_retvals mle_settings model nobs params scale"""
CLASSES = GLMResults, GenericLikelihoodModelResults
NAMES = sorted(
    {n for kind in CLASSES for n in dir(kind) if n[0] != "_"} | {*SET_ON_INSTANCES.split()}
)
ARGUMENTS = {
    "bootstrap": (2,),
    "f_test": ("x1 = 0",),
    "t_test": ("x1 = 0",),
    "wald_test": ("x1 = 0",),
    "info_criteria": ("aic",),
    "plot_added_variable": ("x1",),
    "plot_partial_residuals": ("x1",),
    "score_test": ("I(x1 ** 2)",),
    "t_test_pairwise": ("g",),
}


def rows_for(family, n=400):
    data = simulate("normal" if family == "binomial" else family, n)
    data = data.assign(size=1 + data.u1**2, copies=1 + data.index % 3)
    return data.assign(y=1.0 * (data.y > 0.5)) if family == "binomial" else data


def pair(case, **fitting):
    family, options, theirs = GLMS[case]
    data = rows_for(family)
    per_row = {name: data[v] for name, v in options.items() if v in ("size", "copies")}
    glm = smf.glm(MEAN, data, family=theirs, **per_row).fit(tol=1e-13)
    return jdm.from_formula(MEAN, data, family, **options).fit(**fitting), glm, data


def results_of(kind):
    data = simulate("normal")
    if kind == "measurement":
        return jdm.MeasurementErrorModel.from_formula(MEAN, data, error_var={"x1": 0.05}).fit()
    if kind == "selected":
        return jdm.from_formula(WITH_NOISE, data).fit_regularized("scad", keep="g")
    if kind == "dask":
        return fit(MEAN, pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=2))
    if kind == "curved":
        return fit(
            "y ~ s(z1) + x1 + g + re(firm) | x1",
            data.assign(firm=data.index % 7, y=data.y + data.index % 7),
        )
    if kind == "without rows":
        (result := fit(MEAN, data)).remove_data()
        return result
    if kind == "tobit":
        return fit(f"{MEAN} | z1", data, censor=(0, None))
    return fit(f"{MEAN} | z1", rows_for(kind), kind)


@pytest.mark.parametrize(
    "kind",
    ["gamma", "selected", "measurement", "without rows"]
    + [
        pytest.param(k, marks=pytest.mark.slow)
        for k in ("binomial", "t", "tobit", "curved", "dask")
    ],
)
def test_every_name_works_or_says_what_to_use(kind, tmp_path):
    result, refused = results_of(kind), []
    arguments = ARGUMENTS | dict.fromkeys(("save", "load"), (tmp_path / "result.pickle",))
    for name in sorted(NAMES, key=lambda name: (name == "remove_data", name != "save")):
        try:
            value = getattr(result, name)
            if inspect.isroutine(value):
                value(*arguments.get(name, ()))
        except (NotImplementedError, ValueError) as error:
            refused.append(name)
            message, frames = str(error), inspect.getinnerframes(error.__traceback__)
            assert "jointdisp" in frames[-1].filename and "statsmodels" not in frames[-1].filename
            assert (
                "remove_data" in message
                or name in message
                and (" Use " in message or "Fit" in message or "Compare" in message)
            ), name
    pyplot.close("all")
    assert len(NAMES) > 70 and (len(refused) <= 11 or kind not in ("gamma", "selected"))


@pytest.mark.parametrize("case", GLMS)
def test_agreement_with_a_glm(case):
    ours, glm, data = pair(case)
    same = "deviance null_deviance pearson_chi2 mu null fittedvalues resid_response resid_working"
    for name in same.split():
        np.testing.assert_allclose(
            getattr(ours, name), getattr(glm, name), 1e-6, 1e-7, err_msg=name
        )
    # statsmodels takes the roots of the observed weights, which may be negative.
    for observed in {case != "inverse gaussian", False}:
        found = (result.get_hat_matrix_diag(observed) for result in (ours, glm))
        np.testing.assert_allclose(*found, rtol=1e-4, atol=1e-7)
    new = {"exposure": data["size"]} if case == "poisson" else {}
    designed = ours.predict(glm.model.exog, transform=False, **new)
    np.testing.assert_allclose(designed, glm.predict(glm.model.exog, transform=False, **new), 1e-6)
    if case != "poisson":  # statsmodels leaves the exposure out of its partial residuals' mean
        dots = ours.plot_partial_residuals("x2").axes[0].collections[0].get_offsets()
        np.testing.assert_allclose(dots[:, 1], partial_resids(glm._results, "x2"), atol=1e-6)
        pyplot.close("all")


@pytest.mark.parametrize("case", ["root", "probit"])
def test_agreement_where_there_is_no_dispersion(case):
    ours, glm, data = pair(case, cov_type="expected")
    np.testing.assert_allclose(ours.bse, glm.bse, rtol=1e-5)
    for kind in "cs", "mcf":
        assert ours.pseudo_rsquared(kind) == pytest.approx(glm.pseudo_rsquared(kind))
    for arguments in ("aic",), ("bic", None, 2), ("qaic", 1.5):
        assert ours.info_criteria(*arguments) == pytest.approx(glm.info_criteria(*arguments))
    for which in "mean", "linear":
        mine, theirs = (result.get_prediction(data[:5], which=which) for result in (ours, glm))
        np.testing.assert_allclose([mine.predicted, mine.se], [theirs.predicted, theirs.se], 1e-5)
        assert list(mine.summary_frame()) == list(theirs.summary_frame())
    np.testing.assert_allclose(mine.conf_int(), theirs.conf_int(), rtol=1e-5)
    tables = [r.t_test_pairwise("g", ["hs", "fdr_bh"]).result_frame for r in (ours, glm)]
    pd.testing.assert_frame_equal(*tables, rtol=1e-4)
    pd.testing.assert_frame_equal(ours.summary2().tables[1], glm.summary2().tables[1], rtol=1e-4)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("observed", [True, False])
def test_score_test_agrees_with_a_glm(observed):
    ours, glm, data = pair("probit")
    extra = data[["u1", "z1"]]
    expected = glm.score_test(extra.to_numpy(), observed=observed)
    for given in extra, extra.to_numpy(), "u1 + z1 + x1 + I(2 * u1)":
        test = ours.score_test(given, observed=observed)
        assert test == pytest.approx((np.ravel(expected[0])[0], np.ravel(expected[1])[0], 2), 1e-5)
    z = ours.score_test(extra, hypothesis="separate", observed=observed).statistic
    alone = [
        np.ravel(glm.score_test(extra[[n]].to_numpy(), observed=observed)[0])[0] for n in extra
    ]
    np.testing.assert_allclose(z**2, alone, rtol=1e-5)


def test_score_tests_of_least_squares():
    engel = load("statsmodels:engel")
    result, ols = fit("foodexp ~ income", engel), smf.ols("foodexp ~ income", engel).fit()
    larger = smf.ols("foodexp ~ income + I(income ** 2)", engel).fit()
    assert result.score_test("I(income ** 2)")[0] == pytest.approx(235 * (1 - larger.ssr / ols.ssr))
    pagan = sm.stats.het_breuschpagan(ols.resid, ols.model.exog, robust=False)[0]
    assert result.score_test("| income")[0] == pytest.approx(pagan)
    assert result.score_test(exog_disp_extra=engel.income)[0] == pytest.approx(pagan)
    # Wooldridge's robust form.
    left = smf.ols("I(income ** 2) ~ income", engel).fit().resid * ols.resid
    robust = result.score_test("I(income ** 2)", cov_type="HC0")[0]
    assert robust == pytest.approx(left.sum() ** 2 / (left**2).sum())
    with pytest.raises(ValueError, match="terms or columns that the model does not have"):
        result.score_test("income")


def test_score_test_beside_random_intercepts_is_near_walds():
    data = simulate("normal", 2000).assign(firm=lambda d: d.index % 40)
    data["y"] += np.sin(data.firm) + 0.03 * data.u1
    small, large = (fit(f"y ~ x1 + x2 + re(firm){u} | z1 + x1", data) for u in ("", " + u1"))
    assert small.score_test("u1")[0] == pytest.approx(large.tvalues["u1"] ** 2, rel=0.05)


def test_hc2_is_that_of_least_squares():
    engel = load("statsmodels:engel")
    result = jdm.from_formula("foodexp ~ income", engel).fit(cov_type="HC2", full_output=True)
    np.testing.assert_allclose(result.bse[:2], smf.ols("foodexp ~ income", engel).fit().HC2_se)
    assert result.mle_settings["cov_type"] == "HC2" and result.mle_settings["optimizer"] == "newton"


def test_greenes_airlines_by_either_information():
    formula = "np.log(cost) ~ np.log(output) + I(np.log(output) ** 2) + np.log(price) | load"
    model = jdm.from_formula(formula, load("AER:USAirlines"))
    assert model.fit(cov_type="expected").bse["disp.load"] == pytest.approx(2.839, abs=5e-4)
    assert model.fit().bse["disp.load"] == pytest.approx(3.877, abs=5e-4)


def test_the_expected_information_of_counts_is_that_of_a_glm_at_their_dispersion():
    data = simulate("negative_binomial")
    result = jdm.from_formula(MEAN, data, "negative_binomial").fit(cov_type="expected")
    family = sm.families.NegativeBinomial(alpha=np.exp(result.params.iloc[-1]))
    glm = smf.glm(MEAN, data, family=family).fit(tol=1e-12)
    np.testing.assert_allclose(result.bse[:-1], glm.bse, rtol=1e-5)
    assert result.deviance == pytest.approx(glm.deviance)
    with pytest.raises(ValueError, match="cov_type='expected' needs"):
        jdm.from_formula(MEAN, data, "poisson", censor=(None, 9)).fit(cov_type="expected")


def test_covariances_from_the_scores():
    result = fit("y ~ x1 | z1", simulate("t"), "t")
    scores, hessian = result.score_obsv, result.hessv
    np.testing.assert_allclose(result.covjac, np.linalg.inv(scores.T @ scores), rtol=1e-6)
    sandwich = np.linalg.solve(hessian, np.linalg.solve(hessian, scores.T @ scores).T)
    np.testing.assert_allclose(result.bsejhj, np.diag(sandwich) ** 0.5, rtol=1e-6)


def test_drop_cols_acts_before_the_search_for_aliases():
    data = simulate("normal").assign(total=lambda d: d.x1 + d.x2)
    dropped = ["x1", "g[T.c]", "disp.total"]
    result = fit("y ~ x1 + x2 + total + g | z1 + total", data, drop_cols=dropped)
    expected = fit("y ~ I(g == 'b') + x2 + total | z1", data)
    np.testing.assert_allclose(result.params, expected.params, rtol=1e-6)
    np.testing.assert_allclose(result.predict(data), expected.predict(data), rtol=1e-6)
    with pytest.raises(ValueError, match="drop_cols names 'x3'"):
        fit("y ~ x1", data, drop_cols=["x3"])


def test_pairwise_tests_in_the_dispersion_do_not_depend_on_the_coding():
    data = simulate("gamma")
    tables = [
        fit(f"y ~ x1 | {terms}", data, "gamma")
        .t_test_pairwise(f"disp.{terms.split()[-1]}")
        .result_frame
        for terms in ("g", "C(g,Sum)", "0 + g")
    ]
    for other in tables[1:]:
        pd.testing.assert_frame_equal(tables[0], other, rtol=1e-5)
    assert list(tables[0].index) == ["b-a", "c-a", "c-b"]


def test_pairs_that_cannot_be_told_are_blank():
    data = simulate("normal").assign(f=lambda d: d.g == "c")
    for terms in "f + g", "g + f":
        with pytest.warns(UserWarning, match="Dropped"):
            result = fit(f"y ~ {terms}", data)
        with pytest.warns(UserWarning, match="'c-a', 'c-b' cannot be estimated"):
            assert result.t_test_pairwise("g").result_frame["coef"].notna().tolist() == [1, 0, 0]
    with pytest.raises(ValueError, match="selection dropped 'g'"):
        jdm.from_formula(WITH_NOISE, data).fit_regularized().t_test_pairwise("g")
    with pytest.raises(ValueError, match="'x1' is no factor.*'g', 'disp.g'"):
        fit(WITH_NOISE, data).t_test_pairwise("x1")


@pytest.mark.parametrize("focus", ["x2", "disp.z1"])
def test_an_added_variable_plot_has_the_coefficient_as_its_slope(focus):
    result = fit("y ~ x1 + x2 | z1 + x1", simulate("normal"))
    x, y = result.plot_added_variable(focus).axes[0].collections[0].get_offsets().T
    weights = 1 / result.predict(which="var").to_numpy() if focus == "x2" else 1.0
    assert np.sum(weights * x * y) / np.sum(weights * x * x) == pytest.approx(result.params[focus])
    pyplot.close("all")


def test_the_influence_plot_names_the_outlier():
    axes = fit("foodexp ~ income", load("statsmodels:engel")).plot_influence().axes[0]
    assert axes.texts[0].get_text() == "137"
    pyplot.close("all")


@pytest.mark.parametrize(
    ("options", "guess"),
    [
        ({"cov_type": "robust"}, "HC1"),
        ({"cov_type": "clustre"}, "cluster"),
        ({"cov_type": "HC4"}, None),
        ({"family": "skew_normal"}, None),
        ({"family": "abnormal"}, None),
        ({"family": "inverse_gamma"}, None),
        ({"family": "nbinomial"}, "negative_binomial"),
        ({"family": "gausian"}, "normal"),
    ],
    ids=str,
)
def test_no_guess_changes_the_meaning(options, guess):
    with pytest.raises(ValueError, match="Unknown") as caught:
        family = options.get("family", "normal")
        jdm.from_formula(MEAN, simulate("normal"), family).fit(cov_type=options.get("cov_type"))
    assert (
        f"Did you mean {guess!r}" in str(caught.value) if guess else "Did" not in str(caught.value)
    )


def test_far_tails():
    data = simulate("normal", 5000)
    data.loc[0, "y"] = 1e4
    result = fit("y ~ x1", data)
    distribution = result.get_distribution(exog=data[:1])
    assert distribution.logsf(distribution.mean() + 40 * distribution.std()) == pytest.approx(
        -804.608, abs=1e-3
    )
    assert (
        result.resid_quantile()[0] == pytest.approx(result.resid_pearson[0])
        and result.resid_pearson[0] > 60
    )
