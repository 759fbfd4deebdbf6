"""The family-wise level and the power of jobs with several outcomes and subgroups.

python -m benchmarks.level.families [--replications N] [--seed S] [ROW ...]

Prints the table of docs/reference/families.md. Each replication runs one job, and Holm's p-values
come from the same unadjusted ones.
"""

import argparse
import sys
import time
from dataclasses import dataclass, replace
from typing import Any

from quantinfer.engine.devices import configure_process

# Before NumPy is imported: a job gets one core, as on a worker.
configure_process(gpu=False, single_thread=True)

import numpy as np  # noqa: E402

from quantinfer.api_schemas.limits import Limits  # noqa: E402
from quantinfer.api_schemas.results import EQUAL_SUBGROUPS  # noqa: E402
from quantinfer.api_schemas.specs import parse_spec  # noqa: E402
from quantinfer.api_schemas.warnings import doubts  # noqa: E402
from quantinfer.engine.data import table_from_arrays  # noqa: E402
from quantinfer.engine.inference.multiple_testing import holm  # noqa: E402
from quantinfer.engine.jobs import job  # noqa: E402

# With 320 arrangements, Holm's first threshold for 8 or 16 tests is a p-value that can occur.
ALPHA, DRAWS, QUANTILES = 0.05, 319, [0.25, 0.5, 0.75]


