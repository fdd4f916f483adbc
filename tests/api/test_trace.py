"""What selection compared: `Result.partitions`, `Result.divergences` and `--save partitions`."""

import json
import pickle
from pathlib import Path

import literal
import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image
from scenes import holed, pixel_points, sample, shapes
from tiling import small_tiles

import msseg
from msseg.image import sampling

IMAGE = sample("coffee", (96, 64))
SCALES = np.linspace(10, 30, 9)


def assert_rule_gives_map(result, scales=SCALES):
    used = result.labels > 0
    for name, curves in result.divergences.items():
        chosen = result.bandwidths[..., result.features.index(name)]
        assert curves.shape == (*used.shape, len(scales) - 2) and np.isnan(curves[~used]).all()
        curves = curves[used].astype(float)
        first_tied = (curves <= curves.min(axis=1, keepdims=True) + 1e-9).argmax(axis=1)
        assert np.array_equal(scales[1 + first_tied], chosen[used])
        assert np.array_equal(first_tied, curves.argmin(axis=1))


def test_exact_divergences_are_the_literal_ones():
    image, curves = sample("astronaut", (9, 8)), []
    lists = [[1.1, 1.5, 2.1, 2.9, 3.7], [11, 17, 25, 33, 45]]

    def rule(scores):
        curves.append(scores)
        return literal.least(scores)

    method = "balloon", "balloon", "gaussian"
    literal.method(pixel_points(image), [[2, 3, 4], [0, 1]], lists[::-1], *method, rule)
    options = {"bandwidths": {"xy": lists[0], "rgb": lists[1]}, "domains": "rgb,xy"}
    found = msseg.segment(image, accuracy="exact", keep_partitions=True, **options).divergences
    assert list(found) == ["rgb", "xy"]
    np.testing.assert_allclose(list(found.values()), np.reshape(curves, (2, 8, 9, 3)), 1e-5, 1e-8)


@pytest.mark.parametrize("options", [{}, {"domains": "b,g,r,y,x", "min_size": 20}])
def test_the_rule_on_the_divergences_gives_the_bandwidth_map(options):
    image = sample("coffee", (240, 160))  # so that not every pixel is a site
    options |= {"bandwidths": "10:30:9", "mask": image[..., 0] > 30}
    result = msseg.segment(image, keep_partitions=True, **options)
    assert len(result.divergences) == 5
    assert_rule_gives_map(result)
    assert np.array_equal(result.labels, msseg.segment(image, **options).labels)


@pytest.mark.parametrize("along", [None, "z"])
def test_also_where_only_a_sample_of_the_pixels_is_segmented(along, monkeypatch):
    monkeypatch.setitem(sampling._MIN_POINTS, "standard", 1000)
    image = sample("coffee", (200, 130))
    image = np.stack([image[..., 0], image[..., 1]]) if along else image
    mask = (image if along else image[..., 0]) > 30
    options = {"bandwidths": "24:48:5", "along": along, "mask": mask}
    result = msseg.segment(image, keep_partitions=True, **options)
    assert_rule_gives_map(result, np.linspace(24, 48, 5))
    assert np.array_equal(result.partitions["x", 3].labels > 0, mask)


def test_partitions_show_a_drawn_scene_and_outlive_a_cut_and_a_pickle():
    image, truth = shapes(noise=0)
    result = msseg.segment(image, bandwidths="xy=30 rgb=10:30:3", keep_partitions=True)
    assert list(result.divergences) == ["r", "g", "b"]
    for each in (result, result.cut(2), pickle.loads(pickle.dumps(result))):
        labels, drawn = each.partitions["g", 1]
        assert np.array_equal(labels, np.array([1, 4, 3, 2])[truth])
        assert np.array_equal(drawn, image)
    assert msseg.segment(image).divergences == {}


def test_many_bands_are_one_domain_which_each_of_them_finds():
    result = msseg.segment(
        np.dstack([IMAGE] * 3), bandwidths="xy=8 c=20:60:4", keep_partitions=True
    )
    assert list(result.divergences) == ["c"] and ("c", 4) in result.partitions
    assert result.partitions["c1c2c3c4c5c6", 2] is result.partitions["c9", 2]


def test_the_saved_partitions_and_divergences(run):
    Image.fromarray(IMAGE).save("a.png")
    Image.fromarray(holed()).save("mask.png")
    command = "segment", "a.png", "-b", "10:30:9", "--mask", "mask.png"
    run(*command, "--save", "partitions")
    result = msseg.segment(IMAGE, bandwidths="10:30:9", mask=holed(), keep_partitions=True)
    with rasterio.open("msseg-out/a.partitions.tif") as file:
        assert file.descriptions[8:10] == ("x, scale 9", "y, scale 1") and file.nodata == 0
        assert np.array_equal(file.read(), [each.labels for each in result.partitions.values()])
    with rasterio.open("msseg-out/a.divergences.tif") as file:
        assert file.descriptions[6:8] == ("x, scale 8", "y, scale 2")
        expected = np.dstack(list(result.divergences.values()))
        assert np.array_equal(np.dstack(file.read()), expected, equal_nan=True)
    width, height = Image.open("msseg-out/a.partitions.png").size
    assert (width // 480, height // 320) == (4, 5)
    assert "already done" in run(*command, "--save", "partitions").stdout

    # Without `keep_partitions`, saving them segments again.
    record = msseg.segment("a.png", bandwidths="10:30:9", mask=holed()).save("b", "a", "partitions")
    ours, commands = (json.loads(path.read_text()) for path in (record, Path("msseg-out/a.json")))
    assert ours["files"] == commands["files"]

    Path("msseg-out/a.divergences.tif").unlink()
    assert "already done" not in run(*command, "--save", "partitions").stdout
    run("segment", "a.png", "-b", 20, "--mask", "mask.png")
    assert len(list(Path("msseg-out").iterdir())) == 6


def test_fixed_bandwidths_have_no_partitions_to_save(run):
    command = "segment", "scene.png", "-b", 20, "--save", "partitions"
    assert "no partitions are saved" in run(*command).stderr
    assert "already done" in run(*command).stdout
    assert run("segment", "scene.png", "--objects", "auto", "--save", "partitions").exit_code == 2


def test_partitions_of_a_stack_and_of_an_image_that_would_be_tiled(workdir):
    volume = np.stack([IMAGE[..., 0]] * 3)
    options = {"bandwidths": "xyz=4 c=10:30:4", "along": "z", "keep_partitions": True}
    result = msseg.segment(volume, **options)
    result.save("out", "volume", "partitions")
    assert np.array_equal(
        tifffile.imread("out/volume.partitions.tif")[:, 1], result.partitions["c1", 2].labels
    )
    Image.fromarray(shapes(zoom=2)[0]).save("large.png")
    with small_tiles():
        msseg.segment_file("large.png", "out", save="partitions", bandwidths="xy=4 rgb=10:30:3")
    assert tifffile.imread("out/large.divergences.tif").shape == (3, 128, 192)
