"""Zeiss CZI."""

import czifile
import numpy as np
import pytest
from microscopes import COLOUR, CZI_COMPRESSIONS, VALUES, write_czi

import msseg
from msseg.readers.formats import decode, read_header
from msseg.readers.source import Source
from msseg.readers.stacks import Stack

GREY = VALUES[0, 0, 0]


@pytest.mark.parametrize("compression", CZI_COMPRESSIONS)
@pytest.mark.parametrize("tile", [GREY, COLOUR], ids=["grey", "colour"])
def test_every_compression_is_read(workdir, compression, tile):
    tile = tile.astype("u1") if compression == 1 else tile
    write_czi("a.czi", [(tile, {})], compression)
    assert np.array_equal(decode("a.czi").samples, np.atleast_3d(tile))
    if compression in (0, 1, 4):  # all that czifile reads
        assert np.array_equal(czifile.imread("a.czi"), np.atleast_3d(tile))


def test_an_unknown_compression_is_not_called_damage(workdir):
    write_czi("a.czi", [(GREY, {})], 100)
    with pytest.raises(msseg.InputError, match=r"cannot be read \(CZI compression 100\)"):
        Source("a.czi").read()


def test_grey_and_colour_channels_lie_side_by_side(workdir):
    write_czi("a.czi", [(GREY, {"C": 0}), (COLOUR, {"C": 1})])
    raster = decode("a.czi")
    assert np.array_equal(raster.samples, np.dstack([GREY, COLOUR]))
    assert [band.name or band.role for band in raster.bands] == ["DAPI", "red", "green", "blue"]


def test_scenes_are_frames_and_the_gaps_between_tiles_are_left_out(workdir):
    tiles = [(COLOUR[:8], {"S": 1, "X": 100}), (COLOUR[12:], {"S": 1, "X": 100, "Y": 12})]
    write_czi("a.czi", [(COLOUR, {"S": 0}), *tiles])
    assert np.array_equal(decode("a.czi", 0).samples, COLOUR)
    found = msseg.segment("a.czi", frame=1, bandwidths=200)
    assert np.flatnonzero(found.labels[:, 0] == 0).tolist() == [8, 9, 10, 11]
    assert found.table()["mean_r"] == pytest.approx([COLOUR[..., 0][found.labels > 0].mean()])


def test_the_later_tile_lies_on_top_and_the_pyramid_is_passed_over(workdir):
    blocks = [(GREY[:, 10:], {"M": 1, "X": 10}), (GREY[:, :15] + 1, {"M": 0})]
    write_czi("a.czi", [*blocks, (GREY[::2, ::2] * 0, {"M": 2, "zoom": 2})])
    assert np.array_equal(decode("a.czi").samples[..., 0], GREY + (np.arange(30) < 10))


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
def test_only_a_band_in_use_masks(workdir, dtype):
    values = VALUES[0].astype(dtype)
    blocks = [(values[z, 0], {"C": 0, "Z": z}) for z in range(3)]
    write_czi("a.czi", [*blocks, (values[1, 1], {"C": 1, "Z": 1})], 0)
    both = Stack.of(Source("a.czi"), "z").read()
    assert both.mask.mean(axis=(1, 2)).tolist() == [0, 1, 0]
    found = msseg.segment("a.czi", along="z", bands=1, mean_size=1800)
    assert found.labels.all()
    table, first = found.table(), found.labels == 1
    assert table["mean_DAPI"][0] == pytest.approx(values[:, 0][first].mean())
    assert table["mean_GFP"][0] == pytest.approx(values[1, 1][first[1]].mean())


def test_a_missing_slice_is_masked_and_those_never_reached_are_no_frames(workdir):
    write_czi("a.czi", [(GREY, {"T": t, "Z": z}) for t, z in [(0, 0), (0, 1), (0, 3), (1, 0)]])
    assert read_header("a.czi").frames == 5
    assert Stack.of(Source("a.czi"), "z").read().mask.mean(axis=(1, 2)).tolist() == [1, 1, 0, 1]
