import pytest

from quantinfer import Result
from quantinfer.cli.output import Output
from quantinfer.engine.check import algorithm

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


@pytest.mark.usefixtures("data_file")
def test_a_terminal_gets_the_answer_before_the_check_begins(cli, monkeypatch, capsys):
    monkeypatch.setenv("QUANTINFER_MAX_AUTO_CHECK_SECONDS", "5")
    whole = cli(f"{LINE} --seed 1 -o whole.json").out
    before_the_check, p_values = [], algorithm._p_values

    def watched(*arguments):
        before_the_check.append(capsys.readouterr().out)
        return p_values(*arguments)

    monkeypatch.setattr(algorithm, "_p_values", watched)
    monkeypatch.setattr(Output, "is_watched", True)
    after = cli(f"{LINE} --seed 1 -o watched.json").out
    answer, _, checked = whole[whole.index("Estimates") :].partition("Checked on this design")
    assert before_the_check[0].endswith(answer.rstrip() + "\n")
    assert after.split() == f"Checked on this design{checked} The seed was 1.".split()
    assert Result.load("watched.json").level_check == Result.load("whole.json").level_check
