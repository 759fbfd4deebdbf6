"""Start the service, send it Project STAR over HTTP, poll the job, and print the answer."""

import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx

import quantinfer

DATA = Path(__file__).with_name("star.csv")
SPEC = {
    "method": "wild_bootstrap",
    "formula": "score ~ small + aide + girl",
    "cluster": "school",
    "seed": 1,
}
STARTUP_SECONDS = 300


@contextmanager
def service() -> Iterator[httpx.Client]:
    """Run `quantinfer serve` on a free loopback port, with data in a temporary folder."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "service.log")
        command = [sys.executable, "-m", "quantinfer", "serve", "--host", "127.0.0.1"]
        command += ["--port", str(port), "--data-dir", str(Path(folder, "data"))]
        with log.open("wb") as file:
            server = subprocess.Popen(command, stdout=file, stderr=file)
        try:
            url = f"http://127.0.0.1:{port}"
            with httpx.Client(base_url=url, timeout=120, trust_env=False) as http:
                if not becomes_ready(server, http):
                    sys.exit(f"The service did not start:\n{log.read_text()}")
                yield http
        finally:
            server.terminate()
            server.wait()


def becomes_ready(server: subprocess.Popen[bytes], http: httpx.Client) -> bool:
    deadline = time.monotonic() + STARTUP_SECONDS
    while server.poll() is None and time.monotonic() < deadline:
        with suppress(httpx.TransportError):
            if http.get("/readyz").is_success:
                return True
        time.sleep(0.2)
    return False


def answer(response: httpx.Response) -> dict:
    if not response.is_success:
        sys.exit(f"{response.request.url} answered {response.status_code}: {response.text}")
    return response.json()


def main() -> None:
    # Leaving by an exception is what stops the service.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: sys.exit("Interrupted."))
    print("Starting the service and its Ray workers ...", flush=True)
    with service() as http:
        dataset = answer(http.post("/v1/datasets", content=DATA.read_bytes()))
        print(f"POST /v1/datasets: {dataset['n_rows']:,} pupils from {DATA.name}")
        job = answer(http.post("/v1/jobs", json=SPEC | {"dataset": dataset["id"]}))
        print(f"POST /v1/jobs: job {job['id']}", flush=True)
        path = f"/v1/jobs/{job['id']}"
        while job["status"] in ("queued", "running"):
            before, job = job, answer(http.get(path, params={"wait": 2}))
            if job != before:
                done, total = job["progress"]["done"], job["progress"]["total"]
                extent = f", {done} of {total} draws" if total else ""
                print(f"GET {path}: {job['status']}{extent}", flush=True)
        result = quantinfer.Result.model_validate(answer(http.get(f"{path}/result")))
    print("\nDo small kindergarten classes raise test scores, across the whole distribution?\n")
    print(result.summary("estimates"))


if __name__ == "__main__":
    main()
