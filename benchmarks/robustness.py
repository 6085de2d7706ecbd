"""When the family is only roughly right: python -m benchmarks.robustness [study ...]"""

from __future__ import annotations

import warnings
from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jointdisp as jdm
from jointdisp.tools.parallel import parallel_map

from . import designs
from .harness import Problem, corpus_problems, main, print_table, simulate, timed, with_error
from .selection import PARTS, by_part, selection_errors

_NOISE = [f"noise{at}" for at in range(4)]
_TRUE_FAMILIES = ("normal", "t", "gamma", "inverse_gaussian", "negative_binomial", "beta")


def _model(sample: designs.Sample) -> jdm.JointModel:
    return jdm.from_formula(sample.formula, sample.data, sample.family)


def _covers(result: Any, truth: pd.Series, name: str) -> bool:
    low, high = result.conf_int().loc[name]
    return bool(low <= truth[name] <= high)


def _both_selections(design: Any, options: dict[str, Any], rng: np.random.Generator) -> Any:
    sample = design(rng)
    model, measures = _model(sample), {}
    for robust in (False, True):
        seconds, result = timed(partial(model.fit_regularized, robust=robust, **options))
        found = selection_errors(sample, result.selected) | {"seconds": seconds}
        if "cluster" in sample.data:
            found["covered"] = _covers(result, sample.truth, "disp.x3")
        measures |= {f"{robust} {name}": value for name, value in found.items()}
    return measures


def _time_ratio(runs: pd.DataFrame) -> str:
    return f"{(runs['True seconds'] / runs['False seconds']).median():.2f}"


def wrong_family(options: Namespace) -> None:
    rows = []
    for penalty in ("smooth_l0", "scad", "lasso"):
        for errors in (*designs.ERRORS, "clusters"):
            keywords: dict[str, Any] = {"penalty": penalty}
            if errors == "clusters":
                keywords |= {"cov_type": "cluster", "cov_kwds": {"groups": "cluster"}}
            design = partial(designs.wrong_family, errors=errors)
            runs = simulate(partial(_both_selections, design, keywords), 200, options)
            row = {"penalty": penalty, "errors": errors}
            for name, robust in ("BIC", False), ("robust", True):
                row[f"FP {name}"] = " / ".join(
                    f"{runs[f'{robust} FP {part}'].mean():.2f}" for part in PARTS
                )
            row["FN robust"] = f"{(runs['True FN mean'] + runs['True FN disp']).mean():.3f}"
            row["covered"] = " / ".join(f"{runs[f'{r} covered'].mean():.2f}" for r in (False, True))
            rows.append(row | {"time": _time_ratio(runs)})
    print_table("False terms (mean / dispersion), and coverage (BIC / robust)", rows)


def right_family(options: Namespace) -> None:
    rows = []
    for n in (100, 500, 1000):
        runs = simulate(partial(_both_selections, partial(designs.oneill, n=n), {}), 1000, options)
        row: dict[str, Any] = {"n": n}
        for part in PARTS:
            plain, robust = (
                1.0 * (runs[f"{r} FP {part}"] + runs[f"{r} FN {part}"] == 0) for r in (False, True)
            )
            row |= {
                f"BIC {part}": f"{plain.mean():.3f}",
                f"gain {part}": with_error(robust - plain, 3),
            }
        rows.append(row | {"time": _time_ratio(runs)})
    print_table("O'Neill and Burke: true models found by BIC, and the gain of robust=True", rows)


def _with_noise(seed: int, problem: Problem) -> dict[str, Any]:
    rng = np.random.default_rng([seed, *problem.name.encode()])
    data = problem.data.assign(**{name: rng.standard_normal(len(problem.data)) for name in _NOISE})
    formula = " | ".join(" + ".join([part, *_NOISE]) for part in problem.formula.split(" | "))
    measures = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = jdm.from_formula(formula, data, problem.family)
        for robust in (False, True):
            seconds, result = timed(partial(model.fit_regularized, robust=robust))
            measures[f"{robust} seconds"] = seconds
            for part, kept in by_part(result.selected).items():
                measures[f"{robust} {part}"] = kept[kept.index.str.contains("noise")].mean()
    return measures | {"rows": len(data)}


