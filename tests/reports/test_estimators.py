import io
import zipfile

import numpy as np
import pytest

import quantinfer
from quantinfer.api_schemas.estimator_traits import KINDS
from quantinfer.reports import figures, files, reading, tables
from quantinfer.reports.presentation import Presentation
from quantinfer.reports.verdict import facts
from tests.reports.estimator_results import ESTIMATORS, SPECS, result
from tests.reports.results import QUANTILES
from tests.reports.test_figures import legend


def cells(found, table):
    (grid,) = tables.select_grids(found, table)
    return dict(zip(grid.header, map(list, zip(*grid.rows, strict=True)), strict=True))


def undetermined(lost):
    """An instrumental result with no root at some quantiles, and each shape of set."""
    document = result("instrumental").model_dump(mode="json")
    document["estimates"] = [
        {"term": row["term"], "quantile": row["quantile"], "estimate": None}
        if row["quantile"] in lost
        else row
        for row in document["estimates"]
    ]
    document["tests"] = [
        test | {"reject": test["name"] == "pointwise_t" or test["quantile"] == 0.5}
        for test in document["tests"]
        if test["name"] != "pointwise_t" or test["quantile"] not in lost
    ]
    document["warnings"] = [{"code": "no_root", "message": "There is no root."}]
    details = document["details"]
    details["roots"] = [root for root in details["roots"] if root["quantile"] not in lost]
    details["weak_instrument_set"] = [
        {"quantile": quantile, "lower": lower, "upper": upper}
        for quantile, lower, upper in ((0.25, None, -1), (0.25, 2, None), (0.75, None, None))
    ]
    return quantinfer.Result.model_validate(document)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_report_names_its_estimator_and_says_what_it_estimates(name):
    found, kind = result(name), KINDS[name]
    assert found.summary().startswith(f"{kind.title}\n")
    assert found.verdict.startswith(f"By {kind.title.lower()}, the hypothesis about d is")
    assert dict(facts(found))["Estimates"].startswith(kind.estimates)
    assert figures.draw(found).legends[0].get_title().get_text() == kind.title
    assert kind.citation in reading.citations(found)
    is_bassett_s = any("Bassett" in each for each in reading.citations(found))
    assert is_bassett_s == (name in ("instrumental", "censored"))


@pytest.mark.parametrize("name", ["rif", "reweighted"])
def test_a_marginal_effect_is_never_called_conditional(name):
    assert " conditional" not in result(name).to_html()
    assert "quantiles of y" in figures.draw(result(name)).axes[0].get_ylabel()


def test_other_methods_name_the_estimator_after_themselves():
    assert (
        result("by_cluster")
        .summary()
        .split("\n")[0]
        .endswith("test: " + KINDS["rif"].title.lower())
    )
    assert dict(facts(result("by_cluster")))["Estimates"].endswith("cluster by cluster")


def test_the_ordinary_estimator_goes_without_saying():
    assert result("ordinary").verdict.startswith("The hypothesis")
    assert "Estimator" not in result("ordinary").summary() + result("ordinary").summary("paper")


def test_each_estimator_s_evidence_is_shown():
    stage, shown = result("instrumental").details.first_stage, dict(facts(result("instrumental")))
    assert (shown["Instruments"], shown["First-stage F"]) == (
        "z, for d",
        f"{stage.f_statistic:.0f}",
    )
    assert dict(facts(result("moments")))["Negative scales"] == "0 of 480 rows"
    width = float(dict(facts(result("rif")))["Density bandwidth"])
    assert width == pytest.approx(result("rif").details.density_bandwidth, rel=0.01)
    assert cells(result("reweighted"), "overlap")["Arm"] == ["control", "treated"]
    censored = result("censored")
    assert f"above 2 ({censored.details.censoring.share_above:.1%}" in censored.summary()
    used = [str(each.rows) for each in censored.details.rows_used]
    assert cells(censored, "rows_used")["Rows used"] == used


def test_the_jackknife_is_named_and_the_plain_estimates_stand_beside_it():
    found = result("jackknife")
    assert found.summary().startswith("Quantile regression with the split-panel jackknife")
    assert any("Dhaene" in each for each in reading.citations(found))
    plain = found.to_frame("uncorrected").set_index(["term", "quantile"]).estimate
    assert plain["d", 0.75] == found.details.uncorrected["d"][0]
    printed = cells(found, "uncorrected")
    for tau in (0.25, 0.75):
        assert float(printed[str(tau)][0]) == pytest.approx(plain["d", tau], abs=1e-3)


