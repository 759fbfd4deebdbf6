import json
import os
import pty
import shlex
import signal
import subprocess
import sys
from contextlib import suppress
from importlib.metadata import version

import pytest

from benchmarks.postgresql import free_port
from quantinfer.api_schemas.datasets import ReadOptions
from quantinfer.api_schemas.specs import SPECS as METHOD_SPECS
from quantinfer.cli import COMMANDS
from tests.engine.estimators.panels import panel
from tests.reports.results import SPECS, result
from tests.service.harness import until

CRK = (
    "data.csv --method crk --formula 'y ~ d' --cluster cluster --quantiles 0.25:0.75:0.25 --seed 1"
)
pytestmark = pytest.mark.usefixtures("data_file")


def findings(document):
    return {name: value for name, value in document.items() if name != "provenance"}


def test_help_and_version(cli):
    assert cli("--version").out == f"quantinfer {version('quantinfer')}\n"
    for command in COMMANDS:
        assert command in cli("--help").out
        assert cli(f"{command} --help").out.startswith(f"Usage: quantinfer {command}")


@pytest.mark.parametrize("method", METHOD_SPECS)
def test_a_method_s_help_has_its_fields_and_no_other_s(cli, method):
    text = cli(f"run --method {method} --help").out
    own = {*METHOD_SPECS[method].model_fields, *ReadOptions.model_fields}
    own -= {"data", "dataset", "advice"}
    others = {name for spec in METHOD_SPECS.values() for name in spec.model_fields} - own
    listed = {
        line.split()[0][2:].replace("-", "_") for line in text.splitlines() if line[:4] == "  --"
    }
    assert own <= listed
    assert not others & listed
    assert f"--method {method} " in text.partition("Example:")[2]


def test_flags_a_spec_file_and_python_agree(cli, tmp_path):
    (tmp_path / "spec.json").write_text(json.dumps(SPECS["crk"] | {"seed": 99}))
    expected = result("crk").model_dump(mode="json")
    for line in (CRK, "data.csv --spec spec.json --seed 1"):
        done = cli(f"run {line} --json")
        assert done.code == 0
        assert findings(json.loads(done.out)) == findings(expected)
        assert json.loads(done.out)["provenance"]["spec"] == expected["provenance"]["spec"]


def test_a_study_from_flags(cli):
    done = cli(
        "run --method simulation --process 'clustered assignment=within' --grid clusters=6,8 "
        "--grid effect=0,2 --methods crk --formula 'y ~ d' --cluster cluster "
        "--quantiles 0.25,0.5,0.75 --replications 10 --seed 1 --json"
    )
    assert json.loads(done.out)["details"] == result("simulation").details


def test_the_table_goes_to_stdout_and_warnings_to_stderr(cli):
    done = cli(f"run {CRK} --method wild_bootstrap --draws 199")
    assert done.out.splitlines()[-1] == result("wild_bootstrap").verdict
    assert "Warning (few_clusters)" in done.err
    assert "Warning" not in done.out


def test_files_and_formats(cli, tmp_path):
    assert cli(f"run {CRK} --no-intervals -o r.json -o t.tex -o f.png -o r.html").code == 0
    assert "Constant effect" not in (tmp_path / "t.tex").read_text()
    assert (tmp_path / "f.png").read_bytes().startswith(b"\x89PNG")
    assert cli("show r.json --format latex").out == (tmp_path / "t.tex").read_text()
    assert cli("show r.json --format csv --table clusters").out.startswith(
        "cluster,quantile,estimate"
    )
    assert "| Quantile | Estimate |" in cli("show r.json --format markdown").out


def test_a_term_that_the_result_turns_out_to_lack_does_not_lose_the_result(cli, tmp_path):
    done = cli(f"run {CRK} --term Intercept -o t.md -o r.json")
    assert (done.code, done.out.splitlines()[-1]) == (2, result("crk").verdict)
    assert (tmp_path / "r.json").exists()


def test_reading_options(cli, data_file):
    data_file.write_text("a note\n" + data_file.read_text().replace(",", ";").replace(".", ","))
    done = cli(f"run {CRK} --delimiter ';' --decimal , --header_row 2")
    assert done.out.splitlines()[-1] == result("crk").verdict


def test_advice_prints_the_command_of_a_jackknife(cli):
    panel(30, 8).rename(columns={"period": "visit"}).to_csv("panel.csv", index=False)
    done = cli("advise panel.csv --formula 'y ~ d | unit' --cluster unit --time visit")
    command = done.out.splitlines()[-1].strip().removeprefix("quantinfer ")
    details = json.loads(cli(f"{command} --draws 39 --json").out)["details"]
    assert {"uncorrected", "scale_coefficients"} <= set(details)


