"""The score that each method takes for a formula, and the formulas that it cannot take."""

from dataclasses import replace

import numpy as np

from ..tools.naming import listing
from ..tools.typing import Array
from .corrected import CorrectedCounts, CorrectedMoments
from .curves import StandardShapes
from .equations import Score
from .integral import IntegralScore
from .linear import LinearScore
from .shapes import Shapes
from .specification import ErrorSpecification
from .working import WorkingDensity

METHODS = {"efficient": "efficient score", "corrected": "corrected score"}
# How far lattices reach beyond the measured range, in standard deviations of the error.
_MARGIN = 12.0
# Corrected moments need twice this power of W, beyond which a sample says little.
_HIGHEST_DEGREE = 6
_PROBED_ROWS = 8

Scored = tuple[Score, list[Array]]
"""A score, and for each predictor the derivatives of its coordinates by its coefficients."""


def _polynomial(spec: ErrorSpecification, degree: int) -> tuple[list[Array], list[str]]:
    """The loadings if X enters the mean alone, to this power at most; and the terms that do not."""
    mean, *others = spec.curves
    coefficients, bent = mean.polynomial(spec.observed, degree)
    bent += [f"{term} in the dispersion" for curve in others for term in curve.noisy.terms]
    loadings = mean.loadings(coefficients[:, 0], coefficients[:, 1:])
    return [loadings, *(curve.matrix[:, None] for curve in others)], bent


def _standardized(spec: ErrorSpecification) -> tuple[Array, Array, Array]:
    centre, scale = spec.observed.mean(axis=0), spec.observed.std(axis=0)
    return spec.dataset.endog, (spec.observed - centre) / scale, spec.error_var / scale**2


def check_terms(spec: ErrorSpecification) -> None:
    """Refuse what neither method can take."""
    bent = _polynomial(spec, 1)[1]
    if bent and len(spec.names) > 1:
        raise ValueError(
            f"Several error-prone variables ({listing(spec.names)}) must all enter the mean "
            f"linearly, which {listing(bent)} does not. Remove such terms, or treat only one "
            "variable as measured with error."
        )
    if not bent or all(curve.shared for curve in spec.curves):
        return
    shapes, name = _integral_score(spec)[0].shapes, spec.names[0]
    for row in np.linspace(0, len(spec.weights) - 1, _PROBED_ROWS).astype(int):
        jumps = shapes.find_jumps(spec.observed.min(), spec.observed.max(), row)
        if len(jumps) != len(shapes.jumps) or not np.allclose(jumps, shapes.jumps, 0, 1e-6):
            raise ValueError(
                f"Among {listing(bent)}, a term jumps at a value of {name!r} that differs from row "
                "to row, and the integrals cannot be resolved there. For a threshold z, make "
                f"d = {name} - z a column with the same error variance, and write I(d > 0)."
            )


def corrected_score(spec: ErrorSpecification) -> Scored | str:
    """Or why there is none."""
    if spec.family == "binomial":
        return (
            "a logistic model has no corrected score. Use method='efficient', which for 0s and 1s "
            "also needs only the mean to be right."
        )
    is_normal = spec.law.has_variance
    for degree in range(1, 1 + (_HIGHEST_DEGREE if is_normal else 1)):
        parts, bent = _polynomial(spec, degree)
        if not bent:
            given = spec.law, *_standardized(spec)
            return CorrectedMoments(*given, degree) if is_normal else CorrectedCounts(*given), parts
    form = f"a polynomial of degree {_HIGHEST_DEGREE} or less" if is_normal else "linear"
    return (
        f"{listing(spec.names)} must enter the mean alone, which must be {form} in it, unlike "
        f"{listing(bent)}. Remove such terms, or use method='efficient'."
    )


def _linear_score(spec: ErrorSpecification) -> LinearScore:
    (y, observed, error_var), weights = _standardized(spec), spec.weights
    total = np.atleast_2d(np.cov(observed.T, aweights=weights, ddof=0))
    values, vectors = np.linalg.eigh(total - np.diag(np.average(error_var, 0, weights)))
    # The moments can leave nothing for X, and any density will do.
    cov = (vectors * np.maximum(values, 1e-3)) @ vectors.T
    return LinearScore(spec.law, y, observed, error_var, np.average(observed, 0, weights), cov)


def _integral_score(spec: ErrorSpecification) -> tuple[IntegralScore, list[Array]]:
    observed, error_var = spec.observed, spec.error_var
    working = WorkingDensity.from_moments(observed[:, 0], error_var[:, 0], spec.weights)
    margin = _MARGIN * error_var.max() ** 0.5 + working.scale
    ends = np.array([curve.domain(observed, margin) for curve in spec.curves])
    domain = float(ends[:, 0].max()), float(ends[:, 1].min())
    standard = [StandardShapes.build(curve, observed, domain) for curve in spec.curves]
    parts = [shapes.loadings() for shapes in standard]
    shapes = Shapes(
        lambda rows, x: np.concatenate([each(rows, x) for each in standard], axis=2),
        parts[0].shape[1] - 1,
        all(curve.shared for curve in spec.curves),
        bool(np.isfinite(domain).any()),
    )
    shapes = replace(shapes, jumps=shapes.find_jumps(observed.min(), observed.max()))
    given = spec.law, spec.dataset.endog, observed, error_var
    working = replace(working, mass=spec.working_mass)
    return IntegralScore(*given, shapes, working, 2 * bool(len(shapes.jumps))), parts


def build_score(spec: ErrorSpecification, method: str) -> Scored:
    spec.naive.require_rows()
    if method == "corrected":
        if isinstance(found := corrected_score(spec), str):
            raise ValueError(f"method='corrected' does not apply: {found}")
        return found
    parts, bent = _polynomial(spec, 1)
    if bent or spec.working_mass is not None:
        return _integral_score(spec)
    return _linear_score(spec), parts
