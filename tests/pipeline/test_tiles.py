"""Tiles must not show: each result is compared with the whole image's, or with a drawing."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scenes import agreement, discs, same_partition, sample
from scipy import ndimage
from tiling import SIDE, scene, small_tiles

import msseg
from msseg.options.settings import Settings
from msseg.segmenters import estimate_requirements

SELECTED = {"bandwidths": "xy=2:4:3 c=8:16:3", "domains": "xy,c"}


def tiled(image, side=SIDE, **options):
    with small_tiles(side):
        return msseg.segment(image, **options)


def assert_numbered(labels):
    values, firsts = np.unique(labels[labels > 0], return_index=True)
    assert np.array_equal(values, np.arange(1, len(values) + 1))
    assert (np.diff(firsts) > 0).all()


def assert_connected(labels):
    boxes = enumerate(ndimage.find_objects(labels), 1)
    assert all(ndimage.label(labels[box] == label)[1] == 1 for label, box in boxes)


def border_shares(labels, offset):
    """Return the share of border in the rows and columns at this offset from the tiles' edges."""
    lines = [each[1:] != each[:-1] for each in (labels, labels.T)]
    return np.mean([line[SIDE - 1 + offset : -9 : SIDE].mean() for line in lines])


@pytest.mark.parametrize(
    ("options", "least"),
    [
        ({"mean_size": 20}, 0.98),
        ({"mean_size": 200}, 0.98),
        ({"mean_size": 200, "min_size": 40}, 0.98),
        ({"mean_size": 4000}, 0.9),
    ],
)
def test_segments_are_those_of_the_whole(options, least):
    whole, found = msseg.segment(scene(), **options), tiled(scene(), **options)
    assert agreement(found.labels, whole.labels) > least
    assert found.clusters == pytest.approx(whole.clusters, rel=0.01)
    assert found.settings == whole.settings
    assert border_shares(found.labels, 0) < 1.05 * border_shares(whole.labels, 0)
    assert_numbered(found.labels)
    assert_connected(found.labels)


def test_segments_from_single_pixels_have_the_borders_of_the_whole():
    whole, found = msseg.segment(scene(), mean_size=2).labels, tiled(scene(), mean_size=2).labels
    assert found.max() == pytest.approx(whole.max(), rel=0.001)
    assert np.mean((np.diff(found) == 0) == (np.diff(whole) == 0)) > 0.99


@pytest.mark.parametrize(
    "options",
    [
        {"bandwidths": "xy=3 c=8"},
        SELECTED,
        {"bandwidths": "xy=3 c=8", "min_size": 30},
        {"bandwidths": "xy=3 c=8:16:3", "domains": "xy,c", "mean_size": 90},
    ],
)
def test_the_reports_method_shows_no_seams(options):
    image = sample("astronaut", (210, 210))
    whole, found = msseg.segment(image, **options), tiled(image, **options)
    assert agreement(found.labels, whole.labels) > 0.8
    assert np.mean((np.diff(found.labels) == 0) == (np.diff(whole.labels) == 0)) > 0.9
    assert found.clusters == pytest.approx(whole.clusters, rel=0.1)
    # The engine's own cells make even lines differ from odd ones, in a whole image too.
    around = [border_shares(found.labels, offset) for offset in (-8, -6, -4, -2, 2, 4, 6, 8)]
    assert border_shares(found.labels, 0) < 1.1 * np.mean(around)
    assert_numbered(found.labels)


def test_modes_are_as_true_as_those_of_the_whole():
    image, options = sample("astronaut", (150, 150)), {"bandwidths": "xy=3 c=12"}
    whole, found = msseg.segment(image, **options), tiled(image, **options)
    true = msseg.segment(image, accuracy="high", **options)
    assert np.array_equal(found.bandwidths, true.bandwidths)
    ours, theirs = (
        np.mean(np.linalg.norm((each.modes - true.modes) / true.bandwidths, axis=2) < 1)
        for each in (found, whole)
    )
    assert ours > max(theirs - 0.02, 0.8)


