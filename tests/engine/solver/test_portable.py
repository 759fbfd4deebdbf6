"""The JAX solver's main path, run on the CPU as a GPU runs it, and the parts of both its paths.

test_agreement.py checks the answers of the general path.
"""

import gc
import itertools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from quantinfer.engine.inference.multipliers import multipliers, packed_multipliers
from quantinfer.engine.solver import Resampler, batch, fit, fit_stacked
from quantinfer.engine.solver.portable import blocks, general_path, layout, main_path
from quantinfer.engine.solver.portable import multipliers as on_device
from quantinfer.engine.solver.portable.certificate import certify
from quantinfer.engine.solver.portable.edges import Basis
from quantinfer.engine.solver.portable.rows import Rows, Totals
from quantinfer.engine.solver.program import Program
from tests.engine.solver.reference import KINDS, least_loss, loss, sample, written_out

QUANTILES = [0.2, 0.5]


def programs(n, problems=1, draws=2, groups=0, factors=0):
    shapes = [(3, n), (bool(groups), n), (n,), (n,), (3,)]
    shapes += [(draws, 1), (draws, 1, 3 + groups), (1, 3 + groups), (draws, factors)]
    return Program(*(np.broadcast_to(0.0, (problems, *map(int, shape))) for shape in shapes))


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """Return a function that holds a call to the kernel's results. It gives those, and the share
    of them that the main path certified. A second plan, which is compiled apart, is opt-in."""

    def compare(run, n_plans=1):
        expected, shares = run(), []
        solve, plans = blocks.solve, blocks.plans

        def noted(*arguments):
            found = solve(*arguments)
            shares.append(found.verified.mean())
            return found

        with monkeypatch.context() as patch:
            patch.setattr(batch, "is_accelerator", lambda device: True)
            patch.setattr(blocks, "solve", noted)
            patch.setattr(blocks, "plans", lambda *arguments: plans(*arguments)[:n_plans])
            found, again = run(), run()
        assert expected.verified.all()
        for name, ours, repeated, wanted in zip(found._fields, found, again, expected, strict=True):
            np.testing.assert_allclose(ours, wanted, rtol=1e-9, atol=1e-9, err_msg=name)
            np.testing.assert_array_equal(ours, repeated, err_msg=name)
        return found, shares[0]

    return compare


@pytest.mark.parametrize("size", [(500, 3, 0), (120, 3, 7)], ids=["dense", "fixed effects"])
@pytest.mark.parametrize("kind", KINDS)
def test_perturbed_draws_are_the_kernel_s(kind, size, as_on_a_gpu):
    problem = sample(np.random.default_rng(size), kind, *size, weighted=kind == "heavy")
    resampler = Resampler(problem, QUANTILES, np.arange(size[0]) % 40)
    # The multipliers are drawn on the device, in two blocks.
    _, share = as_on_a_gpu(lambda: resampler.perturbed(packed_multipliers("mammen", 1, 5, 85, 40)))
    # A crowd of tied rows overflows the first plan's working set.
    if kind in ("normal", "heavy", "trend") or (size[2] and kind != "zeros"):
        assert share > 0.9


@pytest.mark.parametrize("kind", ["ties", "dummies", "zeros"])
def test_a_second_plan_takes_crowds_of_tied_rows(kind, as_on_a_gpu):
    resampler = Resampler(sample(np.random.default_rng(0), kind, 500, 3), QUANTILES)
    drawn = np.random.default_rng(1).normal(size=(64, 500))
    _, first = as_on_a_gpu(lambda: resampler.perturbed(drawn))
    _, second = as_on_a_gpu(lambda: resampler.perturbed(drawn), n_plans=2)
    assert first < 0.8
    assert kind == "zeros" or second > 0.9


