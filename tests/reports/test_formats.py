import csv
import io
import json
import re
from html.parser import HTMLParser

import pytest
from markdown_it import MarkdownIt
from pylatexenc.latexwalker import LatexWalker

import quantinfer
from quantinfer.api_schemas.specs import SPECS as METHOD_SPECS
from quantinfer.api_schemas.warnings import doubts
from quantinfer.reports import formats, grid, latex, tables
from quantinfer.reports.pages import with_code
from tests.reports.results import (
    FORMULA,
    HTML,
    LATEX,
    MARKUP,
    SPECS,
    columns,
    hostile,
    result,
)


class Page(HTMLParser):
    """The tags, the addresses and the pieces of text that a browser would find."""

    def __init__(self, source):
        super().__init__()
        self.tags, self.addresses, self.texts = set(), [], []
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def test_every_method_has_a_sample():
    assert set(METHOD_SPECS) == {s["method"] for s in SPECS.values()}


@pytest.mark.parametrize("name", SPECS)
def test_every_format_has_the_verdict_and_the_warnings(name):
    found = result(name)
    markdown = MarkdownIt("gfm-like", {"linkify": False}).render(found.to_markdown())
    pages = [Page(html).texts for html in (markdown, found._repr_html_())]
    for text in [found.summary(), *map("".join, pages)]:
        words = " ".join(text.replace("`", "").split())
        assert found.verdict in words
        assert all(notice.message.replace("`", "") in words for notice in found.warnings)
    for notice in found.warnings:
        # A table's notes give the doubt, or else what happened.
        happened = notice.message.partition(". ")[0]
        assert any(latex.escape(text) in found.to_latex() for text in (happened, *doubts([notice])))
        assert grid.escape_markdown(notice.message) in found.to_markdown(
            tables.main_grids(found)[0].name
        )
    assert found.to_latex().count(r"\toprule") == len(tables.main_grids(found))


def test_the_table_prints_the_result_s_own_numbers():
    found = result("wild_bootstrap")
    lines = found.summary("estimates").splitlines()
    for row in (row for row in found.estimates if row.term == "d"):
        [line] = [line for line in lines if line.split()[:1] == [str(row.quantile)]]
        printed = [float(word) for word in re.findall(r"-?[\d.]+", line)]
        expected = list(row.model_dump(exclude={"term", "p_value"}).values())
        assert printed == pytest.approx(expected, abs=5.01e-4)


def test_standard_errors_stand_beneath_their_estimates():
    found = result("fit")
    [table] = tables.select_grids(found, "coefficients")
    assert [row[0] for row in table.rows] == ["Intercept", "", "d", ""]
    errors = [float(cell.strip("()")) for cell in table.rows[3][1:]]
    expected = [row.std_error for row in found.estimates if row.term == "d"]
    assert errors == pytest.approx(expected, abs=5.01e-4)


def test_many_quantiles_continue_in_further_blocks():
    quantiles = [k / 20 for k in range(19, 0, -1)]
    found = quantinfer.run(columns(), SPECS["no_errors"], quantiles=quantiles)
    blocks = tables.select_grids(found, "coefficients")
    assert [len(block.header) - 1 for block in blocks] == [9, 9, 1]
    assert [float(tau) for block in blocks for tau in block.header[1:]] == sorted(quantiles)


def test_csv_keeps_every_digit():
    found = result("wild_bootstrap")
    rows = list(csv.DictReader(io.StringIO(formats.to_csv(found))))
    assert [float(row["ci_lower"]) for row in rows] == [row.ci_lower for row in found.estimates]


@pytest.mark.parametrize(
    ("name", "ending"),
    [
        ("crk", '"d = 0 at every quantile" is rejected at the 5% level (p = {p:.3f}).'),
        ("crk_between", "but this test cannot reach that level."),
        ("fit", "each tested alone with no allowance for testing several."),
        ("sandwich", "the clusters are few."),
        ("no_errors", "come without a p-value."),
        ("simulation", "to 100.0%."),
    ],
)
def test_verdicts(name, ending):
    found = result(name)
    assert found.verdict.endswith(ending.format(p=found.tests and found.tests[0].p_value))


