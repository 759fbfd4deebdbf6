"""The inputs of `event_study`."""

from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.event_study import EventStudySpec
from quantinfer.engine.data import Labels, Table
from quantinfer.engine.data.messages import quote
from quantinfer.engine.formula import Design, build_design
from quantinfer.engine.formula.arms import Coding
from quantinfer.engine.formula.dimensions import is_nested
from quantinfer.engine.inference.measures import Summaries, summaries_of
from quantinfer.engine.inference.resampling_schemes import Scheme
from quantinfer.engine.methods.event_study import assumptions
from quantinfer.engine.methods.event_study.cohorts import Panel, adoption_dates, lay_out
from quantinfer.engine.methods.event_study.resampling import Precision, cohort_scheme, precision

# Outcomes that differ by less than this share of their range differ by rounding error.
_ROUNDING = 1e-10


class Inputs(NamedTuple):
    """An `event_study` job, checked against its data."""

    spec: EventStudySpec
    design: Design
    target: int
    panel: Panel
    summaries: Summaries
    scheme: Scheme
    scheme_units: np.ndarray  # each row's place among the factors that the scheme draws
    precision: Precision
    controls: list[str]
    x: np.ndarray  # (n, p): an intercept and the controls
    # For each cell, the row in the base period of each of its treated rows. None if they do not
    # pair up, or if there is no use for that. A cohort whose rows do needs no regression.
    partners: list[np.ndarray] | None
    # The outcome is tied, and changes-in-changes gives two counterfactuals that bound the true one.
    bounded: bool
    outside: np.ndarray  # (cells, 2): the shares of treated outcomes below and above the controls'
    warnings: list[Notice]

    @property
    def coding(self) -> Coding:
        """Which rows have the policy, and the factors' reference levels."""
        return self.design.coding(self.target)

    @property
    def term(self) -> str:
        """The policy's name."""
        return self.design.terms[self.target]

    @property
    def resolution(self) -> float:
        """The least difference between outcomes that is not rounding error."""
        return _ROUNDING * float(np.ptp(self.design.y))

    @property
    def paired(self) -> bool:
        """Whether each treated row has a partner in the base period."""
        return self.partners is not None

    @property
    def fitted_samples(self) -> list[int]:
        """The samples in which quantile regressions are run."""
        if not self.controls:
            return []
        used = (cell.controls if self.paired else cell.samples for cell in self.panel.cells)
        return sorted({sample for samples in used for sample in samples})


def build(spec: EventStudySpec, table: Table | None, limits: Limits) -> Inputs:
    """Check an `event_study` spec against its data, and lay out its comparisons."""
    if spec.time is None:
        raise InputError("invalid_spec", "event_study needs `time`, the column of periods.", "time")
    if spec.cluster is None and spec.group is None:
        message = (
            "event_study needs `cluster`, the column of the units that adopt the policy; or, if "
            "the rows are independent, `group`."
        )
        raise InputError("invalid_spec", message, "cluster")
    design = build_design(spec, table, limits)
    assert table is not None
    target = design.target_index(spec.target)
    units = design.labels.get("group") or design.clusters
    assert units is not None
    periods = table.data[table.resolve(spec.time, "time")].labels(design.source_rows)
    _require_no_other_effects(design, units, periods)
    on, term = _policy(design, target), design.terms[target]
    if np.ptp(design.y) == 0:
        message = (
            f"The outcome is {design.y[0]:g} in every row in use, so there is nothing to compare. "
            "Check the formula and `where`."
        )
        raise InputError("constant_outcome", message, "formula")
    dates, of_dates = adoption_dates(units, periods, on, term)
    panel, of_cells = lay_out(spec, design, periods, dates[units.codes], limits)
    scheme, drawn = cohort_scheme(design, panel)
    known = precision(design, panel, scheme.strata, drawn)

    columns = [j for j in range(design.n_reported) if design.terms[j] not in (term, "Intercept")]
    controls = [design.terms[j] for j in columns]
    x = np.column_stack([np.ones(design.y.size), design.x[:, columns]])
    changes = spec.estimator == "changes_in_changes"
    partners = _partners(design, panel, x, [drawn, units.codes]) if controls and changes else None
    tied = assumptions.is_tied(design, panel)
    bounded = tied and changes and not controls
    of_controls = assumptions.check_controls(design, panel, x, controls, partners is not None)
    outside = assumptions.outside_range(design, panel, x)
    warnings = design.warnings + of_dates + of_cells + of_controls
    warnings += assumptions.check_range(spec, design, panel, outside, known)
    warnings += assumptions.check_ties(design, tied, bounded)
    warnings += assumptions.check_resampling(spec, design, units, panel, known)
    summaries = summaries_of(design, spec.quantiles, spec.measures)
    warnings += assumptions.check_tails(design, on, summaries, known)
    return Inputs(
        spec,
        design,
        target,
        panel,
        summaries,
        scheme,
        drawn,
        known,
        controls,
        x,
        partners,
        bounded,
        outside,
        warnings,
    )


def _policy(design: Design, target: int) -> np.ndarray:
    """Mark the rows that have the policy. Refuse a term that is not a single dummy."""
    values = design.x[:, target]
    on = values == values.max()
    several = any(target in own and len(own) > 1 for _, own in design.factors)
    if several or not (on | (values == values.min())).all():
        message = (
            f"{quote(design.terms[target])} is not a policy, which is 1 from a unit's adoption on "
            "and 0 otherwise. event_study makes the event times itself: write y ~ policy, or "
            "y ~ I(year >= adopted)."
        )
        raise InputError("not_a_policy", message, "formula")
    return on


def _require_no_other_effects(design: Design, units: Labels, periods: Labels) -> None:
    """Refuse fixed effects, but for those of units and periods, which the comparisons remove."""
    for codes in design.effects:
        if not is_nested(units.codes, codes) and not is_nested(periods.codes, codes):
            message = (
                "event_study allows for the effects of its units and periods, and for no other "
                "fixed effects. Remove what follows |, or write a factor as a control: + C(x)."
            )
            raise InputError("invalid_spec", message, "formula")


def _partners(
    design: Design, panel: Panel, x: np.ndarray, ids: list[np.ndarray]
) -> list[np.ndarray] | None:
    """Pair each cell's treated rows with those of the base period that have the same `ids`.

    That is possible in a balanced panel, and where a unit's several rows have the same controls
    and weights in both periods. Otherwise return None.
    """
    keys = np.column_stack([*ids, x, *([] if design.weights is None else [design.weights])])
    found = []
    for cell in panel.cells:
        before, after = (panel.samples[sample] for sample in cell.treated)
        before, order = before[np.lexsort(keys[before].T[::-1])], np.lexsort(keys[after].T[::-1])
        earlier, later = keys[before], keys[after[order]]
        if np.diff(later[:, : len(ids)], axis=0).any(axis=1).all():
            earlier, later = earlier[:, : len(ids)], later[:, : len(ids)]
        if not np.array_equal(earlier, later):
            return None
        found.append(before[np.argsort(order)])
    return found
