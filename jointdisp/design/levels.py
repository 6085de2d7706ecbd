"""The levels of a factor, and warnings about levels that may not be what was meant."""

import unicodedata
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..exceptions import warn
from ..tools.naming import listing
from ..tools.patsy_internals import chosen_level
from ..tools.typing import Array
from .columns import read_column, read_numbers


def present_levels(values: Any) -> list[Any]:
    """The levels that occur, in patsy's order."""
    if isinstance(values, pd.Categorical):
        return values.remove_unused_categories().categories.tolist()
    distinct = pd.Series(values).dropna().drop_duplicates().tolist()
    try:
        return sorted(distinct)
    except TypeError:
        return sorted(distinct, key=lambda level: (type(level).__name__, str(level)))


def read_binary(name: str, raw: Any) -> tuple[Array, list[str]]:
    """Numbers as they are, or 1 for the second of two labels; and a remark on which that is."""
    column = read_column(name, raw)
    levels = present_levels(
        column.on_rows() if column.missing is None else column.on_rows(~column.missing)
    )
    if np.ndim(raw) > 1 or all(isinstance(level, int | float) for level in levels):
        return read_numbers(name, raw), []
    if len(levels) != 2:
        raise ValueError(
            f"The response {name!r} has the levels {listing(levels)}, and needs exactly two. Say "
            f"which is the success, as in I({name} == {levels[-1]!r})."
        )
    values = np.where(
        False if column.missing is None else column.missing, np.nan, column.values == levels[1]
    )
    return values, [f"A success is {name} = {levels[1]!r}, and a failure {levels[0]!r}."]


def _appearance(level: Any) -> str:
    text = str(level)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("’", "'")
        text = "".join(char for char in text if unicodedata.category(char) != "Cf")
    text = " ".join(text.casefold().split())
    return text.rstrip(".,;: ") or text


def warn_of_twins(code: str, levels: list[Any]) -> None:
    """Warn of two levels that look like spellings of one."""
    seen: dict[str, Any] = {}
    for level in levels:
        twin = seen.setdefault(_appearance(level), level)
        if twin is not level:
            warn(
                f"{code!r} has levels, such as {twin!a} and {level!a}, that differ only in type or "
                "in surrounding spaces, case, final punctuation or the encoding of a character. "
                "They stay distinct; merge them with .replace(), or confirm with C(..., levels=)."
            )
            return


def counts_positions(contrast: Any, levels: list[Any]) -> bool:
    """Whether a contrast's meaning depends on where each level stands among the others."""
    if contrast is None or contrast is patsy.Treatment or contrast is patsy.Sum:
        return False
    if isinstance(contrast, patsy.Treatment | patsy.Sum):
        chosen = chosen_level(contrast)
        return isinstance(chosen, int) and chosen not in levels
    return True


def warn_of_unused(code: str, present: list[Any], everywhere: Any) -> None:
    """Warn if the values on all rows have levels, or categories, that the fitted rows lack."""
    categorical = isinstance(everywhere, pd.Categorical)
    levels = everywhere.categories.tolist() if categorical else present_levels(everywhere)
    unused = [level for level in levels if level not in present]
    if unused:
        warn(
            f"{code!r} has the unused level {listing(unused)}, so its contrast counts "
            f"positions and spacing among {listing(present)} alone, unlike patsy's. Name the "
            "reference level, or state the levels with C(..., levels=[...])."
        )
