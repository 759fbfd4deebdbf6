"""Names, labels and unused columns never change a result, and arms are counted as compared."""

import numpy as np
import pandas as pd
import pytest

import quantinfer
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.api_schemas.warnings import doubts
from quantinfer.engine.data import table_from_frame
from quantinfer.engine.jobs import job
from tests.engine.data.study import LIMITS, codes


def clustered(n=480):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"g": np.arange(n) % 8, "x": rng.normal(size=n)})
    frame = frame.assign(d=1 * (frame.g < 4), arm=rng.choice(list("abc"), n))
    return frame.assign(y=frame.x + rng.normal(size=n))


@pytest.mark.parametrize("right", ["arm + x", "I(arm == 'b') + I(arm == 'c')"])
def test_distribution_counts_no_third_arm_among_its_controls(right):
    frame = clustered()
    details = quantinfer.run(frame, method="distribution", formula=f"y ~ {right}", draws=19).details
    assert (details.n_control, details.n_treated) == tuple(frame.arm.value_counts()[["a", "b"]])


def test_placebo_ignores_a_column_that_numbers_the_rows():
    frame = clustered()
    numbered = frame.assign(row=frame.groupby("g").cumcount())
    post = 1 * (numbered.row >= 28 + frame.g % 5)
    spec = {"method": "placebo", "formula": "y ~ x", "cluster": "g", "treatment": "d", "seed": 1}
    plain, other = (
        quantinfer.run(f.assign(post=post), spec, post="post") for f in (frame, numbered)
    )
    assert (other.tests, other.estimates, other.warnings) == (plain.tests, plain.estimates, [])


def test_a_doubt_in_any_subgroup_stands_whatever_their_labels():
    rng = np.random.default_rng(0)
    # One mass point in each arm leaves the level intact. A rounded outcome does not.
    y = np.concatenate([np.maximum(rng.normal(0.3, 1, 400), 0), rng.normal(0, 2, 400).round()])
    spec = {"method": "permutation", "formula": "y ~ d", "subgroups": ["s"], "draws": 39, "seed": 1}
    for labels in (["a", "b"], ["b", "a"]):
        result = quantinfer.run(
            {"y": y, "d": np.arange(800) % 2, "s": np.repeat(labels, 400)}, spec
        )
        tied = [each.level_holds for each in result.warnings if each.code == "tied_outcome"]
        assert sorted(tied) == [False, True]
        assert "the outcome is tied" in doubts(result.warnings)


@pytest.mark.parametrize("control", ["educ", "d score"])
def test_a_control_whose_name_holds_the_treatments_is_only_a_control(control):
    frame = clustered().rename(columns={"x": control})
    fields = {"method": "crk", "formula": f"y ~ `{control}`", "cluster": "g", "treatment": "d"}
    spec = parse_spec(fields | {"check": True})
    plan = job.validate(spec, table_from_frame(frame, LIMITS), LIMITS).plan
    assert not plan.layout.tested[plan.design.terms.index(control)]
    result = quantinfer.run(frame, fields, quantiles=[0.5])
    assert (result.estimates[0].term, "interaction_tested" in codes(result)) == ("d", False)
