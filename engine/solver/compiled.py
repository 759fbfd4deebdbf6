"""The C++ kernel in kernel/, as a JAX function."""

import ctypes
import sys
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import jax
import numpy as np
from jax import Array

from quantinfer.engine.solver import sizes
from quantinfer.engine.solver.program import Optimum, Program

# The builds that setup.py makes, in the order of `quantinfer_instruction_set`.
BUILDS = ("baseline", "avx2", "avx512")
_SCALARS = 5


@cache
def usable_builds() -> list[str]:
    """Return the installed builds that this processor can run, the fastest last."""
    if why_unusable():
        return []
    best = library("baseline").quantinfer_instruction_set()
    return [build for build in BUILDS[: best + 1] if _path(build).exists()]


def why_unusable() -> str | None:
    """Say why the kernel cannot be loaded, if it cannot."""
    if not _path("baseline").exists():
        return f"The install did not build {_path('baseline').name}."
    try:
        # XLA refuses a library that was built for an interface too far from its own.
        _target("baseline")
    except (OSError, jax.errors.JaxRuntimeError) as error:
        return f"{_path('baseline').name} cannot be loaded: {error}"
    return None


def solve_one(build: str, warm: bool, program: Program) -> Array:
    """Solve one program, and return its outcome as one row. Must be under three `jax.vmap`."""
    width = _SCALARS + 2 * len(program.start) + len(program.tie_break)
    row = jax.ShapeDtypeStruct((width,), np.float64)
    return jax.ffi.ffi_call(_target(build), row, vmap_method="expand_dims")(*program, warm=warm)


def solve(build: str, programs: Program, warm: bool) -> Optimum:
    """Solve a batch. Its arrays are lengthened so that few sizes are traced, at no cost in work."""
    problems, draws, _ = programs.quantile.shape
    room = sizes.capacity(problems), sizes.capacity(draws)
    each_draw = ("quantile", "linear", "factors")
    lengthened = (
        sizes.aligned(sizes.lengthened(values, room if name in each_draw else room[:1]))
        for name, values in zip(Program._fields, programs, strict=True)
    )
    table = np.asarray(_batched(build, warm)(Program(*lengthened)))[:problems, :draws]
    objective, verified, share, n_improving_edges, passes = (table[..., k] for k in range(_SCALARS))
    ray = _SCALARS + programs.start.shape[-1]
    slack = ray + programs.start.shape[-1]
    vectors = table[..., _SCALARS:ray], table[..., ray:slack], table[..., slack:]
    return Optimum(objective, verified != 0, share, n_improving_edges, passes, *vectors)


@cache
def _batched(build: str, warm: bool) -> Callable[[Program], Array]:
    """Compile the kernel's call, mapped over problems, draws and quantiles."""
    shared = Program(*[None] * len(Program._fields))
    quantiles = shared._replace(quantile=0, linear=0, start=0)
    draws = shared._replace(quantile=0, linear=0, factors=0)
    one = partial(solve_one, build, warm)
    return jax.jit(jax.vmap(jax.vmap(jax.vmap(one, (quantiles,)), (draws,))))


@cache
def _target(build: str) -> str:
    """Register a build of the kernel with JAX, and return the name by which to call it."""
    name = f"quantinfer_solve_{build}"
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(library(build).quantinfer_solve))
    return name


@cache
def library(build: str) -> ctypes.CDLL:
    """Load a build of the kernel."""
    return ctypes.CDLL(str(_path(build)))


def _path(build: str) -> Path:
    """Return the file of a build of the kernel."""
    suffix = ".pyd" if sys.platform == "win32" else ".abi3.so"
    return Path(__file__).with_name(f"_kernel_{build}{suffix}")
