import jax.numpy as jnp
import pytest
from jax.errors import JaxRuntimeError

from quantinfer.api_schemas.errors import InputError
from quantinfer.workers.faults import diagnose
from quantinfer.workers.messages import WorkerFault


def test_an_allocation_that_xla_cannot_make_is_out_of_memory():
    with pytest.raises(JaxRuntimeError) as raised:
        jnp.zeros(2**58, "uint8").block_until_ready()
    assert isinstance(diagnose(raised.value), MemoryError)


@pytest.mark.parametrize(
    ("error", "kind"),
    [
        (JaxRuntimeError("RESOURCE_EXHAUSTED: Failed to allocate request for 8GiB"), MemoryError),
        (JaxRuntimeError("INTERNAL: CUDA_ERROR_OUT_OF_MEMORY"), MemoryError),
        (JaxRuntimeError("INVALID_ARGUMENT: wrong shape"), WorkerFault),
        (InputError("unknown_column", "There is no column 'out of memory'."), InputError),
    ],
)
def test_on_a_sound_device_an_error_is_the_job_s_own(error, kind):
    assert type(diagnose(error)) is kind
