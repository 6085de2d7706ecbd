"""The value, gradient and information of a log-likelihood at one point."""

from __future__ import annotations

import copy
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from functools import cache, reduce
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..design.scaled_columns import BLOCK_ROWS
from ..families.base import Family, Information, RowTerms, Scales, entry_of, on_rows
from ..tools.linalg import cholesky, make_definite, submatrix, weighted_product
from ..tools.parallel import added, in_threads
from ..tools.progress import tick
from ..tools.typing import Array
from .dependence import Dependence
from .predictor import DISPERSION, Local, Tether

if TYPE_CHECKING:
    from .log_likelihood import Likelihood

# Kinds of information. The blockwise one has weights of least squares for the mean, the observed
# for the other parts, and nothing between the two.
OBSERVED, EXPECTED, BLOCKWISE = "observed", "expected", "blockwise"
# Up to this width, the whole information costs less than another pass over the rows.
NARROW = 100


class Block(NamedTuple):
    """The state of a block of rows at one point."""

    rows: slice
    locals: list[Local]
    scales: Scales
    terms: RowTerms
    weights: Array | None
    tethers: dict[int, Tether]

    def weighted(self, values: Any) -> Any:
        return values if self.weights is None else values * self.weights

    def scores(self) -> Array:
        """The gradient of one copy of each row."""
        pairs = zip(self.locals, self.terms.gradient, strict=False)
        return np.vstack([local.jacobian * gradient for local, gradient in pairs]).T


@cache
def _pairs(parts: int, is_symmetric: bool) -> list[tuple[int, int, int]]:
    """Those of two parts, with their place in an `Information`."""
    pairs = itertools.product(range(parts), repeat=2)
    return [(i, j, entry_of(i, j)) for i, j in pairs if j >= i or not is_symmetric]


class Extremes(NamedTuple):
    """The range of log phi, among the rows that have a density and no probability of their own."""

    lowest: float
    highest: float
    sharpest: Scales
    """The family's arguments in the row of the lowest."""

    @classmethod
    def of(cls, family: Family, y: Array, scales: Scales) -> Extremes:
        low = high = scales[DISPERSION]
        if family.is_limited:
            atoms = family.atoms(y, *scales)
            low, high = np.where(atoms, np.inf, low), np.where(atoms, -np.inf, high)
        row = int(low.argmin())
        return cls(low[row], high[high.argmax()], on_rows(scales, slice(row, row + 1)))

    def __add__(self, other: Any) -> Extremes:  # type: ignore[override]
        lower = other if other.lowest < self.lowest else self
        return lower._replace(highest=max(self.highest, other.highest))


class Totals(NamedTuple):
    """What one pass over the rows gives. The last two come only with many rows."""

    llf: float
    gradient: Array
    squares: Any
    pull: Any
    """These two are the tether's, at a strength of 1."""
    information: Any = None
    extremes: Any = None

    def __add__(self, other: Any) -> Totals:  # type: ignore[override]
        return Totals._make(None if a is None else a + b for a, b in zip(self, other, strict=True))


