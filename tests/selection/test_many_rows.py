"""With many rows a search runs on a quadratic, and must end where the exact one does."""

import numpy as np
import pytest

import jointdisp as jdm
from jointdisp.likelihood import Likelihood

from ..support import WITH_NOISE, assert_same_fit, simulate


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"penalty": "lasso"},
        pytest.param({"penalty": "scad"}, marks=pytest.mark.slow),
        pytest.param({"penalty": "mcp", "robust": True}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_few_passes_end_where_many_do(options, monkeypatch):
    """The family is wrong, and two terms are near the threshold."""
    data = simulate("lognormal", n=51_000)
    data["y"] *= np.exp(0.009 * data.u1 + 0.005 * data.u2)
    model = jdm.from_formula(WITH_NOISE, data, "gamma")
    quick = model.fit_regularized(**options)
    if "penalty" in options and not options.get("robust"):
        assert_same_fit(quick, model.fit_regularized(**options, alpha=quick.alpha), rtol=1e-4)
    monkeypatch.setattr(Likelihood, "is_tall", False)
    exact = model.fit_regularized(**options)
    assert quick.selected.equals(exact.selected)
    criteria = [r.path.table["criterion"][r.path.chosen] for r in (quick, exact)]
    assert criteria[0] == pytest.approx(criteria[1], abs=0.1)
