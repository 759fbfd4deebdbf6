"""The page's power study: its analysis, repeated on its data with a treatment drawn anew."""

import re
from collections.abc import Mapping
from typing import Any, Literal

from pydantic import Field, ValidationError

from quantinfer.api_schemas import shorthand
from quantinfer.api_schemas.advice import Advice, AdviceRequest
from quantinfer.api_schemas.errors import InputError, first_fault
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.api_schemas.specs.base import ModelSpec, Options
from quantinfer.engine.advice import advise
from quantinfer.engine.data import Table
from quantinfer.engine.formula.expression import column_names
from quantinfer.engine.formula.terms import Formula, outline, parse_formula
from quantinfer.service import intake
from quantinfer.service.side_process import Context

# Before the names of the study's controls, which share a form with those of the analysis.
PREFIX = "study."
_UNSUITED = {
    "instrumental": "A power study assigns the treatment at random, so that no instrument moves "
    "it. Take the instruments out of the formula",
    "censored": "A power study adds its effect to the outcome, which would move rows off the "
    "censoring point. Choose another estimator",
}
_OVER_TIME = (
    "A power study here draws a treatment that does not change over time, and this is a policy "
    "that starts part-way. Write a simulation of placebo_assignment with `post`."
)
_WITHOUT_STUDY = {
    "event_study": _OVER_TIME,
    "decomposition": "A decomposition has no treatment to draw anew. Choose another method.",
}
# 1,000 may be one effect or two, and so may 0,5.
_AMBIGUOUS = re.compile(r"\S*\d,\d\S*")


class PowerStudy(Options):
    effects: list[float] = Field(
        description="In the units of the outcome's column, such as 5, 10, 20. Zero is always "
        "tried, and shows whether the test keeps its level."
    )
    treatment: str = Field(description="The 0/1 column that is drawn anew, and tested.")
    rows: str | None = Field(
        None, description="A condition that keeps, say, the untreated: small == 0."
    )
    assignment: Literal["clusters", "within_clusters"] | None = Field(
        None, description="Treat whole clusters, or some rows in each."
    )
    treated_share: float = Field(0.5, gt=0, lt=1, description="Of the clusters, or of the rows.")
    replications: int = Field(200, ge=1, description="For each effect.")


def read_study(texts: shorthand.Texts) -> PowerStudy:
    """Read the study's controls, or raise an `InputError` that names the one at fault."""
    if found := _AMBIGUOUS.search(texts.get("effects", [""])[0]):
        message = (
            f"{found[0]} could be one number or several. Write 1000 and 0.5 with no comma, and put "
            "a space between effects: 500, 1000."
        )
        raise InputError("invalid_spec", message, f"{PREFIX}effects")
    try:
        return PowerStudy.model_validate(shorthand.read_fields(PowerStudy, texts))
    except (ValidationError, InputError) as error:
        fault = error if isinstance(error, InputError) else first_fault(error, "invalid_spec")
        raise InputError(fault.code, fault.message, f"{PREFIX}{fault.field}") from None


def study_spec(
    context: Context, owner: str, analysis: dict[str, Any], asked: PowerStudy
) -> dict[str, Any]:
    """Write the simulation that repeats an analysis with the treatment drawn anew, and tests it."""
    if refusal := _WITHOUT_STUDY.get(analysis["method"]):
        raise InputError("invalid_spec", refusal, "method")
    parsed = parse_spec(analysis)
    if isinstance(parsed, ModelSpec) and parsed.is_family:
        message = "A power study is of one outcome, and has no subgroups. Choose one of each."
        raise InputError("invalid_spec", message, "subgroups" if parsed.subgroups else "formula")
    if refusal := _UNSUITED.get(getattr(parsed, "estimator", "")):
        raise InputError("invalid_spec", f"{refusal}, or simulate the process observational.")
    if "restrictions" in analysis:
        message = "A power study tests its treatment alone. Leave the restrictions out."
        raise InputError("invalid_spec", message, "restrictions")
    dataset, limits = str(analysis.get("dataset")), context.settings.limits
    return intake.with_table(context, owner, dataset, _study_of, analysis, asked, limits)


