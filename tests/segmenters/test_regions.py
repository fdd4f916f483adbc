import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageDraw
from scenes import COLOURS, agreement, count_pieces, read_image, same_partition, sample, shapes
from scipy import ndimage
from scipy.cluster.hierarchy import cophenet, linkage
from scipy.spatial.distance import squareform

import msseg
from msseg.image.smoothing import blur
from msseg.segmenters.regions.evidence import gradient_magnitude, gradients
from msseg.segmenters.regions.flat_zones import find_flat_zones
from msseg.segmenters.regions.merging import average_linkage, joining_levels

seeds, sides = st.integers(0, 2**32 - 1), st.integers(1, 24)


@pytest.fixture(scope="module")
def cat():
    return msseg.segment(sample("chelsea"), regions="auto")


@pytest.mark.parametrize(
    "options", [{"bandwidths": "xy=2% c=12"}, {"regions": "auto"}, {"regions": 10_000}]
)
@pytest.mark.parametrize("size", [(150, 100), (900, 600)])
def test_min_size_holds(options, size):
    least = size[0] * size[1] // 70
    labels = msseg.segment(sample("coffee", size), min_size=least, **options).labels
    assert np.bincount(labels.ravel())[1:].min() >= least
    assert count_pieces(labels) == labels.max() > 3


def test_cuts_are_exact_connected_and_nested(cat):
    cuts = [cat.cut(count).labels for count in (1, 2, 7, 40, 150)]
    assert [(each.max(), count_pieces(each)) for each in cuts] == [
        (n, n) for n in (1, 2, 7, 40, 150)
    ]
    for coarse, fine in itertools.pairwise(cuts):
        assert same_partition(fine, fine * 1000 + coarse)
    assert np.array_equal(cuts[2], msseg.segment(sample("chelsea"), regions=7).labels)
    assert np.array_equal(cat.cut(3).cut("auto").labels, cat.labels)


def test_labels_are_numbered_in_reading_order(cat):
    for labels in (cat.labels, cat.cut(99).labels, msseg.segment(sample("rocket")).labels):
        values, firsts = np.unique(labels, return_index=True)
        assert values.tolist() == list(range(1, labels.max() + 1))
        assert (np.diff(firsts) > 0).all()


def test_a_region_is_shown_in_its_mean_colour(cat):
    for label in range(1, cat.clusters + 1):
        mean = sample("chelsea")[cat.labels == label].mean(axis=0)
        assert np.abs(cat.image[cat.labels == label] - mean).max() <= 0.5


def test_a_plain_result_can_be_cut_too():
    image = sample("rocket", (150, 100))
    cut = msseg.segment(image).cut(5)
    assert np.array_equal(cut.labels, msseg.segment(image, **cut.settings).labels)


def test_too_many_or_too_few_regions_get_a_notice():
    image, _ = shapes()
    assert "there are no more" in msseg.segment(image, regions=5000).notices[0]
    apart = msseg.segment(image, regions=1, mask=np.indices(image.shape[:2])[1] != 50)
    assert apart.clusters == 2
    assert "the mask keeps them apart" in apart.notices[0]


@pytest.mark.parametrize(("zoom", "noise"), [(1, 0), (1, 3), (5, 0), (10, 3)])
@pytest.mark.parametrize(
    "bands",
    [[0, 1, 2], [2], [0, 1, 2, 2, 1, 0], [0, 2]],
    ids=["colour", "grey", "six", "two"],
)
def test_auto_finds_the_drawn_shapes(zoom, noise, bands):
    image, truth = shapes(zoom, noise)
    image = image[..., bands]
    if len(bands) == 1:
        image = (
            image
            - COLOURS[truth][..., bands]
            + np.array([180, 60, 120, 245], np.uint8)[truth, None]
        )
    result = msseg.segment(image, regions="auto")
    assert result.clusters == 4
    assert agreement(result.labels[::2, ::2], truth[::2, ::2]) > 0.98


@pytest.mark.parametrize("shape", [(1, 1), (1, 300), (300, 2), (200, 300)])
def test_a_plain_image_is_one_region(shape):
    ramp = 100 + np.indices(shape)[1] / 10 + np.random.default_rng(0).normal(0, 2, shape)
    assert msseg.segment(ramp, regions="auto").clusters == 1


def test_explicit_options_are_honoured():
    result = msseg.segment(shapes()[0], regions=4, bandwidths="10:30:5", color_space="rgb")
    assert set(np.unique(result.bandwidths)) <= {15, 20, 25}
    assert result.features[2:] == ["r", "g", "b"]


