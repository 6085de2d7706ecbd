"""The bootstrap, which repeats the whole estimator in every draw."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._typing import Array
from ..estimators import Estimator, MaximumLikelihood, Penalized
from ..exceptions import ConvergenceWarning, warn
from ..families.von_mises import wrap
from ..likelihood import Likelihood
from ..limits import MAX_DENSE_COEFFICIENTS
from ..naming import choose
from ..parallel import numerics, parallel_map
from ..results.base import critical_value
from .covariance import cluster_codes, whole_weights

if TYPE_CHECKING:
    from ..results.joint import JointResults

# Draws in one parallel task, which has to carry the data to its worker.
_BATCH = 5


@dataclass(frozen=True, repr=False)
class Bootstrap:
    """Draws of an estimator.

    Attributes
    ----------
    params : DataFrame
        A row for each draw that converged; a dropped parameter is 0.
    bse : Series
        For "parametric", the root mean square error about the parameters simulated from, which
        includes the bias of the selection. Otherwise the standard deviation of the draws.
    selection_frequency : Series
        The share of draws that retained each parameter.
    n_failed : int
        Draws that did not converge or left a parameter undetermined. They are left out of
        all the above.
    scheme : str
        How the samples were made.
    """

    params: pd.DataFrame
    bse: pd.Series
    selection_frequency: pd.Series
    n_failed: int
    scheme: str
    _estimates: pd.Series | None

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The estimates plus and minus z `bse` for "parametric"; else percentile intervals."""
        margin = critical_value(alpha) * self.bse
        if self._estimates is None:
            return self.params.quantile([alpha / 2, 1 - alpha / 2]).T.set_axis([0, 1], axis=1)
        return pd.DataFrame({0: self._estimates - margin, 1: self._estimates + margin})

    def __repr__(self) -> str:
        return (
            f"<Bootstrap of {len(self.params)} draws and {self.n_failed} failures; {self.scheme}>"
        )


def _is_identified(likelihood: Likelihood) -> bool:
    """False if a sample lacks a level, say; rounding can let such a fit pass as converged."""
    triangles = (predictor.columns.triangle() for predictor in likelihood.predictors)
    return all(len(r) == r.shape[1] and (np.abs(r.diagonal()) > 1e-10).all() for r in triangles)


@dataclass(frozen=True)
class _Experiment:
    """Arrays alone, so that any worker can run it."""

    likelihood: Likelihood
    estimator: Estimator
    truth: Array | None
    clusters: Array | None

    def _sample(self, rng: np.random.Generator) -> Likelihood:
        likelihood = self.likelihood
        if self.truth is not None:
            return likelihood.with_response(
                likelihood.family.sample(rng, *likelihood.scales(self.truth))
            )
        weights = np.ones(likelihood.nrows) if likelihood.weights is None else likelihood.weights
        if self.clusters is None:
            times = rng.multinomial(round(likelihood.nobs), weights / weights.sum()).astype(float)
        else:
            count = self.clusters.max() + 1
            times = (
                weights
                * np.bincount(rng.integers(count, size=count), minlength=count)[self.clusters]
            )
        # Copies of a row stay one weighted row, so that no fold is tested on its own rows.
        return likelihood.on_rows(times > 0, times[times > 0])

    def _draw(self, seed: np.random.SeedSequence) -> tuple[Array, Array] | None:
        try:
            sample = self._sample(np.random.default_rng(seed))
            if isinstance(self.estimator, MaximumLikelihood):
                estimate = self.estimator(sample, curvature=False)
            else:
                estimate = self.estimator(sample)
        except (RuntimeError, ValueError):  # the estimators' own refusals, and LinAlgError
            return None
        if not estimate.fit.converged or not _is_identified(sample.restrict(estimate.active)):
            return None
        return estimate.fit.coefficients, estimate.active

    def __call__(self, seeds: list[np.random.SeedSequence]) -> list[tuple[Array, Array] | None]:
        return [self._draw(seed) for seed in seeds]


