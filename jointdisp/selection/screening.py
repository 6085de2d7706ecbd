"""Rough fits of many models at once, to rule most of them out before they are fitted one by one."""

import numpy as np

from ..fitting import outcome
from ..fitting.outcome import Fit
from ..fitting.swarm import Swarm, climber_cost
from ..likelihood import DISPERSION, Likelihood
from ..tools.typing import Array
from .moves import Neighbourhood

# Beyond this cost of a step, little of it is Python's overhead, which is all that a swarm saves.
_MOST_COST = 2_500
# Fewer models are fitted sooner one by one. So are the few that take more steps than these.
FEWEST_SCREENED, _STEPS = 4, 6


def can_screen(likelihood: Likelihood) -> bool:
    """A swarm holds all further parameters fixed, and so could not bound a model that has any."""
    is_two_part = likelihood.size == likelihood.slices[DISPERSION].stop
    return is_two_part and not likelihood.has_blocks and climber_cost(likelihood) <= _MOST_COST


def screened(guide: Neighbourhood, free: Array, needed: Array) -> list[Fit | None]:
    """For each line of `free` coefficients, a fit that was given up, with its ceiling.

    It is given up once it cannot reach the value `needed`, and else near its maximum. A model that
    only adds terms always goes that far, since the search may want the best of those anyway.
    """
    point = guide.point
    swarm = Swarm(point.likelihood, point.scales()[2:], 2 * len(free))
    predicted, plain = guide.predictions(free), point.coefficients * free
    values = swarm.values(np.concatenate([predicted, plain])).reshape(2, -1, 1)
    starts = np.where(values[0] >= values[1], predicted, plain)
    needed = np.where((plain == point.coefficients).all(axis=1), -np.inf, needed)
    ends = swarm.climb(starts, _STEPS, free=free, needed=needed)
    # A climb that has passed its ceiling on its last step has refuted it.
    ceilings = np.where(ends.values > ends.ceilings, np.inf, ends.ceilings)
    found = zip(ends.points, ends.values.tolist(), ceilings.tolist(), strict=True)
    return [
        Fit(place, ceiling, outcome.OUTDONE, 0, np.nan) if value > -np.inf else None
        for place, value, ceiling in found
    ]
