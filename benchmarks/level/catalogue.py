"""The catalogue's designs, and the rates of the advised test and of each default on one."""

import hashlib
import json
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, cast

from quantinfer.api_schemas.advice import AdviceRequest
from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Findings, HypothesisTest
from quantinfer.api_schemas.specs import SPECS, parse_spec
from quantinfer.api_schemas.specs.base import ModelSpec
from quantinfer.api_schemas.warnings import doubts
from quantinfer.engine import devices
from quantinfer.engine.advice import advise
from quantinfer.engine.data import Table
from quantinfer.engine.jobs import job
from quantinfer.engine.jobs.protocol import Work
from quantinfer.engine.methods.simulation.inputs import Inputs
from quantinfer.engine.simulation.replication import replicate

ROOT = Path(__file__).resolve().parents[2]
STUDIES = ROOT / "examples" / "level"
ADVISED = "advised"
# The files whose names begin so are those of estimators.py.
ESTIMATORS = "estimator_"
REPLICATIONS = 1000
# Sound designs are also run with this effect, by default and as published.
EFFECT = 0.3
# Fewer draws than a job's defaults, and no intervals. Neither makes a test reject less often.
_RESAMPLES, _ARRANGEMENTS, _MATCHINGS = 99, 999, 50
# Every result of the sampling `scores` says this, whatever the data.
_OF_THE_SPEC = "approximate_draws"
_BATCH = 32

Spec = dict[str, Any]


class Scenario(NamedTuple):
    """One cell of a study file. The designs of a file named sound_* suit all of its methods."""

    family: str
    cell: dict[str, Any]
    study: Spec

    @property
    def name(self) -> str:
        return " ".join([self.family, *(f"{key}={value}" for key, value in self.cell.items())])

    @property
    def sound(self) -> bool:
        return self.family.startswith("sound_")

    def narrowed(self, method: Spec, replications: int, **cell: Any) -> Spec:
        parts = {"grid": [self.cell | cell], "methods": [thrifty(method)]}
        return self.study | parts | {"replications": replications}

    def table(self, replication: int = 0, **cell: Any) -> Table:
        study = self.narrowed({"method": "fit", "formula": "y ~ d"}, replication + 1, **cell)
        return job.validate(parse_spec(study), None, Limits()).table(replication)

    def methods(self) -> dict[str, Spec]:
        """Return the advised spec, if there is one, and then the defaults.

        Advice is asked about the first replication and the model of the file's first method.
        """
        first = self.study["methods"][0]
        asked = {name: first[name] for name in AdviceRequest.model_fields if name in first}
        if "treatment" in first:
            asked["formula"] = "y ~ d"
        advice = advise(self.table(), AdviceRequest(**asked), Limits())
        advised = {ADVISED: advice.methods[0].spec or {}} if advice.recommended else {}
        return advised | {spec["method"]: spec for spec in self.study["methods"]}


def scenarios(folder: Path = STUDIES, estimators: bool = False) -> list[Scenario]:
    paths = [
        each for each in folder.glob("*.json") if each.stem.startswith(ESTIMATORS) == estimators
    ]
    studies = {path.stem: json.loads(path.read_text()) for path in sorted(paths)}
    return [
        Scenario(name, cell, study) for name, study in studies.items() for cell in study["grid"]
    ]


def thrifty(spec: Spec) -> Spec:
    fields = SPECS[spec["method"]].model_fields
    draws = _ARRANGEMENTS if "intervals" in fields else _RESAMPLES
    if spec["method"] == "wild_bootstrap" and not set(spec["formula"]) & set("|("):
        # The usual advice gets twice as many where they are cheap.
        draws = 2 * draws + 1
    cheaper = {"draws": draws, "intervals": False, "matchings": _MATCHINGS}
    return spec | {name: value for name, value in cheaper.items() if name in fields}


