"""What a family keeps of a member that has been run, and the same as a part's arrays."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from pydantic import BaseModel
from pydantic_core import to_json

from quantinfer.api_schemas.details import Details
from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.results import Estimate, Findings, HypothesisTest, MemberError
from quantinfer.api_schemas.results import Member as MemberRecord
from quantinfer.engine.estimators.by_cluster.regressions import Regressions
from quantinfer.engine.family import tails
from quantinfer.engine.family.inputs import Inputs, Member
from quantinfer.engine.inference.control_group import control_quantiles, quantiles_of
from quantinfer.engine.jobs.protocol import Conclusion, Part


class Document(BaseModel):
    """A member's part of the result. Its tests are not yet adjusted."""

    member: MemberRecord
    quantiles: list[float] = []
    estimates: list[Estimate] = []
    tests: list[HypothesisTest] = []
    error_field: str | None = None
    sampled_share: float | None = None  # as in `Dependence`
    df: float | None = None  # of standard errors that the draws take as known


class Record(NamedTuple):
    """A member's document, the arrays of its `Dependence`, and its scores' `clusters`."""

    document: Document
    arrays: Part

    @property
    def error(self) -> InputError | None:
        """The error that the member had, if it had one."""
        if (found := self.document.member.error) is None:
            return None
        return InputError(found.code, found.message, self.document.error_field)


def refused(member: Member, error: InputError) -> Part:
    """Return the record of a member that cannot be estimated."""
    found = MemberError.of(error)
    described = {"outcome": member.outcome, "subgroup": member.subgroup, "error": found}
    return _encoded({"member": described, "error_field": error.field})


def concluded(family: Inputs, member: Member, inputs: Any, conclusion: Conclusion) -> Part:
    """Return the record of a member that the method has finished. `inputs` are the method's."""
    findings, details = conclusion.findings, conclusion.details()
    for row in (*findings.estimates, *findings.tests):
        vars(row).update(outcome=member.outcome, subgroup=member.subgroup)
    described = {
        "outcome": member.outcome,
        "subgroup": member.subgroup,
        "n_obs": findings.n_obs,
        "n_clusters": findings.n_clusters,
        "control_quantiles": _control_quantiles(inputs, findings, details),
        **member.coding._asdict(),
        # Those about all the rows are the family's own.
        "warnings": [each for each in findings.warnings if each not in family.layout.warnings],
        "details": details,
    }
    document: dict[str, Any] = {
        "member": described,
        "quantiles": findings.quantiles,
        "estimates": findings.estimates,
        "tests": findings.tests,
    }
    dependence = conclusion.dependence()
    document |= {"sampled_share": dependence.sampled_share}
    document |= {"df": tails.degrees_of_freedom(dependence)}
    if getattr(inputs, "shared", None) is None or not findings.tests:
        return _encoded(document)
    dependence = tails.stretched(dependence, inputs.spec.seed, _is_squared(inputs, findings))
    arrays = {"statistics": dependence.statistics}
    if len(family.layout.subgroups) > 1:
        arrays |= {"errors": dependence.errors, "scores": dependence.scores}
    if dependence.scores is not None:
        places, n_common = inputs.shared.places, inputs.shared.n_common
        # The subgroups' own clusters have the same places, and are given ids apart.
        apart = places + member.position * family.layout.places.n_own.max()
        arrays["clusters"] = np.where(places < n_common, places, apart)
    present = {name: array for name, array in arrays.items() if array is not None}
    return _encoded(document) | present


def _is_squared(inputs: Any, findings: Findings) -> bool:
    """Whether the first test's statistic is a mean of squared distances over the quantiles."""
    if getattr(inputs.spec, "statistic", None) != "cramer_von_mises":
        return False
    across = hasattr(inputs, "hypothesis") and inputs.hypothesis.across
    return findings.tests[0].quantile is None and not across


def decoded(part: Part) -> Record:
    """Read what `refused` or `concluded` wrote."""
    document = Document.model_validate_json(part["document"].tobytes())
    return Record(document, {name: part[name] for name in part if name != "document"})


def under(index: int, part: Part) -> Part:
    """Name a part's arrays as those of the member at `index`."""
    return {f"{index}.{name}": array for name, array in part.items()}


def by_member(part: Part) -> Iterator[tuple[int, Part]]:
    """Undo `under` for a part that may hold several members, and yield them in order."""
    found: dict[int, Part] = {}
    for key, array in part.items():
        index, _, name = key.partition(".")
        found.setdefault(int(index), {})[name] = array
    yield from sorted(found.items())


def _encoded(document: dict[str, Any]) -> Part:
    """Write the fields of a `Document` as JSON, with null for a number that is not finite."""
    text = to_json(document, inf_nan_mode="null", fallback=lambda array: array.tolist())
    return {"document": np.frombuffer(text, np.uint8)}


def _control_quantiles(inputs: Any, findings: Findings, details: Details) -> np.ndarray | None:
    """Return the outcome's quantiles in the control group, if one term with two arms is tested."""
    if not findings.quantiles or details.target is None:
        return None
    found = None
    if details.clusters is not None:
        found = _among_clusters(inputs.estimation, findings, details)
    elif details.target in inputs.design.terms:
        column = inputs.design.terms.index(details.target)
        found = control_quantiles(inputs.design, column, findings.quantiles)
    return found if found is not None and np.isfinite(found).all() else None


def _among_clusters(estimation: Any, findings: Findings, details: Details) -> np.ndarray | None:
    """Do the same for a method that fits clusters apart, where whole ones may be the controls."""
    model = estimation.model
    if not isinstance(model, Regressions) or details.get("cohorts"):
        return None
    rows = details.clusters or []
    controls = {row.control for row in rows if row.control is not None}
    controls |= {row.cluster for row in rows if row.treated is False}
    sizes = np.diff(model.starts)
    if controls:
        marked = np.repeat([name in controls for name in estimation.names], sizes)
    else:
        column = model.x[:, model.target]
        marked = column == column.min()
        if not np.all(marked | (column == column.max())):
            return None
        marked &= np.repeat(np.isin(np.arange(sizes.size), model.subsets), sizes)
    return quantiles_of(model.y, model.weights, marked, findings.quantiles)
