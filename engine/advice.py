"""Which method suits a design. It never looks at the outcome's values, and imports no JAX."""

import math
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
from pydantic import ValidationError

from quantinfer.api_schemas.advice import Advice, AdviceRequest, ClusterSizes, MethodAdvice
from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.faults import first_fault
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.api_schemas.specs.base import ModelSpec
from quantinfer.api_schemas.specs.few_clusters import FewClustersSpec
from quantinfer.api_schemas.specs.wild_bootstrap import WildBootstrapSpec
from quantinfer.engine.data import Table
from quantinfer.engine.data.messages import count
from quantinfer.engine.formula import Design, Sample, build_design, select_rows
from quantinfer.engine.formula.collinearity import redundant_columns
from quantinfer.engine.inference.clustering import (
    ENOUGH_IN_EFFECT,
    MANY_CLUSTERS,
    MANY_ON_EACH_SIDE,
)
from quantinfer.engine.jobs import job

# A rule of thumb: a cluster is large enough to be fitted alone with this many rows a coefficient.
_ROWS_PER_COEFFICIENT = 10
# Beyond this many clusters, only variation in the target is checked, and not each design's rank.
_MOST_RANKED = 2000
_BOOTSTRAP_P = 1 / (WildBootstrapSpec.model_fields["draws"].default + 1)
_ARRANGEMENTS = FewClustersSpec.model_fields["draws"].default


class _Layout(NamedTuple):
    """What the choice of a method depends on. Arrays have an entry per cluster."""

    target: str
    sizes: np.ndarray
    effective: float
    varies: np.ndarray
    identified: np.ndarray
    treated: np.ndarray | None  # None unless the target has two values
    treatment: str | None  # the column that marks treated clusters, if the target is one
    n_coefficients: int
    has_own_effects: bool  # every fixed effect lies within one cluster

    @property
    def sides(self) -> tuple[int, int] | None:
        if self.treated is None:
            return None
        return int(self.treated.sum()), int((~self.treated).sum())


def parse_request(fields: Mapping[str, Any]) -> AdviceRequest:
    try:
        return AdviceRequest.model_validate(fields)
    except ValidationError as error:
        raise first_fault(error, "invalid_spec") from None


def advise(table: Table | None, request: AdviceRequest, limits: Limits) -> Advice:
    fields = request.model_dump(exclude={"data"}, exclude_defaults=True)
    spec = ModelSpec(
        method="advice", **request.model_dump(exclude={"data", "alternative"}, exclude_none=True)
    )
    sample: Sample
    if request.formula is None:
        target = str(request.target)
        sample = select_rows(spec, table, limits, labels={"target": target})
        values = sample.labels["target"].codes
        if not values.any():
            message = f"{target} has one value in the rows in use, so it can have no effect."
            raise InputError("unidentified_target", message, "target")
    else:
        sample = build_design(spec, table, limits)
        index = sample.target_index(request.target)
        target, values = sample.terms[index], sample.x[:, index]

    assert table is not None
    layout = None if sample.clusters is None else _layout(table, sample, target, values)
    methods = _for_rows() if layout is None else _for_clusters(layout, request)
    methods = [_tried(method, fields, table, limits) for method in methods]
    methods.sort(key=lambda method: not method.suits)
    recommended = methods[0].method if methods[0].suits else None
    n_treated, n_control = (layout and layout.sides) or (None, None)
    return Advice(
        summary=_summary(layout, recommended),
        recommended=recommended,
        target=target,
        n_obs=values.size,
        n_clusters=None if layout is None else layout.sizes.size,
        cluster_sizes=None if layout is None else _sizes(layout),
        identified=None if layout is None else _identification(layout),
        n_identified=None if layout is None else int(layout.identified.sum()),
        n_treated=n_treated,
        n_control=n_control,
        methods=methods,
        warnings=sample.warnings,
    )


def _layout(table: Table, sample: Sample, target: str, values: np.ndarray) -> _Layout:
    assert sample.clusters is not None
    codes = sample.clusters.codes
    sizes = np.bincount(codes)
    starts = np.cumsum(sizes) - sizes
    highest = np.maximum.reduceat(values, starts)
    varies = highest > np.minimum.reduceat(values, starts)
    two_valued = bool(((values == values.min()) | (values == values.max())).all())
    identified, n_coefficients, has_own_effects = varies.copy(), 2, False
    if isinstance(sample, Design):
        n_coefficients = sample.n_reported + (sample.groups is not None)
        if sample.groups is not None:
            pairs = np.unique(sample.groups.astype(np.int64) * sizes.size + codes)
            has_own_effects = pairs.size == sample.groups.max() + 1
        if varies.sum() <= _MOST_RANKED:
            for cluster in np.flatnonzero(varies):
                rows = slice(starts[cluster], starts[cluster] + sizes[cluster])
                identified[cluster] = _identified(sample, rows, sample.terms.index(target))
    totals = np.bincount(codes, sample.weights)
    return _Layout(
        target,
        sizes,
        float(1 / np.sum((totals / totals.sum()) ** 2)),
        varies,
        identified,
        highest == values.max() if two_valued else None,
        _column_of(target, table) if two_valued and not varies.any() else None,
        n_coefficients,
        has_own_effects,
    )


