"""Models of a Dask frame, against those of the same rows in memory.

Up to 50,000 rows an estimator runs on one worker, and beyond that by passes over all partitions.
"""

import copy
import os
import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jointdisp as jdm
from jointdisp.tools import partitions

from ..support import FORMULA, WITH_NOISE, load, local_cluster, simulate

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")

MANY = 52_000
CLUSTERS = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
slow = pytest.mark.slow


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def split(data, shares=(0, 0.001, 0.3, 0.3, 0.7)):
    """Uneven partitions, of which the first and one in the middle are empty."""
    cuts = [0, *(int(share * len(data)) for share in shares), len(data)]
    return dd.from_map(lambda piece: data.iloc[piece].copy(), list(map(slice, cuts, cuts[1:])))


def awkward(family="gamma", n=3000):
    """With missing values, levels that one partition has, and clusters that span several."""
    data = simulate(family, n)
    data["firm"], data["year"] = np.arange(n) % 97, np.arange(n) % 23 + 2000.0
    data["size"] = 1 + np.arange(n) % 3
    data.loc[n - 40 :, "g"], data.loc[n // 2 : n // 2 + 30, "g"] = "A first", "last"
    data.loc[: n // 1000, "x1"], data.loc[7::50, "g"], data.loc[9::70, "y"] = np.nan, None, np.nan
    return data


def both(formula, data, family="gamma", **options):
    return [jdm.from_formula(formula, rows, family, **options) for rows in (split(data), data)]


def assert_equal(sharded, plain):
    pd.testing.assert_series_equal(sharded.params, plain.params, rtol=1e-8, atol=1e-10)
    pd.testing.assert_series_equal(sharded.bse, plain.bse, rtol=1e-8, atol=0)
    assert (sharded.llf, sharded.nobs) == pytest.approx((plain.llf, plain.nobs), rel=1e-11)


def messages(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(), [str(warning.message) for warning in caught]


@pytest.fixture
def passes(monkeypatch):
    seen, reported = [], partitions._reported
    monkeypatch.setattr(partitions, "_reported", lambda task: seen.append(1) or reported(task))
    return seen


@pytest.mark.slow_but_for("gamma", "negative_binomial")
@pytest.mark.parametrize("n", [3000, MANY])
def test_every_family(family, n):
    formula = "y ~ x1 | z1" if family == "vonmises" else "y ~ x1 + x2 + g | z1 + x1"
    assert_equal(*(model.fit() for model in both(formula, awkward(family, n), family)))


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "HC1"},
        {"cov_type": "HC3"},
        CLUSTERS,
        {"cov_type": "cluster", "cov_kwds": {"groups": ["firm", "year"], "use_correction": False}},
    ],
    ids=["HC1", "HC3", "one-way", "two-way"],
)
def test_covariances(options):
    models = both(WITH_NOISE, awkward(), freq_weights="size")
    sharded, plain = (model.fit(**options) for model in models)
    assert_equal(sharded, plain)
    assert sharded.df_resid_inference == plain.df_resid_inference


def test_cluster_labels_may_differ_in_type_between_partitions():
    data = awkward().assign(name=lambda d: "firm " + d.firm.astype(str))
    retyped = split(data).map_partitions(
        lambda d: d.astype({"firm": float, "name": "category"}) if len(d) > 1000 else d,
        meta=data[:0],
        enforce_metadata=False,
    )
    sharded, plain = (jdm.from_formula(FORMULA, rows, "gamma") for rows in (retyped, data))
    for groups in "firm", "name", retyped["firm"]:
        result = sharded.fit(cov_type="cluster", cov_kwds={"groups": groups})
        assert_equal(result, plain.fit(**CLUSTERS))


