"""Each test has a small solver of its own. `fresh()` imports it again, as a new process would."""

import ast
import os
import runpy
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest

from quantinfer.engine import kernel_files, solver

SOURCE = """
from pathlib import Path
import jax
from quantinfer.engine.kernel_cache import stored

@stored
def compiled(power):
    def run(x, shift):
        with Path(__file__).with_name("traces").open("a") as log:
            log.write("*")
        return {"sum": (x**power).sum() + shift}
    return jax.jit(run)
"""
X = np.arange(4, dtype=np.float32)


class Solver:
    def __init__(self, folder):
        folder.mkdir()
        self.file, self._log = folder / "toy.py", folder / "traces"
        self.file.write_text(SOURCE)
        self._log.touch()

    @property
    def traces(self):
        return len(self._log.read_text())

    def fresh(self):
        return runpy.run_path(str(self.file))["compiled"]

    def answer(self, power=2, x=X, shift=1):
        return self.fresh()(power)(x, shift)["sum"].item()

    def start(self, before="", **environment):
        call = f"runpy.run_path({str(self.file)!r})['compiled'](2)(numpy.arange(4.0), 1)['sum']"
        return subprocess.Popen(
            [sys.executable, "-c", f"import numpy, runpy\n{before}\nprint({call})"],
            env=os.environ | environment,
            stdout=subprocess.PIPE,
            text=True,
        )

    def answer_elsewhere(self, **environment):
        return float(self.start(**environment).communicate()[0])


@pytest.fixture
def toy(tmp_path):
    return Solver(tmp_path / "solver")


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("QUANTINFER_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def entries(cache):
    return sorted(path for path in cache.glob("*/*") if path.suffix != ".lock")


def test_a_stored_kernel_is_not_traced_again(toy, cache):
    assert [toy.answer(), toy.answer(x=2 * X, shift=5)] == [15, 61]
    assert toy.traces == 1
    (entry,) = entries(cache)
    assert [path.stat().st_mode & 0o077 for path in (entry, entry.parent)] == [0, 0]


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"power": 3}, 37),
        ({"x": X[:3]}, 6),
        ({"x": X.astype(np.int32)}, 15),
        ({"shift": 0.5}, 14.5),
    ],
)
def test_other_arguments_get_another_kernel(toy, change, expected):
    assert [toy.answer(), toy.answer(**change), toy.answer()] == [15, expected, 15]
    assert toy.traces == 2


def test_precision_is_told_apart_in_memory_and_on_disk(toy):
    kernel, x = toy.fresh()(1), np.array([1 + 1e-12])
    assert kernel(x, 0)["sum"].item() == 1
    with jax.enable_x64(True):
        assert kernel(x, 0)["sum"].item() == toy.answer(1, x, 0) == x[0]
    assert toy.traces == 2


def test_any_change_of_source_or_setting_compiles_again(toy, monkeypatch):
    changes = [
        lambda: toy.file.with_name("neighbour.py").write_text("LIMIT = 1"),
        lambda: toy.file.with_name("neighbour.py").write_text("LIMIT = 2"),
        lambda: monkeypatch.setattr("jax.__version__", "0"),
        lambda: monkeypatch.setattr("jaxlib.__version__", "0"),
        lambda: monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=false"),
        lambda: monkeypatch.setenv("PJRT_NPROC", "7"),
    ]
    for count, change in enumerate([lambda: None, *changes], 1):
        change()
        assert (toy.answer(), toy.traces) == (15, count)
    with jax.default_matmul_precision("bfloat16"):
        assert (toy.answer(), toy.traces) == (15, count + 1)


def test_code_replaced_under_a_running_process_keeps_its_own_key(toy):
    old = toy.fresh()
    toy.file.write_text(SOURCE.replace("+ shift", "- shift"))
    assert [old(2)(X, 1)["sum"], toy.answer()] == [15, 13]


def test_the_topology_tells_instruction_sets_apart():
    source = (
        "import jax, jaxlib.xla_client as xla\n"
        "print(xla.get_topology_for_devices(jax.devices()).fingerprint())"
    )
    older = "NEON" if os.uname().machine in ("aarch64", "arm64") else "SSE4_2"
    prints = {
        subprocess.check_output([sys.executable, "-c", source], env=os.environ | {"XLA_FLAGS": one})
        for one in ("", f"--xla_cpu_max_isa={older}")
    }
    assert len(prints) == 2


