"""Prices that follow design effects, and selection under a hierarchy."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jointdisp as jdm
from benchmarks import designs
from jointdisp.exceptions import ValueWarning

from ..support import WITH_NOISE, fit, simulate

PENALTIES = ["smooth_l0", "scad", "lasso", "hard", "mcp"]
BY_CLUSTER = {"cov_type": "cluster", "cov_kwds": {"groups": "cluster"}}


def false_terms(errors, runs, **options):
    """The totals of false and of lost terms."""
    false = lost = 0
    for seed in range(runs):
        sample = designs.wrong_family(np.random.default_rng(seed), errors)
        kept = jdm.from_formula(sample.formula, sample.data).fit_regularized(**options).selected
        slopes = ~kept.index.str.endswith("Intercept")
        false += (kept & (sample.truth == 0))[slopes].sum()
        lost += (~kept & (sample.truth != 0)).sum()
    return false, lost


@pytest.mark.parametrize("penalty", PENALTIES)
def test_outliers_no_longer_let_noise_in(penalty):
    plain, robust = (
        false_terms("2% outliers", 5, penalty=penalty, robust=r) for r in (False, True)
    )
    assert plain[0] >= 8 and robust[0] <= plain[0] / 3 and robust[1] == 0


def test_clusters_count_in_the_selection():
    plain, robust = (false_terms("clusters", 8, robust=r, **BY_CLUSTER) for r in (False, True))
    assert plain[0] >= 10 and robust[0] <= plain[0] / 3 and robust[1] <= 1


def test_the_design_effect_of_a_variance_is_half_the_kurtosis_less_one():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(-1, 1, (40_000, 2)), columns=["x", "z"])
    data["y"] = data.x + rng.laplace(size=len(data))
    table = jdm.from_formula("y ~ x | z", data).fit_regularized(robust=True).delta_bic(add=True)
    kurtosis = stats.kurtosis(data.y - data.x, fisher=False)
    assert table.loc["disp.z", "design_effect"] == pytest.approx((kurtosis - 1) / 2, rel=0.1)
    assert table.loc["x", "design_effect"] == pytest.approx(1, abs=0.05)


def test_copies_of_a_row_are_worth_one_row():
    data = simulate("normal", n=500).assign(cluster=range(500))
    model = jdm.from_formula(WITH_NOISE, pd.concat([data] * 6))
    chosen = model.fit_regularized(robust=True, **BY_CLUSTER)
    np.testing.assert_allclose(chosen.delta_bic(add=True)["design_effect"], 6, rtol=0.2)
    assert list(chosen.delta_bic().index) == ["x1", "x2", "disp.z1", "disp.x1"]


def test_lags_raise_the_price_of_a_slow_covariate():
    x, e = designs.autoregressive(np.random.default_rng(0), 2, 20_000, 0.8)
    options = {"robust": True, "cov_type": "HAC", "cov_kwds": {"maxlags": 60}}
    chosen = jdm.from_formula("y ~ x", {"x": x, "y": e}).fit_regularized(**options)
    effect = chosen.delta_bic(add=True).loc["x", "design_effect"]
    assert effect == pytest.approx((1 + 0.8**2) / (1 - 0.8**2), rel=0.25)
    assert chosen.bootstrap(2, seed=0).scheme == "blocks of 61 rows resampled"


def test_delta_bic_is_on_the_scale_of_the_selection():
    sample = designs.wrong_family(np.random.default_rng(0), "t(5)")
    chosen = jdm.from_formula(sample.formula, sample.data).fit_regularized(robust=True)
    table = chosen.delta_bic(add=True)
    assert (table["delta_bic"] > 0).all() and chosen.cov_type == "HC3"
    without, row = fit("y ~ x1 + x2", sample.data), table.loc["disp.x3"]
    assert row["design_effect"] > 1.5 and row["delta_bic"] == pytest.approx(
        2 * (chosen.llf - without.llf) - row["design_effect"] * np.log(1000)
    )


@pytest.mark.parametrize("penalty", ["smooth_l0", "scad"])
@pytest.mark.needs("has_dispersion")
def test_every_family_keeps_its_real_terms(family, penalty):
    model = jdm.from_formula("y ~ x1 + x2 + u1 | z1 + u2", simulate(family, n=600), family)
    chosen = model.fit_regularized(penalty, robust=True)
    assert chosen.converged and chosen.selected[["x1", "x2", "disp.z1"]].all()
    assert (chosen.delta_bic(add=True)["design_effect"] >= 1).all()


@pytest.mark.parametrize("penalty", ["smooth_l0", "scad"])
def test_more_covariates_than_rows(penalty):
    rng = np.random.default_rng(0)
    sample = designs.draw(rng, "t", rng.standard_normal((200, 250)), [0, 2, 2], [0], shape=3.0)
    chosen = jdm.from_formula(sample.formula, sample.data).fit_regularized(penalty, robust=True)
    assert chosen.selected[["x1", "x2"]].all() and chosen.selected.sum() <= 5


def test_frequency_weights_are_repeated_rows():
    data = simulate("t", n=200).assign(times=lambda d: 1 + d.index % 3)
    weighted = jdm.from_formula(WITH_NOISE, data, freq_weights="times")
    repeated = jdm.from_formula(WITH_NOISE, data.loc[data.index.repeat(data.times)])
    tables = (m.fit_regularized(robust=True).delta_bic(add=True) for m in (weighted, repeated))
    pd.testing.assert_frame_equal(*tables, rtol=1e-2, atol=1e-2)


def test_the_bootstrap_does_not_trust_the_family_either():
    sample = designs.wrong_family(np.random.default_rng(0), "2% outliers")
    model = jdm.from_formula(sample.formula, sample.data)
    chosen = model.fit_regularized(robust=True)
    robust, plain = chosen.bootstrap(10, seed=0), model.fit_regularized().bootstrap(10, "pairs", 0)
    assert robust.scheme == "rows resampled"
    noise = (sample.truth == 0) & ~sample.truth.index.str.endswith("Intercept")
    assert robust.selection_frequency[noise].sum() < plain.selection_frequency[noise].sum() / 2
    clustered = model.fit_regularized(robust=True, **BY_CLUSTER)
    assert clustered.bootstrap(2, seed=0).scheme == "clusters resampled"
    with pytest.warns(ValueWarning, match="trusts the family"):
        chosen.bootstrap(2, "parametric", seed=0)


def test_too_few_clusters():
    model = jdm.from_formula(WITH_NOISE, simulate("normal").assign(cluster=lambda d: d.index % 4))
    with pytest.raises(ValueError, match="4 clusters, too few"):
        model.fit_regularized(robust=True, **BY_CLUSTER)


def test_the_summary_says_what_the_default_assumes():
    model = jdm.from_formula(WITH_NOISE, simulate("normal"))
    plain, robust = (" ".join(model.fit_regularized(robust=r).summary().notes) for r in (0, 1))
    assert "assume the family; for Huber-White" in plain and "design effects" not in plain
    assert "assume the family" not in robust and "design effects" in robust


def interacting(seed, n=300):
    """In region c, the response is higher for one level of smsa alone."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"region": rng.choice(list("abc"), n), "smsa": rng.choice(["no", "yes"], n)}
    )
    data["x"], data["z"], noise = rng.standard_normal((3, n))
    shift = (data.region == "c") & (data.smsa == "yes")
    return data.assign(y=1.2 * shift + noise * np.exp(0.3 * data.x * data.z))


