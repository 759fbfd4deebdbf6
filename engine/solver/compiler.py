"""How XLA is asked to compile the kernels for a CPU. None of it changes what they compute."""

from functools import cache
from typing import Any

import jax
import numpy as np

from quantinfer.engine.solver.lanes import keep

CPU_OPTIONS = {
    # The first pass splits a reduction into windows, which stops it from fusing with what feeds it.
    # The second drops the barriers of `lanes.keep` before they have had their effect.
    "xla_disable_hlo_passes": "tree_reduction_rewriter,cse_barrier_expander",
    # Matrix products alone gain from being handed to a library.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_enable_fast_min_max": True,
    # The older emitters compile in half the time.
    "xla_cpu_use_fusion_emitters": False,
}


@cache
def cpu_options() -> dict[str, Any]:
    """Return those of the options that this release of XLA accepts."""
    if _accepts(CPU_OPTIONS):
        return CPU_OPTIONS
    return {name: value for name, value in CPU_OPTIONS.items() if _accepts({name: value})}


def _accepts(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda x: keep(x), compiler_options=options).lower(np.float32(0)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
