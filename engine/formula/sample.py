"""The rows that a job uses, with their clusters, weights and treatment."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.base import ModelSpec
from quantinfer.api_schemas.specs.estimators import CENSORING_FIELDS
from quantinfer.engine.data.column import Column, Labels
from quantinfer.engine.data.messages import count, listing, quote, row_name
from quantinfer.engine.data.readers.missing import MISSING
from quantinfer.engine.data.table import Table
from quantinfer.engine.formula.dimensions import arranged, dimension_names
from quantinfer.engine.formula.evaluation import Constants, Scope
from quantinfer.engine.formula.expression import Call, Name, Node, column_names
from quantinfer.engine.formula.ordering import sorted_positions
from quantinfer.engine.formula.parser import parse_condition
from quantinfer.engine.formula.roles import (
    expression,
    is_expression,
    label_column,
    label_parts,
    similar_labels,
    treated_rows,
    treatment_column,
)

# Among words these are read as values, since each can be one.
_GAPS = {"-", "--", "?", "..", "na", "n.a.", "none", "missing", "unknown"}
_SECOND = "second cluster"


@dataclass(frozen=True, eq=False)
class Sample:
    """Complete rows in canonical order: by cluster, then by content.

    Of two dimensions of clusters, `clusters` is the one with fewer, and `labels` holds the other.
    """

    source_rows: np.ndarray
    clusters: Labels | None
    weights: np.ndarray | None
    labels: dict[str, Labels]
    numbers: dict[str, np.ndarray]
    treated: np.ndarray | None
    treated_arm: str | None  # the rows that count as treated, such as "arm = drug"
    warnings: list[Notice]
    dimension_names: list[str]

    @property
    def dimensions(self) -> list[Labels]:
        """The cluster labels of each dimension: none, one or two."""
        return list(filter(None, [self.clusters, self.labels.get(_SECOND)]))

    @property
    def two_way(self) -> dict[str, int] | None:
        """The number of clusters in each dimension, if there are two."""
        counts = [len(each.names) for each in self.dimensions]
        return dict(zip(self.dimension_names, counts, strict=True)) if counts[1:] else None

    @property
    def cluster_codes(self) -> np.ndarray | None:
        """Each row's cluster as 0, 1, ..., or None without clusters."""
        return None if self.clusters is None else self.clusters.codes

    @property
    def n_clusters(self) -> int | None:
        return None if self.clusters is None else len(self.clusters.names)

    def take(self, rows: np.ndarray | slice) -> Self:
        """Keep some rows. Labels that no longer occur are dropped and the rest renumbered."""
        return replace(
            self,
            source_rows=self.source_rows[rows],
            clusters=self.clusters and self.clusters.take(rows),
            weights=None if self.weights is None else self.weights[rows],
            labels={field: labels.take(rows) for field, labels in self.labels.items()},
            numbers={field: values[rows] for field, values in self.numbers.items()},
            treated=None if self.treated is None else self.treated[rows],
        )


def select_rows(
    spec: ModelSpec,
    table: Table | None,
    limits: Limits,
    *,
    labels: Mapping[str, str] | None = None,
    numbers: Mapping[str, str] | None = None,
    treatment: str | None = None,
) -> Sample:
    """Select, complete and sort rows as `build_design` does, for a job that has no formula."""
    selection = Selection(spec, table, limits)
    selection.add_roles(labels, numbers, treatment)
    selection.drop_incomplete()
    return selection.sample(selection.canonical_order())


