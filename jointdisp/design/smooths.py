"""The term s(x): a natural cubic spline, as the column x and the columns of a *curve*.

The curve's basis is Demmler and Reinsch's. In the training rows its columns are orthonormal, and
orthogonal to a straight line, and the integral of f''^2 is a weighted sum of squared coefficients.
"""

from __future__ import annotations

import ast
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import patsy
from scipy import linalg
from scipy.interpolate import BSpline

from ..tools.limits import MAX_SMOOTH_KNOTS
from ..tools.typing import Array
from .algebra import Term
from .transforms import TransformRefusal

if TYPE_CHECKING:
    from .part import Part

CURVE = "[curve]"
_KNOTS, _FEWEST_KNOTS, _FEWEST_VALUES = 10, 4, 5


def _bends(knots: Array, x: Array) -> Array:
    """For each inner knot, the function whose second derivative is a hat there."""
    hats = BSpline(np.r_[0.0, knots, 1.0], np.eye(len(knots))[:, 1:-1], 1)
    inside, bends = np.clip(x, 0, 1), hats.antiderivative(2)
    values = bends(inside)
    if (above := x > 1).any():  # below 0 the value and the slope are both 0
        values[above] += np.outer(x[above] - 1, bends(1.0, nu=1))
    return values


def _knot_count(k: Any, distinct: int) -> int:
    if distinct < _FEWEST_VALUES:
        raise TransformRefusal(
            f"the variable has {distinct} distinct values, and a smooth needs {_FEWEST_VALUES}. "
            "Use it as it is, or as a factor with C()."
        )
    most = min(distinct, MAX_SMOOTH_KNOTS)
    if k is not None and not (isinstance(k, int | np.integer) and _FEWEST_KNOTS <= k <= most):
        raise TransformRefusal(
            f"k is the number of knots, from {_FEWEST_KNOTS} to the limit of {MAX_SMOOTH_KNOTS}, "
            f"and no more than the {distinct:,} distinct values. Change it, or omit it."
        )
    return min(_KNOTS, distinct) if k is None else int(k)


def _numbers(x: Any, others: tuple[Any, ...]) -> Array:
    if others or np.ndim(x) != 1 or np.asarray(x).dtype.kind not in "fiub":
        raise TransformRefusal(
            "a smooth takes one numeric variable, as in s(age) or s(age, k=20). For a factor's "
            "random intercepts, write re(g)."
        )
    return np.asarray(x, dtype=float)


class _Smooth:
    """A stateful transform in patsy's sense. Its fields are saved."""

    def memorize_chunk(self, x: Any, *others: Any, k: Any = None) -> None:
        x = _numbers(x, others)
        distinct = np.unique(x := x[np.isfinite(x)])
        shares = np.linspace(0, 1, _knot_count(k, len(distinct)))
        self.origin, self.span = float(distinct[0]), float(np.ptp(distinct))
        self.knots = np.quantile((distinct - self.origin) / self.span, shares)
        x, gaps = (x - self.origin) / self.span, np.diff(self.knots)
        beside = np.diag(gaps[1:-1] / 6, 1)
        root = linalg.cholesky(np.diag(gaps[:-1] + gaps[1:]) / 3 + beside + beside.T)
        columns = np.column_stack([np.ones(len(x)), x, _bends(self.knots, x)])
        triangle = np.linalg.qr(columns, mode="r") / np.sqrt(len(x))
        # The coefficients that this matrix maps from have their squared length as their roughness.
        unit = linalg.inv(root)
        _, sizes, directions = linalg.svd(triangle[2:, 2:] @ unit)
        # With very uneven knots, the roughest directions are lost in the rounding of the others.
        usable = sizes > 1e-7 * sizes[0]
        self.rotation = unit @ directions[usable].T / sizes[usable]
        self.trend = linalg.solve(triangle[:2, :2], triangle[:2, 2:]) @ self.rotation
        self.roughness = (sizes[0] / sizes[usable]) ** 2

    def memorize_finish(self) -> None:
        """Nothing: all rows come in one chunk."""

    def transform(self, x: Any, *others: Any, k: Any = None) -> Array:
        x = _numbers(x, others)
        scaled = (x - self.origin) / self.span
        line = self.trend[0] + np.outer(scaled, self.trend[1])
        return np.column_stack([x, _bends(self.knots, scaled) @ self.rotation - line])


smooth = patsy.stateful_transform(_Smooth)


def smooth_codes(terms: Iterable[Term], environment: Mapping[str, Any]) -> list[str]:
    """The terms s(...), which must stand alone."""
    found = []
    for term in () if callable(environment.get("s")) else terms:
        for code in (code for code in term if "s(" in code):
            tree = ast.parse(code, mode="eval").body
            calls = [n for n in ast.walk(tree) if getattr(getattr(n, "func", 0), "id", 0) == "s"]
            if calls and (len(term) > 1 or calls != [tree]):
                raise ValueError(
                    f"In {':'.join(term)!r}, s() is not a term of its own. For a curve within an "
                    "interaction or an expression, use cr(x, df=4, constraints='center')."
                )
            found += [code] * len(calls)
    return found


def argument(code: str) -> str:
    """The x of s(x, k=20)."""
    call: Any = ast.parse(code, mode="eval").body
    return ast.unparse(call.args[0] if call.args else call.keywords[0].value)


def with_curves(part: Part, codes: Iterable[str]) -> Part:
    """The part in which each of these terms is a slope, followed by a term for its curve."""
    names, term_names, roughness = list(part.names), list(part.term_names), np.zeros(len(part))
    for code in codes:
        slope, *curve = part.terms[code]
        names[slope], roughness[curve] = code, part.factors[code].transforms[0]["roughness"]
        for at in curve:
            term_names[at] = code + CURVE
    if not roughness.any():
        return part
    return replace(part, names=names, term_names=term_names, roughness=roughness)


def grid_columns(part: Part, code: str, points: int) -> tuple[Array, Array]:
    """Values that span the training range, and all the columns of the term at them."""
    transform = _Smooth()
    vars(transform).update(part.factors[code].transforms[0])
    x = transform.origin + transform.span * np.linspace(0, 1, points)
    return x, transform.transform(x)
