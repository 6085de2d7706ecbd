"""Censoring, truncation and zero parts, against SciPy's distributions."""

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import jointdisp as jdm

from ..support import (
    FORMULA,
    TRIALS,
    assert_same_fit,
    fit,
    flagged,
    gradient,
    load,
    required,
    simulate,
)
from . import scipy_families
from .test_families import check_derivatives

GUMBEL = jdm.CustomFamily("Gumbel", scipy_families.gumbel)
ORACLES = {
    "normal": lambda a, phi: stats.norm(a, phi**0.5),
    "t": lambda a, phi: stats.t(4.5, a, phi**0.5),
    "gamma": lambda a, phi: stats.gamma(1 / phi, scale=np.exp(a) * phi),
    "lognormal": lambda a, phi: stats.lognorm(phi**0.5, scale=np.exp(a)),
    "weibull": lambda a, phi: stats.weibull_min(phi**-0.5, scale=np.exp(a)),
    "beta": lambda a, phi: stats.beta(special.expit(a) / phi, special.expit(-a) / phi),
    "negative_binomial": lambda a, phi: stats.nbinom(1 / phi, 1 / (1 + np.exp(a) * phi)),
    "beta_binomial": lambda a, phi: stats.betabinom(
        TRIALS, special.expit(a) / phi, special.expit(-a) / phi
    ),
    GUMBEL: lambda a, phi: stats.gumbel_r(a, phi),
}
LIMITED = [*ORACLES, "inverse_gaussian", "lognormal_mean", "simplex", "tweedie"]
LIMITED += ["poisson", "double_poisson", "binomial"]


def limited_model(family, kind, n=60):
    """A model whose limits are quantiles of its response, and parameters that suit it."""
    name = "normal" if family is GUMBEL else family
    data = simulate(name, n)
    low, inner_low, inner_high, high = np.quantile(data.y, [0.05, 0.25, 0.75, 0.95], method="lower")
    options = {
        "censor": {"censor": (inner_low, inner_high)},
        "left": {"censor": (inner_low, None)},
        "truncate": {"truncate": (low, high)},
        "right": {"truncate": (None, high)},
        "both": {"truncate": (low, None), "censor": (None, inner_high)},
    }[kind]
    lower, upper = options.get("truncate", (None, None))
    data = data[(data.y > (-np.inf if lower is None else lower)) & (data.y < (upper or np.inf))]
    formula = "y ~ x1" if family == "poisson" else "y ~ x1 | z1"
    model = jdm.from_formula(formula, data, family, **options, **required(name))
    level = 2.0 if family in ("negative_binomial", "poisson", "double_poisson") else 0.5
    values = {"Intercept": level, "x1": 0.3, "disp.Intercept": -1.0, "disp.z1": 0.4}
    values |= {"shape.df": 4.5, "shape.power": 1.4}
    return model, np.array([values[name] for name in model.exog_names]), data, options


