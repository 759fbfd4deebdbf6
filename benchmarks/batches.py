"""One batch of 10,000 small jobs on two workers, from its POST to its deletion.

python -m benchmarks.batches
"""

import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from benchmarks import capacity, release
from benchmarks.serving import Service, serving
from benchmarks.timing import duration, print_table, scaled

N_JOBS, N_USERS = scaled(10_000), 200
FIT = {"method": "fit", "formula": "y ~ a + b + c", "cluster": "group", "quantiles": [0.5]}


def steps(service: Service, data: Path) -> Iterator[list[str]]:
    client = service.client
    jobs = [
        {"custom_id": f"job {k}", "user": f"user {k % N_USERS}", "metadata": {"part": f"{k % 50}"}}
        for k in range(N_JOBS)
    ]
    body = {"jobs": jobs, "defaults": FIT | client.upload(data)}
    answers: list[Any] = []

    def row(title: str, step: Callable[[], Any]) -> list[str]:
        before, started = service.cpu_seconds(), time.perf_counter()
        with service.watching_memory() as peaks:
            answers.append(step())
        seconds, used = time.perf_counter() - started, service.cpu_seconds() - before
        cpu = [duration(used[role]) if used[role] else "-" for role in ("API", "dispatcher")]
        memory = [f"{peaks[role] / 2**20:,.0f}" for role in ("API", "dispatcher")]
        return [title, duration(seconds), *cpu, *memory]

    def wait(path: str) -> None:
        while (batch := client.ask(f"{path}?wait=60"))["status"] == "running":
            pass
        assert batch["counts"]["succeeded"] == batch["counts"]["total"], batch

    def read_events() -> None:
        cursor = "0"
        while (page := client.ask(f"/v1/events?limit=1000&cursor={cursor}"))["events"]:
            cursor = page["next_cursor"]

    # The side processes start, and import what they need.
    warm = "/v1/batches/" + client.ask("/v1/batches", body | {"jobs": jobs[:50]})["id"]
    wait(warm)
    client.size_of(f"{warm}/results?table=estimates")
    yield row("At rest", lambda: time.sleep(1))
    yield row("Its POST", lambda: client.ask("/v1/batches", body))
    path = f"/v1/batches/{answers[-1]['id']}"
    yield row("Its counts, 100 times, as it runs", lambda: [client.ask(path) for _ in range(100)])
    yield row("The rest of its run", lambda: wait(path))
    yield row("Its results, as lines of JSON", lambda: client.size_of(f"{path}/results"))
    yield row(
        "Its estimates, as Parquet", lambda: client.size_of(f"{path}/results?table=estimates")
    )
    yield row("Its events", read_events)
    yield row("A filter that matches no job", lambda: client.ask("/v1/jobs?metadata.part=none"))
    yield row("Deleting it", lambda: client.size_of(path, "DELETE"))
    path = "/v1/batches/" + client.ask("/v1/batches", body)["id"]
    yield row("Cancelling another", lambda: client.ask(f"{path}/cancel", {}))
    assert answers[-1]["counts"]["cancelled"] > N_JOBS / 2, answers[-1]
    for title in ("The first dry run of one job", "A later one"):
        yield row(title, lambda: client.ask("/v1/jobs?dry_run=true", body["defaults"]))
        assert answers[-1]["cpu_seconds"], answers[-1]


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with serving(release.ours(), 2, folder / "store") as service:
            print_table(
                f"A batch of {N_JOBS:,} fits of 500 rows, for {N_USERS} users",
                ["Step", "Time", "API's CPU", "Dispatcher's CPU", "API's MiB", "Dispatcher's MiB"],
                steps(service, capacity.small_data(folder)),
            )


if __name__ == "__main__":
    main()
