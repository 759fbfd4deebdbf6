"""The sufficient statistics of a study, whose size does not grow with its replications.

Tallies of disjoint replications can be joined in any order and grouping with the same outcome.
That is how workers fold their chunks, and how `merge` makes one study of several.
"""

import io
import json
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from quantinfer.engine.jobs.protocol import Part
from quantinfer.engine.simulation.recording import (
    KEYS,
    VALUES,
    Key,
    Plan,
    Records,
    Rows,
    read_records,
)

# What is averaged over the replications for each kind of row, and the highest power that is summed:
# 0 for the count alone, 1 for a mean, 2 for its standard error too.
MEASURES = {
    "test": {"reject": 1},
    "estimate": {"truth": 1, "estimate": 1, "error": 2, "std_error": 1, "covered": 1, "width": 2},
    "band": {"covered": 1, "width": 2},
    "warning": {"occurred": 0},
    "failure": {"occurred": 0},
}
N_SUMS = max(sum(power + 1 for power in powers.values()) for powers in MEASURES.values())
# A p-value is counted at the least of these that is no smaller. They have two digits from 0.001
# up, so rejection rates at the usual levels are exact. Those below serve to correct the size of
# a test that rejects far too often.
P_VALUE_LEVELS = np.array(
    [float(f"{digit}e{power}") for power in range(-16, -3) for digit in range(1, 10)]
    + [float(f"{digits}e{power}") for power in range(-4, -1) for digits in range(10, 100)]
    + [1.0]
)
# Each round of `_precise_sums` takes 53 bits of the terms, less the log of their number.
_ROUNDS = 4
# The bands of all of a method's terms together are listed after those of each.
_LAST = 2**31


class FirstMessage(NamedTuple):
    replication: int
    cell: int
    text: str


class Tally(NamedTuple):
    """An entry is one key in one cell. Keys and entries are sorted, so equal tallies look alike."""

    plan: Plan
    done: np.ndarray  # the replications of each cell
    keys: list[Key]  # the kind of row, and then its key in the records
    # For each entry: its key and cell, and the replication and position at which it first came.
    entries: np.ndarray
    # (entries, N_SUMS, 2): the sums of the powers of its measures, and what rounding each left.
    sums: np.ndarray
    # Of each method's first test: an entry, a position in P_VALUE_LEVELS, and a count above zero.
    p_values: np.ndarray
    messages: dict[Key, FirstMessage]

    def moments(self, entry: int) -> dict[str, list[float]]:
        """Return the count, the sum and the sum of squares of each measure, as far as kept."""
        sums = iter(self.sums[entry, :, 0].tolist())
        powers = MEASURES[self.keys[self.entries[entry, 0]][0]]
        return {name: [next(sums) for _ in range(power + 1)] for name, power in powers.items()}

    def histogram(self, entry: int) -> np.ndarray:
        """Return the number of p-values at each of `P_VALUE_LEVELS`."""
        first, last = np.searchsorted(self.p_values[:, 0], [entry, entry + 1])
        _, level, count = self.p_values[first:last].T
        return np.bincount(level, count, P_VALUE_LEVELS.size)

    def in_order(self, kind: str) -> list[tuple[int, int, Key]]:
        """List a kind's entries with their cells and keys: by cell, method and first appearance."""
        first: dict[int, tuple[int, ...]] = {}
        listed = []
        for entry, (key, cell, replication, position) in enumerate(self.entries.tolist()):
            if self.keys[key][0] == kind:
                place = (self.keys[key][1], replication, cell, position)
                first[key] = min(first.get(key, place), place)
                listed.append((entry, cell, key))
        listed.sort(key=lambda row: (row[1], first[row[2]]))
        return [(entry, cell, self.keys[key][1:]) for entry, cell, key in listed]


