"""Exact quantile regression of arrays, for people who build their own tests."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback

from quantinfer.api_schemas.errors import InputError
from quantinfer.engine import solver
from quantinfer.engine.solver.sizes import power_of_two

# Problems are solved about this many numbers at a time, so that they stay in the processor's cache.
_BLOCK = 2**18
# The axes that each argument has for one problem.
_OWN_AXES = {"x": 2, "y": 1, "quantiles": 1, "weights": 1, "groups": 1}
_SHAPES = "x is (..., n, p), quantiles is (T,), and y, weights and groups are (..., n)"


class Solution(NamedTuple):
    """Fits at T quantiles. A coefficient is NaN if it is collinear, or its fit is not verified."""

    coefficients: Any  # (..., T, p)
    objective: Any  # (..., T): the weighted sum of the check function
    verified: Any  # (..., T): whether the fit passed its check of optimality


def solve(x: Any, y: Any, quantiles: Any, weights: Any = None, groups: Any = None) -> Solution:
    """Minimise the sum of weights * ρ_τ(y − x β) exactly, for each problem and each quantile τ.

    `x` is (..., n, p) and has its own column of ones, best first. `y` and `weights` are (..., n).
    Leading axes are broadcast, so one design serves many outcomes or many weights. A weight of 0
    drops a row. `groups` labels one set of fixed effects, which take the intercept's place. Where
    the optimum is not unique, the fit is the limit from just below τ.

    It computes in float64 and returns NumPy arrays. Under `jax.jit` or `jax.vmap` it returns JAX
    arrays of JAX's default precision, and a mapped axis joins the same batch. It has no gradient.

        solve(x, y, [0.25, 0.5], weights=rng.exponential(size=(999, n))).coefficients
    """
    given = {"x": x, "y": y, "quantiles": quantiles, "weights": weights, "groups": groups}
    arrays = {name: _as_array(name, value) for name, value in given.items() if value is not None}
    if arrays["quantiles"].ndim == 0:
        arrays["quantiles"] = arrays["quantiles"][None]
    leading = _leading_shape(arrays)
    known = {name: array for name, array in arrays.items() if isinstance(array, np.ndarray)}
    for name, array in known.items():
        _check_values(name, array)
    if len(known) == len(arrays):
        return _solve(arrays)
    return _solve_traced(arrays, known, leading)


def _refuse(name: str, message: str) -> NoReturn:
    raise InputError("invalid_array", message, name)


def _as_array(name: str, value: Any) -> Any:
    """Return a JAX array while any of the value is traced, and otherwise a NumPy array."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        if jnp.iscomplexobj(traced := jnp.asarray(value)):
            _refuse(name, f"{name} must hold real numbers.")
        return traced
    if isinstance(value, np.ma.MaskedArray) and value.mask.any():
        _refuse(name, f"{name} has masked values. Fill them in, and give their rows a weight of 0.")
    try:
        array = np.asarray(value)
        if name == "groups":
            return array
        if array.dtype.kind in "cUSMm":
            raise TypeError
        if name == "quantiles" and array.dtype == np.float32:
            # As displayed: whether n τ is a whole number decides which optimum is returned.
            array = array.astype(str)
        return array.astype(float, copy=False)
    except (TypeError, ValueError):
        _refuse(name, f"{name} must be a rectangular array of real numbers.")


def _leading_shape(arrays: dict[str, Any]) -> tuple[int, ...]:
    """Return the shape of the stack of problems, and refuse shapes that do not fit together."""
    for name, array in arrays.items():
        if array.ndim < _OWN_AXES[name] or 0 in array.shape[-_OWN_AXES[name] :]:
            _refuse(name, f"{name} has the shape {array.shape}, but {_SHAPES}.")
    x = arrays["x"]
    for name in ("y", "weights", "groups"):
        if name in arrays and arrays[name].shape[-1] != x.shape[-2]:
            _refuse(
                name,
                f"x has the shape {x.shape}, so {x.shape[-2]} rows, but {name} has the shape "
                f"{arrays[name].shape}. Its rows go along its last axis: {_SHAPES}.",
            )
    leading = {name: array.shape[: -_OWN_AXES[name]] for name, array in arrays.items()}
    try:
        return np.broadcast_shapes(*leading.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in leading.items() if shape)
        _refuse("x", f"The leading axes cannot be broadcast together: {listed}.")


def _check_values(name: str, array: np.ndarray) -> None:
    if name == "quantiles":
        valid, wanted = (array > 0) & (array < 1), "strictly between 0 and 1"
    elif name == "weights":
        valid, wanted = np.isfinite(array) & (array >= 0), "finite, and 0 or more"
    elif array.dtype.kind == "f":
        valid, wanted = np.isfinite(array), "finite"
    elif array.dtype.kind == "O":
        valid, wanted = np.vectorize(_is_label, otypes=[bool])(array), "a label"
    else:
        return
    if not valid.all():
        place = np.unravel_index(np.argmin(valid), array.shape)
        index = ", ".join(map(str, place))
        _refuse(name, f"{name}[{index}] is {array[place]}, but every value must be {wanted}.")


def _is_label(value: Any) -> bool:
    return isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value))