class Rates(NamedTuple):
    """Shares of the `runs` that gave a result.

    `first` is the rate of the first test, and `worst` that of the test which rejects most, at one
    quantile or at all together. `warned` counts the warnings that cast doubt on a p-value,
    and `noted` any warning about the data.
    """

    runs: int
    first: float
    worst: float
    warned: float
    noted: float
    codes: dict[str, int]


def rates(study: Spec) -> Rates | None:
    """Run a study of one method in one cell. Return None if the method refuses the design."""
    try:
        inputs = job.validate(parse_spec(study), None, Limits())
    except InputError:
        return None
    return rates_of(each for each in replicated(inputs) if isinstance(each, Findings))


def replicated(inputs: Inputs) -> Iterator[Findings | InputError]:
    for start, stop in Work(inputs.cells.plan.total, _BATCH).ranges():
        tables = {unit: inputs.table(unit) for unit in range(start, stop)}
        specs = {unit: cast(ModelSpec, inputs.method_spec(0, unit)) for unit in tables}
        with devices.use("cpu"):
            outcomes = replicate(specs, tables, inputs.limits)
        yield from outcomes.values()


def place_of(test: HypothesisTest) -> tuple[str, float | None]:
    """`fit` chooses its pointwise test anew in each replication, so those count under one name."""
    chosen = test.name in ("pointwise_t", "pointwise_wald", "pointwise_rank")
    return "pointwise" if chosen else test.name, test.quantile


def rates_of(results: Iterable[Findings]) -> Rates | None:
    rejected: Counter[tuple[str, float | None]] = Counter()
    codes: Counter[str] = Counter()
    runs = first = warned = noted = 0
    for found in results:
        runs += 1
        first += bool(found.tests) and found.tests[0].reject
        warned += bool(doubts(found.warnings))
        noted += any(notice.code != _OF_THE_SPEC for notice in found.warnings)
        rejected.update(place_of(test) for test in found.tests if test.reject)
        codes.update({notice.code for notice in found.warnings})
    if not runs:
        return None
    worst = max(rejected.values(), default=0)
    return Rates(runs, first / runs, worst / runs, warned / runs, noted / runs, dict(codes))


def file_name(study: Spec, kind: str = "") -> str:
    what = kind + parse_spec(study).model_dump_json(exclude_defaults=True)
    return f"{hashlib.sha256(what.encode()).hexdigest()[:24]}.json"


class Study(NamedTuple):
    """The task of running one method on one design."""

    spec: Spec
    title: str
    cache: Path

    @property
    def path(self) -> Path:
        """The advised spec is often a default, and then has its path and is run once."""
        return self.cache / file_name(self.spec)

    def execute(self) -> dict[str, Any]:
        started = time.process_time()
        return {"rates": rates(self.spec), "seconds": time.process_time() - started}


class Plan(NamedTuple):
    """A design's studies by their label: of size, and of power by default and as published."""

    scenario: Scenario
    advised_method: str | None
    size: dict[str, Study]
    power: dict[str, tuple[Study, Study]]

    def tasks(self) -> list[Study]:
        return [*self.size.values(), *(task for pair in self.power.values() for task in pair)]


def plan(scenario: Scenario, replications: int, cache: Path, only: Sequence[str] = ()) -> Plan:
    def study(spec: Spec, **cell: Any) -> Study:
        title = f"{spec['method']} on {scenario.name}"
        return Study(scenario.narrowed(spec, replications, **cell), title, cache)

    specs = scenario.methods()
    chosen = {label: spec for label, spec in specs.items() if label in only or not only}
    power = {
        label: (study(spec, effect=EFFECT), study(spec | {"as_published": True}, effect=EFFECT))
        for label, spec in chosen.items()
        # A constant effect is the null of the permutation test.
        if scenario.sound and label not in (ADVISED, "permutation")
    }
    size = {label: study(spec) for label, spec in chosen.items()}
    return Plan(scenario, specs.get(ADVISED, {}).get("method"), size, power)
