"""Summary tables as text, HTML and LaTeX. Names from the data always stay text."""

import copy
import csv
import io
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary2
from statsmodels.iolib.summary import Summary as BaseSummary
from statsmodels.iolib.table import SimpleTable

from .escaping import for_html, for_latex, for_spreadsheet

WIDTH = 78


def format_number(value: float, decimals: int = 4) -> str:
    """At least `decimals` decimals and two digits; scientific notation far from 1."""
    size = abs(value)
    if value == 0 or not np.isfinite(value):
        return f"{value:.{decimals}f}"
    if not 1e-4 <= size < 1e8:
        return f"{value:.2e}"
    return f"{value:.{0 if size >= 1e4 else max(decimals, 1 - int(np.floor(np.log10(size))))}f}"


def _csv(rows: Sequence[Sequence[str]]) -> str:
    text = io.StringIO()
    # With CR in the ending, a cell that holds one is quoted.
    csv.writer(text, lineterminator="\r\n").writerows(map(for_spreadsheet, row) for row in rows)
    return text.getvalue().removesuffix("\r\n").replace("\r\n", "\n")


class TextTable(SimpleTable):
    """Rows of text with the label first. With `headed`, the first row names the columns."""

    def __init__(self, rows: Sequence[Sequence[str]], headed: bool = True, title: str = "") -> None:
        super().__init__([list(row) for row in rows], title=title)
        self.rows, self.headed = [list(row) for row in rows], headed
        self.widths = [max(map(len, column)) for column in zip(*rows, strict=True)]

    def as_text(self, **options: Any) -> str:
        label_width, *widths = self.widths
        spare = WIDTH - sum(widths) - len(widths)
        gap = 1 + min(max((spare - label_width) // len(widths), 0), 3)
        room = WIDTH - sum(widths) - gap * len(widths)
        lines = []
        for at, (label, *cells) in enumerate(self.rows):
            if len(label) > room:  # a long name gets a line of its own
                lines.append(label)
                label = ""
            numbers = (cell.rjust(width + gap) for cell, width in zip(cells, widths, strict=True))
            lines.append((label.ljust(room) + "".join(numbers)).rstrip())
            if at == 0:
                lines.append("-" * WIDTH)
        return "\n".join(lines)

    def as_html(self, **options: Any) -> str:
        lines = ['<table class="simpletable">']
        if self.title:
            lines.append(f"<caption>{for_html(self.title)}</caption>")
        for at, row in enumerate(self.rows):
            is_label = [at == 0 or k == 0 if self.headed else k % 2 == 0 for k in range(len(row))]
            texts = map(for_html, row)
            cells = (
                f"<th>{text}</th>" if label else f"<td>{text}</td>"
                for text, label in zip(texts, is_label, strict=True)
            )
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def as_csv(self, **options: Any) -> str:
        return _csv(([[self.title]] if self.title else []) + self.rows)

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        alignment = "l" + "r" * (len(self.widths) - 1) if self.headed else "lrlr"
        rows = [" & ".join(for_latex(cell) for cell in row) + r" \\" for row in self.rows]
        if self.headed:
            rows.insert(1, r"\hline")
        lines = [
            rf"\begin{{tabular}}{{{alignment}}}",
            r"\hline",
            *rows,
            r"\hline",
            r"\end{tabular}",
        ]
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)


class Facts(TextTable):
    """Labelled values in two columns."""

    def __init__(self, title: str, facts: Sequence[tuple[str, str]]) -> None:
        cells = [(f"{label}:", value) for label, value in facts] + [("", "")] * (len(facts) % 2)
        half = len(cells) // 2
        super().__init__([cells[at] + cells[half + at] for at in range(half)], False, title)

    def as_text(self, **options: Any) -> str:
        half, lines = (WIDTH - 3) // 2, []
        for row in self.rows:
            left, right = (f"{k} {v.rjust(half - len(k) - 1)}" for k, v in (row[:2], row[2:]))
            fits = len(left) + len(right) + 4 <= WIDTH
            pair = [left + right.rjust(WIDTH - len(left))] if fits else [left, right]
            lines += [line.rstrip() for line in pair]
        return "\n".join(lines)


def coefficient_table(
    title: str,
    results: Any,
    names: Sequence[str],
    alpha: float,
    extra: Mapping[str, Sequence[str]] | None = None,
    estimate: str = "coef",
    labels: Sequence[str] | None = None,
) -> TextTable:
    """The usual six columns for the named parameters, and `extra` ones."""
    letter = "t" if results.use_t else "z"
    header = [title, estimate, "std err", letter, f"P>|{letter}|", f"[{alpha / 2:g}"]
    header.append(f"{1 - alpha / 2:g}]")
    names = list(names)
    interval = results.conf_int(alpha).loc[names]
    columns = [
        labels or names,
        [format_number(value) for value in results.params[names]],
        [format_number(value) for value in results.bse[names]],
        [f"{v:.3f}" if not abs(v) >= 1e4 else f"{v:.2e}" for v in results.tvalues[names]],
        [f"{value:.3f}" for value in results.pvalues[names]],
        *([format_number(value, 3) for value in interval.iloc[:, end]] for end in (0, 1)),
        *(extra or {}).values(),
    ]
    return TextTable([[*header, *(extra or {})], *zip(*columns, strict=True)])


class Summary(BaseSummary):
    """A title, facts about the fit, tables of coefficients, and notes."""

    def __init__(
        self,
        title: str,
        facts: Sequence[tuple[str, str]],
        tables: Sequence[TextTable],
        notes: Sequence[str],
    ) -> None:
        super().__init__()
        self.title = title
        self.tables = [Facts(title, facts), *tables]
        self.extra_txt = "\n".join(notes)
        for table in tables:
            alike = (other.widths for other in tables if len(other.widths) == len(table.widths))
            table.widths = [max(widths) for widths in zip(*alike, strict=True)]

    @property
    def notes(self) -> list[str]:
        return self.extra_txt.splitlines() if self.extra_txt else []

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Add lines below the notes, which stay: they may hold a warning."""
        self.extra_txt = "\n".join([*self.notes, *([etext] if isinstance(etext, str) else etext)])

    def as_csv(self) -> str:
        notes = [_csv([[note] for note in self.notes])] if self.notes else []
        return "\n".join([*(table.as_csv() for table in self.tables), *notes])

    def as_text(self) -> str:
        lines = [self.title.center(WIDTH).rstrip()]
        for table in self.tables:
            lines += ["=" * WIDTH, table.as_text()]
        notes = (textwrap.fill(note, WIDTH, break_on_hyphens=False) for note in self.notes)
        return "\n".join([*lines, "=" * WIDTH, *notes])

    def as_html(self) -> str:
        notes = "<br/>\n".join(map(for_html, self.notes))
        return "\n".join([*(table.as_html() for table in self.tables), f"<p>{notes}</p>"])

    def as_latex(self) -> str:
        title = rf"\begin{{center}}\textbf{{{for_latex(self.title)}}}\end{{center}}"
        notes = [rf"\noindent {for_latex(note)}\par" for note in self.notes]
        return "\n".join([title, *(table.as_latex_tabular() for table in self.tables), *notes])

    def _repr_latex_(self) -> None:
        """Notebooks cannot render LaTeX tables, so they show the HTML."""
        return None


class FrameSummary(summary2.Summary):
    """statsmodels' second kind of summary, whose tables are DataFrames. HTML and LaTeX are those of
    a `Summary`, since it would not escape the names."""

    def __init__(self, plain: Summary, coefficients: pd.DataFrame, float_format: str) -> None:
        super().__init__()
        self._plain = plain
        self.add_title(plain.title)
        self.add_df(pd.DataFrame(plain.tables[0].rows), index=False, header=False, align="l")
        self.add_df(coefficients, float_format=float_format)
        for note in plain.notes:
            self.add_text(note)

    def _escaped(self) -> Summary:
        frames = zip(self.tables[1:], self.settings[1:], strict=True)
        escaped = copy.copy(self._plain)
        escaped.tables = [
            escaped.tables[0],
            *(_as_text_table(f, s["float_format"]) for f, s in frames),
        ]
        escaped.extra_txt = "\n".join(self.extra_txt)
        return escaped

    def as_html(self) -> str:
        return self._escaped().as_html()

    def as_latex(self, label: str = "") -> str:
        return self._escaped().as_latex() + f"\n\\label{{{label}}}" * bool(label)

    def _repr_latex_(self) -> None:
        """As for a `Summary`."""
        return None


def _as_text_table(frame: pd.DataFrame, float_format: str) -> TextTable:
    def text(value: Any) -> str:
        return float_format % value if isinstance(value, float) else str(value)

    return TextTable(
        [["", *map(str, frame.columns)], *(list(map(text, row)) for row in frame.itertuples())]
    )
