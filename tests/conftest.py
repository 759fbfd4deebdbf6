import os

from hypothesis import settings

from quantinfer.engine.devices import configure_process

configure_process(gpu=False, single_thread=True)
os.environ["JAX_NUMPY_RANK_PROMOTION"] = "raise"
# Otherwise every small job from the command line or the page would check its level.
os.environ["QUANTINFER_MAX_AUTO_CHECK_SECONDS"] = "0"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
