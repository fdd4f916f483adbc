"""The command on large images: among others, on processes, stopped, and run twice at once."""

import contextlib
import json
import os
import pty
import re
import signal
import termios
from pathlib import Path

import numpy as np
import psutil
import pytest
import tifffile
import tiling
from batches import assert_as_in_one_process, await_tiles, large_scene, wait_until
from PIL import Image
from scenes import shapes

import msseg

WORDS = "segment", "large.tif", "--mean-size", 60, "--save", "table,polygons"
PROGRAM = [tiling.__file__]


@pytest.mark.parametrize("how", ["Ctrl-C", "kill -9"])
def test_a_stopped_run_resumes_from_its_tiles(spawn, how):
    large_scene()
    process = spawn(*WORDS, "-j", 2, program=PROGRAM)
    early = await_tiles("merge")
    os.killpg(process.pid, signal.SIGINT if how == "Ctrl-C" else signal.SIGKILL)
    errors = process.communicate(timeout=60)[1]
    assert "Traceback" not in errors and not Path("msseg-out/large.json").exists()
    assert process.returncode == (130 if how == "Ctrl-C" else -9)
    written = early.stat().st_mtime_ns

    process = spawn(*WORDS, "-j", 3, program=PROGRAM)
    await_tiles("cut")
    assert early.stat().st_mtime_ns == written
    assert process.wait(120) == 0
    assert_as_in_one_process()


def test_a_worker_that_dies_is_replaced(spawn):
    large_scene()
    process = spawn(*WORDS, "-j", 2, program=PROGRAM)
    await_tiles("climb")
    psutil.Process(process.pid).children()[-1].kill()
    assert process.wait(120) == 0
    assert_as_in_one_process()


def test_two_runs_at_once_both_succeed(spawn):
    large_scene()
    first = spawn(*WORDS, "-j", 1, program=PROGRAM)
    await_tiles("read")
    second = spawn(*WORDS, "-j", 1, program=PROGRAM)
    assert (first.wait(120), second.wait(120)) == (0, 0)
    assert_as_in_one_process()


def test_another_command_clears_the_tiles_of_one_given_up(spawn, run):
    large_scene()
    process = spawn(*WORDS, program=PROGRAM)
    await_tiles("climb")
    os.killpg(process.pid, signal.SIGKILL)
    wait_until(lambda: process.poll() is not None)
    assert run("segment", "large.tif", "-b", 40).exit_code == 0
    assert len(list(Path("msseg-out").iterdir())) == 6


def test_one_bar_runs_to_the_end_with_the_time_left(spawn, monkeypatch):
    large_scene()
    for pause in ("TQDM_MININTERVAL", "TQDM_MINITERS"):  # or a fast machine skips the last steps
        monkeypatch.setenv(pause, "0")
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    process, shown = spawn(*WORDS, program=PROGRAM, stderr=theirs), b""
    os.close(theirs)
    with contextlib.suppress(OSError), open(ours, "rb", 0) as terminal:
        while more := terminal.read(999):
            shown += more
    assert process.wait(60) == 0
    shares = list(map(int, re.findall(rb"large\.tif +(\d+)%\|.*?\| \d\d:\d\d left", shown)))
    assert len(shares) > 3 and shares == sorted(shares) and shares[-1] > 95


def test_large_and_small_images_together(spawn):
    Path("in").mkdir()
    tifffile.imwrite("in/a.tif", tiling.scene()[:100, :150])
    tifffile.imwrite("in/b.tif", tiling.scene()[150:230, :99])
    Image.fromarray(shapes(2)[0][:90]).save("in/c.png")
    words = "segment", "in", "--mean-size", 60, "--together", "--save", "table", "--json"
    process = spawn(*words, "-j", 2, program=PROGRAM)
    lines = {line["name"]: line for line in map(json.loads, process.stdout)}
    assert process.wait(60) == 0 and next(iter(lines)) == "b"
    assert lines["a"]["settings"] == lines["b"]["settings"]
    with tiling.small_tiles():
        expected = msseg.segment("in/a.tif", **lines["a"]["settings"]).labels
    assert np.array_equal(tifffile.imread("msseg-out/a.labels.tif"), expected)
    rows = Path("msseg-out/table.csv").read_text().count("\n") - 1
    assert rows == sum(line["clusters"] for line in lines.values())
    assert not list(Path("msseg-out").glob(".msseg*"))
