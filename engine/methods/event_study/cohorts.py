"""Who adopts the policy when, which comparisons that allows, and how they make up each effect.

Callaway and Sant'Anna (2021). A cohort that adopts in period g is compared, in each period t,
with its own base period g - 1 and with the units that have the policy in neither.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.event_study import EventStudySpec
from quantinfer.engine.data import Labels
from quantinfer.engine.data.messages import count, listing, quote
from quantinfer.engine.formula import Design


class Cell(NamedTuple):
    """One cohort in one period. The last four fields are positions in `Panel.samples`.

    "Before" is the base period and "after" is `period`, even where that is the earlier one.
    """

    cohort: int  # the period in which it adopts
    period: int
    treated_before: int
    treated_after: int
    control_before: int
    control_after: int

    @property
    def event_time(self) -> int:
        """The number of periods since the cohort adopted."""
        return self.period - self.cohort

    @property
    def treated(self) -> tuple[int, int]:
        """The cohort's two samples."""
        return self.treated_before, self.treated_after

    @property
    def controls(self) -> tuple[int, int]:
        """The controls' two samples."""
        return self.control_before, self.control_after

    @property
    def samples(self) -> tuple[int, int, int, int]:
        """All four samples."""
        return *self.treated, *self.controls


class Effect(NamedTuple):
    """A mixture of cells: the overall effect, that at an `event_time`, or that on a `cohort`.

    A cell weighs by its cohort's size in the base period, times its entry in `fractions`.
    """

    cells: list[int]
    fractions: list[float]
    event_time: int | None = None
    cohort: int | None = None


class Panel(NamedTuple):
    """The comparisons of a design. `effects` are overall, by event time, and by cohort."""

    periods: Labels
    # By row: the period in which its unit adopts, or the number of periods if it never does.
    cohorts: np.ndarray
    # The rows of a cohort, or of a set of controls, in one period, by ascending outcome.
    samples: list[np.ndarray]
    cells: list[Cell]
    effects: list[Effect]

    @property
    def reported(self) -> list[Effect]:
        """The overall effect and those by event time."""
        return [effect for effect in self.effects if effect.cohort is None]


def adoption_dates(
    units: Labels, periods: Labels, on: np.ndarray, term: str
) -> tuple[np.ndarray, list[Notice]]:
    """Return the period in which each unit adopts the policy, and warnings.

    It is the number of periods for a unit that never does, and 0 for one that is never seen without
    the policy. Refuse a policy that varies within a unit's period, or that switches off.
    """
    n_units, never = len(units.names), len(periods.names)
    first_on, last_off = np.full(n_units, never), np.full(n_units, -1)
    np.minimum.at(first_on, units.codes[on], periods.codes[on])
    np.maximum.at(last_off, units.codes[~on], periods.codes[~on])
    if (faulty := np.flatnonzero(last_off >= first_on)).size:
        unit = int(faulty[0])
        untreated = periods.codes[~on & (units.codes == unit)]
        name, date = quote(units.names[unit]), periods.names[first_on[unit]]
        if (untreated == first_on[unit]).any():
            message = (
                f"In period {date}, {name} has rows with {quote(term)} and rows without. A policy "
                "covers a whole unit: name the units that adopt it in `group`, or use shorter "
                "periods in `time`."
            )
            raise InputError("policy_varies_within_period", message, "group")
        message = (
            f"{quote(term)} switches off in {count(faulty.size, 'unit')}: {name} has it in period "
            f"{date}, and not in {periods.names[untreated[untreated > first_on[unit]].min()]}. "
            "An event study needs a policy that stays on. Code it as 1 from each unit's first "
            "adoption on, or leave out those units or periods with `where`."
        )
        raise InputError("policy_switches_off", message, "formula")

    warnings = []
    if (always := np.flatnonzero(last_off < 0)).size:
        message = (
            f"Left out {count(always.size, 'unit')} with {quote(term)} in every period, since "
            f"nothing shows what it changed there: {listing([units.names[k] for k in always])}."
        )
        warnings.append(Notice(code="always_treated_dropped", message=message))
    dates, adopts = np.where(last_off < 0, 0, first_on), (last_off >= 0) & (first_on < never)
    if (unseen := np.flatnonzero(adopts & (first_on > last_off + 1))).size:
        known = np.r_[-1, np.unique(first_on[adopts & (first_on == last_off + 1)])]
        latest = known[known.searchsorted(first_on[unseen], "right") - 1]
        dates[unseen] = np.where(latest > last_off[unseen], latest, first_on[unseen])
        message = (
            f"The date of adoption is not seen for {count(unseen.size, 'unit')}, with no rows in "
            f"the period before the first with {quote(term)}: "
            f"{listing([units.names[k] for k in unseen])}. Each was put in the latest cohort that "
            "it can belong to."
        )
        warnings.append(Notice(code="adoption_date_assumed", message=message))
    return dates, warnings


