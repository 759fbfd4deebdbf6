"""Seeded jobs give the numbers of release 0.4.0, and with `as_published` those of release 0.2.0."""

import json

import pytest

from tests.engine.released import as_published, defaults

PUBLISHED = json.loads(as_published.RESULTS.read_text())
DEFAULTS = json.loads(defaults.RESULTS.read_text())
# Prose may be reworded. A warning's code, and its place among the others, may not change.
PROSE = ("message", "reason", "summary")

# The warnings that have changed since, as (code, level_holds). The numbers have not.
WARNINGS_NOW = {
    # Rank inversion allows for 12 clusters.
    "fit_rank": [("few_clusters", True)],
    "fit_policy": [("few_clusters", True)],
    # Units of 8 rows bias nothing here, since `d` leaves the spread alone.
    "fit_uneven": [("few_clusters", False)],
    "wild_bootstrap_effects": [("few_clusters", False)],
    # `x` predicts `d`, so the test rests on shares that are linear in it.
    "distribution_effects": [("few_clusters", False), ("linear_shares_assumed", False)],
}


def assert_holds(found, released, place, ignored=()):
    """A result may have gained fields, but no released value may differ."""
    if isinstance(released, dict):
        for key, value in released.items():
            if key not in ignored:
                assert_holds(found[key], value, f"{place}.{key}", ignored)
    elif isinstance(released, list):
        assert len(found) == len(released), place
        for index, (ours, theirs) in enumerate(zip(found, released, strict=True)):
            assert_holds(ours, theirs, f"{place}[{index}]", ignored)
    elif isinstance(released, float):
        assert found == pytest.approx(released, rel=1e-8, abs=1e-9), place
    else:
        assert found == released, place


def tied_histogram(spec):
    """Tied statistics fall on the edges of the histogram's bins, where rounding picks a side."""
    return ("counts",) if "count" in spec.get("formula", "") else ()


def doubts_lifted(result):
    return [warning.get("level_holds", False) for warning in result["warnings"]]


@pytest.mark.parametrize("name", as_published.JOBS)
def test_a_job_as_published_gives_the_released_result(name):
    spec = as_published.JOBS[name]
    found = as_published.run(spec | {"as_published": True})
    assert_holds(found, PUBLISHED[name], name, ("warnings", *tied_histogram(spec)))


@pytest.mark.parametrize("name", defaults.JOBS)
def test_a_default_job_gives_the_released_result_and_warnings(name):
    spec = defaults.JOBS[name]
    found, released = defaults.run(spec), DEFAULTS[name]
    if name in WARNINGS_NOW:
        warnings = [{"code": code, "level_holds": holds} for code, holds in WARNINGS_NOW[name]]
        released = released | {"warnings": warnings}
    if name in ("advice_policy", "advice_staggered"):
        # Since 0.6.0, advice on a policy also lists event_study.
        found["methods"] = [each for each in found["methods"] if each["method"] != "event_study"]
    assert_holds(found, released, name, (*PROSE, "level_holds", *tied_histogram(spec)))
    assert doubts_lifted(found) == doubts_lifted(released)
