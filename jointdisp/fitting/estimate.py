"""What an estimator returns."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from ..likelihood.effects import Effects
from ..tools.typing import Array
from .outcome import Fit


class Step(NamedTuple):
    """One row of a selection path."""

    coefficients: Array
    row: dict[str, Any]


@dataclass(frozen=True)
class Estimate:
    """A fit, in the scaled coordinates of all coefficients, with what led to it."""

    fit: Fit
    active: Array
    """The coefficients that were retained."""
    penalty_curvature: Array | None = None
    """On the retained coefficients."""
    restricted_information: Array | None = None
    restricted_llf: float | None = None
    alpha: tuple[float, ...] | None = None
    steps: list[Step] = field(default_factory=list)
    chosen_step: int = -1
    stop_reason: str | None = None
    caveat: str | None = None
    """A failure along the way that the caller must hear of, though the fit itself converged."""
    artefact: str | None = None
    """The family's word that the likelihood is high for a reason that voids all inference."""
    design_effects: Array | None = None
    """After a robust selection, the multiple of its usual price that each coefficient paid."""
    targets: list[str] = field(default_factory=list)
    """After a double selection, the parameters that it protects."""

    def state(self) -> dict[str, Any]:
        fit = {name: value for name, value in vars(self.fit).items() if name != "point"}
        fit["effects"] = None if self.fit.effects is None else self.fit.effects.state()
        return vars(self) | {"fit": fit, "steps": [step._asdict() for step in self.steps]}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Estimate:
        steps = [Step(**step) for step in state["steps"]]
        effects = state["fit"].get("effects")
        fit = Fit(**state["fit"] | {"effects": effects and Effects.from_state(effects)})
        return replace(cls(**state), fit=fit, steps=steps)
