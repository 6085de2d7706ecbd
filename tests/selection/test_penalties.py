"""SCAD, LASSO, hard and MCP, and their tuning."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Lasso

import jointdisp as jdm
from benchmarks import designs
from jointdisp.exceptions import ConvergenceWarning
from jointdisp.selection.penalties import get_penalty

from ..support import WITH_NOISE, assert_same_fit, distribution_of, fit, gradient, simulate

PENALTIES = ["scad", "lasso", "hard", "mcp"]


def slope(penalty, size, alpha):
    """p'(t) as the papers define it."""
    if penalty == "scad":
        return alpha if size <= alpha else max(3.7 * alpha - size, 0) / 2.7
    return {"lasso": alpha, "hard": 2 * max(alpha - size, 0), "mcp": max(alpha - size / 3, 0)}[
        penalty
    ]


def violations(result, penalty, alphas, weights=None):
    """For each term, the distance of its score from the subdifferential of its penalty."""
    model = result.model
    score = pd.Series(model.score(result.params), index=result.params.index)
    found = []
    for term, names in score.groupby(
        score.index.str.replace(r"\[.*", "", regex=True)
    ).groups.items():
        free = term.endswith("Intercept") or term.startswith("shape.")
        alpha = 0 if free else alphas[term.startswith("disp.")] * np.sqrt(len(names))
        alpha *= (weights or {}).get(term, 1)
        size = np.linalg.norm(result.params[names])
        pull = result.nobs * slope(penalty, size, alpha)
        if size == 0:
            found.append(max(np.linalg.norm(score[names]) - pull, 0))
        else:
            found.append(np.abs(score[names] - pull * result.params[names] / size).max())
    return np.array(found)


@pytest.mark.parametrize("penalty", PENALTIES)
def test_penalty_objects_are_consistent(penalty):
    rule, sizes, alpha = get_penalty(penalty), np.array([0.01, 0.2, 0.5, 0.8, 3.0]), np.full(5, 0.3)
    assert rule.value(0 * sizes, alpha).tolist() == [0] * 5
    np.testing.assert_allclose(
        rule.derivative(sizes, alpha), [slope(penalty, t, 0.3) for t in sizes]
    )
    for function, derivative in (rule.value, rule.derivative), (rule.derivative, rule.curvature):
        numeric = gradient(lambda t, f=function: f(t, alpha), sizes).diagonal()
        np.testing.assert_allclose(derivative(sizes, alpha), numeric, atol=1e-8)


@pytest.mark.parametrize("penalty", PENALTIES)
def test_first_order_conditions(family, data, penalty):
    # A binomial's coefficients are penalized where log phi is at its average.
    formula = (
        WITH_NOISE
        if distribution_of(family).has_level
        else "y ~ x1 + x2 + u1 + g | center(z1) + center(u2)"
    )
    model, patterns = jdm.from_formula(formula, data, family), set()
    for alphas in (0.003, 0.01), (0.06, 0.03), (0.2, 0.15):
        given = alphas if distribution_of(family).has_dispersion else alphas[:1]
        result = model.fit_regularized(penalty, given, standardize=False)
        assert result.converged and result.alpha == given
        assert violations(result, penalty, alphas).max() < 1e-6
        patterns.add(tuple(result.selected))
    assert len(patterns) > 1


def test_first_order_conditions_with_more_covariates_than_rows():
    sample = designs.counts(np.random.default_rng(0), 100, 150, rho=0.5)
    result = jdm.from_formula(sample.formula, sample.data, "negbin").fit_regularized(
        "lasso", (0.25, 0.08), standardize=False
    )
    assert result.df_model > 3 and violations(result, "lasso", (0.25, 0.08)).max() < 1e-6


def test_weights_and_adaptive_alphas():
    model = jdm.from_formula(
        "y ~ x1 + x2 + u1 + u2 | z1 + x1 + u1", simulate("lognormal_mean"), "lognormal_mean"
    )
    weights = {"x1": 3.0, "u1": 0.0, "disp.z1": 0.5}
    result = model.fit_regularized("lasso", 0.05, standardize=False, penalty_weights=weights)
    assert result.selected["u1"] and violations(result, "lasso", (0.05, 0.05), weights).max() < 1e-6
    result = model.fit_regularized("scad", 0.05, standardize=False, adaptive=True, tol=1e-10)
    pilot = (1 / model.fit().params.abs()).to_dict()
    assert violations(result, "scad", (0.05, 0.05), pilot).max() < 1e-4
    with pytest.raises(ValueError, match="penalty_weights\\['x1'\\] must be"):
        model.fit_regularized("lasso", penalty_weights={"x1": -1})


