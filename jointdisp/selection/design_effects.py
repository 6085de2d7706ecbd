"""Design effects: how much more a term's score varies than the model says.

The likelihood ratio of a useless term is its design effect times a chi-squared (Rao and Scott), so
a criterion must charge that multiple of its price (Lumley and Scott).
"""

from collections.abc import Callable

import numpy as np

from ..likelihood import MEAN, Point
from ..likelihood.dependence import Dependence
from ..tools.linalg import make_definite, safe_inverse, submatrix
from ..tools.typing import Array
from .terms import Terms

# Under a normal model, the variance of a squared standardized score: for the mean, and for log phi.
_SQUARE_VARIANCES = (2.0, 14.0)
# An estimate counts once it is this many standard errors above 1: a part's, and a term's own.
# Otherwise its noise would raise the prices of a true model, and lose real terms.
_PART_EVIDENCE, _OWN_EVIDENCE = 1.0, 2.0
# With fewer, a design effect has a standard error of about half its size.
_FEWEST_CLUSTERS = 10


def require_enough_clusters(dependence: Dependence, purpose: str, needed: int = 0) -> None:
    if counts := dependence.cluster_counts:
        fewest, needed = min(counts), max(needed, _FEWEST_CLUSTERS)
        if fewest < needed:
            raise ValueError(
                f"groups has {fewest} clusters, too few to estimate design effects: {purpose} "
                f"needs at least {needed}. Use finer clusters, or a term for these."
            )


def _whitening(point: Point, terms: Terms, active: Array) -> Callable[[Array], Array]:
    """From rows' scores to the efficient ones for every term, given the other `active` ones.

    Under the model, the sums of a term's columns are then uncorrelated with a variance of 1.
    """
    expected = point.likelihood.family.exact_mean_information
    cross = point.information_rows(active, expected)
    covariance = safe_inverse(cross[:, active])
    projection, diagonal = covariance @ cross, point.information_diagonal(expected)
    variances = diagonal - (cross * projection).sum(axis=0)
    repeats_the_model = variances <= 1e-10 * np.abs(diagonal)
    variances[repeats_the_model], variances[active] = np.inf, covariance.diagonal()
    roots = []
    for _, columns in terms.wide():
        if columns[0] in active:
            block = submatrix(covariance, active.searchsorted(columns))
        else:
            block = point.information(columns, expected)
            block = block - cross[:, columns].T @ projection[:, columns]
        roots.append((columns, np.linalg.cholesky(safe_inverse(make_definite(block, 1e-10)))))
        variances[columns] = 1.0

    def whitened(scores: Array) -> Array:
        inside = scores[:, active]
        scores = scores - inside @ projection
        scores[:, active] = inside @ covariance
        for columns, root in roots:
            scores[:, columns] = scores[:, columns] @ root
        return scores / np.sqrt(variances)

    return whitened


def _part_sums(point: Point) -> Array:
    sums = np.zeros((3, len(point.likelihood.slices)))
    for block in point.blocks():
        for at, score in enumerate(block.terms.gradient[: sums.shape[1]]):
            informations = (point.own_information(block, at, kind) for kind in (True, False))
            sums[:, at] += [block.weighted(values).sum() for values in (score**2, *informations)]
    return sums


def _part_effects(point: Point) -> tuple[Array, Array]:
    """For each coefficient: its part's squared score over its information, and a correction.

    The correction is for families whose expected information is only a stand-in.
    """
    likelihood = point.likelihood
    sums = point.across(_part_sums)
    squares, expected, observed = np.repeat(sums, likelihood.widths, axis=1)
    corrections = np.ones(likelihood.size)
    if not likelihood.family.exact_mean_information:
        expected = np.where(observed > 0, observed, expected)
    elif not likelihood.family.exact_information:
        rest = slice(likelihood.slices[MEAN].stop, None)
        corrections[rest] = np.clip(expected / observed, 0.5, 2.0)[rest]
    return np.nan_to_num(squares / expected, nan=1.0), np.nan_to_num(corrections, nan=1.0)


def design_effects(point: Point, terms: Terms, active: Array) -> Array:
    """One for each coefficient, from the fit of the `active` coefficients.

    A term's own estimate is too small just where an outlier makes the term look useful, so its
    part's is used where that is larger. Clusters or lags multiply either.
    """
    likelihood, whitened = point.likelihood, _whitening(point, terms, active)

    def by_term(dependence: Dependence) -> Array:
        if point.sums_whole:
            variances = whitened(whitened(point.score_covariance(dependence)).T).diagonal()
        else:
            scores, further = map(whitened, point.score_sources(dependence))
            variances = dependence.covariance(scores, likelihood.weights, diagonal=True)
            variances += (further**2).sum(axis=0)
        averages = np.append(terms.total(variances) / terms.widths, np.nan)
        return np.where(terms.owner < 0, variances, averages[terms.owner])

    own, (pooled, corrections) = by_term(Dependence()), _part_effects(point)
    in_mean = np.arange(likelihood.size) < likelihood.slices[MEAN].stop
    error = np.sqrt(np.where(in_mean, *_SQUARE_VARIANCES) / likelihood.nobs)
    # A quasi-likelihood says nothing of the variance, so its prices may also fall.
    least = pooled if likelihood.family.is_quasi else np.ones(likelihood.size)
    effects = least
    # A normal covariate triples the variance of a term's own estimate.
    for estimate, margin in (pooled, _PART_EVIDENCE), (own, _OWN_EVIDENCE * np.sqrt(3)):
        estimate = estimate * corrections
        effects = np.where(
            estimate > least * (1 + margin * error), np.maximum(effects, estimate), effects
        )
    if not likelihood.dependence.is_independent:
        effects *= np.where(own > 0, by_term(likelihood.dependence) / own, 1.0)
    return np.maximum(effects, least)
