"""The fitted relation at true values of the covariates, in the form that predictions take."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import linalg

from ..design import Part
from ..design.factors import Factor, Variables
from ..design.table import describe_rows
from ..families.links import LOG
from ..families.poisson import Poisson
from ..inference.prediction import Coefficients
from ..likelihood.specification import Specification
from ..tools.linalg import Factored
from ..tools.typing import Array
from .estimate import EquationFit
from .specification import ErrorSpecification


class _CountMean(Poisson):
    is_quasi = True
    without_law = "method='corrected' estimates only the mean of a count. Use method='efficient'."


@dataclass
class Tabulated(Factor):
    """Functions of one variable, which are linear between the points of a grid."""

    grid: Array = field(kw_only=True)
    table: Array = field(kw_only=True)

    def evaluate(self, variables: Variables, index: pd.Index, part: str = "mean") -> Array:
        points, (low, high) = variables[self.variables[0]], self.grid[[0, -1]]
        outside = np.abs(points - (low + high) / 2) > (0.5 + 1e-9) * (high - low)
        if outside.any():
            raise ValueError(
                f"{self.variables[0]!r} is beyond the fitted range {low:.6g} to {high:.6g}, in "
                f"{describe_rows(outside, index)}. Theta is unknown there; leave those out."
            )
        return np.column_stack([np.interp(points, self.grid, column) for column in self.table.T])


def _with_functions(
    spec: ErrorSpecification, grid: Array, tables: list[Array]
) -> ErrorSpecification:
    """With a further column of the mean for each varying one times each column of its table."""
    data, part, smooth = spec.dataset, spec.dataset.mean, str(spec.smooth)
    assert part.recipes is not None
    variables = data.variables | {smooth: data.options["smooth"]}
    names, recipes, factors, columns = [], [], {}, [data.designs["mean"]]
    for at, table in zip(spec.varying_columns, tables, strict=True):
        code = f"theta({part.names[at]})"
        factors[code] = Tabulated(code, [smooth], grid=grid, table=table)
        names += [f"{code}[{k}]" for k in range(table.shape[1])]
        recipes += [[*part.recipes[at], (code, k)] for k in range(table.shape[1])]
        columns.append(columns[0][:, [at]] * factors[code].evaluate(variables, data.index))
    wider: Part = replace(
        part,
        names=part.names + names,
        term_names=part.term_names + names,
        recipes=part.recipes + recipes,
        factors=part.factors | factors,
        moments=np.pad(part.moments, ((0, 0), (0, len(names)))),
    )
    parts, designs = data.parts | {"mean": wider}, data.designs | {"mean": np.hstack(columns)}
    return replace(spec, dataset=replace(data, parts=parts, designs=designs, variables=variables))


def structural(
    spec: ErrorSpecification, estimate: EquationFit, method: str, with_errors: bool
) -> Coefficients:
    """Each function theta is a column with the coefficient 1. Its error is a combination of
    further columns, whose coefficients are 0 but have a variance."""
    values, basis, core = estimate.params[estimate.selected], *estimate.covariance
    positions, width = spec.fixed_columns[estimate.selected], len(spec.dataset.mean)
    if estimate.grid is not None and estimate.theta is not None:
        points, size = len(estimate.grid), len(core)
        if with_errors and len(estimate.core) == size:
            raise ValueError(
                "This file does not hold the covariance of theta; fit the model again."
            )
        tables, lines = [], [basis]
        for at, theta in enumerate(estimate.theta.T):
            own = slice(size + at * points, size + (at + 1) * points)
            span = linalg.orth(estimate.core[own, own]) if with_errors else np.empty((points, 0))
            tables.append(np.column_stack([theta, span]))
            lines.append(np.vstack([np.zeros(points), span.T]))
        spec = _with_functions(spec, estimate.grid, tables)
        basis, core = linalg.block_diag(*lines), estimate.core
        added = np.concatenate([np.eye(1, table.shape[1])[0] for table in tables])
        positions = np.r_[positions + len(added) * (positions >= width), width : width + len(added)]
        order = np.argsort(positions)
        positions, values, basis = positions[order], np.r_[values, added][order], basis[order]
    family, parts = spec.law.family, spec.dataset.parts
    family = _CountMean() if method == "corrected" and spec.family == "poisson" else family
    raw = {key: (np.zeros(len(part)), np.ones(len(part))) for key, part in parts.items()}
    model = Specification(spec.dataset, family, family.scale, LOG, {}, raw, spec.weights.sum())
    return Coefficients(model, positions, values, Factored(basis, core) if with_errors else None)
