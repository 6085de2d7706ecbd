"""How far a solver may step."""

from typing import Any

from ..design.scaled_columns import row_blocks
from ..likelihood import Likelihood, Point
from ..likelihood.point import BLOCKWISE, EXPECTED, OBSERVED
from ..tools.linalg import largest_size
from ..tools.typing import Array

# The most that a first step moves a log or a logit. A longer one can land on a plateau, such as
# the Poisson limit, far from the maximum.
FIRST_REACH = 5.0
# The fraction-to-the-boundary rule of interior-point methods.
_TOWARDS_EDGE = 0.99
# Within the root of this many standard errors, the quadratic bounds what is left to gain.
NEAR_QUADRATIC = 4.0


def most_to_gain(slope: Any) -> Any:
    """Three times what Newton's step of this slope predicts. A drift to a limit gains twice."""
    return 1.5 * slope


def rounding_slack(point: Point) -> float:
    """A fall in the log-likelihood that may be rounding error."""
    return 1e-13 * (abs(point.value) + point.likelihood.nobs)


def stand_in(iteration: int) -> str:
    """The information to step by where the observed one is indefinite.

    Scoring is safest at first. It then crawls: towards a collapse, which the blockwise information
    follows in long strides, and near a saddle, which mirrored curvature leaves.
    """
    return EXPECTED if iteration < 2 else OBSERVED if iteration % 4 == 3 else BLOCKWISE


def largest_change(likelihood: Likelihood, step: Array, matters: float) -> float:
    """The most that a step moves a unit-free linear predictor; 0 if surely below `matters`."""
    moved = [
        at
        for at, (predictor, some) in enumerate(likelihood.parts)
        if predictor.unit_free and sum(map(abs, step[some].tolist())) > matters
    ]
    return likelihood.across(_largest_change, step, moved, merge=max) if moved else 0.0


def _largest_change(likelihood: Likelihood, step: Array, moved: list[int]) -> float:
    largest = 0.0
    for at in moved:
        predictor, some = likelihood.parts[at]
        for rows in row_blocks(likelihood.nrows):
            largest = max(largest, largest_size(predictor.columns.times(step[some], rows)))
    return largest


def length_within_edges(point: Point, step: Array) -> float:
    """The share of a step, at most 1, that takes no row across the edge of a link."""
    likelihood = point.likelihood
    if not any(likelihood.predictors[at].edges for at in likelihood.tethered):
        return 1.0
    return likelihood.across(_length_within_edges, point.coefficients, step, merge=min)


def _length_within_edges(likelihood: Likelihood, coefficients: Array, step: Array) -> float:
    length = 1.0
    for at in likelihood.tethered:
        predictor, some = likelihood.parts[at]
        for edge in predictor.edges:
            for rows in row_blocks(likelihood.nrows):
                room = edge - predictor.linear(coefficients[some], rows)
                used = (step[some] @ predictor.columns.block(rows) / room).max()
                length = min(length, _TOWARDS_EDGE / max(used, _TOWARDS_EDGE))
    return length
