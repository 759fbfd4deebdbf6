"""The page's form, filled in from a job."""

from typing import Any

from quantinfer.api_schemas.estimator_traits import ORDINARY
from quantinfer.api_schemas.jobs import Job
from quantinfer.api_schemas.specs import METHODS
from quantinfer.service.web import form, naming, power


def form_of(job: Job) -> dict[str, Any] | None:
    """Return a job's data, and the text of each control that it sets, by a key such as crk/alpha.

    It is None if the form could not repeat the job: one with no stored dataset or no formula, or a
    simulation that is not the page's power study.
    """
    spec = job.spec
    study: dict[str, Any] = {}
    if job.method == "simulation":
        if (found := power.as_asked(spec)) is None:
            return None
        spec, study = found
    method = spec.get("method")
    if (
        not job.method
        or method not in METHODS
        or not job.spec.get("dataset")
        or not spec.get("formula")
    ):
        return None
    model = METHODS[method]
    places = dict.fromkeys(form.QUESTION, "question") | {"method": "analysis"}
    places |= {control.name: "analysis" for control in form.estimator_controls()}
    places |= {control.name: method for control in form.controls(model)}
    if form.is_asked_once(model, spec.get("estimator", ORDINARY)):
        places["estimator"] = "analysis"
    # An empty control for `check` means "auto".
    given = {name: value for name, value in spec.items() if (name, value) != ("check", "auto")}
    controls = {
        f"{places[name]}/{name}": form.as_typed(value)
        for name, value in given.items()
        if name in places and value not in (None, [])
    }
    controls |= {f"study/{power.PREFIX}{name}": form.as_typed(study[name]) for name in study}
    return {
        "dataset": job.spec["dataset"],
        "file": job.metadata.get(naming.FILE),
        "reading": {
            name.removeprefix(naming.READING): text
            for name, text in job.metadata.items()
            if name.startswith(naming.READING)
        },
        "method": method,
        "controls": controls,
    }
