"""The files of a streamed result are those that the same result gives from memory."""

import contextlib
import csv
import json
import shutil
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import rasterio
import shapely
import tifffile
from batches import FAILURES
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from pyogrio import raw
from scenes import shapes
from tiling import scene, small_tiles

import msseg
from msseg import limits
from msseg.image.windows import Grid, Window
from msseg.labels.outlines import find_sides, link_sides
from msseg.options import tiling as memory
from msseg.results import saving

EXTRAS = ["table", "polygons", "geopackage", "boundaries"]
PLACE = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 46e5)}


def write_scene(width):
    image = scene()[:140, :width]
    image[:80, :100] = 0
    profile = PLACE | {"dtype": "uint16", "nodata": 0}
    with rasterio.open("a.tif", "w", "GTiff", width, 140, 3, **profile) as file:
        file.write(np.moveaxis(image, 2, 0))


@pytest.fixture(autouse=True)
def scene_file(workdir):
    write_scene(width=180)
    with small_tiles():
        yield


def table(path):
    with open(path, newline="") as file:
        names, *rows = csv.reader(file)
    return names, np.array(rows, float)


@pytest.mark.parametrize(
    "options",
    [
        {"mean_size": 60, "bands": "3,1"},
        {"mean_size": 2000},
        {"bandwidths": "xy=3 c=8:16:4", "domains": "xy,c", "range": "auto"},
    ],
)
def test_streamed_files_equal_those_from_memory(options):
    found = msseg.segment("a.tif", **options)
    found.save("whole", "a", EXTRAS)
    path = msseg.segment_file("a.tif", "tiles", save=EXTRAS, **options)
    tiled, whole = ({each.name for each in Path(f).iterdir()} for f in ("tiles", "whole"))
    assert tiled == whole - {"a.labels.png", "a.bandwidths.png"}

    def both(read, suffix):
        return [read(Path(folder, f"a.{suffix}")) for folder in ("tiles", "whole")]

    for suffix in ("labels.tif", "bandwidths.tif"):
        assert np.array_equal(*both(tifffile.imread, suffix), equal_nan=True)
    for suffix in ("segmented.png", "boundaries.png"):
        assert np.array_equal(*both(Image.open, suffix))
    assert len(set(both(Path.read_bytes, "polygons.geojson"))) == 1
    (names, rows), (whole_names, whole_rows) = both(table, "table.csv")
    close = {"rel": 1e-9, "abs": 1e-7, "nan_ok": True}  # a single pixel has no circularity
    assert names == whole_names and rows == pytest.approx(whole_rows, **close)
    ours, theirs = both(raw.read, "polygons.gpkg")
    assert ours[2].tolist() == theirs[2].tolist()
    assert np.array(ours[3]) == pytest.approx(np.array(theirs[3]), **close)
    assert shapely.area(shapely.from_wkb(ours[2])).tolist() == (100 * rows[:, 1]).tolist()

    loaded = msseg.load(path)
    for name in ["labels", "bandwidths", "image"] + ["modes"] * ("mean_size" not in options):
        assert np.array_equal(getattr(loaded, name), getattr(found, name), equal_nan=True), name
    assert (loaded.settings, loaded.clusters) == (found.settings, found.clusters)
    assert np.array_equal(msseg.load(loaded.save("again", "a")).image, found.image)


def test_gdal_finds_tiles_overviews_and_the_place():
    write_scene(width=290)  # enough for two overviews
    labels = msseg.load(msseg.segment_file("a.tif", "out", mean_size=60)).labels
    with rasterio.open("out/a.labels.tif") as file:
        assert (file.crs, file.transform, file.nodata) == (*PLACE.values(), 0)
        assert (file.block_shapes, file.overviews(1)) == ([(64, 64)], [4, 8])
        assert np.array_equal(file.read(1), labels)
    for level, step in enumerate((4, 8)):
        with rasterio.open("out/a.labels.tif", overview_level=level) as file:
            assert np.array_equal(file.read(1), labels[::step, ::step])
    with rasterio.open("out/a.bandwidths.tif", overview_level=0) as file:
        assert file.read(1)[-1, -1] == np.float32(1.2) and np.isnan(file.read(5)[0, 0])


