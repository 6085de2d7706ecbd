"""The grammar of two-part formulas: text in, lists of terms out."""

from __future__ import annotations

import ast
import keyword
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from patsy import ModelDesc

Term = tuple[str, ...]
"""The code of each factor of a term; the intercept has none."""

_EXAMPLE = "Write it as 'y ~ x1 + x2 | z1 + z2'."
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_QUOTED_NAME = re.compile(r"""Q\(\s*("(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')\s*\)""")
# patsy's parser recurses once for each term, unless the terms are bracketed.
_CHUNK = 100


@dataclass(frozen=True)
class Sides:
    """The text of a formula's response, mean and dispersion."""

    response: str
    mean: str
    disp: str


def _scan(text: str) -> Iterator[tuple[int, str, tuple[int, ...]]]:
    """Each character outside quotes, with its position and those of the open brackets."""
    opened: list[int] = []
    quote, escaped = "", False
    for position, char in enumerate(text):
        if quote:
            if char == quote and not escaped:
                quote = ""
            escaped = char == "\\" and not escaped
        elif char in "'\"":
            quote = char
        elif char in _CLOSERS:
            opened.append(position)
        elif char in _CLOSERS.values():
            if not opened or _CLOSERS[text[opened.pop()]] != char:
                raise ValueError(f"The formula {text!r} has an unmatched {char!r}; remove it.")
        else:
            yield position, char, tuple(opened)
    if quote or opened:
        unclosed = quote or text[opened[-1]]
        raise ValueError(f"The formula {text!r} has an unclosed {unclosed!r}; close it.")


def _inside_code(text: str, opened: tuple[int, ...]) -> bool:
    """Whether the brackets include a call or a subscript, where Python's grammar holds."""
    return any(text[at] != "(" or re.search(r"[\w\])]\s*$", text[:at]) for at in opened)


def split_formula(formula: str) -> Sides:
    """Split at `~` and `|`, outside brackets and quotes."""
    if not isinstance(formula, str):
        raise TypeError(f"The formula must be a string, not {type(formula).__name__}. {_EXAMPLE}")
    tildes, bars = [], []
    for position, char, opened in _scan(formula):
        if char in "`#":
            raise ValueError(
                f"The formula {formula!r} has a {char!r}. Quote such a name as Q('my column')."
            )
        if char == "|" and opened and not _inside_code(formula, opened):
            raise ValueError(
                f"The formula {formula!r} has '|' inside brackets. Random effects such as (1|g) "
                "are not supported; for a logical or, write I(a | b)."
            )
        if char == "~" and not opened:
            tildes.append(position)
        elif char == "|" and not opened:
            bars.append(position)
    if len(tildes) != 1:
        raise ValueError(f"The formula {formula!r} needs exactly one '~'. {_EXAMPLE}")
    if len(bars) > 1 or (bars and bars[0] < tildes[0]):
        raise ValueError(f"The formula {formula!r} may have one '|', after the '~'. {_EXAMPLE}")
    end = bars[0] if bars else len(formula)
    texts = formula[: tildes[0]], formula[tildes[0] + 1 : end], formula[end + 1 :] if bars else "1"
    for text, side in zip(texts, ("response", "mean part", "dispersion part"), strict=True):
        if not text.strip():
            remedy = _EXAMPLE if side == "response" else "Write 1 for a constant."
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


def _expand_dots(text: str, dot_codes: Sequence[str]) -> str:
    chunks = (" + ".join(dot_codes[at : at + _CHUNK]) for at in range(0, len(dot_codes), _CHUNK))
    dots = [
        position
        for position, char, opened in _scan(text)
        if char == "."
        and not re.search(r"[\w\])'\"]\s*$", text[:position])
        and not re.match(r"\s*\w", text[position + 1 :])
        and not _inside_code(text, opened)
    ]
    expansion = "(" + " + ".join(f"({chunk})" for chunk in chunks) + ")" if dots else ""
    for position in reversed(dots):
        text = text[:position] + expansion + text[position + 1 :]
    return text


def _patsy_terms(text: str, piece: str) -> list[Term]:
    try:
        terms = ModelDesc.from_formula(text).rhs_termlist
    except RecursionError:
        raise ValueError("The formula has too many terms in one bracket; use '.'.") from None
    except Exception as error:  # on odd text, patsy's tokenizer fails in many ways
        cause = getattr(error, "message", error)
        raise ValueError(f"Cannot read {piece!r} in the formula: {cause}. {_EXAMPLE}") from None
    return [tuple(factor.code for factor in term.factors) for term in terms]