def _identified(design: Design, rows: slice, target: int) -> bool:
    """Whether the target is no combination of the other columns on these rows."""
    groups = design.groups
    if groups is not None:
        groups = np.unique(groups[rows], return_inverse=True)[1]
    others = [j for j, term in enumerate(design.terms) if j != target and term != "Intercept"]
    return target not in redundant_columns(design.x[rows], [*others, target], groups, True)


def _column_of(term: str, table: Table) -> str | None:
    """Find the column behind a term such as d, arm[T.b] or C(arm)[T.b]."""
    factor = term.rpartition("[")[0]
    names = (term, factor, factor.removeprefix("C(").removesuffix(")"))
    return next((found for name in names for found in table.matches(name.strip("`"))), None)


def _for_rows() -> list[MethodAdvice]:
    reason = "With no cluster column, rows are taken as independent, which is all that it needs."
    return _bootstraps(True, reason)


def _for_clusters(layout: _Layout, request: AdviceRequest) -> list[MethodAdvice]:
    """List the methods in order of preference."""
    many = _bootstraps(*_are_many(layout))
    if layout.identified.any():
        reason = f"It is for a treatment of whole clusters, and {layout.target} varies within them."
        crk, placebo = _crk_within(layout, request), _unsuited("placebo", reason)
    else:
        crk, placebo = _between(layout, request)
    if layout.has_own_effects:
        return [crk, *many, placebo]
    return [many[0], crk, placebo, many[1]]


def _are_many(layout: _Layout) -> tuple[bool, str]:
    n_clusters, target = layout.sizes.size, layout.target
    if n_clusters < MANY_CLUSTERS:
        return False, (
            f"With {n_clusters} clusters, fewer than {MANY_CLUSTERS}, it rejects true hypotheses "
            "too often."
        )
    if layout.effective < ENOUGH_IN_EFFECT:
        return False, (
            f"The {n_clusters:,} clusters are so unequal that they count as about "
            f"{layout.effective:.0f}, which is too few."
        )
    if layout.treated is not None:
        n_low = int((layout.varies | ~layout.treated).sum())
        if (fewest := min(int(layout.treated.sum()), n_low)) < MANY_ON_EACH_SIDE:
            return False, (
                f"One value of {target} occurs in only {count(fewest, 'cluster')}, so it can "
                "reject true hypotheses far too often."
            )
    reason = f"{n_clusters:,} clusters are enough, and it gives standard errors and uniform bands."
    if layout.has_own_effects:
        reason += " Its theory does not cover a fixed effect per cluster, so each needs many rows."
    return True, reason


def _bootstraps(suits: bool, reason: str) -> list[MethodAdvice]:
    also = "It needs what wild_bootstrap needs, and also tests for a location-scale shift."
    return [
        MethodAdvice(method=method, suits=suits, reason=why, smallest_p_value=_BOOTSTRAP_P, spec={})
        for method, why in (("wild_bootstrap", reason), ("subsampling", also if suits else reason))
    ]


def _crk_within(layout: _Layout, request: AdviceRequest) -> MethodAdvice:
    usable = int(layout.identified.sum())
    left_out = layout.sizes.size - usable
    reason = f"It fits each of {count(usable, 'cluster')} alone, however few and unlike they are."
    if left_out:
        reason += f" It leaves out {left_out:,} that cannot estimate the effect."
    spec = {"drop_unidentified": True} if left_out else {}
    advice = _randomised("crk", 2**usable, 1, reason, spec, request)
    return _unless_small(advice, layout, layout.sizes[layout.identified])


