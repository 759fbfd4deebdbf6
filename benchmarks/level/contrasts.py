"""Print how often the first test of a contrast, a factor or equal slopes rejects a true null."""

import argparse
from collections.abc import Iterator

from benchmarks.level.catalogue import Spec, rates, thrifty

_ROWS = {"clusters": 100, "size": 10, "correlation": 0}
_CLUSTERS = {"clusters": 60, "size": 10}
_BY_CLUSTER = {"cluster": "cluster"}
# A design's fields of the process field_study, and of the spec.
DESIGNS: dict[str, tuple[Spec, Spec]] = {
    "1,000 rows": (_ROWS, {}),
    "120 rows, lognormal": (_ROWS | {"clusters": 12, "errors": "lognormal"}, {}),
    "1,000 rows, rounded": (_ROWS | {"rounding": 0.5}, {"formula": "y ~ d + C(block)"}),
    "60 clusters": (_CLUSTERS, _BY_CLUSTER),
    "28 unequal clusters": (_CLUSTERS | {"clusters": 28, "size_spread": 0.6}, _BY_CLUSTER),
    "two-way, 32 by 20": (
        _CLUSTERS | {"clusters": 32, "size": 20, "periods": 20, "period_correlation": 0.2},
        {"cluster": "cluster + period"},
    ),
}
# Each covariate has a coefficient of 1, and neither d nor the four blocks have an effect.
HYPOTHESES: dict[str, Spec] = {
    "contrast": {"restrictions": "d - C(block)[T.1]"},
    "factor": {"target": "block"},
    "equal slopes": {"hypothesis": "constant_effect", "target": "."},
}


def studies(methods: list[str], replications: int) -> Iterator[tuple[str, Spec]]:
    for design, (process, fields) in DESIGNS.items():
        blocks = {"name": "field_study", "block_size": process["clusters"] // 4}
        shared = {"formula": "y ~ d + x1 + C(block)", "quantiles": [0.25, 0.5, 0.75]} | fields
        for hypothesis, tested in HYPOTHESES.items():
            for method in methods:
                study = {"method": "simulation", "replications": replications, "seed": 0}
                study["process"] = blocks | process | {"covariates": int("x1" in shared["formula"])}
                study["methods"] = [thrifty({"method": method} | shared | tested)]
                yield f"{design}; {hypothesis}; {method}", study


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.level.contrasts", description=__doc__)
    parser.add_argument("--methods", nargs="+", default=["fit", "wild_bootstrap"])
    parser.add_argument("--replications", type=int, default=1000)
    options = parser.parse_args()
    for title, study in studies(options.methods, options.replications):
        shares = "refused"
        if found := rates(study):
            shares = f"rejects {found.first:.3f} warned {found.warned:.2f}"
        print(f"{title:<55}{shares}", flush=True)


if __name__ == "__main__":
    main()
