"""Subclasses that a caller writes."""

import copy
import pickle

import numpy as np
import pytest

import jointdisp as jdm
from jointdisp.exceptions import ValueWarning

from ..support import FORMULA, WITH_NOISE, assert_same_fit, fit, simulate


class Tagged(jdm.GammaModel):
    def __init__(self, endog, exog, tag="none", **options):
        options.setdefault("link_disp", "sqrt")
        super().__init__(endog, exog, **options)
        self.tags = [tag]


@pytest.mark.parametrize("name", ["loglike", "loglikeobs", "nloglikeobs", "score"])
def test_an_overridden_likelihood_is_refused(name):
    kind = type("Mine", (jdm.NormalModel,), {name: lambda self, params: 0.0})
    model = kind.from_formula(FORMULA, simulate("normal"))
    for call in (model.fit, model.fit_regularized):
        with pytest.raises(TypeError, match=f"Mine overrides {name},.*CustomFamily"):
            call()


def test_init_runs_and_the_formula_still_predicts():
    data = simulate("gamma").assign(size=lambda d: 1 + d.u1**2)
    result = Tagged.from_formula("y ~ x1 + g | g", data, tag="a", exposure="size").fit()
    expected = fit("y ~ x1 + g | g", data, "gamma", link_disp="sqrt", exposure="size")
    assert result.model.tags == ["a"] and result.predict(data).equals(expected.predict(data))


def test_an_init_that_changes_the_data_is_honoured():
    class OfLogs(jdm.NormalModel):
        def __init__(self, endog, exog):
            super().__init__(np.log(endog), exog)

    data = simulate("lognormal")
    assert_same_fit(OfLogs.from_formula(FORMULA, data).fit(), fit(FORMULA, data.eval("y = log(y)")))


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_the_type_and_its_attributes_last(clone):
    model = Tagged.from_formula(WITH_NOISE, simulate("gamma"), tag="a", link_disp="log")
    result = model.fit_regularized()
    for other in clone(model), clone(result).model, result.refit().model:
        assert type(other) is Tagged and other.tags == ["a"]
    assert copy.deepcopy(model).tags is not model.tags


def test_a_file_opens_without_the_subclass(monkeypatch):
    class Local(jdm.GammaModel):
        pass

    model = Local.from_formula(FORMULA, simulate("gamma"))
    assert type(copy.deepcopy(model)) is Local
    assert type(pickle.loads(pickle.dumps(model))) is jdm.GammaModel
    saved = pickle.dumps(Tagged.from_formula("y ~ x1", simulate("gamma")).fit())
    monkeypatch.delitem(globals(), "Tagged")
    with pytest.warns(ValueWarning, match="Until then it is a GammaModel"):
        assert pickle.loads(saved).converged
