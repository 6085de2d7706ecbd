"""The columns of one linear predictor, and how to build them again."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..tools.limits import MAX_DESIGN_CELLS, MAX_FORMULA_COLUMNS
from ..tools.patsy_internals import code_contrast_matrix, pick_contrasts_for_term
from ..tools.typing import Array
from .algebra import Term
from .estimability import Alias
from .factors import Factor, Variables

Recipe = list[tuple[str, Any]]
"""A column is a product over factors of a column number, or of a contrast's value by level."""


@dataclass(frozen=True)
class Part:
    """Names and origin of the columns of a design matrix."""

    names: list[str]
    term_names: list[str]
    """The term that each column belongs to."""
    recipes: list[Recipe] | None = None
    factors: dict[str, Factor] = field(default_factory=dict)
    source_names: list[str] | None = None
    """Without a formula: all of the caller's columns, aliased ones included."""
    intercept: int | None = None
    intercept_value: float = 1.0
    moments: Array = field(default_factory=lambda: np.empty((2, 0)))
    """The mean and the standard deviation of each column."""
    constant_term: list[int] = field(default_factory=list)
    """The intercept, or else the dummies that add up to one in its place."""
    collinear: bool = False
    """Whether the columns are so correlated that a fit should orthogonalize them."""
    aliases: list[Alias] = field(default_factory=list)
    """The columns that were dropped as aliased."""
    alias_factors: dict[str, Factor] = field(default_factory=dict)
    shared: bool = False
    """Whether it is one value for all rows, estimated or fixed, and no regression."""
    roughness: Array | None = None
    """The weight of each squared coefficient in the penalty of its curve; 0 outside curves."""

    @classmethod
    def constant(cls, name: str, shared: bool = False) -> Part:
        """A column of ones."""
        fields: Any = {"intercept": 0, "moments": np.array([[1.0], [0.0]]), "constant_term": [0]}
        return cls([name], [name], [[]], source_names=[name], shared=shared, **fields)

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def terms(self) -> dict[str, list[int]]:
        """The columns of each term."""
        terms: dict[str, list[int]] = {}
        for column, name in enumerate(self.term_names):
            terms.setdefault(name, []).append(column)
        return terms

    @property
    def is_curve(self) -> Array:
        return np.zeros(len(self), dtype=bool) if self.roughness is None else self.roughness > 0

    @cached_property
    def margins(self) -> dict[str, list[str]]:
        """For each interaction, the other terms that are made of some of its factors."""

        def factors(name: str) -> frozenset[str]:
            if self.recipes is None:
                return frozenset(name.split(":"))
            return frozenset(code for at in self.terms[name] for code, _ in self.recipes[at])

        made_of = {name: factors(name) for name in self.terms}
        with_factor: dict[str, list[str]] = {}
        for name, codes in made_of.items():
            if codes:
                with_factor.setdefault(min(codes), []).append(name)
        margins = {
            name: [n for c in sorted(codes) for n in with_factor.get(c, ()) if made_of[n] < codes]
            for name, codes in made_of.items()
            if len(codes) > 1
        }
        return {name: simpler for name, simpler in margins.items() if simpler}

    def select(self, columns: Sequence[int]) -> Part:
        """The part with these columns alone."""
        position = {old: new for new, old in enumerate(columns)}
        recipes = None if self.recipes is None else [self.recipes[at] for at in columns]
        used = {code for recipe in recipes or [] for code, _ in recipe}
        names = [self.names[at] for at in columns]
        term_names = [self.term_names[at] for at in columns]
        # Leaving out a term, or a column of the pattern, states what the data could not tell.
        kept, terms = set(names), {None, *term_names}
        aliases = [a for a in self.aliases if kept and a.term in terms and kept >= set(a.support)]
        needed = {code for alias in aliases for code, _ in alias.recipe or []}
        return replace(
            self,
            names=names,
            term_names=term_names,
            aliases=aliases,
            alias_factors={code: f for code, f in self.alias_factors.items() if code in needed},
            recipes=recipes,
            moments=self.moments[:, list(columns)],
            roughness=None if self.roughness is None else self.roughness[list(columns)],
            factors={code: factor for code, factor in self.factors.items() if code in used},
            intercept=None if self.intercept is None else position.get(self.intercept),
            constant_term=[position[at] for at in self.constant_term if at in position],
        )

    def scaling(self, centred: bool) -> tuple[Array, Array]:
        """A centre and a scale that give each column a root mean square of 1."""
        center, scale = self.moments.copy()
        if self.intercept is None or not centred:
            center, scale = np.zeros_like(center), np.hypot(center, scale)
        if self.intercept is not None:
            center[self.intercept], scale[self.intercept] = 0.0, self.intercept_value
        return center, scale

    @property
    def variables(self) -> list[str]:
        """The raw variables that the columns are made of."""
        return list(dict.fromkeys(name for f in self.factors.values() for name in f.variables))

    def evaluate(self, variables: Variables, index: pd.Index, part: str) -> dict[str, Array]:
        """The values of each factor, for `assemble`."""
        return {code: f.evaluate(variables, index, part) for code, f in self.factors.items()}

    def assemble(self, values: Mapping[str, Array], nrows: int) -> Array:
        """The design matrix, with each column contiguous."""
        assert self.recipes is not None
        transposed = np.empty((len(self), nrows))
        with np.errstate(all="ignore"):
            for column, recipe in zip(transposed, self.recipes, strict=True):
                pieces = [
                    values[code][:, pick] if isinstance(pick, int) else pick[values[code]]
                    for code, pick in recipe
                ]
                column[:] = pieces[0] if pieces else 1.0
                for piece in pieces[1:]:
                    column *= piece
        return transposed.T

    def build(self, variables: Variables, index: pd.Index, part: str = "mean") -> Array:
        """The design matrix for complete rows of the raw variables."""
        return self.assemble(self.evaluate(variables, index, part), len(index))

    def aliased_columns(self, values: Mapping[str, Array], nrows: int) -> list[tuple[Alias, Array]]:
        """The dropped columns whose factors are all among `values`."""
        known = [a for a in self.aliases if all(code in values for code, _ in a.recipe or [])]
        names = [alias.name for alias in known]
        matrix = Part(names, names, [alias.recipe or [] for alias in known]).assemble(values, nrows)
        return list(zip(known, matrix.T, strict=True))

    def state(self) -> dict[str, Any]:
        state = {name: getattr(self, name) for name in self.__dataclass_fields__}
        for key in ("factors", "alias_factors"):
            state[key] = {code: factor.state() for code, factor in state[key].items()}
        return state | {"aliases": [dict(vars(alias)) for alias in self.aliases]}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Part:
        factors: dict[str, Any] = {
            key: {code: Factor.from_state(fields) for code, fields in state[key].items()}
            for key in ("factors", "alias_factors")
        }
        return replace(cls(**state | factors), aliases=[Alias(**a) for a in state["aliases"]])


