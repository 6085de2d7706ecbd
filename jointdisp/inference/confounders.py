"""Double selection (Belloni, Chernozhukov and Hansen), in either part.

A control that selection drops biases a target only if it also predicts that target. So the controls
that do are put back.
"""

from dataclasses import replace

import numpy as np

from ..design.scaled_columns import Columns
from ..families.links import IDENTITY, LOG
from ..families.normal import Normal
from ..fitting.maximum_likelihood import MaximumLikelihood
from ..likelihood import Likelihood, Point, Predictor
from ..likelihood.marginal_point import point_at
from ..selection.smooth_l0 import SmoothL0
from ..selection.terms import Terms
from ..tools.typing import Array
from .fitted import Fitted


def _row_weights(point: Point, part: int) -> Array:
    """Each row's information on the linear predictor of a part."""
    pieces = []
    for block in point.blocks():
        bend = block.locals[part].bend
        pieces.append(point.own_information(block, part) * (1.0 if bend is None else bend.slope**2))
    weights = np.concatenate(pieces)
    # Rows at a limit have none, which a weighted regression cannot take.
    return np.maximum(weights / weights.mean(), 1e-8)


def _predictors_of(
    target: int, likelihood: Likelihood, part: int, weights: Array, terms: Terms
) -> Array:
    """The coefficients of a part whose columns predict the target's, by weighted least squares."""
    own, some = likelihood.parts[part]
    columns = own.columns
    others = np.flatnonzero(np.arange(some.start, some.stop) != target)
    y = columns.select(np.array([target - some.start])).block(slice(None))[0]
    ones = Columns.raw(np.ones((likelihood.nrows, 1)), intercept=0)
    predictors = (
        Predictor("mean", columns.select(others), IDENTITY, IDENTITY, blocks=own.blocks),
        Predictor("disp", ones, LOG, LOG, shift=-np.log(weights)),
    )
    family = Normal()
    regression = replace(
        likelihood,
        family=family,
        predictors=predictors,
        known=(),
        y=y,
        response=family.prepare(y),
        tether=0.0,
    )
    controls = terms.with_owners(np.append(terms.owner[some][others], -1))[0]
    controls = replace(controls, part=np.zeros_like(controls.part))
    active = SmoothL0(controls, "ebic")(regression).active
    return some.start + others[active[:-1]]


def with_confounders(fitted: Fitted, targets: Array) -> Array:
    """The `targets`, the coefficients that EBIC selects beside them, and those that predict them.

    The first selection is left out: the noise that BIC admits would cost some 4 points of coverage.
    """
    likelihood, estimator = fitted.likelihood, fitted.estimator
    if isinstance(estimator, MaximumLikelihood):
        return fitted.active
    terms = estimator.terms
    protected = terms.completed(np.isin(np.arange(len(terms)), terms.owner[targets]))
    terms = terms.with_owners(np.where(np.append(protected, True)[terms.owner], -1, terms.owner))[0]
    outcome = SmoothL0(terms, "ebic", robust=estimator.robust)(likelihood)
    if not outcome.fit.converged:
        raise RuntimeError(
            f"No model with these targets has a maximum ({outcome.fit.status}). Merge their rare "
            "levels, or name fewer targets."
        )
    fit, found = outcome.fit, [outcome.active]
    point = point_at(likelihood.restrict(found[0]), fit.coefficients[found[0]], fit.effects)
    for part, some in enumerate(likelihood.slices):
        own = targets[(targets >= some.start) & (targets < some.stop)]
        if len(own) and (terms.owner[some] >= 0).any():
            weights = _row_weights(point, part)
            found += [_predictors_of(target, likelihood, part, weights, terms) for target in own]
    return np.unique(np.concatenate(found))