@pytest.mark.parametrize("n", [3000, MANY])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"penalty": "scad"},
        {"robust": True, **CLUSTERS},
        pytest.param({"robust": True}, marks=slow),
        pytest.param({"penalty": "lasso", "alpha": 0.01}, marks=slow),
        pytest.param({"penalty": "lasso", "adaptive": True, "robust": True}, marks=slow),
        pytest.param({"penalty": "mcp", "hierarchy": True}, marks=slow),
        pytest.param({"search": None, "criterion": "aic"}, marks=slow),
    ],
    ids=str,
)
def test_selections(options, n, passes):
    models = both("y ~ x1 * x2 + u1 + g | z1 + x1 + u2", awkward(n=n))
    passes.clear()
    sharded, plain = (model.fit_regularized(**options) for model in models)
    assert_equal(sharded, plain)
    assert len(passes) <= 40
    assert sharded.selected[["x1", "x2", "disp.z1"]].all() and not sharded.selected.all()


@pytest.mark.parametrize("n", [3000, pytest.param(MANY, marks=slow)])
def test_results(n):
    data = awkward(n=n).assign(y=lambda d: d.y * (1 + (d.index % 90 == 0) * 9))
    sharded, plain = (model.fit_regularized() for model in both(WITH_NOISE, data))
    assert "CHECK" in str(plain.summary()) and str(sharded.summary()) == str(plain.summary())
    pd.testing.assert_frame_equal(sharded.delta_bic(True), plain.delta_bic(True), atol=1e-5)
    pd.testing.assert_frame_equal(sharded.check(), plain.check(), rtol=1e-7)
    assert sharded.llnull == pytest.approx(plain.llnull, rel=1e-10)
    assert_equal(*(result.refit(cov_type="HC0") for result in (sharded, plain)))
    assert_equal(*(r.get_robustcov_results("cluster", groups="firm") for r in (sharded, plain)))
    for method in "lr", "score", "wald", "studentized":
        found = [
            messages(lambda r=r, m=method: r.test_constant_dispersion(m)) for r in (sharded, plain)
        ]
        assert found[0][0] == pytest.approx(found[1][0], rel=1e-6) and found[0][1] == found[1][1]
    for name in "loglike", "score", "hessian":
        values = (getattr(result.model, name)(plain.params * 0.9) for result in (sharded, plain))
        np.testing.assert_allclose(*values, rtol=1e-9)
    assert len(sharded.plot_path().axes) and len(sharded.plot_delta_bic().axes)


def test_predictions_are_lazy(passes):
    data = awkward()
    sharded, plain = (model.fit() for model in both(WITH_NOISE, data, exposure="size"))
    lazy = {
        "new": (sharded.predict(split(data), which="var"), plain.predict(data, which="var")),
        "fitted in memory": (
            plain.predict(split(data), exposure=2),
            plain.predict(data, exposure=2),
        ),
        "training": (sharded.predict(), plain.predict()),
    }
    for name in "fittedvalues", "resid", "resid_pearson", "resid_deviance":
        lazy[name] = getattr(sharded, name), getattr(plain, name)
    for series, expected in lazy.values():
        assert isinstance(series, dd.Series)
        pd.testing.assert_series_equal(
            series.compute(), expected, rtol=1e-8, check_index_type=False
        )
    pd.testing.assert_frame_equal(
        *(r.get_prediction(data[:9]).summary_frame() for r in (sharded, plain))
    )
    unread = split(data).map_partitions(lambda _: 1 / 0, meta=split(data)._meta)
    with pytest.raises(ZeroDivisionError):
        sharded.predict(unread).compute()
    with pytest.raises(ValueError, match="no column 'x1'"):
        sharded.predict(unread.drop(columns="x1"))


def test_files_hold_no_rows(tmp_path):
    data = awkward()
    result = both(WITH_NOISE, data)[0].fit_regularized(**CLUSTERS)
    result.save(tmp_path / "lean.pickle", remove_data=True)
    for restored in (
        jdm.JointResults.load(tmp_path / "lean.pickle"),
        pickle.loads(pickle.dumps(result)),
    ):
        assert str(restored.summary()) == str(result.summary())
        pd.testing.assert_series_equal(restored.predict(data), result.predict(data))
    assert len(pickle.dumps(result)) < 40_000
    assert_equal(copy.deepcopy(result).refit(), result.refit())


