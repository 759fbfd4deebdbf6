"""What some tests need from outside the project. Absence skips a test, but fails it in CI."""

import os
import shutil
import subprocess
from functools import cache
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]


def require(present, what):
    if present:
        return
    if os.environ.get("CI") == "true":
        pytest.fail(f"CI needs {what}")
    pytest.skip(f"needs {what}")


def shared_data(name):
    path = ROOT.parent / "shared" / "data" / name
    require(path.exists(), f"../shared/data/{name}")
    return path


@cache
def _has_quantreg():
    command = ["Rscript", "-e", "library(quantreg); library(jsonlite)"]
    return shutil.which("Rscript") and subprocess.run(command, capture_output=True).returncode == 0


def run_r(script, *arguments):
    """Run R code with quantreg and jsonlite loaded, and return what it prints."""
    require(_has_quantreg(), "R with quantreg and jsonlite")
    source = "suppressMessages({library(quantreg); library(jsonlite)})\n" + script
    command = ["Rscript", "-", *map(str, arguments)]
    done = subprocess.run(command, input=source, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def require_r_packages(*names):
    script = "cat(setdiff(commandArgs(TRUE), .packages(all.available = TRUE)))"
    require(shutil.which("Rscript"), "R")
    done = subprocess.run(["Rscript", "-e", script, *names], capture_output=True, text=True)
    require(done.returncode == 0 and not done.stdout, f"the R packages {done.stdout}")
