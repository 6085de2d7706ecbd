"""Marginal effects at chosen values and by subgroup, and predictions of any quantity."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib import pyplot
from scipy import stats

import jointdisp as jdm

from ..support import fit, gradient, load, simulate

WAGES = "wage ~ education * gender + bs(experience, df=4) + I(education > 12) | education + gender"


@pytest.fixture(scope="module")
def wages():
    data = load("AER:CPS1985")
    return data, fit(WAGES, data, "gamma")


def slope(result, rows, name, which):
    ends = (
        result.predict(rows.assign(**{name: rows[name] + h}), which=which) for h in (1e-5, -1e-5)
    )
    return (next(ends) - next(ends)).mean() / 2e-5


@pytest.mark.parametrize("which", ["mean", "sd", "var", "dispersion"])
def test_settings_and_subgroups_are_differences_of_predictions(wages, which):
    data, result = wages
    # The last value lies beyond the data, and region is no variable of the model.
    atexog = {"education": [8, 13.5, 19], "experience": 10}
    margins = result.get_margeff(which, atexog=atexog, by=["gender", "region"]).margeff
    assert margins.index.names == [None, "education", "gender", "region"]
    for (years, gender, region), effect in margins["education"].items():
        rows = data[(data.gender == gender) & (data.region == region)]
        rows = rows.assign(education=years, experience=10)
        assert effect == pytest.approx(slope(result, rows, "education", which), rel=1e-5)
        women, men = (
            result.predict(rows.assign(gender=g), which=which) for g in ("female", "male")
        )
        assert margins["gender[T.male]", years, gender, region] == pytest.approx(
            (men - women).mean()
        )


def test_means_are_those_of_each_subgroup(wages):
    data, result = wages
    margins = result.get_margeff(at="mean", by="gender", atexog={"gender": "male"})
    for gender, rows in data.groupby("gender"):
        rows = rows.assign(gender="male", experience=rows.experience.mean())
        # The threshold stays as observed, and the slope is taken at the mean.
        rate = result.params[["education", "education:gender[T.male]"]].sum()
        moved = np.exp(rate * (rows.education.mean() - rows.education))
        expected = rate * (result.predict(rows) * moved).mean()
        assert margins.margeff["education", gender] == pytest.approx(expected, rel=1e-6)
    assert "education | gender=female" in (text := str(margins.summary()))
    assert "gender = male" in text and "at their means" in " ".join(text.split())


@pytest.mark.slow
def test_standard_errors_agree_with_the_bootstrap():
    data = simulate("gamma", 1500)
    formula, options = "y ~ x1 * g + x2 | z1 + x1", {"atexog": {"x1": [-1, 1]}, "by": "g"}
    result = fit(formula, data, "gamma")
    draws = result.bootstrap(400, "pairs", seed=0).params

    def effects(params):
        def sd(x):
            return result.model.predict(params, data[data.g == "b"].assign(x1=x), which="sd")

        return [(sd(x + 1e-4) - sd(x)).mean() / 1e-4 for x in (-1, 1)]

    spread = np.std([effects(params) for _, params in draws.iterrows()], axis=0)
    errors = result.get_margeff("sd", **options).margeff_se["x1"].xs("b", level="g")
    np.testing.assert_allclose(errors, spread, rtol=0.15)


@pytest.mark.parametrize(
    "options", [{"at": "zero"}, {"at": "mean", "atexog": {1: 0.5}}, {"at": "median"}]
)
def test_statsmodels_own_options(options):
    data = simulate("poisson")
    result, theirs = (
        fit("y ~ x1 + x2", data, "poisson"),
        smf.poisson("y ~ x1 + x2", data).fit(disp=0),
    )
    expected = theirs.get_margeff(**options)
    if options["at"] == "zero":  # where statsmodels keeps the constant at 1
        expected = theirs.get_margeff(at="mean", atexog={1: 0, 2: 0})
    margins = result.get_margeff(**options)
    np.testing.assert_allclose(
        [margins.margeff, margins.margeff_se], [expected.margeff, expected.margeff_se], 1e-5
    )


def test_the_first_argument_may_be_statsmodels_place(wages):
    result = wages[1]
    for place in "overall", "median":
        assert result.get_margeff(place).margeff.equals(result.get_margeff(at=place).margeff)
    text = " ".join(str(result.get_margeff("mean").summary()).split())
    assert "Effects on the mean of wage, averaged over the rows; at='mean' takes them" in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"atexog": {"educaton": [1]}}, "Did you mean 'education'"),
        ({"atexog": {"gender": ["other"]}}, "'gender' cannot be set to 'other'; it must be one of"),
        ({"atexog": {"education": [np.nan]}}, "a finite number"),
        ({"atexog": {"education": []}}, "0 settings"),
        ({"atexog": {"experience": 90}}, "the spline is defined from"),
        ({"by": "sector2"}, "no column 'sector2'"),
        ({"by": np.arange(534)}, "534 settings"),
        ({"by": np.r_[np.nan, np.ones(533)]}, r"is missing in 1 row"),
        ({"count": True}, "compare predict"),
    ],
)
def test_bad_arguments(wages, options, message):
    with pytest.raises(ValueError, match=message):
        wages[1].get_margeff(**options)


def test_the_plots_show_the_effects(wages):
    margins = wages[1].get_margeff("sd", atexog={"education": [16, 8, 12]}, by="gender")
    axes = {axes.get_title(): axes for axes in margins.plot().axes}["education"]
    x, y = axes.containers[1].lines[0].get_data()
    np.testing.assert_allclose(x, [8, 12, 16], atol=0.2)
    np.testing.assert_allclose(y, margins.margeff["education"].xs("male", level=1).sort_index())
    plain = wages[1].get_margeff()
    np.testing.assert_allclose(
        plain.plot().axes[0].containers[0].lines[0].get_xdata(), plain.margeff
    )
    pyplot.close("all")


def test_quantiles_and_standard_deviations(wages):
    data, result = wages
    new = data[:6].assign(education=[8, np.nan, 10, 12, 14, 16])
    mean, phi = (result.predict(new, which=which) for which in ("mean", "dispersion"))
    law = stats.gamma(1 / phi, scale=mean * phi)
    np.testing.assert_allclose(result.predict(new, which="quantile", q=0.9), law.ppf(0.9))
    np.testing.assert_allclose(result.predict(new, which="sd"), law.std())
    assert abs((data.wage < result.predict(which="quantile", q=0.9)).mean() - 0.9) < 0.03
    for q in None, 90, [0.1, 0.9]:
        with pytest.raises(ValueError, match="needs one q between 0 and 1"):
            result.predict(new, which="quantile", q=q)
    with pytest.raises(TypeError, match="unknown keyword 'q'"):
        result.predict(new, q=0.9)


@pytest.mark.parametrize(
    ("family", "options", "kinds"),
    [
        (
            "gamma",
            {"link": "sqrt", "var_weights": 2.0},
            "mean sd var linear dispersion linear-dispersion",
        ),
        ("binomial", {"trials": 30}, "mean linear linear-dispersion zero"),
        ("normal", {"censor": (0, None)}, "mean latent zero sd"),
        ("t", {"df": "u1"}, "shape linear"),
    ],
)
def test_errors_of_any_prediction_follow_the_delta_method(family, options, kinds):
    data = simulate(family).assign(z1=lambda d: d.z1 + 2)
    result, new = fit("y ~ x1 + x2 | z1", data, family, **options), data[:4]
    for which in kinds.split():
        frame = result.get_prediction(new, which=which).summary_frame()
        pd.testing.assert_series_equal(
            frame["predicted"], result.predict(new, which=which), check_names=False
        )
        slopes = gradient(
            lambda p, which=which: result.model.predict(p, new, which=which), result.params
        )
        expected = np.sqrt(np.diag(slopes @ result.cov_params().to_numpy() @ slopes.T))
        np.testing.assert_allclose(frame["se"], expected, rtol=1e-4, err_msg=which)
        assert (
            (frame["ci_lower"] < frame["predicted"]) & (frame["predicted"] < frame["ci_upper"])
        ).all()


def test_transform_needs_plain_designs():
    data = simulate("normal")
    result = fit("y ~ np.exp(x1) | z1", data)
    model = result.model
    designed = result.get_prediction(model.exog, model.exog_disp, transform=False)
    pd.testing.assert_frame_equal(designed.summary_frame(), result.get_prediction().summary_frame())
    with pytest.raises(ValueError, match="transform=False does not apply"):
        jdm.from_formula("y ~ x1", data, absorb="g").fit().predict(model.exog, transform=False)
