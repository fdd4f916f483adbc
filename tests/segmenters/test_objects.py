"""Objects on drawn scenes, whose truth is known."""

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageDraw, ImageFont
from scenes import SAMPLES, count_pieces, discs, object_f1, photographed, sample, scattered_discs
from scipy import ndimage
from skimage import data
from tiling import small_tiles

import msseg

TRUTH = scattered_discs(0)
DOWN, ACROSS = np.indices(TRUTH.shape) / 300
LIGHT = np.exp(-3 * ((DOWN - 0.3) ** 2 + (ACROSS - 0.4) ** 2))


def objects(image, **options):
    return msseg.segment(image, **{"objects": "auto"} | options)


def nuclei():
    fields = [tifffile.imread(path) for path in sorted(SAMPLES.glob("nuclei/*.tif"))]
    return np.block([fields[:2], fields[2:]])


@pytest.mark.parametrize("noise", [0, 6, 25])
@pytest.mark.parametrize("polarity", ["bright", "dark"])
def test_discs_of_many_sizes_are_told_apart(noise, polarity):
    scores = []
    for truth in map(scattered_discs, (1, 2, 3)):
        found = objects(photographed((truth > 0) == (polarity == "bright"), noise))
        assert found.settings["objects"] == polarity and not found.notices
        assert count_pieces(found.labels) == found.clusters
        scores.append(object_f1(found.labels, truth, 0.7))
    # Under heavy noise, two pairs of the smallest discs may each be joined.
    assert np.mean(scores) >= 0.95 and min(scores) >= (0.9 if noise < 25 else 0.87)


def test_each_object_has_a_bandwidth_and_a_mode_of_its_own():
    truth = discs([(75, 60)], 25) + 2 * discs([(75, 90), (30, 160)], 5).clip(0, 1)
    truth[:50] += truth[:50] // 2
    found = objects(photographed(truth > 0))
    assert found.features == ["x", "y"] and found.clusters == 3
    assert found.modes[75, 50] == pytest.approx([60, 75], abs=2)
    assert found.modes[30, 160] == pytest.approx([160, 30], abs=1)
    assert found.bandwidths[75, 90, 0] <= 4
    assert np.array_equal(np.isnan(found.bandwidths[..., 0]), found.labels == 0)


def test_a_bandwidth_that_is_too_wide_joins_small_objects():
    image = photographed(discs([(75, 60)], 25) | discs([(75, 140), (75, 151)], 6) > 0)
    wide, own = objects(image, bandwidths=11.9), objects(image)
    assert set(wide.bandwidths[wide.labels > 0].flat) == {np.float32(11.9)}
    assert wide.clusters < own.clusters == 3


def test_uneven_light_on_dim_and_bright_objects():
    truth = scattered_discs(4, 20, radii=(7, 16))
    brightness = np.append(0, np.geomspace(300, 4000, 20))[truth]
    image = np.random.default_rng(0).poisson((brightness + 800) * (0.25 + LIGHT)).astype(np.uint16)
    assert object_f1(objects(image).labels, truth) >= 0.95


@pytest.mark.parametrize("stain", [(90, 50, 150), (120, 80, 40), (200, 30, 30)])
def test_stains_in_colour(stain):
    image = np.array([(235, 215, 225), stain])[TRUTH.clip(0, 1)] * (0.6 + 0.4 * LIGHT[..., None])
    image += np.random.default_rng(0).normal(0, 4, image.shape)
    assert object_f1(objects(image.clip(0, 255).astype(np.uint8)).labels, TRUTH) >= 0.95


@pytest.mark.parametrize("seed", [0, 1])
def test_rods_side_by_side(seed):
    random, truth = np.random.default_rng(seed), np.zeros((240, 300), int)
    y, x = np.indices(truth.shape)
    for row, column in np.ndindex(4, 5):
        angle = random.uniform(0, np.pi)
        places = (x - 30 - 60 * column + 1j * (y - 30 - 60 * row)) * np.exp(1j * angle)
        for shift in (-5, 5)[: random.integers(1, 3)]:
            truth[np.hypot((abs(places.real) - 14).clip(0), places.imag - shift) < 4.3] = (
                truth.max() + 1
            )
    image = photographed(ndimage.gaussian_filter(1.0 * (truth > 0), 0.8))
    assert object_f1(objects(image).labels, truth) >= 0.9


@pytest.mark.parametrize("radius", [2.5, 5, 10])
def test_dark_rods_are_the_objects_and_not_their_halos(radius):
    random, truth = np.random.default_rng(0), np.zeros((int(50 * radius),) * 2, int)
    y, x = np.indices(truth.shape) / radius
    for label, (row, column) in enumerate(np.ndindex(4, 4), 1):
        places = (x - 10 - 10 * column + 1j * (y - 10 - 10 * row)) * np.exp(
            1j * random.uniform(0, 3)
        )
        truth[np.hypot((abs(places.real) - 2.5).clip(0), places.imag) < 1] = label
    halos, rods = (ndimage.gaussian_filter(1.0 * (truth > 0), k * radius) for k in (2, 0.3))
    found = objects(photographed(0.7 + 0.9 * halos - 0.7 * rods, 3))
    assert found.settings["objects"] == "dark" and object_f1(found.labels, truth) >= 0.95


