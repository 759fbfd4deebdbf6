"""Run `event_study` on random designs, and write its part of the reliability page. Any seed but the
published one is only printed.
"""

import argparse
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from math import sqrt
from pathlib import Path
from statistics import median
from string import Template
from typing import Any, NamedTuple

import numpy as np

from benchmarks.level.catalogue import ROOT
from benchmarks.level.report import rewrite_section, table
from benchmarks.level.unseen.event_designs import EventDesign, draw_event_design
from benchmarks.level.unseen.report import TUNING_SEEDS
from benchmarks.replicate.runs import complete, outcome
from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Findings
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.api_schemas.warnings import doubts
from quantinfer.engine import devices
from quantinfer.engine.data import table_from_arrays
from quantinfer.engine.simulation.replication import replicate

# The published seed. Once a rule is changed for what it shows, choose another.
SEED, DESIGNS, REPLICATIONS = 2028, 40, 100
# While a rate is over its mark with no doubt, the replications are raised to these multiples.
MULTIPLES = (1, 4)
# The highest rate of errors that each may have.
MARKS = {"overall_effect": 0.075, "pre_trends": 0.075, "band": 0.08}
_TITLES = {
    "overall_effect": "The overall test rejects",
    "pre_trends": "The test of pre-trends rejects",
    "band": "The band over event times and quantiles misses",
}


class Tally(NamedTuple):
    """Counts of a design's runs: those that `made` each test or band, and where it `erred`."""

    runs: int
    refused: int
    doubted: int
    made: dict[str, int]
    erred: dict[str, int]
    codes: list[str]  # of the doubts, the commonest first

    @property
    def carries_doubt(self) -> bool:
        return 2 * self.doubted > self.runs

    def rate(self, name: str) -> float:
        return self.erred.get(name, 0) / self.made.get(name, 1)

    def beyond(self, name: str) -> bool:
        """Whether a rate is over its mark by two standard errors."""
        mark = MARKS[name]
        return self.rate(name) - mark > 2 * sqrt(mark * (1 - mark) / self.made.get(name, 1))


class EventTrial(NamedTuple):
    """The task of running one design."""

    design: EventDesign
    seed: int
    number: int
    replications: int
    cache: Path

    @property
    def title(self) -> str:
        return f"event-study-{self.number}"

    @property
    def path(self) -> Path:
        return self.cache / f"{self.seed}-{self.title}.json"

    def execute(self) -> dict[str, Any]:
        started = time.process_time()
        return {"tally": self.tally()._asdict(), "seconds": time.process_time() - started}

    def tally(self) -> Tally:
        truth = self.design.truth()
        found: list[Findings | InputError] = []
        for multiple in MULTIPLES:
            found += map(self._result, range(len(found), multiple * self.replications))
            tally = _counted(found, truth)
            if tally.carries_doubt or all(tally.rate(name) <= MARKS[name] for name in MARKS):
                break
        return tally

    def _result(self, replication: int) -> Findings | InputError:
        rng = np.random.default_rng([self.seed, self.number, 3, replication])
        spec: Any = parse_spec(self.design.spec() | {"seed": replication})
        data = table_from_arrays(self.design.columns(rng))
        with devices.use("cpu"):
            return replicate({0: spec}, {0: data}, Limits.model_construct())[0]


def _counted(found: Sequence[Findings | InputError], truth: dict[int, np.ndarray]) -> Tally:
    results = [each for each in found if isinstance(each, Findings)]
    errors = [pair for each in results for pair in _errors(each, truth)]
    codes = Counter(note.code for each in results for note in each.warnings if doubts([note]))
    return Tally(
        runs=len(results),
        refused=len(found) - len(results),
        doubted=sum(bool(doubts(each.warnings)) for each in results),
        made=Counter(name for name, _ in errors),
        erred=Counter(name for name, erred in errors if erred),
        codes=[code for code, _ in codes.most_common()],
    )


