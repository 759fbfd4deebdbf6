"""Jobs, laid out for reading."""

from collections.abc import Sequence
from datetime import datetime

from quantinfer.api_schemas.estimator_traits import KINDS
from quantinfer.api_schemas.jobs import Job
from quantinfer.reports.grid import Grid


def subject(job: Job) -> str:
    """Say in a few words what a job is about."""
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
        "Method": job.method,
        "Estimator": job.spec.get("estimator") if job.spec.get("estimator") in KINDS else "",
        "Model": subject(job),
        "Status": job.status,
        "Progress": extent(job),
        "Submitted": moment(job.created_at),
        "Started": moment(job.started_at),
        "Finished": moment(job.finished_at),
        "Error": job.error.detail if job.error else "",
    }
    return [(name, value) for name, value in listed.items() if value]


def listing(jobs: Sequence[Job]) -> Grid:
    header = ["Job", "Status", "Method", "Submitted", "Model"]
    rows = [[job.id, job.status, job.method, moment(job.created_at), subject(job)] for job in jobs]
    return Grid("jobs", "", header, rows, len(header))
