"""The kernel at its boundary with JAX, and the choice of solver."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from quantinfer.api_schemas.errors import InputError
from quantinfer.engine.solver import batch, compiled, fit, fit_many, program, solver_name
from quantinfer.engine.solver.program import Program
from tests.engine.solver.reference import least_loss, sample
from tests.requirements import ROOT


def unpadded(n):
    """One problem of exactly n rows, whose columns are not even orthonormal, at two quantiles."""
    x, y, *_ = sample(np.random.default_rng(n), "normal", n, 3)
    data = x.T, np.zeros((0, n), np.int32), y, np.ones(n), np.ones(3)
    own = np.array([[0.3, 0.6]]), np.zeros((1, 2, 3)), np.zeros((2, 3)), np.zeros((1, 0))
    return Program(*(field[None] for field in (*data, *own)))


@pytest.mark.parametrize("n", [3, 7, 8, 33, 401])
@pytest.mark.parametrize("warm", [False, True])
def test_the_kernel_takes_any_number_of_rows(n, warm):
    programs = unpadded(n)
    found = batch.solve(programs, warm)
    least = [least_loss(programs.x[0].T, programs.y[0], np.ones(n), q) for q in (0.3, 0.6)]
    assert found.verified.all()
    assert found.objective[0, 0] == pytest.approx(least, rel=1e-9, abs=1e-12)


@pytest.mark.parametrize("field", ["x", "y", "linear", "start"])
@pytest.mark.parametrize("warm", [False, True])
def test_numbers_that_are_not_finite_are_never_verified(field, warm):
    programs = unpadded(401)
    getattr(programs, field)[..., 1] = np.nan
    assert not batch.solve(programs, warm).verified.any()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"weights": np.ones((1, 32))}, "shapes"),
        ({"places": np.full((1, 1, 33), 4, np.int32)}, "out of range"),
    ],
)
def test_arrays_that_would_be_read_out_of_bounds_are_refused(change, message):
    with pytest.raises(jax.errors.JaxRuntimeError, match=message):
        batch.solve(unpadded(33)._replace(**change), False)


def test_both_solvers_have_the_same_tolerances():
    header = (ROOT / "engine/solver/kernel/program.h").read_text()
    found = re.findall(r"constexpr double k(\w+)(?:\[\])? = \{?(\d[^};]*)", header)
    ours = {
        name: np.ravel(value).tolist() for name, value in vars(program).items() if name.isupper()
    }
    assert {name.upper(): list(map(float, text.split(","))) for name, text in found} == ours


def test_data_of_similar_size_compile_nothing():
    rng, events = np.random.default_rng(2), []

    def listener(event, duration, **details):
        events.append(event)

    def run(n):
        fit(sample(rng, "normal", n, 3), [0.5])
        fit_many([sample(rng, "normal", n - k, 3) for k in range(n // 10)], [0.5])

    compiled._batched.cache_clear()
    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        run(100)
        first = len(events)
        run(121)
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)
    assert 0 < first == len(events)


def test_the_callers_precision_is_left_alone():
    fit(sample(np.random.default_rng(3), "normal", 100, 3), [0.5])
    assert jnp.ones(1).dtype == jnp.float32


def test_the_solver_is_named_for_each_device(monkeypatch):
    assert solver_name("cpu") == "kernel"
    assert solver_name("cpu + gpu (L4)") == "jax + kernel"
    monkeypatch.setenv("QUANTINFER_SOLVER", "jax")
    assert solver_name("cpu") == "jax"
    monkeypatch.setenv("QUANTINFER_SOLVER", "avx")
    with pytest.raises(InputError, match="has only: jax, baseline"):
        solver_name("cpu")
