"""The semiparametric model: kernel-weighted local equations and the profiled covariance."""

import numpy as np
import pytest

from jointdisp.exceptions import ValueWarning

from .support import FAMILIES, assert_same, fit, model, parabola, plane, simulate, z_scores


def wave(data):
    return plane(data) + np.cos(2 * data.t)


def test_partially_linear_model_agrees_with_its_closed_form():
    """Smooth y and the covariates on t at every row, then correct the residuals' moments."""
    data, bandwidth = simulate("normal", wave, n=800), 0.25
    data["z"] += data.t
    result = fit("y ~ w + z", data, smooth="t", bandwidth=bandwidth)
    t, exog, y = data.t.to_numpy(), data[["w", "z"]].to_numpy(), data.y.to_numpy()

    def smoother(points):
        gap = t - points[:, None]
        kernel = np.maximum(1 - gap**2 / (7 * bandwidth**2), 0) ** 2
        first, second = ((kernel * gap**power).sum(axis=1, keepdims=True) for power in (1, 2))
        weights = kernel * (second - first * gap)
        return weights / weights.sum(axis=1, keepdims=True)

    left, y_left, error = exog - smoother(t) @ exog, y - smoother(t) @ y, np.diag([0.16, 0])
    inverse = np.linalg.inv(left.T @ left - len(y) * error)
    beta = inverse @ left.T @ y_left
    influence = (left * (y_left - left @ beta)[:, None] + error @ beta) @ inverse
    np.testing.assert_allclose(result.bse[:2], np.linalg.norm(influence, axis=0), rtol=0.02)
    assert (np.abs(result.params[:2] - beta) < 0.05 * result.bse[:2]).all()

    points = np.linspace(-1.3, 1.3, 7)
    curve, weights = result.theta(at=points), smoother(points)
    np.testing.assert_allclose(curve["theta"], weights @ (y - exog @ beta), atol=0.01)
    moves = weights * (y_left - left @ beta) - weights @ exog @ influence.T
    np.testing.assert_allclose(curve["se"], np.linalg.norm(moves, axis=1), rtol=0.05)


@pytest.mark.parametrize("family", FAMILIES)
def test_varying_coefficients(family):
    data = simulate(family, lambda d: wave(d) + 0.4 * d.u * d.t, n=1000)
    result = fit("y ~ w + z", data, family, smooth="t", varying=["u"])
    assert list(result.params_mean.index) == ["w", "z"] and result.theta_names == ["Intercept", "u"]
    assert z_scores(result, [0.7, -0.5, 0][: len(result.params)]).max() < 3
    points = np.linspace(-1.3, 1.3, 9)
    for term, truth in ("Intercept", 0.3 + np.cos(2 * points)), ("u", 0.4 * points):
        curve = result.theta(term, points)
        assert (np.abs(curve["theta"] - truth) < 3.5 * curve["se"]).all()
        assert curve["se"].max() < 0.3
    new = {"w": [1.0], "z": [0.0], "u": [2.0], "t": [0.5]}
    level, slope = (result.theta(term, 0.5)["theta"].item() for term in result.theta_names)
    assert result.predict(new, "linear").item() == pytest.approx(
        result.params["w"] + level + 2 * slope
    )


def test_nonlinear_term_beside_a_smooth_one():
    data = simulate("poisson", lambda d: parabola(d) + np.sin(d.t), n=300)
    result = fit("y ~ w + I(w ** 2) + z", data, "poisson", smooth="t", bandwidth=0.4)
    assert z_scores(result, [0.7, -0.3, -0.5]).max() < 3


def test_the_coefficient_of_the_error_prone_variable_may_vary():
    data = simulate("normal", lambda d: (2 + d.t) * d.x + d.z, n=2000, sd=0.5)
    curve = fit("y ~ w + z", data, variance=0.25, smooth="t", varying="w").theta("w", [-1, 0, 1])
    assert (np.abs(curve["theta"] - [1, 2, 3]) < 3 * curve["se"]).all() and curve["se"].max() < 0.15


def test_bandwidth_follows_the_curve_and_not_the_units():
    rough = simulate("normal", lambda d: d.x + np.sin(6 * d.t))
    first = fit("y ~ w + z", rough, smooth="t")
    gentle = fit("y ~ w + z", simulate("normal", lambda d: d.x + d.t), smooth="t")
    assert first.bandwidth < 0.15 and gentle.bandwidth > 2 * first.bandwidth
    second = fit("y ~ w + z", rough.assign(t=1e4 * rough.t + 1e7, z=rough.z + 1e5), smooth="t")
    assert second.bandwidth == pytest.approx(1e4 * first.bandwidth)
    assert_same(first, second)


def test_windows_widen_in_a_sparse_tail():
    data = simulate("binomial", lambda d: plane(d) + d.u / 2, n=1000)
    result = fit("y ~ w + z", data.assign(t=np.exp(data.u)), "binomial", smooth="t", bandwidth=0.2)
    assert z_scores(result, [0.7, -0.5]).max() < 3
    assert np.isfinite(result.theta()).all(axis=None)
    assert "wider where the data are sparse" in " ".join(result.summary().notes)


def test_selection_leaves_theta_alone():
    data = simulate("normal", wave)
    result = model("y ~ w + z + u + g", data, smooth="t").fit_regularized()
    assert list(result.params.index[result.selected]) == ["w", "z", "disp.Intercept"]
    smaller = fit("y ~ w + z", data, smooth="t", bandwidth=result.bandwidth)
    assert_same(result.refit(), smaller)
    np.testing.assert_allclose(result.theta(), smaller.theta(), atol=0.01)


def test_plots_show_the_fit():
    pytest.importorskip("matplotlib")
    result = model("y ~ w + z + u", simulate("normal", wave, n=200), smooth="t").fit_regularized()
    curve, criterion = result.plot_theta().axes[0].lines[0], result.plot_path().axes[-1].lines[0]
    np.testing.assert_allclose(curve.get_ydata(), result.theta()["theta"])
    np.testing.assert_allclose(criterion.get_ydata(), result.path.table["bic"])


def test_terms_that_theta_describes_are_dropped():
    data = simulate("normal", wave)
    with pytest.warns(ValueWarning, match=r"Dropped 't', 'np.exp\(t\)'"):
        result = fit("y ~ w + t + np.exp(t)", data, smooth="t")
    assert_same(result, fit("y ~ w", data, smooth="t"))
    with pytest.raises(ValueError, match="'t' is beyond the fitted range"):
        result.predict({"w": [0.0], "t": [2.0]})
    with pytest.raises(ValueError, match="no function for 'u'"):
        result.theta("u")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"varying": ["u"]}, "needs smooth="),
        ({"bandwidth": 1.0}, "bandwidth applies to smooth="),
        ({"smooth": "t", "bandwidth": 0}, "bandwidth must be a positive"),
        ({"smooth": "w"}, "'w' is measured with error"),
        ({"smooth": "few"}, "too few for a curve"),
        ({"smooth": "tt"}, "no column 'tt'"),
        ({"smooth": "t", "varying": ["t"]}, "both smooth and varying"),
    ],
)
def test_bad_arguments(options, message):
    data = simulate("normal", n=50)
    with pytest.raises(ValueError, match=message):
        model("y ~ w", data.assign(few=data.t > 0), **options)
