"""The fast engine against the exact one, against literal climbs, and on drawn scenes."""

import re

import literal
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scenes import agreement, pixel_points, same_partition, sample, shapes

import msseg
from msseg.method.fast.cells import RadiusLimit, grid_cells, split_cells
from msseg.method.fast.tree import compact_order, start_nearest_points
from msseg.runtime.threads import Threads

SMALL = "xy=3:9:5 rgb=10:30:5"


def test_whole_method_agrees_with_exact_and_high_agrees_better():
    scores = {"standard": [], "high": []}
    for name, domains in [("coffee", None), ("chelsea", "xyrgb"), ("astronaut", "xy,rgb")]:
        image = sample(name, (18, 14))
        exact = msseg.segment(image, bandwidths=SMALL, domains=domains, accuracy="exact")
        for accuracy, found in scores.items():
            fast = msseg.segment(image, bandwidths=SMALL, domains=domains, accuracy=accuracy)
            found.append(agreement(fast.labels, exact.labels))
    assert np.mean(scores["standard"]) >= 0.9
    assert np.mean(scores["high"]) >= max(0.97, np.mean(scores["standard"]))


@pytest.mark.parametrize(
    ("options", "least"),
    [
        ({"bandwidths": SMALL}, 0.97),
        ({"bandwidths": SMALL, "estimator": "sample-point"}, 0.97),
        ({"bandwidths": SMALL, "final_estimator": "sample-point"}, 0.97),
        ({"bandwidths": "xy=6:18:5 rgb=20:60:5", "kernel": "epanechnikov"}, 0.9),
        (
            {
                "bandwidths": "xy=6:18:5 rgb=20:60:5",
                "kernel": "epanechnikov",
                "estimator": "sample-point",
            },
            0.9,
        ),
    ],
)
def test_pixels_end_at_their_true_mode(options, least):
    image = sample("coffee", (66, 44))
    result = msseg.segment(image, **options)
    points, widths = pixel_points(image), result.bandwidths.reshape(-1, 5).astype(float)
    chosen = np.random.default_rng(0).choice(len(points), 100, replace=False)
    own = widths if result.settings["final_estimator"] == "sample-point" else None
    kernel = result.settings["kernel"]
    true = literal.climb(points, points[chosen], widths[chosen], own, kernel, tolerance=1e-4)
    gaps = (result.modes.reshape(-1, 5)[chosen] - true) / widths[chosen]
    assert (np.linalg.norm(gaps, axis=1) <= 1).mean() >= least


@pytest.mark.parametrize("width", [3, 5, 6, 7, 9, 11, 13])
def test_points_on_the_edge_of_epanechnikovs_kernel_count(width):
    """Pairs of bright pixels, one bandwidth apart, meet halfway."""
    row, firsts = np.zeros((1, 1000, 3), np.uint8), np.arange(5, 950, 37)
    row[0, firsts] = row[0, firsts + width] = 200
    found = msseg.segment(row, bandwidths=width, kernel="epanechnikov")
    assert found.modes[0, firsts, 0] == pytest.approx(firsts + width / 2, abs=0.01)


@pytest.mark.parametrize("bands", [1, 8])
def test_any_number_of_bands_agrees_with_exact(bands):
    image = np.tile(sample("astronaut", (32, 24)), 3)[..., :bands]
    options = {"bandwidths": f"xy=5 c={15 * bands**0.5}"}
    exact = msseg.segment(image, accuracy="exact", **options)
    assert exact.clusters > 3
    assert agreement(msseg.segment(image, **options).labels, exact.labels) >= 0.9


@settings(max_examples=15)
@given(st.integers(0, 999), st.floats(1.5, 4))
def test_sparse_points_on_all_sides_of_the_origin_end_at_their_true_mode(seed, spread):
    points = np.random.default_rng(seed).normal(size=(100, 3)) * spread
    gaps = msseg.cluster(points, bandwidths=1).modes - literal.climb(
        points, points, np.ones((100, 3))
    )
    assert (np.linalg.norm(gaps, axis=1) <= 1).mean() >= 0.9


def test_a_border_in_a_smooth_ramp_is_placed_pixel_by_pixel():
    y, x = np.indices((26, 70))
    ramp = 128 + 60 * np.tanh((x - 35 + (y - 13) / 2) / 14)
    exact, fast = (msseg.segment(ramp, bandwidths=12, accuracy=a) for a in ("exact", "standard"))
    assert exact.clusters == fast.clusters == 2
    assert (exact.labels != fast.labels).sum(axis=1).max() <= 2


@settings(max_examples=15)
@given(st.integers(1, 200), st.integers(1, 800), st.sampled_from(["auto", "10:30:9", 5, 11, 27]))
@example(25, 200, "10:30:9")
@example(64, 260, "10:30:9")
@example(175, 177, "10:30:9")
@example(1, 313, 27)
@example(3, 448, 27)
@example(98, 660, 20)
def test_a_flat_image_is_one_cluster(height, width, bandwidths):
    flat = np.full((height, width, 3), 90, np.uint8)
    assert msseg.segment(flat, bandwidths=bandwidths).clusters == 1


