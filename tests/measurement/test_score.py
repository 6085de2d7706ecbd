"""The corrected estimates against closed forms, other algorithms and the truth."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize, special, stats

from jointdisp.exceptions import ConvergenceWarning
from jointdisp.measurement import integral, table
from jointdisp.measurement.integral import IntegralScore
from jointdisp.measurement.laws import LAWS
from jointdisp.measurement.shapes import Shapes
from jointdisp.measurement.working import WorkingDensity

from ..support import gradient, load
from .support import FAMILIES, assert_same, fit, model, parabola, simulate, z_scores

QUADRATIC = "y ~ w + I(w ** 2) + z"
FRAMINGHAM = pd.DataFrame(
    {
        "w": (0.7244, 0.2769, 0.5773),
        "w:chol": (-0.1688, 0.111, -0.1463),
        "w:age": (-0.0671, 0.1266, -0.0312),
        "w:SMOKE": (-0.2572, 0.2747, -0.2181),
        "Intercept": (-3.4331, 0.4333, -3.3994),
        "chol": (0.5144, 0.2185, 0.5111),
        "age": (1.0242, 0.3424, 1.0543),
        "SMOKE": (1.0769, 0.4477, 1.0524),
        "I(age ** 2)": (-0.2515, 0.1282, -0.2592),
        "chol:age": (-0.071, 0.104, -0.0764),
        "chol:SMOKE": (-0.1613, 0.229, -0.1578),
        "age:SMOKE": (-0.4266, 0.3391, -0.4358),
    },
    index=["params", "bse", "naive"],
).T


def sandwich(terms, params):
    """The covariance of the root of sum(terms(params))."""
    inverse = np.linalg.inv(gradient(lambda point: terms(point).sum(axis=0), params))
    return inverse @ terms(params).T @ terms(params) @ inverse.T


def test_framingham():
    data = load("shared:framingham")
    pressure = np.log((data.SBP31 + data.SBP32) / 2 - 50)
    raw = pd.DataFrame({"w": pressure, "chol": data.CHOLEST3, "age": data.AGE})
    formula = "FIRSTCHD ~ w * (chol + age + SMOKE) + I(age ** 2) + chol:age + (chol + age):SMOKE"
    data = data.join((raw - raw.mean()) / raw.std())
    result = fit(formula, data, "binomial", 0.239968)
    expected = FRAMINGHAM.loc[result.params.index]
    np.testing.assert_allclose(result.params, expected["params"], atol=0.01)
    np.testing.assert_allclose(result.bse, expected["bse"], rtol=0.03)
    np.testing.assert_allclose(result.params_naive, expected["naive"], atol=1e-4)


@pytest.mark.parametrize("formula", ["y ~ w * z", QUADRATIC])
@pytest.mark.parametrize("family", FAMILIES)
def test_vanishing_error_gives_the_glm(family, formula):
    data = simulate(family, parabola, n=300)
    kinds = {"binomial": "Binomial", "normal": "Gaussian", "poisson": "Poisson"}
    glm = smf.glm(formula, data, family=getattr(sm.families, kinds[family])()).fit(cov_type="HC0")
    for variance in 1e-4, 1e-9 * (formula == QUADRATIC):
        result = fit(formula, data, family, variance)
        slack = 1e-5 + 10 * variance
        np.testing.assert_allclose(result.params_mean, glm.params, atol=slack)
        np.testing.assert_allclose(result.bse[glm.bse.index], glm.bse, rtol=slack)
        np.testing.assert_allclose(result.params_naive[glm.bse.index], glm.params, atol=1e-6)


def test_linear_normal_is_corrected_moments():
    data = simulate("normal")
    data["v"] = data.z + 0.3 * np.random.default_rng(1).standard_normal(len(data))
    result = fit("y ~ w + v + u", data, error_var={"w": 0.16, "v": 0.09})
    exog, y = sm.add_constant(data[["w", "v", "u"]]).to_numpy(), data.y.to_numpy()
    error = np.diag([0, 0.16, 0.09, 0])
    beta = np.linalg.solve(exog.T @ exog - len(y) * error, exog.T @ y)
    params = np.r_[beta, np.log(np.mean((y - exog @ beta) ** 2) - beta @ error @ beta)]

    def terms(point):
        resid, blur = y - exog @ point[:4], point[:4] @ error @ point[:4]
        spread = resid**2 - blur - np.exp(point[4])
        return np.column_stack([exog * resid[:, None] + error @ point[:4], spread])

    np.testing.assert_allclose(result.params, params, atol=1e-6)
    np.testing.assert_allclose(result.cov_params(), sandwich(terms, params), atol=1e-7)


def test_linear_logistic_agrees_with_the_conditional_score():
    data = simulate("binomial", n=2000)
    y, w, z = data[["y", "w", "z"]].to_numpy().T

    def terms(beta):
        sufficient = w + (y - 0.5) * 0.16 * beta[1]
        resid = y - special.expit(beta[0] + beta[1] * sufficient + beta[2] * z)
        return resid[:, None] * np.column_stack([np.ones(len(y)), sufficient, z])

    params = optimize.fsolve(lambda beta: terms(beta).sum(axis=0), [0.3, 0.7, -0.5])
    result = fit("y ~ w + z", data, "binomial")
    assert z_scores(result, params).max() < 0.02
    np.testing.assert_allclose(result.bse, sandwich(terms, params).diagonal() ** 0.5, rtol=0.01)


@pytest.mark.parametrize("family", FAMILIES)
def test_integral_equation_reproduces_the_closed_forms(family):
    sd = np.repeat([0.0, 0.2, 0.4, 0.5], 75)
    data = simulate(family, n=300, sd=sd).assign(variance=sd**2)
    density = stats.norm(data.w.mean(), (data.w.var() - data.variance.mean()) ** 0.5)
    closed = fit("y ~ w + z", data, family, "variance")
    assert_same(closed, fit("y ~ w + z", data, family, "variance", working_density=density), 0.03)
    assert z_scores(closed, closed.params_naive.to_numpy()).max() > 0.3


def test_quadratic_logistic_agrees_with_a_dense_grid():
    """The textbook algorithm: a discrete working density, and a value of a(x) at each point."""
    sd, data = 0.3, simulate("binomial", lambda d: -0.5 + d.x + 0.7 * d.x**2, n=1000, sd=0.3)
    x, w = np.arange(-4, 7, 0.2), np.arange(-6, 9, 0.05)
    design = np.vander(x, 3, increasing=True)
    prior = stats.norm.pdf(x, data.w.mean(), (data.w.var() - sd**2) ** 0.5)

    def posterior(points, likelihood):
        joint = stats.norm.pdf(points[:, None], x, sd) * prior * likelihood
        return joint / joint.sum(axis=1, keepdims=True)

    def terms(beta):
        mean, matrix, target = special.expit(design @ beta), 0.0, 0.0
        for y, chance in (0, special.expit(-design @ beta)), (1, mean):
            moves = (
                chance[:, None] * 0.05 * stats.norm.pdf(w, x[:, None], sd) @ posterior(w, chance)
            )
            matrix, target = matrix + moves, target + moves @ (design * (y - mean)[:, None])
        a = np.linalg.lstsq(matrix, target, rcond=1e-6)[0]
        y = data.y.to_numpy()[:, None]
        weights = posterior(data.w.to_numpy(), np.where(y, mean, special.expit(-design @ beta)))
        return (weights * (y - mean)) @ design - weights @ a

    params = optimize.fsolve(lambda beta: terms(beta).sum(axis=0), [-0.5, 1, 0.7], xtol=1e-6)
    result = fit("y ~ w + I(w ** 2)", data, "binomial", sd**2)
    assert z_scores(result, params).max() < 0.02
    np.testing.assert_allclose(result.bse, sandwich(terms, params).diagonal() ** 0.5, rtol=0.01)


@pytest.mark.parametrize("sd", [0.02, 0.5])
@pytest.mark.parametrize(
    ("family", "coords", "y"),
    [
        ("binomial", [-1.0, 1.5, 1.0], np.arange(2.0)),
        ("poisson", [1.0, 0.7, -0.2], np.arange(25.0)),
        ("poisson", [6.0, 0.7, -0.2], np.arange(0.0, 950, 5)),
        ("normal", [0.0, 1.0, 0.5, -1.0], np.arange(-5, 12, 0.4)),
    ],
)
def test_score_has_mean_zero_under_a_very_different_density(family, coords, y, sd):
    """By summation over all (W, Y), for two narrow clusters of X and a wide working density."""
    x, w = np.arange(-3, 3, 0.01), np.arange(-3 - 4 * sd, 3 + 4 * sd, 0.1)[:, None]
    true = stats.norm.pdf(x, -0.8, 0.4) + 2 * stats.norm.pdf(x, 0.9, 0.4)
    eta = np.polyval(coords[2::-1], x)
    if family == "normal":
        chance = stats.norm.pdf(y[:, None], eta, np.exp(coords[3] / 2))
    elif family == "poisson":
        chance = stats.poisson.pmf(y[:, None], np.exp(eta))
    else:
        chance = stats.bernoulli.pmf(y[:, None], special.expit(eta))
    if sd < 0.1:
        w = np.arange(-3, 3, 0.02)[:, None]
    weights = (chance * true) @ stats.norm.pdf(w, x, sd).T
    at_y, at_w = np.nonzero(weights > 1e-8 * weights.max())
    y, w, weights = y[at_y], w[at_w], weights[at_y, at_w]
    score = IntegralScore(
        LAWS[family],
        y,
        w,
        np.full_like(w, sd**2),
        Shapes(lambda rows, x: np.stack([x, x**2], axis=-1), 2, True),
        WorkingDensity(0.4, 1.3, -4.0, 4.0),
    )
    (values,) = score.around(
        np.arange(len(y)), np.tile(coords, (len(y), 1)), np.zeros((1, len(coords)))
    )
    mean, square = (np.average(v, axis=0, weights=weights) for v in (values, values**2))
    # A fifth of a standard error in 10,000 rows.
    assert np.abs(mean / square**0.5).max() < 0.002


@pytest.mark.parametrize("sd", [0.1, 0.5])
def test_wrong_working_density_leaves_the_estimate_consistent(sd):
    truth = np.array([-1, 1.5, 2, 1])
    data = simulate("binomial", lambda d: -1 + 1.5 * d.x + 2 * d.x**2 + d.z, n=6000, sd=sd)
    result = fit(QUADRATIC, data, "binomial", sd**2)
    assert z_scores(result, truth).max() < 3
    if sd == 0.5:
        assert (np.abs(result.params_naive - truth) / result.bse)[["w", "I(w ** 2)"]].min() > 4


def test_working_density_can_be_overridden():
    density = stats.uniform(-2, 6)
    data = simulate("poisson", parabola, n=1000)
    result = fit(QUADRATIC, data, "poisson", working_density=density)
    assert z_scores(result, [0.3, 0.7, -0.3, -0.5]).max() < 3
    assert 1e-3 < z_scores(result, fit(QUADRATIC, data, "poisson").params.to_numpy()).max() < 1.5


@pytest.mark.parametrize(
    ("formula", "eta", "truth"),
    [
        ("y ~ I(w > 0) + w", lambda d: 2 * (d.x > 0) + d.x, [0, 2, 1]),
        ("y ~ np.abs(w)", lambda d: 2 * d.x.abs(), [0, 2]),
    ],
)
def test_rough_terms(formula, eta, truth):
    result = fit(formula, simulate("normal", eta, n=1200))
    assert z_scores(result, [*truth, 0]).max() < 3
    assert (np.abs(result.params_naive - [*truth, 0]) / result.bse).max() > 3


def test_terms_that_mix_the_variable_with_others():
    """Both formulas span the same functions, but only the second splits into factors."""
    data = simulate("binomial", lambda d: d.x + d.x * d.z, n=120, sd=0.3)
    mixed = fit("y ~ w + I(w * z) + I(w ** 2 + z) + z", data, "binomial", 0.09)
    split = fit("y ~ w + w:z + I(w ** 2) + z", data, "binomial", 0.09)
    np.testing.assert_allclose(mixed.predict(), split.predict(), atol=1e-4)
    assert mixed.bse["I(w * z)"] == pytest.approx(split.bse["w:z"], rel=1e-3)


def test_interaction_beside_a_square():
    data = simulate("normal", lambda d: d.x + d.x**2 / 2 - 2 * d.x * (d.g == "b"), n=600)
    result = fit("y ~ w + I(w ** 2) + w:b", data.assign(b=1.0 * (data.g == "b")))
    assert z_scores(result, [0, 1, 0.5, -2, 0]).max() < 3
    assert z_scores(result, result.params_naive.to_numpy()).max() > 3


def test_spline_that_spans_a_cubic_is_that_cubic():
    data = simulate("normal", parabola, n=300)
    spline = fit("y ~ bs(w, df=3, lower_bound=-15, upper_bound=15) + z", data)
    cubic = fit("y ~ w + I(w ** 2) + I(w ** 3) + z", data)
    np.testing.assert_allclose(spline.predict(), cubic.predict(), atol=1e-4)


@pytest.mark.parametrize("term", ["bs(w, df=5)", "np.log(w)"])
def test_terms_that_end_near_the_data(term):
    data = simulate("normal", lambda d: 4 * np.log(d.x + 3), n=1500, phi=0.25, sd=0.3)
    result = fit(f"y ~ {term}", data.assign(w=data.w + 3), variance=0.09)
    assert result.predict({"w": [2.5, 3.5]}).diff().iloc[1] == pytest.approx(
        4 * np.log(1.4), abs=0.15
    )
    assert abs(result.params["disp.Intercept"] - np.log(0.25)) < 3 * result.bse["disp.Intercept"]
    assert "held at their end values" in " ".join(result.summary().notes)


@pytest.mark.parametrize("variable", ["z", "w"])
def test_dispersion_formula(variable):
    true = {"z": "z", "w": "x"}[variable]
    data = simulate("normal", lambda d: 1.5 * d.x, n=1500, phi=lambda d: np.exp(0.6 * d[true]))
    result = fit(f"y ~ w | {variable}", data)
    assert list(result.params_disp.index) == ["Intercept", variable]
    assert z_scores(result, [0, 1.5, 0, 0.6]).max() < 3
    np.testing.assert_allclose(
        result.predict({variable: [2.0]}, which="dispersion"), np.exp(result.params_disp @ [1, 2])
    )


def test_error_variance_that_differs_by_row():
    sd = np.random.default_rng(1).uniform(0.05, 1.0, 5000)
    data = simulate("poisson", n=5000, sd=sd).assign(variance=sd**2)
    result = fit("y ~ w + z", data, "poisson", "variance")
    assert z_scores(result, [0.3, 0.7, -0.5]).max() < 3
    assert result.error_var["w"] == pytest.approx(np.mean(sd**2))
    assert result.bse["w"] < 0.9 * fit("y ~ w + z", data, "poisson", np.mean(sd**2)).bse["w"]


def test_covariance_allows_for_an_error_variance_from_replicates():
    data, rng = simulate("normal", lambda d: 2 * d.x), np.random.default_rng(1)
    first, second = data.x.to_numpy() + 0.7 * rng.standard_normal((2, len(data)))
    data = data.drop(columns="w").assign(w1=first, w2=second)
    result = fit("y ~ w", data, replicates={"w": ["w1", "w2"]})
    exog, y = sm.add_constant((first + second) / 2), data.y.to_numpy()

    def terms(point):
        resid, error = y - exog @ point[:2], point[3]
        spread = resid**2 - point[1] ** 2 * error - np.exp(point[2])
        mean = exog * resid[:, None] + [0, error * point[1]]
        return np.column_stack([mean, spread, (first - second) ** 2 / 4 - error])

    params = optimize.fsolve(lambda point: terms(point).sum(axis=0), [0, 2, 0, 0.25])
    np.testing.assert_allclose(np.r_[result.params, result.error_var], params, atol=1e-6)
    np.testing.assert_allclose(result.cov_params(), sandwich(terms, params)[:3, :3], atol=1e-6)
    known = fit("y ~ w", data.assign(w=exog[:, 1]), variance=params[3])
    assert result.bse["w"] > 1.05 * known.bse["w"]


def test_rows_with_fewer_replicates_have_larger_errors():
    data, rng = simulate("binomial", parabola), np.random.default_rng(1)
    values = pd.DataFrame(data.x.to_numpy()[:, None] + 0.4 * rng.standard_normal((len(data), 3)))
    values = values.mask(rng.random(values.shape) < 0.3).add_prefix("m")
    result = fit(
        "y ~ w + z",
        data.drop(columns="w").join(values),
        "binomial",
        replicates={"w": values.columns},
    )
    counts = values.count(axis=1)
    pooled = (values.var(axis=1) * (counts - 1)).sum() / (counts - 1).clip(lower=0).sum()
    by_hand = data.assign(w=values.mean(axis=1), variance=pooled / counts)
    np.testing.assert_allclose(
        result.params, fit("y ~ w + z", by_hand, "binomial", "variance").params
    )
    assert result.nobs == (counts > 0).sum() < len(data)


@pytest.mark.parametrize(("formula", "truth"), [("y ~ w + z", [0.7]), (QUADRATIC, [0.7, 0.05])])
def test_counts_in_the_millions(formula, truth):
    data = simulate("poisson", lambda d: 15 + np.polyval([*truth[::-1], 0], d.x) + d.z / 3, n=60)
    assert z_scores(fit(formula, data, "poisson"), [15, *truth, 1 / 3]).max() < 3


@pytest.mark.parametrize("formula", ["y ~ w + z", "y ~ w + I(w ** 2)"])
def test_equations_without_a_root_are_reported(formula):
    """The stated error would explain more than all of the residual variance."""
    data = simulate("normal", lambda d: d.x, n=100, phi=0.05)
    with pytest.raises(ValueError, match="no root at the error variance of 'w'.*exists up to"):
        fit(formula, data, variance=0.5)


def test_a_root_of_the_wrong_sign_is_no_fit():
    """Given z, less variance is left to w than its error is said to have."""
    data = simulate("binomial", lambda d: 2 * d.x, n=500)
    with pytest.raises(ValueError, match="no root"):
        fit("y ~ w + z", data.assign(z=data.x + 0.3 * data.u), "binomial", 0.5)


@pytest.mark.parametrize(
    ("formula", "uneven", "n"),
    [
        ("y ~ w + I(w ** 2) + w:z", False, 150),
        ("y ~ w + I(w ** 2) + w:g + z", False, 600),
        pytest.param("y ~ w + I(w ** 2) + w:z + t", False, 1500, marks=pytest.mark.slow),
        pytest.param(QUADRATIC, True, 2000, marks=pytest.mark.slow),
    ],
)
def test_tables_lead_to_the_fit_with_an_equation_for_each_row(monkeypatch, formula, uneven, n):
    sd = 0.2 + 0.05 * uneven * np.random.default_rng(1).random(n)
    data = simulate("binomial", parabola, n=n, sd=sd).assign(variance=sd**2)
    built, sizes = model(formula, data, "binomial", "variance"), []

    def recorded(*arguments):
        sizes.append(len((found := table.smallest_table(*arguments)).nodes))
        return found

    monkeypatch.setattr(integral, "smallest_table", recorded)
    expected = built.fit()
    assert max(sizes) < 0.7 * n
    monkeypatch.setattr(table, "_along", lambda *arguments: None)
    assert_same(built.fit(), expected, 0.01)
    assert sizes[-1] == n


def test_unresolved_quadrature_is_flagged(monkeypatch):
    def shifted(score):
        return None if score.refinement else replace(score, refinement=1, y=score.y + 0.5)

    monkeypatch.setattr(IntegralScore, "refined", shifted)
    with pytest.warns(ConvergenceWarning, match="integrals over 'w' are not resolved"):
        result = fit(QUADRATIC, simulate("normal", parabola, n=200))
    assert not result.converged and "WARNING" in result.summary().as_text()


def test_memory_does_not_grow_with_rows_times_nodes(monkeypatch):
    monkeypatch.setattr(IntegralScore, "block_rows", 300)
    peaks = []
    for n in 300, 1200:
        data = simulate("normal", parabola, n=n, sd=0.1)
        tracemalloc.start()
        model(QUADRATIC, data, variance=0.01).fit(tol=10)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # One number for each node of each anchor would take some 4,000 bytes for a row.
    assert (peaks[1] - peaks[0]) / 900 < 1000
