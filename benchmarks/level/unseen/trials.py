"""The rate at which the advised test rejects a true hypothesis in one design."""

import time
from collections import Counter
from collections.abc import Iterator
from math import sqrt
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.level.catalogue import place_of
from benchmarks.level.unseen.designs import RandomDesign
from benchmarks.level.unseen.known import KnownDesign
from benchmarks.level.unseen.real import RealDesign
from quantinfer.api_schemas.advice import AdviceRequest
from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Findings
from quantinfer.api_schemas.specs import SPECS, parse_spec
from quantinfer.api_schemas.specs.base import ModelSpec
from quantinfer.api_schemas.warnings import doubts
from quantinfer.engine import devices
from quantinfer.engine.advice import advise
from quantinfer.engine.data import Table, table_from_columns
from quantinfer.engine.simulation.replication import replicate

# A design gets this many replications. While it rejects over `SUSPECT` with no doubt, they are
# raised to each of these multiples in turn.
REPLICATIONS, MULTIPLES, SUSPECT = 100, (1, 3, 10), 0.065
# Fewer draws than a job's defaults, and no intervals. Neither makes a test reject less often.
_RESAMPLES, _ARRANGEMENTS, _MATCHINGS = 99, 399, 20
_BATCH = 25

AnyDesign = RandomDesign | RealDesign | KnownDesign


class Tally(NamedTuple):
    """Counts of the `runs` that gave a test."""

    features: dict[str, Any]
    method: str | None  # none if advice says that nothing is reliable
    runs: int = 0
    refused: int = 0
    rejected: int = 0  # by the result's first test
    worst: int = 0  # by the test that rejects most, at one quantile or at all together
    doubted: int = 0
    silent: int = 0  # rejected, with no doubt
    codes: tuple[str, ...] = ()  # of the doubts, the commonest first

    @property
    def rate(self) -> float:
        return self.rejected / max(self.runs, 1)

    @property
    def carries_doubt(self) -> bool:
        return 2 * self.doubted > self.runs

    def beyond(self, mark: float, count: int | None = None) -> bool:
        """Whether the rate, or that of another count, is over a mark by two standard errors."""
        excess = (self.rejected if count is None else count) - mark * self.runs
        return excess > 2 * sqrt(mark * (1 - mark) * self.runs)


class Trial(NamedTuple):
    """The task of running one design. `forced` are fields that replace the advised spec."""

    design: AnyDesign
    seed: int
    title: str
    number: int
    replications: int
    cache: Path
    forced: dict[str, Any] | None = None

    @property
    def path(self) -> Path:
        return self.cache / f"{self.seed}-{self.title}.json"

    def execute(self) -> dict[str, Any]:
        started = time.process_time()
        return {"tally": self.tally()._asdict(), "seconds": time.process_time() - started}

    def tally(self) -> Tally:
        """Ask advice about a dataset of its own, and run its spec on the replications."""
        spec = self._spec()
        if spec is None:
            return Tally(self.design.features(), None)
        found: list[Findings | InputError] = []
        for multiple in MULTIPLES:
            found += self._results(spec, 1 + len(found), 1 + multiple * self.replications)
            tally = _counted(self.design.features(), spec["method"], found)
            if tally.rate <= SUSPECT or tally.carries_doubt:
                break
        return tally

    def _spec(self) -> dict[str, Any] | None:
        request = self.design.request()
        if self.forced:
            return thrifty(self.design.completed(request | self.forced))
        advice = advise(self._table(0), AdviceRequest(**request), Limits())
        spec = advice.methods[0].spec
        return thrifty(self.design.completed(spec)) if advice.recommended and spec else None

    def _table(self, replication: int) -> Table:
        rng = np.random.default_rng([self.seed, self.number, 1, replication])
        columns: dict[str, Any] = self.design.columns(rng)
        return table_from_columns(columns, Limits())

    def _results(
        self, spec: dict[str, Any], start: int, stop: int
    ) -> Iterator[Findings | InputError]:
        parsed = parse_spec(spec)
        assert isinstance(parsed, ModelSpec)
        for first in range(start, stop, _BATCH):
            tables = {k: self._table(k) for k in range(first, min(first + _BATCH, stop))}
            specs: dict[int, ModelSpec] = {k: parsed.model_copy(update={"seed": k}) for k in tables}
            with devices.use("cpu"):
                found = replicate(specs, tables, Limits())
            yield from found.values()


def thrifty(spec: dict[str, Any]) -> dict[str, Any]:
    fields = SPECS[spec["method"]].model_fields
    draws = _ARRANGEMENTS if "intervals" in fields else _RESAMPLES
    cheaper = {"draws": draws, "intervals": False, "matchings": _MATCHINGS}
    return spec | {name: value for name, value in cheaper.items() if name in fields}


def _counted(features: dict[str, Any], method: str, found: list[Findings | InputError]) -> Tally:
    results = [each for each in found if isinstance(each, Findings) and each.tests]
    rejected = np.array([each.tests[0].reject for each in results], bool)
    doubted = np.array([bool(doubts(each.warnings)) for each in results], bool)
    places = Counter(place_of(test) for each in results for test in each.tests if test.reject)
    codes = Counter(note.code for each in results for note in each.warnings if doubts([note]))
    return Tally(
        features,
        method,
        runs=len(results),
        refused=len(found) - len(results),
        rejected=int(rejected.sum()),
        worst=max(places.values(), default=0),
        doubted=int(doubted.sum()),
        silent=int((rejected & ~doubted).sum()),
        codes=tuple(code for code, _ in codes.most_common()),
    )
