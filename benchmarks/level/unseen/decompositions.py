"""Run decompositions, measures, gaps and relative effects on random designs, and write their part
of the reliability page. Any seed but the published one is only printed.
"""

from pathlib import Path
from string import Template

from benchmarks.level.unseen.decomposition_designs import GroupsDesign, draw_groups_design
from benchmarks.level.unseen.families import (
    BAND_MARK,
    TEST_MARK,
    Family,
    Found,
    figures,
    run_family,
)

FAMILY = Family(
    name="decompositions",
    seed=2029,
    designs=40,
    draw=draw_groups_design,
    errors=GroupsDesign.errors_of,
    counted={
        "no_effect": ("The test of no structure effect rejects", TEST_MARK),
        "constant_effect": ("That of a constant one rejects", TEST_MARK),
        "total_band": ("The total's band misses", BAND_MARK),
        "composition_band": ("The composition effect's band misses", BAND_MARK),
        "structure_band": ("The structure effect's band misses", BAND_MARK),
        "composition_measure": ("The interval of a measure's composition misses", BAND_MARK),
        "structure_measure": ("That of its structure misses", BAND_MARK),
        "rif_measure": ("The test of a measure by the estimator `rif` rejects", TEST_MARK),
        "gap": ("The test of a contrast across quantiles rejects", TEST_MARK),
        "relative": ("A relative effect's band, or in `fit` its interval, misses", BAND_MARK),
    },
)


def section(seed: int, found: Found, seconds: float) -> str:
    """Fill in decompositions.md."""
    text = Path(__file__).with_suffix(".md").read_text(encoding="utf-8")
    return Template(text).substitute(figures(FAMILY, seed, found, seconds))


def main(arguments: list[str] | None = None) -> None:
    run_family(FAMILY, section, arguments)


if __name__ == "__main__":
    main()
