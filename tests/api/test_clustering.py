"""`msseg.cluster`, `msseg.density` and the scikit-learn estimator."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scenes import agreement, pixel_points, same_partition, sample
from scipy.stats import multivariate_normal
from sklearn.datasets import make_blobs
from sklearn.neighbors import KernelDensity
from sklearn.utils.estimator_checks import parametrize_with_checks

import msseg

KERNELS = ["gaussian", "epanechnikov"]
CORNERS = 9 * np.array([[0, 0, 0], [1, 0, 0], [0, 1, 1], [0, 0, 1]])


def blobs(count=600):
    return make_blobs(count, centers=CORNERS, random_state=0)


@pytest.mark.parametrize("kernel", KERNELS)
@given(seed=st.integers(0, 999), features=st.integers(1, 5), width=st.floats(0.3, 3))
def test_fixed_density_is_scikit_learns(kernel, seed, features, width):
    points, at = np.random.default_rng(seed).normal(size=(2, 50, features))
    expected = np.exp(KernelDensity(kernel=kernel, bandwidth=width).fit(points).score_samples(at))
    found = msseg.density(points, at, width, kernel=kernel)
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-12)


def test_variable_densities_match_their_formulas():
    rng = np.random.default_rng(0)
    points, at = rng.normal(size=(7, 2)), rng.normal(size=(4, 2))
    own, theirs = rng.uniform(0.5, 2, (4, 2)), rng.uniform(0.5, 2, (7, 2))
    balloon = [
        multivariate_normal(y, np.diag(h**2)).pdf(points).mean()
        for y, h in zip(at, own, strict=True)
    ]
    bumps = [
        multivariate_normal(x, np.diag(h**2)).pdf(at) for x, h in zip(points, theirs, strict=True)
    ]
    np.testing.assert_allclose(msseg.density(points, at, own, "balloon"), balloon)
    np.testing.assert_allclose(
        msseg.density(points, at, theirs, "sample-point"), np.mean(bumps, axis=0)
    )
    assert msseg.density(points, at[0], own[0]) == pytest.approx(balloon[:1])


@pytest.mark.parametrize("kernel", KERNELS)
def test_sample_point_density_integrates_to_one(kernel):
    rng = np.random.default_rng(0)
    grid = np.mgrid[-9:9:0.04, -9:9:0.04].reshape(2, -1).T
    points, widths = rng.normal(size=(5, 2)), rng.uniform(0.5, 1.2, (5, 2))
    heights = msseg.density(points, grid, widths, "sample-point", kernel=kernel)
    assert heights.sum() * 0.04**2 == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("count", [200, 30_000])
def test_blobs_are_found_without_bandwidths(count):
    points, truth = blobs(count)
    found = msseg.cluster(points * [1e-200, 1, 1e200] + [0, 1e7, 0])
    assert agreement(found.labels, truth) > 0.98
    assert found.labels[0] == 0
    assert found.modes.shape == found.bandwidths.shape == points.shape


@settings(max_examples=8)
@given(st.floats(1e-6, 1e6), st.sampled_from(["standard", "exact"]), st.booleans())
def test_rescaling_a_domain_changes_nothing(factor, accuracy, derived):
    points, scale = blobs(120)[0], np.array([1, 1, factor])
    lists = np.array([[0.4, 0.7, 1, 1.3, 1.6]] * 2)
    first = msseg.cluster(points, [[0, 1], [2]], None if derived else lists, accuracy=accuracy)
    lists[1] *= factor
    second = msseg.cluster(
        points * scale, [[0, 1], [2]], None if derived else lists, accuracy=accuracy
    )
    assert np.array_equal(first.labels, second.labels)
    np.testing.assert_allclose(second.bandwidths / scale, first.bandwidths)
    np.testing.assert_allclose(second.modes / scale, first.modes, atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("side", "columns"), [(2, 2), (6, 2), (2, 30)])
def test_the_range_is_found_for_few_or_many_blobs_and_columns(seed, side, columns):
    truth = np.arange(side**2 * 50) // 50
    centres = 9.0 * np.column_stack(divmod(truth, side)).repeat(columns // 2, axis=1)
    points = centres + np.random.default_rng(seed).normal(size=centres.shape)
    found = msseg.cluster(points)
    assert agreement(found.labels, truth) > 0.95
    assert found.notices == ()


def test_repeated_rows_do_not_shatter_the_rest():
    points, truth = blobs()
    found = msseg.cluster(np.vstack([points, np.tile(points[0], (900, 1))]))
    assert agreement(found.labels[:600], truth) > 0.95


def test_one_blob_is_one_cluster_with_a_notice():
    found = msseg.cluster(np.random.default_rng(0).normal(size=(800, 2)))
    assert not found.labels.any()
    assert "no split" in found.notices[0]


@settings(max_examples=8)
@given(st.integers(0, 999), st.sampled_from(["report", "steady"]))
def test_a_weight_is_so_many_repeats(seed, rule):
    random = np.random.default_rng(seed)
    points, weights = random.uniform(0, 9, (40, 2)), random.integers(1, 5, 40)
    options = {"bandwidths": "0.4:1.6:5", "accuracy": "exact", "selection": rule}
    weighted = msseg.cluster(points, sample_weight=weights, **options)
    repeated = msseg.cluster(points.repeat(weights, axis=0), **options)
    assert np.array_equal(weighted.labels.repeat(weights), repeated.labels)
    np.testing.assert_allclose(weighted.modes.repeat(weights, axis=0), repeated.modes, atol=1e-3)


@pytest.mark.parametrize("accuracy", ["standard", "exact"])
def test_a_mode_is_where_the_weight_is(accuracy):
    found = msseg.cluster([0, 1, 2], None, 100, sample_weight=[3, 1, 0], accuracy=accuracy)
    np.testing.assert_allclose(found.modes, 0.25, atol=0.01)


def test_cluster_on_pixels_is_segment():
    image = sample("coffee", (18, 12))
    found = msseg.cluster(
        pixel_points(image),
        [[0, 1], [2, 3, 4]],
        ["2:5:4", [10, 20, 30, 40]],
        accuracy="exact",
        floor=1 / 12,
    )
    result = msseg.segment(
        image, bandwidths="xy=2:5:4 rgb=10:40:4", domains="xy,rgb", accuracy="exact"
    )
    assert np.array_equal(found.labels + 1, result.labels.ravel())
    assert np.array_equal(found.bandwidths, result.bandwidths.reshape(-1, 5))


@pytest.mark.parametrize(
    ("points", "labels"),
    [([[3, 4]], [0]), (np.ones((9, 2)), [0] * 9), ([0, 0, 0, 0, 7, 7, 7, 7], [0] * 4 + [1] * 4)],
)
def test_degenerate_tables(points, labels):
    assert msseg.cluster(points).labels.tolist() == labels


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: msseg.cluster([[1, 2], [3, np.nan]]), msseg.InputError, "row 1"),
        (lambda: msseg.cluster(np.empty((0, 2))), msseg.InputError, "shape"),
        (lambda: msseg.cluster([["a"]]), msseg.InputError, "real numbers"),
        (lambda: msseg.cluster(np.ma.masked_less([1, 2], 2)), msseg.InputError, "masked"),
        (lambda: msseg.cluster([0, 1, 2, 1e12], bandwidths=1), msseg.InputError, "row 3"),
        (lambda: msseg.cluster(np.eye(3), [[0, 1]]), msseg.OptionError, "each of the 3"),
        (lambda: msseg.cluster(np.eye(3), [[0, 1], [1, 2]]), msseg.OptionError, "each of the 3"),
        (lambda: msseg.cluster(np.eye(3), None, [[1], [1]]), msseg.OptionError, "2 lists for 3"),
        (lambda: msseg.cluster(np.eye(3), None, [1, 2]), msseg.OptionError, "three or more"),
        (lambda: msseg.cluster(np.eye(3), progress=True), msseg.OptionError, "function"),
        (lambda: msseg.cluster(np.eye(3), None, 0), msseg.OptionError, "positive"),
        (lambda: msseg.cluster([1, 2], sample_weight=[1, -1]), msseg.InputError, "negative"),
        (lambda: msseg.cluster([1, 2], sample_weight=[1]), msseg.InputError, "2 rows"),
        (lambda: msseg.cluster([1, 2], selection="best"), msseg.OptionError, "steady"),
        (lambda: msseg.density(np.eye(3), np.eye(2), 1), msseg.InputError, "2 features"),
        (lambda: msseg.density(np.eye(3), np.eye(3), np.ones((3, 3))), msseg.OptionError, "fixed"),
        (lambda: msseg.density(np.eye(3), np.eye(3), 1, "other"), msseg.OptionError, "balloon"),
    ],
)
def test_bad_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call()


@parametrize_with_checks([msseg.AdaptiveMeanShift()])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_the_estimator_finds_centres_and_predicts():
    points, truth = blobs()
    fitted = msseg.AdaptiveMeanShift(domains=[[0, 1, 2]], bandwidths=[1, 1.5, 2, 2.5]).fit(points)
    assert same_partition(fitted.labels_, truth)
    assert np.array_equal(fitted.predict(points), fitted.labels_)
    np.testing.assert_allclose(fitted.cluster_centers_[fitted.predict(CORNERS)], CORNERS, atol=0.4)


@pytest.mark.parametrize("wrong", ["method", "final_method", "bandwidths"])
def test_a_failed_fit_leaves_the_estimator_unfitted(wrong):
    from sklearn.exceptions import NotFittedError

    points = np.random.default_rng(0).normal(size=(30, 2))
    estimator = msseg.AdaptiveMeanShift().fit(points).set_params(**{wrong: "nonsense"})
    with pytest.raises(ValueError, match=wrong):
        estimator.fit(points)
    with pytest.raises(NotFittedError):
        estimator.predict(points)
