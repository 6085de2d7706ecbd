"""A third part: the t's degrees of freedom."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import jointdisp as jdm

from ..families.test_families import check_derivatives
from ..support import FORMULA, assert_same_fit, fit, flagged, simulate


def tails(n=3000):
    """Heavier where u1 is low."""
    data = simulate("normal", n)
    errors = np.random.default_rng(1).standard_t(np.exp(1.2 + 0.6 * data.u1))
    return data.assign(y=data.x1 + np.exp(data.z1 / 3) * errors)


def test_the_likelihood_is_scipys():
    data = tails(60)
    model = jdm.from_formula("y ~ x1 | 0 + z1", data, "t", df="0 + u1 + u2")
    assert model.exog_names == ["Intercept", "x1", "disp.z1", "shape.u1", "shape.u2"]
    params = np.array([0.1, 0.8, 0.5, 0.6, -0.3])
    oracle = stats.t(
        np.exp(0.6 * data.u1 - 0.3 * data.u2), 0.1 + 0.8 * data.x1, np.exp(data.z1 / 4)
    )
    np.testing.assert_allclose(model.loglikeobs(params), oracle.logpdf(data.y))
    np.testing.assert_allclose(model.predict(params, which="shape"), oracle.args[0])
    check_derivatives(model, params)


def test_a_constant_regression_is_the_shared_shape():
    data = tails(500)
    shared, regressed = (fit(FORMULA, data, "t", df=df) for df in (None, "1"))
    assert np.exp(regressed.params["shape.Intercept"]) == pytest.approx(shared.params["shape.df"])
    np.testing.assert_allclose(regressed.bse[:-1], shared.bse[:-1], rtol=1e-6)
    larger = fit(FORMULA, data, "t", df="u1")
    assert larger.df_model == 5 and larger.llnull == pytest.approx(shared.llnull)
    assert larger.compare_lr_test(shared).df == 1
    assert larger.compare_lr_test(fit(FORMULA, data, "t", df=4)).df == 2


@pytest.mark.parametrize("penalty", ["smooth_l0", "scad", "lasso"])
@pytest.mark.parametrize("robust", [False, True])
def test_all_three_parts_are_selected_together(penalty, robust):
    model = jdm.from_formula("y ~ x1 + x2 | z1 + x2", tails(), "t", df="u1 + u2 + g")
    result = model.fit_regularized(penalty, criterion="ebic", robust=robust)
    assert list(result.delta_bic().index) == ["x1", "disp.z1", "shape.u1"]
    assert "Dropped: x2, disp.x2, shape.g, shape.u2." in result.summary().notes
    assert result.summary().tables[-1].rows[0][0] == "Shape"


def test_each_part_has_its_alpha():
    model = jdm.from_formula("y ~ x1 | z1", tails(800), "t", df="u1")
    for part, name in enumerate(["x1", "disp.z1", "shape.u1"]):
        result = model.fit_regularized("lasso", alpha=tuple(5 * np.eye(3)[part]))
        assert list(result.selected.index[~result.selected]) == [name]
    tuned = model.fit_regularized("scad", alphas=([0.01], [0.01, 0.02], [0.01, 5]))
    assert tuned.path.table["alpha_shape"].tolist() == [5, 0.01] * 2
    assert [axes.get_title() for axes in tuned.plot_path().axes][2] == "Shape"
    assert len(tuned.plot_delta_bic().axes) == 3
    with pytest.raises(ValueError, match=r"one for each part \(mean, dispersion, shape\)"):
        model.fit_regularized("lasso", alpha=(0.1, 0.1))


def test_arrays_predictions_and_saving():
    data = tails(800).query("u1 > -0.5")
    result = fit("y ~ x1 | z1", data, "t", df="u1")
    x, z, w = (sm.add_constant(data[[name]]) for name in ("x1", "z1", "u1"))
    by_arrays = jdm.StudentTModel(data.y, x, z, df=w).fit()
    assert_same_fit(by_arrays, result)
    restored = pickle.loads(pickle.dumps(by_arrays))
    expected = result.get_prediction(data[:5]).summary_frame()
    frame = restored.get_prediction(x[:5], z[:5], df=w[:5]).summary_frame()
    pd.testing.assert_frame_equal(frame, expected)
    df, phi = (result.predict(data[:5], which=which) for which in ("shape", "dispersion"))
    np.testing.assert_allclose(
        frame["obs_ci_upper"], stats.t(df, frame["mean"], phi**0.5).isf(0.025)
    )
    assert result.get_margeff("var").margeff["u1"] < 0
    with pytest.raises(ValueError, match="pass df="):
        restored.get_prediction(x[:5], z[:5])


def test_rows_that_miss_a_covariate_of_the_shape_are_dropped():
    data = tails(400)
    holes = data.assign(u1=data.u1.mask(data.index < 30))
    assert_same_fit(*(fit(FORMULA, d, "t", df="u1") for d in (holes, data[30:])))


def test_a_group_at_the_normal_limit():
    data = tails(600)
    data.loc[data.g == "b", "y"] = np.random.default_rng(0).uniform(-2, 2, (data.g == "b").sum())
    flagged(jdm.from_formula("y ~ g | g", data, "t", df="g").fit, "Through 'shape.g', df tends")


def test_what_cannot_be_regressed():
    data = simulate("tweedie")
    with pytest.raises(ValueError, match="power must be a number"):
        jdm.from_formula(FORMULA, data, "tweedie", power="u1")
    with pytest.raises(ValueError, match="needs terms alone"):
        jdm.from_formula(FORMULA, data, "t", df="y ~ u1")
    with pytest.raises(ValueError, match="df='5' is text"):
        jdm.from_formula(FORMULA, data, "t", df="5")
    with pytest.raises(TypeError, match="takes a design matrix"):
        jdm.StudentTModel(data.y, np.ones(400), df="u1")
