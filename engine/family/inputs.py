"""The inputs of a family: those of each member, or the reason why it has none."""

import pickle
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Member as MemberRecord
from quantinfer.api_schemas.results import MemberError, Notice, member_name
from quantinfer.api_schemas.specs.base import ModelSpec
from quantinfer.engine.data import Table
from quantinfer.engine.family import notices
from quantinfer.engine.family.layout import ColumnsInUse, Layout, lay_out, narrowed
from quantinfer.engine.formula.arms import Coding
from quantinfer.engine.jobs.footprint import Footprint
from quantinfer.engine.jobs.labels import coding_of
from quantinfer.engine.jobs.registry import build_inputs, footprint_of

# Up to this many members are all prepared at the start, and their work is cut into chunks. More
# are enough to keep the workers busy if each is run whole, with only one in memory at a time.
MOST_PREPARED = 8
# Members' inputs are kept up to this many bytes. The others are built again when they are run.
KEPT_BYTES = 2**27


class Member(NamedTuple):
    """One outcome in one subgroup, which is the one at `position` among the subgroups."""

    outcome: str
    subgroup: str | None
    position: int
    error: InputError | None = None
    inputs: Any = None  # the method's, if they are kept
    footprint: Footprint | None = None
    coding: Coding = Coding({})
    warnings: Sequence[Notice] = ()
    n_clusters: int = 0
    n_tested: int = 1  # restrictions


class Inputs(NamedTuple):
    """A family, checked against its data."""

    spec: ModelSpec
    limits: Limits
    layout: Layout
    members: list[Member]
    # The columns in use, if some members are to be built again.
    table: Table | None
    held_bytes: int  # of that table, and of the inputs that are kept

    @property
    def is_prepared_first(self) -> bool:
        """Whether all members are prepared before the first chunk. See `MOST_PREPARED`."""
        return len(self.members) <= MOST_PREPARED

    @property
    def warnings(self) -> list[Notice]:
        """Those that need no fit: about all the rows, and about single members."""
        members = [
            MemberRecord(
                outcome=each.outcome,
                subgroup=each.subgroup,
                error=None if each.error is None else MemberError.of(each.error),
                warnings=[one for one in each.warnings if one not in self.layout.warnings],
            )
            for each in self.members
        ]
        return [*self.layout.warnings, *notices.skipped(members), *notices.of_members(members)]

    @property
    def coding(self) -> Coding:
        """That of most of the members' rows."""
        rows = Counter[str]()
        codings = {repr(each.coding): each.coding for each in self.members}
        for each in self.members:
            if each.error is None:
                rows[repr(each.coding)] += self.n_rows(each)
        return codings[rows.most_common(1)[0][0]]

    def n_rows(self, member: Member) -> int:
        """Count the rows of a member's subgroup."""
        return self.layout.subgroups[member.subgroup].size

    def inputs_of(self, member: Member) -> Any:
        """Return the method's inputs for a member that has no error."""
        if member.inputs is not None:
            return member.inputs
        assert self.table is not None
        return _built(self.spec, self.layout, self.table, self.limits, member)


def build(spec: ModelSpec, table: Table | None, limits: Limits) -> Inputs:
    """Check every member against its rows. Refuse the job only if none can be estimated."""
    if table is None:
        message = f"{spec.method} needs data. Give a dataset or inline data."
        raise InputError("no_data", message, "dataset")
    columns = ColumnsInUse(table.data)
    table = Table(columns, table.reading, table.file_warnings, table.n_rows)
    layout, sample = lay_out(spec, table, limits)
    few = len(layout.formulas) * len(layout.subgroups) <= MOST_PREPARED
    members, held, used = [], 0, np.zeros(table.n_rows, bool)
    for outcome in layout.formulas:
        for position, subgroup in enumerate(layout.subgroups):
            member = _checked(spec, layout, table, limits, Member(outcome, subgroup, position))
            if member.error is None:
                design = getattr(member.inputs, "design", None)
                used[design.source_rows if design else layout.subgroups[subgroup]] = True
            size = 0 if few else _bytes_of(member.inputs)
            if held + size > KEPT_BYTES:
                member, size = member._replace(inputs=None), 0
            members.append(member)
            held += size
    require_any([(each.outcome, each.subgroup, each.error) for each in members])
    if not used[sample.source_rows].all():
        layout = narrowed(layout, sample, used)
        members = [
            each._replace(inputs=each.inputs and _placed(spec, layout, each, each.inputs))
            for each in members
        ]
    if all(each.inputs is not None or each.error for each in members):
        return Inputs(spec, limits, layout, members, None, held)
    read = columns.used()
    held += sum(column.values.nbytes for column in read.values())
    return Inputs(spec, limits, layout, members, Table(read, n_rows=table.n_rows), held)


def require_any(members: list[tuple[str, str | None, InputError | None]]) -> None:
    """Refuse a family all of whose members have an error, with the commonest of those."""
    errors = [error for _, _, error in members if error is not None]
    if len(errors) < len(members):
        return
    if len({error.message for error in errors}) == 1:
        raise errors[0]
    codes = [error.code for error in errors]
    usual = codes.index(Counter(codes).most_common(1)[0][0])
    (outcome, subgroup, _), error = members[usual], errors[usual]
    name = member_name(outcome, subgroup)
    message = f"None of the {len(members):,} members can be estimated. For {name}: {error.message}"
    raise InputError(error.code, message, error.field)


def _checked(
    spec: ModelSpec, layout: Layout, table: Table, limits: Limits, member: Member
) -> Member:
    """Give a member its inputs and footprint, or its error. A limit that is passed is the job's."""
    try:
        inputs = _built(spec, layout, table, limits, member)
    except InputError as error:
        if error.code == "limit_exceeded":
            raise
        return member._replace(error=error.with_traceback(None))
    # Methods that fit each cluster apart have no pooled design, and some test one term only.
    design, hypothesis = getattr(inputs, "design", None), getattr(inputs, "hypothesis", None)
    return member._replace(
        inputs=inputs,
        footprint=footprint_of(inputs.spec, inputs),
        coding=coding_of(inputs),
        warnings=inputs.warnings,
        n_clusters=(design and design.n_clusters) or 0,
        n_tested=len(hypothesis.names) if hypothesis else 1,
    )


def _built(spec: ModelSpec, layout: Layout, table: Table, limits: Limits, member: Member) -> Any:
    """Build the method's inputs for a member."""
    own = spec.member(layout.formulas[member.outcome])
    inputs = build_inputs(own, layout.rows_of(table, member.subgroup), limits)
    return _placed(spec, layout, member, inputs)


def _placed(spec: ModelSpec, layout: Layout, member: Member, inputs: Any) -> Any:
    """Tell a member's inputs where their clusters are among the family's, if they need to know."""
    if spec.why_unshared and not (spec.has_cluster_scores and layout.overlap):
        return inputs
    return inputs._replace(shared=layout.places.units(inputs.design, member.position))


def _bytes_of(inputs: Any) -> int:
    """Measure a member's inputs as they would be sent to a worker, without copying their arrays."""
    arrays: list[pickle.PickleBuffer] = []
    rest = pickle.dumps(inputs, 5, buffer_callback=arrays.append)
    # Small objects take several times their pickled size.
    return 8 * len(rest) + sum(memoryview(array).nbytes for array in arrays)
