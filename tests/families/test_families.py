"""One suite for every family."""

import mpmath
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import integrate, stats
from statsmodels.othermod.betareg import BetaModel

import jointdisp as jdm
from jointdisp.families.special_functions import stirling_remainder
from jointdisp.inference.distribution import Distribution

from ..support import (
    FORMULA,
    PEER_STOPS_EARLY,
    WITH_NOISE,
    distribution_of,
    fit,
    gradient,
    shape_of,
    simulate,
    unequal,
)


def frozen(family, mean_scale, phi, shape=None):
    shape = shape_of(family) if shape is None else shape
    return Distribution(distribution_of(family), np.array([mean_scale]), np.log([phi]), shape)


def mass_between(family, distribution, low, high, weight=np.ones_like):
    """The integral or sum of weight * density over (low, high]."""
    if distribution_of(family).support.integer:
        counts = np.arange(np.floor(low) + 1, high + 1)
        return (weight(counts) * distribution.pmf(counts)).sum()
    # Gauss-Legendre between quantiles that crowd towards both ends, where densities have poles.
    tails = np.geomspace(1e-9, 0.5, 60)
    cuts = np.r_[distribution.ppf(tails), distribution.isf(tails)]
    cuts = np.unique(np.r_[low, cuts[(cuts > low) & (cuts < high)], high])
    nodes, weights = np.polynomial.legendre.leggauss(40)
    half = np.diff(cuts)[:, None] / 2
    x = cuts[:-1, None] + half * (nodes + 1)
    return (half * weights * weight(x) * distribution.pdf(x)).sum()


@pytest.mark.parametrize("phi", [0.01, 0.2, 0.6])
def test_density_integrates_to_one_and_to_the_cdf(family, phi):
    distribution = frozen(family, 0.4, phi)
    low, middle, high = distribution.ppf([1e-9, 0.7, 1 - 1e-9])
    support = distribution_of(family).support
    has_atom = support.integer or (low == 0 and support.has_zero)
    atom = distribution.pdf(low)[0] if has_atom else 0.0
    assert atom + mass_between(family, distribution, low, high) == pytest.approx(1, abs=1e-7)
    below = atom + mass_between(family, distribution, low, middle)
    assert below == pytest.approx(distribution.cdf(middle)[0], abs=1e-7)
    assert distribution.sf(middle)[0] == pytest.approx(1 - below, abs=1e-7)


