"""How near `check` comes to a test's true rejection rate, on a sample of the catalogue.

The sample is the first design of every third study file, with the file's methods taking turns,
and the designs on which a paper's own algorithm is known to fail. To save time, a method that
fits all the rows together takes only the first of its quantiles.
"""

import argparse
import hashlib
import json
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.level.catalogue import ROOT, Scenario, Spec, rates, scenarios, thrifty
from benchmarks.replicate.runs import complete, outcome
from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine.devices import usable_cores
from quantinfer.engine.jobs import job

# The real effect, in units of the errors' scale, that the second set of datasets holds.
EFFECT = 0.5
# The mean check is over datasets that share the replications equally.
DATASETS = 25
REPLICATIONS = 600
# Study file, the design's position in it, and the method's fields.
FAILURES: list[tuple[str, int, Spec]] = [
    ("within_clusters", 1, {"method": "crk"}),
    ("one_way_effects", 1, {"method": "fit", "quantiles": [0.5]}),
    ("two_way_effects", 0, {"method": "wild_bootstrap", "quantiles": [0.1]}),
    ("two_way_effects", 1, {"method": "fit"}),
    ("discrete_rows", 1, {"method": "fit", "quantiles": [0.9]}),
    ("few_treated", 3, {"method": "placebo"}),
    ("weights", 1, {"method": "fit", "standard_errors": "iid"}),
    ("rows", 3, {"method": "permutation", "test": "koenker_xiao"}),
]


class Row(NamedTuple):
    """Rates of the first test."""

    design: str
    method: str
    true_rate: float
    checked: float
    checked_with_effect: float

    @property
    def agrees(self) -> bool:
        """Whether both are within 3 points, or a third, of the true rate."""
        gap = max(abs(each - self.true_rate) for each in (self.checked, self.checked_with_effect))
        return gap <= max(0.03, self.true_rate / 3)


class Comparison(NamedTuple):
    """The task of measuring one test's true rate, and its mean check without and with an effect."""

    scenario: Scenario
    spec: Spec
    replications: int
    cache: Path

    @property
    def path(self) -> Path:
        what = json.dumps(["check", self.scenario, self.spec, self.replications], sort_keys=True)
        return self.cache / f"{hashlib.sha256(what.encode()).hexdigest()[:24]}.json"

    @property
    def label(self) -> str:
        return str(self.spec["method"]) + " as published" * self.spec.get("as_published", False)

    @property
    def title(self) -> str:
        return f"check of {self.label} on {self.scenario.name}"

    def execute(self) -> dict[str, Any]:
        started = time.process_time()
        true = rates(self.scenario.narrowed(self.spec, self.replications))
        found = true and [true.first, self._mean_check(0.0), self._mean_check(EFFECT)]
        return {"rates": found, "seconds": time.process_time() - started}

    def _mean_check(self, effect: float) -> float:
        asked = {"check": True, "check_replications": max(1, self.replications // DATASETS)}
        found = []
        for k in range(DATASETS):
            spec = parse_spec(thrifty(self.spec) | asked | {"seed": k, "device": "cpu"})
            try:
                check = job.run(spec, self.scenario.table(k, effect=effect)).level_check
            except InputError:
                continue
            if check is not None:
                found.append(check.rejection_rate)
        return float(np.mean(found))


def comparisons(replications: int, cache: Path) -> list[Comparison]:
    families: dict[str, list[Scenario]] = {}
    for scenario in scenarios():
        families.setdefault(scenario.family, []).append(scenario)
    chosen = []
    for turn, (first, *_) in enumerate(list(families.values())[::3]):
        # With controls it takes ten times as long as any other. It is among the failures.
        methods = [each for each in first.study["methods"] if each["method"] != "permutation"]
        chosen.append((first, methods[turn % len(methods)]))
    for family, position, fields in FAILURES:
        scenario = families[family][position]
        own = next(each for each in scenario.study["methods"] if each["method"] == fields["method"])
        chosen.append((scenario, own | fields | {"as_published": True}))
    return [Comparison(each, _shortened(spec), replications, cache) for each, spec in chosen]


def _shortened(spec: Spec) -> Spec:
    pooled = spec["method"] in ("fit", "wild_bootstrap", "subsampling")
    return spec | {"quantiles": spec["quantiles"][:1]} if pooled else spec


def rows(tasks: list[Comparison]) -> list[Row]:
    """Read finished tasks. A method that refuses its design has no row."""
    done = [(task, (outcome(task) or {}).get("rates")) for task in tasks]
    return [Row(task.scenario.name, task.label, *found) for task, found in done if found]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.level.checks", description=__doc__)
    add = parser.add_argument
    add("--only", default="", metavar="TEXT", help="the tasks whose titles hold this")
    add("--replications", type=int, default=REPLICATIONS)
    add("--workers", type=int, default=usable_cores(), help="processes; one a core by default")
    add("--cache", type=Path, default=ROOT / "build" / "level", help="holds finished results")
    options = parser.parse_args(arguments)
    tasks = comparisons(options.replications, options.cache)
    tasks = [task for task in tasks if options.only in task.title]
    complete(tasks, options.workers)
    print(" true check effect")
    for row in rows(tasks):
        print(*(f"{rate:5.1%}" for rate in row[2:]), " " if row.agrees else "!", *row[1::-1])


if __name__ == "__main__":
    main()
