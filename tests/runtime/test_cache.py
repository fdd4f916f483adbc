"""The compiled code's cache. Each run is a new process that compiles one small function."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from scenes import ROOT

from msseg.runtime.cache import COMPILING

RUN = """
import os, tempfile
tempfile.tempdir = os.environ["TMPDIR"]
{}
from msseg.runtime import cache, indexing
import numpy as np
cache.listener = print
parents = np.array([0, 0, 1], np.int32)
indexing.flatten(parents)
assert not parents.any()
"""


@pytest.fixture
def said(workdir):
    """Return what a run says; by default its cache is in ./cache, and can be nowhere else."""

    def run(before="", **environment):
        nowhere = str(workdir / "scene.png" / "under a file")
        places = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "TMPDIR"), nowhere)
        places["NUMBA_CACHE_DIR"] = str(workdir / "cache")
        command = [sys.executable, "-c", RUN.format(before)]
        return subprocess.check_output(
            command, env=os.environ | places | environment, text=True
        ).strip()

    return run


def test_damaged_code_is_compiled_again(said):
    assert (said(), said()) == (COMPILING, "")
    [path] = Path("cache").rglob("*.code")
    whole = path.read_bytes()
    middle = len(whole) // 3
    for damaged in (whole[:middle] + b"\xcc" * 512 + whole[middle + 512 :], whole[:middle], b""):
        path.write_bytes(damaged)
        assert said() == COMPILING
    assert said() == ""


def test_each_processor_and_compiler_has_its_own_folder(said):
    other_compiler = "import llvmlite; llvmlite.__version__ += '.1'"
    assert said() == said(NUMBA_CPU_NAME="generic") == said(other_compiler) == COMPILING
    assert len(list(Path("cache/msseg").iterdir())) == 3
    assert said() == said(NUMBA_CPU_NAME="generic") == ""


def test_any_change_of_source_counts(said):
    shutil.copytree(ROOT / "msseg", "msseg")
    assert (said(), said()) == (COMPILING, "")
    with open("msseg/meanshift/accuracy.py", "a") as file:
        file.write("# changed\n")
    assert said() == COMPILING


def test_the_temporary_folder_is_the_last_resort(said, workdir):
    assert "no cache folder can be written" in said(NUMBA_CACHE_DIR="")
    assert said(NUMBA_CACHE_DIR="", TMPDIR=str(workdir)) == COMPILING
    assert said(NUMBA_CACHE_DIR="", TMPDIR=str(workdir)) == ""


def test_kept_code_runs_without_numba(said):
    assert said() == COMPILING
    assert said("import sys; sys.modules['numba'] = None") == ""


def test_a_disabled_compiler_is_named(spawn):
    process = spawn("segment", "scene.png", env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
    [line] = process.communicate()[1].splitlines()
    assert "NUMBA_DISABLE_JIT is set" in line and "fault" not in line
