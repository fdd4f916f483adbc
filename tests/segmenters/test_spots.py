"""Spots on drawn scenes, whose places are known."""

import numpy as np
import pytest
from scenes import count_pieces, discs, object_f1
from scipy import ndimage
from tiling import small_tiles

import msseg
from experiments.drawn_stacks import fluorescent

NUCLEI = discs(
    [(50 + 90 * row, 50 + 95 * column) for row, column in np.ndindex(2, 3)], 38, (190, 290)
)
PLACES = [
    (50 + 90 * row + dy, 50 + 95 * column + dx)
    for row, column in np.ndindex(2, 3)
    for dy, dx in [(-19, -10), (-12, 17), (18, 12), (10, -18)]
]


def spots(image, mean_size, **options):
    return msseg.segment(image, **{"objects": "auto", "mean_size": mean_size} | options)


def camera(light, seed=0):
    return np.random.default_rng(seed).poisson(light).astype(np.uint16)


def blobs(places, shape, sigma):
    points = np.zeros(shape)
    points[tuple(np.transpose(places))] = 1
    light = ndimage.gaussian_filter(points, sigma)
    return light / light.max()


def finds_just(found, places):
    hits = found.labels[tuple(np.transpose(places))]
    return sorted(hits) == list(range(1, found.clusters + 1))


@pytest.mark.parametrize("radius", [1.5, 2.6, 4, 6])
@pytest.mark.parametrize("polarity", ["bright", "dark"])
def test_foci_within_nuclei(radius, polarity):
    truth = discs(PLACES, radius, NUCLEI.shape)
    image = camera(ndimage.gaussian_filter(200.0 + 300 * (NUCLEI > 0) + 900 * (truth > 0), 0.6))
    image = image if polarity == "bright" else 2000 - image
    found = spots(image, np.pi * radius**2)
    assert found.settings["objects"] == polarity and object_f1(found.labels, truth) > 0.95
    assert not found.notices
    assert np.array_equal(msseg.segment(image, **found.settings).labels, found.labels)


def test_a_spot_is_outlined_at_half_its_height_whatever_that_is():
    heights = np.geomspace(200, 3000, 290) * blobs(PLACES, NUCLEI.shape, 2)
    found = spots(camera(100 + heights), 17)
    assert finds_just(found, PLACES)
    assert found.table()["area"] == pytest.approx(2 * np.pi * np.log(2) * 2**2, rel=0.35)


@pytest.mark.parametrize("mean_size", [4, 12, 25])
@pytest.mark.parametrize("level", [0.3, 5, 400])
def test_noise_edges_fibres_and_hills_are_no_spots(mean_size, level):
    light = 1 + 2.0 * (NUCLEI > 0) + 3 * blobs([(95, 100), (95, 195)], NUCLEI.shape, 12)
    light[182:185] += 3
    image = camera(level * ndimage.gaussian_filter(light, 1))
    assert spots(image, mean_size, objects="bright").clusters == 0


def test_hot_pixels_are_no_spots():
    image = camera(100 + 150 * blobs(PLACES, NUCLEI.shape, 1.5))
    image[[5, 95, 180], [9, 100, 250]] = 60_000
    assert finds_just(spots(image, 10), PLACES)


def test_a_mask_makes_no_spots_of_its_own():
    image = camera(400 + 300 * blobs(PLACES, NUCLEI.shape, 1.5))
    assert finds_just(spots(image * (NUCLEI > 0), 10, mask=NUCLEI), PLACES)


def test_a_fainter_spot_scores_less():
    heights = np.geomspace(15, 120, 290) * blobs(PLACES, NUCLEI.shape, 1.5)
    table = spots(camera(100 + heights), 10, sensitivity=0.7).table()
    assert np.corrcoef(table["centroid_x"], table["score"])[0, 1] > 0.7


def test_spots_above_one_another_in_a_volume():
    places = [(z, y, x) for z in (5, 14) for y, x in PLACES[:4]]
    light = (
        200 + 200 * (NUCLEI[:100, :100] > 0) + 500 * blobs(places, (20, 100, 100), (1, 1.6, 1.6))
    )
    found = spots(camera(light), 18, along="z", pixel_size="0.1,0.1,0.25um")
    assert finds_just(found, places) and count_pieces(found.labels) == len(places)
    assert found.modes[places[0]] == pytest.approx(places[0][::-1], abs=1)


def test_the_caps_of_large_balls_are_no_spots():
    z, y, x = np.indices((24, 60, 120))
    stack = fluorescent(1 * ((2 * z - 23) ** 2 + (y - 30) ** 2 + (x % 40 - 20) ** 2 < 11.4**2))
    assert spots(stack, 12, objects="bright", along="z", pixel_size="1,1,2um").clusters == 0


def test_tiles_find_the_spots_of_the_whole():
    image = camera(200 + 300 * (NUCLEI > 0) + 400 * blobs(PLACES, NUCLEI.shape, 1.5))
    with small_tiles():
        tiled = spots(image, 10)
    assert finds_just(tiled, PLACES) and np.array_equal(tiled.labels, spots(image, 10).labels)
