"""Every combination of features works, or is refused by name."""

import contextlib
import itertools
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import special

import jointdisp as jdm

from ..families import scipy_families
from ..support import FAMILIES, distribution_of, required, simulate

KINDS = [*FAMILIES, "binary", "shares", "custom"]
OPTIONS = ["plain", "censor", "censored", "truncate", "inflation", "hurdle", "df", "hurdle censor"]
# Terms to add to the mean and to the dispersion, and options.
EFFECTS = {
    "absorb": ("", "", {"absorb": ["plant", "year"]}),
    "re": (" + re(plant)", " + re(year)", {}),
    "s": (" + s(u3, k=5)", " + s(u3, k=5)", {}),
    "absorb re s": (" + re(plant) + s(u3, k=5)", "", {"absorb": "year"}),
}
PENALTIES = ["smooth_l0", "scad", "lasso", "hard", "mcp"]
COVARIANCES = [
    {},
    {"cov_type": "HC3"},
    {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}},
    {"cov_type": "HAC", "cov_kwds": {"maxlags": 2}},
]
# For each method, a word that its refusal must contain; the methods without one always work.
METHODS = {
    "summary": (lambda r, new: len(str(r.summary())), None),
    "delta_bic": (lambda r, new: r.delta_bic(add=True)["delta_bic"], None),
    "check": (lambda r, new: r.check()["value"], None),
    "mean": (lambda r, new: r.predict(new), None),
    "latent": (lambda r, new: r.predict(new, which="latent"), None),
    "var": (lambda r, new: r.predict(new, which="var"), "which='var'"),
    "zero": (lambda r, new: r.predict(new, which="zero"), "which='zero'"),
    "dispersion": (lambda r, new: r.predict(new, which="dispersion"), "which='dispersion'"),
    "intervals": (lambda r, new: r.get_prediction(new).summary_frame(), None),
    "distribution": (lambda r, new: r.get_distribution(new).median(), "get_distribution"),
    "pearson": (lambda r, new: r.resid_pearson.dropna(), None),
    "deviance": (lambda r, new: r.resid_deviance, "resid_deviance"),
    "sd": (lambda r, new: r.get_prediction(new, which="sd").summary_frame(), "which='sd'"),
    "linear": (lambda r, new: r.get_prediction(new, which="linear").se, "which='linear'"),
    "q": (lambda r, new: r.predict(new, which="quantile", q=0.9), "which='quantile'"),
    "working": (lambda r, new: r.resid_working, None),
    "score_test": (lambda r, new: r.score_test("I(u1 ** 2)"), "score_test"),
    "quantile": (lambda r, new: r.resid_quantile(0), "quantile residual"),
    "influence": (lambda r, new: r.get_influence().summary_frame(), None),
    "wald": (lambda r, new: r.wald_test_terms().table, None),
    "llr": (lambda r, new: r.llr, None),
    "refit": (lambda r, new: r.refit().bse, None),
    "smooth_terms": (lambda r, new: r.smooth_terms["edf"], None),
    "saving": (lambda r, new: pickle.loads(pickle.dumps(r)).predict(new), None),
    **{
        method: (lambda r, new, m=method: r.test_constant_dispersion(m), "dispersion|method=")
        for method in ("lr", "score", "wald", "studentized")
    },
}
COSTLY = {
    "margins": (lambda r, new: r.get_margeff().summary_frame(), None),
    "bootstrap": (lambda r, new: r.bootstrap(3, seed=0).params, None),
    "validation": (lambda r, new: r.cross_validate(2)["log_score"], "absorbed level"),
    "double": (lambda r, new: r.double_selection("u2").bse, None),
    **{
        plot: (lambda r, new, p=plot: len(getattr(r, p)().axes), f"{plot}|quantile residual")
        for plot in (
            "plot_effects",
            "plot_diagnostics",
            "plot_coverage",
            "plot_rootogram",
            "plot_terms",
        )
    },
    "plot_path": (lambda r, new: len(r.plot_path().axes) + len(r.plot_delta_bic().axes), None),
}