@dataclass(frozen=True)
class Design:
    """Outcomes that share a factor, in clusters whose effects of the treatment vary about a mean.

    That mean is `effect` for the first `affected` outcomes, and zero for the others. It is the same
    in every subgroup, so subgroups never differ.
    """

    outcomes: int = 8
    subgroups: int = 1
    clusters: int = 50
    size: int = 10
    correlation: float = 0.9  # between outcomes, within rows and within clusters
    affected: int = 0
    effect: float = 0.5
    whole_clusters: bool = False  # are treated, and not half of each
    # What a cluster gains in the even subgroups, it loses in the odd ones.
    opposed: bool = False
    # Unequal clusters and subgroups, skewed and rounded outcomes, and clusters that are missing.
    awkward: bool = False

    def sample(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        sizes = np.full(self.clusters, self.size)
        if self.awkward:
            sizes = 4 + rng.poisson((self.size - 4) * rng.gamma(3, 1 / 3, self.clusters))
        cluster = np.repeat(np.arange(self.clusters), sizes)
        rows = np.arange(cluster.size)
        d = cluster % 2 if self.whole_clusters else rows % 2
        subgroup = rows // 2 % self.subgroups
        if self.awkward:
            shares = np.arange(1, self.subgroups + 1) ** 0.5
            subgroup = rng.choice(self.subgroups, rows.size, p=shares / shares.sum())

        def correlated(count: int) -> np.ndarray:
            common, own = rng.normal(size=(count, 1)), rng.normal(size=(count, self.outcomes))
            return self.correlation**0.5 * common + (1 - self.correlation) ** 0.5 * own

        # Both arms have shocks of the same law, so the quantiles of the population are equal.
        shocks = correlated(2 * self.clusters)[2 * cluster + d]
        if self.opposed:
            shocks *= (-1.0) ** subgroup[:, None]
        y = 0.5 * shocks + correlated(rows.size)
        y[:, : self.affected] += self.effect * d[:, None]
        if self.awkward:
            y[:, 1::3] = np.exp(y[:, 1::3])
            y[:, 2::3] = np.round(2 * y[:, 2::3])
            y[(rng.random((self.clusters, self.outcomes)) < 0.15)[cluster]] = np.nan
        outcomes = {f"y{k}": y[:, k] for k in range(self.outcomes)}
        return outcomes | {"d": d, "cluster": cluster, "subgroup": subgroup}


CORRELATED = Design()
PARTIAL = Design(clusters=150, size=4, affected=4, effect=0.3)
SHARED = Design(outcomes=3, subgroups=3, size=24, affected=1, opposed=True, correlation=0.7)
AWKWARD = replace(SHARED, outcomes=4, subgroups=2, size=16, awkward=True)
ASSIGNED = replace(SHARED, whole_clusters=True, subgroups=2, size=16, effect=0.6)
FEW = Design(outcomes=3, subgroups=2, clusters=12, size=80, affected=1, effect=0.8, opposed=True)
WILD, SUBSAMPLING = {"method": "wild_bootstrap"}, {"method": "subsampling"}
EXPONENTIAL = SUBSAMPLING | {"sampling": "exponential"}
PERMUTATION = {"method": "permutation", "test": "classical", "multiple_testing": "romano_wolf"}
ROWS: list[tuple[str, Design, dict[str, Any]]] = [
    ("8 outcomes, 50 clusters, no effect", CORRELATED, WILD),
    ("8 outcomes, 150 clusters, 4 effects", PARTIAL, WILD),
    ("8 outcomes, 150 clusters, 4 effects", PARTIAL, SUBSAMPLING),
    ("8 outcomes, 150 clusters, 4 effects", PARTIAL, {"method": "distribution", "thresholds": 20}),
    ("The same, with whole clusters treated", replace(PARTIAL, whole_clusters=True), PERMUTATION),
    ("16 independent outcomes, 24 clusters", Design(16, clusters=24, correlation=0.0), WILD),
    ("3 outcomes × 3 opposed subgroups", SHARED, WILD),
    ("3 outcomes × 3 opposed subgroups", SHARED, {"method": "fit"}),
    ("3 × 2, whole clusters treated", ASSIGNED, EXPONENTIAL),
    ("3 × 2, subgroups that move together", replace(ASSIGNED, opposed=False), WILD),
    ("4 × 2, awkward", AWKWARD, WILD),
    ("4 × 2, awkward", AWKWARD, SUBSAMPLING),
    ("4 × 2, awkward", AWKWARD, {"method": "fit"}),
    ("3 × 2, 12 clusters", FEW, {"method": "crk", "draws": 4096, "intervals": False}),
    (
        "3 × 2, 12 clusters, whole ones treated",
        replace(FEW, whole_clusters=True, effect=1.5),
        {"method": "placebo", "treatment": "d", "draws": 1000, "intervals": False},
    ),
]


def replication(design: Design, fields: dict[str, Any], seed: tuple[int, ...]) -> list[float]:
    """Run one job. Return whether it rejects a true hypothesis, the share of the false ones that it
    rejects, both again for Holm, whether it finds subgroups to differ, and whether it doubts.
    """
    rng = np.random.default_rng(seed)
    outcomes = ", ".join(f"y{k}" for k in range(design.outcomes))
    spec = {
        "formula": f"c({outcomes}) ~ {'1' if 'treatment' in fields else 'd'}",
        "cluster": "cluster",
        "subgroups": "subgroup" if design.subgroups > 1 else None,
        "quantiles": QUANTILES,
        "seed": int(rng.integers(2**31)),
    }
    spec |= {} if fields["method"] == "fit" else {"draws": DRAWS}
    result = job.run(parse_spec(spec | fields), table_from_arrays(design.sample(rng)), Limits())
    adjusted = [test for test in result.tests if test.unadjusted_p_value is not None]
    tests = [test for test in adjusted if test.name != EQUAL_SUBGROUPS]
    differ = [test.reject for test in adjusted if test.name == EQUAL_SUBGROUPS]
    false = np.array([int(str(test.outcome)[1:]) < design.affected for test in tests])
    own = np.array([test.reject for test in tests])
    by_holm = holm(np.array([test.unadjusted_p_value for test in tests])) <= ALPHA
    found = []
    for rejected in (own, by_holm):
        found += [rejected[~false].any(), rejected[false].mean() if false.any() else np.nan]
    return [*found, any(differ) if differ else np.nan, bool(doubts(result.warnings))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", type=int, help="from 0; by default all")
    parser.add_argument("--replications", type=int, default=400)
    parser.add_argument("--seed", type=int, default=1)
    asked = parser.parse_args()
    print("| Design | Method | Level | Holm's | Power | Holm's | Subgroups differ | In doubt |")
    print("|---|---|--:|--:|--:|--:|--:|--:|")
    for row in asked.rows or range(len(ROWS)):
        (name, design, fields), started = ROWS[row], time.process_time()
        seeds = ((asked.seed, row, k) for k in range(asked.replications))
        means = np.mean([replication(design, fields, seed) for seed in seeds], axis=0)
        level, power, holms_level, holms_power, differ, doubted = (
            "" if np.isnan(mean) else f"{100 * mean:.1f}" for mean in means
        )
        if fields["method"] in ("fit", "crk", "placebo"):
            # Holm is their own adjustment.
            holms_level = holms_power = ""
        method = ", ".join(f"`{fields[key]}`" for key in ("method", "sampling") if key in fields)
        cells = name, method, level, holms_level, power, holms_power, differ, doubted
        print(f"| {' | '.join(cells)} |", flush=True)
        print(f"Row {row}: {time.process_time() - started:.0f} s of CPU time", file=sys.stderr)


if __name__ == "__main__":
    main()
