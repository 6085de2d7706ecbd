"""Penalties with an alpha, beside absorbed factors, random intercepts or curves.

A fit for each point of a grid would take too long, so they act on a quadratic (Wang and Leng).
"""

from dataclasses import replace

import numpy as np

from ..fitting.estimate import Estimate
from ..fitting.marginal import marginal_fit
from ..likelihood import Likelihood
from ..likelihood.layout import curves_of
from .search import Subset
from .smooth_l0 import SmoothL0
from .terms import Terms


class Approximation:
    """Around the fit of all terms or, where that is too noisy or absent, the default selection."""

    def __init__(self, exact: Likelihood, terms: Terms, robust: bool) -> None:
        selection = SmoothL0(terms, terms.default_criterion(exact.nobs), robust=robust)
        search = selection.new_search(exact)
        outlook = None if terms.are_many(exact.nobs) else search.top()
        if robust or outlook is None:
            selected = selection(exact)
            if not selected.fit.converged:
                raise RuntimeError(
                    f"No model to start the penalty from has a maximum ({selected.fit.status}). "
                    "Use fit() to see why, and keep= fewer terms."
                )
            chosen = np.isin(np.arange(len(terms)), terms.owner[selected.active])
            outlook = outlook or search.outlook(Subset(chosen, selected.fit))
            terms = terms.priced(selected.design_effects)
        self.likelihood, self.terms = outlook.point.likelihood, terms.counted(outlook.shares)
        self._exact, self._center = exact, outlook.model.fit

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
        return replace(estimate, fit=fit, penalty_curvature=curvature)
