import os

from hypothesis import settings

from quantinfer.engine.devices import configure_process

configure_process(gpu=False, single_thread=True)
os.environ["JAX_NUMPY_RANK_PROMOTION"] = "raise"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
