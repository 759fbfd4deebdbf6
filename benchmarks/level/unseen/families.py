"""Runs a family of random designs with known truths, and counts its tests' and bands' errors."""

import argparse
import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from math import sqrt
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple, Protocol

import numpy as np

from benchmarks.level.catalogue import ROOT
from benchmarks.level.report import rewrite_section, table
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

# The highest rates at which a test may reject a true hypothesis, and a band or an interval miss.
TEST_MARK, BAND_MARK = 0.075, 0.08
# While a rate is over its mark with no doubt, the replications are raised to these multiples.
REPLICATIONS, MULTIPLES = 100, (1, 4)


class Design(Protocol):
    @property
    def sound(self) -> bool:
        """Whether the design has nothing that should draw a doubt."""

    def spec(self) -> dict[str, Any]: ...

    def columns(self, rng: np.random.Generator) -> dict[str, np.ndarray]: ...

    def truth(self) -> Any: ...


class Family(NamedTuple):
    """A generator of designs, and what is counted on them."""

    name: str  # of its module
    # The published seed. Once a rule is changed for what it shows, choose another.
    seed: int
    designs: int
    draw: Callable[[int, int], Any]
    # Yields each test or band by name, and whether it errs, given a design, a result and the truth.
    errors: Callable[[Any, Findings, Any], Iterable[tuple[str, bool]]]
    # The words and the mark of each of those names.
    counted: Mapping[str, tuple[str, float]]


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

    def beyond(self, name: str, mark: float) -> bool:
        """Whether a rate is over a mark by two standard errors."""
        return self.rate(name) - mark > 2 * sqrt(mark * (1 - mark) / self.made.get(name, 1))


class Trial(NamedTuple):
    """The task of running one design."""

    family: Family
    design: Design
    seed: int
    number: int
    replications: int
    cache: Path

    @property
    def title(self) -> str:
        return f"{self.family.name}-{self.number}"

    @property
    def path(self) -> Path:
        return self.cache / f"{self.seed}-{self.title}.json"

    def execute(self) -> dict[str, Any]:
        started = time.process_time()
        return {"tally": self.tally()._asdict(), "seconds": time.process_time() - started}

    def tally(self) -> Tally:
        truth, counted = self.design.truth(), self.family.counted
        found: list[Findings | InputError] = []
        for multiple in MULTIPLES:
            found += map(self._result, range(len(found), multiple * self.replications))
            tally = self._counted(found, truth)
            if tally.carries_doubt or all(
                tally.rate(n) <= mark for n, (_, mark) in counted.items()
            ):
                break
        return tally

    def _result(self, replication: int) -> Findings | InputError:
        rng = np.random.default_rng([self.seed, self.number, 3, replication])
        spec: Any = parse_spec(self.design.spec() | {"seed": replication})
        data = table_from_arrays(self.design.columns(rng))
        with devices.use("cpu"):
            return replicate({0: spec}, {0: data}, Limits.model_construct())[0]

    def _counted(self, found: Sequence[Findings | InputError], truth: Any) -> Tally:
        results = [each for each in found if isinstance(each, Findings)]
        errors = [pair for each in results for pair in self.family.errors(self.design, each, truth)]
        codes = Counter(note.code for each in results for note in each.warnings if doubts([note]))
        return Tally(
            runs=len(results),
            refused=len(found) - len(results),
            doubted=sum(bool(doubts(each.warnings)) for each in results),
            made=Counter(name for name, _ in errors),
            erred=Counter(name for name, erred in errors if erred),
            codes=[code for code, _ in codes.most_common()],
        )


Found = Sequence[tuple[Any, Tally]]


def figures(family: Family, seed: int, found: Found, seconds: float) -> dict[str, object]:
    """Return what every family's part of the reliability page says, for its template."""
    run = [(design, tally) for design, tally in found if tally.runs]
    quiet = [tally for _, tally in run if not tally.carries_doubt]
    rows = []
    for name, (words, mark) in family.counted.items():
        own = [tally for tally in quiet if name in tally.made]
        rates = [tally.rate(name) for tally in own] or [0.0]
        over = f"{sum(tally.beyond(name, mark) for tally in own)} over {mark:.1%}"
        rows.append([words, len(own), f"{median(rates):.1%}", f"{max(rates):.1%}", over])
    codes = Counter(tally.codes[0] for _, tally in run if tally.carries_doubt)
    return {
        "seed": seed,
        "use": "was used for tuning" if seed in TUNING_SEEDS else "was run once, and not tuned on",
        "designs": len(found),
        "replications": REPLICATIONS,
        "more": " and then ".join(str(k * REPLICATIONS) for k in MULTIPLES[1:]),
        "minutes": f"{seconds / 60:.1f}",
        "rates": table(
            ["With no doubt", "Designs", "Median", "Highest", "Designs that fail"], rows
        ),
        "doubted": len(run) - len(quiet),
        "codes": ", ".join(f"`{code}` in {count}" for code, count in codes.most_common()) or "none",
        "sound": doubted_of([tally for design, tally in run if design.sound]),
        "refused": len(found) - len(run),
    }


def doubted_of(tallies: Sequence[Tally]) -> str:
    return f"{sum(tally.carries_doubt for tally in tallies)} of the {len(tallies)}"


def run_family(
    family: Family, section: Callable[[int, Found, float], str], arguments: list[str] | None
) -> None:
    """Run a family as a command. Its `section` is written for the published seed, else printed."""
    options = _parser(family).parse_args(arguments)
    seed, settings = options.seed, (options.replications, options.cache)
    trials = [
        Trial(family, family.draw(seed, k), seed, k, *settings) for k in range(options.designs)
    ]
    complete([each for each in trials if not (options.resume and outcome(each))], options.workers)
    done = [outcome(trial) or {} for trial in trials]
    found = [(trial.design, Tally(**own["tally"])) for trial, own in zip(trials, done, strict=True)]
    text = section(seed, found, sum(each["seconds"] for each in done))
    published = family.seed, family.designs, REPLICATIONS
    if options.write or (seed, options.designs, options.replications) == published:
        rewrite_section(text)
    else:
        print(text)


def _parser(family: Family) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(f"python -m benchmarks.level.unseen.{family.name}")
    add = parser.add_argument
    add("--seed", type=int, default=family.seed)
    add("--designs", type=int, default=family.designs, help="the number to draw")
    add("--replications", type=int, default=REPLICATIONS)
    add("--workers", type=int, default=devices.usable_cores(), help="processes; one a core")
    add("--resume", action="store_true", help="keep the designs that an earlier run finished")
    add("--write", action="store_true", help="write the page for another seed than the published")
    add("--cache", type=Path, default=ROOT / "build" / "level" / "unseen", help="holds results")
    return parser