@pytest.mark.parametrize("length", [2.5, 5])
def test_a_faint_body_is_outlined_with_its_bright_blotches(length):
    truth = scattered_discs(9, 12, radii=(16, 24))
    blotches = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=truth.shape), length)
    light = (truth > 0) * (0.08 + 0.4 * (blotches / blotches.std() - 0.5).clip(0))
    assert object_f1(objects(photographed(light, 3)).labels, truth, 0.7) >= 0.9


def test_the_flecks_of_a_camera_with_few_levels_are_no_objects():
    truth = scattered_discs(10, 6, radii=(9, 13))
    flecks = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=truth.shape), 1.2)
    image = np.rint(25 * (truth > 0) + 18.7 + 0.7 * ACROSS + 0.2 * flecks / flecks.std())
    assert object_f1(objects(image.astype(np.uint8)).labels, truth) == 1


def test_sensitivity_chooses_by_score_and_moves_no_outline():
    results = {each: objects(nuclei(), sensitivity=each) for each in (0.2, 0.5, 1)}
    every, scores = results[1].labels, np.append(0, results[1].table()["score"])
    assert scores[1:].min() > 0 and scores.max() <= 1
    assert len({found.clusters for found in results.values()}) == len(results)
    for sensitivity, found in results.items():
        kept = np.flatnonzero((scores > 0) & (scores >= round(1 - sensitivity, 3)))
        assert np.array_equal(np.append(0, kept)[found.labels], every * np.isin(every, kept))
        assert np.array_equal(found.table()["score"], scores[kept])


@pytest.mark.parametrize("sensitivity", [-0.1, 1.5, "50%", float("nan"), True])
def test_a_sensitivity_outside_0_to_1_is_refused(sensitivity):
    with pytest.raises(msseg.OptionError, match="from 0 to 1"):
        objects(sample("tissue"), sensitivity=sensitivity)


def test_a_crowd_of_spheres_that_fills_the_field():
    centres = [(21 * row, 24 * column + 12 * (row % 2)) for row, column in np.ndindex(11, 11)]
    truth = discs(centres, 12, (200, 240))
    y, x = np.indices(truth.shape) - np.array([(0, 0), *centres]).T[:, truth]
    image = photographed(np.sqrt((1 - (y**2 + x**2) / 160).clip(0)) * (truth > 0))
    assert object_f1(objects(image).labels, truth) >= 0.9


@pytest.mark.parametrize(("count", "radii"), [(25, (7, 11)), (70, (4, 7))])
def test_the_colonies_are_the_objects_and_not_their_dish(count, radii):
    truth = np.pad(scattered_discs(7, count, (260, 260), radii), 80)
    dish = np.hypot(*(np.indices(truth.shape) - 210)) < 195
    assert object_f1(objects(photographed(dish - 0.6 * (truth > 0))).labels, truth) >= 0.9


def test_an_empty_dish_gets_a_notice():
    found = objects(photographed(discs([(150, 150)], 125, (300, 300)) > 0))
    assert found.clusters == 1 and "may be a dish" in found.notices[0]


def test_lettering_and_a_scale_bar_are_no_objects():
    truth = np.pad(scattered_discs(8, 20, (240, 340), (7, 11)), [(0, 60), (0, 0)])
    image = Image.fromarray(photographed(0.5 * (truth > 0)))
    pen = ImageDraw.Draw(image)
    pen.text((20, 255), "HeLa 40x    20 um", 255, ImageFont.load_default(20))
    pen.rectangle((210, 265, 310, 270), 255)
    assert object_f1(objects(np.array(image)).labels, truth) >= 0.95


def test_a_mean_size_tells_nuclei_from_their_foci():
    centres = [(70 + 130 * row, 70 + 130 * column) for row, column in np.ndindex(2, 3)]
    cells = discs(centres, 55, (270, 400))
    foci = [(y + dy, x + dx) for y, x in centres for dy, dx in [(-25, 0), (15, 20), (15, -20)]]
    foci = discs(foci, 5, cells.shape)
    image = photographed(0.4 * (cells > 0) + 0.8 * (foci > 0), 3)
    assert object_f1(objects(image, mean_size=9000).labels, cells) == 1
    assert object_f1(objects(image, mean_size=80).labels, foci) >= 0.9


def test_the_number_of_cores_changes_nothing():
    one, three = (objects(nuclei(), jobs=jobs) for jobs in (1, 3))
    assert np.array_equal(one.modes, three.modes, equal_nan=True)


def test_a_chosen_channel():
    image = np.dstack([photographed(each > 0) for each in (scattered_discs(5), TRUTH)])
    assert object_f1(objects(image, bands=[2]).labels, TRUTH) >= 0.95


