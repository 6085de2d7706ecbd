"""The papers' selection studies: python -m benchmarks.selection [study ...]"""

from __future__ import annotations

from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jointdisp as jdm

from . import designs
from .harness import main, print_table, read_data, simulate, timed, with_error

PARTS = ("mean", "disp")


def by_part(series: pd.Series) -> dict[str, pd.Series]:
    slopes = series.drop(["Intercept", "disp.Intercept"], errors="ignore")
    in_disp = slopes.index.str.startswith("disp.")
    return {"mean": slopes[~in_disp], "disp": slopes[in_disp]}


def selection_errors(sample: designs.Sample, selected: pd.Series) -> dict[str, Any]:
    real, kept = by_part(sample.truth != 0), by_part(selected)
    counts = {f"FP {part}": (kept[part] & ~real[part]).sum() for part in PARTS}
    return counts | {f"FN {part}": (~kept[part] & real[part]).sum() for part in PARTS}


def _select(design: Any, options: dict[str, Any], rng: np.random.Generator) -> dict[str, Any]:
    sample = design(rng)
    model = jdm.from_formula(sample.formula, sample.data, sample.family)
    seconds, result = timed(lambda: model.fit_regularized(**options))
    found = result.selected[sample.truth != 0].to_dict()
    return selection_errors(sample, result.selected) | found | {"seconds": seconds}


def _oracle_misses(design: Any, rng: np.random.Generator) -> dict[str, Any]:
    """The real terms that BIC would drop one at a time from the true model."""
    sample = design(rng)
    real = [part.index[part] for part in by_part(sample.truth != 0).values()]
    formula = f"y ~ {' + '.join(real[0])} | {' + '.join(real[1].str.removeprefix('disp.'))}"
    rises = jdm.from_formula(formula, sample.data, sample.family).fit().delta_bic()["delta_bic"]
    return {part: (values < 0).sum() for part, values in by_part(rises).items()}


def error_row(runs: pd.DataFrame) -> dict[str, Any]:
    names = [f"{kind} {part}" for part in PARTS for kind in ("FP", "FN")]
    return {name: with_error(runs[name]) for name in names} | {"warned": runs["warned"].sum()}


def oneill(options: Namespace) -> None:
    rows = []
    for name, n, effects in ("main", 100, 1), ("main", 500, 1), ("main", 1000, 1), ("F.2", 1000, 3):
        design = partial(designs.oneill, n=n, dispersion_effects=effects)
        runs = simulate(partial(_select, design, {}), 1000, options)
        exact = {p: with_error(runs[f"FP {p}"] + runs[f"FN {p}"] == 0, 3) for p in PARTS}
        rows.append({"scenario": name, "n": n, **exact, "warned": runs["warned"].sum()})
    print_table("O'Neill and Burke: share of runs that find the true model", rows)


def antoniadis(options: Namespace) -> None:
    scenarios = {
        "normal, independent": partial(designs.antoniadis_normal, rho=0.0),
        "normal, AR(1)": partial(designs.antoniadis_normal, rho=0.5),
        "inverse Gaussian": partial(designs.antoniadis_other, family="inverse_gaussian"),
        "simplex": partial(designs.antoniadis_other, family="simplex"),
    }
    rows = []
    for name, design in scenarios.items():
        for penalty in ("smooth_l0", "scad"):
            runs = simulate(partial(_select, design, {"penalty": penalty}), 150, options)
            rows.append({"design": name, "penalty": penalty, **error_row(runs)})
        if not name.startswith("normal"):
            runs = simulate(partial(_oracle_misses, design), 150, options)
            misses = {f"FN {part}": with_error(runs[part]) for part in PARTS}
            rows.append({"design": name, "penalty": "oracle", **misses})
    print_table("Antoniadis et al.: false positives and negatives in a run", rows)


def counts(options: Namespace) -> None:
    rows = []
    for rho in (0.0, 0.5):
        for penalty in ("smooth_l0", "lasso"):
            design = partial(designs.counts, n=400, p=500, rho=rho)
            runs = simulate(partial(_select, design, {"penalty": penalty}), 200, options)
            rows.append(
                {
                    "rho": rho,
                    "penalty": penalty,
                    "all 3 in mean": with_error(runs["FN mean"] == 0, 3),
                    "FP mean": with_error(runs["FP mean"]),
                    "runs with each in disp": ", ".join(
                        str(runs[f"disp.x{at}"].sum()) for at in (1, 2, 3)
                    ),
                    "FP disp": with_error(runs["FP disp"]),
                    "longest (s)": f"{runs['seconds'].max():.1f}",
                    "warned": runs["warned"].sum(),
                }
            )
    print_table("Negative binomial, n = 400, 500 + 500 covariates", rows)


