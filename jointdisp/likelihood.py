"""The one place where a family, links, weights and designs make a score or an information.

Everything here is in the coordinates of the predictors' `Columns`: the mean's coefficients,
then the dispersion's, then the shape if it is estimated.

Some likelihoods are highest in a limit: the negative binomial's Poisson, the t's normal, a mean of
0, the edge of a link. The solvers therefore maximize llf - TETHER / 2 * sum(v^2), where v is each
row's parameter on a scale that puts those limits at infinity. An ordinary maximum moves by about
1e-9 standard errors. A limit becomes a maximum at a definite place, some 3e-11 a row below the
supremum, where derivatives still have digits and the information is positive definite.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ._typing import Array
from .dependence import Dependence
from .families.base import Family, Information, Response, RowTerms
from .linalg import cholesky, make_definite, submatrix
from .links import IDENTITY, Link, Power, edges_of, rescale
from .scaling import Columns, row_blocks

MEAN, DISPERSION, SHAPE = range(3)
# Where the entry for two predictors stands in a family's information.
_ENTRY = ((0, 1, 3), (1, 2, 4), (3, 4, 5))
# Kinds of information. The blockwise one has the observed for the dispersion and the shape, weights
# of least squares for the mean, and nothing between the two.
OBSERVED, EXPECTED, BLOCKWISE = "observed", "expected", "blockwise"
# A point keeps its per-row terms up to this many rows; larger ones recompute them.
KEPT_ROWS = 50_000
# Up to this width, the whole information costs less than another pass over the rows.
NARROW = 100
# Four digits above the rounding error of a row's derivatives.
TETHER = 1e-12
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
    """The tethered v of some rows, with its derivatives in the linear predictor."""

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


@dataclass(frozen=True)
class Predictor:
    """A parameter as a function of its coefficients."""

    columns: Columns
    link: Link
    scale: Link
    offset: Array | None = None
    shift: Array | None = None
    """Added on the family's scale: minus the log of the variance weights."""
    outer_intercept: bool = False
    """Whether the intercept is added after the link, as in mu = b0 + 2 arctan(x'b)."""

    def _inner(self, rows: slice) -> tuple[Array, Array | None]:
        """The design inside the link, and the intercept's column if that stands outside."""
        design = self.columns.block(rows)
        if not self.outer_intercept or self.columns.intercept is None:
            return design, None
        inner = design.copy()
        inner[self.columns.intercept] = 0.0
        return inner, design[self.columns.intercept]

    def linear(self, coefficients: Array, rows: slice) -> Array:
        eta = coefficients @ self._inner(rows)[0]
        return eta if self.offset is None else eta + self.offset[rows]

    def local(self, coefficients: Array, rows: slice) -> Local:
        design, outer = self._inner(rows)
        value = coefficients @ design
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
            return Tether(local.jacobian, local.value, 1.0, 0.0)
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
        return Predictor(
            columns, self.link, self.scale, self.offset, self.shift, self.outer_intercept
        )

    def on_rows(self, rows: Any) -> Predictor:
        offset, shift = (None if v is None else v[rows] for v in (self.offset, self.shift))
        return replace(self, columns=self.columns.on_rows(rows), offset=offset, shift=shift)


class Block(NamedTuple):
    """The state of a block of rows at one point."""

    rows: slice
    locals: list[Local]
    shape: float
    terms: RowTerms
    weights: Array | None
    tethers: dict[int, Tether]

    @property
    def a(self) -> Array:
        return self.locals[MEAN].value

    @property
    def b(self) -> Array:
        return self.locals[DISPERSION].value

    def weighted(self, values: Any) -> Any:
        return values if self.weights is None else values * self.weights

    def scores(self) -> Array:
        """The gradient of one copy of each row."""
        pairs = zip(self.locals, self.terms.gradient, strict=False)
        return np.vstack([local.jacobian * gradient for local, gradient in pairs]).T


