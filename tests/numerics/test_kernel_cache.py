"""The cache of compiled kernels saves time, and can neither fail a call nor give wrong code."""

import errno
import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core import event

import hoqst_hpc
from hoqst_hpc import loading

SOURCE = """
import numpy as np
from hoqst_hpc.numerics.compiled import kernel, subroutine

@subroutine
def scaled(x):
    return 2 * x

@kernel
def total(values):
    return scaled(values[0] + values[1])

@kernel
def allocating(count):
    return np.empty(count)

@kernel
def product(left, right):
    return left @ right

@kernel
def hashed(text):
    return hash(text)
"""


@pytest.fixture
def source(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    (tmp_path / "loops.py").write_text(SOURCE)
    return tmp_path / "loops.py"


def call_anew(source, values=(1.0, 2.0)):
    """Return the result of a new copy of the module, and whether it had to compile."""
    namespace = importlib.util.module_from_spec(
        importlib.util.spec_from_file_location("loops", source)
    )
    exec(compile(source.read_text(), source, "exec"), vars(namespace))
    with pytest.MonkeyPatch.context() as patch, event.install_recorder("numba:compile") as seen:
        patch.setitem(sys.modules, "loops", namespace)
        return namespace.total(np.array(values)), bool(seen.buffer)


def cached(source):
    return sorted(source.parent.glob("__pycache__/loops.total*"))


def test_a_kernel_is_compiled_once_for_each_source_and_type(source):
    assert [call_anew(source) for _ in range(2)] == [(6, True), (6, False)]
    assert call_anew(source, [1j, 2]) == (4 + 2j, True)
    source.write_text(SOURCE.replace("2 * x", "3 * x"))
    assert [call_anew(source) for _ in range(2)] == [(9, True), (9, False)]
    assert len(cached(source)) == 2


def test_a_damaged_file_is_compiled_again_and_replaced(source):
    call_anew(source)
    (file,) = cached(source)
    whole, middle = file.read_bytes(), file.stat().st_size // 2
    for damaged in (b"", whole[:middle], whole[:middle] + b"\xff" * 8 + whole[middle + 8 :]):
        file.write_bytes(damaged)
        assert [call_anew(source) for _ in range(2)] == [(6, True), (6, False)]


def test_a_full_disk_fails_no_call_and_leaves_no_file(source, monkeypatch):
    def write_to_full_disk(path, content):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", write_to_full_disk)
    assert call_anew(source) == (6, True)
    assert cached(source) == []


def test_no_folder_need_be_writable(source, monkeypatch):
    def refuse(path, exist_ok):
        raise OSError(errno.EROFS, "Read-only file system")

    monkeypatch.setattr(os, "makedirs", refuse)
    assert [call_anew(source) for _ in range(2)] == [(6, True), (6, True)]


def test_compiling_and_loading_stop_the_work_clock(source, monkeypatch):
    now = [0.0]

    class Slow(event.Listener):
        def on_start(self, _):
            now[0] += 1

        def on_end(self, _):
            pass

    monkeypatch.setattr(loading.time, "perf_counter", lambda: now[0])
    monkeypatch.setattr(loading._state, "loaded_seconds", 0.0)
    with event.install_listener("numba:compiler_lock", Slow()):
        for _ in range(2):
            before = now[0]
            call_anew(source)
            assert now[0] > before
            assert loading.work_clock() == 0


def test_two_kinds_of_cpu_that_fill_one_cache_at_once_keep_their_own_code(source):
    def start(statement, **variables):
        program = f"import sys, numpy, loops; print(loops.total(numpy.ones(2)), {statement})"
        variables["PYTHONPATH"] = str(Path(hoqst_hpc.__file__).parents[1])
        command = [sys.executable, "-c", program]
        return subprocess.Popen(
            command, cwd=source.parent, env=os.environ | variables, stdout=subprocess.PIPE
        )

    statement = "loops.allocating(3).size, 'numba.np.polynomial.polynomial_core' in sys.modules"
    both = [start(statement), start(statement, NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES="")]
    assert [process.communicate()[0] for process in both] == [b"4.0 3 True\n"] * 2
    # A process that finds its code runs it without the compiler's tables.
    assert start(statement).communicate()[0] == b"4.0 3 False\n"
    first, second = cached(source)
    contents = first.read_bytes(), second.read_bytes()
    first.write_bytes(contents[1])
    second.write_bytes(contents[0])
    assert call_anew(source) == (6, True)


def test_cached_code_loads_the_compiler_only_for_a_symbol_that_it_provides(source):
    program = """
import sys, numpy, loops
try:
    print(loops.product(numpy.ones(2), numpy.ones(2)) == 2)
    loops.product(numpy.ones(2), numpy.ones(3))
except ValueError as error:
    print("sizes" in str(error), "numba.np.arraymath" in sys.modules)
print(loops.hashed("aaa") == hash("aaa"), "numba.np.arraymath" in sys.modules)
if sys.argv[1:]:
    print(loops.allocating(3).size)
"""
    variables = os.environ | {"PYTHONPATH": str(Path(hoqst_hpc.__file__).parents[1])}

    def run(*arguments):
        command = [sys.executable, "-c", program, *arguments]
        return subprocess.check_output(command, cwd=source.parent, env=variables, text=True).split()

    assert run() == ["True"] * 5
    assert run("and compile another") == ["True", "True", "False", "True", "True", "3"]
