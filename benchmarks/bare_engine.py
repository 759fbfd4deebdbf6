"""Times jobs on one core, with whichever quantinfer is on the path and with no service.

    python -P benchmarks/bare_engine.py < {"data": PATH, "first": SPEC, "specs": [SPEC, ...]}

It prints the least seconds on the clock, and of CPU time, of two runs of the specs. The data
are read, and the job `first` is run, beforehand.
"""

import json
import sys
import time
from pathlib import Path

from quantinfer.engine.devices import configure_process

configure_process(gpu=False, single_thread=True)

from quantinfer.api_schemas.datasets import ReadOptions  # noqa: E402
from quantinfer.api_schemas.limits import Limits  # noqa: E402
from quantinfer.api_schemas.specs import parse_spec  # noqa: E402
from quantinfer.engine.data import read_table  # noqa: E402
from quantinfer.engine.jobs import job  # noqa: E402


def main() -> None:
    asked, limits = json.load(sys.stdin), Limits()
    table = read_table(Path(asked["data"]), ReadOptions(), limits) if asked["data"] else None
    job.run(parse_spec(asked["first"]), table, limits)
    timings = []
    for _ in range(2):
        clock, cpu = time.perf_counter(), time.process_time()
        for spec in asked["specs"]:
            job.run(parse_spec(spec), table, limits)
        timings.append((time.perf_counter() - clock, time.process_time() - cpu))
    print(json.dumps([min(each) for each in zip(*timings, strict=True)]))


if __name__ == "__main__":
    main()
