"""Penalized estimating equations, their tuning and their covariance."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats

from jointdisp.selection.penalties import get_penalty

from ..support import gradient
from .support import FAMILIES, assert_same, fit, model, parabola, plane, simulate

NOISY = "y ~ w + z + u + t + g"


def kept(result):
    return set(result.params.index[result.selected]) - {"Intercept", "disp.Intercept"}


def dropped_wald(full, selected):
    values, cov = full.params[~selected], full.cov_params().loc[~selected, ~selected]
    return values @ np.linalg.solve(cov, values)


@pytest.mark.parametrize(
    ("name", "alpha"), [("scad", 0.05), ("lasso", 0.05), ("mcp", 0.05), ("hard", 0.4)]
)
def test_solution_satisfies_the_penalized_equations(name, alpha):
    """The conditional score with the multiplier E*(X | W, Y), written out by brute force."""
    data = simulate("binomial", lambda d: 2 * plane(d))
    result = model("y ~ w + z + u + t", data, "binomial").fit_regularized(
        name, alpha, standardize=False
    )
    exog, y = sm.add_constant(data[["w", "z", "u", "t"]]).to_numpy(), data.y.to_numpy()
    x = np.linspace(-6, 8, 141)[:, None]
    prior = stats.norm.pdf(x, data.w.mean(), (data.w.var(ddof=0) - 0.16) ** 0.5)
    prior = prior * stats.norm.pdf(x, exog[:, 1], 0.4)

    def terms(beta):
        eta = exog @ beta
        joint = prior * special.expit((2 * y - 1) * (eta + beta[1] * (x - exog[:, 1])))
        multipliers = exog.copy()
        multipliers[:, 1] = (joint * x).sum(axis=0) / joint.sum(axis=0)
        return (y - special.expit(eta + (y - 0.5) * 0.16 * beta[1] ** 2))[:, None] * multipliers

    beta, active = result.params.to_numpy(), result.selected.to_numpy()
    pull = terms(beta).mean(axis=0)
    push = get_penalty(name).derivative(np.abs(beta), np.r_[0, [alpha] * 4])
    assert 1 < active.sum() < 5
    np.testing.assert_allclose(pull[active], (push * np.sign(beta))[active], atol=1e-6)
    assert (np.abs(pull) <= push)[~active].all() and not beta[~active].any()

    slope = -gradient(lambda point: terms(point).mean(axis=0), beta)[np.ix_(active, active)]
    bread = np.linalg.inv(slope + np.diag(push[active] / np.abs(beta[active])))
    cov = bread @ np.cov(terms(beta)[:, active].T, ddof=0) @ bread.T / len(y)
    np.testing.assert_allclose(result.bse[active], cov.diagonal() ** 0.5, rtol=1e-3)
    assert result.bse[~active].isna().all()


@pytest.mark.parametrize("family", FAMILIES)
def test_bic_finds_the_true_terms(family):
    data = simulate(family, lambda d: plane(d) * (2 if family == "binomial" else 1), n=800)
    result = model(NOISY, data, family).fit_regularized()
    assert kept(result) == {"w", "z"}
    assert_same(result.refit(), fit("y ~ w + z", data, family))
    naive = fit("y ~ w + z", data, family).params_naive
    np.testing.assert_allclose(result.params_naive[naive.index], naive, atol=1e-5)
    assert result.t_test("w = 0").pvalue < 1e-6
    assert result.predict(data[["w", "z"]]).notna().all()


def test_selection_among_nonlinear_terms_and_in_the_dispersion():
    data = simulate("normal", parabola, n=600, phi=lambda d: np.exp(0.8 * (d.t > 0) - 1))
    data["late"] = data.t > 0
    result = model("y ~ w + I(w ** 2) + z + u | late + g", data).fit_regularized()
    assert kept(result) == {"w", "I(w ** 2)", "z", "disp.late[T.True]"}


def test_a_large_error_does_not_pull_the_choice_towards_the_naive_fit():
    data = simulate("normal", lambda d: d.x, n=3000, sd=0.8)
    result = model("y ~ w + z + u", data, variance=0.64).fit_regularized()
    assert kept(result) == {"w"}
    assert abs(result.params["w"] - 1) < 3 * result.bse["w"]


@pytest.mark.parametrize("criterion", ["bic", "gcv"])
def test_path_and_criteria(criterion):
    data = simulate("binomial", lambda d: 2 * plane(d), n=200)
    built = model("y ~ w + z + u + t", data, "binomial")
    result = built.fit_regularized(criterion=criterion)
    path, table, n = result.path, result.path.table, len(data)
    assert table["converged"].all() and table["alpha"].is_monotonic_increasing
    np.testing.assert_allclose(table["bic"], table["deviance"] + 2 * np.log(n) * table["df"])
    np.testing.assert_allclose(table["gcv"], table["deviance"] / n / (1 - table["df"] / n) ** 2)
    assert (table["df"] <= (path.params != 0).sum(axis=1) + 1e-9).all()
    assert table["df"].iloc[-1] == 1 and path.stop_reason is None

    supports = path.params != 0
    alike = (supports == supports.loc[table[criterion].idxmin()]).all(axis=1)
    assert path.chosen == alike.idxmax() and result.alpha == table["alpha"][path.chosen]
    np.testing.assert_array_equal(path.params.loc[path.chosen], result.params)
    assert_same(built.fit_regularized(alpha=result.alpha), result)

    # The two differ by the variance that leverage takes from the residuals, about k / n of it.
    wald = dropped_wald(built.fit(), result.selected)
    assert table["deviance"][path.chosen] - n == pytest.approx(wald, rel=0.1)


def test_selection_does_not_depend_on_units():
    data = simulate("normal")
    moved = data.assign(
        y=1e5 * data.y + 1e8, w=1e-6 * data.w + 1e-3, z=1e9 * data.z, u=data.u + 1e6, t=-data.t
    )
    first = model(NOISY, data).fit_regularized()
    second = model(NOISY, moved, variance=0.16e-12).fit_regularized()
    assert second.alpha == pytest.approx(first.alpha)
    np.testing.assert_array_equal(first.path.params != 0, second.path.params != 0)
    np.testing.assert_allclose((second.predict() - 1e8) / 1e5, first.predict(), atol=1e-5)
    assert second.tvalues["w"] == pytest.approx(first.tvalues["w"], rel=1e-4)


def test_factors_and_splines_move_whole():
    data = simulate("poisson", lambda d: plane(d) + 0.5 * (d.g == "b"))
    built = model("y ~ w + z + g + bs(t, df=4)", data, "poisson")
    result = built.fit_regularized()
    for term in "g[", "bs(":
        assert (result.path.params.filter(like=term) != 0).nunique(axis=1).max() == 1
    assert kept(result) == {"w", "z", "g[T.b]", "g[T.c]"}
    assert kept(built.fit_regularized(group=False)) == {"w", "z", "g[T.b]"}
    recoded = model("y ~ w + z + C(g, Sum) + bs(t, df=4)", data, "poisson").fit_regularized()
    np.testing.assert_allclose(recoded.predict(), result.predict(), rtol=1e-4)


@pytest.mark.parametrize("penalty", ["scad", "hard"])
def test_the_ends_of_the_path(penalty):
    """A strong signal makes the variance jump when a term leaves."""
    data = simulate("normal", lambda d: d.x + 40 * d.z, n=200)
    built = model("y ~ w + z + u", data)
    assert_same(built.fit_regularized(penalty, 0.0), built.fit())
    empty = built.fit_regularized(penalty, 1e4)
    assert kept(empty) == set() and empty.path.table["converged"].all()
    expected = data.y.mean(), np.log(data.y.var(ddof=0))
    np.testing.assert_allclose(empty.params[empty.selected], expected, atol=1e-4)
    np.testing.assert_allclose(empty.refit().params, expected, atol=1e-4)
    assert "Dropped: 'w', 'z', 'u'" in empty.summary().as_text()


def test_keep_and_a_pair_of_alphas():
    built = model("y ~ w + z + u | t", simulate("normal"))
    assert kept(built.fit_regularized(keep="u")) == {"w", "z", "u"}
    assert kept(built.fit_regularized(alpha=(0, 50))) == {"w", "z", "u"}
    assert kept(built.fit_regularized(alpha=(50, 0))) == {"disp.t"}


@pytest.mark.parametrize("family", FAMILIES)
def test_smooth_l0_finds_the_best_of_all_subsets(family):
    data = simulate(family, lambda d: plane(d) + 0.07 * d.u, n=3000)
    built, names = model("y ~ w + z + u + t", data, family), ["w", "z", "u", "t"]
    full, result = built.fit(), built.fit_regularized("smooth_l0")

    def bic(subset):
        selected = ~full.params.index.isin(set(names) - set(subset))
        return dropped_wald(full, selected) + np.log(3000) * len(subset)

    best = min((s for k in range(5) for s in itertools.combinations(names, k)), key=bic)
    assert kept(result) == set(best)
    alone = fit("y ~ " + " + ".join(best), data, family)
    np.testing.assert_allclose(result.params[result.selected], alone.params, atol=1e-5)
    np.testing.assert_allclose(result.bse[result.selected], alone.bse, rtol=1e-4)
    expected = [bic(set(best) ^ {name}) - bic(best) for name in names]
    table = result.delta_bic(add=True).loc[names]
    np.testing.assert_allclose(table["delta_bic"], expected, rtol=0.02, atol=0.1)
    assert list(result.delta_bic().index) == list(best)
    assert len(result.plot_path().axes) >= 2


@pytest.mark.parametrize("penalty", ["smooth_l0", "scad"])
def test_hierarchy_keeps_the_main_effects(penalty):
    built = model("y ~ w * u + t", simulate("normal", lambda d: d.x * d.u))
    assert kept(built.fit_regularized(penalty)) == {"w:u"}
    assert kept(built.fit_regularized(penalty, hierarchy=True)) == {"w", "u", "w:u"}


def test_adaptive_weights_shrink_a_strong_term_less():
    built = model(NOISY, simulate("normal", lambda d: plane(d) + 2 * d.x, n=1000))
    plain, adaptive = (built.fit_regularized("lasso", adaptive=flag) for flag in (False, True))
    assert kept(adaptive) == {"w", "z"}
    free = adaptive.refit().params["w"]
    assert abs(adaptive.params["w"] - free) < abs(plain.params["w"] - free) / 2


@pytest.mark.parametrize("penalty", ["smooth_l0", "scad"])
def test_clusters_count_in_a_selection(penalty):
    data = simulate("normal", lambda d: plane(d) + 0.05 * d.u, n=300).assign(row=np.arange(300))
    built = model("y ~ w + z + u + t", pd.concat([data] * 100))
    clustered = built.fit_regularized(penalty, cov_type="cluster", cov_kwds={"groups": "row"})
    assert kept(clustered) == {"w", "z"} < kept(built.fit_regularized(penalty))
    with pytest.raises(ValueError, match="clusters"):
        built.fit_regularized(penalty, cov_type="cluster", cov_kwds={"groups": "g"})


@pytest.mark.parametrize("penalty", ["smooth_l0", "scad"])
@pytest.mark.parametrize("formula", ["y ~ w + g", "y ~ 0 + w"])
def test_nothing_need_be_retained(formula, penalty):
    data = simulate("normal", lambda d: 0 * d.x)
    data.loc[0, "g"] = "alone"
    result = model(formula, data).fit_regularized(penalty)
    assert kept(result) == set() and result.delta_bic().empty
    assert "Dropped: 'g" in result.summary().as_text() or "g" not in formula
    assert result.predict().nunique() == 1


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"penalty": "ridge"}, ValueError, "Use one of: smooth_l0, scad"),
        ({"criterion": "aic"}, ValueError, "Use one of: bic, gcv"),
        ({"alpha": -1}, ValueError, "alpha must be"),
        ({"alpha": [1, 2, 3]}, ValueError, "alpha must be"),
        ({"keep": ["zz"]}, ValueError, "keep names 'zz'"),
        ({"keep": ["w", "z"]}, ValueError, "use fit"),
        ({"maxiter": 1}, ValueError, "maxiter=1"),
        ({"alhpa": 1}, TypeError, "alhpa"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        model("y ~ w + z", simulate("binomial"), "binomial").fit_regularized(**options)
