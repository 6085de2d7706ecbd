"""Measurement error: python -m benchmarks.measurement_error [study ...]

"timings" times single fits and belongs on a quiet machine; the other studies time nothing.
"""

from __future__ import annotations

import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jointdisp.measurement import MeasurementErrorModel

from .harness import main, print_table, read_data, simulate, timed, with_error

FRAMINGHAM = "FIRSTCHD ~ w * (chol + age + SMOKE) + I(age ** 2) + chol:age + chol:SMOKE + age:SMOKE"
# Ma and Li's Table 5: unpenalized, GCV and BIC.
TABLE_5 = {
    "w": (0.643, 0.416, 0.179),
    "w:chol": (-0.167, -0.072, 0),
    "w:age": (-0.059, 0, 0),
    "w:SMOKE": (-0.214, 0, 0),
    "Intercept": (-3.415, -3.255, -2.555),
    "chol": (0.516, 0.332, 0.124),
    "age": (1.048, 1.044, 0.398),
    "SMOKE": (1.060, 0.907, 0),
    "I(age ** 2)": (-0.253, -0.262, 0),
    "chol:age": (-0.072, 0, 0),
    "chol:SMOKE": (-0.161, 0, 0),
    "age:SMOKE": (-0.442, -0.473, 0),
}


class Sample(NamedTuple):
    model: MeasurementErrorModel
    truth: dict[str, float]


Design = Callable[[np.random.Generator], Sample]


def _covariates(rng: np.random.Generator, n: int, normal: int) -> pd.DataFrame:
    """Normal columns with correlations 0.5^|i - j|, then a binary one."""
    lags = np.abs(np.subtract.outer(np.arange(normal), np.arange(normal)))
    columns = rng.standard_normal((n, normal)) @ np.linalg.cholesky(0.5**lags).T
    names = [f"z{at + 1}" for at in range(normal + 1)]
    return pd.DataFrame(np.column_stack([columns, rng.integers(2, size=n)]), columns=names)


def example_1(rng: np.random.Generator, n: int = 1000) -> Sample:
    x, data = rng.standard_normal(n), _covariates(rng, n, 6)
    slopes = pd.Series([0, 3, 0, 1.5, 0, 0, 0], index=data.columns)
    y = rng.binomial(1, special.expit(1.5 * x + 2 * x**2 + data @ slopes))
    data = data.assign(y=y, w=x + 0.1 * rng.standard_normal(n))
    model = MeasurementErrorModel.from_formula(
        "y ~ . + I(w ** 2)", data, "binomial", error_var={"w": 0.01}
    )
    return Sample(model, {"w": 1.5, "I(w ** 2)": 2.0, **slopes})


def example_2(rng: np.random.Generator, n: int = 1000) -> Sample:
    x, data = rng.standard_normal(n), _covariates(rng, n, 8)
    slopes = pd.Series([2, 0, 0, 3, 0, 1.5, 0, 0, 0], index=data.columns)
    t = rng.uniform(-np.pi / 2, np.pi / 2, n)
    y = rng.binomial(1, special.expit(1.5 * x + data @ slopes + 0.5 * np.cos(t)))
    data = data.assign(y=y, t=t, w=x + 0.1 * rng.standard_normal(n))
    model = MeasurementErrorModel.from_formula(
        "y ~ .", data, "binomial", error_var={"w": 0.01}, smooth="t"
    )
    return Sample(model, {"w": 1.5, **slopes})


def quadratic(
    rng: np.random.Generator, family: str, sd: float, n: int, last: str = "z", **error: Any
) -> Sample:
    """A skewed X with mean 0 and variance 1, so that the working density is wrong."""
    x, z = (rng.gamma(4, size=n) - 4) / 2, rng.standard_normal(n)
    values = {"binomial": (-1, 1.5, 2, 1), "normal": (0, 1, 0.5, 1), "poisson": (1, 0.7, -0.2, 0.3)}
    eta = np.column_stack([x**0, x, x**2, z if last == "z" else x * z]) @ values[family]
    if family == "normal":
        y = rng.normal(eta)
    else:
        y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.binomial(1, special.expit(eta))
    first, second = x + 2**0.5 * sd * rng.standard_normal((2, n))
    data = {"y": y, "z": z, "w1": first, "w2": second, "w": (first + second) / 2}
    model = MeasurementErrorModel.from_formula(
        f"y ~ w + I(w ** 2) + {last}", data, family, **(error or {"error_var": {"w": sd**2}})
    )
    return Sample(
        model, dict(zip(["Intercept", "w", "I(w ** 2)", last], values[family], strict=True))
    )


