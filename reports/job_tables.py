"""Jobs, batches and usage, laid out for reading."""

from collections.abc import Sequence
from datetime import datetime

from quantinfer.api_schemas.accounts import Usage
from quantinfer.api_schemas.batches import Batch
from quantinfer.api_schemas.estimator_traits import KINDS
from quantinfer.api_schemas.jobs import DryRun, Job
from quantinfer.reports.grid import Grid


def subject(job: Job) -> str:
    """Say in a few words what a job is about."""
    if not job.method:
        return "not a valid spec"
    process = job.spec.get("process") or {}
    return str(job.spec.get("formula") or process.get("name") or "supplied estimates")


def extent(job: Job) -> str:
    done, total = job.progress.done, job.progress.total
    return f"{done:,} of {total:,}" if total else ""


def moment(time: datetime | None) -> str:
    return "" if time is None else f"{time.astimezone():%Y-%m-%d %H:%M:%S %Z}"


def facts(job: Job) -> list[tuple[str, str]]:
    listed = {
        "Job": job.id,
        "Custom id": job.custom_id,
        "Batch": job.batch,
        "User": job.user,
        "Metadata": _pairs(job.metadata),
        "Method": job.method,
        "Estimator": job.spec.get("estimator") if job.spec.get("estimator") in KINDS else "",
        "Model": subject(job),
        "Status": job.status,
        "Progress": extent(job),
        "Submitted": moment(job.created_at),
        "Started": moment(job.started_at),
        "Finished": moment(job.finished_at),
        "CPU time": _seconds(job.cpu_seconds),
        "GPU time": _seconds(job.gpu_seconds),
        "Reused from": job.reused_from,
        "Error": job.error.detail if job.error else "",
    }
    return [(name, value) for name, value in listed.items() if value]


def listing(jobs: Sequence[Job]) -> Grid:
    header = ["Job", "Status", "Method", "Submitted", "Model"]
    rows = [[job.id, job.status, job.method, moment(job.created_at), subject(job)] for job in jobs]
    return Grid("jobs", "", header, rows, len(header))


def batch_facts(batch: Batch) -> list[tuple[str, str]]:
    listed = {
        "Batch": batch.id,
        "Metadata": _pairs(batch.metadata),
        "Status": batch.status,
        "Jobs": _counts(batch),
        "Submitted": moment(batch.created_at),
        "Finished": moment(batch.finished_at),
        "CPU time": _seconds(batch.cpu_seconds),
        "GPU time": _seconds(batch.gpu_seconds),
    }
    return [(name, value) for name, value in listed.items() if value]


def batch_listing(batches: Sequence[Batch]) -> Grid:
    header = ["Batch", "Status", "Submitted", "Jobs"]
    rows = [[one.id, one.status, moment(one.created_at), _counts(one)] for one in batches]
    return Grid("batches", "", header, rows, len(header))


def dry_run_facts(cost: DryRun) -> list[tuple[str, str]]:
    time = "too long to sample" if cost.cpu_seconds is None else f"about {cost.cpu_seconds:,.2f} s"
    listed = [
        ("Method", cost.method),
        ("CPU time", time),
        ("Memory", f"up to {cost.memory_bytes / 2**20:,.0f} MiB"),
    ]
    if cost.reusable:
        listed.append(("Reusable", cost.reusable))
    return listed + [("Warning", notice.message) for notice in cost.warnings]


def usage_listing(usage: Usage) -> Grid:
    header = ["Day", "User", "Jobs", "CPU seconds", "GPU seconds", "Bytes stored"]
    rows = [
        [
            f"{row.day}",
            row.user or "",
            f"{row.jobs:,}",
            f"{row.cpu_seconds:,.2f}",
            f"{row.gpu_seconds:,.2f}",
            f"{row.stored_bytes:,}",
        ]
        for row in usage.rows
    ]
    stored = sum(owner.stored_bytes for owner in usage.owners)
    return Grid("usage", "", header, rows, 2, f"You now store {stored:,} bytes.")


def _counts(batch: Batch) -> str:
    by_status = (f"{n:,} {status}" for status, n in batch.counts if n and status != "total")
    return f"{batch.counts.total:,}: {', '.join(by_status)}"


def _pairs(metadata: dict[str, str]) -> str:
    return ", ".join(f"{key}={text}" for key, text in metadata.items())


def _seconds(seconds: float) -> str:
    return f"{seconds:,.3f} s" if seconds else ""