def noise(options: Namespace) -> None:
    problems = corpus_problems(options.runs)
    if not problems:
        return
    task, rows = partial(_with_noise, options.seed), []
    table = pd.DataFrame(parallel_map(task, problems, options.n_jobs, "Problems"))
    for name, runs in ("150 or more", table[table["rows"] >= 150]), ("any", table):
        row = {"rows": name, "problems": len(runs)}
        for label, robust in ("BIC", False), ("robust", True):
            row |= {f"{label} {part}": with_error(runs[f"{robust} {part}"], 3) for part in PARTS}
        rows.append(row | {"time": _time_ratio(runs)})
    print_table("Share of noise columns that are kept on real data", rows)


def _double_run(design: Any, rng: np.random.Generator) -> dict[str, Any]:
    sample, targets = design(rng), ["x1", "disp.x1"]
    single = _model(sample).fit_regularized(keep=targets)
    results = {"keep": single, "double": single.double_selection(targets)}
    return {f"{k} {t}": _covers(r, sample.truth, t) for k, r in results.items() for t in targets}


def double_selection(options: Namespace) -> None:
    rows = []
    for family, controls in (
        ("normal", 40),
        ("gamma", 40),
        ("negative_binomial", 40),
        ("normal", 400),
    ):
        design = partial(designs.confounded, family=family, controls=controls)
        runs = simulate(partial(_double_run, design), 500, options)
        shares = {name: with_error(runs[name], 3) for name in runs.columns.drop("warned")}
        rows.append({"family": family, "controls": controls, **shares})
    print_table("Coverage of 95% intervals for a confounded target", rows)


def _test_run(errors: str, rng: np.random.Generator) -> dict[str, Any]:
    sample = designs.draw(rng, "normal", rng.standard_normal((1000, 5)), [0], [0])
    data = sample.data.assign(y=sample.data["x1"] + designs.ERRORS[errors](rng, 1000))
    result = jdm.from_formula(sample.formula, data).fit()
    return {m: result.test_constant_dispersion(m).pvalue < 0.05 for m in ("lr", "studentized")}


def studentized(options: Namespace) -> None:
    rows = []
    for errors in designs.ERRORS:
        runs = simulate(partial(_test_run, errors), 1000, options)
        rows.append({"errors": errors} | {name: with_error(runs[name], 3) for name in runs})
    print_table("Rejections of a constant dispersion at 5%, when it is constant", rows)


def _true_model(family: str, n: int, rng: np.random.Generator) -> designs.Sample:
    level = 2.0 if family == "negative_binomial" else 0.0
    x = rng.standard_normal((n, 10))
    return designs.draw(rng, family, x, [level, 0.5, 0.25], [-1.5, 0, 0, 0.8], shape=6.0)


def _check_run(design: Any, rng: np.random.Generator) -> dict[str, Any]:
    model = _model(design(rng))
    results = {"fit": model.fit(), "fit_regularized": model.fit_regularized()}
    return {name: not (r.converged and r.check()["ok"].all()) for name, r in results.items()}


def checks(options: Namespace) -> None:
    cases = {
        (f"true {f}", n): partial(_true_model, f, n) for f in _TRUE_FAMILIES for n in (200, 1000)
    }
    for errors in list(designs.ERRORS)[1:]:
        cases[f"errors: {errors}", 1000] = partial(designs.wrong_family, errors=errors)
    rows = []
    for (name, n), design in cases.items():
        runs = simulate(partial(_check_run, design), 200, options).drop(columns="warned")
        rows.append({"model": name, "n": n} | {name: with_error(runs[name], 3) for name in runs})
    print_table("Share of results that fail a check", rows)


if __name__ == "__main__":
    studies = (wrong_family, right_family, noise, double_selection, studentized, checks)
    main(__doc__, {study.__name__: study for study in studies})
