import pytest

LINE = "run data.csv --method fit --formula 'y ~ d' --quantiles 0.5 --check-replications 20"


@pytest.mark.usefixtures("data_file")
@pytest.mark.parametrize(
    ("seconds", "flag", "checked", "offered"),
    [
        ("5", "", True, False),
        ("5", "--no-check", False, False),
        ("0.01", "", False, True),
        ("0.01", "--check", True, False),
    ],
)
def test_the_level_is_checked_when_that_is_quick(cli, monkeypatch, seconds, flag, checked, offered):
    monkeypatch.setenv("QUANTINFER_MAX_AUTO_CHECK_SECONDS", seconds)
    printed = cli(f"{LINE} {flag}").out
    assert ("Checked on this design" in printed) is checked
    assert ("ask for it with --check" in printed) is offered
