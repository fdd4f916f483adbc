import numpy as np
import pytest
from scenes import SAMPLES, agreement, discs, patches, photographed

import msseg

IMAGE, TRUTH = patches()
ROWS, COLUMNS = np.indices(TRUTH.shape)


def said(image, **options):
    return " | ".join(msseg.segment(image, **options).notices)


def test_one_region_of_an_image_with_contrast():
    assert "has contrast; try smaller --bandwidths" in said(IMAGE, bandwidths=900)


def test_one_region_of_mere_noise_and_of_a_blank():
    noise = np.random.default_rng(0).normal(900, 20, (90, 90))
    assert "mere noise" in said(noise, regions="auto")
    assert said(np.zeros((90, 90)), regions="auto") == ""


@pytest.mark.parametrize(("dtype", "fill"), [("f4", -9999), ("u2", 0), ("u2", 65535), ("i2", -1)])
def test_an_undeclared_fill(dtype, fill):
    image = np.where(COLUMNS < ROWS / 4, fill, 900 + 2000 * IMAGE).astype(dtype)
    assert f"give --nodata {fill}" in said(image, regions="auto")
    told = msseg.segment(image, regions="auto", nodata=fill)
    assert not told.notices
    assert np.array_equal(told.labels == 0, image == fill)
    assert agreement(told.labels[image != fill], TRUTH[image != fill]) > 0.97


def test_a_faint_band_under_given_bandwidths():
    image = np.dstack([IMAGE * 60_000, IMAGE[::-1] * 500]).astype(np.uint16)
    assert "band 2 is too faint" in said(image, bandwidths=10)
    assert "--range auto" in said(image, bandwidths=10)
    assert said(image, bandwidths=10, range="auto") == ""


@pytest.mark.parametrize("path", sorted(SAMPLES.glob("*.png")), ids=lambda path: path.stem)
def test_the_samples_get_no_notice(path):
    assert said(path, bandwidths=20) == ""


def test_specks_are_not_called_noise():
    image = np.random.default_rng(0).normal(200, 5, (90, 90))
    image[::17, ::17] = 3000
    assert "specks or lines" in said(image, regions="auto")


def test_the_other_polarity_is_advised_only_if_it_finds_something():
    nuclei = photographed(discs([(40, 40), (40, 150), (110, 90)], 11) > 0)
    assert "--objects bright" in said(nuclei, objects="dark")
    ramp = photographed(COLUMNS / 120, noise=1)
    told = [said(ramp, objects=polarity) for polarity in ("bright", "dark")]
    assert all("objects" in each for each in told) and not all("--objects" in each for each in told)


@pytest.mark.parametrize(
    ("bandwidths", "hint"),
    [
        ("10:30:9", "add -b xy=2.1%:6.2%:9"),
        ("x=12 y=24,24.2,36 c=20", "add -b x=2.5% -b y=5%,5.04%,7.5%"),
        ("10:30:9 xy=2.1%:6.2%:9", None),
        ("xy=100", None),
        ("c=20", None),
    ],
)
def test_bandwidths_that_are_tiny_for_the_image_are_given_in_percent(bandwidths, hint):
    long = np.tile(IMAGE[:2], 25)
    notices = said(long, bandwidths=bandwidths)
    assert notices.endswith(hint) if hint else notices == ""
    assert said(long[:, :1000], bandwidths=bandwidths) == ""
    assert said(long, bandwidths=bandwidths, pixel_size="1um") == ""
