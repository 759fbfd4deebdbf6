"""What tells one job from another, in the list of jobs and in the names of downloads.

A dataset is known only by its content. So the page keeps the file's name and its reading options
in the job's metadata, as `file` and `read.OPTION`.
"""

import re
from pathlib import PurePosixPath
from typing import NamedTuple

from quantinfer.api_schemas.estimator_traits import ORDINARY
from quantinfer.api_schemas.jobs import Job
from quantinfer.api_schemas.specs.base import listed_text
from quantinfer.api_schemas.specs.estimators import has_instruments
from quantinfer.reports import job_tables
from quantinfer.reports.grid import printable

FILE, READING = "file", "read."
_LONGEST_VALUE = 500
# In bytes, of a file's name or a model within the name of a download.
_LONGEST_PART = 60
_ID_LETTERS = 6


class JobName(NamedTuple):
    """A job in words. A part that does not apply is empty."""

    file: str
    model: str
    sample: str  # its clusters and rows
    estimator: str
    method: str

    def facts(self) -> list[tuple[str, str]]:
        return [(name.capitalize(), text) for name, text in self._asdict().items() if text]


def take_metadata(form: dict[str, list[str]]) -> dict[str, str]:
    """Remove from a form the name of its file and its reading options, and return them."""
    names = [name for name in form if name == FILE or name.startswith(READING)]
    return {name: printable(form.pop(name)[0])[:_LONGEST_VALUE] for name in names}


def of(job: Job) -> JobName:
    """Name a job. A study of one method is named after that method's analysis."""
    if not job.method:
        return JobName(job.metadata.get(FILE, ""), "Not a valid spec", "", "", "")
    analysis, method = job.spec, job.method
    where = job.spec.get("where")
    if job.method == "simulation" and len(job.spec["methods"]) == 1:
        [analysis] = job.spec["methods"]
        method, where = f"simulation of {analysis['method']}", job.spec["process"].get("where")
    model = str(analysis.get("formula") or job_tables.subject(job))
    estimator = analysis.get("estimator") or ("instrumental" if has_instruments(model) else "")
    said = {
        "effect of": analysis.get("target"),
        "clustered by": analysis.get("cluster"),
        "where": where,
    }
    subgroups = " and ".join(listed_text(analysis.get("subgroups") or []))
    said |= {"group": analysis.get("group"), "subgroups": subgroups}
    dataset = job.spec.get("dataset")
    return JobName(
        file=job.metadata.get(FILE) or (f"dataset {str(dataset)[:8]}" if dataset else ""),
        model=model,
        sample=", ".join(f"{word} {text}" for word, text in said.items() if text),
        estimator="" if estimator == ORDINARY else str(estimator),
        method=method,
    )


def download_stem(*jobs: Job) -> str:
    """Begin the names of the downloads of a job, or of several side by side.

    For one job that is like star_score-small_rif_fit_3f9a1c, which ends as its id does.
    """
    name = of(jobs[0])
    parts = [PurePosixPath(name.file).stem, name.model, name.estimator, name.method]
    if len(jobs) > 1:
        parts = [parts[0], "side by side"]
    words = [_slug(part) for part in parts] + ["-".join(job.id[-_ID_LETTERS:] for job in jobs)]
    return "_".join(filter(None, words))


def _slug(text: str) -> str:
    """Keep a text's letters and digits, so that it is safe in a file's name on any system."""
    return re.sub(r"\W+", "-", text).encode()[:_LONGEST_PART].decode(errors="ignore").strip("-")
