"""The steady rule, and confidence under both rules."""

from pathlib import Path

import literal
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scenes import agreement, pixel_points, same_partition, sample, shapes
from tiling import small_tiles

import msseg
from experiments.images import nudged
from msseg.method import solver
from msseg.method.selection import most_stable, steady

FEW = {"bandwidths": "xy=2:5:4 rgb=8:24:4", "domains": "xy,rgb"}


def test_exact_steady_is_the_literal_rule():
    image = sample("astronaut", (9, 8))
    lists = [[1.1, 1.5, 2.1, 2.9, 3.7, 4.3], [11, 17, 25, 33, 45, 57]]
    given = pixel_points(image), [[0, 1], [2, 3, 4]], lists, "balloon", "balloon", "gaussian"
    labels, _, widths = literal.method(*given, literal.middle)
    options = {"bandwidths": {"xy": lists[0], "rgb": lists[1]}, "domains": "xy,rgb"}
    found, other = (
        msseg.segment(image, accuracy="exact", selection=rule, **options)
        for rule in ("steady", "report")
    )
    np.testing.assert_allclose(found.bandwidths.reshape(-1, 5), widths, rtol=1e-6)
    assert same_partition(found.labels, labels)
    assert (found.bandwidths != other.bandwidths).any()


@given(st.integers(0, 2**32 - 1), st.integers(1, 9))
def test_rules_match_their_definitions(seed, scales):
    scores = np.random.default_rng(seed).exponential(0.03, (scales, 20)).round(2)
    for rule, definition in ((most_stable, literal.least), (steady, literal.middle)):
        chosen, leads = rule(scores)
        assert chosen.tolist() == [definition(column) for column in scores.T]
        assert ((leads >= 0) & (leads <= 1)).all()


def test_a_tie_has_no_lead_and_a_lone_stable_scale_has_it_all():
    scores = np.array([[5, 0, 0, 5], [5, 0, 5, 5]], float).T
    for rule in (most_stable, steady):
        np.testing.assert_allclose(rule(scores).leads, [0, 1], atol=1e-3)


def test_steady_suits_two_grains_where_no_fixed_bandwidth_does():
    from experiments.illustrations import faint_and_rough  # which imports matplotlib

    image, truth = faint_and_rough()
    scales = [2, 3, 4, 6, 8, 11, 15, 20, 26]

    def score(colour):
        options = {"bandwidths": {"xy": 24, "rgb": colour}, "domains": "xy,rgb"}
        return agreement(msseg.segment(image, selection="steady", **options).labels, truth)

    assert score(scales) > max(0.95, *map(score, scales))


@pytest.mark.parametrize(("rule", "least_share"), [("report", 0), ("steady", 0.2)])
def test_choices_that_other_noise_changes_were_not_confident(rule, least_share):
    image = sample("astronaut", (90, 90))  # whose black is saturated
    first, second = (
        msseg.segment(each, bandwidths="10:30:9", selection=rule) for each in (image, nudged(image))
    )
    changed, sure = first.bandwidths != second.bandwidths, first.confidence >= 0.5
    assert sure.mean() >= least_share
    assert sure[changed].mean() < (0.001 if rule == "report" else 0.05)
    assert (changed.mean() < 0.2) == (rule == "steady")


@pytest.mark.parametrize("options", [{}, {"regions": 5}, {"mean_size": 90}, {"accuracy": "high"}])
def test_confidence_is_saved_and_changes_nothing_else(workdir, options):
    image, mask = sample("coffee", (48, 36)), np.indices((36, 48))[0] > 5
    options = FEW | options | {"mask": mask, "selection": "steady"}
    plain, result = msseg.segment(image, **options), msseg.segment(image, **options)
    path = result.save("out", "a", "confidence")
    saved = np.moveaxis(tifffile.imread("out/a.confidence.tif"), 0, 2)
    for each in (result, plain, msseg.load(path)):
        assert np.array_equal(each.confidence, saved, equal_nan=True)
        assert np.array_equal(each.labels, plain.labels)
    assert np.isnan(saved[~mask]).all()
    assert 0 <= saved[mask].min() < 0.2 < 0.8 < saved[mask].max() <= 1


@pytest.mark.parametrize("options", [{}, {"mean_size": 90}])
def test_tiles_give_the_same_confidence_streamed_or_not(workdir, options):
    Image.fromarray(sample("coffee", (150, 70))).save("a.png")
    options = options | {"bandwidths": "xy=4 rgb=15:30:4", "domains": "xy,rgb"}
    with small_tiles(80):
        path = msseg.segment_file("a.png", "out", save="confidence", **options)
        expected = msseg.segment("a.png", **options).confidence
    assert expected.std() > 0.05
    assert np.array_equal(np.moveaxis(tifffile.imread("out/a.confidence.tif"), 0, 2), expected)
    assert np.array_equal(msseg.load(path, np.s_[20:60, 40:]).confidence, expected[20:60, 40:])


def test_the_command_adds_confidence_to_a_finished_result(run):
    heights = []
    for more in ([], ["--save", "confidence"]):
        assert "already" not in run("segment", "scene.png", *more).stdout
        heights.append(Image.open("msseg-out/scene.overview.png").height)
    assert heights[1] > heights[0]
    assert tifffile.imread("msseg-out/scene.confidence.tif").shape == (5, 64, 96)


def test_where_there_is_no_confidence_to_give(run):
    fixed = run("segment", "scene.png", "-b", 20, "--save", "confidence", "--selection", "steady")
    assert "nothing to choose from" in fixed.stderr
    assert "1 everywhere" in fixed.stderr
    assert (tifffile.imread("msseg-out/scene.confidence.tif") == 1).all()
    assert run("segment", "scene.png", "--objects", "auto", "--save", "confidence").exit_code == 2
    loaded = msseg.load(msseg.segment(shapes()[0]).save(Path("out"), "a"))
    with pytest.raises(msseg.InputError, match="confidence needs the input"):
        _ = loaded.confidence


def test_the_noise_that_tests_confidence_moves_no_pixel_of_a_volume(monkeypatch):
    problems, select = [], solver._select_only
    monkeypatch.setattr(
        solver, "_select_only", lambda *given: problems.append(given[0]) or select(*given)
    )
    volume = np.random.default_rng(0).integers(50, 200, (4, 5, 6), np.uint8)
    _ = msseg.segment(volume, along="z", bandwidths="xy=2 z=1 c=10:30:4").confidence
    positions = np.indices(volume.shape).reshape(3, -1)[::-1].T
    assert problems
    for problem in problems:
        assert np.array_equal(problem.points[:, :3], positions)
        assert np.abs(problem.points[:, 3] - volume.ravel()).max() == 1
