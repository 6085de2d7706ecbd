"""Public data on which a likelihood has several maxima, a spike or a limit."""

import warnings

import numpy as np
import pytest

import jointdisp as jdm
from jointdisp.exceptions import ConvergenceWarning

from ..support import assert_same_fit, corpus_problem, flagged, load

pytestmark = [
    pytest.mark.usefixtures("other_rounding"),
    pytest.mark.filterwarnings("ignore:Dropped:statsmodels.tools.sm_exceptions.ValueWarning"),
]
GRUNFELD = "invest ~ value + capital + year | value + capital + year"


def model_of(name):
    return jdm.from_formula(*corpus_problem(name))


def test_the_higher_of_two_maxima_is_found_and_mentioned():
    model = jdm.from_formula(GRUNFELD, load("AER:Grunfeld"), "inverse_gaussian")
    result = model.fit()
    assert result.llf > -1136.895 and "several maxima" in str(result.summary())
    assert np.abs(model.score(result.params) * result.bse).max() < 1e-5
    assert model.fit_regularized(search="exhaustive").bic < 2307.205


def test_restarts_treat_frequency_weights_as_repeated_rows():
    data = load("AER:Grunfeld").assign(times=lambda d: 1 + d.index % 2)
    weighted = jdm.from_formula(GRUNFELD, data, "inverse_gaussian", freq_weights="times")
    repeated = jdm.from_formula(GRUNFELD, data.loc[data.index.repeat(data.times)], "ig")
    assert_same_fit(weighted.fit(), repeated.fit(), rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "llf"),
    [
        ("Stat2Data:MetroHealth83", -170.21),
        ("modeldata:two_class_example", 181.39),
        ("Stat2Data:Contraceptives", -319.44),
    ],
)
def test_maxima_that_halves_of_the_rows_lead_to(name, llf):
    result = model_of(name).fit()
    assert result.converged and result.llf > llf - 0.01


def test_maxima_that_one_steep_slope_of_the_dispersion_leads_to():
    assert model_of("KMsurv:hodg").fit().llf > -260.29
    assert flagged(model_of("wooldridge:crime1").fit, "boundary").llf > -1611.15


@pytest.mark.parametrize(
    "name", [pytest.param("ISLR:Wage", marks=pytest.mark.slow), "openintro:hsb2"]
)
def test_selection_ends_at_the_normal_limit(name):
    assert flagged(model_of(name).fit_regularized, "df tends to infinity").at_boundary


@pytest.mark.parametrize("name", ["DAAG:wages1833", "MASS:ships"])
def test_counts_near_the_poisson_reach_a_maximum_or_the_boundary(name):
    model = model_of(name)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        result = model.fit()
    assert result.converged
    steady = result.bse < 100
    assert np.abs(model.score(result.params) * result.bse)[steady].max() < 1e-4


@pytest.mark.parametrize("name", ["openintro:teacher", "gt:gtcars"])
@pytest.mark.slow
def test_no_penalty_keeps_a_spike_that_another_refuses(name):
    formula, data, family = corpus_problem(name)
    forwards, backwards = (jdm.from_formula(formula, d, family) for d in (data, data[::-1]))
    default = forwards.fit_regularized()
    assert default.converged and default.selected.equals(backwards.fit_regularized().selected)
    for penalty in ("lasso", "scad"):
        tuned = forwards.fit_regularized(penalty)
        assert tuned.refit().converged and tuned.bic > default.bic - 1
