"""Run `event_study` on random designs, and write its part of the reliability page. Any seed but the
published one is only printed.
"""

from collections.abc import Iterator
from pathlib import Path
from string import Template

import numpy as np

from benchmarks.level.unseen import families
from benchmarks.level.unseen.event_designs import EventDesign, draw_event_design
from quantinfer.api_schemas.results import Findings


def _errors(
    _: EventDesign, result: Findings, truth: dict[int, np.ndarray]
) -> Iterator[tuple[str, bool]]:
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


FAMILY = families.Family(
    name="event_studies",
    seed=2028,
    designs=40,
    draw=draw_event_design,
    errors=_errors,
    counted={
        "overall_effect": ("The overall test rejects", families.TEST_MARK),
        "pre_trends": ("The test of pre-trends rejects", families.TEST_MARK),
        "band": ("The band over event times and quantiles misses", families.BAND_MARK),
    },
)


def section(seed: int, found: families.Found, seconds: float) -> str:
    """Fill in event_studies.md."""
    small = [tally for design, tally in found if tally.runs and design.has_small_cohorts]
    text = Path(__file__).with_suffix(".md").read_text(encoding="utf-8")
    figures = families.figures(FAMILY, seed, found, seconds)
    return Template(text).substitute(figures, small=families.doubted_of(small))


def main(arguments: list[str] | None = None) -> None:
    families.run_family(FAMILY, section, arguments)


if __name__ == "__main__":
    main()
