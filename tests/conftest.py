import pandas as pd
import pytest

import jointdisp as jdm

from .support import FAMILIES, simulate


@pytest.fixture(params=FAMILIES)
def family(request):
    """Every family that has a model class, so a new one is tested without an edit here."""
    return request.param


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