def _study_of(
    table: Table, analysis: dict[str, Any], asked: PowerStudy, limits: Limits
) -> dict[str, Any]:
    method = {name: value for name, value in analysis.items() if name != "check"}
    dataset, seed, where = (method.pop(name, None) for name in ("dataset", "seed", "where"))
    formula = parse_formula(method.get("formula", ""), table, limits)
    outcomes = set(column_names(outline(method["formula"])[0].node))
    if len(outcomes) != 1:
        message = "A power study adds its effect to one column, and this outcome uses several."
        raise InputError("invalid_formula", message, "formula")
    treatment = table.resolve(asked.treatment, f"{PREFIX}treatment")
    if "treatment" in method:
        method["treatment"] = treatment
    else:
        method["target"] = _term_of(treatment, formula, table)
    assignment = asked.assignment or _assignment_in_data(table, analysis, treatment, limits)
    if where and asked.rows:
        where = f"({where}) and ({asked.rows})"
    process = {
        "name": "placebo_assignment",
        "outcome": outcomes.pop(),
        "treatment": treatment,
        "cluster" if assignment == "clusters" else "block": method.get("cluster"),
        "treated_share": asked.treated_share,
        "where": where or asked.rows,
    }
    return {
        "method": "simulation",
        "dataset": dataset,
        "seed": seed,
        "process": process,
        "grid": {"effect": sorted({0.0, *asked.effects})},
        "methods": [method],
        "replications": asked.replications,
    }


def _term_of(treatment: str, formula: Formula, table: Table) -> str:
    """Return the term that is the treatment alone, as the formula spells it: d, or C(d)."""
    for first, *others in formula.terms:
        columns = {table.resolve(name, "formula") for name in column_names(first.node)}
        if not others and columns == {treatment}:
            return first.name
    message = f"The formula has no regressor {treatment}. Name the one under test."
    raise InputError("invalid_spec", message, f"{PREFIX}treatment")


def _assignment_in_data(
    table: Table, analysis: dict[str, Any], treatment: str, limits: Limits
) -> str:
    """Say whether the real treatment is one of whole clusters, or varies within them.

    If `where` leaves one arm alone, as it does to keep the untreated, all the rows decide.
    """
    if "cluster" not in analysis:
        return "clusters"

    def advice(**fields: Any) -> Advice | None:
        for where in dict.fromkeys([analysis.get("where"), None]):
            try:
                request = AdviceRequest(cluster=analysis["cluster"], where=where, **fields)
                return advise(table, request, limits)
            except InputError:
                continue
        return None

    model = advice(formula=analysis["formula"], target=analysis.get("target"))
    if model is not None and model.design is not None:
        raise InputError("invalid_spec", _OVER_TIME, f"{PREFIX}assignment")
    if (alone := advice(target=treatment)) is None:
        message = f"The data do not show how {treatment} was assigned. Choose how to assign it."
        raise InputError("invalid_spec", message, f"{PREFIX}assignment")
    return "clusters" if alone.identified == "between" else "within_clusters"


def as_asked(spec: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]] | None:
    """Return the analysis and the study's controls that make a simulation, or None if none do."""
    process, grid = dict(spec["process"]), spec.get("grid", {})
    own = {"name", "outcome", "treatment", "cluster", "block", "treated_share", "where"}
    if (
        spec.keys() != {"method", "dataset", "seed", "process", "grid", "methods", "replications"}
        or process["name"] != "placebo_assignment"
        or process.keys() - own
        or list(grid) != ["effect"]
        or len(spec["methods"]) != 1
    ):
        return None
    [method] = spec["methods"]
    units = [process[name] for name in ("cluster", "block") if name in process]
    if units != [method.get("cluster")]:
        return None
    asked = {
        "effects": grid["effect"],
        "treatment": process.get("treatment", "d"),
        "rows": process.get("where"),
        "assignment": "clusters" if "cluster" in process else "within_clusters",
        "treated_share": process.get("treated_share"),
        "replications": spec["replications"],
    }
    given = {name: value for name, value in asked.items() if value is not None}
    return method | {"seed": spec["seed"]}, given
