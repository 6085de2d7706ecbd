"""The likelihood-ratio test of a fit against a restricted one."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..exceptions import warn
from ..fitting.outcome import Fit
from ..likelihood import Predictor
from ..tools.linalg import safe_inverse
from ..tools.parallel import numerics
from ..tools.typing import Array
from .fitted import Fitted


class ChiSquared(NamedTuple):
    """A test statistic with its p-value and its degrees of freedom."""

    statistic: float
    pvalue: float
    df: int


def refer(statistic: float, df: int) -> ChiSquared:
    if statistic < -1e-4:
        raise RuntimeError(
            "The restricted model fits better than the larger one, which is therefore at a local "
            "maximum. Refit the larger one with the restricted estimates as start_params."
        )
    statistic = float(np.maximum(statistic, 0.0))
    return ChiSquared(statistic, float(special.chdtrc(df, statistic)), df)


def to_efficient_scores(information: Array, tested: Array) -> Array:
    """The matrix that leads from all scores to those of the `tested`, given the others."""
    efficient = np.eye(len(tested))[tested]
    others = safe_inverse(information[np.ix_(~tested, ~tested)])
    efficient[:, ~tested] = -information[np.ix_(tested, ~tested)] @ others
    return efficient


def require_converged(fit: Fit) -> Fit:
    if not fit.converged:
        raise RuntimeError(f"A fit that this test needs did not converge ({fit.status}).")
    return fit


def restricted_llf(fitted: Fitted) -> float:
    require_converged(fitted.unpenalized if fitted.spec.effects else fitted.estimate.fit)
    return fitted.restricted_llf or 0.0


def warn_if_robust(fitted: Fitted) -> None:
    if fitted.request.is_robust:
        warn(
            f"This test trusts the likelihood and ignores the {fitted.request.kind} covariance; "
            "a Wald test uses it."
        )


def _contains(large: Predictor, small: Predictor) -> bool:
    """Whether `large` can reproduce every value of `small`."""
    design, targets = large.columns.block(slice(None)), small.columns.block(slice(None))
    offsets = [np.zeros(design.shape[1]) if p.offset is None else p.offset for p in (large, small)]
    if large.link != small.link:  # only a constant is the same under both
        if np.ptp(targets, axis=1).any() or np.ptp(offsets[1]) or offsets[0].any():
            return False
        offsets[1] = np.ones(design.shape[1])
    targets = np.vstack([targets, offsets[1] - offsets[0]]).T
    left = targets - design.T @ np.linalg.lstsq(design.T, targets, rcond=None)[0]
    return bool((np.linalg.norm(left, axis=0) <= 1e-6 * np.linalg.norm(targets, axis=0)).all())


def _require_same_effects(fitted: Fitted, restricted: Fitted) -> None:
    def outline(fit: Fitted) -> tuple[Any, ...]:
        dataset = fit.spec.dataset.select(fit.active)
        codes = {grouping.name: grouping.codes.tobytes() for grouping in dataset.groupings}
        return fit.spec.family.name, dataset.mean.names, set(dataset.curves), codes

    if (fitted.spec.effects or restricted.spec.effects) and outline(fitted) != outline(restricted):
        raise ValueError(
            "With absorb=, re() or s(), compare_lr_test needs two fits with the same family, mean "
            "and such terms, since their likelihoods are restricted. Use wald_test for other "
            "terms, and smooth_terms for these."
        )


def _require_comparable(fitted: Fitted, restricted: Fitted) -> None:
    _require_same_effects(fitted, restricted)
    family, other = fitted.spec.family, restricted.spec.family
    fitted.spec.require_distribution("compare_lr_test")
    shapes = [([p.name for p in f.further], f.known) for f in (family, other)]
    if other.name not in (family.name, family.nests and family.nests[0]) or shapes[0] != shapes[1]:
        raise ValueError(
            "compare_lr_test needs two fits of one family, with the same limits and kind of zero "
            "part, or a family and one that it nests; compare others by AIC."
        )
    dispersions = [
        fit.spec.dataset.split(fit.active)["disp"].tolist() for fit in (fitted, restricted)
    ]
    is_constant = dispersions[0] == fitted.spec.dataset.disp.constant_term != []
    if (
        other.name != family.name
        and family.nests
        and (dispersions[1] or (family.nests[1] and not is_constant))
    ):
        raise ValueError(
            f"Under family={other.name!r} the terms of a dispersion mean nothing, and the test has "
            "no known distribution. Compare fits whose dispersion is constant."
        )
    large, small = fitted.spec.likelihood, restricted.spec.likelihood
    weights = (
        np.array_equal(
            fitted.spec.dataset.options.get(name, 1), restricted.spec.dataset.options.get(name, 1)
        )
        for name in ("freq_weights", "var_weights", *family.known)
    )
    indexes = [r.spec.dataset.index for r in (fitted, restricted) if r.spec.dataset.rows.labelled]
    same_labels = len(indexes) < 2 or indexes[0].equals(indexes[1])
    if not (same_labels and np.array_equal(large.y, small.y) and all(weights)):
        raise ValueError(
            f"The fits are on different rows, responses or weights ({large.nrows:,} and "
            f"{small.nrows:,} rows). Drop incomplete rows first, and fit both to the rest."
        )
    pairs = (fit.likelihood.restrict(fit.active).predictors for fit in (fitted, restricted))
    if not all(map(_contains, *pairs)) or len(fitted.active) <= len(restricted.active):
        raise ValueError(
            "The restricted fit is not nested in this one with fewer parameters. Call the method "
            "on the larger fit, or compare the two by AIC or BIC."
        )


@numerics()
def compare_lr(fitted: Fitted, restricted: Fitted) -> ChiSquared:
    _require_comparable(fitted, restricted)
    warn_if_robust(fitted)
    df = len(fitted.active) - len(restricted.active)
    by_reml = [r.restricted_llf is not None for r in (fitted, restricted)]
    if not any(by_reml):
        large, small = (require_converged(r.unpenalized).value for r in (fitted, restricted))
        test, family = refer(2 * (large - small), df), fitted.spec.family
        if family.name == restricted.spec.family.name or not (family.nests and family.nests[1]):
            return test
        # Self and Liang: half of the time the estimate is on the boundary, and adds nothing.
        fewer = special.chdtrc(df - 1, test.statistic) if df > 1 else 0.0
        return test._replace(
            pvalue=(test.pvalue + float(fewer)) / 2 if test.statistic >= 1e-6 else 1.0
        )
    if not all(by_reml) or not np.array_equal(
        fitted.spec.dataset.designs["mean"], restricted.spec.dataset.designs["mean"]
    ):
        raise ValueError(
            "Restricted likelihoods compare only when both fits use REML and the same mean "
            "design. Refit both with reml=False."
        )
    return refer(2 * (restricted_llf(fitted) - restricted_llf(restricted)), df)
