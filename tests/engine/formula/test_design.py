"""Designs that break other tools, and the rows, labels and targets of a design."""

import io
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine.data import (
    load_table,
    table_from_arrays,
    table_from_columns,
    table_from_frame,
    write_table,
)
from quantinfer.engine.formula import collinearity, select_rows
from tests.engine.data.study import LIMITS, codes, design, in_file_order, read, refusal, study

N = 60
RNG = np.random.default_rng(2)
BASE = {
    "y": RNG.normal(size=N),
    "x": RNG.normal(size=N),
    "z": RNG.normal(size=N),
    "d": np.arange(N) % 2,
    "g": np.arange(N) // 10,
}


def data(**columns):
    return {name: list(values) for name, values in (BASE | columns).items()}


def changed(name, rows, value):
    return [value if i in rows else old for i, old in enumerate(BASE[name].tolist())]


def test_incomplete_rows_leave_everything_alike_and_are_counted():
    columns = data(
        y=changed("y", [0], None),
        x=changed("x", [0, 1], None),
        g=changed("g", [2, 3], None),
        w=[None if i == 4 else i + 1 for i in range(N)],
        d=changed("d", [5], None),
        t=[None if i == 6 else i for i in range(N)],
        z=changed("z", [7], None),
    )
    roles = {"treatment": "d", "numbers": {"time": "t"}, "labels": {"period": "t"}}
    built = design(columns, "y ~ x", cluster="g", weights="w", roles=roles)
    rows = built.source_rows
    assert sorted(rows) == list(range(7, N))
    for ours, expected in [
        (built.y, BASE["y"][rows]),
        (built.x[:, 1], BASE["x"][rows]),
        (built.weights, rows + 1),
        (built.clusters.codes, BASE["g"][rows]),
        (built.treated, BASE["d"][rows]),
        (built.numbers["time"], rows),
        (built.labels["period"].codes, rows - 7),
    ]:
        assert np.array_equal(ours, expected)
    assert built.clusters.names == list("012345")
    assert codes(built) == ["missing_rows_dropped"]
    assert "Dropped 7 of 60 rows" in built.warnings[0].message
    assert "'x': 2" in built.warnings[0].message


def test_an_id_that_may_mean_missing_is_pointed_out():
    built = design(data(g=["a", "b", "?", None] * 15), "y ~ x", cluster="g")
    assert built.clusters.names == ["?", "a", "b"]
    assert codes(built) == ["missing_rows_dropped", "label_may_mean_missing"]


def test_log_of_zero_is_dropped_and_told_apart_from_missing():
    built = design(data(v=[0, -1, None, *range(1, N - 2)]), "log(v) ~ x")
    assert sorted(built.source_rows) == list(range(3, N))
    assert codes(built) == ["missing_rows_dropped", "non_finite_rows_dropped"]
    assert "'log(v)': 2" in built.warnings[1].message


def test_zero_weights_are_dropped_and_negative_ones_named():
    built = design(data(w=[0] * 10 + [2] * (N - 10)), "y ~ x", weights="w", cluster="g")
    assert (built.clusters.names, codes(built)) == (list("12345"), ["zero_weight_rows_dropped"])
    error = refusal(design, data(w=[1, 1, -0.5] + [1] * (N - 3)), "y ~ x", weights="w")
    assert (error.code, error.field) == ("negative_weights", "weights")
    assert "data row 3 has -0.5" in error.message


@pytest.mark.parametrize("name", ["x", "d"])
@pytest.mark.parametrize("formula", ["y ~ {}", "{} ~ z", "y ~ log({} + 9)", "y ~ z:{}"])
def test_a_stray_word_names_its_row_when_the_column_is_used(name, formula):
    columns = data(**{name: changed(name, [16], "tbd")})
    error = refusal(design, columns, formula.format(name))
    assert error.code == "not_numeric"
    assert "data row 17 holds 'tbd'" in error.message
    assert codes(design(columns, "y ~ z")) == []
    assert len(design(columns, formula.format(name), where=f"{name} != 'tbd'").y) == N - 1


def test_numbers_with_units_or_in_a_factor_do_not_become_dummies():
    units = data(x=[f"{value} kg" for value in BASE["x"]])
    factor = pd.DataFrame(data(x=map(str, changed("x", [16], "tbd")))).astype({"x": "category"})
    for table in (units, table_from_frame(factor, LIMITS)):
        assert refusal(design, table, "y ~ x").code == "not_numeric"


