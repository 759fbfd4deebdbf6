"""Random designs for decompositions, and for the measures, gaps and ratios of the pooled methods.

The truth is that of the process, with its real counterfactual, and owes nothing to an estimator.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from quantinfer.api_schemas.measures import parse_measure
from quantinfer.api_schemas.results import Findings
from quantinfer.api_schemas.specs.decomposition import EFFECTS
from quantinfer.engine.stats.measures import summarise

# Rows that stand for a population.
_POPULATION = 200_000
# Fewer draws and regressions than a job's defaults. Neither makes a test reject less often.
_DRAWS, _REGRESSIONS = 99, 20
_QUANTILES = ([0.1, 0.3, 0.5, 0.7, 0.9], [0.25, 0.5, 0.75], [0.1, 0.5, 0.9])


class GroupsDesign(NamedTuple):
    """Two groups g, with a numeric covariate x and a factor f, and what is asked about them."""

    question: str  # an estimator of `decomposition`, or else gap, relative or measure
    method: str
    rows: int
    clusters: int  # 0 for none
    nested: bool  # a cluster lies within one group
    unequal: bool  # the clusters' sizes are lognormal
    correlation: float  # of a cluster's errors, and of its x
    share: float  # of the rows or clusters that are in the higher group
    weighted: bool
    shift: float  # of x in the higher group, in standard deviations
    stretch: float  # of x in the higher group
    slope: float  # of the outcome in x
    errors: str
    heaps: float  # the outcome is rounded to multiples of this, if it is not 0
    effect: float  # of the group on the outcome, given the covariates
    quantiles: list[float]
    measure: str

    @property
    def sound(self) -> bool:
        """Whether the design has nothing that should draw a doubt."""
        clusters = not self.clusters or (self.clusters >= 60 and not self.unequal)
        plain = self.errors == "normal" and not self.heaps and self.rows >= 600
        return clusters and plain and self.shift <= 0.5 and self.stretch == 1

    def spec(self) -> dict[str, Any]:
        fields: dict[str, Any] = {"method": self.method, "quantiles": self.quantiles}
        fields |= {"cluster": "cluster"} if self.clusters else {}
        fields |= {"weights": "w"} if self.weighted else {}
        fields |= {} if self.method == "fit" else {"draws": _DRAWS}
        if self.method == "decomposition":
            fields |= {"formula": "y ~ x + f", "group": "g", "estimator": self.question}
            if self.question == "quantile_regression":
                fields["regressions"] = _REGRESSIONS
            return fields | {"measures": [self.measure]}
        fields["formula"] = "y ~ g + x + f"
        if self.question == "gap":
            ends = self.quantiles[0], self.quantiles[-1]
            gap = f"[q{100 * ends[1]:g}]g - [q{100 * ends[0]:g}]g"
            return fields | {"quantiles": ends, "restrictions": gap}
        if self.question == "relative":
            return fields | {"relative": True}
        return fields | {"estimator": "rif", "quantiles": [0.5], "measures": [self.measure]}

    def columns(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        count = self.clusters or self.rows
        sizes = rng.lognormal(0, 0.9, count) if self.unequal else np.ones(count)
        sizes = np.maximum(np.round(self.rows * sizes / sizes.sum()), 1).astype(int)
        cluster = np.arange(count).repeat(sizes)
        if self.nested:
            g = (np.arange(count) < round(self.share * count))[cluster]
        else:
            g = rng.random(cluster.size) < self.share
        x, f, y = self._draw(rng, g, g, cluster)
        weights = rng.lognormal(0, 0.5, g.size)
        return {"y": y, "g": 1.0 * g, "x": x, "f": f, "w": weights, "cluster": cluster}

    def _draw(
        self, rng: np.random.Generator, like: np.ndarray, paid: np.ndarray, cluster: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Draw covariates as in the group `like`, and outcomes as in the group `paid`."""
        n, rho = cluster.size, self.correlation
        shared, own = rng.normal(size=(2, cluster[-1] + 1))[:, cluster], rng.normal(size=(2, n))
        x, z = np.sqrt(rho) * shared + np.sqrt(1 - rho) * own
        x = np.where(like, self.shift + self.stretch * x, x)
        f = np.digitize(rng.normal(size=n) + 0.5 * self.shift * like, [-0.4, 0.7])
        errors = {"normal": z, "skewed": 1.7 * np.expm1(0.5 * z), "heavy": np.sinh(0.7 * z) / 0.9}
        spread = 1 + 0.2 * f if self.method == "decomposition" else 1.0
        y = 10 + self.effect * paid + self.slope * x + 0.3 * f + spread * errors[self.errors]
        y = np.maximum(y, 0)
        return (
            x,
            np.array(["a", "b", "c"])[f],
            np.round(y / self.heaps) * self.heaps if self.heaps else y,
        )

    def truth(self) -> dict[str, np.ndarray]:
        """Return each term's true values at the quantiles, and then that of the measure."""

        def summaries(like: bool, paid: bool) -> np.ndarray:
            """The same seed serves all three, so that an effect that is zero is exactly so."""
            rows, rng = np.arange(_POPULATION), np.random.default_rng(0)
            y = self._draw(rng, np.full(rows.size, like), np.full(rows.size, paid), rows)[2]
            return summarise(
                y, np.ones((1, y.size)), self.quantiles, [parse_measure(self.measure)]
            )[0]

        lower, counterfactual, higher = (
            summaries(False, False),
            summaries(True, False),
            summaries(True, True),
        )
        gaps = higher - lower, counterfactual - lower, higher - counterfactual
        return dict(zip(EFFECTS, gaps, strict=True)) | {"g / control": self.effect / lower}

    def errors_of(
        self, result: Findings, truth: dict[str, np.ndarray]
    ) -> Iterator[tuple[str, bool]]:
        """Yield whether each test of a true hypothesis rejects, and whether each band misses."""
        if self.question == "gap":
            yield from (("gap", test.reject) for test in result.tests)
        elif self.question == "measure":
            yield from (("rif_measure", test.reject) for test in result.tests if test.measure)
        elif self.question == "relative":
            rows = [row for row in result.estimates if row.term == "g / control"]
            true = truth["g / control"]
            if self.method == "fit":
                yield from _misses("relative", rows[:1], true, "ci")
            else:
                yield from _misses("relative", rows, true, "band")
        else:
            for test in result.tests:
                if test.term == "structure" and test.name == "no_effect" and not self.effect:
                    yield test.name, test.reject
                if test.term == "structure" and test.name == "constant_effect" and not self.heaps:
                    yield test.name, test.reject
            for term in EFFECTS:
                *curve, measure = (row for row in result.estimates if row.term == term)
                yield from _misses(f"{term}_band", curve, truth[term], "band")
                if term != "total":
                    yield from _misses(f"{term}_measure", [measure], truth[term][-1:], "ci")


