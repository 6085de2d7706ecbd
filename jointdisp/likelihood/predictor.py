"""One part of a model: a parameter of the family as a function of its coefficients."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..design.groupings import Groups
from ..design.scaled_columns import Columns
from ..families.links import IDENTITY, Link, Power, edges_of, rescale
from ..tools.records import changed
from ..tools.typing import Array

# Every family's parameters begin with these two. A part that is absent has no columns.
MEAN, DISPERSION = 0, 1
# Beyond this |v| the pull grows no further (Huber's loss), or it would hold back a steep slope that
# separates rows at a limit from the others.
_TAUT = 50.0


class Bend(NamedTuple):
    """A predictor whose link is not the family's scale, with derivatives of that scale in eta."""

    design: Array
    eta: Array
    slope: Array
    second: Array


class Local(NamedTuple):
    """One predictor on a block of rows. Matrices have a line for each coefficient."""

    value: Array
    """On the family's scale."""
    jacobian: Array
    bend: Bend | None


class Tether(NamedTuple):
    """The tethered v of some rows (see `log_likelihood`), with its derivatives in eta."""

    design: Array
    value: Array
    slope: Any
    second: Any

    @property
    def stretch(self) -> Array:
        """The derivative of Huber's loss in v."""
        return np.minimum(np.maximum(self.value, -_TAUT), _TAUT)

    @property
    def stiffness(self) -> Array:
        """A positive stand-in for the second derivative."""
        return _TAUT**2 / np.maximum(self.value**2, _TAUT**2)


class Blocks(NamedTuple):
    """What a part has beyond plain columns: see `layout`."""

    groups: Groups | None
    curves: dict[str, Array]
    roughness: Array
    """Both refer to the columns of the whole matrix, of which a predictor may use some."""


@dataclass(frozen=True)
class Predictor:
    """A named part, with its design, link and offset."""

    name: str
    columns: Columns
    link: Link
    scale: Link
    offset: Array | None = None
    shift: Array | None = None
    """Added on the family's scale: minus the log of the variance weights."""
    outer_intercept: bool = False
    """Whether the intercept is added after the link, as in mu = b0 + 2 arctan(x'b)."""
    shared: bool = False
    """Whether all rows have one value, which is passed as a number and reported as it is."""
    units: tuple[float, float] = (0.0, 1.0)
    """The origin and the unit in which the tether measures a predictor without a link."""
    blocks: Blocks | None = None

    @property
    def groups(self) -> Groups | None:
        return None if self.blocks is None else self.blocks.groups

    @property
    def is_estimated(self) -> bool:
        return bool(len(self.columns)) or self.groups is not None

    def given(self, groups: Groups, levels: Array) -> Predictor:
        """This part with the effects of these levels in its offset, and no blocks."""
        offset = groups.spread(levels) + (0.0 if self.offset is None else self.offset)
        return replace(self, offset=offset, blocks=None)

    def at(self, eta: Array) -> Local:
        """The part at values of its linear predictor, without a design."""
        nothing, value, bend = np.empty((0, len(eta))), eta, None
        if self.link is not self.scale:
            value, slope, second = rescale(eta, self.link, self.scale)
            bend = Bend(nothing, eta, slope, second)
        return Local(value if self.shift is None else value + self.shift, nothing, bend)

    def _inner(self, design: Array) -> tuple[Array, Array | None]:
        """The design inside the link, and the intercept's column if that stands outside."""
        if not self.outer_intercept or self.columns.intercept is None:
            return design, None
        inner = design.copy()
        inner[self.columns.intercept] = 0.0
        return inner, design[self.columns.intercept]

    def linear(self, coefficients: Array, rows: slice) -> Array:
        eta = coefficients @ self._inner(self.columns.block(rows))[0]
        return eta if self.offset is None else eta + self.offset[rows]

    def local(self, coefficients: Array, rows: slice, block: Array | None = None) -> Local:
        """`block` is that of its columns on these rows, if the caller has it."""
        design, outer = self._inner(self.columns.block(rows) if block is None else block)
        value = coefficients.dot(design)
        if self.offset is not None:
            value += self.offset[rows]
        jacobian, bend = design, None
        if self.link is not self.scale:
            eta = value
            value, slope, second = rescale(eta, self.link, self.scale)
            jacobian, bend = design * slope, Bend(design, eta, slope, second)
        if outer is not None:
            value = value + coefficients[self.columns.intercept] * outer
            jacobian[self.columns.intercept] = outer
        return Local(value if self.shift is None else value + self.shift[rows], jacobian, bend)

    def tether(self, local: Local) -> Tether:
        if local.bend is None:
            origin, unit = self.units
            return Tether(local.jacobian, (local.value - origin) / unit, 1 / unit, 0.0)
        design, eta, slope, second = local.bend
        if self.scale is not IDENTITY:
            return Tether(design, local.value, slope, second)
        if self.unit_free:
            return Tether(design, eta, 1.0, 0.0)
        return Tether(design, np.log(np.abs(eta)), 1 / eta, -1 / eta**2)

    @property
    def edges(self) -> tuple[float, ...]:
        """The values of the linear predictor at which the parameter leaves its range."""
        return () if self.link is self.scale else edges_of(self.link, self.scale)

    @property
    def unit_free(self) -> bool:
        """Whether a change of 1 in the linear predictor means the same for any data."""
        return self.link is not IDENTITY and not isinstance(self.link, Power)

    def with_columns(self, columns: Columns) -> Predictor:
        return changed(self, columns=columns)

    def held(self, coefficients: Array) -> Predictor:
        """This part with its present values, and no coefficients."""
        nothing = self.columns.select(np.empty(0, dtype=int))
        return replace(self, columns=nothing, offset=self.linear(coefficients, slice(None)))

    def scale_of(self, values: Array) -> Any:
        return values[:1].sum() if self.shared else values  # the sum of no rows is harmless

    def on_rows(self, rows: Any) -> Predictor:
        offset, shift = (None if v is None else v[rows] for v in (self.offset, self.shift))
        columns, blocks = self.columns.on_rows(rows), self.blocks
        if blocks is not None and blocks.groups is not None:
            blocks = blocks._replace(groups=blocks.groups.on_rows(rows))
        return replace(self, columns=columns, offset=offset, shift=shift, blocks=blocks)
