"""The bootstrap, which repeats the whole estimator in every draw."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..design import Dataset
from ..design.groupings import Grouping
from ..exceptions import ConvergenceWarning, warn
from ..families.von_mises import wrap
from ..fitting.maximum_likelihood import MaximumLikelihood
from ..fitting.outcome import Fit
from ..likelihood import Likelihood
from ..likelihood.dependence import Dependence, whole_weights
from ..likelihood.specification import Specification
from ..tools.limits import MAX_DENSE_COEFFICIENTS
from ..tools.naming import choose, count, listing
from ..tools.parallel import parallel_map
from ..tools.tables import Summary, TextTable, format_number
from ..tools.typing import Array
from . import resampling
from .covariance import Request, cluster_codes
from .fitted import Fitted
from .refitting import Refit, Repeatable, refit
from .wald import critical_value

# Draws in one parallel task, which has to carry the data to its worker.
_BATCH = 5


@dataclass(frozen=True, repr=False)
class Bootstrap:
    """Draws of an estimator.

    Attributes
    ----------
    params : DataFrame
        A row for each draw that converged. A dropped parameter is 0, and one that the draw does
        not determine, for lack of a level, is NaN.
    bse : Series
        For "parametric", the root mean square error about the parameters simulated from, which
        includes the bias of the selection. Otherwise the standard deviation of the draws.
    selection_frequency : Series
        The share of draws that retained each parameter, among those that determine it.
    n_failed : int
        Draws that did not converge. They are left out of all the above.
    failures : dict
        How many failed for each reason.
    scheme : str
        How the samples were made.
    """

    params: pd.DataFrame
    bse: pd.Series
    selection_frequency: pd.Series
    failures: dict[str, int]
    scheme: str
    _estimates: pd.Series
    _simulated: bool

    @property
    def n_failed(self) -> int:
        return sum(self.failures.values())

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The estimates plus and minus z `bse` for "parametric"; else percentile intervals."""
        margin = critical_value(alpha) * self.bse
        if not self._simulated:
            return self.params.quantile([alpha / 2, 1 - alpha / 2]).T.set_axis([0, 1], axis=1)
        return pd.DataFrame({0: self._estimates - margin, 1: self._estimates + margin})

    def summary(self, alpha: float = 0.05) -> Summary:
        """The estimates with their bootstrap errors, intervals and frequencies of selection."""
        interval = self.conf_int(alpha)
        columns = {
            "coef": map(format_number, self._estimates),
            "std err": map(format_number, self.bse),
            f"[{alpha / 2:g}": map(format_number, interval[0]),
            f"{1 - alpha / 2:g}]": map(format_number, interval[1]),
            "selected": (f"{share:.2f}" for share in self.selection_frequency),
            "draws": map(str, self.params.count()),
        }
        rows = [["Parameter", *columns], *zip(self.params.columns, *columns.values(), strict=True)]
        notes = [
            f"Samples: {self.scheme}.",
            "An interval is the estimate plus and minus a multiple of its root mean square error."
            if self._simulated
            else "Intervals are percentiles of the draws.",
            *_complaints(self.params, self.failures),
        ]
        facts = [("Draws", str(len(self.params))), ("Failed", str(self.n_failed))]
        return Summary("Bootstrap Results", facts, [TextTable(rows)], notes)

    def __repr__(self) -> str:
        return (
            f"<Bootstrap of {len(self.params)} draws and {self.n_failed} failures; {self.scheme}>"
        )


def _reasons(failures: dict[str, int]) -> str:
    return "; ".join(f"{number}: {reason}" for reason, number in failures.items())


def _complaints(params: pd.DataFrame, failures: dict[str, int]) -> list[str]:
    failed, unknown = sum(failures.values()), params.isna()
    total, found = len(params) + failed, []
    if failed:
        found.append(
            f"{failed} of {total} bootstrap draws failed and are left out ({_reasons(failures)})."
        )
    if unknown.any(axis=None):
        found.append(
            f"{unknown.any(axis=1).sum()} of {total} draws failed to determine some of "
            f"{listing(params.columns[unknown.any()], 4)}, as when a sample lacks a level. Each "
            "parameter rests on the draws that determine it."
        )
    return found


