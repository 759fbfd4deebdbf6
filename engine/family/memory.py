"""The memory model of a family, from those of its members."""

import math

from quantinfer.engine.family.inputs import Inputs, Member
from quantinfer.engine.jobs.footprint import PART_COPIES, Footprint, Need

# A chunk may always hold this many blocks of a member's own units.
_BLOCKS = 64
# A result as JSON takes at most this share of its memory.
_STORED_SHARE = 0.3
# A member's warnings and the small parts of its details, such as a histogram.
_MEMBER_BYTES = 30_000
# Small members are run side by side: up to so many, within so many bytes.
_GROUP, _GROUP_BYTES = 16, 2**25
_REMEDY = "Split the outcomes or the subgroups among several jobs"


def largest_block(own: Footprint) -> int:
    """Return the most of a member's own units that may count as one unit of the family."""
    return max(1, min(own.units, own.most_units // _BLOCKS)) if own.per_unit else own.most_units


def group_size(inputs: Inputs) -> int:
    """Count the members, of many, that are run side by side."""
    largest = max(_whole_bytes(each.footprint) for each in inputs.members if each.footprint)
    return max(1, min(_GROUP, int(_GROUP_BYTES / largest)))


def _whole_bytes(own: Footprint) -> float:
    """Return the peak of a member that is run whole, and so holds all its parts."""
    return own.peak + own.checkpoints.size


def _held(own: Footprint, held_for: str) -> float:
    """Add up the bytes that a member holds for its whole job, for a step, or for its result."""
    return sum(need.size for need in own.memory if need.held_for == held_for)


def footprint(inputs: Inputs) -> Footprint:
    """Model a family's memory and checkpoints: its members', and the joint result's."""
    spec, layout = inputs.spec, inputs.layout
    members = [each for each in inputs.members if each.footprint is not None]
    own = [each.footprint for each in members if each.footprint is not None]
    n_draws = 0 if spec.why_unshared else spec.n_draws or 0
    compared = [_compared_bytes(inputs, each, n_draws) for each in members]
    results = [_MEMBER_BYTES + _held(each, "result") for each in own]
    by_outcome = max(compared) * len(layout.subgroups)
    places = 8 * (layout.n_obs + sum(each.size for each in layout.places.of_row.values()))
    needs = [
        # Laying the family out sorts its rows.
        Need(2 * (inputs.held_bytes + places) + 160 * layout.n_obs, "formula", _REMEDY),
        Need(sum(results), "formula", _REMEDY),
        Need(16 * n_draws * len(members) + 6 * by_outcome, "draws", "Ask for fewer draws"),
    ]
    if inputs.is_prepared_first:
        needs.append(Need(sum(_held(each, "job") for each in own), "formula", _REMEDY))
        needs.append(max(max(each.memory)._replace(size=_held(each, "step")) for each in own))
        stored = sum(each.checkpoints.size for each in own)
        per_unit = max(each.per_unit * largest_block(each) for each in own)
        # No chunk holds more than all the members' units.
        n_units = math.ceil(sum(each.units * each.per_unit for each in own) / (per_unit or 1))
        return Footprint(needs, Need(stored, "formula", _REMEDY), n_units, per_unit)
    largest = max(own, key=_whole_bytes)
    others = (group_size(inputs) - 1) * max(
        _held(each, "job") + each.checkpoints.size for each in own
    )
    needs.append(max(largest.memory)._replace(size=_whole_bytes(largest) + others))
    records = [_STORED_SHARE * a + b + 8 * n_draws for a, b in zip(results, compared, strict=True)]
    checkpoints = Need(sum(records), "formula", _REMEDY)
    return Footprint(needs, checkpoints, len(inputs.members), PART_COPIES * max(records))


def _compared_bytes(inputs: Inputs, member: Member, n_draws: int) -> float:
    """Return the bytes of the draws or scores that compare a member with other subgroups."""
    if len(inputs.layout.subgroups) == 1:
        return 0
    n_scores = member.n_clusters if inputs.layout.overlap and not n_draws else 0
    return 8 * (n_draws + n_scores) * (len(inputs.spec.quantiles) * member.n_tested + 1)
