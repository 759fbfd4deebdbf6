"""Speed and memory of `permutation` and `subsampling`: python -m benchmarks.resampling."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from benchmarks import peers
from benchmarks.timing import (
    apart,
    best_time,
    duration,
    once,
    peak_mebibytes,
    print_table,
    ratio,
    scaled,
)
from benchmarks.workloads import DATA, Workload
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine import devices
from quantinfer.engine.data import Table, read_table, table_from_arrays
from quantinfer.engine.jobs import job

PERMUTATIONS, ROWS = scaled(10_000), 1_000
PERMUTED_QUANTILES = [k / 20 for k in range(2, 19)]
# Chernozhukov and Fernández-Val (2005), Table 5.
PENNSYLVANIA = {
    "method": "subsampling",
    "formula": "log(inuidur1) ~ I(tg > 0) + female + black + hispanic + C(dep) + q2 + q3 + q4"
    " + q5 + q6 + recall + agelt35 + agegt54 + durable + lusd",
    "where": "tg in (0, 4, 6)",
    "quantiles": [k / 20 for k in range(3, 18)],
    "sampling": "with_replacement",
    "subsample_size": 3_000,
    "draws": scaled(200),
}
# The peer is timed on this many of the resamples.
PEER_DRAWS = scaled(2)


class Measurement(NamedTuple):
    seconds: float
    fits: int
    mebibytes: float
    peer_seconds_per_fit: float | None


def permutation_job(formula: str) -> tuple[dict[str, Any], Table]:
    rng = np.random.default_rng(0)
    d, (x, z, noise) = np.arange(ROWS) % 2 * 1.0, rng.normal(size=(3, ROWS))
    table = table_from_arrays({"y": d + x + z + noise, "d": d, "x": x, "z": z})
    fields = {"method": "permutation", "formula": formula, "quantiles": PERMUTED_QUANTILES}
    return fields | {"draws": PERMUTATIONS}, table


def permutation(formula: str) -> Measurement:
    (fields, table), rng = permutation_job(formula), np.random.default_rng(1)

    def resample(inputs: Any, _: int) -> tuple[np.ndarray, np.ndarray]:
        permuted = inputs.design.x.copy()
        permuted[:, inputs.target] = rng.permutation(table.data["d"].values)
        return permuted, inputs.design.y

    return measure(fields, table, resample)


def pennsylvania() -> Measurement:
    def resample(inputs: Any, draw: int) -> tuple[np.ndarray, np.ndarray]:
        times = inputs.scheme.drawn(inputs.spec.seed, draw, draw + 1)[0].round().astype(int)
        return inputs.design.x.repeat(times, axis=0), inputs.design.y.repeat(times)

    return measure(PENNSYLVANIA, read_table(DATA / "penn_jae.dat", None, Limits()), resample)


def measure(
    fields: dict[str, Any],
    table: Table,
    resample: Callable[[Any, int], tuple[np.ndarray, np.ndarray]],
) -> Measurement:
    """Time the whole job after a short one, and quantreg's fits of some of its resamples."""
    spec = parse_spec(fields | {"seed": 0})
    job.run(spec.model_copy(update={"draws": 19}), table)
    results = []
    seconds = once(lambda: results.append(job.run(spec, table)))
    if seconds < 1:
        seconds = min(seconds, best_time(lambda: job.run(spec, table)))
    if results[0].details["unverified_draws"]:
        raise RuntimeError("Some fits were not verified, so the timing does not count.")
    mebibytes, quantiles = peak_mebibytes(), fields["quantiles"]

    inputs, peer = job.validate(spec, table, Limits()), []
    for draw in range(PEER_DRAWS):
        x, y = resample(inputs, draw)
        # R's clock counts milliseconds, so small fits are repeated.
        repeated = quantiles * max(1, 50_000 // x.size)
        taken = peers.quantreg("fnb", Workload(x, y, np.zeros(y.size)), repeated)
        if taken is not None:
            peer.append(taken / len(repeated))
    fits = fields["draws"] * len(quantiles)
    return Measurement(seconds, fits, mebibytes, min(peer, default=None))


def row(name: str, workload: Callable[..., Measurement], *arguments: str) -> list[str]:
    seconds, fits, mebibytes, peer = apart(workload, *arguments)
    times = [duration(each) for each in (seconds, seconds / fits, peer)]
    return [name, *times, ratio(peer, seconds / fits), f"{mebibytes:.0f} MiB"]


def main() -> None:
    # NumPy reads its number of threads on import, so the processes that are timed inherit it.
    devices.configure_process(gpu=False, single_thread=True)
    permuted = f"{PERMUTATIONS:,} permutations of {ROWS:,} rows, 17 quantiles"
    workloads: list[tuple[Any, ...]] = [
        (permuted, permutation, "y ~ d"),
        (f"{permuted}, 2 covariates", permutation, "y ~ d + x + z"),
    ]
    if (DATA / "penn_jae.dat").exists():
        workloads.append(("Pennsylvania, 200 subsamples of 3,000, 15 quantiles", pennsylvania))
    print_table(
        "Permutation and subsampling, CPU time on one core",
        ["Workload", "Whole job", "Per fit", "quantreg `rq.fit.fnb`", "Ratio", "Peak memory"],
        (row(*workload) for workload in workloads),
    )


if __name__ == "__main__":
    main()
