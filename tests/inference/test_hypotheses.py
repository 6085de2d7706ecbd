"""Wald, score and likelihood-ratio tests."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.stats.diagnostic import het_breuschpagan

import jointdisp as jdm
from jointdisp.exceptions import ValueWarning

from ..support import FORMULA, WITH_NOISE, fit, simulate


def test_hypotheses_by_name_across_both_parts():
    result = fit("y ~ x1 * g | np.abs(z1) + C(g)", simulate("normal"))
    names = ["x1:g[T.b]", "disp.C(g)[T.c]", "disp.np.abs(z1)"]
    params, cov = result.params[names].to_numpy(), result.cov_params().loc[names, names].to_numpy()
    test = result.t_test(f"{names[0]} - {names[1]} = 1")
    assert test.tvalue[0] == pytest.approx(
        (params[0] - params[1] - 1) / np.sqrt(cov[0, 0] + cov[1, 1] - 2 * cov[0, 1])
    )
    assert "c0" in str(test.summary())
    joint, statistic = result.wald_test(", ".join(names)), params @ np.linalg.solve(cov, params)
    assert (joint.statistic, joint.pvalue) == pytest.approx(
        (statistic, stats.chi2.sf(statistic, 3))
    )
    assert result.f_test(", ".join(names)).pvalue == pytest.approx(
        stats.f.sf(statistic / 3, 3, result.df_resid)
    )
    np.testing.assert_allclose(result.t_test(np.eye(10)).pvalue, result.pvalues)
    with pytest.raises(ValueError, match="Cannot read the hypothesis"):
        result.t_test("x9 = 0")


def test_wald_test_does_not_depend_on_units():
    data = simulate("normal")
    first, second = (
        fit(FORMULA, d).wald_test("x1, x2") for d in (data, data.assign(x1=data.x1 * 1e10))
    )
    assert first.statistic == pytest.approx(second.statistic)


def test_terms_of_both_parts():
    result = fit(WITH_NOISE, simulate("normal"))
    table = result.wald_test_terms(combine_terms=["x1"]).table
    assert table.loc["disp.g", "df_constraint"] == 2
    assert table.loc["disp.g", "statistic"] == pytest.approx(
        result.wald_test("disp.g[T.b], disp.g[T.c]").statistic
    )
    assert table["statistic"].iloc[-1] == pytest.approx(result.wald_test("x1, disp.x1").statistic)
    assert list(result.wald_test_terms(skip_single=True).summary_frame().index) == ["g", "disp.g"]


def test_dropped_parameters_do_not_spoil_the_others():
    result = jdm.from_formula(WITH_NOISE, simulate("normal")).fit_regularized()
    refitted = result.refit()
    assert result.wald_test("x1, disp.z1").statistic == pytest.approx(
        refitted.wald_test("x1, disp.z1").statistic
    )
    assert np.isnan(result.t_test("x1, u1").pvalue).tolist() == [False, True]
    assert list(result.wald_test_terms().table.index) == list(refitted.params.index)
    assert result.cov_params(1.0 * (result.params.index == "x1")) == pytest.approx(
        result.bse["x1"] ** 2
    )
    with pytest.raises(ValueError, match="'u1', which the selection dropped"):
        result.wald_test("x1, u1")


def test_use_t_reaches_the_inner_results():
    data = simulate("normal", n=15)
    result = jdm.from_formula("y ~ x1", data).fit()
    result.use_t = True
    assert result.pvalues["x1"] == pytest.approx(2 * stats.t.sf(abs(result.tvalues["x1"]), 12))


def test_score_test_is_breusch_pagan():
    data = simulate("normal", n=80)
    result = fit("y ~ x1 + x2 | z1 + g", data)
    expected = het_breuschpagan(
        smf.ols("y ~ x1 + x2", data).fit().resid, result.model.exog_disp, robust=False
    )
    assert result.test_constant_dispersion("score") == pytest.approx((*expected[:2], 3))


def test_studentized_test_is_koenkers():
    data = simulate("t", n=80)
    result = fit("y ~ x1 + x2 | z1 + g", data)
    residuals = smf.ols("y ~ x1 + x2", data).fit().resid
    expected = het_breuschpagan(residuals, result.model.exog_disp, robust=True)
    assert result.test_constant_dispersion("studentized") == pytest.approx((*expected[:2], 3))


@pytest.mark.needs("has_dispersion")
def test_studentized_test_in_every_family(family):
    data = simulate(family, n=3000)
    assert fit(FORMULA, data, family).test_constant_dispersion("studentized").pvalue < 1e-10
    null = fit("y ~ x1 + x2 | u1 + u2", data, family, offset_disp=0.7 * data.z1 - 0.5 * data.x1)
    assert null.test_constant_dispersion("studentized").statistic == pytest.approx(
        null.test_constant_dispersion("score").statistic, rel=0.25
    )


def test_studentized_test_counts_a_cluster_of_copies_once():
    data = simulate("normal", n=2000).assign(unit=range(2000))
    once, thrice = (
        fit("y ~ x1 + x2 | u1", pd.concat([data] * copies))
        .get_robustcov_results("cluster", groups="unit")
        .test_constant_dispersion("studentized")
        for copies in (1, 3)
    )
    assert thrice == pytest.approx(once)


@pytest.mark.parametrize("method", ["lr", "score", "wald"])
def test_the_other_tests_point_to_it_under_heavy_tails(method):
    data = simulate("normal", n=1000).assign(y=np.random.default_rng(0).laplace(size=1000))
    with pytest.warns(ValueWarning, match="rejects too often.*studentized"):
        fit(FORMULA, data).test_constant_dispersion(method)


@pytest.mark.filterwarnings("ignore:The fit is at a boundary")
@pytest.mark.parametrize("method", ["lr", "score", "wald", "studentized"])
def test_poisson_counts_have_no_dispersion_to_test(method):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        x, z = rng.standard_normal((2, 200))
        result = fit("k ~ x | z", {"k": rng.poisson(np.exp(1 + x / 2)), "x": x, "z": z}, "negbin")
        with pytest.warns(ValueWarning, match="too near 0"):
            result.test_constant_dispersion(method)


@pytest.mark.needs("has_dispersion")
def test_three_tests_of_constant_dispersion(family):
    data = simulate(family, n=1500)
    result = fit(FORMULA, data, family)
    assert result.test_constant_dispersion() == pytest.approx(
        result.compare_lr_test(fit("y ~ x1 + x2", data, family))
    )
    selected = result.model.fit_regularized("lasso")
    for method in ("lr", "score", "wald"):
        assert result.test_constant_dispersion(method).pvalue < 1e-10
        assert selected.test_constant_dispersion(method).pvalue < 1e-10
    # Near the null the three agree.
    null = fit("y ~ x1 + x2 | u1 + u2", data, family, offset_disp=0.7 * data.z1 - 0.5 * data.x1)
    statistics = [
        null.test_constant_dispersion(method).statistic for method in ("lr", "score", "wald")
    ]
    np.testing.assert_allclose(statistics, statistics[0], rtol=0.2)


def test_likelihood_ratio_refuses_what_cannot_be_compared():
    data = simulate("gamma")
    data.loc[0, "u1"] = np.nan
    large = fit(FORMULA, data, "gamma")
    for words, other in {
        "different rows": fit("y ~ x1", data[1:], "gamma"),
        "one family": fit("y ~ x1", data, "lognormal"),
        "not nested": fit("y ~ u2", data, "gamma"),
        "fewer parameters": fit(FORMULA + " + u2", data, "gamma"),
        "reml=False": jdm.from_formula("y ~ x1 + x2", data, "gamma").fit(reml=True),
    }.items():
        with pytest.raises(ValueError, match=words):
            large.compare_lr_test(other)
    with pytest.raises(ValueError, match="different rows"):
        fit(FORMULA + " + u1", data, "gamma").compare_lr_test(large)
    assert large.compare_lr_test(fit("y ~ I(x1 - x2) | z1 + x1", data, "gamma")).df == 1
    with pytest.warns(ValueWarning, match="ignores the HC0"):
        large.get_robustcov_results("HC0").test_constant_dispersion("lr")
    with pytest.raises(ValueError, match="constant already"):
        fit("y ~ x1", data, "gamma").test_constant_dispersion()


def test_likelihood_ratio_of_reml_fits():
    data = simulate("normal", n=50)
    large, small = (jdm.from_formula(f, data).fit(reml=True) for f in (FORMULA, "y ~ x1 + x2"))
    assert large.compare_lr_test(small).statistic == pytest.approx(
        2 * (large.llf_reml - small.llf_reml)
    )
    assert large.test_constant_dispersion() == pytest.approx(large.compare_lr_test(small))