def _errors(result: Findings, truth: dict[int, np.ndarray]) -> Iterator[tuple[str, bool]]:
    """Yield whether each test of a true hypothesis rejects, and whether the band misses."""
    for test in result.tests:
        if test.name == "pre_trends" or not truth:
            yield test.name, test.reject
    misses = []
    for row in result.estimates:
        if row.event_time is not None and row.band_lower is not None and row.band_upper is not None:
            curve = truth.get(row.event_time)
            true = 0.0 if curve is None else curve[result.quantiles.index(row.quantile or 0)]
            misses.append(not row.band_lower <= true <= row.band_upper)
    if misses:
        yield "band", any(misses)


def section(seed: int, found: Sequence[tuple[EventDesign, Tally]], seconds: float) -> str:
    """Fill in event_studies.md."""
    run = [(design, tally) for design, tally in found if tally.runs]
    quiet = [tally for _, tally in run if not tally.carries_doubt]
    rows = []
    for name, mark in MARKS.items():
        own = [tally for tally in quiet if name in tally.made]
        rates = [tally.rate(name) for tally in own] or [0.0]
        over = sum(tally.beyond(name) for tally in own)
        rows.append([_TITLES[name], len(own), f"{median(rates):.1%}", f"{max(rates):.1%}"])
        rows[-1].append(f"{over} over {mark:.1%}")
    sound = [tally for design, tally in run if design.sound]
    small = [tally for design, tally in run if design.has_small_cohorts]
    codes = Counter(tally.codes[0] for _, tally in run if tally.carries_doubt)
    text = Path(__file__).with_suffix(".md").read_text(encoding="utf-8")
    return Template(text).substitute(
        seed=seed,
        use="was used for tuning" if seed in TUNING_SEEDS else "was run once, and not tuned on",
        designs=len(found),
        replications=REPLICATIONS,
        more=" and then ".join(str(k * REPLICATIONS) for k in MULTIPLES[1:]),
        minutes=f"{seconds / 60:.1f}",
        rates=table(["With no doubt", "Designs", "Median", "Highest", "Designs that fail"], rows),
        doubted=len(run) - len(quiet),
        codes=", ".join(f"`{code}` in {count}" for code, count in codes.most_common()) or "none",
        sound=f"{sum(tally.carries_doubt for tally in sound)} of the {len(sound)}",
        small=f"{sum(tally.carries_doubt for tally in small)} of the {len(small)}",
        refused=len(found) - len(run),
    )


def main(arguments: list[str] | None = None) -> None:
    options = _parser().parse_args(arguments)
    seed, settings = options.seed, (options.replications, options.cache)
    trials = [
        EventTrial(draw_event_design(seed, k), seed, k, *settings) for k in range(options.designs)
    ]
    complete([each for each in trials if not (options.resume and outcome(each))], options.workers)
    done = [outcome(trial) or {} for trial in trials]
    found = [
        (trial.design, Tally(**each["tally"])) for trial, each in zip(trials, done, strict=True)
    ]
    text = section(options.seed, found, sum(each["seconds"] for each in done))
    if (options.seed, options.designs, options.replications) == (SEED, DESIGNS, REPLICATIONS):
        rewrite_section(text)
    else:
        print(text)


def _parser() -> argparse.ArgumentParser:
    name = "python -m benchmarks.level.unseen.event_studies"
    parser = argparse.ArgumentParser(name, description=__doc__)
    add = parser.add_argument
    add("--seed", type=int, default=SEED)
    add("--designs", type=int, default=DESIGNS, help="the number to draw")
    add("--replications", type=int, default=REPLICATIONS)
    add("--workers", type=int, default=devices.usable_cores(), help="processes; one a core")
    add("--resume", action="store_true", help="keep the designs that an earlier run finished")
    add("--cache", type=Path, default=ROOT / "build" / "level" / "unseen", help="holds results")
    return parser


if __name__ == "__main__":
    main()
