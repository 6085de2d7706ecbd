"""Reading many rows once, and letting go of them."""

import gc
import weakref

import numpy as np
import pytest

import jointdisp as jdm
from jointdisp.design.scaled_columns import column_moments

from ..support import FORMULA, simulate


@pytest.mark.parametrize("order", ["C", "F"])
def test_moments_keep_their_digits_far_from_zero_in_sorted_rows_and_for_constants(order):
    rng, nrows = np.random.default_rng(0), 100_000
    plain = np.c_[np.sort(rng.standard_normal(nrows)), np.arange(nrows) < 50, rng.random(nrows)]
    plain = (plain * 1024).round() / 1024  # so that adding the origin rounds nothing
    center, spread = column_moments(np.array(np.c_[plain + 2.0**30, [0.1] * nrows], order=order))
    np.testing.assert_allclose(center[:3] - 2.0**30, plain.mean(axis=0), atol=1e-6)
    np.testing.assert_allclose(spread[:3], plain.std(axis=0), rtol=1e-10)
    assert center[3] == pytest.approx(0.1, rel=1e-15) and spread[3] < 1e-17


@pytest.mark.parametrize("penalty", [None, "smooth_l0", "scad"])
@pytest.mark.parametrize("formula", [FORMULA, "y ~ x1 + s(x2) | z1"])
def test_rows_are_freed_with_the_results_and_need_no_collection_of_cycles(formula, penalty):
    """A loop over large fits would otherwise hold many designs at once."""
    gc.disable()
    try:
        model = jdm.from_formula(formula, simulate("normal"))
        result = model.fit() if penalty is None else model.fit_regularized(penalty)
        result.summary()
        design = weakref.ref(model._spec.dataset.designs["mean"])
        del model, result
        assert design() is None
    finally:
        gc.enable()
