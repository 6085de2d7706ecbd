"""Covariances of the estimates: the inverse information, and sandwiches around it."""

from collections.abc import Mapping, Sized
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..design import Dataset
from ..design.dask_formula import column_name
from ..design.shards import ShardedRows
from ..design.table import describe_rows
from ..exceptions import warn
from ..fitting import outcome
from ..fitting.estimate import Estimate
from ..likelihood import MEAN, Point
from ..likelihood.dependence import Dependence, whole_weights
from ..likelihood.marginal_point import marginal_point
from ..likelihood.point import OBSERVED
from ..likelihood.sharded_clusters import ShardedClusters
from ..likelihood.specification import Specification
from ..tools.linalg import cholesky, invert_definite
from ..tools.naming import choose, reject_unknown
from ..tools.typing import Array

_OPTIONS: dict[str, tuple[str, ...]] = {
    "nonrobust": (),
    "expected": (),
    "sandwich": (),
    "HC0": (),
    "HC1": (),
    "HC2": (),
    "HC3": (),
    "cluster": ("groups", "use_correction", "df_correction"),
    "HAC": ("maxlags", "kernel", "use_correction"),
}
COVARIANCE_HINTS = {
    "robust": "HC1",
    "hc": "HC1",
    "white": "HC0",
    "sandwich": "HC0",
    "clustered": "cluster",
}
COVARIANCE_HINTS |= {"oim": "nonrobust", "eim": "expected", "newey_west": "HAC"}
_ONE = 1 - 1e-9
# At a limit the information is about this many times the tether's.
_AT_LIMIT = 30.0


class Request(NamedTuple):
    """A checked covariance type. Cluster labels are numbered, one column for each way."""

    kind: str
    options: dict[str, Any]

    @property
    def is_robust(self) -> bool:
        return self.kind not in ("nonrobust", "expected", "sandwich")

    @property
    def corrects_clusters(self) -> bool:
        return bool(self.options.get("use_correction", True))

    @property
    def dependence(self) -> Dependence:
        options = self.options
        if isinstance(options.get("groups"), ShardedClusters):
            return options["groups"]
        kernel = options.get("kernel", "bartlett")
        return Dependence(options.get("groups"), lags=options.get("maxlags"), kernel=kernel)


class LeverageError(ValueError):
    """HC2 and HC3 are undefined for these data."""


class Covariance(NamedTuple):
    basis: Array
    core: Array
    """The factors of the covariance of the retained coefficients, in scaled coordinates."""
    df: float | None
    """For t and F tests, where that is not n - k."""
    notes: list[str]


def _require_ways(ways: Sized) -> None:
    if len(ways) not in (1, 2):
        raise ValueError(f"groups has {len(ways)} columns; clustering is one-way or two-way.")


def _require_several(clusters: Dependence) -> None:
    if min(clusters.cluster_counts) == 1:
        raise ValueError("groups has a single cluster; a cluster covariance needs at least two.")


def cluster_codes(groups: Any, dataset: Dataset) -> Array:
    """Cluster numbers for the rows in use, with a column for each of one or two ways."""
    if (
        isinstance(groups, list | tuple)
        and len(groups) <= 2
        and (all(np.ndim(way) == 1 or isinstance(way, str) for way in groups))
    ):
        ways = [dataset.per_row(way, "groups") for way in groups]
    else:
        labels = dataset.per_row(groups, "groups")
        ways = [labels] if labels.ndim == 1 else [way for _, way in pd.DataFrame(labels).items()]
    _require_ways(ways)
    codes = np.column_stack([pd.factorize(way)[0] for way in ways])
    if (codes < 0).any():
        raise ValueError(
            f"groups is missing in {describe_rows((codes < 0).any(axis=1), dataset.index)}. "
            "Give those rows a label, or leave them out of the model."
        )
    _require_several(Dependence(codes))
    return codes


def _sharded_clusters(groups: Any, rows: ShardedRows) -> ShardedClusters:
    if isinstance(groups, ShardedClusters):
        return groups
    _require_ways(ways := groups if isinstance(groups, list | tuple) else [groups])
    clusters = ShardedClusters.read(rows, [column_name(way, "groups", rows.frame) for way in ways])
    _require_several(clusters)
    return clusters


