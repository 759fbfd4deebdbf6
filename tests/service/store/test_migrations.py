import shutil
from contextlib import closing
from pathlib import Path

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.results import Result
from quantinfer.service.store import Store, schema
from tests.service.harness import Client, running_service

FROZEN = Path(__file__).with_name("first_schema")


def test_the_migrations_make_the_schema_that_the_code_uses(store):
    with store.database.engine.connect() as connection:
        assert compare_metadata(MigrationContext.configure(connection), schema.metadata) == []


def test_a_store_of_the_first_schema_opens_and_its_queued_job_runs(settings):
    shutil.copytree(FROZEN / "blobs", settings.data_dir / "blobs")
    with closing(Store(settings)) as first:
        first.database.migrate("0001")
        with first.database.write() as connection:
            for statement in (FROZEN / "rows.sql").read_text().splitlines()[1:]:
                connection.exec_driver_sql(statement)

    with (
        running_service(settings.data_dir, database_url=settings.database_url) as service,
        Client(service.url, key="first") as client,
    ):
        assert [one["n_rows"] for one in client.get("/v1/datasets").json()["datasets"]] == [5]
        jobs = client.get("/v1/jobs").json()["jobs"]
        assert len(jobs) == 2
        for job in jobs:
            result = Result.model_validate(client.result(job["id"]))
            assert [row.estimate for row in result.estimates] == pytest.approx([1, 0.75])


def test_a_store_of_a_later_release_is_left_alone(store, open_store):
    with store.database.write() as connection:
        connection.exec_driver_sql("UPDATE alembic_version SET version_num = '9999'")
    with pytest.raises(InputError, match="upgrade"):
        open_store()
