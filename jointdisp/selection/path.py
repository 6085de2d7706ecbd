"""The record of a selection."""

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True, repr=False)
class Path:
    """The fits that a selection passed through.

    Attributes
    ----------
    params : DataFrame
        The parameters, with a row for each step.
    table : DataFrame
        For each step its tuning values, `df`, `llf`, `criterion` and `converged`.
    chosen : int
        The row that the results come from.
    criterion : str
        What the column `criterion` holds.
    stop_reason : str or None
        Why the path was cut short, if it was.
    """

    params: pd.DataFrame
    table: pd.DataFrame
    chosen: int
    criterion: str
    stop_reason: str | None = None

    def __repr__(self) -> str:
        return f"<Path of {len(self.table)} steps; {self.criterion} chose step {self.chosen}>"
