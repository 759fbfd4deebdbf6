import os
from pathlib import Path

from quantinfer.engine.solver import compiled

# `make sanitize` runs these tests on a build of its own.
if sanitized := os.environ.get("SANITIZED_KERNEL"):
    compiled._path = lambda build: Path(sanitized).absolute()
