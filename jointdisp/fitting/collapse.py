"""The one rule for a dispersion that collapses, which makes a likelihood unbounded."""

from collections.abc import Iterator
from functools import reduce
from typing import Any

import numpy as np

from ..families.links import IDENTITY
from ..likelihood import DISPERSION, MEAN, Point
from ..likelihood.marginal_point import MarginalPoint
from ..likelihood.point import Block
from ..tools.linalg import safe_inverse
from ..tools.parallel import added, highest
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


def _log_dispersions(point: Point) -> Array:
    """A censored row or a zero has a probability, which cannot exceed 1, and so never counts."""
    family, scales = point.likelihood.family, point.scales()
    if not family.is_limited:
        return scales[DISPERSION]
    return np.where(family.atoms(point.likelihood.y, *scales), np.inf, scales[DISPERSION])


def _log_precisions(point: Point) -> Array:
    """The log of each row's information on its mean."""
    return np.log(point.expected_rows()[0])


def _typical_sums(point: Point) -> Array:
    """The number of rows, and that times their median log precision and their variance."""
    precisions, likelihood = _log_precisions(point), point.likelihood
    rough, size = likelihood.family.scale(likelihood.rough_mean()), len(precisions)
    rough = rough - rough.sum() / size
    precisions.partition(size // 2)
    return np.array([size, size * precisions[size // 2], rough.dot(rough)])


def _typical_precision(point: Point) -> float:
    size, middle, squares = point.across(_typical_sums).tolist()
    # Rows at a limit, such as zeros with a mean near 0, have none: they must not set the standard.
    return max(middle / size, -np.log(squares / size)) if squares > 0 else middle / size


def _excess(point: Point, typical: float, top: float) -> Array:
    """A precision may also be high by the mean alone, as the inverse Gaussian's is near 0."""
    return np.minimum(_log_precisions(point) - typical, top - _log_dispersions(point))


def _with_line(point: Point, values: Array) -> tuple[float, Array]:
    """The largest value, and the dispersion's columns in its row."""
    row, columns = int(values.argmax()), point.likelihood.predictors[DISPERSION].columns
    return values[row], columns.block(slice(row, row + 1))[:, 0]


def _lowest_dispersion(point: Point) -> tuple[float, Array]:
    return _with_line(point, -_log_dispersions(point))


def _largest_excess(point: Point, *standards: float) -> tuple[float, Array]:
    return _with_line(point, _excess(point, *standards))


def _is_at_rounding(point: Point) -> bool:
    likelihood, scales = point.likelihood, point.extremes.sharpest
    family = likelihood.family
    magnitude = abs(scales[MEAN][0]) + (
        likelihood.largest_response if family.scale is IDENTITY else 1
    )
    return bool(family.information(*scales)[0][0] * (_RESOLUTION * magnitude) ** 2 > 1)


def _exact_rows(
    point: Point, mean_covariance: Array, *standards: float
) -> Iterator[tuple[Block, Array]]:
    """Each block, with those of its sharp rows that the mean passes through."""
    sharp = _excess(point, *standards) > _SHARP / 2
    for block in point.blocks():
        rows, weights = np.flatnonzero(sharp[block.rows]), point.row_information(block, True)[0]
        lines = block.locals[MEAN].jacobian.take(rows, axis=1)
        leverages = (mean_covariance @ lines * lines).sum(axis=0) * block.weighted(weights)[rows]
        squares = block.terms.gradient[MEAN][rows] ** 2 / weights[rows]
        yield block, rows[(leverages > _LEVERAGE) | (squares < _NO_RESIDUAL)]


def _without_exact_rows(point: Point, *exactness: Any) -> list[Any]:
    """Their number, their pull on the dispersion, and its information from the other rows."""
    sums = []
    for block, rows in _exact_rows(point, *exactness):
        disp, exact = block.locals[DISPERSION].jacobian, np.zeros(len(block.terms.loglike))
        exact[rows] = 1.0
        weights = block.weighted(point.row_information(block, True)[2] * (1 - exact + 1e-9))
        sums.append([len(rows), disp @ block.weighted(exact / 2), disp * weights @ disp.T])
    return reduce(added, sums)


def _largest_rise(point: Point, step: Array, *exactness: Any) -> tuple[float, Array]:
    rises = np.full(point.likelihood.nrows, -np.inf)
    for block, rows in _exact_rows(point, *exactness):
        rises[block.rows.start + rows] = step @ block.locals[DISPERSION].jacobian[:, rows]
    return _with_line(point, rises)


def _spike(point: Point, *standards: float) -> Array | None:
    """Among the sharp rows, one whose dispersion is an artefact of the mean's passing through.

    Such rows say nothing about the dispersion, yet each pulls its log down with a score of -1/2.
    One scoring step without them tells what they have achieved.
    """
    mean = np.arange(point.likelihood.slices[MEAN].stop)
    exactness = safe_inverse(point.information(mean, expected=True)), *standards
    found, pull, information = point.across(_without_exact_rows, *exactness)
    if not found or not len(pull):
        return None
    step = pull @ safe_inverse(information)
    rise, line = point.across(_largest_rise, step, *exactness, merge=highest)
    return line if rise > _SELF_MADE else None


def collapsed_row(point: Point, spikes: bool = True) -> Array | None:
    """The dispersion's columns in a row where it is on its way to 0 or, with `spikes`, is set by
    the row itself. In a fit with blocks, a row that the mean passes through has no such pull."""
    if not point.likelihood.family.can_collapse:
        return None
    (low, high, _), spikes = point.extremes, spikes and not isinstance(point, MarginalPoint)
    if low == np.inf:
        return None
    if _is_at_rounding(point):
        return point.across(_lowest_dispersion, merge=highest)[1]
    if high - low < (_SHARP if spikes else _RUNAWAY):
        return None
    standards = _typical_precision(point), high
    excess, line = point.across(_largest_excess, *standards, merge=highest)
    if excess > _RUNAWAY:
        return line
    return _spike(point, *standards) if spikes and excess >= _SHARP else None


def blame_for_collapse(point: Point, row: Array) -> Array:
    """How far each coefficient lowers the log of the dispersion in a `collapsed_row`."""
    likelihood = point.likelihood
    some, columns = likelihood.slices[DISPERSION], likelihood.predictors[DISPERSION].columns
    shares = np.zeros(likelihood.size)
    shares[some] = point.coefficients[some] * row
    if columns.intercept is not None:
        shares[some.start + columns.intercept] = 0.0
    return np.where(shares < -2, shares, 0.0)
