"""Look-up of the names that callers type, and lists of names for messages."""

import difflib
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any


def _fold(name: str) -> str:
    return name.strip().lower().replace("-", "_").replace(" ", "_")


def choose(
    name: Any,
    known: Collection[str],
    what: str,
    aliases: Mapping[str, str] | None = None,
    hints: Mapping[str, str] | None = None,
) -> str:
    """The member of `known` that `name` spells, ignoring case and `-` or a space for `_`.

    `hints` are other packages' words, which are too vague to accept, with the nearest option.
    """
    spellings = {_fold(option): option for option in known}
    spellings.update({alias: to for alias, to in (aliases or {}).items() if to in known})
    if isinstance(name, str) and _fold(name) in spellings:
        return spellings[_fold(name)]
    typed = _fold(str(name))
    meant = (hints or {}).get(typed) or spellings.get(_mistyped(typed, spellings))
    guess = f" Did you mean {meant!r}?" if meant in known else ""
    raise ValueError(f"Unknown {what} {name!r}.{guess} Use one of: {', '.join(known)}.")


def _mistyped(typed: str, words: Iterable[str]) -> str:
    """The word that it is a slip of the finger from. A prefix, as in "nonrobust", is no slip."""
    alike = [
        word
        for word in words
        if abs(len(word) - len(typed)) <= 1 and not (word.endswith(typed) or typed.endswith(word))
    ]
    return next(iter(difflib.get_close_matches(typed, alike, 1, 0.8)), "")


def suggest(name: Any, known: Iterable[Any]) -> str:
    """A sentence that proposes the closest known name, or nothing."""
    by_case = {str(option).lower(): option for option in known}
    close = difflib.get_close_matches(str(name).lower(), by_case, n=1)
    return f" Did you mean {by_case[close[0]]!r}?" if close else ""


def reject_unknown(given: Iterable[str], known: Collection[str], where: str) -> None:
    """Raise for the first keyword in `given` that `where` does not take."""
    for keyword in given:
        if keyword not in known:
            takes = f"It takes: {', '.join(known)}." if known else "It takes none."
            raise TypeError(
                f"{where} got an unknown keyword {keyword!r}.{suggest(keyword, known)} {takes}"
            )


def listing(names: Iterable[Any], most: int = 8) -> str:
    """Quoted names joined by commas, cut short after `most`."""
    names = list(names)
    shown = ", ".join(repr(name) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def count(number: float, noun: str) -> str:
    """'1 row' or '3 rows'."""
    return f"{number:,.0f} {noun}{'' if number == 1 else 's'}"


ROWS_DESCRIBED = re.compile(
    r"(?P<count>[\d,]+) rows? \((the first is )?row (?P<label>.*?)\)(?=[.,: ])"
)
"""It reads what `some_rows` writes."""


def some_rows(total: int, first_label: str) -> str:
    """'3 rows (the first is row 17)'."""
    return f"{count(total, 'row')} ({'row' if total == 1 else 'the first is row'} {first_label})"


def as_list(names: str | Iterable[str] | None) -> list[str]:
    """For an argument that is one name, several, or None."""
    if names is None:
        return []
    return [names] if isinstance(names, str) else list(names)