def _truth(results: JointResults) -> tuple[Array, str]:
    """The coefficients to simulate from.

    A selected fit lacks the terms that it missed, and its dispersion is too small.
    """
    likelihood = results._spec.likelihood
    if likelihood.size < min(likelihood.nobs, MAX_DENSE_COEFFICIENTS):
        estimator = MaximumLikelihood(reml=True)
        fit = estimator(likelihood, curvature=False).fit
        if fit.converged:
            return fit.coefficients, "simulated from the REML fit of all terms"
    warn(
        "The model with all terms cannot be fitted by REML, so the bootstrap simulates from these "
        "results instead. Its intervals leave out terms that were missed, and may be too narrow."
    )
    return results._estimate.fit.coefficients, "simulated from the selected fit"


def _experiment(results: JointResults, method: str, groups: Any) -> tuple[_Experiment, str]:
    likelihood, estimator = results._spec.likelihood, results._estimator
    if isinstance(estimator, Penalized):
        estimator = replace(estimator, n_jobs=1)
    if groups is not None and method != "cluster":
        raise ValueError(f"groups applies to method='cluster', not to {method!r}.")
    if method == "pairs":
        return _Experiment(likelihood, estimator, None, None), "rows resampled"
    if method == "cluster":
        codes = results._request.options.get("groups")
        codes = codes if groups is None else cluster_codes(groups, results._dataset)
        if codes is None or codes.shape[1] != 1:
            raise ValueError("method='cluster' needs one set of labels; pass groups=.")
        return _Experiment(likelihood, estimator, None, codes[:, 0]), "clusters resampled"
    if results.cov_type in ("cluster", "HAC"):
        warn(
            f"The parametric bootstrap treats rows as independent, unlike the {results.cov_type} "
            "covariance. For clustered rows, pass method='cluster'."
        )
    truth, scheme = _truth(results)
    if likelihood.weights is not None:
        copies = whole_weights(likelihood.weights, "The parametric bootstrap")
        likelihood = replace(
            likelihood.on_rows(np.repeat(np.arange(len(copies)), copies)), weights=None
        )
    return _Experiment(likelihood, estimator, truth, None), scheme


def run(
    results: JointResults, nrep: int, method: str, seed: Any, n_jobs: int | None, groups: Any
) -> Bootstrap:
    method = choose(method, ("parametric", "pairs", "cluster"), "method")
    if not isinstance(nrep, int | np.integer) or nrep < 2:
        raise ValueError(f"nrep must be a whole number, at least 2; got {nrep!r}.")
    if not results.converged:
        raise ValueError("This fit did not converge, so there is no estimate to bootstrap.")
    with numerics():
        experiment, scheme = _experiment(results, method, groups)
    seeds = np.random.SeedSequence(int(np.random.default_rng(seed).integers(2**62))).spawn(nrep)
    batches = [seeds[at : at + _BATCH] for at in range(0, nrep, _BATCH)]
    outcomes = parallel_map(experiment, batches, n_jobs, "Bootstrap", _BATCH)
    draws = [draw for batch in outcomes for draw in batch if draw is not None]
    if len(draws) < 2:
        raise RuntimeError(
            f"{nrep - len(draws)} of {nrep} bootstrap draws failed; simplify the model."
        )
    if len(draws) < nrep:
        warn(
            f"{nrep - len(draws)} of {nrep} bootstrap draws failed and are left out.",
            ConvergenceWarning,
        )
    spec, names = results._spec, results.params.index
    with numerics():
        params = np.array([spec.to_params(coefficients) for coefficients, _ in draws])
        simulated = experiment.truth is not None
        center = (
            results.params.to_numpy()
            if experiment.truth is None
            else spec.to_params(experiment.truth)
        )
        if spec.angle is not None:  # keep the draws of an angle on one side of the cut
            params[:, spec.angle] = center[spec.angle] + wrap(
                params[:, spec.angle] - center[spec.angle]
            )
        errors = (
            np.sqrt(((params - center) ** 2).mean(axis=0))
            if simulated
            else params.std(axis=0, ddof=1)
        )
    retained = np.bincount(np.concatenate([active for _, active in draws]), minlength=len(names))
    return Bootstrap(
        pd.DataFrame(params, columns=names),
        pd.Series(errors, index=names),
        pd.Series(retained / len(draws), index=names),
        nrep - len(draws),
        scheme,
        results.params.copy() if simulated else None,
    )
