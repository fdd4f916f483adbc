"""Places that are worked out on demand, against a list of them all."""

import itertools
import tracemalloc

import numpy as np
import pytest
import tifffile

from msseg.readers.formats import decode
from msseg.readers.places import Places, Series
from msseg.readers.stacks import find_slices


@pytest.mark.parametrize("axis", ["t", "p", "z", None])
def test_the_stacks_of_a_recording_that_stops_anywhere(axis):
    sizes = {"t": 2, "p": 3, "z": 4}
    grid = [dict(zip(sizes, at, strict=True)) for at in np.ndindex(2, 3, 4)]
    for count in range(1, 25):
        places = Places([Series.full({}), Series(sizes, count)])
        expected = {}
        for number, place in enumerate(grid[:count], 1):
            assert places.find(number) == (1, place)
            expected.setdefault(str(place | {axis: 0}), []).append(number)
        listed = Places.of([{"series": 0}, *grid[:count]])
        for each in (places, listed):
            assert [*map(list, each.stacks(axis)[0])] == [[0], *expected.values()]
            assert each.axes == sorted(a for a in sizes if any(at[a] for at in grid[:count]))


def test_a_trillion_frames_are_not_listed():
    stacks, _ = Places([Series.full({"t": 10**6, "z": 10**6})]).stacks("t")
    assert len(stacks) == 10**6
    assert [*itertools.islice(stacks[7], 2)] == [7, 10**6 + 7]


def test_the_frames_of_a_long_tiff_are_not_listed(workdir):
    values = np.random.default_rng(0).integers(0, 256, (2000, 50, 2, 2), np.uint8)
    tifffile.imwrite("a.tif", values, imagej=True, truncate=True, metadata={"axes": "TZYX"})
    assert np.array_equal(decode("a.tif", 0).samples[..., 0], values[0, 0])
    tracemalloc.start()
    try:
        plane = find_slices("a.tif", "z", 1234).planes[7]
        assert tracemalloc.get_traced_memory()[1] < 10e6
    finally:
        tracemalloc.stop()
    assert np.array_equal(decode(*plane).samples[..., 0], values[1234, 7])
