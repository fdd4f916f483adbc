"""Openings, distances and the masked blur, against SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from msseg.image.morphology import distances_to, opening
from msseg.image.smoothing import blur_where

seeds = st.integers(0, 2**32 - 1)
shapes = st.lists(st.integers(1, 14), min_size=2, max_size=3)


@given(seeds, st.sampled_from([(0, 1), (1, 0), (1, 1), (1, -1)]), st.integers(1, 4))
def test_an_opening_by_a_line_is_scipys(seed, step, half):
    values = np.random.default_rng(seed).random((50, 61), np.float32)
    line = np.zeros((2 * half + 1,) * 2, bool)
    line[tuple(half + np.outer(step, np.arange(-half, half + 1)))] = True
    expected = ndimage.grey_opening(values, footprint=line, mode="mirror")
    assert np.array_equal(opening(values, step, half), expected)


@given(seeds, shapes, st.floats(1, 9))
def test_distances_are_exact_within_reach(seed, shape, reach):
    targets, sides = np.random.default_rng(seed).random(shape) < 0.02, (2.5, 1, 1)[-len(shape) :]
    targets.flat[0] = True
    found, expected = (
        distances_to(targets, reach, sides),
        ndimage.distance_transform_edt(~targets, sides),
    )
    assert found[expected <= reach] == pytest.approx(expected[expected <= reach])
    assert (found[expected > reach + 1e-5] > reach).all()


@given(seeds, shapes)
def test_a_blur_leaves_out_what_is_not_used(seed, shape):
    random = np.random.default_rng(seed)
    values, used = random.random(shape), random.random(shape) < 0.7
    sigmas = (0.8, 2, 2)[-len(shape) :]
    sums, weights = (
        ndimage.gaussian_filter(1.0 * each, sigmas, truncate=2.5) for each in (values * used, used)
    )
    assert blur_where(values, used, 2, 2.5)[used] == pytest.approx(
        sums[used] / weights[used], abs=1e-5
    )
