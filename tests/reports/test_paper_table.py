import re
from functools import cache

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from markdown_it import MarkdownIt
from scipy import stats

import quantinfer
from quantinfer.reports import labels
from quantinfer.reports.paper_table import paper_table
from quantinfer.reports.presentation import Presentation
from quantinfer.reports.stars import stars
from tests.reports.results import HTML, LATEX, SPECS, columns, hostile, result
from tests.reports.test_formats import Page


@cache
def with_effects():
    spec = SPECS["sandwich"] | {"formula": "y ~ i.treated#c.d + d | i.cluster", "target": "d"}
    return quantinfer.run(columns(), spec, quantiles=[0.5, 0.1 + 0.2])


def grid(results, **options):
    return paper_table(results, Presentation.of(options))


def estimates(found, term="d"):
    return [row for row in found.estimates if row.term == term]


def test_each_result_has_its_columns_and_its_footer():
    first, second = result("wild_bootstrap"), with_effects()
    table = grid([first, second], digits=4, terms=["d"], titles=["A", "B"])
    rows = [*estimates(first), *estimates(second)[::-1]]
    assert table.all_rows == [
        ["", "y", "", "", "", ""],
        ["", "(1)", "", "", "(2)", ""],
        ["", "A", "", "", "B", ""],
        ["Quantile", "0.25", "0.5", "0.75", "0.3", "0.5"],
        ["d", *(f"{row.estimate:.4f}" for row in rows)],
        ["", *(f"({row.std_error:.4f})" for row in rows)],
        ["Pseudo R²", "", "", "", *(f"{r:.3f}" for r in second.details.pseudo_r_squared[::-1])],
        ["Controls not shown", "No", "", "", "Yes", ""],
        ["cluster fixed effects", "No", "", "", "Yes", ""],
        ["Observations", "120", "", "", "120", ""],
        ["Clusters", "8", "", "", "8", ""],
        ["Method", "Wild bootstrap", "", "", "Analytic", ""],
        ["Joint test, p-value", f"{first.tests[0].p_value:.3f}†", "", "", "", ""],
    ]


def test_panels_hold_the_chosen_quantiles():
    table = grid([result("crk"), with_effects()], quantiles=[0.3, 0.5], layout="panels", digits=2)
    [median] = [row for row in estimates(result("crk")) if row.quantile == 0.5]
    assert [row[0] for row in table.rows if "Quantile" in row[0]] == [
        "Quantile 0.3",
        "Quantile 0.5",
    ]
    assert table.rows[1][:2] == ["d", ""]
    assert table.rows[7][1] == f"[{median.ci_lower:.2f}, {median.ci_upper:.2f}]"


def test_a_doubt_stays_when_the_warnings_are_left_out():
    data = columns()
    data["y"][0] = None
    results = [quantinfer.run(data, SPECS["wild_bootstrap"]), result("crk")]
    for warnings in (True, False):
        notes = grid(results, warnings=warnings).notes
        assert any(note.startswith("(1) Dropped 1") for note in notes) == warnings
        assert any(note.startswith("(1) † Caution: this test may be unreliable") for note in notes)


def test_notes_say_what_changes_the_estimates_and_give_no_remedies():
    data = columns()
    data["y"] = np.round(data["y"])
    plain, spread = (quantinfer.run(data, SPECS["wild_bootstrap"], jitter=j) for j in (False, True))
    notes = " ".join(grid([plain, spread]).notes)
    assert "(2) Jitter: tied outcomes" in notes
    assert notes.count("Clusters: cluster") == 1
    assert "many rows lie exactly on the fitted quantile" in notes
    assert any("Set `jitter`" in each.message for each in plain.warnings)
    assert "Set `jitter`" not in notes


def test_different_hypotheses_do_not_share_a_row():
    constant = quantinfer.run(columns(), SPECS["wild_bootstrap"], hypothesis="constant_effect")
    rows = grid([result("crk"), constant]).footer[-2:]
    assert [row[0] for row in rows] == ["Joint p-value: d = 0", "Joint p-value: d is the same"]


def stars_of(table):
    return [cell.count("*") for cell in table.rows[0][1:]]


def test_stars_follow_the_p_values_of_analytic_errors():
    found = result("sandwich")
    levels = sorted(test.p_value * 1.001 for test in found.tests if test.name == "pointwise_t")
    ranks = stats.rankdata([-test.p_value for test in found.tests[:3]])
    assert stars_of(grid([found], stars=levels)) == list(ranks)
    normal = quantinfer.run(columns(), SPECS["wild_bootstrap"], pointwise="normal", seed=1)
    p_values = [2 * stats.norm.sf(abs(row.estimate) / row.std_error) for row in estimates(normal)]
    expected = [sum(p <= level for level in (0.1, 0.05, 0.01)) for p in p_values]
    assert stars_of(grid([normal], stars=True)) == expected


