"""s() against SciPy's smoothing spline, the restricted likelihood and real data."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import interpolate, optimize

import jointdisp as jdm

from ..panels import curves
from ..support import corpus_problem, fit, load


def test_with_a_knot_at_each_value_it_is_the_smoothing_spline_of_reml():
    x = np.linspace(0, 3, 30)
    y = np.sin(2 * x) + np.random.default_rng(0).normal(0, 0.2, 30)
    result = fit("y ~ s(x, k=30)", {"x": x, "y": y})

    def smoother(log_penalty):
        spline = interpolate.make_smoothing_spline
        return np.array([spline(x, unit, lam=np.exp(log_penalty))(x) for unit in np.eye(30)])

    def deviance(log_penalty):  # Wahba's generalized maximum likelihood
        left = np.eye(30) - smoother(log_penalty)
        return 28 * np.log(y @ left @ y) - np.log(np.linalg.eigvalsh(left)[2:]).sum()

    hat = smoother(optimize.minimize_scalar(deviance, bounds=(-8, 2), method="bounded").x)
    np.testing.assert_allclose(result.fittedvalues, hat @ y, atol=1e-4)
    assert result.smooth_terms["edf"].item() == pytest.approx(hat.trace() - 1, abs=1e-3)
    variances = hat.diagonal() * np.exp(result.params["disp.Intercept"])
    np.testing.assert_allclose(result.get_prediction().se_mean, variances**0.5, rtol=1e-3)


def test_both_curves_are_found_and_only_slopes_are_parameters():
    data = curves()
    result = fit("y ~ s(x) + u | s(z)", data)
    assert list(result.params.index) == ["Intercept", "s(x)", "u", "disp.Intercept", "disp.s(z)"]
    assert result.cov_params().shape == (5, 5) and result.model.exog_names == list(
        result.params.index
    )
    frame = result.get_prediction().summary_frame()
    assert np.std(frame["mean"] - data.mu) < 0.09
    assert np.std(np.log(frame["dispersion"]) - data.log_phi) < 0.25
    assert result.df_modelwc == pytest.approx(3 + result.smooth_terms["edf"].sum())
    assert (result.smooth_terms["pvalue"] < 1e-9).all()
    assert "s(x)" not in result.wald_test_terms().table.index


def test_a_curve_goes_on_straight_beyond_the_data():
    data = curves()
    result, (low, high) = fit("y ~ s(x)", data), data.x.agg(["min", "max"])
    for end, sign in (low, -1), (high, 1):
        steps = np.array([-1e-5, 0, 1, 5, 100])
        slopes = np.diff(result.predict({"x": end + sign * steps})) / np.diff(steps)
        np.testing.assert_allclose(slopes, slopes[-1], rtol=1e-5)


def test_units_and_origin_do_not_matter():
    data = curves(300)
    moved = data.assign(x=1e6 - 1e3 * data.x, z=data.z * 1e-6, y=1e4 * data.y)
    first, second = (fit("y ~ s(x) | s(z)", rows) for rows in (data, moved))
    np.testing.assert_allclose(1e4 * first.fittedvalues, second.fittedvalues, atol=0.1)
    np.testing.assert_allclose(first.smooth_terms["edf"], second.smooth_terms["edf"], atol=1e-4)


def test_margins_follow_the_curve():
    data = curves(300)
    result = fit("y ~ s(x) + u | s(z)", data)
    for which, name in ("mean", "x"), ("dispersion", "z"):
        up, down = (
            result.predict(data.assign(**{name: data[name] + h}), which=which)
            for h in (1e-6, -1e-6)
        )
        effect = result.get_margeff(which).margeff[name]
        assert effect == pytest.approx((up - down).mean() / 2e-6, rel=1e-3)


def test_plot_terms_draws_the_fitted_curve_about_its_average():
    data = curves(300)
    result = fit("y ~ s(x) | s(z)", data)
    axes = result.plot_terms().axes
    for panel, name, which in zip(axes, "xz", ("linear", "linear-dispersion"), strict=True):
        grid, drawn = panel.lines[1].get_data()
        expected = result.predict({name: grid}, which=which) - result.predict(which=which).mean()
        np.testing.assert_allclose(drawn, expected, atol=1e-9)
        assert panel.get_xlabel() == name
    pyplot.close("all")


def test_too_few_knots_are_noticed():
    data = curves().assign(y=lambda d: np.sin(25 * d.x) + 0.2 * (d.y - d.mu))
    assert "Raise k" in " ".join(fit("y ~ s(x)", data).summary().notes)
    assert fit("y ~ s(x, k=60)", data).check().loc["knots in use", "ok"]


def test_the_motorcycle_crash():
    """Silverman's data: the head is still at first, and shakes most around 30 ms."""
    result = fit("accel ~ s(times, k=20) | s(times)", load("MASS:mcycle"))
    frame = result.get_prediction({"times": [5, 21, 31]}).summary_frame()
    assert frame["mean"].between([-5, -135, 15], [1, -100, 55]).all()
    assert (frame["dispersion"] ** 0.5).between([0.5, 15, 20], [3, 40, 50]).all()


@pytest.mark.parametrize(
    "name", ["MASS:birthwt", "Ecdat:Participation", "COUNT:fishing", "Ecdat:Money"]
)
@pytest.mark.filterwarnings("ignore:The fit is at a boundary")
def test_wrong_models_of_real_data_converge(name):
    """Undamped rounds go in circles on these."""
    formula, data, family = corpus_problem(name)
    smooth = [f"s({column})" for column in data.columns[1:6] if data[column].nunique() > 12]
    formula = f"{data.columns[0]} ~ {' + '.join(smooth)} | {' + '.join(smooth[:2])}"
    assert jdm.from_formula(formula, data, family).fit().converged


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("s(few)", r"s\(few\).*3 distinct values"),
        ("s(x, k=2)", r"s\(x, k=2\).*number of knots"),
        ("s(x, k=5000)", r"limit of 200"),
        ("s(x, z)", "one numeric variable"),
        ("s(label)", r"s\(label\)"),
        ("s(x):u", "not a term of its own"),
    ],
)
def test_refusals_name_the_term(term, words):
    data = curves().assign(
        few=lambda d: d.index % 3, label=lambda d: pd.Series(d.index % 9).astype(str) + "a"
    )
    with pytest.raises(ValueError, match=words):
        fit(f"y ~ {term}", data)
