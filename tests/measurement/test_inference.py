"""Covariances, predictions, margins and the bootstrap of estimating equations."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special

from ..support import gradient
from .support import FAMILIES, assert_same, fit, model, plane, simulate

GLM = {"binomial": sm.families.Binomial, "poisson": sm.families.Poisson}
COVARIANCES = {
    "HC0": None,
    "HC1": None,
    "cluster": {"groups": np.arange(500) // 10},
    "HAC": {"maxlags": 3},
}


@pytest.mark.parametrize("kind", COVARIANCES)
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_without_error_the_covariances_are_those_of_statsmodels(family, kind):
    data, options = simulate(family), {"cov_type": kind, "cov_kwds": COVARIANCES[kind]}
    expected = sm.GLM.from_formula("y ~ w + z", data, family=GLM[family]()).fit(**options)
    # statsmodels' GLM takes HC1 for HC0.
    factor = (500 / 497) ** 0.5 if kind == "HC1" else 1.0
    result = model("y ~ w + z", data, family, 0.0).fit(**options)
    np.testing.assert_allclose(result.bse, expected.bse * factor, rtol=1e-4)


@pytest.mark.parametrize("method", ["efficient", "corrected"])
@pytest.mark.parametrize("smooth", [None, "t"])
def test_copies_of_a_row_in_one_cluster_add_nothing(method, smooth):
    data = simulate("normal", n=300).assign(row=np.arange(300))
    options = {"smooth": smooth, "bandwidth": smooth and 0.5}
    once = model("y ~ w + z", data, **options).fit(method=method)
    clusters = {"groups": "row", "use_correction": False}
    thrice = model("y ~ w + z", pd.concat([data] * 3), **options).fit(
        method=method, cov_type="cluster", cov_kwds=clusters
    )
    assert_same(once, thrice, 1e-3)
    if smooth:
        np.testing.assert_allclose(thrice.theta()["se"], once.theta()["se"], rtol=1e-3)


@pytest.mark.parametrize("kind", ["nonrobust", "HC3"])
def test_covariances_that_need_a_likelihood_are_refused(kind):
    with pytest.raises(ValueError, match="cov_type for estimating equations.*HC0"):
        model("y ~ w", simulate("normal")).fit(cov_type=kind)


@pytest.mark.parametrize("family", FAMILIES)
def test_predictions_follow_the_delta_method(family):
    data = simulate(family)
    result, new = fit("y ~ w + z", data, family), data[:4]
    exog = sm.add_constant(new[["w", "z"]]).to_numpy()
    inverse = {"binomial": special.expit, "normal": np.asarray, "poisson": np.exp}[family]
    slopes = gradient(lambda params: inverse(exog @ params[:3]), result.params.to_numpy())
    frame = result.get_prediction(new).summary_frame()
    np.testing.assert_allclose(frame["mean"], inverse(exog @ result.params.iloc[:3]))
    expected = np.sqrt(np.diag(slopes @ result.cov_params().to_numpy() @ slopes.T))
    np.testing.assert_allclose(frame["mean_se"], expected, rtol=1e-5)


def test_a_prediction_at_the_origin_has_the_error_of_theta():
    result = fit("y ~ w", simulate("normal", lambda d: d.x + d.t**2), smooth="t")
    grid = result.theta().iloc[[20, 100, 170]]
    frame = result.get_prediction({"w": np.zeros(3), "t": grid.index}).summary_frame()
    np.testing.assert_allclose(frame[["mean", "mean_se"]], grid[["theta", "se"]], rtol=1e-6)


def test_the_corrected_score_has_no_law_of_counts_to_predict_with():
    result = model("y ~ w", simulate("poisson"), "poisson").fit(method="corrected")
    assert not result.get_prediction().summary_frame().columns.str.startswith("obs").any()
    with pytest.raises(ValueError, match="estimates only the mean"):
        result.predict(which="var")


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_without_error_the_margins_are_those_of_statsmodels(family):
    data = simulate(family)
    kind = sm.Logit if family == "binomial" else sm.Poisson
    expected = kind.from_formula("y ~ w + z", data).fit(cov_type="HC0", disp=0).get_margeff()
    margins = fit("y ~ w + z", data, family, 0.0).get_margeff()
    np.testing.assert_allclose(margins.margeff, expected.margeff, rtol=1e-4)
    np.testing.assert_allclose(margins.margeff_se, expected.margeff_se, rtol=1e-4)


def test_margins_beside_a_curve_are_differences_of_predictions():
    data = simulate("poisson", lambda d: plane(d) + np.cos(d.t))
    result = fit("y ~ w + z", data, "poisson", smooth="t")
    step = result.predict(data.assign(w=data.w + 1e-6)) - result.predict(data)
    effect = result.get_margeff().summary_frame().iloc[:, 0]["w"]
    assert effect == pytest.approx(step.mean() / 1e-6, rel=1e-4)


@pytest.mark.parametrize("kind", ["HC0", "cluster"])
def test_the_bootstrap_agrees_with_the_sandwich(kind):
    data = simulate("normal", n=200).assign(row=np.arange(200))
    data["w2"] = data.x + 0.4 * np.random.default_rng(1).standard_normal(200)
    data, keywords = pd.concat([data] * 4), {"groups": "row"} if kind == "cluster" else None
    built = model("y ~ w + z", data, replicates={"w": ["w", "w2"]})
    result = built.fit(cov_type=kind, cov_kwds=keywords)
    np.testing.assert_allclose(result.bootstrap(150, seed=0).bse, result.bse, rtol=0.2)


@pytest.mark.parametrize("penalty", ["scad", "smooth_l0"])
def test_the_bootstrap_repeats_a_selection_and_survives_a_lost_level(penalty):
    data = simulate("normal", n=300)
    data.loc[0, "g"] = "rare"
    result = model("y ~ w + z + u + g", data).fit_regularized(penalty, keep="g")
    with pytest.warns(UserWarning, match=r"failed to determine some of 'g\[T.rare\]'"):
        draws = result.bootstrap(12, seed=0)
    assert draws.selection_frequency["w"] == 1 > 0.5 > draws.selection_frequency["u"]
    assert len(draws.params) == 12


@pytest.mark.slow
def test_the_bootstrap_does_not_depend_on_the_workers():
    result = fit("y ~ w", simulate("poisson"), "poisson", smooth="t")
    one, two = (result.bootstrap(6, seed=0, n_jobs=jobs).params for jobs in (1, 2))
    pd.testing.assert_frame_equal(one, two)


def test_a_parametric_bootstrap_is_refused():
    with pytest.raises(ValueError, match="needs a law for the true covariates"):
        fit("y ~ w", simulate("normal")).bootstrap(method="parametric")


def test_older_files_say_what_they_lack():
    folder = Path(__file__).parents[1] / "saved" / "format2"
    curved = pickle.loads((folder / "measurement_smooth.pickle").read_bytes())
    with pytest.raises(ValueError, match="does not hold the covariance of theta"):
        curved.get_prediction()
    assert curved.bootstrap(3, seed=0).params.notna().all(axis=None)
    chosen = pickle.loads((folder / "measurement_scad_no_data.pickle").read_bytes())
    new = pd.read_csv(folder / "new.csv")
    np.testing.assert_allclose(chosen.get_prediction(new).predicted_mean, chosen.predict(new))


@pytest.mark.parametrize("options", [{}, {"smooth": "t"}], ids=["plain", "smooth"])
@pytest.mark.parametrize("penalty", [None, "scad", "smooth_l0"])
@pytest.mark.parametrize(
    ("family", "method", "kind"),
    [
        ("normal", "efficient", "cluster"),
        ("poisson", "corrected", "HAC"),
        pytest.param("normal", "corrected", "HC1", marks=pytest.mark.slow),
        pytest.param("poisson", "efficient", "HC0", marks=pytest.mark.slow),
        pytest.param("binomial", "efficient", "cluster", marks=pytest.mark.slow),
    ],
)
def test_features_work_together(family, method, kind, penalty, options):
    data = simulate(family, lambda d: 1.5 * plane(d))
    built = model("y ~ w + z + u + g", data, family, **options)
    keywords = {"method": method, "cov_type": kind, "cov_kwds": COVARIANCES[kind]}
    result = (
        built.fit(**keywords) if penalty is None else built.fit_regularized(penalty, **keywords)
    )
    for each in result, pickle.loads(pickle.dumps(result)):
        assert kind in each.summary().as_text()
        assert (each.get_prediction(data[:5]).se_mean > 0).all()
        assert each.get_margeff().margeff["w"] > 0
        assert each.refit().cov_type == kind
    assert result.bootstrap(2, seed=0).params["w"].between(0.3, 3).all()
