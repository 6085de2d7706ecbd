"""A formula read against the names of the columns, before any value is seen."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..exceptions import warn
from ..tools.naming import listing, suggest
from ..tools.typing import Array
from .algebra import Term
from .dataset import prefixed
from .factors import Factor
from .grouping_terms import absorbed_groupings, random_codes, random_groupings
from .groupings import Grouping
from .part import Part, code_terms, require_room, require_room_for_terms
from .smooths import smooth_codes, with_curves
from .syntax import collapsed_powers, parse_response, parse_terms, removed_names, split_formula
from .table import Table, describe_columns
from .usage import stated_width, usage


@dataclass(frozen=True)
class ParsedFormula:
    response: str
    terms: dict[str, list[Term]]
    smooths: dict[str, list[str]]
    """These two by part."""
    codes: list[str]
    """Those of the factors that the terms are made of."""
    as_labels: dict[str, set[bool]]
    """For each name in the formula, whether its uses treat it as labels."""
    groupings: list[Grouping]

    def parts(
        self,
        factors: Mapping[str, Factor],
        values: Mapping[str, Array],
        contrasts: Mapping[str, Any],
        nrows: int,
        drop_cols: Sequence[str],
    ) -> tuple[dict[str, Part], list[str]]:
        """One object for parts with the same terms; and the terms that get no column."""
        coded: dict[str, tuple[Part, list[str]]] = {}
        for key, terms in self.terms.items():
            if twin := next((other for other in coded if self.terms[other] == terms), None):
                coded[key] = coded[twin]
            else:
                part, empty = code_terms(terms, factors, values, contrasts, nrows)
                coded[key] = with_curves(part, self.smooths[key]), empty
        aliased = [prefixed(key, name) for key, (_, empty) in coded.items() for name in empty]
        parts = {key: part for key, (part, _) in coded.items()}
        return _without_columns(parts, drop_cols) if drop_cols else parts, aliased


def _without_columns(parts: dict[str, Part], drop_cols: Sequence[str]) -> dict[str, Part]:
    """Before the search for aliased ones, since these may be the caller's choice among those."""
    names = {key: [prefixed(key, name) for name in part.names] for key, part in parts.items()}
    known = [
        n
        for key, own in names.items()
        for n, bends in zip(own, parts[key].is_curve, strict=True)
        if not bends
    ]
    if unknown := [name for name in drop_cols if name not in known]:
        raise ValueError(
            f"drop_cols names {unknown[0]!r}, which is no column of the design."
            f"{suggest(unknown[0], known)} Use some of {listing(known, 12)}."
        )
    return {
        key: replace(part, moments=np.zeros((2, len(part)))).select(
            [at for at, name in enumerate(names[key]) if name not in drop_cols]
        )
        for key, part in parts.items()
    }


def parse_formula(
    formula: str,
    table: Table,
    nrows: int,
    per_row: Mapping[str, Any],
    environment: Mapping[str, Any],
    further: Mapping[str, str] | None,
    panel: Any,
) -> ParsedFormula:
    """Without a `panel`, which names the absorbed factors, there are no terms re(g) either."""
    sides = split_formula(formula)

    def require_room_for(terms: int) -> None:
        require_room_for_terms(nrows, terms, "the interactions of this formula")

    response = parse_response(sides.response, require_room_for)
    reserved = {*usage(response).values, *(v for v in per_row.values() if isinstance(v, str))}
    texts = {"mean": sides.mean, "disp": sides.disp, **(further or {})}
    groupings = absorbed_groupings(panel and panel.absorb, table.names)
    random = {
        c: v for t in texts.values() if panel for c, v in random_codes(t, environment).items()
    }
    reserved.update(*(g.variables for g in groupings), *itertools.chain(*random.values()))
    dot = [name for name in table.names if name not in reserved]
    parsed = {t: parse_terms(t, dot, require_room_for) for t in dict.fromkeys(texts.values())}
    for key, text in texts.items() if random else ():
        groupings += random_groupings(parsed[text], random, key, prefixed(key, ""))
    parsed = {
        t: [term for term in terms if random.keys().isdisjoint(term)] for t, terms in parsed.items()
    }
    for name in (name for text in parsed for name in removed_names(text)):
        if name not in table and name not in environment:
            raise ValueError(
                f"The formula removes {name!r}, which is not a column of the data."
                f"{suggest(name, table.names)} Check the spelling. {describe_columns(table.names)}"
            )
    codes = list(
        dict.fromkeys(code for terms in parsed.values() for term in terms for code in term)
    )
    if response in codes:
        raise ValueError(f"The response {response!r} is also a covariate; remove that term.")
    as_labels = _label_usage([response, *codes])
    smooths = {text: smooth_codes(terms, environment) for text, terms in parsed.items()}
    for terms in parsed.values():
        _require_room_for_splines(terms, nrows)
    for side in (sides.response, *parsed):
        for code, power in collapsed_powers(side):
            warn(
                f"In a formula, a power of {code!r} means its interaction with itself, which is "
                f"{code!r} alone. For arithmetic, write I({code}**{power})."
            )

    by_part = {key: parsed[text] for key, text in texts.items()}
    smooths = {key: smooths[text] for key, text in texts.items()}
    return ParsedFormula(response, by_part, smooths, codes, as_labels, groupings)


def _require_room_for_splines(terms: list[Term], nrows: int) -> None:
    """Count the columns that can be told from the text, before any is computed."""
    widths = {code: stated_width(code) for code in {code for term in terms for code in term}}
    columns = [math.prod(widths[code] for code in term) for term in terms]
    if max(columns, default=1) > 1:
        widest = terms[columns.index(max(columns))]
        require_room_for_terms(nrows, sum(columns), repr(":".join(widest)))
    require_room(nrows, len(terms), "these terms")


def _label_usage(codes: Iterable[str]) -> dict[str, set[bool]]:
    """For each name in the codes, whether its uses treat it as labels."""
    uses: dict[str, set[bool]] = {}
    for code in codes:
        found = usage(code)
        for name in found.values:
            uses.setdefault(name, set()).add(found.reads_text)
    return uses
