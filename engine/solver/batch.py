"""Sends a batch of programs to the solvers that suit it and the device.

A GPU runs the JAX solver's main path on a large batch. What that does not take or does not certify
goes to the host, as does everything on a CPU: to the kernel, or with none to the general JAX path.
"""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from importlib import import_module
from typing import Any

import jax
import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.engine import devices
from quantinfer.engine.solver import compiled
from quantinfer.engine.solver.program import Optimum, Perturbation, Program

logger = logging.getLogger(__name__)

# Fewer programs than this leave a GPU idle, and the kernel solves them sooner.
GPU_PROGRAMS = 64
# With no kernel, the main path repays its compilation from this many programs times rows.
_MAIN_PATH_ROWS = 2**21
# The JAX solver on a CPU, on small problems.
_JAX_SLOWDOWN = 10.0

_shares: ContextVar[list[float] | None] = ContextVar("certified_shares", default=None)


def solve(programs: Program, warm: bool) -> Optimum:
    """Return NumPy optima with leading axes for the problems, the draws and the quantiles.

    If `warm`, the starts are the optima of the programs with no factors and no linear term.
    """
    if takes_main_path(programs):
        return solve_by_main_path(programs, warm)
    return _solve_on_host(programs, warm)


def takes_main_path(programs: Program) -> bool:
    """Whether a batch is large enough, and of a shape, for the JAX solver's fixed-step path."""
    count, device = programs.quantile.size, _device()
    large = is_accelerator(device) and count >= GPU_PROGRAMS
    if not large and _build() is None:
        large = count * programs.y.shape[1] >= _MAIN_PATH_ROWS
    return large and _portable("blocks").suits(device, programs)


def solve_by_main_path(
    programs: Program, warm: bool, perturbation: Perturbation | None = None
) -> Optimum:
    """Do as `solve` for a batch that `takes_main_path`; see `blocks.solve`."""
    with jax.enable_x64(True):
        found = _portable("blocks").solve(_device(), programs, warm, perturbation)
    if (shares := _shares.get()) is not None:
        shares.append(float(found.verified.mean()))
    for level in np.flatnonzero(~found.verified.all((0, 1))).tolist():
        _finish_on_host(programs, warm, found, level)
    return found


@contextmanager
def certified_shares() -> Iterator[list[float]]:
    """Yield a list that gains, for each batch on the main path, the share that it certified."""
    shares: list[float] = []
    token = _shares.set(shares)
    try:
        yield shares
    finally:
        _shares.reset(token)


def host_slowdown() -> float:
    """Return how many times the kernel's time the CPU takes, since `cost.py` models the kernel."""
    return 1.0 if _build() else _JAX_SLOWDOWN


def kernel_in_use() -> str | None:
    """Return the build of the kernel that solves on the chosen device, or None if JAX does."""
    return None if is_accelerator(_device()) else _build()


def solver_name(device: str) -> str:
    """Return "kernel" or "jax" for a device as `devices.use` names it, or for several with "+"."""
    names = {"kernel" if one == "cpu" and _build() else "jax" for one in device.split(" + ")}
    return " + ".join(sorted(names))


def is_accelerator(device: Any) -> bool:
    """Whether a JAX device is anything but a CPU."""
    return bool(device.platform != "cpu")


def _finish_on_host(programs: Program, warm: bool, found: Optimum, level: int) -> None:
    """Solve the programs at one quantile that are not verified, as a batch of their own."""
    left = ~found.verified[:, :, level]
    problems = np.flatnonzero(left.any(1))
    # Each problem's wanted draws come first, and a quantile of 0 marks the others.
    draws = np.argsort(~left[problems], axis=1, kind="stable")[:, : left.sum(1).max()]
    owners = np.broadcast_to(problems[:, None], draws.shape)
    wanted = left[owners, draws]
    rest = Program._make(
        [
            *(field if len(problems) == len(field) else field[problems] for field in programs[:5]),
            (programs.quantile[owners, draws, level] * wanted)[..., None],
            programs.linear[owners, draws, level, None],
            programs.start[problems, level, None],
            programs.factors[owners, draws],
        ]
    )
    solved = Optimum(*(field[wanted, 0] for field in _solve_on_host(rest, warm)))
    found.put((owners[wanted], draws[wanted], level), solved)


def _solve_on_host(programs: Program, warm: bool) -> Optimum:
    """Solve a batch on the CPU: with the kernel if it is built, and else by the general
    JAX path.
    """
    with jax.enable_x64(True), jax.default_device(_cpu()):
        if build := _build():
            return compiled.solve(build, programs, warm)
        return _portable("general_path").solve(programs, warm)


def _portable(name: str) -> Any:
    """Import a module of the JAX solver, which a CPU with the kernel never needs."""
    devices.keep_compilations()
    return import_module(f"quantinfer.engine.solver.portable.{name}")


def _device() -> Any:
    """Return the device that the caller chose. A GPU that JAX merely prefers is not used."""
    chosen = jax.default_device.value
    return jax.devices(chosen)[0] if isinstance(chosen, str) else chosen or _cpu()


@cache
def _cpu() -> Any:
    """Return JAX's CPU device."""
    return devices.first_device("cpu")


def _build() -> str | None:
    """Return the build of the kernel that a CPU runs, or None for the JAX solver."""
    chosen = os.environ.get("QUANTINFER_SOLVER")
    if chosen == "jax":
        return None
    builds = compiled.usable_builds()
    if chosen and chosen not in builds:
        choices = ", ".join(["jax", *builds])
        message = f'QUANTINFER_SOLVER is "{chosen}", but this machine has only: {choices}.'
        raise InputError("no_such_solver", message)
    if not builds:
        _warn_of_no_kernel()
    return chosen or (builds[-1] if builds else None)


@cache
def _warn_of_no_kernel() -> None:
    """Log that the slower JAX solver runs, and how to get the kernel."""
    logger.warning(
        "quantinfer has no compiled kernel that it can load, so it runs the slower JAX solver. "
        "The results are the same. `quantinfer doctor` says how to get the kernel."
    )
