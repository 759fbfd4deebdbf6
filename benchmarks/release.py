"""Earlier releases, taken from git, to be timed beside the present code."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from benchmarks.timing import TRIAL

ROOT = Path(__file__).resolve().parents[1]
# Releases 0.2.0 and 0.4.0.
COMMIT, PREVIOUS = "cb587fe", "b6e662f"
_FOLDERS = ("api_schemas", "engine", "service", "workers")


def ours() -> dict[str, str]:
    """Return an environment in which a process imports the present code."""
    return os.environ | {"PYTHONPATH": str(ROOT)}


def installed(commit: str) -> dict[str, str] | None:
    """Return an environment in which `python -P` imports a release, with its own kernel.

    The release is built once, under build/. None if this copy of the source has no such commit.
    """
    target = ROOT / "build" / f"release-{commit}"
    if not target.exists():
        with tempfile.TemporaryDirectory() as folder:
            if not _extract(commit, Path(folder)):
                return None
            pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps"]
            building = os.environ | {"QUANTINFER_REQUIRE_KERNEL": "1"}
            subprocess.run([*pip, "--target", str(target), folder], env=building, check=True)
    return os.environ | {"PYTHONPATH": str(target)}


def _extract(commit: str, tree: Path, *paths: str) -> bool:
    archive = subprocess.run(["git", "-C", ROOT, "archive", commit, *paths], capture_output=True)
    if archive.returncode == 0:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(tree, filter="data")
    return archive.returncode == 0


def unpack(folder: Path, in_trial: bool = False) -> dict[str, str] | None:
    """Return an environment in which a process started in `folder` imports release 0.2.0.

    None if this copy of the source has no such commit. The release compiles for seconds at each
    size, so a trial has it only where it is asked for `in_trial`.
    """
    if TRIAL and not in_trial:
        return None
    tree = folder / "release"
    if not _extract(COMMIT, tree, "quantinfer", *_FOLDERS):
        return None
    # An install puts these inside the package.
    for name in _FOLDERS:
        (tree / name).rename(tree / "quantinfer" / name)
    environment = os.environ | {"PYTHONPATH": str(tree)}
    where = [sys.executable, "-c", "import quantinfer; print(quantinfer.__file__)"]
    found = subprocess.check_output(where, env=environment, cwd=folder, text=True)
    assert found.startswith(str(tree)), f"the release is shadowed by {found}"
    return environment