def _wu_run(n: int, rng: np.random.Generator) -> dict[str, Any]:
    sample = designs.wu(rng, n)
    model = jdm.from_formula(sample.formula, sample.data, sample.family)
    oracle = jdm.from_formula("y ~ 0 + x1 + x2 + x5 | 0 + z1 + z2 + z5", sample.data, sample.family)
    fits = {p: model.fit_regularized(p, adaptive=True) for p in ("scad", "lasso", "hard")}
    measures = {}
    for name, result in (fits | {"oracle": oracle.fit()}).items():
        params = result.params.reindex(sample.truth.index, fill_value=0.0)
        # The covariates are independent and uniform on (-1, 1), with variance 1/3.
        squares = {f"GMSE {p}": (v**2).sum() / 3 for p, v in by_part(params - sample.truth).items()}
        measures |= {
            f"{name} {k}": v for k, v in (selection_errors(sample, params != 0) | squares).items()
        }
    return measures


def wu(options: Namespace) -> None:
    rows = []
    for n in (100, 200, 300):
        runs = simulate(partial(_wu_run, n), 200, options)
        for name in ("scad", "lasso", "hard", "oracle"):
            row: dict[str, Any] = {"n": n, "fit": name}
            for part in PARTS:
                row |= {f"{k} {part}": with_error(runs[f"{name} {k} {part}"]) for k in ("FP", "FN")}
                row[f"GMSE {part}"] = with_error(runs[f"{name} GMSE {part}"], 4 - (part == "disp"))
            rows.append(row)
    print_table("Wu et al.: adaptive penalties tuned by BIC", rows)


def german_health_terms(data: pd.DataFrame) -> str:
    return " + ".join(data.columns.drop(["ID", "year", "docvis", "hospvis"]))


def german(options: Namespace) -> None:
    data = read_data("german_health")
    if data is None:
        return
    terms, rows = german_health_terms(data), []
    for year, wave in data.groupby("year"):
        row = {"year": year, "n": len(wave)}
        for penalty in ("smooth_l0", "lasso"):
            joint, constant = (
                jdm.from_formula(f"docvis ~ {terms} | {disp}", wave, "negbin").fit_regularized(
                    penalty
                )
                for disp in (terms, "1")
            )
            row[f"{penalty} joint"] = f"{joint.bic:.1f}" + ("" if joint.converged else " failed")
            row[f"{penalty} constant"] = f"{constant.bic:.1f}"
        rows.append(row)
    print_table("German health data: BIC with a modelled and with a constant dispersion", rows)


def _search_run(rng: np.random.Generator) -> dict[str, Any]:
    family = rng.choice(["normal", "gamma", "lognormal_mean", "negative_binomial", "beta"])
    n, p = rng.choice([60, 100, 200, 500]), 7
    loadings = rng.standard_normal((3, p)) * rng.choice([0.3, 1.0, 3.0])
    x = rng.standard_normal((n, 3)) @ loadings + rng.standard_normal((n, p))
    beta, gamma = rng.standard_normal((2, p)) * (rng.random((2, p)) < 0.5) * 4 / np.sqrt(n)
    sample = designs.draw(rng, family, x / x.std(axis=0), [1, *beta], [-1.5, *gamma])
    model = jdm.from_formula(sample.formula, sample.data, family)
    local, exact = (model.fit_regularized(search=search).bic for search in ("local", "exhaustive"))
    return {"n": n, "excess": local - exact}


def search(options: Namespace) -> None:
    rows = [
        {
            "n": n,
            "runs": len(runs),
            "reaches the minimum": (runs["excess"] < 1e-3).sum(),
            "largest excess": f"{runs['excess'].abs().max():.2f}",
        }
        for n, runs in simulate(_search_run, 200, options).groupby("n")
    ]
    print_table("Against branch and bound, on 7 + 7 correlated covariates with weak effects", rows)


if __name__ == "__main__":
    studies = (oneill, search, antoniadis, counts, wu, german)
    main(__doc__, {study.__name__: study for study in studies})