@pytest.mark.parametrize("zoom", [1, 5])
def test_coins(zoom):
    found = objects(ndimage.zoom(data.coins(), zoom, order=1), min_size=400 * zoom**2)
    assert found.clusters == 24
    for label, box in enumerate(ndimage.find_objects(found.labels), 1):
        assert (found.labels[box] == label).mean() == pytest.approx(np.pi / 4, abs=0.08)


@pytest.mark.parametrize("zoom", [4, 9])
def test_large_objects_are_found_on_a_downsampled_image(zoom):
    truth = scattered_discs(6, 6, (130 * zoom, 140 * zoom), (12 * zoom, 20 * zoom))
    found = objects(photographed(truth > 0))
    assert object_f1(found.labels, truth, 0.9) == 1
    assert np.array_equal(
        msseg.segment(photographed(truth > 0), **found.settings).labels, found.labels
    )


def test_gain_offset_and_hot_pixels_change_next_to_nothing():
    image = nuclei()
    spoilt = image * 37 + 1200
    spoilt.flat[np.random.default_rng(0).integers(image.size, size=130)] = 65535
    plain = objects(image).labels
    assert 100 < plain.max() < 140
    assert object_f1(objects(spoilt).labels, plain) > 0.98


@pytest.mark.parametrize("level", [0 * LIGHT, 0.3 + 0 * LIGHT, 200 + 0 * LIGHT, 20 + 900 * LIGHT])
@pytest.mark.parametrize("polarity", ["auto", "bright", "dark"])
def test_an_empty_field_has_no_objects_and_says_so(level, polarity):
    image = np.random.default_rng(0).poisson(level).astype(np.uint16)
    image[[40, 200], [70, 9]] = 60_000
    found = objects(image, objects=polarity)
    assert found.clusters == 0 and not found.labels.any()
    assert "has no" in found.notices[0]


def test_what_is_no_field_of_objects_gets_a_notice():
    lines = np.indices((200, 200)) % 25 < 3
    [notice] = objects(photographed(lines.any(axis=0)), objects="bright").notices
    assert "--objects dark" in notice


def test_min_size_drops_the_smaller_and_keeps_the_rest():
    every, large = (objects(photographed(TRUTH > 0), min_size=n).labels for n in (None, 500))
    assert np.array_equal(large > 0, (every > 0) & (np.bincount(every.ravel()) >= 500)[every])


def test_a_mask_makes_no_objects_of_its_own():
    mask = np.hypot(DOWN - 0.5, ACROSS - 0.5) < 0.4
    found = objects(photographed(TRUTH == 0) * mask, mask=mask)
    assert object_f1(found.labels, TRUTH * mask) > 0.9
    assert np.array_equal(found.image[..., 1] > 0, mask)


@settings(max_examples=25)
@given(st.integers(0, 2**16), st.integers(1, 70), st.integers(1, 70), st.sampled_from(["auto", 30]))
def test_any_image_and_mask_give_connected_labels_in_order(seed, height, width, bandwidths):
    random = np.random.default_rng(seed)
    image = ndimage.gaussian_filter(random.normal(size=(height, width)), 3).clip(0)
    mask = random.random(image.shape) > random.choice([0, 0.1, 0.6])
    mask[0, 0] = True
    labels = objects(image, mask=mask, bandwidths=bandwidths).labels
    values, firsts = np.unique(labels[labels > 0], return_index=True)
    assert values.tolist() == list(range(1, count_pieces(labels) + 1))
    assert (np.diff(firsts) > 0).all() and not labels[~mask].any()


@pytest.mark.parametrize("options", [{}, {"min_size": 300}, {"bandwidths": "3,6,12,24,48"}])
def test_tiles_find_the_objects_of_the_whole(options):
    whole = objects(nuclei()[:, :400], jobs=1, **options)
    with small_tiles(192):
        tiled = objects(nuclei()[:, :400], **options)
    assert tiled.clusters == whole.clusters == count_pieces(tiled.labels)
    assert np.mean(tiled.labels == whole.labels) > 0.999


@pytest.mark.parametrize(
    "options",
    [
        {"regions": 5},
        {"kernel": "epanechnikov"},
        {"domains": "x,y"},
        {"color_space": "lab"},
        {"bandwidths": "xy=5 c=9"},
        {"bandwidths": "x=5"},
        {"objects": True},
    ],
)
def test_options_that_do_not_apply_are_refused(options):
    with pytest.raises(msseg.OptionError, match="objects"):
        objects(sample("tissue"), **options)


def test_regions_keep_a_small_bright_object():
    truth = discs([(40, 40), (100, 60), (60, 150)], 14)
    image = 2 + 30 * (truth > 0) + np.random.default_rng(0).poisson(0.5, truth.shape)
    spot = discs([(120, 140)], 5.4) > 0
    image = (image + ndimage.gaussian_filter(117.0 * spot, 1.2)).astype(np.uint8)
    for regions in ("auto", 8):
        labels = msseg.segment(image, regions=regions).labels
        assert object_f1(labels == labels[120, 140], spot, 0.4) == 1
