"""Helpers for the tests that run folders of pictures."""

import time
from pathlib import Path

import numpy as np
from PIL import Image
from scenes import sample

import msseg


def photographs(count):
    Path("in").mkdir()
    for number in range(count):
        Image.fromarray(np.roll(sample("coffee", (200, 130)), 9 * number, axis=1)).save(
            f"in/{number}.png"
        )


def assert_whole(folder, count):
    assert len(list(Path(folder).iterdir())) == 5 * count
    for number in range(count):
        expected = msseg.segment(f"in/{number}.png").labels
        assert np.array_equal(msseg.load(f"{folder}/{number}.json").labels, expected)


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)