@pytest.mark.parametrize("method", ["wild_bootstrap", "subsampling"])
def test_a_bootstrap_s_stars_are_the_levels_at_which_its_intervals_exclude_zero(method):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 4))
    data = dict(zip("abcd", x.T, strict=True))
    data["y"] = 0.15 + x @ [0.05, 0.1, 0.15, 0.2] + rng.normal(size=300)
    spec = {"method": method, "formula": "y ~ a + b + c + d", "draws": 199, "seed": 1}
    spec |= {"restrictions": "d - a"}
    runs = [quantinfer.run(data, spec, alpha=alpha) for alpha in (0.1, 0.05, 0.01)]
    excluded = [[row.ci_lower > 0 or row.ci_upper < 0 for row in run.estimates] for run in runs]
    expected = np.sum(excluded, axis=0).tolist()
    assert set(expected) == {0, 1, 2, 3}
    starred = stars([runs[1]], True)
    assert [len(starred.of(runs[1], row)) for row in runs[1].estimates] == expected


def test_an_interval_from_sign_changes_gives_one_star_and_no_other_level():
    data, least = columns(), min(row.ci_lower for row in estimates(result("crk")))
    found = quantinfer.run(data | {"y": data["y"] - (least + 1e-3) * data["d"]}, SPECS["crk"])
    table = grid([found], stars=True)
    assert stars_of(table) == [row.ci_lower > 0 for row in estimates(found)]
    assert set(stars_of(table)) == {0, 1}
    # As an earlier release saved it.
    rows = [row.model_copy(update={"p_value": None}) for row in result("wild_bootstrap").estimates]
    for other in (
        result("wild_bootstrap").model_copy(update={"estimates": rows}),
        quantinfer.run(data, SPECS["fit"], standard_errors="rank"),
    ):
        with pytest.raises(quantinfer.InputError, match="no p-value for each estimate"):
            grid([other], stars=[0.1, 0.05])


@pytest.mark.parametrize("name", sorted(set(SPECS) - {"simulation"}))
def test_every_method_fits_beside_another(name):
    table = grid([result("fit"), result(name)], stars=True, uncertainty="bands")
    assert len({len(row) for row in table.all_rows}) == 1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"quantiles": [0.9]}, "they have 0.25, 0.5, 0.75"),
        ({"terms": ["x"]}, "no term x"),
        ({"titles": ["a", "b"]}, "one title for each"),
        ({"digits": -1}, "at least 0"),
        ({"latex_label": "a}b"}, "latex_label"),
        ({"star": True}, "star"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(quantinfer.InputError, match=words):
        quantinfer.table([result("fit")], **options)


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("C(g, ref='a')[T.10:30]:I(x ** 2)", "Group: 10:30 × Age squared"),
        ("relevel(factor(g), ref='b')[T.a]", "Group: a"),
        ("log(x)", "log(Age)"),
        ("I((x > 1) & (z == 'x'))", "(Age > 1) & (z == 'x')"),
        ("I(z ** 3)", "Own words"),
        ("x - z", "x - z"),
    ],
)
def test_terms_read_as_words(term, words):
    own = {"g": "Group", "x": "Age", "I(z^3)": "Own words"}
    assert labels.in_words([term], [], own) == {term: words}


def test_terms_with_one_label_stay_apart():
    assert labels.in_words("ab", [], dict.fromkeys("ab", "Pay")) == {"a": "Pay (a)", "b": "Pay (b)"}


def test_a_saved_result_keeps_the_labels_of_the_columns_that_it_uses(tmp_path):
    described = {"y": "Hourly pay", "d": "Union member", "cluster": "Firm", "treated": "Unused"}
    pyreadstat.write_dta(pd.DataFrame(columns()), tmp_path / "a.dta", column_labels=described)
    quantinfer.run(tmp_path / "a.dta", SPECS["fit"], formula="y ~ D").save(tmp_path / "a.json")
    found = quantinfer.Result.load(tmp_path / "a.json")
    assert found.labels == {"y": "Hourly pay", "D": "Union member", "cluster": "Firm"}
    assert "Estimates for Union member" in found.summary()
    assert re.search("Hourly pay.*Union member.*Firm", str(quantinfer.table(found)), re.DOTALL)
    assert "Union member" not in str(quantinfer.table(found, labels=False))
    assert "labels" not in result("fit").model_dump()


def test_names_stay_text_in_html_and_markdown():
    table = quantinfer.table({"[1](2)": hostile("fit")}, caption=HTML, stars=True)
    markdown = MarkdownIt("gfm-like", {"linkify": False}).render(table.to_markdown())
    for source in (table.to_html(), table._repr_html_(), markdown):
        page = Page(source)
        assert not page.tags & {"img", "a", "em", "strong"}
        assert {HTML, LATEX, "[1](2)"} <= set(page.texts)
