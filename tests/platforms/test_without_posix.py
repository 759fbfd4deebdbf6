"""`run`, `advise` and the client use nothing that Windows lacks. under_wine.sh goes further."""

import io
import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from quantinfer.cli import flags, main
from quantinfer.engine.solver import compiled
from quantinfer.engine.stats.quantiles import empirical_distribution
from tests.reports.results import columns
from tests.requirements import ROOT

WITHOUT_POSIX = """
import os, signal, sys

for module in "fcntl grp pwd resource termios tty pty ray uvloop".split():
    sys.modules[module] = None
for name in "fork register_at_fork sched_getaffinity setsid killpg getuid symlink pread".split():
    vars(os).pop(name, None)
for name in "SIGHUP SIGKILL SIGALRM SIGUSR1 SIGPIPE alarm setitimer pthread_sigmask".split():
    vars(signal).pop(name, None)

def no_proc(event, arguments):
    if event == "open" and str(arguments[0]).startswith(("/proc/self/cgroup", "/sys/")):
        raise FileNotFoundError(arguments[0])

sys.addaudithook(no_proc)

import httpx
import quantinfer

model = {"formula": "größe ~ d", "cluster": "cluster", "quantiles": [0.5]}
quantinfer.advise("data.csv.gz", **model)
result = quantinfer.run("data.dta", method="wild_bootstrap", draws=19, keep_draws=True, **model)
for suffix in (".json", ".tex", ".txt", ".dta"):
    result.save("result" + suffix)
result.save("draws.csv", table="draws")

def refuse(request):
    problem = {"type": "", "title": "", "status": 401, "code": "missing_key", "detail": "No key."}
    return httpx.Response(401, json=problem)

with quantinfer.Client("http://127.0.0.1:1") as client:
    mock = httpx.MockTransport(refuse)
    client._transport.http = httpx.Client(base_url=client.url, transport=mock)
    try:
        client.upload({"y": [1, 2]})
    except quantinfer.ServiceError as error:
        print(error.code)
"""


def test_jobs_advice_and_the_client_need_no_posix_call_and_no_default_encoding(tmp_path):
    frame = pd.DataFrame(columns()).rename(columns={"y": "größe"})
    frame.to_csv(tmp_path / "data.csv.gz", index=False)
    frame.to_stata(tmp_path / "data.dta", version=118)
    (tmp_path / "script.py").write_text(WITHOUT_POSIX, encoding="utf-8")
    (scratch := tmp_path / "scratch").mkdir()
    strict = ["-X", "warn_default_encoding", "-W", "always::EncodingWarning"]
    done = subprocess.run(
        [sys.executable, *strict, "-W", "always::ResourceWarning", "script.py"],
        cwd=tmp_path,
        env=os.environ | {"TMPDIR": str(scratch), "PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    assert done.stdout.split() == ["missing_key"], done.stderr
    ours = [line for line in done.stderr.splitlines() if f"quantinfer{os.sep}" in line]
    # Windows cannot delete a file that is open, and its default encoding is not UTF-8.
    assert not [line for line in ours if "EncodingWarning" in line or "ResourceWarning" in line]
    assert not list(scratch.iterdir())
    assert "größe" in (tmp_path / "result.txt").read_text(encoding="utf-8")


def test_weighted_quantiles_need_no_long_double(monkeypatch):
    monkeypatch.setattr(np, "longdouble", float)
    values, levels = np.arange(1.0, 1_000_001), np.arange(1, 10) / 10
    weighted = empirical_distribution(values, np.full(values.size, 0.1))
    assert weighted.quantiles(levels).tolist() == [100_000 * k for k in range(1, 10)]


@pytest.fixture
def on_windows(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")


@pytest.mark.usefixtures("on_windows")
def test_on_windows_serve_says_what_to_do_instead(capsys):
    with pytest.raises(SystemExit) as stop:
        main(["serve"])
    assert stop.value.code == 1
    said = capsys.readouterr().err
    assert "does not run on Windows" in said
    assert "WSL" in said


@pytest.mark.usefixtures("on_windows")
def test_on_windows_the_kernel_is_a_pyd_and_commands_have_double_quotes():
    assert compiled._path("avx2").name == "_kernel_avx2.pyd"
    words = [r"C:\data\star.csv", "score ~ small", "0.1,0.5", "g == 'a'"]
    expected = [r"C:\data\star.csv", '"score ~ small"', '"0.1,0.5"', "\"g == 'a'\""]
    assert list(map(flags.quoted, words)) == expected


def test_on_windows_json_is_piped_as_utf_8(tmp_path, monkeypatch):
    import quantinfer

    data = columns() | {"処置": columns()["d"]}
    quantinfer.run(data, method="fit", formula="y ~ 処置").save(tmp_path / "result.json")
    with pytest.raises(SystemExit):
        main(["show", "--help"])
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(piped := io.BytesIO(), encoding="cp1252"))
    with pytest.raises(SystemExit):
        main(["show", str(tmp_path / "result.json"), "--json"])
    assert "処置".encode() in piped.getvalue()
    assert json.loads(piped.getvalue())["details"]["target"] == "処置"
