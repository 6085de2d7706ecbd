"""Stateful transforms that learn from all partitions just what they would learn in memory."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from ..tools.moments import Moments
from ..tools.order_statistics import quantiles
from ..tools.partitions import Partitions
from ..tools.typing import Array
from .expression import Unlearned
from .factors import Factor
from .learning import require_finite_inputs
from .reading import Reader, is_taught
from .transforms import inputs_and_rest, kind_of, known_rows, learn_transform

_BOUNDS = ("lower_bound", "upper_bound")
_POSITIONAL = {
    "bs": ("df", "knots", "degree", "include_intercept", *_BOUNDS),
    "cr": ("df", "knots", *_BOUNDS, "constraints"),
    "cc": ("df", "knots", *_BOUNDS, "constraints"),
}


class _Lesson(NamedTuple):
    """The first transform in a factor that has yet to learn."""

    number: int
    kind: str
    options: dict[str, Any]
    inputs: list[Any]
    """On the rows where all are known; or their moments."""


def _lessons(
    reader: Reader, codes: list[str], numbered: tuple[int, pd.DataFrame]
) -> dict[str, _Lesson]:
    sample, found = reader.read(numbered[1]).sample, {}
    for code in codes if len(sample.index) else ():
        require_finite_inputs(reader.factors[code], sample)
        try:
            reader.factors[code].run(sample.variables, sample.index)
        except Unlearned as unlearned:
            kind = str(kind_of(unlearned.function))
            inputs, rest, keywords = inputs_and_rest(kind, *unlearned.call)
            options = dict(zip(_POSITIONAL.get(kind, ()), rest, strict=False)) | keywords
            known = known_rows(inputs)
            values = [np.asarray(x, dtype=float)[known] for x in inputs]
            found[code] = _Lesson(unlearned.number, kind, options, values)
    return found


def _summarized(lessons: Mapping[str, _Lesson]) -> dict[str, _Lesson]:
    return {c: v._replace(inputs=list(map(Moments.of, v.inputs))) for c, v in lessons.items()}


def _pooled(first: dict[str, _Lesson], second: dict[str, _Lesson]) -> dict[str, _Lesson]:
    both = first.keys() & second.keys()
    sums = {
        c: [a + b for a, b in zip(first[c].inputs, second[c].inputs, strict=True)] for c in both
    }
    return first | second | {code: first[code]._replace(inputs=sums[code]) for code in both}


def _inputs(code: str, lessons: Mapping[str, _Lesson]) -> list[Array] | None:
    return lessons[code].inputs if code in lessons and len(lessons[code].inputs[0]) else None


def _within(low: float, high: float, inputs: list[Array]) -> Array:
    return inputs[0][(inputs[0] >= low) & (inputs[0] <= high)]


def _basis_moments(kind: str, learned: dict[str, Any], inputs: list[Array]) -> Moments:
    return Moments.of(np.asarray(getattr(patsy, kind)(*inputs, **learned)))


def _knots(lesson: _Lesson, inputs: Partitions) -> Array:
    """Patsy's: quantiles of all values for bs, and otherwise of the distinct ones in bounds."""
    options, ends = lesson.options, [-np.inf, np.inf]
    if lesson.kind == "bs":
        count = options["df"] - options.get("degree", 3) - bool(options.get("include_intercept"))
    else:
        constraints = options.get("constraints")
        count = options["df"] - 2 + (lesson.kind == "cc")
        count += 0 if constraints is None else len(np.atleast_2d(constraints))
        ends = [
            e if options.get(n) is None else options[n] for n, e in zip(_BOUNDS, ends, strict=True)
        ]
    shares = np.linspace(0, 1, max(count, 0) + 2)[1:-1]
    return quantiles(inputs.map(partial(_within, ends[0], ends[1])), shares, lesson.kind != "bs")


def _learned(lesson: _Lesson, inputs: Partitions) -> dict[str, Any]:
    (_, kind, options, (x, *_)), function = lesson, getattr(patsy, lesson.kind)
    if not x.count:
        raise ValueError(f"the input of {kind} is NaN in every row")
    if kind == "center":
        return {"mean": x.mean}
    if kind == "standardize":
        return {"mean": x.mean, "squares": x.squares, "count": x.count}
    if options.get("df") is not None and options.get("knots") is None:
        options = options | {"knots": _knots(lesson, inputs)}
    ends = tuple(np.array([each.low, each.high]) for each in lesson.inputs)
    learned = learn_transform(function, ends, options, None)
    if isinstance(options.get("constraints"), str):  # "center"
        free = partial(_basis_moments, kind, learned | {"constraints": None})
        learned["constraints"] = inputs.total(free).mean[None]
    return learned


def _require_own_transforms(factor: Factor) -> None:
    if None in map(kind_of, factor.expression.transforms):
        raise ValueError(
            f"{factor.code!r} has a stateful transform that cannot learn from a Dask DataFrame. "
            "Use center, standardize, bs, cr, cc or te, or compute its values as a column."
        )


def teach_transforms(reader: Reader, frames: Partitions) -> None:
    """Each round teaches the innermost transform that is left in every factor."""
    while codes := [code for code, factor in reader.factors.items() if not is_taught(factor)]:
        for code in codes:
            _require_own_transforms(reader.factors[code])
        lessons = frames.map(partial(_lessons, reader, codes))
        if not (summaries := lessons.total(_summarized, _pooled)):
            return
        learned = {}
        for code, lesson in summaries.items():
            try:
                learned[code] = _learned(lesson, lessons.map(partial(_inputs, code)))
            except ValueError as error:
                raise ValueError(f"Cannot evaluate {code!r}: {error}. Correct that term.") from None
        for code, lesson in summaries.items():
            reader.factors[code].transforms[lesson.number] = learned[code]
