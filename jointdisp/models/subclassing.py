"""What a caller's subclass of a model can count on: its __init__ runs, and its type lasts."""

import inspect
from typing import Any

import numpy as np
import pandas as pd

from ..design import Dataset
from ..design.dataset import PER_ROW_OPTIONS
from ..exceptions import warn
from ..families.base import Family
from ..storage.encoding import Captured
from .response_options import WRAPPING_OPTIONS

_MODEL_OPTIONS = {"df", "power", "trials", "family", "absorb", *WRAPPING_OPTIONS}
_LIKELIHOOD = ("loglike", "loglikeobs", "nloglike", "nloglikeobs", "score", "score_obs", "hessian")


def refuse_overrides(kind: type, base: type) -> None:
    for name in _LIKELIHOOD:
        if getattr(kind, name) is not getattr(base, name):
            raise TypeError(
                f"{kind.__name__} overrides {name}, which no fit calls: they work on the family's "
                "density itself. For a likelihood of your own, pass family=jdm.CustomFamily(...)."
            )


def _keywords(kind: Any) -> tuple[set[str], bool]:
    """The names that a class's __init__ takes, and whether it takes any other."""
    parameters = inspect.signature(kind.__init__).parameters.values()
    return {p.name for p in parameters}, any(p.kind is p.VAR_KEYWORD for p in parameters)


def pop_own_options(kind: type, base: type, options: dict[str, Any]) -> dict[str, Any]:
    """Take out those that only the subclass's __init__ names."""
    subclasses = (k for k in kind.__mro__[: kind.__mro__.index(base)] if "__init__" in vars(k))
    own = {name for k in subclasses for name in _keywords(k)[0] - _keywords(base)[0]}
    return {name: options.pop(name) for name in own - _MODEL_OPTIONS if name in options}


class Prepared:
    """A formula's data set, on its way through a subclass's __init__ as labelled arrays."""

    def __init__(self, dataset: Dataset, family: Family, options: dict[str, Any]) -> None:
        frames = {
            key: pd.DataFrame(dataset.designs[key], dataset.index, part.names)
            for key, part in dataset.parts.items()
        }
        self.dataset, self.exog = dataset, frames["mean"]
        self.endog = pd.Series(dataset.endog, dataset.index, name=dataset.endog_name)
        self.data = {p.name: frames[p.part] for p in family.further if p.part in frames}
        self.data |= {name: v.copy() for name, v in dataset.options.items() if name in options}
        self.data["exog_disp"] = frames["disp"]
        self.options = options | self.data
        self.originals = {
            k: v.copy() for k, v in self._all(self.endog, self.exog, self.data).items()
        }

    def _all(self, endog: Any, exog: Any, options: dict[str, Any]) -> dict[str, Any]:
        others = {name: options.get(name) for name in (*self.data, *PER_ROW_OPTIONS)}
        return {"endog": endog, "exog": exog} | {k: v for k, v in others.items() if v is not None}

    def initialize(self, model: Any, own: dict[str, Any]) -> None:
        names, takes_any = _keywords(type(model))
        given = {name: v for name, v in self.options.items() if takes_any or name in names}
        model._prepared = self
        model.__init__(self.endog, self.exog, **given, **own)

    def completed(self, options: dict[str, Any]) -> dict[str, Any]:
        """With whatever the subclass did not pass on."""
        return self.options | {name: v for name, v in options.items() if v is not None}

    def is_unchanged(self, endog: Any, exog: Any, options: dict[str, Any]) -> bool:
        """Otherwise the model is one of arrays, since the formula no longer describes it."""
        passed = self._all(endog, exog, options)
        return passed.keys() == self.originals.keys() and all(
            np.array_equal(values, self.originals[name]) for name, values in passed.items()
        )


def state(kind: type, attributes: dict[str, Any]) -> Captured:
    return Captured(kind.__name__, (kind, attributes), optional=True)


def blank_model(saved: Captured | None, built_in: type) -> Any:
    """An instance of the subclass if that can be had here, and otherwise of the built-in class."""
    try:
        kind, attributes = (built_in, {}) if saved is None else saved.value
    except ValueError as error:
        kind, attributes = built_in, {}
        warn(f"{error} Until then it is a {built_in.__name__}.")
    model: Any = object.__new__(kind)
    vars(model).update(attributes)
    return model
