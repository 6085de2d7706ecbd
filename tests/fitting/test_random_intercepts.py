"""re() against MixedLM, quadrature and closed forms."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import optimize, special, stats
from statsmodels.tools.sm_exceptions import ValueWarning

import jointdisp as jdm

from ..panels import panel
from ..support import fit, flagged


def test_it_matches_mixedlm():
    data = panel()
    result = fit("y ~ x + u + re(unit)", data)
    peer = smf.mixedlm("y ~ x + u", data, groups="unit").fit(method="bfgs", gtol=1e-8)
    np.testing.assert_allclose(result.params_mean, peer.fe_params, atol=1e-6)
    # MixedLM takes the observed information between the mean and phi, and we its expectation.
    np.testing.assert_allclose(result.bse[:3], peer.bse_fe, rtol=1e-2)
    np.testing.assert_allclose(
        result.effects("unit"), pd.DataFrame(peer.random_effects).iloc[0], atol=1e-5
    )
    row = result.smooth_terms.loc["re(unit)"]
    assert row["sd"] ** 2 == pytest.approx(peer.cov_re.iloc[0, 0], rel=1e-4)
    assert np.exp(result.params["disp.Intercept"]) == pytest.approx(peer.scale, rel=1e-4)
    assert result.llf_reml == pytest.approx(peer.llf, abs=1e-6)
    without = jdm.from_formula("y ~ x + u", data).fit(reml=True)
    assert row["statistic"] == pytest.approx(2 * (peer.llf - without.llf_reml), abs=1e-3)


@pytest.mark.parametrize("other", ["period", "region"])
def test_crossed_and_nested_intercepts_maximize_the_restricted_likelihood(other):
    data = panel(units=24)
    data["y"] += np.sin(3 * data[other])
    result = fit(f"y ~ x + re(unit) + re({other}) | z", data)
    design = np.column_stack([np.ones(len(data)), data.x])
    shared = [np.equal.outer(*[data[name].to_numpy()] * 2) for name in ("unit", other)]

    def deviance(logs):
        covariance = np.diag(np.exp(logs[0] + logs[1] * data.z)) + np.tensordot(
            np.exp(2 * logs[2:]), shared, 1
        )
        weighted = np.linalg.solve(covariance, design)
        errors = data.y - design @ np.linalg.solve(design.T @ weighted, weighted.T @ data.y)
        sizes = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(design.T @ weighted)[1]
        return sizes + errors @ np.linalg.solve(covariance, errors)

    sds = result.smooth_terms["sd"][["re(unit)", f"re({other})"]]
    ours = np.r_[result.params_disp, np.log(sds)]
    np.testing.assert_allclose(optimize.minimize(deviance, ours + 0.1).x, ours, atol=1e-3)


def test_a_poisson_fit_is_near_that_of_quadrature():
    data = panel("poisson", units=80)
    result = fit("y ~ x + re(unit)", data, "poisson")
    nodes = np.linspace(-5, 5, 201)

    def loglike(params):
        eta = params[0] + params[1] * data.x.to_numpy()[:, None] + params[2] * nodes
        rows = pd.DataFrame(stats.poisson.logpmf(data.y.to_numpy()[:, None], np.exp(eta)))
        by_unit = rows.groupby(data.unit.to_numpy()).sum()
        return special.logsumexp(by_unit, axis=1, b=0.05 * stats.norm.pdf(nodes)).sum()

    ours = np.r_[result.params, result.smooth_terms["sd"]]
    exact = optimize.minimize(lambda params: -loglike(params), ours).x
    assert (np.abs(exact - ours)[:2] < 0.05 * result.bse).all()
    assert ours[2] == pytest.approx(exact[2], rel=0.03)
    assert result.llf == pytest.approx(loglike(ours), abs=0.2)


def test_intercepts_in_the_dispersion_are_recovered():
    rng = np.random.default_rng(0)
    unit, effects = np.repeat(np.arange(200), 10), rng.normal(0, 0.7, 200)
    data = {"unit": unit, "y": rng.normal(1, np.exp(effects[unit] / 2 - 0.5))}
    result = fit("y ~ 1 | re(unit)", data)
    row = result.smooth_terms.loc["disp.re(unit)"]
    assert abs(row["sd"] - 0.7) < 3 * row["sd_se"] < 0.2 and row["pvalue"] < 1e-9
    assert (np.abs(result.params - [1, -1]) < 3 * result.bse).all()
    assert np.corrcoef(result.effects("disp.re(unit)"), effects)[0, 1] > 0.75


@pytest.mark.usefixtures("other_rounding")
def test_a_variance_of_zero_is_a_boundary():
    data = panel()
    data["y"] -= data.groupby("unit").y.transform("mean")
    model = jdm.from_formula("y ~ u + re(unit) | z", data)
    result = flagged(model.fit, r"variance of 're\(unit\)' is 0")
    assert result.at_boundary and not result.effects("unit").any()
    assert result.smooth_terms.loc["re(unit)", ["sd", "pvalue"]].tolist() == [0, 1]
    plain = jdm.from_formula("y ~ u | z", data).fit(reml=True)
    np.testing.assert_allclose(result.params, plain.params, atol=1e-5)


def test_a_new_level_gets_the_population_value_and_a_wider_interval():
    result = fit("y ~ x + re(unit) | z", panel())
    new = pd.DataFrame({"x": 1.0, "z": [0.0, 0.0, -4.0], "unit": [3, 999, 998]})
    frame = result.get_prediction(new).summary_frame()
    population = result.params_mean.sum()
    np.testing.assert_allclose(
        frame["mean"] - population, [result.effects("unit")[3], 0, 0], atol=1e-12
    )
    assert frame["mean_se"][1] == pytest.approx(result.t_test("Intercept + x").sd.item())
    variances = frame["dispersion"] + np.array([0, 1, 1]) * result.smooth_terms["sd"].item() ** 2
    np.testing.assert_allclose(
        frame["obs_ci_upper"] - frame["mean"], 1.959964 * variances**0.5, rtol=1e-3
    )
    with pytest.warns(ValueWarning, match="level of re.. is new in 1 row .row 1"):
        result.get_distribution(new[:2])


def test_intervals_for_counts_at_a_new_level_are_quantiles_of_the_mixture():
    result = fit("y ~ x + re(unit)", panel("poisson"), "poisson")
    frame = result.get_prediction({"x": [0.0, 4.0], "unit": [-1, -1]}).summary_frame(0.1)
    factors = np.exp(result.smooth_terms["sd"].item() * stats.norm.ppf(np.arange(0.5, 4000) / 4000))
    for row in frame.itertuples():
        cdf = stats.poisson.cdf(np.arange(200)[:, None], row.mean * factors).mean(axis=1)
        assert [row.obs_ci_lower, row.obs_ci_upper] == cdf.searchsorted([0.05, 0.95]).tolist()


def test_held_out_clusters_are_scored_as_new_levels():
    data = panel(sd=1.5)
    model = jdm.from_formula("y ~ u + re(unit)", data)
    folds = data.unit % 2
    scores = model.fit(cov_type="cluster", cov_kwds={"groups": "unit"}).cross_validate(folds)
    logs = []
    for fold in 0, 1:
        half, rest = fit("y ~ u + re(unit)", data[folds != fold]), data[folds == fold]
        variance = np.exp(half.params["disp.Intercept"]) + half.smooth_terms["sd"].item() ** 2
        logs += list(stats.norm.logpdf(rest.y, half.predict(rest), variance**0.5))
    assert scores.loc["model", "log_score"] == pytest.approx(np.mean(logs), abs=1e-3)


def test_a_callable_of_the_callers_own_keeps_its_meaning():
    data, names = panel(), {"re": np.square, "s": np.sin}
    result = fit("y ~ re(x) + s(u)", data, eval_env=names)
    assert result.smooth_terms.empty
    np.testing.assert_allclose(result.params, fit("y ~ I(x**2) + np.sin(u)", data).params)


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ re(one)", {}, r"'re\(one\)' has one level"),
        ("y ~ re(row)", {}, r"'re\(row\)' has a level for each row"),
        ("y ~ x + re(region)", {"absorb": "unit"}, r"'re\(region\)' is constant within"),
        ("y ~ x:re(unit)", {}, r"re\("),
        ("y ~ x + (1 | unit)", {}, r"re\("),
    ],
)
def test_refusals_name_the_term(formula, options, words):
    with pytest.raises(ValueError, match=words):
        fit(formula, panel().assign(one="a", row=lambda d: d.index), **options)
