"""Placebo assignment: a researcher's own data, with a treatment drawn at random."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.base import ModelSpec
from quantinfer.api_schemas.specs.processes import PlaceboAssignment
from quantinfer.api_schemas.specs.simulation import StudyMethod
from quantinfer.engine.data import Column, Table
from quantinfer.engine.data.column import renumber
from quantinfer.engine.data.messages import quote
from quantinfer.engine.formula import select_rows
from quantinfer.engine.formula.evaluation import Scope
from quantinfer.engine.formula.expression import Name, column_names
from quantinfer.engine.formula.parser import parse_condition
from quantinfer.engine.formula.terms import parse_formula
from quantinfer.engine.formula.tokens import tokenize
from quantinfer.engine.simulation.sampler import RandomSampler

# Ratios of sizes at which it matters who is treated: of the arms' typical clusters, or of any two.
_UNLIKE_ARMS, _UNLIKE_CLUSTERS = 1.5, 5


def treated_counts(sizes: np.ndarray, share: float | np.ndarray) -> np.ndarray:
    """Round the share of each block down, but leave a unit on each side where there are two."""
    counts = np.floor(sizes * share + 1e-9).astype(np.intp)
    return np.minimum(np.maximum(counts, 1), np.maximum(sizes - 1, 0))


def assign(rng: np.random.Generator, blocks: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Mark `counts[b]` of the units of each block b, with every such choice equally likely."""
    order = np.lexsort((rng.random(blocks.size), blocks))
    ranked = blocks[order]
    chosen = np.empty(blocks.size, dtype=bool)
    chosen[order] = np.arange(blocks.size) - np.searchsorted(ranked, ranked) < counts[ranked]
    return chosen


