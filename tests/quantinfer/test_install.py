"""The project as a user gets it: installed, and run from a folder of the user's own."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile

import psutil
import pytest

from tests.requirements import ROOT, require

SCRIPT = """
import json, sys
import engine, service
import quantinfer
from quantinfer.engine.jobs import job

assert engine.OWNER == service.OWNER == "user"
assert job.__file__.startswith(sys.prefix), job.__file__
print(quantinfer.run("star.csv", json.load(open("spec.json"))).verdict)
"""


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """A repository of the working tree as it is, committed or not."""
    require(shutil.which("git") and (ROOT / ".git").exists(), "a git checkout")
    copy = tmp_path_factory.mktemp("repository")
    run("git", "init", "--quiet", copy)
    git = ["git", "--git-dir", copy / ".git", "--work-tree", ROOT]
    run(*git, "add", "--all")
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    run(*git, *identity, "-c", "commit.gpgsign=false", "commit", "--no-verify", "--message=All")
    run("git", "-C", copy, "checkout", "--", ".")
    return copy


def wheel(repository, folder):
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", folder, repository)
    [built] = folder.glob("*.whl")
    names = zipfile.ZipFile(built).namelist()
    assert {name.split("/")[0].split("-")[0] for name in names} == {"quantinfer"}
    assets = [*repository.glob("service/*/templates/*"), *repository.glob("service/*/static/*")]
    assert assets
    assert {f"quantinfer/{path.relative_to(repository)}" for path in assets} <= set(names)
    return built


def install(requirement, folder, **variables):
    """Install in a new environment that borrows this one's dependencies, and return its bin."""
    venv.create(folder, symlinks=True)
    # A folder named in a .pth file has its own .pth files ignored, the editable install's too.
    [packages] = folder.glob("lib/python*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    options = ["--no-deps", "--no-index", "--no-build-isolation", "--ignore-installed"]
    command = [folder / "bin" / "python", "-m", "pip", "install", *options, requirement]
    run(*command, cwd=folder, env=os.environ | variables)
    return folder / "bin"


def test_an_install_with_no_compiler_runs_the_jax_solver_and_says_so_once(repository, tmp_path):
    url = f"git+{repository.as_uri()}"
    programs = install(url, tmp_path / "environment", CC="no-compiler", CXX="no-compiler")
    (tmp_path / "data.csv").write_text("y,d\n1,0\n2,0\n4,0\n3,1\n7,1\n9,1\n")
    spec = {"method": "fit", "formula": "y ~ d", "quantiles": [0.5], "standard_errors": "nid"}
    (tmp_path / "spec.json").write_text(json.dumps(spec))
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(
        [programs / "quantinfer", "run", "data.csv", "--spec", "spec.json", "--json"],
        capture_output=True,
        text=True,
        cwd=tmp_path,
        env=environment | {"QUANTINFER_CACHE_DIR": str(tmp_path / "cache")},
    )
    assert done.stderr.count("has no compiled kernel") == 1, done.stderr
    result = json.loads(done.stdout)
    assert result["provenance"]["solver"] == "jax"
    assert [row["estimate"] for row in result["estimates"]] == pytest.approx([2, 5])
    assert any((tmp_path / "cache" / "jax").iterdir())


def test_the_main_job_runs_from_a_folder_with_the_user_s_own_modules(repository, tmp_path):
    programs = install(wheel(repository, tmp_path), tmp_path / "environment")
    home = tmp_path / "analysis"
    (home / "service").mkdir(parents=True)
    for module in ("engine.py", "workers.py", "api_schemas.py", "service/__init__.py"):
        (home / module).write_text('OWNER = "user"\n')
    for example in ("demo.py", "star.csv"):
        shutil.copy(ROOT / "examples" / example, home)
    (home / "script.py").write_text(SCRIPT)
    marker = {"INSTALL_TEST": str(tmp_path), "QUANTINFER_WORKERS": "1"}
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    there = {"cwd": home, "env": environment | marker}
    spec = run(
        programs / "python", "-c", "import demo, json; print(json.dumps(demo.SPEC))", **there
    )
    (home / "spec.json").write_text(spec)

    served = run(programs / "python", "demo.py", **there).splitlines()[-1]
    assert '"small = 0 at every quantile" is rejected' in served
    left = [
        process.info["cmdline"]
        for process in psutil.process_iter(["environ", "cmdline"])
        if (process.info["environ"] or {}).get("INSTALL_TEST") == str(tmp_path)
    ]
    assert not left
    command = [programs / "quantinfer", "run", "star.csv", "--spec", "spec.json", "--json"]
    printed = json.loads(run(*command, **there))
    assert printed["provenance"]["solver"] == "kernel"
    assert f"(p = {printed['tests'][0]['p_value']:.3f})" in served
    assert run(programs / "python", "script.py", **there).strip() == served