class Point:
    """The log-likelihood at one point, with its gradient and, on request, its information.

    `value`, `gradient` and the information include the tether, and `llf` does not. `pull` is the
    tether's share of the gradient. `value` is -inf wherever it or the gradient is not finite.
    Unless it is `evaluated`, it has none of these four.
    """

    sums_whole = False
    """Whether the whole information costs less than another pass for a part of it."""

    def __init__(self, likelihood: Likelihood, coefficients: Array, evaluated: bool = True) -> None:
        self.likelihood, self.coefficients = likelihood, coefficients
        self._kept: list[Block] | None = None
        self._whole: dict[str, Array] = {}
        self._factor: list[Array | None] = []
        self._leverages: dict[bool, Array] = {}
        self._scales: Scales | None = None
        self._extremes: Extremes | None = None
        self._expected_rows: Information | None = None
        if evaluated:
            self._evaluate()

    def _evaluate(self) -> None:
        likelihood = self.likelihood
        self.sums_whole = self.sums_whole or (likelihood.is_tall and likelihood.size <= NARROW)
        llf, gradient, squares, pull, information, self._extremes = self.totals(self.sums_whole)
        if information is not None:
            self._whole[OBSERVED] = information
        self.pull, self.gradient = pull, gradient
        if likelihood.tethered:
            self.pull = likelihood.tether * pull
            self.gradient = gradient + self.pull
        self.llf = self.value = -np.inf
        if math.isfinite(llf + squares + sum(self.gradient.tolist())):
            self.llf, self.value = float(llf), float(llf - likelihood.tether * squares / 2)
        tick()

    def totals(self, with_information: bool) -> Totals:
        return self.total(self._block_totals, with_information, merge=operator.add)

    def _block_totals(self, block: Block, with_information: bool) -> Totals:
        likelihood, weighted = self.likelihood, block.weighted
        pairs = zip(block.locals, block.terms.gradient, strict=False)
        gradient = np.concatenate([local.jacobian.dot(weighted(score)) for local, score in pairs])
        squares, pull = 0.0, np.zeros(len(gradient))
        for at, tether in block.tethers.items():
            force = weighted(stretch := tether.stretch)
            squares += 2 * (force @ tether.value) - force @ stretch
            pull[likelihood.slices[at]] -= tether.design.dot(force * tether.slope)
        sums = np.add.reduce(weighted(block.terms.loglike)), gradient, squares, pull
        if not with_information:
            return Totals(*sums)
        family, y = likelihood.family, likelihood.y[block.rows]
        extremes = Extremes.of(family, y, block.scales) if family.can_collapse else None
        return Totals(*sums, self._block_information(block, OBSERVED, None, None), extremes)

    def restrict(self, index: Array) -> Point:
        """This point in the likelihood of the coefficients `index`; the others must be 0."""
        if len(index) == self.likelihood.size:
            return self
        if not self.sums_whole:
            self.scales()  # kept, so that the copy needs no pass over the rows for them
        point = copy.copy(self)
        point.likelihood = self.likelihood.restrict(index)
        point.coefficients, point.gradient = self.coefficients[index], self.gradient[index]
        point.pull, point._kept, point._factor, point._leverages = self.pull[index], None, [], {}
        point._whole = {kind: submatrix(whole, index) for kind, whole in self._whole.items()}
        return point

    def _block(self, rows: slice) -> Block:
        return self.likelihood.block(self.coefficients, rows)

    def blocks(self) -> Iterable[Block]:
        if self._kept is None and not self.likelihood.is_tall:
            self._kept = [self._block(rows) for rows in self.likelihood.row_slices]
        return self._kept or map(self._block, self.likelihood.row_slices)

    def total(self, function: Callable[..., Any], *arguments: Any, merge: Any = added) -> Any:
        """`function` of each block, merged in their order. Many rows are shared among threads."""
        likelihood = self.likelihood
        if self._kept is None and likelihood.nrows <= BLOCK_ROWS:
            self._kept = [self._block(slice(0, likelihood.nrows))]
        if self._kept is not None and len(self._kept) == 1:  # where Python's overhead counts
            return function(self._kept[0], *arguments)
        if not likelihood.is_tall:
            return reduce(merge, [function(block, *arguments) for block in self.blocks()])
        loop = in_threads if likelihood.family.is_thread_safe else map
        slices = likelihood.row_slices
        return reduce(merge, loop(lambda rows: function(self._block(rows), *arguments), slices))

    def across(self, function: Callable[..., Any], *arguments: Any, merge: Any = added) -> Any:
        """`function` of this point; of that of each partition, merged, if the rows have any."""
        return function(self, *arguments)

    def at_hand(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function` of this point; with many rows, on a sample of them."""
        if not self.sums_whole:
            return function(self, *arguments)
        likelihood, given = self.likelihood, (self.coefficients, self._whole, function, *arguments)
        return likelihood.at_hand(on_other_rows, *given, stride=likelihood.sample_stride)

    def scales(self) -> Scales:
        """The family's arguments for all rows."""
        if self._scales is None and self._kept is not None and len(self._kept) == 1:
            self._scales = self._kept[0].scales
        elif self._scales is None:
            self._scales = self.likelihood.scales(self.coefficients)
        return self._scales

    @property
    def extremes(self) -> Extremes:
        if self._extremes is None:
            self._extremes = Extremes.of(self.likelihood.family, self.likelihood.y, self.scales())
        return self._extremes

    def row_information(self, block: Block, expected: bool) -> Information:
        if not expected:
            return block.terms.information
        if block.scales is self._scales:
            return self.expected_rows()
        return self.likelihood.family.information(*block.scales)

    def expected_rows(self) -> Information:
        """The expected information of all rows."""
        if self._expected_rows is None:
            self._expected_rows = self.likelihood.family.information(*self.scales())
        return self._expected_rows

    def _bend_entry(self, block: Block, at: int, kind: str) -> Any:
        """The information in a linear predictor that comes from its link, and from its tether."""
        bend, tether = block.locals[at].bend, block.tethers.get(at)
        assert bend is not None
        entry = -bend.second * block.terms.gradient[at] if kind == OBSERVED else 0.0
        if tether is None:
            return entry
        curvature = tether.stiffness * tether.slope**2
        if kind == OBSERVED:
            curvature = curvature + tether.stretch * tether.second
        return entry + self.likelihood.tether * curvature

    def _entries(self, block: Block, kind: str) -> Sequence[Any]:
        """The `Information` of all copies of each row, with the tether of a plain predictor."""
        entries: Sequence[Any] = self.row_information(block, kind != OBSERVED)
        if kind == BLOCKWISE:
            mean = entries[0] if block.terms.majorizer is None else block.terms.majorizer
            across = [entry_of(0, at) for at in range(len(block.locals))]
            observed = enumerate(block.terms.information)
            entries = (mean, *(None if at in across else v for at, v in observed if at))
        for part, tether in block.tethers.items():
            if block.locals[part].bend is None:
                entries, at = list(entries), entry_of(part, part)
                pull = self.likelihood.tether * tether.stiffness * tether.slope**2
                entries[at] = entries[at] + pull
        if block.weights is None:
            return entries
        return [None if entry is None else entry * block.weights for entry in entries]

    def _block_information(
        self, block: Block, kind: str, left: list[Array] | None, right: list[Array] | None
    ) -> Array:
        """One block's share of the rows `left` and the columns `right`; None means all."""
        entries, symmetric = self._entries(block, kind), left is right
        if symmetric and left is None and (products := self.likelihood.products):
            return products.unpacked(products.packed(entries))
        left_lines, left_at = self._lines(block, left)
        right_lines, right_at = (left_lines, left_at) if symmetric else self._lines(block, right)
        matrix = np.zeros((left_at[-1].stop, right_at[-1].stop))
        for i, j, at in _pairs(len(left_lines), symmetric):
            entry, first, second = entries[at], left_lines[i], right_lines[j]
            if entry is None or not (len(first) and len(second)):
                continue
            matrix[left_at[i], right_at[j]] = product = weighted_product(first, entry, second)
            if symmetric and j > i:
                matrix[left_at[j], left_at[i]] = product.T
        for i, local in enumerate(block.locals):
            if local.bend is not None:
                design, entry = local.bend.design, self._bend_entry(block, i, kind)
                weighted = (design if left is None else design[left[i]]) * block.weighted(entry)
                other = design if right is None else design[right[i]]
                matrix[left_at[i], right_at[i]] += weighted.dot(other.T)
        return matrix

    def _lines(self, block: Block, some: list[Array] | None) -> tuple[list[Array], list[slice]]:
        """Some lines of each part's Jacobian, and their places among those of all parts."""
        if some is None:
            return [local.jacobian for local in block.locals], self.likelihood.slices
        picked = [local.jacobian[at] for local, at in zip(block.locals, some, strict=True)]
        edges = [0, *itertools.accumulate(map(len, some))]
        return picked, list(map(slice, edges, edges[1:]))

    def _sum(self, kind: str, left: list[Array] | None, right: list[Array] | None) -> Array:
        return self.total(self._block_information, kind, left, right)

    def information(self, index: Array | None = None, expected: bool = False) -> Array:
        """Minus the Hessian, or its expectation, for all coefficients or an ascending `index`."""
        return self._information(index, EXPECTED if expected else OBSERVED)

    def _information(self, index: Array | None, kind: str) -> Array:
        if index is None or len(index) == self.likelihood.size:
            if kind not in self._whole:
                self._whole[kind] = self._sum(kind, None, None)
            return self._whole[kind]
        if kind in self._whole or self.sums_whole or self.likelihood.products:
            return submatrix(self._information(None, kind), index)
        some = self.likelihood.split(index)
        return self._sum(kind, some, some)

    @property
    def factor(self) -> Array | None:
        """Cholesky's, of the observed information, where that is positive definite."""
        if not self._factor:
            self._factor = [cholesky(self.information())]
        return self._factor[0]

    def definite_information(self, index: Array | None = None, otherwise: str = EXPECTED) -> Array:
        """The observed information if that is positive definite, and `otherwise` another kind.

        Any negative curvature that this has is mirrored.
        """
        observed = self.information(index)
        if (
            self.factor if observed is self._whole.get(OBSERVED) else cholesky(observed)
        ) is not None:
            return observed
        matrix = self._information(index, otherwise)
        is_indefinite = otherwise == OBSERVED or cholesky(matrix) is None
        return make_definite(matrix) if is_indefinite and np.isfinite(matrix).all() else matrix

    def tether_information(self) -> Array:
        """The information of a tether that is quadratic throughout."""
        matrix = np.zeros((self.likelihood.size,) * 2)
        for block in self.blocks():
            for at, tether in block.tethers.items():
                some, lines = self.likelihood.slices[at], tether.design * tether.slope
                matrix[some, some] += block.weighted(lines) @ lines.T
        return self.likelihood.tether * matrix

    def information_rows(self, index: Array, expected: bool = True) -> Array:
        """The rows `index` of the information."""
        if self.sums_whole:
            return self.information(expected=expected)[index]
        return self._sum(EXPECTED if expected else OBSERVED, self.likelihood.split(index), None)

    def own_information(self, block: Block, at: int, expected: bool = True) -> Array:
        """Each row's information on one predictor, on the family's scale."""
        entry = self.row_information(block, expected)[entry_of(at, at)]
        return np.broadcast_to(entry, block.terms.loglike.shape)

    def information_diagonal(self, expected: bool = True) -> Array:
        if self.sums_whole:
            return self.information(expected=expected).diagonal().copy()
        diagonal = np.zeros(self.likelihood.size)
        for block in self.blocks():
            entries = self.row_information(block, expected)
            for at, some in enumerate(self.likelihood.slices):
                entry = np.broadcast_to(
                    block.weighted(entries[entry_of(at, at)]), block.scales[0].shape
                )
                diagonal[some] += block.locals[at].jacobian ** 2 @ entry
            for at, tether in block.tethers.items():
                entry = block.weighted(tether.stiffness * tether.slope**2) * self.likelihood.tether
                diagonal[self.likelihood.slices[at]] += tether.design**2 @ entry
        return diagonal

    def leverages(self, expected: bool = True) -> Array:
        """For each predictor, the diagonal of its hat matrix, for one copy of each row."""
        if expected in self._leverages:
            return self._leverages[expected]
        leverages = np.zeros((len(self.likelihood.slices), self.likelihood.nrows))
        whole = self.information(expected=expected)
        factors = [cholesky(whole[some, some]) for some in self.likelihood.slices]
        roots = [None if factor is None else np.linalg.inv(factor) for factor in factors]
        for block in self.blocks():
            entries = self.row_information(block, expected)
            for at, (local, root) in enumerate(zip(block.locals, roots, strict=True)):
                lengths = np.nan if root is None else ((root @ local.jacobian) ** 2).sum(axis=0)
                leverages[at, block.rows] = lengths * entries[entry_of(at, at)]
                if not expected and root is not None and local.bend is not None:
                    lengths = ((root @ local.bend.design) ** 2).sum(axis=0)
                    leverages[at, block.rows] += lengths * self._bend_entry(block, at, OBSERVED)
        return self._leverages.setdefault(expected, leverages)

    def prepare_leverages(self) -> None:
        """What must precede `across` or `at_hand` with a function that calls `leverages`."""
        if self.sums_whole:
            self.information(expected=True)

    def scores(self) -> Array:
        """The gradient of one copy of each row."""
        return np.vstack([block.scores() for block in self.blocks()])

    def score_sources(self, dependence: Dependence) -> tuple[Array, Array]:
        """The rows' scores, and any further independent ones that the gradient is a sum of."""
        return self.scores(), np.empty((0, self.likelihood.size))

    def spent(self, dependence: Dependence) -> float:
        """The degrees of freedom that a small-sample correction takes off."""
        return self.likelihood.size

    def score_products(self) -> Array:
        """The sum of the outer products of the rows' gradients."""

        def products(block: Block) -> Array:
            scores = block.scores()
            return block.weighted(scores.T).dot(scores)

        return self.total(products)

    def score_covariance(self, dependence: Dependence, correct: bool = True) -> Array:
        """That of the sum of the rows' scores."""
        if dependence.is_independent and self.sums_whole:
            return self.score_products()
        scores = self.score_sources(dependence)[0]
        return dependence.covariance(scores, self.likelihood.weights, correct=correct)

    def trusted_covariance(self, dependence: Dependence) -> Any:
        """What priors and penalties add to that of the gradient."""
        return 0.0


def on_other_rows(
    likelihood: Likelihood, place: Array, whole: dict[str, Array], function: Any, *arguments: Any
) -> Any:
    """`function` of a point on some of the rows, whose `whole` informations are those of all."""
    point = Point(likelihood, place, evaluated=False)
    point._whole = dict(whole)
    return function(point, *arguments)