def assemble_parts(
    parts: Mapping[str, Part], values: Mapping[str, Array], nrows: int
) -> dict[str, Array]:
    """Parts that are one object share one matrix."""
    distinct = {id(part): part for part in parts.values()}
    matrices = {key: part.assemble(values, nrows) for key, part in distinct.items()}
    return {key: matrices[id(part)] for key, part in parts.items()}


def require_room(nrows: int, ncolumns: int, culprit: str) -> None:
    if nrows * ncolumns > MAX_DESIGN_CELLS:
        raise ValueError(
            f"With {culprit} the design has {nrows:,} rows and at least {ncolumns:,} columns, "
            f"above the limit of {MAX_DESIGN_CELLS:,} cells. Use fewer terms, levels or rows."
        )


def require_room_for_terms(nrows: int, ncolumns: int, culprit: str) -> None:
    """A formula's columns are made one by one, so even on few rows their number is limited."""
    require_room(nrows, ncolumns, culprit)
    if ncolumns > MAX_FORMULA_COLUMNS:
        raise ValueError(
            f"With {culprit} the design has at least {ncolumns:,} columns, above the limit of "
            f"{MAX_FORMULA_COLUMNS:,}. Use fewer terms or levels, or interactions of a lower order."
        )


def _require_room_for_levels(
    terms: Sequence[Term],
    factors: Mapping[str, Factor],
    values: Mapping[str, Array],
    contrasts: Mapping[str, Any],
    nrows: int,
) -> None:
    """A term spans all its cells, and adds at least those beyond its margins."""
    total = 0
    for term in terms:
        cells = added = 1
        for code in term:
            levels, contrast = factors[code].levels, contrasts[code]
            if levels is None:
                cells, added = cells * values[code].shape[1], added * values[code].shape[1]
            elif contrast is None or hasattr(contrast, "code_with_intercept"):
                cells, added = cells * len(levels), added * (len(levels) - 1)
        total += added
        if cells > 1:
            require_room_for_terms(nrows, max(total, cells), repr(":".join(term)))


