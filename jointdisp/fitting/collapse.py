"""The one rule for a dispersion that collapses, which makes a likelihood unbounded."""

from typing import Any

import numpy as np

from ..families.base import on_rows
from ..families.links import IDENTITY
from ..likelihood import DISPERSION, MEAN, Point
from ..likelihood.marginal_point import MarginalPoint
from ..tools.linalg import safe_inverse
from ..tools.typing import Array

# A standard deviation below this share of the fitted values is rounding error.
_RESOLUTION = 1e-13
# Logs of a row's precision over the typical one. Below the first, no row stands out. At the second,
# the information has two digits left for the other rows.
_SHARP, _RUNAWAY = 6.0, 32.0
# The mean passes through a row with this leverage, or with this squared standardized residual.
_LEVERAGE, _NO_RESIDUAL = 0.99, 1e-6
# Rows set their own dispersion if its log would rise by this much without them.
_SELF_MADE = 5.0


def _log_precisions(point: Point) -> tuple[Array, float]:
    """The log of each row's information on its mean, and the typical one."""
    likelihood, family = point.likelihood, point.likelihood.family
    precisions = np.log(family.information(*point.scales())[0])
    # Rows at a limit, such as zeros with a mean near 0, have none: they must not set the standard.
    rough = family.scale(likelihood.rough_mean())
    spread = (rough := rough - rough.mean()) @ rough / len(rough)  # faster than var
    middle = np.partition(precisions, len(precisions) // 2)[len(precisions) // 2]
    return precisions, max(middle, -np.log(spread)) if spread > 0 else middle


def _row_at_rounding(point: Point, a: Array, b: Array) -> int | None:
    likelihood, row = point.likelihood, int(b.argmin())
    family, here = likelihood.family, slice(row, row + 1)
    magnitude = abs(a[row]) + (np.abs(likelihood.y).max() if family.scale is IDENTITY else 1.0)
    precision = family.information(*on_rows(point.scales(), here))[0][0]
    return row if precision * (_RESOLUTION * magnitude) ** 2 > 1 else None


def _spike_row(point: Point, sharp: Array) -> int | None:
    """Among the `sharp` rows, one whose dispersion is an artefact of the mean's passing through.

    Such rows say nothing about the dispersion, yet each pulls its log down with a score of -1/2.
    One scoring step without them tells what they have achieved.
    """
    some = point.likelihood.slices
    mean_covariance = safe_inverse(point.information(np.arange(some[MEAN].stop), expected=True))
    information: Any = 0.0
    pull, found = 0.0, []
    for block in point.blocks():
        weights, _, disp_weights = point.row_information(block, expected=True)[:3]
        mean, disp = (block.locals[at].jacobian for at in (MEAN, DISPERSION))
        rows = np.flatnonzero(sharp[block.rows])
        lines = mean[:, rows]
        leverages = (mean_covariance @ lines * lines).sum(axis=0) * block.weighted(weights)[rows]
        squares = block.terms.gradient[MEAN][rows] ** 2 / weights[rows]
        rows = rows[(leverages > _LEVERAGE) | (squares < _NO_RESIDUAL)]
        if not len(rows) and len(sharp) == len(weights):
            return None
        exact = np.zeros(len(weights))
        exact[rows] = 1.0
        information += disp * block.weighted(disp_weights * (1 - exact + 1e-9)) @ disp.T
        pull += disp @ block.weighted(exact / 2)
        found.append((block.rows.start + rows, disp[:, rows]))
    rows, lines = (np.concatenate(pieces, axis=-1) for pieces in zip(*found, strict=True))
    if not lines.size:
        return None
    rises = pull @ safe_inverse(information) @ lines
    return int(rows[rises.argmax()]) if rises.max() > _SELF_MADE else None


def collapsed_row(point: Point, spikes: bool = True) -> int | None:
    """A row whose dispersion is on its way to 0 or, with `spikes`, is set by the row itself.

    In a fit with blocks, a row that the mean passes through has no pull on the dispersion.
    """
    family = point.likelihood.family
    if family.support.integer or family.is_quasi:  # a probability cannot exceed 1
        return None
    (a, b), spikes = point.scales()[:2], spikes and not isinstance(point, MarginalPoint)
    if family.is_limited:  # nor can that of a censored row, or of a zero
        if (atoms := family.atoms(point.likelihood.y, *point.scales())).all():
            return None
        b = np.where(atoms, b[~atoms].max(), b)
    row = _row_at_rounding(point, a, b)
    if row is not None or b.max() - b.min() < (_SHARP if spikes else _RUNAWAY):
        return row
    precisions, typical = _log_precisions(point)
    # A precision may also be high by the mean alone, as the inverse Gaussian's is near 0.
    excess = np.minimum(precisions - typical, b.max() - b)
    if excess.max() > _RUNAWAY:
        return int(excess.argmax())
    if not spikes or excess.max() < _SHARP:
        return None
    return _spike_row(point, excess > _SHARP / 2)


def blame_for_collapse(point: Point, row: int) -> Array:
    """How far each coefficient lowers the log of that row's dispersion."""
    likelihood = point.likelihood
    some, columns = likelihood.slices[DISPERSION], likelihood.predictors[DISPERSION].columns
    shares = np.zeros(likelihood.size)
    shares[some] = point.coefficients[some] * columns.block(slice(row, row + 1))[:, 0]
    if columns.intercept is not None:
        shares[some.start + columns.intercept] = 0.0
    return np.where(shares < -2, shares, 0.0)
