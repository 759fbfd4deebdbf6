"""Installs the top-level folders inside `quantinfer`, and builds the solver's kernel.

That way a user's own engine.py or service/ can neither shadow ours nor be shadowed by it. The
symbolic links in quantinfer/ show editors the same layout, but the build does not rely on them.

The kernel is built once for each instruction set, by the machine's GCC or Clang. Where there is
neither, as on Windows, the build asks PyPI for Zig, which holds Clang and its libraries. If the
kernel cannot be built the install goes on without it, unless QUANTINFER_REQUIRE_KERNEL is 1.
QUANTINFER_PLATFORM, a key of `ZIG_TARGETS`, makes Zig build a wheel for that platform.
"""

import os
import platform
import shlex
import subprocess
import sys
import sysconfig
import tempfile
from glob import glob
from importlib.util import find_spec
from pathlib import Path

from setuptools import Extension, find_namespace_packages, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError

LINKED = ("api_schemas", "engine", "reports", "service", "workers")
FOLDERS = {"quantinfer": "quantinfer"} | {f"quantinfer.{folder}": folder for folder in LINKED}

PACKAGES = {
    name
    for package, folder in FOLDERS.items()
    for name in [package]
    + [f"{package}.{sub}" for sub in find_namespace_packages(folder, exclude=["*__pycache__"])]
}

# That of JAX. Python's own default may be 10.9, which lacks C++17's aligned allocation.
OLDEST_MACOS = 11
# Zig's name for each platform, by the tag of its wheels.
ZIG_TARGETS = {
    "linux_x86_64": "x86_64-linux-gnu.2.27",
    "linux_aarch64": "aarch64-linux-gnu.2.27",
    f"macosx_{OLDEST_MACOS}_0_arm64": f"aarch64-macos.{OLDEST_MACOS}.0",
    f"macosx_{OLDEST_MACOS}_0_x86_64": f"x86_64-macos.{OLDEST_MACOS}.0",
    "win_amd64": "x86_64-windows-gnu",
}
ZIG = "ziglang>=0.17.1,<0.18"

FLAGS = ["-std=c++17", "-O2", "-g0", "-ffp-contract=fast", "-fno-math-errno", "-fvisibility=hidden"]
# Undoes what Python passes on, which slows loops over indices.
FLAGS += ["-fno-wrapv", "-fstrict-overflow"]


def own_platform() -> str:
    """Return the wheel tag of the platform that this Python runs on."""
    if sys.platform == "darwin":
        return f"macosx_{OLDEST_MACOS}_0_{platform.machine()}"
    return sysconfig.get_platform().replace("-", "_")


def has_compiler() -> bool:
    """Whether the machine's own C++ compiler takes GCC's flags and knows C++17."""
    if sys.platform == "win32":
        return False
    compiler = shlex.split(os.environ.get("CXX") or sysconfig.get_config_var("CXX") or "c++")
    try:
        # Without Apple's tools, `c++` is a stub that opens a dialog.
        if sys.platform == "darwin":
            subprocess.run(["xcode-select", "--print-path"], capture_output=True, check=True)
        probe = [*compiler, "-std=c++17", "-fsyntax-only", "-x", "c++", "-"]
        subprocess.run(probe, input=b"#include <optional>", capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return False
    return True


ASKED_PLATFORM = os.environ.get("QUANTINFER_PLATFORM")
if ASKED_PLATFORM and ASKED_PLATFORM not in ZIG_TARGETS:
    sys.exit(f"QUANTINFER_PLATFORM is {ASKED_PLATFORM}. Choose from {', '.join(ZIG_TARGETS)}.")
PLATFORM = ASKED_PLATFORM or own_platform()
USES_ZIG = bool(ASKED_PLATFORM) or (PLATFORM in ZIG_TARGETS and not has_compiler())

if sys.platform == "darwin":
    os.environ.setdefault("MACOSX_DEPLOYMENT_TARGET", f"{OLDEST_MACOS}.0")
    # Python may be built for both of Apple's processors, but the instruction sets below are not.
    os.environ.setdefault("ARCHFLAGS", f"-arch {platform.machine()}")

BUILDS: dict[str, list[str]] = {"baseline": []}
if PLATFORM.endswith(("x86_64", "amd64")):
    BUILDS["avx2"] = ["-mavx2", "-mfma"]
    BUILDS["avx512"] = [*BUILDS["avx2"], "-mavx512f", "-mavx512vl", "-mavx512dq"]


def kernel(build: str) -> Extension:
    jaxlib = find_spec("jaxlib")
    headers = ["-isystem", str(Path(jaxlib.origin).with_name("include"))] if jaxlib else []
    return Extension(
        f"quantinfer.engine.solver._kernel_{build}",
        sources=["engine/solver/kernel/handler.cc"],
        depends=sorted(Path(header).as_posix() for header in glob("engine/solver/kernel/*.h")),
        extra_compile_args=FLAGS + BUILDS[build] + headers,
        language="c++",
        optional=os.environ.get("QUANTINFER_REQUIRE_KERNEL") != "1",
        # It is loaded with ctypes and uses nothing of Python, so one wheel serves every release.
        py_limited_api=True,
    )


class BuildWithZig(build_ext):
    """Builds each kernel with Zig, which puts C++'s own library inside it."""

    def get_ext_filename(self, fullname: str) -> str:
        """Return the name that engine/solver/compiled.py looks for on the wheel's platform."""
        suffix = ".pyd" if PLATFORM.startswith("win") else ".abi3.so"
        return os.path.join(*fullname.split(".")) + suffix

    def build_extension(self, ext: Extension) -> None:
        target = Path(self.get_ext_fullpath(ext.name))
        target.parent.mkdir(parents=True, exist_ok=True)
        zig = [sys.executable, "-m", "ziglang", "c++", "-target", ZIG_TARGETS[PLATFORM]]
        # The linker for Windows leaves other files beside the library.
        with tempfile.TemporaryDirectory() as folder:
            code, library = str(Path(folder, "kernel.o")), str(Path(folder, target.name))
            compiling = ["-c", "-fPIC", "-w", "-DNDEBUG", *ext.extra_compile_args, *ext.sources]
            # Linked without those flags, or Zig would build its libraries for each instruction set.
            for step in ([*compiling, "-o", code], ["-shared", "-s", "-O2", code, "-o", library]):
                if subprocess.run([*zig, *step]).returncode != 0:
                    raise CompileError(f"Zig could not build {target.name}.")
            self.copy_file(library, str(target))


OPTIONS = {"bdist_wheel": {"py_limited_api": "cp311"}}
if ASKED_PLATFORM:
    OPTIONS["bdist_wheel"]["plat_name"] = PLATFORM
    # A wheel takes all that it finds in this folder, so each platform has its own.
    OPTIONS["build"] = {"build_base": f"build/{PLATFORM}"}

setup(
    package_dir=FOLDERS,
    packages=sorted(PACKAGES),
    ext_modules=[kernel(build) for build in BUILDS],
    cmdclass={"build_ext": BuildWithZig} if USES_ZIG else {},
    setup_requires=[ZIG] if USES_ZIG else [],
    options=OPTIONS,
)
