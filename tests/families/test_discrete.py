"""Binary responses, shares and counts, against statsmodels and defining sums."""

import mpmath
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special, stats
from statsmodels.discrete import count_model, truncated_model

import jointdisp as jdm

from ..support import (
    FORMULA,
    PEER_STOPS_EARLY,
    assert_same_fit,
    distribution_of,
    fit,
    flagged,
    load,
    simulate,
)
from .test_families import check_derivatives, frozen
from .test_limited import with_zeros

WORK = "inlf ~ nwifeinc + educ + exper + kidslt6"
LINKS = sm.families.links


def assert_like(result, peer, rtol=1e-6):
    np.testing.assert_allclose(result.params, peer.params, rtol=rtol)
    np.testing.assert_allclose(result.bse, peer.bse, rtol=10 * rtol)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_without_a_dispersion_it_is_statsmodels_binary_model(link):
    mroz = load("wooldridge:mroz")
    result, peer = (
        fit(WORK, mroz, "binomial", link=link),
        getattr(smf, link)(WORK, mroz).fit(disp=0),
    )
    assert_like(result, peer)
    for name in ("llf", "llnull", "aic", "bic", "llr_pvalue", "df_model"):
        assert getattr(result, name) == pytest.approx(getattr(peer, name), rel=1e-5)
    ours, theirs = result.get_margeff(), peer.get_margeff()
    np.testing.assert_allclose(ours.margeff, theirs.margeff, rtol=1e-5)
    np.testing.assert_allclose(ours.margeff_se, theirs.margeff_se, rtol=1e-4)
    np.testing.assert_allclose(result.resid_deviance, peer.resid_dev, rtol=1e-5)
    np.testing.assert_allclose(
        result.get_prediction().conf_int(), peer.get_prediction().conf_int(), 1e-5
    )


@pytest.mark.parametrize(
    "link", [LINKS.CLogLog(), LINKS.LogLog(), LINKS.Cauchy(), LINKS.CDFLink(stats.t(5))]
)
def test_counts_of_trials_under_other_links(link):
    data = simulate("binomial").assign(failures=lambda d: 30 - d.y)
    peer = smf.glm(
        "y + failures ~ x1", data, family=sm.families.Binomial(link, check_link=False)
    ).fit(tol=1e-13)
    result = fit("y ~ x1", data, "binomial", trials=30, link=link)
    np.testing.assert_allclose(result.params, peer.params, rtol=1e-5)
    assert result.llf == pytest.approx(peer.llf)
    np.testing.assert_allclose(result.predict(data, trials=1), peer.fittedvalues, rtol=1e-5)
    model = jdm.from_formula(FORMULA, data[:40], "binomial", trials=30, link=link)
    check_derivatives(model, np.array([0.3, 0.2, -0.1, 0.4, -0.2]))


def test_booleans_and_factors_as_the_response():
    mroz, formula = load("wooldridge:mroz"), WORK + " | exper"
    expected, labels = fit(formula, mroz, "binomial"), mroz.inlf.map({0: "no", 1: "yes"})
    for response in mroz.inlf == 1, labels, labels.astype("category"), labels.astype("string"):
        result = fit(formula, mroz.assign(inlf=response), "binomial")
        assert_same_fit(result, expected)
    assert "A success is inlf = 'yes', and a failure 'no'." in result.summary().notes
    assert_same_fit(jdm.BinomialModel(labels, expected.model.exog, mroz[["exper"]]).fit(), expected)
    holes = fit(formula, mroz.assign(inlf=labels.mask(mroz.index < 9)), "binomial")
    assert_same_fit(holes, fit(formula, mroz[9:], "binomial"))
    turned = mroz.assign(inlf=pd.Categorical(labels, ["yes", "no"]))
    np.testing.assert_allclose(fit(formula, turned, "binomial").params_mean, -expected.params_mean)
    with pytest.raises(ValueError, match="'inlf' has the levels 'maybe', 'no', 'yes'"):
        fit(formula, mroz.assign(inlf=labels.mask(mroz.index < 9, "maybe")), "binomial")


