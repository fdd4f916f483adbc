"""Connected pieces, small ones joining their neighbours, and growing, against SciPy."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scenes import count_pieces, read_image, same_partition
from scipy import ndimage

from msseg.labels.maps import absorb_small, connected_pieces, expand_labels

seeds, sides = st.integers(0, 2**32 - 1), st.integers(1, 24)


@given(seeds, sides, sides)
def test_pieces_are_those_that_scipy_finds(seed, height, width):
    labels = np.random.default_rng(seed).integers(3, size=(height, width))
    expected = ndimage.label(labels == 1)[0] + 1000 * ndimage.label(labels == 2)[0]
    assert same_partition(connected_pieces(labels), expected)


@given(seeds, sides, sides, st.integers(1, 60), st.integers(1, 5))
def test_only_an_island_stays_under_the_minimum_size(seed, height, width, least, bands):
    rng = np.random.default_rng(seed)
    labels = rng.integers(6, size=(height, width))
    found = absorb_small(labels, read_image(rng.random((height, width, bands))), least)
    islands = ndimage.label(labels > 0)[0]
    assert np.array_equal(found > 0, labels > 0)
    assert count_pieces(found) == found.max()
    for label in range(1, found.max() + 1):
        region = found == label
        assert region.sum() >= least or np.array_equal(region, islands == islands[region][0])


def test_a_speck_joins_the_neighbour_nearest_in_colour():
    image = np.repeat([[10] * 5 + [150] + [200] * 3], 3, axis=0)
    labels = absorb_small(image, read_image(image), 4)
    assert labels[0].tolist() == [1] * 5 + [2] * 4


@given(seeds, st.lists(st.tuples(st.integers(1, 12), st.floats(0.5, 6)), min_size=2, max_size=3))
def test_labels_grow_to_the_nearest_within_reach(seed, axes):
    (shape, reaches), random = zip(*axes, strict=True), np.random.default_rng(seed)
    labels = random.integers(1, 4, shape) * (random.random(shape) < 0.04)
    distances = np.full((4, *shape), 1 + 4e-7)
    for k in (1, 2, 3):
        distances[k] = np.inf
        if (labels == k).any():
            distances[k] = ndimage.distance_transform_edt(labels != k, 1 / np.array(reaches))
    assert np.array_equal(expand_labels(labels, reaches), distances.round(10).argmin(0))