def _summands(text: str) -> Iterator[tuple[str, str]]:
    """The pieces between top-level `+` and `-`, each with its sign."""
    sign, start = "+", 0
    for position, char, opened in _scan(text):
        if char in "+-" and not opened:
            piece = text[start:position].strip()
            if piece or (start and sign == "-"):
                yield sign, piece
            sign, start = char, position + 1
    yield sign, text[start:].strip()


def parse_terms(text: str, dot_columns: Sequence[str] = ()) -> list[Term]:
    """The terms of one side, the intercept first.

    Plain names and `.` bypass patsy's parser, which needs seconds for thousands of terms.
    """
    dot_codes = [column_code(name) for name in dot_columns]
    terms: dict[frozenset[str], Term] = {}
    intercept = True
    for sign, piece in _summands(text):
        if not piece:
            raise ValueError(f"In the formula, {text!r} has a sign with no term after it.")
        if piece in ("0", "1"):
            intercept = (piece == "1") == (sign == "+")
            continue
        found: list[Term]
        if piece == ".":
            found = [(code,) for code in dot_codes]
        elif piece.isidentifier():
            found = [(piece,)]
        else:
            expanded = _expand_dots(piece, dot_codes)
            found = _patsy_terms(expanded, piece)
            if piece.startswith("("):
                prefix = f"{int(intercept)} {sign} "
                intercept = () in _patsy_terms(prefix + expanded, piece)
        for term in filter(None, found):
            key = frozenset(bare_column(code) or code for code in term)
            if sign == "+":
                terms.setdefault(key, term)
            else:
                terms.pop(key, None)
    return ([()] if intercept else []) + list(terms.values())


def removed_names(text: str) -> list[str]:
    """The plain names that a side subtracts."""
    return [piece for sign, piece in _summands(text) if sign == "-" and piece.isidentifier()]


def parse_response(text: str) -> str:
    """The code of the response."""
    terms = parse_terms(text)
    if len(terms) != 2 or len(terms[1]) != 1 or len(list(_summands(text))) > 1:
        raise ValueError(
            f"The response {text!r} must be one column or expression; "
            f"for arithmetic, write I({text})."
        )
    return terms[1][0]


@dataclass(frozen=True)
class Usage:
    """What the code of one factor refers to."""

    values: tuple[str, ...]
    functions: tuple[str, ...]
    reads_text: bool
    """Whether the code treats its inputs as labels: C(g), g == 'a', g.str, g.dt."""


def usage(code: str) -> Usage:
    """The names in a factor's code."""
    column = bare_column(code)
    if column is not None:
        return Usage((column,), (), False)
    try:
        nodes = list(ast.walk(ast.parse(code, mode="eval")))
    except (SyntaxError, ValueError):
        remedy = "Join terms with '+', and quote a name with spaces or signs as Q('my column')."
        if "^" in code:
            remedy = "Write a power as I(x**2)."
        raise ValueError(f"Cannot read the term {code!r} in the formula. {remedy}") from None
    if any(
        isinstance(node, ast.BinOp)
        and isinstance(node.op, ast.BitXor)
        and isinstance(node.right, ast.Constant)
        for node in nodes
    ):
        raise ValueError(f"In {code!r}, '^' is Python's exclusive or. Write a power as I(x**2).")
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    called = {node.func: node.func.id for node in calls if isinstance(node.func, ast.Name)}
    quoted = {
        argument: str(argument.value)
        for node in calls
        for argument in node.args
        if getattr(node.func, "id", "") == "Q" and isinstance(argument, ast.Constant)
    }
    local = {node.arg for node in nodes if isinstance(node, ast.arg)}
    names = [node for node in nodes if isinstance(node, ast.Name) and node not in called]
    local |= {node.id for node in names if isinstance(node.ctx, ast.Store)}
    values = [node.id for node in names if node.id not in local] + list(quoted.values())
    options = {node.value for node in nodes if isinstance(node, ast.keyword)}
    reads_text = bool({"C", "Categorical"} & set(called.values())) or any(
        (
            isinstance(node, ast.Constant)
            and isinstance(node.value, str)
            and node not in quoted
            and node not in options
        )
        or getattr(node, "attr", "") in ("str", "dt", "cat", "map", "Categorical", "to_datetime")
        for node in nodes
    )
    return Usage(tuple(dict.fromkeys(values)), tuple(dict.fromkeys(called.values())), reads_text)
