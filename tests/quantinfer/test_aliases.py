import json

import pytest

from quantinfer.cli import local

pytestmark = pytest.mark.usefixtures("data_file")


@pytest.fixture
def spec_of(cli, monkeypatch):
    """The spec that a command line would run, and what it says on the way."""

    def stop(*arguments):
        print(json.dumps(job_fields(*arguments)))
        raise SystemExit(0)

    job_fields = local.job_fields
    monkeypatch.setattr(local, "job_fields", stop)

    def read(flags):
        done = cli(f"run --method fit {flags} data.csv")
        return json.loads(done.out), done.err

    return read


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("--tau 0.5", "--quantiles 0.5"),
        ("--quantile=10 25 50", "--quantiles 0.1,0.25,0.5"),
        ("--vce 'cluster g'", "--cluster g"),
        ("--vce='cluster(a b)'", "--cluster 'a + b'"),
        ("--cluster a --cluster b", "--cluster 'a + b'"),
        ("--vce robust", "--standard-errors nid"),
        ("--method wild-bootstrap --reps 99", "--method wild_bootstrap --draws 99"),
    ],
)
def test_other_tools_spellings(spec_of, theirs, ours):
    assert spec_of(theirs)[0] == spec_of(ours)[0]


@pytest.mark.parametrize("flag", ["--where", "--weights", "--table"])
def test_a_flag_that_overrides_itself_says_so(spec_of, flag):
    assert f"{flag} is given 2 times" in spec_of(f"{flag} a {flag}=b")[1]


def test_flags_that_add_up_say_nothing(spec_of):
    assert spec_of("--tau 0.1 --quantiles 0.5 --cluster a --cluster b --where=--tau") == (
        {"method": "fit", "quantiles": [0.1, 0.5], "cluster": "a + b", "where": "--tau"},
        "",
    )


@pytest.mark.parametrize(
    ("flags", "answer"),
    [
        ("--method sqreg", "use subsampling"),
        ("--method fit --vce bootstrap", "--method wild_bootstrap"),
        ("--method fit --absorb cluster", "after |"),
        ("--method fit --multipliers webb", "an option of wild_bootstrap"),
        ("--method simulation --reps 9", "--replications"),
    ],
)
def test_what_has_no_equivalent_is_answered_with_our_spelling(cli, flags, answer):
    done = cli(f"run data.csv --formula 'y ~ d' {flags}")
    assert done.code == 2
    assert answer in done.err


def test_only_a_job_that_draws_prints_its_seed(cli):
    job = "run data.csv --formula 'y ~ d' --cluster cluster --quantiles 25 50 75"
    assert "Seed" not in cli(f"{job} --method fit").out
    assert "Seed" in cli(f"{job} --method crk").out
