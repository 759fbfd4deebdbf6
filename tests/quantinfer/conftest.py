import shlex
from types import SimpleNamespace

import pandas as pd
import pytest

from quantinfer.cli import main
from tests.reports.results import columns
from tests.service.harness import running_service


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    with running_service(tmp_path_factory.mktemp("service")) as running:
        yield running


@pytest.fixture
def idle_service(tmp_path):
    """With no workers, its jobs stay queued."""
    with running_service(tmp_path / "service", workers=0) as running:
        yield running


@pytest.fixture
def data_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(columns()).to_csv("data.csv", index=False)
    return tmp_path / "data.csv"


@pytest.fixture
def cli(capsys):
    """Run a command line in this process."""

    def run(line):
        with pytest.raises(SystemExit) as stop:
            main(shlex.split(line.replace("\\\n", " "), comments=True))
        out, err = capsys.readouterr()
        return SimpleNamespace(code=stop.value.code, out=out, err=err)

    return run
