import pytest

from tests.service.acceptance.networks import private_network


@pytest.fixture(autouse=True)
def network():
    with private_network():
        yield
