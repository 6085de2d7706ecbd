"""Times from the DataFrame to the standard errors: python -m benchmarks.speed [study ...]

Contenders take turns, after one run each to warm up, and ratios are medians over the turns. Each
waits for the threads of the one before to come to rest.
"""

from __future__ import annotations

import itertools
import subprocess
import sys
import time
import tracemalloc
from argparse import Namespace
from collections.abc import Mapping
from typing import Any
from unittest import mock

import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits

import jointdisp as jdm
from jointdisp.likelihood import Point

from . import designs, peers
from .designs import Sample
from .harness import main, print_table, read_data, timed
from .peers import Contender
from .selection import german_health_terms

# After a call, the threads of BLAS spin for about a tenth of a second, and take a core each.
_SECONDS_TO_REST = 0.3


def _rested(run: Contender) -> tuple[float, float]:
    time.sleep(_SECONDS_TO_REST)
    return run()


def _with_one_thread(run: Contender | None) -> Contender | None:
    def limited() -> tuple[float, float]:
        with threadpool_limits(1):
            return run()

    return run and limited


def ours(sample: Sample, penalty: str | None = None, formula: str | None = None) -> Contender:
    def run() -> float:
        model = jdm.from_formula(formula or sample.formula, sample.data, sample.family)
        result = model.fit() if penalty is None else model.fit_regularized(penalty)
        assert result.converged and np.isfinite(result.bse[result.selected]).all()
        return result.llf

    return lambda: timed(run)


def race(
    title: str,
    own: Mapping[str, Contender],
    others: Mapping[str, Contender | None],
    turns: int,
    same_model: bool = True,
) -> None:
    present = {name: run for name, run in others.items() if run is not None}
    for name in others.keys() - present.keys():
        print(f"Skipped: {name} is not installed.")
    everyone = {**own, **present}
    outcomes = np.array([list(map(_rested, everyone.values())) for _ in range(turns + 1)])[1:]
    seconds, llf = (dict(zip(everyone, outcomes[..., at].T, strict=True)) for at in (0, 1))
    rows = []
    for name in everyone:
        row: dict[str, Any] = {"package": name, "seconds": f"{np.median(seconds[name]):.3f}"}
        for peer in present if name in own else ():
            row[f"times as fast as {peer}"] = f"{np.median(seconds[peer] / seconds[name]):.3g}"
        if same_model:
            row["llf"] = f"{llf[name][0]:.3f}"
            if abs(llf[name][0] - next(iter(llf.values()))[0]) > 0.05:
                raise RuntimeError(f"{name} does not reach the same log-likelihood: {llf}")
        rows.append(row)
    print_table(title, rows)


def gamma(options: Namespace) -> None:
    sample = designs.large(np.random.default_rng(options.seed), "gamma", 100_000, 20)
    mean, disp = peers.sides(sample.formula)
    family = "gammals(link = list('identity', 'identity'))"  # mgcv's name for two log links
    call = f"gam(list(y ~ {mean}, ~ {disp}), data = data, family = {family})"
    with peers.r_package("mgcv", call, sample.data) as mgcv:
        ondil = peers.ondil(sample)
        others = {"ondil": ondil, "ondil, one thread": _with_one_thread(ondil), "mgcv": mgcv}
        race("Gamma, 100,000 rows, 20 + 20", {"jointdisp": ours(sample)}, others, options.runs or 7)


