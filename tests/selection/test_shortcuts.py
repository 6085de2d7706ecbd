"""What saves a selection its time, against the long way round."""

import itertools

import numpy as np
import pytest
import statsmodels.api as sm

import jointdisp as jdm
from benchmarks import designs
from jointdisp.fitting.maximum_likelihood import fit_subset
from jointdisp.likelihood import Point
from jointdisp.models.selection_options import candidate_terms
from jointdisp.selection import proximal, subsets
from jointdisp.selection.screening import can_screen, screened
from jointdisp.selection.search import Search
from jointdisp.selection.sweep import Sweep
from jointdisp.selection.terms import Terms
from jointdisp.tools.linalg import solve_each
from jointdisp.tools.parallel import numerics

from ..support import WITH_NOISE, assert_same_fit, simulate


def test_a_stack_is_solved_on_its_free_unknowns_and_one_failure_spoils_no_other():
    rng = np.random.default_rng(0)
    roots, rights = rng.standard_normal((4, 5, 9)), rng.standard_normal((4, 5))
    matrices, free = roots @ roots.transpose(0, 2, 1), np.ones((4, 5), dtype=bool)
    matrices[1:3, 2, 2] = -1.0
    free[2, 2] = free[3, 0] = free[3, 4] = False
    solutions, is_definite = solve_each(matrices.copy(), rights, free)
    assert is_definite.tolist() == [True, False, True, True] and np.isnan(solutions[1]).all()
    for at in 0, 2, 3:
        some = free[at]
        expected = np.linalg.solve(matrices[at][some][:, some], rights[at, some])
        np.testing.assert_allclose(solutions[at, some], expected, rtol=1e-10)
        assert not solutions[at, ~some].any()


@pytest.mark.parametrize("owner", [[-1, 0, 1, 2, 3, 4, 5], [-1, 0, 1, 1, 2, 3, 3, 3, 4, 5]])
def test_sweeps_agree_with_least_squares_on_every_subset(owner):
    rng, terms = np.random.default_rng(1), Terms(np.array(owner), np.zeros(6, dtype=int))
    x = rng.standard_normal((40, len(owner))) + rng.standard_normal((40, 1))
    x /= np.linalg.norm(x, axis=0)
    y, prices = x @ (6 * rng.standard_normal(len(owner))), 3.0 * terms.widths

    def change(model, markup=1.0):
        here, there = (sm.OLS(y, x[:, terms.index(m)]).fit().ssr for m in (inside, model))
        return there - here + markup * (prices @ model - prices @ inside)

    inside, flips = np.array([True, False] * 3), np.eye(6, dtype=bool)
    with numerics():
        sweep = Sweep(x.T @ x, x.T @ y, terms, inside, prices)
        singles, (total, end), levels = (
            sweep.changes(0.5),
            sweep.greedy(6, 0.5),
            [*sweep.beam(3, 20)],
        )
    np.testing.assert_allclose(singles, [change(inside ^ flip, 0.5) for flip in flips], atol=1e-6)
    assert (end != inside).sum() > 1 and total == pytest.approx(change(end, 0.5), abs=1e-6)
    assert all(change(end ^ flip, 0.5) > total for flip in flips[end == inside])
    for level, (costs, models) in enumerate(levels, 1):
        every = (inside ^ np.any(some, axis=0) for some in itertools.combinations(flips, level))
        np.testing.assert_allclose(costs - sweep.cost, sorted(map(change, every)), atol=1e-6)
        np.testing.assert_allclose(costs - sweep.cost, [*map(change, models)], atol=1e-6)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("normal", {}),
        ("normal", {"censor": (-0.3, None), "freq_weights": np.arange(150) % 3 + 1}),
        ("gamma", {"link": "sqrt", "var_weights": np.linspace(0.5, 2, 150)}),
        ("negative_binomial", {"offset": np.linspace(-0.2, 0.2, 150)}),
        ("beta", {"link": "probit"}),
    ],
)
def test_a_ceiling_is_above_the_maximum_and_tight_where_it_was_not_given_up(name, options):
    spec = jdm.from_formula(WITH_NOISE, simulate(name, n=150), name, **options)._spec
    likelihood, (terms, _) = spec.likelihood, candidate_terms(spec, (), True, {})
    assert can_screen(likelihood)
    with numerics():
        search = Search(likelihood, terms, terms.prices("bic", likelihood.nobs))
        guide = search.guide(model := search.fit(np.arange(len(terms)) % 5 < 2))
        models = guide.singles().merged(guide.compounds(10, True)).models
        exact = np.array([fit_subset(likelihood, terms.index(m), None).value for m in models])
        masks, everywhere = terms.masks(models), np.ones(len(models))
        rough, tight = (
            np.array([fit.value for fit in screened(guide, masks, needed * everywhere)])
            for needed in (model.fit.value, -np.inf)
        )
    assert (rough > exact - 1e-6).all() and (rough < model.fit.value).sum() >= 3
    assert (tight > exact - 1e-6).all()
    # A far better model may use up its steps, and is fitted anyway.
    assert np.median((tight - exact)[exact < model.fit.value + 5]) < 0.02


@pytest.mark.parametrize("name", ["t", "vonmises"])
def test_models_that_a_swarm_cannot_bound_are_not_screened(name):
    assert not can_screen(jdm.from_formula(WITH_NOISE, simulate(name, 100), name)._spec.likelihood)


def counted(monkeypatch, call):
    """The result, and how often a likelihood was evaluated on the way."""
    seen, evaluate = [], Point._evaluate
    with monkeypatch.context() as patch:
        patch.setattr(Point, "_evaluate", lambda point: seen.append(evaluate(point)))
        return call(), len(seen)


@pytest.mark.parametrize("seed", range(4))
def test_screening_saves_fits_and_changes_no_selection(monkeypatch, seed):
    sample = designs.oneill(np.random.default_rng(seed), 100)
    select = jdm.from_formula(sample.formula, sample.data).fit_regularized
    quick, few = counted(monkeypatch, select)
    monkeypatch.setattr(subsets, "can_screen", lambda likelihood: False)
    slow, many = counted(monkeypatch, select)
    assert_same_fit(quick, slow, rtol=1e-5)
    assert few < 0.8 * many


@pytest.mark.parametrize("penalty", ["scad", "mcp", "hard"])
def test_known_plateaus_save_evaluations_and_change_no_path(monkeypatch, penalty):
    sample = designs.oneill(np.random.default_rng(0), 1000)
    model = jdm.from_formula(sample.formula, sample.data)
    quick, few = counted(monkeypatch, lambda: model.fit_regularized(penalty))
    monkeypatch.setattr(proximal, "_MOST_PLATEAUS", 0)
    slow, many = counted(monkeypatch, lambda: model.fit_regularized(penalty))
    assert_same_fit(quick, slow)
    both = quick.path.table.merge(slow.path.table, on=["alpha_mean", "alpha_disp"])
    np.testing.assert_allclose(both["criterion_x"], both["criterion_y"], atol=1e-3)
    assert len(both) > 15 and few < many