def _one_fit(design: Design, select: bool, rng: np.random.Generator) -> dict[str, Any]:
    model, truth = design(rng)
    try:
        result = model.fit_regularized() if select else model.fit()
    except ValueError:
        return {"failed": True}
    real = [name for name, value in truth.items() if value]
    zeros = [name for name in truth if name not in real]
    measures = {"failed": False, "lost": (~result.selected[real]).sum()}
    measures["dropped"] = (~result.selected[zeros]).mean() if zeros else np.nan
    for name in real:
        measures[f"error {name}"] = result.params[name] - truth[name]
        measures[f"naive {name}"] = result.params_naive[name] - truth[name]
        measures[f"se {name}"] = result.bse[name]
    if result.theta_names:
        band = result.theta(at=np.linspace(-1.4, 1.4, 15))
        curve = 0.5 * np.cos(band.index)
        measures["band"] = ((band["ci_lower"] < curve) & (curve < band["ci_upper"])).mean()
    return measures


def _accuracy(label: dict[str, Any], runs: pd.DataFrame) -> list[dict[str, Any]]:
    rows = []
    for name in (column[3:] for column in runs if column.startswith("se ")):
        errors, se = runs[f"error {name}"], runs[f"se {name}"]
        ratio = se.mean() / errors.std()
        # The Monte Carlo error of a standard deviation, allowing for heavy tails.
        uncertainty = ratio * np.sqrt((errors.kurt() + 2) / (4 * len(errors)))
        rows.append(
            label
            | {
                "term": name,
                "bias": with_error(errors, 3),
                "naive bias": f"{runs[f'naive {name}'].mean():.3f}",
                "SD": f"{errors.std():.3f}",
                "SE / SD": f"{ratio:.2f} ({uncertainty:.2f})",
                "95% covers": with_error(errors.abs() < 1.96 * se, 3),
            }
        )
    return rows


def _selection(name: str, design: Design, options: Namespace) -> None:
    runs = simulate(partial(_one_fit, design, True), 200, options)
    fitted = runs[~runs["failed"]]
    row = {
        "runs": len(runs),
        "no root": runs["failed"].sum(),
        "warned": runs["warned"].sum(),
        "zeros dropped": with_error(fitted["dropped"], 3),
        "real terms lost": with_error(fitted["lost"], 3),
    }
    if "band" in fitted:
        row["95% band covers theta"] = with_error(fitted["band"], 3)
    print_table(f"Ma and Li's {name}: n = 1000, SCAD tuned by BIC", [row])
    print_table(f"{name}: estimates after selection", _accuracy({}, fitted))


def wrong_density(options: Namespace) -> None:
    rows = []
    repeated = {"replicates": {"w": ["w1", "w2"]}}
    for family, sd, error in (
        ("binomial", 0.1, {}),
        ("binomial", 0.5, {}),
        ("poisson", 0.5, {}),
        ("normal", 0.5, repeated),
    ):
        design = partial(quadratic, family=family, sd=sd, n=2000, **error)
        runs = simulate(partial(_one_fit, design, False), 200, options)
        label = {"family": family, "error sd": f"{sd}{', estimated' * bool(error)}"}
        label |= {"no root": runs["failed"].sum(), "warned": runs["warned"].sum()}
        accuracy = _accuracy(label, runs[~runs["failed"]])
        rows += [row for row in accuracy if "w" in row["term"]]
    print_table("Quadratic models with a skewed X, n = 2000", rows)


def _rows(rng: np.random.Generator, n: int) -> pd.DataFrame:
    x, u, e, z = rng.standard_normal((4, n))
    return pd.DataFrame({"x": x, "w": x + 0.5 * u, "e": e, "z": z, "g": rng.integers(2, size=n)})