def test_grades_are_categories_on_request():
    columns = data(grade=["K", "1", "2", "10"] * 15)
    assert "C()" in refusal(design, columns, "y ~ grade").message
    terms = design(columns, "y ~ C(grade)").terms
    assert terms[1:] == ["C(grade)[T.2]", "C(grade)[T.10]", "C(grade)[T.K]"]


def test_letter_case_is_forgiven_only_when_one_column_fits():
    assert np.array_equal(
        design(data(), "Y ~ X", cluster="G").x, design(data(), "y ~ x", cluster="g").x
    )
    twins = data(ab=BASE["x"], AB=BASE["z"])
    built = design(twins, "y ~ AB")
    assert np.array_equal(in_file_order(built, built.x[:, 1]), BASE["z"])
    assert refusal(design, twins, "y ~ Ab").code == "ambiguous_column"
    error = refusal(design, data(school=BASE["g"]), "y ~ x", cluster="shcool")
    assert (error.code, error.field) == ("unknown_column", "cluster")
    assert "Did you mean 'school'?" in error.message


@pytest.mark.parametrize(
    ("untreated", "treated", "label", "assumed"),
    [
        (0, 1, "1", False),
        (False, True, "True", False),
        ("no", "Yes", "Yes", False),
        ("control", "aid", "aid", False),
        ("untreated", "treated", "treated", False),
        (-1, 1, "1", False),
        (1, 2, "2", True),
        ("regular", "small", "small", True),
    ],
)
def test_treatment(untreated, treated, label, assumed):
    columns = data(t=[(untreated, treated)[d] for d in BASE["d"]])
    built = design(columns, "y ~ x", roles={"treatment": "t"})
    assert np.array_equal(in_file_order(built, built.treated), BASE["d"])
    assert built.treated_arm == f"t = {label}"
    assert codes(built) == ["treated_label_assumed"] * assumed


def test_treatment_by_condition_and_of_too_many_values():
    built = design(data(), "y ~ x", roles={"treatment": "g < 2"})
    assert np.array_equal(in_file_order(built, built.treated), BASE["g"] < 2)
    assert refusal(design, data(), "y ~ x", roles={"treatment": "g"}).code == "invalid_treatment"


@pytest.mark.parametrize(
    ("terms", "target", "term"),
    [
        ("x + d", None, "x"),
        ("x + flag", "flag", "flag"),
        ("x + arm", "arm", "arm[T.small]"),
        ("x + C(d)", "d", "C(d)[T.1]"),
        ("x * factor(d)", "C(d)", "factor(d)[T.1]"),
        ("x + C(d, ref=1)", "D", "C(d, ref=1)[T.0]"),
        ("x * arm", "arm:x", "x:arm[T.small]"),
        ("C(g)", "C(g)[3]", "C(g)[T.3]"),
        ("x + I(x^2)", "I(x^2)", "I(x ** 2)"),
        ("x", "(Intercept)", "Intercept"),
    ],
)
def test_ways_to_name_a_target(terms, target, term):
    columns = data(flag=(BASE["d"] == 1).tolist(), arm=["regular", "small"] * 30)
    built = design(columns, f"y ~ {terms}")
    assert built.terms[built.target_index(target)] == term


@pytest.mark.parametrize(
    ("terms", "target", "code"),
    [
        ("x", "z", "unknown_term"),
        ("C(g)", "g", "ambiguous_term"),
        ("1", None, "no_target"),
        ("early + x | g", None, "unidentified_target"),
        ("early + x + C(g)", None, "unidentified_target"),
        ("first + x + C(g, ref=1)", None, "unidentified_target"),
        ("early + x | d:g + g", None, "unidentified_target"),
        ("I(2 * d) + x | g + d", None, "unidentified_target"),
        ("x + I(x + g) | g", None, "unidentified_target"),
        ("x + z + I(x - z)", "x", "unidentified_target"),
        ("x + I(2 * x)", "I(2 * x)", "unidentified_target"),
        ("0 + C(g) + first", "C(g)[0]", "unidentified_target"),
        ("I(0 * x) + z", None, "unidentified_target"),
        ("same + z", None, "unidentified_target"),
    ],
)
def test_a_target_that_cannot_be_tested(terms, target, code):
    columns = data(early=(BASE["g"] < 3) * 1, first=(BASE["g"] == 0) * 1, same=["a"] * N)
    assert refusal(design(columns, f"y ~ {terms}").target_index, target).code == code


