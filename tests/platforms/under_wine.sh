#!/usr/bin/env bash
# Runs tests with Windows's own Python, wheels and kernel under Wine. The arguments go to pytest.
# Run `make platforms` first. It needs root, micromamba, and Debian's wine and wine64.
set -euo pipefail
cd "$(dirname "$0")/../.."
home=${WINDOWS_PYTHON:-$PWD/build/windows}
python=${PYTHON:-.venv/bin/python}
wheel=$(ls -t build/wheels/*-win_amd64.whl | head -1)
for_windows=(--platform win_amd64 --python-version 3.11 --only-binary :all: --no-compile --upgrade
  --target "$home/Lib/site-packages")

if [[ ! -e $home/bcryptprimitives.dll ]]; then
  micromamba create --yes --quiet --platform win-64 --prefix "$home" --channel conda-forge python=3.11
  # pip reads markers as those of this machine, so the dependencies are named here.
  "$python" -m pip install --quiet "${for_windows[@]}" --constraint constraints.txt \
    colorama formulaic fsspec httpx hypothesis jax jinja2 matplotlib numpy openpyxl pandas polars \
    psutil pyarrow pydantic pydantic-settings pylatexenc pyreadstat pytest pytest-timeout \
    python-calamine python-docx rich scipy tenacity typer tzdata xlsxwriter xlwt
  # Wine 8 lacks the function from which Rust takes random numbers.
  cat >build/random.c <<'C'
#include <windows.h>
BOOLEAN NTAPI SystemFunction036(PVOID, ULONG);
__declspec(dllexport) BOOL WINAPI ProcessPrng(PBYTE to, SIZE_T n) { return SystemFunction036(to, n); }
C
  PYTHONPATH=build/zig "$python" -m ziglang cc -target x86_64-windows-gnu -shared -s -O2 \
    build/random.c -o "$home/bcryptprimitives.dll"
fi
"$python" -m pip install --quiet --no-deps "${for_windows[@]}" "$wheel"

# The tests run from a copy, so that they import the wheel and not this tree.
rm -rf "$home/project"
mkdir "$home/project"
cp -r --parents tests examples pyproject.toml engine/solver/kernel "$home/project"
cd "$home/project"
unset PYTHONPATH
export WINEPREFIX=$home/prefix WINEDEBUG=-all WINEPATH="$home;$home/Library/bin"
# Microsoft's C runtime comes with Python, and has functions that Wine's lacks.
export WINEDLLOVERRIDES="mscoree,mshtml,winedbg.exe=;ucrtbase,vcruntime140,vcruntime140_1,msvcp140=n,b"
# With no network but its own loopback. Python under Wine needs pipes for its standard streams.
unshare --net bash -o pipefail -c 'ip link set lo up; true | wine "$@" 2>&1 | cat' wine \
  "$home/python.exe" -m pytest "$@"
