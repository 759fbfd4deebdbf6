"""Warnings that no method's own tests reach. Each is given for its cause, and not without it."""

import numpy as np
import pytest

import quantinfer
from tests.engine.cases import clustered_columns

DATA = clustered_columns(8, 40)
ROWS = np.arange(320)
DATA |= {
    "post": ROWS // 2 % 2 * 1.0,
    "twice": 2 * DATA["x"],
    "few": (DATA["cluster"] <= 2) * 1.0,
    "rare": (ROWS % 80 == 0) * 1.0,
    "zeros": np.maximum(DATA["y"], 0.3),
    "noisy": np.where(DATA["cluster"] <= 2, 5, 1) * DATA["y"],
}
FIT = {"method": "fit", "formula": "y ~ d + x", "quantiles": [0.5]}
PLACEBO = {"method": "placebo", "formula": "y ~ 1", "cluster": "cluster", "treatment": "treated"}
PAIRED = PLACEBO | {"comparisons": ["canay_romano_shaikh"]}
SUBSAMPLING = {"method": "subsampling", "draws": 39, "quantiles": [0.1, 0.9], "as_published": True}
CRK = {"method": "crk", "cluster": "cluster", "treatment": "treated", "matchings": 4}
CHECKED = FIT | {"check": True, "check_replications": 2, "standard_errors": "nid"}


def codes(data, spec):
    return {each.code for each in quantinfer.run(data, spec, seed=0, progress=False).warnings}


@pytest.mark.parametrize(
    ("code", "sound", "change"),
    [
        ("comparison_level_unreachable", PAIRED | {"alpha": 0.2}, {"alpha": 0.05}),
        ("interaction_tested", CRK | {"formula": "y ~ treated"}, {"formula": "y ~ treated * post"}),
        ("level_not_checked", CHECKED, {"formula": "zeros ~ d", "quantiles": [0.1]}),
        (
            "predictions_omit_terms",
            FIT | {"predict_at": {"d": 1}},
            {"formula": "y ~ d + x + twice"},
        ),
        (
            "predictions_on_few_rows",
            FIT | {"formula": "y ~ rare", "predict_at": {"rare": 0}},
            {"predict_at": {"rare": 1}, "standard_errors": "kernel"},
        ),
        ("quantile_crossing", FIT | {"standard_errors": "nid"}, {"formula": "zeros ~ d + x"}),
        (
            "quantiles_without_variance",
            SUBSAMPLING | {"formula": "y ~ d"},
            {"formula": "zeros ~ d"},
        ),
        (
            "unequal_precision",
            PLACEBO | {"treatment": "few", "formula": "y ~ x"},
            {"formula": "noisy ~ x"},
        ),
    ],
)
def test_a_job_warns_only_when_it_has_cause(code, sound, change):
    assert code not in codes(DATA, sound)
    assert code in codes(DATA, sound | change)


def test_collapsed_rows_are_recognised_unless_their_weights_are_given_as_counts():
    y, d = np.divmod(np.arange(40), 2)
    collapsed, spec = {"y": y, "d": d, "n": 1 + y % 4}, FIT | {"formula": "y ~ d", "weights": "n"}
    assert "weights_look_like_counts" in codes(collapsed, spec)
    assert "weights_look_like_counts" not in codes(collapsed, spec | {"weight_type": "frequency"})
