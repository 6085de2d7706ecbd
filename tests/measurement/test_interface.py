"""Data, refusals, summaries and saving for the measurement-error model."""

import copy
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from jointdisp.exceptions import ValueWarning
from jointdisp.measurement import MeasurementErrorModel

from .support import FAMILIES, assert_same, fit, model, parabola, simulate

QUADRATIC = "y ~ w + I(w ** 2) + z"


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("y ~ w", {"variance": -0.1}, ValueError, "error variance of 'w' is negative"),
        ("y ~ w", {"variance": "z"}, ValueError, "error variance of 'w' is negative in"),
        ("y ~ w", {"variance": 5.0}, ValueError, "of 'w', 5, is not below the variance"),
        ("y ~ w", {"variance": np.nan}, ValueError, "error variance of 'w' is nan"),
        ("y ~ w", {"variance": np.inf}, ValueError, r"error_var\[w\].* is infinite"),
        ("y ~ z", {}, ValueError, "'w' is said to be measured with error, but no"),
        ("y ~ w", {"error_var": {"y": 0.1}}, ValueError, "'y' is said to be measured"),
        ("y ~ g", {"error_var": {"g": 0.1}}, ValueError, "'g' must be one numeric column"),
        ("y ~ w", {"error_var": 0.1}, TypeError, "error_var must name"),
        ("y ~ w", {"error_var": None}, ValueError, "Say which variable"),
        ("y ~ w * z", {"error_var": {"w": 0.1, "z": 0.1}}, ValueError, "linearly, which 'w:z'"),
        ("y ~ w + z | z", {"error_var": {"w": 0.1, "z": 0.1}}, ValueError, "z in the dispersion"),
        ("y ~ w", {"replicates": {"w": ["x"]}}, ValueError, "two or more different columns"),
        ("y ~ w + x", {"replicates": {"w": ["w", "x"]}}, ValueError, "uses 'x', a replicate"),
        ("y ~ w", {"replicates": {"w": ["w", "x"]}, "error_var": {"w": 1}}, ValueError, "in both"),
        ("y ~ I(w - w.mean())", {}, ValueError, "depends on the other rows"),
        ("y ~ C(count)", {"error_var": {"count": 0.1}}, ValueError, "between the measured values"),
        ("y ~ w", {"family": "gamma"}, ValueError, "Use one of: binomial, normal, poisson"),
        ("y ~ w", {"family": "binomial"}, ValueError, "'y' must be 0 or 1"),
        ("y ~ w", {"family": "poisson"}, ValueError, "'y' must be a count"),
        ("count ~ w | z", {"family": "poisson"}, ValueError, "no dispersion to model"),
        ("y ~ w", {"exposure": 2.0}, ValueError, "exposure applies to family='poisson'"),
        ("y ~ w", {"offset": "w"}, ValueError, "must be free of error"),
        ("y ~ w", {"working_density": "normal"}, TypeError, "with a cdf method"),
        ("y ~ w", {"working_density": stats.norm(99)}, ValueError, "next to no probability"),
        ("y ~ w + bs(z, df=70)", {}, ValueError, "more rows than coefficients"),
        ("y ~ w", {"eror_var": 1}, TypeError, "Did you mean 'error_var'"),
    ],
)
def test_refusals(formula, options, error, message):
    data = simulate("normal", n=60).assign(count=np.arange(60) % 4)
    with pytest.raises(error, match=message):
        model(formula, data, **options)


def test_error_variance_equal_to_that_of_the_variable_is_refused():
    data = simulate("normal", n=60)
    with pytest.raises(ValueError, match="not below the variance of 'w'"):
        model("y ~ w", data, variance=data.w.var(ddof=0))
    with pytest.raises(TypeError, match="use MeasurementErrorModel.from_formula"):
        MeasurementErrorModel(data.y, data[["w"]])


@pytest.mark.parametrize("family", FAMILIES)
def test_a_level_without_a_finite_estimate_is_named(family):
    data = simulate(family, n=200)
    data.loc[data.g == "c", "y"] = 0
    with pytest.raises(ValueError, match=r"no root, even without a correction.*g\[T.c\]"):
        fit("y ~ w + g" + " | g" * (family == "normal"), data, family)


