"""The designs of the files estimator_*: size with no effect, and coverage of a known one.

A file is a study with a true effect and `labels`. Advice is not asked. The designs of a file named
*_sound suit all of its methods.
"""

import math
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.level.catalogue import (
    ESTIMATORS,
    Rates,
    Scenario,
    Spec,
    file_name,
    place_of,
    rates_of,
    replicated,
    thrifty,
)
from benchmarks.level.outcomes import MAY_WARN, beyond, fails_silently
from benchmarks.replicate.runs import outcome
from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Findings
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.api_schemas.warnings import doubts
from quantinfer.engine.jobs import job
from quantinfer.engine.simulation.recording import Truth

# A true effect this small is the error of a quadrature.
_ZERO = 1e-6
# These warn that intervals can miss, also where the level of the test holds.
_BIASES = {"short_panel", "small_fixed_effects", "fixed_effects_within_clusters"}


class Run(NamedTuple):
    """One study. Shares are of the replications that gave a result; `failures` counts the rest."""

    rates: Rates
    failures: dict[str, int]
    # For each name, the share of the test or the interval that errs most.
    errors: dict[str, float]

    @property
    def worst(self) -> float:
        return max(self.errors.values(), default=0.0)


class Study(NamedTuple):
    """The task of measuring one method's size or coverage on one design."""

    spec: Spec
    title: str
    cache: Path
    measure: str

    @property
    def path(self) -> Path:
        return self.cache / file_name(self.spec, self.measure)

    def execute(self) -> dict[str, Any]:
        started = time.process_time()
        try:
            found: dict[str, Any] = {"run": self._run()}
        except InputError as error:
            found = {"refused": error.message}
        return found | {"seconds": time.process_time() - started}

    def _run(self) -> Run:
        inputs = job.validate(parse_spec(self.spec), None, Limits())
        outcomes = list(replicated(inputs))
        results = [each for each in outcomes if isinstance(each, Findings)]
        refusals = [each for each in outcomes if isinstance(each, InputError)]
        if (rates := rates_of(results)) is None:
            raise refusals[0]
        if self.measure == "coverage":
            rates = rates._replace(warned=sum(map(_doubts_intervals, results)) / rates.runs)
        truth = cache(partial(inputs.truth, 0, 0))
        hypothesis = self.spec["methods"][0].get("hypothesis", "no_effect")
        if self.measure == "size" and hypothesis == "no_effect":
            self._require_a_true_null(results[0], truth)
        errors = _rejections if self.measure == "size" else partial(_misses, truth=truth)
        counts: Counter[tuple[str, float | None]] = Counter()
        for found in results:
            counts.update({place: int(erred) for place, erred in errors(found).items()})
        shares: dict[str, float] = {}
        for (name, _), count in counts.items():
            shares[name] = max(shares.get(name, 0), count / rates.runs)
        return Run(rates, dict(Counter(each.code for each in refusals)), shares)

    def _require_a_true_null(self, found: Findings, truth: Truth) -> None:
        """With confounding, the coefficient of `rif` is not zero even if d has no effect."""
        term = found.tests[0].term or ""
        if any(abs(truth(quantile).get(term, 0)) > _ZERO for quantile in found.quantiles):
            raise InputError("false_null", f"With no effect, the estimand of {term} is not zero.")


def _doubts_intervals(found: Findings) -> bool:
    return bool(doubts(found.warnings)) or any(each.code in _BIASES for each in found.warnings)


def _rejections(found: Findings) -> dict[tuple[str, float | None], bool]:
    return {place_of(test): test.reject for test in found.tests}


def _misses(found: Findings, truth: Truth) -> dict[tuple[str, float | None], bool]:
    """Say whether each of the target's intervals, and its band, leave out the truth."""
    misses: dict[tuple[str, float | None], bool] = {}
    term = found.tests[0].term
    for row in (row for row in found.estimates if row.term == term):
        true = truth(row.quantile).get(row.term, math.nan)
        if math.isnan(true):
            raise InputError("no_truth", f"The process knows no true value of {term}.")
        misses["pointwise", row.quantile] = _outside(true, row.ci_lower, row.ci_upper)
        if row.band_lower is not None or row.band_upper is not None:
            outside = _outside(true, row.band_lower, row.band_upper)
            misses["band", None] = outside or misses.get(("band", None), False)
    if not misses:
        raise InputError("no_truth", f"The method gives no estimate of {term}.")
    return misses