def tally_parts(parts: Iterable[Part], plan: Plan) -> Tally:
    """Tally any mix of chunks' parts and folded parts, holding only a few at a time."""
    waiting: list[Tally] = []
    for part in parts:
        if "tally" in part:
            waiting.append(_from_part(part))
        else:
            waiting.append(_from_records(read_records(part, plan)))
        # A join costs as much as all its entries, so it waits until there are as many new as old.
        sizes = [len(tally.entries) for tally in waiting]
        if sizes[1:] and sum(sizes[1:]) >= sizes[0]:
            waiting = [join(waiting)]
    return join(waiting or [_empty(plan)])


def join(tallies: Sequence[Tally]) -> Tally:
    """Add tallies that number their cells alike."""
    keys = sorted({key for tally in tallies for key in tally.keys}, key=json.dumps)
    position = {key: index for index, key in enumerate(keys)}
    entries, p_values, offset = [], [], 0
    messages: dict[Key, FirstMessage] = {}
    for tally in tallies:
        renamed = np.array([position[key] for key in tally.keys], np.int64)
        entries.append(np.column_stack([renamed[tally.entries[:, 0]], tally.entries[:, 1:]]))
        p_values.append(tally.p_values + np.array([offset, 0, 0]))
        offset += len(tally.entries)
        for key, message in tally.messages.items():
            messages[key] = min(messages.get(key, message), message)
    done = np.sum([tally.done for tally in tallies], axis=0)
    sums = np.concatenate([tally.sums for tally in tallies])
    messages = dict(sorted(messages.items()))
    stacked = np.concatenate(entries), sums, np.concatenate(p_values)
    return _grouped(Tally(tallies[0].plan, done, keys, *stacked, messages))


def to_part(tally: Tally) -> Part:
    """Compress a tally into one array. Most of its numbers are zeros or small counts."""
    header = {"plan": tally.plan, "keys": tally.keys, "messages": list(tally.messages.items())}
    file = io.BytesIO()
    np.savez_compressed(
        file,
        header=np.frombuffer(json.dumps(header).encode(), np.uint8),
        done=tally.done,
        entries=np.asfortranarray(tally.entries),
        sums=np.asfortranarray(tally.sums),
        p_values=np.asfortranarray(tally.p_values),
    )
    return {"tally": np.frombuffer(file.getvalue(), np.uint8)}


def _from_part(part: Part) -> Tally:
    """Read a tally back from a folded part."""
    with np.load(io.BytesIO(part["tally"].tobytes()), allow_pickle=False) as arrays:
        header = json.loads(arrays["header"].tobytes())
        return Tally(
            Plan(*header["plan"]),
            arrays["done"],
            [tuple(key) for key in header["keys"]],
            arrays["entries"],
            arrays["sums"],
            arrays["p_values"],
            {tuple(key): FirstMessage(*message) for key, message in header["messages"]},
        )


def _empty(plan: Plan) -> Tally:
    """Return the tally of no replications."""
    entries, p_values = np.empty((0, 4), np.int64), np.empty((0, 3), np.int64)
    done = np.zeros(len(plan.parameters), np.int64)
    return Tally(plan, done, [], entries, np.empty((0, N_SUMS, 2)), p_values, {})


def _from_records(records: Records) -> Tally:
    """Sum replications' records into a tally: counts, sums and squares, by cell and key."""
    done = np.bincount(records.places[:, 1], minlength=len(records.plan.parameters))
    tallies = [_empty(records.plan)._replace(done=done)]
    for kind, rows, position in _measures(records):
        if not rows.unit.size:
            continue
        replication, cell = records.places[rows.unit].T
        tally = _empty(records.plan)._replace(
            keys=[(kind, *key) for key in rows.keys],
            entries=np.column_stack([rows.key, cell, replication, position]),
            sums=_powers(rows.values, MEASURES[kind].values()),
        )
        if kind == "test":
            tally = tally._replace(p_values=_primary_p_values(records.rows["test"]))
        if kind in ("warning", "failure"):
            for key, row in zip(tally.keys, np.unique(rows.key, return_index=True)[1], strict=True):
                place = int(replication[row]), int(cell[row])
                tally.messages[key] = FirstMessage(*place, records.messages[key])
        tally = _grouped(tally)
        unused = N_SUMS - tally.sums.shape[1]
        tallies.append(tally._replace(sums=np.pad(tally.sums, ((0, 0), (0, unused), (0, 0)))))
    return join(tallies)


