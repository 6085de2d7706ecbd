"""Selection beside absorbed factors, random intercepts and curves."""

import itertools

import numpy as np
import pytest
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

import jointdisp as jdm

from ..panels import curves, panel
from ..support import corpus_problem, fit, simulate

SMOOTHS = "y ~ s(x) + s(u) + s(v) | s(z) + s(v)"
FORMS = ["curved", "linear", "absent", "curved", "absent"]


@pytest.mark.parametrize("penalty", ["smooth_l0", "scad", "mcp", "hard"])
def test_absent_linear_and_curved_are_told_apart(penalty):
    result = jdm.from_formula(SMOOTHS, curves(1500)).fit_regularized(penalty)
    assert result.smooth_terms["form"].tolist() == FORMS
    assert list(result.path.params.columns) == list(result.params.index)


def test_no_other_choice_of_forms_has_a_lower_bic():
    data = curves(150, seed=3)
    result = jdm.from_formula("y ~ s(x) + s(u) | s(z)", data).fit_regularized()
    choices = [["1", name, f"s({name})"] for name in "xuz"]
    models = (
        jdm.from_formula("y ~ {} + {} | {}".format(*c), data) for c in itertools.product(*choices)
    )
    assert result.bic == pytest.approx(min(m.fit(reml=True).bic for m in models), abs=1e-3)
    assert result.path.table["criterion"].iloc[-1] == pytest.approx(result.bic, abs=1e-3)


def test_delta_bic_counts_effective_degrees_of_freedom():
    data = curves()
    result = jdm.from_formula("y ~ s(x) + u + v | s(z)", data).fit_regularized()
    rises = result.delta_bic(add=True)["delta_bic"]
    others = {"s(x)": "u", "s(x)[curve]": "x + u", "u": "s(x)", "v": "s(x) + u + v"}
    for name, terms in others.items():
        assert rises[name] == pytest.approx(
            fit(f"y ~ {terms} | s(z)", data).bic - result.bic, abs=0.02
        )


def test_keep_holds_for_the_whole_smooth_and_group_leaves_curves_whole():
    model = jdm.from_formula(SMOOTHS, curves(1500))
    kept, whole = model.fit_regularized(keep=["s(v)", "s(u)", "disp.s(v)"]), model.fit()
    np.testing.assert_allclose(kept.params, whole.params, atol=1e-5)
    assert model.fit_regularized(group=False).smooth_terms["form"].tolist() == FORMS


@pytest.mark.parametrize("penalty", ["smooth_l0", "scad"])
@pytest.mark.parametrize(("term", "options"), [("", {"absorb": "unit"}), (" + re(unit)", {})])
def test_effects_are_never_candidates(term, options, penalty):
    model = jdm.from_formula(
        f"y ~ x + u + v{term} | z + u + v", panel(units=150, periods=4), **options
    )
    result = model.fit_regularized(penalty)
    assert result.selected[["x", "u", "v", "disp.z"]].tolist() == [True, False, False, True]
    assert len(result.effects("unit")) == 150
    assert (np.abs(result.refit().params - result.params) / result.bse).max() < 0.5


def test_a_short_panel_does_not_invent_terms_of_the_dispersion():
    """Unadjusted, longer units would seem to vary more, since fewer of their rows are spent."""
    data = panel(units=600, periods=6)
    data = data[(data.period < 2) | (data.unit % 2 == 0)].assign(long=lambda d: d.unit % 2 == 0)
    result = jdm.from_formula("y ~ x | z + long", data, absorb="unit").fit_regularized()
    assert result.selected.tolist() == [True, True, False, True]


def test_alphas_span_the_fit_and_the_empty_model():
    model = jdm.from_formula(
        "y ~ x + s(u) + re(unit) | z + v", panel().assign(y=lambda d: d.y + np.sin(2 * d.u))
    )
    free, whole = model.fit_regularized("lasso", alpha=0), model.fit()
    np.testing.assert_allclose(free.params, whole.params, atol=1e-3)
    np.testing.assert_allclose(free.bse, whole.bse, rtol=1e-2)
    empty = model.fit_regularized("lasso", alpha=100)
    np.testing.assert_allclose(empty.params[empty.selected], empty.refit().params, atol=1e-5)
    assert empty.selected.sum() == 2 and empty.smooth_terms["form"]["s(u)"] == "absent"


@pytest.mark.parametrize("penalty", ["scad", "lasso"])
def test_a_far_row_with_a_small_residual_does_not_bend_the_dispersion(penalty):
    data = simulate("weibull", n=240).assign(w=lambda d: np.sin(d.index) + d.x2**2)
    model = jdm.from_formula("y ~ x1 + x2 + s(w, k=5) | z1 + x1 + s(w, k=5)", data, "weibull")
    result = model.fit_regularized(penalty, alphas=[0.05, 0.15])
    assert result.converged and result.smooth_terms["form"]["disp.s(w, k=5)"] != "curved"


