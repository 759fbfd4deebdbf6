"""Which arm is the treated one, and that every result which has one names it."""

import numpy as np
import pandas as pd
import pytest

import quantinfer
from quantinfer.reports.formats import compared_csv
from quantinfer.reports.presentation import Presentation
from tests.engine.data.study import codes
from tests.engine.data.writers import written

RNG = np.random.default_rng(0)
X = RNG.normal(size=600)
D = (X + RNG.logistic(size=600) > 0).astype(int)
DATA = pd.DataFrame({"y": X + D * (1 + X) + RNG.normal(size=600), "x": X, "d": D})
DATA = DATA.assign(arm=np.where(D, "drug", "placebo"), g=np.arange(600) % 8)
DATA = DATA.assign(side=np.where(DATA.g < 4, "active", "control"), first=1 * (DATA.g < 4))


def on_treated(formula, data=DATA, **fields):
    fields = {"method": "fit", "estimator": "reweighted", "effect_on": "treated"} | fields
    return quantinfer.run(data, formula=formula, quantiles=[0.5], seed=1, **fields)


@pytest.mark.parametrize(
    ("formula", "fields"),
    [
        ("y ~ arm + x", {}),
        ("y ~ x + C(arm)", {"target": "arm"}),
        ("y ~ x + arm", {"target": "arm[T.drug]"}),
        ("y ~ arm + x", {"method": "subsampling", "draws": 19}),
        ("y ~ arm + x", {"method": "crk", "cluster": "g"}),
    ],
)
def test_the_effect_on_the_treated_is_among_those_whom_the_labels_call_treated(formula, fields):
    found, coded = (
        on_treated(formula, **fields),
        on_treated("y ~ d + x", **fields | {"target": "d"}),
    )
    assert found.estimates[-1].estimate == pytest.approx(coded.estimates[-1].estimate)
    assert found.treated_arm.replace("C(arm)", "arm") == "arm = drug"
    assert "treated_label_assumed" not in codes(found)


def test_value_labels_say_who_is_treated(tmp_path):
    labels = {"arm": {1: "drug", 2: "placebo"}}
    (tmp_path / "a.dta").write_bytes(written(DATA.assign(arm=2 - D).to_stata, value_labels=labels))
    found = on_treated("y ~ arm + x", tmp_path / "a.dta")
    assert found.treated_arm == "arm = drug"
    assert found.estimates[1].estimate == pytest.approx(
        on_treated("y ~ d + x").estimates[1].estimate
    )


@pytest.mark.parametrize(
    ("formula", "target"), [("y ~ arm + x", "arm[placebo]"), ("y ~ C(arm, ref='drug') + x", None)]
)
def test_an_arm_that_the_user_chose_stands(formula, target):
    found = on_treated(formula, target=target)
    assert found.treated_arm.endswith("= placebo")
    reversed_ = on_treated("y ~ I(1 - d) + x")
    assert found.estimates[1].estimate == pytest.approx(reversed_.estimates[1].estimate)


@pytest.mark.parametrize("labels", [("a", "b"), (1, 2)])
def test_labels_that_do_not_say_draw_a_warning(labels):
    found = on_treated("y ~ arm + x", DATA.assign(arm=np.array(labels)[D]))
    assert found.treated_arm == f"arm = {labels[1]}"
    assert "treated_label_assumed" in codes(found)


@pytest.mark.parametrize(
    ("fields", "arm"),
    [
        ({"method": "fit", "formula": "y ~ arm + x", "estimator": "reweighted"}, "arm = placebo"),
        ({"method": "distribution", "formula": "y ~ d", "draws": 19}, "d = 1"),
        ({"method": "permutation", "formula": "y ~ arm", "draws": 19}, "arm = placebo"),
        (
            {"method": "crk", "formula": "y ~ 1", "cluster": "g", "treatment": "side"},
            "side = active",
        ),
        ({"method": "placebo", "formula": "y ~ 1", "cluster": "g", "treatment": "g < 4"}, "g < 4"),
        ({"method": "placebo", "formula": "y ~ first", "cluster": "g"}, "first = 1"),
        (
            {"method": "distribution", "formula": "y ~ d", "check": True, "check_replications": 2},
            "d = 1",
        ),
    ],
)
def test_the_summary_and_a_tables_notes_name_the_treated_arm(fields, arm):
    result = quantinfer.run(DATA, seed=1, quantiles=[0.3, 0.6], **fields)
    assert f"Treated arm {arm}" in " ".join(result.summary().split())
    assert f"treated arm: {arm}" in " ".join(str(quantinfer.table([result])).lower().split())


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"jitter": True}, "tied outcomes spread"),
        ({"as_published": True}, "without corrections"),
        ({"weights": "I(d + 1)", "weight_type": "frequency"}, "frequency"),
    ],
)
def test_they_say_what_else_changes_the_estimates(fields, words):
    for given in (fields, {}):
        result = quantinfer.run(DATA, method="fit", formula="y ~ x", quantiles=[0.5], **given)
        tidy = compared_csv([result], Presentation())
        for text in (result.summary(), quantinfer.table([result]), tidy):
            assert (words in " ".join(str(text).split())) == bool(given)
