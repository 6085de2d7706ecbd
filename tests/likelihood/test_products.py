"""Parts with the same columns take their information from the rows' products."""

import numpy as np
import pytest

import jointdisp as jdm
from jointdisp.likelihood.products import RowProducts

from ..support import simulate


@pytest.mark.parametrize("is_shared", [True, False])
def test_a_stack_of_informations_is_that_of_the_weighted_columns(is_shared):
    rng = np.random.default_rng(0)
    mean, other, weights = rng.random((3, 20)), rng.random((2, 20)), rng.random((3, 4, 20))
    disp, products = (mean, RowProducts(mean)) if is_shared else (other, RowProducts(mean, other))
    for entries in weights, (weights[0], None, 0.5):
        matrices = products.unpacked(products.packed(entries, (4,)))
        whole = [np.broadcast_to(0.0 if entry is None else entry, (4, 20)) for entry in entries]
        for matrix, first, cross, last in zip(matrices, *whole, strict=True):
            top = [mean * first @ mean.T, mean * cross @ disp.T]
            np.testing.assert_allclose(matrix, np.block([top, [top[1].T, disp * last @ disp.T]]))


@pytest.mark.needs("has_dispersion")
def test_sharing_the_columns_changes_no_estimate_and_no_error(family, data):
    options = {"freq_weights": np.arange(len(data)) % 3 + 1}
    shared, apart = (
        jdm.from_formula(f"y ~ x1 + z1 | {disp}", data, family, **options).fit()
        for disp in ("x1 + z1", "z1 + x1")
    )
    assert apart.model._spec.likelihood.products is None
    order = shared.params.index
    np.testing.assert_allclose(shared.bse, apart.bse[order], rtol=1e-5)
    assert ((shared.params - apart.params[order]).abs() < 1e-5 * shared.bse).all()


def test_only_few_plain_and_shared_columns_have_products():
    def has_products(nrows, **options):
        model = jdm.from_formula(
            "y ~ x1 + z1 | x1 + z1", simulate("gamma", nrows), "gamma", **options
        )
        return model._spec.likelihood.products is not None

    assert has_products(400) and not has_products(400, link="sqrt") and not has_products(5000)
