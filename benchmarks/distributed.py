"""Parquet files beyond the workers' memory: python -m benchmarks.distributed

It writes 5 GB to a temporary folder, and belongs on a quiet machine.
"""

from __future__ import annotations

import resource
import tempfile
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.distributed import Client

import jointdisp as jdm
from jointdisp.tools import partitions

from . import designs
from .harness import main, print_table, timed

ROWS_PER_FILE, WORKERS, MEMORY_LIMIT = 60_000, 2, 800e6


def _partition(seed: int, number: int) -> pd.DataFrame:
    return designs.large(np.random.default_rng([seed, number]), "gamma", ROWS_PER_FILE, 20).data


def _measured(task: str, rows: int, call: Any) -> tuple[dict[str, Any], Any]:
    with mock.patch.object(partitions, "_reported", side_effect=partitions._reported) as passes:
        seconds, result = timed(call)
    return {"task": task, "rows": rows, "passes": passes.call_count, "seconds": seconds}, result


def _tasks(folder: Path, files: int) -> list[dict[str, Any]]:
    sample = designs.large(np.random.default_rng(0), "gamma", 10, 20)
    measure = partial(_measured, rows=files * ROWS_PER_FILE)
    build = partial(jdm.from_formula, sample.formula, dd.read_parquet(folder), "gamma")
    built, model = measure("from_formula", call=build)
    calls = {
        "one pass": partial(model.loglike, np.zeros(model.nparams)),
        "fit": model.fit,
        "smooth_l0": model.fit_regularized,
    }
    if files <= 20:
        calls["scad"] = partial(model.fit_regularized, "scad")
        calls["smooth_l0, robust"] = partial(model.fit_regularized, robust=True)
    rows = [built]
    for task, call in calls.items():
        row, result = measure(task, call=call)
        rows.append(row)
        if task.startswith(("smooth_l0", "scad")):
            row["wrong terms"] = int((result.selected != (np.asarray(sample.truth) != 0)).sum())
    return rows


def parquet(options: Namespace) -> None:
    rows, cluster = [], {"n_workers": WORKERS, "threads_per_worker": 1, "host": "127.0.0.1"}
    # Dask's own setting hands each temporary back to the system, and a pass takes twice as long.
    dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None})
    with Client(**cluster, memory_limit=MEMORY_LIMIT, dashboard_address=None):
        for files in 20, 200:
            with tempfile.TemporaryDirectory() as name:
                dd.from_map(partial(_partition, options.seed), range(files)).to_parquet(name)
                size = sum(path.stat().st_size for path in Path(name).iterdir())
                rows += [row | {"files (GB)": size / 1e9} for row in _tasks(Path(name), files)]
    table = pd.DataFrame(rows)
    table["growth"] = table["seconds"] / table.groupby("task")["seconds"].transform("first")
    title = f"Gamma, 20 + 20, on {WORKERS} workers of {MEMORY_LIMIT / 1e6:.0f} MB"
    print_table(title, table.round(2).fillna("").to_dict("records"))
    print(f"Peak of the client: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB")


if __name__ == "__main__":
    main(__doc__, {"parquet": parquet})