@pytest.mark.parametrize("penalty", PENALTIES)
def test_under_a_hierarchy_references_and_origins_do_not_matter(penalty):
    data, formula = interacting(0), "y ~ region * smsa + x * z | x * z + smsa"
    recoded = data.assign(smsa=pd.Categorical(data.smsa, ["yes", "no"]), x=data.x + 3)
    first, second = (
        jdm.from_formula(formula, d).fit_regularized(penalty, hierarchy=True)
        for d in (data, recoded)
    )
    assert first.selected.tolist() == second.selected.tolist()
    assert first.selected.filter(regex="region|^smsa|disp.[xz]").all()
    np.testing.assert_allclose(first.fittedvalues, second.fittedvalues, atol=1e-4)


@pytest.mark.parametrize("search", ["local", "exhaustive"])
@pytest.mark.parametrize("seed", range(3))
def test_the_best_hierarchical_model_is_found(search, seed):
    data = interacting(seed, n=120)

    def lawful(a, b):
        return ["1", a, b, f"{a} + {b}", f"{a} * {b}"]

    pairs = itertools.product(lawful("region", "smsa"), lawful("x", "z"))
    lowest = min(fit(f"y ~ {mean} | {disp}", data).bic for mean, disp in pairs)
    model = jdm.from_formula("y ~ region * smsa | x * z", data)
    assert model.fit_regularized(search=search, hierarchy=True).bic == pytest.approx(lowest)


def test_an_orphaned_interaction_is_named():
    model = jdm.from_formula("y ~ 1 | x * z", interacting(0, n=1000))
    assert "'disp.x:z' stayed without" in " ".join(model.fit_regularized().summary().notes)
    assert "stayed without" not in str(model.fit_regularized(hierarchy=True).summary())
    with pytest.raises(ValueError, match="needs group=True"):
        model.fit_regularized(hierarchy=True, group=False)


def test_a_kept_interaction_keeps_its_main_effects():
    model = jdm.from_formula("y ~ x * z", interacting(0))
    assert model.fit_regularized("lasso", keep="x:z", hierarchy=True).selected.all()


def test_saved_results_repeat_the_same_procedure():
    data = interacting(0).assign(cluster=lambda d: d.index // 5, fold=lambda d: d.index // 100)
    options = {"alphas": [0.05, 0.1], "cv": "fold", "robust": True, "hierarchy": True}
    model = jdm.from_formula("y ~ region * smsa | x", data)
    chosen = model.fit_regularized("lasso", criterion="cv", **options, **BY_CLUSTER)
    restored = pickle.loads(pickle.dumps(chosen))
    assert str(restored.summary()) == str(chosen.summary())
    pd.testing.assert_frame_equal(*(r.bootstrap(2, seed=0).params for r in (restored, chosen)))
