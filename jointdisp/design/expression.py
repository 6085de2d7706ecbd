"""Running the Python code of a factor, with a memory for each stateful transform in it."""

import ast
import builtins
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy.builtins

from ..tools.patsy_internals import transform_class
from ..tools.typing import Array
from .smooths import smooth
from .transforms import TransformRefusal, apply_transform, learn_transform


class Labels(NamedTuple):
    """What C(...) returns in a formula."""

    data: Any
    contrast: Any
    levels: Any
    is_declared: bool = True
    """False for a column that holds labels of itself."""


class Unlearned(Exception):
    """A transform was called that has yet to learn from all partitions."""

    def __init__(self, number: int, function: Any, args: Any, kwargs: dict[str, Any]) -> None:
        self.number, self.function, self.call = number, function, (args, kwargs)


def _as_labels(data: Any, contrast: Any = None, levels: Any = None) -> Labels:
    inner = data if isinstance(data, Labels) else Labels(data, None, None)
    return Labels(
        inner.data,
        inner.contrast if contrast is None else contrast,
        inner.levels if levels is None else levels,
    )


BUILTINS = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
BUILTINS["C"] = _as_labels
_FALLBACKS = {"np": np, "pd": pd}


def is_builtin(name: str) -> bool:
    return name in BUILTINS or name in _FALLBACKS or hasattr(builtins, name)


class Expression:
    """Compiled code, with the caller's objects that it names."""

    def __init__(self, code: str, captured: Mapping[str, Any]) -> None:
        self._code, self._names = code, {**_FALLBACKS, **BUILTINS, **captured}
        tree = ast.parse(code, mode="eval")
        called = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
        named = [node for node in called if isinstance(node, ast.Name)]
        self._transforms: dict[str, Any] = {}
        for node in sorted(named, key=lambda node: node.col_offset):
            function = self._names.get(node.id)
            if node.id == "s" and not callable(function):
                function = smooth
            if transform_class(function) is not None:
                node.id = f"transform {len(self._transforms)}"
                self._transforms[node.id] = function
        try:
            self._compiled = compile(tree, "<formula>", "eval")
        except SyntaxError as error:
            raise ValueError(f"Cannot read the term {code!r}: {error.msg}. Correct it.") from None

    @property
    def transforms(self) -> list[Any]:
        return list(self._transforms.values())

    def run(
        self,
        inputs: Mapping[str, Any],
        memory: dict[int, dict[str, Any]],
        learn: bool,
        rows: Array | None,
    ) -> Any:
        """The value on `inputs`. With `learn`, the transforms fill `memory` from `rows`."""

        def transform(number: int, function: Any, /, *args: Any, **kwargs: Any) -> Any:
            if learn:
                if number in memory:
                    raise TransformRefusal(
                        "a stateful transform is called in a loop. Write out each call."
                    )
                memory[number] = learn_transform(function, args, kwargs, rows)
            elif number not in memory:
                raise Unlearned(number, function, args, kwargs)
            return apply_transform(function, memory[number], args, kwargs)

        names = {**self._names, **inputs}
        for number, (name, function) in enumerate(self._transforms.items()):
            names[name] = partial(transform, number, function)
        if "Q" not in inputs:
            names["Q"] = {**self._names, **inputs}.__getitem__
        try:
            with np.errstate(all="ignore"):
                return eval(self._compiled, names)
        except Unlearned:
            raise
        except TransformRefusal as error:
            raise ValueError(f"Cannot evaluate {self._code!r}: {error}") from None
        except Exception as error:
            raise ValueError(
                f"Cannot evaluate {self._code!r}: {error}. Check the term against its columns."
            ) from error
