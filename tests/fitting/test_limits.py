"""A likelihood that is highest in a limit ends there, in every solver, and says so."""

import threading
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize, stats

import jointdisp as jdm
from jointdisp.exceptions import ConvergenceWarning

from ..support import assert_same_fit, fit, flagged, simulate

pytestmark = pytest.mark.usefixtures("other_rounding")
SOLVERS = {
    "newton": lambda model: model.fit(),
    "loose newton": lambda model: model.fit(tol=0.05),
    "bfgs": lambda model: model.fit(method="bfgs"),
    "reml": lambda model: model.fit(reml=True),
    "smooth_l0": lambda model: model.fit_regularized(),
    "scad": lambda model: model.fit_regularized("scad"),
}


def underdispersed(seed):
    return pd.DataFrame({"y": np.random.default_rng(seed).binomial(10, 0.5, 200)})


@pytest.mark.parametrize("link", ["identity", "sqrt", "inverse", "log"])
def test_a_maximum_on_the_edge_of_a_link_is_flagged(link):
    for data in map(underdispersed, range(12)):
        result = flagged(lambda d=data: fit("y ~ 1", d, "negbin", link_disp=link), "Poisson bound")
        assert result.converged and result.at_boundary
        poisson = stats.poisson(data.y.mean()).logpmf(data.y).sum()
        assert result.llf == pytest.approx(poisson, abs=1e-6)
        assert result.bse["Intercept"] == pytest.approx(data.y.sum() ** -0.5, rel=1e-5)


@pytest.mark.parametrize("link", ["identity", "log"])
@pytest.mark.parametrize("solve", SOLVERS.values(), ids=SOLVERS)
def test_every_solver_gives_the_same_verdict(solve, link):
    model = jdm.from_formula("y ~ 1", underdispersed(0), "negbin", link_disp=link)
    assert flagged(lambda: solve(model), "Poisson boundary").at_boundary


def test_one_row_on_an_edge_is_the_constrained_maximum():
    rng = np.random.default_rng(0)
    x = np.linspace(0, 1, 300)
    mean = 6 * np.maximum(x - 0.3, 0) ** 2
    data = pd.DataFrame({"x": x, "y": rng.poisson(mean * rng.gamma(2, 0.5, 300))})
    result = flagged(lambda: fit("y ~ x", data, "negbin", link="identity"), "edge of what link=")

    def minus_llf(logs):  # with the line through the origin
        slope, size = np.exp(logs)
        return -stats.nbinom(size, size / (size + slope * x[1:])).logpmf(data.y[1:]).sum()

    best = optimize.minimize(minus_llf, [0.0, 0.0], method="Nelder-Mead", tol=1e-10)
    assert result.llf == pytest.approx(-best.fun, abs=1e-6)
    np.testing.assert_allclose(result.params, [0, np.exp(best.x[0]), -best.x[1]], atol=1e-5)


def test_the_estimates_at_a_limit_do_not_depend_on_the_start():
    model = jdm.from_formula("y ~ 1", underdispersed(1), "negbin")
    starts = [1, 3], [2, -10], [1.6, -80]
    ends = [flagged(lambda s=start: model.fit(s), "Poisson").params for start in starts]
    np.testing.assert_allclose(ends, [ends[0]] * 3, rtol=1e-2)


def test_a_start_at_the_limit_finds_an_inner_maximum():
    model = jdm.from_formula("y ~ x1 + x2", simulate("negative_binomial"), "negbin")
    assert_same_fit(model.fit([2, 0.5, -0.4, -60]), model.fit(), rtol=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_selection_reaches_the_normal_limit_of_the_t(seed):
    data = simulate("normal", n=200, seed=seed)
    data["y"] = data.x1 + np.random.default_rng(seed).uniform(-1, 1, 200)
    model = jdm.from_formula("y ~ x1 + u1 + g | u1 + g", data, "t")
    result = flagged(model.fit_regularized, "df tends to infinity")
    normal = jdm.from_formula("y ~ x1 + u1 + g | u1 + g", data).fit_regularized()
    assert result.at_boundary and result.llf == pytest.approx(normal.llf, abs=1e-6)


def test_counts_whose_zeros_a_covariate_separates():
    data = simulate("negative_binomial").assign(u1=lambda d: np.maximum(d.u1, 0))
    data.loc[data.u1 > 0, "y"] = 0
    result = flagged(lambda: fit("y ~ x1 + u1", data, "negbin"), "Through 'u1', the mean")
    rest = fit("y ~ x1", data[data.u1 == 0], "negbin")
    assert result.llf == pytest.approx(rest.llf, abs=1e-4)
    np.testing.assert_allclose(result.bse.drop("u1"), rest.bse, rtol=1e-4)


@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "HC3", "cluster"])
def test_a_group_of_zeros_gets_only_the_boundary_warning(cov_type):
    options = {"groups": "site"} if cov_type == "cluster" else None
    for seed in range(6):
        data = simulate("negative_binomial", seed=seed).assign(site=lambda d: d.index % 40)
        data.loc[data.g == "abc"[seed % 3], "y"] = 0
        model = jdm.from_formula("y ~ x1 + g", data, "negbin")
        result = flagged(lambda m=model: m.fit(cov_type=cov_type, cov_kwds=options), "the mean")
        assert result.bse["x1"] < 0.1 and result.pvalues.filter(like="g[").max() > 0.9


def test_a_log_link_with_a_negative_sample_mean():
    data = simulate("normal", n=80).assign(y=lambda d: np.exp(d.x1 - 1) + d.u1 - 0.75)
    assert data.y.mean() < 0
    model = jdm.from_formula("y ~ x1", data, link="log")
    assert_same_fit(model.fit(), model.fit(start_params=[0, 0, 0]), rtol=1e-5)


@pytest.mark.parametrize(("unit", "power"), [(1.0, None), (1.0, 1.02), (0.25, 1.02)])
def test_a_tweedie_that_locks_onto_a_lattice_says_so(unit, power):
    data = simulate("negative_binomial", level=-3.0).assign(y=lambda d: unit * (d.y // 3))
    words = "locked onto " + ("the integers" if unit == 1 else "the response's own values")
    result = flagged(lambda: fit("y ~ x1", data, "tweedie", power=power), words + ".*Neither AIC")
    assert "stands" not in str(result.summary())


def test_a_tether_leaves_an_ordinary_maximum_where_it_is():
    data = simulate("negative_binomial").assign(y=lambda d: 1e6 * d.y)
    result = fit("y ~ x1 + g", data, "negbin")
    assert np.abs(result.model.score(result.params) * result.bse).max() < 1e-8
    glm = smf.glm(
        "y ~ x1 + g",
        data,
        family=sm.families.NegativeBinomial(alpha=np.exp(result.params.iloc[-1])),
    )
    np.testing.assert_allclose(result.params_mean, glm.fit(tol=1e-13).params, atol=1e-7)


def test_other_optimizers_leave_the_warning_filters_alone():
    model, before = (
        jdm.from_formula("y ~ x1 | z1", simulate("gamma"), "gamma"),
        list(warnings.filters),
    )
    threads = [
        threading.Thread(target=lambda m=method: [model.fit(method=m) for _ in range(10)])
        for method in ("bfgs", "bfgs", "lbfgs")
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert warnings.filters == before
    with pytest.raises(ConvergenceWarning):
        model.fit(maxiter=1)