def test_copies_and_empty_columns_are_removed_with_a_warning():
    columns = data(copy=1 - BASE["d"], zero=[0] * N, one=[0.1] * N)
    built = design(columns, "y ~ d + zero + copy + x + one + z + I(x + z)")
    assert (built.terms, built.target_index(None)) == (["Intercept", "d", "x", "z"], 1)
    assert codes(built) == ["collinear_terms_removed"]
    assert "Removed 4 terms" in built.warnings[0].message
    assert np.array_equal(built.x, design(columns, "y ~ d + x + z").x)


@settings(max_examples=80)
@given(
    seed=st.integers(0, 10**6),
    powers=st.lists(st.integers(-8, 12), min_size=5, max_size=5),
    shifts=st.lists(st.sampled_from([0, 1, -1e3, 1e6, 1.7e9]), min_size=5, max_size=5),
    form=st.sampled_from(["y ~ {}", "y ~ {} | g", "y ~ {} | g + d", "y ~ 0 + C(g) + {}"]),
)
def test_collinearity_does_not_depend_on_units_or_location(seed, powers, shifts, form):
    rng = np.random.default_rng(seed)
    a, b, noise = rng.normal(size=(3, N))
    raw = {"a": a, "b": b, "mix": a - 2 * b, "near": a + 1e-3 * noise, "level": np.sin(BASE["g"])}
    moved = zip(raw.items(), powers, shifts, strict=True)
    table = table_from_arrays(BASE | {k: (v + s) * 10.0**p for (k, v), p, s in moved})
    built = design(table, form.format(" + ".join(raw)))
    expected = ["a", "b", "near"] + ["level"] * ("g" not in form)
    assert [term for term in built.terms if term in raw] == expected


def test_collinearity_is_the_same_in_blocks(monkeypatch):
    monkeypatch.setattr(collinearity, "_CELLS_PER_BLOCK", 16)
    for effects in ("", "| g"):
        terms = design(data(), f"y ~ x + z + I(x - z) + d {effects}").terms
        assert terms[-3:] == ["x", "z", "d"]


def test_the_matrix_is_the_same_in_blocks(monkeypatch):
    formula = "y ~ x * C(g) + x:z"
    whole = design(data(), formula)
    monkeypatch.setattr("quantinfer.engine.formula.matrix._ROWS_PER_FILL", 7)
    assert np.array_equal(design(data(), formula).x, whole.x)


def test_timestamps_as_regressors():
    moments = pd.Timestamp("2024-03-01") + pd.to_timedelta(np.arange(N), "s")
    frame = pd.DataFrame(BASE).assign(at=moments, ns=moments.as_unit("ns").astype("int64"))
    table = table_from_frame(frame, LIMITS)
    for name, per_second in (("at", 1 / 86_400), ("ns", 1e9)):
        built = design(table, f"y ~ {name} + x")
        steps = np.diff(in_file_order(built, built.x[:, 1]))
        np.testing.assert_allclose(steps, per_second, rtol=1e-6)
        assert codes(built) == []


