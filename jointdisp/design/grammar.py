"""One side of a formula as a tree, by patsy's rules of precedence."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

from patsy import EvalFactor

EXAMPLE = "Write it as 'y ~ x1 + x2 | z1 + z2'."
_TOKEN = re.compile(
    r"""[^\W\d]\w*|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
    r"|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|\*\*|//|\S"
)
_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, ":": 3, "**": 4}


@dataclass(frozen=True)
class Node:
    """An operator with its operands, or a leaf: "code", "number" or "." with its text.

    A whole chain of + and - is one "sum", so that thousands of terms need no recursion.
    """

    kind: str
    text: str = ""
    operands: tuple[Node, ...] = ()
    signs: tuple[str, ...] = ()

    def walk(self) -> Iterator[Node]:
        yield self
        for operand in self.operands:
            yield from operand.walk()

    def is_number(self, text: str) -> bool:
        return self.kind == "number" and self.text == text


def unreadable(text: str, cause: object, remedy: str = EXAMPLE) -> ValueError:
    return ValueError(f"Cannot read {text!r} in the formula: {cause}. {remedy}")


def _leaf(text: str) -> Node:
    if text.isidentifier():
        return Node("code", text)
    if text == ".":
        return Node(".")
    try:
        float(text)
    except ValueError:
        pass
    else:
        return Node("number", text)
    try:
        return Node("code", EvalFactor(text).name())  # with patsy's spacing
    except Exception as error:  # on odd text, patsy's tokenizer fails in many ways
        raise unreadable(text, getattr(error, "message", error)) from None


class _Parser:
    def __init__(self, text: str) -> None:
        self.text, self.at = text, 0
        self.matches = list(_TOKEN.finditer(text))
        self.tokens = [match[0] for match in self.matches] + [""]

    @property
    def token(self) -> str:
        return self.tokens[self.at]

    def take(self) -> str:
        self.at += 1
        return self.tokens[self.at - 1]

    def sum(self, closer: str) -> Node:
        operands, signs = [self.product()], ["+"]
        while self.token in ("+", "-"):
            signs.append(self.take())
            operands.append(self.product())
        if self.token != closer:
            raise unreadable(self.text, f"an operator is missing before {self.token!r}")
        self.take()
        return operands[0] if len(signs) == 1 else Node("sum", "", tuple(operands), tuple(signs))

    def product(self, above: int = 1) -> Node:
        left = self.operand()
        while _PRECEDENCE.get(self.token, 0) > above:
            operator = self.take()
            left = Node(operator, "", (left, self.product(_PRECEDENCE[operator])))
        return left

    def operand(self) -> Node:
        if self.token in ("+", "-"):
            kind = "sum" if self.take() == "+" else "negative"
            return Node(kind, "", (self.product(),), ("+",))
        if self.token == "(":
            self.take()
            return self.sum(")")
        first, depth = self.at, 0
        while self.token and (depth or not (self.token in _PRECEDENCE or self.token == ")")):
            token = self.take()
            depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if self.at > first:
            return _leaf(self.text[self.matches[first].start() : self.matches[self.at - 1].end()])
        if first and self.tokens[first - 1] in ("+", "-"):
            raise ValueError(f"In the formula, {self.text!r} has a sign with no term after it.")
        raise unreadable(self.text, "a term is missing")


@lru_cache(maxsize=16)
def parse_side(text: str) -> Node:
    return _Parser(text).sum("")
