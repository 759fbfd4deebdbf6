import inspect
import itertools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from quantinfer.engine.solver import fit, fit_many, kernel, ladder, sizes
from quantinfer.engine.solver.approach import Guess
from quantinfer.engine.solver.certificate import certify
from quantinfer.engine.solver.edges import Basis, totals_of
from quantinfer.engine.solver.program import Program
from tests.engine.solver.reference import least_loss, loss, sample

SHARED = Program(None, None, None, None, 0, 0)
AXES = {"shared": SHARED, "reweighted": SHARED._replace(weights=0), "own": Program(*[0] * 6)}


@pytest.mark.parametrize("n_groups", [0, 8])
@pytest.mark.parametrize("sharing", AXES)
def test_every_kernel_lowers_for_cuda_with_no_call_to_the_host(sharing, n_groups):
    n, p, count, axes = 32768, 5, 4, AXES[sharing]
    rungs = {rung.shape: rung for rung in ladder.rungs(n, p, n_groups, warm=True)}
    assert len(rungs) == 5

    def array(*shape, axis=0, dtype=float):
        return np.zeros(shape if axis is None else (count, *shape), dtype)

    programs = Program(
        array(p, n, axis=axes.x),
        array(n, axis=axes.y),
        array(n, axis=axes.weights),
        array(n if n_groups else 0, axis=axes.groups, dtype=np.int32),
        array(),
        array(p + n_groups),
    )
    guesses = Guess(array(p + n_groups), array(p, p), array(n_groups))
    with jax.enable_x64(True):
        for shape, rung in rungs.items():
            export = jax.export.export(
                inspect.unwrap(kernel.compiled)(shape, axes, count, "gpu"), platforms=["cuda"]
            )
            text = export(programs, guesses, rung.effort, count).mlir_module()
            assert "stablehlo.while" in text
            assert "f64" in text
            assert not any(
                word in text for word in ("callback", "custom_call", "infeed", "outfeed")
            )


def test_certificate_accepts_the_optimal_vertex_alone():
    x, y, *_ = sample(np.random.default_rng(0), "normal", 9, 3)
    weights, quantile = np.ones(9), 0.3
    best = least_loss(x, y, weights, quantile)
    with jax.enable_x64(True):
        fields = (x.T, y, weights, np.zeros(0, np.int32), quantile, np.zeros(3))
        program = Program(*map(jnp.asarray, fields))

        @jax.jit
        def verified(rows, edges):
            basis = Basis(edges, rows, jnp.zeros(3, bool), jnp.zeros(0, jnp.int32))
            return certify(
                program, jnp.zeros(9), totals_of(program), basis, jnp.zeros(3), 0
            ).verified

        accepted = 0
        for rows in map(np.int32, itertools.combinations(range(9), 3)):
            inverse = np.linalg.inv(x[rows])
            optimal = loss(x, y, weights, quantile, inverse @ y[rows]) < best * (1 + 1e-9)
            assert verified(rows, inverse.T) == optimal
            assert not verified(rows, inverse.T * (1 + 1e-6))
            accepted += optimal
    assert accepted == 1


def test_a_fit_cut_short_is_reported_and_then_retried(monkeypatch):
    problem = sample(np.random.default_rng(1), "normal", 100, 3)
    expected = fit(problem, [0.3, 0.6])
    first, *safer = ladder.rungs(128, 3, 0, warm=False)
    short = first._replace(effort=first.effort._replace(max_pivots=2))

    monkeypatch.setattr(ladder, "rungs", lambda *size: [short])
    assert not fit(problem, [0.3, 0.6]).verified.any()

    monkeypatch.setattr(ladder, "rungs", lambda *size: [short, *safer])
    retried = fit(problem, [0.3, 0.6])
    assert retried.verified.all()
    np.testing.assert_allclose(retried.coefficients, expected.coefficients, atol=1e-12)


def test_data_of_similar_size_compile_nothing():
    rng, events = np.random.default_rng(2), []

    def listener(event, duration, **details):
        events.append(event)

    def run(n, quantiles):
        fit(sample(rng, "normal", n, 3), quantiles)
        fit_many([sample(rng, "normal", n - k, 3) for k in range(n // 10)], quantiles)

    kernel.compiled.cache_clear()
    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        run(100, [0.5])
        first = len(events)
        run(121, [0.1, 0.2, 0.3])
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)
    assert 0 < first == len(events)


def test_the_callers_precision_is_left_alone():
    fit(sample(np.random.default_rng(3), "normal", 100, 3), [0.5])
    assert jnp.ones(1).dtype == jnp.float32


def test_a_gpu_batch_is_sized_from_its_memory():
    def lanes(gibibytes, n_rows):
        stats = {"bytes_limit": gibibytes * 2**30}
        device = SimpleNamespace(platform="gpu", memory_stats=lambda: stats)
        return sizes.batching(device, n_rows, 100, alone=False).lanes

    assert lanes(16, 512) >= 4096
    assert lanes(64, 2**20) == 4 * lanes(16, 2**20)
    assert lanes(16, 2**20) * 2**20 * 8 * 16 <= 16 * 2**30
    assert lanes(1, 2**27) == 1


def test_xla_knows_our_options_and_an_unknown_one_is_survived(monkeypatch):
    assert kernel.cpu_options.__wrapped__()
    monkeypatch.setitem(kernel._CPU_OPTIONS, "xla_cpu_option_of_another_release", True)
    assert kernel.cpu_options.__wrapped__() is None
