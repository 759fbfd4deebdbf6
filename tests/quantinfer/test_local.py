import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest

import quantinfer
from quantinfer.engine.jobs.protocol import Work
from tests.reports.results import SPECS, columns, result


def python(source):
    done = subprocess.run([sys.executable, "-c", source], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_frames_files_and_dicts_give_one_answer(data_file):
    expected = result("crk")
    for data in (pd.DataFrame(columns()), pl.DataFrame(columns()), data_file, "data.csv"):
        found = quantinfer.run(data, SPECS["crk"], seed=1)
        assert (found.tests, found.estimates) == (expected.tests, expected.estimates)
        assert found.provenance.data_hash == expected.provenance.data_hash


def test_keywords_override_the_spec_and_may_be_numpy_s():
    found = quantinfer.run(columns(), SPECS["fit"], quantiles=np.array([0.5]), seed=np.int64(3))
    assert (found.quantiles, found.provenance.seed) == ([0.5], 3)


def test_threads_do_not_change_the_result(monkeypatch):
    monkeypatch.setattr(
        "quantinfer.engine.methods.wild_bootstrap.algorithm.METHOD.work", lambda _: Work(199, 32)
    )
    for threads in (1, 3):
        found = quantinfer.run(columns(), SPECS["wild_bootstrap"], seed=1, threads=threads)
        assert found.summary() == result("wild_bootstrap").summary()


def test_frames_are_tidy_and_numeric():
    frame = result("fit").to_frame()
    assert list(frame) == list(result("fit").estimates[0].model_dump())
    assert len(frame) == 6
    assert frame.band_lower.dtype == float
    assert result("fit").to_frame("tests").p_value.tolist() == [
        t.p_value for t in result("fit").tests
    ]


def test_a_saved_result_loads_whole(tmp_path):
    result("crk").save(tmp_path / "result.json")
    assert quantinfer.Result.load(tmp_path / "result.json") == result("crk")


@pytest.mark.parametrize(
    ("data", "fields", "code"),
    [
        ("absent.csv", {}, "file_not_found"),
        (None, {}, "no_data"),
        (None, {"dataset": "a" * 64}, "no_data"),
        (columns(), {"spec": "y ~ d"}, "invalid_spec"),
        (columns(), {"threads": 0}, "invalid_option"),
        (columns(), {"quantile": 0.5}, "invalid_spec"),
        (columns(), {"read_options": {"sep": ";"}}, "invalid_option"),
    ],
)
def test_bad_arguments(data, fields, code):
    with pytest.raises(quantinfer.InputError) as refusal:
        quantinfer.run(data, method="fit", formula="y ~ d", **fields)
    assert refusal.value.code == code


def test_run_leaves_jax_as_the_user_set_it():
    source = """
import os
for name in [name for name in os.environ if name.startswith(("JAX_ENABLE", "XLA_"))]:
    del os.environ[name]
import jax, quantinfer
before = dict(os.environ), dict(jax.config.values)
found = quantinfer.run({"y": [1 + 1e-12, 0, 3, 4, 5, 9], "d": [0, 0, 0, 1, 1, 1]},
                       method="fit", formula="y ~ d", quantiles=0.5, standard_errors="none")
assert (dict(os.environ), dict(jax.config.values)) == before
print(jax.numpy.ones(1).dtype, round(found.estimates[0].estimate, 13))
"""
    assert python(source) == "float32 1.000000000001"


@pytest.mark.parametrize(
    ("source", "absent"),
    [
        ("import quantinfer.cli", "pydantic numpy rich httpx"),
        ("from quantinfer import Client", "numpy pandas matplotlib jax ray fastapi sqlalchemy"),
        (
            "import quantinfer.reports.pages, quantinfer.reports.figures",
            "jax ray fastapi sqlalchemy",
        ),
        (
            "import quantinfer; quantinfer.advise({'y': list(range(200)), 'd': [0, 1] * 100, "
            "'c': sorted([*range(8)] * 25)}, formula='y ~ d', cluster='c').spec",
            "jax ray",
        ),
    ],
)
def test_imports_stay_light(source, absent):
    loaded = python(f"{source}\nimport sys; print(*sys.modules)").split()
    assert not set(absent.split()) & set(loaded)


@pytest.mark.parametrize(
    ("day", "absent"),
    [("2024-03-{:02}", "pandas formulaic scipy.linalg matplotlib"), ("{} March 2024", "formulaic")],
)
def test_a_plain_fit_of_a_csv_loads_only_what_it_uses(tmp_path, day, absent):
    rows = [f"{k * k % 17},{k},{day.format(k)}" for k in range(1, 29)]
    (tmp_path / "data.csv").write_text("\n".join(["y,x,day", *rows]))
    arguments = ["run", str(tmp_path / "data.csv"), "--method", "fit", "--formula", "y ~ x"]
    arguments += ["--where", "day > '2024-03-08'", "--json"]
    shown, loaded = python(
        "import atexit, sys, quantinfer.cli; atexit.register(lambda: print(*sys.modules))\n"
        f"quantinfer.cli.main({arguments})"
    ).splitlines()
    assert '"n_obs":20' in shown
    assert not set(absent.split()) & set(loaded.split())
