"""Results that a release saved still load. Never rewrite a fixture in tests/saved."""

import json

import numpy as np
import pytest
from scenes import ROOT, discs, holed, same_partition, shapes

import msseg

SAVED = ROOT / "tests/saved"


def test_a_result_saved_in_format_1_still_opens():
    """The fixture is `shapes(noise=0)` under `holed()`, saved with regions=4."""
    image, truth = shapes(noise=0)
    loaded = msseg.load(SAVED / "format-1/shapes.json")
    assert np.array_equal(loaded.labels, np.array([1, 4, 3, 2])[truth] * holed())
    assert np.array_equal(loaded.image[holed()][:, :3], image[holed()])
    assert loaded.bandwidths[0, 0].tolist() == [8, 8, 5, 5, 5]
    assert loaded.modes[19, 73, :2] == pytest.approx([73, 19], abs=0.5)  # the sun's centre
    assert loaded.cut(2).clusters == 2


def test_a_result_saved_in_format_2_still_opens():
    """The fixture is `shapes` in four 16-bit channels, saved with regions=4."""
    _, truth = shapes(noise=0)
    loaded = msseg.load(SAVED / "format-2/channels.json")
    assert np.array_equal(loaded.labels, np.array([1, 4, 3, 2])[truth])
    assert (loaded.settings["bands"], loaded.features) == ([4, 1], ["x", "y", "c1", "c2"])
    # Band 4 holds 100, 200, 300 and 400, and band 1 ten times that, in a range of 0:4095.
    assert loaded.modes[19, 73, 2:] == pytest.approx(np.array([400, 4000]) * 255 / 4095, abs=0.1)
    assert loaded.image[0, 0].max() == 0 and loaded.image[19, 73].min() > 200
    assert loaded.cut(2).clusters == 2


def test_objects_saved_in_format_2_still_open():
    """The fixture is two `discs`, `photographed` and saved with objects."""
    loaded = msseg.load(SAVED / "format-2/objects.json")
    truth = discs([(20, 25), (40, 70)], 11, (64, 96))
    assert (loaded.clusters, loaded.settings["objects"]) == (2, "bright")
    assert (loaded.labels == truth).mean() > 0.99
    assert np.array_equal(np.isnan(loaded.bandwidths[..., 0]), loaded.labels == 0)


def test_a_tiled_result_saved_in_format_2_still_opens():
    """The fixture is `shapes` at twice the size, in tiles of 64 pixels."""
    path, (image, truth) = SAVED / "format-2/tiled.json", shapes(2, noise=0)
    loaded = msseg.load(path)
    assert same_partition(loaded.labels, truth) and np.array_equal(loaded.image, image)
    assert msseg.load(path, np.s_[38:39, 146:147]).modes[0, 0, 2:] == pytest.approx(image[38, 146])


def test_a_volume_of_format_3_loads():
    loaded = msseg.load(SAVED / "format-3/volume.json")
    assert loaded.features == ["x", "y", "z", "c1"] and loaded.settings["along"] == "z"
    assert np.array_equal(loaded.labels, 1 + np.indices((6, 8, 10))[0] // 3)
    assert loaded.modes[5, 0, 0] == pytest.approx([4.5, 3.5, 4, 200], abs=0.1)


def test_a_result_saved_in_format_4_still_opens():
    """The fixture is `shapes(noise=0)` as ../drawn.png, saved with regions=4."""
    image, truth = shapes(noise=0)
    loaded = msseg.load(SAVED / "format-4/drawn.json")
    assert np.array_equal(loaded.labels, np.array([1, 4, 3, 2])[truth])
    assert np.array_equal(loaded.image, image)
    assert loaded.cut(2).clusters == 2


def test_a_result_saved_in_format_5_still_opens():
    """The fixture is `shapes(noise=0)`, with bandwidths of 20 on the left and 30 on the right."""
    loaded = msseg.load(SAVED / "format-5/given.json")
    assert np.array_equal(loaded.image, shapes(noise=0)[0])
    assert loaded.settings["bandwidths"][0, 47:49].tolist() == [[20] * 5, [30] * 5]


def test_cells_saved_in_format_6_still_open():
    """The fixture is two `discs` of radius 8 within ones of 20, in two bands, with cells=2."""
    loaded = msseg.load(SAVED / "format-6/cells.json")
    for found, radius in ((loaded.labels, 8), (loaded.grown, 20)):
        assert (found == discs([(26, 25), (38, 70)], radius, (64, 96))).mean() > 0.95
    assert loaded.table()["score"].min() > 0.5


def test_tracks_saved_in_format_7_still_open(tmp_path):
    """The fixture is a disc that moves 4 pixels in each of three frames, a minute apart."""
    loaded = msseg.load(SAVED / "format-7/track.json")
    truth = [discs([(20, 20 + 4 * t)], 9, (40, 48)) for t in range(3)]
    assert (loaded.labels == truth).mean() > 0.98
    assert loaded.table()["time_s"].tolist() == [0, 60, 120]
    assert json.loads(loaded.save(tmp_path, "a").read_text())["frame_interval"] == 60
