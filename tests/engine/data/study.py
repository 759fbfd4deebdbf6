"""A small dataset that the tests save in many ways, and shorthands for building designs."""

import numpy as np
import pandas as pd
import pytest

from quantinfer.api_schemas.datasets import ReadOptions
from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine.data import Table, read_table, table_from_columns
from quantinfer.engine.formula import build_design
from quantinfer.engine.jobs import job

LIMITS = Limits()
N = 90


def study():
    rng = np.random.default_rng(4)
    frame = pd.DataFrame(
        {
            "wage": np.round(rng.normal(1500, 900, N), 2),
            "treated": rng.integers(0, 2, N),
            "age": rng.integers(18, 65, N).astype(float),
            "city": rng.choice(["Zürich", "São Paulo"], N),
            "school": np.arange(N) % 12 + 1,
        }
    )
    frame.loc[[3, 40], "age"] = np.nan
    return frame


def result(table):
    """The numbers of a clustered fit that uses every column of the study."""
    spec = {"formula": "wage ~ treated + age + city", "cluster": "school", "quantiles": [0.5]}
    found = job.run(parse_spec({"method": "fit", "seed": 0, **spec}), table, LIMITS)
    estimates = [(row.term, row.estimate, row.std_error) for row in found.estimates]
    return found.n_obs, found.n_clusters, found.objective, estimates


def read(folder, content, limits=LIMITS, **options):
    """Read bytes or text from a file whose name says nothing of its format."""
    path = folder / "upload"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table(path, ReadOptions(**options), limits)


def design(data, formula, limits=LIMITS, roles=None, **fields):
    table = data if isinstance(data, Table) else table_from_columns(data, LIMITS)
    spec = parse_spec({"method": "fit", "formula": formula, **fields})
    return build_design(spec, table, limits, **(roles or {}))


def in_file_order(built, values):
    return values[np.argsort(built.source_rows)]


def codes(holder):
    return [notice.code for notice in holder.warnings]


def refusal(function, *arguments, **keywords):
    with pytest.raises(InputError) as caught:
        function(*arguments, **keywords)
    return caught.value
