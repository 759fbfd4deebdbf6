import numpy as np
import pytest

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine.data import table_from_arrays
from quantinfer.engine.data.column import renumber
from quantinfer.engine.formula import build_design, building
from quantinfer.engine.formula.batches import batched


def sample(seed, **changes):
    rng, n = np.random.default_rng(seed), 20 + seed
    columns = {"y": rng.integers(1, 5, n) / 2, "x": rng.integers(0, 4, n) * 1.0}
    columns |= {"d": rng.random(n) < 0.5, "z": rng.standard_normal(n)}
    columns |= {"g": rng.choice([-3, 0.5, 2, 7, 10**6][seed % 2 :], n), "h": np.arange(n) % 3}
    return table_from_arrays(columns | {k: change(columns) for k, change in changes.items()})


def outcome(spec, table):
    try:
        return vars(build_design(spec, table, Limits()))
    except InputError as error:
        return error.message


AWKWARD = {
    "ordinary": {},
    "collinear": {"z": lambda c: 2 * c["x"] + 1},
    "constant": {"x": lambda c: 0 * c["x"]},
    "far from zero": {"x": lambda c: 1e9 + c["x"]},
    "huge": {"z": lambda c: 1e200 * c["z"]},
    "missing": {"x": lambda c: np.where(c["z"] > 1, np.nan, c["x"])},
    "missing id": {"g": lambda c: np.where(c["z"] > 1, np.nan, c["g"])},
    "log of zero": {"y": lambda c: c["y"] - 0.5},
    "one cluster": {"g": lambda c: 0 * c["g"]},
    "another type": {"d": lambda c: c["d"] * 2.0},
    "another column": {"w": lambda c: c["z"] ** 2},
}
SPECS = [
    {"formula": "y ~ x + d", "cluster": "g"},
    {"formula": "log(y) ~ d * x + I(z^2) - 1"},
    {"formula": "y ~ . - g", "cluster": "h"},
    {"formula": "Y ~ I(!d) + z + x", "cluster": "d"},
    {"formula": "y ~ scale(x) + poly(z, 2)", "cluster": "g"},
    {"formula": "y ~ x + C(h)", "cluster": "g:h"},
    {"formula": "y ~ x | h", "cluster": "g + h"},
    {"formula": "y ~ x", "where": "z > -1"},
    {"formula": "y ~ x", "weights": "y"},
]


@pytest.mark.parametrize("fault", AWKWARD)
@pytest.mark.parametrize("position", [0, 2])
def test_a_design_in_a_batch_is_the_design_alone(fault, position):
    tables = {k: sample(k, **(AWKWARD[fault] if k == position else {})) for k in range(5)}
    together = batched(tables)
    for spec in (parse_spec({"method": "fit"} | fields) for fields in SPECS):
        for k, table in tables.items():
            np.testing.assert_equal(outcome(spec, together[k]), outcome(spec, table))


@pytest.mark.parametrize("ids", [[3, 1, 3, 7], [0.5, -2, 1e9]])
def test_ids_in_long_runs_are_numbered_like_any_others(ids):
    values = np.repeat(ids * 100, 30).astype(float)
    np.testing.assert_equal(renumber(values), np.unique(values, return_inverse=True))


def test_a_plain_design_is_built_in_the_ordinary_way_once_for_all_methods(monkeypatch):
    calls, alone = [], building._build_alone
    monkeypatch.setattr(building, "_build_alone", lambda *given: calls.append(1) or alone(*given))
    tables = batched({k: sample(k) for k in range(9)})
    for method in ("fit", "crk"):
        for table in tables.values():
            build_design(parse_spec({"method": method} | SPECS[0]), table, Limits())
    assert len(calls) == 1
