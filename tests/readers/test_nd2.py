"""Nikon ND2."""

import numpy as np
import pytest
from microscopes import VALUES, write_nd2

from msseg.readers.formats import decode, read_header
from msseg.readers.source import Source
from msseg.readers.stacks import Stack


def test_a_recording_that_was_stopped_has_the_frames_that_it_reached(workdir):
    write_nd2("a.nd2", recorded=range(5))
    assert read_header("a.nd2").frames == 5
    image = Stack.of(Source("a.nd2", frame=1), "z").read()
    assert np.array_equal(image.samples[..., 0], VALUES[1, :2, 0])
    assert image.notices == ("its recording stopped after 5 of 6 frames",)
    assert [len(Stack.of(Source("a.nd2", frame=z), "t").slices.planes) for z in range(3)] == [
        2,
        2,
        1,
    ]


def test_a_frame_that_was_skipped_is_masked(workdir):
    write_nd2("a.nd2", VALUES[0], "z", recorded=[0, 2])
    assert Stack.of(Source("a.nd2"), "z").read().mask.mean(axis=(1, 2)).tolist() == [1, 0, 1]


def test_a_single_image_is_read(workdir):
    write_nd2("a.nd2", VALUES[0, 0], "")
    assert read_header("a.nd2").frames == 1
    assert np.array_equal(decode("a.nd2").samples[..., 1], VALUES[0, 0, 1])


@pytest.mark.parametrize(("count", "order"), [(3, [2, 1, 0]), (4, [0, 1, 2, 3])])
def test_a_channel_of_several_components(workdir, count, order):
    planes = VALUES.reshape(-1, 20, 30)[:count]
    write_nd2("a.nd2", planes, "", names=["camera"])
    assert np.array_equal(decode("a.nd2").samples, np.dstack(planes[order]))


def test_a_line_scan_has_no_pixel_size(workdir):
    write_nd2("a.nd2", picture={"ePictureYAxis": 2})
    assert decode("a.nd2").pixel_size is None
