"""A result belongs to its files, its frame and its mask, and tells nothing of the machine."""

import csv
import os
from pathlib import Path

import numpy as np
import pytest
import tifffile
import xarray
from PIL import Image
from scenes import holed, patches, shapes
from tiling import scene, small_tiles

import msseg
from msseg.errors import MssegError, OutputError
from msseg.pipeline import execution

OUT = Path("msseg-out")
GREY = (patches()[0] * 200 + 20).astype(np.uint8)


def contents():
    return {path.name: path.read_bytes() for path in OUT.iterdir()}


@pytest.fixture
def inputs(workdir):
    Path("b").mkdir()
    Image.fromarray(shapes()[0][::-1]).save("b/scene.png")
    tifffile.imwrite("film.tif", np.array([GREY, ~GREY]), imagej=True, metadata={"axes": "TYX"})
    Image.fromarray(holed()).save("holed.png")
    Image.fromarray(holed()[::-1]).save("other.png")
    for k in range(4):
        tifffile.imwrite(f"s_B{k}.tif", np.roll(GREY, 9 * k, axis=1))


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        ("scene.png", "b/scene.png", "another input"),
        ("film.tif --frame 0", "film.tif --frame 1", "--frame all"),
        ("s_B0.tif s_B1.tif s_B2.tif --stack", "s_B0.tif s_B1.tif s_B3.tif --stack", "another"),
        ("film.tif --along t", "film.tif", "the whole stack"),
        ("scene.png --mask holed.png", "scene.png --mask other.png", "another mask"),
        ("scene.png", "scene.png --mask holed.png", "without a mask"),
    ],
)
def test_the_command_keeps_another_inputs_result(first, second, cause, run, inputs):
    assert run("segment", *first.split(), "-b", 20, "--save", "table").exit_code == 0
    before = contents()
    refused = run("segment", *second.split(), "-b", 20)
    assert refused.exit_code == 1 and cause in refused.stderr and contents() == before
    assert run("segment", *first.split(), "-b", 25).exit_code == 0
    assert run("segment", *second.split(), "-b", 20, "--force").exit_code == 0


@pytest.mark.parametrize(
    ("first", "second", "options"),
    [
        ("scene.png", "b/scene.png", {}),
        ("film.tif", "film.tif", {"frame": 1}),
        ("scene.png", "scene.png", {"mask": holed()}),
    ],
)
def test_python_keeps_another_inputs_result(first, second, options, inputs):
    record = msseg.segment_file(first, OUT, bandwidths=20)
    before = contents()
    result = msseg.segment(second, bandwidths=20, **options)
    with pytest.raises(OutputError, match="force=True"):
        msseg.segment_file(second, OUT, bandwidths=20, **options)
    with pytest.raises(OutputError, match="force=True"):
        result.save(OUT, record.stem)
    assert contents() == before
    msseg.segment_file(second, OUT, bandwidths=20, force=True, **options)
    assert np.array_equal(msseg.load(record).labels, result.labels)


def test_an_array_is_known_by_its_values_and_its_mask(workdir):
    msseg.segment(GREY, bandwidths=20).save(OUT, "a")
    msseg.segment(GREY.copy(), bandwidths=25).save(OUT, "a")
    for other in (~GREY, GREY.reshape(120, 90), np.ma.masked_greater(GREY, 200)):
        with pytest.raises(OutputError, match="another input, an array"):
            msseg.segment(other, bandwidths=20).save(OUT, "a")
    forced = msseg.segment(~GREY, bandwidths=20)
    forced.save(OUT, "a", force=True)
    assert np.array_equal(msseg.load(OUT / "a.json").modes, forced.modes)


def test_an_xarray_is_known_by_its_place_and_a_mask_by_what_it_keeps(workdir):
    def save(west, mask):
        image = xarray.DataArray(GREY, {"y": np.arange(90), "x": west + np.arange(120)})
        msseg.segment(image, bandwidths=20, mask=mask).save(OUT, "a")

    save(0, GREY > 50)
    save(0, np.where(GREY > 50, 255, 0))
    with pytest.raises(OutputError, match="another input"):
        save(5000, GREY > 50)


def test_a_joined_table_loses_no_rows(run, inputs):
    words = "segment", "s_B0.tif", "s_B1.tif", "--together", "-b", 20, "--save", "table", "-j", 1
    run(*words)
    before = (OUT / "table.csv").read_bytes()
    tifffile.imwrite(OUT / "s_B1.labels.tif", GREY)
    again = run(*words)
    assert again.exit_code == 1 and "would lose the rows of s_B1.tif" in again.stderr
    assert (OUT / "table.csv").read_bytes() == before


def test_a_name_that_is_too_long_is_refused_before_any_work(run, monkeypatch):
    name = "n" * (os.pathconf(".", "PC_NAME_MAX") - 15) + ".png"
    Path("scene.png").rename(name)
    monkeypatch.setattr(execution, "segment_image", None)
    done = run("segment", name, "--save", "polygons")
    assert "too long a name" in done.stderr and not OUT.exists()


def test_a_refusal_for_lack_of_disk_leaves_no_folder(workdir, monkeypatch):
    def no_room(*_):
        raise OutputError("no room")

    tifffile.imwrite("large.tif", scene(), tile=(32, 32))
    monkeypatch.setattr(execution, "make_room", no_room)
    with small_tiles(), pytest.raises(MssegError, match="no room"):
        msseg.segment_file("large.tif", "deep/out", mean_size=60, jobs=1)
    assert not Path("deep").exists()


def test_no_output_holds_an_absolute_path(run, inputs, workdir):
    Path("broken.png").write_bytes(Path("scene.png").read_bytes()[:99])
    Image.new("1", (96, 64), 1).save("keeps all.png")
    images = [workdir / name for name in ("scene.png", "b/scene.png", "broken.png")]
    options = "--together", "--save", "table,polygons", "-b", 20, "-j", 1, "-o", workdir / OUT
    run("segment", *images, "--mask", workdir / "keeps all.png", *options)
    files = [path for path in OUT.rglob("*") if path.is_file()]
    assert OUT / ".msseg-failed.json" in files
    assert [path for path in files if workdir.name.encode() in path.read_bytes()] == []
    with open(OUT / "table.csv") as table:
        assert {row["file"] for row in csv.DictReader(table)} == {"../scene.png", "../b/scene.png"}
