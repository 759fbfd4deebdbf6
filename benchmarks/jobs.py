"""Bootstrap jobs of any size, and draws for them that need no solver."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from benchmarks.workloads import synthetic
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.api_schemas.specs.base import BaseSpec
from quantinfer.engine.data import Table, table_from_arrays
from quantinfer.engine.jobs import job
from quantinfer.engine.jobs.footprint import IDLE_BYTES
from quantinfer.engine.jobs.protocol import Part
from quantinfer.engine.jobs.registry import footprint_of

_PART = 250


class Size(NamedTuple):
    rows: int = 20_000
    terms: int = 10
    clusters: int | None = 200
    draws: int = 999
    effects: str = ""
    quantiles: int = 1


def bootstrap(size: Size, method: str = "wild_bootstrap") -> tuple[BaseSpec, Table]:
    workload = synthetic(size.rows, size.terms, size.clusters or size.rows)
    terms, row = {f"x{j}": workload.x[:, j] for j in range(1, size.terms)}, np.arange(size.rows)
    labels = {"g": workload.clusters, "unit": row // 10, "period": row % 10}
    fields = {
        "method": method,
        "formula": f"y ~ {' + '.join(terms)} {size.effects}",
        "cluster": size.clusters and "g",
        "quantiles": [k / (size.quantiles + 1) for k in range(1, size.quantiles + 1)],
        "draws": size.draws,
        "seed": 0,
    }
    return parse_spec(fields), table_from_arrays({"y": workload.y, **terms, **labels})


def modelled_mebibytes(spec: BaseSpec, table: Table) -> float:
    return (IDLE_BYTES + footprint_of(spec, job.validate(spec, table, Limits())).peak) / 2**20


def synthetic_parts(prepared: job.PreparedJob) -> Iterator[Part]:
    """Parts shaped like a real one, whose draws are a first draw plus noise."""
    first, random = job.chunk(prepared, 0, 1), np.random.default_rng(0)
    shaped = {name: values.repeat(_PART, axis=0) for name, values in first.items()}
    noise = random.normal(0, 0.1, shaped["coefficients"].shape)
    for _ in range(prepared.work.total // _PART):
        yield shaped | {"coefficients": shaped["coefficients"] + noise * random.uniform(0.5, 1.5)}
