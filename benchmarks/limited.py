"""Censored, binary and zero-heavy responses: python -m benchmarks.limited [study ...]"""

from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

import jointdisp as jdm

from . import designs, peers
from .harness import main, print_table, simulate, timed, with_error
from .speed import race

_REAL = {"mean": {"x1", "x2", "x3"}, "disp": {"x1", "x4"}, "zero": {"x2", "x5"}}


def sample(rng: np.random.Generator, kind: str, n: int) -> tuple[str, Any, dict[str, Any]]:
    """A formula, its data and its options. Every part is offered the same eight covariates."""
    x = designs.autoregressive(rng, n, 8, 0.3)
    is_count = kind in ("hurdle", "inflation")
    level, disp = (1.0, -0.7) if is_count else (0.3, 0.0)
    family = "negative_binomial" if is_count else "normal"
    draw = partial(
        designs.draw, rng, family, beta=[level, 0.6, -0.5, 0.4], gamma=[disp, 0.6, 0, 0, -0.6]
    )
    data, formula, *_ = draw(x)
    y, options = data["y"].to_numpy(copy=True), {"family": family}
    while kind == "hurdle" and (zero := y == 0).any():
        y[zero] = draw(x[zero]).data["y"]
    if is_count:
        y[rng.random(n) < special.expit(-0.8 + 0.7 * x[:, 1] - 0.6 * x[:, 4])] = 0
        return formula, data.assign(y=y), options | {kind: peers.sides(formula)[0]}
    if kind == "tobit":
        return formula, data.assign(y=np.maximum(y, 0)), {"censor": (0, None)}
    if kind == "hetprobit":
        return formula, data.assign(y=1.0 * (y > 0)), {"family": "binomial", "link": "probit"}
    return formula, data, options


def _found(kind: str, rng: np.random.Generator) -> dict[str, bool]:
    formula, data, options = sample(rng, kind, 2000)
    selected = jdm.from_formula(formula, data, **options).fit_regularized().selected
    kept: dict[str, set[str]] = {}
    for name in selected.index[selected]:
        part, _, term = name.rpartition(".")
        kept.setdefault(part or "mean", set()).add(term)
    parts = _REAL if kind == "hurdle" else ("mean", "disp")
    return {part: kept.get(part, set()) - {"Intercept"} == _REAL[part] for part in parts}


def selection(options: Namespace) -> None:
    rows = []
    for kind in ("tobit", "hetprobit", "hurdle"):
        runs = simulate(partial(_found, kind), 200, options)
        rows.append({"model": kind} | {name: with_error(runs[name], 3) for name in runs})
    print_table("Runs with exactly the true terms, n = 2000", rows)


def _contender(formula: str, data: Any, options: dict[str, Any]) -> peers.Contender:
    def run() -> float:
        result = jdm.from_formula(formula, data, **options).fit()
        assert result.converged and np.isfinite(result.bse).all()
        return result.llf

    return lambda: timed(run)


def speed(options: Namespace) -> None:
    def drawn(kind: str) -> Any:
        return sample(np.random.default_rng(options.seed), kind, 100_000)

    own = {kind: _contender(*drawn(kind)) for kind in ("tobit", "hetprobit")}
    normal = {"the normal": _contender(*drawn("normal"))}
    race("100,000 rows, 8 + 8", own, normal, options.runs or 9, same_model=False)
    formula, data, keywords = drawn("inflation")
    terms = keywords["inflation"]
    parts = f"y ~ {terms}, dispformula = ~ {terms}, ziformula = ~ {terms}"
    with peers.r_package(
        "glmmTMB", f"glmmTMB({parts}, data = data, family = nbinom2)", data
    ) as peer:
        title = "Zero-inflated negative binomial, 100,000 rows, 8 + 8 + 8"
        own = {"jointdisp": _contender(formula, data, keywords)}
        race(title, own, {"glmmTMB": peer}, options.runs or 2)


if __name__ == "__main__":
    main(__doc__, {study.__name__: study for study in (selection, speed)})
