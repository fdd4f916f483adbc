"""Leica LIF."""

import io
from pathlib import Path

import liffile
import numpy as np
import pytest
from microscopes import COLOUR, VALUES, VOXEL, write_lif

from msseg.image.calibration import PixelSize
from msseg.image.windows import Window
from msseg.readers.formats import decode
from msseg.readers.source import Source
from msseg.readers.stacks import Stack

VOLUME = VALUES[0, :, 0]


@pytest.mark.parametrize("version", [1, 2])
def test_padded_colour_rows_are_read_as_liffile_does(workdir, version):
    write_lif("a.lif", [(COLOUR[..., ::-1], "yxs")], padding=6, version=version)
    image = Source("a.lif").read()
    assert image.is_colour
    assert np.array_equal(image.samples, COLOUR)
    with liffile.LifFile("a.lif") as file:
        assert file.images[0].shape == COLOUR.shape  # it learns of the padding only from this
        assert np.array_equal(file.images[0].asarray(), COLOUR)


@pytest.mark.parametrize("padding", [0, 1])
@pytest.mark.parametrize("axes", ["zcyx", "czyx", "yczx", "zycx", "zyxc"])
def test_axes_are_taken_by_their_names(workdir, axes, padding):
    write_lif("a.lif", [(np.einsum(f"zcyx->{axes}", VALUES[0]), axes)], padding=padding)
    image = Stack.of(Source("a.lif"), "z").read()
    assert np.array_equal(image.samples, np.moveaxis(VALUES[0], 1, 3))
    assert image.pixel_size == PixelSize(**VOXEL)


@pytest.mark.parametrize(
    ("axes", "unit", "size"),
    [
        ("yx", "", None),
        ("yx", "mm", PixelSize(250, 500, "um")),
        ("zx", "m", PixelSize(0.25, 2, "um")),
        ("tx", "m", None),
    ],
)
def test_a_pixel_has_a_size_if_both_its_sides_are_lengths(workdir, axes, unit, size):
    write_lif("a.lif", [(VOLUME[0], axes)], unit)
    raster = decode("a.lif")
    assert raster.pixel_size == size
    assert np.array_equal(raster.samples[..., 0], VOLUME[0])


def test_a_sweep_of_wavelengths_gives_bands(workdir):
    write_lif("a.lif", [(VOLUME, "wyx")])
    raster = decode(io.BytesIO(Path("a.lif").read_bytes()))
    assert [band.name for band in raster.bands] == ["500nm", "510nm", "520nm"]
    assert np.array_equal(raster.samples, np.moveaxis(VOLUME, 0, 2))


def test_a_window_is_read(workdir):
    write_lif("a.lif")
    raster = decode("a.lif", 4, Window.of((20, 30), np.s_[3:9, 5:7]))
    assert np.array_equal(raster.samples[..., 1], VALUES[1, 1, 1, 3:9, 5:7])


def test_along_starts_at_the_first_image_that_has_the_axis(workdir):
    write_lif("a.lif", [(COLOUR, "yxs"), (VOLUME, "zyx")])
    image = Stack.of(Source("a.lif"), "z").read()
    assert np.array_equal(image.samples[..., 0], VOLUME)
    assert image.notices == ("holds 2 stacks; using stack 1 (choose with --frame)",)
