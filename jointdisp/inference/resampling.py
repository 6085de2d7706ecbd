"""New samples for the bootstrap: simulated from a fit, or drawn from the rows."""

from dataclasses import replace

import numpy as np

from ..design.groupings import Groups
from ..fitting.outcome import Fit
from ..likelihood import Likelihood
from ..likelihood.dependence import Dependence
from ..tools.typing import Array


def simulated(likelihood: Likelihood, truth: Fit, rng: np.random.Generator) -> Likelihood:
    """Random intercepts are drawn anew; absorbed effects and curves stay as they were fitted."""
    source = likelihood
    if (effects := truth.effects) is not None:
        levels = {part: values.copy() for part, values in effects.levels.items()}
        for groups in likelihood.groups.values():
            for grouping in groups.random:
                draws = rng.normal(0, effects.sd(grouping.name), len(grouping.levels))
                levels[grouping.part][groups.slices[grouping.name]] = draws
        source = likelihood.given(levels)
    y = likelihood.family.sample(rng, *source.scales(truth.coefficients))
    return likelihood.with_response(y)


def circular_blocks(likelihood: Likelihood, length: int, rng: np.random.Generator) -> Likelihood:
    """Politis and Romano's."""
    nrows = likelihood.nrows
    starts = rng.integers(nrows, size=(-(-nrows // length), 1))
    return likelihood.on_rows(((starts + np.arange(length)) % nrows).ravel()[:nrows])


def resampled_rows(likelihood: Likelihood, rng: np.random.Generator) -> Likelihood:
    """Copies of a row stay one weighted row, so that no fold is tested on its own rows."""
    weights = np.ones(likelihood.nrows) if likelihood.weights is None else likelihood.weights
    times = rng.multinomial(round(likelihood.nobs), weights / weights.sum()).astype(float)
    return likelihood.on_rows(times > 0, times[times > 0])


def resampled_clusters(
    likelihood: Likelihood, clusters: Array, rng: np.random.Generator
) -> Likelihood:
    number = clusters.max() + 1
    copies = np.bincount(rng.integers(number, size=number), minlength=number)[clusters]
    if likelihood.groups:
        return _with_distinct_copies(likelihood, clusters, copies)
    times = copies * (1.0 if likelihood.weights is None else likelihood.weights)
    likelihood = replace(likelihood, dependence=replace(likelihood.dependence, copies=copies))
    return likelihood.on_rows(times > 0, times[times > 0])


def _with_distinct_copies(likelihood: Likelihood, clusters: Array, copies: Array) -> Likelihood:
    """Each copy of a cluster gets levels of its own: as weights, copies would share an effect."""
    rows = np.repeat(np.arange(likelihood.nrows), copies)
    sample, numbers = likelihood.on_rows(rows), np.arange(len(rows)) - rows.searchsorted(rows)
    for at, predictor in enumerate(sample.predictors):
        if predictor.blocks is not None and predictor.groups is not None:
            groupings = [
                grouping.split_by(numbers) if grouping.is_nested_in(clusters[rows]) else grouping
                for grouping in predictor.groups.groupings
            ]
            blocks = predictor.blocks._replace(groups=Groups(groupings))
            sample = sample.with_predictor(at, replace(predictor, blocks=blocks))
    if sample.dependence.is_independent:
        return sample
    distinct = np.unique(clusters[rows] * copies.max() + numbers, return_inverse=True)[1]
    return replace(sample, dependence=Dependence(distinct[:, None]))
