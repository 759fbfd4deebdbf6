import os

import pytest
from hypothesis import settings

from quantinfer.engine.devices import configure_process

configure_process(gpu=False, single_thread=True)
os.environ["JAX_NUMPY_RANK_PROMOTION"] = "raise"
# Otherwise every small job from the command line or the page would check its level.
os.environ["QUANTINFER_MAX_AUTO_CHECK_SECONDS"] = "0"
# The tests solve little with what XLA compiles, so the time goes to compiling it.
os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _solver(request, monkeypatch):
    if request.node.get_closest_marker("jax_solver"):
        monkeypatch.setenv("QUANTINFER_SOLVER", "jax")


def pytest_collection_modifyitems(items):
    """Begin with the acceptance tests, which mostly wait, so that no core is idle at the end."""
    items.sort(key=lambda item: "acceptance" not in item.path.parts)