@dataclass(frozen=True)
class Experiment:
    """Arrays alone, so that any worker can run it."""

    likelihood: Likelihood
    estimator: Repeatable
    scheme: str
    truth: Fit | None = None
    clusters: Array | None = None
    block: int | None = None

    def _sample(self, rng: np.random.Generator) -> Likelihood:
        if self.truth is not None:
            return resampling.simulated(self.likelihood, self.truth, rng)
        if self.block is not None:
            return resampling.circular_blocks(self.likelihood, self.block, rng)
        if self.clusters is not None:
            return resampling.resampled_clusters(self.likelihood, self.clusters, rng)
        return resampling.resampled_rows(self.likelihood, rng)

    def __call__(self, seeds: list[np.random.SeedSequence]) -> list[Refit | str]:
        draws = (refit(self.estimator, self._sample(np.random.default_rng(s))) for s in seeds)
        # The effects of the levels would fill the memory, and no result needs them.
        return [draw if isinstance(draw, str) else draw._replace(effects=None) for draw in draws]


def _truth(fitted: Fitted) -> tuple[Fit, str]:
    """The fit to simulate from.

    A selected fit lacks the terms that it missed, and its dispersion is too small.
    """
    likelihood = fitted.likelihood
    if likelihood.size < min(likelihood.nobs, MAX_DENSE_COEFFICIENTS):
        reml = likelihood.family.allows_reml or likelihood.has_blocks
        fit = replace(MaximumLikelihood(reml)(likelihood, curvature=False).fit, point=None)
        if fit.converged:
            return fit, f"simulated from the {'REML' if reml else 'ML'} fit of all terms"
    warn(
        "The model with all terms cannot be fitted, so the bootstrap simulates from these "
        "results instead. Its intervals leave out terms that were missed, and may be too narrow."
    )
    return fitted.estimate.fit, "simulated from the selected fit"


def _unweighted(likelihood: Likelihood, purpose: str) -> Likelihood:
    if likelihood.weights is None:
        return likelihood
    copies = whole_weights(likelihood.weights, purpose)
    return replace(likelihood.on_rows(np.repeat(np.arange(len(copies)), copies)), weights=None)


def choose_method(method: str | None, dataset: Dataset, request: Request, groups: Any) -> str:
    """The caller's, or else the way of resampling that suits the covariance."""
    if method is None:
        suited = {"cluster": "cluster", "HAC": "block"}.get(request.kind, "pairs")
        method = "cluster" if dataset.groupings else suited
    method = choose(method, ("parametric", "pairs", "cluster", "block"), "method")
    if groups is not None and method != "cluster":
        raise ValueError(f"groups applies to method='cluster', not to {method!r}.")
    return method


def _cluster_codes(dataset: Dataset, dependence: Dependence, groups: Any) -> Array:
    """The caller's, or those of the covariance, or else the levels of a grouping."""
    codes = dependence.clusters if groups is None else cluster_codes(groups, dataset)
    if codes is None and dataset.groupings:
        codes = _widest_grouping(dataset.groupings).codes[:, None]
    if codes is None or codes.shape[1] != 1:
        raise ValueError("method='cluster' needs one set of labels; pass groups=.")
    crossing = [
        g.name for g in dataset.groupings if g.is_random and not g.is_nested_in(codes[:, 0])
    ]
    if crossing:
        warn(
            f"The levels of {listing(crossing)} span clusters and are not resampled, so errors "
            "leave out their variation. Use coarser groups, or method='parametric'."
        )
    return codes


def _widest_grouping(groupings: list[Grouping]) -> Grouping:
    """The one with the most levels, among those that lie within no other."""

    def is_inner(grouping: Grouping) -> bool:
        coarser = (other for other in groupings if len(other.levels) < len(grouping.levels))
        return any(grouping.is_nested_in(other.codes) for other in coarser)

    return max(groupings, key=lambda grouping: (not is_inner(grouping), len(grouping.levels)))


def resampling_experiment(
    dataset: Dataset, likelihood: Likelihood, estimator: Repeatable, method: str, groups: Any
) -> Experiment:
    dependence = likelihood.dependence
    if method != "cluster" and dataset.groupings:
        raise ValueError(
            f"method={method!r} does not apply with absorb= or re(): repeated rows would pass for "
            "the effect of their level. Use method='cluster' or 'parametric'."
        )
    if method == "pairs":
        return Experiment(likelihood, estimator, "rows resampled")
    if method == "cluster":
        codes = _cluster_codes(dataset, dependence, groups)
        if not dependence.is_independent:
            likelihood = replace(likelihood, dependence=Dependence(codes))
        return Experiment(likelihood, estimator, "clusters resampled", clusters=codes[:, 0])
    if dependence.lags is None:
        raise ValueError("method='block' takes its length from maxlags; use cov_type='HAC'.")
    length, rows = dependence.lags + 1, _unweighted(likelihood, "The block bootstrap")
    return Experiment(rows, estimator, f"blocks of {count(length, 'row')} resampled", block=length)


