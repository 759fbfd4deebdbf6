import math
from itertools import pairwise

import numpy as np
import pytest

from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine.jobs import job
from quantinfer.engine.jobs.registry import footprint_of
from quantinfer.engine.methods.simulation.algorithm import fold
from quantinfer.engine.simulation import tally
from quantinfer.engine.simulation.summary import summarise
from quantinfer.workers.parts import decode_parts, encode_part

# Clusters of two rows make crk fail now and then, each time with another message.
PROCESS = {"name": "clustered", "clusters": 8, "min_size": 2, "max_size": 16, "covariates": 1}
MODEL = {"formula": "y ~ d + x1", "cluster": "cluster", "quantiles": [0.6, 0.3]}
WILD = MODEL | {"method": "wild_bootstrap", "draws": 19, "joint_band": ["d", "x1"]}
STUDY = {"method": "simulation", "process": PROCESS | {"assignment": "within"}, "seed": 5}
STUDY |= {"methods": [WILD, MODEL | {"method": "crk"}], "grid": {"effect": [0, 1, 2]}}


@pytest.fixture(scope="module")
def study():
    return job.prepare(parse_spec(STUDY | {"replications": 20}), None, Limits())


@pytest.fixture(scope="module")
def parts(study):
    cuts = [0, 1, 8, 9, 22, 40, 41, 60]
    return [job.chunk(study, *bounds) for bounds in pairwise(cuts)]


@pytest.mark.parametrize("seed", range(5))
def test_neither_order_nor_grouping_changes_a_bit(study, parts, seed):
    expected = summarise(study.spec, parts)
    assert expected.details["failures"]
    assert expected.details["bands"]
    rng, mixed = np.random.default_rng(seed), list(parts)
    while len(mixed) > 2:
        rng.shuffle(mixed)
        count = rng.integers(1, 4)
        mixed[:count] = decode_parts(encode_part(fold(study.state, mixed[:count])))
        assert summarise(study.spec, mixed).model_dump_json() == expected.model_dump_json()


def test_a_folded_part_does_not_grow_with_the_replications(study, parts):
    once = fold(study.state, parts)
    many = fold(study.state, [fold(study.state, [once] * 30)] * 30)
    assert summarise(study.spec, [many]).details["completed"] == 54_000
    assert len(encode_part(many)) < 1.3 * len(encode_part(once)) < 10_000


def test_sums_are_rounded_once():
    rng = np.random.default_rng(0)
    terms = rng.standard_normal((3000, 4, 1)) * 10.0 ** rng.integers(-8, 8, (3000, 4, 1))
    terms[1500:] = -terms[:1500] * (1 + 1e-9)
    sums = tally._precise_sums(terms, np.array([0, 1]))
    assert sums[0, :, 0].tolist() == terms[0, :, 0].tolist()
    assert sums[1, :, 0].tolist() == [math.fsum(column) for column in terms[1:, :, 0].T]


@pytest.mark.parametrize("method", ["crk", "wild_bootstrap", "fit"])
def test_the_storage_estimate_is_near_what_is_written(method):
    fields = {"method": method, "formula": "y ~ d + x1", "cluster": "cluster"}
    fields |= {"draws": 19} if method == "wild_bootstrap" else {}
    process = STUDY["process"] | {"min_size": 14}
    spec = STUDY | {"process": process, "grid": {}, "methods": [fields], "replications": 60}
    study = job.prepare(parse_spec(spec), None, Limits())
    written = len(encode_part(job.chunk(study, 0, 60)))
    assert written <= footprint_of(study.spec, study.state).checkpoints.size < 2.5 * written
    job.validate(parse_spec(spec | {"replications": 10**7}), None, Limits())
