"""Folds, and the scores of held-out rows."""

import numpy as np
import pandas as pd
import pytest
from sklearn import model_selection

import jointdisp as jdm
from jointdisp.exceptions import ValueWarning

from ..support import FORMULA, WITH_NOISE, fit, simulate


def by_hand(formula, data, family, estimate):
    """Each row's log-density and coverage, from the public interface alone."""
    pieces = []
    for _, test in data.groupby("fold"):
        result = estimate(jdm.from_formula(formula, data.drop(test.index), family))
        distribution = result.get_distribution(test)
        low, high = distribution.interval(0.95)
        pieces.append(np.c_[distribution.logpdf(test.y), test.y.between(low, high)])
    scores, covered = np.vstack(pieces).T
    return [scores.mean(), scores.std(ddof=1) / np.sqrt(len(data)), covered.mean()]


@pytest.mark.parametrize(
    ("family", "estimate"),
    [
        ("gamma", lambda model: model.fit()),
        ("t", lambda model: model.fit(reml=True)),
        ("negative_binomial", lambda model: model.fit_regularized()),
        ("normal", lambda model: model.fit_regularized(robust=True)),
        ("normal", lambda model: model.fit_regularized("lasso", 0.05)),
    ],
)
def test_each_fold_repeats_the_whole_estimator(family, estimate):
    data = simulate(family).assign(fold=lambda d: d.index % 3)
    table = estimate(jdm.from_formula(WITH_NOISE, data, family)).cross_validate("fold")
    formulas = {"model": WITH_NOISE, "constant dispersion": WITH_NOISE.split("|")[0]}
    assert list(table) == ["log_score", "log_score_se", "coverage"]
    for name, formula in formulas.items():
        np.testing.assert_allclose(table.loc[name], by_hand(formula, data, family, estimate), 1e-4)


def test_a_real_dispersion_model_predicts_better(family):
    table = fit(FORMULA, simulate(family, n=800), family).cross_validate(3)
    assert table["log_score"].idxmax() == "model" and 0.92 < table.loc["model", "coverage"] < 0.995


def test_a_far_row_shows_that_the_joint_model_can_predict_far_worse():
    data = simulate("normal", n=150)
    data.loc[0, ["z1", "y"]] = -12, 2
    scores = fit(FORMULA, data).cross_validate()["log_score"]
    assert scores["model"] < scores["constant dispersion"] - 0.5


def test_labels_and_splitters_give_the_same_folds():
    data = simulate("normal").assign(fold=lambda d: d.index // 100)
    result = fit(FORMULA, data)
    expected = result.cross_validate("fold")
    for cv in (data.fold[::-1], ["abcd"[at] for at in data.fold], model_selection.KFold(4)):
        pd.testing.assert_frame_equal(result.cross_validate(cv), expected)
    tuned = [
        result.model.fit_regularized("lasso", criterion="cv", alphas=[0.02, 0.1], cv=cv).path.table
        for cv in ("fold", model_selection.KFold(4))
    ]
    pd.testing.assert_frame_equal(*tuned)
    assert result.cross_validate(seed=1).equals(result.cross_validate(seed=1))
    assert not result.cross_validate(seed=1).equals(result.cross_validate(seed=2))


def test_clusters_stay_within_a_fold():
    data = simulate("normal", n=40).assign(unit=range(40))
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "unit"}}
    copied = jdm.from_formula(FORMULA, pd.concat([data] * 3)).fit(**options)
    expected = fit(FORMULA, data).cross_validate(40)
    for cv in (40, model_selection.LeaveOneGroupOut()):
        pd.testing.assert_frame_equal(copied.cross_validate(cv), expected, rtol=0.02)
    with pytest.raises(ValueError, match="one cluster in different folds"):
        copied.cross_validate(model_selection.KFold(3))
    with pytest.raises(ValueError, match="to the 40 clusters"):
        copied.cross_validate(41)


@pytest.mark.parametrize(
    ("cv", "words"),
    [
        ([0, 1] * 7, "cv has 14"),
        ([0] * 400, "single fold"),
        ([0, 1, None, 1] * 100, "cv is missing"),
        (1, "number of folds"),
        (2.5, "number of folds"),
        ("folds", "no column 'folds'"),
        (model_selection.GroupKFold(2), "needs groups"),
    ],
)
def test_bad_folds(cv, words):
    result = fit(FORMULA, simulate("normal"))
    with pytest.raises(ValueError, match=words):
        result.cross_validate(cv)
    with pytest.raises(ValueError, match=words):
        result.model.fit_regularized("lasso", criterion="cv", cv=cv)


def test_a_level_that_only_held_out_rows_have():
    data = simulate("normal")
    data.loc[0, "g"] = "rare"
    with pytest.warns(ValueWarning, match="1 row with a level"):
        table = fit("y ~ x1 + g | z1", data).cross_validate(4)
    assert np.isfinite(table).all(axis=None)


def test_the_coverage_plot_can_use_held_out_rows():
    result = fit(FORMULA, simulate("normal", n=100))
    lines = {line.get_label(): line for line in result.plot_coverage(cv=5).axes[0].lines}
    coverage = result.cross_validate(5).loc["model", "coverage"]
    assert np.mean(lines["this fit"].get_ydata()) == pytest.approx(coverage)
