"""A grey or toned picture in three bands."""

import io

import numpy as np
import pytest
from PIL import Image, ImageOps
from scenes import agreement, read_image, sample, shapes

import msseg
from msseg.image.monochrome import is_monochrome

GREY = Image.fromarray(sample("chelsea", (180, 120))).convert("L")
SEPIA = ImageOps.colorize(GREY, "#20100a", "#fff0d0", "#a07850")


def as_jpeg(image):
    image.save(file := io.BytesIO(), "JPEG", quality=85)
    return Image.open(file)


def test_only_colour_that_follows_lightness_is_monochrome():
    for image in (GREY.convert("RGB"), SEPIA, as_jpeg(SEPIA)):
        assert is_monochrome(read_image(image))
    with_a_red_spot = np.array(GREY.convert("RGB"))
    with_a_red_spot[40:50, 60:70] = 190, 90, 90
    for image in (with_a_red_spot, sample("coffee"), shapes(noise=0)[0]):
        assert not is_monochrome(read_image(image))


@pytest.mark.parametrize(
    ("name", "options", "least"),
    [
        ("chelsea", {"regions": "auto"}, 0.95),
        ("chelsea", {"mean_size": 200}, 0.8),
        ("coffee", {}, 0.9),  # the cat's left half is one cluster or two at the slightest change
    ],
)
def test_three_equal_bands_give_what_one_does(name, options, least):
    grey = Image.fromarray(sample(name, (180, 120))).convert("L")
    in_one, in_three = (msseg.segment(image, **options) for image in (grey, grey.convert("RGB")))
    assert agreement(in_one.labels, in_three.labels) > least
    assert in_three.modes.shape == (120, 180, 5)


def test_given_bandwidths_stay_those_of_each_band():
    result = msseg.segment(GREY.convert("RGB"), bandwidths=20)
    assert (result.bandwidths == 20).all() and result.settings["domains"] == "x,y,r,g,b"


def test_a_coloured_stamp_leaves_a_grey_pictures_regions():
    stamped = np.array(GREY.convert("RGB"))
    stamped[104:112, 150:174] = 255, 140, 0
    plain, marked = (msseg.segment(image, regions="auto").labels for image in (GREY, stamped))
    assert agreement(plain, marked) > 0.6
    assert np.count_nonzero(marked == marked[108, 160]) == 8 * 24