def lay_out(
    spec: EventStudySpec, design: Design, periods: Labels, cohorts: np.ndarray, limits: Limits
) -> tuple[Panel, list[Notice]]:
    """List the cells that have rows and controls, and warn of the others. Refuse if none has."""
    never = len(periods.names)
    dates, codes = np.unique(cohorts, return_inverse=True)
    limits.enforce("max_cells", dates.size * never, "The cohorts and periods make {} cells", "time")
    windows = [_window(spec, date, never) for date in dates.tolist()]
    what = "The cohorts and periods make about {} comparisons"
    limits.enforce("max_comparisons", sum(map(len, windows)), what, "lags")
    blocks = codes * never + periods.codes
    sizes = np.bincount(blocks, minlength=dates.size * never).reshape(-1, never)

    # A sample is known by its period and by the positions of its cohorts in `dates`.
    samples: dict[tuple[int, tuple[int, ...]], int] = {}
    cells, empty, uncontrolled = [], [], []
    for own, date in enumerate(dates.tolist()):
        for period in (each for each in windows[own] if each != date - 1):
            present = (sizes[:, date - 1] > 0) & (sizes[:, period] > 0)
            last = never - 1 if spec.control_group == "never_treated" else max(date, period)
            controls = tuple(np.flatnonzero(present & (dates > last)).tolist())
            if not present[own]:
                empty.append((date, period))
            elif not controls:
                uncontrolled.append((date, period))
            else:
                keys = [(at, side) for side in ((own,), controls) for at in (date - 1, period)]
                found = (samples.setdefault(key, len(samples)) for key in keys)
                cells.append(Cell(date, period, *found))
    if not any(cell.event_time >= 0 for cell in cells):
        raise _nothing_to_compare(spec, bool(empty), bool(uncontrolled))

    total = sum(int(sizes[list(side), period].sum()) for period, side in samples)
    limits.enforce("max_cells", total, "The comparisons hold {} rows", "time")
    order = np.lexsort((design.y, periods.codes))
    by_period = np.split(order, np.cumsum(sizes.sum(axis=0))[:-1])
    rows = []
    for period, side in samples:
        chosen = np.zeros(dates.size, bool)
        chosen[list(side)] = True
        rows.append(by_period[period][chosen[codes[by_period[period]]]])
    panel = Panel(periods, cohorts, rows, cells, _effects(cells))
    return panel, _left_out(periods.names, empty, uncontrolled)


def _window(spec: EventStudySpec, date: int, never: int) -> range:
    """Return the periods within `leads` and `lags` of `date`, if a cohort adopts then."""
    if date in (0, never):
        return range(0)
    first = 0 if spec.leads is None else max(0, date - spec.leads)
    return range(first, never if spec.lags is None else min(never, date + spec.lags + 1))


def _effects(cells: list[Cell]) -> list[Effect]:
    """List the overall effect, in which a cohort's size is shared equally among its periods with
    the policy; then the effects by event time; then those by cohort.
    """
    after = [k for k, cell in enumerate(cells) if cell.event_time >= 0]
    lengths = Counter(cells[k].cohort for k in after)
    effects = [Effect(after, [1 / lengths[cells[k].cohort] for k in after])]
    for event_time in sorted({cell.event_time for cell in cells}):
        own = [k for k, cell in enumerate(cells) if cell.event_time == event_time]
        effects.append(Effect(own, [1.0] * len(own), event_time=event_time))
    for cohort in lengths:
        own = [k for k in after if cells[k].cohort == cohort]
        effects.append(Effect(own, [1.0] * len(own), cohort=cohort))
    return effects


def _nothing_to_compare(spec: EventStudySpec, empty: bool, uncontrolled: bool) -> InputError:
    """Make the error for a design with no cell after adoption."""
    if uncontrolled and spec.control_group == "never_treated":
        message = (
            "No unit that never adopts the policy is seen before and after the others do. Set "
            "`control_group` to not_yet_treated."
        )
        return InputError("no_controls", message, "control_group")
    if uncontrolled:
        message = (
            "No unit without the policy is seen both before and after the others adopt it, so "
            "there are no controls. Add units that adopt later or never."
        )
        return InputError("no_controls", message, "formula")
    if empty:
        message = (
            "No cohort has rows both in the period just before it adopts and in a later one. Use "
            "longer periods in `time`, or leave out with `where` the periods that adopters lack."
        )
        return InputError("empty_cells", message, "time")
    message = (
        "No unit is seen first without the policy and then with it. The formula's first term is "
        "1 only where the policy is in force, as in y ~ treated:post or y ~ I(year >= adopted)."
    )
    return InputError("no_adopters", message, "formula")


def _left_out(
    names: list[str], empty: list[tuple[int, int]], uncontrolled: list[tuple[int, int]]
) -> list[Notice]:
    """Warn of the (cohort, period) pairs that have no rows, and of those that have no controls."""
    warnings = []
    if empty:
        pairs = listing([f"{names[cohort]} in {names[period]}" for cohort, period in empty])
        message = (
            f"Left out {count(len(empty), 'comparison')} in which a cohort has no rows, in the "
            f"period itself or in the one before it adopts: the cohort of {pairs}. The effects "
            "are those of the other cohorts and periods. To choose these yourself, set `where`, "
            "`leads` or `lags`."
        )
        warnings.append(Notice(code="empty_cells", message=message))
    if uncontrolled:
        cohorts = listing([names[k] for k in sorted({cohort for cohort, _ in uncontrolled})])
        late = sorted({period for cohort, period in uncontrolled if period >= cohort})
        when = f"in {listing([names[k] for k in late])}" if late else "before adoption"
        message = (
            f"There are no controls {when}. That leaves out "
            f"{count(len(uncontrolled), 'comparison')}, of the cohorts of {cohorts}, and the "
            "effects are those of the other cohorts and periods. If those are what you want, "
            "leave out the periods with `where`."
        )
        warnings.append(Notice(code="periods_without_controls", message=message))
    return warnings