def test_the_origin_of_the_dispersion_only_rescales_the_mean():
    mroz = load("wooldridge:mroz").assign(year=lambda d: d.exper + 1990)
    near, far = (fit(f"{WORK} | {z}", mroz, "binomial", link="probit") for z in ("exper", "year"))
    factor = np.exp(1990 * near.params["disp.exper"] / 2)
    assert far.llf == pytest.approx(near.llf) and far.converged
    np.testing.assert_allclose(far.params_mean, factor * near.params_mean, rtol=1e-5)
    linear, phi = (far.predict(which=which) for which in ("linear", "dispersion"))
    np.testing.assert_allclose(linear, far.model.exog @ far.params_mean)
    np.testing.assert_allclose(np.log(phi), mroz.year * far.params["disp.year"])
    np.testing.assert_allclose(far.fittedvalues, stats.norm.cdf(linear / phi**0.5))
    np.testing.assert_allclose(
        near.cov_params(), np.linalg.inv(-near.model.hessian(near.params)), 1e-5
    )
    with pytest.raises(ValueError, match="Centre those covariates"):
        fit(f"{WORK} | I(exper + 1e6)", mroz, "binomial")
    with pytest.raises(ValueError, match="add up to a constant"):
        fit(f"{WORK} | 0 + C(city)", mroz, "binomial")


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_separation_is_a_boundary(link, other_rounding):
    data = simulate("normal", n=200).assign(y=lambda d: (d.y > 0.5) | (d.g == "c"))
    for formula in "y ~ x1 + g", "I(x1 > 0) ~ x1 + x2":
        flagged(jdm.from_formula(formula, data, "binomial", link=link).fit, "separation")


def test_shares_are_papke_and_wooldridges():
    plans, formula = load("wooldridge:k401k"), "I(prate / 100) ~ mrate + ltotemp + age"
    model = jdm.from_formula(formula, plans, "binomial")
    result = model.fit()
    assert_like(result, smf.glm(formula, plans, family=sm.families.Binomial()).fit(cov_type="HC0"))
    assert np.isnan([result.aic, result.bic]).all() and "AIC:" not in str(result.summary())
    assert "design_effect" in result.delta_bic() and model.fit_regularized().cov_type == "HC3"
    assert "obs_ci_lower" not in result.get_prediction().summary_frame()


@pytest.mark.parametrize("penalty", ["smooth_l0", "scad"])
@pytest.mark.parametrize("noise", [0.3, 0.003])
def test_selection_among_shares_follows_their_own_variance(penalty, noise):
    data = simulate("normal")
    mean = special.expit(data.x1 + noise * data.x2 / 2)
    data["y"] = np.random.default_rng(0).beta(mean * 4 / noise**2, (1 - mean) * 4 / noise**2)
    model = jdm.from_formula("y ~ x1 + x2 + u1 + u2 + g", data, "binomial")
    assert list(model.fit_regularized(penalty).delta_bic().index) == ["x1", "x2"]


def test_poisson_is_statsmodels():
    data = simulate("negative_binomial").assign(time=lambda d: np.exp(d.u1 / 4))
    peer = smf.poisson("y ~ x1 + g", data, exposure=data.time).fit(disp=0, cov_type="HC0")
    model = jdm.from_formula("y ~ x1 + g", data, "poisson", exposure="time")
    assert_like(result := model.fit(cov_type="HC0"), peer)
    assert result.llf == pytest.approx(peer.llf) and not result.check()["ok"].all()


@pytest.mark.filterwarnings(PEER_STOPS_EARLY)
@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_zero_parts_are_statsmodels(family):
    data, options = with_zeros(family), {"method": "bfgs", "gtol": 1e-9, "maxiter": 900, "disp": 0}
    x, w = (sm.add_constant(data[[name]]) for name in ("x1", "u1"))
    is_poisson, kind = family == "poisson", type(jdm.from_formula("y ~ 1", data, family))
    peer = (
        count_model.ZeroInflatedPoisson if is_poisson else count_model.ZeroInflatedNegativeBinomialP
    )
    peer, result = peer(data.y, x, w).fit(**options), kind(data.y, x, inflation=w).fit()
    order = result.params.index[[-2, -1, 0, 1]]
    np.testing.assert_allclose(result.params[order], peer.params[:4], atol=1e-5)
    assert result.llf == pytest.approx(peer.llf)
    np.testing.assert_allclose(result.predict(x, inflation=w), peer.predict(), rtol=1e-4)
    # statsmodels' hurdle has a cloglog for the zeros, which for a dummy is a logit in other terms.
    dummy = sm.add_constant(1.0 * (data.x1 > 0))
    peer = truncated_model.HurdleCountModel(
        data.y, dummy, dist="poisson" if is_poisson else "negbin"
    )
    peer, result = peer.fit(method="newton", disp=0), kind(data.y, dummy, hurdle=dummy).fit()
    np.testing.assert_allclose(result.params_mean, peer.params[2:4], atol=1e-5)
    assert result.llf == pytest.approx(peer.llf)


