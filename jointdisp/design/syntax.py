"""The grammar of two-part formulas: text in, lists of terms out."""

import ast
import keyword
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache

from .algebra import Algebra, Term
from .grammar import EXAMPLE, Node, parse_side

_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_MARKS = re.compile(r"""[~|`#'"\\()\[\]{}]""")
_QUOTED_NAME = re.compile(r"""Q\(\s*("(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')\s*\)""")


@dataclass(frozen=True)
class Sides:
    """The text of a formula's response, mean and dispersion."""

    response: str
    mean: str
    disp: str


def _scan(text: str) -> Iterator[tuple[int, str, tuple[int, ...]]]:
    """Each of ~ | ` # outside quotes, with its position and those of the open brackets."""
    opened: list[int] = []
    quote, escaped = "", -1
    for match in _MARKS.finditer(text):
        position, char = match.start(), match[0]
        if quote:
            if position != escaped and char == quote:
                quote = ""
            elif position != escaped and char == "\\":
                escaped = position + 1
        elif char in "'\"":
            quote = char
        elif char in _CLOSERS:
            opened.append(position)
        elif char in _CLOSERS.values():
            if not opened or _CLOSERS[text[opened.pop()]] != char:
                raise ValueError(f"The formula {text!r} has an unmatched {char!r}; remove it.")
        elif char != "\\":
            yield position, char, tuple(opened)
    if quote or opened:
        unclosed = quote or text[opened[-1]]
        raise ValueError(f"The formula {text!r} has an unclosed {unclosed!r}; close it.")


def _inside_code(text: str, opened: tuple[int, ...]) -> bool:
    """Whether the brackets include a call or a subscript, where Python's grammar holds."""
    return any(text[at] != "(" or re.search(r"[\w\])]\s*$", text[:at]) for at in opened)


def has_two_parts(formula: str) -> bool:
    return any(char == "|" and not opened for _, char, opened in _scan(formula))


def checked_side(text: str, option: str) -> str:
    """The terms that an option holds."""
    if not text.strip() or any(char in "~|" and not opened for _, char, opened in _scan(text)):
        raise ValueError(f"{option}={text!r} needs terms alone, such as 'w1 + w2', or '1'.")
    if text.strip() != "1" and text.strip().replace(".", "", 1).isdigit():
        raise ValueError(f"{option}={text!r} is text, which stands for terms; pass a number.")
    return split_formula(f"y ~ {text}").mean


def split_formula(formula: str) -> Sides:
    """Split at `~` and `|`, outside brackets and quotes."""
    if not isinstance(formula, str):
        raise TypeError(f"The formula must be a string, not {type(formula).__name__}. {EXAMPLE}")
    tildes, bars = [], []
    for position, char, opened in _scan(formula):
        if char in "`#":
            raise ValueError(
                f"The formula {formula!r} has a {char!r}. Quote such a name as Q('my column')."
            )
        if char == "|" and opened and not _inside_code(formula, opened):
            raise ValueError(
                f"The formula {formula!r} has '|' inside brackets. For a random intercept (1|g), "
                "write re(g); for a logical or, write I(a | b)."
            )
        if char == "~" and not opened:
            tildes.append(position)
        elif char == "|" and not opened:
            bars.append(position)
    if len(tildes) != 1:
        raise ValueError(f"The formula {formula!r} needs exactly one '~'. {EXAMPLE}")
    if len(bars) > 1 or (bars and bars[0] < tildes[0]):
        raise ValueError(f"The formula {formula!r} may have one '|', after the '~'. {EXAMPLE}")
    end = bars[0] if bars else len(formula)
    texts = formula[: tildes[0]], formula[tildes[0] + 1 : end], formula[end + 1 :] if bars else "1"
    for text, side in zip(texts, ("response", "mean part", "dispersion part"), strict=True):
        if not text.strip():
            remedy = EXAMPLE if side == "response" else "Write 1 for a constant."
            raise ValueError(f"The formula {formula!r} has an empty {side}. {remedy}")
    return Sides(*(text.strip().replace("\n", " ") for text in texts))


def column_code(name: str) -> str:
    """The code that stands for a column in a formula."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"Q({name!r})"


def bare_column(code: str) -> str | None:
    """The column's name if `code` is nothing but that column."""
    if code.isidentifier():
        return code
    quoted = _QUOTED_NAME.fullmatch(code)
    return ast.literal_eval(quoted[1]) if quoted else None


def parse_tree(text: str) -> Node:
    try:
        return parse_side(text)
    except RecursionError:
        raise _too_deep() from None


def _too_deep() -> ValueError:
    return ValueError("The formula nests too many brackets or products; write it more flatly.")


def parse_terms(
    text: str,
    dot_columns: Sequence[str] = (),
    require_room: Callable[[int], None] = lambda terms: None,
) -> list[Term]:
    """The terms of one side, the intercept first.

    `require_room` is given the size of each interaction before any is expanded.
    """
    dot = [column_code(name) for name in dot_columns]
    algebra = Algebra(text, dot, cache(lambda code: bare_column(code) or code), require_room)
    try:
        return algebra.terms(parse_tree(text))
    except RecursionError:
        raise _too_deep() from None


def removed_names(text: str) -> list[str]:
    """The columns that a side subtracts by name."""
    tree = parse_tree(text) if "-" in text else Node("sum")
    removed = [node for node, sign in zip(tree.operands, tree.signs, strict=False) if sign == "-"]
    return [name for node in removed if (name := bare_column(node.text)) is not None]


def collapsed_powers(text: str) -> list[tuple[str, str]]:
    """The code and the exponent of each x**2, x*x or x:x, all of which mean x alone."""
    found = []
    for node in parse_tree(text).walk() if "*" in text or ":" in text else ():
        if node.kind in ("**", "*", ":") and node.operands[0].kind == "code":
            base, other = node.operands
            if node.kind == "**" and other.text != "1":
                found.append((base.text, other.text))
            elif base == other:
                found.append((base.text, "2"))
    return found


def parse_response(text: str, require_room: Callable[[int], None]) -> str:
    """The code of the response."""
    terms = parse_terms(text, (), require_room)
    if len(terms) != 2 or len(terms[1]) != 1 or parse_tree(text).kind == "sum":
        raise ValueError(
            f"The response {text!r} must be one column or expression; "
            f"for arithmetic, write I({text})."
        )
    return terms[1][0]
