"""Whole `event_study` jobs, beside plain R on the same resamples.

Run with `python -m benchmarks.event_study`. R repeats the first few resamples, whose effects must
agree with ours, and its time for them is scaled up to the job's draws.
"""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from quantinfer.engine.devices import configure_process

# Before NumPy is imported, or the idle threads of its linear algebra would count as CPU time.
configure_process(gpu=False, single_thread=True)

import numpy as np  # noqa: E402
import pandas as pd  # noqa: E402

from benchmarks.timing import best_time, duration, print_table, ratio, scaled  # noqa: E402
from quantinfer.api_schemas.limits import Limits  # noqa: E402
from quantinfer.api_schemas.specs import parse_spec  # noqa: E402
from quantinfer.engine.data import Table, table_from_arrays  # noqa: E402
from quantinfer.engine.jobs import job  # noqa: E402

SPEC = {"method": "event_study", "formula": "y ~ policy", "cluster": "unit", "time": "period"}
SPEC_WITH_CONTROL = SPEC | {"formula": "y ~ policy + x"}


def staggered(cohorts: dict[int, int], never: int, periods: int, rows: int) -> Table:
    """Simulate units with `rows` in each period. `cohorts` maps a date to its adopters."""
    rng = np.random.default_rng(0)
    adopts = np.repeat([*cohorts, periods], [*cohorts.values(), never])
    unit, period, _ = np.indices((adopts.size, periods, rows)).reshape(3, -1)
    x, policy = rng.normal(size=unit.size), 1.0 * (period >= adopts[unit])
    y = rng.normal(size=adopts.size)[unit] + 0.1 * period + 0.5 * x + rng.normal(size=unit.size)
    columns = {"y": y + 0.2 * policy, "policy": policy, "x": x, "unit": unit, "period": period}
    return table_from_arrays(columns | {"w": rng.uniform(0.5, 2, unit.size)})


def both(spec: dict[str, Any], table: Table, draws: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Return our effects and R's, in the data and the first resamples; and R's seconds for one."""
    fields = spec | {"seed": 0, "measures": ["mean"]}
    prepared = job.prepare(parse_spec(fields), table, Limits())
    inputs = prepared.state.inputs
    design, panel = inputs.design, inputs.panel
    resampled = job.chunk(prepared, 0, draws)["levels"]
    levels = np.concatenate([prepared.state.levels[None, :, :2], resampled])
    factors = inputs.scheme.drawn(0, 0, draws)[:, inputs.scheme_units]
    weights = np.vstack([np.ones(design.y.size), factors])
    adopts = np.where(panel.cohorts < len(panel.periods.names), panel.cohorts, np.inf)
    rows = {"y": design.y, "period": panel.periods.codes, "adopts": adopts}
    rows["unit"] = inputs.scheme_units
    if inputs.controls:
        rows["x"] = inputs.x[:, 1]
    with tempfile.TemporaryDirectory() as folder:
        data, drawn, out = (str(Path(folder) / name) for name in ("rows", "weights", "out"))
        pd.DataFrame(rows).to_csv(data, index=False)
        (weights if design.weights is None else weights * design.weights).tofile(drawn)
        options = [inputs.spec.estimator, str(inputs.spec.regressions)]
        printed = subprocess.check_output(
            ["Rscript", str(Path(__file__).with_suffix(".R")), data, drawn, *options, out],
            text=True,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        )
        ours = levels[:, :, 0] - levels[:, :, 1]
        return ours, np.fromfile(out).reshape(ours.shape), float(printed) / len(weights)


def rows() -> Iterator[list[str]]:
    counties = staggered({1: 20, 3: 40, 4: 131}, never=309, periods=5, rows=1)
    states = staggered({4: 10, 7: 10, 10: 10}, never=20, periods=14, rows=100)
    panel, surveys = "500 counties, 5 years", "50 states, 14 years, 70,000 rows"
    quantile_did = SPEC | {"estimator": "quantile_did"}
    # Weights make each regression's optimum unique, so that R finds the same.
    controlled = SPEC_WITH_CONTROL | {"weights": "w"}
    jobs = [
        (f"{panel}: changes-in-changes", SPEC, counties, 999, 199),
        (f"{panel}: quantile DiD", quantile_did, counties, 999, 199),
        (f"{panel}: with a control, by 50 regressions", controlled, counties, 199, 3),
        (f"{surveys}: changes-in-changes", SPEC, states, 499, 19),
        (f"{surveys}: quantile DiD", quantile_did, states, 499, 19),
    ]
    for label, fields, table, draws, in_r in jobs:
        draws = max(2, scaled(draws))
        spec = parse_spec(fields | {"draws": draws, "seed": 0, "measures": ["mean"]})
        seconds, theirs = best_time(lambda s=spec, t=table: job.run(s, t)), None  # type: ignore[misc]
        if shutil.which("Rscript"):
            ours, found, each = both(fields, table, scaled(in_r))
            if not np.allclose(ours, found, rtol=0, atol=1e-7):
                raise SystemExit(f"The effects differ from R's: {label}.")
            theirs = each * (draws + 1)
        yield [label, f"{draws:,}", duration(seconds), duration(theirs), ratio(theirs, seconds)]


def main() -> None:
    header = ["Job, at 9 quantiles and the mean", "Draws", "CPU time", "R, scaled up", "R ÷ ours"]
    print_table("Event studies", header, rows())


if __name__ == "__main__":
    main()
