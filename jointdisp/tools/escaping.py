"""Names from the data as plain text in LaTeX, HTML and spreadsheets."""

import html
import re
import unicodedata

_NAMED = {"≥": "geq", "≤": "leq", "≠": "neq", "≈": "approx", "∞": "infty", "√": "surd"}
_NAMED |= {"∑": "sum", "∈": "in", "→": "rightarrow", "ς": "varsigma"}
_SIGNS = {sign: "\\" + name for sign, name in _NAMED.items()} | {"−": "-", "⁰": "^0", "⁴": "^4"}
_SIGNS |= {chr(ord("₀") + digit): f"_{digit}" for digit in range(10)}
_GREEK = {
    letter: "\\" + unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA").lower()
    for letter in "αβγδεζηθικλμνξπρστυφχψω"
}
_GREEK |= {letter.upper(): _GREEK[letter].title() for letter in "γδθλξπσυφψω"}
# pdflatex reads accented Latin letters itself, and none of these.
_MATHEMATICS = _GREEK | _SIGNS
_LATEX = str.maketrans(
    {char: "\\" + char for char in "&%$#_{}"}
    | {char: f"${code}$" for char, code in _MATHEMATICS.items()}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "[": "{[}",
        "*": "{*}",
    }
)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*(e[-+]?\d+)?|inf)")


def for_latex(text: str) -> str:
    return text.translate(_LATEX)


def for_html(text: str) -> str:
    """A dollar sign would start mathematics in a notebook."""
    return html.escape(text).replace("$", "<span>$</span>")


def for_spreadsheet(text: str) -> str:
    """An apostrophe keeps a cell that begins like a formula from being run."""
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return "'" + text if is_formula and not _NUMBER.fullmatch(text) else text
