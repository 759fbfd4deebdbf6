"""The members' records as one set of findings, with adjusted p-values."""

from collections.abc import Iterable, Sequence
from itertools import groupby

import numpy as np

from quantinfer.api_schemas.results import Family, Findings, HypothesisTest, Notice, member_name
from quantinfer.api_schemas.specs.base import ModelSpec
from quantinfer.engine.data.messages import listing
from quantinfer.engine.family import notices
from quantinfer.engine.family.differences import Comparison, compare
from quantinfer.engine.family.inputs import Inputs, require_any
from quantinfer.engine.family.records import Document, Record
from quantinfer.engine.inference.multiple_testing import FROM_P_VALUES, romano_wolf


def joined(inputs: Inputs, records: Iterable[Record]) -> Findings:
    """Join the records, which come by outcome. Only one outcome's arrays are held at a time.

    The tests are: that every member's hypothesis holds; each member's; that each outcome's
    subgroups are alike; and the members' further tests, which are not adjusted.
    """
    spec, layout = inputs.spec, inputs.layout
    documents: list[Document] = []
    draws, errors, comparisons = [], [], []
    for _, group in groupby(records, lambda record: record.document.member.outcome):
        own = list(group)
        documents += [each.document for each in own]
        errors += [each.error for each in own]
        for each in own:
            if each.document.tests:
                statistics = each.arrays.get("statistics")
                draws.append(None if statistics is None else statistics.copy())
        if len(layout.subgroups) > 1:
            comparisons.append(compare(inputs, own))
    members = [each.member for each in documents]
    require_any([(m.outcome, m.subgroup, e) for m, e in zip(members, errors, strict=True)])

    tested = [each for each in documents if each.tests]
    for document in tested:
        for test in document.tests:
            test.hypothesis += f", for {document.member.name}"
    requested = _adjusted(spec, [each.tests[0] for each in tested], draws)
    compared = [each for each in comparisons if each.test is not None]
    differences = _adjusted(
        spec, [each.test for each in compared if each.test], [each.draws for each in compared]
    )
    further = [test for each in tested for test in each.tests[1:]]
    coding = inputs.coding
    for member in members:
        if member.error is None:
            member.warnings += notices.other_reference(member, coding)
    return Findings(
        method=spec.method,
        n_obs=layout.n_obs,
        n_clusters=layout.n_clusters,
        quantiles=next(each.quantiles for each in documents if each.member.error is None),
        estimates=[row for each in documents for row in each.estimates],
        tests=[*_joint(spec, requested), *requested, *differences, *further],
        family=Family(
            multiple_testing=str(spec.multiple_testing),
            outcomes=list(layout.formulas),
            subgroups=[name for name in layout.subgroups if name is not None],
            members=members,
        ),
        warnings=[
            *layout.warnings,
            *notices.skipped(members),
            *notices.of_members(members),
            *notices.out_of_reach(spec, [each.member for each in tested]),
            *notices.far_in_the_tail(spec, [each.df for each in tested]),
            *_not_compared(comparisons),
        ],
    )


def _adjusted(
    spec: ModelSpec, tests: Sequence[HypothesisTest], draws: Sequence[np.ndarray | None]
) -> list[HypothesisTest]:
    """Adjust tests as one family. Romano-Wolf gives way to Holm for tests that have no draws."""
    if not tests:
        return []
    raw = np.array([test.p_value for test in tests])
    shared = [each for each in draws if each is not None]
    if spec.multiple_testing == "romano_wolf" and len(shared) == len(tests) > 1:
        statistics = [float(test.statistic or 0.0) for test in tests]
        # A test's own p-value comes from its draws as they were made, or from the normal law.
        adjusted = np.maximum(romano_wolf(statistics, shared), raw)
    else:
        adjusted = FROM_P_VALUES.get(str(spec.multiple_testing), FROM_P_VALUES["holm"])(raw)
    # A test's own critical value would not agree with its adjusted decision.
    return [
        test.model_copy(
            update={
                "p_value": p_value,
                "unadjusted_p_value": test.p_value,
                "reject": p_value <= spec.alpha,
                "critical_value": None,
            }
        )
        for test, p_value in zip(tests, adjusted.tolist(), strict=True)
    ]


def _joint(spec: ModelSpec, adjusted: Sequence[HypothesisTest]) -> list[HypothesisTest]:
    """Return the test that all the members' hypotheses hold, if there are any."""
    if not adjusted:
        return []
    first, p_value = adjusted[0], min(test.p_value for test in adjusted)
    claims = {test.hypothesis.removesuffix(f", for {_name(test)}") for test in adjusted}
    claim = claims.pop() if len(claims) == 1 else "Each member's hypothesis holds"
    scope = [
        word
        for word, many in (("outcome", spec.lists_outcomes), ("subgroup", spec.subgroups))
        if many
    ]
    joint = HypothesisTest(
        hypothesis=f"{claim}, for every {' and '.join(scope)}",
        statistic=None,
        critical_value=None,
        p_value=p_value,
        reject=p_value <= spec.alpha,
        name=f"{first.name}_joint",
        alternative=first.alternative,
        term=first.term if len({test.term for test in adjusted}) == 1 else None,
    )
    return [joint]


def _name(test: HypothesisTest) -> str:
    """Name the member that a test is of."""
    return member_name(str(test.outcome), test.subgroup)


def _not_compared(comparisons: Sequence[Comparison]) -> list[Notice]:
    """Warn of the members that the tests of equal subgroups leave out, by the reason."""
    by_reason: dict[str, list[str]] = {}
    for each in comparisons:
        for name, reason in each.left_out.items():
            by_reason.setdefault(reason, []).append(name)
    return [
        Notice(
            code="differences_not_tested",
            message="The test of whether subgroups differ leaves out "
            f"{listing(names, notices.NAMED)}: {reason}.",
        )
        for reason, names in by_reason.items()
    ]
