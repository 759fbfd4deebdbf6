import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import quantinfer
from quantinfer import InputError, Result
from quantinfer.engine.formula import fitted

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "y": RNG.normal(size=121),
        "x": RNG.uniform(1, 9, 121),
        "my z": RNG.normal(size=121),
        "g": RNG.choice(["a", "b", "c"], 121),
        "site": RNG.integers(4, size=121),
    }
)
FORMULA = "y ~ ns(x, 3) + scale(`my z`) * g | site"


def run(formula=FORMULA):
    return quantinfer.run(DATA, method="fit", formula=formula, quantiles=[0.3, 0.6], progress=False)


@pytest.fixture(scope="module")
def result():
    return run()


@pytest.mark.parametrize(
    "formula",
    [
        FORMULA,
        "y ~ site + (. - site)^2",
        "y ~ 0 + G + I(g == 'a'):x",
        "y ~ i.site##c.x",
        "y ~ x + I(2 * x) | g:site + I(center(x) > 0)",
    ],
)
def test_a_saved_model_gives_the_loss_of_its_fit_and_any_row_alone(formula):
    saved = Result.model_validate_json(run(formula).model_dump_json())
    found = saved.predict(DATA.drop(columns="y"), rearrange=False)
    gaps = DATA.y.to_numpy()[:, None] - found.to_numpy()
    np.testing.assert_allclose((gaps * (np.array([0.3, 0.6]) - (gaps < 0))).sum(0), saved.objective)
    alone = DATA[DATA.g == "c"][3:4]
    pd.testing.assert_frame_equal(saved.predict(alone, rearrange=False), found.loc[alone.index])


def test_incomplete_rows_get_nan_and_new_levels_are_refused(result):
    rows = DATA[:3].assign(x=[2, np.nan, 4])
    assert result.predict(rows).isna().all(axis=1).tolist() == [False, True, False]
    assert result.predict(rows[1:2]).isna().all(axis=None)
    with pytest.raises(InputError, match="no level '9'"):
        result.predict(rows.assign(site=9))
    with pytest.raises(InputError, match="no column 'g'"):
        result.predict(rows.drop(columns="g"))


def test_too_many_fixed_effects_leave_only_their_mean(result, monkeypatch):
    monkeypatch.setattr(fitted, "MOST_EFFECTS", 7)
    lean, rows = run(), DATA.drop(columns="site")
    pd.testing.assert_frame_equal(lean.predict(rows), result.predict(rows))
    with pytest.raises(InputError, match="keeps no fixed effects"):
        lean.predict(DATA)


def test_a_saved_result_predicts_without_jax(result, tmp_path):
    result.save(tmp_path / "fit.json")
    script = (
        "import sys, quantinfer; rows = {'x': [2], 'my z': [0], 'g': ['a']}\n"
        "print(quantinfer.Result.load('fit.json').predict(rows).iloc[0, 0], 'jax' in sys.modules)"
    )
    value, loaded = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path).split()
    assert float(value) == result.predict({"x": [2], "my z": [0], "g": ["a"]}).iloc[0, 0]
    assert loaded == b"False"


def test_a_result_with_no_model_says_so_and_writes_back_unchanged(result):
    old = result.model_dump(mode="json", exclude={"fitted_model"})
    old["provenance"]["versions"]["quantinfer"] = "0.2.0"
    assert json.loads(Result.model_validate(old).model_dump_json()) == old
    with pytest.raises(InputError, match=r"release 0\.2\.0\. Run the job again"):
        Result.model_validate(old).predict(DATA)


@pytest.mark.parametrize(
    ("path", "value"),
    [
        (("provenance", "spec", "formula"), "y ~ I(__import__('os'))"),
        (("provenance", "spec", "formula"), None),
        (("quantiles",), [0.5]),
        (("fitted_model", "constants"), []),
        (("fitted_model", "constants", 0), [9, 5, 3, 1]),
        (("fitted_model", "constants", 1), [1]),
        (("fitted_model", "coefficients", "other"), [1, 2]),
        (("fitted_model", "coefficients", "g[T.b]"), [1]),
        (("fitted_model", "factors", "g", "reference"), 3),
        (("fitted_model", "factors"), {}),
        (("fitted_model", "effects"), {}),
        (("fitted_model", "effects", "site"), {}),
    ],
)
def test_a_damaged_model_is_refused(result, path, value, tmp_path):
    document = place = result.model_dump(mode="json")
    for key in path[:-1]:
        place = place[key]
    place[path[-1]] = value
    (tmp_path / "fit.json").write_text(json.dumps(document))
    with pytest.raises(InputError):
        Result.load(tmp_path / "fit.json").predict(DATA)