@dataclass(frozen=True)
class Regression:
    """The distribution of each row as a function of the coefficients; it needs no response."""

    family: Family
    predictors: tuple[Predictor, ...]
    fixed_shape: float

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

    def split(self, index: Array) -> list[Array]:
        """Ascending positions among all coefficients, as positions within each predictor."""
        cuts = index.searchsorted(self.edges).tolist()
        return [index[cuts[at] : cuts[at + 1]] - self.edges[at] for at in range(len(cuts) - 1)]

    def locals(self, coefficients: Array, rows: slice) -> tuple[list[Local], float]:
        """Each predictor on these rows, and the shape."""
        pairs = zip(self.predictors, self.slices, strict=True)
        found = [predictor.local(coefficients[some], rows) for predictor, some in pairs]
        estimated = len(found) > SHAPE and len(found[SHAPE].value)
        return found, found[SHAPE].value[0] if estimated else self.fixed_shape

    def scales(self, coefficients: Array) -> tuple[Array, Array, float]:
        """The family's a, b and shape for all rows."""
        a, b, shape = np.empty(self.nrows), np.empty(self.nrows), self.fixed_shape
        for rows in row_blocks(self.nrows):
            found, shape = self.locals(coefficients, rows)
            a[rows], b[rows] = found[MEAN].value, found[DISPERSION].value
        return a, b, shape

    def to_params(self, coefficients: Array) -> Array:
        """The parameters on the data's scale."""
        pairs = zip(self.predictors, self.slices, strict=True)
        params = np.concatenate([p.columns.unscale(coefficients[some]) for p, some in pairs])
        if len(self.predictors) > SHAPE:
            params[-1] = self.predictors[SHAPE].link.inverse(params[-1:])[0][0]
        return params

    def from_params(self, params: Array) -> Array:
        """The inverse of `to_params`."""
        pairs = zip(self.predictors, self.slices, strict=True)
        coefficients = np.concatenate([p.columns.rescale(params[some]) for p, some in pairs])
        if len(self.predictors) > SHAPE:
            coefficients[-1] = self.predictors[SHAPE].link(params[-1])
        return coefficients

    def params_jacobian(self, coefficients: Array) -> Array:
        """The derivative of `to_params`."""
        jacobian = np.zeros((self.size, self.size))
        for predictor, some in zip(self.predictors, self.slices, strict=True):
            jacobian[some, some] = predictor.columns.unscale(np.eye(len(predictor.columns)))
        if len(self.predictors) > SHAPE:
            jacobian[-1, -1] = self.predictors[SHAPE].link.inverse(coefficients[-1:])[1][0]
        return jacobian


@dataclass(frozen=True)
class Likelihood(Regression):
    """The log-likelihood as a sum over blocks of rows."""

    y: Array
    response: Response
    weights: Array | None
    """Frequency weights."""
    tether: float = TETHER
    collinear: bool = False
    """Whether the columns are so correlated that a fit should orthogonalize them."""
    dependence: Dependence = Dependence()
    """It leaves the likelihood alone; robust prices, covariances and folds follow it."""
    folds: Array | None = None
    """The caller's own folds; see `selection.folds`."""

    @cached_property
    def tethered(self) -> list[int]:
        """The predictors that have a limit, by the family or by their link."""
        return [
            at
            for at, predictor in enumerate(self.predictors if self.tether else ())
            if at in self.family.limits or predictor.link is not predictor.scale
        ]

    @cached_property
    def nobs(self) -> float:
        return float(self.nrows if self.weights is None else self.weights.sum())

    def at(self, coefficients: Array) -> Point:
        return Point(self, coefficients)

    def blocks(self, coefficients: Array) -> Iterator[Block]:
        for rows in row_blocks(self.nrows):
            found, shape = self.locals(coefficients, rows)
            response = tuple(values[rows] for values in self.response)
            terms = self.family.derivatives(response, found[0].value, found[1].value, shape)
            weights = None if self.weights is None else self.weights[rows]
            tethers = {at: self.predictors[at].tether(found[at]) for at in self.tethered}
            yield Block(rows, found, shape, terms, weights, tethers)

    def with_columns(self, columns: Iterable[Columns]) -> Likelihood:
        predictors = tuple(map(Predictor.with_columns, self.predictors, columns))
        return replace(self, predictors=predictors)

    def restrict(self, index: Array) -> Likelihood:
        """The likelihood of the coefficients in the ascending `index`, the others being 0."""
        if len(index) == self.size:
            return self
        pairs = zip(self.predictors, self.split(index), strict=True)
        return self.with_columns(predictor.columns.select(some) for predictor, some in pairs)

    def orthogonalized(self) -> tuple[Likelihood, Array]:
        """The same model on orthonormal columns, and the matrix that leads back from it."""
        columns = [predictor.columns.orthogonalized() for predictor in self.predictors]
        rotation = np.zeros((self.size, self.size))
        for rotated, some in zip(columns, self.slices, strict=True):
            rotation[some, some] = rotated.rotation
        return replace(self.with_columns(columns), collinear=False), rotation

    def on_rows(self, rows: Any, weights: Array | None = None) -> Likelihood:
        """Some of the rows, with their own frequency weights or with the given ones."""
        if weights is None and self.weights is not None:
            weights = self.weights[rows]
        return replace(
            self,
            predictors=tuple(predictor.on_rows(rows) for predictor in self.predictors),
            y=self.y[rows],
            response=tuple(np.ascontiguousarray(values[rows]) for values in self.response),
            weights=weights,
            dependence=self.dependence.on_rows(rows),
            folds=None if self.folds is None else self.folds[rows],
        )

    def with_response(self, y: Array) -> Likelihood:
        return replace(self, y=y, response=self.family.prepare(y))