@pytest.mark.parametrize(
    "options", [{"kernel": "epanechnikov"}, {"estimator": "sample-point"}, {"accuracy": "high"}]
)
def test_a_flat_image_is_one_cluster_with_any_method(options):
    assert msseg.segment(np.full((130, 210, 3), 90, np.uint8), **options).clusters == 1


@pytest.mark.parametrize(("height", "radius"), [(64, 20), (321, 100), (1000, 270)])
def test_a_disc_is_one_cluster_to_the_pixel(height, radius):
    y, x = np.indices((height, height * 3 // 2))
    disc = np.hypot(y - height / 2, x - height * 0.7) <= radius
    labels = msseg.segment(np.where(disc[..., None], (220, 180, 40), (40, 90, 160))).labels
    assert np.array_equal(labels == labels[height // 2, int(height * 0.7)], disc)


@pytest.mark.parametrize("options", [{}, {"estimator": "sample-point"}, {"regions": "auto"}])
def test_threads_do_not_change_the_result(options):
    image = sample("chelsea", (210, 140))
    options = options | {"domains": "xy,c"}
    first, other = (msseg.segment(image, jobs=jobs, **options) for jobs in (1, 3))
    assert np.array_equal(first.labels, other.labels)
    assert np.array_equal(first.modes, other.modes)
    assert np.array_equal(first.bandwidths, other.bandwidths)


def test_a_large_image_is_segmented_about_as_its_small_copy():
    small = msseg.segment(sample("coffee")).labels
    large = msseg.segment(sample("coffee", (481 * 5, 321 * 5))).labels
    assert agreement(small, large[2::5, 2::5]) >= 0.75


def test_borders_and_thin_lines_stay_sharp_on_a_large_image():
    image, truth = shapes(zoom=20)
    image, truth = image.copy(), truth.copy()
    diagonal = np.arange(100, 400)
    for offset in (0, 1):
        image[diagonal, diagonal + offset], truth[diagonal, diagonal + offset] = 0, 4
    labels = msseg.segment(image).labels
    wrong = sum(np.sort(np.bincount(truth[labels == k]))[:-1].sum() for k in np.unique(labels))
    assert wrong <= 0.2 * (truth == 4).sum()
    assert not set(labels[truth == 3]) & set(labels[truth == 0])


def test_masked_pixels_take_no_part():
    image, _ = shapes()
    mask = np.ones(image.shape[:2], bool)
    mask[10:30, 20:50] = False
    scribbled = np.where(mask[..., None], image, (255, 0, 255)).astype(np.uint8)
    first, second = (msseg.segment(each, mask=mask) for each in (image, scribbled))
    assert np.array_equal(first.labels == 0, ~mask)
    assert np.array_equal(first.modes, second.modes, equal_nan=True)
    points = pixel_points(image)[mask.ravel()]
    widths = first.bandwidths[mask][::200].astype(float)
    gaps = (literal.climb(points, points[::200], widths) - first.modes[mask][::200]) / widths
    assert np.median(np.linalg.norm(gaps, axis=1)) < 0.05


def test_a_thin_mask_on_a_large_image_keeps_every_pixel():
    image, _ = shapes(zoom=16)
    mask = np.zeros(image.shape[:2], bool)
    mask[:, 700:], mask[333, :], mask[5, 5] = True, True, True
    for options in ({}, {"regions": "auto"}):
        assert np.array_equal(msseg.segment(image, mask=mask, **options).labels > 0, mask)


def test_the_selections_partitions_can_be_kept():
    image = sample("coffee", (45, 30))
    steps = []
    result = msseg.segment(
        image, bandwidths=SMALL, domains="xy,rgb", keep_partitions=True, progress=steps.append
    )
    assert list(result.partitions) == [(name, b) for name in ("xy", "rgb") for b in range(1, 6)]
    assert [(s.domain, s.scale) for s in steps] == [*result.partitions, ("", 0)]
    assert [(s.done, s.total) for s in steps] == [(done, 11) for done in range(1, 12)]
    mean = np.sqrt(np.mean(np.linspace(10, 30, 5) ** 2))
    fixed = msseg.segment(image, bandwidths=f"xy=4.5 rgb={mean}", accuracy="exact")
    assert agreement(result.partitions["xy", 2].labels, fixed.labels) >= 0.9
    assert same_partition(
        result.labels, msseg.segment(image, bandwidths=SMALL, domains="xy,rgb").labels
    )


def test_the_inner_loop_is_vectorised():
    import numba

    from msseg.runtime import intrinsics as lanes

    @numba.njit
    def weights(powers):
        lanes.store(powers, 0, lanes.exp2(lanes.load(powers, 0) * 2 - 1))

    powers = np.linspace(-20, 3, lanes.LANES, dtype=np.float32)
    expected = np.exp2(powers * 2 - 1)
    weights(powers)
    np.testing.assert_allclose(powers, expected, rtol=1e-4)
    assert re.search(r"fmul .*<16 x float>", weights.inspect_llvm(weights.signatures[0]))


def test_the_float64_exponential_is_right_to_its_last_digits():
    import numba

    from msseg.runtime import intrinsics as lanes

    @numba.njit
    def apply(powers):
        for row in range(len(powers)):
            lanes.store(powers, row, lanes.double_exp2(lanes.load(powers, row)))

    powers = -(np.random.default_rng(0).uniform(0, 28, (500, lanes.LANES)) ** 2)
    expected = np.exp2(powers)
    apply(powers)
    np.testing.assert_allclose(powers, expected, rtol=1e-15)


def test_sixteen_rows_are_summed_at_once_and_the_rough_power_is_straight():
    import numba

    from msseg.runtime import intrinsics as lanes

    @numba.njit
    def apply(rows, out):
        lanes.store(out, 0, lanes.totals(rows, 1))
        lanes.store(out, 1, lanes.rough_half_power(0 - lanes.load(rows, 0)))
        lanes.store(out, 2, lanes.load_halves(rows, 19, 32))

    rows = np.random.default_rng(0).uniform(-20, 0, (17, 16)).astype(np.float32)
    apply(rows, out := np.empty((3, 16), np.float32))
    np.testing.assert_array_equal(out[2], rows[[1, 3], 3:11].ravel())
    wholes = np.arange(-20.0, 1)
    np.testing.assert_allclose(out[0], rows[1:].sum(axis=1), rtol=1e-5)
    np.testing.assert_allclose(out[1], np.interp(rows[0], wholes, 2**wholes), rtol=1e-4)


@given(st.integers(0, 999), st.integers(1, 300), st.floats(0.05, 2))
def test_cells_are_compact_and_hold_each_point_once(seed, count, radius):
    random = np.random.default_rng(seed)
    points = (random.normal(size=(count, 3)) * [5, 1, 0.1]).round(1).astype(np.float32)
    masses, groups = np.ones(count, np.float32), random.integers(2, size=count, dtype=np.int32)
    limit = RadiusLimit(np.ones(3, np.float32), radius, 0.0, radius, 1.0)
    cells = split_cells(grid_cells(points, np.array([4.0]), groups), points, masses, limit)
    assert sorted(cells.order) == list(range(count))
    for members in np.split(cells.order, cells.starts[1:-1]):
        offsets = points[members] - points[members].mean(axis=0)
        assert np.mean((offsets**2).sum(axis=1) ** 2) ** 0.25 <= radius * 1.001
        assert len(set(groups[members])) == 1


@settings(max_examples=40)
@given(st.integers(0, 999), st.integers(1, 600), st.integers(0, 50), st.integers(1, 30))
def test_the_nearest_points_are_those_of_a_full_search(seed, count, query_count, levels):
    random = np.random.default_rng(seed)
    points, queries = (
        random.integers(levels, size=(n, 5)).astype(np.float32) for n in (count, query_count)
    )
    unit = random.uniform(1, 5, 5)
    order = compact_order(points, unit)
    assert sorted(order) == list(range(count))
    points = points[order]
    nearest, last = start_nearest_points(points, queries, 4, unit, Threads())()
    distances = np.linalg.norm((queries[:, None] - points) / unit, axis=2)
    found = np.take_along_axis(distances, nearest[:, :count], axis=1)
    np.testing.assert_allclose(found, np.sort(distances)[:, :4], rtol=1e-5)
    np.testing.assert_allclose(last, found[:, -1] if count >= 4 else np.inf, rtol=1e-5)
    assert all(len(set(row)) == min(count, 4) for row in nearest)


@pytest.mark.parametrize("seed", range(3))
def test_pixels_between_the_sites_keep_their_own_region(seed):
    """Most pixels of so large an image are no sites, and take their mode without a climb."""
    random = np.random.default_rng(seed)
    y, x = np.indices((300, 400))
    truth = (np.hypot(y - 150, x - 180) < 60 + 20 * np.sin(np.arctan2(y - 150, x - 180) * 5)) * 1
    truth[np.abs(y - 30 - x / 8) < 0.5] = 2  # a line of one pixel
    specks = random.integers(300, size=10), random.integers(400, size=10)
    truth[specks] = 3
    colours = np.array([(30, 60, 200), (220, 200, 40), (20, 230, 20), (250, 10, 250)])
    image = (colours[truth] + random.integers(-4, 5, (300, 400, 3))).astype(np.uint8)
    result = msseg.segment(image, bandwidths="10:30:9")
    assert np.abs(result.modes[..., 2:] - colours[truth]).max() < 10
