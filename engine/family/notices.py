"""A family's warnings: its members' by name, and those about the adjustment."""

from collections.abc import Sequence

import numpy as np

from quantinfer.api_schemas.results import Member as MemberRecord
from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.base import ModelSpec
from quantinfer.engine.data.messages import count, listing
from quantinfer.engine.diagnostics import rules
from quantinfer.engine.family import tails
from quantinfer.engine.formula.arms import Coding
from quantinfer.engine.inference.multiple_testing import FROM_P_VALUES

# The members that a warning names, before it counts the rest.
NAMED = 4


def other_reference(member: MemberRecord, usual: Coding) -> list[Notice]:
    """Warn if a member's factors or arms are coded otherwise than most members'."""
    changed = [
        f"{name} is compared with {level}, and not with {usual.references[name]}"
        for name, level in member.references.items()
        if usual.references.get(name, level) != level
    ]
    if member.treated_arm != usual.treated_arm:
        changed.append(f"the treated arm is {member.treated_arm}, and not {usual.treated_arm}")
    if not changed:
        return []
    message = (
        f"In these rows {'; '.join(changed)} as in most members. Select the levels to compare "
        "with `where`, or name the reference: C(g, ref='b')."
    )
    return [Notice(code="other_reference", message=message)]


def skipped(members: Sequence[MemberRecord]) -> list[Notice]:
    """Warn of the members that cannot be estimated, with the reasons of the first few."""
    reasons = [f"For {each.name}: {each.error.message}" for each in members if each.error]
    if not reasons:
        return []
    more = " `family.members` has the other reasons." if len(reasons) > NAMED else ""
    message = (
        f"{len(reasons):,} of {count(len(members), 'member')} cannot be estimated, and the others "
        f"are adjusted without them. {' '.join(reasons[:NAMED])}{more}"
    )
    return [Notice(code="members_skipped", message=message)]


def of_members(members: Sequence[MemberRecord]) -> list[Notice]:
    """Give each of the members' codes once where the level holds, and once where it may not."""
    by_code: dict[tuple[str, bool], dict[str, Notice]] = {}
    for member in members:
        for notice in member.warnings:
            own = by_code.setdefault((notice.code, notice.level_holds), {})
            own.setdefault(member.name, notice)
    notices = []
    for found in by_code.values():
        (name, first), others = next(iter(found.items())), list(found)[1:]
        likewise = f" Likewise for {listing(others, NAMED)}." if others else ""
        message = f"For {name}: {first.message}{likewise}"
        notices.append(first.model_copy(update={"message": message}))
    return notices


def out_of_reach(spec: ModelSpec, tested: Sequence[MemberRecord]) -> list[Notice]:
    """Warn if tests that could reject alone cannot once they are adjusted."""
    if spec.multiple_testing == "romano_wolf" or not tested:
        return []
    floors = np.zeros(len(tested))
    for at, member in enumerate(tested):
        draws = member.details.get("draws")
        floors[at] = member.details.get("smallest_p_value") or (1 / (draws + 1) if draws else 0.0)
    smallest = FROM_P_VALUES[str(spec.multiple_testing)](floors).min()
    if floors.min() > spec.alpha or smallest <= spec.alpha:
        return []
    smallest_in_all = floors.min() * len(tested)
    remedy = "Test fewer members, or choose benjamini_hochberg."
    if not all(member.details.get("enumerated") for member in tested):
        remedy = f"Ask for over {np.ceil(smallest_in_all / spec.alpha):,.0f} times as many draws."
    message = (
        f"Adjusted for {count(len(tested), 'test')}, the smallest p-value that is possible is "
        f"{smallest:.3g}, so none can reject at {spec.alpha:g}. {remedy}"
    )
    return [Notice(code="level_unreachable", message=message)]


def far_in_the_tail(spec: ModelSpec, each_df: Sequence[float | None]) -> list[Notice]:
    """Warn if p-values from draws are adjusted as they are, where they are too small to be right.

    Romano-Wolf allows for that; see `tails`.
    """
    dfs = [df for df in each_df if df is not None]
    if spec.multiple_testing == "romano_wolf" or not dfs:
        return []
    if (
        tails.excess(spec.alpha / len(spec.quantiles), len(each_df), dfs)
        <= rules.FAMILY_TAIL_EXCESS
    ):
        return []
    remedy = " Set sampling to exponential for it." if spec.why_unshared else ""
    message = (
        f"A member has about {np.median(dfs) + 1:.0f} effective clusters, too few for p-values as "
        f"small as {count(len(each_df), 'test')} need, so the family can reject too often. "
        f"romano_wolf allows for that.{remedy}"
    )
    return [Notice(code="many_members", message=message)]
