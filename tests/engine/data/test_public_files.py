"""Real files, as they were published, run a job whose answer is known from elsewhere."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine.data import read_table
from quantinfer.engine.formula import select_rows
from quantinfer.engine.jobs import job
from tests.engine.data.study import LIMITS
from tests.requirements import shared_data

# Each file with its outcome, 0/1 regressor, cluster and filter. Every filter leaves 513 to 768
# rows, so that the solver compiles once.
JOBS = {
    "star.csv": ("pscore", "small", "classid", "school <= 9"),
    "penn_jae.dat": ("inuidur1", "female", "abdt", "tg in (0, 4) and dep == 1"),
    "dalbo_frechette_2011.csv": ("r", "coop", "date", "period == 1 and supergame <= 2"),
    "lalonde_psid_panel.csv": ("re", "treat", "id", "year == 1978 and age <= 25"),
    "castle.dta": ("homicide", "south", "state", "year >= 2000"),
    "thornton_hiv.dta": ("distvct", "male", "villnum", "age >= 48"),
    "Nurses.sav": ("stress", "expcon", "hospital", "hospital <= 16"),
}
# Clusters in the whole file, and rows that have no id.
CLUSTERS = {
    "star.csv": (317, 0),
    "dalbo_frechette_2011.csv": (18, 0),
    "castle.dta": (50, 0),
    "thornton_hiv.dta": (124, 27),
    "Nurses.sav": (25, 0),
}


def by_another_reader(path):
    if path.suffix == ".sav":
        return pyreadstat.read_sav(path)[0]
    if path.suffix == ".dta":
        return pd.read_stata(path, convert_categoricals=False)
    return pd.read_csv(path, sep="," if path.suffix == ".csv" else r"\s+")


@pytest.mark.parametrize("name", JOBS)
def test_file_runs_as_it_is(name):
    y, d, cluster, where = JOBS[name]
    path = shared_data(name)
    table, frame = read_table(path, None, LIMITS), by_another_reader(path)
    assert table.warnings == []
    pd.testing.assert_frame_equal(table.frame, frame, check_dtype=False, rtol=1e-7, atol=0)

    spec = {"formula": f"{y} ~ {d}", "cluster": cluster, "where": where, "quantiles": [0.5]}
    result = job.run(parse_spec({"method": "fit", **spec}), table)
    used = frame.query(where).dropna(subset=[y, d, cluster])
    assert (result.n_obs, result.n_clusters) == (len(used), used[cluster].nunique())
    medians = [np.quantile(used[y][used[d] == arm], 0.5, method="inverted_cdf") for arm in (0, 1)]
    effect = next(row for row in result.estimates if row.term == d)
    assert effect.estimate == pytest.approx(medians[1] - medians[0], rel=1e-5, abs=1e-9)


@pytest.mark.parametrize("name", CLUSTERS)
def test_clusters_of_the_whole_file(name):
    table = read_table(shared_data(name), None, LIMITS)
    sample = select_rows(parse_spec({"method": "fit", "cluster": JOBS[name][2]}), table, LIMITS)
    assert (len(sample.clusters.names), table.n_rows - len(sample.source_rows)) == CLUSTERS[name]