def _solve(arrays: dict[str, np.ndarray]) -> Solution:
    leading = _leading_shape(arrays)
    (n, p), n_quantiles = arrays["x"].shape[-2:], arrays["quantiles"].shape[-1]
    count, step = math.prod(leading), power_of_two(_BLOCK // (n * (p + 1)))
    coefficients = np.empty((count, n_quantiles, p))
    objective, verified = np.empty((count, n_quantiles)), np.empty((count, n_quantiles), bool)
    stacks = {name: _stack(array, _OWN_AXES[name], leading) for name, array in arrays.items()}
    # Problems share a call only if they share their quantiles, which `jax.vmap` may vary.
    quantiles, owners = stacks.pop("quantiles")
    order = np.argsort(owners, kind="stable")
    for alike in np.split(order, np.flatnonzero(np.diff(owners[order])) + 1):
        for first in range(0, alike.size, step):
            chosen = alike[first : first + step]
            block = {name: _taken(stack, own[chosen]) for name, (stack, own) in stacks.items()}
            fits = _fit(block, quantiles[owners[chosen[0]]])
            usable = fits.identified & fits.verified[..., None]
            if "weights" in block:
                usable &= block["weights"].sum(axis=1)[:, None, None] > 0
            coefficients[chosen] = np.where(usable, fits.coefficients, np.nan)
            objective[chosen], verified[chosen] = fits.objective, fits.verified
    return Solution(
        *(a.reshape(leading + a.shape[1:]) for a in (coefficients, objective, verified))
    )


def _stack(array: np.ndarray, axes: int, leading: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return an array with one leading axis, and the position in it of each problem."""
    own = array.shape[:-axes]
    positions = np.arange(math.prod(own)).reshape(own)
    return array.reshape(-1, *array.shape[-axes:]), np.broadcast_to(positions, leading).ravel()


def _taken(stack: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Return `stack[positions]`, with no copy in the usual cases."""
    if len(stack) == 1:
        return np.broadcast_to(stack, (positions.size, *stack.shape[1:]))
    if (np.diff(positions) == 1).all():
        return stack[positions[0] : positions[-1] + 1]
    return stack[positions]


def _fit(block: dict[str, np.ndarray], quantiles: np.ndarray) -> solver.Fits:
    x, y, weights = block["x"], block["y"], block.get("weights")
    if "groups" not in block and len(y) > 1:
        return solver.fit_stacked(x, y, weights, quantiles)
    problems = [
        solver.Problem(
            x[k],
            y[k],
            None if weights is None else weights[k],
            _codes(block["groups"][k]) if "groups" in block else None,
        )
        for k in range(len(y))
    ]
    if len(problems) > 1:
        return solver.fit_many(problems, quantiles)
    return solver.Fits(*(field[None] for field in solver.fit(problems[0], quantiles)))


def _codes(labels: np.ndarray) -> np.ndarray:
    comparable = labels.astype(str) if labels.dtype.kind == "O" else labels
    return np.unique(comparable, return_inverse=True)[1]


def _solve_traced(
    arrays: dict[str, Any], known: dict[str, np.ndarray], leading: tuple[int, ...]
) -> Solution:
    """Call back into `_solve` when the traced values are there. The others keep every digit."""
    # With as many leading axes each, the arrays still line up when `jax.vmap` adds one in front.
    traced = {
        name: array.reshape((1,) * (len(leading) + _OWN_AXES[name] - array.ndim) + array.shape)
        for name, array in arrays.items()
        if name not in known
    }
    kinds = {name: array.dtype for name, array in traced.items()}
    precision = np.dtype(jnp.result_type(float))

    def on_host(words: dict[str, Any]) -> Solution:
        values = dict(known)
        for name, array in words.items():
            values[name] = _as_array(name, _from_words(np.asarray(array), kinds[name]))
            _check_values(name, values[name])
        found = _solve(values)
        coefficients, objective = (_to_words(a.astype(precision), _view) for a in found[:2])
        return Solution(coefficients, objective, found.verified)

    fits, words = (*leading, arrays["quantiles"].shape[-1]), (2,) * (precision.itemsize // 8)
    kind = np.uint32 if words else precision
    shapes = Solution(
        jax.ShapeDtypeStruct((*fits, arrays["x"].shape[-1], *words), kind),
        jax.ShapeDtypeStruct((*fits, *words), kind),
        jax.ShapeDtypeStruct(fits, bool),
    )
    sent = {name: _to_words(a, jax.lax.bitcast_convert_type) for name, a in traced.items()}
    found = _call_back(on_host, shapes, sent)
    coefficients, objective = (jax.lax.bitcast_convert_type(a, precision) for a in found[:2])
    return Solution(coefficients, objective, found.verified)


def _call_back(on_host: Callable[[Any], Solution], shapes: Solution, sent: Any) -> Solution:
    """Call a NumPy function from traced code, with any mapped axes in front of its arguments.

    `jax.pure_callback` copies large arguments in a thread of the pool in which it runs itself, and
    so never returns on a CPU that has no other. There the function gets XLA's own buffers.
    """

    def in_place(context: Any, outputs: Solution, buffers: Any) -> None:
        for output, values in zip(outputs, on_host(buffers), strict=True):
            np.asarray(output)[...] = values

    found: Solution = jax.lax.platform_dependent(
        sent,
        cpu=buffer_callback(in_place, shapes, vmap_method="expand_dims"),
        default=lambda words: jax.pure_callback(on_host, shapes, words, vmap_method="expand_dims"),
    )
    return found


def _to_words(array: Any, bitcast: Callable[[Any, Any], Any]) -> Any:
    """Write 64-bit numbers as pairs of 32-bit words, on a last axis.

    A callback may run in a thread where `jax.enable_x64` does not hold, and would round them.
    """
    return bitcast(array, np.uint32) if array.dtype.itemsize == 8 else array


def _view(array: np.ndarray, kind: Any) -> np.ndarray:
    return np.ascontiguousarray(array)[..., None].view(kind)


def _from_words(array: np.ndarray, kind: np.dtype[Any]) -> np.ndarray:
    return np.ascontiguousarray(array).view(kind)[..., 0] if kind.itemsize == 8 else array
