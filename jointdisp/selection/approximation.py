"""Penalties with an alpha, beside absorbed factors, random intercepts or curves.

A fit for each point of a grid would take too long, so they act on a quadratic (Wang and Leng).
"""

from dataclasses import replace

import numpy as np

from ..fitting.estimate import Estimate
from ..fitting.marginal import marginal_fit
from ..fitting.outcome import Fit
from ..likelihood import Likelihood
from ..likelihood.layout import curves_of
from .marginal_search import Entry, MarginalSearch
from .smooth_l0 import SmoothL0
from .subsets import Subset
from .terms import Terms

# An exact log-likelihood may fall short of the quadratic's by this much, as a curve's smoothness is
# estimated anew, and by half of what the quadratic itself gives up.
_SHORTFALL = 5.0

_CLOSED = (
    "The quadratic approximation on which this penalty acts is poor here, so only the terms of the "
    "default selection were candidates. Prefer that selection, penalty='smooth_l0'."
)


class Approximation:
    """Around the fit of all terms or, where that is too noisy or absent, the default selection.

    One that `is_closed` is always around that selection, and admits no other term.
    """

    def __init__(self, exact: Likelihood, terms: Terms, robust: bool, is_closed: bool) -> None:
        selection = SmoothL0(terms, terms.default_criterion(exact.nobs), robust=robust)
        search = selection.new_search(exact)
        assert isinstance(search, MarginalSearch)
        entry: Entry = "closed" if is_closed else "tempered"
        outlook = None if is_closed or terms.are_many(exact.nobs) else search.top(entry)
        if robust or outlook is None:
            selected = selection(exact)
            if not selected.fit.converged:
                raise RuntimeError(
                    f"No model to start the penalty from has a maximum ({selected.fit.status}). "
                    "Use fit() to see why, and keep= fewer terms."
                )
            chosen = np.isin(np.arange(len(terms)), terms.owner[selected.active])
            outlook = outlook or search.outlook(Subset(chosen, selected.fit), entry)
            terms = terms.priced(selected.design_effects)
        self.likelihood, self.terms = outlook.point.likelihood, terms.counted(outlook.shares)
        self._exact, self._center, self._is_closed = exact, outlook.model.fit, is_closed

    def foretold(self, rough: Fit, exact: Fit) -> bool:
        """Whether an exact fit bears out the one on the quadratic."""
        given_up = max(self._center.value - rough.value, 0.0)
        return exact.converged and exact.value > rough.value - _SHORTFALL - given_up / 2

    def completed(self, estimate: Estimate, maxiter: int) -> Estimate:
        """With the candidates as the penalty left them, and with all else fitted exactly.

        The penalty only decides whether a curve stays, since that has a penalty of its own.
        """
        if not estimate.fit.converged:
            raise RuntimeError(
                f"The penalized fit failed ({estimate.fit.status}). Use a larger alpha or maxiter."
            )
        curves, active = curves_of(self._exact), estimate.active
        is_held = self.terms.owner >= 0
        for curve in curves:
            is_held[curve.places] = False
        start = replace(self._center, coefficients=estimate.fit.coefficients)
        fit = marginal_fit(self._exact, active, start, maxiter, held=np.flatnonzero(is_held))
        assert estimate.penalty_curvature is not None
        curvature = estimate.penalty_curvature * np.outer(is_held[active], is_held[active])
        caveat = _CLOSED if self._is_closed else estimate.caveat
        return replace(estimate, fit=fit, penalty_curvature=curvature, caveat=caveat)
