"""Formulas and data that could give a wrong number in silence."""

import functools
import io
import pickle
import time

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from scipy import stats

import jointdisp as jdm
from jointdisp.exceptions import ValueWarning

from ..support import assert_same_fit, fit, simulate


@pytest.fixture(name="frame")
def _frame():
    return simulate("normal", n=120).assign(t=np.resize([0, 1], 120))


def assert_as_ols(formula, data, **names):
    result = fit(formula, data, eval_env=names)
    environment = patsy.EvalEnvironment([names, {"np": np}])
    expected = sm.OLS(*patsy.dmatrices(formula, data, environment)).fit()
    assert result.nobs == expected.nobs
    np.testing.assert_allclose(result.params[:-1], expected.params, atol=1e-6)
    return result


@pytest.mark.parametrize("hole", [None, "y", "x1"])
@pytest.mark.parametrize(
    "term",
    ["I(u1 * s.x1)", "I(u1 - s.groupby('g').x1.transform('mean'))", "times_x2(u1)", "s['x1']"],
)
def test_other_frames_pair_by_label(frame, term, hole):
    s = frame.sort_values("z1")
    if hole:
        s.loc[[3, 50], hole] = np.nan
    assert_as_ols(f"y ~ {term}", s, s=s, times_x2=lambda u: u * s.x2)


def test_rows_in_another_order_are_aligned_or_refused(frame):
    s = frame.sort_values("z1")
    names = {"d": frame, "s": s, "f": lambda u: u * frame.x1, "wrap": lambda u: pd.Series(u.values)}
    expected = fit("y ~ I(u1 * x1)", s)
    assert_same_fit(fit("y ~ I(u1 * d.x1)", s, eval_env=names), expected)
    assert_same_fit(fit("y ~ I(u1 * s.x1)", s.to_dict("list"), eval_env=names), expected)
    assert_same_fit(fit("y ~ wrap(u1 * x1)", s, eval_env=names), expected)
    prices = {"prices": pd.Series({"a": 1.0, "b": 4.0, "c": 2.0})}
    assert_same_fit(*(fit(f, s, eval_env=prices) for f in ("y ~ prices[g]", "y ~ g.map(prices)")))
    with pytest.raises(ValueError, match="depends on the other rows"):
        fit("y ~ I(u1 * s.x1)", s, eval_env=names).predict(s[:3])
    with pytest.raises(ValueError, match="index differs"):
        fit("y ~ f(u1)", s, eval_env=names)


@pytest.mark.parametrize(
    "side",
    ["x1.fillna(0) + x1.isna()", "np.nan_to_num(x1)", "g.fillna('z')", "bs(x1.fillna(x2), df=3)"],
)
def test_terms_that_fill_missing_values_keep_their_rows(frame, side):
    frame.loc[:19, ["x1", "g"]] = np.nan
    result = pickle.loads(pickle.dumps(assert_as_ols(f"y ~ {side}", frame)))
    assert result.nobs == 120
    np.testing.assert_allclose(result.predict(frame[:2]), result.fittedvalues[:2])
    for at in "overall", "median":
        assert np.isfinite(result.get_margeff(at=at).margeff).all()


def test_a_comparison_with_a_missing_value_gets_a_warning(frame):
    frame.loc[:19, "x1"] = np.nan
    with pytest.warns(ValueWarning, match="20 rows.*input is missing"):
        assert_as_ols("y ~ I(x1 > 0)", frame)
    assert assert_as_ols("y ~ I(x1 > 0) + x1", frame).nobs == 100


@pytest.mark.parametrize(
    "code",
    ["g.astype('category').cat.codes", "g == g.mode()[0]", "pd.factorize(g)[0]", "g.duplicated()"],
)
@pytest.mark.parametrize("hidden", [False, True])
def test_terms_across_rows_are_refused_in_every_sample(frame, code, hidden):
    names = {"f": eval(f"lambda g: {code}")}
    for labels in ["a"] * 110 + ["b"] * 10, ["b"] * 10 + ["a"] * 110:
        result = fit(
            "y ~ f(g)" if hidden else f"y ~ I({code})", frame.assign(g=labels), eval_env=names
        )
        with pytest.raises(ValueError, match="depends on the other rows"):
            result.predict({"g": ["b"]})