def _outside(true: float, lower: float | None, upper: float | None) -> bool:
    return (lower is not None and true < lower) or (upper is not None and true > upper)


class Plan(NamedTuple):
    """One method on one design, with its studies by what they measure."""

    scenario: Scenario
    label: str
    studies: dict[str, Study]


def plans(
    scenario: Scenario, replications: int, cache: Path, only: Sequence[str] = ()
) -> Iterator[Plan]:
    """`only` holds labels or names of methods. A file's own `draws` and `intervals` are kept."""
    shared = {name: value for name, value in scenario.study.items() if name != "labels"}
    for label, spec in zip(scenario.study["labels"], scenario.study["methods"], strict=True):
        if only and not {label, spec["method"]} & set(only):
            continue
        quick = thrifty(spec) | spec
        cases: dict[str, tuple[Spec, Spec]]
        if spec.get("hypothesis") == "exogeneity":
            cases = {"size": (quick, {"endogeneity": 0})}
        else:
            cases = {"size": (quick, {"effect": 0, "heterogeneity": 0})}
            if spec.get("intervals", True):
                cases["coverage"] = (
                    quick | ({"intervals": True} if "intervals" in quick else {}),
                    {},
                )
        studies = {}
        for measure, (method, cell) in cases.items():
            parts = {"grid": [scenario.cell | cell], "methods": [method]}
            study = shared | parts | {"replications": replications}
            studies[measure] = Study(
                study, f"{measure} of {label} on {scenario.name}", cache, measure
            )
        yield Plan(scenario, label, studies)


class Measured(NamedTuple):
    """One method on one design. `refusals` says why a measure has no run."""

    scenario: Scenario
    label: str
    runs: dict[str, Run]
    refusals: dict[str, str]

    @classmethod
    def read(cls, plan: Plan) -> "Measured":
        measured = cls(plan.scenario, plan.label, {}, {})
        for measure, study in plan.studies.items():
            found = outcome(study) or {}
            if "refused" in found:
                measured.refusals[measure] = found["refused"]
            else:
                rates, *rest = found["run"]
                measured.runs[measure] = Run(Rates(*rates), *rest)
        return measured

    @property
    def estimator(self) -> str:
        return self.scenario.family.removeprefix(ESTIMATORS).split("_")[0]

    @property
    def design(self) -> str:
        return self.scenario.name.removeprefix(ESTIMATORS + self.estimator).lstrip("_ ")

    def lines(self) -> Iterator[str]:
        for measure, run in self.runs.items():
            first = [f"first {run.rates.first:.3f}"] * (measure == "size")
            shares = [f"{name} {share:.3f}" for name, share in run.errors.items()]
            words = [", ".join([*first, *shares, f"warned {run.rates.warned:.2f}"])]
            words += [f"{code}={count}" for code, count in run.rates.codes.items()]
            words += [f"failed:{code}={count}" for code, count in run.failures.items()]
            yield f"{'size' if measure == 'size' else 'misses':<7}{' '.join(words)}"
        for measure, message in self.refusals.items():
            yield f"no {measure}: {message}"


def losses(measured: Sequence[Measured]) -> Iterator[tuple[Measured, str]]:
    for each in measured:
        for measure, run in each.runs.items():
            if fails_silently(run.worst, run.rates):
                verb = "rejects" if measure == "size" else "misses the truth in"
                yield each, f"{verb} {run.worst:.1%}, and warns in {run.rates.warned:.0%}"
        size = each.runs.get("size")
        sound = each.scenario.family.endswith("_sound")
        if sound and size and beyond(size.rates.noted, MAY_WARN, size.rates.runs):
            yield each, f"warns in {size.rates.noted:.0%} of runs on a sound design"
        for measure in each.refusals:
            yield each, f"has no figure for {measure}"