@pytest.mark.parametrize(
    "options",
    [
        {"mean_size": 100},
        {"mean_size": 3000},
        {"bandwidths": "xy=3 c=10", "min_size": 20},
    ],
)
def test_a_river_across_many_tiles_is_one_label(options):
    rows, columns = np.indices((260, 400))
    random = np.random.default_rng(0)
    image = random.integers(90, 250, (33, 50, 3))[rows // 8, columns // 8].astype(np.uint8)
    # It turns back on itself, and runs along a seam.
    river = np.abs(rows - 128 - 100 * np.sin(columns / 25) * (columns < 300)) < 7
    river = ndimage.binary_dilation(river | (abs(columns - 300) < 3), iterations=2)
    image[river] = 20 if "mean_size" not in options else random.integers(19, 22, (river.sum(), 3))
    labels = tiled(image, **options).labels
    if "mean_size" in options:
        assert np.array_equal(labels == labels[128, 350], river)
    else:  # its bends draw modes apart in a whole image too
        whole = msseg.segment(image, **options).labels
        assert len(np.unique(labels[river])) <= 1.1 * len(np.unique(whole[river]))
        assert agreement(labels[river], whole[river]) >= 0.95
        assert not np.isin(labels[~river], labels[river]).any()


@settings(max_examples=8)
@given(
    st.integers(0, 2**16),
    st.sampled_from([(129, 130), (1, 10_100), (3400, 3), (150, 193)]),
    st.sampled_from([{"mean_size": 30}, {"mean_size": 1500}, {"bandwidths": "xy=2 c=20"}]),
    st.sampled_from([None, 12, 1200]),
)
def test_any_mask_and_shape(seed, shape, options, least):
    random = np.random.default_rng(seed)
    image = ndimage.gaussian_filter(random.random(shape), 1.5)
    mask = ndimage.gaussian_filter(random.normal(size=shape), 25) > 0
    mask[:70, :70], mask[-1, -1] = False, True
    least = least and min(least, options.get("mean_size", least))
    labels = tiled(image, mask=mask, min_size=least, range="auto", **options).labels
    assert np.array_equal(labels > 0, mask)
    assert_numbered(labels)
    if least or "mean_size" in options:
        assert_connected(labels)
        islands = ndimage.label(mask)[0]
        areas, island_areas = (np.bincount(each.ravel())[each] for each in (labels, islands))
        assert (areas >= np.minimum(least or 1, island_areas))[mask].all()


@pytest.mark.parametrize("options", [{"bandwidths": "xy=3 c=10"}, SELECTED])
def test_a_straight_river_is_one_cluster(options):
    image = np.random.default_rng(0).integers(90, 250, (90, 150, 3)).astype(np.uint8)
    image[58:69] = 20
    labels = tiled(image, **options).labels
    assert np.array_equal(labels == labels[64, 140], image[..., 0] == 20)


@pytest.mark.parametrize("options", [{"mean_size": 5000}, {"bandwidths": 4}, {"bandwidths": 20}])
def test_flat_discs_on_the_seams_stay_whole(options):
    truth = discs([(64, 64), (128, 150), (30, 192)], 7, (190, 230))
    labels = tiled((truth * 80).astype(np.uint8), **options).labels
    assert same_partition(np.where(np.isin(labels, labels[truth > 0]), labels, 0), truth)


# A wide kernel feels the holes that the discs leave, and parts the background in a whole image too.
@pytest.mark.parametrize("options", [{"mean_size": 5000}, {"bandwidths": 4}])
def test_a_flat_background_across_the_seams_stays_whole(options):
    truth = discs([(64, 64), (128, 150), (30, 192)], 7, (190, 230))
    labels = tiled((truth * 80).astype(np.uint8), **options).labels
    assert np.bincount(labels.ravel()).max() > 0.98 * labels.size


@pytest.mark.parametrize("options", [{"mean_size": 50}, SELECTED])
def test_jobs_change_nothing_and_progress_ends(options):
    image, steps = scene()[:90, :140], []
    one, three = (
        tiled(image, jobs=1, progress=steps.append, **options),
        tiled(image, jobs=3, **options),
    )
    assert np.array_equal(one.labels, three.labels)
    assert np.array_equal(one.bandwidths, three.bandwidths)
    shares = [step.done / step.total for step in steps]
    assert shares == sorted(shares) and shares[-1] == 1


def test_tiled_segments_can_be_cut_and_keep_no_modes():
    found = tiled(scene()[:120, :180], mean_size=100)
    coarse = found.cut(40)
    assert coarse.clusters == 40
    assert len(set(zip(found.labels.flat, coarse.labels.flat, strict=True))) == found.clusters
    with pytest.raises(msseg.InputError, match="keep no modes"):
        _ = found.modes


def test_which_runs_are_tiled():
    def tiles(side, bands=3, **options):
        return estimate_requirements(Settings(**options), (side, side), bands).needs_tiles

    assert tiles(2829, mean_size=200) and not tiles(2828, mean_size=200)
    assert tiles(1001, 200, mean_size=200)
    assert tiles(5000, bandwidths="10:50:9") and not tiles(5000, bandwidths="x=5 y=51 c=5")
    assert not tiles(5000) and not tiles(5000, bandwidths=5, regions="auto")


def test_a_large_minimum_size_is_kept_on_the_graph_of_the_whole():
    truth = discs([(60, 60), (60, 150)], 30, (120, 210)) > 0
    specks = discs([(12, 105), (105, 105)], 8, truth.shape) > 0
    labels = tiled(np.uint8(200 * (truth | specks)), bandwidths="xy=3 c=10", min_size=1500).labels
    assert np.bincount(labels.ravel())[1:].min() >= 1500
    assert same_partition(labels, ndimage.label(truth)[0])
