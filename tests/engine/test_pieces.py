import numpy as np
import pytest

from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine.data import table_from_arrays
from quantinfer.engine.jobs import job
from quantinfer.engine.pieces import Divided, Division, LongCall, in_pieces
from tests.engine.cases import clustered_columns
from tests.engine.released.test_released import assert_holds
from tests.engine.workers import in_halves


def squares(total, seconds=60.0):
    found = in_pieces(lambda span: [k * k for k in range(total)[span]], total, seconds)
    return [value for piece in found for value in piece]


def test_a_step_with_two_long_calls_gives_what_it_gives_whole():
    def step():
        return squares(5), squares(1), squares(sum(squares(3)))

    shared = []
    assert in_halves(step, shared) == step()
    assert len(shared) == 3


def test_only_a_call_that_is_long_beside_the_way_to_it_is_shared_out(monkeypatch):
    assert Division(2.0).run(lambda: squares(3, seconds=1.9)) == [0, 1, 4]
    with pytest.raises(Divided):
        Division(2.0).run(lambda: squares(3))
    clock = iter([0.0, 20.0])
    monkeypatch.setattr("quantinfer.engine.pieces.time.perf_counter", lambda: next(clock, 20.0))
    assert Division(2.0).run(lambda: squares(3)) == [0, 1, 4]


@pytest.mark.parametrize("step", [lambda: squares(4), list])
def test_pieces_are_never_given_to_another_call(step):
    with pytest.raises(Divided) as divided:
        Division(0).run(lambda: squares(3))
    assert isinstance(divided.value.call, LongCall)
    with pytest.raises(RuntimeError, match="run again"):
        Division(0, {divided.value.call: [[0, 1], [4]]}).run(step)


BOOTSTRAP = {"cluster": "cluster", "draws": 99, "formula": "y ~ d + x + rare"}
PREDICTING = {"formula": "y ~ d + x", "predict_at": {"x": [0, 1], "d": 1}}
CONTRAST = {"formula": "y ~ d + x", "restrictions": ["d - x = 0"], "joint_band": ["d", "x"]}


@pytest.mark.parametrize(
    ("fields", "task"),
    [
        ({"method": "fit", "formula": "y ~ d + x", "standard_errors": "rank"}, "_ends"),
        ({"method": "fit", "formula": "y ~ x | d ~ z"}, "estimate_by_quantiles"),
        (
            {
                "method": "fit",
                "formula": "top ~ d + x",
                "estimator": "censored",
                "censored_above": 1,
            },
            "estimate_by_quantiles",
        ),
        *(
            (BOOTSTRAP | {"method": method} | fields, task)
            for method, task in [("wild_bootstrap", "summarise"), ("subsampling", "build_draws")]
            for fields in [{}, PREDICTING, CONTRAST, {"formula": "tied ~ d", "alpha": 0.3}]
        ),
        (BOOTSTRAP | {"method": "wild_bootstrap", "weighting": "analytic"}, "solve_one"),
    ],
)
def test_a_job_is_the_same_in_pieces(fields, task):
    columns = clustered_columns(24, 8)
    columns |= {
        "rare": (np.arange(192) % 64 == 0) * 1.0,
        "tied": np.clip(columns["y"], -1, 0).round(),
        "top": np.minimum(columns["y"], 1),
        "z": columns["d"] + np.random.default_rng(0).normal(size=192),
    }
    spec, table, shared = parse_spec(fields | {"seed": 0}), table_from_arrays(columns), []
    divided, whole = in_halves(lambda: job.run(spec, table), shared), job.run(spec, table)
    assert any(task in name for name in shared)
    assert_holds(*(one.model_dump(exclude={"provenance"}) for one in (divided, whole)), spec.method)