def test_a_large_shape_turns_scad_and_mcp_into_the_lasso():
    model = jdm.from_formula(WITH_NOISE, simulate("gamma"), "gamma")
    lasso = model.fit_regularized("lasso", 0.1)
    for penalty in ("scad", "mcp"):
        assert model.fit_regularized(penalty, 0.1).llf > lasso.llf + 1
        np.testing.assert_allclose(
            model.fit_regularized(penalty, 0.1, penalty_shape=1e8).params, lasso.params, atol=1e-6
        )
    with pytest.raises(ValueError, match="above 2"):
        model.fit_regularized("scad", penalty_shape=2)


@pytest.mark.parametrize("alpha", [0.02, 0.15, 0.5])
def test_normal_lasso_agrees_with_scikit_learn(alpha):
    data = simulate("normal").assign(u1=lambda d: 3 * d.u1 + d.x1 + 5)
    names = ["x1", "x2", "z1", "u1", "u2"]
    result = jdm.from_formula(f"y ~ {'+'.join(names)}", data).fit_regularized(
        "lasso", alpha, standardize=False
    )
    peer = Lasso(alpha * np.exp(result.params_disp.iloc[0]), tol=1e-13, max_iter=10**5).fit(
        data[names], data.y
    )
    np.testing.assert_allclose(result.params_mean, [peer.intercept_, *peer.coef_], atol=1e-8)
    assert (result.selected[names] == (peer.coef_ != 0)).all()


@pytest.mark.parametrize("penalty", PENALTIES)
def test_limits_of_alpha(family, data, penalty):
    model = jdm.from_formula(WITH_NOISE, data, family)
    assert_same_fit(model.fit_regularized(penalty, 0), model.fit(), rtol=1e-5)
    emptied, null = model.fit_regularized(penalty, 1e6), fit("y ~ 1", data, family)
    np.testing.assert_allclose(emptied.params[emptied.selected], null.params, atol=1e-6)
    np.testing.assert_allclose(emptied.bse.dropna(), null.bse, rtol=1e-5)


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("alpha", [None, 0.1, 1e6])
def test_full_results_for_every_penalty(penalty, alpha):
    data = simulate("gamma")
    result = jdm.from_formula(WITH_NOISE, data, "gamma").fit_regularized(penalty, alpha)
    assert "conditional on the selection" in str(result.summary())
    assert len(result.delta_bic(add=True)) == 10 and result.delta_bic().empty == (alpha == 1e6)
    assert result.refit().llf >= result.llf - 1e-9
    assert result.conf_int().notna().all(axis=1).equals(result.selected)
    assert np.isfinite(result.get_prediction(data[:3]).summary_frame()).all(axis=None)
    if alpha != 1e6:
        pd.testing.assert_frame_equal(result.delta_bic(), result.refit().delta_bic())


def test_sandwich_covariance():
    model = jdm.from_formula("y ~ x1 + x2 + u1 | z1 + x1 + u2", simulate("gamma"), "gamma")
    result = model.fit_regularized("lasso", 0.07, standardize=False)
    kept, params = result.selected.to_numpy(), result.params[result.selected]
    information = -model.hessian(result.params)[np.ix_(kept, kept)]
    bread = np.linalg.inv(
        information + np.diag(400 * 0.07 / params.abs() * ~params.index.str.endswith("Intercept"))
    )
    scores = model.score_obs(result.params)[:, kept]
    for middle, fitted in (
        (information, result),
        (scores.T @ scores, result.get_robustcov_results("HC0")),
    ):
        np.testing.assert_allclose(
            fitted.cov_params().loc[kept, kept], bread @ middle @ bread, rtol=1e-7
        )


@pytest.mark.parametrize("penalty", PENALTIES)
def test_order_of_a_grid_does_not_matter(penalty):
    model = jdm.from_formula(WITH_NOISE, simulate("normal", n=150))
    grid = [0.02, 0.05, 0.12, 0.3]
    first, *others = (
        model.fit_regularized(penalty, alphas=g)
        for g in (grid, grid[::-1], [0.12, 0.02, 0.3, 0.05])
    )
    table = first.path.table
    assert len(table) == 16 and table["converged"].all()
    assert first.bic == pytest.approx(table["criterion"].min(), abs=1e-2)
    for other in others:
        pd.testing.assert_frame_equal(other.path.params, first.path.params)
    for at in (5, 10, first.path.chosen):
        single = model.fit_regularized(penalty, tuple(table.loc[at, ["alpha_mean", "alpha_disp"]]))
        np.testing.assert_allclose(single.params, first.path.params.loc[at], atol=1e-7)
    assert len(model.fit_regularized(penalty, alphas=(grid, [0.1, 0.2])).path.table) == 8


@pytest.mark.parametrize("penalty", ["lasso", "scad"])
def test_economical_search_is_as_good_as_a_whole_grid(penalty):
    model = jdm.from_formula(WITH_NOISE, simulate("normal", seed=2))
    tuned, whole = (
        model.fit_regularized(penalty),
        model.fit_regularized(penalty, alphas=np.geomspace(0.01, 1, 14)),
    )
    assert len(tuned.path.table) < 60 and tuned.bic < whole.bic + 1


