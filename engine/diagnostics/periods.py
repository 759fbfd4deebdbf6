"""Which column holds a panel's periods, when the spec does not name one in `time`."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from quantinfer.engine.data import Labels, Table
from quantinfer.engine.diagnostics import rules
from quantinfer.engine.formula import Design
from quantinfer.engine.formula.expression import column_names

_PERIOD_NAME = re.compile(
    r"(?i)(.*[_. ])?(year|yr|period|wave|round|quarter|month|week|day|date|time|t)"
)


class Sharing(NamedTuple):
    """How widely units must share some labels, on average, for those to be periods."""

    units_per_period: float
    share_of_units: float = 0.0
    periods_per_unit: float = 1.0


OF_POLICY = Sharing(rules.UNITS_PER_POLICY_PERIOD, share_of_units=rules.SHARE_PER_POLICY_PERIOD)
OF_PANEL = Sharing(rules.UNITS_PER_PANEL_PERIOD, periods_per_unit=rules.PERIODS_PER_PANEL_UNIT)


def can_be_periods(labels: np.ndarray, units: np.ndarray, sharing: Sharing) -> bool:
    """Return whether units have several of these labels each, and share them with other units.

    Years pass. A duration or an id does not, since units do not share its values.
    """
    n_units, n_periods = int(units.max()) + 1, int(labels.max()) + 1
    cells = np.unique(units.astype(np.int64) * n_periods + labels).size
    return (
        cells > n_units
        and cells >= n_units * sharing.periods_per_unit
        and cells >= n_periods * max(sharing.units_per_period, n_units * sharing.share_of_units)
    )


def period_columns(
    names: Iterable[str],
    design: Design,
    table: Table,
    units: Sequence[np.ndarray],
    sharing: Sharing,
) -> Iterator[tuple[str, Labels]]:
    """Yield those of the named columns that can be the periods of any of the sets of `units`."""
    rows = design.source_rows
    for name in names:
        column = table.data[table.resolve(name, "formula")]
        periods = column.labels(rows)
        if any(can_be_periods(periods.codes, codes, sharing) for codes in units):
            yield name, periods


def panel_periods(design: Design, table: Table) -> str | None:
    """Return the one column of dates, or named as periods are, that the fixed effects' units share.

    Among several, one that the formula holds is chosen. Otherwise there is no answer.
    """
    outcome = {
        table.resolve(n, "formula") for n in column_names(design.recipe.formula.outcome.node)
    }
    dated = [
        name
        for name, column in table.data.items()
        if name not in outcome
        and column.levels is None
        and (column.type == "date" or _PERIOD_NAME.fullmatch(name))
        and not column.missing[design.source_rows].any()
    ]
    found = [name for name, _ in period_columns(dated, design, table, design.effects, OF_PANEL)]
    found = [name for name in found if name in design.recipe.columns] or found
    return found[0] if len(found) == 1 else None