def test_advice_prints_a_command_that_runs(cli):
    done = cli("advise data.csv --formula 'y ~ d' --draws 99")
    assert done.code == 2
    done = cli("advise data.csv --formula 'y ~ d' --where 'cluster < 7'")
    command = done.out.splitlines()[-1].strip().removeprefix("quantinfer ")
    assert json.loads(cli(f"{command} --json").out)["n_obs"] == 105


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("run data.csv", "or a `method`"),
        ("run data.csv --method nothing", "wild_bootstrap"),
        (f"run {CRK} --quantiles 1", "strictly between 0 and 1"),
        (f"run {CRK} --weights clustr", "Did you mean 'cluster'"),
        (f"run {CRK} --multipliers webb", "crk has no such field"),
        (f"run {CRK} --formla x", "--formula"),
        (f"run {CRK} --formula 'y ~ eval(d)'", "eval"),
        (f"run {CRK} -o table.rtf", ".docx"),
        (f"run {CRK} --table nothing", "choose from estimates"),
        (f"run {CRK} --figure power -o f.png", "choose from coefficients"),
        (f"run {CRK} --term dd", "has no term dd"),
        (f"run {CRK} --table coefficients -o t.csv", "tidy"),
        (f"run {CRK} -o absent/table.tex", "folder"),
        (f"run {CRK} -o data.csv", "overwrite"),
        (f"run absent{CRK}", "no file absentdata.csv"),
        ("run --spec data.csv", "not valid JSON"),
        ("run --method fit --formula 'y ~ d'", "needs data"),
        ("show data.csv", "does not hold a result"),
        ("jobs --url ftp://127.0.0.1", "address"),
    ],
)
def test_a_user_s_fault_exits_2(cli, line, words):
    done = cli(line)
    assert (done.code, done.out) == (2, "")
    assert words in done.err


def test_the_commands_of_a_server(cli, service):
    url = f"--url {service.url}"
    job = cli(f"submit {CRK} {url}").out.strip()
    fetched = json.loads(cli(f"result {job} --wait --json {url}").out)
    assert findings(fetched) == findings(json.loads(cli(f"run {CRK} --json").out))
    assert "succeeded" in cli(f"status {job} {url}").out
    assert job in cli(f"jobs --status succeeded {url}").out
    assert json.loads(cli(f"jobs --json --limit 1 {url}").out)[0]["id"] == job
    assert cli(f"submit {CRK} --wait {url}").out == cli(f"run {CRK}").out
    assert cli(f"submit {CRK} --cluster nothing {url}").code == 2
    assert cli(f"status {'0' * 32} {url}").code == 2


def test_a_job_with_no_result_exits_1(cli, idle_service):
    url = f"--url {idle_service.url}"
    job = json.loads(cli(f"submit {CRK} --json {url}").out)["id"]
    assert cli(f"result {job} {url}").code == 1
    assert json.loads(cli(f"cancel {job} --json {url}").out)["status"] == "cancelled"
    assert cli(f"result {job} --wait {url}").code == 1
    assert cli(f"jobs --url 127.0.0.1:{free_port()}").code == 1


def start(line, **streams):
    # A test runner that was started in the background passes SIGINT on as ignored.
    source = "import signal as s; s.signal(s.SIGINT, s.default_int_handler); import quantinfer.cli"
    command = [sys.executable, "-c", f"{source}; quantinfer.cli.main()", *shlex.split(line)]
    return subprocess.Popen(command, start_new_session=True, **streams)


def test_ctrl_c_cancels_the_job_of_submit(idle_service):
    with start(f"submit {CRK} --wait --url {idle_service.url}", stderr=subprocess.PIPE) as process:
        job = process.stderr.readline().split()[-1].decode().rstrip(".")
        process.send_signal(signal.SIGINT)
        assert process.wait() == 1
    assert idle_service.client.job(job)["status"] == "cancelled"


def test_a_terminal_shows_a_bar_and_ctrl_c_leaves_nothing_running():
    terminal, screen = pty.openpty()
    line = f"run {CRK} --method wild_bootstrap --draws 4000000"
    with start(line, stderr=screen, env=os.environ | {"TERM": "xterm"}) as process:
        os.close(screen)
        shown = bytearray()
        until(lambda: shown.extend(os.read(terminal, 2**16)) or b"%" in shown, "the bar")
        process.send_signal(signal.SIGINT)
        with suppress(OSError):
            while more := os.read(terminal, 2**16):
                shown += more
    os.close(terminal)
    assert process.returncode == 1
    assert b"Interrupted" in shown
    assert b"Traceback" not in shown
    with pytest.raises(ProcessLookupError):
        os.killpg(process.pid, 0)
