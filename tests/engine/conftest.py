import pytest

from tests.engine.data.study import read, result, study


@pytest.fixture(scope="session")
def clean(tmp_path_factory):
    """The study's result from a clean CSV."""
    return result(read(tmp_path_factory.mktemp("clean"), study().to_csv(index=False)))
