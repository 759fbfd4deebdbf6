"""The lanes, with real side processes."""

import asyncio
import os

import pytest

from quantinfer.api_schemas.limits import Limits
from quantinfer.service.offload import Lanes
from quantinfer.service.refusal import Refusal
from quantinfer.service.settings import Settings
from tests.service.harness import running_service
from tests.service.samples import FIT, assert_problem
from tests.service.side_work import die, fill, spin, wait_for, which_lane

MIB = 2**20


@pytest.fixture(scope="module")
def lanes(tmp_path_factory):
    settings = Settings(data_dir=tmp_path_factory.mktemp("lanes"), intake_memory_bytes=600 * MIB)
    lanes = Lanes(None, settings)
    yield lanes
    lanes.close()


def test_work_that_runs_long_leaves_the_quick_lane_and_its_process_whole(lanes):
    async def scenario():
        before = await lanes.run("ann", 0, which_lane)
        long = asyncio.create_task(lanes.run("ann", 0, spin))
        await asyncio.sleep(0)
        assert await lanes.run("ann", 0, which_lane) == before
        assert before[0] == "quick"
        assert await long == "done in the heavy lane"

    asyncio.run(scenario())


@pytest.mark.parametrize("name", ["heavy", "reports"])
def test_one_owner_cannot_fill_a_lane(lanes, tmp_path, name):
    async def scenario():
        flag, lane = tmp_path / "go", getattr(lanes, name)
        held = [asyncio.create_task(lane.run("ann", wait_for, flag)) for _ in range(3)]
        await asyncio.sleep(0)
        await lane.run("bob", which_lane)
        flag.touch()
        await asyncio.gather(*held)

    asyncio.run(scenario())


def test_work_that_fits_alone_is_told_to_return_when_memory_is_short(lanes, tmp_path):
    async def scenario():
        flag = tmp_path / "go"
        both = [
            asyncio.create_task(lanes.heavy.run(owner, fill, size * MIB, flag))
            for owner, size in (("ann", 350), ("bob", 200))
        ]
        with pytest.raises(Refusal) as refused:
            await both[0]
        assert (refused.value.problem.status, refused.value.problem.code) == (503, "service_busy")
        flag.touch()
        await both[1]

    asyncio.run(scenario())


@pytest.mark.parametrize("work", ["dies", "grows"])
def test_work_that_outgrows_or_kills_its_process_is_refused_alone(lanes, tmp_path, work):
    async def scenario():
        arguments = [die] if work == "dies" else [fill, 700 * MIB, tmp_path / "never"]
        with pytest.raises(Refusal) as refused:
            await lanes.heavy.run("ann", *arguments)
        assert refused.value.problem.code == "out_of_memory"
        assert (await lanes.heavy.run("ann", which_lane))[1] != os.getpid()

    asyncio.run(scenario())


WIDE = "y,d,income\n" + "".join(f"{row % 97},{row % 7 % 2},{row % 600}\n" for row in range(4000))
STUDY = {
    "method": "simulation",
    "process": {"name": "clustered", "clusters": 100_000, "assignment": "within"},
    "methods": [{"method": "crk", "formula": "y ~ d", "cluster": "cluster"}],
    "replications": 2,
}


def test_a_short_request_for_a_large_design_is_checked_in_the_heavy_lane(tmp_path, monkeypatch):
    sent = []

    async def heavy(owner, function, *arguments):
        sent.append(function.__name__)
        raise Refusal(503, "held", "The test stops here.")

    with running_service(tmp_path, workers=0) as service:
        client = service.client
        monkeypatch.setattr(service.app.state.backend.lanes.heavy, "run", heavy)
        wide = {"dataset": client.upload(WIDE), "formula": "y ~ d + C(income)"}
        for path, body in (("/v1/jobs", FIT | wide), ("/v1/jobs", STUDY), ("/v1/advice", wide)):
            assert_problem(client.post(path, json=body), 503, "held")
        small = wide | {"formula": "y ~ d | income"}
        client.submit(FIT | small)
        assert client.post("/v1/advice", json=small).status_code == 200
    assert sent == ["check_jobs", "check_jobs", "advise_on"]


@pytest.mark.parametrize(("limits", "status"), [({}, 422), ({"max_cells": 10**9}, 202)])
def test_a_design_that_the_container_cannot_hold_is_refused_unbuilt(
    tmp_path, monkeypatch, limits, status
):
    """Unless the operator has chosen a limit."""
    monkeypatch.setattr("quantinfer.service.offload.usable_memory", lambda: 32 * MIB)
    with running_service(tmp_path, workers=0, limits=Limits(**limits)) as service:
        wide = {"dataset": service.client.upload(WIDE), "formula": "y ~ d + C(income)"}
        reply = service.client.post("/v1/jobs", json=FIT | wide)
    assert reply.status_code == status
    assert status == 202 or "QUANTINFER_MAX_CELLS" in reply.text