@pytest.mark.parametrize("is_tiled", [True, False])
def test_a_window_is_that_part_of_the_whole(is_tiled):
    options = {"bandwidths": "xy=3 c=10", "range": "auto", "min_size": 9}
    if is_tiled:
        path = msseg.segment_file("a.tif", "out", **options)
    else:
        path = msseg.segment("a.tif", **options).save("out", "a")
    whole = msseg.load(path)
    for window in (np.s_[50:130, 100:], np.s_[::7, -3:], np.s_[:1, :1], np.s_[130:999, 3::100]):
        part = msseg.load(path, window)
        assert part.clusters == whole.clusters
        for name in ("labels", "image", "modes", "bandwidths"):
            assert np.array_equal(getattr(part, name), getattr(whole, name)[window], equal_nan=True)
    with pytest.raises(msseg.InputError, match="a window of a result cannot be saved"):
        part.save("out", "b")
    for wrong in (np.s_[3, 4], np.s_[:5], np.s_[::-1, :], np.s_[::0, :], np.s_[500:, :], "ab"):
        with pytest.raises(msseg.OptionError, match="window"):
            msseg.load(path, wrong)


def test_damage_in_a_window_is_noticed():
    path = msseg.segment_file("a.tif", "out", mean_size=60)
    data = bytearray(Path("out/a.bandwidths.tif").read_bytes())
    data[data.rindex(b"PK\x03\x04") + 60] ^= 1
    Path("out/a.bandwidths.tif").write_bytes(data)
    with pytest.raises(msseg.InputError, match=r"bandwidths\.tif: is damaged"):
        msseg.load(path, np.s_[-5:, -5:])


def test_previews_too_large_to_open_are_reduced(monkeypatch):
    monkeypatch.setattr(saving, "LARGEST_PNG", 20_000)
    monkeypatch.setattr(saving, "_PREVIEW_SIDE", 60)
    loaded = msseg.load(msseg.segment_file("a.tif", "out", save="boundaries", mean_size=60))
    assert np.array_equal(Image.open("out/a.segmented.png"), loaded.image[::3, ::3])
    [notice] = loaded.notices
    assert "reduced 3 times" in notice
    left, top = (int(word.strip(",")) for word in notice.split()[-3::2])
    msseg.segment("a.tif", mean_size=60).save("whole", "a", "boundaries")
    whole = np.asarray(Image.open("whole/a.boundaries.png"))
    assert np.array_equal(Image.open("out/a.boundaries.png"), whole[top:, left:][:60, :60])


def test_a_saved_hierarchy_is_made_in_memory():
    loaded = msseg.load(msseg.segment_file("a.tif", "out", save="hierarchy", mean_size=60))
    assert np.array_equal(loaded.labels, msseg.segment("a.tif", mean_size=60).labels)
    assert loaded.cut(5).clusters == 5


def test_an_interrupted_call_resumes_and_redoes_a_damaged_tile():
    def stop(progress):
        if progress.done > 0.7 * progress.total:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        msseg.segment_file("a.tif", "out", mean_size=60, progress=stop, jobs=1)
    climbed = sorted(Path("out").glob(".msseg-tiles-*/*/climb-*/labels.npy"))
    climbed[-1].write_bytes(climbed[-1].read_bytes()[:-999] + bytes(999))  # as by a power cut
    times, seen = [path.stat().st_mtime_ns for path in climbed], []

    def watch(progress):
        seen.append([path.stat().st_mtime_ns for path in climbed])

    with ThreadPoolExecutor(2) as pool:
        path = msseg.segment_file("a.tif", "out", mean_size=60, progress=watch, executor=pool)
    assert seen[-1][:-1] == times[:-1] and seen[-1][-1] != times[-1]
    assert np.array_equal(msseg.load(path).labels, msseg.segment("a.tif", mean_size=60).labels)
    assert len(list(Path("out").iterdir())) == 5


