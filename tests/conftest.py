import pandas as pd
import pytest

import jointdisp as jdm

from .support import FAMILIES, distribution_of, required, simulate


@pytest.fixture(params=FAMILIES)
def family(request, monkeypatch):
    """Every family that has a model class, so a new one is tested without an edit here.

    Formulas get the trials that a family needs, and lose a dispersion part that it cannot have.
    """
    distribution, build = distribution_of(request.param), jdm.from_formula

    def suited(formula, data, family="normal", **options):
        if family == request.param and not distribution.has_dispersion:
            formula = formula.split("|")[0]
        if family == request.param and distribution.options:
            options = required(family) | options
        return build(formula, data, family, **options)

    if distribution.options or not distribution.has_dispersion:
        monkeypatch.setattr(jdm, "from_formula", suited)
    return request.param


def pytest_collection_modifyitems(items):
    """Apply the marks needs("has_level") and slow_but_for("normal") to each family's test."""

    def applies(item):
        traits = [trait for mark in item.iter_markers("needs") for trait in mark.args]
        return all(getattr(distribution_of(item.callspec.params["family"]), t) for t in traits)

    items[:] = filter(applies, items)
    for item in items:
        for mark in item.iter_markers("slow_but_for"):
            if item.callspec.params["family"] not in mark.args:
                item.add_marker(pytest.mark.slow)


@pytest.fixture
def data(family):
    return simulate(family)


@pytest.fixture(params=[0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (2, 3, 4))])
def other_rounding(request, monkeypatch):
    """Round as another processor might: all but the first run shuffle and rescale the data."""
    seed, build = request.param, jdm.from_formula

    def disturbed(formula, data, *arguments, **options):
        data = pd.DataFrame(data).sample(frac=1, random_state=seed)
        # Counts and labels must stay what they are.
        numbers = data.select_dtypes(float).loc[:, lambda d: (d != d.round()).any()]
        scaled = numbers - seed * 1e-13 * (numbers - numbers.min())
        return build(formula, data.assign(**scaled), *arguments, **options)

    if seed:
        monkeypatch.setattr(jdm, "from_formula", disturbed)
