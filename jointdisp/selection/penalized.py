"""Selection by SCAD, LASSO, hard or MCP, with the tuning of each part's alpha."""

from __future__ import annotations

import itertools
import operator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..fitting import outcome
from ..fitting.estimate import Estimate, Step
from ..fitting.maximum_likelihood import fit_subset
from ..fitting.newton import MAX_ITERATIONS
from ..fitting.outcome import Fit
from ..likelihood import Likelihood
from ..tools.naming import count
from ..tools.parallel import parallel_map
from ..tools.typing import Array
from .approximation import Approximation
from .folds import splits
from .objective import ROUGH, Objective
from .penalties import get_penalty
from .terms import Terms
from .tuning import Alphas, search_grid

TOLERANCE = 1e-9
# For a ROUGH fit. The chosen point and the caller's own grids are solved in full.
_PATH_ITERATIONS = 30
# Criteria this close belong to one model, and differ by the error of those rough fits.
_TIE = 1e-3
# Two are usual. If the choice still moves, the quadratic is poor, and is not used.
_RECENTRINGS = 4
_DEGENERATE = (outcome.TOO_MANY_TERMS, outcome.UNBOUNDED)


class Fold(NamedTuple):
    training: Objective
    held_out: Likelihood


def _held_out_loglikes(batch: list[Alphas], maxiter: int, fold: Fold) -> list[float]:
    """For each point, the log-likelihood of the held-out rows; NaN if the fit failed."""
    objective = fold.training
    if not objective.pilot.converged:
        return [np.nan] * len(batch)
    most = objective.terms.most_coefficients(objective.likelihood.nobs)
    fits = (objective.solve(alphas, most, maxiter, ROUGH) for alphas in batch)
    return [
        fold.held_out.at(objective.original(fit).coefficients).llf if fit.converged else np.nan
        for fit in fits
    ]


@dataclass(frozen=True)
class Penalized:
    """The penalized fit at given alphas, or at those with the lowest criterion."""

    terms: Terms
    penalty: str
    criterion: str
    weights: Array
    shape: float | None = None
    alpha: Alphas | None = None
    grids: tuple[Array, ...] | None = None
    standardize: bool = True
    adaptive: bool = False
    folds: int = 5
    seed: int = 0
    n_jobs: int | None = None
    maxiter: int = MAX_ITERATIONS
    tol: float = TOLERANCE
    robust: bool = False
    parts: tuple[str, ...] = ("mean", "disp")
    """Those that have an alpha."""

    def with_owners(self, owner: Array) -> Penalized:
        """The same procedure on other coefficients, each in the term `owner` or in none."""
        terms, present = self.terms.with_owners(owner)
        return replace(self, terms=terms, weights=self.weights[present])

    def _approximated(self, likelihood: Likelihood) -> tuple[Approximation, Estimate]:
        """On a quadratic in all terms or, if the exact fit belies that, on a closed one."""
        for is_closed in False, True:
            quadratic = Approximation(likelihood, self.terms, self.robust, is_closed)
            rough = replace(self, terms=quadratic.terms)(quadratic.likelihood)
            estimate = quadratic.completed(rough, self.maxiter)
            if quadratic.foretold(rough.fit, estimate.fit):
                break
        return quadratic, estimate

    def objective(self, likelihood: Likelihood) -> Objective:
        if likelihood.has_blocks:
            quadratic = self._approximated(likelihood)[0]
            return replace(self, terms=quadratic.terms).objective(quadratic.likelihood)
        penalty = get_penalty(self.penalty, self.shape)
        options = self.weights, self.standardize, self.adaptive, self.robust, len(self.parts)
        return Objective(likelihood, self.terms, penalty, *options)

    def __call__(self, likelihood: Likelihood) -> Estimate:
        if likelihood.has_blocks:
            return self._approximated(likelihood)[1]
        objective = self.objective(likelihood)
        if not objective.pilot.converged:
            active = self.terms.index(objective.chosen(objective.pilot))
            return Estimate(objective.original(objective.pilot), active)
        is_tuned = self.alpha is None and self.criterion != "cv"
        saves_passes = likelihood.is_tall and is_tuned and objective.has_full_fit
        estimate = self._in_few_passes(objective, likelihood) if saves_passes else None
        return estimate or self._path(objective, likelihood).finish()

    def _path(self, objective: Objective, likelihood: Likelihood) -> _Path:
        path = _Path(replace(self, terms=objective.terms), objective, likelihood)
        if self.alpha is not None:
            path.evaluate([self.alpha])
        elif self.grids is not None:
            path.evaluate(list(itertools.product(*(grid.tolist() for grid in self.grids))))
        else:
            search_grid(objective.ranges, path)
        return path

    def _in_few_passes(self, objective: Objective, likelihood: Likelihood) -> Estimate | None:
        """Tune on a quadratic, solve exactly, and tune around that, until the choice stands."""
        solved: dict[Alphas, Fit] = {}
        centre, previous = objective.pilot, None
        for _ in range(_RECENTRINGS):
            path = self._path(objective.approximated(centre), likelihood)
            if not (rough := path.fits[best := path.best()]).converged:
                return None
            if best not in solved:
                solved[best] = objective.solve(
                    best, path.most, self.maxiter, self.tol, rough.coefficients
                )
            if not (centre := solved[best]).converged:
                return None
            if best == previous:
                return path.concluded(best, centre)
            previous = best
        return None