def _between(layout: _Layout, request: AdviceRequest) -> tuple[MethodAdvice, MethodAdvice]:
    if layout.sides is None or (layout.treatment is None and not layout.varies.any()):
        reason = "It needs a column with two values, which marks treated and control clusters."
        return _unsuited("crk", reason), _unsuited("placebo", reason)
    if layout.treatment is None:
        reason = (
            f"{layout.target} varies within clusters only together with the controls. If this is "
            "a difference in differences, it applies once you name the treated clusters with "
            "`treatment` and give {}."
        )
        return (
            _unsuited("crk", reason.format("a panel's `unit` and `time`")),
            _unsuited("placebo", reason.format("the later periods as `post`")),
        )
    n_treated, n_control = layout.sides
    spec: dict[str, Any] = {"treatment": layout.treatment, "target": None}
    sides = f"{n_treated:,} treated with {n_control:,} control clusters"
    reason = (
        f"It compares {sides} at all quantiles together, and assumes that any two would be alike "
        "but for the treatment."
    )
    # Averaging p-values over the ways to match clusters costs a factor of two.
    crk = _randomised("crk", 2 ** min(layout.sides), 2, reason, spec, request)
    reason = f"It compares {sides}, here at the median, and needs the fewest clusters."
    arrangements = math.comb(n_treated + n_control, min(layout.sides))
    placebo = _randomised("placebo", arrangements, 1, reason, spec | {"quantiles": [0.5]}, request)
    if placebo.suits and min(layout.sides) < 2:
        reason = "With one cluster on a side, it is valid only if all clusters are equally precise."
        placebo = placebo.model_copy(update={"suits": False, "reason": reason})
    return _unless_small(crk, layout, layout.sizes), _unless_small(placebo, layout, layout.sizes)


def _randomised(
    method: str,
    arrangements: int,
    factor: int,
    reason: str,
    spec: dict[str, Any],
    request: AdviceRequest,
) -> MethodAdvice:
    two_sided = request.alternative == "two_sided"
    # When arrangements are sampled, the observed one is added to them.
    compared = arrangements if arrangements <= _ARRANGEMENTS else _ARRANGEMENTS + 1
    smallest = min(1.0, factor * (1 + two_sided) / compared)
    suits = smallest <= request.alpha
    if not suits:
        reason = f"With so few clusters it cannot reject at the level {request.alpha:g}."
        if two_sided and factor / compared <= request.alpha:
            reason += " A one-sided test could, if the direction was fixed in advance."
    return MethodAdvice(
        method=method, suits=suits, reason=reason, smallest_p_value=smallest, spec=spec
    )


def _unless_small(advice: MethodAdvice, layout: _Layout, sizes: np.ndarray) -> MethodAdvice:
    typical = float(np.median(sizes))
    if not advice.suits or typical >= _ROWS_PER_COEFFICIENT * layout.n_coefficients:
        return advice
    reason = (
        f"It needs large clusters, and a typical one has {typical:g} rows for "
        f"{count(layout.n_coefficients, 'coefficient')}."
    )
    return advice.model_copy(update={"suits": False, "reason": reason})


def _unsuited(method: str, reason: str) -> MethodAdvice:
    return MethodAdvice(method=method, suits=False, reason=reason)


def _tried(
    advice: MethodAdvice, fields: dict[str, Any], table: Table, limits: Limits
) -> MethodAdvice:
    """Complete the spec, and withdraw the advice if the method itself would refuse that spec."""
    if not advice.suits or advice.spec is None or "formula" not in fields:
        return advice.model_copy(update={"spec": None})
    merged = {"method": advice.method} | fields | advice.spec
    spec = {name: value for name, value in merged.items() if value is not None}
    try:
        job.check(parse_spec(spec), table, limits)
    except InputError as error:
        return _unsuited(advice.method, error.message)
    return advice.model_copy(update={"spec": spec})


def _identification(layout: _Layout) -> Literal["within", "between", "mixed"]:
    if layout.identified.all():
        return "within"
    return "mixed" if layout.identified.any() else "between"


def _sizes(layout: _Layout) -> ClusterSizes:
    sizes = layout.sizes
    return ClusterSizes(
        smallest=int(sizes.min()),
        median=float(np.median(sizes)),
        largest=int(sizes.max()),
        largest_share=float(sizes.max() / sizes.sum()),
        effective_clusters=layout.effective,
    )


def _summary(layout: _Layout | None, recommended: str | None) -> str:
    choice = f"use {recommended}" if recommended else "no method here is reliable as it stands"
    if layout is None:
        return f"No cluster column was given, so rows are taken as independent: {choice}."
    clusters = count(layout.sizes.size, "cluster")
    place = {
        "within": f"within each of the {clusters}",
        "mixed": f"within {layout.identified.sum():,} of the {clusters}",
        "between": f"only between the {clusters}",
    }[_identification(layout)]
    return f"The effect of {layout.target} is identified {place}: {choice}."
