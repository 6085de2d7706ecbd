"""The parts of a model together: from coefficients to each row's distribution."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..design.groupings import Groups
from ..design.scaled_columns import BLOCK_ROWS, KEPT_ROWS, row_blocks
from ..families.base import Family, Scales
from ..tools.parallel import in_threads
from ..tools.typing import Array
from .predictor import DISPERSION, MEAN, Local, Predictor
from .products import RowProducts

# In long blocks a thread seldom waits for Python's lock. The temporaries of larger ones would
# exceed what the allocator keeps: see `tools.parallel`.
_LONG_ROWS, _LONG_CELLS = 16_384, 700_000
# A megabyte of products of columns stays in the cache of most processors.
_MOST_PRODUCTS = 125_000


@dataclass(frozen=True)
class Regression:
    """The distribution of each row as a function of the coefficients; it needs no response."""

    family: Family
    predictors: tuple[Predictor, ...]
    """One for each of the family's parameters, in its order."""
    known: tuple[Array, ...]
    """Each row's trials, limits and the like."""
    edges: list[int] = field(init=False)
    slices: list[slice] = field(init=False)
    parts: list[tuple[Predictor, slice]] = field(init=False)
    """Each predictor, with the place of its coefficients."""
    nrows: int = field(init=False)
    size: int = field(init=False)

    def __post_init__(self) -> None:
        # A search makes hundreds of these and needs them all, which are therefore not lazy.
        edges, slices = [0], []
        for predictor in self.predictors:
            edges.append(edges[-1] + len(predictor.columns.index))
            slices.append(slice(edges[-2], edges[-1]))
        parts, nrows = (
            list(zip(self.predictors, slices, strict=True)),
            self.predictors[MEAN].columns.nrows,
        )
        vars(self).update(edges=edges, slices=slices, parts=parts, nrows=nrows, size=edges[-1])

    @property
    def row_slices(self) -> tuple[slice, ...]:
        if self.nrows <= KEPT_ROWS:
            return row_blocks(self.nrows)
        size = min(max(_LONG_CELLS // (self.size + 1), 1024), _LONG_ROWS)
        return row_blocks(self.nrows, size, multiple=4)  # so that two or four threads end together

    @property
    def widths(self) -> list[int]:
        return [some.stop - some.start for some in self.slices]

    @cached_property
    def unit_free(self) -> Array:
        """For each coefficient, whether its predictor is."""
        return np.repeat([p.unit_free for p in self.predictors], self.widths)

    @cached_property
    def shared(self) -> Array:
        """For each coefficient, whether its predictor is."""
        return np.repeat([p.shared for p in self.predictors], self.widths)

    @cached_property
    def products(self) -> RowProducts | None:
        """Those of few columns which are the Jacobian of both parts, if there are no others."""
        mean, disp, *others = self.predictors
        if others or mean.columns is not disp.columns or mean.outer_intercept or self.has_blocks:
            return None
        is_plain = mean.link is mean.scale and disp.link is disp.scale
        is_small = self.nrows <= BLOCK_ROWS and 0 < self.nrows * self.size**2 <= 8 * _MOST_PRODUCTS
        return RowProducts(mean.columns.block(slice(None))) if is_plain and is_small else None

    @property
    def has_blocks(self) -> bool:
        """Whether it is fitted by `fitting.marginal`."""
        return any(predictor.blocks is not None for predictor in self.predictors)

    @property
    def groups(self) -> dict[str, Groups]:
        """For each part that has any groupings."""
        return {p.name: p.groups for p in self.predictors if p.groups is not None}

    def given(self, levels: Mapping[str, Array]) -> Self:
        """With the effects of each part's levels in its offset, and no blocks."""
        predictors = (
            p.given(p.groups, levels[p.name]) if p.groups else replace(p, blocks=None)
            for p in self.predictors
        )
        return replace(self, predictors=tuple(predictors))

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
        found, previous, block = [], None, None
        for predictor, some in self.parts:
            if predictor.columns is not previous:  # parts with the same terms share them
                block = (previous := predictor.columns).block(rows)
            found.append(predictor.local(coefficients[some], rows, block))
        if len(found) == 2 and not self.known:  # the common case
            return found, (found[0].value, found[1].value)
        scales = map(Predictor.scale_of, self.predictors, (local.value for local in found))
        return found, (*scales, *(values[rows] for values in self.known))

    def scales(self, coefficients: Array) -> Scales:
        """The family's arguments for all rows."""
        if len(slices := self.row_slices) == 1:
            return self.locals(coefficients, slices[0])[1]
        loop = in_threads if self.nrows > KEPT_ROWS else map
        blocks = list(loop(lambda rows: self.locals(coefficients, rows)[1], slices))
        return tuple(
            np.concatenate(v) if np.ndim(v[0]) else v[0] for v in zip(*blocks, strict=True)
        )

    @cached_property
    def level(self) -> Array:
        """Its product with the coefficients is the log phi that centring took away, if any.

        A binomial has no intercept to absorb that, but a / sqrt(phi) stays the same if the mean's
        coefficients are rescaled. Centred, they are well conditioned for any origin of z.
        """
        (disp, some), level = self.parts[DISPERSION], np.zeros(self.size)
        if disp.columns.intercept is None:
            level[some] = disp.columns.center / disp.columns.scale
        return level

    def mean_factor(self, coefficients: Array) -> float:
        """The mean's linear predictor as it is reported, over that in these coordinates."""
        return float(np.exp(self.level @ coefficients / 2)) if self.level.any() else 1.0

    def to_params(self, coefficients: Array) -> Array:
        """The parameters on the data's scale."""
        pieces = ((p, p.columns.unscale(coefficients[some])) for p, some in self.parts)
        params = np.concatenate([p.link.inverse(v)[0] if p.shared else v for p, v in pieces])
        params[self.slices[MEAN]] *= self.mean_factor(coefficients)
        return params

    def from_params(self, params: Array) -> Array:
        """The inverse of `to_params`."""
        pieces = ((p, p.link(params[some]) if p.shared else params[some]) for p, some in self.parts)
        coefficients = np.concatenate([p.columns.rescale(values) for p, values in pieces])
        coefficients[self.slices[MEAN]] /= self.mean_factor(coefficients)
        return coefficients

    def params_jacobian(self, coefficients: Array) -> Array:
        """The derivative of `to_params`."""
        jacobian, mean = np.zeros((self.size, self.size)), self.slices[MEAN]
        for p, some in self.parts:
            slopes = p.link.inverse(coefficients[some])[1] if p.shared else 1.0
            jacobian[some, some] = p.columns.unscale(np.eye(len(p.columns)) * slopes)
        if self.level.any():
            jacobian[mean] *= self.mean_factor(coefficients)
            jacobian[mean] += np.outer(self.to_params(coefficients)[mean], self.level / 2)
        return jacobian

    def with_reported_dispersion(self) -> Self:
        """With phi as the caller defines it, before any variance weight. The mean is then void."""
        disp = self.predictors[DISPERSION]
        return self.with_predictor(
            DISPERSION, replace(disp, columns=disp.columns.uncentred(), shift=None)
        )