@pytest.mark.parametrize("phi", [1e-4, 0.2, 4.0])
def test_quantiles_invert_the_cdf(family, phi):
    distribution, q = frozen(family, -0.3, phi), np.array([1e-6, 0.025, 0.5, 0.9])
    x = distribution.ppf(q)
    atoms = distribution_of(family).support.integer | (x == 0)
    np.testing.assert_allclose(distribution.cdf(x)[~atoms], q[~atoms], rtol=1e-6)
    assert (distribution.cdf(x)[atoms] >= q[atoms]).all()
    assert (distribution.cdf(x - 1)[atoms] < q[atoms]).all()
    np.testing.assert_allclose(distribution.isf(1 - q[1:]), x[1:], rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize("links", [{}, {"link_disp": "sqrt"}], ids=["default", "sqrt"])
def test_derivatives_match_finite_differences_away_from_the_optimum(family, links):
    data = simulate(family, n=60)
    rng = np.random.default_rng(1)
    options = {"freq_weights": rng.integers(1, 4, 60), "var_weights": rng.uniform(0.5, 2, 60)}
    if not distribution_of(family).has_level:
        options, links = options | {"var_weights": None}, {}
    model = jdm.from_formula(FORMULA, data, family, offset=0.1 * data.u1, **options, **links)
    params = np.r_[0.3, 0.2, -0.1, 0.8, 0.1, -0.05, shape_of(family)][: len(model.exog_names)]
    check_derivatives(model, params)


def check_derivatives(model, params):
    close = {"rtol": 1e-6, "atol": 1e-6}
    np.testing.assert_allclose(model.score(params), gradient(model.loglike, params), **close)
    np.testing.assert_allclose(model.score_obs(params), gradient(model.loglikeobs, params), **close)
    np.testing.assert_allclose(model.hessian(params), gradient(model.score, params), **close)


class CubeRoot(sm.families.links.Link):
    def __call__(self, p):
        return np.cbrt(p)

    def inverse(self, z):
        return z**3

    def inverse_deriv(self, z):
        return 3 * z**2

    def inverse_deriv2(self, z):
        return 6 * z


LINKS = sm.families.links


@pytest.mark.parametrize(
    ("name", "link", "link_disp"),
    [
        ("normal", "log", "identity"),
        ("gamma", "inverse", LINKS.Power(-0.5)),
        ("gamma", CubeRoot(), CubeRoot()),
        ("inverse_gaussian", LINKS.InverseSquared(), "inverse"),
        ("negative_binomial", "sqrt", "log"),
        ("vonmises", "identity", "log"),
        *[("beta", link, "log") for link in ("probit", LINKS.CLogLog(), "loglog", "cauchit")],
    ],
)
def test_other_links(name, link, link_disp):
    model = jdm.from_formula(FORMULA, simulate(name, n=60), name, link=link, link_disp=link_disp)
    check_derivatives(model, np.array([0.9, 0.05, -0.04, 0.8, 0.05, -0.03]))


@pytest.mark.parametrize(
    "link", [LINKS.Identity(), LINKS.InversePower(), LINKS.Sqrt(), LINKS.Log()]
)
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
def test_gamma_links_match_glm(link):
    data = simulate("gamma").assign(x=lambda d: np.tanh(d.x1))
    glm = smf.glm("y ~ x", data, family=sm.families.Gamma(link, check_link=False)).fit(tol=1e-13)
    np.testing.assert_allclose(
        fit("y ~ x", data, "gamma", link=link).params_mean, glm.params, rtol=1e-6
    )


def test_expected_information_is_the_variance_of_the_score(family):
    distribution, shape, n = distribution_of(family), shape_of(family), 200_000
    a, b = np.full(n, 0.6), np.full(n, -1.0)
    with np.errstate(all="ignore"):
        y = distribution.sample(np.random.default_rng(0), a, b, shape)
        scores = distribution.derivatives(distribution.prepare(y), a, b, shape).gradient
        entries = distribution.information(a[:1], b[:1], shape)
    pairs = [(0, 0), (0, 1), (1, 1), (0, 2), (1, 2), (2, 2)]
    exact = None if distribution.exact_information else 2 * distribution.exact_mean_information
    for entry, (i, j) in zip(entries[:exact], pairs, strict=False):
        products = scores[i] * scores[j]
        assert np.all(
            abs(products.mean() - (0 if entry is None else entry)) <= 5 * products.std() / n**0.5
        )


@pytest.mark.parametrize("phi", [0.2, 4.0])
def test_simulated_moments_match_predict(family, phi):
    offset = (
        {}
        if distribution_of(family).has_level or family == "poisson"
        else {"offset_disp": np.log(phi)}
    )
    model = jdm.from_formula("y ~ 1", simulate(family, n=30), family, **offset)
    shape = 30.0 if family == "t" else shape_of(family)
    params = [0.4, np.log(phi), shape][: len(model.exog_names)]
    mean, variance = (model.predict(params, which=which).iloc[0] for which in ("mean", "var"))
    draws = frozen(family, 0.4, phi, shape).rvs((400_000, 1), random_state=0).ravel()
    if distribution_of(family).circular:
        first, second = np.sin(draws - mean), 1 - np.cos(draws - mean) - variance
    else:
        first, second = draws - mean, (draws - mean) ** 2 - variance
    if (family, phi) == ("lognormal", 4.0):  # a sample says nothing about so heavy a tail
        assert variance == pytest.approx(stats.lognorm(2, scale=np.exp(0.4)).var())
        second = first
    for excess in (first, second):
        assert abs(excess.mean()) < 5 * excess.std() / len(draws) ** 0.5


def test_distribution_agrees_with_likelihood_and_predict(family, data):
    result = fit(FORMULA, data, family, **unequal(family, data))
    distribution = result.get_distribution()
    assert distribution.logpdf(data.y).sum() == pytest.approx(result.llf, abs=1e-7)
    assert result.model.loglike(result.params) == pytest.approx(result.llf, abs=1e-7)
    np.testing.assert_allclose(distribution.mean(), result.predict())
    np.testing.assert_allclose(distribution.var(), result.predict(which="var"))


@pytest.mark.parametrize(
    ("name", "oracle"),
    [
        ("normal", stats.norm(0.4, 0.3**0.5)),
        ("gamma", stats.gamma(1 / 0.3, scale=0.3 * np.exp(0.4))),
        ("inverse_gaussian", stats.invgauss(0.3 * np.exp(0.4), scale=1 / 0.3)),
        ("lognormal", stats.lognorm(0.3**0.5, scale=np.exp(0.4))),
        ("lognormal_mean", stats.lognorm(np.log(1.3) ** 0.5, scale=np.exp(0.4) / 1.3**0.5)),
        ("vonmises", stats.vonmises(1 / 0.3, loc=0.4)),
        ("negative_binomial", stats.nbinom(1 / 0.3, 1 / (1 + 0.3 * np.exp(0.4)))),
        ("beta", stats.beta(1 / 0.3 / (1 + np.exp(-0.4)), 1 / 0.3 / (1 + np.exp(0.4)))),
        ("t", stats.t(5.4, 0.4, 0.3**0.5)),
        ("weibull", stats.weibull_min(0.3**-0.5, scale=np.exp(0.4))),
        ("poisson", stats.poisson(np.exp(0.4))),
        ("binomial", stats.binom(30, 1 / (1 + np.exp(-0.4 / 0.3**0.5)))),
        ("beta_binomial", stats.betabinom(30, *(1 / 0.3 / (1 + np.exp([-0.4, 0.4]))))),
    ],
)
def test_distributions_match_scipy(name, oracle):
    distribution, q = frozen(name, 0.4, 0.3), np.array([0.01, 0.3, 0.6, 0.99])
    x = oracle.ppf(q)
    np.testing.assert_allclose(distribution.ppf(q), x, rtol=1e-7)
    np.testing.assert_allclose(distribution.cdf(x), oracle.cdf(x), rtol=1e-8)
    density = oracle.logpmf if distribution_of(name).support.integer else oracle.logpdf
    np.testing.assert_allclose(distribution.logpdf(x), density(x), atol=1e-11)


def test_constant_dispersion_is_ols():
    data = simulate("lognormal")
    for name, formula in ("normal", "y ~ x1 + g"), ("lognormal", "np.log(y) ~ x1 + g"):
        ols, result = smf.ols(formula, data).fit(), fit("y ~ x1 + g", data, name)
        np.testing.assert_allclose(result.params_mean, ols.params, rtol=1e-9)
        assert np.exp(result.params_disp.iloc[0]) == pytest.approx(ols.ssr / ols.nobs)
    by_mean = fit("y ~ x1 + g", data, "lognormal_mean")
    np.testing.assert_allclose(by_mean.params_mean[1:], ols.params[1:], rtol=1e-7)
    assert by_mean.llf == pytest.approx(ols.llf - np.log(data.y).sum())


@pytest.mark.parametrize(
    ("name", "glm_family", "options"),
    [
        ("gamma", sm.families.Gamma(LINKS.Log()), {}),
        ("inverse_gaussian", sm.families.InverseGaussian(LINKS.Log()), {}),
        ("tweedie", sm.families.Tweedie(var_power=1.4), {"power": 1.4}),
    ],
)
def test_constant_dispersion_is_a_glm(name, glm_family, options):
    data = simulate(name).assign(w=lambda d: 1 + d.u1**2, t=lambda d: np.exp(d.u2 / 5))
    glm = smf.glm("y ~ x1 + g", data, family=glm_family, var_weights=data.w, exposure=data.t).fit(
        tol=1e-13
    )
    result = fit("y ~ x1 + g", data, name, var_weights="w", exposure="t", **options)
    np.testing.assert_allclose(result.params_mean, glm.params, atol=1e-6)


@pytest.mark.filterwarnings(PEER_STOPS_EARLY)
def test_constant_dispersion_is_statsmodels_negative_binomial():
    data = simulate("negative_binomial")
    peer = smf.negativebinomial("y ~ x1 + g", data).fit(
        method="bfgs", gtol=1e-9, maxiter=500, disp=0
    )
    result = fit("y ~ x1 + g", data, "negbin")
    np.testing.assert_allclose(result.params_mean, peer.params[:-1], atol=1e-6)
    np.testing.assert_allclose(result.bse[:-1], peer.bse[:-1], rtol=1e-5)
    assert np.exp(result.params_disp.iloc[0]) == pytest.approx(peer.params["alpha"], rel=1e-5)
    assert result.llf == pytest.approx(peer.llf)


@pytest.mark.filterwarnings(PEER_STOPS_EARLY)
def test_beta_is_statsmodels_beta_with_reversed_dispersion():
    data = simulate("beta", level=-2.5)
    peer = BetaModel.from_formula("y ~ x1 + x2", data, exog_precision_formula="z1 + x1")
    peer, result = peer.fit(disp=0, gtol=1e-8), fit(FORMULA, data, "beta")
    np.testing.assert_allclose(result.params, peer.params * [1, 1, 1, -1, -1, -1], atol=1e-6)
    np.testing.assert_allclose(result.bse, peer.bse, rtol=1e-5)
    assert result.llf == pytest.approx(peer.llf)


def test_selection_finds_the_true_model(family):
    result = jdm.from_formula(WITH_NOISE, simulate(family, 1500), family).fit_regularized(
        criterion="ebic"
    )
    assert result.converged
    assert list(result.delta_bic().index) == [
        "x1",
        "x2",
        *["disp.z1", "disp.x1"] * distribution_of(family).has_dispersion,
    ]


@pytest.mark.parametrize("penalty", ["smooth_l0", "lasso", "scad"])
@pytest.mark.slow_but_for("normal", "gamma", "negative_binomial")
def test_units_leave_the_selection_alone(family, penalty):
    data = simulate(family, n=200, seed=3)
    distribution = distribution_of(family)
    changed = data.assign(
        x1=data.x1 * 1e6, u1=data.u1 * -1e-5, z1=data.z1 + (2000 if distribution.has_level else 50)
    )
    if distribution.support.upper == np.inf and not (
        distribution.support.integer or distribution.circular
    ):
        changed["y"] *= 1000
    first, second = (
        jdm.from_formula(WITH_NOISE, d, family).fit_regularized(penalty) for d in (data, changed)
    )
    assert first.selected.equals(second.selected)
    assert first.params["x1"] != 0
    name = "disp.z1" if family == "binomial" else "x1"  # whose mean has the scale of phi at z1 = 0
    assert first.tvalues[name] == pytest.approx(second.tvalues[name], rel=1e-4)


def test_stirling_remainder_against_mpmath():
    x = np.array([1e-30, 1e-3, 0.5, 3.0, 7.999, 8.0, 31.0, 1e4, 1e12])
    with mpmath.workdps(60):
        exact = [
            [
                mpmath.loggamma(v) - (v - 0.5) * mpmath.log(v) + v - mpmath.log(2 * mpmath.pi) / 2,
                v * (mpmath.psi(0, v) - mpmath.log(v)) + 0.5,
                v * v * mpmath.psi(1, v) - v - 0.5,
            ]
            for v in map(mpmath.mpf, x)
        ]
    for some in (slice(None), slice(7), slice(5, None)):
        with np.errstate(all="ignore"):
            ours = np.transpose(stirling_remainder(x[some]))
        np.testing.assert_allclose(ours, np.array(exact, dtype=float)[some], rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("y", "mean", "phi"), [(0, 1e6, 50), (3e6, 2.9e6, 1e-4), (4, 3, 1e-12), (1, 1e-9, 2)]
)
def test_negative_binomial_at_extremes_against_mpmath(y, mean, phi):
    with mpmath.workdps(60):
        k, m = 1 / mpmath.mpf(phi), mpmath.mpf(mean)
        exact = mpmath.loggamma(y + k) - mpmath.loggamma(k) - mpmath.loggamma(y + 1)
        exact += k * mpmath.log(k / (k + m)) + y * mpmath.log(m / (k + m))
    ours = frozen("negative_binomial", np.log(mean), phi).logpmf(y)[0]
    assert ours == pytest.approx(float(exact), abs=1e-10)


@pytest.mark.parametrize("power", [1.01, 1.2, 1.5, 1.99])
@pytest.mark.parametrize(("y", "phi"), [(0.02, 3.0), (1.7, 0.5), (2.2, 0.002), (300.0, 20.0)])
def test_tweedie_density_against_its_defining_sum(power, y, phi):
    rate, alpha = 2.0 ** (2 - power) / (phi * (2 - power)), (2 - power) / (power - 1)
    j = np.arange(1, 100_000)
    logs = stats.poisson.logpmf(j, rate) + stats.gamma.logpdf(
        y, j * alpha, scale=2 / (rate * alpha)
    )
    distribution = frozen("tweedie", np.log(2), phi, power)
    exact = logs.max() + np.log(np.exp(logs - logs.max()).sum())
    assert distribution.logpdf(y)[0] == pytest.approx(exact, rel=1e-9, abs=1e-8)
    j = j[stats.poisson.logpmf(j, rate) > -700]
    upper = stats.poisson.pmf(j, rate) @ stats.gamma.sf(y, j * alpha, scale=2 / (rate * alpha))
    assert distribution.sf(y)[0] == pytest.approx(upper, rel=1e-7, abs=1e-250)
    assert distribution.logpdf(0)[0] == pytest.approx(-rate)


@pytest.mark.parametrize("power", [1.01, 1.5, 1.99])
@pytest.mark.parametrize("phi", [1e-3, 1.0, 1e3])
@pytest.mark.parametrize("mean", [1e-3, 1e6])
def test_tweedie_stays_finite(power, phi, mean):
    model = jdm.TweedieModel([0, 1e-6, 1, 1e3, 1e6], np.ones(5))
    params = [np.log(mean), np.log(phi), power]
    for values in model.loglikeobs(params), model.score_obs(params), model.hessian(params):
        assert np.isfinite(values).all()


def test_simplex_variance_against_integration():
    for phi in (1e-3, 0.02, 5.0):
        distribution = frozen("simplex", 0.4, phi)
        mean, (low, high) = distribution.mean()[0], distribution.ppf([1e-13, 1 - 1e-13])
        integral = integrate.quad(
            lambda y, d=distribution, m=mean: (y - m) ** 2 * d.pdf(y)[0], low, high, epsabs=0
        )
        assert distribution.var()[0] == pytest.approx(integral[0], rel=1e-8)


@pytest.mark.parametrize(("name", "shape", "value"), [("t", "df", 4.0), ("tweedie", "power", 1.4)])
def test_a_shape_counts_when_estimated_and_is_never_penalized(name, shape, value):
    data = simulate(name)
    estimated = fit("y ~ x1 + x2 | z1", data, name)
    assert estimated.params.index[-1] == f"shape.{shape}"
    assert estimated.aic == pytest.approx(-2 * estimated.llf + 2 * 6)
    assert (estimated.df_model, estimated.df_resid) == (3, 394)
    fixed = fit("y ~ x1 + x2 | z1", data, name, **{shape: value})
    assert fixed.bic == pytest.approx(-2 * fixed.llf + 5 * np.log(400))
    assert fixed.llf == pytest.approx(estimated.model.loglike([*fixed.params, value]))
    assert f"{shape} fixed at {value:g}" in str(fixed.summary())
    emptied = estimated.model.fit_regularized("lasso", alpha=1e3)
    assert emptied.llf == pytest.approx(estimated.llnull)
    assert emptied.bse.iloc[-1] > 0


@pytest.mark.parametrize("power", [1.01, 1.5, 1.99])
def test_tweedie_is_seamless_where_its_sum_gives_way_to_an_expansion(power):
    b = np.log(1e-6 / (2 - power)) - (power - 2) * np.log(50.0) + np.array([-1e-9, 1e-9])
    terms = distribution_of("tweedie").derivatives(
        (np.full(2, 50.0),), np.log([50.0, 50.0]), b, power
    )
    assert terms.loglike[0] == pytest.approx(terms.loglike[1] + 1e-9, abs=1e-11)
    for below, above in terms.gradient[1:]:
        assert below == pytest.approx(above, abs=1e-8)
