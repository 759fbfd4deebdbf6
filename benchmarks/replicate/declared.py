"""Published figures again, with the papers' processes declared and not built in.

python -m benchmarks.replicate.declared [REPLICATIONS]
"""

import json
import sys
from collections.abc import Iterator
from typing import Any

from benchmarks.release import ROOT
from benchmarks.replicate import figures
from benchmarks.replicate.figures import Figure, Rate
from benchmarks.timing import print_table
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine.jobs import job

# Tables on whose sampled figures the built-in processes agree with the papers.
STUDIES = ("hagemann_2017_table_4", "chernozhukov_fernandez_val_2005_table_3")


def declared(process: dict[str, Any]) -> dict[str, Any]:
    """Return the declaration of a built-in process, with the same parameters."""
    path = ROOT / "examples" / "declared" / f"{process['name']}.json"
    fields: dict[str, Any] = json.loads(path.read_text())
    fields["parameters"] |= {name: value for name, value in process.items() if name != "name"}
    return fields


def chosen() -> list[Figure]:
    """Return the first table's sampled figures, and one test's in the second with 100 rows."""
    published = figures.published_figures()
    first = [figure for figure in figures.sampled(published) if figure.study == STUDIES[0]]
    second = [figure for figure in published if figure.study == STUDIES[1]]
    label = figures.sampled(second)[0].label
    return first + [f for f in second if f.label == label and f.parameters()["rows"] == 100]


def rate_of(figure: Figure, replications: int) -> Rate:
    spec = figures.narrowed(figure, replications)
    result = job.run(parse_spec(spec | {"process": declared(spec["process"])}))
    return figures.measured(figure, result.details)


def rows(replications: int) -> Iterator[list[str]]:
    for figure in chosen():
        rate = rate_of(figure, replications)
        place = [figure.study, figure.cell, f"{figure.label}, `{figure.measure}`"]
        z = figures.discrepancy(figure, rate)
        yield [*place, f"{figure.published:.3f}", f"{rate.value:.3f}", f"{z:+.1f}"]


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 300
    header = ["Table", "Cell", "Test", "Published", "Declared", "z"]
    print_table(f"Rates in {count:,} replications", header, rows(count))
