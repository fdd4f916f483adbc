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


def test_a_disabled_compiler_is_named(spawn):
    process = spawn("segment", "scene.png", env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
    [line] = process.communicate()[1].splitlines()
    assert "NUMBA_DISABLE_JIT is set" in line and "fault" not in line


def test_code_that_was_imported_before_an_upgrade_is_not_taken_for_the_new(said):
    shutil.copytree(ROOT / "msseg", "msseg")  # the runs import this copy
    source = Path("msseg/runtime/indexing.py").read_text()
    Path("upgraded.py").write_text(source.replace("= find_root(parents, item)", "= 0"))
    upgrade = "import msseg.runtime.indexing, os; os.replace('upgraded.py', {!r})"
    assert said(upgrade.format("msseg/runtime/indexing.py")) == said(STOP_AT_COMPILING) == COMPILING
