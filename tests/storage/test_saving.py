"""Saved results: plain data, whole, and readable by every later release."""

import copy
import io
import os
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import jointdisp as jdm
from jointdisp.results import saving
from jointdisp.storage import encoding

from ..support import FORMULA, WITH_NOISE, fit, required, simulate

RICH = "y ~ bs(x1, df=4) + np.log(size) + C(g, Sum) + pd.cut(x2, [-9, 0, 9]) | center(z1) + g + u1"
SAVED = Path(__file__).parents[1] / "saved"


def rich(family="gamma", n=200):
    data = simulate(family, n)
    return data.assign(size=np.exp(data.u2), firm=np.arange(n) % 20, secret="SENTINEL")


def assert_alike(restored, result, new):
    assert type(restored) is type(result) and str(restored.summary()) == str(result.summary())
    pd.testing.assert_frame_equal(restored.cov_params(), result.cov_params())
    pd.testing.assert_frame_equal(
        *(r.get_prediction(new).summary_frame() for r in (restored, result))
    )


KINDS = {
    "ml": lambda model: model.fit(cov_type="cluster", cov_kwds={"groups": "firm"}, use_t=True),
    "reml": lambda model: model.fit(reml=True),
    "smooth_l0": lambda model: model.fit_regularized(),
    "scad": lambda model: model.fit_regularized("scad", group=False),
    "refit": lambda model: model.fit_regularized("lasso", 0.05).refit(),
}


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_every_kind_of_result_comes_back_whole(kind, tmp_path):
    data = rich().set_index(["firm", "u2"], drop=False)
    result = kind(
        jdm.from_formula(
            RICH, data, "gamma", link_disp=sm.families.links.Power(0.1), exposure="size"
        )
    )
    result.save(tmp_path / "fit.pickle")
    for restored in (
        jdm.JointResults.load(tmp_path / "fit.pickle"),
        pickle.loads(pickle.dumps(result)),
        copy.deepcopy(result),
    ):
        assert_alike(restored, result, data[:5])
        pd.testing.assert_series_equal(restored.resid_pearson, result.resid_pearson)
        pd.testing.assert_frame_equal(
            *(r.get_margeff().summary_frame() for r in (restored, result))
        )
    restored = sm.load(tmp_path / "fit.pickle")
    pd.testing.assert_frame_equal(
        *(r.bootstrap(2, "pairs", seed=0).params for r in (restored, result))
    )
    np.testing.assert_allclose(restored.refit().bse, result.refit().bse)
    if result.path is not None:
        pd.testing.assert_frame_equal(restored.path.table, result.path.table)


def test_every_family_and_models_from_arrays(family, data):
    model = type(jdm.from_formula(FORMULA, data, family))(
        data.y, sm.add_constant(data[["x1", "x2"]]), **required(family)
    )
    result = pickle.loads(pickle.dumps(model)).fit()
    assert_alike(pickle.loads(pickle.dumps(result)), model.fit(), model.exog[:3])


def test_a_new_process_needs_no_imports(tmp_path):
    data = rich()
    result = jdm.from_formula(RICH, data, "gamma").fit_regularized(keep=["np.log(size)"])
    result.save(tmp_path / "fit.pickle", remove_data=True)
    new = data[:3].to_dict("list")
    code = "import pickle; r = pickle.load(open('fit.pickle', 'rb')); r.summary()"
    code += f"; print(*r.predict({new}, which='var'))"
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    np.testing.assert_allclose(list(map(float, printed.split())), result.predict(which="var")[:3])


def test_the_file_names_one_function_and_no_library():
    imported = []

    class Spy(pickle.Unpickler):
        def find_class(self, module, name):
            imported.append(f"{module}.{name}")
            return super().find_class(module, name)

    data = (
        rich()
        .astype({"g": "category"})
        .set_axis(pd.date_range("2020", periods=200, tz="Europe/Paris"))
    )
    result = jdm.from_formula(RICH, data, "gamma").fit_regularized()
    result.summary()
    restored = Spy(io.BytesIO(pickle.dumps(result))).load()
    assert imported == ["jointdisp.results.saving.restore"]
    assert (restored.resid.index == data.index).all()


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(["a", None, "c"]),
        pd.period_range("2020-01", periods=3, freq="M"),
        pd.timedelta_range("1h", periods=3),
        pd.interval_range(0, 3),
        pd.CategoricalIndex(["b", "a", "b"], name="key"),
        pd.Index([1, None, 3], dtype="Int64"),
        pd.Index(pd.date_range("2020", periods=3).date),
    ],
    ids=lambda index: str(index.dtype),
)
def test_indexes_survive(index):
    restored = encoding.decode(encoding.encode(index))
    assert restored.name == index.name
    assert restored.isna().tolist() == index.isna().tolist() and list(restored.dropna()) == list(
        index.dropna()
    )