def code_terms(
    terms: Sequence[Term],
    factors: Mapping[str, Factor],
    values: Mapping[str, Array],
    contrasts: Mapping[str, Any],
    nrows: int,
) -> tuple[Part, list[str]]:
    """Columns for the terms, in patsy's order and coding; and the terms that get no column."""
    _require_room_for_levels(terms, factors, values, contrasts, nrows)
    numeric = {code for term in terms for code in term if factors[code].levels is None}
    buckets: dict[frozenset[str], list[Term]] = {frozenset(): []}
    for term in terms:
        buckets.setdefault(frozenset(numeric.intersection(term)), []).append(term)
    names: list[str] = []
    term_names, empty = [], []
    recipes: list[Recipe] = []
    for bucket in buckets.values():
        spanned: set[Any] = set()
        for term in sorted(bucket, key=len):
            term_name, before = ":".join(term) or "Intercept", len(names)
            codings: list[dict[str, bool]] = [{}]
            if len(bucket) > 1 or not numeric.issuperset(term):  # else there is nothing to choose
                codings = pick_contrasts_for_term(patsy.Term(term), numeric, spanned)
            for full_rank in codings:
                choices = [
                    _choices(factors[code], values[code], contrasts[code], full_rank.get(code))
                    for code in term
                    if code in numeric or code in full_rank
                ]
                require_room(nrows, len(names) + math.prod(map(len, choices)), repr(term_name))
                # The first factor varies fastest.
                for combination in itertools.product(*reversed(choices)):
                    picks = combination[::-1]
                    names.append(":".join(label for label, _ in picks) or "Intercept")
                    recipes.append([pick for _, pick in picks])
            term_names += [term_name] * (len(names) - before)
            if len(names) == before:
                empty.append(term_name)
    used = {code: factors[code] for term in terms for code in term}
    return Part(names, term_names, recipes, used), empty


def _choices(
    factor: Factor, values: Array, contrast: Any, full_rank: bool | None
) -> list[tuple[str, tuple[str, Any]]]:
    """The label and the recipe entry of each column of a factor."""
    code = factor.code
    if factor.levels is None:
        width = values.shape[1]
        return [(f"{code}[{at}]" if width > 1 else code, (code, at)) for at in range(width)]
    try:
        coded = code_contrast_matrix(full_rank, factor.levels, contrast, default=patsy.Treatment)
    except patsy.PatsyError as error:
        raise ValueError(
            f"Cannot code {code!r}: {error.message}. Its levels are {factor.levels}."
        ) from None
    if len(coded.matrix) != len(factor.levels):
        raise ValueError(f"The contrast of {code!r} needs a row for each of {factor.levels}.")
    return [
        (code + suffix, (code, column.copy()))
        for suffix, column in zip(coded.column_suffixes, coded.matrix.T, strict=True)
    ]
