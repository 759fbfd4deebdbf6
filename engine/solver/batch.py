"""Sends a batch of programs to the solver that suits the device."""

import logging
import os
from functools import cache
from importlib import import_module
from typing import Any

import jax

from quantinfer.api_schemas.errors import InputError
from quantinfer.engine import devices
from quantinfer.engine.solver import compiled
from quantinfer.engine.solver.program import Optimum, Program

logger = logging.getLogger(__name__)


def solve(programs: Program, warm: bool) -> Optimum:
    """Return NumPy optima with leading axes for the problems, the draws and the quantiles.

    If `warm`, the starts are the optima of the programs with no factors and no linear term.
    """
    with jax.enable_x64(True):
        if _device().platform == "cpu" and (build := _build()):
            return compiled.solve(build, programs, warm)
        devices.keep_compilations()
        ladder = import_module("quantinfer.engine.solver.portable.ladder")
        return ladder.solve(_device(), programs, warm)


def solver_name(device: str) -> str:
    """Return "kernel" or "jax" for a device as `devices.use` names it, or for several with "+"."""
    names = {"kernel" if one == "cpu" and _build() else "jax" for one in device.split(" + ")}
    return " + ".join(sorted(names))


def _device() -> Any:
    chosen = jax.default_device.value
    return jax.devices(chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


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
    logger.warning(
        "quantinfer has no compiled kernel that it can load, so it runs the slower JAX solver. "
        "The results are the same. To get the kernel, install g++ or clang++ and reinstall."
    )
