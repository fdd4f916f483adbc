"""--mean-size."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scenes import SAMPLES, agreement, count_pieces, discs
from scipy import ndimage

import msseg
from msseg.runtime.threads import Threads
from msseg.segmenters.segments.merging import merge_segments
from msseg.segmenters.segments.narrow import climb_pixels

SCENE = sorted((SAMPLES / "itaipu").glob("*.tif"))
seeds = st.integers(0, 2**16)


def fields(seed, bands=4, shape=(120, 150), count=300):
    """Return a patchwork of noisy fields, and their true labels."""
    random = np.random.default_rng(seed)
    empty = np.ones(shape, bool)
    empty.flat[random.choice(empty.size, count, replace=False)] = False
    rows, columns = ndimage.distance_transform_edt(empty, return_indices=True)[1]
    truth = np.unique(rows * shape[1] + columns, return_inverse=True)[1].reshape(shape)
    image = random.uniform(800, 3000, (count, bands))[truth] + random.normal(0, 30, (*shape, bands))
    return image, truth


@settings(max_examples=15)
@given(seeds, st.sampled_from([1, 4, 20]), st.integers(2, 900), st.booleans())
def test_the_count_is_pixels_over_size_and_each_segment_is_connected(seed, bands, size, masked):
    mask = discs([(60, 75)], 50 if masked else 999, (120, 150)) > 0
    labels = msseg.segment(fields(seed, bands)[0], mean_size=size, mask=mask).labels
    assert np.array_equal(labels > 0, mask)
    assert labels.max() == pytest.approx(mask.sum() / size, rel=0.1, abs=0.5)
    boxes = enumerate(ndimage.find_objects(labels), 1)
    assert all(count_pieces(labels[box] == label) == 1 for label, box in boxes)
    assert (np.diff(np.unique(labels[mask], return_index=True)[1]) > 0).all()


@pytest.mark.parametrize("bands", [3, 4, 30])
def test_drawn_fields_are_found(bands):
    image, truth = fields(0, bands)
    assert agreement(msseg.segment(image, mean_size=60).labels, truth) > 0.95


@settings(max_examples=10)
@given(seeds, st.sampled_from([30, 60]), st.sampled_from([0, 2]), st.sampled_from([150, 900]))
def test_a_lake_stays_whole_and_a_boat_survives(seed, radius, ripple, size):
    image, _ = fields(seed, count=900)
    lake = discs([(60, 75)], radius, (120, 150)) > 0
    water = ndimage.gaussian_filter(
        np.random.default_rng(seed).normal(size=image.shape), (ripple, ripple, 0)
    )
    image[lake] = 300 + 20 * (water / water.std())[lake]
    image[59:62, 74:77] = 2500
    labels = msseg.segment(image, mean_size=size).labels
    assert np.count_nonzero(labels == labels[60, 75]) == 9
    assert np.bincount(labels[lake]).max() > 0.98 * lake.sum()


def test_islands_take_no_segments_from_the_mainland():
    image, _ = fields(0)
    rows, columns = np.indices(image.shape[:2])
    mask = (columns < 100) | ((rows % 2 == 0) & (columns % 2 == 1))
    found = msseg.segment(image, mean_size=100, mask=mask)
    assert len(np.unique(found.labels[:, :100])) == 120
    assert "each island" in found.notices[0]
    coarse = found.cut(1500 + 30)
    assert np.array_equal(msseg.segment(image, mask=mask, **coarse.settings).labels, coarse.labels)


def test_the_real_lake_stays_whole():
    labels = msseg.segment(SCENE, mean_size=200).labels
    assert labels[100, 100] == labels[120, 200] == labels[120, 330] == labels[280, 350]
    assert labels.max() == 600


@settings(max_examples=8)
@given(seeds, st.lists(st.floats(-4, 4), min_size=4, max_size=4))
def test_units_do_not_matter(seed, powers):
    image, _ = fields(seed)
    moved = (image - 5000) * 10.0 ** np.array(powers)
    assert agreement(*(msseg.segment(each, mean_size=60).labels for each in (image, moved))) > 0.98


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"min_size": 40},
        {"bandwidths": "xy=3 c=10"},
        {"bandwidths": "xy=2:4:3 c=6:12:3", "domains": "xy,c"},
    ],
)
def test_other_options_combine_and_cuts_nest_and_repeat(options, tmp_path):
    image, _ = fields(1, bands=3)
    found = msseg.segment(image, mean_size=120, **options)
    assert found.clusters == 150
    assert np.bincount(found.labels.ravel())[1:].min() >= options.get("min_size", 1)
    assert np.array_equal(msseg.segment(image, **found.settings, jobs=1).labels, found.labels)
    coarse = msseg.load(found.save(tmp_path, "a", ["hierarchy", "table"])).cut(37)
    assert coarse.clusters == 37
    assert len(set(zip(found.labels.flat, coarse.labels.flat, strict=True))) == 150
    assert np.array_equal(msseg.segment(image, **coarse.settings).labels, coarse.labels)
    assert "there are no more" in found.cut(200).notices[0]


@pytest.mark.parametrize("shape", [(1, 1), (1, 50), (50, 1), (9, 9, 9), (40, 40)])
def test_a_blank_image_is_one_segment(shape):
    found = msseg.segment(np.zeros(shape), mean_size=100)
    assert found.clusters == 1
    assert bool(found.notices) == (shape == (40, 40))


def test_too_many_regions_point_to_mean_size():
    assert "use --mean-size 6" in msseg.segment(fields(0)[0], regions=3000).notices[0]


@pytest.mark.parametrize(
    "options",
    [
        {"mean_size": 0},
        {"mean_size": "nan"},
        {"mean_size": 9, "regions": 3},
        {"mean_size": 9, "min_size": 10},
    ],
)
def test_wrong_options(options):
    with pytest.raises(msseg.OptionError, match=r"mean.size"):
        msseg.segment(np.zeros((9, 9)), **options)


def test_the_narrow_engine_ends_where_literal_mean_shift_does():
    levels = (fields(2, 2, (21, 25), 6)[0] / 12).astype(np.float32)
    used = np.random.default_rng(0).random((21, 25)) > 0.1
    widths = np.array([1.2, 1.2, 6, 6])
    modes = climb_pixels(levels, used, widths, Threads())[used] / widths
    points = np.dstack([*np.indices(used.shape)[::-1], levels])[used] / widths
    at = points
    for _ in range(5):  # a flat field's climbs drift on for long after they have slowed
        weights = np.exp(-((at[:, None] - points) ** 2).sum(axis=2) / 2)
        at = weights @ points / weights.sum(axis=1, keepdims=True)
    assert np.mean(np.linalg.norm(modes - at, axis=1) < 1) > 0.97
    weights = np.exp(-((modes[:, None] - points) ** 2).sum(axis=2) / 2)
    shifts = weights @ points / weights.sum(axis=1, keepdims=True) - modes
    assert np.linalg.norm(shifts, axis=1).max() < 0.2


@settings(max_examples=30)
@given(seeds, st.integers(1, 9), st.integers(1, 40), st.floats(0.2, 1.3), st.floats(0.1, 1))
def test_narrow_climbs_rise_and_rest_in_any_shape_and_mask(seed, height, width, reach, share):
    random, widths = np.random.default_rng(seed), np.array([reach, reach, 6, 6])
    levels = random.normal(200, 5, (height, width, 2)).astype(np.float32)
    used = random.random((height, width)) < share
    modes = climb_pixels(levels, used, widths, Threads())[used] / widths
    points = np.dstack([*np.indices(used.shape)[::-1], levels])[used] / widths
    before, after = (np.exp(-((at[:, None] - points) ** 2).sum(2) / 2) for at in (points, modes))
    assert (after.sum(axis=1) > 0.99 * before.sum(axis=1)).all()
    shifts = after @ points / after.sum(axis=1, keepdims=True) - modes
    assert np.linalg.norm(shifts, axis=1).max(initial=0) < 0.2


def test_the_cheapest_border_goes_first():
    """Four pixels in a row, of values 0, 9, 10 and 30."""
    sums = np.array([[0, 0, 0, 0], *([1, value**2, 0, value] for value in (0, 9, 10, 30))], float)
    merges = merge_segments(sums, np.array([[1, 2], [2, 3], [3, 4]], np.int32), 1)
    assert merges.pairs.tolist() == [[2, 3], [2, 1], [2, 4]]
    # Ward's cost, with unevenness 4 × (0.25 − 0.05), lies within the first round's limit.
    assert merges.limits[0] / 1.3 < (1 + 0.8) / 2 <= merges.limits[0]


@pytest.mark.parametrize(("looks", "least_purity"), [(4.4, 0.97), (1, 0.9)])
@pytest.mark.parametrize("unit", ["power", "amplitude", "decibels", "bordered", "enlarged"])
def test_segments_keep_to_fields_under_speckle(unit, looks, least_purity):
    random = np.random.default_rng(0)
    truth = np.arange(12).reshape(3, 4).repeat(36, 0).repeat(44, 1)
    power = random.permutation(np.geomspace(0.005, 0.3, 12))[truth]
    power *= random.gamma(looks, 1 / looks, truth.shape)
    image = {"amplitude": power**0.5, "decibels": 10 * np.log10(power)}.get(unit, power)
    mask = np.broadcast_to(np.arange(176) >= 40, truth.shape)
    if unit == "enlarged":
        image, truth, mask = (each.repeat(2, 0).repeat(2, 1) for each in (image, truth, mask))
    if unit == "bordered":
        labels = msseg.segment(image * mask, mean_size=200).labels * mask
    else:
        labels = msseg.segment(image, mean_size=200, mask=mask).labels
    overlaps = np.zeros((labels.max() + 1, 12))
    np.add.at(overlaps, (labels, truth), 1)
    assert overlaps[1:].max(axis=1).sum() > least_purity * mask.sum()
