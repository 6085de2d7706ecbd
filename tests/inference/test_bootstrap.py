"""The bootstrap."""

import numpy as np
import pandas as pd
import pytest

import jointdisp as jdm
from benchmarks import designs
from jointdisp.exceptions import ConvergenceWarning, ValueWarning

from ..support import FORMULA, WITH_NOISE, fit, load, simulate


@pytest.mark.slow_but_for("normal", "gamma", "negative_binomial")
def test_bootstrap_errors_match_the_information(family):
    result = fit(FORMULA, simulate(family, n=500), family)
    draws = result.bootstrap(nrep=80, seed=0)
    assert draws.params.shape == (80, len(result.params)) and draws.n_failed == 0
    np.testing.assert_allclose(draws.bse[:6], result.bse[:6], rtol=0.3)
    np.testing.assert_allclose(draws.conf_int().mean(axis=1), result.params)


def test_pairs_and_clusters():
    data = simulate("normal", n=800).assign(unit=range(800))
    tripled = fit(FORMULA, pd.concat([data] * 3))
    pairs = tripled.bootstrap(200, "pairs", seed=0)
    np.testing.assert_allclose(pairs.bse, tripled.get_robustcov_results("HC0").bse, rtol=0.25)
    np.testing.assert_allclose(pairs.conf_int(0.5)[1], pairs.params.quantile(0.75))
    clustered = tripled.get_robustcov_results("cluster", groups="unit")
    draws = clustered.bootstrap(200, "cluster", seed=0)
    np.testing.assert_allclose(draws.bse, clustered.bse, rtol=0.25)
    assert tripled.bootstrap(200, "cluster", seed=0, groups="unit").params.equals(draws.params)
    with pytest.raises(ValueError, match="groups="):
        tripled.bootstrap(5, "cluster")


def test_frequency_weights_are_repeated_rows():
    data = simulate("gamma", n=60).assign(times=lambda d: 1 + d.index % 3)
    weighted, repeated = (
        fit(FORMULA, data, "gamma", freq_weights="times"),
        fit(FORMULA, data.loc[data.index.repeat(data.times)], "gamma"),
    )
    np.testing.assert_allclose(
        weighted.bootstrap(5, seed=0).params, repeated.bootstrap(5, seed=0).params, atol=1e-5
    )


@pytest.mark.parametrize("penalty", ["smooth_l0", "scad"])
def test_selection_is_repeated_in_every_draw(penalty):
    data = simulate("normal", n=600).assign(y=lambda d: d.y + 0.04 * d.u1)
    draws = jdm.from_formula(WITH_NOISE, data).fit_regularized(penalty).bootstrap(30, seed=0)
    frequency = draws.selection_frequency
    assert frequency["x1"] == frequency["disp.z1"] == 1 and 0 < frequency["u1"] < 1
    assert frequency.equals((draws.params != 0).mean()) and "REML" in draws.scheme


def test_fallback_where_the_full_model_has_no_fit():
    sample = designs.counts(np.random.default_rng(0), 80, 60)
    result = jdm.from_formula(sample.formula, sample.data, "negbin").fit_regularized()
    with pytest.warns(ValueWarning, match="simulates from these results"):
        assert result.bootstrap(3, seed=0).scheme == "simulated from the selected fit"


def test_failed_draws_are_counted():
    data = simulate("normal", n=60)
    data.loc[:2, "g"] = "rare"
    with pytest.warns(ConvergenceWarning, match="of 40 bootstrap draws failed"):
        draws = fit("y ~ g | g", data).bootstrap(40, "pairs", seed=0)
    assert 0 < draws.n_failed == 40 - len(draws.params) == draws.failures["unbounded"]


def test_angles_near_the_cut():
    y = np.random.default_rng(0).vonmises(np.pi, 20, 200)
    result = jdm.VonMisesModel(y, np.ones(200)).fit()
    for method in ("parametric", "pairs"):
        assert result.bootstrap(60, method, seed=0).bse.iloc[0] == pytest.approx(
            result.bse.iloc[0], rel=0.3
        )


def test_a_draw_says_nothing_about_a_level_that_it_lacks():
    data = simulate("normal").assign(
        site=lambda d: d.index // 20, treated=lambda d: 1 * (d.site < 2)
    )
    with pytest.warns(ConvergenceWarning, match="draws failed to determine some of 'treated'"):
        draws = fit("y ~ x1 + treated", data).bootstrap(150, "cluster", seed=0, groups="site")
    assert draws.params["treated"].abs().max() < 0.6
    assert draws.params["treated"].count() < draws.params["x1"].count() == 150


def test_clusters_that_have_their_own_dummies():
    guns = load("AER:Guns")
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "state"}}
    with pytest.warns(ValueWarning, match="0 up to rounding"):  # for the dummies themselves
        result = jdm.from_formula("np.log(violent) ~ law + C(state) | law", guns).fit(**options)
    with pytest.warns(ConvergenceWarning, match="lacks a level"):
        draws = result.bootstrap(60, "cluster", seed=0)
    names = ["law[T.yes]", "disp.law[T.yes]"]
    assert draws.n_failed == 0 and draws.params[names].notna().all(axis=None)
    np.testing.assert_allclose(draws.bse[names], result.bse[names], rtol=0.35)


def test_summary_of_the_draws():
    result = jdm.from_formula(WITH_NOISE, simulate("normal")).fit_regularized()
    draws = result.bootstrap(10, "pairs", seed=0)
    row = next(row for row in draws.summary().tables[1].rows if row[0] == "x1")
    expected = [result.params["x1"], draws.bse["x1"], *draws.conf_int().loc["x1"], 1, 10]
    np.testing.assert_allclose(list(map(float, row[1:])), expected, atol=1e-4)
