"""Each method's memory model against what a worker allocates, at ten times the usual size."""

import io
import math
import tempfile
import tracemalloc
from typing import NamedTuple, get_args

import numpy as np
import pytest

from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.api_schemas.specs.estimators import ProcessEstimator
from quantinfer.engine.data import load_table, table_from_arrays, write_table
from quantinfer.engine.jobs import job
from quantinfer.engine.jobs.registry import footprint_of
from quantinfer.workers.messages import Bundle, Packed, Replay
from quantinfer.workers.worker import Worker
from tests.engine.test_rules import METHODS

# What does not grow with a job, and is counted with an idle worker: a spool, and small objects.
FIXED_BYTES, PART_HEADERS = 2**20, 2**13
# A model adds up steps that never run together. Further above than this, it would refuse jobs
# that fit with ease.
MOST_EXCESS = 6


class Size(NamedTuple):
    rows: int = 3000
    clusters: int = 12
    terms: int = 3
    quantiles: int = 3
    draws: int = 200


def columns(size):
    random = np.random.default_rng(0)
    cluster = np.arange(size.rows) % size.clusters
    controls = {f"x{k}": random.normal(size=size.rows) for k in range(1, size.terms - 1)}
    d = np.arange(size.rows) // size.clusters % 2
    y, z = random.normal(size=size.rows), d + random.normal(size=size.rows) / 2
    return {
        "y": y,
        "d": d,
        "z": z,
        "cluster": cluster,
        "half": np.arange(size.rows) // (2 * size.clusters) % 2,
        **controls,
        "wave": np.arange(size.rows) // size.clusters % 4,
        "time": np.arange(size.rows) // size.clusters,
    }


def model(size, effects="", **fields):
    terms = ["d", *(f"x{k}" for k in range(1, size.terms - 1))]
    quantiles = np.linspace(0.25, 0.75, size.quantiles).round(4).tolist()
    return {"formula": f"y ~ {' + '.join(terms)}{effects}", "quantiles": quantiles, **fields}


def clustered(size, **fields):
    return model(size, **{"cluster": "cluster", "draws": size.draws} | fields)


