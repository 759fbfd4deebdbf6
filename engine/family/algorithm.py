"""The steps of a family, round those of its method.

A few members are prepared first, and a unit is a block of one member's own units. Of many members,
each is a unit, and its chunk takes it through all the method's steps.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import groupby
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar

from quantinfer.api_schemas.details import Details
from quantinfer.api_schemas.errors import InputError
from quantinfer.engine.family import memory, records
from quantinfer.engine.family.inputs import Inputs, Member, build, require_any
from quantinfer.engine.family.joining import joined
from quantinfer.engine.jobs.protocol import Conclusion, Method, Part, Work
from quantinfer.engine.jobs.registry import load_method
from quantinfer.engine.pieces import in_pieces
from quantinfer.engine.solver import seconds_per_fit

Value = TypeVar("Value")
# Blocks take about this long, whichever member they are of.
_BLOCK_SECONDS = 1 / 64
# What a member costs beside its fits and draws: a member, and a row.
_MEMBER_SECONDS, _ROW_SECONDS = 3e-3, 5e-7
_TYPICAL_TERMS = 4
# The members that are tried in turn, until one can be prepared to show its cost.
_MOST_TRIED = 3
# The only array in the part of a prepared member whose chunk had an error.
_REFUSED = "refused"


class Ready(NamedTuple):
    """A member that has been prepared. Its `total` units make the family's from `first` on."""

    inputs: Any
    state: Any
    total: int
    block: int
    first: int

    @property
    def stop(self) -> int:
        """The family's unit after this member's last."""
        return self.first + math.ceil(self.total / self.block)


class Prepared(NamedTuple):
    """A family and its work. `ready` holds a few members by their index, and none of many."""

    inputs: Inputs
    work: Work
    ready: dict[int, Ready]
    group: int = 1  # of many members, those that are run side by side


def prepare(inputs: Inputs) -> Prepared:
    """Prepare each of a few members. Of many, only estimate what they cost."""
    if not inputs.is_prepared_first:
        step = max(1, int(1 / _seconds_per_member(inputs)))
        return Prepared(inputs, Work(len(inputs.members), step), {}, memory.group_size(inputs))
    method = load_method(inputs.spec.method)
    members, ready = list(inputs.members), {}
    n_units, seconds = 0, 0.0
    for index, member in enumerate(members):
        if member.footprint is None:
            continue
        try:
            state = method.prepare(member.inputs)
        except InputError as error:
            members[index] = member._replace(error=error.with_traceback(None), inputs=None)
            continue
        total, step = method.work(state)
        block = max(1, min(int(step * _BLOCK_SECONDS), memory.largest_block(member.footprint)))
        ready[index] = Ready(member.inputs, state, total, block, n_units)
        n_units, seconds = ready[index].stop, seconds + total / step
    require_any([(each.outcome, each.subgroup, each.error) for each in members])
    work = Work(n_units, max(1, int(n_units / seconds)))
    return Prepared(inputs._replace(members=members), work, ready)


def work(prepared: Prepared) -> Work:
    """Count the units, and how many take about a second."""
    return prepared.work


def chunk(prepared: Prepared, start: int, stop: int) -> Part:
    """Compute units `start` to `stop`. Each array's name begins with its member's index."""
    inputs = prepared.inputs
    part: Part = {}
    if not prepared.ready:
        size = prepared.group
        for first in range(start, stop, size):
            for index, record in _run_whole(inputs, range(first, min(first + size, stop))).items():
                part |= records.under(index, record)
        return part
    method = load_method(inputs.spec.method)
    for index, ready in prepared.ready.items():
        first = max(start - ready.first, 0) * ready.block
        last = min((stop - ready.first) * ready.block, ready.total)
        if first >= last:
            continue
        try:
            own = method.chunk(ready.state, first, last)
        except InputError as error:
            own = {_REFUSED: records.refused(inputs.members[index], error)["document"]}
        part |= records.under(index, own)
    return part


def finish(prepared: Prepared, parts: Iterable[Part]) -> Conclusion:
    """Join the members' findings, adjust their p-values, and test whether subgroups differ."""
    pieces = (piece for part in parts for piece in records.by_member(part))
    written = _finished(prepared, pieces) if prepared.ready else map(itemgetter(1), pieces)
    return Conclusion(joined(prepared.inputs, map(records.decoded, written)), Details)


