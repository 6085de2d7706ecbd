"""check(), and the warnings that doubt a model."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import jointdisp as jdm
from benchmarks import designs
from jointdisp.exceptions import ValueWarning

from ..support import FORMULA, corpus_problem, fit, load, simulate


def failed(result):
    table = result.check()
    assert [n for n in result.summary().notes if n.startswith("CHECK")] == [
        f"CHECK: {advice}" for advice in table.loc[~table["ok"], "advice"]
    ]
    return table.loc[~table["ok"], "advice"].to_dict()


def test_a_true_model_passes(family):
    result = fit(FORMULA, simulate(family, n=3000), family)
    assert failed(result) == {}
    np.testing.assert_allclose(result.check()["value"].filter(like="score"), 1, atol=0.25)


def test_the_ratio_of_a_constant_variance_is_half_the_kurtosis_less_one():
    y = np.random.default_rng(0).laplace(size=500)
    value = fit("y ~ 1", {"y": y}).check().loc["score of the dispersion", "value"]
    assert value == pytest.approx((stats.kurtosis(y, fisher=False) - 1) / 2)


@pytest.mark.parametrize("errors", ["t(5)", "lognormal", "2% outliers"])
def test_the_remedy_for_heavy_tails_follows_what_was_done(errors):
    sample = designs.wrong_family(np.random.default_rng(0), errors)
    model = jdm.from_formula(sample.formula, sample.data)
    for remedy, result in {
        "cov_type='HC3'": model.fit(),
        "robust=True": model.fit_regularized(),
        "another family": model.fit_regularized(robust=True),
    }.items():
        assert remedy in failed(result)["score of the dispersion"]


def test_a_variance_that_the_model_omits_shows_in_the_mean():
    x, e = np.random.default_rng(0).standard_normal((2, 1000))
    result = fit("y ~ x", {"x": x, "y": x + x * e})
    assert "too small" in failed(result)["score of the mean"]


def test_a_short_panel_points_to_reml():
    data = simulate("normal", n=120).assign(person=lambda d: d.index // 2)
    model = jdm.from_formula("y ~ x1 + C(person)", data)
    assert "fit(reml=True)" in failed(model.fit())["parameters for each row"]
    restricted = model.fit(reml=True)
    assert "parameters for each row" not in failed(restricted)
    assert restricted.bse["x1"] == pytest.approx(smf.ols(model.formula, data).fit().bse["x1"])


def test_a_far_covariate_stretches_the_dispersion():
    z, e = np.random.default_rng(0).standard_normal((2, 300))
    z[0] = -14
    result = fit("y ~ 1 | z", {"z": z, "y": e * np.exp(z / 2)})
    assert "cross_validate" in failed(result)["range of the dispersion"]


def test_one_row_that_decides_a_term_is_named():
    data = simulate("normal", n=100).set_axis([f"case {at}" for at in range(100)])
    data.loc["case 7", ["u1", "y"]] = 15, 9
    advice = failed(fit("y ~ x1 + x2 + u1", data))["influence of one row"]
    assert "'case 7'" in advice and "'u1'" in advice
    assert failed(fit("y ~ x1 + x2 + u1 | z1 + x1", data.drop("case 7"))) == {}


def test_checks_outlive_the_rows():
    result = fit(FORMULA, simulate("t"))
    before = result.check()
    result.remove_data()
    pd.testing.assert_frame_equal(result.check(), before)


def test_a_dispersion_far_outside_the_fitted_ones():
    davis = load("carData:Davis").drop(11)
    result = fit("weight ~ height + sex | height + sex", davis)
    result.get_prediction({"height": [150], "sex": ["F"]})
    result.predict({"height": [57], "sex": ["F"]})  # the mean does not depend on it
    result.remove_data()
    with pytest.warns(ValueWarning, match="far outside those that were fitted"):
        result.get_prediction({"height": [57], "sex": ["F"]})


def test_rows_at_a_limit_are_not_taken_for_a_wrong_family():
    formula, data, family = corpus_problem("datasets:esoph")
    with pytest.warns(ConvergenceWarning, match="boundary"):
        result = fit(formula, data, family)
    assert result.check().loc["score of the dispersion", "ok"]