@pytest.mark.parametrize("kind", KINDS)
def test_reweighted_draws_are_optima(kind, as_on_a_gpu):
    rng = np.random.default_rng(2)
    problem = sample(rng, kind, 120, 3, 7, weighted=True)
    resampler, factors = Resampler(problem, QUANTILES), rng.poisson(1, (32, 120)).astype(float)
    # One draw loses a group, and one a term.
    factors[0] *= problem.groups != 3
    factors[1] *= problem.x[:, 2] == 0

    def refit():
        fits = resampler.reweighted(factors)
        return fits._replace(coefficients=fits.coefficients * fits.identified, effects=0)

    fits, share = as_on_a_gpu(refit)
    x, y, weights = written_out(problem)
    least = [least_loss(x, y, weights * row, 0.5) for row in factors[:4]]
    assert fits.objective[:4, 1] == pytest.approx(least, rel=1e-9, abs=1e-9)
    assert 0.8 < share < 1


def test_a_stack_of_cold_problems_has_the_kernel_s_choice_among_optima(as_on_a_gpu):
    """With 40 rows, both quantiles fall on a whole number of them."""
    rng = np.random.default_rng(3)
    problems = [sample(rng, kind, 40, 3) for kind in KINDS for _ in range(12)]
    x, y = (np.stack([problem[k] for problem in problems]) for k in (0, 1))
    fits, share = as_on_a_gpu(lambda: fit_stacked(x, y, None, QUANTILES))
    least = [least_loss(*written_out(problem), 0.2) for problem in problems[::6]]
    assert fits.objective[::6, 0] == pytest.approx(least, rel=1e-9, abs=1e-9)
    assert share > 0.7


def test_replications_with_fixed_effects_share_blocks_for_their_draws(as_on_a_gpu):
    rng = np.random.default_rng(7)
    problems = [sample(rng, kind, 100, 3, 6) for kind in KINDS[:5]]
    resamplers = [Resampler(problem, QUANTILES, np.arange(100) % 25) for problem in problems]
    drawn = [packed_multipliers("mammen", seed, 0, 9, 25) for seed in range(5)]

    def refit():
        fits = Resampler.perturbed_many(resamplers, drawn)
        return type(fits[0])(*map(np.stack, zip(*fits, strict=True)))

    assert 0.7 < as_on_a_gpu(refit)[1] < 1


@pytest.mark.parametrize("kind", ["normal", "heavy"])
def test_a_draw_that_moves_beyond_the_screened_rows_is_not_certified(kind, as_on_a_gpu):
    rng = np.random.default_rng(1)
    resampler = Resampler(sample(rng, kind, 6000, 2), [0.8], np.arange(6000) % 30)
    drawn = rng.normal(size=(64, 30)) * np.geomspace(0.1, 30, 64)[:, None]
    assert blocks.plans(programs(6144), True, 0)[0].n_screened
    _, share = as_on_a_gpu(lambda: resampler.perturbed(drawn))
    assert 0.4 < share < 0.9


def test_with_no_kernel_the_general_path_takes_what_is_left(monkeypatch):
    resampler = Resampler(sample(np.random.default_rng(4), "normal", 500, 3), QUANTILES)
    drawn = np.random.default_rng(5).normal(size=(64, 500)) * np.geomspace(1, 30, 64)[:, None]
    expected, left, solve = resampler.perturbed(drawn), [], general_path.solve
    monkeypatch.setenv("QUANTINFER_SOLVER", "jax")
    monkeypatch.setattr(batch, "_MAIN_PATH_ROWS", 64 * 2 * 512)
    monkeypatch.setattr(
        general_path,
        "solve",
        lambda rest, warm: left.append(rest.quantile.size) or solve(rest, warm),
    )
    found = resampler.perturbed(drawn)
    np.testing.assert_allclose(found.coefficients, expected.coefficients, rtol=1e-9, atol=1e-9)
    assert 0 < left[0] < 32


