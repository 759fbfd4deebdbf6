"""Each estimator's refitted bootstrap beside plain R: python -m benchmarks.estimators."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.timing import apart, duration, once, peak_mebibytes, print_table, ratio, scaled
from benchmarks.workloads import DATA
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Result
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine import devices
from quantinfer.engine.data import read_table
from quantinfer.engine.inference.pooled_fit import pooled_fits
from quantinfer.engine.jobs import job

QUANTILES = [0.15, 0.25, 0.5, 0.75, 0.85]
# R's draw is the same computation if it is within this many standard errors of ours. Its search
# may end on a neighbouring root, and its interior point on another of several optima.
_AGREEMENT = 0.1
_WAGES = "log(wage) ~ union + nonwhite + married + education + experience"
_PANEL = (
    "spl ~ polity_gt + lyp + trade + prop1564 + prop65 + lspl + oil_im + oil_ex + ygap | ctrycd"
)


class Workload(NamedTuple):
    title: str
    file: str
    spec: dict[str, Any]
    draws: int
    peer_draws: int


WORKLOADS = {
    "instrumental": Workload(
        "JTPA, 5,102 × 15", "jtpa.dta", {"formula": "earnings ~ . | treatment ~ assignment"}, 999, 5
    ),
    "censored": Workload(
        "Wages, 26,695 × 17, top-coded",
        "men8385.csv",
        {"formula": _WAGES, "weights": "weights", "censored_above": 2.9},
        199,
        3,
    ),
    "moments": Workload(
        "58 countries, 1,659 × 9",
        "persson_tabellini.csv",
        {"formula": _PANEL, "cluster": "ctrycd"},
        999,
        200,
    ),
    "rif": Workload(
        "Wages, 26,695 × 17", "men8385.csv", {"formula": _WAGES, "weights": "weights"}, 999, 40
    ),
    "reweighted": Workload(
        "LaLonde, 2,675 × 4",
        "lalonde_psid.csv",
        {"formula": "re78 ~ treat + age + education"},
        999,
        100,
    ),
}


def fields_of(name: str) -> dict[str, Any]:
    common = {"method": "subsampling", "sampling": "pairs", "quantiles": QUANTILES, "seed": 0}
    workload = WORKLOADS[name]
    return common | workload.spec | {"estimator": name, "draws": scaled(workload.draws)}


def measure(name: str) -> list[str]:
    workload, results = WORKLOADS[name], []
    table, draws = read_table(DATA / workload.file, None, Limits()), scaled(workload.draws)
    spec = parse_spec(fields_of(name))
    job.run(spec.model_copy(update={"draws": 19}), table)
    seconds = once(lambda: results.append(job.run(spec, table)))
    if results[0].details["unverified_draws"]:
        raise RuntimeError("Some fits were not verified, so the timing does not count.")
    memory = f"{peak_mebibytes():.0f} MiB"
    peer = _in_r(name, job.validate(spec, table, Limits()), results[0], scaled(workload.peer_draws))
    times = map(duration, (seconds, seconds / draws, peer))
    return [f"`{name}`", workload.title, f"{draws:,}", *times, ratio(peer, seconds / draws), memory]


def _in_r(name: str, inputs: Any, result: Result, draws: int) -> float | None:
    """Time R on the job's first draws, and check that it finds what we do."""
    if not shutil.which("Rscript"):
        return None
    design, factors = inputs.design, inputs.scheme.drawn(0, 0, draws)
    rows = [row for row in result.estimates if row.term == result.details["target"]]
    near = np.array([[row.estimate for row in rows], [row.std_error for row in rows]], float)
    x, extra = design.x, design.setting.auxiliary
    if design.groups is not None:
        x, extra = np.column_stack([np.ones(len(x)), x]), design.groups
    weights = np.ones(len(x)) if design.weights is None else design.weights / design.weights.mean()
    arrays = {"y": design.y, "x": x, "extra": extra if extra.size else design.y, "near": near}
    with tempfile.TemporaryDirectory() as folder:
        for file, values in (arrays | {"weights": weights, "factors": factors.T}).items():
            values.astype(float).tofile(Path(folder) / file)
        arguments = [folder, name, str(len(x)), ",".join(map(str, QUANTILES))]
        printed = subprocess.check_output(
            ["Rscript", str(Path(__file__).with_suffix(".R")), *arguments],
            text=True,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        )
    *theirs, seconds = map(float, printed.split())
    (whole,) = pooled_fits([inputs.spec], [design])
    refit = whole.estimator.reweighted(whole.full, factors[:1], 1.0)
    ours = refit.coefficients[0, :, inputs.tested[0]]
    if not (np.abs(ours - theirs) <= _AGREEMENT * near[1]).all():
        raise RuntimeError(f"R's {name} gives {theirs} and ours {ours}: the timing does not count.")
    return seconds


def main() -> None:
    # NumPy reads its number of threads on import, so the processes that are timed inherit it.
    devices.configure_process(gpu=False, single_thread=True)
    present = [name for name, each in WORKLOADS.items() if (DATA / each.file).exists()]
    print_table(
        "Pairs bootstrap at five quantiles, CPU time on one core",
        [
            "Estimator",
            "Data",
            "Draws",
            "Whole job",
            "Per draw",
            "R per draw",
            "Ratio",
            "Peak memory",
        ],
        (apart(measure, name) for name in present),
    )


if __name__ == "__main__":
    main()
