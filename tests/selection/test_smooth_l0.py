"""The telescope, the search, and what is reported after them."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jointdisp as jdm
from benchmarks import designs
from jointdisp.models.selection_options import candidate_terms
from jointdisp.selection import smooth_l0
from jointdisp.selection.exhaustive import best_subset
from jointdisp.selection.search import Search
from jointdisp.selection.subsets import Subset
from jointdisp.tools.parallel import numerics

from ..support import WITH_NOISE, assert_same_fit, fit, load, simulate


def subsets(terms):
    return [c for k in range(len(terms) + 1) for c in itertools.combinations(terms, k)]


@pytest.mark.parametrize(
    ("name", "criterion"), [("normal", "bic"), ("gamma", "aic"), ("simplex", "bic")]
)
def test_exhaustive_search_agrees_with_brute_force(name, criterion):
    data = simulate(name, n=70, seed=5).assign(u1=lambda d: d.x1 + 0.3 * d.u1)
    mean, disp = ["x1", "u1", "g"], ["z1", "x1", "g"]
    formulas = [
        f"y ~ {'+'.join(('1', *m))} | {'+'.join(('1', *d))}"
        for m in subsets(mean)
        for d in subsets(disp)
    ]
    lowest = min(getattr(fit(formula, data, name), criterion) for formula in formulas)
    model = jdm.from_formula(formulas[-1], data, name)
    for search in ("exhaustive", "local"):
        result = model.fit_regularized(criterion=criterion, search=search)
        assert getattr(result, criterion) == pytest.approx(lowest, abs=1e-6)


def test_branch_and_bound_improves_on_a_poor_incumbent():
    model = jdm.from_formula(WITH_NOISE, simulate("normal", n=120))
    terms, _ = candidate_terms(model._spec, (), True, {})
    search = Search(model._spec.likelihood, terms, terms.prices("bic", 120))
    everything = [
        search.fit(np.array(c)) for c in itertools.product([False, True], repeat=len(terms))
    ]
    lowest = min(map(search.cost, everything))
    assert search.cost(best_subset(search, search.empty())) == pytest.approx(lowest, abs=1e-4)


def test_exhaustive_search_refuses_many_terms():
    sample = designs.large(np.random.default_rng(0), "normal", 200, 14)
    with pytest.raises(ValueError, match="at most 26 terms.*has 28"):
        jdm.from_formula(sample.formula, sample.data).fit_regularized(search="exhaustive")


def test_dropped_parameters_are_exact_zeros_that_do_not_count(family, data):
    result = jdm.from_formula(WITH_NOISE, data, family).fit_regularized()
    kept = result.selected
    assert not kept.all() and (result.params[~kept] == 0).all()
    assert result.bse.isna().equals(~kept)
    assert result.bic == pytest.approx(
        -2 * result.model.loglike(result.params) + kept.sum() * np.log(400)
    )
    refitted = result.refit()
    np.testing.assert_allclose(refitted.params, result.params[kept], atol=1e-7)
    np.testing.assert_allclose(
        refitted.cov_params(), result.cov_params().loc[kept, kept], rtol=1e-6, atol=1e-7
    )
    np.testing.assert_allclose(
        refitted.predict(data, which="var"), result.predict(data, which="var"), rtol=1e-6
    )


def test_path_follows_the_telescope_to_the_result():
    model = jdm.from_formula(WITH_NOISE, simulate("normal"))
    result, full = model.fit_regularized(), model.fit()
    table, params = result.path.table, result.path.params
    assert table["epsilon"].dropna().iloc[[0, -1]].tolist() == pytest.approx([30, 0.01])
    assert (np.abs(params.iloc[0] - full.params) < 0.2 * full.bse).all()
    assert (np.abs(params.iloc[19] / full.bse)[~result.selected] < 1e-3).all()
    assert params.iloc[result.path.chosen].equals(result.params)
    assert table["criterion"].iloc[-1] == pytest.approx(result.bic)
    np.testing.assert_allclose(
        [model.loglike(row) for row in params.to_numpy()], table["llf"], atol=1e-3
    )
    assert model.fit_regularized(search=None).selected.equals(result.selected)
    assert full.path is None


def test_keep_and_whole_terms():
    data = simulate("normal", n=600)
    data["y"] += 0.5 * (data.g == "c")
    model = jdm.from_formula(WITH_NOISE, data)
    assert model.fit_regularized().selected[["g[T.b]", "g[T.c]"]].all()
    assert model.fit_regularized(group=False).selected[["g[T.b]", "g[T.c]"]].tolist() == [
        False,
        True,
    ]
    result = model.fit_regularized(keep=["u1", "disp.g"])
    assert result.selected[["u1", "disp.g[T.b]", "disp.g[T.c]"]].all()
    assert not result.selected["disp.u1"]
    assert result.delta_bic().loc["u1", "delta_bic"] < 0
    with pytest.raises(ValueError, match="keep names 'disp.x2'"):
        model.fit_regularized(keep="disp.x2")


def test_dummies_in_place_of_an_intercept_are_kept():
    result = jdm.from_formula("y ~ 0 + g + x1 + u1", simulate("normal")).fit_regularized(
        "lasso", 1e3
    )
    assert list(result.params.index[result.selected]) == ["g[a]", "g[b]", "g[c]", "disp.Intercept"]


def test_delta_bic_is_the_difference_of_two_plain_fits():
    data = simulate("gamma")
    result = jdm.from_formula("y ~ x1 + x2 + g | z1 + x1 + u1", data, "gamma").fit_regularized()
    table = result.delta_bic(add=True)
    others = {
        "x2": "y ~ x1 | z1 + x1",
        "g": "y ~ x1 + x2 + g | z1 + x1",
        "disp.z1": "y ~ x1 + x2 | x1",
    }
    for term, formula in others.items():
        assert table.loc[term, "delta_bic"] == pytest.approx(
            fit(formula, data, "gamma").bic - result.bic
        )
    assert table.loc["g", ["df", "selected"]].tolist() == [2, False]
    assert list(result.delta_bic().index) == ["x1", "x2", "disp.z1", "disp.x1"]


@pytest.mark.parametrize("options", [{"alpha": 0.1}, {"criterion": "cv"}, {"adaptive": True}])
def test_options_of_other_penalties_are_refused(options):
    with pytest.raises(ValueError, match="smooth_l0.*scad"):
        jdm.from_formula(WITH_NOISE, simulate("normal")).fit_regularized(**options)


def test_nothing_to_select():
    model = jdm.from_formula("y ~ 1", simulate("gamma"), "gamma")
    for penalty in ("smooth_l0", "scad"):
        assert_same_fit(model.fit_regularized(penalty), model.fit())


def test_huge_dispersion_effects_do_not_hide_the_mean():
    sample = designs.oneill(np.random.default_rng(0), 1000, dispersion_effects=3)
    result = jdm.from_formula(sample.formula, sample.data).fit_regularized()
    assert result.selected[sample.truth != 0].all()
    assert result.df_model <= 13


def test_wide_search_is_no_worse_than_the_true_model():
    for seed in range(8):
        sample = designs.antoniadis_normal(np.random.default_rng(seed), rho=0.5)
        model = jdm.from_formula(sample.formula, sample.data)
        result = model.fit_regularized()
        truth = model.fit_regularized(
            "lasso", 1e9, keep=list(sample.truth.index[sample.truth != 0])
        )
        extra = (result.df_modelwc - truth.df_modelwc) * 2 * np.log(100)
        assert result.bic + extra <= truth.bic + 1e-6
    assert "EBIC" in str(result.summary())


@pytest.mark.parametrize("penalty", ["smooth_l0", "lasso", "scad"])
def test_more_covariates_than_rows(penalty):
    rng = np.random.default_rng(0)
    sample = designs.draw(
        rng, "normal", rng.standard_normal((120, 300)), [1, 2, -2], [0, 0, 0, 1.5]
    )
    model = jdm.from_formula("y ~ . | .", sample.data)
    assert model.exog_disp is model.exog
    with pytest.raises(ValueError, match="602 parameters.*120 rows.*fit_regularized"):
        model.fit()
    result = model.fit_regularized(penalty)
    assert result.converged and result.selected[["x1", "x2", "disp.x3"]].all()
    assert result.df_model <= 8 and np.isfinite(result.bse[result.selected]).all()
    assert ("interpolating" in (result.path.stop_reason or "")) == (penalty != "smooth_l0")
    assert isinstance(result.delta_bic(), pd.DataFrame)


def test_a_superset_at_a_lower_maximum_is_refitted_from_its_submodel():
    data = load("AER:Grunfeld")
    model = jdm.from_formula("invest ~ value + capital + year | value + capital + year", data, "ig")
    terms, _ = candidate_terms(model._spec, (), True, {})
    with numerics():
        search = Search(model._spec.likelihood, terms, terms.prices("bic", len(data)))
        everything = search.with_restarts(search.fit(np.ones(6, dtype=bool)))
        submodel = search.fit(np.arange(6) < 5, everything.fit.coefficients)
        stuck = Subset(everything.chosen, search.empty().fit)
        assert search.raised_by(stuck, submodel).fit.value >= submodel.fit.value


def test_a_model_that_collapses_in_its_exact_fit_gives_way_to_a_sound_one(monkeypatch):
    model = jdm.from_formula(WITH_NOISE, simulate("normal"))
    first, exact = model.fit_regularized(), smooth_l0.fit_near

    def collapsing(likelihood, index, *options, **keywords):
        fit = exact(likelihood, index, *options, **keywords)
        is_first = np.array_equal(index, np.flatnonzero(first.selected))
        return replace(fit, status="unbounded") if is_first else fit

    monkeypatch.setattr(smooth_l0, "fit_near", collapsing)
    second = model.fit_regularized()
    assert second.converged and first.bic < second.bic < first.bic + 7
