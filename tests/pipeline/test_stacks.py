"""Volumes and time-lapses, against the method on points, flat images and drawn truth."""

import itertools

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from scenes import (
    agreement,
    count_pieces,
    discs,
    object_f1,
    same_partition,
    sample,
    shapes,
)
from scipy import ndimage
from skimage import measure
from tiling import small_tiles

import msseg
from experiments.drawn_stacks import balls, fluorescent, wandering_cells
from msseg.labels.maps import connected_pieces, contacts
from msseg.runtime.threads import Threads
from msseg.segmenters.segments.narrow import climb_pixels

seeds = st.integers(0, 2**32 - 1)


def blocks(shape=(12, 30, 36), noise=3):
    """Return eight plain blocks, with their true labels from 0."""
    halves = (np.array(shape) // 2 <= np.indices(shape).T).T
    truth = np.tensordot([4, 2, 1], halves, 1)
    grain = np.random.default_rng(0).integers(-noise, noise + 1, shape)
    return (np.array([20, 80, 140, 200, 230, 170, 110, 50])[truth] + grain).astype(np.uint8), truth


@given(seeds, st.tuples(*[st.integers(1, 7)] * 3))
def test_pieces_and_contacts_go_by_faces(seed, shape):
    labels = np.random.default_rng(seed).integers(3, size=shape, dtype=np.int32)
    assert same_partition(connected_pieces(labels), measure.label(labels, connectivity=1))
    ordered = (np.moveaxis(labels, axis, 0) for axis in range(3))
    assert len(contacts(labels)) == sum((each[1:] * each[:-1] == 2).sum() for each in ordered)


def test_exact_along_z_is_the_method_on_the_same_points():
    image = blocks((4, 4, 6), 9)[0]
    lists = [[2, 3, 4], [2, 3, 4], [0.7, 1, 2, 3], [10, 20, 30]]
    spec = dict(zip("xyzc", lists, strict=True))
    ours = msseg.segment(image, along="z", bandwidths=spec, accuracy="exact")
    points = np.column_stack([*np.indices(image.shape).reshape(3, -1)[::-1], image.ravel()])
    theirs = msseg.cluster(points, None, lists, accuracy="exact", floor=1 / 12)
    assert ours.features == ["x", "y", "z", "c1"] and ours.clusters > 1
    assert same_partition(ours.labels, theirs.labels)
    assert ours.bandwidths.reshape(-1, 4) == pytest.approx(theirs.bandwidths)
    assert ours.modes.reshape(-1, 4) == pytest.approx(theirs.modes, abs=1e-3)


def test_the_fast_engine_follows_the_exact_one():
    options = {"along": "z", "bandwidths": "xy=3:5:3 z=1:3:3 c=8:16:3"}
    image = blocks((4, 10, 12))[0]
    exact = msseg.segment(image, accuracy="exact", **options)
    assert agreement(msseg.segment(image, **options).labels, exact.labels) > 0.95


@pytest.mark.parametrize("along", ["z", "t"])
@pytest.mark.parametrize(
    "options", [{"bandwidths": "10:30:5"}, {"mean_size": 60}, {"objects": "auto"}], ids=str
)
def test_a_stack_of_one_slice_is_the_flat_image(along, options):
    image = sample("tissue")[190:280, 130:250]
    flat, stack = (
        msseg.segment(image, **options),
        msseg.segment(image[None], along=along, **options),
    )
    assert flat.clusters > 1 and np.array_equal(stack.labels, flat.labels[None])
    assert np.array_equal(stack.image, flat.image[None])


@pytest.mark.parametrize(
    ("options", "third"),
    [
        ({"along": "z", "bandwidths": "8:16:3"}, [2, 3, 4]),
        ({"along": "z", "bandwidths": "xy=6 c=10"}, [1.5]),
        ({"along": "z", "bandwidths": "8:16:3 z=8:16:3"}, [8, 12, 16]),
        ({"along": "z"}, np.linspace(2.5, 7.5, 9)),
        ({"along": "t", "bandwidths": "8:16:3"}, [8, 12, 16]),
    ],
)
def test_lists_follow_the_voxel_unless_they_name_z(options, third):
    image = blocks()[0]
    found = msseg.segment(image, pixel_size="0.5,0.5,2um", **options)
    assert set(found.bandwidths[..., 2].flat) <= set(third[1:-1] if len(third) > 1 else third)
    assert np.array_equal(msseg.segment(image, **found.settings).bandwidths, found.bandwidths)


@pytest.mark.parametrize(
    "options",
    [
        {"bandwidths": "xy=12 z=5 c=8", "min_size": 50},
        {"mean_size": 1620},
        {"bandwidths": "10:20:3"},
    ],
    ids=str,
)
def test_blocks_are_found_whole(options):
    image, truth = blocks()
    assert same_partition(msseg.segment(image, along="z", **options).labels, truth)


def test_a_large_stack_is_sampled_within_its_slices():
    image, truth = blocks((6, 300, 320))
    found = msseg.segment(image, along="z", bandwidths="xy=90 z=4 c=8")
    assert same_partition(found.labels, truth)
    assert found.modes[0, 0, 0, :3] == pytest.approx([79.5, 74.5, 1], abs=1)


def test_narrow_climbs_end_where_the_density_is_level():
    levels = ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 60, (7, 9, 10)), 1)
    widths, places = np.array([1.2, 1.2, 0.8, 5]), np.indices(levels.shape).reshape(3, -1)[::-1]
    modes = climb_pixels(np.float32(levels[..., None]), levels < np.inf, widths, Threads())
    offsets = (np.column_stack([*places, levels.ravel()]) - modes.reshape(-1, 1, 4)) / widths
    weights = np.exp(-(offsets**2).sum(axis=2, keepdims=True) / 2)
    assert np.linalg.norm((weights * offsets).sum(1) / weights.sum(1), axis=1).mean() < 0.12


