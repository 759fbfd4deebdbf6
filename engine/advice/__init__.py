"""Which method suits a design. It sees the outcome's shape, never the effect, and imports no JAX.

Advice has no rules of its own on when a test holds. It proposes specs, and a method suits when
its own checks accept one and cast no doubt on it.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import ValidationError

from quantinfer.api_schemas.advice import Advice, AdviceRequest, ClusterSizes
from quantinfer.api_schemas.errors import InputError, first_fault
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs.base import DECILES
from quantinfer.api_schemas.specs.fit import FitSpec
from quantinfer.engine.advice.estimators import offers
from quantinfer.engine.advice.event_studies import of_event_terms, of_policy_term
from quantinfer.engine.advice.layout import Layout, survey
from quantinfer.engine.advice.outcome import Shape, shape_of
from quantinfer.engine.advice.proposals import (
    proposals,
    rank_test,
    unless_dummies_are_written,
    with_event_study,
)
from quantinfer.engine.advice.vetting import Answer, keeping, vetted, vetted_offer
from quantinfer.engine.data import Column, Table
from quantinfer.engine.data.messages import count
from quantinfer.engine.diagnostics import rules
from quantinfer.engine.diagnostics.diagnosis import Diagnosis, diagnose
from quantinfer.engine.estimators.inputs import pooled_design
from quantinfer.engine.formula import Design

_DESIGNS = {
    "difference_in_differences": "a difference in differences",
    "staggered_adoption": "a difference in differences with staggered adoption",
}


def parse_request(fields: Mapping[str, Any]) -> AdviceRequest:
    """Validate a request for advice, or raise an `InputError` that names the first
    field at fault.
    """
    try:
        return AdviceRequest.model_validate(fields)
    except ValidationError as error:
        raise first_fault(error, "invalid_spec") from None


def advise(
    table: Table | None,
    request: AdviceRequest,
    limits: Limits,
    kept: Mapping[str, Any] | None = None,
) -> Advice:
    """Recommend a method for a design, and say of each method and other estimator
    whether it suits.

    `kept` are the options of a job that names no method. A method suits only with all of them.
    """
    if table is None:
        raise InputError("no_data", "advice needs data. Give a dataset or inline data.", "dataset")
    if request.formula is None:
        return _without_outcome(table, request, limits)
    if request.time is not None:
        table.resolve(request.time, "time")
    design, leverage_design = _designs(request, table, limits)
    if dynamic := of_event_terms(design, table, request):
        # The other methods then test the policy too, and not one event time.
        model = {"formula": dynamic.pooled_formula, "cluster": dynamic.cluster, "target": None}
        request = request.model_copy(update=model)
        kept = {name: value for name, value in (kept or {}).items() if name not in model}
        design, leverage_design = _designs(request, table, limits)
    layout = survey(leverage_design, table, request.target, limits)
    shape = shape_of(design, request.quantiles)
    fields = request.model_dump(exclude={"data", "time"}, exclude_defaults=True)
    fields |= kept or {}
    if layout.retargeted:
        fields["target"] = layout.target
    weak = any(notice.code == "weak_instruments" for notice in design.warnings)
    endogenous = design.setting is not None and design.setting.term == layout.target
    diagnosis = diagnose(leverage_design, layout.columns, request.quantiles or DECILES)
    proposed = proposals(layout, shape, request, weak and endogenous)
    if study := dynamic or of_policy_term(design, table, layout, request):
        proposed = with_event_study(proposed, study, first=dynamic is not None)
    answers: list[Answer] = []
    for each in proposed:
        if design.dummies is not None and any(answer.advice.suits for answer in answers):
            each = unless_dummies_are_written(each, design.dummies.width)
        answers.append(vetted(each, fields, table, limits))
    if not layout.instrumented and fields.get("standard_errors", "rank") == "rank":
        answers = _with_rank_test(answers, design, diagnosis, shape, fields, table, limits)
    offered = offers(design, table, layout, shape, request, diagnosis)
    answers = [keeping(answer, kept or {}) for answer in answers]
    answers.sort(key=lambda answer: (not answer.advice.suits, answer.departs))
    best = answers[0].advice
    recommended = best.method if best.suits else None
    clustered, treated = layout.sizes is not None, layout.treated
    return Advice(
        summary=_summary(layout, recommended),
        recommended=recommended,
        target=layout.target,
        n_obs=design.y.size,
        n_clusters=design.n_clusters,
        cluster_sizes=_sizes(design),
        identified=layout.identification,
        n_identified=int(layout.identified.sum()) if clustered else None,
        n_treated=None if treated is None else int(treated.sum()),
        n_control=None if treated is None else int((~treated).sum()),
        n_both=None if treated is None else int(layout.varies.sum()),
        design=layout.kind,
        outcome=shape.kind,
        methods=[answer.advice for answer in answers],
        estimators=[vetted_offer(each, fields, table, limits) for each in offered],
        warnings=design.warnings,
    )


def _designs(request: AdviceRequest, table: Table, limits: Limits) -> tuple[Design, Design]:
    """Build the design of one fit on all the rows, and the one that shows its leverage."""
    asked = request.model_dump(exclude={"data", "alternative", "time"}, exclude_none=True)
    return pooled_design(FitSpec(method="fit", **asked), table, limits)


def _with_rank_test(
    answers: list[Answer],
    design: Design,
    diagnosis: Diagnosis,
    shape: Shape,
    fields: dict[str, Any],
    table: Table,
    limits: Limits,
) -> list[Answer]:
    """Add rank inversion, if it suits, where the bootstrap wastes power or no method suits."""
    wasteful = design.clusters is None and (
        design.y.size < rules.ROWS_PER_PARAMETER_FOR_BOOTSTRAP * len(design.terms)
        or diagnosis.effective_rows < rules.EFFECTIVE_ROWS_FOR_BOOTSTRAP
    )
    if not wasteful and any(answer.advice.suits for answer in answers):
        return answers
    answer = vetted(rank_test(shape, wasteful), fields, table, limits)
    if not answer.advice.suits:
        return answers
    place = [each.advice.method for each in answers].index("wild_bootstrap")
    return [*answers[:place], answer, *answers[place:]]


def _without_outcome(table: Table, request: AdviceRequest, limits: Limits) -> Advice:
    """Advise from the target column alone, with noise in the outcome's place, and give no specs."""
    target = table.resolve(str(request.target), "target")
    outcome = "y" * (1 + max(map(len, table.data)))
    noise = Column("number", np.random.default_rng(0).standard_normal(table.n_rows))
    model = {"formula": f"{outcome} ~ `{target}`", "target": None}
    advice = advise(table.with_columns({outcome: noise}), request.model_copy(update=model), limits)
    methods = [each.model_copy(update={"spec": None}) for each in advice.methods]
    warnings = [*table.file_warnings, *advice.warnings]
    changes = {"target": request.target, "outcome": None, "methods": methods, "warnings": warnings}
    return advice.model_copy(update=changes)