def test_five_thousand_levels_are_absorbed_without_dummies():
    rng = np.random.default_rng(3)
    unit, year = np.divmod(np.arange(15_000), 3)
    columns = {"y": rng.normal(size=15_000), "x": rng.normal(size=15_000), "unit": unit}
    table = table_from_arrays(columns | {"year": year, "state": unit // 2, "born": np.sqrt(unit)})
    narrow = Limits(max_cells=15_000 * 5)
    built = design(table, "y ~ x + born | year + unit + state", narrow)
    assert (built.terms, built.n_reported) == (["x", "C(year)[T.1]", "C(year)[T.2]"], 1)
    assert np.array_equal(in_file_order(built, built.groups), unit)
    assert "fixed effect, after |" in refusal(design, table, "y ~ x + C(unit)").message
    crossed = table_from_arrays(columns | {"firm": np.arange(15_000) % 2500})
    assert "only the largest set" in refusal(design, crossed, "y ~ x | unit + firm").message


@pytest.mark.parametrize("absorb", ["largest", "none"])
def test_fixed_effects_span_what_their_dummies_span(absorb):
    h = np.arange(N) % 3 + 3 * (BASE["g"] > 2)
    built = design(data(h=h), "y ~ x | g + h + d:g", roles={"absorb": absorb})
    ours = built.x if absorb == "none" else np.column_stack([built.x, np.eye(12)[built.groups]])
    dummies = [np.eye(6)[BASE["g"]], np.eye(6)[h], np.eye(12)[2 * BASE["g"] + BASE["d"]]]
    full = np.column_stack([BASE["x"], *dummies])[built.source_rows]
    rank = np.linalg.matrix_rank
    assert ours.shape[1] == rank(ours) == rank(full) == rank(np.column_stack([ours, full]))
    assert codes(built) == []


def test_rows_alone_in_a_fixed_effect_are_dropped_until_none_is():
    # Dropping row 0, alone in its g, leaves row 1 alone in its h.
    columns = data(g=changed("g", [0], 99), h=[7, 7] + [0, 1] * 29)
    built = design(columns, "y ~ x | h + g")
    assert sorted(built.source_rows) == list(range(2, N))
    assert codes(built) == ["singleton_rows_dropped"]
    assert refusal(design, data(), "y ~ z | x").code == "no_rows"


def test_too_little_data():
    wide = {f"v{j}": list(RNG.normal(size=5)) for j in range(9)}
    error = refusal(design, wide, "v0 ~ .")
    assert error.code == "too_few_rows"
    assert "9 coefficients and only 5 complete rows" in error.message
    assert refusal(design, data(), "y ~ x", cluster="g", where="g == 1").code == "single_cluster"
    assert refusal(design, data(x=[None] * N), "y ~ x").code == "no_rows"


@settings(max_examples=40)
@given(seed=st.integers(0, 10**6), as_text=st.booleans(), tied=st.booleans())
def test_row_order_is_canonical(seed, as_text, tied):
    rng = np.random.default_rng(seed)
    columns = {name: rng.integers(1, 4, N).astype(float) for name in ("y", "x", "w", "h")}
    columns |= {"g": rng.integers(8, 13, N), "y": columns["y"] if tied else rng.normal(size=N)}

    def rows(table, origin):
        built = design(table, "y ~ x + I(x^2) | h", cluster="g", weights="w")
        assert (np.diff(built.clusters.codes) >= 0).all()
        return np.column_stack(list(columns.values()))[origin[built.source_rows]]

    shuffle = rng.permutation(N)
    moved = {name: (values * 1e-3 + 5 * (name != "w"))[shuffle] for name, values in columns.items()}
    moved["g"] = columns["g"][shuffle]
    if as_text:
        moved["g"] = np.char.add("0", moved["g"].astype(str))
    moved["x"] = columns["x"][shuffle] * 7 - 14
    expected = rows(table_from_arrays(columns), np.arange(N))
    assert np.array_equal(rows(table_from_arrays(moved), shuffle), expected)


def test_rows_without_a_formula():
    spec = parse_spec({"method": "fit", "cluster": "g", "where": "d == 1"})
    table = table_from_columns(data(x=changed("x", [1], None)), LIMITS)
    sample = select_rows(spec, table, LIMITS, numbers={"estimate": "x"})
    assert sorted(sample.source_rows) == list(range(3, N, 2))
    assert np.array_equal(sample.numbers["estimate"], BASE["x"][sample.source_rows])
    assert refusal(select_rows, spec, None, LIMITS).code == "no_data"


def test_take_renumbers_what_remains():
    built = pickle.loads(pickle.dumps(design(data(), "y ~ x | g", cluster="g")))
    part = built.take(np.isin(built.clusters.codes, [1, 4]))
    assert part.clusters.names == part.group_labels == ["1", "4"]
    assert list(part.groups) == list(part.clusters.codes) == [0] * 10 + [1] * 10
    assert np.array_equal(part.y, BASE["y"][part.source_rows])


def test_the_stored_form_loses_nothing(tmp_path):
    text = "Title\ny;y.z;id;ok;at;amount;none\n1,5;1.234,5;007;true;2020-01-01 10:00:00.25;1;\n"
    stata = io.BytesIO()
    study().to_stata(stata, value_labels={"treated": {0: "no", 1: "yes"}})
    ordered = pd.DataFrame({"k": pd.Categorical(["a", None], ["b", "a"]), "n": ["1,234", "5"]})
    for table in (
        read(tmp_path, text + "2;7;7;;;x;\n3;8;;false;2020-01-02;2,5;\n"),
        read(tmp_path, stata.getvalue()),
        table_from_frame(ordered, LIMITS),
    ):
        file = io.BytesIO()
        write_table(table, file)
        loaded = load_table(file)
        assert (loaded.reading, loaded.warnings) == (table.reading, table.warnings)
        assert loaded.columns == table.columns
        pd.testing.assert_frame_equal(loaded.frame, table.frame)
        assert type(table)(loaded.data).digest == loaded.digest == table.digest


def test_importing_loads_no_heavy_library():
    script = "import sys, quantinfer.engine.formula; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert "quantinfer.engine.data" in modules.split()
    assert not {"jax", "pandas", "pyarrow", "scipy", "formulaic"} & set(modules.split())