def test_segments_are_connected_and_of_the_mean_size():
    image = fluorescent(balls(0, (16, 50, 60), 2, 8))
    found = msseg.segment(image, along="z", mean_size=400)
    assert found.clusters == count_pieces(found.labels) == image.size // 400
    assert found.cut(9).clusters == 9
    larger = msseg.segment(image, along="z", mean_size=400, min_size=20).labels
    assert np.bincount(larger.ravel())[1:].min() >= 20


def test_a_textured_disc_that_moves_is_one_segment():
    random = np.random.default_rng(0)
    background, texture = ndimage.gaussian_filter(random.normal(0, 40, (2, 60, 120)), (0, 1, 1))
    truth = np.array([discs([(30, 20 + 4 * t)], 14, (60, 120)) for t in range(20)])
    moving = np.array([np.roll(texture, 4 * t, axis=1) for t in range(20)])
    time_lapse = np.where(truth, 170 + moving, 70 + background).astype(np.uint8)
    assert same_partition(
        msseg.segment(time_lapse, along="t", mean_size=time_lapse.size / 2).labels, truth
    )


@pytest.mark.parametrize(("slices", "depth"), [(48, 1), (20, 2.5), (9, 5), (2, 3), (96, 0.5)])
def test_each_ball_has_one_label_on_voxels_of_any_shape(slices, depth):
    truth = balls(1, (slices + 6 * (slices == 2), 80, 90), depth, 8 if slices == 2 else 16)
    truth = truth[3:5] if slices == 2 else truth
    found = msseg.segment(
        fluorescent(truth), along="z", objects="auto", pixel_size=f"1,1,{depth}um"
    )
    assert object_f1(found.labels, truth) >= 0.9 and count_pieces(found.labels) == found.clusters


def test_a_crowd_is_split_alike_when_the_file_does_not_tell_its_depth():
    truth = balls(4, (24, 70, 80), 2.5, 30)
    assert (
        object_f1(msseg.segment(fluorescent(truth), along="z", objects="auto").labels, truth) == 1
    )


def test_large_balls_are_found_in_a_downsampled_volume():
    truth = balls(2, (30, 50, 50), 1, 4).repeat(2, 0).repeat(4, 1).repeat(4, 2)
    found = msseg.segment(fluorescent(truth), along="z", objects="auto", pixel_size="1,1,2um")
    assert object_f1(found.labels, truth, 0.75) == 1


