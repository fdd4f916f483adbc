"""Folders, and batches that are interrupted, killed, or run side by side."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path, PureWindowsPath

import numpy as np
import psutil
import pytest
from batches import assert_whole, photographs
from PIL import Image
from scenes import sample, shapes

from msseg.pipeline import discovery
from msseg.pipeline.discovery import find_images, mark_clashes
from msseg.pipeline.processes import ProcessPool
from msseg.runtime import cache


def write(*names):
    for number, name in enumerate(names):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(np.roll(shapes()[0], number, axis=1)).save(name)


def places(*inputs):
    items = find_images([Path(each) for each in inputs], Path("out"), None)
    items = mark_clashes(items, Path("out"))
    return [item.problem or str(item.place.folder / item.place.name) for item in items]


def test_names_and_places(workdir):
    write(
        "a/x.png",
        "a/x.jpg",
        "a/x.png.bmp",
        "a/deep/y.PNG",
        "a/.hidden.png",
        "a/.git/z.png",
        "a/x.labels.tif",
    )
    write("b/z.png", "c/z.png", "out/old.png")
    Path("a/notes.txt").touch()
    Path("a/deep/loop").symlink_to("..")
    assert places("a") == ["out/x.jpg", "out/x.png", "out/x.png.bmp", "out/deep/y"]
    assert places("a/x.png") == ["out/x.png"]
    assert places("b", "b/z.png", "scene.png") == ["out/z", "out/scene"]
    assert places("b", "c") == places("b/z.png", "c/z.png") == ["out/b/z", "out/c/z"]
    assert "out/out/old" not in places(".")


def test_a_bad_image_does_not_stop_the_rest(run):
    write("in/a.png", "in/sub/c.png")
    Path("in/b.jpg").write_text("<html>")
    Image.open("scene.png").convert("L").save("in/grey.png")
    words = "segment", "in", "--json", "-b", "xy=9 rgb=10:30:3", "--domains", "xy,rgb"
    for status in ("done", "reused"):
        done = run(*words)
        lines = {
            line["source"]: line["status"] for line in map(json.loads, done.stdout.splitlines())
        }
        assert lines == {
            "in/a.png": status,
            "in/b.jpg": "failed",
            "in/grey.png": status,
            "in/sub/c.png": status,
        }
        assert done.exit_code == 1
    assert "0 segmented, 3 already done, 1 failed" in done.stderr.splitlines()[-1]
    assert Path("msseg-out/sub/c.labels.tif").exists()


@pytest.mark.parametrize("how", ["Ctrl-C", "kill -9", "kill -9 of the parent"])
def test_a_stopped_batch_resumes_without_litter(spawn, run, how):
    photographs(6)
    process = spawn("segment", "in", "-j", "2")
    process.stdout.readline()
    if how == "kill -9 of the parent":
        process.kill()
    else:
        os.killpg(process.pid, signal.SIGINT if how == "Ctrl-C" else signal.SIGKILL)
    errors = process.communicate()[1]  # returns once the workers, which share the pipes, are gone
    assert "Traceback" not in errors
    finished = list(Path("msseg-out").glob("*.json"))
    assert 0 < len(finished) < 6
    if how == "Ctrl-C":
        assert process.returncode == 130
        assert not list(Path("msseg-out").glob(".*"))
    assert run("segment", "in").stdout.count("already done") == len(finished)
    assert_whole("msseg-out", 6)


def test_ctrl_c_stops_a_long_job(spawn):
    Image.fromarray(sample("coffee")).save("big.png")
    process = spawn("segment", "big.png", "--accuracy", "exact")
    while "exact accuracy will take about" not in (line := process.stderr.readline()):
        assert line
    os.killpg(process.pid, signal.SIGINT)
    assert "Traceback" not in process.communicate(timeout=60)[1]
    assert process.returncode == 130


@pytest.mark.parametrize("step", ["write_bytes", "replace"])
def test_death_in_the_middle_of_writing(run, step):
    code = f"""
import os, pathlib, msseg
usual, calls = pathlib.Path.{step}, []
def dying(*arguments):
    calls.append(usual(*arguments))
    if len(calls) == 2:
        os.kill(os.getpid(), 9)
result = msseg.segment("scene.png")
pathlib.Path.{step} = dying
result.save("msseg-out", "scene")
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == -9
    assert list(Path("msseg-out").glob(".*"))
    assert not Path("msseg-out/scene.json").exists()
    assert run("segment", "scene.png").exit_code == 0
    assert len(list(Path("msseg-out").iterdir())) == 7


def test_a_worker_that_is_killed_costs_no_image(spawn):
    photographs(6)
    process = spawn("segment", "in", "-j", "2")
    process.stdout.readline()
    psutil.Process(process.pid).children()[-1].kill()
    assert "6 segmented, 0 already done, 0 failed" in process.communicate()[1]
    assert_whole("msseg-out", 6)


def test_processes_share_a_folder_and_compile_a_missing_loop_once(run, spawn, workdir):
    photographs(2)
    run("segment", "in", "-j", "1", "-o", "first")
    lacking = shutil.ignore_patterns("_relabel-*")
    shutil.copytree(cache._folder(), "cache/msseg", ignore=lacking)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(workdir / "cache")}
    processes = [spawn("segment", "in", "-j", "1", env=environment) for _ in range(2)]
    errors = [process.communicate()[1] for process in processes]
    assert [process.returncode for process in processes] == [0, 0]
    assert "".join(errors).count("compiling") == 1
    assert_whole("msseg-out", 2)
    assert "compiling" not in spawn("segment", "in", "--force", env=environment).communicate()[1]


def test_a_disk_that_ignores_case(workdir, monkeypatch):
    write("a/IMG.png", "b/img.png", "c/IMG.png", "c/img.png")
    assert places("a", "b", "c") == ["out/IMG", "out/img", "out/IMG.png", "out/img.png"]
    monkeypatch.setattr(discovery, "ignores_case", lambda folder: True)
    assert places("a", "b") == ["out/a/IMG", "out/b/img"]
    assert places("c") == ["out/IMG.png", "would get the same name as c/IMG.png; rename one"]


def test_windows_drives_become_folders():
    def names(*folders):
        subfolders = discovery._without_common_parent(list(map(PureWindowsPath, folders)))
        return [subfolder.parts for subfolder in subfolders.values()]

    assert names("C:/data/a", "C:/data/b") == [("a",), ("b",)]
    assert names("C:/a", "D:/a", "//host/share/a") == [
        ("C", "a"),
        ("D", "a"),
        ("host", "share", "a"),
    ]


def test_windows_gets_no_more_processes_than_it_can_wait_on(monkeypatch):
    assert ProcessPool(128, 128, print).size == 128
    monkeypatch.setattr(sys, "platform", "win32")
    assert [ProcessPool(size, size, print).size for size in (128, 8)] == [60, 8]