def _response(kind: str, wrong: bool, data: pd.DataFrame, rng: np.random.Generator) -> Any:
    x, e, unit = data["x"], data["e"], rng.exponential(size=len(data))
    if kind.startswith("overdispersed"):
        square = 0.2 * x**2 * (kind != "overdispersed counts")
        return rng.poisson(np.exp(1 + 0.5 * x - square) * (unit if wrong else 1))
    if kind == "unequal variances":
        return x + e * (np.where(data["g"], 2, 0.5) if wrong else 1)
    if kind == "skewed errors":
        return x + 0.5 * x**2 + (unit - 1 if wrong else e)
    heavy = rng.standard_t(3, len(data)) / 3**0.5
    return 2 * np.sin(x) + ((heavy if kind.startswith("heavy") else unit - 1) if wrong else e)


# The formula, the family and the true coefficients; the last three have no corrected score.
WRONG_LAWS = {
    "overdispersed counts": ("y ~ w", "poisson", {"w": 0.5}),
    "unequal variances": ("y ~ w * g", "normal", {"w": 1.0, "w:g": 0.0}),
    "skewed errors": ("y ~ w + I(w ** 2)", "normal", {"w": 1.0, "I(w ** 2)": 0.5}),
    "overdispersed, with a square": ("y ~ w + I(w ** 2)", "poisson", {}),
    "skewed, with a sine": ("y ~ np.sin(w)", "normal", {}),
    "heavy tails, with a sine": ("y ~ np.sin(w)", "normal", {}),
}


def _both_methods(kind: str, wrong: bool, n: int, rng: np.random.Generator) -> dict[str, Any]:
    (formula, family, truth), data = WRONG_LAWS[kind], _rows(rng, n)
    data["y"] = _response(kind, wrong, data, rng)
    model = MeasurementErrorModel.from_formula(formula, data, family, error_var={"w": 0.25})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model.fit()
        except ValueError:
            return {"failed": True, "doubted": False}
    measures = {"failed": False, "doubted": any("assumes" in str(w.message) for w in caught)}
    if wrong and truth:
        result = model.fit(method="corrected")
        for name, value in truth.items():
            measures[f"error {name}"] = result.params[name] - value
            measures[f"naive {name}"] = result.params_naive[name] - value
            measures[f"se {name}"] = result.bse[name]
    return measures


def wrong_law(options: Namespace) -> None:
    warned, accuracy = [], []
    for kind in WRONG_LAWS:
        size, count = (5000, 200) if WRONG_LAWS[kind][2] else (2000, 50)
        row: dict[str, Any] = {"response": kind, "n": size, "runs": count, "no root": 0}
        cases = {"wrong law": (True, size), "right law": (False, size), "n = 300": (False, 300)}
        for label, (wrong, n) in cases.items():
            runs = simulate(partial(_both_methods, kind, wrong, n), count, options)
            row[label] = f"{runs['doubted'][~runs['failed']].mean():.3f}"
            row["no root"] += runs["failed"].sum()
            accuracy += _accuracy({"response": kind}, runs[~runs["failed"]])
        warned.append(row)
    print_table("Share of runs in which the efficient score warns", warned)
    print_table("The corrected score under the wrong law, n = 5000", accuracy)


def _uneven_spread(rng: np.random.Generator) -> dict[str, Any]:
    data = _rows(rng, 5000)
    x = data["x"] * np.where(data["g"], 1.4, 0.7)
    data = data.assign(w=data["w"] - data["x"] + x, y=x - 0.25 * x * data["g"] + data["e"])
    model = MeasurementErrorModel.from_formula("y ~ w * g + z", data, error_var={"w": 0.25})
    fits = {penalty: model.fit_regularized(penalty) for penalty in ("scad", "smooth_l0")}
    return {f"{p} keeps {n}": fit.selected[n] for p, fit in fits.items() for n in ("w:g", "z")}


def uneven_spread(options: Namespace) -> None:
    runs = simulate(_uneven_spread, 200, options)
    row = {name: with_error(values, 3) for name, values in runs.items()}
    print_table("X spreads twice as far where g is 1; w:g is real, and z is not", [row])


