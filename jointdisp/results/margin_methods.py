"""The documented entry point from any results to their marginal effects."""

from collections.abc import Mapping
from typing import Any

from ..inference.margins import marginal_effects
from ..inference.prediction import Coefficients
from .coefficients import CoefficientResults, in_memory
from .margins import MarginalEffects


class MarginMethods(CoefficientResults):
    """For results whose predictions follow from `_coefficients`."""

    _margin_notes: tuple[str, ...] = ()

    @property
    def _coefficients(self) -> Coefficients:
        raise NotImplementedError

    @in_memory
    def get_margeff(
        self,
        which: str = "mean",
        *,
        at: str | None = None,
        method: str = "dydx",
        dummy: bool = False,
        atexog: Mapping[Any, Any] | None = None,
        by: Any = None,
        count: bool = False,
    ) -> MarginalEffects:
        """The effect of each raw variable on a prediction, with delta-method standard errors.

        A variable moves in all the terms of both parts that it enters. A factor gets the
        difference of each level from the first.

        Parameters
        ----------
        which : {"mean", "sd", "var", "dispersion", "latent", "zero"}
            What is differentiated. statsmodels has `at` in this place, and its "overall" and
            "median" are read as that.
        at : {"overall", "mean", "median", "zero"}
            Average over the rows as they are, which is the default, or with numeric variables at
            their mean, their median or 0.
        method : {"dydx", "eyex", "dyex", "eydx"}
            "ey" takes the log of the prediction, and "ex" the log of the variable.
        dummy : bool
            Treat variables that are 0 or 1 as factors.
        atexog : dict, optional
            For some variables a value, or a list of values, to which they are set in every row.
        by : str, list of str or array_like, optional
            Columns, or a label for each row. Effects are averaged within each of their groups.
        count : bool
            Must be False. For whole steps of a variable, compare predictions.

        Examples
        --------
        >>> import numpy as np
        >>> import statsmodels.api as sm
        >>> import jointdisp as jdm
        >>> engel = sm.datasets.engel.load_pandas().data
        >>> result = jdm.from_formula("foodexp ~ np.log(income) | income", engel, "gamma").fit()
        >>> result.get_margeff(method="eyex").margeff.round(1).to_dict()
        {'income': 0.9}
        >>> result.get_margeff("sd", atexog={"income": [500, 1000]}).margeff.round(1).tolist()
        [0.1, 0.1]
        """
        if count:
            raise ValueError("count=True is not offered; compare predict() at x and at x + 1.")
        if which in ("overall", "median", "all") and at is None:
            which, at = "mean", which
        options = which, at or "overall", method, dummy, atexog, by
        margins = marginal_effects(self._coefficients, *options)
        return MarginalEffects(margins, self._reference_df, self._margin_notes)
