"""The fits of subsets of the terms, and what they cost."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..fitting import outcome
from ..fitting.maximum_likelihood import fit_near
from ..fitting.newton import newton
from ..fitting.outcome import Fit
from ..fitting.restarts import highest_maximum
from ..fitting.starts import maximum_likelihood
from ..fitting.steps import largest_change
from ..likelihood import Likelihood, Point
from ..tools.limits import MAX_DENSE_COEFFICIENTS
from ..tools.records import changed
from ..tools.typing import Array
from .moves import Neighbourhood
from .screening import FEWEST_SCREENED, can_screen, screened
from .terms import Terms

# The value of a fit this near its maximum is exact to about 1e-5, once the last gain is added.
_TOLERANCE = 0.03
_MAX_ITERATIONS = 50
# A model must lower the criterion by this much, which is well above the error of those values.
IMPROVEMENT = 0.01
# Iterations beyond the usual are wasted. Each counts its rows, and Python's overhead in rows; the
# patience lasts for about half a second.
_USUAL_ITERATIONS, _OVERHEAD_ROWS, _PATIENCE = 6, 2_500, 4e6
# Fits of the same terms whose values differ by this much are at different maxima.
_OTHER_HILL = 0.02
# A detour returns to the last few models, whose passes over the rows are therefore kept.
_KEPT_GUIDES = 8


class Subset(NamedTuple):
    """A subset of the terms with its fit, in the coordinates of all coefficients."""

    chosen: Array
    fit: Fit


class Outlook(NamedTuple):
    """All coefficients as seen from one model, with their degrees of freedom unless those are 1."""

    model: Subset
    point: Point
    shares: Array | None = None


def full_fit(likelihood: Likelihood) -> Fit | None:
    """The fit of all candidates, if it has an ordinary maximum."""
    if likelihood.size >= min(likelihood.nobs, MAX_DENSE_COEFFICIENTS):
        return None
    fit = fit_near(likelihood, np.arange(likelihood.size), None, maxiter=60, tol=1e-4)
    return fit if fit.status == outcome.CONVERGED else None


class Subsets:
    """Fits of subsets, each made once."""

    def __init__(self, likelihood: Likelihood, terms: Terms, prices: Array) -> None:
        self.likelihood, self.terms = likelihood, terms
        self.full: Fit | None = None
        """The fit of all terms, if the caller has it."""
        self.reached_size_limit = self.saw_rivals = False
        self.may_economize = not terms.are_many(likelihood.nobs)
        self._wasted = 0.0
        self._models: dict[bytes, Subset] = {}
        self.reprice(prices)
        self._guides: dict[bytes, Neighbourhood] = {}
        self._most = terms.most_coefficients(likelihood.nobs) - len(terms.free)

    def cost(self, model: Subset, markup: float = 1.0) -> float:
        """The criterion up to a constant; a fit that failed or degenerated never wins."""
        if not model.fit.converged:
            return np.inf
        return -2 * model.fit.value + markup * self.prices.dot(model.chosen)

    def rank(self, model: Subset) -> float:
        """The cost in steps so coarse that the first of equivalent models wins, on any machine."""
        return np.round(self.cost(model) / self.improvement)

    def reprice(self, prices: Array) -> None:
        """Go on at other prices, with the fits that are known."""
        # Those of a quasi-likelihood can be far below AIC's 2, and all margins shrink with them.
        unit = min(prices.min(initial=2.0) / 2, 1.0)
        self.prices, self.improvement, self._tolerance = (
            prices,
            IMPROVEMENT * unit,
            _TOLERANCE * unit**0.5,
        )

    def shares(self, fit: Fit) -> Array | None:
        """See `Terms.shares`."""
        return None

    def prices_at(self, shares: Array | None) -> Array:
        return self.prices if shares is None else self.prices * self.terms.counted(shares).markups

    def top(self) -> Outlook | None:
        """From the fit of all terms, if there is one."""
        if (fit := self.full or full_fit(self.likelihood)) is None:
            return None
        model = Subset(np.ones(len(self.terms), dtype=bool), fit)
        return Outlook(model, fit.point or self.likelihood.at(fit.coefficients))

    def guide(self, model: Subset) -> Neighbourhood | None:
        """Its neighbourhood, unless the likelihood is not finite there."""
        guide = self._guides.pop(key := model.chosen.tobytes(), None)
        point = guide.point if guide else self.likelihood.at(model.fit.coefficients)
        if point.value == -np.inf:
            return None
        if guide is None or guide.prices is not self.prices:
            guide = Neighbourhood(point, self.terms, model.chosen, self.prices)
        self._guides[key] = guide
        if len(self._guides) > _KEPT_GUIDES:
            del self._guides[next(iter(self._guides))]
        return guide

    def may_keep(self, chosen: Array) -> Any:
        """Whether a model, or each of a stack, is within the limit on its size."""
        return chosen.dot(self.terms.widths) <= self._most

    def adopt(self, model: Subset) -> None:
        """Let this fit stand for its terms from now on."""
        self._models[model.chosen.tobytes()] = model
        self._guides.clear()

    def forget_failures(self) -> None:
        for model in [model for model in self._models.values() if not model.fit.converged]:
            self.forget(model.chosen)

    def forget(self, chosen: Array) -> None:
        self._models.pop(chosen.tobytes(), None)

    def fit(
        self,
        chosen: Array,
        start: Array | None = None,
        guide: Neighbourhood | None = None,
        needed: float = -np.inf,
    ) -> Subset:
        """It is given up once it cannot reach the value `needed`."""
        chosen = self.terms.completed(chosen)
        known = self._models.get(key := chosen.tobytes())
        if known is None or (known.fit.status == outcome.OUTDONE and known.fit.value >= needed):
            index = self.terms.index(chosen)
            likelihood = self.likelihood.restrict(index)
            if known is not None:
                start, guide = known.fit.coefficients, None
            warm = None if start is None else self._warm_start(likelihood, index, start, guide)
            fit = changed(self._climb(likelihood, warm, needed), point=None)
            fit = fit.embedded(index, self.likelihood.size)
            self._models[key] = Subset(chosen, fit)
        return self._models[key]

    def screen(self, subsets: Array, needed: Array, guide: Neighbourhood) -> None:
        """Record ceilings for models, so that `fit` can pass over those that fall short."""
        new = [at for at, chosen in enumerate(subsets) if chosen.tobytes() not in self._models]
        if len(new) < FEWEST_SCREENED or not can_screen(self.likelihood):
            return
        fits = screened(guide, self.terms.masks(subsets := subsets[new]), needed[new])
        for chosen, fit in zip(subsets, fits, strict=True):
            if fit is not None:
                self._models[chosen.tobytes()] = Subset(chosen, fit)

    def contenders(self, subsets: list[Array], model: Subset) -> list[Subset]:
        """The fits of models near `model`, less those whose ceilings rule them out as the best."""
        if subsets and model.fit.converged and (guide := self.guide(model)) is not None:
            self.screen(np.array(subsets), np.full(len(subsets), -np.inf), guide)
        bounds, trials, lowest = map(self._least_cost, subsets), {}, np.inf
        for at, least in sorted(enumerate(bounds), key=lambda pair: pair[1]):
            if least < lowest + self.improvement:
                trials[at] = self.fit(subsets[at], model.fit.coefficients)
                lowest = min(lowest, self.cost(trials[at]))
        return [trials[at] for at in sorted(trials)]

    def _least_cost(self, chosen: Array) -> float:
        """By the ceiling of a fit that was given up; -inf for any other model."""
        known = self._models.get(chosen.tobytes())
        if known is None or known.fit.status != outcome.OUTDONE:
            return -np.inf
        return self.prices.dot(chosen) - 2 * known.fit.value

    @property
    def is_weary(self) -> bool:
        """Whether fits that drift or collapse have taken so long that detours must go."""
        return self.may_economize and self._wasted > _PATIENCE

    def _climb(self, likelihood: Likelihood, warm: Point | None, needed: float) -> Fit:
        if warm is not None and self.may_economize and self._wasted > _PATIENCE / 4:
            fit = newton(warm, _MAX_ITERATIONS, self._tolerance, needed)  # with no second chance
        else:
            fit = maximum_likelihood(likelihood, warm, _MAX_ITERATIONS, self._tolerance, needed)
        surplus = max(fit.iterations - _USUAL_ITERATIONS, 0)
        self._wasted += surplus * (likelihood.nrows * likelihood.family.cost + _OVERHEAD_ROWS)
        return fit

    @staticmethod
    def _warm_start(
        likelihood: Likelihood, index: Array, start: Array, guide: Neighbourhood | None
    ) -> Point:
        """What the guide predicts, unless that is wild or the plain start is better."""
        predicted = start[index] if guide is None else guide.predicted(index)
        if guide is None or largest_change(likelihood, predicted - start[index], 3.0) > 15:
            return likelihood.at(start[index])
        warm = likelihood.at(predicted)
        if warm.value >= guide.point.value - 10:
            return warm
        return max(warm, likelihood.at(start[index]), key=lambda point: point.value)

    def improve(self, model: Subset, fit: Fit) -> Subset:
        """Record another fit of the same terms, if that is sound and higher."""
        if not fit.converged or (model.fit.converged and fit.value < model.fit.value + _OTHER_HILL):
            return model
        self.adopt(model := Subset(model.chosen, replace(fit, point=None)))
        return model

    def with_restarts(self, model: Subset) -> Subset:
        """The same terms at the highest maximum that restarts find."""
        index, size = self.terms.index(model.chosen), self.likelihood.size
        own = replace(model.fit, coefficients=model.fit.coefficients[index], suspects=None)
        fit = highest_maximum(
            self.likelihood.restrict(index), own, _MAX_ITERATIONS, self._tolerance
        )
        self.saw_rivals |= fit.has_rival
        best = self.improve(model, fit.embedded(index, size))
        return Subset(best.chosen, replace(best.fit, has_rival=fit.has_rival))

    def raised_by(self, model: Subset, submodel: Subset) -> Subset:
        """No model fits worse than its submodel, so one that seems to is refitted from there."""
        if not submodel.fit.converged or submodel.fit.value < model.fit.value + _OTHER_HILL:
            return model
        index = self.terms.index(model.chosen)
        start = self.likelihood.restrict(index).at(submodel.fit.coefficients[index])
        self.saw_rivals |= model.fit.converged
        fit = newton(start, _MAX_ITERATIONS, self._tolerance).embedded(index, self.likelihood.size)
        # If that climb collapses, the lower maximum is no bound on the submodels either.
        return self.improve(model, fit) if fit.converged else Subset(model.chosen, fit)

    def empty(self) -> Subset:
        return self.fit(np.zeros(len(self.terms), dtype=bool))