def test_the_solver_takes_no_code_from_outside_its_folder():
    """Code from elsewhere could change a kernel and not its key."""
    ours = set()
    for path in Path(solver.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                ours |= {f"{node.module}.{alias.name}" for alias in node.names}
            elif isinstance(node, ast.Import):
                ours |= {alias.name for alias in node.names}
    ours = {name for name in ours if name.startswith("quantinfer")}
    outside = {name for name in ours if not name.startswith("quantinfer.engine.solver")}
    assert outside == {"quantinfer.engine.kernel_cache.stored"}


def test_a_static_argument_that_its_text_does_not_fix_is_refused(toy):
    with pytest.raises(TypeError, match="cannot be told from others"):
        toy.fresh()(lambda: 2)


def flip_a_bit(entry):
    content = bytearray(entry.read_bytes())
    content[len(content) // 2] ^= 1
    entry.write_bytes(content)


@pytest.mark.parametrize(
    "damage",
    [
        flip_a_bit,
        lambda entry: entry.write_bytes(b""),
        lambda entry: entry.write_bytes(entry.read_bytes()[:-9]),
        lambda entry: entry.chmod(0o666),
        lambda entry: kernel_files.write(entry.name, b"whole, but no kernel"),
    ],
)
def test_a_damaged_or_exposed_file_is_replaced(toy, cache, damage):
    toy.answer()
    damage(*entries(cache))
    assert [toy.answer(), toy.answer(), toy.traces] == [15, 15, 2]


def test_a_file_under_another_name_is_refused(toy, cache):
    toy.answer(2)
    (square,) = entries(cache)
    toy.answer(3)
    (cube,) = set(entries(cache)) - {square}
    cube.replace(square)
    assert toy.answer(2) == 15


def test_another_users_folder_is_left_alone(toy, cache, monkeypatch):
    other = os.getuid() + 1
    (cache / f"kernels-{other}").mkdir(parents=True)
    monkeypatch.setattr(os, "getuid", lambda: other)
    assert toy.answer() == 15
    assert not list(cache.glob("*/*"))


def test_a_cache_that_cannot_be_written_costs_one_compilation_a_process(toy, cache):
    cache.write_text("A file is in the way.")
    kernel = toy.fresh()(2)
    with ThreadPoolExecutor(4) as threads:
        assert list(threads.map(lambda k: kernel(X, k)["sum"], range(4))) == [14, 15, 16, 17]
    assert toy.traces == 1


def test_jaxs_switch_turns_the_cache_off(toy, cache):
    assert toy.answer_elsewhere(JAX_ENABLE_COMPILATION_CACHE="false") == 15
    assert not cache.exists()


def test_what_comes_from_jaxs_own_cache_is_not_stored(toy, cache, tmp_path):
    theirs = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    assert toy.answer_elsewhere(**theirs) == 15
    (entry,) = entries(cache)
    entry.unlink()
    assert toy.answer_elsewhere(**theirs) == 15
    assert not entries(cache)


def test_a_kernel_that_calls_lapack_is_not_stored(toy, cache):
    toy.file.write_text(SOURCE.replace("(x**power)", "jax.numpy.linalg.cholesky(x)"))
    assert toy.answer(x=4 * np.eye(2)) == 5
    assert not entries(cache)


def test_processes_that_need_one_kernel_compile_it_once(toy):
    toy.file.write_text(SOURCE.replace("log.write", "__import__('time').sleep(1); log.write"))
    processes = [toy.start() for _ in range(2)]
    assert [float(one.communicate()[0]) for one in processes] == [15, 15]
    assert toy.traces == 1


def test_a_lock_ends_with_its_process_or_with_our_patience(monkeypatch):
    def enter():
        with kernel_files.turn("key"):
            entered.set()

    source = "from quantinfer.engine.kernel_files import turn\nwith turn('key'): input('held')"
    entered, pipe = threading.Event(), subprocess.PIPE
    with subprocess.Popen([sys.executable, "-c", source], stdin=pipe, stdout=pipe) as holder:
        assert holder.stdout.read(4) == b"held"
        with monkeypatch.context() as patch:
            patch.setattr(kernel_files, "_PATIENCE_SECONDS", 0.05)
            enter()
        entered.clear()
        threading.Thread(target=enter, daemon=True).start()
        assert not entered.wait(0.3)
        holder.kill()
        assert entered.wait(30)


def test_the_files_used_least_recently_make_room(cache, monkeypatch):
    monkeypatch.setattr(kernel_files, "_MOST_BYTES", 35_000)
    content = np.random.default_rng(0).bytes(10_000)
    for age, key in enumerate("abc"):
        kernel_files.write(key, content)
        os.utime(entries(cache)[-1], (age, age))
    assert kernel_files.read("a") == content
    kernel_files.write("d", content)
    assert [entry.name for entry in entries(cache)] == ["a", "c", "d"]
