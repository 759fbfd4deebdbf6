"""Builds the wheels of other platforms with Zig, and checks what can be checked on x86-64 Linux.

Zig first compiles C++'s library for each platform, which takes minutes, so `make test` leaves this
file out and `make platforms` runs it. The wheels stay in build/wheels.
"""

import os
import re
import shutil
import subprocess
import sys
import zipfile

import pytest

from tests.requirements import ROOT, require

pytestmark = pytest.mark.timeout(3600)

WHEELS = ROOT / "build" / "wheels"
X86_BUILDS = ["avx2", "avx512", "baseline"]
ENTRY_POINTS = set(
    re.findall(r"\bquantinfer_\w+", (ROOT / "engine/solver/kernel/handler.cc").read_text())
)


def run(*command, cwd=ROOT, **variables):
    variables = os.environ | {"QUANTINFER_REQUIRE_KERNEL": "1"} | variables
    done = subprocess.run(command, cwd=cwd, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr[-5000:]
    return done.stdout + done.stderr


def kernels(wheel, folder):
    """Unpack a wheel, and return its libraries in the order of their names."""
    zipfile.ZipFile(wheel).extractall(folder)
    return sorted(folder.glob("quantinfer/engine/solver/_kernel_*"))


def cross_built(platform, folder):
    require(shutil.which("llvm-objdump"), "llvm-objdump")
    options = ["--wheel", "--no-isolation", "--outdir", WHEELS]
    run(sys.executable, "-m", "build", *options, QUANTINFER_PLATFORM=platform)
    return kernels(max(WHEELS.glob(f"*-abi3-{platform}.whl"), key=os.path.getmtime), folder)


def test_the_kernel_for_windows_needs_only_what_windows_has(tmp_path):
    libraries = cross_built("win_amd64", tmp_path)
    assert [each.name for each in libraries] == [f"_kernel_{build}.pyd" for build in X86_BUILDS]
    for library in libraries:
        headers = run("llvm-objdump", "--private-headers", library)
        assert "file format coff-x86-64" in headers
        imports, exports = headers.split("Export Table:")
        assert set(exports.split()) >= ENTRY_POINTS
        needed = re.findall(r"DLL Name: (\S+)", imports)
        assert {name for name in needed if not name.startswith("api-ms-win-crt-")} == {
            "KERNEL32.dll"
        }


@pytest.mark.parametrize(
    ("processor", "builds", "form"),
    [("arm64", ["baseline"], "mach-o arm64"), ("x86_64", X86_BUILDS, "mach-o 64-bit x86-64")],
)
def test_the_kernel_for_macos_needs_only_what_macos_11_has(processor, builds, form, tmp_path):
    libraries = cross_built(f"macosx_11_0_{processor}", tmp_path)
    assert [each.name for each in libraries] == [f"_kernel_{build}.abi3.so" for build in builds]
    for library in libraries:
        headers = run("llvm-objdump", "--private-headers", library)
        assert f"file format {form}" in headers
        assert re.findall(r"minos (\S+)", headers) == ["11.0"]
        needed = re.findall(r"LC_LOAD_DYLIB\n.*\n *name (\S+)", headers)
        assert needed == ["/usr/lib/libSystem.B.dylib"]
        # Apple's own processors load no code that is not signed.
        assert processor != "arm64" or "LC_CODE_SIGNATURE" in headers
        exports = run("llvm-objdump", "--macho", "--exports-trie", library)
        assert set(exports.split()) >= {f"_{name}" for name in ENTRY_POINTS}


def test_with_no_compiler_pip_fetches_zig_whose_kernel_gives_the_released_results(tmp_path):
    source, unpacked = tmp_path / "source", tmp_path / "unpacked"
    left_out = shutil.ignore_patterns(".*", "build", "*.so", "__pycache__", "*.egg-info")
    shutil.copytree(ROOT, source, symlinks=True, ignore=left_out)
    options = ["--verbose", "--no-deps", "--wheel-dir", tmp_path, source]
    log = run(sys.executable, "-m", "pip", "wheel", *options, CXX="no-compiler", PYTHONPATH="")
    assert "ziglang" in log
    [wheel] = tmp_path.glob("*.whl")
    assert len(kernels(wheel, unpacked)) == len(X86_BUILDS)
    for library in unpacked.glob("quantinfer/engine/solver/_kernel_*"):
        shutil.copy(library, source / "engine" / "solver")
    tests = ["tests/engine/released", "tests/engine/solver/test_compiled.py"]
    tests += ["tests/engine/solver/test_small.py"]
    run(sys.executable, "-m", "pytest", *tests, cwd=source, PYTHONPATH=str(source))