def test_a_summary_that_the_sample_never_needed_is_refused(frame):
    with pytest.raises(ValueError, match="depends on the other rows"):
        fit("y ~ x1.fillna(x1.mean())", frame).predict(frame)


@pytest.mark.parametrize("term", ["g.cat.codes", "I(g > 'c')", "np.max([x1, x2], 0)"])
def test_terms_within_rows_predict(frame, term):
    result = fit(f"y ~ {term}", frame.assign(g=pd.Categorical(frame.g, list("cab"), True)))
    for row in range(4):
        new = frame[row : row + 1].astype({"g": "category"})
        assert result.predict(new)[row] == pytest.approx(result.fittedvalues[row])


@pytest.mark.parametrize("empty", ["a", "c"])
@pytest.mark.parametrize("factor", ["g", "C(g, Treatment('b'))", "C(g, Sum)"])
def test_an_empty_cell_cannot_be_estimated(frame, factor, empty):
    data = frame[(frame.g != empty) | (frame.t == 0)]
    with pytest.warns(ValueWarning, match="Dropped"):
        result = pickle.loads(pickle.dumps(fit(f"y ~ {factor} * C(t)", data)))
    new = pd.DataFrame({"g": list("aabbcc"), "t": [0, 1] * 3})
    means = data.groupby(["g", "t"]).y.mean().reindex(pd.MultiIndex.from_frame(new))
    for method in (
        result.predict,
        lambda new: result.get_prediction(new).predicted_mean,
        lambda new: result.get_distribution(new).mean(),
    ):
        with pytest.warns(ValueWarning, match="cannot be estimated.*1 row"):
            np.testing.assert_allclose(method(new), means, atol=1e-6)
    assert result.predict(new, which="dispersion").notna().all()
    with pytest.warns(ValueWarning, match="cannot be estimated"):
        effects = result.get_margeff().margeff
    assert effects.isna().tolist() == [empty == "a", True, True]


def test_rows_off_a_linear_relation_cannot_be_estimated(frame):
    data = frame.assign(const=1.0, total=frame.x1 + 1e4 * frame.x2 + 7)
    columns = ["const", "x1", "x2", "u1", "total"]
    with pytest.warns(ValueWarning, match="Dropped 'total'"):
        results = (
            fit("y ~ x1 + x2 + u1 + total", data),
            jdm.NormalModel(data.y, data[columns]).fit(),
        )
    new = data[columns][:3].assign(total=data.total[:3] + [0, 1, np.nan])
    for result in results:
        with pytest.warns(ValueWarning, match="cannot be estimated.*row 1.*'total'"):
            assert result.predict(new).isna().tolist() == [False, True, False]
        assert result.predict(new.drop(columns="total")).notna().all()
        with pytest.warns(ValueWarning, match="'x2' cannot be estimated"):
            assert result.get_margeff().margeff[["x2", "u1"]].isna().tolist() == [True, False]


@pytest.mark.parametrize("contrast", ["Treatment(1)", "Poly", "Sum(0)", "Diff"])
def test_unused_levels_under_a_contrast_by_position(frame, contrast):
    padded = frame.assign(g=pd.Categorical(frame.g, list("a0bc")))
    lost = frame.assign(g=frame.g.mask(frame.index == 0, "0"), y=frame.y.mask(frame.index == 0))
    for data in padded, lost:
        with pytest.warns(ValueWarning, match="unused level '0'"):
            jdm.from_formula(f"y ~ C(g, {contrast})", data)


def test_arrow_dictionaries_keep_their_order(frame):
    arrow = pytest.importorskip("pyarrow")
    column = pd.arrays.ArrowExtensionArray(arrow.array(pd.Categorical(frame.g, list("cab"))))
    assert jdm.from_formula("y ~ g", frame.assign(g=column)).exog_names[1:3] == ["g[T.a]", "g[T.b]"]


