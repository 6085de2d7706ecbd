"""Marginal effects with their tests, table and figure."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from ..inference.margins import LABELS, Margins
from ..inference.wald import critical_value
from ..plots.margins import plot_margins
from ..tools.tables import Summary, coefficient_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NOUNS = {
    "mean": "mean",
    "dispersion": "dispersion",
    "var": "variance",
    "sd": "standard deviation",
    "latent": "latent mean",
    "zero": "chance of a zero",
}
_PLACES = {
    "overall": "averaged over the rows; at='mean' takes them at the means of the variables",
    "mean": "with numeric variables at their means, and averaged over factors",
    "median": "with numeric variables at their medians, and averaged over factors",
    "zero": "with numeric variables at 0, and averaged over factors",
}


def _meaning(facts: Mapping[str, str]) -> str:
    noun, name = _NOUNS[facts["Effect on"]], facts["Dep. Variable"]
    return f"Effects on the {noun} of {name}, {_PLACES[facts['At']]}."


def _described(key: tuple[Any, ...], names: Sequence[Any]) -> str:
    settings = (f"{name}={value}" for name, value in zip(names[1:], key[1:], strict=True))
    return f"{key[0]} | {', '.join(settings)}"


class MarginalEffects:
    """Marginal effects and their uncertainty.

    Attributes
    ----------
    margeff, margeff_se, tvalues, pvalues : Series
        By variable, and for a factor by level, as "g[T.b]". The index has a further level for each
        list of values in `atexog`, and for each variable in `by`.
    margeff_cov : DataFrame
    """

    def __init__(self, margins: Margins, df: float, notes: Sequence[str]) -> None:
        effects, covariance, facts, self._has_values = margins
        self.margeff = self.params = effects
        self.margeff_cov = pd.DataFrame(covariance, index=effects.index, columns=effects.index)
        errors = np.sqrt(np.abs(covariance.diagonal()))
        self.margeff_se = self.bse = pd.Series(errors, index=effects.index)
        self.tvalues = effects / self.margeff_se
        reference = stats.norm if df == np.inf else stats.t(df)
        self.pvalues = pd.Series(2 * reference.sf(np.abs(self.tvalues)), index=effects.index)
        self.use_t, self._df, self._facts = df != np.inf, df, dict(facts)
        self._notes = [_meaning(facts), *(notes if facts["At"] == "overall" else ())]

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals at the level 1 - alpha."""
        margin = critical_value(alpha, self._df) * self.margeff_se
        return pd.DataFrame({0: self.margeff - margin, 1: self.margeff + margin})

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects with their tests and intervals."""
        interval, letter = self.conf_int(alpha), "t" if self.use_t else "z"
        columns = {
            LABELS[self._facts["Method"]]: self.margeff,
            "Std. Err.": self.margeff_se,
            letter: self.tvalues,
            f"Pr(>|{letter}|)": self.pvalues,
            "Conf. Int. Low": interval[0],
            "Conf. Int. Hi.": interval[1],
        }
        return pd.DataFrame(columns)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The same as a printable table."""
        label, index = LABELS[self._facts["Method"]], self.margeff.index
        names = [_described(key, index.names) for key in index] if index.nlevels > 1 else None
        table = coefficient_table(
            "Variable", self, list(index), alpha, estimate=label, labels=names
        )
        return Summary("Marginal Effects", list(self._facts.items()), [table], self._notes)

    def plot(self, alpha: float = 0.05) -> Figure:
        """The effects with their intervals: along the first list in `atexog`, or else as dots."""
        table = pd.concat([self.margeff, self.conf_int(alpha)], axis=1, keys=["effect", "ends"])
        label = f"{LABELS[self._facts['Method']]} on the {_NOUNS[self._facts['Effect on']]}"
        return plot_margins(
            table.set_axis(["effect", "low", "high"], axis=1), label, self._has_values
        )