@settings(max_examples=10)
@given(seeds, st.integers(1, 30))
def test_any_noise_gives_the_regions_asked_for(seed, count):
    rng = np.random.default_rng(seed)
    image = rng.integers(256, size=(10, 12, 3)).repeat(6, 0).repeat(6, 1)
    labels = msseg.segment(image, regions=count).labels
    assert labels.max() == count_pieces(labels) == count


@given(seeds, sides, sides, st.sampled_from([0.7, 1.6, 7.0]))
def test_blur_is_scipys(seed, height, width, sigma):
    plane = np.random.default_rng(seed).random((height, width))
    expected = ndimage.gaussian_filter(plane, sigma, radius=int(np.ceil(2.5 * sigma)))
    np.testing.assert_allclose(blur(plane[None], sigma)[0], expected, atol=1e-5)


@given(seeds, sides, sides)
def test_steepness_is_the_length_of_the_slopes(seed, height, width):
    planes = np.random.default_rng(seed).random((3, height, width), np.float32)
    expected = np.sqrt(np.square(gradients(planes)).sum(axis=(0, 1)))
    np.testing.assert_allclose(gradient_magnitude(planes), expected, atol=1e-6)


@given(seeds, st.integers(2, 12))
def test_joining_levels_and_average_linkage_are_scipys(seed, count):
    rng = np.random.default_rng(seed)
    areas, distances = rng.integers(1, 4, count), rng.random(count * (count - 1) // 2)
    everyone = np.column_stack(np.triu_indices(count, 1))
    pairs, levels = average_linkage(squareform(distances), areas.astype(float), everyone)
    pixels = np.arange(count).repeat(areas)
    tree = linkage(squareform(squareform(distances)[np.ix_(pixels, pixels)]), "average")
    np.testing.assert_allclose(joining_levels(pairs, levels, pixels), squareform(cophenet(tree)))


def test_only_neighbours_merge_however_alike_others_are():
    votes = np.array([[0, 0.9, 0.1, 0], [0.9, 0, 0.5, 0], [0.1, 0.5, 0, 0], [0, 0, 0, 0]])
    pairs, levels = average_linkage(votes, np.array([1.0, 3, 1, 1]), np.array([[0, 1], [2, 1]]))
    assert pairs.tolist() == [[1, 2], [1, 0]]
    np.testing.assert_allclose(levels, [0.5, 0.7])


def chart(pale, with_text):
    image = Image.new("RGB", (960, 540), "white")
    pen = ImageDraw.Draw(image)
    pen.rectangle((0, 0, 165, 540), pale)
    pen.ellipse((750, 40, 900, 190), pale)
    for k, colour in enumerate(COLOURS):
        pen.rectangle((225 + 60 * k, 420 - 60 * k, 278 + 60 * k, 490), tuple(colour))
    pen.rectangle((210, 490, 750, 492), "grey")
    for y in range(20, 520, 25) if with_text else ():
        for x in (10, 560):
            pen.text((x, y), "Some words of a menu", "black")
    return np.asarray(image)


@pytest.mark.parametrize(("pale", "with_text"), [("#e8ebef", False), ("#f8f8f8", True)])
def test_a_charts_page_stays_whole_and_its_pale_panels_apart(pale, with_text):
    image = chart(pale, with_text)
    labels = msseg.segment(image, regions="auto").labels
    pieces, _ = ndimage.label((image == 255).all(axis=2))
    assert (labels[pieces == pieces[5, 950]] == labels[5, 950]).all()
    places = [(5, 950), (5, 160), (110, 820), *((480, 250 + 60 * k) for k in range(4))]
    assert len({labels[place] for place in places}) == len(places)


def test_the_bands_of_a_posterized_sky_are_no_flat_zones_but_a_tables_rows_are():
    rows, columns = np.indices((240, 320))
    ground = np.random.default_rng(0).integers(0, 90, (60, 320))
    sky, table = (
        read_image(np.vstack([120 + 4 * ((rows + waves) // 60), ground]).astype(np.uint8))
        for waves in (6 + 5 * np.sin(columns / 15), 0)
    )
    assert find_flat_zones(sky, 1).labels is None
    assert np.array_equal(find_flat_zones(table, 1).labels[:239], 1 + rows[:239] // 60)


def test_a_heat_maps_cells_stay_apart():
    cells = np.arange(96).reshape(8, 12).repeat(20, 0).repeat(20, 1)
    shades = 20 + 7 * (np.arange(96) * 7 % 31)
    assert same_partition(msseg.segment(shades[cells].astype("u1"), regions="auto").labels, cells)