def _simulating_experiment(fitted: Fitted) -> Experiment:
    likelihood = fitted.likelihood
    if not likelihood.family.is_simulable:
        raise ValueError(
            "method='parametric' cannot simulate shares under a quasi-likelihood, or the times of "
            "censored=. Omit method."
        )
    if not likelihood.dependence.is_independent:
        warn(
            "The parametric bootstrap treats rows as independent, unlike the "
            f"{fitted.request.kind} covariance. Pass method='cluster' for clustered rows, or "
            "'block' for a time series."
        )
    elif fitted.is_robustly_selected:
        warn("The parametric bootstrap trusts the family, unlike robust=True. Omit method.")
    truth, scheme = _truth(fitted)
    rows = _unweighted(likelihood, "The parametric bootstrap")
    return Experiment(rows, fitted.estimator, scheme, truth)


def _params(spec: Specification, draw: Refit) -> Array:
    params = spec.to_params(draw.coefficients)
    if draw.loose.size:
        jacobian = spec.regression(np.arange(len(params))).params_jacobian(0 * draw.coefficients)
        moves = np.abs(jacobian @ draw.loose).max(axis=1)
        params[moves > 1e-7 * np.abs(jacobian).max(axis=1)] = np.nan
    return params


def _collect(
    experiment: Experiment, spec: Specification, estimates: pd.Series, outcomes: list[Refit | str]
) -> Bootstrap:
    names, truth = pd.Index(spec.names), experiment.truth
    draws = [outcome for outcome in outcomes if not isinstance(outcome, str)]
    failures = dict(Counter(outcome for outcome in outcomes if isinstance(outcome, str)))
    if len(draws) < 2:
        raise RuntimeError(
            f"{len(outcomes) - len(draws)} of {len(outcomes)} bootstrap draws failed "
            f"({_reasons(failures)}); simplify the model."
        )
    values = np.array([_params(spec, draw) for draw in draws])
    center = estimates.reindex(names).to_numpy()
    center = center if truth is None else spec.to_params(truth.coefficients)
    if spec.angle is not None:  # keep the draws of an angle on one side of the cut
        values[:, spec.angle] = center[spec.angle] + wrap(
            values[:, spec.angle] - center[spec.angle]
        )
    params = pd.DataFrame(values, columns=names)
    errors = params.std() if truth is None else ((params - center) ** 2).mean() ** 0.5
    retained = pd.DataFrame([np.isin(range(len(names)), d.active) for d in draws], columns=names)
    frequency = retained.astype(float).where(params.notna()).mean()
    tables = params[estimates.index], errors[estimates.index], frequency[estimates.index]
    return Bootstrap(*tables, failures, experiment.scheme, estimates.copy(), truth is not None)


def repeat(
    experiment: Experiment,
    spec: Specification,
    estimates: pd.Series,
    nrep: int,
    seed: Any,
    n_jobs: int | None,
) -> Bootstrap:
    """The draws of the parameters that `estimates` names."""
    if not isinstance(nrep, int | np.integer) or nrep < 2:
        raise ValueError(f"nrep must be a whole number, at least 2; got {nrep!r}.")
    seeds = np.random.SeedSequence(int(np.random.default_rng(seed).integers(2**62))).spawn(nrep)
    batches = [seeds[at : at + _BATCH] for at in range(0, nrep, _BATCH)]
    outcomes = parallel_map(experiment, batches, n_jobs, "Bootstrap", _BATCH)
    result = _collect(experiment, spec, estimates, [draw for batch in outcomes for draw in batch])
    if complaints := _complaints(result.params, result.failures):
        warn(" ".join(complaints), ConvergenceWarning)
    return result


def experiment_for(fitted: Fitted, method: str | None, groups: Any) -> Experiment:
    dataset = fitted.spec.dataset
    if method is None and fitted.spec.family.is_simulable and not fitted.is_robustly_selected:
        method = "parametric"
    method = choose_method(method, dataset, fitted.request, groups)
    if not fitted.estimate.fit.converged:
        raise ValueError("This fit did not converge, so there is no estimate to bootstrap.")
    if method == "parametric":
        return _simulating_experiment(fitted)
    return resampling_experiment(dataset, fitted.likelihood, fitted.estimator, method, groups)
