"""A model's data, with the role of each variable and column."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..design import Dataset
from ..design.table import Rows
from ..families.links import LOG
from ..likelihood.specification import Specification
from ..tools.naming import listing
from ..tools.typing import Array
from .curves import Curve
from .laws import LAWS, Law


@dataclass(frozen=True)
class ErrorSpecification:
    dataset: Dataset
    family: str
    names: list[str]
    """The error-prone variables."""
    replicates: dict[str, list[str]]
    smooth: str | None
    varying_columns: list[int]
    """The columns of the mean whose coefficients are functions of `smooth`."""
    working_mass: Array | None = None
    bandwidth: float | None = None

    @property
    def law(self) -> Law:
        return LAWS[self.family]

    @cached_property
    def weights(self) -> Array:
        return self.dataset.options.get("freq_weights", np.ones(len(self.dataset.endog)))

    @cached_property
    def naive(self) -> Specification:
        """The model that ignores the error, and in which no coefficient varies."""
        family, nobs = self.law.family, float(self.weights.sum())
        scalings = {key: part.scaling(centred=True) for key, part in self.dataset.parts.items()}
        return Specification(self.dataset, family, family.scale, LOG, {}, scalings, nobs)

    @cached_property
    def fixed_columns(self) -> Array:
        """The coefficients of both parts that are plain numbers."""
        return np.delete(np.arange(len(self.dataset.param_names)), self.varying_columns)

    @cached_property
    def parametric(self) -> Specification:
        """The naive model with those coefficients alone."""
        return self.naive.select(self.fixed_columns) if self.varying_columns else self.naive

    @cached_property
    def curves(self) -> list[Curve]:
        """That of the mean, and that of the normal's variance."""
        keys = ("mean", "disp")[: 1 + self.law.has_variance]
        parts, designs = self.dataset.parts, self.dataset.designs
        return [Curve.split(parts[key], designs[key], self.names, self.dataset) for key in keys]

    def retaining(self, coefficients: Array) -> ErrorSpecification:
        """The model with only these of the plain coefficients."""
        kept = np.union1d(self.varying_columns, self.fixed_columns[coefficients]).astype(int)
        varying = kept.searchsorted(self.varying_columns).tolist()
        return replace(self, dataset=self.dataset.select(kept), varying_columns=varying)

    def on_rows(self, rows: Array, weights: Array | None) -> ErrorSpecification:
        """A sample of the rows, with these frequency weights."""
        data = self.dataset
        taken: dict[str, Any] = {
            field: {name: values[rows] for name, values in getattr(data, field).items()}
            for field in ("designs", "options", "variables", "whole_sample_values")
        }
        taken["options"]["freq_weights"] = np.ones(len(rows)) if weights is None else weights
        taken |= {"endog": data.endog[rows], "rows": Rows(pd.RangeIndex(len(rows)), False)}
        return replace(self, dataset=replace(data, **taken))

    @cached_property
    def observed(self) -> Array:
        return np.column_stack([self.dataset.variables[name] for name in self.names]).astype(float)

    def _pooled(self, name: str) -> tuple[float, Array, Array]:
        """The variance of one measurement, and each row's sum of squares and degrees of freedom."""
        squares = self.dataset.options[f"squares[{name}]"]
        freedom = self.dataset.options[f"replicates[{name}]"] - 1
        if not freedom.any():
            raise ValueError(
                f"No row in use has two of {listing(self.replicates[name])}, so the error variance "
                f"of {name!r} cannot be estimated. Give it as error_var instead."
            )
        return float(self.weights @ squares / (self.weights @ freedom)), squares, freedom

    @cached_property
    def error_var(self) -> Array:
        """The variance of the error in each row of each error-prone variable."""
        options = self.dataset.options
        return np.column_stack(
            [
                self._pooled(name)[0] / options[f"replicates[{name}]"]
                if name in self.replicates
                else options[f"error_var[{name}]"]
                for name in self.names
            ]
        )

    def error_influence(self) -> Array | None:
        """What each row adds to the relative error of each estimated error variance."""
        if not self.replicates:
            return None
        influence = np.zeros_like(self.observed)
        for name in self.replicates:
            variance, squares, freedom = self._pooled(name)
            if variance > 0:
                own = (squares / variance - freedom) / (self.weights @ freedom)
                influence[:, self.names.index(name)] = own
        return influence

    def describe_error(self) -> list[str]:
        """A sentence for the summary on each error-prone variable."""
        notes = []
        for name, observed, variances in zip(
            self.names, self.observed.T, self.error_var.T, strict=True
        ):
            mean = np.average(variances, weights=self.weights)
            share = mean / np.cov(observed, aweights=self.weights, ddof=0)
            average = " on average" if np.ptp(variances) else ""
            note = f"Error variance of {name}: {mean:.4g}{average}, {share:.1%} of its variance"
            if name in self.replicates:
                note += (
                    f"; estimated from {', '.join(self.replicates[name])}, of which it is the "
                    "mean. The standard errors allow for that estimate"
                )
            notes.append(note + ".")
        if len(self.names) > 1:
            notes.append("The errors of different variables are taken to be independent.")
        return notes

    def state(self) -> dict[str, Any]:
        state = {name: getattr(self, name) for name in self.__dataclass_fields__}
        return state | {"dataset": self.dataset.state()}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> ErrorSpecification:
        return replace(cls(**state), dataset=Dataset.from_state(state["dataset"]))
