"""The folds of a cross-validation.

The caller's own are either a number for each row, or from a splitter a column for each split, in
which a row is TRAINED on, TESTED on or neither.
"""

from typing import Any

import numpy as np
import pandas as pd

from ..design import Dataset
from ..design.table import describe_rows
from ..likelihood import Likelihood
from ..likelihood.dependence import Dependence
from ..tools.typing import Array

TRAINED, TESTED = 1, 2


def _from_splitter(splitter: Any, dataset: Dataset, clusters: Array | None) -> Array:
    # scikit-learn says only by the names of a splitter's classes whether it needs groups, or warns
    # if it gets any.
    lineage = " ".join(kind.__name__ for kind in type(splitter).__mro__)
    ignores_groups = "UnsupportedGroup" in lineage
    if "Group" in lineage and not ignores_groups and clusters is None:
        raise ValueError(
            f"{type(splitter).__name__} needs groups, and there are no clusters. Use "
            "cov_type='cluster', or pass a fold label for each row as cv."
        )
    splits = list(
        splitter.split(dataset.designs["mean"], dataset.endog, None if ignores_groups else clusters)
    )
    roles = np.zeros((len(dataset.endog), len(splits)), dtype=np.int8)
    for at, (training, test) in enumerate(splits):
        roles[training, at], roles[test, at] = TRAINED, TESTED
    return roles


def _from_labels(labels: Any, dataset: Dataset) -> Array:
    labels = dataset.per_row(labels, "cv")
    if labels.ndim != 1:
        raise ValueError(f"cv has shape {labels.shape}; give one fold label for each row.")
    codes = pd.factorize(labels, sort=True)[0]
    if (codes < 0).any():
        where = describe_rows(codes < 0, dataset.index)
        raise ValueError(f"cv is missing in {where}. Give those rows a fold.")
    if codes.max() == 0:
        raise ValueError("cv has a single fold; cross-validation needs at least two.")
    return codes


def _cluster_numbers(dependence: Dependence) -> Array | None:
    """Two-way clusters cannot both stay whole, so the way with fewer does."""
    clusters = dependence.clusters
    return None if clusters is None else clusters[:, clusters.max(axis=0).argmin()]


def read_folds(cv: Any, dataset: Dataset, dependence: Dependence) -> Array | None:
    """The caller's own folds, or None for a valid number of them."""
    clusters = _cluster_numbers(dependence)
    if not isinstance(cv, str) and hasattr(cv, "split"):
        folds = _from_splitter(cv, dataset, clusters)
    elif isinstance(cv, str) or np.ndim(cv):
        folds = _from_labels(cv, dataset)
    else:
        most = len(dataset.endog) if clusters is None else clusters.max() + 1
        if not (isinstance(cv, int | np.integer) and 2 <= cv <= most):
            units = "rows" if clusters is None else "clusters"
            raise ValueError(
                f"cv is the number of folds, from 2 to the {most:,} {units}, or a fold label for "
                f"each row, or a splitter; got {cv!r}."
            )
        return None
    if clusters is not None and any(
        np.isin(clusters[t], clusters[h]).any() for t, h in _given(folds)
    ):
        raise ValueError(
            "cv puts rows of one cluster in different folds, so that a fit would be tested on "
            "clusters that it has seen. Pass a number of folds, or keep clusters whole."
        )
    return folds


def _given(folds: Array) -> list[tuple[Array, Array]]:
    if folds.ndim == 1:
        return [(folds != fold, folds == fold) for fold in np.unique(folds)]
    return [(roles == TRAINED, roles == TESTED) for roles in folds.T]


def splits(likelihood: Likelihood, count: int, seed: Any) -> list[tuple[Array, Array]]:
    """Masks of the training and the held-out rows: the caller's own, or `count` random folds.

    Clusters stay whole, and rows in the order of time are cut into stretches.
    """
    folds, nrows = likelihood.folds, likelihood.nrows
    if folds is None:
        rng, clusters = np.random.default_rng(seed), _cluster_numbers(likelihood.dependence)
        if clusters is not None:
            folds = (rng.permutation(clusters.max() + 1) % count)[clusters]
        elif likelihood.dependence.lags is not None:
            folds = np.arange(nrows) * count // nrows
        else:
            folds = rng.permutation(nrows) % count
    return [(training, test) for training, test in _given(folds) if training.any() and test.any()]
