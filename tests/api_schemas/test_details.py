import json
import pickle

import pandas as pd
import pytest

import quantinfer
from quantinfer.api_schemas.specs import SPECS as METHODS
from tests.reports.results import SPECS, result


@pytest.mark.parametrize("name", SPECS)
def test_details_are_typed_and_still_the_dict_of_their_json(name):
    found = result(name)
    details, text = found.details, found.model_dump_json()
    assert type(details) is METHODS[found.method].about.details
    assert details == json.loads(text)["details"] == json.loads(json.dumps(details))
    assert all(getattr(details, key) is details[key] for key in details)
    again = quantinfer.Result.model_validate_json(text)
    assert again.model_dump_json() == text
    assert type(pickle.loads(pickle.dumps(again)).details) is type(details)


def test_rows_have_fields_and_make_a_frame():
    details = result("crk").details
    assert details.clusters[0].estimate == details["clusters"][0]["estimate"]
    assert list(pd.DataFrame(details["clusters"])) == ["cluster", "quantile", "estimate"]
    assert details.matchings is None
    assert "matchings" not in details
