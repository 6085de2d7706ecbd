"""An estimate with its model and its covariance: what all inference works on."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..fitting import outcome
from ..fitting.estimate import Estimate
from ..fitting.marginal_errors import with_errors
from ..fitting.maximum_likelihood import MaximumLikelihood, fit_near
from ..fitting.outcome import Fit
from ..likelihood import Likelihood, Point
from ..likelihood.marginal_point import point_at
from ..likelihood.specification import Specification
from ..selection.estimators import Estimator, estimator_from_state, estimator_state
from ..tools.linalg import Factored
from ..tools.parallel import numerics
from ..tools.typing import Array
from .covariance import Covariance, LeverageError, Request, estimate_covariance
from .prediction import Coefficients


@dataclass(frozen=True)
class Fitted:
    """Coefficients are in scaled coordinates throughout."""

    spec: Specification
    estimator: Estimator
    estimate: Estimate
    request: Request
    covariance: Covariance
    grouped: bool = True
    """Whether the columns of a term were selected together."""
    folds: Array | None = None
    """The caller's own folds for the tuning."""

    @property
    def active(self) -> Array:
        return self.estimate.active

    @property
    def is_selected(self) -> bool:
        return not isinstance(self.estimator, MaximumLikelihood)

    @property
    def is_robustly_selected(self) -> bool:
        return not isinstance(self.estimator, MaximumLikelihood) and self.estimator.robust

    @property
    def restricted_llf(self) -> float | None:
        """In scaled coordinates; None unless the fit is a restricted one."""
        if self.spec.effects is None:
            return self.estimate.restricted_llf
        effects = self.unpenalized.effects
        return np.nan if effects is None else effects.restricted_llf

    @cached_property
    def likelihood(self) -> Likelihood:
        """That of all coefficients, as the estimator must see it to repeat itself."""
        likelihood = self.spec.unfitted.likelihood
        return replace(likelihood, dependence=self.request.dependence, folds=self.folds)

    @numerics()
    def point(self) -> Point:
        """The estimate in the likelihood of the retained coefficients."""
        likelihood = self.likelihood.restrict(self.active)
        return point_at(likelihood, self.coefficients.values, self.spec.effects)

    @property
    def coefficients(self) -> Coefficients:
        values = self.estimate.fit.coefficients[self.active]
        return Coefficients(self.spec, self.active, values, Factored(*self.covariance[:2]))

    @cached_property
    def params(self) -> Array:
        """All parameters, on the data's scale."""
        return self.spec.to_params(self.estimate.fit.coefficients)

    @cached_property
    def params_covariance(self) -> Factored:
        """That of the retained parameters."""
        jacobian = self.spec.regression(self.active).params_jacobian(self.coefficients.values)
        return Factored(jacobian @ self.covariance.basis, self.covariance.core)

    @cached_property
    def unpenalized(self) -> Fit:
        """Maximum likelihood on the retained coefficients."""
        estimate = self.estimate
        if estimate.penalty_curvature is None and estimate.restricted_llf is None:
            return estimate.fit
        return fit_near(self.likelihood, self.active, estimate.fit)

    def without_rows(self) -> Fitted:
        spec = replace(self.spec, dataset=self.spec.dataset.without_rows())
        return replace(self, spec=spec, request=Request(self.request.kind, {}), folds=None)

    def state(self) -> dict[str, Any]:
        """All but the model."""
        return {
            "estimator": estimator_state(self.estimator),
            "estimate": self.estimate.state(),
            "request": self.request._asdict(),
            "covariance": self.covariance._asdict(),
            "grouped": self.grouped,
            "folds": self.folds,
        }

    @classmethod
    def from_state(cls, spec: Specification, state: dict[str, Any]) -> Fitted:
        estimate = Estimate.from_state(state["estimate"])
        return cls(
            spec.with_effects(estimate.fit.effects),
            estimator_from_state(state["estimator"]),
            estimate,
            Request(**state["request"]),
            Covariance(**state["covariance"]),
            state["grouped"],
            state["folds"],
        )


def _covariance(
    spec: Specification, estimate: Estimate, request: Request, is_default: bool
) -> tuple[Request, Covariance]:
    try:
        return request, estimate_covariance(spec, estimate, request)
    except LeverageError:
        if not is_default:
            raise
    request = Request("HC1", {})
    covariance = estimate_covariance(spec, estimate, request)
    note = "HC1 stands in for HC3, which is undefined because some row has a leverage of 1."
    return request, covariance._replace(notes=[*covariance.notes, note])


def _artefact(likelihood: Likelihood, coefficients: Array) -> str | None:
    return likelihood.family.artefact(likelihood.y, lambda: likelihood.scales(coefficients))


def conclude(
    spec: Specification,
    estimator: Estimator,
    estimate: Estimate,
    request: Request,
    is_default: bool = False,
    grouped: bool = True,
    folds: Array | None = None,
) -> Fitted:
    """Add the covariance to an estimate. With `is_default`, the caller did not name its type."""
    if estimate.fit.status == outcome.NO_START:
        raise ValueError(
            f"No starting values keep {spec.dataset.endog_name!r} within what link="
            f"{spec.link.name!r} and link_disp={spec.link_disp.name!r} allow. Use the default "
            f"links, add intercepts, rescale the response, or pass start_params."
            + spec.family.start_advice
        )
    values = estimate.fit.coefficients[estimate.active]
    factor = 1.0 if spec.family.has_level else spec.mean_factor(estimate.active, values)
    if estimate.fit.status == outcome.CONVERGED and not 1e-100 < factor < 1e100:
        raise ValueError(
            "The dispersion is 1 where its covariates are 0, which is so far from the data that "
            "the mean's coefficients overflow. Centre those covariates, as in center(year)."
        )
    if estimate.fit.effects is not None:
        estimate = with_errors(spec.likelihood, estimate)
        spec = spec.with_effects(estimate.fit.effects)
    request, covariance = _covariance(spec, estimate, request, is_default)
    fit, active = replace(estimate.fit, point=None), estimate.active
    if fit.converged and not np.isfinite(covariance.core).all():
        fit = replace(fit, status=outcome.SINGULAR)

    artefact = None
    if fit.converged and spec.family.core.has_artefacts:
        artefact = spec.likelihood.restrict(active).at_hand(_artefact, fit.coefficients[active])
    estimate = replace(estimate, fit=fit, artefact=artefact)
    return Fitted(spec, estimator, estimate, request, covariance, grouped, folds)
