"""A family's outcomes, the rows of its subgroups, and the clusters that they share."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.base import ModelSpec
from quantinfer.engine.data import Column, Table
from quantinfer.engine.data.messages import quote
from quantinfer.engine.formula import Sample
from quantinfer.engine.formula.expression import column_names, refuse
from quantinfer.engine.formula.outcomes import single_formulas
from quantinfer.engine.formula.roles import columns_read
from quantinfer.engine.formula.sample import Selection
from quantinfer.engine.formula.subgroups import subgroup_fields, subgroups_of
from quantinfer.engine.formula.terms import Formula, parse_formula
from quantinfer.engine.inference.shared_draws import SharedUnits

# With no clusters, this stands for the name of their dimension.
_ROWS = ""


class Places(NamedTuple):
    """Where each row's cluster finds its random numbers. See `SharedUnits`."""

    # For each dimension of clusters, by row of the table. A row with a frequency weight and no
    # cluster has as many places as it has copies, from this one on.
    of_row: dict[str, np.ndarray]
    n_common: int
    n_own: np.ndarray  # by subgroup

    def units(self, sample: Sample, subgroup: int) -> SharedUnits:
        """Return the places of a member's clusters, in the member's own order."""
        rows, places = sample.source_rows, []
        for name, labels in zip(sample.dimension_names, sample.dimensions, strict=True):
            # Of two nested dimensions the family keeps one. In a subgroup the other may equal it.
            of_row = self.of_row.get(name, next(iter(self.of_row.values())))
            places.append(np.empty(len(labels.names), np.intp))
            places[-1][labels.codes] = of_row[rows]
        if not places:
            positions = np.arange(rows.size)
            firsts = np.where(np.diff(rows, prepend=-1) != 0, positions, 0)
            places.append(self.of_row[_ROWS][rows] + positions - np.maximum.accumulate(firsts))
        n_own = int(self.n_own[subgroup])
        return SharedUnits(np.concatenate(places), self.n_common, n_own, subgroup)


class Layout(NamedTuple):
    """What all the members of a family have in common."""

    formulas: dict[str, str]  # by the outcome's name
    subgroups: dict[str | None, np.ndarray]  # ascending rows of the table; None names all of them
    places: Places
    n_obs: int
    n_clusters: int | None
    warnings: list[Notice]

    @property
    def overlap(self) -> bool:
        """Whether any cluster has rows in two subgroups."""
        return len(self.subgroups) > 1 and self.places.n_common > 0

    def rows_of(self, table: Table, subgroup: str | None) -> Table:
        """Return the table as one subgroup's members see it."""
        return table.within(self.subgroups[subgroup], self.places.of_row.get(_ROWS))


class ColumnsInUse(Mapping[str, Column]):
    """A table's columns, which remember those that are looked up."""

    def __init__(self, columns: Mapping[str, Column]) -> None:
        self._columns, self._names = columns, set[str]()

    def __getitem__(self, name: str) -> Column:
        self._names.add(name)
        return self._columns[name]

    def __contains__(self, name: object) -> bool:
        return name in self._columns

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def used(self) -> dict[str, Column]:
        """Return those that were looked up, in the table's order."""
        return {name: self._columns[name] for name in self._columns if name in self._names}


def lay_out(spec: ModelSpec, table: Table, limits: Limits) -> tuple[Layout, Sample]:
    """Find a family's outcomes, subgroups and rows. A fault here refuses the whole job."""
    assert spec.formula is not None
    texts = single_formulas(spec.formula, limits)
    parsed = [parse_formula(text, table, limits) for text in texts]
    names = [formula.outcome.name for formula in parsed]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        refuse("formula", f"The outcome {quote(twice)} is listed twice. List each once.")
    sample = _rows_in_use(spec, parsed, table, limits)
    subgroups: dict[str | None, np.ndarray] = {None: np.arange(sample.source_rows.size)}
    if spec.subgroups is not None:
        subgroups = dict(subgroups_of(spec.subgroups, sample))
    what = "The outcomes and subgroups make {} members"
    limits.enforce("max_members", len(names) * len(subgroups), what, "subgroups")
    rows = {name: np.unique(sample.source_rows[own]) for name, own in subgroups.items()}
    places = _places(sample, list(rows.values()), table.n_rows)
    formulas = dict(zip(names, texts, strict=True))
    n_obs = sample.source_rows.size
    return Layout(formulas, rows, places, n_obs, sample.n_clusters, sample.warnings), sample


def narrowed(layout: Layout, sample: Sample, used: np.ndarray) -> Layout:
    """Count and number only the rows of the table that are `used` by some member, so that rows
    which all of them drop change no draw.
    """
    sample = sample.take(used[sample.source_rows])
    places = _places(sample, list(layout.subgroups.values()), used.size)
    n_obs = sample.source_rows.size
    return layout._replace(places=places, n_obs=n_obs, n_clusters=sample.n_clusters)


def _rows_in_use(spec: ModelSpec, parsed: list[Formula], table: Table, limits: Limits) -> Sample:
    """Select the rows that have a subgroup, a cluster and a weight, whichever outcomes they lack.

    Without clusters, a row's place in their order decides its draws, so every column has a say.
    """
    selection = Selection(spec, table, limits)
    for formula in parsed:
        for name in formula.columns:
            selection.use(name, "formula")
    for field, text in (spec.label_columns | spec.number_columns).items():
        for name in columns_read(text, field, table):
            selection.use(name, field)
    selection.add_roles(subgroup_fields(spec.subgroups), {}, None)
    selection.drop_incomplete()
    # Any key that seldom ties spares the sort a look at all the columns.
    leading = selection.rows
    if spec.cluster is None:
        column = selection.use(next(iter(column_names(parsed[0].outcome.node))), "formula")
        leading = column.sort_key(selection.rows)
    finite = np.isfinite(leading)
    least = leading[finite].min() if finite.any() else 0.0
    return selection.sample(selection.canonical_order(np.where(finite, leading, least) * 1.0))


def _places(sample: Sample, subgroups: list[np.ndarray], n_rows: int) -> Places:
    """Number the clusters that are in several subgroups, and then each subgroup's own.

    `subgroups` hold rows of the table. If there is one, all its clusters count as common.
    """
    dimensions = {
        name: labels.codes
        for name, labels in zip(sample.dimension_names, sample.dimensions, strict=True)
    } or {_ROWS: np.arange(sample.source_rows.size)}
    common, of_table = len(subgroups), np.empty(n_rows, np.intp)
    for subgroup, rows in enumerate(subgroups):
        of_table[rows] = subgroup if len(subgroups) > 1 else common
    of_sample, each_owners = of_table[sample.source_rows], []
    for codes in dimensions.values():
        owners = np.empty(codes.max() + 1, np.intp)
        owners[codes] = of_sample
        owners[codes[owners[codes] != of_sample]] = common
        each_owners.append(owners)
    owners = np.concatenate(each_owners)
    counts = np.bincount(owners, minlength=common + 1)
    places = np.empty(owners.size, np.intp)
    places[np.argsort(owners, kind="stable")] = np.arange(owners.size)
    places -= (counts.cumsum() - counts)[owners]
    places[owners != common] += counts[common]

    of_row, before = {}, 0
    rows, first_copies = np.unique(sample.source_rows, return_index=True)
    for name, codes in dimensions.items():
        of_row[name] = np.full(n_rows, -1)
        of_row[name][rows] = places[before + codes[first_copies]]
        before += codes.max() + 1
    return Places(of_row, int(counts[common]), counts[:common])