class Selection:
    """Rows on their way to a sample. Positions count within the rows that `where` selects."""

    def __init__(self, spec: ModelSpec, table: Table | None, limits: Limits) -> None:
        if table is None:
            message = f"{spec.method} needs data. Give a dataset or inline data."
            raise InputError("no_data", message, "dataset")
        self.spec, self.table, self.limits = spec, table, limits
        self.warnings = list(table.file_warnings)
        self.rows = np.arange(table.n_rows) if table.rows is None else table.rows
        self.constants: Constants = {}
        self.rows = self._where()
        self.keep = np.ones(len(self.rows), dtype=bool)
        # The columns in use, in the order in which they break ties between rows.
        self._used: dict[str, Column] = {}
        self._required: dict[str, np.ndarray] = {}
        self._computed: dict[str, np.ndarray] = {}
        self._labels: dict[str, str] = {}
        self._numbers: dict[str, np.ndarray] = {}
        self._treatment: tuple[str, Column] | None = None
        self._dimensions: list[str] = []
        self._clusters: Labels | None = None
        # How many rows each stands for, with frequency weights.
        self._counts: np.ndarray | None = None

    def warn(self, code: str, message: str) -> None:
        """Record a warning, unless the same is there already."""
        if (notice := Notice(code=code, message=message)) not in self.warnings:
            self.warnings.append(notice)

    def scope(self, field: str) -> Scope:
        """Return what evaluates the expressions of a spec's `field` on the selected rows."""
        return Scope(self.table, self.rows, field, self.constants)

    def use(self, name: str, field: str) -> Column:
        """Note that the job reads a column, or for `cluster` an expression such as a:b."""
        if field == "cluster" and is_expression(name, self.table):
            if name not in self._used:
                parts = label_parts(name, field, self.limits)
                self._used[name] = label_column(parts, self.scope(field))
                self._warn_of_columns_in(Call(":", tuple(parts)), field)
            return self._used[name]
        name = self.table.resolve(name, field)
        self._used[name] = self.table.data[name]
        return self._used[name]

    def require(self, name: str, column: Column) -> None:
        """Mark the rows where a column is missing, for `drop_incomplete`."""
        self._required[name] = column.missing_in(self.rows)

    def require_finite(self, name: str, values: np.ndarray, sources: Iterable[str]) -> None:
        """Mark the rows where values computed from `sources` are not finite, for
        `drop_incomplete`.
        """
        finite = np.isfinite(values)
        if np.count_nonzero(finite) == len(finite):
            return
        self._computed[name] = bad = ~finite
        for source in sources:
            gaps = bad & self.use(source, "formula").missing_in(self.rows)
            self._required[source] = gaps | self._required.get(source, False)

    def add_roles(
        self,
        labels: Mapping[str, str] | None,
        numbers: Mapping[str, str] | None,
        treatment: str | None,
    ) -> None:
        """Read the clusters, the weights and the further columns, by default the spec's own."""
        labels = self.spec.label_columns if labels is None else labels
        numbers = self.spec.number_columns if numbers is None else numbers
        treatment = self.spec.treatment_column if treatment is None else treatment
        self._labels = dict(labels)
        self._dimensions = dimension_names(self.spec, self.table, self.limits)
        for field, name in [*labels.items(), *(("cluster", name) for name in self._dimensions)]:
            column = self.use(name, field)
            self.require(name, column)
            self.warn_of_similar_labels(name, column)
        weights = {} if self.spec.weights is None else {"weights": self.spec.weights}
        for field, name in {**numbers, **weights}.items():
            node = self._number_node(name, field)
            for source in column_names(node):
                self.use(source, field)
            self._numbers[field] = self.scope(field).numbers(node)
            self.require_finite(name, self._numbers[field], column_names(node))
        if treatment is not None:
            column = treatment_column(treatment, self.scope("treatment"), self.limits)
            if is_expression(treatment, self.table):
                node = expression(treatment, "treatment", self.limits)
                self._warn_of_columns_in(node, "treatment")
            self._treatment = treatment, column
            self._used[treatment] = column
            self.require(treatment, column)

    def _number_node(self, text: str, field: str) -> Node:
        """Read a field of numbers. Weights may be computed, and a censoring point be log(4000)."""
        if field not in ("weights", *CENSORING_FIELDS) or not is_expression(text, self.table):
            return Name(text)
        if field == "weights":
            return expression(text, field, self.limits)
        self.limits.enforce(
            "max_formula_length", len(text), f"`{field}` has {{}} characters", field
        )
        return parse_condition(text, field)

    def drop_incomplete(self) -> None:
        """Drop, with warnings, rows with missing or undefined values or zero weight;
        check weights.
        """
        self._drop(self._required, "missing_rows_dropped", "a missing value")
        self._drop(
            self._computed,
            "non_finite_rows_dropped",
            "an infinite or undefined value such as the log of zero",
            " The results describe the other rows only.",
        )
        weights = self._numbers.get("weights")
        if weights is not None:
            negative = np.flatnonzero(self.keep & (weights < 0))
            if len(negative):
                message = (
                    f"Weights cannot be negative, and {row_name(self.rows[negative[0]])} has "
                    f"{weights[negative[0]]:g} ({count(len(negative), 'row')} in all). Correct "
                    "them, or leave those rows out with `where`."
                )
                raise InputError("negative_weights", message, "weights")
            zeros = {str(self.spec.weights): weights == 0}
            self._drop(zeros, "zero_weight_rows_dropped", "a weight of zero")
            if self.spec.weight_type == "frequency":
                self._counts = self._frequencies(np.where(self.keep, weights, 0))

    def _frequencies(self, weights: np.ndarray) -> np.ndarray:
        """Return frequency weights as counts, refusing fractions and a total above the limit."""
        if (broken := np.flatnonzero(weights % 1)).size:
            message = (
                f"Frequency weights count rows, and {row_name(self.rows[broken[0]])} has "
                f"{weights[broken[0]]:g}. Give whole numbers, or set weight_type to sampling."
            )
            raise InputError("invalid_weights", message, "weights")
        what = "The frequency weights stand for {} rows"
        self.limits.enforce("max_rows", int(weights.sum()), what, "weights")
        return weights.astype(np.intp)

    def drop_singletons(self, sets: Mapping[str, np.ndarray]) -> None:
        """Drop rows that are alone in a level of a fixed effect, until none is.

        Such a row is fitted exactly whatever the slopes are, so it says nothing about them.
        `sets` holds each effect's codes on the rows kept so far.
        """
        lonely = {name: np.zeros(len(self.keep), dtype=bool) for name in sets}
        alive, codes = self.keep.nonzero()[0], dict(sets)
        before = -1
        while len(alive) != before:
            before = len(alive)
            for name in sets:
                counts = None if self._counts is None else self._counts[alive]
                if (single := np.bincount(codes[name], counts) == 1).any():
                    alone = single[codes[name]]
                    lonely[name][alive[alone]] = True
                    alive = alive[~alone]
                    codes = {other: values[~alone] for other, values in codes.items()}
        reason = "a singleton fixed effect"
        end = " A singleton is alone in its level, and cannot inform a slope."
        self._drop(lonely, "singleton_rows_dropped", reason, end)

    def _drop(
        self, faults: Mapping[str, np.ndarray], code: str, reason: str, end: str = ""
    ) -> None:
        """Drop the rows that `faults` marks by column, and warn with the count for each."""
        hits = {name: rows & self.keep for name, rows in faults.items() if np.count_nonzero(rows)}
        counts = [f"{quote(name)}: {rows.sum():,}" for name, rows in hits.items() if rows.any()]
        if not counts:
            return
        dropped = np.logical_or.reduce(list(hits.values()))
        detail = f"{reason} ({', '.join(counts[:10])}{', ...' if len(counts) > 10 else ''})"
        self.keep &= ~dropped
        if not self.keep.any():
            raise InputError("no_rows", f"No rows are left: each of the last has {detail}.")
        total = count(len(self.rows), "row")
        self.warn(code, f"Dropped {dropped.sum():,} of {total}, each for {detail}.{end}")

    def canonical_order(self, outcome: np.ndarray | None = None) -> np.ndarray:
        """The positions of the kept rows, by cluster, then the outcome, then the columns in use.

        Only comparisons decide it, so no shift or positive rescaling of a column changes it.
        A row with a frequency weight is repeated.
        """
        kept = None if np.count_nonzero(self.keep) == len(self.keep) else self.keep.nonzero()[0]
        rows = self.rows if kept is None else self._source_rows(kept)
        found = {name: self.use(name, "cluster").labels(rows) for name in self._dimensions}
        found, notices = arranged(found)
        self._dimensions, self._clusters = list(found), next(iter(found.values()), None)
        self.warnings += notices
        order = sorted_positions(
            len(rows),
            self._clusters,
            outcome if kept is None or outcome is None else outcome[kept],
            lambda ties: self._sort_keys(rows[ties]),
        )
        positions = order if kept is None else kept[order]
        if self._counts is None:
            return positions
        if self._clusters:
            self._clusters = self._clusters.take(order.repeat(self._counts[positions]))
        return positions.repeat(self._counts[positions])

    def _sort_keys(self, rows: np.ndarray) -> list[np.ndarray]:
        """Return what orders some of the table's rows that tie on cluster and outcome."""
        keys = [column.sort_key(rows) for column in self._used.values()]
        if self.table.tie_breaker is not None:
            keys.append(self.table.tie_breaker[rows])
        return keys

    def sample(self, order: np.ndarray) -> Sample:
        """Build the sample, with its clusters, weights and treatment, from `canonical_order`'s
        rows.
        """
        rows, clusters = self._source_rows(order), self._clusters
        if clusters:
            sizes = np.bincount(clusters.codes)
            clusters = Labels(np.arange(len(sizes)).repeat(sizes), clusters.names)
        labels = {field: self.use(name, field).labels(rows) for field, name in self._labels.items()}
        if len(self._dimensions) > 1:
            labels[_SECOND] = self.use(self._dimensions[1], "cluster").labels(rows)
        if clusters and len(clusters.names) < 2:
            message = (
                f"All rows in use belong to one cluster, {quote(clusters.names[0])}. Inference "
                "across clusters needs at least two: check `cluster` and `where`."
            )
            raise InputError("single_cluster", message, "cluster")
        numbers = {field: values[order] for field, values in self._numbers.items()}
        weights = numbers.pop("weights") if self.spec.weights is not None else None
        weights = weights if self._counts is None else None
        ways = filter(None, [clusters, labels.get(_SECOND)])
        ids = [name for way in ways for name in way.names if name not in MISSING]
        if doubtful := [name for name in ids if name.lower() in _GAPS]:
            self.warn(
                "label_may_mean_missing",
                f"The rows whose id is {listing(doubtful)} were taken as a cluster. If that marks "
                "a missing id, name it in the reading option `missing`.",
            )
        treated, arm = None, None
        if self._treatment:
            text, column = self._treatment
            treated, label = treated_rows(text, column, rows, self.warnings)
            arm = text if is_expression(text, self.table) else f"{text} = {label}"
        for column in self._used.values():
            if column.notice:
                self.warn(column.notice.code, column.notice.message)
        return Sample(
            rows,
            clusters,
            weights,
            labels,
            numbers,
            treated,
            arm,
            self.warnings,
            self._dimensions,
        )

    def warn_of_similar_labels(self, name: str, column: Column) -> None:
        """Warn of two labels that may be one, spelt in two ways."""
        if notice := similar_labels(name, column, self.rows):
            self.warn(notice.code, notice.message)

    def _warn_of_columns_in(self, condition: Node, field: str) -> None:
        """Pass on the warnings about each column that an expression reads."""
        for name in dict.fromkeys(column_names(condition)):
            column = self.table.data[self.table.resolve(name, field)]
            self.warn_of_similar_labels(name, column)
            if column.notice:
                self.warn(column.notice.code, column.notice.message)

    def _source_rows(self, positions: np.ndarray) -> np.ndarray:
        """Turn positions among the selected rows into rows of the table."""
        return positions if len(self.rows) == self.table.n_rows else self.rows[positions]

    def _where(self) -> np.ndarray:
        """Return the table's rows that meet `where`, and warn of those for which it is unknown."""
        rows, text = self.rows, self.spec.where
        if text is None or not text.strip():
            return rows
        self.limits.enforce("max_formula_length", len(text), "`where` has {} characters", "where")
        node = parse_condition(text, "where")
        holds = Scope(self.table, rows, "where").condition(node)
        chosen = rows[holds == 1]
        if not chosen.size:
            raise InputError("no_rows", f"No row meets the condition {quote(text)}.", "where")
        self._warn_of_columns_in(node, "where")
        unknown = int(np.count_nonzero(np.isnan(holds)))
        if unknown:
            self.warn(
                "filter_rows_dropped",
                f"Left out {count(unknown, 'row')} for which `where` cannot be decided, because "
                f"of a missing value among {listing(list(dict.fromkeys(column_names(node))))}.",
            )
        return chosen
