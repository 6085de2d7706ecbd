"""A penalized likelihood, prepared once for any alphas."""

import copy
from dataclasses import replace

import numpy as np

from ..fitting import outcome
from ..fitting.maximum_likelihood import fit_subset
from ..fitting.outcome import Fit
from ..likelihood import Likelihood, Point
from ..likelihood.least_squares import quadratic_at
from ..likelihood.point import NARROW
from ..tools.typing import Array
from .marginality import Residualized
from .metric import information_metric, raw_metric
from .penalties import Penalty
from .proximal import Plateaus, proximal_newton
from .quadratic import GroupPenalty
from .smooth_l0 import SmoothL0
from .subsets import full_fit
from .terms import Terms
from .tuning import Alphas

# Under a hierarchy, rounds of lifting the penalty from the margins of retained interactions.
_EXEMPTIONS = 5
# A tolerance that is enough to steer a search.
ROUGH = 1e-2
# With so many rows for each coefficient, the submodels of a sound fit are sound.
_AMPLE = 20


class Objective:
    """-llf / n + sum of p(size of a term; its weight * the alpha of its part).

    The objective has local minima even for the lasso: the empty model, with its large dispersion,
    feels little pull from the data. Every solution is therefore warm-started from one pilot fit,
    which also makes it depend on its alphas alone, and not on the grid around them.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        terms: Terms,
        penalty: Penalty,
        weights: Array,
        standardize: bool,
        adaptive: bool,
        robust: bool,
        parts: int,
    ) -> None:
        self.coordinates = Residualized(likelihood, terms)
        likelihood, nobs = self.coordinates.likelihood, likelihood.nobs
        robust = robust and terms.design_effects is None
        selection = SmoothL0(terms, terms.default_criterion(nobs), robust=robust)
        pilot = None if terms.are_many(nobs) else full_fit(likelihood)
        selected = selection(likelihood, pilot) if robust else None
        if selected is not None:
            terms = terms.priced(selected.design_effects)
        self.likelihood, self.terms, self.penalty = likelihood, terms, penalty
        self.empty = fit_subset(likelihood, terms.free, None)
        self.has_full_fit = pilot is not None
        if pilot is None:
            pilot = (selected or selection(likelihood)).fit
        self.pilot = pilot
        self._fits = [pilot.coefficients, self.empty.coefficients]
        self._points: list[Point] = []
        self._plateaus = Plateaus()
        if not pilot.converged:
            return
        # Each unpenalized coefficient is a group of its own.
        opens_group = (terms.owner < 0) | np.r_[True, terms.owner[1:] != terms.owner[:-1]]
        latest = np.cumsum(opens_group) - 1
        first_group = np.full(len(terms) + 1, len(latest))
        np.minimum.at(first_group, terms.owner, latest)
        merged = np.where(terms.owner < 0, latest, first_group[terms.owner])
        _, first, self._owner = np.unique(merged, return_index=True, return_inverse=True)
        self._term_of_group = terms.owner[first]

        standard = information_metric(self._anchors()[0], terms, pilot.status == outcome.BOUNDARY)
        self.metric = standard if standardize else raw_metric(likelihood)
        self._unit = np.full(likelihood.size, np.sqrt(nobs))
        if not standardize:
            self._unit *= standard.scale / self.metric.scale
        self._noise = np.sqrt(terms.total(self._unit**2)) / nobs
        self._pilot_sizes = self._sizes(self.metric.forward(pilot.coefficients))
        self.weights = weights * np.sqrt(terms.widths * terms.markups)
        if adaptive:
            # A term that a regularized pilot dropped is taken to be one standard error in size.
            one_error = np.sqrt(terms.total(self._unit**-2.0))
            sizes = np.where(self._pilot_sizes > 0, self._pilot_sizes, one_error)
            self.weights = self.weights * np.sqrt(terms.widths) / sizes
        self.ranges = [self._alpha_range(part) for part in range(parts)]

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_points": [], "_plateaus": Plateaus()}

    @property
    def is_ample(self) -> bool:
        return self.has_full_fit and self.likelihood.nrows > _AMPLE * self.likelihood.size

    def _anchors(self) -> list[Point]:
        if not self._points:
            points = [self.likelihood.at(coefficients) for coefficients in self._fits]
            if self.likelihood.size <= NARROW:
                for point in points:
                    point.information()  # kept, so that every solve finds it ready
            self._points = points
        return self._points

    def approximated(self, around: Fit) -> "Objective":
        """The same penalty on the quadratic approximation of the likelihood."""
        twin = copy.copy(self)
        point = (
            self._anchors()[0] if around is self.pilot else self.likelihood.at(around.coefficients)
        )
        twin.likelihood, twin._points = quadratic_at(point).likelihood, []
        twin._plateaus = Plateaus()
        return twin

    def _sizes(self, x: Array) -> Array:
        return np.sqrt(self.terms.total(x * x))

    def chosen(self, fit: Fit) -> Array:
        return self.terms.completed(self.terms.total(fit.coefficients != 0) > 0)

    def _needed(self, fit: Fit) -> Array:
        """The terms that a retained interaction needs, which are not penalized."""
        needed, needs = np.zeros(len(self.terms), dtype=bool), self.terms.needs
        if needs is not None:
            needed[needs[self.chosen(fit)[needs[:, 0]], 1]] = True
        return needed

    def _groups(self, alphas: Alphas, exempt: Array) -> GroupPenalty:
        by_term = np.zeros(len(exempt) + 1)
        by_term[:-1] = self.weights * np.array(alphas)[self.terms.part] * ~exempt
        return GroupPenalty(
            self.penalty, self._owner, by_term[self._term_of_group], self.likelihood.nobs
        )

    def solve(
        self, alphas: Alphas, most: float, maxiter: int, tol: float, start: Array | None = None
    ) -> Fit:
        """The minimum that is reached from the pilot, in the coordinates of `likelihood`."""
        exempt = np.zeros(len(self.terms), dtype=bool)
        if start is not None:
            exempt = self._needed(replace(self.pilot, coefficients=start))
        fit = self._minimize(alphas, exempt, most, maxiter, tol, start)
        for _ in range(0 if self.terms.needs is None else _EXEMPTIONS):
            if not fit.converged or (self._needed(fit) == exempt).all():
                break
            exempt = self._needed(fit)
            fit = self._minimize(alphas, exempt, most, maxiter, tol, fit.coefficients)
        return fit

    def _minimize(
        self,
        alphas: Alphas,
        exempt: Array,
        most: float,
        maxiter: int,
        tol: float,
        start: Array | None,
    ) -> Fit:
        groups = self._groups(alphas, exempt)
        # Whichever rough fit wins is solved again, and judged then.
        plateaus = self._plateaus if tol >= ROUGH and self.is_ample else None

        def descend(point: Point) -> Fit:
            options = most, maxiter, tol, plateaus
            return proximal_newton(point, groups, self.metric, self._unit, *options)

        def objective(point: Point) -> float:
            return groups.value(groups.norms(self.metric.forward(point.coefficients))) - point.value

        if start is not None:
            return descend(self.likelihood.at(start))
        pilot, empty = self._anchors()
        if all(alpha >= high for alpha, (_, high) in zip(alphas, self.ranges, strict=True)):
            return descend(empty)
        fit = descend(pilot)
        # Under a heavy penalty the long way down from the pilot can go astray.
        return descend(empty) if not fit.converged and objective(empty) < objective(pilot) else fit

    def penalty_at(self, alphas: Alphas, fit: Fit) -> GroupPenalty:
        """That on the metric's coordinates, which spares the terms that `fit` needs."""
        return self._groups(alphas, self._needed(fit))

    def curvature(self, alphas: Alphas, fit: Fit, active: Array) -> Array:
        """The penalty's share of the information on the retained coefficients."""
        ridge = self.penalty_at(alphas, fit).majorizing_curvature(
            self.metric.forward(fit.coefficients)
        )
        curvature = self.metric.curvature(np.diag(ridge[active]), active, to_x=False)
        return self.coordinates.original_curvature(curvature, active)

    def original(self, fit: Fit) -> Fit:
        """A fit in the coordinates of the model's own columns."""
        return replace(fit, coefficients=self.coordinates.original(fit.coefficients), point=None)

    def _alpha_range(self, part: int) -> tuple[float, float]:
        """From an alpha that pure noise overcomes, to one that empties the part."""
        members = (self.terms.part == part) & (self.weights > 0)
        if not members.any():
            return 0.0, 0.0
        pulls = (
            self._sizes(self.metric.gradient(self._anchors()[1].gradient)) / self.likelihood.nobs
        )
        # What the others' leaving would do to a term's gradient, if the likelihood were quadratic.
        strengths = self._pilot_sizes * self._noise**2 * self.likelihood.nobs / self.terms.widths
        needed = np.maximum(np.maximum(pulls, strengths), self._pilot_sizes)
        weights = self.weights[members]
        noise = self._noise * np.sqrt(self.terms.markups)
        faint = (0.2 if self.has_full_fit else 0.5) * noise[members]
        low = float((faint / self.penalty.threshold(weights)).min())
        return low, max(1.2 * float((needed[members] / weights).max()), 2 * low)