@pytest.mark.parametrize(
    "terms",
    [
        "center(x1) + standardize(x2, ddof=1) | np.log(size) + C(size, Sum):z1",
        "bs(x1, df=6) + bs(year, 5, None, 2) | bs(center(z1), df=4)",
        "cr(x1, df=4, constraints='center') | cc(np.round(z1, 1), df=3, constraints='center')",
        "te(cr(x1, df=3), cr(x2, df=3), constraints='center')",
        "cr(u1, knots=[0], constraints='center') + bs(x1, df=4, lower_bound=-9, upper_bound=9)",
        "year + I(year ** 2) + I(year ** 3) | pd.cut(z1, [-9, 0, 1, 9])",
        "0 + g + x1.fillna(0) + I(x2 > 0) | C(g, Treatment('b'))",
        "x1 + I(2 * x1 + 1) + g:C(size) + I(0 * x2 + 0.1) | I(z1 > 9)",
        ". - g - year | . - g - year",
        "kind + kind.cat.codes:x1 + text + flag | C(maybe)",
    ],
)
def test_formulas_learn_from_all_partitions(terms):
    data = awkward().assign(flag=lambda d: d.u1 > 0)
    if "kind" in terms:
        data["kind"] = pd.Categorical(data.g, ["last", "c", "unused", "b", "a", "A first"])
        data["text"] = data["size"].astype(str).mask(data.index < 5, " ")
        data["maybe"] = data["size"].astype("Int64").mask(data.index % 11 == 0)
    (sharded, said), (plain, expected) = (
        messages(lambda rows=rows: jdm.from_formula(f"y ~ {terms}", rows, "gamma").fit())
        for rows in (split(data), data)
    )
    assert said == expected
    if "year ** 3" in terms:  # the coefficients themselves have few digits
        np.testing.assert_allclose(sharded.predict(data), plain.predict(data), rtol=1e-7)
        return
    assert_equal(sharded, plain)
    predictions = [messages(lambda r=r: r.predict(data.dropna()))[0] for r in (sharded, plain)]
    pd.testing.assert_series_equal(*predictions, rtol=1e-8)


@pytest.mark.parametrize("n", [3000, pytest.param(MANY, marks=slow)])
@pytest.mark.parametrize(
    ("family", "change", "options"),
    [
        ("normal", lambda d: d.y, {"censor": (0, 2), "var_weights": "size", "offset": "u1"}),
        ("weibull", lambda d: d.y, {"censored": "flag"}),
        ("gamma", lambda d: d.y + 0.3, {"truncate": (0.3, None), "link": "sqrt"}),
        ("negative_binomial", lambda d: d.y * (d.u2 < 1), {"hurdle": "u1", "exposure": "size"}),
        ("negative_binomial", lambda d: d.y * (d.u2 < 1), {"inflation": "u1"}),
        ("t", lambda d: d.y, {"df": 5, "freq_weights": "firm"}),
    ],
)
def test_options(family, change, options, n):
    data = awkward(family, n).assign(y=change, flag=lambda d: d.u1 > 1)
    sharded, plain = (model.fit() for model in both(FORMULA, data, family, **options))
    assert_equal(sharded, plain)
    assert str(sharded.summary()) == str(plain.summary())


def test_binary_labels_shares_and_a_custom_family():
    data = awkward("normal")
    labels = data.assign(y=np.where(data.y > 0.5, "yes", "no")).sort_values("y")
    shares = data.assign(y=np.where(data.index == 2000, 0.5, data.y > 0.5))
    logistic = jdm.CustomFamily("logistic", lambda mu, phi: stats.logistic(mu, np.sqrt(phi)))
    for rows, family in (labels, "binomial"), (shares, "binomial"), (data, logistic):
        sharded, plain = (model.fit() for model in both(FORMULA, rows, family))
        assert str(sharded.summary()) == str(plain.summary())


