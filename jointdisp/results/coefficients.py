"""What all results share: labelled estimates, Wald inference and saving."""

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, wraps
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.base.model import LikelihoodModelResults

from ..design import Dataset
from ..inference import wald
from ..inference.pairwise import pairwise_tests
from ..storage import files
from ..tools.linalg import Factored
from ..tools.tables import FrameSummary, Summary
from ..tools.typing import Array
from .refusals import refusing
from .saving import Saveable

Method = TypeVar("Method", bound=Callable[..., Any])


@refusing(
    {
        "bic_deviance": "the deviance does not judge a model of the dispersion. Use bic.",
        "family": "statsmodels' families have a constant scale. Use model.family for its name.",
        "fit_history": "iterates are not kept. Use mle_retvals, or path after a selection.",
        "get_nlfun": "statsmodels leaves it unfinished. Use get_margeff, or bootstrap().params.",
        "initialize": "results do not change once made. Use model.fit() for new ones.",
        "llf_scaled": "each row has its own fitted dispersion. Use llf, or model.loglike(params).",
        "plot_ceres_residuals": "it refits a GLM. Use plot_partial_residuals, or s(x) as a term.",
        "resid_anscombe resid_anscombe_scaled resid_anscombe_unscaled": (
            "it is only roughly normal, and in few families. Use resid_quantile()."
        ),
    }
)
class CoefficientResults(Saveable, LikelihoodModelResults):
    """Estimates of which some may be dropped: those are exactly 0, with a NaN standard error.

    `covariance` is that of the retained parameters, whose ascending positions are `active`.
    A subclass sets `_kind`, and has `_state`, `_from_state` (which wraps) and `remove_data`.
    """

    def __init__(
        self,
        model: Any,
        dataset: Dataset,
        names: Sequence[str],
        params: Array,
        active: Array,
        covariance: Array | Factored,
        nobs: float,
        use_t: bool | None = None,
    ) -> None:
        self.model, self._dataset, self.scale = model, dataset, 1.0
        self.params = pd.Series(params, index=pd.Index(names))
        if not isinstance(covariance, Factored):
            covariance = Factored(np.eye(len(active)), covariance)
        self._active, self._covariance = active, covariance
        self.nobs, self.df_resid = nobs, nobs - len(active)
        self.df_resid_inference = self.df_resid
        self.k_constant = int(bool(dataset.mean.constant_term))
        self._use_t = bool(use_t)

    def _labelled(self, values: Array) -> pd.Series:
        return pd.Series(values, index=self.params.index)

    @property
    def _reference_df(self) -> float:
        return self.df_resid_inference if self.use_t else np.inf

    @property
    def selected(self) -> pd.Series:
        """Whether each parameter was retained."""
        return self._labelled(np.isin(np.arange(len(self.params)), self._active))

    @property
    def params_mean(self) -> pd.Series:
        """The coefficients of the mean."""
        return self.params.iloc[: len(self._dataset.mean)].copy()

    @property
    def params_disp(self) -> pd.Series:
        """The coefficients of the dispersion, without the prefix "disp."."""
        values = self.params.to_numpy()[self._dataset.slices["disp"]]
        return pd.Series(values, index=self._dataset.disp.names[: len(values)], copy=True)

    @cached_property
    def bse(self) -> pd.Series:
        """Standard errors; NaN for dropped parameters."""
        errors = np.full(len(self.params), np.nan)
        errors[self._active] = np.sqrt(self._covariance.variances())
        return self._labelled(errors)

    @property
    def tvalues(self) -> pd.Series:
        """Each estimate over its standard error."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of `tvalues`."""
        size, df = -np.abs(self.tvalues.to_numpy()), self._reference_df
        return self._labelled(2 * (special.ndtr(size) if df == np.inf else special.stdtr(df, size)))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals at the level 1 - alpha, in the columns 0 and 1."""
        margin = wald.critical_value(alpha, self._reference_df) * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        matrix = np.full((len(self.params),) * 2, np.nan)
        matrix[np.ix_(self._active, self._active)] = self._covariance.matrix()
        return pd.DataFrame(matrix, index=self.params.index, columns=self.params.index)

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """The covariance of the estimates, with NaN for dropped parameters.

        With `r_matrix`, that of linear combinations: ``r_matrix @ V @ other.T``. With `column`,
        that of the parameters with those names or positions.
        """
        if column is not None and r_matrix is not None or other is not None and r_matrix is None:
            raise ValueError("Pass column alone, or r_matrix with or without other.")
        full = self.normalized_cov_params * (1.0 if scale is None else scale)
        if cov_p is not None:
            full = pd.DataFrame(np.asarray(cov_p), index=full.index, columns=full.columns)
        if column is not None:
            by_name = np.asarray(column).dtype.kind in "OU"
            return (full.loc if by_name else full.iloc)[column, column]
        if r_matrix is None:
            return full
        left = np.asarray(r_matrix, dtype=float)
        right = left if other is None else np.asarray(other, dtype=float)
        unknown = (left != 0) @ full.isna().to_numpy() @ (right != 0).T
        return np.where(unknown, np.nan, left @ np.nan_to_num(full.to_numpy()) @ right.T)

    def _estimates(self, cov_p: Any = None) -> wald.Estimates:
        covariance = self._covariance
        if cov_p is not None:
            given = np.asarray(cov_p)[np.ix_(self._active, self._active)]
            covariance = Factored(np.eye(len(given)), given)
        return wald.Estimates(self.params, self._active, covariance, self.df_resid_inference)

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test linear hypotheses one by one, such as ``"x1 = x2, disp.z1 = 0"``."""
        return wald.t_test(self._estimates(cov_p), r_matrix, self.use_t if use_t is None else use_t)

    def wald_test(
        self, r_matrix: Any, cov_p: Any = None, *, use_f: bool | None = None, scalar: bool = True
    ) -> Any:
        """Test linear hypotheses jointly, such as ``"x1 = 0, disp.x1 = 0"``."""
        use_f = self.use_t if use_f is None else use_f
        return wald.wald_test(self._estimates(cov_p), r_matrix, use_f, scalar)

    def f_test(self, r_matrix: Any, cov_p: Any = None) -> Any:
        """`wald_test` referred to the F distribution."""
        return self.wald_test(r_matrix, cov_p, use_f=True)

    @property
    def _tested_terms(self) -> Mapping[str, list[int]]:
        return self._dataset.terms

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> Any:
        """A Wald test for each retained term of both parts.

        `combine_terms` adds a joint test of all terms, in either part, that contain a given word.
        """
        options = skip_single, extra_constraints or [], combine_terms or []
        return wald.term_tests(self._estimates(), self._tested_terms, self.use_t, *options)

    def t_test_pairwise(
        self, term_name: str, method: Any = "hs", alpha: float = 0.05, factor_labels: Any = None
    ) -> Any:
        """Compare all pairs of a factor's levels, with p-values corrected for their number.

        Parameters
        ----------
        term_name : str
            A factor of any part, such as "region" or "disp.region". If it is also in an
            interaction, the levels are compared where the other variables' columns are 0.
        method : str or list of str
            Those of statsmodels' `multipletests`; "hs" is Holm and Sidak's.
        alpha : float
            For the corrected tests.
        factor_labels : sequence of str, optional
            In place of the levels.

        Returns
        -------
        statsmodels' MultiCompResult
            Its `result_frame` has a row for each pair.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import jointdisp as jdm
        >>> firms = sm.datasets.grunfeld.load_pandas().data[:60]
        >>> result = jdm.from_formula("invest ~ value + firm | firm", firms).fit()
        >>> result.t_test_pairwise("disp.firm").result_frame.index[0]
        'General Motors-General Electric'
        """
        options = method, alpha, factor_labels
        return pairwise_tests(self._estimates(), self._dataset, term_name, self.use_t, *options)

    def summary(self, *arguments: Any, **options: Any) -> Summary:
        raise NotImplementedError

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> FrameSummary:
        """A summary whose ``tables[1]`` is a DataFrame of the retained parameters of all parts."""
        if xname is not None and len(xname) != len(self.params):
            raise ValueError(f"xname needs a name for each of the {len(self.params)} parameters.")
        letter, interval = "t" if self.use_t else "z", self.conf_int(alpha)
        columns = {"Coef.": self.params, "Std.Err.": self.bse, letter: self.tvalues}
        columns |= {f"P>|{letter}|": self.pvalues}
        columns |= {f"[{alpha / 2:g}": interval[0], f"{1 - alpha / 2:g}]": interval[1]}
        table = pd.DataFrame(columns).set_axis(self.params.index if xname is None else list(xname))
        return FrameSummary(
            self.summary(yname, title=title), table.iloc[self._active], float_format
        )

    @property
    def endog(self) -> Array:
        """That of the model."""
        return self.model.endog

    @property
    def exog(self) -> Array:
        """The design of the mean."""
        return self.model.exog

    @property
    def resid_response(self) -> pd.Series:
        """The same as `resid`."""
        return self.resid

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Write the results to a path or an open file; a path is replaced whole or not at all.

        With `remove_data`, the file holds no row of the data; these results keep theirs.
        """
        results = self
        if remove_data:
            results = copy.copy(self)
            results.remove_data()
        files.save(results, fname)

    @classmethod
    def load(cls, fname: Any) -> Any:
        """Read saved results. The file is a pickle, so open only files that you trust."""
        return files.load(fname)


def in_memory(method: Method) -> Method:
    """Marks a method of results that is refused, by its name, for the rows of a Dask frame."""

    @wraps(method)
    def guarded(self: CoefficientResults, *arguments: Any, **options: Any) -> Any:
        self._dataset.refuse_sharded(method.__name__)
        return method(self, *arguments, **options)

    return cast(Method, guarded)
