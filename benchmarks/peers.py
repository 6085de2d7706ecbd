"""Other packages, each as a function that fits once and returns seconds and a log-likelihood."""

from __future__ import annotations

import importlib.util
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.othermod.betareg import BetaModel

from .designs import Sample
from .harness import timed

Contender = Callable[[], tuple[float, float]]

# R stays running between fits, so that its times are those of a warm process.
_R_SERVER = """
suppressMessages(library({package})); data <- read.csv("{path}"); requests <- file("stdin", "r")
while (length(readLines(requests, 1))) {{
  seconds <- system.time({{ fit <- {call}; errors <- vcov(fit) }})[["elapsed"]]
  cat(seconds, format(as.numeric(logLik(fit)), digits = 15), "\\n"); flush(stdout())
}}
"""
_PYTHON_SERVER = """
import pickle, sys, time, jointdisp
samples = pickle.load(open(sys.argv[1], "rb"))
for _ in sys.stdin:
    start = time.perf_counter()
    llf = sum(jointdisp.from_formula(*sample).fit_regularized().llf for sample in samples)
    print((time.perf_counter() - start) / len(samples), llf, flush=True)
"""
ROOT = Path(__file__).resolve().parents[1]


def _has_r(package: str) -> bool:
    check = ["Rscript", "-e", f"library({package})"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(check, capture_output=True).returncode
    )


def r_table(package: str, code: str, data: pd.DataFrame) -> pd.DataFrame | None:
    """The table that some R code makes of `data`, or None if R or the package is missing."""
    if not _has_r(package):
        return None
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder, "data.csv"), index=False)
        Path(folder, "run.R").write_text(
            f'library({package}); data <- read.csv("data.csv")\n'
            f'write.csv({{{code}}}, "table.csv", row.names = FALSE)'
        )
        subprocess.run(["Rscript", "run.R"], cwd=folder, check=True, capture_output=True)
        return pd.read_csv(Path(folder, "table.csv"))


@contextmanager
def r_package(package: str, call: str, data: pd.DataFrame) -> Iterator[Contender | None]:
    """An R call on `data`, or None if R or the package is missing."""
    if not _has_r(package):
        yield None
        return
    with tempfile.TemporaryDirectory() as folder:
        path, script = Path(folder, "data.csv"), Path(folder, "serve.R")
        data.to_csv(path, index=False)
        script.write_text(_R_SERVER.format(package=package, path=path.as_posix(), call=call))
        with _served(["Rscript", script]) as fit:
            yield fit


@contextmanager
def _served(command: list[Any], folder: Path | None = None) -> Iterator[Contender]:
    """A process that answers each line with the seconds and the log-likelihood of a fit."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, text=True, cwd=folder, **pipes) as process:

        def fit() -> tuple[float, float]:
            print(file=process.stdin, flush=True)
            seconds, llf = map(float, process.stdout.readline().split())
            return seconds, llf

        yield fit


@contextmanager
def release(folder: Path, samples: list[Sample]) -> Iterator[Contender]:
    """The default selection by the jointdisp in a folder, on average over the samples."""
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "samples.pickle")
        pd.to_pickle([(s.formula, s.data, s.family) for s in samples], path)
        with _served([sys.executable, "-c", _PYTHON_SERVER, path], folder) as fit:
            yield fit


@contextmanager
def commit(name: str, samples: list[Sample]) -> Iterator[Contender | None]:
    """The same for a commit of this repository, or None if it is not there."""
    archive = subprocess.run(["git", "archive", name, "jointdisp"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        yield None
        return
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)
        with release(Path(folder), samples) as fit:
            yield fit


def sides(formula: str) -> list[str]:
    """The terms of the mean and of the dispersion."""
    return [side.strip() for side in formula.split("~")[1].split("|")]


def ondil(sample: Sample, **options: str) -> Contender | None:
    """Its gamma or normal regression, or None if it is not installed."""
    if importlib.util.find_spec("ondil") is None:
        return None
    from ondil.distributions import Gamma, Normal
    from ondil.estimators import OnlineDistributionalRegression

    columns = [side.split(" + ") for side in sides(sample.formula)]
    names = pd.Index(dict.fromkeys(columns[0] + columns[1]))
    equation = {at: names.get_indexer(some) for at, some in enumerate(columns)}
    is_gamma = sample.family == "gamma"

    def fit() -> tuple[float, float]:
        estimator = OnlineDistributionalRegression(
            Gamma() if is_gamma else Normal(), equation=equation, **options
        )
        with warnings.catch_warnings(action="ignore"):
            seconds, _ = timed(
                lambda: estimator.fit(sample.data[names].to_numpy(), sample.data["y"].to_numpy())
            )
        mu, sigma = estimator.predict_distribution_parameters(sample.data[names].to_numpy()).T
        fitted = stats.gamma(sigma**-2, scale=mu * sigma**2) if is_gamma else stats.norm(mu, sigma)
        return seconds, float(np.sum(fitted.logpdf(sample.data["y"])))

    return fit


def statsmodels_beta(sample: Sample) -> Contender:
    mean, disp = sides(sample.formula)

    def run() -> float:
        result = BetaModel.from_formula(
            f"y ~ {mean}", sample.data, exog_precision_formula=disp
        ).fit(disp=0)
        assert np.isfinite(result.bse).all()
        return result.llf

    return lambda: timed(run)