def test_a_test_that_does_not_reject_says_so():
    found = quantinfer.run(columns(), SPECS["crk"], null=1)
    assert found.verdict.endswith(
        f"not rejected at the 5% level (p = {found.tests[0].p_value:.3f})."
    )


@pytest.mark.parametrize("name", ["wild_bootstrap", "placebo", "simulation"])
def test_the_report_is_self_contained_and_reproduces_the_job(name):
    found = result(name)
    page = Page(found.to_html())
    assert page.addresses
    assert all(address.startswith("data:image/svg+xml") for address in page.addresses)
    assert not page.tags & {"script", "link"}
    assert found.verdict in page.texts
    assert any(text.startswith("Hagemann, A. (20") for text in page.texts)
    [spec] = [json.loads(text) for text in page.texts if text.startswith('{\n  "method"')]
    again = quantinfer.run(None if name == "simulation" else columns(), spec)
    assert (again.tests, again.details) == (found.tests, found.details)


def test_unknown_names_list_the_known_ones():
    with pytest.raises(quantinfer.InputError, match="estimates, tests, clusters"):
        result("crk").summary("nothing")
    with pytest.raises(quantinfer.InputError, match="Intercept, d"):
        result("fit").to_latex(terms=["nothing"])


def test_names_stay_text_in_html():
    found = hostile("crk")
    for source in (found.to_html(), found._repr_html_()):
        page = Page(source)
        assert "x" not in page.addresses
        assert any(HTML in text for text in page.texts)
    assert {HTML, LATEX, FORMULA} <= set(Page(found.to_html()).texts)


def test_names_stay_text_in_markdown():
    found = hostile("crk")
    source = found.to_markdown() + "\n" + found.to_markdown("clusters")
    page = Page(MarkdownIt("gfm-like", {"linkify": False}).render(source))
    assert not page.tags & {"img", "a", "em", "code"}
    assert {HTML, LATEX, FORMULA, grid.printable(MARKUP)} <= set(page.texts)


def test_names_stay_text_in_latex():
    source = hostile("crk").to_latex("clusters").partition("\n")[2]
    LatexWalker(source, tolerant_parsing=False).get_latex_nodes()
    assert (
        r"{\textbackslash}input\{x\} \${\textbackslash}frac\{\$ 5\% a\_b \& c\textbar{}d" in source
    )
    assert not re.search(r"\\input|\\frac|(?<!\\)[%_]", source)
    rows = [line.strip() for line in source.splitlines() if line.endswith(r"\\")]
    assert {len(re.findall(r"(?<!\\)&", row)) for row in rows} == {3}
    assert not any(row.startswith("[") for row in rows)


def test_a_name_that_looks_like_a_number_is_not_typeset_as_one():
    table = grid.Grid("t", "", ["Term", "0.5"], [["1e5", "1.00e-09"]])
    assert r"1e5 & $1.00\times10^{-9}$" in latex.table(table)


def test_names_stay_text_in_a_spreadsheet():
    clusters = csv.DictReader(io.StringIO(formats.to_csv(hostile("crk"), "clusters")))
    assert {f"'{FORMULA}", "'+1 a", "'@b", "'-c", HTML} <= {row["cluster"] for row in clusters}
    found = hostile("fit", FORMULA)
    cells = {
        cell
        for table in ("estimates", "tests")
        for row in csv.reader(io.StringIO(formats.to_csv(found, table)))
        for cell in row
    }
    assert any(FORMULA in cell for cell in cells)
    assert not any(cell.startswith("=") for cell in cells)


def test_names_stay_text_in_a_terminal():
    text = hostile("crk").summary("clusters")
    assert "[bold]x[/red] *y* [a](b) \\x1b[2J" in text
    assert "\x1b" not in text


def test_a_field_in_a_message_is_set_as_code_and_nothing_else_is_markup():
    assert with_code("Set `jitter` for <b>.") == "Set <code>jitter</code> for &lt;b&gt;."
