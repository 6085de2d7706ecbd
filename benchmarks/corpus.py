"""Regressions made by rule from public data: python -m benchmarks.corpus [--runs FIRST_SO_MANY]

Nobody chose these models, so many are silly. Each must get the right answer or a true message.
"""

from __future__ import annotations

import warnings
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

import jointdisp as jdm
from jointdisp.tools.parallel import parallel_map

from .harness import Problem, corpus_problems, main, print_table, timed

METHODS = ("fit", "smooth_l0", "lasso", "scad")
_RESTARTS = 10


def estimate(model: jdm.JointModel, method: str) -> Any:
    return model.fit() if method == "fit" else model.fit_regularized(method)


def disturbed(problem: Problem, rng: np.random.Generator) -> pd.DataFrame:
    """The rows in another order, and each column that is no count or label times 1 + 1e-13."""
    response = problem.formula.split(" ~ ")[0]
    exact = [response] if problem.family == "negative_binomial" else []
    numbers = [c for c in problem.data if f"C({c})" not in problem.formula and c not in exact]
    scaled = problem.data.assign(**{name: problem.data[name] * (1 + 1e-13) for name in numbers})
    return scaled.iloc[rng.permutation(len(scaled))]


def _is_sound(result: Any) -> bool:
    return result.converged and "Neither AIC nor" not in " ".join(result.summary().notes)


def best_restart(problem: Problem, model: jdm.JointModel, rng: np.random.Generator) -> float:
    """The highest sound maximum reached from fits to random halves of the rows."""
    best = -np.inf
    for _ in range(_RESTARTS):
        # Tiny weights keep every level in the half, so that its parameters are the model's.
        weights = np.where(rng.random(len(problem.data)) < 0.5, 1.0, 1e-3)
        try:
            half = jdm.from_formula(
                problem.formula, problem.data, problem.family, freq_weights=weights
            )
            result = model.fit(start_params=half.fit(maxiter=30, tol=0.1).params)
        except ValueError:  # too few rows in the half, or a start without a likelihood
            continue
        best = max(best, result.llf) if _is_sound(result) else best
    return best


def _report(result: Any, data: pd.DataFrame) -> None:
    str(result.summary())
    result.get_prediction(data[:5]).summary_frame()
    result.get_margeff().summary_frame()


def _rows(problem: Problem) -> list[dict[str, Any]]:
    rng, rows = np.random.default_rng(0), []
    with warnings.catch_warnings(record=True) as caught, np.errstate(all="warn", under="ignore"):
        warnings.simplefilter("always")
        model, twin = (
            jdm.from_formula(problem.formula, data, problem.family)
            for data in (problem.data, disturbed(problem, rng))
        )
        for method in METHODS:
            caught.clear()
            (seconds, result), (again, other) = (
                timed(lambda m=m, method=method: estimate(m, method)) for m in (model, twin)
            )
            _report(result, problem.data)
            status = result.mle_retvals["status"]
            row = {"problem": problem.name, "method": method, "status": status}
            row["bic"] = result.bic if result.converged else np.inf
            row["seconds"] = min(seconds, again)
            row["changed"] = status != other.mle_retvals["status"] or (
                result.converged and not result.selected.equals(other.selected)
            )
            row["numpy"] = any(issubclass(w.category, RuntimeWarning) for w in caught)
            if method == "fit":
                reached = result.llf if result.converged else -np.inf
                row["beaten"] = best_restart(problem, model, rng) > reached + 0.01
            else:
                row["beaten"] = method != "smooth_l0" and row["bic"] < rows[1]["bic"] - 1
            rows.append(row)
    return rows


def verdicts(options: Namespace) -> None:
    problems = corpus_problems(options.runs)
    if not problems:
        return
    batches = parallel_map(_rows, problems, options.n_jobs, "Problems")
    table = pd.DataFrame([row for batch in batches for row in batch])
    sound = table["status"].isin(["converged", "boundary", "unbounded"])
    rows = []
    for method, runs in table.groupby("method", sort=False):
        ends = runs["status"].value_counts()
        row = {"method": method}
        row |= {name: ends.get(name, 0) for name in ("converged", "boundary", "unbounded")}
        row["other"] = (~sound[runs.index]).sum()
        row |= {name: runs[name].sum() for name in ("changed", "beaten", "numpy")}
        row["median (s)"] = f"{runs['seconds'].median():.3f}"
        row["longest (s)"] = f"{runs['seconds'].max():.2f}"
        rows.append(row)
    print_table(f"How {len(problems)} problems end", rows)
    slow = table["seconds"] > 20 * table.groupby("method")["seconds"].transform("median")
    unsound = (table["method"] != "fit") & (table["status"] == "unbounded")
    notable = ~sound | table["changed"] | table["beaten"] | table["numpy"] | slow | unsound
    print(table[notable].to_string(index=False))


if __name__ == "__main__":
    main(__doc__, {"verdicts": verdicts})
