"""What a file says of its samples' depth and colour, and what is measured all the same."""

import csv

import imagecodecs
import numpy as np
import pytest
import tifffile
from microscopes import VALUES, write_nd2
from PIL import Image, ImageDraw
from scenes import patches, read_image, shapes

import msseg
from msseg.errors import InputError

IMAGE, TRUTH = patches(noise=0)
DIM = (IMAGE * 900).astype(np.uint16)


def by_bits_per_sample(path):
    tifffile.imwrite(path, DIM, bitspersample=12)


def by_ome(path):
    tifffile.imwrite(path, DIM, ome=True, metadata={"SignificantBits": 12})


def by_largest_value(path):
    tifffile.imwrite(path, DIM, extratags=[(281, "H", 1, 4095)])


def by_netpbm(path):
    path.write_bytes(b"P5 120 90 4095\n" + DIM.astype(">u2").tobytes())


def by_nd2(path):
    write_nd2(path, VALUES // 5)


@pytest.mark.parametrize("write", [by_bits_per_sample, by_ome, by_largest_value, by_netpbm, by_nd2])
def test_a_declared_depth_is_the_range(write, tmp_path):
    write(path := tmp_path / ("a.nd2" if write is by_nd2 else "a.tif"))
    assert set(read_image(path).norm.ranges) == {(0, 4095)}


def test_each_file_of_a_stack_keeps_its_range(workdir):
    tifffile.imwrite("depth.tif", np.linspace(9000, 60000, 64 * 96, dtype="u2").reshape(64, 96))
    assert read_image(["scene.png", "depth.tif"]).norm.ranges == ((0, 255),) * 3 + ((0, 65535),)


def test_a_table_holds_stored_values_under_a_linear_profile(workdir):
    profile = imagecodecs.cms_profile("gray", gamma=1.0)
    tifffile.imwrite("a.tif", np.where(TRUTH < 3, 10_000, 40_000).astype("u2"), iccprofile=profile)
    msseg.segment_file("a.tif", "out", save="table", regions=2)
    with open("out/a.table.csv") as table:
        assert [float(row["mean_c1"]) for row in csv.DictReader(table)] == [10_000, 40_000]


def test_a_band_of_data_that_is_tagged_as_alpha_is_data(tmp_path):
    def read(fourth):
        bands = np.dstack([shapes()[0], fourth]).astype(np.uint8)
        tifffile.imwrite(tmp_path / "a.tif", bands, photometric="rgb", extrasamples=["unassalpha"])
        return read_image(tmp_path / "a.tif")

    infrared = np.random.default_rng(0).integers(0, 200, (64, 96))
    as_data, as_alpha = read(infrared), read(255 * (infrared > 50))
    assert as_data.mask is None and np.array_equal(as_data.samples[..., 3], infrared)
    assert len(as_alpha.bands) == 3 and np.array_equal(as_alpha.mask, infrared > 50)


@pytest.mark.parametrize("suffix", ["png", "tif"])
@pytest.mark.parametrize("kind", ["text", "matte", "vignette"])
def test_soft_and_thin_transparency_still_masks(kind, suffix, tmp_path):
    radii = np.hypot(*(np.indices((64, 96)) - [[[32]], [[48]]]))
    text = Image.new("L", (96, 64))
    ImageDraw.Draw(text).text((2, 2), "Some thin\nwords", 255, font_size=14)
    matte = (radii < 25) * np.random.default_rng(0).integers(252, 255, radii.shape)
    alpha = {"text": np.array(text), "matte": matte, "vignette": (255 - radii**2 / 5).clip(0)}[kind]
    alpha = alpha.astype(np.uint8)
    Image.fromarray(np.dstack([shapes()[0], alpha])).save(tmp_path / f"a.{suffix}")
    assert np.array_equal(read_image(tmp_path / f"a.{suffix}").mask, alpha > 0)


def test_gaps_that_add_up_are_counted_by_band():
    dates = np.dstack([IMAGE] * 3)
    dates[:9, :, 0] = dates[45:, :, 2] = np.nan
    (notice,) = read_image(dates).notices
    assert notice.startswith("60% of it is left out") and "band 3 (50%), band 1 (10%)" in notice
    dates[..., 1] = np.nan
    with pytest.raises(InputError, match=r"no pixel to segment.* band 2 \(100%\)"):
        read_image(dates)