def decomposed(size, **options):
    fields = clustered(size, group="d", measures=["gini"], **{"draws": size.draws // 8} | options)
    return fields | {"formula": fields["formula"].replace("y ~ d", "exp(y) ~ 1")}


def adopted(size, controls="", **options):
    fields = clustered(size, time="wave", **{"draws": size.draws // 8} | options)
    return fields | {"formula": f"y ~ I(cluster % 3 > 0 & wave > cluster % 3){controls}"}


def study(size):
    rows = size.rows // size.clusters // 4
    process = {"name": "clustered", "clusters": size.clusters, "min_size": rows, "max_size": rows}
    return {
        "process": process | {"covariates": size.terms - 2},
        "methods": [clustered(size, method="wild_bootstrap", draws=size.draws // 4)],
        "replications": 4,
    }


# The name of a method, and after it that of a variant.
JOBS = {
    "fit": model,
    "fit clustered": lambda size: model(size, cluster="cluster", effects=" | cluster"),
    "wild_bootstrap": clustered,
    "wild_bootstrap rows": lambda size: clustered(size, cluster=None),
    "subsampling": lambda size: clustered(size, sampling="exponential"),
    "subsampling rows": lambda size: clustered(size, cluster=None),
    "crk": lambda size: clustered(size, draws=100 * size.draws),
    "crk between": lambda size: clustered(size, treatment="cluster < 6", target="d", matchings=20),
    "placebo adjusted": lambda size: clustered(size, treatment="cluster < 5"),
    "permutation two samples": lambda size: model(size._replace(terms=2), draws=size.draws),
    "placebo": lambda size: clustered(size, treatment=f"cluster < {size.clusters // 2}"),
    "permutation": lambda size: model(size, draws=size.draws // 10),
    "distribution": clustered,
    "distribution rows": lambda size: clustered(size, cluster=None),
    "decomposition": decomposed,
    "decomposition rif": lambda size: decomposed(size, estimator="rif"),
    "decomposition quantile_regression": lambda size: decomposed(
        size, estimator="quantile_regression", regressions=10, draws=3
    ),
    "event_study": adopted,
    "event_study controls": lambda size: adopted(size, " + x1", draws=3, regressions=20),
    "simulation": study,
}


def estimated(draws=None, **fields):
    """A job with another estimator. Its draws are few, since each takes many fits."""
    more = {} if draws is None else {"draws": draws}
    return lambda size: model(size, cluster="cluster", **fields | more)


_IV, _CUT = {"effects": " | d ~ z"}, {"estimator": "censored", "censored_above": 1.5}
_PANEL = {"effects": " | cluster", "time": "time"}
ESTIMATORS = {
    "fit instrumental": estimated(**_IV),
    "fit censored": estimated(effects=" | cluster", **_CUT),
    "fit jackknife": estimated(**_PANEL),
    "subsampling instrumental": estimated(8, sampling="pairs", **_IV),
    "subsampling grid": estimated(5, grid=np.linspace(-1, 1, 50).tolist(), **_IV),
    "subsampling censored": estimated(20, sampling="exponential", **_CUT),
    "subsampling moments": estimated(50, sampling="exponential", estimator="moments", **_PANEL),
    "subsampling rif": estimated(50, sampling="exponential", estimator="rif"),
    "subsampling reweighted": estimated(50, estimator="reweighted"),
    "subsampling scores": lambda size: clustered(size, sampling="scores"),
    "subsampling scores rows": lambda size: clustered(size, sampling="scores", cluster=None),
    "crk instrumental": estimated(99, **_IV),
    "crk rif": estimated(99, estimator="rif", treatment="cluster < 6", target="d", matchings=20),
    "placebo censored": estimated(99, treatment="cluster < 6", **_CUT),
}


def family(outcomes, **fields):
    """A job with that many outcomes in two subgroups, which share their clusters."""
    listed = ", ".join(f"I(y + {k} * z)" for k in range(outcomes))

    def spec(size):
        found = clustered(size, subgroups="half") | fields
        found["formula"] = found["formula"].replace("y ~", f"c({listed}) ~")
        return {name: value for name, value in found.items() if value is not None}

    return spec


FAMILIES = {
    "wild_bootstrap few": family(2),
    "wild_bootstrap many": family(6),
    "fit many": family(6, draws=None),
}


def measure(fields, data):
    """Run a job as a worker does, and return its peak bytes and those of its checkpoints.

    Ray's object store is a mapped file here.
    """
    worker, whole, stored = Worker(fetch=lambda staged: staged), Replay(math.inf, {}), 0
    bundles = []
    tracemalloc.start()
    try:
        table = None if data is None else load_table(io.BytesIO(data))
        prepared = job.prepare(parse_spec(fields), table, Limits())
        total, step = prepared.work.total, prepared.most_units
        delivery = {"job": Packed.of(prepared)}
        del table, prepared
        for start in range(0, total, step):
            chunk = worker.chunk(delivery, start, min(start + step, total), whole)
            # A study's summary is stored once a checkpoint, whatever the replications in it.
            stored += sum(map(len, chunk.records or chunk.parts)) - PART_HEADERS
            chunk = chunk._replace(parts=list(map(mapped, chunk.parts)), records=[])
            bundles.append(Bundle(start, chunk))
        worker.finish(delivery, bundles, 0.0, "cpu", whole)
        return tracemalloc.get_traced_memory()[1], stored
    finally:
        tracemalloc.stop()


def mapped(encoded):
    with tempfile.TemporaryFile() as file:
        encoded.tofile(file)
        return np.memmap(file, np.uint8, "r")


def measured_and_modelled(name, size):
    fields = {"method": name.split()[0], "seed": 0, **(JOBS | ESTIMATORS | FAMILIES)[name](size)}
    spec, table, data = parse_spec(fields), None, None
    if "process" not in fields:
        table = table_from_arrays(columns(size))
        write_table(table, stored := io.BytesIO())
        data = stored.getvalue()
    # Imports and compilation are not the job's. The other estimators compile nothing for a size.
    if name in JOBS:
        job.run(spec, table)
    else:
        job.run(spec.model_copy(update={"quantiles": [0.5], "where": "time < 60"}), table)
    return *measure(fields, data), footprint_of(spec, job.validate(spec, table, Limits()))


def test_every_method_is_measured():
    assert {name.split()[0] for name in JOBS} == set(METHODS)


@pytest.mark.parametrize("dimension", Size._fields)
@pytest.mark.parametrize("name", JOBS)
def test_the_model_bounds_a_job_closely(name, dimension):
    assert_close_bound(name, dimension)


@pytest.mark.parametrize("estimator", ["quantile_regression", "moments"])
def test_the_model_bounds_fixed_effects_that_are_held_as_codes(estimator, monkeypatch):
    fields = estimated(effects=" | I(floor(time / 2)) + cluster", estimator=estimator)
    monkeypatch.setitem(ESTIMATORS, "fit effects", fields)
    peak, _, footprint = measured_and_modelled("fit effects", Size(rows=20_000, clusters=100))
    assert peak - FIXED_BYTES <= footprint.peak <= MOST_EXCESS * peak
    # The dummies alone would take more than the whole job does.
    assert peak < 8 * 20_000 * 100


def test_every_estimator_is_measured():
    specs = [
        parse_spec({"method": name.split()[0], **fields(Size())})
        for name, fields in ESTIMATORS.items()
    ]
    assert {spec.estimator for spec in specs} == set(get_args(ProcessEstimator))


@pytest.mark.parametrize(
    ("name", "dimension"),
    [
        (name, dimension)
        for name in ESTIMATORS
        # Instrumental fits are the slowest, and least so with many terms.
        for dimension in (
            ["terms"] if name.endswith(("instrumental", "grid")) else ["rows", "quantiles"]
        )
    ],
)
def test_it_does_so_with_every_estimator(name, dimension):
    assert_close_bound(name, dimension)


@pytest.mark.parametrize("dimension", ["rows", "quantiles"])
@pytest.mark.parametrize("name", FAMILIES)
def test_and_with_several_outcomes_and_subgroups(name, dimension):
    assert_close_bound(name, dimension)


def assert_close_bound(name, dimension):
    size = Size(**{dimension: 10 * Size._field_defaults[dimension]})
    peak, stored, footprint = measured_and_modelled(name, size)
    assert peak - FIXED_BYTES <= footprint.peak <= MOST_EXCESS * (peak + FIXED_BYTES)
    assert stored <= footprint.checkpoints.size