class Placebo(RandomSampler):
    """The rows in use are in canonical order, so a draw does not depend on the file's order."""

    warnings: list[Notice]

    def __init__(
        self,
        process: PlaceboAssignment,
        table: Table | None,
        limits: Limits,
        methods: Iterable[StudyMethod] = (),
    ) -> None:
        self.process = process
        with _fields_of_the_process():
            self._select(table, limits, methods)
            self._plan(limits)
        self.warnings = [*self.warnings, *self._redrawing_notices()]

    def with_effect(self, effect: float) -> Self:
        """Return the same process with another effect, which shares this one's data."""
        other = copy(self)
        other.process = self.process.model_copy(update={"effect": effect})
        return other

    @property
    def max_rows(self) -> int:
        return self._table.n_rows

    def draw(self, rng: np.random.Generator) -> Table:
        """Assign a placebo treatment at random within blocks, and add its effect to the outcome."""
        process, units = self.process, self._units
        kept = np.ones(self._eligible.size, dtype=bool)
        if process.sampled is not None:
            kept = rng.permutation(kept.size) < process.sampled
        candidates = np.flatnonzero(self._eligible & kept)
        blocks = self._blocks[candidates]
        treated = np.zeros(kept.size)
        treated[candidates] = assign(rng, blocks, self._counts(np.bincount(blocks)))
        dose = treated[units] * self._post
        columns = {
            self.outcome: Column("number", self._outcomes + process.effect * dose),
            process.treatment: Column("number", treated[units]),
        }
        table = self._table.with_columns(columns)
        return table if kept.all() else _take(table, kept[units])

    def coefficients(self, quantile: float | None, estimator: str | None) -> dict[str, float]:
        """Return the true effect, under the name of the treatment or of its interaction with
        `post`.
        """
        name, effect = self.process.treatment, self.process.effect
        post = self.process.post
        if post is None:
            return {name: effect}
        interaction = {f"{name}:{post}": effect, f"{post}:{name}": effect}
        return interaction | ({name: effect} if estimator == "difference_in_differences" else {})

    def _select(self, table: Table | None, limits: Limits, methods: Iterable[StudyMethod]) -> None:
        """Keep the complete rows in use, in canonical order, with their units and blocks."""
        process = self.process
        spec = ModelSpec(method=process.name, cluster=process.cluster, where=process.where)
        labels = {} if process.block is None else {"block": process.block}
        numbers = {"outcome": process.outcome} | ({"post": process.post} if process.post else {})
        sample = select_rows(spec, table, limits, labels=labels, numbers=numbers)
        assert table is not None
        self.outcome, self.warnings = table.resolve(process.outcome, "outcome"), sample.warnings
        order = np.arange(sample.source_rows.size)
        if sample.clusters is None:
            # Rows are the units, and two with one outcome may differ in any other column. Those
            # that the study names decide first, so the others only order rows that it finds alike.
            named = _named_columns(process, methods, table)
            names = sorted(table.data, key=lambda name: name in named)
            order = np.lexsort([table.data[name].sort_key(sample.source_rows) for name in names])
            order = order[np.argsort(sample.numbers["outcome"][order], kind="stable")]
        sample = sample.take(order)
        self._table = _take(table, sample.source_rows)
        self._outcomes = sample.numbers["outcome"]
        self._post = sample.numbers.get("post", np.ones(order.size))
        if not np.isin(self._post, (0, 1)).all():
            message = f"{process.post} must be 1 after the intervention and 0 before it."
            raise InputError("not_binary", message, "post")
        self._units = np.arange(order.size) if sample.clusters is None else sample.clusters.codes
        blocks = sample.labels["block"].codes if labels else np.zeros(order.size, dtype=np.intp)
        self._blocks = self._per_unit(blocks, "block")

    def _plan(self, limits: Limits) -> None:
        """Find the eligible units, and drop or refuse blocks too small to have both arms."""
        process = self.process
        self._eligible = self._per_unit(self._eligible_rows(limits), "eligible")
        sizes = np.bincount(self._blocks, self._eligible).astype(np.intp)
        if process.sampled is not None:
            if process.sampled > self._eligible.size:
                message = f"The data have {self._eligible.size} units, too few to sample that many."
                raise InputError("too_few_units", message, "sampled")
            sizes = np.minimum(sizes, process.sampled)
        used = self._counts(sizes) > 0
        if not used.any():
            message = (
                "No block has enough eligible units to treat some and leave one as a control. "
                "Treat fewer, or check cluster, block and eligible."
            )
            raise InputError("too_few_units", message, "block" if process.block else "treated")
        if process.small_blocks == "drop" and not used.all():
            kept = used[self._blocks]
            rows = kept[self._units]
            self._table, self._units = _take(self._table, rows), renumber(self._units[rows])[1]
            self._outcomes, self._post = self._outcomes[rows], self._post[rows]
            self._blocks, self._eligible = self._blocks[kept], self._eligible[kept]

    def _redrawing_notices(self) -> list[Notice]:
        """Redrawing averages over assignments, and the real one may be among the worst."""
        sizes = np.bincount(self._units)
        real = self._table.data.get(self.process.treatment)
        if real is not None:
            arms = real.sort_key(np.arange(self._units.size))
            arms = arms == arms[0]
            first = np.bincount(self._units, arms) / sizes
            if first.min() == 0 and not (first % 1).any():
                sizes = np.array([np.median(sizes[first == arm]) for arm in (0, 1)])
        if sizes.max() < (_UNLIKE_ARMS if sizes.size == 2 else _UNLIKE_CLUSTERS) * sizes.min():
            return []
        message = (
            f"Clusters range from {sizes.min():,.0f} to {sizes.max():,.0f} rows, and each "
            "replication draws anew which are treated. A test can do worse than these rates when "
            "the treated clusters are the small or the large ones. To keep your own assignment, "
            "run the method with `check`."
        )
        return [Notice(code="assignment_redrawn", message=message)]

    def _counts(self, sizes: np.ndarray) -> np.ndarray:
        """Return how many units are treated in blocks of these sizes."""
        if self.process.treated is None:
            return treated_counts(sizes, self.process.treated_share)
        return np.where(sizes > self.process.treated, self.process.treated, 0)

    def _eligible_rows(self, limits: Limits) -> np.ndarray:
        """Flag the rows that meet the condition `eligible`."""
        condition, field = self.process.eligible, "eligible"
        rows = np.arange(self._table.n_rows)
        if condition is None:
            return np.ones(rows.size, dtype=bool)
        limits.enforce(
            "max_formula_length", len(condition), "The condition has {} characters", field
        )
        holds = Scope(self._table, rows, field).condition(parse_condition(condition, field)) == 1
        if not holds.any():
            raise InputError("no_rows", f"No row in use meets the condition `{field}`.", field)
        return holds

    def _per_unit(self, values: np.ndarray, field: str) -> np.ndarray:
        """Reduce values by row to one for each unit, refusing any that vary within a cluster."""
        per_unit = np.empty(self._units.max() + 1, dtype=values.dtype)
        per_unit[self._units] = values
        if np.any(per_unit[self._units] != values):
            message = (
                f"`{field}` varies within a cluster, but a cluster is assigned whole. Use ids that "
                "are distinct across blocks, or leave cluster out to assign single rows."
            )
            raise InputError("varies_within_cluster", message, field)
        return per_unit


