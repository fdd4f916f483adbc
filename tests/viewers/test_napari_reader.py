"""What napari is handed for a saved result."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scenes import ROOT, shapes

import msseg
from msseg.viewers.napari_reader import get_reader


@pytest.mark.parametrize("extras", [[], ["table"]])
def test_a_volume_has_its_input_scale_and_features(workdir, extras):
    tifffile.imwrite("a.tif", stack := np.array([shapes()[0][..., 0]] * 5))
    options = {"along": "z", "mean_size": 8000, "pixel_size": "0.2,0.25,1um", "save": extras}
    path = msseg.segment_file("a.tif", "out", **options)
    (image, *_), *_, (labels, keywords, kind) = get_reader("out/a.labels.tif")(path)
    assert np.array_equal(image, stack)
    assert np.array_equal(labels, tifffile.imread("out/a.labels.tif"))
    assert (kind, keywords["scale"], keywords["units"]) == ("labels", [1, 0.25, 0.2], ["um"] * 3)
    assert keywords["features"]["volume"].tolist() == np.bincount(labels.ravel())[1:].tolist()


def test_a_volume_without_a_spacing_is_shown_as_the_cubes_that_were_segmented(workdir):
    stack = np.array([shapes()[0][..., 0]] * 5)
    metadata = {"axes": "ZYX", "PhysicalSizeX": 0.25, "PhysicalSizeY": 0.25}
    tifffile.imwrite("a.tif", stack, ome=True, metadata=metadata)
    path = msseg.segment_file("a.tif", "out", along="z", mean_size=8000)
    *_, (_, keywords, _) = get_reader(path)(path)
    assert (keywords["scale"], keywords["units"]) == ([0.25] * 3, ["um"] * 3)


def test_every_saved_format_opens_without_its_input(workdir):
    shutil.copytree(ROOT / "tests/saved", "saved")
    for path in (paths := sorted(Path("saved").glob("*/*.json"))):
        layers = get_reader(path)(path)
        assert np.array_equal(layers[-1][0], msseg.load(path).labels)
        assert layers[0][1]["visible"]
    assert len(paths) > 2


def test_other_files_are_left_to_other_readers(workdir):
    Path("a.json").write_text("{}")
    assert [*map(get_reader, ["a.json", "b.labels.tif", ["a.json", "b.json"]])] == [None] * 3
