"""Sends a batch of programs to the solver that suits the device."""

from functools import cache

import jax

from quantinfer.engine.solver import compiled
from quantinfer.engine.solver.program import Outcome, Program


def solve(programs: Program, warm: bool) -> Outcome:
    """Return NumPy outcomes with leading axes for the problems, the draws and the quantiles.

    If `warm`, the starts are the optima of the programs with no factors and no linear term.
    """
    with jax.enable_x64(True):
        return compiled.solve(_build(), programs, warm)


@cache
def _build() -> str:
    if not (builds := compiled.usable_builds()):
        raise RuntimeError("The solver's kernel is not built: python setup.py build_ext --inplace")
    return builds[-1]