def covariance_request(
    cov_type: str, cov_kwds: Mapping[str, Any] | None, spec: Specification, after_selection: bool
) -> Request:
    """Check the type and its options before any time is spent on a fit."""
    known = [kind for kind in _OPTIONS if after_selection or kind != "sandwich"]
    kind, options = (
        choose(cov_type, known, "cov_type", hints=COVARIANCE_HINTS),
        dict(cov_kwds or {}),
    )
    reject_unknown(options, _OPTIONS[kind], f"cov_type={kind!r}")
    dataset = spec.dataset
    if kind == "expected" and (dataset.has_effects or not spec.family.exact_mean_information):
        raise ValueError(
            "cov_type='expected' needs the expected information in closed form, which the "
            "beta-binomial lacks, as do limits, zero parts, absorb=, re() and s(). Omit it."
        )
    if kind == "cluster":
        if options.get("groups") is None:
            raise ValueError(
                "cov_type='cluster' needs cov_kwds={'groups': labels or a column name}."
            )
        groups, rows = options["groups"], dataset.sharded
        options["groups"] = (
            _sharded_clusters(groups, rows) if rows else cluster_codes(groups, dataset)
        )
    if kind == "HAC":
        dataset.refuse_sharded("cov_type='HAC'")
        lags = options.get("maxlags")
        if not isinstance(lags, int | np.integer) or lags < 0:
            raise ValueError("cov_type='HAC' needs cov_kwds={'maxlags': a whole number from 0}.")
        options["kernel"] = choose(
            options.get("kernel", "bartlett"), ("bartlett", "uniform"), "kernel"
        )
        if "freq_weights" in dataset.options:
            whole_weights(dataset.options["freq_weights"], "cov_type='HAC'")
    return Request(kind, options)


def deletion_scores(point: Point, power: float = 1.0) -> Array:
    """Each row's gradient as if the fit had not seen the row; NaN where its leverage is 1.

    Each part's gradient is divided by a power of 1 less the leverage in that part. The observed
    leverage follows deletion more closely than the expected: an outlier pulls on the dispersion.
    """
    observed, expected = point.leverages(expected=False), point.leverages()
    leverages = np.where((observed < _ONE) & (expected < _ONE), observed, expected)
    scores = point.scores()
    for some, leverage in zip(point.likelihood.slices, leverages, strict=True):
        scores[:, some] /= np.where(leverage < _ONE, 1 - leverage, np.nan)[:, None] ** power
    return scores


def _leveraged_middle(point: Point, kind: str) -> Array:
    scores, weights = (
        deletion_scores(point, 0.5 if kind == "HC2" else 1.0),
        point.likelihood.weights,
    )
    alone = np.isnan(scores).any(axis=1)
    if alone.any():
        where = describe_rows(alone, point.likelihood.index)
        raise LeverageError(
            f"{kind} is undefined: the leverage is 1 in {where}, as for a level with a single row. "
            "Merge such levels, or use 'HC1'."
        )
    return (scores.T if weights is None else scores.T * weights) @ scores


def _corrected(
    middle: Array, request: Request, nobs: float, spent: float
) -> tuple[Array, float | None, list[str]]:
    """The scores' covariance for a small sample, any degrees of freedom for tests, and notes."""
    (kind, options), left = request, np.float64(nobs - spent)
    if kind == "cluster":
        counts = request.dependence.cluster_counts
        middle = middle * ((nobs - 1) / left if request.corrects_clusters else 1.0)
        df = float(min(counts) - 1) if options.get("df_correction", True) is not False else None
        clusters = " and ".join(f"{number:,}" for number in counts)
        return middle, df, [f"Standard errors allow for {clusters} clusters."]
    if kind == "HC1" or options.get("use_correction"):
        middle = middle * (nobs / left)
    if kind == "HAC":
        note = f"Standard errors allow for {options['maxlags']} lags ({options['kernel']} kernel)."
        return middle, None, [note]
    return middle, None, []


def _robust_middle(point: Point, request: Request) -> tuple[Array, float | None, list[str]]:
    """The covariance of the score, in the place of the information."""
    dependence = request.dependence
    if request.kind in ("HC2", "HC3"):
        point.prepare_leverages()
        return (
            point.across(_leveraged_middle, request.kind) + point.trusted_covariance(dependence),
            None,
            [],
        )
    middle = point.score_covariance(dependence, request.corrects_clusters)
    middle, df, notes = _corrected(middle, request, point.likelihood.nobs, point.spent(dependence))
    return middle + point.trusted_covariance(dependence), df, notes


def _without_negative_variances(middle: Array, bread: Array, kind: str) -> tuple[Array, list[str]]:
    """The sandwich; if it has a negative variance, with its negative directions set to 0."""
    sandwich = bread @ middle @ bread
    # The other types are sums of squares, in which a negative variance is a rounded 0.
    if kind not in ("cluster", "HAC") or (sandwich.diagonal() > -1e-8 * bread.diagonal()).all():
        return sandwich, []
    root = np.linalg.cholesky(bread)
    values, vectors = np.linalg.eigh(root.T @ middle @ root)
    note = (
        f"The {kind} covariance had negative variances, and its negative eigenvalues were set to "
        "0. There are too few clusters, or too many lags, to trust it."
    )
    warn(note)
    return (root @ vectors * np.maximum(values, 0.0)) @ (root @ vectors).T, [note]


