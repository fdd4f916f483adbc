"""Objects that stand out by their colour, or by lying on a transparent background."""

import numpy as np
import pytest
from PIL import Image
from scenes import discs, object_f1, scattered_discs
from scipy import ndimage
from tiling import small_tiles

import msseg

TRUTH = scattered_discs(11, 24, (260, 300), (8, 16))
LIGHT = np.linspace(0.8, 1, 300)[:, None]
YELLOW = 245, 190, 50


def objects(image, **options):
    return msseg.segment(image, **{"objects": "auto"} | options)


def painted(background, colours, truth=TRUTH):
    palette = np.array([background, *(colours * int(truth.max()))], float)
    seen = ndimage.gaussian_filter(palette[truth], (0.8, 0.8, 0)) * LIGHT
    return np.random.default_rng(0).normal(seen, 3).clip(0, 255).astype(np.uint8)


def cut_out(colours, opaque):
    return Image.fromarray(np.dstack([colours, 255 * (opaque > 0)]).astype(np.uint8))


@pytest.mark.parametrize(
    ("background", "colours"),
    [
        ((235, 235, 235), [YELLOW]),
        ((110, 85, 60), [(150, 200, 90), (20, 70, 25)]),
        ((60, 150, 60), [(180, 50, 40)]),
        ((200, 200, 195), [(220, 30, 30), (30, 160, 40), (240, 220, 40), (255, 255, 255)]),
        ((128,), [(230,), (30,)]),
    ],
)
def test_objects_that_are_lighter_darker_or_of_another_hue(background, colours):
    image = painted(background, colours)
    found = objects(image)
    assert object_f1(found.labels, TRUTH, 0.7) >= 0.95 and not found.notices
    assert np.array_equal(msseg.segment(image, **found.settings).labels, found.labels)


def test_a_polarity_that_is_given_leaves_the_others_out():
    image = painted((128,), [(230,), (30,)])
    assert object_f1(objects(image, objects="bright").labels, TRUTH * (TRUTH % 2)) >= 0.95


def test_tiles_share_the_background_of_the_whole():
    image = painted((60, 150, 60), [(180, 50, 40)])
    with small_tiles(128):
        tiled = objects(image)
    assert tiled.settings["objects"] == "distinct"
    assert np.mean(tiled.labels == objects(image).labels) > 0.999


@pytest.mark.parametrize("suffix", ["png", "gif", "tif", "webp"])
@pytest.mark.parametrize("colours", [[(0, 0, 0)], [YELLOW, (0, 0, 0), (255, 255, 255)]])
def test_objects_on_a_transparent_background(suffix, colours, tmp_path):
    path = tmp_path / f"a.{suffix}"
    cut_out(painted((0, 0, 0), colours), TRUTH).save(path)
    found = objects(path)
    assert object_f1(found.labels, TRUTH, 0.8) >= 0.95 and not found.notices
    assert np.array_equal(found.labels > 0, TRUTH > 0)


def test_a_cut_out_of_any_shape_is_one_object_in_tiles_too(tmp_path):
    truth = np.zeros((150, 200), int)
    truth[20:130, 20:24] = truth[20:24, 20:90] = truth[70:74, 20:70] = 1
    truth[40:120, 110:180] = 2
    truth[55:105, 125:165] = 0
    cut_out(np.zeros((150, 200, 3)), truth).save(path := tmp_path / "a.png")
    assert np.array_equal(objects(path).labels, truth)
    with small_tiles():
        record = msseg.segment_file(path, tmp_path, objects="auto", jobs=1)
    assert np.array_equal(msseg.load(record).labels, truth)


def test_a_dish_that_is_cut_out_still_shows_its_colonies():
    dish = discs([(130, 150)], 128, TRUTH.shape)
    found = objects(cut_out(painted((220,) * 3, [(60,) * 3]), dish))
    assert found.settings["objects"] == "dark" and object_f1(found.labels, TRUTH * dish) > 0.9
    assert objects(cut_out(painted((220,) * 3, [(220,) * 3]), dish)).clusters == 0


def test_the_pieces_of_a_mask_are_no_objects_unless_asked_for():
    image = painted((128,), [(128,)])
    assert objects(image, mask=TRUTH).clusters == 0
    assert object_f1(objects(image, mask=TRUTH, objects="opaque").labels, TRUTH) >= 0.95
    with pytest.raises(msseg.InputError, match="no transparent"):
        objects(image, objects="opaque")
