"""Inference on chosen coefficients after the controls were selected."""

import pickle

import numpy as np
import pytest

import jointdisp as jdm
from benchmarks import designs

from ..support import WITH_NOISE, simulate

TARGETS = ["x1", "disp.x1"]
CONFOUNDERS = [f"{prefix}x{at}" for prefix in ("", "disp.") for at in range(2, 6)]


@pytest.mark.parametrize("controls", [40, 400])
@pytest.mark.parametrize("family", ["normal", "gamma", "negative_binomial"])
def test_dropped_confounders_come_back(family, controls):
    sample = designs.confounded(np.random.default_rng(0), family, controls=controls)
    chosen = jdm.from_formula(sample.formula, sample.data, family).fit_regularized(keep=TARGETS)
    double = chosen.double_selection(TARGETS)
    assert not chosen.selected[CONFOUNDERS].all() and set(CONFOUNDERS) <= set(double.params.index)
    assert (abs(double.params - sample.truth)[TARGETS] < 3.5 * double.bse[TARGETS]).all()
    assert len(double.params) < 25


def test_the_result_is_the_reml_fit_of_the_union():
    data = simulate("gamma").assign(u1=lambda d: d.u1 + 2 * d.u2, firm=lambda d: d.index % 40)
    model = jdm.from_formula(WITH_NOISE, data, "gamma")
    union = jdm.from_formula("y ~ x1 + x2 + u1 + u2 | z1 + x1", data, "gamma")
    for options in {"cov_type": "HC3"}, {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}:
        given = options if "cov_kwds" in options else {}
        double = model.fit_regularized(**given).double_selection("u1")
        expected = union.fit(reml=True, **options)
        np.testing.assert_allclose(double.params, expected.params, atol=1e-6)
        np.testing.assert_allclose(double.bse, expected.bse, rtol=1e-4)
    assert "inference holds for 'u1'" in " ".join(
        pickle.loads(pickle.dumps(double)).summary().notes
    )


@pytest.mark.needs("has_dispersion")
def test_a_factor_as_the_target(family):
    chosen = jdm.from_formula(WITH_NOISE, simulate(family), family).fit_regularized()
    double = chosen.double_selection(["g", "disp.g"])
    assert double.converged and np.isfinite(double.bse[["g[T.b]", "disp.g[T.c]"]]).all()


def test_targets_that_are_not_in_the_model():
    chosen = jdm.from_formula(WITH_NOISE, simulate("normal")).fit_regularized()
    with pytest.raises(ValueError, match="targets names 'disp.x2', which is no term"):
        chosen.double_selection(["x2", "disp.x2"])
    with pytest.raises(ValueError, match="targets is empty"):
        chosen.double_selection([])