def test_criteria():
    model = jdm.from_formula(WITH_NOISE, simulate("normal"))
    for criterion in ("aic", "bic", "ebic", "gcv"):
        result = model.fit_regularized("scad", criterion=criterion, group=False)
        expected = {
            "aic": result.aic,
            "bic": result.bic,
            "ebic": result.refit().bic + 2 * np.log(6) * result.df_model,
            "gcv": -2 * result.llf - 800 * np.log(1 - result.df_modelwc / 400),
        }
        assert result.path.table["criterion"][result.path.chosen] == pytest.approx(
            expected[criterion]
        )
        assert f"chosen by {criterion.upper()}" in str(result.summary())


def test_leave_one_out_criterion_is_the_held_out_likelihood():
    data, formula = simulate("normal", n=25), "y ~ x1 + x2 | z1"
    result = jdm.from_formula(formula, data).fit_regularized("lasso", 0.1, "cv", cv=25)
    held_out = [
        jdm.from_formula(formula, data.drop(at))
        .fit_regularized("lasso", 0.1, standardize=True)
        .get_distribution(data[at : at + 1])
        .logpdf(data.y[at])
        for at in range(25)
    ]
    assert result.path.table["criterion"][0] == pytest.approx(-2 * np.sum(held_out), abs=0.02)


@pytest.mark.slow
def test_cross_validation_depends_on_the_seed_alone():
    model = jdm.from_formula(WITH_NOISE, simulate("gamma", n=200), "gamma")
    first, parallel, other = (
        model.fit_regularized("lasso", criterion="cv", seed=seed, n_jobs=jobs).path.table
        for seed, jobs in ((1, 1), (1, 2), (2, 1))
    )
    pd.testing.assert_frame_equal(first, parallel)
    assert first["criterion"].min() != other["criterion"].min()


def test_a_failed_point_is_never_chosen():
    model = jdm.from_formula(WITH_NOISE, simulate("gamma"), "gamma")
    with pytest.warns(ConvergenceWarning, match="grid points did not converge") as caught:
        result = model.fit_regularized("lasso", maxiter=1)
    table = result.path.table
    assert len(caught) == 1 and not table["converged"].all()
    assert table["converged"][result.path.chosen] and table["criterion"].isna().equals(
        ~table["converged"]
    )
    with pytest.raises(RuntimeError, match="No point of the grid.*iteration limit"):
        model.fit_regularized("lasso", alphas=[0.05, 0.1], maxiter=1)


def test_too_small_an_alpha_on_wide_data_is_flagged():
    rng = np.random.default_rng(0)
    model = jdm.NormalModel(
        rng.standard_normal(30), np.c_[np.ones(30), rng.standard_normal((30, 80))]
    )
    with pytest.warns(ConvergenceWarning, match="unbounded"):
        assert not model.fit_regularized("lasso", 1e-3).converged


def test_adaptive_uses_a_regularized_pilot_on_wide_data():
    sample = designs.counts(np.random.default_rng(0), 400, 250)
    result = jdm.from_formula(sample.formula, sample.data, "negbin").fit_regularized(
        "lasso", adaptive=True
    )
    assert result.selected[["x1", "x2", "x3"]].all() and result.df_model <= 7


@pytest.mark.parametrize("penalty", ["smooth_l0", *PENALTIES])
def test_additive_model_selects_whole_splines(penalty):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(-2, 2, (1500, 3)), columns=["a", "b", "c"])
    data["y"] = np.sin(2 * data.a) + np.exp(0.7 * np.cos(2 * data.b)) * rng.standard_normal(1500)
    terms = "bs(a, df=5) + bs(b, df=5) + bs(c, df=5)"
    result = jdm.from_formula(f"y ~ {terms} | {terms}", data).fit_regularized(penalty)
    assert list(result.delta_bic().index) == ["bs(a, df=5)", "disp.bs(b, df=5)"]
    assert result.df_model == 10


def test_group_penalty_ignores_the_reference_level():
    data = simulate("normal").assign(y=lambda d: d.y + 0.4 * (d.g == "b"))
    first, second = (
        jdm.from_formula(f"y ~ x1 + C(g, Treatment('{level}')) | z1", data).fit_regularized(
            "lasso", 0.05
        )
        for level in "ac"
    )
    assert first.selected.all()
    np.testing.assert_allclose(first.fittedvalues, second.fittedvalues, atol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"alpha": -1},
        {"alpha": [1, 2, 3]},
        {"alphas": []},
        {"alphas": [np.nan]},
        {"alpha": 1, "alphas": [1]},
    ],
)
def test_bad_alphas(options):
    with pytest.raises(ValueError, match="alpha"):
        jdm.from_formula(WITH_NOISE, simulate("normal")).fit_regularized("lasso", **options)
