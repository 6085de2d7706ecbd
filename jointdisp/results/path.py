"""The steps of a selection, as labelled tables."""

import numpy as np
import pandas as pd

from ..fitting.maximum_likelihood import MaximumLikelihood
from ..inference.fitted import Fitted
from ..selection.path import Path
from ..tools.parallel import numerics


@numerics()
def labelled_path(fitted: Fitted) -> Path | None:
    spec, estimate, estimator = fitted.spec, fitted.estimate, fitted.estimator
    if isinstance(estimator, MaximumLikelihood):
        return None
    rows = [spec.to_params(step.coefficients) for step in estimate.steps]
    params = pd.DataFrame(np.reshape(rows, (-1, len(spec.names))), columns=pd.Index(spec.names))
    params = params.loc[:, ~spec.dataset.is_curve]
    table = pd.DataFrame([step.row for step in estimate.steps])
    return Path(params, table, estimate.chosen_step, estimator.criterion, estimate.stop_reason)