def mismatch_notices(
    placebos: Sequence[Placebo], methods: Sequence[object], limits: Limits
) -> list[Notice]:
    """Warn of a method that tests another term than the treatment, or transforms the outcome.

    Its rejection rates are then not the power against the study's effects, as they seem to be.
    """
    first, notices = placebos[0], {}
    table, treatment = first.sample(0, 0), first.process.treatment
    for spec in methods:
        if not isinstance(spec, ModelSpec) or spec.formula is None:
            continue
        try:
            formula = parse_formula(spec.formula, table, limits)
        except InputError:
            continue  # The method's own checks word the fault.
        tested = formula.terms[0] if formula.terms else ()
        columns = [name for factor in tested for name in column_names(factor.node)]
        named = any(getattr(spec, field, None) for field in ("target", "restrictions", "treatment"))
        if tested and not named and not any(treatment in table.matches(name) for name in columns):
            message = (
                f"The test is of {quote(':'.join(factor.name for factor in tested))}, the first "
                f"term of the formula, and not of the treatment {quote(treatment)}. So its rates "
                "are not the size and power of a test of the treatment. Name that in `target`."
            )
            notices[message] = Notice(code="treatment_not_tested", message=message)
        read = {
            match for name in column_names(formula.outcome.node) for match in table.matches(name)
        }
        transformed = first.outcome in read and not isinstance(formula.outcome.node, Name)
        if transformed and any(each.process.effect for each in placebos):
            message = (
                f"Each effect is in the units of {quote(first.outcome)}, and is added to it before "
                f"{quote(formula.outcome.name)} is computed. For effects on that scale, make it a "
                "column of the data."
            )
            notices[message] = Notice(code="effect_before_transform", message=message)
    return list(notices.values())


def _named_columns(
    process: PlaceboAssignment, methods: Iterable[StudyMethod], table: Table
) -> set[str]:
    """Return the columns that a study's fields name. A Python test, or `y ~ .`, may read any."""
    texts = [process.outcome, process.block, process.post, process.where, process.eligible]
    for spec in methods:
        if not isinstance(spec, ModelSpec):
            return set(table.data)
        texts += [spec.formula, spec.cluster, spec.weights, spec.where, spec.treatment_column]
        texts += [*spec.label_columns.values(), *spec.number_columns.values()]
    words = set()
    for text in filter(None, texts):
        words.add(text)
        # A text that cannot be read is a column's name, or a fault for its method to report.
        with suppress(InputError):
            words.update(token.text.strip("\"'") for token in tokenize(text, "formula"))
    return set(table.data) if "." in words else {n for word in words for n in table.matches(word)}


def _take(table: Table, rows: np.ndarray) -> Table:
    """Return some rows of a table."""
    return Table(
        {name: replace(column, values=column.values[rows]) for name, column in table.data.items()}
    )


@contextmanager
def _fields_of_the_process() -> Iterator[None]:
    """Make an `InputError` that is raised inside name its field as one of `process`."""
    try:
        yield
    except InputError as error:
        field = "dataset" if error.field == "dataset" else f"process.{error.field or 'outcome'}"
        raise InputError(error.code, error.message, field) from None