@pytest.mark.parametrize(
    ("mean", "phi"), [(0.01, 1), (3.4, 0.01), (3, 2), (3, 300), (400, 0.5), (900, 200), (3e4, 3)]
)
def test_double_poisson_against_its_defining_sum(mean, phi):
    y = np.arange(60_000.0)
    logs = stats.poisson.logpmf(y, y) - special.kl_div(y, mean) / phi
    masses, distribution = special.softmax(logs), frozen("double_poisson", np.log(mean), phi)
    some = np.searchsorted(masses.cumsum(), [0.01, 0.5, 0.999])
    np.testing.assert_allclose(distribution.pmf(some), masses[some], rtol=1e-9)
    np.testing.assert_allclose(distribution.cdf(some), masses.cumsum()[some], rtol=1e-9)
    expected = masses @ y, masses @ (y - masses @ y) ** 2
    np.testing.assert_allclose(np.ravel(distribution.stats()), expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("y", "n", "phi"), [(3, 10, 1e-12), (0, 5, 1e6), (4e5, 1e6, 1e-3), (7, 7, 2)]
)
def test_beta_binomial_at_extremes_against_mpmath(y, n, phi):
    with mpmath.workdps(60):
        up, down = (1 / mpmath.mpf(phi) / (1 + mpmath.exp(sign * 0.4)) for sign in (-1, 1))
        exact = mpmath.log(
            mpmath.binomial(n, y) * mpmath.beta(y + up, n - y + down) / mpmath.beta(up, down)
        )
    assert frozen("beta_binomial", 0.4, phi, float(n)).logpmf(y)[0] == pytest.approx(
        float(exact), abs=1e-8
    )


def test_the_poisson_against_the_negative_binomial():
    data = simulate("negative_binomial", n=150, level=-3.5)
    poisson, small = (fit(formula, data, "poisson") for formula in ("y ~ x1 + x2", "y ~ x1"))
    large = fit("y ~ x1 + x2", data, "negative_binomial")
    statistic = 2 * (large.llf - poisson.llf)
    assert large.compare_lr_test(poisson) == pytest.approx(
        (statistic, stats.norm.sf(statistic**0.5), 1)
    )
    statistic, pvalue, df = large.compare_lr_test(small)
    assert df == 2 and pvalue == pytest.approx(stats.chi2.sf(statistic, [1, 2]).mean(), abs=0)
    statistic, pvalue, df = fit(FORMULA, data, "double_poisson").compare_lr_test(poisson)
    assert df == 3 and pvalue == pytest.approx(stats.chi2.sf(statistic, 3), abs=0)
    with pytest.raises(ValueError, match="no known distribution"):
        fit("y ~ x1 + x2 | z1", simulate("negative_binomial"), "negbin").compare_lr_test(poisson)
    with pytest.raises(ValueError, match="same limits"):
        fit("y ~ x1 + x2", data, "negbin", hurdle="1").compare_lr_test(poisson)


def test_a_statistic_on_the_boundary_has_a_pvalue_of_one():
    data = {"y": np.random.default_rng(0).binomial(10, 0.5, 200)}
    large = flagged(jdm.from_formula("y ~ 1", data, "negbin").fit, "Poisson boundary")
    assert large.compare_lr_test(fit("y ~ 1", data, "poisson")).pvalue == 1


def test_the_rootogram_hangs_the_observed_from_the_expected():
    data = with_zeros("poisson")
    result = fit("y ~ x1", data, "poisson")
    axes, counts = result.plot_rootogram(12).axes[0], np.arange(13)
    expected = stats.poisson.pmf(counts[:, None], result.fittedvalues).sum(axis=1) ** 0.5
    np.testing.assert_allclose(axes.lines[0].get_ydata(), expected)
    np.testing.assert_allclose(
        [bar.get_height() ** 2 for bar in axes.patches], np.bincount(data.y.astype(int))[:13]
    )
    np.testing.assert_allclose([bar.get_y() + bar.get_height() for bar in axes.patches], expected)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "tweedie"])
def test_draws_with_means_beyond_the_integers(family):
    a, b = np.full(4000, 50.0), np.full(4000, -40.0)
    distribution = distribution_of(family)
    draws = distribution.sample(np.random.default_rng(0), a, b, 1.5)
    assert draws.mean() == pytest.approx(np.exp(50), rel=1e-8)
    assert draws.var() == pytest.approx(distribution.variance(a, b, 1.5)[0], rel=0.1)
