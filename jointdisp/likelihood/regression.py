"""The parts of a model together: from coefficients to each row's distribution."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..design.scaled_columns import row_blocks
from ..families.base import Family, Scales
from ..tools.typing import Array
from .predictor import MEAN, Local, Predictor


@dataclass(frozen=True)
class Regression:
    """The distribution of each row as a function of the coefficients; it needs no response."""

    family: Family
    predictors: tuple[Predictor, ...]
    """One for each of the family's parameters, in its order."""

    @property
    def nrows(self) -> int:
        return self.predictors[MEAN].columns.nrows

    @cached_property
    def edges(self) -> list[int]:
        edges = [0]
        for predictor in self.predictors:
            edges.append(edges[-1] + len(predictor.columns))
        return edges

    @cached_property
    def slices(self) -> list[slice]:
        return [slice(*pair) for pair in zip(self.edges, self.edges[1:], strict=False)]

    @property
    def size(self) -> int:
        return self.edges[-1]

    @cached_property
    def unit_free(self) -> Array:
        """For each coefficient, whether its predictor is."""
        return np.repeat([p.unit_free for p in self.predictors], np.diff(self.edges))

    @cached_property
    def shared(self) -> Array:
        """For each coefficient, whether its predictor is."""
        return np.repeat([p.shared for p in self.predictors], np.diff(self.edges))

    @cached_property
    def parts(self) -> list[tuple[Predictor, slice]]:
        """Each predictor, with the place of its coefficients."""
        return list(zip(self.predictors, self.slices, strict=True))

    def with_predictor(self, at: int, predictor: Predictor) -> Self:
        return replace(
            self, predictors=(*self.predictors[:at], predictor, *self.predictors[at + 1 :])
        )

    def split(self, index: Array) -> list[Array]:
        """Ascending positions among all coefficients, as positions within each predictor."""
        cuts = index.searchsorted(self.edges).tolist()
        return [index[cuts[at] : cuts[at + 1]] - self.edges[at] for at in range(len(cuts) - 1)]

    def locals(self, coefficients: Array, rows: slice) -> tuple[list[Local], Scales]:
        """Each predictor on these rows, and the family's arguments."""
        found = [predictor.local(coefficients[some], rows) for predictor, some in self.parts]
        return found, tuple(map(Predictor.scale_of, self.predictors, (f.value for f in found)))

    def scales(self, coefficients: Array) -> Scales:
        """The family's arguments for all rows."""
        blocks = [self.locals(coefficients, rows)[1] for rows in row_blocks(self.nrows)]
        return tuple(
            np.concatenate(v) if np.ndim(v[0]) else v[0] for v in zip(*blocks, strict=True)
        )

    def to_params(self, coefficients: Array) -> Array:
        """The parameters on the data's scale."""
        pieces = ((p, p.columns.unscale(coefficients[some])) for p, some in self.parts)
        return np.concatenate([p.link.inverse(v)[0] if p.shared else v for p, v in pieces])

    def from_params(self, params: Array) -> Array:
        """The inverse of `to_params`."""
        pieces = ((p, p.link(params[some]) if p.shared else params[some]) for p, some in self.parts)
        return np.concatenate([p.columns.rescale(values) for p, values in pieces])

    def params_jacobian(self, coefficients: Array) -> Array:
        """The derivative of `to_params`."""
        jacobian = np.zeros((self.size, self.size))
        for p, some in self.parts:
            slopes = p.link.inverse(coefficients[some])[1] if p.shared else 1.0
            jacobian[some, some] = p.columns.unscale(np.eye(len(p.columns)) * slopes)
        return jacobian
