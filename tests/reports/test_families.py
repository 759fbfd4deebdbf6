"""The verdict, tables and figures of a result with several outcomes and subgroups."""

import json
import re
from functools import cache

import numpy as np
import pytest

import quantinfer
from quantinfer.reports.figures import draw
from quantinfer.reports.formats import to_csv
from quantinfer.reports.presentation import Presentation
from tests.engine.family.jobs import QUANTILES, columns
from tests.reports.results import FORMULA, HTML, LATEX

DATA = columns()
DATA |= {"y3": DATA["y3"] + 2 * DATA["d"] * DATA["sex"]}
DATA |= {"part": np.where(DATA["sex"] == 0, np.nan, DATA["x"])}
SPEC = {"formula": "c(y3, part) ~ d + y", "subgroups": "sex", "cluster": "cluster", "seed": 1}


@cache
def result(method="wild_bootstrap", **fields):
    return quantinfer.run(DATA, SPEC, method=method, quantiles=QUANTILES, progress=False, **fields)


def test_the_verdict_names_who_rejects_who_differs_and_who_is_missing():
    assert result().verdict == (
        'At the 5% family-wise level (Romano-Wolf), the hypothesis "d = 0 at every quantile" is '
        "rejected for 2 of 3 members: y3 where sex=0 (p = 0.001), y3 where sex=1 (p = 0.001). The "
        "subgroups differ for y3 (p = 0.001). There is no estimate for part where sex=0."
    )
    by_rate = result("fit", multiple_testing="benjamini_hochberg").verdict
    assert by_rate.startswith("At a false discovery rate of 5% (Benjamini-Hochberg)")
    assert "differ was not tested" in result("distribution").verdict
    assert result("fit", standard_errors="none").verdict.startswith("No hypothesis was tested")


def numbers_in(line):
    return [float(each) for each in re.findall(r"-?\d+\.\d+", line)]


@pytest.mark.parametrize("method", ["wild_bootstrap", "crk"])
def test_each_member_has_a_row_for_its_control_group(method):
    rows = (DATA["sex"] == 1) & (DATA["d"] == 0)
    expected = np.quantile(DATA["y3"][rows], QUANTILES, method="inverted_cdf")
    lines = [line for line in result(method).summary().splitlines() if "Control group" in line]
    assert len(lines) == 3
    assert numbers_in(lines[1]) == pytest.approx(expected, abs=0.005)
    paper = str(quantinfer.table(result(method), outcomes="y3", subgroups="sex=1"))
    (line,) = (line for line in paper.splitlines() if "Control group" in line)
    assert numbers_in(line) == pytest.approx(expected, abs=0.005)
    assert "Joint test, adjusted p-value" in paper
    tidy = result(method).to_frame("control_quantiles").query("outcome == 'y3'")
    assert tidy["value"].tolist()[3:] == expected.tolist()


def test_tidy_tables_say_whose_each_row_is():
    estimates, members = result().to_frame(), result().to_frame("members")
    assert list(estimates)[:4] == ["outcome", "subgroup", "term", "quantile"]
    assert estimates.groupby(["outcome", "subgroup"]).size().tolist() == [9, 9, 9]
    assert members["p_value"].isna().tolist() == [False, False, True, False]
    assert members["error"][2].startswith("No rows are left")
    assert "no_rows" in result().summary("tests")


def test_a_member_is_a_result_with_all_its_own_tables(tmp_path):
    result("crk").save(tmp_path / "family.json")
    member = quantinfer.Result.load(tmp_path / "family.json").member("y3", "sex=1")
    assert member.n_obs == DATA["sex"].sum()
    assert "(adjusted p = " in member.verdict
    assert len(member.to_frame("clusters")) == 24 * len(QUANTILES)
    for names, words in [
        (("part", "sex=0"), "No rows are left"),
        (("y3",), "2 members fit"),
        (("y4", "sex=0"), "no outcome y4; it has y3, part"),
    ]:
        with pytest.raises(quantinfer.InputError, match=words):
            result().member(*names)
    with pytest.raises(quantinfer.InputError, match="keeps no model"):
        result().predict(DATA)


def test_the_figure_has_a_panel_for_each_member_with_its_band():
    panels = draw(result()).axes
    titles = [axes.get_title("left") for axes in panels]
    assert titles == [each.name for each in result().family.members]
    assert [axes.get_subplotspec().colspan.start for axes in panels] == [0, 1, 0, 1]
    assert panels[0].get_ylim() == pytest.approx(panels[1].get_ylim())
    assert panels[0].get_ylim() != pytest.approx(panels[3].get_ylim())
    assert [text.get_text() for text in panels[2].texts] == ["Not estimated"]
    rows = [row for row in result().member("y3", "sex=1").estimates if row.term == "d"]
    outline = panels[1].collections[0].get_paths()[0].vertices[:, 1]
    assert set(outline) == {end for row in rows for end in (row.band_lower, row.band_upper)}
    assert len(draw(result(), options=Presentation(outcomes=["y3"])).axes) == 2


def test_names_stay_text_in_every_format():
    data = {HTML: DATA["y"], FORMULA: DATA["y2"], "d": DATA["d"]}
    data["g"] = np.array([LATEX, HTML])[DATA["sex"]]
    formula = f"c(`{HTML}`, `{FORMULA}`) ~ d"
    found = quantinfer.run(data, method="fit", formula=formula, subgroups="g", progress=False)
    assert "<img src=x" not in found.to_html()
    assert r"\input{x}" not in found.to_latex() + quantinfer.table(found).to_latex()
    for table in ("estimates", "tests", "members"):
        assert not re.search(r'(^|,)"?=SUM', to_csv(found, table), re.MULTILINE)
    assert json.loads(found.model_dump_json())["family"]["outcomes"] == [HTML, FORMULA]


def test_with_no_method_a_family_follows_the_advice_that_its_outcomes_share():
    found = quantinfer.run(DATA, SPEC, quantiles=QUANTILES, progress=False)
    alone = quantinfer.advise(DATA, formula="y3 ~ d + y", cluster="cluster", quantiles=QUANTILES)
    assert found.method == found.advice.method == alone.recommended
    assert len(found.family.members) == 4
    with pytest.raises(quantinfer.InputError, match="outcomes differ in"):
        quantinfer.run(DATA, SPEC, formula="c(y3, I(y > 0)) ~ d", progress=False)
    with pytest.raises(quantinfer.InputError, match="take one outcome"):
        quantinfer.advise(DATA, formula=SPEC["formula"])
