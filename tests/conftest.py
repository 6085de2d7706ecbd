import pytest

from .support import FAMILIES, simulate


@pytest.fixture(params=FAMILIES)
def family(request):
    """Every family that has a model class, so a new one is tested without an edit here."""
    return request.param


@pytest.fixture
def data(family):
    return simulate(family)