def _in_clusters(family: str, rng: np.random.Generator) -> dict[str, Any]:
    """100 clusters of 20 rows, which share half the variance of X, of z and of the noise."""
    cluster = np.arange(2000) // 20
    x, z, e = (rng.standard_normal((3, 100))[:, cluster] + rng.standard_normal((3, 2000))) / 2**0.5
    y = 0.5 * x + e if family == "normal" else rng.poisson(np.exp(0.5 * x + 0.5 * e))
    data = {"y": y, "z": z, "w": x + 0.5 * rng.standard_normal(2000)}
    model = MeasurementErrorModel.from_formula("y ~ w + z", data, family, error_var={"w": 0.25})
    measures, method = {}, "efficient" if family == "normal" else "corrected"
    for kind, keywords in ("HC0", None), ("cluster", {"groups": cluster}):
        options: dict[str, Any] = {"method": method, "cov_type": kind, "cov_kwds": keywords}
        low, high = model.fit(**options).conf_int().loc["w"]
        measures[f"{kind} covers"] = low < 0.5 < high
        measures[f"{kind} keeps z"] = model.fit_regularized("smooth_l0", **options).selected["z"]
    return measures


def clusters(options: Namespace) -> None:
    rows = []
    for family in "normal", "poisson":
        runs = simulate(partial(_in_clusters, family), 200, options)
        rows.append({"family": family} | {k: f"{v.mean():.3f}" for k, v in runs.items()})
    print_table("Clustered rows: 95% intervals for the slope, and a useless term", rows)


def _framingham() -> MeasurementErrorModel | None:
    data = read_data("framingham")
    if data is None:
        return None
    pressure = np.log((data["SBP31"] + data["SBP32"]) / 2 - 50)
    raw = pd.DataFrame({"w": pressure, "chol": data["CHOLEST3"], "age": data["AGE"]})
    data = data.join((raw - raw.mean()) / raw.std())
    return MeasurementErrorModel.from_formula(
        FRAMINGHAM, data, "binomial", error_var={"w": 0.0126 / pressure.var()}
    )


def framingham(options: Namespace) -> None:
    model = _framingham()
    if model is None:
        return
    for standardize in True, False:
        fits = {"EE": model.fit()}
        for criterion in "GCV", "BIC":
            fits[criterion] = model.fit_regularized(criterion=criterion, standardize=standardize)
        rows = []
        for name, printed in TABLE_5.items():
            row = {"term": name}
            for (label, result), value in zip(fits.items(), printed, strict=True):
                ours = f"{result.params[name]:.3f} ({result.bse[name]:.3f})"
                row |= {
                    label: ours if result.selected[name] else "0",
                    f"{label}, paper": f"{value:g}",
                }
            rows.append(row)
        print_table(f"Framingham beside Ma and Li's Table 5, standardize={standardize}", rows)


def timings(options: Namespace) -> None:
    jobs: dict[str, Callable[[], Any]] = {}
    if (model := _framingham()) is not None:
        for criterion in "BIC", "GCV":
            jobs[f"Framingham, {criterion}"] = partial(model.fit_regularized, criterion=criterion)
    rng = np.random.default_rng(options.seed)
    jobs["Example 1, BIC"] = example_1(rng).model.fit_regularized
    jobs["Example 2, BIC"] = example_2(rng).model.fit_regularized
    for family, sd, last in (
        ("binomial", 0.1, "z"),
        ("binomial", 0.5, "z"),
        ("poisson", 0.5, "z"),
        ("normal", 0.5, "z"),
        ("binomial", 0.5, "w:z"),
    ):
        sample = quadratic(rng, family, sd, 20_000, last)
        jobs[f"n = 20,000, {family}, error sd {sd}, {sample.model.formula}"] = sample.model.fit
    rows = [{"fit": name, "seconds": f"{timed(job)[0]:.2f}"} for name, job in jobs.items()]
    print_table("Measurement error: one fit on one core", rows)


if __name__ == "__main__":
    studies = {
        "example1": partial(_selection, "Example 1", example_1),
        "example2": partial(_selection, "Example 2", example_2),
        "wrong_density": wrong_density,
        "wrong_law": wrong_law,
        "uneven_spread": uneven_spread,
        "clusters": clusters,
        "framingham": framingham,
        "timings": timings,
    }
    main(__doc__, studies)
