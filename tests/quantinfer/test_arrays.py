import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

from quantinfer import InputError, solve

RNG = np.random.default_rng(0)
X = np.concatenate([np.ones((2, 1, 41, 1)), RNG.standard_normal((2, 1, 41, 2))], axis=-1)
Y, WEIGHTS = RNG.standard_t(3, (3, 41)), RNG.exponential(size=(2, 3, 41))
WEIGHTS[..., :4] = 0
GROUPS = np.array(list("abc"))[np.arange(41) % 3]
QUANTILES = [0.7, 0.3]


def by_highs(x, y, weights, quantile):
    n, p = x.shape
    cost = np.concatenate([np.zeros(p), quantile * weights, (1 - quantile) * weights])
    equations = np.hstack([x, np.eye(n), -np.eye(n)])
    found = linprog(cost, A_eq=equations, b_eq=y, bounds=[(None, None)] * p + [(0, None)] * 2 * n)
    return found.x[:p], found.fun


@pytest.mark.parametrize("groups", [None, GROUPS])
def test_broadcast_problems_have_highs_s_optima(groups):
    given = X if groups is None else X[..., 1:]
    found = solve(given, Y, QUANTILES, WEIGHTS, groups)
    p = given.shape[-1]
    assert found.coefficients.shape == (2, 3, 2, p)
    assert found.verified.all()
    for i, j, t in np.ndindex(2, 3, 2):
        x = given[i, 0]
        x = x if groups is None else np.hstack([x, groups[:, None] == np.unique(groups)])
        coefficients, objective = by_highs(x, Y[j], WEIGHTS[i, j], QUANTILES[t])
        assert found.coefficients[i, j, t] == pytest.approx(coefficients[:p], abs=1e-8)
        assert found.objective[i, j, t] == pytest.approx(objective)
    alone = solve(given[1, 0], Y[2], 0.3, WEIGHTS[1, 2], groups)
    assert alone.coefficients == pytest.approx(found.coefficients[1, 2, 1:])


@pytest.mark.parametrize("wide", [False, True])
def test_it_works_under_jit_and_vmap_in_either_precision(wide):
    expected = solve(X, Y, QUANTILES, WEIGHTS).coefficients
    with jax.enable_x64(wide):
        inner = jax.vmap(lambda x, y, w: solve(x, y, QUANTILES, w), (None, 0, 0))
        found = jax.jit(jax.vmap(inner, (0, None, 0)))(X[:, 0], Y, WEIGHTS)
        by_quantile = jax.vmap(lambda tau: solve(X, Y, tau, WEIGHTS))(jnp.array(QUANTILES))
        assert found.coefficients.dtype == (np.float64 if wide else np.float32)
        assert solve(jnp.asarray(X), jnp.asarray(Y), 0.5).coefficients.dtype == np.float64
    assert np.asarray(found.verified).all()
    for values in (found.coefficients, np.moveaxis(np.asarray(by_quantile[0])[..., 0, :], 0, 2)):
        np.testing.assert_allclose(values, expected, atol=1e-12 if wide else 1e-4)


def test_large_traced_arrays_do_not_wait_for_a_second_thread():
    script = """
import jax, numpy as np, quantinfer
x = np.random.default_rng(0).standard_normal((128, 512, 3))
fit = jax.jit(lambda x: quantinfer.solve(x, 2 * x[..., 1], 0.5).coefficients)
assert np.allclose(fit(x), [0, 2, 0])
"""
    environment = os.environ | {"PJRT_NPROC": "1"}
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300, env=environment)


def test_a_traced_quantile_picks_the_same_of_several_optima():
    x, y = np.ones((10, 1)), np.arange(10.0)
    with jax.enable_x64(False):
        traced = jax.jit(solve)(x, y, jnp.array([0.1, 0.3])).coefficients
    assert traced.tolist() == solve(x, y, [0.1, 0.3]).coefficients.tolist() == [[0], [2]]


def test_collinear_coefficients_are_nan_and_an_empty_stack_is_empty():
    x = X[0, 0][:, [0, 1, 2, 2]]
    coefficients = solve(x, Y, 0.5).coefficients
    assert np.isnan(coefficients[..., 2:]).all()
    assert coefficients[..., :2] == pytest.approx(solve(X[0, 0], Y, 0.5).coefficients[..., :2])
    assert np.isnan(solve(X[0, 0], Y, 0.5, np.zeros(41)).coefficients).all()
    assert solve(x, Y[:0], 0.5).coefficients.shape == (0, 1, 4)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"y": np.where(np.arange(41) == 5, np.nan, Y)}, r"y\[0, 5\] is nan"),
        ({"x": X * np.inf}, "finite"),
        ({"weights": -np.ones(41)}, "0 or more"),
        ({"quantiles": [0.5, 1]}, "strictly between"),
        ({"quantiles": []}, "has the shape"),
        ({"y": Y.T}, "41 rows, but y has the shape"),
        ({"x": Y[0]}, r"x is \(..., n, p\)"),
        ({"weights": np.ones((5, 41))}, "cannot be broadcast"),
        ({"y": GROUPS}, "real numbers"),
        ({"groups": [None] * 41}, "a label"),
    ],
)
def test_bad_arrays_are_refused(change, words):
    with pytest.raises(InputError, match=words):
        solve(**{"x": X, "y": Y, "quantiles": 0.5} | change)


def test_under_jit_a_shape_is_refused_at_once_and_nan_when_it_comes():
    with pytest.raises(InputError, match="41 rows"):
        jax.jit(solve)(X, Y.T, 0.5)
    with pytest.raises(Exception, match="is nan, but every value must be finite"):
        jax.block_until_ready(jax.jit(solve)(X, Y * np.nan, 0.5))
