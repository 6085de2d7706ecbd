"""What a fit returns, and what table packages see of it."""

import copy
import sys
from types import SimpleNamespace
from typing import Any

import pandas as pd
from statsmodels.base.model import LikelihoodResultsWrapper

# They print every entry of `params`, and have no hook in common: a dropped term would be a 0 with
# an error of nan, and in stargazer with three stars.
_TABLE_PACKAGES = ("statsmodels.iolib.summary2", "stargazer.", "maketables.")


class _Retained:
    """Results without their dropped parameters, and without statistics that cannot be had."""

    def __init__(self, results: Any) -> None:
        self._results, self._kept = results, results.selected.to_numpy()
        names, model = list(results.params.index[self._kept]), results.model
        data = SimpleNamespace(param_names=names)
        # summary_col looks up its info_dict by the name of the model's class.
        self.model = type(type(model).__name__, (SimpleNamespace,), {})(
            data=data, exog_names=names, endog_names=model.endog_names
        )

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        return self._results.conf_int(alpha)[self._kept]

    def __getattr__(self, name: str) -> Any:
        if name in ("params", "bse", "tvalues", "pvalues"):
            return getattr(self._results, name)[self._kept].rename_axis(None)
        if name == "resid":  # one residual standard error would misdescribe a varying dispersion
            raise AttributeError(name)
        try:
            return getattr(self._results, name)
        except ValueError as error:
            raise AttributeError(name) from error


class ResultsWrapper(LikelihoodResultsWrapper):
    """The wrapper that table packages look for. The results carry their own labels."""

    _wrap_attrs: dict[str, Any] = {}
    _wrap_methods: dict[str, Any] = {}

    def __getattribute__(self, name: str) -> Any:
        if name.startswith("__") or name == "_results":
            return object.__getattribute__(self, name)
        results, asker = object.__getattribute__(self, "_results"), sys._getframe(1).f_globals
        is_for_table = str(asker.get("__name__")).startswith(_TABLE_PACKAGES)
        return getattr(_Retained(results) if is_for_table else results, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name.startswith("__") or name == "_results":
            object.__setattr__(self, name, value)
        else:
            setattr(self._results, name, value)

    def __reduce__(self) -> Any:
        return self._results.__reduce__()

    def __copy__(self) -> Any:
        return copy.copy(self._results)

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return copy.deepcopy(self._results, memo)

    def __repr__(self) -> str:
        return f"<{type(self._results).__name__} for {self.model.endog_names!r}; see summary()>"
