import inspect
import itertools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from quantinfer.engine.solver import (
    Resampler,
    batch,
    compiler,
    fit,
    fit_many,
    kernel,
    ladder,
    packing,
    selection,
    sizes,
)
from quantinfer.engine.solver.certificate import Outcome, certify
from quantinfer.engine.solver.edges import Basis
from quantinfer.engine.solver.program import Program, Tiling
from quantinfer.engine.solver.working_set import everything
from tests.engine.solver.reference import least_loss, loss, sample


def gpu(gibibytes):
    stats = {"bytes_limit": gibibytes * 2**30}
    return SimpleNamespace(platform="gpu", memory_stats=lambda: stats)


@pytest.mark.parametrize("n_groups", [0, 8])
@pytest.mark.parametrize("sharing", ["shared", "reweighted", "own"])
def test_every_kernel_lowers_for_cuda_with_no_call_to_the_host(sharing, n_groups, monkeypatch):
    texts = {}

    def lowering(*static):
        def call(data, tasks, settings):
            if static not in texts:
                jitted = inspect.unwrap(kernel.compiled)(*static)
                export = jax.export.export(jitted, platforms=["cuda"])
                texts[static] = export(data, tasks, settings).mlir_module()
            return np.zeros((len(tasks), packing.width(Outcome.shapes(p, n_groups))))

        return call

    def field(own, *shape, dtype=float):
        return batch.Indexed(np.zeros((2, *shape), dtype)[: 1 + own], np.arange(2) if own else None)

    monkeypatch.setattr(batch, "compiled", lowering)
    monkeypatch.setattr(sizes, "current_device", lambda: gpu(1))
    n, p, own = 32768, 5, sharing == "own"
    data = field(own, p, n), field(own, n), field(sharing != "shared", n)
    groups = field(own, n if n_groups else 0, dtype=np.int32)
    points, curvatures = np.zeros((2, p + n_groups)), (np.zeros((2, p, p)), np.zeros((2, n_groups)))
    with jax.enable_x64(True):
        ladder.solve(
            batch.Batch(
                *data, groups, n, np.ones(2), points, points, np.arange(2), *curvatures, True
            )
        )
    assert len(texts) == 4
    for text in texts.values():
        assert "stablehlo.while" in text
        assert "f64" in text
        assert not any(word in text for word in ("callback", "custom_call", "infeed", "outfeed"))


def test_fixed_effects_side_by_side_as_on_a_gpu_give_the_same_draws(monkeypatch):
    rng = np.random.default_rng(4)
    problem = sample(rng, "normal", 700, 3, 8, weighted=True)
    multipliers, factors = rng.normal(size=(5, 700)), rng.exponential(size=(5, 700))

    def solved():
        resampler = Resampler(problem, [0.25, 0.5])
        return resampler.perturbed(multipliers), fit_many(
            [problem._replace(weights=row) for row in factors], [0.25]
        )

    expected = solved()
    monkeypatch.setattr(sizes, "batching", lambda _, load: sizes.Batching(4, 4, load.n_rows, False))
    for found, alone in zip(solved(), expected, strict=True):
        assert found.verified.all()
        np.testing.assert_allclose(found.coefficients, alone.coefficients, atol=1e-11)


def test_certificate_accepts_the_optimal_vertex_alone():
    x, y, *_ = sample(np.random.default_rng(0), "normal", 9, 3)
    weights, quantile = np.ones(9), 0.3
    best = least_loss(x, y, weights, quantile)
    bases = np.int32(list(itertools.combinations(range(9), 3)))
    inverses, lanes = np.linalg.inv(x[bases]), len(bases)
    optimal = [
        loss(x, y, weights, quantile, inverse @ y[rows]) < best * (1 + 1e-9)
        for rows, inverse in zip(bases, inverses, strict=True)
    ]

    @jax.jit
    def verified(edges):
        shared = (jnp.asarray(f)[..., None] for f in (x.T, y, weights, np.zeros(0, np.int32)))
        origin, nothing = jnp.zeros((3, lanes)), jnp.zeros((0, lanes), jnp.int32)
        program = Program(*shared, jnp.full((1, lanes), quantile), origin)
        basis = Basis(edges, jnp.asarray(bases.T), origin != 0, nothing)
        _, totals = everything(program, origin, 0.0)
        return certify(program, Tiling(9, 1), 0.0, totals, basis, origin, 0).verified

    with jax.enable_x64(True):
        assert verified(inverses.T).tolist() == optimal
        assert not verified(inverses.T * (1 + 1e-6)).any()
    assert sum(optimal) == 1


@pytest.mark.parametrize(("n", "tile"), [(128, 128), (2048, 256)])
def test_the_nearest_rows_are_those_that_a_sort_finds(n, tile):
    grades = np.random.default_rng(5).integers(1, 255, (n, 8), np.uint8)
    grades[:, 0] = selection.UNWANTED
    grades[5:, 1] = selection.UNWANTED
    nearest = jax.jit(lambda grades: selection.nearest(grades, Tiling(tile, n // tile), 32))
    with jax.enable_x64(True):
        rows, present = map(np.asarray, nearest(grades))
    for lane, column in enumerate(grades.T):
        expected = np.flatnonzero(column < np.sort(column)[32])
        assert rows[present[:, lane], lane].tolist() == expected.tolist()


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
        return sizes.batching(gpu(gibibytes), sizes.Load(n_rows, 3, 0, 32, 100, 999, False)).lanes

    assert lanes(16, 512) >= 4096
    assert lanes(64, 2**20) == 4 * lanes(16, 2**20)
    assert lanes(16, 2**20) * 2**20 * 8 * 16 <= 16 * 2**30
    assert lanes(1, 2**27) == 1


def test_xla_knows_our_options_and_an_unknown_one_is_survived(monkeypatch):
    known = dict(compiler.CPU_OPTIONS)
    monkeypatch.setitem(compiler.CPU_OPTIONS, "xla_cpu_option_of_another_release", True)
    assert compiler.cpu_options.__wrapped__() == known