def test_results_from_the_scores_say_that_they_are_approximate():
    found = result("scores")
    assert found.summary().startswith("Approximate test")
    assert "(approximate p = " in found.verdict
    assert "Scores (approximate)" in found.summary("paper")
    assert "approximate" in figures.draw(found).legends[0].get_title().get_text()


def test_exogeneity_is_not_mistaken_for_no_effect():
    found = result("exogeneity")
    assert "the exogeneity of d is rejected at the 5% level (p" in found.verdict
    assert "differ from the ordinary ones by more than chance" in found.verdict
    assert "Joint p-value: d is exogenous" in found.summary("paper")


def test_tests_for_weak_instruments_stand_apart_from_the_requested_ones():
    found = result("instrumental")
    assert "at 3 of 3 quantiles" in found.verdict
    assert "weak" not in found.verdict
    assert cells(found, "tests")["Test"] == ["pointwise_t"] * 3
    assert len(cells(found, "weak_instrument_set")["p-value"]) == 3
    assert len(found.to_frame("tests")) == 6
    without = found.model_copy(update={"tests": reading.requested_tests(found)})
    starred = (quantinfer.table([each], stars=True).to_markdown() for each in (found, without))
    assert len(set(starred)) == 1


def test_the_set_is_shown_as_it_is():
    found = undetermined([0.25])
    shown = cells(found, "weak_instrument_set")
    assert shown["95% set"] == ["(-∞, -1.000] ∪ [2.000, ∞)", "empty", "(-∞, ∞)"]
    assert shown["Roots"][0] == "0"
    assert r"\cup" in found.to_latex("weak_instrument_set")
    assert "at 2 of 2 quantiles (1 more could not be tested)" in found.verdict
    assert found.verdict.endswith("allows for weak instruments rejects at 1 of 3 quantiles.")
    figure = figures.draw(found)
    assert {"No estimate", "95% set, allowing for weak instruments"} <= set(legend(figure))
    below, above, whole = np.array(figure.axes[0].collections[-1].get_segments())[:, :, 1]
    assert whole[0] == below[0] < below[1] == -1 < 2 == above[0] < above[1] == whole[1]


@pytest.mark.parametrize("name", ["text", "latex", "csv", "html", "docx", "xlsx"])
def test_a_result_with_no_estimate_at_all_renders(name):
    found = undetermined(QUANTILES)
    assert found.verdict.startswith("No hypothesis was tested: the data leave the effect undet")
    assert found.to_frame("roots").empty
    for table in (None, "paper"):
        content = files.as_bytes(found, name, table, None, Presentation(stars=True))
        if name in ("docx", "xlsx"):
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                content = b"".join(map(archive.read, archive.namelist()))
        assert (b"0.25" if name == "csv" else b"There is no root.") in content


def test_a_paper_s_table_says_which_estimator_each_column_has():
    names = ["ordinary", "instrumental", "reweighted", "jackknife"]
    results = list(map(result, names))
    grid = files.paper_table.paper_table(results, Presentation(terms=["d"], layout="panels"))
    footer = {name: own for name, *own in grid.footer}
    assert footer["Estimator"] == ["Ordinary", "Instrumental", "Reweighted", "Ordinary, jackknife"]
    assert [bool(cell) for cell in footer["First-stage F"]] == [False, True, False, False]
    # The logit's controls have no rows, so the notes give the formula.
    assert footer["Controls not shown"] == ["Yes", "Yes", "", "Yes"]
    assert f"(3) Formula: {SPECS['reweighted']['formula']}" in grid.notes[1]
    assert legend(figures.draw(results[:2])) == ["(1) Ordinary", "(2) Instrumental"]


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_table_of_details_both_prints_and_exports(name):
    found = result(name)
    grids = tables.main_grids(found) + tables.further_grids(found)
    own = {grid.name for grid in grids} - {"estimates", "tests", "coefficients"}
    assert own
    for table in own:
        assert len(found.to_frame(table)) >= len(tables.select_grids(found, table)[0].rows) > 0