def test_real_parquet_files_whose_categories_differ(tmp_path):
    wages = load("AER:CPS1988").sort_values("region")
    for at, (_, region) in enumerate(wages.groupby("region")):
        region.astype({"region": "category"}).to_parquet(tmp_path / f"{at}.parquet")
    frame, formula = dd.read_parquet(tmp_path), "wage ~ education + bs(experience, df=4) | region"
    sharded = jdm.from_formula(formula, frame, "gamma", subset=frame.parttime == "no")
    plain = jdm.from_formula(formula, wages[wages.parttime == "no"], "gamma")
    assert_equal(sharded.fit_regularized(robust=True), plain.fit_regularized(robust=True))


@slow
@pytest.mark.parametrize("fault", ["collapse", "steep", "boundary", "collinear"])
def test_verdicts_on_many_rows(fault):
    data, formula, family = awkward("normal", MANY), "y ~ x1 + g | z1 + g", "normal"
    if fault == "collapse":
        data.loc[data.g == "last", ["y", "x1"]] = 1.0
    elif fault == "steep":
        data["y"] = data.x1 + data.u1 * np.exp(2 * data.z1)
    elif fault == "boundary":
        data["y"], formula, family = (data.y > 1) * (data.g != "last"), "y ~ x1 + g", "poisson"
    else:
        formula = "y ~ x1 + year + I(year ** 2) | z1"
    (sharded, said), (plain, expected) = map(messages, (m.fit for m in both(formula, data, family)))
    assert said == expected and bool(said) == (fault in ("collapse", "boundary"))
    if fault != "collapse":
        assert sharded.params["x1"] == pytest.approx(plain.params["x1"], rel=1e-8)
        assert sharded.bse["x1"] == pytest.approx(plain.bse["x1"], rel=1e-7)


@pytest.mark.parametrize(
    ("formula", "column", "value", "options"),
    [
        ("y ~ x2", "x2", np.inf, {}),
        ("y ~ np.log(size)", "size", -1, {}),
        ("y ~ center(x2)", "x2", np.inf, {}),
        ("y ~ x2", "x2", 1e200, {}),
        ("y ~ x2", "y", -1.0, {}),
        ("y ~ x2", "size", 0, {"exposure": "size"}),
        ("y ~ x2", "y", 0.0, {"missing": "raise"}),
        ("y ~ text", "text", "1,5", {}),
        ("y ~ x22", "y", 1.0, {}),
        ("y ~ x2 + empty", "y", 1.0, {}),
        ("y ~ C(g, levels=['a', 'b'])", "y", 1.0, {}),
    ],
)
def test_bad_values_are_reported_as_in_memory(formula, column, value, options):
    data = awkward().assign(text=lambda d: d.firm.astype(str), empty=np.nan)
    data.loc[[1001, 1002, 2501], column] = value
    with pytest.raises(ValueError) as expected:
        jdm.from_formula(formula, data, "gamma", **options)
    with pytest.raises(ValueError, match=f"^{re.escape(str(expected.value))}$"):
        jdm.from_formula(formula, split(data), "gamma", **options)


def test_hc3_names_a_row_without_a_residual():
    data = awkward()
    data.loc[2000, "g"] = "alone"
    with pytest.raises(ValueError, match=r"leverage is 1 in 1 row \(row 2000\)"):
        both("y ~ g", data)[0].fit(cov_type="HC3")