def _misses(name: str, rows: list[Any], true: np.ndarray, kind: str) -> Iterator[tuple[str, bool]]:
    """Yield whether the rows' intervals or band leave out a true value, if they have any."""
    ends = [(getattr(row, f"{kind}_lower"), getattr(row, f"{kind}_upper")) for row in rows]
    inside = [
        low - 1e-9 <= value <= high + 1e-9
        for (low, high), value in zip(ends, true, strict=False)
        if low is not None
    ]
    if inside:
        yield name, not all(inside)


def draw_groups_design(seed: int, number: int) -> GroupsDesign:
    """Draw a design. The questions take turns, so that each seed has them all."""
    rng = np.random.default_rng([seed, number, 4])

    def pick(*choices: Any) -> Any:
        return choices[rng.integers(len(choices))]

    turns = ("reweighted", "rif", "gap", "reweighted", "quantile_regression", "measure", "rif")
    question = (*turns, "relative")[number % 8]
    methods = {
        "gap": pick("fit", "wild_bootstrap", "subsampling"),
        "relative": pick("fit", "wild_bootstrap", "subsampling"),
        "measure": pick("fit", "subsampling"),
    }
    clusters, decomposed = pick(0, 0, 0, 12, 24, 40, 60, 100), question not in methods
    return GroupsDesign(
        question=question,
        method=methods.get(question, "decomposition"),
        rows=pick(300, 600, 600) if question == "quantile_regression" else pick(300, 600, 1200),
        clusters=clusters,
        nested=pick(False, True),
        unequal=bool(clusters) and pick(False, False, True),
        correlation=pick(0.1, 0.3) if clusters else 0.0,
        share=pick(0.5, 0.5, 0.3, 0.7),
        weighted=pick(False, True),
        # A regression of a measure on a group that is related to x has a coefficient of its own.
        shift=0.0 if question == "measure" else pick(0.0, 0.3, 0.3, 0.5, 0.8, 1.3),
        stretch=pick(1.0, 1.0, 1.0, 1.0, 0.7, 1.3) if decomposed else 1.0,
        slope=pick(0.4, 0.8),
        errors=pick("normal", "normal", "skewed", "heavy"),
        heaps=pick(0.0, 0.0, 0.0, 0.0, 0.1, 0.5) if decomposed else 0.0,
        effect={"measure": 0.0, "relative": 2.0}.get(question, pick(0.0, 0.0, 0.5)),
        quantiles=pick(*_QUANTILES),
        measure=pick("mean", "variance", "gini", "q90-q10"),
    )
