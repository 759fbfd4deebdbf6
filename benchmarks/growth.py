"""How the time and memory of a whole wild bootstrap job grow, on one core.

    python -m benchmarks.growth

Each job runs in a process of its own, so that its peak memory is its own.
"""

from quantinfer.engine.devices import configure_process

# Before NumPy is imported: a job gets one core, as on a worker.
configure_process(gpu=False, single_thread=True)


from benchmarks.jobs import Size, bootstrap, modelled_mebibytes  # noqa: E402
from benchmarks.timing import apart, duration, once, peak_mebibytes, print_table, scaled  # noqa: E402
from quantinfer.engine.jobs import job  # noqa: E402

SIZES = {
    "20,000 × 10, 200 clusters, 999 draws": Size(),
    "ten times the rows": Size(rows=200_000),
    "ten times the draws": Size(draws=9_990),
    "ten times the clusters": Size(clusters=2_000),
    "20,000 × 2, no clusters, 9 quantiles, 9,999 draws": Size(20_000, 2, None, 9_999, "", 9),
    "1,000,000 × 20, 999 draws": Size(rows=1_000_000, terms=20, clusters=10_000),
    "50,000 × 5, 5,000 fixed effects, 99 draws": Size(50_000, 6, 500, 99, "| unit"),
    "the same with 10 period effects too": Size(50_000, 6, 500, 99, "| unit + period"),
}


def measure(size: Size) -> list[str]:
    # The imports are not the job's time.
    job.run(*bootstrap(Size(rows=1_000, draws=19)))
    spec, table = bootstrap(
        size._replace(rows=max(2_000, scaled(size.rows)), draws=scaled(size.draws))
    )
    seconds, peak = once(lambda: job.run(spec, table)), peak_mebibytes()
    return [duration(seconds), f"{peak:,.0f} MiB", f"{modelled_mebibytes(spec, table):,.0f} MiB"]


if __name__ == "__main__":
    print_table(
        "A whole wild bootstrap job, by default at the median",
        ["Job", "CPU time", "Peak memory", "Modelled"],
        ([name, *apart(measure, size)] for name, size in SIZES.items()),
    )
