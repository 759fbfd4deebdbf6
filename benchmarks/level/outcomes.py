"""What the catalogue found, and which findings miss their mark beyond Monte Carlo error."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from benchmarks.level.catalogue import ADVISED, Plan, Rates, Scenario, Study
from benchmarks.replicate.runs import outcome

# The most that an advised test, and a default that gives no warning, may reject at 5%.
ADVISED_RATE, SILENT_RATE = 0.075, 0.10
# The share of runs in which a failing default must warn, and in which a sound design may.
MUST_WARN, MAY_WARN = 0.90, 0.05
# Standard errors by which a share must pass its mark to count as beyond it.
ERRORS = 2


def beyond(share: float, mark: float, runs: int) -> bool:
    return share > mark + ERRORS * math.sqrt(mark * (1 - mark) / runs)


def fails_silently(share: float, found: Rates) -> bool:
    fails = beyond(share, SILENT_RATE, found.runs)
    return fails and beyond(1 - found.warned, 1 - MUST_WARN, found.runs)


class Measured(NamedTuple):
    """One design. A method that refuses it has no rates."""

    scenario: Scenario
    advised_method: str | None
    size: dict[str, Rates]
    power: dict[str, tuple[Rates, Rates]]  # by default, and as published

    @classmethod
    def read(cls, plan: Plan) -> "Measured":
        def finished(study: Study) -> Rates | None:
            found = (outcome(study) or {})["rates"]
            return found and Rates(*found)

        size = {label: found for label, study in plan.size.items() if (found := finished(study))}
        power = {
            label: (ours, paper)
            for label, studies in plan.power.items()
            if (ours := finished(studies[0])) and (paper := finished(studies[1]))
        }
        return cls(plan.scenario, plan.advised_method, size, power)

    @property
    def defaults(self) -> dict[str, Rates]:
        return {label: found for label, found in self.size.items() if label != ADVISED}


def losses(designs: Sequence[Measured]) -> Iterator[tuple[Measured, str, str]]:
    """Yield each design, method and finding that misses its mark."""
    for design in designs:
        advised = design.size.get(ADVISED)
        if advised and beyond(advised.worst, ADVISED_RATE, advised.runs):
            yield design, f"{design.advised_method}, as advised", f"rejects {advised.worst:.1%}"
        for label, found in design.defaults.items():
            if fails_silently(found.worst, found):
                yield design, label, f"rejects {found.worst:.1%}, and warns in {found.warned:.0%}"
            if design.scenario.sound and beyond(found.noted, MAY_WARN, found.runs):
                yield design, label, f"warns in {found.noted:.0%} of runs on a sound design"
        for label, (ours, paper) in design.power.items():
            if beyond(1 - ours.first, min(1 - paper.first + 1 / paper.runs, 0.999), ours.runs):
                yield (
                    design,
                    label,
                    f"has power {ours.first:.0%}, and {paper.first:.0%} as published",
                )
