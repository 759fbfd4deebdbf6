"""Real files, as they were published, run a job whose answer is known from elsewhere."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine import job
from quantinfer.engine.data import read_table
from tests.engine.data.study import LIMITS
from tests.requirements import shared_data

# Each file with its outcome, 0/1 treatment, cluster, filter, and its rows and clusters in use.
JOBS = {
    "star.csv": ("pscore", "small", "classid", "school > 0", 5727, 317),
    "penn_jae.dat": ("inuidur1", "female", "abdt", "tg in (0, 4, 6)", 6384, None),
    "dalbo_frechette_2011.csv": ("supergame", "coop", "date", "period == 1", None, 18),
    "lalonde_psid_panel.csv": ("re", "treat", "id", "year >= 1975", 5350, 2675),
    "castle.dta": ("homicide", "south", "state", "year >= 2000", 550, 50),
    "thornton_hiv.dta": ("distvct", "male", "villnum", "site > 0", None, 124),
    "Nurses.sav": ("stress", "expcon", "hospital", "age > 0", 1000, 25),
}


def by_another_reader(path):
    if path.suffix == ".sav":
        return pyreadstat.read_sav(path)[0]
    if path.suffix == ".dta":
        return pd.read_stata(path, convert_categoricals=False)
    return pd.read_csv(path, sep="," if path.suffix == ".csv" else r"\s+")


@pytest.mark.parametrize("name", JOBS)
def test_file_runs_as_it_is(name):
    y, d, cluster, where, n_obs, n_clusters = JOBS[name]
    path = shared_data(name)
    table, frame = read_table(path, None, LIMITS), by_another_reader(path)
    assert table.warnings == []
    pd.testing.assert_frame_equal(table.frame, frame, check_dtype=False, rtol=1e-7, atol=0)

    spec = {"formula": f"{y} ~ {d}", "cluster": cluster, "where": where, "quantiles": [0.5]}
    result = job.run(parse_spec({"method": "fit", **spec}), table)
    used = frame.query(where).dropna(subset=[y, d, cluster])
    assert result.n_obs == len(used) == (n_obs or len(used))
    assert result.n_clusters == (n_clusters or used[cluster].nunique())
    medians = [np.quantile(used[y][used[d] == arm], 0.5, method="inverted_cdf") for arm in (0, 1)]
    effect = next(row for row in result.estimates if row.term == d)
    assert effect.estimate == pytest.approx(medians[1] - medians[0], rel=1e-5, abs=1e-9)
    assert effect.std_error > 0