class _Path:
    """The points tried so far."""

    def __init__(self, options: Penalized, objective: Objective, likelihood: Likelihood) -> None:
        self.options, self.objective = options, objective
        self.fits: dict[Alphas, Fit] = {}
        self.criteria: dict[Alphas, float] = {}
        self._refits: dict[bytes, Fit] = {}
        self.most = options.terms.most_coefficients(likelihood.nobs)
        if options.alpha is not None:  # the caller's own alpha is followed as far as it can be
            self.most = max(self.most, likelihood.nobs - 1)
        self._credited: dict[Alphas, float] = {}
        """The log-likelihoods that the usable points' information criteria count."""
        terms, nothing = options.terms, np.zeros(len(options.terms), dtype=bool)
        self._tie = _TIE * terms.markups.min(initial=1.0)
        self._least_price = terms.criterion(options.criterion, likelihood.nobs, 0.0, nothing)
        self.folds: list[Fold] = []
        if options.criterion == "cv":
            masks = splits(likelihood, options.folds, options.seed)
            training = [likelihood.on_rows(rows) for rows, _ in masks]
            # Each fold has its own pilot, which must not have seen the held-out rows.
            objectives = parallel_map(options.objective, training, options.n_jobs, "Pilot fits")
            held_out = (likelihood.on_rows(rows) for _, rows in masks)
            self.folds = list(map(Fold, objectives, held_out))

    def _refit(self, fit: Fit) -> Fit:
        """Maximum likelihood on the terms that a penalized fit retains."""
        index = self.options.terms.index(self.objective.chosen(fit))
        if (key := index.tobytes()) not in self._refits:
            plain = fit_subset(self.objective.likelihood, index, fit.coefficients, 60, 0.02)
            self._refits[key] = replace(plain, point=None)
        return self._refits[key]

    def _credited_llf(self, fit: Fit) -> float:
        """The fit's own, but for EBIC and for robust prices that of its refit.

        At such high prices, a term that is still shrunk could never pay for itself. Models far
        larger than the pilot are not refitted, as they would begin to interpolate.
        """
        if self.options.criterion != "ebic" and not self.options.robust:
            return fit.value
        size, pilot_size = (self.objective.chosen(f).sum() for f in (fit, self.objective.pilot))
        if size > 2 * pilot_size + 10 or not (plain := self._refit(fit)).converged:
            return fit.value
        return plain.value

    def _information_criterion(self, alphas: Alphas) -> float:
        fit, nobs = self.fits[alphas], self.objective.likelihood.nobs
        llf = self._credited[alphas] = self._credited_llf(fit)
        criterion = self.options.criterion
        return self.options.terms.criterion(criterion, nobs, llf, self.objective.chosen(fit))

    def _solve(self, alphas: Alphas) -> Fit:
        """A fit that drags on is given up if its terms have no maximum without the penalty."""
        options = self.options
        tol = ROUGH if options.grids is None else options.tol
        fit = self.objective.solve(alphas, self.most, min(options.maxiter, _PATH_ITERATIONS), tol)
        if fit.status not in (outcome.STALLED, outcome.ITERATION_LIMIT):
            return fit
        if options.alpha is None and self._refit(fit).status == outcome.UNBOUNDED:
            return replace(fit, status=outcome.UNBOUNDED)
        if fit.status == outcome.STALLED or options.maxiter <= _PATH_ITERATIONS:
            return fit
        return self.objective.solve(alphas, self.most, options.maxiter, tol, fit.coefficients)

    def evaluate(self, batch: list[Alphas]) -> list[float]:
        """The criterion at each point; infinite where a fit failed."""
        options = self.options
        new = [alphas for alphas in dict.fromkeys(batch) if alphas not in self.fits]
        for alphas in new:
            self.fits[alphas], self.criteria[alphas] = self._solve(alphas), np.inf
        new = [alphas for alphas in new if self.fits[alphas].converged]
        if not self.folds:
            self.criteria.update({a: self._information_criterion(a) for a in new})
        elif new:
            score = partial(_held_out_loglikes, new, options.maxiter)
            totals = np.sum(parallel_map(score, self.folds, options.n_jobs, "Folds"), axis=0)
            self.criteria.update(
                zip(new, np.where(totals > -np.inf, -2 * totals, np.inf), strict=True)
            )
        while not self.objective.is_ample and self._struck_out(self.best()):
            pass
        return [self.criteria[alphas] for alphas in batch]

    def _struck_out(self, alphas: Alphas) -> bool:
        """Rule out a degenerate point, unless it is the caller's own; and say if it was."""
        if self.options.alpha is not None or not self._is_degenerate(alphas):
            return False
        self.fits[alphas] = replace(self.fits[alphas], status=outcome.UNBOUNDED)
        self.criteria[alphas] = np.inf
        self._credited.pop(alphas, None)
        return True

    def _is_degenerate(self, alphas: Alphas) -> bool:
        """Whether the retained terms have no maximum, so that only the penalty bounds the fit."""
        fit = self.fits[alphas]
        return fit.converged and self._refit(fit).status == outcome.UNBOUNDED

    def size(self, alphas: Alphas) -> int:
        return int(self.objective.chosen(self.fits[alphas]).sum())

    def is_hopeless(self, alphas: Alphas) -> bool:
        """Whether smaller alphas already fit so badly that no saving in terms makes up for it."""
        if self.folds:
            return False
        ceiling = min(
            (
                llf
                for others, llf in self._credited.items()
                if all(map(operator.le, others, alphas))
            ),
            default=np.inf,
        )
        return self._least_price - 2 * ceiling > min(self.criteria.values())

    def best(self) -> Alphas:
        """The point with the lowest criterion; of equals, the least shrunk and then the largest."""
        most = min(self.criteria.values()) + self._tie
        tied = {a: self.fits[a].value for a, value in self.criteria.items() if value <= most}
        highest = max(tied.values())
        return max(alphas for alphas, llf in tied.items() if not llf < highest - 10 * self._tie)

    def _polish_best(self) -> Alphas:
        polished: set[Alphas] = set()
        while (best := self.best()) not in polished and self.fits[best].converged:
            polished.add(best)
            rough, options = self.fits[best], self.options
            fit = self.objective.solve(
                best, self.most, options.maxiter, options.tol, rough.coefficients
            )
            self.fits[best] = fit
            if not fit.converged or self._struck_out(best):
                self.criteria[best] = np.inf
            elif not self.folds:
                self.criteria[best] = self._information_criterion(best)
        return best

    def finish(self) -> Estimate:
        best = self._polish_best()
        if len(self.fits) > 1 and self.criteria[best] == np.inf:
            causes = sorted({fit.status for fit in self.fits.values()} - {outcome.CONVERGED})
            raise RuntimeError(
                f"No point of the grid gave a usable fit ({', '.join(causes) or 'a fold failed'}). "
                "Raise maxiter, or try larger alphas."
            )
        return self.concluded(best, self.fits[best])

    def concluded(self, best: Alphas, solution: Fit) -> Estimate:
        terms, order, self.fits[best] = (
            self.options.terms,
            sorted(self.fits, reverse=True),
            solution,
        )
        steps = []
        for alphas in order:
            fit, criterion = self.fits[alphas], self.criteria[alphas]
            row = {
                **{f"alpha_{k}": v for k, v in zip(self.options.parts, alphas, strict=True)},
                "df": terms.df(self.objective.chosen(fit)),
                "llf": fit.value,
                "criterion": criterion if criterion < np.inf else np.nan,
                "converged": bool(criterion < np.inf),
                "status": "a fold failed" if fit.converged and criterion == np.inf else fit.status,
            }
            steps.append(Step(self.objective.original(fit).coefficients, row))
        fit = self.fits[best]
        active = terms.index(self.objective.chosen(fit))
        return Estimate(
            self.objective.original(fit),
            active,
            penalty_curvature=self.objective.curvature(best, fit, active),
            alpha=best,
            steps=steps,
            chosen_step=order.index(best),
            stop_reason=self._stop_reason(),
            caveat=self._caveat(best) if fit.converged else None,
            design_effects=terms.design_effects,
        )

    def _stop_reason(self) -> str | None:
        stopped = sum(fit.status in _DEGENERATE for fit in self.fits.values())
        if not stopped:
            return None
        return (
            f"The path was stopped at {count(stopped, 'point')} with small alphas, where the model "
            "grew towards interpolating the data and the dispersion towards 0."
        )

    def _caveat(self, best: Alphas) -> str | None:
        if self._is_degenerate(best):
            return (
                "Without the penalty, the likelihood of the retained terms is unbounded: the "
                "dispersion tends to 0 in rows that the mean fits exactly. Use a larger alpha."
            )
        failures = [f for f in self.fits.values() if not (f.converged or f.status in _DEGENERATE)]
        terms, nobs, failed = self.options.terms, self.objective.likelihood.nobs, len(failures)

        def bic(fit: Fit) -> float:
            return terms.criterion("bic", nobs, fit.value, self.objective.chosen(fit))

        # A stray failure far from the best is left to path.table.
        if 10 * failed < len(self.fits) and all(
            bic(f) > bic(self.fits[best]) + 20 for f in failures
        ):
            return None
        return (
            f"{failed} of {count(len(self.fits), 'grid point')} did not converge and could not be "
            "chosen; see path.table. Raise maxiter if they matter."
        )
