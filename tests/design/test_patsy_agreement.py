"""Random formulas on random frames give patsy's terms and designs, and the fits of smf.ols."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf

import jointdisp as jdm
from jointdisp.design.syntax import parse_terms

SYMBOLS = ["a", "b", "c", "d", "0", "1", "-1", "-0", "f( a,b-1 )", "a//2", "a>1e-3", "m['+']"]
FACTORS = ["x", "z", "g", "h", "b", "C(k)", "C(k, Poly)", "C(g, Sum)", "C(h, Treatment('q'))"]
FACTORS += ["C(k, Helmert)", "np.exp(z)", "I(x * z)", "w.fillna(0)", "w.isna()", "w", "u"]
FACTORS += ["I(u - u.mean())", "w.fillna(w.median())", "I(z * other.u)", "z.shift(1, fill_value=0)"]
STATEFUL = ["center(x)", "standardize(z, ddof=1)", "bs(u, df=3)", "cr(z, df=3)", "cc(x, df=3)"]
STATEFUL += ["te(cr(x, df=3), cr(u, df=3), constraints='center')", "bs(center(z), 3, degree=1)"]


def random_side(rng, atoms, depth):
    if depth == 0 or rng.random() < 0.15:
        return str(rng.choice(atoms))
    operator = rng.choice(["+", "-", ":", "*", "/", "**"], p=[0.45, 0.15, 0.1, 0.12, 0.1, 0.08])
    left = random_side(rng, atoms, depth - 1)
    right = rng.integers(1, 4) if operator == "**" else random_side(rng, atoms, depth - 1)
    side = f"{'+' * (rng.random() < 0.05)}{left} {operator} {right}"
    return f"({side})" if rng.random() < 0.5 else side


def random_frame(rng, holes, n=160):
    data = pd.DataFrame(rng.standard_normal((n, 5)), rng.permutation(n), list("yxzuw"))
    data["g"] = pd.Categorical(rng.choice(list("abc"), n), list("cab"))
    data["h"], data["k"] = rng.choice(list("pq"), n), rng.integers(0, 3, n)
    data["b"] = rng.random(n) < 0.5
    for name in "yxwg" if holes else "":
        data[name] = data[name].mask(rng.random(n) < 0.06)
    return data


def test_terms():
    rng, accepted = np.random.default_rng(0), 0
    for _ in range(1500):
        side = random_side(rng, SYMBOLS, 3)
        try:
            terms = patsy.ModelDesc.from_formula(side).rhs_termlist
        except patsy.PatsyError:
            with pytest.raises(ValueError, match="formula"):
                parse_terms(side)
            continue
        accepted += 1
        assert parse_terms(side) == [tuple(f.name() for f in term.factors) for term in terms], side
    assert accepted > 500


@pytest.mark.filterwarnings("ignore:Dropped", "ignore:In a formula, a power")
@pytest.mark.parametrize("holes", [False, True])
def test_designs_and_fits(holes):
    rng, fitted = np.random.default_rng(int(holes)), 0
    atoms = FACTORS + ["0", "1", "-1"] * 2 + ([] if holes else STATEFUL)
    for _ in range(60):
        data = other = random_frame(rng, holes)  # noqa: F841
        formula = f"y ~ {random_side(rng, atoms, 2)}"
        try:
            y, expected = patsy.dmatrices(formula, data, return_type="dataframe")
        except patsy.PatsyError:
            continue
        if not 0 < expected.shape[1] < 50:
            continue
        model = jdm.from_formula(formula, data)
        names = model.exog_names[:-1]
        assert names == [name for name in expected if name in names], formula
        np.testing.assert_array_equal(model.endog, y["y"], formula)
        np.testing.assert_allclose(model.exog, expected[names], atol=1e-10, err_msg=formula)
        assert len(names) == np.linalg.matrix_rank(expected, 1e-8), formula
        if len(names) == expected.shape[1]:
            fitted += 1
            result, reference = model.fit(), smf.ols(formula, data).fit()
            assert result.llf == pytest.approx(reference.llf, abs=1e-6)
            pd.testing.assert_series_equal(result.fittedvalues, reference.fittedvalues, atol=1e-5)
    assert fitted > 20


@pytest.mark.filterwarnings("ignore:Dropped")
def test_an_unused_level_changes_no_fitted_value():
    data = random_frame(np.random.default_rng(2), holes=True)
    padded = data.assign(g=data.g.cat.set_categories(list("0cab")))
    for formula in "y ~ g * x", "y ~ 0 + g:h", "y ~ C(g, Sum) / w":
        np.testing.assert_allclose(
            jdm.from_formula(formula, padded).fit().fittedvalues,
            smf.ols(formula, data).fit().fittedvalues,
            atol=1e-5,
        )
