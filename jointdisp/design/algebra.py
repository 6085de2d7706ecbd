"""From a tree to its terms, by patsy's rules.

patsy itself takes seconds for thousands of terms, and cannot count them before it expands them.
The tests compare the two on random formulas.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..tools.limits import MAX_FORMULA_COLUMNS
from .grammar import Node, unreadable

Term = tuple[str, ...]
"""The code of each factor of a term; the intercept has none."""
_Terms = dict[tuple[frozenset[str], int], Term]


class _Expansion(NamedTuple):
    terms: _Terms
    intercept: bool | None = None
    """True if it was added, False if it was removed."""


class _Size(NamedTuple):
    """Upper bounds on the number of terms and on the factors in one; and all the factors."""

    terms: int
    degree: int
    codes: set[str]


def _subsets(items: int, largest: int) -> int:
    """The number of subsets of 1 to `largest` items, counted no further than the limit."""
    total = 0
    for size in range(1, min(items, largest) + 1):
        total += math.comb(items, size)
        if total > MAX_FORMULA_COLUMNS:
            break
    return total


@dataclass(frozen=True)
class Algebra:
    """The terms of the side `text`."""

    text: str
    dot: Sequence[str]
    identify: Callable[[str], str]
    """Gives one name to all spellings of a column."""
    require_room: Callable[[int], None]

    def terms(self, tree: Node) -> list[Term]:
        """The terms in order, the intercept first."""
        self._size(tree)
        terms, intercept = self._expand(tree)
        return ([] if intercept is False else [()]) + list(terms.values())

    def _size(self, node: Node) -> _Size:
        if node.kind == "code":
            return _Size(1, 1, {node.text})
        if node.kind == ".":
            return _Size(len(self.dot), 1, set(self.dot))
        if node.kind == "number":
            return _Size(0, 0, set())
        sizes = [self._size(operand) for operand in node.operands]
        if node.kind == "negative":
            return sizes[0]
        if node.kind == "sum":
            sizes = [size for size, sign in zip(sizes, node.signs, strict=True) if sign == "+"]
        codes = set().union(*(size.codes for size in sizes))
        left, right = sizes[0], sizes[-1]
        if node.kind == "sum":
            terms, degree = sum(s.terms for s in sizes), max(s.degree for s in sizes)
        elif node.kind == "**":
            power = self._power(node)
            terms, degree = _subsets(left.terms, power), left.degree * power
        elif node.kind == "/":
            terms, degree = left.terms + right.terms, len(left.codes) + right.degree
        else:
            terms = left.terms * right.terms + (node.kind == "*") * (left.terms + right.terms)
            degree = left.degree + right.degree
        terms = min(terms, _subsets(len(codes), degree))
        if degree > 1:
            self.require_room(terms)
        return _Size(terms, degree, codes)

    def _power(self, node: Node) -> int:
        power = node.operands[1]
        if power.kind != "number" or not power.text.isdecimal() or int(power.text) < 1:
            raise unreadable(self.text, "'**' needs a positive integer", "Write I(x**0.5).")
        return int(power.text)

    def _keyed(self, terms: Iterable[Term]) -> _Terms:
        keyed: _Terms = {}
        for term in terms:
            keyed.setdefault((frozenset(map(self.identify, term)), len(term)), term)
        return keyed

    def _expand(self, node: Node) -> _Expansion:
        if node.kind in ("code", "."):
            codes = self.dot if node.kind == "." else [node.text]
            return _Expansion(self._keyed((code,) for code in codes))
        if node.kind == "number":
            if node.text not in ("0", "1"):
                cause = f"the number {node.text} is not a term"
                raise unreadable(self.text, cause, "Put arithmetic inside I(), as in I(x / 2).")
            return _Expansion({}, node.text == "1")
        if node.kind == "negative":
            if node.operands[0].kind != "number":
                remedy = "Write I(-x) for the negative of x, or '1 - x' to remove it."
                raise unreadable(self.text, "only 0 and 1 can follow a leading '-'", remedy)
            return _Expansion({}, not self._expand(node.operands[0]).intercept)
        return self._sum(node) if node.kind == "sum" else _Expansion(self._product(node))

    def _sum(self, node: Node) -> _Expansion:
        terms, intercept = self._expand(node.operands[0])
        for sign, operand in zip(node.signs[1:], node.operands[1:], strict=True):
            other = self._expand(operand)
            # A removal inside a later bracket, as in x + (z - 1), stays in that bracket.
            if other.intercept or operand.is_number("0"):
                intercept = other.intercept == (sign == "+")
            for key, term in other.terms.items():
                if sign == "+":
                    terms.setdefault(key, term)
                else:
                    terms.pop(key, None)
        return _Expansion(terms, intercept)

    def _interactable(self, node: Node) -> list[Term]:
        terms, intercept = self._expand(node)
        if intercept:
            cause = "the intercept cannot interact with anything"
            raise unreadable(self.text, cause, "Put arithmetic inside I(), as in I(1 / x).")
        return list(terms.values())

    def _cross(self, left: Iterable[Term], right: Sequence[Term]) -> list[Term]:
        pairs = (tuple(dict.fromkeys(one + other)) for one in left for other in right)
        return list(self._keyed(pairs).values())

    def _product(self, node: Node) -> _Terms:
        left = self._interactable(node.operands[0])
        if node.kind == "**":
            found, highest = list(left), left
            for _ in range(1, min(self._power(node), len(left))):
                highest = self._cross(left, highest)
                found += highest
            return self._keyed(found)
        right = self._interactable(node.operands[1])
        if node.kind == "/":
            nest = tuple(code for term in left for code in term)
            return self._keyed(left + self._cross([nest], right))
        return self._keyed((left + right if node.kind == "*" else []) + self._cross(left, right))
