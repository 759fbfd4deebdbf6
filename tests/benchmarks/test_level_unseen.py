"""The random designs hold no effect, and the earlier failures stay mended."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import binom

import quantinfer
from benchmarks.level.unseen import known, report, trials
from benchmarks.level.unseen.designs import RandomDesign, draw_design
from benchmarks.level.unseen.known import KNOWN
from benchmarks.level.unseen.trials import Tally, Trial


def tally(design, replications, **forced):
    return Trial(design, 0, "", 0, replications, Path(), forced or None).tally()


def design_of(draw):
    [design] = [each for each in KNOWN if each.columns is draw]
    return design


def holds(found, rate=0.05):
    """A test of that level would reject as often in at least one run in 200."""
    return binom.sf(found.rejected - 1, found.runs, rate) > 0.005


def test_a_large_sample_of_a_random_design_shows_its_null_and_an_added_effect():
    designs = (draw_design(0, number) for number in range(60))
    chosen = [each for each in designs if each.outcome == "continuous" and not each.clusters]
    assert len(chosen) > 8
    for small in chosen:
        design = replace(small, rows=6000, treated_share=0.3, controls=min(small.controls, 3))
        spec = design.completed(design.request() | {"method": "fit"})
        nothing, effect = (
            quantinfer.run(design.columns(np.random.default_rng(1), size), spec, progress=False)
            for size in (0.0, 2.0)
        )
        assert min(test.p_value for test in nothing.tests) > 1e-4, design
        assert min(test.p_value for test in effect.tests) < 1e-4, design


def test_an_instrumented_design_has_an_endogenous_treatment_and_no_effect():
    design = RandomDesign("rows", 6000, (0.5,), instrument=1.5)
    data, spec = design.columns(np.random.default_rng(1)), {"method": "fit", "quantiles": [0.5]}
    plain, instrumented = (
        quantinfer.run(data, spec | {"formula": formula}, progress=False).tests[0].p_value
        for formula in ("y ~ d", design.request()["formula"])
    )
    assert plain < 1e-4 < instrumented


@pytest.mark.parametrize("method", ["wild_bootstrap", "subsampling"])
def test_a_one_sided_test_of_a_small_arm_holds(method):
    assert holds(tally(design_of(known.small_arm), 200, method=method))


def test_the_bootstrap_allows_for_informative_sizes_and_fit_doubts_them():
    design = design_of(known.informative_sizes)
    assert holds(tally(design, 200, method="wild_bootstrap"), 0.06)
    found = tally(design, 25, method="fit")
    assert (found.carries_doubt, found.codes[0]) == (True, "influential_data")


def with_outlier(rng):
    """Like Engel's households: the same rows each time, of which the richest spends little."""
    fixed = np.random.default_rng(3)
    income = np.append(fixed.lognormal(6.8, 0.4, 234), 5000)
    food = np.append(100 + income[:-1] * (0.55 + 0.08 * fixed.standard_normal(234)), 1800)
    return {"y": food, "x": income, "d": 1.0 * (rng.random(235) < 0.5)}


def test_the_bootstrap_allows_for_an_outlier_with_leverage_and_fit_doubts_it():
    asked = {"formula": "y ~ d * x", "target": "d:x", "quantiles": [0.1, 0.5, 0.9]}
    design = known.KnownDesign("", with_outlier, asked)
    assert holds(tally(design, 100))
    assert not holds(tally(design, 50, method="wild_bootstrap", as_published=True))
    assert tally(design, 25, method="fit").carries_doubt


def test_a_trend_in_the_spread_is_no_pre_trend():
    design = design_of(known.rising_spread)
    found = tally(design, 50)
    assert (found.method, found.carries_doubt, holds(found)) == ("placebo", False, True)


@pytest.mark.parametrize("design", KNOWN[-2:], ids=lambda design: design.name)
def test_advice_keeps_the_power_that_the_bootstrap_wastes(design, monkeypatch):
    monkeypatch.setattr(trials, "MULTIPLES", (1,))

    def shifted(rng, size):
        found = design.columns(rng)
        return found | {"y": found["y"] + size * found["d"]}

    size = 0.45 if design.columns is known.many_controls else 1.0
    moved = design._replace(columns=partial(shifted, size=size))
    advised, wild = tally(moved, 60), tally(moved, 60, method="wild_bootstrap")
    assert advised.method == "fit"
    assert advised.rate > wild.rate + 0.1


def test_the_figures_count_each_design_once():
    features = {"layout": "rows"}
    tallies = [
        Tally(features, None),
        Tally(features, "fit", runs=800, rejected=40, worst=40),
        Tally(features, "fit", runs=800, rejected=66, worst=80),
        Tally(features, "fit", runs=800, rejected=200, worst=200, doubted=400),
        Tally(features, "fit", runs=200, rejected=60, worst=60, doubted=101),
        Tally(features, "fit", runs=100, refused=100, rejected=5, worst=5, doubted=100),
    ]
    counts = [tuple(row[1:3]) for row in report.figures(tallies)]
    assert counts == [(4, 5), (3, 5), (3, 5), (1, 5), (1, 6), (1, 3), (1, 3), (1, 5)]
    groups = {"random": tallies, "real": [], "known": tallies[:2]}
    page = report.section(7, groups, {"Now": [30, 36], "Before": [30, 42]}, 60)
    assert "| 3 | rows | `fit` | 800 | 25.0% | 25.0% | 50% |" in page
    assert "| Before | 2 | 60.0% | 1 | -10 | +0 |" in page
