"""Predictions for rows that a fit has not seen, beside those of a constant dispersion."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..design.scaled_columns import Columns
from ..exceptions import ConvergenceWarning, warn
from ..families.links import LOG
from ..fitting.maximum_likelihood import MaximumLikelihood
from ..likelihood import DISPERSION, Likelihood
from ..selection.estimators import Estimator
from ..selection.folds import read_folds, splits
from ..tools.naming import count
from ..tools.parallel import numerics, parallel_map
from ..tools.typing import Array
from .distribution import Distribution
from .fitted import Fitted
from .level_errors import undetermined
from .new_levels import OverLevels, unseen_spreads
from .refitting import refit
from .wald import critical_value

MODELS = ("model", "constant dispersion")


def with_constant_dispersion(likelihood: Likelihood) -> Likelihood:
    """The same mean and variance weights, with one phi for all rows."""
    ones = Columns.raw(np.ones((likelihood.nrows, 1)), intercept=0)
    ones = ones.select(np.arange(int(likelihood.family.has_level)))
    level = replace(
        likelihood.predictors[DISPERSION], columns=ones, link=LOG, offset=None, blocks=None
    )
    return likelihood.with_predictor(DISPERSION, level)


def _interval(distribution: Distribution | OverLevels, alpha: float) -> Array:
    """Its ends, and its probability, which includes the whole of theirs."""
    low, high = distribution.interval(1 - alpha)
    chance = distribution.cdf(high) - distribution.cdf(np.nextafter(low, -np.inf))
    return np.array([low, high, chance])


def row_scores(
    likelihood: Likelihood,
    coefficients: Array,
    alpha: float,
    spreads: Mapping[str, Array] | None = None,
) -> pd.DataFrame:
    """For each row: its log-density, whether its interval covers it, and the chance of that."""
    family, y, (a, b, *further) = likelihood.family, likelihood.y, likelihood.scales(coefficients)
    logs, ends = family.log_density(y, a, b, *further), np.full((3, len(y)), np.nan)
    if family.is_simulable:  # otherwise nobody knows where a censored duration ends
        ends = _interval(Distribution(family, a, b, *further), alpha)
    if spreads:
        mixture = OverLevels(likelihood, coefficients, spreads)
        logs[mixture.rows] = mixture.log_density(y[mixture.rows])
        if family.is_simulable:
            ends[:, mixture.rows] = _interval(mixture, alpha)
    low, high, chance = ends
    covered = (y - low) % (2 * np.pi) <= high - low if family.circular else (low <= y) & (y <= high)
    shift = likelihood.predictors[DISPERSION].shift
    columns = {
        # A dispersion or a mean that the link puts out of range gives the row no density.
        "log_score": np.nan_to_num(logs, nan=-np.inf, neginf=-np.inf),
        "covered": covered if family.is_simulable else chance,
        "chance": chance,
        "dispersion": np.exp(b if shift is None else b - shift),
        "weight": np.ones(len(y)) if likelihood.weights is None else likelihood.weights,
    }
    return pd.DataFrame(columns)


def _fold(
    contenders: list[tuple[Estimator, Likelihood]], alpha: float, masks: tuple[Array, Array]
) -> list[pd.DataFrame] | str:
    """Each contender's scores on the held-out rows that all can predict, or why a fit failed."""
    training, held_out = masks
    tables, known = [], np.ones(held_out.sum(), dtype=bool)
    for estimator, likelihood in contenders:
        sample, test = likelihood.on_rows(training), likelihood.on_rows(held_out)
        if isinstance(outcome := refit(estimator, sample), str):
            return outcome
        for predictor, some in test.parts:
            moves = outcome.loose[some].T @ predictor.columns.uncentred().block(slice(None))
            known &= (np.abs(moves) < 1e-6).all(axis=0)
        seen, groups = sample.groups, test.groups
        for key, own in groups.items():
            known &= ~undetermined(own, seen[key].null_vector())
        if outcome.effects is not None:
            test = test.given(outcome.effects.levels)
        spreads = unseen_spreads(groups, outcome.effects, seen)
        table = row_scores(test, outcome.coefficients, alpha, spreads)
        tables.append(table.set_axis(held_out.nonzero()[0]))
    return [table[known] for table in tables]


@numerics()
def held_out_scores(
    fitted: Fitted, cv: Any, seed: Any, alpha: float, n_jobs: int | None
) -> dict[str, pd.DataFrame]:
    """`row_scores` of the held-out rows for each of `MODELS`, indexed by their positions."""
    critical_value(alpha)
    likelihood, estimator = fitted.likelihood, fitted.estimator
    folds = read_folds(cv, fitted.spec.dataset, likelihood.dependence)
    masks = splits(replace(likelihood, folds=folds), cv, seed)
    simpler, some = estimator, likelihood.slices[DISPERSION]
    if not isinstance(estimator, MaximumLikelihood):
        owner, level = estimator.terms.owner, np.full(int(likelihood.family.has_level), -1)
        simpler = estimator.with_owners(np.r_[owner[: some.start], level, owner[some.stop :]])
    contenders = [(estimator, likelihood), (simpler, with_constant_dispersion(likelihood))]
    outcomes = parallel_map(partial(_fold, contenders, alpha), masks, n_jobs, "Folds")
    failures = [outcome for outcome in outcomes if isinstance(outcome, str)]
    tables = [outcome for outcome in outcomes if not isinstance(outcome, str)]
    scored = sum(len(table[0]) for table in tables)
    lost = sum(m[1].sum() for m, o in zip(masks, outcomes, strict=True) if not isinstance(o, str))
    failed = f"{len(failures)} of {len(masks)} folds failed ({', '.join(sorted(set(failures)))})"
    unseen = "a level or a combination of values that the other folds lack"
    if tables and not scored and fitted.spec.dataset.n_absorbed:
        raise ValueError(
            "cross_validate cannot predict an absorbed level that a fold holds out whole, as folds "
            "of clusters or of periods do. Use re(), or results with another covariance."
        )
    if not scored:
        cause = f"The fit in {failed}" if not tables else f"Every held-out row has {unseen}"
        raise RuntimeError(f"{cause}. Use more folds, or simplify the model.")
    if failures:
        message = f"The fit in {failed}. Their rows are left out, which flatters the model."
        warn(message, ConvergenceWarning)
    if lost > scored:
        warn(f"Left out of the scores: {count(lost - scored, 'row')} with {unseen}.")
    return dict(zip(MODELS, map(pd.concat, zip(*tables, strict=True)), strict=True))


@numerics()
def summarize_scores(fitted: Fitted, scores: dict[str, pd.DataFrame]) -> pd.DataFrame:
    rows = {}
    for name, table in scores.items():
        # A row that a splitter holds out several times is still one observation.
        table = table.groupby(level=0).mean()
        values, weights = table["log_score"].to_numpy(), table["weight"].to_numpy()
        mean, total = np.average(values, weights=weights), weights.sum()
        dependence = fitted.request.dependence.on_rows(table.index.to_numpy())
        variance = dependence.covariance((values - mean)[:, None], weights, diagonal=True)[0]
        rows[name] = {
            "log_score": mean,
            "log_score_se": np.sqrt(variance / (total * (total - 1))),
            "coverage": np.average(table["covered"], weights=weights),
        }
    return pd.DataFrame.from_dict(rows, orient="index")