@pytest.mark.slow
def test_a_penalty_says_when_the_exact_fit_belies_its_quadratic():
    """Hours are 0 outside the labour force, so the information on that slope vanishes."""
    _, data, family = corpus_problem("wooldridge:mroz")
    model = jdm.from_formula("v1_hours ~ v0_inlf + s(v4_age) | v5_educ", data, family)
    with pytest.warns(ConvergenceWarning, match="approximation .* is poor"):
        model.fit_regularized("scad")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
def test_a_numerically_singular_quadratic_does_not_stop_the_search():
    formula, data, family = corpus_problem("wooldridge:intqrt")
    smoothed = formula.replace("v1_r6", "s(v1_r6)").replace("v2_r12", "s(v2_r12)")
    assert np.isfinite(jdm.from_formula(smoothed, data, family).fit_regularized().llf)


def test_more_candidates_than_rows():
    data = panel(units=20, periods=8)
    noise = np.random.default_rng(1).normal(size=(200, len(data)))
    data = data.to_dict("series") | {f"w{at}": column for at, column in enumerate(noise)}
    data["y"] = data["y"] + 2 * data["w7"]
    terms = " + ".join(f"w{at}" for at in range(200))
    model = jdm.from_formula(f"y ~ x + {terms}", data, absorb="unit")
    for penalty in "smooth_l0", "scad":
        selected = model.fit_regularized(penalty).selected
        assert list(selected.index[selected]) == ["x", "w7", "disp.Intercept"]


def test_robust_prices_follow_the_clusters():
    """Errors and a useless covariate both trend within units, which their effects do not absorb."""
    data = panel(units=200, periods=10)
    slopes = np.random.default_rng(1).normal(size=(2, 200))[:, data.unit] * (
        data.period.to_numpy() - 4.5
    )
    data = data.assign(y=data.y + slopes[0] / 3, u=slopes[1])
    model = jdm.from_formula("y ~ x + u", data, absorb="unit")
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": "unit"}}
    table = model.fit_regularized(robust=True, **clustered).delta_bic(add=True)
    ratio = (model.fit(**clustered).bse / model.fit().bse)["u"] ** 2
    assert table["design_effect"]["u"] == pytest.approx(ratio, rel=0.25) and ratio > 4
    assert table["selected"].to_dict() == {"x": True, "u": False}


@pytest.mark.parametrize(("term", "options"), [("", {"absorb": "unit"}), (" + w + re(unit)", {})])
@pytest.mark.parametrize("method", ["parametric", "cluster"])
@pytest.mark.slow
def test_the_bootstrap_agrees_with_standard_errors(method, term, options):
    data = panel(units=80, periods=4).assign(w=lambda d: np.sin(d.unit))
    result = fit(f"y ~ x{term} | z", data, **options)
    draws = result.bootstrap(200, method, seed=0)
    assert (draws.bse / result.bse).between(0.75, 1.3).all()
    assert ((draws.params.mean() - result.params).abs() < 0.5 * result.bse).all()


def test_a_bootstrap_of_smooths_reports_parameters_alone():
    result = jdm.from_formula(SMOOTHS, curves(300)).fit_regularized()
    draws = result.bootstrap(4, seed=0)
    assert list(draws.params.columns) == list(draws.conf_int().index) == list(result.params.index)
    assert draws.selection_frequency["s(x)"] == 1


def test_intercepts_that_span_the_resampled_clusters_are_announced():
    result = fit("y ~ x + re(region)", panel(sd=1.0))
    with pytest.warns(ValueWarning, match=r"re\(region\)' span clusters"):
        result.bootstrap(2, "cluster", seed=0, groups="unit")


def test_tests_of_the_dispersion_are_those_of_the_restricted_likelihood():
    data = panel()
    large, small = (fit(f"y ~ x | {terms}", data, absorb="unit") for terms in ("z", "1"))
    dummies = (
        jdm.from_formula("y ~ x + C(unit) | z", data).fit(reml=True).test_constant_dispersion()
    )
    assert large.compare_lr_test(small) == pytest.approx(dummies, rel=1e-4)
    assert large.test_constant_dispersion() == pytest.approx(dummies, rel=1e-4)
    with pytest.raises(ValueError, match="same family, mean"):
        large.compare_lr_test(fit("y ~ x | 1", data))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda model: model.fit_regularized(search="exhaustive"), "search='exhaustive'"),
        (lambda model: model.fit_regularized("scad", criterion="cv"), "criterion='cv'"),
        (lambda model: model.fit(method="bfgs"), "Another method"),
        (lambda model: model.loglike([0, 0, 0]), "loglike"),
        (lambda model: model.fit().bootstrap(5, "pairs"), "method='pairs'"),
    ],
)
def test_what_does_not_apply_is_refused_by_name(call, words):
    with pytest.raises(ValueError, match=words):
        call(jdm.from_formula("y ~ x | z", panel(), absorb="unit"))