def _sizes(design: Design) -> ClusterSizes | None:
    """Summarise the clusters' sizes, if there are clusters."""
    if design.clusters is None:
        return None
    sizes, totals = (np.bincount(design.clusters.codes, each) for each in (None, design.weights))
    shares = totals / totals.sum()
    return ClusterSizes(
        smallest=int(sizes.min()),
        median=float(np.median(sizes)),
        largest=int(sizes.max()),
        largest_share=float(sizes.max() / sizes.sum()),
        largest_weight_share=None if design.weights is None else float(shares.max()),
        effective_clusters=float(1 / np.sum(shares**2)),
    )


def _summary(layout: Layout, recommended: str | None) -> str:
    """Word, in one sentence, how the effect is identified and which method to use."""
    choice = f"use {recommended}" if recommended else "no method here is reliable as it stands"
    if layout.sizes is None:
        return f"No cluster column was given, so rows are taken as independent: {choice}."
    clusters = count(layout.sizes.size, "cluster")
    if layout.two_way:
        return f"The rows are clustered in two ways, the coarser with {clusters}: {choice}."
    if layout.kind is not None:
        place = f"{_DESIGNS[layout.kind]} among {clusters}"
        return f"The effect of {layout.target} is {place}: {choice}."
    place = {
        "within": f"within each of the {clusters}",
        "mixed": f"within {layout.identified.sum():,} of the {clusters}",
        "between": f"only between the {clusters}",
    }[layout.identification or "between"]
    return f"The effect of {layout.target} is identified {place}: {choice}."