@contextlib.contextmanager
def refused_by(words):
    """Let an error pass if it has these words."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if words is None or not re.search(words, str(error)):
            raise


def model_of(kind, option, effects=None):
    """The model and its rows, or None if the option is refused."""
    name = {"binary": "normal", "shares": "beta", "custom": "gamma"}.get(kind, kind)
    data = simulate(name, n=240).assign(firm=lambda d: d.index % 30)
    data = data.assign(
        plant=data.firm % 10, year=data.index // 60, u3=np.sin(data.index) + data.x2**2
    )
    family = {"binary": "binomial", "shares": "binomial"}.get(kind, kind)
    if kind == "custom":
        family = jdm.CustomFamily("mine", scipy_families.gamma, "log")
    if kind == "binary":
        data["y"] = data.y > 0.5
    low, high = np.quantile(1.0 * data.y, [0.1, 0.85], method="lower")
    chances = np.random.default_rng(1).random(240)
    options = {
        "censor": (None, high),
        "censored": chances < 0.2,
        "truncate": (low, None),
        "inflation": "u1",
        "hurdle": "u1",
        "df": "u1",
    }
    options = {k: v for k, v in options.items() if k in option.split()} | required(name)
    if "truncate" in options:
        data = data[data.y > low]
    if "hurdle" in options or "inflation" in options:
        data["y"] = (1.0 * data.y).mask(chances < special.expit(data.u1 - 1), 0)
    mean, dispersion, absorb = EFFECTS.get(effects, ("", "", {}))
    formula = (
        f"y ~ x1 + x2 + u2{mean}" + f" | z1 + x1{dispersion}" * distribution_of(name).has_dispersion
    )
    with refused_by("|".join(option.split() + ["absorb"] * bool(effects))):
        return jdm.from_formula(formula, data, family, **options, **absorb), data
    return None, None


def exercise(result, new, methods):
    assert result.converged and np.isfinite(result.bse[result.selected]).all()
    for name, (method, words) in methods.items():
        with refused_by(words):
            values = np.asarray(pd.DataFrame(np.atleast_1d(method(result, new))), dtype=float)
            assert np.isfinite(values).all(), name
    pyplot.close("all")


QUICK = {("normal", "censor"), ("poisson", "inflation"), ("binary", "plain"), ("shares", "plain")}


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize(
    ("kind", "option"),
    [
        pytest.param(*pair, marks=[] if pair in QUICK else pytest.mark.slow)
        for pair in itertools.product(KINDS, OPTIONS)
    ],
)
def test_every_combination_works_or_is_refused_by_name(kind, option):
    cross(kind, option)


def with_effects():
    """Each kind of effect meets every family, and every option in a count or in a positive one."""
    counted = ("censor", "inflation", "hurdle")
    limited = [
        ("negative_binomial" if option in counted else "gamma", option, effects)
        for option, effects in itertools.product(OPTIONS[1:], EFFECTS)
    ]
    others = [("normal", "censor", "absorb re s"), ("t", "df", "absorb re s")]
    cases = [*itertools.product(KINDS, ["plain"], EFFECTS), *limited, *others]
    quick = ("normal", "plain", "absorb re s")
    return [pytest.param(*case, marks=[] if case == quick else pytest.mark.slow) for case in cases]


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize(("kind", "option", "effects"), with_effects())
def test_so_does_every_combination_with_effects(kind, option, effects):
    cross(kind, option, effects)


def cross(kind, option, effects=None):
    model, data = model_of(kind, option, effects)
    if model is None:
        return
    new = data.loc[model._spec.dataset.index[:4]]
    for covariance in COVARIANCES:
        exercise(model.fit(**covariance), new, {} if covariance else METHODS)
    with refused_by("reml=True"):
        exercise(model.fit(reml=True), new, {})
    # Each penalty meets each covariance, and robust prices, in some of the families.
    turn = KINDS.index(kind) + OPTIONS.index(option) + [None, *EFFECTS].index(effects)
    for at, penalty in enumerate(PENALTIES, turn):
        tuning = {} if penalty == "smooth_l0" else {"alphas": [0.05, 0.15]}
        options = COVARIANCES[at % 4] | {"robust": True if at % 3 else None} | tuning
        methods = METHODS | COSTLY if penalty == "smooth_l0" else METHODS if at % 4 == 0 else {}
        exercise(model.fit_regularized(penalty, **options), new, methods)
