"""Penalized splines: python -m benchmarks.curves [accuracy] [forms]

`accuracy` compares with R's mgcv where that is installed.
"""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

import jointdisp as jdm

from .harness import main, print_table, simulate, timed, with_error
from .peers import r_table

_GAULSS = """
fitted <- function(rows) {
  terms <- list(y ~ s(x) + s(z), ~ s(x) + s(z))
  seconds <- system.time(fit <- gam(terms, family = gaulss(), data = rows))[["elapsed"]]
  data.frame(mu = fit$fitted.values[, 1], log_phi = -2 * log(fit$fitted.values[, 2]), seconds)
}
do.call(rbind, lapply(split(data, data$run), fitted))
"""


def _two_curves(rng: np.random.Generator, n: int = 1000) -> pd.DataFrame:
    x, z = rng.random((2, n))
    mu, log_phi = np.sin(7 * x) + 2 * (z - 0.5) ** 2, np.cos(5 * z) - 1
    y = rng.normal(mu, np.exp(log_phi / 2))
    return pd.DataFrame({"x": x, "z": z, "y": y, "mu": mu, "log_phi": log_phi})


def _errors(data: pd.DataFrame, mu: Any, log_phi: Any) -> dict[str, float]:
    pairs = {"error in mu": data["mu"] - mu, "error in log phi": data["log_phi"] - log_phi}
    return {name: np.sqrt(np.mean(errors**2)) for name, errors in pairs.items()}


def _term_coverage(result: Any, data: pd.DataFrame) -> float:
    """The share of each drawn band that holds its true curve, averaged over the four."""
    from matplotlib import pyplot

    figure, shares = result.plot_terms(), []
    truths = [
        ("x", lambda x: np.sin(7 * x)),
        ("z", lambda z: 2 * (z - 0.5) ** 2),
        ("x", np.zeros_like),
        ("z", lambda z: np.cos(5 * z)),
    ]
    for axes, (name, truth) in zip(figure.axes, truths, strict=True):
        x, curve = axes.lines[1].get_data()
        half = np.abs(axes.collections[0].get_paths()[0].vertices[1 : len(x) + 1, 1] - curve)
        shares.append(np.mean(np.abs(truth(x) - truth(data[name]).mean() - curve) <= half))
    pyplot.close(figure)
    return float(np.mean(shares))


def _ours(data: pd.DataFrame) -> dict[str, float]:
    seconds, result = timed(lambda: jdm.from_formula("y ~ s(x) + s(z) | s(x) + s(z)", data).fit())
    frame, phi = result.get_prediction().summary_frame(), np.exp(data["log_phi"])
    return _errors(data, frame["mean"], np.log(frame["dispersion"])) | {
        "seconds": seconds,
        "mu covered": data["mu"].between(frame["mean_ci_lower"], frame["mean_ci_upper"]).mean(),
        "phi covered": phi.between(
            frame["dispersion_ci_lower"], frame["dispersion_ci_upper"]
        ).mean(),
        "terms covered": _term_coverage(result, data),
    }


def accuracy(options: Namespace) -> None:
    rng = np.random.default_rng(options.seed)
    samples = [_two_curves(rng).assign(run=run) for run in range(options.runs or 100)]
    runs = {"jointdisp": pd.DataFrame(map(_ours, samples))}
    if (theirs := r_table("mgcv", _GAULSS, pd.concat(samples))) is not None:
        fits = np.split(theirs[["mu", "log_phi", "seconds"]].to_numpy(), len(samples))
        runs["mgcv"] = pd.DataFrame(
            _errors(data, *fit.T[:2]) | {"seconds": fit[0, 2]}
            for data, fit in zip(samples, fits, strict=True)
        )
    rows = [
        {"package": name} | {key: f"{value:.3f}" for key, value in table.mean().items()}
        for name, table in runs.items()
    ]
    print_table(f"Two smooths in each part, {len(samples)} samples of 1,000 rows", rows)


_FORMS = ["curved", "curved", "linear", "linear", "absent", "absent"]


def _forms_found(rng: np.random.Generator) -> dict[str, Any]:
    x = rng.random((6, 2000))
    mu = np.sin(7 * x[0]) + 2 * (x[1] - 0.5) ** 2 + x[2] - 0.5 * x[3]
    log_phi = np.cos(5 * x[5]) + 4 * (x[2] - 0.5) ** 2 + x[0] - 0.8 * x[4] - 1.5
    data = {f"x{at}": column for at, column in enumerate(x)}
    data["y"] = rng.normal(mu, np.exp(log_phi / 2))
    mean, disp = (" + ".join(f"s(x{at})" for at in order) for order in ("012345", "520413"))
    model, found = jdm.from_formula(f"y ~ {mean} | {disp}", data), {}
    for penalty in "smooth_l0", "scad":
        found[penalty, "seconds"], result = timed(lambda p=penalty: model.fit_regularized(p))
        is_right = result.smooth_terms["form"] == 2 * _FORMS
        found[penalty, "all terms"] = is_right.mean()
        for form in dict.fromkeys(_FORMS):
            found[penalty, form] = is_right[np.array(2 * _FORMS) == form].mean()
    return found


def forms(options: Namespace) -> None:
    runs, rows = simulate(_forms_found, 200, options), {}
    for key in runs.columns.drop("warned"):
        rows.setdefault(key[0], {"penalty": key[0]})[key[1]] = with_error(runs[key], 3)
    title = f"Forms found among six smooths in each part, {len(runs)} samples of 2,000 rows"
    print_table(title, list(rows.values()))


if __name__ == "__main__":
    main(__doc__, {"accuracy": accuracy, "forms": forms})