def test_powers(frame):
    for side in "x1 + x1**2", "x1 * x1", "1 | x1:x1":
        with pytest.warns(ValueWarning, match=r"I\(x1\*\*2\)"):
            jdm.from_formula(f"y ~ {side}", frame)
    with pytest.raises(ValueError, match=r"'poly'.*x \+ I\(x\*\*2\)"):
        jdm.from_formula("y ~ poly(x1, 2)", frame)


@pytest.mark.parametrize("twin", ["Café", "café.", "cafe\u0301", "café\u200b"])
def test_levels_that_look_alike(frame, twin):
    data = frame.assign(g=[twin] + ["café"] * 60 + ["A+"] * 30 + ["A-"] * 29)
    for term, dtype in ("g", object), ("g", "category"), ("C(g)", object):
        with pytest.warns(ValueWarning, match="stay distinct"):
            jdm.from_formula(f"y ~ {term}", data.astype({"g": dtype}))
    assert jdm.from_formula("y ~ g", data[1:]).exog.shape[1] == 3


def test_misread_files():
    for text, advice in ("Survey,,\ny,x,z\n1,2,3", "Unnamed: 1.*skiprows"), ("y;x\n1;2", "sep="):
        with pytest.raises(ValueError, match=f"not a column.*{advice}"):
            jdm.from_formula("y ~ x", pd.read_csv(io.StringIO(text)))


def test_subsets_from_polars(frame):
    data = pytest.importorskip("polars").DataFrame(frame.to_dict("list"))
    expected = fit("y ~ x1", frame[frame.x2 > 0])
    for subset in data["x2"] > 0, (data["x2"] > 0).arg_true():
        assert_same_fit(fit("y ~ x1", data, subset=subset), expected)


def test_every_time_zone_loads(frame):
    zones = pytest.importorskip("dateutil.tz")
    for zone in zones.gettz("Europe/Paris"), zones.tzutc(), zones.tzoffset("odd", 5400), "+02:00":
        data = frame.set_axis(pd.date_range("2020", periods=120, tz=zone))
        restored = pickle.loads(pickle.dumps(fit("y ~ x1", data)))
        assert [t.isoformat() for t in restored.resid.index] == [t.isoformat() for t in data.index]


def test_links_and_objects_in_variables_are_saved():
    data = simulate("beta", n=120)
    names = {
        "coding": patsy.Sum(),
        "others": [patsy.Treatment("b")],
        "spline": patsy.bs,
        "capped": functools.partial(np.minimum, 1.0),
    }
    formula = "y ~ C(g, coding) + spline(x1, df=3) + capped(x2) | C(g, others[0])"
    for distribution in stats.logistic, stats.t(4):
        link = sm.families.links.CDFLink(distribution)
        result = fit(formula, data, "beta", link=link, eval_env=names)
        restored = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(result))))
        assert restored.predict(data[:5], which="var").equals(result.predict(data[:5], which="var"))


def test_a_spline_beyond_its_range(frame):
    with pytest.raises(ValueError, match="defined from .* and 99 lies outside") as caught:
        fit("y ~ bs(x1, df=4)", frame).predict({"x1": [99.0]})
    assert "Patches" not in str(caught.value) and caught.value.__cause__ is None


NAMES = [f"x{at}" for at in range(40)]


@pytest.mark.parametrize(
    ("side", "nrows"),
    [
        ("bs(x0, df=100000)", 200_000),
        ("cr(x0, df=10**5)", 100),
        ("te(bs(x0, df=900), bs(x1, df=900))", 200_000),
        (f"({' + '.join(NAMES)})**6", 100),
        (" * ".join(NAMES), 100),
        (":".join(f"I({name} > 0)" for name in NAMES), 100),
    ],
    ids=range(6),
)
def test_huge_designs_are_refused_at_once(side, nrows):
    data = dict.fromkeys(["y", *NAMES], np.sin(np.arange(nrows)))
    start = time.process_time()
    with pytest.raises(ValueError, match="above the limit"):
        jdm.from_formula(f"y ~ {side}", data)
    assert time.process_time() - start < 1
