"""The compiled code's cache. A run is a new process that compiles one small function."""

import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scenes import ROOT

from msseg.runtime.cache import COMPILING, cached

WITHOUT_NUMBA = "import sys; sys.modules['numba'] = None"
STOP_AT_COMPILING = "say = lambda line: print(line) or exit()"
RUN = """
say = print
{}
from msseg.runtime import cache, indexing
import numpy as np
cache.listener = say
parents = np.array([0, 0, 1], np.int32)
indexing.flatten(parents)
assert not parents.any()
"""


@pytest.fixture
def said(workdir):
    """Return what a run says; by default its cache is in ./cache, and can be nowhere else."""

    def run(before="", **environment):
        nowhere = str(workdir / "scene.png" / "under a file")
        places = dict.fromkeys(("HOME", "XDG_CACHE_HOME"), nowhere)
        places["NUMBA_CACHE_DIR"] = str(workdir / "cache")
        command = [sys.executable, "-c", RUN.format(before)]
        return subprocess.check_output(
            command, env=os.environ | places | environment, text=True
        ).strip()

    return run


def test_kept_code_runs_without_numba_and_damaged_code_is_compiled_again(said):
    assert said() == COMPILING
    assert said(WITHOUT_NUMBA) == ""
    [path] = Path("cache").rglob("*.code")
    whole = path.read_bytes()
    middle = len(whole) // 3
    path.write_bytes(whole[:middle] + b"\xcc" * 512 + whole[middle + 512 :])
    assert said(STOP_AT_COMPILING) == COMPILING


@given(st.data())
@settings(max_examples=20)
def test_no_cut_or_changed_file_is_taken_for_code(tmp_path_factory, data):
    folder = tmp_path_factory.mktemp("cache")
    with mock.patch.dict(os.environ, NUMBA_CACHE_DIR=str(folder)):
        assert cached("loop", "key", lambda: b"first") == b"first"
        assert cached("loop", "key", lambda: b"second") == b"first"
        [path] = folder.rglob("*.code")
        whole = path.read_bytes()
        at = data.draw(st.integers(0, len(whole) - 1))
        changed = whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]
        path.write_bytes(data.draw(st.sampled_from([whole[:at], changed])))
        assert cached("loop", "key", lambda: b"third") == b"third"


def test_each_processor_and_compiler_has_its_own_code(said):
    other_compiler = f"import llvmlite; llvmlite.__version__ += '.1'; {STOP_AT_COMPILING}"
    assert said(NUMBA_CPU_NAME="generic") == COMPILING
    assert said(STOP_AT_COMPILING) == said(other_compiler, NUMBA_CPU_NAME="generic") == COMPILING
    assert said(WITHOUT_NUMBA, NUMBA_CPU_NAME="generic") == ""


def test_two_threads_that_need_the_same_code_compile_it_once(workdir, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", "cache")
    compilations = []

    def compile_code():
        compilations.append(1)
        time.sleep(0.2)
        return b"code"

    with ThreadPoolExecutor(2) as pool:
        codes = list(pool.map(lambda _: cached("loop", "key", compile_code), range(2)))
    assert codes == [b"code", b"code"] and len(compilations) == 1


def test_a_cache_that_cannot_be_written_is_named(workdir, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", "scene.png/under a file")
    monkeypatch.setattr("msseg.runtime.cache.listener", (lines := []).append)
    assert cached("loop", "key", lambda: b"code") == b"code"
    assert "the cache folder cannot be written" in lines[-1]


def test_code_is_read_from_a_cache_that_cannot_be_written(workdir, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", "cache")
    cached("loop", "key", lambda: b"first")
    with mock.patch("filelock.FileLock", side_effect=PermissionError):
        assert cached("loop", "key", lambda: b"second") == b"first"


def test_code_that_is_long_unused_is_deleted_and_nothing_else(workdir, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(workdir / "cache"))
    folder = workdir / "cache" / "msseg"
    (folder / "0.4.0").mkdir(parents=True)
    days = {f"0.4.0/a-{'0' * 16}.code": 99, f"b-{'0' * 32}.code": 99, f"c-{'0' * 32}.code": 80}
    for name, age in (days | {"notes.txt": 999}).items():
        (folder / name).touch()
        os.utime(folder / name, (time.time() - age * 86_400,) * 2)
    cached("loop", "key", lambda: b"code")
    assert {path.name.split("-")[0] for path in folder.iterdir()} == {"c", "loop", "notes.txt"}


def test_numbas_own_switches_do_not_stop_the_compiler(said):
    assert said(NUMBA_DISABLE_JIT="1", NUMBA_OPT="0") == COMPILING
    assert said(WITHOUT_NUMBA) == ""


def test_a_numba_whose_private_parts_have_changed_still_runs_the_code(said):
    shutil.copytree(ROOT / "msseg", "msseg")  # the runs import this copy
    compiler = Path("msseg/runtime/compiler.py")
    compiler.write_text(compiler.read_text().replace("numba.core import", "numba.gone import"))
    assert "cannot be kept (ModuleNotFoundError" in said()
    assert not list(Path("cache").rglob("*.code"))


def test_the_methods_loops_are_all_compiled_ahead_and_none_in_vain(workdir):
    watch = """
import msseg, numpy as np
from msseg.runtime import jit
called, call = set(), jit.Kernel.__call__
def watched(kernel, *arguments):
    called.add((kernel.name, jit._pack_argument(arguments, [])))
    return call(kernel, *arguments)
from msseg.method.fast import engine
jit.Kernel.__call__, asked = watched, []
engine.compile_ahead = lambda kernels, cores: asked.extend([*kernels, *jit._declared])
msseg.segment("scene.png", bandwidths="10:30:9")
print({(kernel.name, kernel.declared_signature) for kernel in asked} ^ called)
"""
    assert subprocess.check_output([sys.executable, "-c", watch], text=True).strip() == "set()"


def test_code_that_was_imported_before_an_upgrade_is_not_taken_for_the_new(said):
    shutil.copytree(ROOT / "msseg", "msseg")  # the runs import this copy
    source = Path("msseg/runtime/indexing.py").read_text()
    Path("upgraded.py").write_text(source.replace("= find_root(parents, item)", "= 0"))
    upgrade = "import msseg.runtime.indexing, os; os.replace('upgraded.py', {!r})"
    assert "has changed on disk" in said(upgrade.format("msseg/runtime/indexing.py"))
    assert not list(Path("cache").rglob("*.code"))
