"""Whatever pandas read gives the fit of the clean frame, or a clear message."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import jointdisp as jdm
from jointdisp.exceptions import ValueWarning

from ..support import assert_same_fit, fit, simulate

FORMULA = "y ~ x1 + k + g + b | center(z1) + C(k)"


@pytest.fixture(name="clean")
def _clean():
    data = simulate("negative_binomial", n=200, level=0.0)
    return data.assign(k=np.arange(200) % 3, b=data.u1 > 0)


def with_dtypes(**dtypes):
    return lambda data: data.astype(dtypes)


VARIANTS = {
    "nullable": lambda data: data.convert_dtypes(),
    "arrow": lambda data: data.convert_dtypes(dtype_backend="pyarrow"),
    "object": lambda data: data.astype(object),
    "category": with_dtypes(g="category", k="int8"),
    "arrow string": with_dtypes(g="string[pyarrow]", y="Int64", k="uint8"),
    "unused category": lambda data: data.assign(g=pd.Categorical(data.g, ["0", "a", "b", "c"])),
    "sparse": with_dtypes(x1="Sparse[float]"),
    "duplicate index": lambda data: data.set_axis(np.zeros(len(data), dtype=int)),
    "multi-level index": lambda data: data.set_index(["g", "u2"], drop=False),
    "dates as index": lambda data: data.set_axis(
        pd.date_range("2020", periods=len(data), tz="UTC")
    ),
    "dict of arrays": lambda data: {name: column.to_numpy() for name, column in data.items()},
    "dict of lists": lambda data: data.to_dict("list"),
    "polars": lambda data: pytest.importorskip("polars").DataFrame(data.to_dict("list")),
    "records": lambda data: data.to_records(),
}


@pytest.mark.parametrize("variant", VARIANTS.values(), ids=VARIANTS)
def test_other_containers_and_dtypes(clean, variant):
    expected, result = (
        fit(FORMULA, data, "negbin", offset="u2") for data in (clean, variant(clean))
    )
    assert_same_fit(result, expected)
    assert result.params.index.equals(expected.params.index)
    for fitted, new in (result, clean), (expected, variant(clean)):
        np.testing.assert_allclose(fitted.predict(new, which="var"), expected.predict(which="var"))
    np.testing.assert_allclose(
        result.get_margeff("var").margeff, expected.get_margeff("var").margeff
    )


@pytest.mark.parametrize("variant", ["nullable", "arrow", "object", "category"])
def test_rows_are_dropped_once_across_everything(clean, variant):
    data = VARIANTS[variant](clean.assign(w=1 + clean.u2**2))
    data = data.astype({"k": "Int8", "b": "boolean"}) if variant == "category" else data
    for row, column in enumerate(["y", "x1", "k", "g", "b", "z1", "w", "u1"]):
        data.loc[row, column] = None
    result = fit(FORMULA, data, "negbin", var_weights="w")
    expected = fit(FORMULA, clean[7:], "negbin", var_weights=1 + clean.u2**2)
    assert_same_fit(result, expected)
    assert result.params.index.equals(expected.params.index)
    assert list(result.resid.index) == list(range(7, 200))
    assert "7 rows with missing values dropped" in str(result.summary())
    with pytest.raises(ValueError, match="'y' is missing in 1 row \\(row 0\\).*missing='drop'"):
        jdm.from_formula(FORMULA, data, missing="raise")


@pytest.mark.parametrize("term", ["standardize(z1)", "center(z1)", "bs(z1, df=3)", "g"])
def test_transforms_learn_from_complete_rows(term):
    data = simulate("normal", n=30)
    data.loc[4, ["x1", "z1", "g"]] = np.nan, 50.0, "only here"
    data.loc[9, ["z1", "g"]] = np.nan
    assert_same_fit(fit(f"y ~ {term} | x1", data), fit(f"y ~ {term} | x1", data.drop([4, 9])))


def test_arrays_with_nullable_and_boolean_columns(clean):
    design = sm.add_constant(clean[["x1", "b"]].astype(float))
    messy = design.astype({"x1": "Float64", "b": bool})
    messy.loc[3, "x1"] = pd.NA
    result = jdm.NegativeBinomialModel(clean.y.astype("Int64"), messy, messy, missing="drop").fit()
    assert_same_fit(
        result, jdm.NegativeBinomialModel(clean.y.drop(3), design.drop(3), design.drop(3)).fit()
    )
    with pytest.raises(ValueError, match="'x1' is missing"):
        jdm.NegativeBinomialModel(clean.y, messy)
    with pytest.raises(ValueError, match="different indexes"):
        jdm.NegativeBinomialModel(clean.y[::-1], design)
    with pytest.raises(ValueError, match="'g' must be numeric"):
        jdm.NegativeBinomialModel(clean.y, clean[["x1", "g"]])
    masked = np.ma.masked_array(clean.y, mask=clean.index == 3)
    assert jdm.NegativeBinomialModel(masked, design.to_numpy(), missing="drop").nobs == 199


def test_series_options_are_aligned_by_index(clean):
    weights = 1 + clean.u2**2
    assert_same_fit(
        fit(FORMULA, clean, var_weights=weights[::-1]), fit(FORMULA, clean, var_weights=weights)
    )


def test_narrow_integers_do_not_overflow(clean):
    data = clean.assign(age=(20 + np.arange(200) % 90).astype("int8"), big=np.arange(200) * 10**7)
    np.testing.assert_allclose(
        jdm.from_formula("y ~ I(age**2) + I(big**3)", data).exog[-1], [1, 39**2, 199e7**3]
    )


def test_boolean_response(clean):
    assert fit("b ~ 1", clean).params["Intercept"] == pytest.approx(clean.b.mean())


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ np.log(x1)", r"'np.log\(x1\)' is NaN in \d+ rows"),
        ("y ~ 1 | np.log(k)", r"'np.log\(k\)' is infinite in 67 rows \(the first is row 0\)"),
        ("np.log(y) ~ 1", r"'np.log\(y\)' is infinite"),
        ("y ~ u2", r"'u2' is infinite in 1 row \(row 8\)"),
        ("y ~ center(u2)", r"'u2' is infinite in 1 row \(row 8\)"),
        ("y ~ pd.cut(x1, [0, 1])", "gives no level"),
        ("y ~ when", "'when' holds dates.*dt.days"),
        ("y ~ day", "'day' holds dates"),
        ("y ~ text_day", "'text_day' holds dates"),
        ("y ~ I(when - when.min())", "holds dates"),
        ("y ~ x1 + empty", "No complete row.*'empty' is missing in 200 of 200"),
    ],
)
def test_unusable_values_are_named(clean, formula, words):
    when = pd.date_range("2020", periods=200)
    data = clean.assign(when=when, day=when.date, text_day=when.strftime("%d/%m/%Y"), empty=None)
    data.loc[8, "u2"] = np.inf
    with pytest.raises(ValueError, match=words):
        jdm.from_formula(formula, data)


def test_dates_work_through_expressions(clean):
    data = clean.assign(when=pd.date_range("2020", periods=200))
    result = fit("y ~ when.dt.day_of_year + C(when.dt.quarter)", data)
    np.testing.assert_allclose(result.predict(data[150:]), result.fittedvalues[150:])


def test_numbers_stored_as_text_are_converted_with_a_warning(clean):
    data = clean.assign(x1=clean.x1.map(" {!r}".format).mask(clean.index == 0, ""))
    with pytest.warns(ValueWarning, match="'x1' is stored as text.*C\\(x1\\)") as caught:
        assert_same_fit(fit(FORMULA, data), fit(FORMULA, clean[1:]))
    assert len(caught) == 1
    labels = clean.assign(k=clean.k.astype(str))
    assert_same_fit(result := fit("y ~ C(k)", labels), fit("y ~ C(k)", clean))
    assert result.predict({"k": ["1"]}).iloc[0] == pytest.approx(result.fittedvalues[1])
    assert_same_fit(fit("y ~ I(k == '1')", labels), fit("y ~ I(k == 1)", clean))
    with (
        pytest.raises(ValueError, match="both as numbers and as labels"),
        pytest.warns(ValueWarning),
    ):
        fit("y ~ k + I(k == '1')", labels)


@pytest.mark.parametrize(
    ("pattern", "offender"), [("{}%", "0%"), ("${}", "\\$0"), ("{},5", "0,5"), ("0{}", "00")]
)
def test_formatted_numbers_are_refused(clean, pattern, offender):
    data = clean.assign(k=clean.k.map(pattern.format))
    with pytest.raises(ValueError, match=f"'k' is stored as text.*'{offender}'.*C\\(k\\)"):
        jdm.from_formula("y ~ k", data)
    assert_same_fit(fit("y ~ C(k)", data), fit("y ~ C(k)", clean))


def test_files_read_with_the_wrong_options(clean):
    commas = pd.read_csv(io.StringIO(clean.to_csv(sep=";", decimal=",")), sep=";")
    with pytest.raises(ValueError, match="'y' is stored as text.*decimal=','"):
        jdm.from_formula("y ~ x1", commas)
    with pytest.raises(ValueError, match="'x1'.*'n/a'.*na_values"):
        jdm.from_formula(
            "y ~ x1", clean.assign(x1=clean.x1.astype(object).mask(clean.index > 50, "n/a"))
        )
    with pytest.warns(ValueWarning, match="surrounding spaces"):
        jdm.from_formula("y ~ g", clean.assign(g=clean.g.mask(clean.index < 5, "a ")))


@pytest.mark.parametrize("template", ["y ~ {} | z1", "y ~ z1 | {}", "y ~ {0} | {0}"])
@pytest.mark.parametrize(
    ("terms", "extra"),
    [("on", "off"), ("x1 + x2", "total"), ("x1", "fixed"), ("x1", "zero"), ("x1", "one_level")],
)
def test_aliased_columns_are_dropped_with_one_warning(clean, template, terms, extra):
    data = clean.assign(
        on=1.0 * clean.b,
        off=1.0 - clean.b,
        total=clean.x1 / 3 + 1e5 * clean.x2 + 7,
        fixed=0.1,
        zero=0,
        one_level="a",
    )
    with pytest.warns(ValueWarning, match=f"Dropped '(disp.)?{extra}'") as caught:
        result = fit(template.format(f"{terms} + {extra}"), data)
    assert len(caught) == 1 and extra in str(result.summary())
    assert_same_fit(result, fit(template.format(terms), data))
    np.testing.assert_allclose(result.predict(data, which="var"), result.predict(which="var"))


def test_aliased_columns_of_arrays_and_of_wide_data(clean):
    design = np.c_[clean.x1, np.ones(200), 2 * clean.x1 + 1]
    with pytest.warns(ValueWarning, match="Dropped 'x2'"):
        result = jdm.NormalModel(clean.y, design).fit()
    np.testing.assert_allclose(result.predict(design), result.fittedvalues)
    wide = pd.DataFrame(np.random.default_rng(0).standard_normal((20, 60))).add_prefix("x")
    with pytest.warns(ValueWarning, match="Dropped 'twin', 'flat':"):
        jdm.from_formula("x0 ~ .", wide.assign(twin=3 - 2 * wide.x7, flat=5))


def test_angles_in_degrees_get_a_warning():
    data = simulate("vonmises")
    with pytest.warns(ValueWarning, match="'y' reaches.*degrees.*deg2rad"):
        jdm.from_formula("y ~ x1", data.assign(y=np.rad2deg(data.y)), "vonmises")
