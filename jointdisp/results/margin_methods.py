"""The documented entry point from any results to their marginal effects."""

from ..inference import margins
from ..inference.prediction import Coefficients
from .coefficients import CoefficientResults, in_memory


class MarginMethods(CoefficientResults):
    """For results whose predictions follow from `_coefficients`."""

    _margin_notes: tuple[str, ...] = ()

    @property
    def _coefficients(self) -> Coefficients:
        raise NotImplementedError

    @in_memory
    def get_margeff(
        self, which: str = "mean", *, at: str = "overall", method: str = "dydx", dummy: bool = False
    ) -> margins.MarginalEffects:
        """The effect of each raw variable on a prediction, with delta-method standard errors.

        A variable moves in all the terms of both parts that it enters. A factor gets the
        difference of each level from the first.

        Parameters
        ----------
        which : {"mean", "dispersion", "var", "latent", "zero"}
        at : {"overall", "mean", "median"}
            Average over the rows as they are, or with numeric variables at their mean or median.
        method : {"dydx", "eyex", "dyex", "eydx"}
            "ey" takes the log of the prediction, and "ex" the log of the variable.
        dummy : bool
            Treat variables that are 0 or 1 as factors.

        Examples
        --------
        >>> import numpy as np
        >>> import statsmodels.api as sm
        >>> import jointdisp as jdm
        >>> engel = sm.datasets.engel.load_pandas().data
        >>> result = jdm.from_formula("foodexp ~ np.log(income) | income", engel, "gamma").fit()
        >>> result.get_margeff(method="eyex").margeff.round(1).to_dict()
        {'income': 0.9}
        """
        return margins.marginal_effects(
            self._coefficients, self._reference_df, which, at, method, dummy, self._margin_notes
        )
