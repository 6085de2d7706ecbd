"""Properties that hold for any input, tried by hypothesis with a fixed seed."""

import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jointdisp as jdm
from jointdisp.design.syntax import parse_terms, split_formula

from ..support import FAMILIES, FORMULA, assert_same_fit, distribution_of, fit, required, simulate

quick = settings(max_examples=25, deadline=None, derandomize=True, database=None)
families, seeds = st.sampled_from(FAMILIES), st.integers(0, 2**16)
FIXED_SHAPES = {"t": {"df": 5}, "tweedie": {"power": 1.35}}


def fitted(data, family, **options):
    formula = FORMULA if distribution_of(family).has_dispersion else FORMULA.split("|")[0]
    return fit(formula, data, family, **FIXED_SHAPES.get(family, {}), **required(family), **options)


@quick
@given(families, seeds)
def test_row_order(family, seed):
    data = simulate(family, 200, seed)
    assert_same_fit(
        fitted(data, family), fitted(data.sample(frac=1, random_state=seed), family), rtol=1e-5
    )


@quick
@given(families, seeds, st.floats(-8, 10), st.floats(-1e4, 1e4))
def test_units_and_origin(family, seed, exponent, origin):
    data = simulate(family, 200, seed)
    mean_origin = 0 if distribution_of(family).circular else origin
    reach = 1 if distribution_of(family).has_level else 1e5  # or else the coefficients overflow
    mean_origin /= reach
    moved = data.assign(x1=(data.x1 + mean_origin) * 10**exponent, z1=data.z1 - origin / reach)
    first, second = fitted(data, family), fitted(moved, family)
    assert first.llf == pytest.approx(second.llf, abs=1e-6)
    np.testing.assert_allclose(first.predict(which="var"), second.predict(which="var"), rtol=1e-5)


@quick
@given(families, seeds)
def test_frequency_weights_are_repeated_rows(family, seed):
    data = simulate(family, 200, seed)
    times = np.random.default_rng(seed).integers(0, 5, 200)
    assert_same_fit(
        fitted(data, family, freq_weights=times),
        fitted(data.loc[data.index.repeat(times)], family),
        rtol=1e-5,
    )


TOKENS = [
    "y",
    "x1",
    "g",
    "~",
    "|",
    "+",
    "-",
    "*",
    "**",
    ":",
    "/",
    ".",
    "(",
    ")",
    "[",
    "]",
    "'",
    '"',
    "\\",
    " ",
    "\n",
]
TOKENS += ["0", "1", "2", "C(", "I(", "Q(", ",", "=", "é", "$", "?", "lambda", "\0"]
pieces = st.lists(st.sampled_from(TOKENS), max_size=8).map("".join)
DATA = simulate("normal", n=30)


@settings(quick, max_examples=400)
@given(st.one_of(st.text(max_size=20), pieces, st.builds("y ~ {} | {}".format, pieces, pieces)))
def test_the_splitter_fails_only_with_its_own_error(text):
    try:
        sides = split_formula(text)
        assert all(side and side in text.replace("\n", " ") + "|1" for side in vars(sides).values())
        parse_terms(sides.mean, ["x1"]), parse_terms(sides.disp, ["x1"])
    except ValueError as error:
        assert type(error) is ValueError and "formula" in str(error)


@settings(quick, max_examples=400)
@given(pieces)
@pytest.mark.filterwarnings("ignore")
def test_any_right_side_builds_or_raises_a_value_error(side):
    with contextlib.suppress(ValueError):
        model = jdm.from_formula(f"y ~ {side}", DATA)
        assert np.isfinite(model.exog).all()
