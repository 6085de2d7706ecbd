"""Coverage of intervals after selection: python -m benchmarks.coverage [study ...]"""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import numpy as np

import jointdisp as jdm

from . import designs
from .harness import main, print_table, simulate, with_error

_DRAWS = 60


def _coefficient_run(rng: np.random.Generator) -> dict[str, Any]:
    sample = designs.oneill(rng, 100)
    result = jdm.from_formula(sample.formula, sample.data).fit_regularized()
    draws = result.bootstrap(_DRAWS, seed=rng, n_jobs=1)
    measures: dict[str, Any] = {"failed": draws.n_failed}
    # A dropped coefficient has no Wald interval but the point 0.
    for kind, ends in ("Wald", result.conf_int().fillna(0.0)), ("bootstrap", draws.conf_int()):
        for name, value in sample.truth[sample.truth != 0].items():
            low, high = ends.loc[name]
            measures[f"{kind} covers {name}"] = low <= value <= high
            measures[f"{kind} width {name}"] = high - low if high > low else np.nan
    return measures


def coefficients(options: Namespace) -> None:
    runs = simulate(_coefficient_run, 160, options)
    names = [column.split()[-1] for column in runs if column.startswith("Wald covers")]
    rows = []
    for label, some in [*((name, [name]) for name in names), ("average", names)]:
        row = {"coefficient": label}
        for kind in ("Wald", "bootstrap"):
            row[f"{kind} coverage"] = with_error(
                runs[[f"{kind} covers {n}" for n in some]].mean(axis=1), 3
            )
            row[f"{kind} width"] = f"{runs[[f'{kind} width {n}' for n in some]].mean().mean():.2f}"
        rows.append(row)
    print_table("95% intervals at n = 100, O'Neill and Burke's design", rows)
    failed, warned = runs["failed"].sum(), runs["warned"].sum()
    print(f"{failed} of {_DRAWS * len(runs)} draws failed; {warned} runs warned.\n")


def _prediction_run(rng: np.random.Generator) -> dict[str, Any]:
    sample, new = designs.oneill(rng, 500), designs.oneill(rng, 3000)
    model = jdm.from_formula(sample.formula, sample.data)
    frame = model.fit_regularized().get_prediction(new.data).summary_frame()
    covered = new.data["y"].between(frame["obs_ci_lower"], frame["obs_ci_upper"]).to_numpy()
    by_spread = np.argsort(model.predict(new.truth, new.data, which="dispersion").to_numpy())
    thirds = covered[by_spread].reshape(3, -1).mean(axis=1)
    return dict(zip(("low", "middle", "high"), thirds, strict=True))


def predictions(options: Namespace) -> None:
    runs = simulate(_prediction_run, 200, options).drop(columns="warned")
    row = {f"{third} third": with_error(values, 3) for third, values in runs.items()}
    print_table("95% prediction intervals at n = 500, by the true standard deviation", [row])


if __name__ == "__main__":
    main(__doc__, {study.__name__: study for study in (predictions, coefficients)})
