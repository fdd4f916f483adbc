"""Boundary scores, against scikit-image's thinning, SciPy's assignment and drawn lines."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from skimage import morphology

from msseg.labels.boundaries import match_pixels, thin
from msseg.labels.evaluation import Truth, evaluate

SEEDS = st.integers(0, 2**32 - 1)
SHAPE = 300, 400  # pixels match within 3.75 of each other
COLUMNS = np.indices(SHAPE)[1]


def counts(labels, *references, known=True):
    truths = [Truth(each, np.broadcast_to(known, SHAPE)) for each in references]
    return evaluate(labels, truths, boundaries=True).boundaries


def cheapest(found, true):
    """Return how many pixels can match, and the least sum of their distances."""
    distances = cdist(found, true)
    costs = np.where(distances <= 3.75, np.rint(100 * distances), 1e7)
    matched = costs[linear_sum_assignment(costs)]
    return (matched < 1e7).sum(), matched[matched < 1e7].sum()


@given(SEEDS, st.floats(0, 1), st.integers(1, 30))
def test_thinning_is_scikit_images(seed, share, height):
    marks = np.random.default_rng(seed).random((height, 25)) <= share
    assert np.array_equal(thin(marks), morphology.thin(marks))


@given(SEEDS, st.floats(0.01, 0.3), st.floats(0.01, 0.3), st.booleans())
def test_as_many_pixels_match_as_can_and_the_nearest(seed, ours, theirs, prefers_near):
    found, true = np.zeros((2, *SHAPE), bool)
    corner = np.s_[:16, :24] if seed % 2 else np.s_[-16:, -24:]
    lots = np.random.default_rng(seed).random((2, 16, 24))
    found[corner], true[corner] = lots < np.reshape([ours, theirs], (2, 1, 1))
    matched = match_pixels(found, true, prefers_near)
    count, cost = cheapest(np.argwhere(found), np.argwhere(true))
    own_count, own_cost = cheapest(np.argwhere(found)[matched], np.argwhere(true))
    assert matched.sum() == own_count == count
    assert own_cost == cost or not prefers_near


@pytest.mark.parametrize(("shift", "f"), [(0, 1), (3, 1), (4, 0)])
def test_a_border_matches_within_its_share_of_the_diagonal(shift, f):
    assert counts(200 + shift < COLUMNS, COLUMNS > 200).f == f


def test_a_true_pixel_is_matched_once_and_any_reference_makes_ours_precise():
    doubled = np.digitize(COLUMNS, [199, 202])
    assert counts(doubled, COLUMNS >= 200) == (300, 300, 300, 600)
    assert counts(doubled, COLUMNS >= 199, COLUMNS >= 202, COLUMNS >= 50) == (600, 900, 600, 600)


def test_no_borders_are_right_only_where_there_are_none():
    blank = np.zeros(SHAPE, int)
    assert (counts(blank, blank).f, counts(blank, COLUMNS > 9).f) == (1, 0)


def test_borders_in_an_unknown_area_are_not_wrong_and_a_thin_strip_is_a_border():
    known = (abs(COLUMNS - 100) > 2) & (COLUMNS < 300)
    truth = np.where(known, COLUMNS > 100, 255)
    assert counts(np.digitize(COLUMNS, [101, 300, 350]), truth, known=known) == (300,) * 4
    assert counts(np.digitize(COLUMNS, [101, 200]), truth, known=known).precision == 0.5
