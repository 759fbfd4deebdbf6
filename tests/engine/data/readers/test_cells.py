"""Distinct ids stay distinct, and text that a file types as text stays what it is."""

import numpy as np
import pandas as pd
import pytest

from quantinfer.api_schemas.datasets import ReadOptions
from quantinfer.engine.data import table_from_columns, table_from_frame
from tests.engine.data.study import LIMITS, codes, design, read
from tests.engine.data.writers import written

WRITERS = {
    "csv": lambda frame: frame.to_csv(index=False),
    "stata": lambda frame: written(frame.to_stata, write_index=False),
    "parquet": lambda frame: written(frame.to_parquet),
    "factor": lambda frame: written(frame.astype({"g": "category"}).to_parquet),
    "json": lambda frame: frame.to_json(orient="records"),
}
TYPED = [form for form in WRITERS if form != "csv"]


def table_of(ids, form, folder, **options):
    frame = pd.DataFrame({"y": np.arange(len(ids)), "g": ids})
    return read(folder, WRITERS[form](frame), **options)


@pytest.mark.parametrize("form", WRITERS)
@pytest.mark.parametrize(
    "ids",
    [
        ["1E2", "10E1", "100"],
        ["2e1", "3e1", "55"],
        ["12E345", "13E345", "1"],
        ["-900719925474099201", "-900719925474099202", "5"],
        ["-07", "-7", "5"],
    ],
    ids=" ".join,
)
def test_ids_keep_their_spelling(ids, form, tmp_path):
    built = design(table_of(ids, form, tmp_path), "y ~ 1", cluster="g")
    assert sorted(built.clusters.names) == sorted(ids)


@pytest.mark.parametrize("form", TYPED)
@pytest.mark.parametrize("ids", [["7", "7.0", "8"], ["1", "+1", "2"], ["1 000", "1000", "2"]])
def test_typed_texts_that_spell_one_number_stay_apart(ids, form, tmp_path):
    assert len(design(table_of(ids, form, tmp_path), "y ~ 1", cluster="g").clusters.names) == 3


@pytest.mark.parametrize("form", TYPED)
def test_a_typed_na_is_a_value_among_words_and_a_gap_among_numbers(form, tmp_path):
    continents = ["EU", "NA", "AS", ""]
    built = design(table_of(continents, form, tmp_path), "y ~ 1", cluster="g")
    assert built.clusters.names == ["AS", "EU", "NA"]
    assert codes(built) == ["missing_rows_dropped", "label_may_mean_missing"]
    assert table_of(continents, form, tmp_path, missing="NA").columns[1].n_missing == 2
    assert codes(table_of(continents, form, tmp_path, not_missing="NA")) == []
    assert list(design(table_of(["1.5", "NA", "2", "."], form, tmp_path), "g ~ 1").y) == [1.5, 2]


def test_exponents_of_measurements_are_numbers(tmp_path):
    table = read(tmp_path, "a,b\n1e+05,1e3\n7,2.5\n")
    assert table.frame.to_dict("list") == {"a": [1e5, 7], "b": [1e3, 2.5]}


def test_gaps_among_values_of_mixed_types_are_missing():
    table = table_from_columns({"g": ["a", 1, np.nan, pd.NA, pd.NaT, None, "b"]}, LIMITS)
    assert table.columns[0].n_missing == 4


def test_durations_keep_their_nanoseconds_and_state_their_unit():
    frame = pd.DataFrame({"y": pd.to_timedelta([109, 218, 86_400 * 10**9 + 1], unit="ns")})
    built = design(table_from_frame(frame, LIMITS, ReadOptions()), "y ~ 1")
    assert list(built.y) == [109e-9, 218e-9, 86_400.000000001]
    assert codes(built) == ["durations_read_as_seconds"]
