"""Tables for a paper: summaries in every format, and those of other packages."""

import csv
import html
import io
import os
import re
import shutil
import subprocess

import pytest
from statsmodels.iolib.summary2 import summary_col

import jointdisp as jdm
from jointdisp.tools.escaping import for_latex

from ..support import WITH_NOISE, fit, simulate

LEVELS = {"b": "<5$_a", "c": "≥10$ α"}
PREAMBLE = r"""\documentclass{article}
\usepackage[T1]{fontenc}
\usepackage[paperwidth=40cm,paperheight=40cm]{geometry}
\usepackage{booktabs,threeparttable,makecell,tabularx,array}
"""
# What the manual asks of a document that takes other packages' tables.
UNICODE = r"""\DeclareUnicodeCharacter{2265}{\ensuremath{\geq}}
\DeclareUnicodeCharacter{03B1}{\ensuremath{\alpha}}
"""


@pytest.fixture(scope="module")
def fits():
    data = simulate("gamma").assign(g=lambda d: d.g.replace(LEVELS | {"a": "0"}))
    model = jdm.from_formula(WITH_NOISE, data, "gamma")
    return [model.fit(), model.fit_regularized(keep="g")]


def stargazer(fits):
    return pytest.importorskip("stargazer.stargazer").Stargazer(fits)


def maketables(fits, **options):
    return pytest.importorskip("maketables").ETable(fits, **options)


RENDERERS = {
    "summary_col": (
        lambda fits: summary_col(fits, stars=True).as_html(),
        lambda fits: summary_col(fits, stars=True).as_latex(),
    ),
    "stargazer": (
        lambda fits: stargazer(fits).render_html(),
        lambda fits: stargazer(fits).render_latex(escape=True),
    ),
    "maketables": (
        lambda fits: maketables(fits).make(type="gt").as_raw_html(),
        # It takes names as LaTeX.
        lambda fits: maketables(
            fits, labels={n: for_latex(n) for n in fits[0].params.index}, cat_template=""
        ).make(type="tex"),
    ),
    "summary": (
        lambda fits: fits[1].summary().as_html(),
        lambda fits: fits[1].summary().as_latex(),
    ),
    "summary2": (
        lambda fits: fits[1].summary2().as_html(),
        lambda fits: fits[1].summary2().as_latex(),
    ),
}


def rows_of(page):
    rows = (re.findall(r"<t[dh]\b.*?>(.*?)</t[dh]>", row, re.S) for row in page.split("<tr")[1:])
    texts = ([html.unescape(re.sub("</?[a-z].*?>", "", c)).strip() for c in row] for row in rows)
    return {row[0]: row[1:] for row in texts if row}


@pytest.mark.parametrize("package", ["summary_col", "stargazer", "maketables"])
def test_both_parts_show_and_dropped_terms_are_blank(fits, package):
    page = RENDERERS[package][0](fits)
    rows = rows_of(page)
    for name in "x1", "disp.z1", "u1", "disp.u2":
        full, chosen = rows[name]
        assert float(re.match(r"-?[\d.]+", full)[0]) == pytest.approx(
            fits[0].params[name], abs=1e-3
        )
        assert bool(chosen) == fits[1].selected[name] == (name in ("x1", "disp.z1"))
    assert "nan" not in " ".join(cell for row in rows.values() for cell in row)
    assert fits[1].params["u1"] == 0 and fits[1].params.index.name is None


def test_other_packages_take_results_without_rows_or_a_likelihood():
    data = simulate("normal")
    lean = jdm.from_formula(WITH_NOISE, data).fit_regularized()
    lean.remove_data()
    measured = jdm.MeasurementErrorModel.from_formula("y ~ x1 + u1", data, error_var={"x1": 0.1})
    for package in "summary_col", "stargazer", "maketables":
        rows = rows_of(RENDERERS[package][0]([lean, measured.fit_regularized()]))
        assert all(rows["x1"]) and "u1" not in rows


def tool(name):
    return shutil.which(name) or pytest.skip(f"{name} is not installed")


@pytest.mark.slow
@pytest.mark.parametrize("package", RENDERERS)
def test_latex_compiles(fits, package, tmp_path):
    preamble = PREAMBLE + UNICODE * (package not in ("summary", "summary2"))
    source = preamble + "\\begin{document}\n" + RENDERERS[package][1](fits) + "\n\\end{document}"
    (tmp_path / "table.tex").write_text(source, "utf-8")
    options = {"cwd": tmp_path, "capture_output": True, "text": True, "errors": "replace"}
    run = subprocess.run([tool("pdflatex"), "-interaction=nonstopmode", "table.tex"], **options)
    assert run.returncode == 0, run.stdout[-2000:]
    text = subprocess.run([tool("pdftotext"), "-layout", "table.pdf", "-"], **options).stdout
    assert "disp.z1" in text and re.search(r"5 ?\$.?a", text) and "10$" in text


@pytest.mark.slow
@pytest.mark.parametrize("package", RENDERERS)
def test_a_browser_shows_the_names(fits, package, tmp_path):
    page = tmp_path / "table.html"
    page.write_text('<meta charset="utf-8">' + RENDERERS[package][0](fits), "utf-8")
    flags = "--headless --disable-gpu --no-first-run --disable-background-networking --dump-dom"
    flags += " --disable-component-update" + " --no-sandbox" * (getattr(os, "geteuid", int)() == 0)
    command = [tool("chromium"), *flags.split(), f"--user-data-dir={tmp_path}", page.as_uri()]
    shown = " ".join(rows_of(subprocess.run(command, capture_output=True, text=True).stdout))
    assert all(level in shown for level in LEVELS.values()) and "disp.z1" in shown


def test_csv_is_csv_and_runs_no_formula():
    data = simulate("normal")
    names = ["=cmd|' /C calc'!A0", "-2+3", '@SUM(1,"2")', "+x"]
    summary = fit("y ~ x1 + x2", data).summary(yname="\t=1", xname=names)
    summary.add_extra_txt(["=HYPERLINK(1)", "Source: a survey."])
    rows = list(csv.reader(io.StringIO(summary.as_csv())))
    cells = {cell for row in rows for cell in row}
    assert {f"'{name}" for name in [*names, "\t=1", "=HYPERLINK(1)"]} <= cells
    (row,) = (row for row in rows if row[0] == "'" + names[2])
    assert len(row) == 7 and float(row[1]) < 0
    for text in summary.as_text(), summary.as_html(), summary.as_latex():
        assert "Source: a survey." in text and "Var = phi" in text


def test_a_factor_has_its_own_line_and_may_be_hidden():
    data = simulate("normal").assign(y=lambda d: d.y + (d.g == "b"))
    result = jdm.from_formula(WITH_NOISE, data).fit_regularized()
    line = rf"\ng \(2 df\) +{result.delta_bic()['delta_bic']['g']:.2f}\n"
    assert re.search(line + r"g\[T.b\]( +\S+){6}\ng\[T.c\]( +\S+){6}\n", str(result.summary()))
    text = str(result.summary(hide=["g", "disp.z1", "u1"]))
    assert re.search(line, text) and "g[T." not in text and "\ndisp.z1" not in text
    assert "In the model, but not shown: g (2 rows), disp.z1 (1 row)." in text
    with pytest.raises(ValueError, match="hide names 'gg'"):
        result.summary(hide="gg")
