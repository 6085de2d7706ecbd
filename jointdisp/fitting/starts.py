"""Starting values, and the maximum-likelihood fit that is built on them."""

import math
from typing import Any

import numpy as np

from ..design.scaled_columns import row_blocks
from ..families.links import LOG, TAN_HALF
from ..likelihood import DISPERSION, MEAN, Likelihood, Point, Predictor
from ..tools.linalg import solve_definite
from ..tools.typing import Array
from . import outcome
from .newton import MAX_ITERATIONS, TOLERANCE, newton
from .outcome import Fit

# From this many rows, a fit to every so-many-th row is the cheapest way to get close.
_THINNING_FROM, _MOST_THINNED_CELLS = 40_000, 1e7
# That fit leaves out a column which differs from the rest in fewer rows than this, in effect.
_FEWEST_THINNED = 10
# For angles: slopes scored on so many rows cost about one fit, and the best few are climbed from.
_CIRCULAR_DIRECTIONS, _CIRCULAR_ROWS, _CIRCULAR_STARTS = 400, 1_000, 6


def _regress(predictor: Predictor, targets: list[Any], weights: Array | None) -> Array:
    """Least-squares coefficients, one line for each target on the scale of the link."""
    columns = predictor.columns
    gram, moments = np.zeros((len(columns),) * 2), np.zeros((len(columns), len(targets)))
    for rows in row_blocks(columns.nrows):
        block = columns.block(rows)
        weighted = block if weights is None else block * weights[rows]
        gram += weighted @ block.T
        offset = 0.0 if predictor.offset is None else predictor.offset[rows]
        for at, target in enumerate(targets):
            values = (target[rows] if np.ndim(target) else np.full(block.shape[1], target)) - offset
            moments[:, at] += weighted @ values
    ridge = 1e-12 * gram.diagonal().max(initial=0.0) * np.eye(len(gram))
    solution = solve_definite(gram + ridge, moments)
    return np.zeros_like(moments.T) if solution is None else solution.T


def constant(predictor: Predictor, eta: float, weights: Array | None) -> Array:
    """Coefficients that keep the linear predictor near `eta`."""
    if predictor.columns.intercept is None:
        return _regress(predictor, [eta], weights)[0]
    coefficients = np.zeros(len(predictor.columns))
    if predictor.offset is not None:
        # The identity and the power links need a positive predictor in every row.
        eta -= predictor.offset.mean() if predictor.unit_free else predictor.offset.min()
    coefficients[predictor.columns.intercept] = eta
    return coefficients


def _mean_scale(likelihood: Likelihood, coefficients: Array) -> Array:
    mean = likelihood.predictors[MEAN]
    return np.concatenate([mean.local(coefficients, r).value for r in row_blocks(likelihood.nrows)])


def _mean_starts(likelihood: Likelihood) -> list[Array]:
    mean, weights = likelihood.predictors[MEAN], likelihood.weights
    rough = likelihood.rough_mean()
    level = np.average(rough, weights=weights)
    if not np.isfinite(mean.link(level)):  # as for a log link and a negative sample mean
        level = np.average(np.abs(rough), weights=weights)
    starts = [constant(mean, float(mean.link(level)), weights)]
    working = mean.link(rough)
    if len(mean.columns) > 1 and np.isfinite(working).all():
        fitted = _regress(mean, [working], weights)[0]
        if mean.link is LOG and mean.scale is LOG and mean.columns.intercept is not None:
            # A regression of log y falls short of log E y.
            total = np.average(np.exp(_mean_scale(likelihood, fitted)), weights=weights)
            observed = np.average(likelihood.y, weights=weights)
            fitted[mean.columns.intercept] += np.log((observed or level) / total)
        starts.append(fitted)
    return starts


