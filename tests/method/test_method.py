"""The exact engine, linking and selection against their definitions."""

import literal
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scenes import pixel_points, same_partition, sample

import msseg
from msseg.method.exact import climb
from msseg.method.linking import link_modes
from msseg.method.stability import gaussians_of_points, jensen_shannon, merge_gaussians
from msseg.runtime.threads import Threads

seeds = st.integers(0, 2**32 - 1)


@pytest.mark.parametrize(
    ("domains", "estimator", "final", "kernel"),
    [
        ("x,y,r,g,b", "balloon", "balloon", "gaussian"),
        ("rgb,xy", "balloon", "sample-point", "gaussian"),
        ("xy,rgb", "sample-point", "sample-point", "gaussian"),
        ("xy,rgb", "balloon", "balloon", "epanechnikov"),
        ("xy,rgb", "sample-point", "sample-point", "epanechnikov"),
    ],
)
def test_exact_is_the_literal_method(domains, estimator, final, kernel):
    image = sample("astronaut", (9, 7))
    # Odd values, so that no distance lands exactly on the Epanechnikov kernel's edge.
    position, colour = [1.37, 2.11, 2.93, 3.71], [17.3, 29.9, 43.1, 57.7]
    groups = [["xyrgb".index(name) for name in domain] for domain in domains.split(",")]
    lists = [position if group[0] < 2 else colour for group in groups]
    labels, modes, widths = literal.method(
        pixel_points(image), groups, lists, estimator, final, kernel
    )

    result = msseg.segment(
        image,
        bandwidths={"xy": position, "rgb": colour},
        domains=domains,
        estimator=estimator,
        final_estimator=final,
        kernel=kernel,
        accuracy="exact",
    )
    assert len(np.unique(widths, axis=0)) > 1
    np.testing.assert_allclose(result.bandwidths.reshape(-1, 5), widths, rtol=1e-6)
    np.testing.assert_allclose(result.modes.reshape(-1, 5), modes, atol=0.01)
    assert same_partition(result.labels, labels)


@settings(max_examples=30)
@given(seeds, st.integers(1, 5), st.sampled_from(["gaussian", "epanechnikov"]))
def test_density_never_falls_along_a_balloon_climb(seed, features, kernel):
    rng = np.random.default_rng(seed)
    points, widths = rng.normal(size=(80, features)), rng.uniform(0.5, 2, (80, features))
    path = [
        climb(points, np.ones(80), widths, "balloon", kernel, Threads(), steps)[0]
        for steps in range(25)
    ]
    heights = msseg.density(points, np.array(path), widths[0], kernel=kernel)
    assert (np.diff(heights) >= -1e-12 * heights[0]).all()
    assert heights[-1] > heights[0] or np.array_equal(path[0], path[-1])


def test_divergence_in_one_dimension_by_hand():
    means, variances = np.array([0.0, 1, 5]), np.array([1.0, 2, 4])
    expected = np.log((7 / 3) / 2) / 2 + (4 + 1 + 9) / 7 / 2
    found = jensen_shannon(means.reshape(3, 1, 1), variances.reshape(3, 1, 1, 1))
    assert found == pytest.approx([expected])


@given(seeds, st.integers(1, 6))
def test_divergence_matches_its_formula(seed, features):
    rng = np.random.default_rng(seed)
    means, roots = (
        rng.normal(size=(3, 4, features)),
        rng.normal(size=(3, 4, features, features + 2)),
    )
    covariances = roots @ roots.swapaxes(2, 3)
    expected = [literal.jensen_shannon(means[:, i], covariances[:, i]) for i in range(4)]
    np.testing.assert_allclose(jensen_shannon(means, covariances), expected)


@given(seeds, st.integers(1, 4))
def test_laws_pooled_from_sites_are_those_of_the_points(seed, features):
    points = np.random.default_rng(seed).normal(1e6, 1, (60, features))
    site_of, label_of = np.arange(60) % 12, np.arange(12) % 3
    gaussians = merge_gaussians(gaussians_of_points(points, np.ones(60), site_of), label_of)
    for label in range(3):
        members = points[label_of[site_of] == label]
        np.testing.assert_allclose(gaussians.means[label], members.mean(axis=0))
        np.testing.assert_allclose(
            gaussians.covariances[label], np.cov(members.T, bias=True), atol=1e-8
        )


@given(seeds, st.integers(1, 5), st.integers(1, 400))
def test_linking_matches_all_pairs(seed, features, count):
    rng = np.random.default_rng(seed)
    centres = rng.uniform(0, 4 * 30 ** (1 / features), (30, features))
    modes = centres[rng.integers(30, size=count)] + rng.normal(0, 0.3, (count, features))
    widths = rng.choice([1.0, 1.5, 3], (count, features))
    assert same_partition(link_modes(modes, widths), literal.link(modes, widths))


def test_ties_go_to_the_smallest_scale_that_can_be_chosen():
    result = msseg.segment(np.zeros((8, 8), np.uint8), bandwidths="10:30:9", accuracy="exact")
    assert (result.bandwidths == 12.5).all()


def test_exact_warns_before_a_long_wait():
    with pytest.raises(RuntimeWarning, match=r"about \d+ (hours|days) on 154,401 points"):
        msseg.segment(sample("coffee"), accuracy="exact", jobs=2)
