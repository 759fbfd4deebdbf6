"""A p-value that a warning puts in doubt is never shown without that doubt."""

import html
from pathlib import Path

import pytest

from quantinfer import Result
from quantinfer.api_schemas.results import LevelCheck, Notice, QuantileRate
from quantinfer.reports import figures, formats

SAVED = Path(__file__).parents[1] / "releases" / "0.2.0" / "results"
DOUBT = "this test may be unreliable here: the clusters are few; the outcome is tied"
SHOWN = {
    "text": str,
    "repr": repr,
    "notebook": lambda found: found._repr_html_(),
    "markdown": lambda found: found.to_markdown(),
    "one text table": lambda found: found.summary("tests"),
    "one markdown table": lambda found: found.to_markdown("tests"),
    "latex": lambda found: found.to_latex("estimates"),
    "csv": lambda found: formats.to_csv(found, "tests"),
}


def saved(name, *codes, level_holds=False, **fields):
    warnings = [Notice(code=code, message="Careful.", level_holds=level_holds) for code in codes]
    return Result.load(SAVED / f"{name}.json").model_copy(update={"warnings": warnings} | fields)


@pytest.mark.parametrize("form", SHOWN)
@pytest.mark.parametrize("name", ["fit", "wild_bootstrap"])
def test_every_format_carries_the_doubt(name, form):
    def words(*codes):
        return " ".join(html.unescape(SHOWN[form](saved(name, *codes))).split())

    assert DOUBT in words("few_clusters", "missing_rows_dropped", "tied_outcome")
    assert "unreliable" not in words("missing_rows_dropped")


def test_the_report_and_the_figure_of_the_p_value_carry_it():
    found = saved("wild_bootstrap", "few_clusters", "tied_outcome")
    page = found.to_html()
    assert f"but {DOUBT}.</p>" in page
    assert f"Caution: {DOUBT}.</figcaption>" in page
    (legend,) = figures.draw(found, "distribution").legends
    assert legend.get_texts()[-1].get_text().split()[-3:] == ["may", "be", "unreliable)"]


def test_a_warning_that_the_test_allows_for_casts_no_doubt():
    assert saved("crk", "small_clusters", level_holds=True).verdict == saved("crk").verdict


def test_a_result_of_an_earlier_release_has_the_doubt_of_its_own_warnings():
    assert "may be unreliable here" in Result.load(SAVED / "wild_bootstrap.json").verdict


def test_the_checked_level_is_stated_with_every_quantile():
    rates = [QuantileRate(quantile=tau, rejection_rate=tau / 5) for tau in (0.25, 0.5, 0.75)]
    counts = {"replications": 400, "refused": 0, "draws": None, "by_quantile": rates}
    check = LevelCheck(rejection_rate=0.15, std_error=0.018, hypothesis="", quantile=0.75, **counts)
    found = saved("fit", "over_rejects", level_check=check)
    stated = (
        "the 5% test rejects 15.0% of true hypotheses at quantile 0.75, and 5.0% to 15.0% over "
        "the quantiles (standard error 1.8%, 400 replications)."
    )
    assert found.verdict.endswith(f"too often. Checked on this design, {stated}")
    assert stated.replace("%", r"\%") in found.to_latex("tests")
