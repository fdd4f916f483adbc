"""Algorithm 3 alone: one partition, with bandwidths that are given for each pixel or point."""

import pickle

import literal
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scenes import agreement, holed, pixel_points, same_partition, sample
from tiling import small_tiles

import msseg
from msseg.image import sampling

IMAGE = sample("coffee", (96, 64))
FULL = np.full((64, 96, 5), 20.0)


@settings(max_examples=8)
@given(st.integers(0, 2**32 - 1), st.sampled_from(["balloon", "sample-point"]))
def test_exact_is_the_literal_algorithm(seed, estimator):
    image = sample("astronaut", (9, 8))
    widths = np.random.default_rng(seed).uniform(1, 3, (8, 9, 5)) * [1, 1, 12, 12, 12]
    widths, points = widths.astype(np.float32).astype(float), pixel_points(image)
    modes, labels = literal.partition(points, widths.reshape(-1, 5), estimator, "gaussian")
    options = {"accuracy": "exact", "estimator": estimator}
    for found in (
        msseg.segment(image, bandwidths=widths, **options),
        msseg.cluster(points, bandwidths=widths.reshape(-1, 5), **options),
    ):
        assert same_partition(found.labels, labels)
        np.testing.assert_allclose(found.modes.reshape(-1, 5), modes, atol=0.02)
        assert np.array_equal(found.bandwidths.ravel(), widths.ravel())


def test_a_smooth_map_is_rounded_finely_and_gives_the_literal_clusters():
    image = sample("coffee", (48, 32))
    y, x = np.indices(image.shape[:2])
    widths = (1 + (x + y / 7) / 26)[..., None] * [3, 3, 10, 10, 10]
    labels = literal.partition(pixel_points(image), widths.reshape(-1, 5), "balloon", "gaussian")[1]
    steps = []
    found = msseg.segment(image, bandwidths=widths, accuracy="high", progress=steps.append)
    assert agreement(found.labels, labels) > 0.95 and len(steps) == 1
    assert 0 < np.abs(found.bandwidths / widths - 1).max() < 0.01


@pytest.mark.parametrize(
    ("image", "first", "both"),
    [
        (sample("coffee", (240, 160)), {"bandwidths": "10:30:9"}, {}),
        (IMAGE // 5 + 90, {}, {}),  # whose bandwidths are on a stretch
        (IMAGE, {"bandwidths": "xy=3,5,8,13 rgb=12", "domains": "xy"}, {"mask": holed()}),
        (IMAGE, {"bandwidths": "4:12:5", "domains": "xylab"}, {"regions": 5}),
        (np.stack([IMAGE[..., 0], IMAGE[..., 1]]), {"bandwidths": "4:12:4"}, {"along": "z"}),
        (np.dstack([IMAGE] * 3), {"bandwidths": "xy=8 c=20:60:4"}, {}),  # in principal components
    ],
)
def test_a_results_own_bandwidths_give_its_labels(image, first, both):
    result = msseg.segment(image, **first, **both)
    again = msseg.segment(image, bandwidths=result.bandwidths, **both)
    assert result.clusters > 3 and agreement(again.labels, result.labels) > 0.95
    assert np.array_equal(again.bandwidths, result.bandwidths, equal_nan=True)


def test_those_of_an_even_list_give_the_very_same_modes():
    image = sample("coffee", (240, 160))
    result = msseg.segment(image, bandwidths="10:30:5")
    assert np.array_equal(msseg.segment(image, bandwidths=result.bandwidths).modes, result.modes)


def test_also_in_tiles_and_on_a_sample_of_the_pixels(monkeypatch):
    image = sample("coffee", (200, 130))
    with small_tiles():
        result = msseg.segment(image, bandwidths="xy=4 rgb=10:30:4", domains="rgb")
        again = msseg.segment(image, bandwidths=result.bandwidths)
    assert agreement(again.labels, result.labels) > 0.95
    monkeypatch.setitem(sampling._MIN_POINTS, "standard", 1000)
    result = msseg.segment(image, bandwidths="xy=16:32:5 rgb=10:30:5")
    again = msseg.segment(image, bandwidths=result.bandwidths)
    assert agreement(again.labels, result.labels) > 0.95


def test_points_keep_their_clusters_and_lists_for_domains_keep_their_meaning():
    points = np.random.default_rng(0).normal(size=(300, 2)) + np.repeat([[0, 0], [9, 0]], 150, 0)
    found = msseg.cluster(points * [1, 1e-3])
    again = msseg.cluster(points * [1, 1e-3], bandwidths=found.bandwidths)
    assert np.bincount(again.labels).tolist() == [150, 150]
    lists = np.array([[1.0, 2, 3], [4, 5, 6], [7, 8, 9]])
    assert (msseg.cluster(np.eye(3), bandwidths=lists).bandwidths == [2, 5, 8]).all()


def test_bandwidths_on_a_stretch_act_as_a_plain_array():
    bandwidths = msseg.segment(IMAGE // 5).bandwidths
    assert type(bandwidths.max()) is np.float32 and type(bandwidths > 9) is np.ndarray
    for derived in (
        2 * bandwidths.copy(),
        np.where(bandwidths > 15, bandwidths, 15),
        np.dstack([bandwidths[..., :2] / 2, bandwidths[..., 2:]]),
        pickle.loads(pickle.dumps(bandwidths)),
    ):
        assert msseg.segment(IMAGE // 5, bandwidths=derived).settings["stretch"][1] < 60
    assert msseg.segment(IMAGE // 5, bandwidths=np.array(bandwidths)).settings["stretch"] is None


def test_a_saved_result_repeats_and_is_not_taken_for_one_of_selection(run):
    widths = np.where(np.arange(96)[:, None] < 48, FULL / 4, FULL)
    result = msseg.segment("scene.png", bandwidths=widths)
    loaded = msseg.load(result.save("msseg-out", "scene"))
    assert np.array_equal(msseg.segment("scene.png", **loaded.settings).labels, result.labels)
    with pytest.raises(msseg.OptionError, match="nothing was selected"):
        _ = result.confidence
    words = "-b", "2.5,5,20,35", "--domains", "x,y,rgb", "--range", "0:255", "--color-space", "rgb"
    assert "already done" not in run("segment", "scene.png", *words).stdout


@pytest.mark.parametrize(
    ("bandwidths", "options", "message"),
    [
        (FULL[:9], {}, r"needs \(64, 96, 5\)"),
        (FULL[..., :4], {}, r"needs \(64, 96, 5\)"),
        (FULL[..., 0], {}, "like a result's"),
        (FULL * 0, {}, "between"),
        (FULL * np.inf, {}, "between"),
        (FULL * np.nan, {}, "between"),
        (FULL > 0, {}, "real numbers"),
        (np.where(holed()[..., None], FULL, np.nan), {}, "NaN at a pixel that is in use"),
        (FULL, {"mean_size": 50}, "not segments"),
    ],
)
def test_wrong_maps_are_refused(bandwidths, options, message):
    with pytest.raises(msseg.OptionError, match=message):
        msseg.segment(IMAGE, bandwidths=bandwidths, **options)
