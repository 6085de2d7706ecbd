"""The search among models with absorbed factors, random intercepts or curves.

Each model is fitted by `fitting.marginal`, and a curve pays for its effective degrees of freedom.
"""

from dataclasses import replace
from typing import Literal

import numpy as np

from ..fitting.marginal import marginal_fit
from ..fitting.outcome import Fit
from ..likelihood import Likelihood
from ..likelihood.layout import curves_of, degrees_of_freedom
from ..likelihood.least_squares import as_least_squares
from ..likelihood.marginal_point import marginal_point
from ..tools.linalg import safe_inverse, submatrix
from ..tools.typing import Array
from .moves import Neighbourhood
from .search import Search
from .subsets import Outlook, Subset
from .terms import Terms

# No fit maximizes the criterion itself, which therefore errs by a multiple of this.
_TOLERANCE = 1e-3
_MAX_ITERATIONS = 60
# Trial variances run from one that leaves this much of a curve's strongest direction.
_LEAST_SHARE, _TRIALS = 0.3, 40

Entry = Literal["bold", "tempered", "closed"]
"""What a quadratic promises to left-out terms.

The observed information is bold: it sends a row with a small residual to a dispersion of 0. That
suits a search, which fits what it is promised. Halfway to the expected one, such a step is bounded
(Halley's method). A closed quadratic promises nothing.
"""


def _likeliest_variance(information: Array, score: Array, roughness: Array) -> tuple[float, float]:
    """That of a left-out curve, and its edf there, if the likelihood were quadratic."""
    root = roughness**-0.5
    sizes, directions = np.linalg.eigh(information * np.outer(root, root))
    sizes = np.maximum(sizes, 1e-10 * max(sizes.max(), 1e-10))
    variances = np.geomspace(_LEAST_SHARE / (1 - _LEAST_SHARE) / sizes[-1], 100 / sizes[0], _TRIALS)
    kept = 1 - 1 / (1 + np.outer(variances, sizes))
    evidence = kept @ ((root * score @ directions) ** 2 / sizes) + np.log1p(-kept).sum(axis=1)
    return float(variances[best := evidence.argmax()]), float(kept[best].sum())


def _entry_directions(information: Array, active: Array) -> Array:
    """A column for each left-out coefficient: how all move if it enters and the others follow."""
    directions = np.eye(len(information))
    directions[active] = -safe_inverse(submatrix(information, active)) @ information[active]
    directions[:, active] = 0.0
    return directions


class MarginalSearch(Search):
    """It only descends, without detours or restarts: such fits are dear."""

    def __init__(self, likelihood: Likelihood, terms: Terms, prices: Array, unit: float) -> None:
        """`unit` is the price of a degree of freedom in a curve that is always kept."""
        super().__init__(likelihood, terms, prices)
        self._unit, self._curves = unit, curves_of(likelihood)
        self._start: Fit | None = None

    def shares(self, fit: Fit) -> Array:
        return degrees_of_freedom(self.likelihood, fit.effects)

    def cost(self, model: Subset, markup: float = 1.0) -> float:
        if not model.fit.converged:
            return np.inf
        shares = self.shares(model.fit)
        price = self.prices_at(shares) @ model.chosen + self._unit * shares[self.terms.free].sum()
        return -2 * model.fit.value + markup * price

    def fit(
        self,
        chosen: Array,
        start: Array | None = None,
        guide: Neighbourhood | None = None,
        needed: float = -np.inf,
    ) -> Subset:
        """From the model of the last outlook. Curves that turn out straight are left out."""
        chosen = self.terms.completed(chosen)
        if (key := chosen.tobytes()) not in self._models:
            self._models[key] = self._without_straight_curves(chosen, self._start)
        return self._models[key]

    def _without_straight_curves(self, chosen: Array, start: Fit | None) -> Subset:
        index, tol = self.terms.index(chosen), min(_TOLERANCE, self._tolerance)
        fit = marginal_fit(self.likelihood, index, start, _MAX_ITERATIONS, tol)
        fit, curved = replace(fit, point=None), self._curved(chosen, fit)
        if fit.converged and (curved != chosen).any():
            return self._without_straight_curves(curved, fit)
        return Subset(chosen, fit)

    def _curved(self, chosen: Array, fit: Fit) -> Array:
        """The `chosen` terms, less the curves whose variance is 0 in `fit`."""
        vanished = fit.effects.vanished if fit.effects else []
        owners = [self.terms.owner[c.places[0]] for c in self._curves if c.name in vanished]
        return chosen & ~np.isin(np.arange(len(chosen)), owners)

    def top(self, entry: Entry = "bold") -> Outlook | None:
        groups = self.likelihood.groups.get("mean")
        if self.likelihood.size >= self.likelihood.nobs - (groups.rank if groups else 0):
            return None
        model = self.fit(np.ones(len(self.terms), dtype=bool))
        return self.outlook(model, entry) if model.fit.converged else None

    def outlook(self, model: Subset, entry: Entry = "bold") -> Outlook:
        """A quadratic, in which each left-out curve has the ridge that it would likely get."""
        likelihood, fit, active = self.likelihood, model.fit, self.terms.index(model.chosen)
        assert fit.effects is not None
        point = marginal_point(likelihood, fit.coefficients, fit.effects, active)
        information, shares = point.definite_information().copy(), self.shares(fit)
        directions = _entry_directions(information, active)
        if entry == "tempered":
            excess = point.information(expected=True) - information
            information += directions.T @ excess @ directions / 2
        variances = dict(fit.effects.variances)
        for name, _, _, places, roughness in self._curves:
            if name not in variances:
                own = directions[:, places]
                trial = _likeliest_variance(
                    own.T @ information @ own, point.gradient[places], roughness
                )
                variances[name], shares[places] = trial[0], trial[1] / len(places)
                information[places, places] += roughness / variances[name]
        self._start = replace(fit, effects=replace(fit.effects, variances=variances))
        gradient = point.gradient
        if entry == "closed":
            inside = np.isin(np.arange(likelihood.size), active)
            information *= np.outer(inside, inside) | np.eye(len(inside), dtype=bool)
            gradient = gradient * inside
        scale = np.concatenate([predictor.columns.scale for predictor in likelihood.predictors])
        derivatives = point.value, gradient, information
        quadratic = as_least_squares(point.coefficients, *derivatives, likelihood.nobs, scale)
        return Outlook(model, quadratic, shares)

    def guide(self, model: Subset) -> Neighbourhood | None:
        _, point, shares = self.outlook(model)
        if point.value == -np.inf:
            return None
        return Neighbourhood(point, self.terms, model.chosen, self.prices_at(shares))

    def with_restarts(self, model: Subset) -> Subset:
        return model

    def local(self, starts: list[Subset], wide: bool) -> list[Subset]:
        return min(map(self.descend, starts), key=lambda trail: self.rank(trail[-1]))
