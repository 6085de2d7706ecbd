"""The model classes: options, fitting and the statistics of the results."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.base.model import GenericLikelihoodModel

import jointdisp as jdm
from jointdisp.exceptions import ConvergenceWarning

from ..support import FORMULA, assert_same_fit, fit, required, simulate


@pytest.mark.needs("has_dispersion")
def test_arrays_and_formula_agree(family, data):
    model = jdm.from_formula(FORMULA, data, family)
    assert isinstance(model, jdm.JointModel) and isinstance(model, GenericLikelihoodModel)
    designs = sm.add_constant(data[["x1", "x2"]]), sm.add_constant(data[["z1", "x1"]])
    assert_same_fit(model.fit(), type(model)(data.y, *designs, **required(family)).fit())
    assert_same_fit(model.fit(), type(model).from_formula(FORMULA, data, **required(family)).fit())


@pytest.mark.needs("has_level")
def test_array_names_and_a_constant_in_any_place(family, data):
    cls = type(jdm.from_formula(FORMULA, data, family))
    result = cls(
        data.y.to_numpy(), np.c_[data.x1, np.full(400, 2.0), data.x2], **required(family)
    ).fit()
    assert list(result.params.index[:4]) == ["x1", "const", "x2", "disp.const"]
    plain = fit("y ~ x1 + x2", data, family)
    assert result.llf == pytest.approx(plain.llf)
    assert result.params["const"] == pytest.approx(plain.params["Intercept"] / 2)


def test_no_constant_is_added():
    data = simulate("normal")
    result = jdm.NormalModel(data.y, data[["x1"]], data[["z1"]]).fit()
    assert list(result.params.index) == ["x1", "disp.z1"]
    assert (result.df_model, result.aic) == (2, pytest.approx(4 - 2 * result.llf))
    assert np.isnan(result.llr_pvalue)


@pytest.mark.parametrize(
    ("spelling", "cls"),
    [
        ("Gaussian", jdm.NormalModel),
        ("Inverse Gaussian", jdm.InverseGaussianModel),
        ("lognormal-mean", jdm.LogNormalMeanModel),
        ("von_mises", jdm.VonMisesModel),
    ],
)
def test_spellings(spelling, cls):
    assert type(jdm.from_formula("y ~ x1", simulate("beta"), spelling)) is cls


def test_unknown_names_list_the_known_ones():
    data = simulate("gamma")
    with pytest.raises(ValueError, match="'gama'.*Did you mean 'gamma'.*negative_binomial"):
        jdm.from_formula(FORMULA, data, "gama")
    with pytest.raises(ValueError, match="link_disp 'lg'.*identity"):
        jdm.from_formula(FORMULA, data, link_disp="lg")
    model = jdm.from_formula(FORMULA, data)
    with pytest.raises(ValueError, match="'ridge'.*smooth_l0, scad"):
        model.fit_regularized("ridge")
    with pytest.raises(ValueError, match="'HC9'.*HC3"):
        model.fit(cov_type="HC9")
    with pytest.raises(ValueError, match="'scale'.*dispersion"):
        model.fit().predict(which="scale")


def test_unknown_keywords_raise():
    data = simulate("normal")
    model = jdm.from_formula(FORMULA, data)
    for call in (
        lambda: jdm.NormalModel(data.y, data.x1, ofset=1),
        lambda: jdm.from_formula(FORMULA, data, ofset=1),
        lambda: model.fit(ofset=1),
        lambda: model.fit_regularized(ofset=1),
        lambda: model.fit().predict(data, ofset=1),
        lambda: model.fit(cov_type="HC0", cov_kwds={"ofset": 1}),
    ):
        with pytest.raises(TypeError, match="ofset"):
            call()
    with pytest.raises(TypeError, match="freq_weights.*var_weights"):
        jdm.from_formula(FORMULA, data, weights="u1")
    with pytest.raises(TypeError, match="'df'"):
        jdm.from_formula(FORMULA, data, df=3)


@pytest.mark.parametrize(
    ("name", "values", "words"),
    [
        *[(name, [0.0, 1.0], "between 0 and 1.*2 rows.*n - 1") for name in ("beta", "simplex")],
        *[
            (name, [0.0], "above 0.*1 row.*tweedie")
            for name in ("gamma", "inverse_gaussian", "lognormal")
        ],
        ("negative_binomial", [-1.0, 2.5], "count.*2 rows.*exposure"),
        ("tweedie", [-0.1], "0 or above"),
    ],
)
def test_response_outside_the_support(name, values, words):
    data = simulate(name).rename(columns={"y": "outcome"})
    data.loc[5 : 4 + len(values), "outcome"] = values
    with pytest.raises(ValueError, match=words) as caught:
        jdm.from_formula("outcome ~ x1", data, name)
    assert "'outcome'" in str(caught.value) and "row 5" in str(caught.value)


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("t", {"df": 0}, "df must be"),
        ("tweedie", {"power": 2}, "between 1 and 2"),
        ("normal", {"exposure": 2.0}, "needs link='log'"),
        ("gamma", {"exposure": "x1"}, r"exposure \(x1\) is zero or negative"),
        ("gamma", {"freq_weights": "x1"}, "is negative"),
        ("gamma", {"var_weights": "nope"}, "no column 'nope'"),
        ("gamma", {"freq_weights": 1 / 400}, "freq_weights sum to 1"),
        ("gamma", {"subset": np.arange(400) % 2}, "0s and 1s"),
        ("gamma", {"offset": [1, 2]}, "2 values but the data have 400 rows"),
        ("gamma", {"link_disp": "logit"}, "would bound the dispersion"),
        ("vonmises", {"link": "log"}, "does not suit angles"),
    ],
)
def test_bad_options(name, options, words):
    with pytest.raises(ValueError, match=words):
        jdm.from_formula(FORMULA, simulate(name), name, **options)


@pytest.mark.needs("has_level")
def test_offsets_belong_to_their_own_part(family, data):
    plain, shifted = fit(FORMULA, data, family), fit(FORMULA, data, family, offset_disp=2)
    np.testing.assert_allclose(
        plain.params - shifted.params, 2 * (plain.params.index == "disp.Intercept"), atol=1e-6
    )
    sloped = fit(FORMULA, data, family, offset=0.2 * data.x2)
    np.testing.assert_allclose(
        plain.params - sloped.params, 0.2 * (plain.params.index == "x2"), atol=1e-6
    )
    assert shifted.llf == pytest.approx(plain.llf) and sloped.llf == pytest.approx(plain.llf)


def test_frequency_weights_are_repeated_rows(family):
    data = simulate(family, n=150)
    data["times"] = np.random.default_rng(0).integers(0, 4, 150)
    weighted = jdm.from_formula(FORMULA, data, family, freq_weights="times")
    repeated = jdm.from_formula(FORMULA, data.loc[data.index.repeat(data.times)], family)
    for call in ("fit", "fit_regularized"):
        first, second = getattr(weighted, call)(), getattr(repeated, call)()
        assert_same_fit(first, second, rtol=1e-5)
        assert (first.nobs, first.bic) == (second.nobs, pytest.approx(second.bic))
    assert "frequency weight 0 dropped" in str(first.summary())


@pytest.mark.needs("has_level")
def test_variance_weights_divide_the_dispersion(family, data):
    weights = np.exp(0.3 * data.u1)
    weighted = fit(FORMULA, data, family, var_weights=weights)
    assert_same_fit(weighted, fit(FORMULA, data, family, offset_disp=-np.log(weights)))
    tenfold = fit(FORMULA, data, family, var_weights=10 * weights)
    expected = np.log(10) * (weighted.params.index == "disp.Intercept")
    np.testing.assert_allclose(tenfold.params - weighted.params, expected, atol=1e-6)


def test_dispersion_is_on_the_variance_scale():
    z = np.tile([-1.0, 1.0], 50)
    data = pd.DataFrame({"y": np.r_[z, 3 * z], "g": np.repeat(["a", "b"], 100)})
    assert fit("y ~ 1 | g", data).params["disp.g[T.b]"] == pytest.approx(np.log(9))


@pytest.mark.needs("has_dispersion")
def test_null_model_has_two_intercepts(family, data):
    result, null = (fit(f, data, family, offset_disp="u1") for f in (FORMULA, "y ~ 1"))
    assert result.llnull == pytest.approx(null.llf)
    assert (result.llr, result.llr_pvalue, 4) == pytest.approx(result.compare_lr_test(null))


@pytest.mark.parametrize("method", ["bfgs", "lbfgs", "nm", "powell", "cg", "ncg"])
def test_statsmodels_optimizers(method):
    model = jdm.from_formula(
        "y ~ x1 | z1", simulate("gamma").assign(x1=lambda d: d.x1 * 1e4), "gamma"
    )
    result, newton = model.fit(method=method), model.fit()
    assert result.converged
    assert (np.abs(result.params - newton.params) < 0.02 * newton.bse).all()


def test_poor_starting_values():
    data = simulate("negative_binomial", n=100).assign(y=lambda d: 1000 * d.y + 7)
    model = jdm.from_formula(FORMULA, data, "negbin")
    for start in ([0, 0, 0, 0, 0, 0], [20, -3, 3, -15, 2, 2], [-5, 1, 1, 8, 0, 0]):
        result = model.fit(start_params=start)
        assert_same_fit(result, model.fit(), rtol=1e-5)
        assert np.abs(model.score(result.params)).max() < 1e-6


def test_a_fit_that_does_not_converge_warns_once_and_says_so():
    model = jdm.from_formula(FORMULA, simulate("gamma"), "gamma")
    with pytest.warns(ConvergenceWarning, match="limit of 1 iteration") as caught:
        result = model.fit(maxiter=1)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert not result.converged and "did not converge" in str(result.summary())


def test_many_rows_are_summed_in_blocks_without_change():
    data = simulate("gamma", n=500)
    tiled = pd.concat([data] * 130, ignore_index=True).sample(frac=1, random_state=0)
    for method in ("fit", "fit_regularized"):
        many = getattr(jdm.from_formula(FORMULA, tiled, "gamma"), method)(cov_type="HC1")
        few = getattr(jdm.from_formula(FORMULA, data, "gamma", freq_weights=130), method)(
            cov_type="HC1"
        )
        assert_same_fit(many, few, rtol=1e-5)


def test_fitting_changes_neither_model_nor_data():
    data = simulate("gamma")
    data.loc[3, "x1"] = np.nan
    before = data.copy()
    model = jdm.from_formula(FORMULA, data, "gamma")
    public = {name: repr(value) for name, value in vars(model).items() if name[0] != "_"}
    first = model.fit()
    model.fit_regularized("lasso", cov_type="HC3").remove_data()
    pd.testing.assert_frame_equal(data, before)
    assert {name: repr(value) for name, value in vars(model).items() if name[0] != "_"} == public
    data.loc[:, ["y", "x1", "z1"]] = 1.0
    assert model.fit().params.equals(first.params)


def test_import_does_not_load_matplotlib():
    code = "import sys, jointdisp; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
