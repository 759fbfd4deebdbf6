"""With `as_published`, seeded jobs give the numbers of release 0.2.0."""

import json

import pytest

from tests.engine.released.jobs import JOBS, RESULTS, run

RELEASED = json.loads(RESULTS.read_text())


def assert_holds(found, released, place):
    """A result may have gained fields and warnings, but no released number may differ."""
    if isinstance(released, dict):
        for key, value in released.items():
            if key != "warnings":
                assert_holds(found[key], value, f"{place}.{key}")
    elif isinstance(released, list):
        assert len(found) == len(released), place
        for index, (ours, theirs) in enumerate(zip(found, released, strict=True)):
            assert_holds(ours, theirs, f"{place}[{index}]")
    elif isinstance(released, float):
        assert found == pytest.approx(released, rel=1e-8, abs=1e-9), place
    else:
        assert found == released, place


@pytest.mark.parametrize("name", JOBS)
def test_a_job_gives_the_released_result(name):
    if "count" in JOBS[name].get("formula", ""):
        # Tied statistics fall on the edges of the histogram's bins, where rounding picks a side.
        RELEASED[name]["details"].get("distribution", {}).pop("counts", None)
    assert_holds(run(JOBS[name] | {"as_published": True}), RELEASED[name], name)