def _circular_mean_starts(likelihood: Likelihood) -> list[Array]:
    """A constant mean, and the most promising of many slopes at several lengths."""
    sample = likelihood.on_rows(slice(None, None, 1 + likelihood.nrows // _CIRCULAR_ROWS))
    mean = sample.predictors[MEAN]
    design, intercept = mean.columns.block(slice(None)), mean.columns.intercept
    slopes = np.arange(len(design)) != intercept
    candidates = np.zeros((1, len(design)))
    if slopes.any():
        # Whitened directions, so that correlated columns do not crowd them onto one axis.
        values, vectors = np.linalg.eigh(design[slopes] @ design[slopes].T / sample.nrows)
        whitening = (vectors / np.sqrt(np.maximum(values, 1e-8))) @ vectors.T
        directions = np.random.default_rng(0).standard_normal((_CIRCULAR_DIRECTIONS, len(values)))
        lengths = np.geomspace(0.05, 20, _CIRCULAR_DIRECTIONS) / np.linalg.norm(directions, axis=1)
        candidates = np.zeros((1 + _CIRCULAR_DIRECTIONS, len(design)))
        candidates[1:, slopes] = directions * lengths[:, None] @ whitening
    eta = candidates @ design + (0.0 if mean.offset is None else mean.offset)
    # exp(-i mu), less the intercept.
    turned = (1 - 1j * eta) / (1 + 1j * eta) if mean.link is TAN_HALF else np.exp(-1j * eta)
    resultant = turned @ (
        np.exp(1j * sample.y) * (1.0 if sample.weights is None else sample.weights)
    )
    merit = resultant.real
    if intercept is not None:
        candidates[:, intercept], merit = np.angle(resultant), np.abs(resultant)
    chosen = [0]
    for at in np.argsort(-merit)[:100]:
        # Curves that nearly coincide with a chosen one would climb the same hill.
        overlap = np.abs(turned[chosen].conj() @ turned[at]).max() / sample.nrows
        if overlap < 0.97 and len(chosen) < _CIRCULAR_STARTS:
            chosen.append(at)
    return list(candidates[chosen])


def _complete(likelihood: Likelihood, mean_coefficients: Array) -> Point:
    """A start for the mean, with a constant dispersion that suits it."""
    family, disp = likelihood.family, likelihood.predictors[DISPERSION]
    rough = family.rough_dispersion(
        likelihood.y, _mean_scale(likelihood, mean_coefficients), *likelihood.known
    )
    if disp.shift is not None:
        rough = rough * np.exp(-disp.shift)
    if disp.offset is not None and disp.link is LOG:
        rough = rough * np.exp(disp.offset.mean() - disp.offset)
    phi = np.average(rough, weights=likelihood.weights) or 1e-40
    pieces = [mean_coefficients, constant(disp, float(disp.link(phi)), likelihood.weights)]
    for parameter, predictor in zip(family.further, likelihood.predictors[2:], strict=True):
        pieces.append(
            constant(predictor, float(parameter.link(parameter.start)), likelihood.weights)
        )
    return likelihood.at(np.concatenate(pieces))


def _rough_starts(likelihood: Likelihood) -> list[Point]:
    starts = _circular_mean_starts if likelihood.family.circular else _mean_starts
    return [_complete(likelihood, start) for start in starts(likelihood)]


def _thinned_fit(thinned: Likelihood) -> tuple[Array, float] | None:
    """The coefficients and the log-likelihood of a row; those of rare levels are left at 0."""
    usable = []
    for predictor in thinned.predictors:
        design = predictor.columns.block(slice(None))
        squares = design - design.mean(axis=1, keepdims=True)
        totals = np.square(squares, out=squares).sum(axis=1)
        is_common = totals**2 > _FEWEST_THINNED * np.einsum("ij,ij->i", squares, squares)
        is_common &= totals > 1e-6 * thinned.nrows
        usable.append(is_common | (np.arange(len(design)) == predictor.columns.intercept))
    index = np.flatnonzero(np.concatenate(usable))
    if any(predictor.columns.rotation is not None for predictor in thinned.predictors):
        index = np.arange(thinned.size)
    # Its last step leaves an error far below that of thinning.
    fit = maximum_likelihood(thinned.restrict(index), maxiter=15, tol=2.0)
    if fit.status != outcome.CONVERGED or not np.isfinite(fit.coefficients).all():
        return None
    return fit.embedded(index, thinned.size).coefficients, fit.value / thinned.nobs


def starting_points(likelihood: Likelihood) -> list[Point]:
    """One good start, or several where the likelihood has several maxima."""
    nrows, size = likelihood.nrows, likelihood.size
    stride = int(max(math.sqrt(nrows) / 25, nrows * size / _MOST_THINNED_CELLS)) | 1
    if nrows >= _THINNING_FROM and nrows > 20 * size * stride and not likelihood.family.circular:
        found = likelihood.at_hand(_thinned_fit, stride=stride)
        if found and (point := likelihood.at(found[0])).value / likelihood.nobs > found[1] - 0.25:
            return [point]
    points = likelihood.points_from(_rough_starts)
    return points if likelihood.family.circular else [max(points, key=lambda point: point.value)]


def mixture_starts(likelihood: Likelihood) -> list[Point]:
    """Starts that put the extra zeros down to all their covariates, or to one, or to none."""
    (predictor, some), plain = likelihood.parts[-1], starting_points(likelihood)[0].coefficients
    design, zeros = predictor.columns.block(slice(None)), likelihood.y == 0
    slopes = _regress(predictor, [zeros - zeros.mean()], likelihood.weights)[0]
    slopes[[] if predictor.columns.intercept is None else predictor.columns.intercept] = 0.0
    strongest = np.argsort(-np.abs(slopes).round(9), kind="stable")[
        : min(np.count_nonzero(slopes), 4)
    ]
    directions = [slopes, slopes, *(slopes * (np.arange(len(slopes)) == at) for at in strongest)]
    starts = []
    for at, direction in enumerate(directions if slopes.any() else [slopes]):
        start, spread = plain.copy(), (direction @ design).std()
        size = 2.5 if at else 1.0  # the standard deviation of the logit
        start[some] = constant(predictor, -1.5 * size, likelihood.weights) + size * direction / (
            spread or 1.0
        )
        starts.append(likelihood.at(start))
    return starts


def maximum_likelihood(
    likelihood: Likelihood,
    warm: Point | None = None,
    maxiter: int = MAX_ITERATIONS,
    tol: float = TOLERANCE,
    needed: float = -np.inf,
) -> Fit:
    """The best fit from a warm start, or from fresh starts where that is not enough."""
    has_hills = likelihood.family.circular and len(likelihood.predictors[MEAN].columns) > 1
    needed = -np.inf if has_hills else needed
    fits = [] if warm is None else [newton(warm, maxiter, tol, needed)]
    if not fits or has_hills or not (fits[0].converged or fits[0].status == outcome.OUTDONE):
        fits += [newton(point, maxiter, tol) for point in starting_points(likelihood)]
    best = fits[0]
    for fit in fits[1:]:
        # The margin keeps the earlier of two fits that are the same up to rounding.
        if (fit.converged, fit.value - max(1e-7, tol**2)) > (best.converged, best.value):
            best = fit
    collapsed = [fit for fit in fits if fit.status == outcome.UNBOUNDED and fit.value > best.value]
    return collapsed[0] if collapsed and best.status == outcome.BOUNDARY else best
