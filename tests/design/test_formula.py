"""The two-part formula, and the names that it may use."""

import json

import numpy as np
import pandas as pd
import patsy
import pytest

import jointdisp as jdm
from jointdisp.design import factors, part
from jointdisp.tools import limits

from ..support import assert_same_fit, fit, simulate


@pytest.fixture(name="frame")
def _frame():
    data = simulate("normal", n=120)
    return data.assign(h=np.resize(list("pq"), 120), k=np.arange(120) % 4, b=data.u1 > 0)


@pytest.mark.parametrize(
    "side",
    [
        "x1 + g + x2:g + h",
        "0 + g + x1",
        "g * h * x1 - 1",
        "x1:g + x2 + g:h",
        "(x1 + x2 + g)**2 - x1:x2",
        "g / x1",
        "C(k, Sum) + C(g, Treatment('b')) + b",
        "C(k, Poly) + C(g, levels=['c', 'a', 'b']):x1",
        "bs(x1, df=4):h + cr(x2, df=3, constraints='center') + center(np.exp(center(z1)))",
        "-1 + x1 + (1 + x2)",
        "x1 + (x2 - 1)",
        "I(x1 > 0) + I(k | 1) + np.where(g == 'a', x1, -1.5e-1)",
        "pd.cut(x1, [-9, 0, 1, 9]) + np.column_stack([x2, x2**2])",
    ],
)
def test_designs_are_those_of_patsy(frame, side):
    expected = patsy.dmatrix(side, frame)
    model = jdm.from_formula(f"y ~ {side} | {side}", frame)
    names = expected.design_info.column_names
    assert model.exog_names == names + [f"disp.{name}" for name in names]
    np.testing.assert_allclose(model.exog, expected, atol=1e-14)
    params = np.linspace(-1, 1, 2 * len(names))
    np.testing.assert_allclose(
        model.predict(params, frame[5:9]), expected[5:9] @ params[: len(names)]
    )


def test_dot(frame):
    data = (
        frame[["y", "x1", "g", "u1", "z1"]].assign(w=1.0 + frame.k).rename(columns={"u1": "año 2"})
    )
    model = jdm.from_formula(
        'np.exp(y) ~ . - z1 | . - g - Q("año 2") + x1:z1', data, var_weights="w"
    )
    assert model.exog_names == [
        "Intercept",
        "g[T.b]",
        "g[T.c]",
        "x1",
        "Q('año 2')",
        "disp.Intercept",
        "disp.x1",
        "disp.z1",
        "disp.x1:z1",
    ]
    assert jdm.from_formula("y ~ I(u1**2)", frame).fit_regularized(keep="I(u1**2)").selected.all()
    assert model.fit_regularized(keep="año 2").selected["Q('año 2')"]
    assert jdm.from_formula("y ~ (.)**2", frame[["y", "x1", "x2"]]).exog_names[:-1] == [
        "Intercept",
        "x1",
        "x2",
        "x1:x2",
    ]
    assert (
        jdm.from_formula("y ~ .", frame[["y", "x1"]].rename(columns={"x1": 7}))
        .fit()
        .predict({7: [0]})
        .notna()
        .all()
    )


def test_thousands_of_terms():
    data = pd.DataFrame(np.random.default_rng(0).standard_normal((20, 1201))).add_prefix("x")
    for side in ".", "(.)", " + ".join(data.columns[1:]):
        np.testing.assert_array_equal(
            jdm.from_formula(f"x0 ~ {side}", data).exog[:, 1:], data.iloc[:, 1:]
        )


def test_bars_in_code_and_names_do_not_split(frame):
    model = jdm.from_formula(
        "y ~ Q('a|b~') + I(b | (x1 > 1)) | z1", frame.assign(**{"a|b~": frame.x2})
    )
    assert model.exog.shape[1] == 3 and model.exog_disp.shape[1] == 2


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("x1 + x2", "exactly one '~'"),
        ("y ~ x1 | z1 | x2", "may have one '\\|'"),
        ("y ~ x1 |", "empty dispersion part"),
        ("~ x1", "empty response"),
        ("y ~ x1 + | z1", "sign with no term"),
        ("y ~ np.log(x1", "unclosed '\\('"),
        ("y ~ x1 + (1 | g)", r"write re\(g\)"),
        ("y ~ x1 x2", "Join terms with"),
        ("y ~ x1^2", "I\\(x\\*\\*2\\)"),
        ("y ~ `x 1`", "Q\\('my column'\\)"),
        ("y ~ X1", "'X1', which is not a column.*Did you mean 'x1'"),
        ("y ~ . - x9", "removes 'x9'"),
        ("y ~ log(x1)", "Write np.log"),
        ("y ~ x1 | offset(z1)", "offset_disp="),
        ("y + x1 ~ x2", "one column or expression"),
        ("y ~ y + x1", "also a covariate"),
        ("g ~ x1", "'g' must be numeric"),
        ("bs(y, df=3) ~ x1", "3 columns"),
        ("y ~ x1 * * x2", "Cannot read"),
        ("y ~ C(g, Treatment('z'))", "Its levels are"),
        ("y ~ np.log(g)", "Cannot evaluate 'np.log\\(g\\)'"),
    ],
)
def test_malformed_formulas(frame, formula, words):
    with pytest.raises(ValueError, match=words):
        jdm.from_formula(formula, frame)


