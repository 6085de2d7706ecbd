"""The deviance and Pearson's statistic, as a GLM reports them."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from ..tools.parallel import numerics
from .prediction import Coefficients, log_dispersions, on_shard

Residuals = Callable[[Coefficients], pd.Series]


def _own_sum(residuals: Residuals, coefficients: Coefficients) -> float:
    spec, positions, values = coefficients[:3]
    likelihood, squares = (
        spec.likelihood.restrict(positions),
        residuals(coefficients).to_numpy() ** 2,
    )
    if spec.family.is_exponential:
        squares = squares * np.exp(log_dispersions(likelihood, values))
    return float(squares.sum() if likelihood.weights is None else squares @ likelihood.weights)


@numerics()
def sum_of_squares(residuals: Residuals, coefficients: Coefficients) -> float:
    """Of residuals that are scaled by each row's dispersion; for a GLM's families, without it."""
    if (rows := coefficients.spec.dataset.sharded) is None:
        return _own_sum(residuals, coefficients)
    return rows.shards.total(on_shard(partial(_own_sum, residuals), coefficients))
