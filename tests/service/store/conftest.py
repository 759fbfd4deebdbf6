from contextlib import ExitStack, closing

import pytest
import sqlalchemy as sa

from quantinfer.service.settings import Settings
from quantinfer.service.store import Store


@pytest.fixture(autouse=True)
def no_returning():
    """SQLite before 3.35, as on RHEL 9, takes it for a syntax error."""

    def check(connection, cursor, statement, *_):
        # Alembic asks which release it is talking to.
        assert "RETURNING" not in statement or "alembic_version" in statement

    sa.event.listen(sa.Engine, "before_cursor_execute", check)
    yield
    sa.event.remove(sa.Engine, "before_cursor_execute", check)


@pytest.fixture
def settings(database_url, tmp_path):
    return Settings(data_dir=tmp_path, database_url=database_url)


@pytest.fixture
def open_store(settings):
    """Opens another connection to one store, as another process would."""
    with ExitStack() as stack:
        yield lambda **changes: stack.enter_context(
            closing(Store.open(settings.model_copy(update=changes)))
        )


@pytest.fixture
def store(open_store):
    return open_store()
