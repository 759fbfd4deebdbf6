"""What is the JAX solver's own. test_agreement.py checks its answers."""

import itertools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from quantinfer.engine.solver import fit
from quantinfer.engine.solver.portable import ladder
from quantinfer.engine.solver.portable.certificate import certify
from quantinfer.engine.solver.portable.edges import Basis
from quantinfer.engine.solver.portable.rows import Rows, Totals
from quantinfer.engine.solver.portable.simplex import Bound
from quantinfer.engine.solver.program import GAP, Program
from tests.engine.solver.reference import least_loss, loss, sample


def programs(n, problems=1, dummies=0, groups=0, factors=0):
    sets, width = bool(dummies) + bool(groups), 3 + dummies + groups
    shapes = [(3, n), (sets, n), (n,), (n,), (3 + dummies,), (2, 1), (2, 1, width), (1, width)]
    fields = (np.broadcast_to(0.0, (problems, *shape)) for shape in [*shapes, (2, factors)])
    batch = Program(*fields)
    return batch._replace(places=batch.places.astype(np.int32))


def gpu(gibibytes):
    return SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": gibibytes * 2**30})


@pytest.mark.parametrize(
    ("batch", "kinds"),
    [(programs(2**15), 3), (programs(256, problems=2, dummies=20, groups=8, factors=256), 1)],
    ids=["screened", "own data and effects"],
)
def test_every_rung_lowers_for_cuda_with_no_call_to_the_host(batch, kinds, monkeypatch):
    texts, batched = {}, ladder.batched

    def lowering(*static):
        def call(*arguments):
            if static not in texts:
                export = jax.export.export(
                    jax.jit(lambda *flat: tuple(batched(*static)(*tree.unflatten(flat)))),
                    platforms=["cuda"],
                )
                leaves, tree = jax.tree.flatten(arguments)
                texts[static] = export(*leaves).mlir_module()
            return [0] * 8

        return call

    monkeypatch.setattr(ladder, "batched", lowering)
    with jax.enable_x64(True):
        ladder.solve(gpu(1), batch, True)
    assert len(texts) == kinds
    for text in texts.values():
        assert "stablehlo.while" in text
        assert "f64" in text
        assert not any(word in text for word in ("callback", "quantinfer_solve", "infeed"))


def test_a_gpu_s_lanes_follow_the_work_and_the_memory():
    assert ladder.lanes(gpu(16), programs(512), 9) == 16
    assert ladder.lanes(gpu(16), programs(512), 10**5) == 8192
    long = programs(2**20)
    assert ladder.lanes(gpu(64), long, 999) == 4 * ladder.lanes(gpu(16), long, 999)
    assert ladder.lanes(gpu(16), long, 999) * 2**20 * 8 * 16 <= 16 * 2**30
    assert ladder.lanes(gpu(1), programs(2**27), 999) == 1


def test_the_certificate_accepts_the_optimal_vertex_alone():
    x, y, *_ = sample(np.random.default_rng(0), "normal", 9, 3)
    weights, quantile = np.ones(9), 0.3
    bases = np.array(list(itertools.combinations(range(9), 3)))
    inverses = np.linalg.inv(x[bases])
    points = np.einsum("kij,kj->ki", inverses, y[bases])
    best = least_loss(x, y, weights, quantile)
    optimal = [loss(x, y, weights, quantile, point) < best * (1 + 1e-9) for point in points]
    below = y - points @ x.T < -1e-9

    @jax.jit
    @jax.vmap
    def verified(inverse, slots, below):
        rows = Rows(*map(jnp.asarray, (x.T, np.zeros((0, 9), int), y, 0 * y, weights)))
        totals, zero = Totals(quantile, 9.0, rows.x.sum(1), jnp.ones(3)), jnp.zeros(3)
        basis = Basis(inverse.T, slots, zero != 0, jnp.zeros(0, int), jnp.eye(len(slots)))
        return certify(rows, totals, zero, Bound(1.0, 1.0, zero), basis, below, zero, GAP).verified

    with jax.enable_x64(True):
        assert verified(inverses, bases, below).tolist() == optimal
        assert not verified(inverses * (1 + 1e-6), bases, below).any()
        # The optimum's sides are a dual solution, but not that of another vertex.
        assert verified(inverses, bases, below[optimal].repeat(len(bases), 0)).tolist() == optimal
    assert sum(optimal) == 1


@pytest.mark.jax_solver
def test_a_fit_cut_short_is_reported_and_then_retried(monkeypatch):
    problem = sample(np.random.default_rng(1), "normal", 100, 3)
    expected = fit(problem, [0.3, 0.6])
    first, *safer = ladder.rungs(programs(128), warm=False)
    short = first._replace(effort=first.effort._replace(max_pivots=2))

    monkeypatch.setattr(ladder, "rungs", lambda *size: [short])
    assert not fit(problem, [0.3, 0.6]).verified.any()

    monkeypatch.setattr(ladder, "rungs", lambda *size: [short, *safer])
    retried = fit(problem, [0.3, 0.6])
    assert retried.verified.all()
    np.testing.assert_allclose(retried.coefficients, expected.coefficients, atol=1e-12)