def test_callers_names_through_every_entry_point(frame):
    def squash(x):
        return np.tanh(x / width)

    width, C, extra = 2.0, "not patsy's", frame.u2.to_numpy()  # noqa: F841
    formula = "y ~ squash(x1) + C(g) + extra | squash(z1)"
    expected = fit("y ~ np.tanh(x1 / 2) + g + u2 | np.tanh(z1 / 2)", frame)

    def one_level_down():
        return jdm.from_formula(formula, frame, eval_env=1)

    for model in (
        jdm.from_formula(formula, frame),
        jdm.NormalModel.from_formula(formula, frame),
        jdm.from_formula(formula, frame, eval_env={"squash": squash, "extra": extra}),
        jdm.from_formula(formula, frame, eval_env=patsy.EvalEnvironment.capture()),
        one_level_down(),
    ):
        assert_same_fit(model.fit(), expected)


def test_prediction_needs_nothing_from_the_fitting_scope(frame):
    def fit_locally():
        knots = [0.0]
        result = jdm.from_formula("y ~ bs(x1, knots=knots)", frame.copy()).fit()
        knots[0] = 1.0
        return result

    result = fit_locally()
    np.testing.assert_allclose(result.predict(frame[["x1"]]), result.fittedvalues)
    with pytest.raises(ValueError, match="lower_bound"):
        result.predict({"x1": [99.0]})


def test_columns_named_like_builtins(frame):
    data = frame.rename(columns={"x1": "C", "x2": "scale", "z1": "I"})
    assert_same_fit(
        fit("y ~ C + scale + C(g) | np.square(I)", data), fit("y ~ x1 + x2 + g | I(z1**2)", frame)
    )


def test_subset(frame):
    expected = fit(
        "y ~ center(x1) + g", frame[frame.g != "a"], var_weights=(1.0 + frame.k)[frame.g != "a"]
    )
    for subset in frame.g != "a", (frame.g != "a").to_numpy(), frame.index[frame.g != "a"]:
        assert_same_fit(
            fit("y ~ center(x1) + g", frame, subset=subset, var_weights=1.0 + frame.k.to_numpy()),
            expected,
        )


def test_colliding_names_are_refused(frame):
    with pytest.raises(ValueError, match="Two coefficients would be named 'disp.x1'"):
        jdm.NormalModel(frame.y, frame[["x2"]].set_axis(["disp.x1"], axis=1), frame[["x1"]])
    with pytest.raises(ValueError, match="several columns named 'x1'"):
        jdm.from_formula("y ~ x1", frame.rename(columns={"x2": "x1"}))


def test_limits_are_checked_before_allocating(monkeypatch):
    n = 3 * limits.MAX_FACTOR_LEVELS
    data = pd.DataFrame({"y": np.sin(np.arange(n)), "id": [f"p{at // 2}" for at in range(n)]})
    with pytest.raises(ValueError, match="'id' has 3,000 levels.*identifier.*'. - id'"):
        jdm.from_formula("y ~ . | .", data)
    with pytest.raises(ValueError, match="nearly one for each row"):
        jdm.from_formula("y ~ .", data[:400:2])
    monkeypatch.setattr(factors, "MAX_FACTOR_LEVELS", 10**6)
    monkeypatch.setattr(part, "MAX_DESIGN_CELLS", 10**5)
    with pytest.raises(ValueError, match="With 'id' the design has 600 rows"):
        jdm.from_formula("y ~ id", data[:600])
    monkeypatch.setattr("jointdisp.models.joint.MAX_DENSE_COEFFICIENTS", 10)
    with pytest.raises(ValueError, match="at most 10 parameters"):
        jdm.from_formula("y ~ id", data[:40]).fit()


@pytest.mark.parametrize("name", ["a|b", "it's ~ (so", 'say "#"', "ends in \\", "\\'|"])
def test_signs_in_a_quoted_name_are_not_the_formulas(frame, name):
    renamed = frame.rename(columns={"x1": name})
    for quoted in {repr(name), json.dumps(name)}:
        assert_same_fit(fit(f"y ~ Q({quoted}) | z1", renamed), fit("y ~ x1 | z1", frame))
