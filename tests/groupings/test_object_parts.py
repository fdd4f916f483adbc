"""The steps that find objects, each against a library or a literal form."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msseg.groupings.objects.choosing import WORTH, choose
from msseg.groupings.objects.splitting import climb_ladder
from msseg.groupings.objects.trees import fitted_model
from scipy import ndimage

from msseg.groupings.objects import planes

seeds, sides = st.integers(0, 2**32 - 1), st.integers(2, 40)


@given(seeds, sides, sides)
def test_filters_are_scipys(seed, height, width):
    plane = np.random.default_rng(seed).normal(size=(height, width)).astype(np.float32)
    taps = np.array([1, 0, 4, 0, 6, 0, 4, 0, 1]) / 16
    blurred = ndimage.convolve(plane, np.outer(taps, taps), mode="nearest")
    assert planes.blur(plane, 2) == pytest.approx(blurred, abs=1e-5)
    assert np.array_equal(planes.highest(plane, 1, 2, 4), ndimage.maximum_filter(plane, 15))
    ring = {"footprint": [[1, 1, 1], [1, 0, 1], [1, 1, 1]], "mode": "mirror"}
    low, high = (ndimage.rank_filter(plane, rank, **ring) for rank in (1, 6))
    assert np.array_equal(planes.despiked(plane), plane.clip(low, high))


@given(seeds, sides, sides)
def test_depth_is_nearly_euclidean(seed, height, width):
    inside = np.random.default_rng(seed).random((height, width)) > 0.01
    inside[0, 0] = False
    exact = ndimage.distance_transform_edt(inside)
    assert planes.depth(inside, 99) == pytest.approx(exact, rel=0.083)


def test_trees_are_walked_as_described():
    trees = fitted_model().whole
    rows = np.random.default_rng(0).normal(size=(150, trees.cues.max() + 1)).astype(np.float32)
    expected = np.zeros(len(rows))
    for cues, thresholds, leaves in zip(*trees, strict=True):
        forks = np.zeros(len(rows), int)
        while forks[0] < len(cues):
            forks = 2 * forks + 1 + (rows[np.arange(len(rows)), cues[forks]] > thresholds[forks])
        expected += leaves[forks - len(cues)]
    assert trees.predict(rows) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("bandwidth", [2, 4, 12])
def test_modes_are_the_peaks_of_the_density(bandwidth):
    y, x = np.indices((90, 110))
    weights = sum(np.exp(-((x - at) ** 2 + (y - 45) ** 2) / 50) for at in (45, 65))
    ladder = climb_ladder(np.ones(x.shape, np.int32), weights.astype(np.float32), [bandwidth])
    # Two equal Gaussians have one peak once they are within two deviations of each other.
    places, variance = np.linspace(0, 10, 1001), 25 + bandwidth**2
    peak = places[sum(np.exp(-((places - at) ** 2) / 2 / variance) for at in (-10, 10)).argmax()]
    modes = ladder.modes[0, ladder.basins[45, [45, 65]]]
    assert modes == pytest.approx(np.array([[55 - peak, 45], [55 + peak, 45]]), abs=0.1 * bandwidth)
    assert len(set(ladder.owners[0, 1:])) == (2 if peak else 1)


@settings(max_examples=40)
@given(seeds)
def test_the_choice_is_the_best_of_all_that_do_not_overlap(seed):
    ids = np.array([[0, 1, 2, 3, 4, 5], [0, 6, 6, 3, 7, 7], [0, 8, 8, 8, 7, 7], [0, 9, 9, 9, 9, 9]])
    chances = np.random.default_rng(seed).random(10)
    allowed = [
        set(some)
        for count in range(6)
        for some in itertools.combinations(range(1, 10), count)
        if sum((ids == each).any(axis=0).astype(int) for each in (-1, *some)).max() <= 1
    ]
    best = max(allowed, key=lambda some: sum(chances[each] - WORTH for each in some))
    assert set(choose(ids, chances, np.zeros(10)).tolist()) - {0} == best