def importable(x):
    return np.tanh(x)


def test_user_functions(tmp_path):
    def local(x):
        return np.tanh(x)

    data, power = simulate("normal"), 2  # noqa: F841
    stored = jdm.from_formula("y ~ importable(x1) + I(x2**power)", data).fit()
    assert_alike(pickle.loads(pickle.dumps(stored)), stored, data[:3])
    result = jdm.from_formula("y ~ local(x1)", data).fit()
    assert_alike(copy.deepcopy(result), result, data[:3])
    target = tmp_path / "fit.pickle"
    target.write_text("earlier")
    with pytest.raises(pickle.PicklingError, match="Cannot save 'local'.*module"):
        result.save(target)
    assert target.read_text() == "earlier"


def test_results_open_without_a_module_that_has_gone():
    data = simulate("normal")
    contents = pickle.dumps(jdm.from_formula("y ~ importable(x1)", data).fit())
    restored = pickle.loads(contents.replace(b"test_saving", b"test_absent"))
    assert "importable(x1)" in str(restored.summary())
    with pytest.raises(ValueError, match="'importable'.*cannot be imported"):
        restored.predict(data)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def disk_full(_):
        raise OSError("no space")

    target = tmp_path / "fit.pickle"
    target.write_text("earlier")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="no space"):
        fit(FORMULA, simulate("normal")).save(target)
    assert list(tmp_path.iterdir()) == [target] and target.read_text() == "earlier"


def test_a_newer_format_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(saving, "FORMAT", saving.FORMAT + 1)
        contents = pickle.dumps(fit(FORMULA, simulate("normal")))
    with pytest.raises(ValueError, match=f"format {saving.FORMAT + 1}.*Upgrade jointdisp"):
        pickle.loads(contents)


def test_later_edits_of_the_frame_do_not_reach_the_results():
    data = rich()
    result, new = fit(RICH, data, "gamma"), data[:4].copy()
    before = result.predict(new, which="var"), result.get_margeff("var").margeff
    data.loc[:, ["z1", "x1", "size"]] = 1.0
    restored = pickle.loads(pickle.dumps(result))
    assert restored.predict(new, which="var").equals(before[0]) and result.get_margeff(
        "var"
    ).margeff.equals(before[1])


@pytest.mark.parametrize("kind", ["ml", "smooth_l0"])
def test_remove_data(kind):
    sizes = []
    for n in (200, 5000):
        data = rich(n=n).set_axis([f"person {at}" for at in range(n)])
        model = jdm.from_formula(WITH_NOISE + " + center(size)", data, "gamma", var_weights="size")
        result, untouched = KINDS[kind](model), KINDS[kind](model)
        assert b"SENTINEL" not in pickle.dumps(result)
        result.remove_data()
        contents = pickle.dumps(result)
        sizes.append(len(contents))
        numbers = [
            value for _, value, _ in pickletools.genops(contents) if isinstance(value, float)
        ]
        for value in data.iloc[:20][["y", "x1", "z1", "size"]].to_numpy().ravel():
            assert value.tobytes() not in contents and value not in numbers
        assert b"person" not in contents
        assert_alike(pickle.loads(contents), untouched, data[:5])
        assert (result.llr, result.nobs) == (untouched.llr, n)
        with pytest.raises(ValueError, match="remove_data"):
            result.predict()
        with pytest.raises(ValueError, match="remove_data"):
            _ = result.resid
    assert sizes[1] == pytest.approx(sizes[0], rel=0.1)


@pytest.mark.parametrize(
    "path",
    sorted(SAVED.glob("format*/*.pickle")),
    ids=lambda path: f"{path.parent.name}-{path.stem}",
)
def test_released_formats_keep_opening(path):
    """The files are never written again; a new format gets a new folder."""
    result = jdm.JointResults.load(path)
    new, expected = pd.read_csv(path.parent / "new.csv"), pd.read_csv(path.parent / "expected.csv")
    estimates = pd.read_csv(path.parent / "estimates.csv").query("file == @path.stem")
    assert list(result.params.index) == list(estimates["name"])
    np.testing.assert_allclose(
        [result.params, result.bse], estimates[["params", "bse"]].T, rtol=1e-9
    )
    np.testing.assert_allclose(result.predict(new), expected[path.stem], rtol=1e-9)
    assert result.model.endog_names in str(result.summary())
    if not path.stem.endswith("no_data"):
        assert len(result.fittedvalues) == result.nobs


def test_the_current_format_has_fixtures():
    assert len(list(SAVED.glob(f"format{saving.FORMAT}/*.pickle"))) >= 5
