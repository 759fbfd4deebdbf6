"""One job of 500 members, beside the engine's time for the same members as 500 jobs.

python -m benchmarks.families
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

from quantinfer.engine.devices import configure_process

# Before NumPy is imported: a job gets one core, as on a worker.
configure_process(gpu=False, single_thread=True)

import numpy as np  # noqa: E402

from benchmarks.timing import REPEATS, duration, once, print_table, ratio, scaled  # noqa: E402
from quantinfer.api_schemas.limits import Limits  # noqa: E402
from quantinfer.api_schemas.specs import parse_spec  # noqa: E402
from quantinfer.engine.data import Table, table_from_arrays  # noqa: E402
from quantinfer.engine.jobs import job  # noqa: E402

OUTCOMES, SEGMENTS, ROWS, CLUSTERS = scaled(50), 10, 10_000, 100
QUANTILES = [0.25, 0.5, 0.75]
BOOTSTRAP = {"method": "wild_bootstrap", "draws": 499}
JOBS: dict[str, dict[str, Any]] = {
    "`wild_bootstrap`, segments that share 100 clusters": BOOTSTRAP | {"cluster": "cluster"},
    "`wild_bootstrap`, no clusters": BOOTSTRAP,
    "`fit`, segments that share 100 clusters": {"method": "fit", "cluster": "cluster"},
    "`fit`, no clusters": {"method": "fit"},
}


def experiment() -> Table:
    random, rows = np.random.default_rng(0), np.arange(ROWS)
    cluster = random.integers(CLUSTERS, size=ROWS)
    common = random.normal(size=ROWS) + 0.3 * random.normal(size=CLUSTERS)[cluster]
    outcomes = {f"y{k}": common + random.normal(size=ROWS) for k in range(OUTCOMES)}
    others = {"d": rows // SEGMENTS % 2, "segment": rows % SEGMENTS, "cluster": cluster}
    return table_from_arrays(outcomes | others)


def run(table: Table, specs: list[dict[str, Any]]) -> None:
    limits = Limits()
    for spec in specs:
        job.run(parse_spec({"quantiles": QUANTILES, "seed": 1} | spec), table, limits)


def rows() -> Iterator[list[str]]:
    table, names = experiment(), [f"y{k}" for k in range(OUTCOMES)]
    for name, fields in JOBS.items():
        family = fields | {"formula": f"c({', '.join(names)}) ~ d", "subgroups": "segment"}
        alone = [
            fields | {"formula": f"{outcome} ~ d", "where": f"segment == {segment}"}
            for outcome in names
            for segment in range(SEGMENTS)
        ]
        run(table, [alone[0], family | {"formula": "y0 ~ d"}])
        # In turns, so that other load on the machine falls on both.
        both = partial(run, table, [family]), partial(run, table, alone)
        together, apart = np.min([list(map(once, both)) for _ in range(REPEATS)], axis=0)
        yield [name, duration(together), duration(apart), ratio(apart, together)]


if __name__ == "__main__":
    title = f"{OUTCOMES} outcomes in {SEGMENTS} segments of {ROWS // SEGMENTS:,} rows"
    print_table(title, ["Job", "One job", "One by one", "Ratio"], rows())