class Point:
    """The log-likelihood at one point, with its gradient and, on request, its information.

    `value`, `gradient` and the information include the tether, and `llf` does not. `pull` is the
    tether's share of the gradient. `value` is -inf wherever it or the gradient is not finite.
    """

    def __init__(self, likelihood: Likelihood, coefficients: Array) -> None:
        self.likelihood, self.coefficients = likelihood, coefficients
        self._kept: list[Block] | None = None
        self._whole: dict[str, Array] = {}
        self._scales: tuple[Array, Array, float] | None = None
        in_same_pass = likelihood.nrows > KEPT_ROWS and likelihood.size <= NARROW
        llf, squares = 0.0, 0.0
        gradient, pull = np.zeros((2, likelihood.size))
        information: Any = 0.0
        for block in self.blocks():
            llf += block.weighted(block.terms.loglike).sum()
            for at, some in enumerate(likelihood.slices):
                gradient[some] += block.locals[at].jacobian @ block.weighted(
                    block.terms.gradient[at]
                )
            for at, tether in block.tethers.items():
                force = block.weighted(stretch := tether.stretch)
                squares += 2 * (force @ tether.value) - force @ stretch
                pull[likelihood.slices[at]] -= tether.design @ (force * tether.slope)
            if in_same_pass:
                information += self._block_information(block, OBSERVED, None, None)
        if in_same_pass:
            self._whole[OBSERVED] = information
        self.pull = likelihood.tether * pull
        self.gradient = gradient + self.pull
        self.llf = self.value = -np.inf
        if np.isfinite(llf + squares + self.gradient.sum()):
            self.llf, self.value = float(llf), float(llf - likelihood.tether * squares / 2)

    def restrict(self, index: Array) -> Point:
        """This point in the likelihood of the coefficients `index`; the others must be 0."""
        if len(index) == self.likelihood.size:
            return self
        self.scales()  # kept, so that the copy needs no pass over the rows for them
        point = copy.copy(self)
        point.likelihood = self.likelihood.restrict(index)
        point.coefficients, point.gradient = self.coefficients[index], self.gradient[index]
        point.pull, point._kept = self.pull[index], None
        point._whole = {kind: submatrix(whole, index) for kind, whole in self._whole.items()}
        return point

    def blocks(self) -> Iterable[Block]:
        if self._kept is None and self.likelihood.nrows <= KEPT_ROWS:
            self._kept = list(self.likelihood.blocks(self.coefficients))
        return self._kept or self.likelihood.blocks(self.coefficients)

    def scales(self) -> tuple[Array, Array, float]:
        """The family's a, b and shape for all rows."""
        if self._scales is None and self._kept is not None and len(self._kept) == 1:
            self._scales = self._kept[0].a, self._kept[0].b, self._kept[0].shape
        elif self._scales is None:
            self._scales = self.likelihood.scales(self.coefficients)
        return self._scales

    def row_information(self, block: Block, expected: bool) -> Information:
        if expected:
            return self.likelihood.family.information(block.a, block.b, block.shape)
        return block.terms.information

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

    def _block_information(
        self, block: Block, kind: str, left: list[Array] | None, right: list[Array] | None
    ) -> Array:
        """One block's share of the rows `left` and the columns `right`; None means all."""
        entries = self.row_information(block, kind != OBSERVED)
        if kind == BLOCKWISE:
            _, _, *others = block.terms.information
            mean = entries[0] if block.terms.majorizer is None else block.terms.majorizer
            entries = (mean, None, others[0], None, *others[2:])

        def lines(some: list[Array] | None) -> tuple[list[Array], list[slice]]:
            if some is None:
                return [local.jacobian for local in block.locals], self.likelihood.slices
            picked = [local.jacobian[at] for local, at in zip(block.locals, some, strict=True)]
            edges = np.cumsum([0, *map(len, some)]).tolist()
            return picked, list(map(slice, edges, edges[1:]))

        symmetric = left is right
        left_lines, left_at = lines(left)
        right_lines, right_at = (left_lines, left_at) if symmetric else lines(right)
        matrix = np.zeros((left_at[-1].stop, right_at[-1].stop))
        strength = self.likelihood.tether
        for i, local in enumerate(block.locals):
            for j in range(i if symmetric else 0, len(block.locals)):
                entry = entries[_ENTRY[i][j]]
                if entry is None:
                    continue
                if i == j and i in block.tethers and local.bend is None:
                    entry = entry + strength * block.tethers[i].stiffness
                if symmetric and len(right_lines[j]) < len(left_lines[i]):
                    product = left_lines[i] @ (right_lines[j] * block.weighted(entry)).T
                else:
                    product = (left_lines[i] * block.weighted(entry)) @ right_lines[j].T
                matrix[left_at[i], right_at[j]] = product
                if symmetric and j > i:
                    matrix[left_at[j], left_at[i]] = product.T
            if local.bend is not None:
                design, entry = local.bend.design, self._bend_entry(block, i, kind)
                weighted = (design if left is None else design[left[i]]) * block.weighted(entry)
                other = design if right is None else design[right[i]]
                matrix[left_at[i], right_at[i]] += weighted @ other.T
        return matrix

    def _sum(self, kind: str, left: list[Array] | None, right: list[Array] | None) -> Array:
        total: Any = 0.0
        for block in self.blocks():
            total += self._block_information(block, kind, left, right)
        return total

    def information(self, index: Array | None = None, expected: bool = False) -> Array:
        """Minus the Hessian, or its expectation, for all coefficients or an ascending `index`."""
        return self._information(index, EXPECTED if expected else OBSERVED)

    def _information(self, index: Array | None, kind: str) -> Array:
        if index is None or len(index) == self.likelihood.size:
            if kind not in self._whole:
                self._whole[kind] = self._sum(kind, None, None)
            return self._whole[kind]
        if kind in self._whole:
            return submatrix(self._whole[kind], index)
        some = self.likelihood.split(index)
        return self._sum(kind, some, some)

    def definite_information(self, index: Array | None = None, otherwise: str = EXPECTED) -> Array:
        """The observed information if that is positive definite, and `otherwise` another kind.

        Any negative curvature that this has is mirrored.
        """
        observed = self.information(index)
        if cholesky(observed) is not None:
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

    def expected_rows(self, index: Array) -> Array:
        """The rows `index` of the expected information."""
        return self._sum(EXPECTED, self.likelihood.split(index), None)

    def own_information(self, block: Block, at: int, expected: bool = True) -> Array:
        """Each row's information on one predictor, on the family's scale."""
        return np.broadcast_to(self.row_information(block, expected)[_ENTRY[at][at]], block.a.shape)

    def expected_diagonal(self) -> Array:
        diagonal = np.zeros(self.likelihood.size)
        for block in self.blocks():
            entries = self.row_information(block, expected=True)
            for at, some in enumerate(self.likelihood.slices):
                entry = np.broadcast_to(block.weighted(entries[_ENTRY[at][at]]), block.a.shape)
                diagonal[some] += block.locals[at].jacobian ** 2 @ entry
            for at, tether in block.tethers.items():
                entry = block.weighted(tether.stiffness * tether.slope**2) * self.likelihood.tether
                diagonal[self.likelihood.slices[at]] += tether.design**2 @ entry
        return diagonal

    def leverages(self, expected: bool = True) -> Array:
        """For each predictor, the diagonal of its hat matrix, for one copy of each row."""
        leverages = np.zeros((len(self.likelihood.slices), self.likelihood.nrows))
        whole = self.information(expected=expected)
        factors = [cholesky(whole[some, some]) for some in self.likelihood.slices]
        roots = [None if factor is None else np.linalg.inv(factor) for factor in factors]
        for block in self.blocks():
            entries = self.row_information(block, expected)
            for at, (local, root) in enumerate(zip(block.locals, roots, strict=True)):
                lengths = np.nan if root is None else ((root @ local.jacobian) ** 2).sum(axis=0)
                leverages[at, block.rows] = lengths * entries[_ENTRY[at][at]]
        return leverages

    def scores(self) -> Array:
        """The gradient of one copy of each row."""
        return np.vstack([block.scores() for block in self.blocks()])

    def score_products(self) -> Array:
        """The sum of the outer products of the rows' gradients."""
        total = np.zeros((self.likelihood.size,) * 2)
        for block in self.blocks():
            scores = block.scores()
            total += block.weighted(scores.T) @ scores
        return total