@pytest.mark.parametrize(
    ("along", "options", "least"),
    [
        ("z", {"objects": "auto", "pixel_size": "1,1,3um"}, 0.99),
        ("t", {"objects": "auto"}, 0.999),
        ("z", {"mean_size": 300}, 0.9),
        ("t", {"bandwidths": "xy=3 t=1 c=12"}, 0.9),
    ],
    ids=str,
)
def test_tiles_leave_no_seams(along, options, least):
    truth = balls(3, (24, 70, 80), 3, 20) if along == "z" else wandering_cells(2, 16, 80)[0]
    image = fluorescent(truth)
    whole = msseg.segment(image, along=along, **options).labels
    with small_tiles(cell=(8, 48, 48)):
        tiled = msseg.segment(image, along=along, **options).labels
    assert tiled.max() == pytest.approx(
        whole.max(), rel=0.03 if "bandwidths" not in options else 0.15
    )
    firsts = np.unique(tiled, return_index=True)[1]
    assert (np.diff(firsts[-tiled.max() :]) > 0).all()
    assert agreement(tiled[truth > 0], whole[truth > 0]) >= least
    for axis, at in [(0, 8), (0, 16 - 8 * (along == "t")), (1, 48), (2, 48)]:
        borders = [
            np.mean(each.take(at, axis) != each.take(at - 1, axis)) for each in (tiled, whole)
        ]
        assert borders[0] <= 1.1 * borders[1] + 0.002


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"along": "z", "regions": 5}, "--mean-size"),
        ({"along": "y"}, "along"),
        ({"bandwidths": "z=3"}, "--along z"),
        ({"along": "z", "domains": "xyt"}, "--along t"),
        ({"along": "z", "objects": "auto", "bandwidths": "xyz=3"}, "one list"),
    ],
)
def test_options_that_do_not_apply_are_refused(options, cause):
    with pytest.raises(msseg.OptionError, match=cause):
        msseg.segment(shapes()[0], **options)


def test_a_mask_is_flat_or_has_every_slice():
    image, truth = blocks()
    for mask, options in itertools.product(
        (truth[0] > 0, truth != 5), ({"mean_size": 500}, {"bandwidths": 9})
    ):
        labels = msseg.segment(image, along="z", mask=mask, **options).labels
        assert np.array_equal(labels > 0, np.broadcast_to(mask, truth.shape))
    with pytest.raises(msseg.InputError, match="has 5 slices"):
        msseg.segment(image, along="z", mask=truth[:5])


def test_a_time_lapses_automatic_bandwidths_are_of_a_few_frames():
    found = msseg.segment(blocks((6, 12, 12))[0], along="t")
    assert 2 <= found.bandwidths[..., 2].min() <= found.bandwidths[..., 2].max() <= 6


def test_one_length_is_a_cubes_side():
    table = msseg.segment(blocks()[0], along="z", mean_size=1620, pixel_size="2um").table()
    assert list(table["volume_um3"]) == [8 * 1620] * 8


def test_each_stack_of_a_file_has_its_own_mask(workdir):
    image, truth = blocks()
    masks = np.uint8([truth > 3, truth >= 0])
    for name, values in (("a.tif", np.array([image, image])), ("mask.tif", masks)):
        tifffile.imwrite(name, values, imagej=True, metadata={"axes": "TZYX"})
    for frame, mask in enumerate(masks):
        found = msseg.segment("a.tif", along="z", frame=frame, mask="mask.tif", mean_size=1620)
        assert np.array_equal(found.labels > 0, mask)
        assert any("nowhere 0" in line for line in found.notices) == mask.all()


def test_a_flat_array_is_not_silently_taken_for_a_stack():
    colour = shapes()[0]
    assert "add a first axis" in msseg.segment(colour, along="z", mean_size=400).notices[0]
    with pytest.raises(msseg.InputError, match="a stack needs"):
        msseg.segment(colour[..., 0], along="z")