def threads(options: Namespace) -> None:
    """The floor of a fit is its passes times the three matrix products of one pass."""
    rows = []
    for n in 100_000, 1_000_000:
        sample = designs.large(np.random.default_rng(options.seed), "gamma", n, 20)
        model = jdm.from_formula(sample.formula, sample.data, sample.family)
        with mock.patch.object(Point, "totals", autospec=True, side_effect=Point.totals) as seen:
            model.fit()
        passes = sum(call.args[0].likelihood.nrows == n for call in seen.call_args_list)
        x, z = np.random.default_rng(0).standard_normal((2, 21, 10_000))

        def products(x: Any = x, z: Any = z, blocks: int = passes * n // 10_000) -> None:
            for _ in range(blocks):
                x.dot(x.T), x.dot(z.T), z.dot(z.T)

        turns = []
        for _ in range(options.runs or 7):
            turns.append([])
            for limit, call in (1, products), (1, model.fit), (2, model.fit):
                with threadpool_limits(limit):
                    turns[-1].append(timed(call)[0])
        floor, one, two = np.transpose(turns)
        columns = {"floor (s)": floor, "one thread (s)": one, "two threads (s)": two}
        columns |= {"one thread / floor": one / floor, "gain from two": one / two}
        rows.append(
            {"rows": n, "passes": passes} | {k: f"{np.median(v):.3g}" for k, v in columns.items()}
        )
    print_table("fit() of the gamma, 20 + 20, without the formula", rows)


def small(options: Namespace) -> None:
    samples = [designs.oneill(np.random.default_rng([options.seed, at]), 100) for at in range(20)]
    with peers.release(peers.ROOT, samples) as own, peers.commit("96fa4f3", samples) as earlier:
        title = "Default selection, O'Neill and Burke's design, n = 100; mean of 20 samples"
        race(title, {"jointdisp": own}, {"96fa4f3": earlier}, options.runs or 7, same_model=False)


def counts(options: Namespace) -> None:
    data = read_data("german_health")
    if data is None:
        return
    terms = german_health_terms(data)
    sample = Sample(data, f"docvis ~ {terms} | {terms}", "negative_binomial", None)
    call = f"glmmTMB(docvis ~ {terms}, dispformula = ~ {terms}, data = data, family = nbinom2)"
    with peers.r_package("glmmTMB", call, data) as peer:
        title = "Negative binomial, German health data, 21 + 21"
        race(title, {"jointdisp": ours(sample)}, {"glmmTMB": peer}, options.runs or 3)


def selection(options: Namespace) -> None:
    samples = [designs.oneill(np.random.default_rng([options.seed, at]), 1000) for at in range(10)]

    def average(contenders: list[Any]) -> Contender | None:
        return (
            None if None in contenders else lambda: np.mean([run() for run in contenders], axis=0)
        )

    own = {p: average([ours(s, p) for s in samples]) for p in ("smooth_l0", "lasso", "scad")}
    peer = average([peers.ondil(sample, method="lasso", ic="bic") for sample in samples])
    title = "Selection, O'Neill and Burke's design, n = 1000, 12 + 12; mean of 10 samples"
    others = {"ondil": peer, "ondil, one thread": _with_one_thread(peer)}
    race(title, own, others, options.runs or 5, same_model=False)


def beta(options: Namespace) -> None:
    for n in (1_000, 100_000):
        sample = designs.large(np.random.default_rng(options.seed), "beta", n, 10)
        others = {"BetaModel": peers.statsmodels_beta(sample)}
        race(f"Beta, {n:,} rows, 10 + 10", {"jointdisp": ours(sample)}, others, options.runs or 5)


def alone(options: Namespace) -> None:
    rng = np.random.default_rng(options.seed)
    wide = [designs.antoniadis_normal(rng, 0.0) for _ in range(20)]
    counted = [designs.counts(rng, 400, 500) for _ in range(10)]
    tweedie = designs.large(rng, "tweedie", 100_000, 10)
    columns = designs.draw(rng, "normal", rng.standard_normal((200, 5000)), [0, 1, 1], [0, 1])

    def build() -> tuple[float, Any]:
        return timed(lambda: jdm.from_formula("y ~ . | .", columns.data))

    tasks = {
        "default selection, n = 200, 100 + 100": [ours(sample, "smooth_l0") for sample in wide],
        "default selection, counts, n = 400, 500 + 500": [ours(s, "smooth_l0") for s in counted],
        "tuned lasso, counts, n = 400, 500 + 500": [ours(sample, "lasso") for sample in counted],
        "building y ~ . | . with 5,000 columns": [build] * 3,
        "default selection, n = 200, 5,000 + 5,000": [ours(columns, "smooth_l0", "y ~ . | .")] * 3,
        f"Tweedie, 100,000 rows, {np.mean(tweedie.data['y'] == 0):.0%} zeros, 10 + 10": [
            ours(tweedie)
        ]
        * 3,
    }
    rows = []
    for task, runs in tasks.items():
        seconds = [run()[0] for run in runs[:1] + runs][1:]
        rows.append(
            {
                "task": task,
                "median (s)": f"{np.median(seconds):.2f}",
                "longest (s)": f"{max(seconds):.2f}",
            }
        )
    print_table("Without a peer", rows)


def custom(options: Namespace) -> None:
    """Each turn makes its family afresh, so that nothing is carried over."""
    functions = {
        "normal": (lambda mu, phi: stats.norm(mu, np.sqrt(phi)), "identity"),
        "gamma": (lambda mu, phi: stats.gamma(1 / phi, scale=mu * phi), "log"),
        "negative_binomial": (lambda mu, phi: stats.nbinom(1 / phi, 1 / (1 + mu * phi)), "log"),
    }
    rows = []
    for name, n in itertools.product(functions, (1_000, 50_000)):
        sample = designs.large(np.random.default_rng(options.seed), name, n, 6)
        row: dict[str, Any] = {"family": name, "n": n}
        for label, penalty in ("fit", None), ("selection", "smooth_l0"):
            ratios = []
            for _ in range(options.runs or 3):
                twin = sample._replace(family=jdm.CustomFamily(name, *functions[name]))
                ratios.append(timed(ours(twin, penalty))[0] / timed(ours(sample, penalty))[0])
            row[label] = f"{np.median(ratios):.0f}"
        rows.append(row)
    print_table("Time of a CustomFamily over that of the built-in one", rows)


def _peak_bytes(run: Contender) -> int:
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def growth(options: Namespace) -> None:
    rng, rows, p = np.random.default_rng(options.seed), [], 10
    for shared in (False, True):
        turns: dict[str | None, list[list[float]]] = {None: [], "smooth_l0": []}
        # Fresh samples in each turn, since the number of steps of a search depends on the sample.
        for _ in range(options.runs or 5):
            samples = [designs.large(rng, "gamma", n, p, shared) for n in (200_000, 2_000_000)]
            for penalty, times in turns.items():
                times.append([ours(sample, penalty)()[0] for sample in samples])
        for penalty, times in turns.items():
            small, big = np.transpose(times)
            peak = _peak_bytes(ours(samples[1], penalty)) / (2 * 8 * (p + 1) * 2_000_000)
            rows.append(
                {
                    "terms": "same" if shared else "different",
                    "task": penalty or "fit",
                    "200,000 (s)": f"{np.median(small):.2f}",
                    "2,000,000 (s)": f"{np.median(big):.2f}",
                    "ratio": f"{np.median(big / small):.1f}",
                    "peak / designs": f"{peak:.2f}",
                }
            )
    print_table("Growth with the rows: gamma, 10 + 10", rows)


def importing(options: Namespace) -> None:
    def contender(module: str) -> Contender:
        code = f"from time import time; t = time(); import {module}; print(time() - t)"
        return lambda: (float(subprocess.check_output([sys.executable, "-c", code])), np.nan)

    own, others = ({name: contender(name)} for name in ("jointdisp", "statsmodels.api"))
    race("Import", own, others, options.runs or 7, same_model=False)


if __name__ == "__main__":
    studies = (gamma, threads, small, counts, selection, beta, alone, custom, growth, importing)
    main(__doc__, {study.__name__: study for study in studies})
