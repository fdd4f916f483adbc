"""Shapes, outlines, merge heights and scores of any label map."""

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scenes import SHAPE_MEASURES
from scipy.stats import entropy
from skimage import measure
from sklearn.metrics import mutual_info_score, rand_score

from msseg.image.bands import Layers
from msseg.image.windows import Window
from msseg.labels.evaluation import score
from msseg.labels.hierarchy import border_heights
from msseg.labels.maps import connected_pieces
from msseg.labels.measures import measure_labels, shape_columns
from msseg.labels.outlines import find_sides, link_sides
from msseg.labels.shapes import measure_shapes, outline_columns


@given(st.integers(0, 2**32 - 1), st.floats(0.3, 0.9))
def test_shapes_are_those_of_regionprops(seed, share):
    random = np.random.default_rng(seed)
    labels = connected_pieces(random.choice(3, (14, 17), p=[0.95 - share, share, 0.05]))
    whole, layers = Window.of(labels.shape), Layers(labels[..., None], (), ())
    places = shape_columns(measure_labels(labels, np.arange(labels.max() + 1), layers, whole))
    ours = outline_columns(measure_shapes(find_sides(np.pad(labels, 1), whole), places), places)
    names = [*SHAPE_MEASURES, "orientation", "equivalent_diameter_area"]
    theirs = measure.regionprops_table(labels, properties=names)
    for name in SHAPE_MEASURES:
        assert ours[name] == pytest.approx(theirs[name], abs=1e-6), name
    assert ours["equivalent_diameter"] == pytest.approx(theirs["equivalent_diameter_area"])
    turns = np.sin(ours["orientation"] - theirs["orientation"])[ours["eccentricity"] > 0.01]
    assert turns == pytest.approx(0, abs=1e-6)


@given(st.integers(0, 2**32 - 1), st.integers(1, 14), st.integers(1, 14), st.floats(0.3, 0.9))
def test_outlines_are_valid_and_share_their_borders(seed, height, width, common):
    rare = (1 - common) / 3
    labels = np.random.default_rng(seed).choice(4, (height, width), p=[rare, common, rare, rare])
    labels[-1, -1] += not labels.any()
    found = {}
    for label, polygons in link_sides(
        find_sides(np.pad(labels, 1), Window.of(labels.shape))
    ).polygons():
        found[label] = shapely.MultiPolygon([(rings[0], rings[1:]) for rings in polygons])
        y, x = np.nonzero(labels == label)
        assert found[label].is_valid
        assert found[label].equals(shapely.union_all(shapely.box(x, y, x + 1, y + 1)))
        assert all(polygon.exterior.is_ccw for polygon in found[label].geoms)
    assert sorted(found) == np.unique(labels[labels > 0]).tolist()
    assert shapely.coverage_is_valid(list(found.values()))


def test_a_borders_height_is_that_of_the_merge_that_removes_it():
    pairs, heights = np.array([[1, 2], [4, 3], [4, 1]]), np.array([-1.0, 0.5, 2])
    sides = np.array([[1, 2], [2, 3], [3, 4]])
    assert border_heights(pairs, heights, sides).tolist() == [-1, 2, 0.5]


@given(st.integers(0, 2**32 - 1))
def test_scores_match_their_definitions(seed):
    ours, theirs = np.random.default_rng(seed).integers(4, size=(2, 30))
    covering = sum(
        (theirs == t).mean()
        * max(
            ((theirs == t) & (ours == o)).sum() / ((theirs == t) | (ours == o)).sum()
            for o in set(ours)
        )
        for t in set(theirs)
    )
    nats = (
        entropy(np.bincount(ours))
        + entropy(np.bincount(theirs))
        - 2 * mutual_info_score(ours, theirs)
    )
    expected = covering, rand_score(ours, theirs), nats / np.log(2)
    assert score(ours.reshape(5, 6) * 70_000, [theirs.reshape(5, 6)])[:3] == pytest.approx(expected)
