"""Release 0.2.0, taken from git, to be timed beside the present code."""

import io
import os
import subprocess
import sys
import tarfile
from pathlib import Path

from benchmarks.timing import TRIAL

ROOT = Path(__file__).resolve().parents[1]
COMMIT = "cb587fe"
_FOLDERS = ("api_schemas", "engine", "service", "workers")


def unpack(folder: Path, in_trial: bool = False) -> dict[str, str] | None:
    """Return an environment in which a process started in `folder` imports the release.

    None if this copy of the source has no such commit. The release compiles for seconds at each
    size, so a trial has it only where it is asked for `in_trial`.
    """
    if TRIAL and not in_trial:
        return None
    command = ["git", "-C", str(ROOT), "archive", COMMIT, "quantinfer", *_FOLDERS]
    archive = subprocess.run(command, capture_output=True)
    if archive.returncode:
        return None
    tree = folder / "release"
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(tree, filter="data")
    # An install puts these inside the package.
    for name in _FOLDERS:
        (tree / name).rename(tree / "quantinfer" / name)
    environment = os.environ | {"PYTHONPATH": str(tree)}
    where = [sys.executable, "-c", "import quantinfer; print(quantinfer.__file__)"]
    found = subprocess.check_output(where, env=environment, cwd=folder, text=True)
    assert found.startswith(str(tree)), f"the release is shadowed by {found}"
    return environment
