"""What a fit knows of absorbed factors, random intercepts and curves, beyond its coefficients."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from ..tools.elimination import Elimination
from ..tools.typing import Array


class Posterior(NamedTuple):
    """The uncertainty of the effects of one part's levels."""

    elimination: Elimination
    """Their information, given the coefficients."""
    slopes: Array
    """How far they fall as each retained coefficient of the part rises."""
    null_vector: Array
    """See `Groups.null_vector`."""


@dataclass(frozen=True)
class Effects:
    levels: dict[str, Array]
    """For each part that has groupings, the effects of all their levels."""
    variances: dict[str, float]
    """By term. For a curve it is that of its smoothest coefficient, in scaled coordinates."""
    edf: dict[str, float]
    vanished: list[str]
    """The terms whose variance is at 0."""
    llf: float
    """With random intercepts integrated out, and all else at its estimate."""
    restricted_llf: float
    drifts: bool = False
    """Whether the effect of some level tends to infinity."""
    posteriors: dict[str, Posterior] = field(default_factory=dict)
    variance_errors: dict[str, float] = field(default_factory=dict)
    """The standard errors of the logs of the random intercepts' variances."""
    added_covariance: Array | None = None
    """What those errors add to the covariance of the retained coefficients."""

    def sd(self, name: str) -> float:
        """That of a term's random intercepts."""
        return 0.0 if name in self.vanished else self.variances[name] ** 0.5

    def state(self) -> dict[str, Any]:
        posteriors = {k: [p.elimination.state(), *p[1:]] for k, p in self.posteriors.items()}
        return vars(self) | {"posteriors": posteriors}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Effects:
        saved = state["posteriors"].items()
        posteriors = {key: Posterior(Elimination(**own), *rest) for key, (own, *rest) in saved}
        return replace(cls(**state), posteriors=posteriors)