def test_awkward_frames_give_the_fit_of_the_clean_one():
    data = simulate("binomial", parabola, n=200)
    clean = fit("y ~ g + w + I(w ** 2) + center(z)", data.iloc[3:], "binomial")
    messy = data.convert_dtypes().assign(y=data.y == 1, g=data.g.astype("category"), v=0.16)
    messy.loc[0, "w"] = messy.loc[1, "z"] = pd.NA
    messy.loc[2, "v"] = np.nan
    messy = messy.rename(columns={"w": "blood pressure"}).set_axis(np.arange(200) // 2)
    before = messy.copy()
    formula = "y ~ g + Q('blood pressure') + I(Q('blood pressure') ** 2) + center(z)"
    result = fit(formula, messy, "binomial", error_var={"blood pressure": "v"})
    assert_same(result, clean, 1e-8)
    assert "3 rows with missing values dropped" in result.summary().as_text()
    pd.testing.assert_frame_equal(messy, before)
    predicted = result.predict(messy.drop(columns=["y", "v"]))
    assert predicted.index.equals(messy.index) and predicted.isna().sum() == 2


@pytest.mark.parametrize("container", ["dict", "polars", "frame"])
def test_replicates_in_any_container_and_the_dot(container):
    data = simulate("normal", n=100)
    data = data[["y", "z"]].assign(w1=data.w, w2=data.x + 0.4 * data.u)
    expected = fit("y ~ z + w", data, replicates={"w": ["w1", "w2"]})
    if container != "frame":
        data = {name: column.to_numpy() for name, column in data.items()}
    if container == "polars":
        data = pytest.importorskip("polars").DataFrame(data)
    result = fit("y ~ .", data, replicates={"w": ["w1", "w2"]})
    assert_same(result, expected, 1e-10)
    np.testing.assert_allclose(result.predict(data), expected.fittedvalues)
    assert "w" not in data


def test_warnings_about_columns():
    data = simulate("normal", n=100)
    with pytest.warns(ValueWarning, match="'w' is not the mean of 'x', 'v'"):
        model("y ~ w", data.assign(v=data.w), replicates={"w": ["x", "v"]})
    with pytest.warns(ValueWarning, match="Dropped 'twice'"):
        result = fit("y ~ w + z + twice", data.assign(twice=2 * data.z))
    assert_same(result, fit("y ~ w + z", data))


@settings(max_examples=3, deadline=None, derandomize=True, database=None)
@given(
    family=st.sampled_from(FAMILIES),
    power=st.integers(-8, 10),
    origin=st.sampled_from([0, -50, 3000]),
    seed=st.integers(0, 100),
)
def test_invariance_to_order_units_and_origin(family, power, origin, seed):
    data, unit = simulate(family, parabola, n=200, sd=0.3), 10.0**power
    moved = data.assign(w=unit * (data.w + origin), z=(data.z + 1e3 * origin) / unit)
    if family == "normal":
        moved["y"] = unit * (data.y + 1e3 * origin)
    first = fit(QUADRATIC, data, family, 0.09)
    second = fit(QUADRATIC, moved.sample(frac=1, random_state=seed), family, 0.09 * unit**2)
    np.testing.assert_allclose(second.tvalues.iloc[2:4], first.tvalues.iloc[2:4], rtol=1e-3)


@pytest.mark.parametrize(
    ("formula", "options"), [(QUADRATIC, {}), ("y ~ w + z + u", {"smooth": "t"})]
)
def test_frequency_weights_are_repeated_rows(formula, options):
    data = simulate("poisson", parabola, n=150)
    data = data.assign(f=np.arange(150) % 3, v=data.x + 0.4 * data.u, u=data.u[::-1].to_numpy())
    options = options | {"replicates": {"w": ["w", "v"]}}
    if "smooth" in options:
        options["bandwidth"] = 0.4
    weighted = model(formula, data, "poisson", freq_weights="f", **options)
    repeated = model(formula, data.loc[data.index.repeat(data.f)], "poisson", **options)
    assert_same(weighted.fit(), repeated.fit(), 1e-3)
    if "smooth" in options:
        assert_same(weighted.fit_regularized(), repeated.fit_regularized(), 1e-3)


def test_offsets_and_weights():
    counts = simulate("poisson", n=200).assign(years=2.0)
    plain, rates = (
        fit("y ~ w * z", counts, "poisson"),
        fit("y ~ w * z", counts, "poisson", exposure="years"),
    )
    np.testing.assert_allclose(plain.params - rates.params, [np.log(2), 0, 0, 0], atol=1e-5)
    np.testing.assert_allclose(
        rates.predict(counts.assign(years=6)), 3 * plain.predict(), rtol=1e-4
    )
    data = simulate("normal", n=200)
    plain = fit("y ~ w + z", data)
    moved = fit("y ~ w + z", data, offset="z", offset_disp=1.0, var_weights=10.0)
    np.testing.assert_allclose(moved.params - plain.params, [0, 0, -1, np.log(10) - 1], atol=1e-5)
    for which in "mean", "var":
        np.testing.assert_allclose(
            moved.predict(data, which), plain.predict(which=which), atol=1e-5
        )
    with pytest.raises(TypeError, match="unknown keyword 'ofset'"):
        plain.predict(data, ofset=1)


def test_summary_and_the_missing_likelihood():
    data = simulate("normal", n=200).rename(columns={"z": "<b>_z"})
    result = fit("y ~ w + Q('<b>_z')", data)
    summary = result.summary()
    row = next(line for line in summary.as_text().splitlines() if line.startswith("w "))
    assert row.split()[1] == f"{result.params['w']:.4f}"
    assert row.split()[-1] == f"{result.params_naive['w']:.4f}"
    assert "<b>" not in summary.as_html() and r"\_z" in summary.as_latex()
    assert result.path is None and (result.df_model, result.df_resid) == (2, 196)
    np.testing.assert_allclose(result.resid + result.fittedvalues, data.y)
    for name in "llf", "aic", "bic":
        with pytest.raises(NotImplementedError, match="has no likelihood"):
            getattr(result, name)
    with pytest.raises(NotImplementedError, match="has no likelihood"):
        result.delta_bic()


def test_a_local_function_is_found_and_named_at_save_time(tmp_path):
    def square(values):
        return values**2

    data = simulate("normal", parabola, n=100)
    result = MeasurementErrorModel.from_formula(
        "y ~ w + square(w) + z", data, error_var={"w": 0.16}
    ).fit()
    pd.testing.assert_series_equal(copy.deepcopy(result).predict(data), result.fittedvalues)
    with pytest.raises(pickle.PicklingError, match="Cannot save 'square'"):
        result.save(tmp_path / "fit.pkl")
    assert not list(tmp_path.iterdir())


def test_saved_results_work_in_a_new_process(tmp_path):
    data = simulate("normal", parabola, n=300).assign(u=lambda d: np.exp(d.u))
    results = [
        fit("y ~ w + bs(t, df=3) + g + np.log(u) | z", data, working_density=stats.t(5)),
        model("y ~ w + g + np.log(u)", data, smooth="t", varying=["z"]).fit_regularized(),
    ]
    for at, result in enumerate(results):
        result.save(tmp_path / f"{at}.pkl", remove_data=True)
        assert b"pandas" not in (tmp_path / f"{at}.pkl").read_bytes()
    script = (
        "import pickle\n"
        "for at in 0, 1:\n"
        "    result = pickle.load(open(f'{at}.pkl', 'rb'))\n"
        f"    print(result.summary(), result.predict({data.head(3).to_dict('list')}).tolist())\n"
    )
    printed = subprocess.run(
        [sys.executable, "-X", "utf8", "-c", script], cwd=tmp_path, capture_output=True, check=True
    ).stdout.decode()
    assert printed.replace("\r", "") == "".join(
        f"{result.summary()} {result.predict(data.head(3)).tolist()}\n" for result in results
    )
    restored = pickle.loads(pickle.dumps(results[1]))
    pd.testing.assert_frame_equal(restored.path.table, results[1].path.table)
    pd.testing.assert_frame_equal(restored.theta("z"), results[1].theta("z"))
    assert_same(restored.refit(), results[1].refit(), 1e-10)
    assert_same(pickle.loads(pickle.dumps(results[0].model)).fit(), results[0], 1e-10)


def test_remove_data_leaves_no_rows():
    sizes = []
    for n in 200, 2000:
        data = simulate("normal", n=n).assign(variance=0.16, secret="sentinel")
        built = model("y ~ w + g", data, variance="variance", smooth="t")
        result = built.fit()
        expected = result.predict(data.head())
        result.remove_data()
        stored = pickle.dumps(result)
        assert b"sentinel" not in stored and data.w.to_numpy()[7].tobytes() not in stored
        pd.testing.assert_series_equal(result.predict(data.head()), expected)
        assert len(built.endog) == n
        sizes.append(len(stored))
    assert abs(sizes[1] - sizes[0]) < 50
    for action in result.predict, result.refit, result.model.fit:
        with pytest.raises(ValueError, match="remove_data"):
            action()