METHOD = Method(build, memory.footprint, prepare, work, chunk, finish)


def _finished(prepared: Prepared, pieces: Iterator[tuple[int, Part]]) -> Iterator[Part]:
    """Finish each of a few members from its own parts, and yield its record."""
    inputs, method = prepared.inputs, load_method(prepared.inputs.spec.method)
    groups = groupby(pieces, itemgetter(0))
    for index, member in enumerate(inputs.members):
        if member.error is not None:
            yield records.refused(member, member.error)
            continue
        ready, (_, own) = prepared.ready[index], next(groups)
        try:
            conclusion = method.finish(ready.state, _unless_refused(own))
            yield records.concluded(inputs, member, ready.inputs, conclusion)
        except InputError as error:
            yield records.refused(member, error)
    for _ in groups:
        pass


def _unless_refused(pieces: Iterable[tuple[int, Part]]) -> Iterator[Part]:
    """Yield a member's parts, and raise the error of the first chunk that had one."""
    for _, part in pieces:
        if (document := part.get(_REFUSED)) is not None:
            error = records.decoded({"document": document}).error
            assert error is not None
            raise error
        yield part


def _run_whole(family: Inputs, indices: range) -> dict[int, Part]:
    """Take some members through all the method's steps, and return their records.

    Each step is taken for all of them before the next, which keeps its code in the CPU's caches.
    """
    method, members = load_method(family.spec.method), family.members
    errors = {at: error for at in indices if (error := members[at].error) is not None}

    def each(step: Callable[[int], Value]) -> dict[int, Value]:
        """Take a step for each member that has no error so far."""
        done = {}
        for at in indices:
            try:
                if at not in errors:
                    done[at] = step(at)
            except InputError as error:
                errors[at] = error
        return done

    built = each(lambda at: family.inputs_of(members[at]))
    states = _prepared_together(method, built) or each(lambda at: method.prepare(built[at]))
    parts = each(lambda at: _all_parts(method, states[at], members[at]))
    conclusions = each(lambda at: method.finish(states[at], parts.pop(at)))
    found = each(lambda at: records.concluded(family, members[at], built[at], conclusions[at]))
    return found | {at: records.refused(members[at], error) for at, error in errors.items()}


def _prepared_together(method: Method[Any, Any, Any], built: dict[int, Any]) -> dict[int, Any]:
    """Prepare members with their fits in common calls of the solver.

    Return nothing if the method has no such step, or if one member's error stops it.
    """
    if method.prepare_many is not None and len(built) > 1:
        with suppress(InputError):
            return dict(zip(built, method.prepare_many(list(built.values())), strict=True))
    return {}


def _all_parts(method: Method[Any, Any, Any], state: Any, member: Member) -> list[Part]:
    """Compute all of a member's units. The service shares those of a long one among its workers."""
    assert member.footprint is not None
    total, step = method.work(state)
    size = min(step, member.footprint.most_units)

    def compute(span: slice) -> list[Part]:
        """Compute a span of the units, in chunks that fit in memory."""
        starts = range(span.start, span.stop, size)
        return [method.chunk(state, first, min(first + size, span.stop)) for first in starts]

    return [part for piece in in_pieces(compute, total, total / step) for part in piece]


def _seconds_per_member(inputs: Inputs) -> float:
    """Estimate a member's mean cost, from the method's own model of the largest that it prepares.

    The others are taken to cost less in proportion to their rows.
    """
    method = load_method(inputs.spec.method)
    members = [each for each in inputs.members if each.error is None]
    mean_rows = sum(map(inputs.n_rows, members)) / len(inputs.members)
    per_row = _ROW_SECONDS
    for member in sorted(members, key=inputs.n_rows, reverse=True)[:_MOST_TRIED]:
        try:
            total, step = method.work(method.prepare(inputs.inputs_of(member)))
        except InputError:
            continue
        n_rows = inputs.n_rows(member)
        first_fits = len(inputs.spec.quantiles) * seconds_per_fit(
            n_rows, _TYPICAL_TERMS, 0, warm=False
        )
        per_row += (first_fits + total / step) / n_rows
        break
    return _MEMBER_SECONDS + per_row * mean_rows