def test_a_design_goes_to_the_device_once_and_leaves_with_its_resampler(monkeypatch):
    monkeypatch.setattr(batch, "is_accelerator", lambda device: True)
    resampler = Resampler(sample(np.random.default_rng(6), "normal", 500, 3), QUANTILES)
    copies, put = [], jax.device_put

    def noted(values, *device):
        copies.extend(np.shape(leaf) for leaf in jax.tree.leaves(values))
        return put(values, *device)

    monkeypatch.setattr(jax, "device_put", noted)
    gc.collect()
    before = len(layout._resident)
    for start in (0, 50):
        drawn = packed_multipliers("rademacher", 1, start, start + 50, 500)
        resampler.perturbed(drawn)
        assert "second" not in vars(drawn)
    assert copies.count((1, 3, 512)) == 1
    del resampler
    gc.collect()
    assert len(layout._resident) == before


@pytest.mark.parametrize("law", ["mammen", "rademacher"])
def test_the_device_draws_the_multipliers_of_the_host(law):
    start = 2**40 + 3
    drawn = packed_multipliers(law, 7, start, start + 100, 101)[20:]
    with jax.enable_x64(True):
        second = np.asarray(on_device.second_values(drawn, 10, 64, 128, jax.devices()[0]))
    expected = multipliers(law, 7, start + 30, start + 94, 101)
    np.testing.assert_array_equal(drawn.values[second[:, :101].astype(int)], expected)


@pytest.mark.parametrize("groups", [0, 8])
def test_the_main_path_lowers_for_cuda_with_nothing_that_waits_or_varies(groups):
    one = jax.tree.map(lambda field: field[0], programs(2048, groups=groups))
    one = one._replace(places=one.places.astype(np.int32), quantile=0.5, start=one.start[0])
    one = one._replace(linear=one.linear[0, 0], factors=one.factors[0])
    by_group = np.zeros(2048, np.int32) if groups else None
    screen = None if groups else main_path.Screen(np.zeros(1024, np.int32), 1.0, 1.0, np.ones(3))
    with jax.enable_x64(True):
        traced = jax.jit(main_path.solve_one, static_argnums=0).trace(
            main_path.Plan(5, 64, 8, 0), one, by_group, screen
        )
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    # A loop of known length is a scan.
    assert "scan[" in str(traced.jaxpr)
    assert "while[" not in str(traced.jaxpr)
    assert not any(word in text for word in ("o.sort", "scatter", "custom_call", "dot_general"))


def test_a_block_s_shape_follows_the_design_and_the_memory_and_not_the_draws():
    def shape(batch, gibibytes=16):
        gpu = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": gibibytes << 30})
        return blocks.block_shape(gpu, batch, blocks.plans(batch, False, 0)[0], 0)

    assert shape(programs(512, draws=99)) == shape(programs(512, draws=10**5)) == (1, 2**16, 1)
    assert shape(programs(128, problems=70, draws=1)) == shape(programs(128, problems=900, draws=1))
    long = programs(2**20, draws=999)
    assert shape(long).draws == 4 * shape(long, 4).draws
    assert shape(long).draws * 2**20 * 16 <= 4 * 2**30
    assert shape(programs(2**27), 1) == (1, 1, 1)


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
        rows = Rows(*map(jnp.asarray, (x.T, np.zeros((0, 9), int), y, weights)))
        totals, zero = Totals(quantile, jnp.float64(9), rows.x.sum(1), jnp.ones(3)), jnp.zeros(3)
        vertex = certify(rows, totals, zero, Basis(inverse.T, slots, slots[:0]), below, zero)
        return vertex.dual_feasible & (vertex.gap == 0)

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
    first, *safer = general_path.efforts(programs(128), warm=False)
    short = first._replace(max_pivots=2)

    monkeypatch.setattr(general_path, "efforts", lambda *size: [short])
    assert not fit(problem, [0.3, 0.6]).verified.any()

    monkeypatch.setattr(general_path, "efforts", lambda *size: [short, *safer])
    retried = fit(problem, [0.3, 0.6])
    assert retried.verified.all()
    np.testing.assert_allclose(retried.coefficients, expected.coefficients, atol=1e-12)