KINDS = ["censor", "left", "truncate", "right", "both"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("family", ORACLES, ids=str)
def test_likelihood_and_moments_are_scipys(family, kind):
    model, params, data, options = limited_model(family, kind)
    oracle = ORACLES[family](
        params[0] + params[1] * data.x1, np.exp(params[2] + params[3] * data.z1)
    )
    step = 1 * hasattr(oracle.dist, "pmf")
    (floor, ceiling), (low, high) = (
        np.where(
            np.equal(pair := options.get(k, (None, None)), None), [-np.inf, np.inf], pair
        ).astype(float)
        for k in ("censor", "truncate")
    )
    total, y = oracle.cdf(high - step) - oracle.cdf(low), data.y.to_numpy()
    below, above = oracle.cdf(floor), oracle.sf(ceiling - step)
    inside = oracle.pmf(y) if step else oracle.pdf(y)
    chances = np.select([y <= floor, y >= ceiling], [below, above], inside) / total
    np.testing.assert_allclose(model.loglikeobs(params), np.log(chances), rtol=1e-8)

    first = ORACLES[family](
        params[0] + params[1] * data.x1.iloc[0], np.exp(params[2] + params[3] * data.z1.iloc[0])
    )

    def moment(power):
        def value(y):
            return np.clip(y, floor, ceiling) ** power

        if step:
            counts = np.arange(max(low + 1, 0), min(high, 3000))
            return value(counts) @ first.pmf(counts) / total[0]
        cuts = np.unique(
            np.clip(
                [*first.support(), floor, ceiling, first.median()],
                max(low, first.support()[0]),
                min(high, first.support()[1]),
            )
        )
        pieces = zip(cuts, cuts[1:], strict=False)
        with np.errstate(over="ignore"):
            return (
                sum(integrate.quad(lambda y: value(y) * first.pdf(y), *p)[0] for p in pieces)
                / total[0]
            )

    mean, variance = (model.predict(params, data[:1], which=w).iloc[0] for w in ("mean", "var"))
    assert (mean, variance) == pytest.approx((moment(1), moment(2) - moment(1) ** 2), rel=1e-6)
    assert model.predict(params, data[:1], which="latent").iloc[0] == pytest.approx(first.mean())


@pytest.mark.parametrize("kind", ["censor", "truncate", "both"])
@pytest.mark.parametrize("family", LIMITED, ids=str)
def test_derivatives(family, kind):
    model, params = limited_model(family, kind, n=40)[:2]
    np.testing.assert_allclose(model.score(params), gradient(model.loglike, params), 1e-5, 1e-5)
    np.testing.assert_allclose(
        model.hessian(params), gradient(model.score, params, 1e-4), 1e-4, 1e-4
    )


def assert_consistent(result, data):
    """Draws, the cdf, the quantiles and the moments of the first row describe one distribution."""
    distribution, n = result.get_distribution(data[:1]), 4000
    draws = distribution.rvs((n, 1), random_state=0).ravel()
    q = np.array([0.02, 0.3, 0.6, 0.97])
    x = distribution.ppf(q)
    assert (distribution.cdf(x) >= q - 1e-9).all() and (
        distribution.cdf(x - 1e-7) <= q + 1e-9
    ).all()
    np.testing.assert_allclose((draws[:, None] <= x).mean(axis=0), distribution.cdf(x), atol=0.035)
    np.testing.assert_allclose(distribution.cdf(x) + distribution.sf(x), 1)
    for excess in (
        draws - distribution.mean(),
        (draws - distribution.mean()) ** 2 - distribution.var(),
    ):
        assert abs(excess.mean()) < 5 * excess.std() / n**0.5
    recorded = result.model.endog
    assert result.get_distribution().logpdf(recorded).sum() == pytest.approx(result.llf)
    assert stats.kstest(result.resid_quantile(seed=0), "norm").pvalue > 1e-3


@pytest.mark.filterwarnings("ignore:.*df tends to infinity")  # censoring hides the tails
@pytest.mark.parametrize("kind", ["censor", pytest.param("both", marks=pytest.mark.slow)])
@pytest.mark.parametrize("family", [name for name in LIMITED if name is not GUMBEL])
def test_the_distribution_as_observed(family, kind):
    data, options = limited_model(family, kind, n=300)[2:]
    formula = FORMULA if family != "poisson" else "y ~ x1 + x2"
    assert_consistent(fit(formula, data, family, **options, **required(family)), data)


@pytest.mark.parametrize(
    ("family", "y", "upper", "exact"),
    [
        ("normal", 41.0, True, stats.norm.logsf(40)),
        ("normal", -39.0, False, stats.norm.logsf(40)),
        ("lognormal", np.exp(41), True, stats.norm.logsf(40)),
        ("weibull", np.exp(8), True, -np.exp(7)),
        ("weibull", np.exp(-300), False, -301.0),
        ("gamma", 1000 * np.e, True, -1000.0),
        ("negative_binomial", 4000, True, 4000 * np.log(special.expit(1))),
        ("t", 41.0, True, stats.t.logsf(40, 4.5)),
    ],
)
def test_a_row_that_is_censored_far_out(family, y, upper, exact):
    limits = np.array([y, np.inf if upper else -np.inf])
    censor = (None, limits) if upper else (limits, None)
    model = jdm.from_formula("y ~ 1", {"y": [y, 2.0]}, family, censor=censor, freq_weights=[1, 9])
    params = np.array([1.0, 0.0, 4.5][: len(model.exog_names)])
    assert model.loglikeobs(params)[0] == pytest.approx(exact, rel=1e-9)
    np.testing.assert_allclose(model.score(params), gradient(model.loglike, params), 1e-6, 1e-5)
    np.testing.assert_allclose(
        model.hessian(params), gradient(model.score, params, 1e-4), 1e-4, 1e-4
    )


def test_a_custom_family_far_out():
    family = jdm.CustomFamily("mine", scipy_families.normal)
    custom, built_in = (
        jdm.from_formula("y ~ 1", {"y": [41.0, 0, 1]}, f, censor=(None, 41))
        for f in (family, "normal")
    )
    for method in ("loglike", "score", "hessian"):
        values = (getattr(model, method)([1.0, 0.0]) for model in (custom, built_in))
        np.testing.assert_allclose(*values, rtol=1e-6)


@pytest.mark.parametrize("option", ["censor", "truncate"])
def test_the_tobits_are_at_the_maximum_that_r_falls_short_of(option):
    mroz = load("wooldridge:mroz").query("hours > 0" if option == "truncate" else "hours >= 0")
    formula = "hours ~ nwifeinc + educ + exper + age + kidslt6 | exper"
    result = fit(formula, mroz, **{option: (0, None)})
    x, z, y = result.model.exog, result.model.exog_disp, mroz.hours

    def loss(steps):
        params = result.params.to_numpy() + steps * result.bse.to_numpy()
        law = stats.norm(x @ params[:6], np.exp(z @ params[6:] / 2))
        seen = law.logsf(0) if option == "truncate" else 0.0
        return -(np.where(y > 0, law.logpdf(y), law.logcdf(0)) - seen).sum()

    best = optimize.minimize(loss, np.full(8, 0.3), method="BFGS")
    assert -best.fun == pytest.approx(result.llf, abs=1e-6) and abs(best.x).max() < 1e-2


def test_tobit_margins_are_mcdonald_and_moffitts():
    mroz = load("wooldridge:mroz")
    result = fit("hours ~ educ + exper", mroz, censor=(0, None))
    slope, sd = result.params["educ"], np.exp(result.params["disp.Intercept"] / 2)
    z = result.predict(which="linear") / sd
    expected = {
        "latent": 1,
        "mean": stats.norm.cdf(z).mean(),
        "zero": -stats.norm.pdf(z).mean() / sd,
    }
    for which, factor in expected.items():
        assert result.get_margeff(which).margeff["educ"] == pytest.approx(factor * slope, rel=1e-6)
    np.testing.assert_allclose(result.predict(which="zero"), stats.norm.sf(z))
    assert "325 rows censored from below, and 0 from above." in result.summary().notes


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_units_of_a_censored_response(unit):
    data = simulate("normal")
    plain, scaled = (
        fit(FORMULA, data.assign(y=data.y * u), censor=(0.2 * u, None)) for u in (1, unit)
    )
    np.testing.assert_allclose(scaled.params_mean / unit, plain.params_mean, rtol=1e-7)
    margins = [r.get_margeff().summary_frame().iloc[:, :2] for r in (plain, scaled)]
    np.testing.assert_allclose(margins[1] / unit, margins[0], rtol=1e-4)


def test_a_flag_is_a_limit_at_the_rows_own_y():
    data = simulate("weibull").assign(stop=lambda d: 2 * np.exp(d.u1 / 2))
    data = data.assign(lost=data.y >= data.stop, y=np.minimum(data.y, data.stop))
    by_flag, by_limit = (
        fit(FORMULA, data, "weibull", **o)
        for o in ({"censored": "lost"}, {"censor": (None, "stop")})
    )
    assert_same_fit(by_flag, by_limit)
    new = data[["x1", "x2", "z1"]]
    np.testing.assert_allclose(by_flag.predict(new), by_limit.predict(new, which="latent"))
    np.testing.assert_allclose(
        by_flag.predict(new), by_limit.predict(new, censor=(None, np.inf)), 1e-6
    )
    assert by_flag.resid.isna().equals(data.lost) and by_flag.check()["ok"].all()
    assert stats.kstest(by_flag.resid_quantile(seed=0), "norm").pvalue > 0.01
    assert by_flag.bootstrap(2, seed=0).scheme == "rows resampled"


@pytest.mark.parametrize("family", ["normal", "t", "gamma", "negative_binomial"])
def test_a_group_that_is_all_censored_is_a_boundary(family, other_rounding):
    data = simulate(family)
    data.loc[data.g == "c", "y"] = 1
    model = jdm.from_formula("y ~ x1 + g | z1", data, family, censor=(1, None))
    result = flagged(model.fit, "Through 'g', the mean .* all censored")
    rest = fit("y ~ x1 + g | z1", data[data.g != "c"], family, censor=(1, None))
    np.testing.assert_allclose(result.params[rest.params.index], rest.params, atol=1e-3)


def with_zeros(family, n=600):
    data = simulate(family, n)
    extra = np.random.default_rng(1).random(n) < special.expit(-0.7 + data.u1)
    return data.assign(y=data.y.mask(extra, 0))


ZERO_PARTS = [(f, "hurdle") for f in ("gamma", "beta", "weibull", "poisson", "negative_binomial")]
ZERO_PARTS += [
    (f, "inflation") for f in ("poisson", "negative_binomial", "double_poisson", "binomial")
]


@pytest.mark.parametrize(("family", "option"), ZERO_PARTS)
def test_zero_parts(family, option):
    data, formula = with_zeros(family), "y ~ x1 + x2" if family == "poisson" else FORMULA
    options = {option: "u1 + u2"} | required(family)
    result = fit(formula, data, family, **options)
    assert_consistent(result, data)
    np.testing.assert_allclose(result.predict(which="zero"), result.get_distribution().cdf(0))
    check_derivatives(jdm.from_formula(formula, data[:50], family, **options), 0.8 * result.params)
    chosen = result.model.fit_regularized(criterion="ebic").selected
    assert chosen[["x1", "zero.u1"]].all() and not chosen["zero.u2"]


def test_the_information_of_an_inflated_family_is_the_variance_of_its_score():
    model = jdm.from_formula("y ~ 1", with_zeros("poisson"), "double_poisson", inflation="1")
    family, y = model._spec.family, np.arange(60.0)
    scales = [np.full(60, value) for value in (0.5, 0.3, -0.4)]
    with np.errstate(all="ignore"):
        terms, entries = family.derivatives(family.prepare(y), *scales), family.information(*scales)
    products = np.array(terms.gradient) * np.exp(terms.loglike) @ np.array(terms.gradient).T
    np.testing.assert_allclose(np.array(entries)[:, 0], products[np.tril_indices(3)])


def test_a_hurdle_is_two_separate_models():
    data = with_zeros("gamma")
    result = fit(FORMULA, data, "gamma", hurdle="u1")
    parts = fit(FORMULA, data[data.y > 0], "gamma"), fit("I(y == 0) ~ u1", data, "binomial")
    np.testing.assert_allclose(result.params, np.concatenate([p.params for p in parts]), atol=1e-7)
    np.testing.assert_allclose(result.bse, np.concatenate([p.bse for p in parts]), rtol=1e-6)
    np.testing.assert_allclose(
        result.fittedvalues, parts[0].predict(data) * (1 - parts[1].fittedvalues)
    )


def test_a_hurdle_has_no_rows_for_a_group_of_zeros():
    data = with_zeros("gamma")
    data.loc[data.g == "c", "y"] = 0
    flagged(jdm.from_formula("y ~ x1 + g", data, "gamma", hurdle="u1").fit, "Through 'g'")


def test_counts_without_extra_zeros(other_rounding):
    data = {"y": np.random.default_rng(0).binomial(6, 0.3, 400)}
    result = flagged(jdm.from_formula("y ~ 1", data, "poisson", inflation="1").fit, "extra zero")
    assert result.llf == pytest.approx(fit("y ~ 1", data, "poisson").llf, abs=1e-4)


@pytest.mark.parametrize(
    ("family", "options", "words"),
    [
        ("normal", {"censor": 0}, "takes a pair"),
        ("normal", {"censor": (None, None)}, "takes a pair"),
        ("normal", {"censor": (1, 0)}, "not below the upper"),
        ("normal", {"censor": (99, None)}, "Every row of 'y' is censored"),
        ("normal", {"censor": ("floor", None)}, "no column 'floor'"),
        ("normal", {"truncate": (0, None)}, "'y' is not inside the limits of truncate"),
        ("normal", {"censored": "u1"}, "neither True nor False"),
        ("normal", {"hurdle": "u1"}, "a hurdle suits"),
        ("normal", {"trials": 3}, "unknown keyword 'trials'"),
        ("vonmises", {"censor": (0, None)}, "angles have no ends"),
        ("gamma", {"inflation": "u1"}, "use hurdle"),
        ("gamma", {"hurdle": "u1"}, "'y' is never 0.*Omit hurdle="),
        ("tweedie", {"hurdle": "u1"}, "a hurdle suits"),
        ("negative_binomial", {"inflation": "1", "hurdle": "1"}, "one zero part"),
        ("negative_binomial", {"inflation": 0.2}, "inflation takes terms"),
        ("negative_binomial", {"censor": (None, 2.5)}, "no whole number"),
        ("negative_binomial", {"hurdle": "1", "truncate": (0, None)}, "zeros that were seen"),
        ("beta_binomial", {}, "needs trials="),
        ("beta_binomial", {"trials": 5}, "'y' exceeds trials"),
        ("binomial", {"trials": 30.5}, "no whole number from 1"),
        ("binomial", {}, "pass trials="),
        ("binomial", {"trials": 30, "link": "log"}, "inverse is a cdf"),
        ("binomial", {"trials": 30, "var_weights": 2}, "use trials="),
        ("poisson", {}, "'negative_binomial', or 'double_poisson'"),
    ],
)
def test_bad_options(family, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jdm.from_formula(FORMULA, simulate(family), family, **options)
