"""The last step of the two bootstraps on gigabytes of draws, which are random and not solved.

python -m benchmarks.last_step
"""

from quantinfer.engine.devices import configure_process

# Before NumPy is imported: a job gets one core, as on a worker.
configure_process(gpu=False, single_thread=True)


from benchmarks.jobs import Size, bootstrap, modelled_mebibytes, synthetic_parts  # noqa: E402
from benchmarks.timing import apart, duration, once, peak_mebibytes, print_table, scaled  # noqa: E402
from quantinfer.api_schemas.limits import Limits  # noqa: E402
from quantinfer.engine.jobs import job  # noqa: E402

SIZE = Size(rows=2_000, terms=50, draws=scaled(100_000), quantiles=99)


def measure(method: str) -> list[str]:
    spec, table = bootstrap(SIZE, method)
    prepared = job.prepare(spec, table, Limits())
    seconds = once(lambda: job.finish(prepared, synthetic_parts(prepared), 0.0).model_dump_json())
    sizes = 8 * SIZE.draws * SIZE.quantiles * SIZE.terms / 2**20, peak_mebibytes()
    drawn, peak, modelled = (
        f"{size:,.0f} MiB" for size in (*sizes, modelled_mebibytes(spec, table))
    )
    return [f"`{method}`", drawn, duration(seconds), peak, modelled]


if __name__ == "__main__":
    print_table(
        f"The last step of {SIZE.draws:,} draws × {SIZE.quantiles} quantiles × {SIZE.terms} terms",
        ["Method", "The draws", "CPU time", "Peak memory", "Modelled"],
        (apart(measure, method) for method in ("wild_bootstrap", "subsampling")),
    )