def _vanishing_variances(sandwich: Array, bread: Array, kind: str) -> list[str]:
    if (sandwich.diagonal() > 1e-10 * bread.diagonal()).all():
        return []
    note = (
        f"Some {kind} standard errors are 0 up to rounding, as when a term only tells clusters or "
        "single rows apart. Do not use them; choose other groups or another covariance."
    )
    warn(note)
    return [note]


def sandwich_of_equations(
    scores: Array, weights: Array, inverse_slope: Array, request: Request, spent: float
) -> Covariance:
    """A^-1 M A^-T for the root of the sum of `scores`, in units of about one standard error."""
    middle = request.dependence.covariance(scores, weights, correct=request.corrects_clusters)
    middle, df, notes = _corrected(middle, request, weights.sum(), spent)
    unit = np.eye(len(middle))
    middle, repairs = _without_negative_variances(middle, unit, request.kind)
    notes += repairs + _vanishing_variances(middle, unit, request.kind)
    return Covariance(inverse_slope, middle, df, notes)


def _expected_information(point: Point, estimate: Estimate) -> tuple[Array, list[str]]:
    if estimate.restricted_llf is not None:
        raise ValueError("cov_type='expected' does not apply with reml=True; omit one of them.")
    information = point.information(expected=True).copy()
    if point.likelihood.family.exact_information:
        return information, []
    rest = slice(point.likelihood.slices[MEAN].stop, None)
    information[rest, rest] = point.information()[rest, rest]
    return information, ["Beyond the mean, the information is the observed one."]


def estimate_covariance(spec: Specification, estimate: Estimate, request: Request) -> Covariance:
    """(I + P)^-1 M (I + P)^-1, for the penalty's curvature P and the score's covariance M."""
    fit, active = estimate.fit, estimate.active
    point, rotation = fit.point, np.eye(len(active))
    if fit.effects is not None:
        likelihood = spec.unfitted.likelihood.restrict(active)
        point = point or marginal_point(likelihood, fit.coefficients[active], fit.effects)
    elif spec.likelihood.collinear:
        likelihood, rotation = spec.likelihood.restrict(active).orthogonalized()
        point = likelihood.at(np.linalg.solve(rotation, fit.coefficients[active]))
    elif point is None:
        point = spec.likelihood.restrict(active).at(fit.coefficients[active])
    information = point.information()
    notes: list[str] = []
    if request.kind == "expected":
        information, notes = _expected_information(point, estimate)
    elif estimate.restricted_information is not None:
        information = rotation.T @ estimate.restricted_information @ rotation
        if fit.status == outcome.BOUNDARY and cholesky(information) is None:
            information = point.definite_information(otherwise=OBSERVED)
    elif fit.converged and cholesky(information) is None:
        if fit.status == outcome.BOUNDARY:
            information = point.definite_information(otherwise=OBSERVED)
        elif estimate.penalty_curvature is not None:
            information = point.information(expected=True)
            notes = ["The observed information is indefinite here, so the expected one is used."]
    # Far along a drift the information is all but singular, which would cost the others digits.
    # The scores vanish there too, so that a sandwich would pass a limit off as precise.
    at_limit = _AT_LIMIT * point.tether_information() if fit.status == outcome.BOUNDARY else 0.0
    information, penalty = information + at_limit, estimate.penalty_curvature
    bread = invert_definite(
        information + (0.0 if penalty is None else rotation.T @ penalty @ rotation)
    )
    if bread is None or fit.status == outcome.UNBOUNDED:
        return Covariance(rotation, np.full_like(information, np.nan), None, [])
    matrix, df = bread if penalty is None else bread @ information @ bread, None
    if request.is_robust:
        middle, df, robust_notes = _robust_middle(point, request)
        matrix, repairs = _without_negative_variances(middle + at_limit, bread, request.kind)
        notes += robust_notes + repairs
        if fit.status != outcome.BOUNDARY:
            notes += _vanishing_variances(matrix, bread, request.kind)
    drifting = 0 if fit.suspects is None or fit.status != outcome.BOUNDARY else fit.suspects[active]
    for at in np.flatnonzero(point.likelihood.shared * drifting):
        # At its bound the shape's link is flat, which would pass for a tiny standard error.
        matrix[at], matrix[:, at] = 0.0, 0.0
        matrix[at, at] = 1 / point.score_products()[at, at]
    if fit.effects is not None and fit.effects.added_covariance is not None:
        matrix = matrix + fit.effects.added_covariance
    return Covariance(rotation, matrix, df, notes)
