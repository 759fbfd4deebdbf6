"""Installs the top-level folders inside `quantinfer`, and builds the solver's kernel.

That way a user's own engine.py or service/ can neither shadow ours nor be shadowed by it. The
symbolic links in quantinfer/ show editors the same layout, but the build does not rely on them.

The kernel is built once for each instruction set. If that fails the install goes on without it,
unless QUANTINFER_REQUIRE_KERNEL is 1.
"""

import os
import sysconfig
from glob import glob
from importlib.util import find_spec
from pathlib import Path

from setuptools import Extension, find_namespace_packages, setup

LINKED = ("api_schemas", "engine", "reports", "service", "workers")
FOLDERS = {"quantinfer": "quantinfer"} | {f"quantinfer.{folder}": folder for folder in LINKED}

PACKAGES = {
    name
    for package, folder in FOLDERS.items()
    for name in [package]
    + [f"{package}.{sub}" for sub in find_namespace_packages(folder, exclude=["*__pycache__"])]
}

FLAGS = ["-std=c++17", "-O2", "-g0", "-ffp-contract=fast", "-fno-math-errno", "-fvisibility=hidden"]
# Undoes what Python passes on, which slows loops over indices.
FLAGS += ["-fno-wrapv", "-fstrict-overflow"]
BUILDS: dict[str, list[str]] = {"baseline": []}
if sysconfig.get_platform().endswith("x86_64"):
    BUILDS["avx2"] = ["-mavx2", "-mfma"]
    BUILDS["avx512"] = [*BUILDS["avx2"], "-mavx512f", "-mavx512vl", "-mavx512dq"]


def kernel(build: str) -> Extension:
    jaxlib = find_spec("jaxlib")
    headers = ["-isystem", str(Path(jaxlib.origin).with_name("include"))] if jaxlib else []
    return Extension(
        f"quantinfer.engine.solver._kernel_{build}",
        sources=["engine/solver/kernel/handler.cc"],
        depends=sorted(glob("engine/solver/kernel/*.h")),
        extra_compile_args=FLAGS + BUILDS[build] + headers,
        language="c++",
        optional=os.environ.get("QUANTINFER_REQUIRE_KERNEL") != "1",
        # It is loaded with ctypes and uses nothing of Python, so one wheel serves every release.
        py_limited_api=True,
    )


setup(
    package_dir=FOLDERS,
    packages=sorted(PACKAGES),
    ext_modules=[kernel(build) for build in BUILDS],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
