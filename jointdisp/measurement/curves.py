"""How the formula's columns depend on the error-prone variables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..design import Dataset, Part
from ..tools.naming import listing
from ..tools.typing import Array


@dataclass(frozen=True)
class Curve:
    """The columns of one part that involve an error-prone variable.

    Each is `scale`, the product of its error-free factors, times a column of `noisy`, the product
    of the others. So an interaction costs no more than the main effect does.
    """

    matrix: Array
    columns: list[int]
    scale: Array
    noisy: Part
    names: Sequence[str]
    variables: Mapping[str, Any]

    @classmethod
    def split(cls, part: Part, matrix: Array, names: Sequence[str], dataset: Dataset) -> Curve:
        assert part.recipes is not None
        recipes = part.recipes
        codes = {code for code, f in part.factors.items() if set(f.variables) & set(names)}
        columns = [at for at, recipe in enumerate(recipes) if any(c in codes for c, _ in recipe)]

        def keeping(noisy: bool) -> Part:
            kept = [[pick for pick in recipe if (pick[0] in codes) == noisy] for recipe in recipes]
            return replace(part, recipes=kept).select(columns)

        clean, variables, stored = keeping(False), dataset.variables, dataset.whole_sample_values
        # Format 1 stored no such values; its factors saw these rows alone when they were learned.
        factors = {
            c: replace(f, row_wise=True) for c, f in clean.factors.items() if c not in stored
        }
        values = replace(clean, factors=factors).evaluate(
            variables, pd.RangeIndex(len(matrix)), "mean"
        )
        scale = clean.assemble(values | stored, len(matrix))
        return cls(matrix, columns, scale, keeping(True), names, variables)

    @property
    def shared(self) -> bool:
        """Whether the noisy factors are the same functions of X in every row."""
        return set(self.noisy.variables) <= set(self.names)

    def at(self, rows: Array, x: Array) -> Array:
        """The noisy columns in these rows, if the error-prone variables were the columns of x."""
        variables = {
            name: x[:, self.names.index(name)] if name in self.names else self.variables[name][rows]
            for name in self.noisy.variables
        }
        try:
            return self.noisy.build(variables, pd.RangeIndex(len(x)))
        except ValueError as error:
            raise ValueError(
                f"The terms in {listing(self.names)} must be defined between the measured values, "
                f"where the true values lie, and one is not. {error}"
            ) from error

    def everywhere(self, point: Array) -> Array:
        """The noisy columns of all rows at one value of the error-prone variables."""
        count = 1 if self.shared else len(self.matrix)
        return self.at(np.arange(count), np.tile(point, (count, 1)))

    def loadings(self, level: Array, shapes: Array) -> Array:
        """The derivatives of the level and of each shape's coefficient by the part's coefficients.

        The noisy columns are `level` plus a combination of shapes, with the weights in `shapes`.
        """
        loadings = np.zeros((len(self.matrix), 1 + shapes.shape[1], self.matrix.shape[1]))
        loadings[:, 0] = self.matrix
        loadings[:, 0, self.columns] = self.scale * level
        loadings[:, 1:, self.columns] = self.scale[:, None] * shapes
        return loadings

    def polynomial(self, observed: Array, degree: int) -> tuple[Array, list[str]]:
        """The noisy columns as a sum of polynomials, one in each standardized variable.

        Returns their coefficients, indexed by (row, constant or power and variable, column), and
        the terms that they do not describe.
        """
        low, width, count = observed.min(axis=0), np.ptp(observed, axis=0), observed.shape[1]

        def powers(x: Array) -> Array:
            standard = (x - observed.mean(axis=0)) / observed.std(axis=0)
            return np.hstack([np.ones((len(x), 1)), *(standard**k for k in range(1, degree + 1))])

        chebyshev = np.sin(np.pi / 2 * np.arange(1, degree + 1) / degree) ** 2
        nodes = np.vstack([low, *(low + np.diag(share * width) for share in chebyshev)])
        values = np.stack([self.everywhere(node) for node in nodes], axis=1)
        rises = values - values[:, :1]
        coefficients = np.linalg.inv(powers(nodes)) @ rises
        coefficients[:, 0] += values[:, 0]
        slack = 1e-9 * np.abs(rises) + 4e-15 * (degree + count) * np.abs(values)
        rows, bent = np.arange(len(observed)), np.zeros(len(self.columns), dtype=bool)
        for x in (observed, low + 0.382 * (observed - low), low + 0.854 * (observed - low)):
            gaps = self.at(rows, x) - (powers(x)[:, None] @ coefficients)[:, 0]
            bent |= np.abs(gaps).max(axis=0) > slack.max(axis=(0, 1))
        return coefficients, list(dict.fromkeys(np.array(self.noisy.term_names)[bent].tolist()))

    def domain(self, observed: Array, margin: float) -> tuple[float, float]:
        """The measured range, opened on each side where the terms are defined that far beyond."""
        ends = []
        for end, direction in ((observed.min(), -1.0), (observed.max(), 1.0)):
            x = end + direction * margin * np.linspace(0, 1, 33)
            # Reciprocals fail at 0 alone.
            x = np.r_[x, np.clip(0.0, x.min(), x.max())]
            try:
                for point in x[-2:]:
                    self.everywhere(np.array([point]))
                self.at(np.zeros(len(x), dtype=np.intp), x[:, None])
                ends.append(direction * np.inf)
            except ValueError:
                ends.append(end)
        return float(ends[0]), float(ends[1])


@dataclass(frozen=True)
class StandardShapes:
    """A curve's noisy columns as a level plus a combination of standardized functions of X."""

    curve: Curve
    domain: tuple[float, float]
    level: Array
    to_shapes: Array
    from_shapes: Array

    @classmethod
    def build(cls, curve: Curve, observed: Array, domain: tuple[float, float]) -> StandardShapes:
        if not curve.columns:
            return cls(curve, domain, np.empty((1, 0)), np.empty((0, 0)), np.empty((0, 0)))
        level = curve.everywhere(np.median(observed, axis=0))
        if not curve.shared:
            size = np.sqrt(np.mean((curve.at(np.arange(len(observed)), observed) - level) ** 2, 0))
            size[size == 0] = 1.0
            return cls(curve, domain, level, np.diag(1 / size), np.diag(size))
        x = np.r_[
            np.quantile(observed, np.linspace(0, 1, 1001)),
            np.linspace(observed.min(), observed.max(), 101),
        ]
        values = (curve.at(np.zeros(len(x), dtype=np.intp), x[:, None]) - level) / len(x) ** 0.5
        size = np.linalg.norm(values, axis=0)
        size[size == 0] = 1.0
        # Interactions repeat the functions of the main effects, and those are kept once.
        _, singular, right = np.linalg.svd(values / size, full_matrices=False)
        rank = int(np.sum(singular > 1e-12 * singular[0]))
        singular, right = singular[:rank], right[:rank]
        return cls(
            curve,
            domain,
            level,
            right.T / singular / size[:, None],
            singular[:, None] * right * size,
        )

    def loadings(self) -> Array:
        return self.curve.loadings(self.level, self.from_shapes[None])

    def __call__(self, rows: Array, x: Array) -> Array:
        """The shapes at x, which has a column for each row; along a new last axis."""
        if not self.curve.columns:
            return np.empty((*x.shape, 0))
        inside = np.clip(x, *self.domain).reshape(-1, 1)
        values = self.curve.at(np.broadcast_to(rows, x.shape).ravel(), inside)
        level = self.level if self.curve.shared else np.tile(self.level[rows], (len(x), 1))
        return ((values - level) @ self.to_shapes).reshape(*x.shape, -1)
