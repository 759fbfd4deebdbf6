import json

import pandas as pd
import pytest

from tests.reports.estimator_results import panel, result

FIT = "run panel.csv --method fit --quantiles 25 50 75 --json"


@pytest.fixture(autouse=True)
def _panel(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(panel()).to_csv("panel.csv", index=False)


@pytest.fixture
def ran(cli):
    def run(line):
        done = cli(line)
        assert done.code == 0, done.err
        return json.loads(done.out)

    return run


def estimates(document):
    return [row["estimate"] for row in document["estimates"]]


def test_a_grid_can_start_below_zero(ran):
    found = ran(f"{FIT} --formula 'y ~ x | d ~ z' --grid -1:3:0.5")
    assert found["provenance"]["spec"]["grid"] == [k / 2 for k in range(-2, 7)]


@pytest.mark.parametrize("point", ["2", "cap"])
def test_a_top_code_is_a_number_or_a_column(ran, point):
    found = ran(f"{FIT} --formula 'capped ~ d + x' --estimator censored --censored-above {point}")
    assert estimates(found) == pytest.approx(estimates(result("censored").model_dump()))


def test_typed_instruments_override_a_saved_default_but_not_a_typed_estimator(ran, cli, tmp_path):
    (tmp_path / "spec.json").write_text(json.dumps(result("ordinary").provenance.spec))
    line = "run panel.csv --spec spec.json --formula 'y ~ x | d ~ z' --json"
    assert estimates(ran(line)) == pytest.approx(estimates(result("instrumental").model_dump()))
    assert cli(f"{line} --estimator quantile_regression").code == 2


def test_a_study_takes_an_estimator(ran):
    study = ran(
        "run --method simulation --process 'observational assignment=chosen' --grid effect=0,2 "
        "--methods 'fit grid=-1:3:0.25' --formula 'y ~ x1 | d ~ z1' --quantiles 0.5 "
        "--replications 4 --seed 1 --json"
    )
    assert study["provenance"]["spec"]["methods"][0]["estimator"] == "instrumental"
    rates = [row["rate"] for row in study["details"]["rejections"] if row["primary"]]
    assert rates[0] < rates[1] == 1


def test_help_keeps_the_estimators_options_together(cli):
    usual, _, own = cli("run --method fit --help").out.partition("Estimator options:")
    assert "--censored-above NUMBER|COLUMN" in own
    assert "-2500:7500:100" in own
    assert "--grid" not in usual
    assert "effect=0,0.5,1" in cli("run --method simulation --help").out
    assert "unconditional quantiles" in cli("run --help").out
    assert "Estimator" not in cli("run --method permutation --help").out


@pytest.mark.parametrize(
    ("flags", "answer"),
    [
        ("--method ivqregress", "y ~ x | d ~ z"),
        ("--method xtqreg", "set to moments"),
        ("--method rif", "fit or subsampling, with `estimator` set to rif"),
        ("--method fit --estimator rifhdreg", "set to rif"),
        ("--method fit --estimator tobit", "set to censored"),
        ("--method fit --instruments z", "y ~ x | d ~ z"),
        ("--method fit --estimator rif --bandwidth 0.1", "density_bandwidth"),
        (
            "--method wild_bootstrap --estimator rif",
            "with crk, placebo, subsampling, decomposition and fit",
        ),
        ("--method fit --formula 'y ~ x + (d = z)'", "write y ~ x | d ~ z"),
        ("--method fit --ul 2", "censored_above"),
    ],
)
def test_other_tools_names_lead_to_ours(cli, flags, answer):
    done = cli(f"run panel.csv --formula 'y ~ d' {flags}")
    assert done.code == 2
    assert answer in done.err
