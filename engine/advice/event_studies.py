"""Recognises a policy or an event study in a formula, and writes the spec of `event_study`."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.advice import AdviceRequest
from quantinfer.engine.advice.layout import Layout
from quantinfer.engine.data import Table
from quantinfer.engine.data.column import spell
from quantinfer.engine.diagnostics import policies
from quantinfer.engine.diagnostics.periods import OF_POLICY, period_columns
from quantinfer.engine.formula import Design
from quantinfer.engine.formula.expression import column_names
from quantinfer.engine.formula.spellings import terms_named
from quantinfer.engine.formula.terms import Factor, Term
from quantinfer.engine.stats.groups import is_dummy

# The usual names of an event study's dummies: lead2, F2, pre_2; and lag0, L0, post_0.
_LEAD = re.compile(r"(?i)(?:.*[_.])?(?:leads?|pre|F)[_.]?\d+\w*")
_LAG = re.compile(r"(?i)(?:.*[_.])?(?:lags?|post|L)[_.]?\d+\w*")


class EventStudy(NamedTuple):
    """The spec's fields that say what `event_study` is to estimate."""

    formula: str
    cluster: str
    time: str

    @property
    def pooled_formula(self) -> str:
        """The same policy and controls in a regression with effects of the units and periods."""
        units = self.cluster if ":" in self.cluster else _name(self.cluster)
        return f"{self.formula} | {units} + {_name(self.time)}"


class _Policy(NamedTuple):
    """A policy as a formula's term, the rows that have it, and the columns that it replaces."""

    text: str
    on: np.ndarray
    columns: set[str]


def of_event_terms(design: Design, table: Table, request: AdviceRequest) -> EventStudy | None:
    """Find the policy behind a formula that has a term for each event time.

    A `target` that names one of those asks for a test of that term, which `event_study` is not.
    """
    if request.target is not None and len(terms_named(request.target, design.written_terms)) < 2:
        return None
    policy = _of_event_times(design, table) or _of_leads_and_lags(design)
    return policy and _study(design, table, policy, request)


def of_policy_term(
    design: Design, table: Table, layout: Layout, request: AdviceRequest
) -> EventStudy | None:
    """Take the target of a difference in differences as the policy, unless it is of a factor."""
    term = design.recipe.term_factors().get(layout.target)
    if layout.kind is None or not term or any(each.name in design.recipe.levels for each in term):
        return None
    policy = _Policy(_written(term), design.x[:, layout.columns[0]] == 1, _columns(term))
    return _study(design, table, policy, request)


def _study(
    design: Design, table: Table, policy: _Policy, request: AdviceRequest
) -> EventStudy | None:
    """Write the policy and the formula's controls as an event study, if there is a panel."""
    formula = design.recipe.formula
    if formula.instruments or design.two_way:
        return None
    if (panel := _panel(design, table, policy.on, request)) is None:
        return None
    replaced = {*policy.columns, *panel}
    controls = [_written(term) for term in formula.terms if not _columns(term) & replaced]
    return EventStudy(
        f"{_quoted(formula.outcome)} ~ {' + '.join([policy.text, *controls])}", *panel
    )


def _of_event_times(design: Design, table: Table) -> _Policy | None:
    """Read the policy off a factor of event times, as in C(k, ref=-1) or treated:C(year, ref=2009).

    It begins at 0 if the factor has negative values, and else after the reference level.
    """
    terms, levels = design.recipe.formula.terms, design.recipe.levels
    for term in [*terms[:1], *(term for term in terms if len(term) == 2)]:
        factors = [factor for factor in term if factor.name in levels]
        names = sorted(_columns(tuple(factors)))
        if len(factors) != 1 or len(names) != 1 or len(term) > 2:
            continue
        column = table.data[table.resolve(names[0], "formula")]
        distinct = np.unique(values := column.values[design.source_rows])
        reference = levels[factors[0].name][1]
        if column.type != "number" or not 3 <= distinct.size == len(levels[factors[0].name][0]):
            continue
        if distinct[0] >= 0 and not 0 < reference < distinct.size - 1:
            continue
        start, name = 0.0 if distinct[0] < 0 else distinct[reference + 1], _name(names[0])
        conditions, on = [f"{name} >= {spell(start)}"], values >= start
        # Units that never adopt may have no event time, or a code far above the others.
        if distinct[-1] - distinct[-2] > distinct[-2] - distinct[0]:
            conditions.append(f"{name} < {spell(distinct[-1])}")
            on &= values < distinct[-1]
        if column.missing.any():
            conditions.append(f"!is.na({name})")
        for other in _columns(term) - set(names):
            conditions.append(f"{_name(other)} == 1")
            on &= table.data[table.resolve(other, "formula")].values[design.source_rows] == 1
        if on.any():
            return _Policy(f"I({' & '.join(conditions)})", on, _columns(term))
    return None


def _of_leads_and_lags(design: Design) -> _Policy | None:
    """Read the policy off dummies that are named as leads and lags: it is on where any lag is."""
    dummies = {design.terms[j]: design.x[:, j] for j in range(design.n_reported)}
    leads, lags = (
        [name for name, values in dummies.items() if pattern.fullmatch(name) and is_dummy(values)]
        for pattern in (_LEAD, _LAG)
    )
    if not leads or not lags:
        return None
    on = np.any([dummies[name] == 1 for name in lags], axis=0)
    return _Policy(f"I({' + '.join(lags)} > 0)", on, {*leads, *lags})


def _panel(
    design: Design, table: Table, on: np.ndarray, request: AdviceRequest
) -> tuple[str, str] | None:
    """Name the columns of the units and the periods over which the policy begins and stays on.

    The periods are sought among the formula's fixed effects and terms, last first, and so are the
    units if there are no clusters.
    """
    formula, rows = design.recipe.formula, design.source_rows
    terms = [*formula.terms, *formula.fixed_effects][::-1]
    named = list(dict.fromkeys(name for term in terms for name in sorted(_columns(term))))
    columns = {name: table.data[table.resolve(name, "formula")] for name in named}
    times = [request.time] if request.time else [n for n in named if columns[n].levels is None]
    units = {request.cluster: design.clusters}
    if design.clusters is None:
        effects = [name for term in formula.fixed_effects for name in sorted(_columns(term))]
        units = {name: columns[name].labels(rows) for name in effects}
    for cluster, labels in units.items():
        assert labels is not None
        for time, periods in period_columns(times, design, table, [labels.codes], OF_POLICY):
            timing = policies.timing(replace(design, clusters=labels), on, time, periods)
            if timing is None or not len(timing.schedules):
                continue
            stays_on = (timing.schedules[:, 1:] >= timing.schedules[:, :-1]).all()
            if stays_on and np.isin(periods.codes[~on], periods.codes[on]).any():
                return str(cluster), time
    return None


def _columns(term: Term) -> set[str]:
    return {name for factor in term for name in column_names(factor.node)}


def _name(column: str) -> str:
    """Write a column's name for a formula, between backticks if need be."""
    return column if column.replace(".", "_").isidentifier() else f"`{column}`"


def _quoted(factor: Factor) -> str:
    return _name(factor.name) if [factor.name] == list(column_names(factor.node)) else factor.name


def _written(term: Term) -> str:
    return ":".join(map(_quoted, term))
