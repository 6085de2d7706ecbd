"""Extreme scales and boundaries end in the right fit, or in one whose warning names the cause."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import jointdisp as jdm
from jointdisp.exceptions import ConvergenceWarning, ValueWarning

from ..support import FORMULA, WITH_NOISE, assert_same_fit, distribution_of, fit, flagged, simulate

pytestmark = pytest.mark.usefixtures("other_rounding")


def assert_recovers(result, truth):
    assert result.converged and not result.at_boundary
    assert (np.abs(result.params[: len(truth)] - truth) < 4.5 * result.bse[: len(truth)]).all()


@pytest.mark.needs("has_level")
def test_units_and_origin_of_covariates(family, data):
    changed = data.assign(x1=data.x1 * 1e10, x2=data.x2 * 1e-8, z1=data.z1 + 1e8)
    plain, result = fit(FORMULA, data, family), fit(FORMULA, changed, family)
    assert result.llf == pytest.approx(plain.llf, abs=1e-5)
    np.testing.assert_allclose(
        result.tvalues.drop("disp.Intercept"), plain.tvalues.drop("disp.Intercept"), rtol=1e-5
    )
    frames = (
        r.get_prediction(d[:5]).summary_frame() for r, d in ((result, changed), (plain, data))
    )
    np.testing.assert_allclose(*frames, rtol=1e-5)


@pytest.mark.parametrize("penalty", [None, "smooth_l0", "scad"])
@pytest.mark.parametrize(("scale", "origin"), [(1e-12, 0), (1e12, 0), (1, 1e8)])
def test_units_and_origin_of_a_normal_response(penalty, scale, origin):
    data = simulate("normal")
    models = (
        jdm.from_formula(WITH_NOISE, d) for d in (data, data.assign(y=scale * data.y + origin))
    )
    plain, result = (m.fit_regularized(penalty) if penalty else m.fit() for m in models)
    slopes = ~plain.params.index.str.endswith("Intercept")
    np.testing.assert_allclose(result.tvalues[slopes], plain.tvalues[slopes], rtol=1e-4, atol=1e-4)


def test_a_cubic_in_calendar_years():
    data = simulate("gamma").assign(t=lambda d: d.index % 11 - 5.0, year=lambda d: d.t + 2005)
    raw, centred = (
        fit(f"y ~ {v} + I({v}**2) + I({v}**3) | {v} + I({v}**2)", data, "gamma")
        for v in ("year", "t")
    )
    assert raw.llf == pytest.approx(centred.llf, abs=1e-6)
    tests = (r.wald_test(np.eye(7)[1:4]).statistic for r in (raw, centred))
    assert next(tests) == pytest.approx(next(tests), rel=1e-4)
    errors = (r.get_prediction(data[:3]).se_mean for r in (raw, centred))
    np.testing.assert_allclose(*errors, rtol=1e-6)
    np.testing.assert_allclose(raw.tvalues.iloc[[3, 6]], centred.tvalues.iloc[[3, 6]], rtol=1e-6)


@pytest.mark.parametrize("phi", [1e-8, 1e-3, 30.0, 1e4])
@pytest.mark.needs("has_level")
def test_extreme_dispersions(family, phi):
    """Right, or flagged; with so large a phi, some families have no information left."""
    data = simulate(family, n=600, level=np.log(phi))
    support = distribution_of(family).support
    if not support.contains(data.y.to_numpy()).all():
        pytest.skip("the draws overflow")
    # Draws that were rounded to an end of the support are not from the model.
    rounded = (data.y == np.finfo(float).tiny).any() or (data.y > support.upper - 1e-15).any()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = fit(FORMULA, data, family)
    assert [w.category for w in caught] == [ConvergenceWarning] * (
        result.at_boundary or not result.converged
    )
    if caught:
        assert phi > 1 or support.integer
    elif not rounded:
        level = 2.0 if support.integer and not distribution_of(family).known else 0.5
        truth = [level, 0.5, -0.4, np.log(phi), 0.7, -0.5, *result.params[6:]]
        assert np.isfinite(result.bse).all() and result.llf >= result.model.loglike(truth)


def test_counts_in_the_millions():
    rng, data = np.random.default_rng(0), simulate("normal")
    size = np.exp(9 - 0.7 * data.z1)
    data["y"] = rng.poisson(rng.gamma(size, np.exp(15 + 0.5 * data.x1) / size))
    assert_recovers(fit("y ~ x1 | z1", data, "negbin"), [15, 0.5, -9, 0.7])


def test_simplex_responses_near_zero():
    data = simulate("normal")
    with np.errstate(all="ignore"):
        data["y"] = distribution_of("simplex").sample(
            np.random.default_rng(0),
            -20.7 + 0.5 * data.x1.to_numpy(),
            19 + 0.7 * data.z1.to_numpy(),
            np.nan,
        )
    assert_recovers(fit("y ~ x1 | z1", data, "simplex"), [-20.7, 0.5, 19, 0.7])
    data = simulate("simplex")
    data.loc[:1, "y"] = 1e-9, 1 - 1e-9
    result = fit(FORMULA, data, "simplex")
    assert result.converged and np.abs(result.model.score(result.params) * result.bse).max() < 1e-6


@pytest.mark.parametrize("kappa", [2.0, 2000.0, 1e5])
def test_angles_across_the_cut(kappa):
    rng, data = np.random.default_rng(0), simulate("normal")
    data["y"] = rng.vonmises(3.14 + 2 * np.arctan(0.5 * data.x1), kappa)
    result = fit("y ~ x1 | z1", data, "vonmises")
    assert_same_fit(
        result, fit("y ~ x1 | z1", data.assign(y=data.y + 2 * np.pi * (data.u1 > 0)), "vonmises")
    )
    rotated = fit("y ~ x1 | z1", data.assign(y=data.y - 3), "vonmises")
    assert_recovers(rotated, [0.14, 0.5, -np.log(kappa), 0])
    assert -np.pi <= result.params.iloc[0] < np.pi
    np.testing.assert_allclose(
        np.exp(1j * (result.params - rotated.params)), np.exp([3j, 0, 0, 0]), atol=1e-7
    )


def test_von_mises_finds_the_highest_of_several_maxima():
    for seed in range(10):
        rng = np.random.default_rng(seed)
        x = rng.normal(rng.uniform(-1, 1, 2), 1, (60, 2))
        truth = [rng.uniform(-3, 3), *rng.normal(0, 2, 2), -0.5]
        y = rng.vonmises(truth[0] + 2 * np.arctan(x @ truth[1:3]), np.exp(0.5))
        model = jdm.from_formula("y ~ u + v", {"y": y, "u": x[:, 0], "v": x[:, 1]}, "vonmises")
        assert model.fit().llf >= model.loglike(truth)


@pytest.mark.parametrize("method", ["fit", "fit_regularized"])
def test_poisson_limit(method):
    data = simulate("normal", n=200).assign(
        y=lambda d: np.random.default_rng(0).binomial(10, 0.5 + 0.15 * np.tanh(d.x1))
    )
    model = jdm.from_formula("y ~ x1", data, "negbin")
    result, poisson = (
        flagged(getattr(model, method), "Poisson boundary"),
        smf.poisson("y ~ x1", data).fit(disp=0),
    )
    assert (
        result.converged
        and result.at_boundary
        and result.llf == pytest.approx(poisson.llf, abs=1e-6)
    )
    np.testing.assert_allclose(result.params_mean, poisson.params, atol=1e-5)
    np.testing.assert_allclose(result.bse[:2], poisson.bse, rtol=1e-5)
    assert np.isfinite(result.get_prediction(data[:2]).summary_frame()["obs_ci_upper"]).all()
    flagged(lambda: model.fit_regularized("lasso"), "Poisson boundary")
    flagged(lambda: model.fit(reml=True), "Poisson boundary")


@pytest.mark.parametrize("level", ["a", "c"])
def test_poisson_limit_in_one_group(level):
    data = simulate("negative_binomial")
    data.loc[data.g == level, "y"] = np.random.default_rng(0).binomial(
        10, 0.5, (data.g == level).sum()
    )
    result = flagged(
        lambda: fit("y ~ g | g + u1", data, "negbin"), "Through 'disp.g',.*Poisson boundary"
    )
    np.testing.assert_allclose(
        result.predict({"g": [level]}), data.y[data.g == level].mean(), rtol=1e-5
    )


@pytest.mark.parametrize("name", ["negative_binomial", "tweedie"])
def test_a_group_of_zeros(name):
    data = simulate(name)
    data.loc[data.g == "b", "y"] = 0
    result = flagged(lambda: fit("y ~ x1 + g | z1", data, name), "Through 'g', the mean")
    assert result.llf == pytest.approx(
        fit("y ~ x1 + g | z1", data[data.g != "b"], name).llf, abs=1e-6
    )


@pytest.mark.parametrize("rows", [1, 3])
@pytest.mark.parametrize("level", ["0", "z"])
@pytest.mark.slow_but_for("normal", "gamma")
def test_unbounded_likelihood_names_the_term(family, data, rows, level):
    if distribution_of(family).support.integer:
        pytest.skip("probabilities are bounded")
    data.loc[: rows - 1, ["g", "y"]] = level, 0.6
    model = jdm.from_formula("y ~ g | z1 + g", data, family)
    assert not flagged(model.fit, "unbounded. Through 'disp.g'").converged
    for penalty in ("smooth_l0", "scad"):
        result = model.fit_regularized(penalty)
        assert result.converged and result.predict(which="dispersion").min() > 1e-4


@pytest.mark.parametrize("response", ["I(1 + 2 * x1)", "I(3 + 0 * x1)"])
def test_an_exact_fit_is_unbounded(response):
    model = jdm.from_formula(f"{response} ~ x1 | z1", simulate("normal"))
    assert not flagged(model.fit, "mean fits.*exactly").converged


def test_t_on_light_and_on_heavy_tails():
    rng, data = np.random.default_rng(0), simulate("normal")
    data["y"] = data.x1 + rng.uniform(-1, 1, 400)
    result = flagged(lambda: fit("y ~ x1 | z1", data, "t"), "df tends to infinity")
    normal = fit("y ~ x1 | z1", data)
    assert result.converged and result.llf == pytest.approx(normal.llf, abs=1e-6)
    np.testing.assert_allclose(result.bse[:-1], normal.bse, rtol=1e-4)
    data["y"] = data.x1 + rng.standard_cauchy(400)
    result = fit("y ~ x1", data, "t")
    assert_recovers(result, [0, 1, 0, 1])
    with pytest.warns(ValueWarning, match="variance is infinite"):
        assert np.isinf(result.predict(which="var")).all()


@pytest.mark.parametrize(("source", "bound"), [("gamma", 1.99), ("negative_binomial", 1.01)])
def test_tweedie_power_at_its_bounds(source, bound):
    rng, data = np.random.default_rng(0), simulate("normal")
    mean = np.exp(0.5 + 0.5 * data.x1)
    data["y"] = mean * rng.lognormal(0, 0.7, 400) if source == "gamma" else rng.poisson(mean)
    result = flagged(lambda: fit("y ~ x1", data, "tweedie"), "power is at an end")
    assert result.converged and result.params["shape.power"] == pytest.approx(bound, abs=1e-6)
    assert result.bse["shape.power"] > 1e-4


def test_a_link_that_no_coefficients_can_satisfy():
    with pytest.raises(ValueError, match="No starting values"):
        fit("y ~ 0 + x1", simulate("gamma"), "gamma", link="identity")


def test_warning_filters_are_respected(capsys):
    data = pd.DataFrame({"y": [1.0, 2, 3, 5, 4], "g": list("aaaab")})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        assert not fit("y ~ g | g", data).converged
    assert not caught and capsys.readouterr() == ("", "")


@pytest.mark.parametrize("penalty", ["smooth_l0", "lasso"])
def test_selection_flags_the_same_boundaries_as_its_refit(penalty):
    flags = []
    for seed in range(12):
        x, z, noise = np.random.default_rng(seed).standard_normal((300, 3)).T
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            result = jdm.from_formula(
                "y ~ x + z | x + z", {"x": x, "z": z, "y": x + noise}, "t"
            ).fit_regularized(penalty)
        assert result.at_boundary == (result.params["shape.df"] > 1e5)
        flags.append(result.at_boundary)
    assert 0 < sum(flags) < 12


def test_robust_errors_do_not_hide_a_boundary():
    rng = np.random.default_rng(0)
    data = {
        "y": np.r_[rng.negative_binomial(2, 2 / 7, 150), rng.binomial(10, 0.5, 150)],
        "g": np.repeat([0, 1], 150),
    }
    result = flagged(
        lambda: jdm.from_formula("y ~ 1 | g", data, "negbin").fit(cov_type="HC0"), "Poisson"
    )
    assert result.pvalues["disp.g"] > 0.9 and result.bse["disp.Intercept"] < 0.5


def test_penalties_do_not_make_a_single_row_level_look_sound():
    data = simulate("normal").assign(y=lambda d: d.y * np.where(d.g == "b", 3, 1))
    data.loc[3, "g"] = "z"
    model = jdm.from_formula("y ~ x1 + g | g", data)
    for penalty in ("lasso", "scad"):
        assert model.fit_regularized(penalty, keep="g").refit().converged
    with pytest.warns(ConvergenceWarning, match="unbounded"):
        model.fit_regularized("lasso", 0.1, keep="g")


def test_a_spike_at_an_outlier_of_a_covariate():
    data = simulate("gamma", n=90)
    data.loc[0, ["u1", "x2"]] = 45.0, 0.0
    model = jdm.from_formula("y ~ x1 + x2 | z1 + u1", data, "gamma")
    start = [np.log(data.y[0]) - 0.5 * data.x1[0], 0.5, -0.4, -1.2, 0.7, -0.45]
    for result in model.fit_regularized(search="exhaustive"), model.fit_regularized():
        assert result.predict(which="dispersion").min() > 1e-5
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        result = model.fit(start_params=start)
    assert not result.converged or result.predict(which="dispersion").min() > 1e-5


def test_t_on_a_response_with_many_ties():
    data = simulate("normal").assign(y=lambda d: np.maximum(d.u1 - 0.7, 0).round())
    assert not flagged(lambda: fit("y ~ x1", data, "t"), "many tied").converged
