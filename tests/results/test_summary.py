"""Summaries, and other packages' tables."""

import re
from html.parser import HTMLParser

import pytest
from statsmodels.iolib.summary2 import summary_col

import jointdisp as jdm

from ..support import FORMULA, WITH_NOISE, distribution_of, fit, simulate


@pytest.mark.needs("has_dispersion")
def test_text(family, data):
    data = data.rename(columns={"x2": "household_income_per_head"}).assign(
        u1=data.u1 * 1e9, z1=data.z1 * 1e-7
    )
    model = jdm.from_formula("y ~ x1 + household_income_per_head * g + u1 | z1 + x1", data, family)
    for result in (
        model.fit(cov_type="HC0"),
        model.fit_regularized(keep=["u1", "household_income_per_head:g"]),
    ):
        text = str(result.summary())
        assert max(map(len, text.splitlines())) <= 80
        for words in (
            family,
            distribution_of(family).variance_formula,
            result.cov_type,
            f"{result.bic:.3f}",
        ):
            assert words in text
        assert re.search(r"Converged: +True", text) and re.search(r"Dispersion link: +log", text)
        assert (
            text.index("\nMean  ")
            < text.index("\nx1 ")
            < text.index("\nDispersion  ")
            < text.index("\ndisp.x1 ")
        )
        for name in "u1", "disp.z1":
            estimate, error = map(float, re.search(rf"\n{name} +(\S+) +(\S+)", text).groups())
            assert (estimate, error) == pytest.approx(
                (result.params[name], result.bse[name]), rel=0.05
            )


def test_selection_summary():
    result = jdm.from_formula(WITH_NOISE, simulate("gamma"), "gamma").fit_regularized()
    text = str(result.summary(alpha=0.1))
    for name, rise in result.delta_bic()["delta_bic"].items():
        assert re.search(rf"\n{name} .* {rise:.2f}\n", text)
    assert "\nX1 " in str(result.summary(xname=result.params.index.str.upper()))
    assert "Dropped: g, u1, u2, disp.g, disp.u1, disp.u2." in text
    assert "conditional on the selection" in text and "Selected by BIC" in text and "[0.05" in text


def test_names_stay_text_in_html_and_latex():
    hostile = r"<script>a&b_%$\input{x}"
    data = simulate("normal").rename(columns={"u1": "<i>dropped</i>"})
    data["g"] = data.g.replace("b", hostile)
    summary = jdm.from_formula("y ~ .", data).fit_regularized(keep="g").summary(yname=hostile)
    tags, texts = set(), []
    parser = HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), texts.append
    parser.feed(summary._repr_html_() + summary.tables[1].as_html())
    assert tags <= {"table", "caption", "tr", "th", "td", "p", "br", "span"}
    assert hostile in "".join(texts) and "<i>dropped</i>" in "".join(texts)
    latex = summary.as_latex()
    assert r"\textless{}script\textgreater{}a\&b\_\%\$\textbackslash{}input\{x\}" in latex
    assert r"\input" not in latex and latex.isascii()


def test_summary_col_and_stargazer():
    from stargazer.stargazer import Stargazer

    data = simulate("gamma")
    results = [
        fit(FORMULA, data, "gamma"),
        jdm.from_formula(WITH_NOISE, data, "gamma").fit_regularized(),
        jdm.GammaModel(data.y.to_numpy(), data[["x1", "x2"]].to_numpy()).fit(),
    ]
    table = summary_col(results, stars=True, info_dict={"N": lambda r: f"{r.nobs:.0f}"}).as_text()
    gazed = Stargazer(results)
    for result in results:
        assert f"{result.params['x2']:.4f}***" in table and f"({result.bse['x2']:.4f})" in table
        assert f"({result.bse['x2']:.3f})" in gazed.render_html()
    assert "disp.z1" in table and "disp.z1" in gazed.render_latex()