def test_what_cannot_be_distributed_is_refused_by_name():
    frame = split(data := awkward())
    model = jdm.from_formula(FORMULA, frame, "gamma")
    result = model.fit()
    methods = """bootstrap cross_validate get_margeff get_influence resid_quantile plot_effects
        plot_diagnostics plot_rootogram plot_coverage get_prediction get_distribution
        plot_densities plot_mean_variance"""
    calls = {name: getattr(result, name) for name in methods.split()} | {
        "double_selection": lambda: result.double_selection("x1"),
        "compare_lr_test": lambda: result.compare_lr_test(result),
        "get_prediction,?": lambda: result.get_prediction(frame),
        "loglikeobs": lambda: model.loglikeobs(result.params),
        "score_obs": lambda: model.score_obs(result.params),
        "reml": lambda: model.fit(reml=True),
        "HAC": lambda: model.fit(cov_type="HAC", cov_kwds={"maxlags": 1}),
        "groups": lambda: model.fit(cov_type="cluster", cov_kwds={"groups": data.firm}),
        "'cv'": lambda: model.fit_regularized("lasso", criterion="cv"),
        "Saving a model": lambda: pickle.dumps(model),
        "absorb": lambda: jdm.from_formula(FORMULA, frame, absorb="firm"),
        r"re\(firm\)": lambda: jdm.from_formula("y ~ re(firm)", frame),
        r"s\(x1\)": lambda: jdm.from_formula("y ~ s(x1)", frame),
        r"x2\.mean": lambda: jdm.from_formula("y ~ I(x2 - x2.mean())", frame),
        r"x2\.shift": lambda: jdm.from_formula("y ~ x2.shift()", frame),
        "offset": lambda: jdm.from_formula(FORMULA, frame, offset=data.u1),
        "subset": lambda: jdm.from_formula(FORMULA, frame, subset=[1, 2]),
        "MeasurementErrorModel": lambda: jdm.MeasurementErrorModel.from_formula(
            "y ~ x1", frame, error_var={"x1": 0.1}
        ),
    }
    for name, call in calls.items():
        with pytest.raises(ValueError, match=f"(?=.*Dask).*{name}"):
            call()


def test_rows_that_change_between_passes_are_noticed():
    rng = np.random.default_rng(0)
    frame = split(awkward()).map_partitions(lambda d: d.assign(y=rng.gamma(1, size=len(d))))
    with pytest.raises(ValueError, match="gave other rows"):
        jdm.from_formula(FORMULA, frame, "gamma")


def die_once(frame, trigger):
    """The first worker to find the file takes it, and exits as a killed process would."""
    try:
        os.remove(trigger)
    except FileNotFoundError:
        return frame
    os._exit(1)


@slow
@pytest.mark.parametrize("are_kept", [True, False])
def test_a_killed_worker_changes_nothing(tmp_path, monkeypatch, are_kept):
    data, trigger, reported = awkward(n=MANY), tmp_path / "die", partitions._reported
    expected = jdm.from_formula(WITH_NOISE, data, "gamma").fit_regularized(**CLUSTERS)
    dd.from_pandas(data, npartitions=6).to_parquet(tmp_path / "rows")
    monkeypatch.setattr(partitions, "_KEPT_SHARE", 0.25 if are_kept else 1e-9)
    sizes = []
    monkeypatch.setattr(
        partitions, "_reported", lambda t: sizes.append(len(pickle.dumps(v := reported(t)))) or v
    )
    with local_cluster(n_workers=2, threads_per_worker=1) as client:
        frame = dd.read_parquet(tmp_path / "rows")
        frame = frame.map_partitions(die_once, str(trigger), meta=frame._meta)
        model = jdm.from_formula(WITH_NOISE, frame, "gamma")
        assert any(client.has_what().values()) or not are_kept
        before = set(client.run(os.getpid).values())
        trigger.touch()
        result = model.fit_regularized(**CLUSTERS)
        assert not trigger.exists() and set(client.run(os.getpid).values()) != before
    assert_equal(result, expected)
    assert max(sizes) < 20_000
    with dask.config.set(scheduler="synchronous"):  # the results outlive their client
        assert str(result.summary()) == str(expected.summary())
