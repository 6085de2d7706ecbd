"""A response that the family does not describe: the warning, and the corrected score."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize

from ..support import gradient
from .support import assert_same, fit, model, parabola, simulate, z_scores

POISSON = sm.families.Poisson()


def rows(n=5000):
    rng = np.random.default_rng(0)
    x, u, e, z = rng.standard_normal((4, n))
    data = pd.DataFrame({"x": x, "w": x + 0.5 * u, "e": e, "z": z, "g": rng.integers(2, size=n)})
    return data.assign(unit=rng.exponential(size=n), t=rng.uniform(size=n)), rng


def overdispersed(d, rng):
    return rng.poisson(np.exp(1 + 0.5 * d.x) * d.unit)


def extra_zeros(d, rng):
    return rng.poisson(2 * np.exp(1 + 0.5 * d.x)) * d.g


WRONG_LAWS = {
    "overdispersed": ("y ~ w", "poisson", overdispersed, [1, 0.5]),
    "extra zeros": ("y ~ w", "poisson", extra_zeros, [1, 0.5]),
    "unequal variances": (
        "y ~ w * g",
        "normal",
        lambda d, rng: d.x + d.e * np.where(d.g, 2, 0.5),
        [0, 1, 0, 0],
    ),
    "a variance that grows": (
        "y ~ w * z",
        "normal",
        lambda d, rng: d.x + d.e * np.exp(d.z / 2),
        [0, 1, 0, 0],
    ),
    "skewed": (
        "y ~ w + I(w ** 2)",
        "normal",
        lambda d, rng: d.x + 0.5 * d.x**2 + d.unit - 1,
        [0, 1, 0.5],
    ),
}


@pytest.mark.parametrize("case", WRONG_LAWS)
def test_the_efficient_score_warns_and_the_corrected_one_is_right(case):
    formula, family, response, truth = WRONG_LAWS[case]
    data, rng = rows()
    built = model(formula, data.assign(y=response(data, rng)), family, 0.25)
    with pytest.warns(UserWarning, match="efficient score assumes.*method='corrected'"):
        assert "WARNING: The efficient score assumes" in built.fit().summary().as_text()
    result, mean = built.fit(method="corrected"), slice(len(truth))
    assert (np.abs(result.params.iloc[mean] - truth) < 3.5 * result.bse.iloc[mean]).all()
    assert result.bse.iloc[mean].max() < 0.08


def test_a_selection_warns_too():
    data, rng = rows()
    built = model("y ~ w + z", data.assign(y=overdispersed(data, rng)), "poisson", 0.25)
    with pytest.warns(UserWarning, match="efficient score assumes"):
        built.fit_regularized()
    assert built.fit_regularized(method="corrected").selected.tolist() == [True, True, False]


def test_the_law_is_checked_where_no_corrected_score_exists():
    data, _ = rows(3000)
    with pytest.warns(UserWarning, match="assumes that 'y' is normal.*a polynomial in 'w'"):
        fit("y ~ np.sin(w)", data.assign(y=2 * np.sin(data.x) + data.unit), variance=0.25)


def test_modelling_the_variance_is_a_remedy_too():
    data, _ = rows()
    data["y"] = data.x + data.e * np.where(data.g, 2, 0.5)
    result = fit("y ~ w * g | g", data, variance=0.25)
    assert z_scores(result, [0, 1, 0, 0, np.log(0.25), np.log(16)]).max() < 3.5


def sandwich_errors(terms, params):
    bread = np.linalg.inv(gradient(lambda point: terms(point).sum(axis=0), params))
    return np.linalg.norm(terms(params) @ bread.T, axis=0)


def test_corrected_counts_maximize_nakamuras_likelihood():
    data = simulate("poisson").assign(size=lambda d: 1 + d.u**2, v=lambda d: 0.1 + 0.1 * (d.t > 0))
    result = model("y ~ w + z", data, "poisson", "v", exposure="size").fit(method="corrected")
    exog, y, v = sm.add_constant(data[["w", "z"]]).to_numpy(), data.y.to_numpy(), data.v.to_numpy()

    def mean(beta):
        return data["size"].to_numpy() * np.exp(exog @ beta - v * beta[1] ** 2 / 2)

    def terms(beta):
        bias = np.outer(mean(beta) * v, [0, beta[1], 0])
        return (y - mean(beta))[:, None] * exog + bias

    best = optimize.minimize(lambda beta: np.mean(mean(beta) - y * (exog @ beta)), np.zeros(3))
    np.testing.assert_allclose(result.params, best.x, atol=1e-4)
    np.testing.assert_allclose(result.bse, sandwich_errors(terms, best.x), rtol=1e-3)


def test_corrected_moments_of_a_parabola_with_an_interaction():
    data, v = simulate("normal", parabola, n=2000), 0.16
    result = model("y ~ w + I(w ** 2) + w:z", data).fit(method="corrected")
    w, y = data.w.to_numpy(), data.y.to_numpy()
    unbiased = [w**0, w, w**2 - v, w**3 - 3 * v * w, w**4 - 6 * v * w**2 + 3 * v**2]
    columns = [(0, 1.0), (1, 1.0), (2, 1.0), (1, data.z.to_numpy())]
    gram = np.array([[unbiased[p + q] * a * b for q, b in columns] for p, a in columns])
    cross = np.array([unbiased[p] * a * y for p, a in columns])
    beta = np.linalg.solve(gram.sum(axis=2), cross.sum(axis=1))
    np.testing.assert_allclose(result.params.iloc[:4], beta, atol=1e-5)
    errors = sandwich_errors(lambda b: (cross - np.einsum("jkr,k->jr", gram, b)).T, beta)
    np.testing.assert_allclose(result.bse.iloc[:4], errors, rtol=1e-3)


def test_the_methods_agree_on_a_plane_in_two_noisy_variables():
    data = simulate("normal")
    built = model("y ~ w + z + u", data, error_var={"w": 0.16, "z": 0.1})
    assert_same(built.fit(method="corrected"), built.fit())


def test_without_error_the_corrected_score_is_robust_poisson_regression():
    visits = sm.datasets.randhie.load_pandas().data[::10]
    formula = "mdvis ~ disea + lncoins + idp"
    result = model(formula, visits, "poisson", error_var={"disea": 0.0}).fit(method="corrected")
    expected = sm.GLM.from_formula(formula, visits, family=POISSON).fit(cov_type="HC0")
    assert_same(result, expected)


def test_real_counts_are_flagged_and_corrected_by_about_the_reliability():
    visits = sm.datasets.randhie.load_pandas().data
    added = visits.disea.var() / 4
    noise = np.random.default_rng(0).normal(0, added**0.5, len(visits))
    clean = sm.GLM.from_formula("mdvis ~ disea + idp", visits, family=POISSON).fit()
    built = model("mdvis ~ w + idp", visits.assign(w=visits.disea + noise), "poisson", added)
    with pytest.warns(UserWarning, match="efficient score assumes"):
        built.fit()
    result, truth = built.fit(method="corrected"), clean.params["disea"]
    assert abs(result.params["w"] - truth) < 2 * result.bse["w"] < truth - result.params_naive["w"]


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("y ~ w", "binomial", "logistic model has no corrected score"),
        ("y ~ w + I(w ** 2)", "poisson", r"linear in it, unlike 'I\(w \*\* 2\)'"),
        ("y ~ np.sin(w)", "normal", "polynomial of degree 6 or less"),
        ("y ~ w | w", "normal", "w in the dispersion"),
    ],
)
def test_models_without_a_corrected_score(formula, family, message):
    with pytest.raises(ValueError, match=message):
        model(formula, simulate(family), family).fit(method="corrected")


@pytest.mark.parametrize("penalty", ["scad", "smooth_l0"])
@pytest.mark.parametrize("spread", ["by group", "with t"])
def test_selection_assumes_no_law_for_the_true_covariate(penalty, spread):
    data, _ = rows()
    x = data.x * (np.where(data.g, 1.4, 0.7) if spread == "by group" else 0.4 + 1.4 * data.t)
    data = data.assign(w=data.w - data.x + x, y=x - 0.25 * x * data.g + data.e)
    result = model("y ~ w * g + z", data, variance=0.25).fit_regularized(penalty)
    assert result.selected["w:g"] and not result.selected["z"]


@pytest.mark.parametrize("family", ["normal", "poisson"])
def test_a_curve_with_many_turns(family):
    data, rng = rows()
    wave = np.sin(20 * data.t)
    y = (
        data.x + 3 * wave + 0.5 * data.e
        if family == "normal"
        else rng.poisson(np.exp(data.x + wave))
    )
    result = fit("y ~ w", data.assign(y=y), family, 0.25, smooth="t")
    assert abs(result.params["w"] - 1) < 3 * result.bse["w"] < 0.1


def replicated(second):
    data, rng = rows()
    return data.assign(y=data.x + data.e, w2=second(data.x) + 0.5 * rng.standard_normal(len(data)))


@pytest.mark.parametrize("first", ["w", "w1"])
def test_the_training_frame_predicts_the_fitted_values(first):
    data = replicated(lambda x: x).rename(columns={"w": first})
    data.loc[::5, "w2"] = np.nan
    result = fit("y ~ w + z", data, replicates={"w": [first, "w2"]})
    pd.testing.assert_series_equal(result.predict(data), result.fittedvalues)
    frame = result.get_prediction(data).summary_frame()
    np.testing.assert_allclose(frame["mean"], result.fittedvalues)


@pytest.mark.parametrize(
    ("second", "message"), [(lambda x: x + 1, "shifted"), (lambda x: 1.5 * x, "another scale")]
)
def test_replicates_that_disagree_are_flagged(second, message):
    with pytest.warns(UserWarning, match=f"'w2' differs from 'w'.*{message}"):
        model("y ~ w", replicated(second), replicates={"w": ["w", "w2"]})


@pytest.mark.parametrize("term", ["I(w > z)", "np.sign(w - z):t"])
def test_a_jump_that_moves_with_the_row_is_refused_before_any_fit(term):
    data, _ = rows(200)
    with pytest.raises(ValueError, match=r"jumps at a value of 'w' that differs.*I\(d > 0\)"):
        model(f"e ~ {term}", data, variance=0.25)
