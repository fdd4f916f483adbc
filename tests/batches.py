"""Helpers for the tests that run folders of images."""

import functools
import glob
import json
import time
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image
from scenes import sample
from tiling import scene, small_tiles

import msseg

FAILURES = ".msseg-failed.json"


def photographs(count):
    Path("in").mkdir()
    for number in range(count):
        Image.fromarray(_photograph(number)).save(f"in/{number}.png")


def _photograph(number):
    return np.roll(sample("coffee", (60, 40)), 4 * number, axis=1)


@functools.cache
def _labels(number):
    return msseg.segment(_photograph(number)).labels


def assert_whole(folder, count):
    assert len({each.name for each in Path(folder).iterdir()} - {FAILURES}) == 7 * count
    for number in range(count):
        assert np.array_equal(msseg.load(f"{folder}/{number}.json").labels, _labels(number))


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def large_scene():
    """Write an image of twelve small tiles."""
    tifffile.imwrite("large.tif", scene()[:100, :330], tile=(32, 32), compression="zlib")


def await_tiles(step):
    """Return a file of a tile that has finished this step."""
    found = []

    def look():
        found.extend(glob.glob(f"msseg-out/.msseg-tiles-*/*/{step}-*/checksum"))
        return found

    wait_until(look)
    return Path(found[0])


@functools.cache
def _checksums_in_one_process():
    with small_tiles():
        path = msseg.segment_file("large.tif", "one", save="table,polygons", mean_size=60, jobs=1)
    return json.loads(path.read_text())["files"]


def assert_as_in_one_process():
    """The command's files of `large_scene` must be the same byte for byte, and alone."""
    record = json.loads(Path("msseg-out/large.json").read_text())
    assert record["files"] == _checksums_in_one_process() and record["tile_side"] == 64
    assert len(list(Path("msseg-out").iterdir())) == 7