def test_workers_in_another_folder_read_the_callers_file():
    Path("other").mkdir()
    tifffile.imwrite("b.tif", scene()[:70, :150])
    tifffile.imwrite("other/b.tif", scene()[-70:, :150])

    class Elsewhere(Executor):
        def submit(self, task):
            with contextlib.chdir("other"):
                (future := Future()).set_result(task())
            return future

    path = msseg.segment_file("b.tif", "out", mean_size=60, executor=Elsewhere())
    assert np.array_equal(msseg.load(path).labels, msseg.segment("b.tif", mean_size=60).labels)


def test_three_grey_bands_of_jpeg_2000_are_read_alike_both_ways():
    with rasterio.open("b.jp2", "w", "JP2OpenJPEG", 150, 70, 3, dtype="uint16") as file:
        file.write(np.moveaxis(scene()[:70, :150], 2, 0))
    streamed = msseg.load(msseg.segment_file("b.jp2", "out", mean_size=60))
    assert streamed.settings == msseg.segment("b.jp2", mean_size=60).settings


def test_refusals_come_first_and_leave_nothing(run, monkeypatch):
    def refusal(*words):
        done = run("segment", *words, "--mean-size", 60)
        assert done.exit_code
        assert {each.name for each in Path("msseg-out").glob("*")} <= {FAILURES}
        [line] = done.stderr.splitlines()
        return line

    assert "has no band 7" in refusal("a.tif", "--bands", 7)
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "disk_usage", lambda _: type("Usage", (), {"free": 10**5}))
        assert "a.tif: its tiles and results need about" in refusal("a.tif")
    Image.fromarray(shapes(3)[0]).save("b.png")
    monkeypatch.setattr(memory, "fits_in_memory", lambda needed: needed <= 10**6)
    assert "convert it to a tiled TIFF" in refusal("b.png")
    monkeypatch.setattr(limits, "MAX_STREAMED_PIXELS", 20_000)
    assert "past the limit of 20,000" in refusal("a.tif")


def test_an_image_past_the_limit_leaves_no_folder(run, monkeypatch):
    Image.fromarray(shapes(3)[0]).save("b.png")
    monkeypatch.setattr(limits, "MAX_PIXELS", 20_000)
    assert "past the limit of 20,000" in run("segment", "b.png", "-b", 8, "-o", "new").stderr
    assert not Path("new").exists()


def test_what_streams_is_not_held_to_the_limit_of_memory(run, monkeypatch):
    monkeypatch.setattr(limits, "MAX_PIXELS", 20_000)
    done = run("segment", "a.tif", "--mean-size", 60, "--json", "-j", 1)
    assert json.loads(done.stdout)["status"] == "done"
    assert "it is done in tiles with --mean-size" in run("segment", "a.tif", "-b", 60).stderr


@given(st.integers(0, 2**32 - 1), st.integers(1, 9), st.integers(1, 9))
def test_outlines_do_not_depend_on_the_windows(seed, rows, columns):
    labels = np.random.default_rng(seed).choice(4, (11, 12), p=[0.1, 0.7, 0.1, 0.1])
    padded, grid = np.pad(labels, 1), Grid(labels.shape, (rows, columns))
    windows = map(grid.window, range(len(grid)))
    parts = [
        find_sides(padded[down.start : down.stop + 2, on.start : on.stop + 2], Window([down, on]))
        for down, on in windows
    ]
    joined = link_sides(np.concatenate(parts))
    assert np.array_equal(
        joined.corners, link_sides(find_sides(padded, Window.of((11, 12)))).corners
    )
    assert joined.areas.tolist() == [n for n in np.bincount(labels.ravel())[1:] if n]