def _measures(records: Records) -> list[tuple[str, Rows, np.ndarray]]:
    """Return each kind's rows with the values in `MEASURES`, and their places in their results."""
    tests, estimates = records.rows["test"], records.rows["estimate"]
    reject = tests.values[:, [VALUES["test"].index("reject")]]
    position = _positions(estimates)
    measured = [
        ("test", tests._replace(values=reject), _positions(tests)),
        ("estimate", _pointwise_measures(estimates), position),
        *(("band", rows, places) for rows, places in _band_measures(estimates, position)),
    ]
    for kind in ("warning", "failure"):
        rows = records.rows[kind]
        occurred = np.ones((rows.unit.size, 1))
        measured.append((kind, rows._replace(values=occurred), _positions(rows)))
    return measured


def _methods(rows: Rows) -> np.ndarray:
    """Return the method that each row is of."""
    return np.array([key[0] for key in rows.keys], np.int64)[rows.key]


def _positions(rows: Rows) -> np.ndarray:
    """Number the rows of each method in each unit from zero."""
    starts = _run_starts(rows.unit, _methods(rows))
    return np.arange(rows.unit.size) - starts.repeat(np.diff(starts, append=rows.unit.size))


def _run_starts(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return where each run of equal pairs begins, in two columns of numbers from zero up."""
    return np.flatnonzero(np.diff(first, prepend=-1) | np.diff(second, prepend=-1))


def _primary_p_values(tests: Rows) -> np.ndarray:
    """Return (row, bin of its p-value, 1) for each row that is a method's first test."""
    field = 1 + KEYS["test"].index("primary")
    row = np.flatnonzero(np.array([key[field] for key in tests.keys])[tests.key])
    p_values = tests.values[row, VALUES["test"].index("p_value")]
    level = np.searchsorted(P_VALUE_LEVELS[:-1], p_values)
    return np.column_stack([row, level, np.ones_like(row)])


def _covered(truth: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return 1 where an interval holds the truth, 0 where not, and NaN without either.

    One end alone is a one-sided interval.
    """
    unknown = np.isnan(truth) | (np.isnan(lower) & np.isnan(upper))
    return np.where(unknown, np.nan, ~((truth < lower) | (truth > upper)))


def _pointwise_measures(rows: Rows) -> Rows:
    """Turn estimates into what is summed: truth, estimate, error, standard error, cover
    and width.
    """
    truth, estimate, std_error, lower, upper, _, _ = rows.values.T
    measures = [truth, estimate, estimate - truth, std_error]
    width = upper - lower
    measures += [_covered(truth, lower, upper), np.where(np.isinf(width), np.nan, width)]
    return rows._replace(values=np.column_stack(measures))


def _band_measures(rows: Rows, position: np.ndarray) -> list[tuple[Rows, np.ndarray]]:
    """Return whether each replication's band holds the whole curve, and the band's mean width.

    First for each term. Then, with None as the term, for all the bands of a result with several.
    """
    banded = ~np.isnan(rows.values[:, -2:]).all(axis=1)
    if not banded.any():
        return []
    rows = Rows(rows.keys, rows.unit[banded], rows.key[banded], rows.values[banded])
    terms, first = _bands(rows, [key[:2] for key in rows.keys])
    together, _ = _bands(rows, [(key[0], None) for key in rows.keys])
    stride = int(_methods(rows).max()) + 1
    results, n_terms = np.unique(terms.unit * stride + _methods(terms), return_counts=True)
    several = np.isin(together.unit * stride + _methods(together), results[n_terms > 1])
    together = Rows(together.keys, *(column[several] for column in together[1:]))
    return [(terms, position[banded][first]), (together, np.full(several.sum(), _LAST))]


def _bands(rows: Rows, band_of_key: list[Key]) -> tuple[Rows, np.ndarray]:
    """Return a row for each band in each unit, and the first of the rows that make it up."""
    keys = list(dict.fromkeys(band_of_key))
    band = np.array([keys.index(key) for key in band_of_key])[rows.key]
    groups, first, group = np.unique(
        rows.unit * len(keys) + band, return_index=True, return_inverse=True
    )
    truth, lower, upper = rows.values[:, [0, -2, -1]].T
    misses = np.bincount(group, 1 - _covered(truth, lower, upper))
    width = np.bincount(group, upper - lower) / np.bincount(group)
    covered = np.where(np.isnan(misses), np.nan, misses == 0)
    return Rows(keys, *np.divmod(groups, len(keys)), np.column_stack([covered, width])), first


def _powers(values: np.ndarray, highest: Iterable[int]) -> np.ndarray:
    """Return the powers of each column from 0 up, as (rows, sums, 1). NaN adds to no sum."""
    with np.errstate(over="ignore"):
        columns = [
            np.where(np.isnan(column), 0.0, column**power)
            for column, top in zip(values.T, highest, strict=True)
            for power in range(top + 1)
        ]
    return np.column_stack(columns)[..., None]


def _grouped(tally: Tally) -> Tally:
    """Sort the entries, and add up those of the same key and cell."""
    if not len(tally.entries):
        return tally
    order = np.lexsort(tally.entries.T[::-1])
    entries = tally.entries[order]
    starts = _run_starts(entries[:, 0], entries[:, 1])
    group = np.empty_like(order)
    group[order] = np.arange(starts.size).repeat(np.diff(starts, append=order.size))
    entry, level, count = tally.p_values.T
    bins, index = np.unique(group[entry] * P_VALUE_LEVELS.size + level, return_inverse=True)
    counts = np.bincount(index, count, bins.size).astype(np.int64)
    used, key = np.unique(entries[starts, 0], return_inverse=True)
    return tally._replace(
        keys=[tally.keys[index] for index in used],
        entries=np.column_stack([key, entries[starts, 1:]]),
        sums=_precise_sums(tally.sums[order], starts),
        p_values=np.column_stack([*np.divmod(bins, P_VALUE_LEVELS.size), counts]),
    )


def _precise_sums(terms: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Sum (rows, sums, k) terms over k and over runs of rows, to twice the precision of a float.

    Returns (runs, sums, 2): each sum rounded, and the remainder. So the rounded sum does not depend
    on the order of the terms. Adding and subtracting a large power of two cuts from every term its
    leading bits, on a grid so coarse that they add up without error; the rest wait for a later
    round.
    """
    sizes = np.diff(starts, append=len(terms))
    headroom = int(sizes.max() * terms.shape[-1] + 1).bit_length()
    high, low = np.zeros((2, starts.size, terms.shape[1]))
    terms = np.ascontiguousarray(np.moveaxis(terms, -1, 0))
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(_ROUNDS):
            largest = np.maximum.reduceat(np.abs(terms).max(axis=0), starts)
            if not largest.any():
                break
            pivot = np.ldexp(1.0, np.frexp(largest)[1] + headroom).repeat(sizes, axis=0)
            leading = (pivot + terms) - pivot
            terms = terms - leading
            high, error = _two_sum(high, np.add.reduceat(leading.sum(axis=0), starts))
            low += error
        return np.stack(_two_sum(high, low), axis=-1)


def _two_sum(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a + b rounded, and the exact error of that rounding."""
    total = a + b
    from_b = total - a
    return total, (a - (total - from_b)) + (b - from_b)
