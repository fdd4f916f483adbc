"""What a user or another program did to an output, and finished tiles, are never lost unsaid."""

import csv
import shutil
import sqlite3
import threading
import time
from pathlib import Path

import numpy as np
import pyogrio
import pytest
import rasterio
from PIL import Image
from scenes import shapes
from tiling import scene, small_tiles

import msseg
from msseg.options import tiling as memory
from msseg.results.commit import Place, scratch_folder

OUT = Path("msseg-out")


def on_a_map(samples):
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 5e6)}
    with rasterio.open(
        "map.tif", "w", "GTiff", *samples.shape[::-1], 1, dtype=samples.dtype, **place
    ) as file:
        file.write(samples, 1)
    return "map.tif"


@pytest.mark.parametrize("name", ["labels", "bandwidths"])
@pytest.mark.parametrize("width", [20, 21])
def test_a_map_edited_in_place_is_kept(name, width, run):
    run("segment", "scene.png", "-b", 20)
    with rasterio.open(path := OUT / f"scene.{name}.tif", "r+") as file:
        file.write(file.read() + 1)
    edited, done = path.read_bytes(), run("segment", "scene.png", "-b", width)
    assert (done.exit_code, path.read_bytes()) == (1, edited) and "was edited" in done.stderr
    assert run("segment", "scene.png", "-b", width, "--force").exit_code == 0


@pytest.mark.parametrize("suffix", ["labels.tif", "overview.png"])
def test_a_changed_file_is_kept_even_if_it_is_no_image(suffix, run):
    run("segment", "scene.png", "-b", 20)
    path = OUT / f"scene.{suffix}"
    start = path.read_bytes()[:100]
    path.write_bytes(start)
    done = run("segment", "scene.png", "-b", 20)
    assert (done.exit_code, path.read_bytes()) == (1, start) and "was edited" in done.stderr


def test_an_edited_table_of_an_earlier_result_is_named(run):
    run("segment", "scene.png", "-b", 20, "--save", "table")
    mine = (OUT / "scene.table.csv").read_text() + "my note\n"
    (OUT / "scene.table.csv").write_text(mine)
    assert "scene.table.csv was edited, so it stays" in run("segment", "scene.png", "-b", 5).stderr
    assert run("segment", "scene.png", "-b", 5, "--save", "table").exit_code == 1
    assert (OUT / "scene.table.csv").read_text() == mine


def test_sidecars_go_with_the_content_that_they_show(run):
    run("segment", "scene.png", "-b", 20)
    sidecars = [OUT / f"scene.labels.tif{ending}" for ending in (".ovr", ".aux.xml")]
    for path in sidecars:
        path.write_text("old")
    run("segment", "scene.png", "-b", 20, "--force")
    assert all(path.exists() for path in sidecars)
    run("segment", "scene.png", "-b", 5)
    assert not any(path.exists() for path in sidecars)


def test_a_geopackage_with_a_journal_is_refused_or_replaced_whole(run):
    words = "segment", on_a_map(shapes()[0][..., 0]), "--save", "geopackage", "--mean-size"
    run(*words, 500)
    held = sqlite3.connect(path := OUT / "map.polygons.gpkg", isolation_level=None)
    held.executescript("pragma journal_mode=wal; create table notes(text)")
    assert run(*words, 200).exit_code == 1
    assert run(*words, 200, "--force").exit_code == 0
    assert pyogrio.read_info(path)["features"] == msseg.load(OUT / "map.json").clusters
    held.close()


def test_an_empty_field_on_a_map_has_empty_listings(run):
    empty = on_a_map(np.full((60, 80), 9, "u1"))
    assert (
        run("segment", empty, "--objects", "auto", "--save", "table,polygons,geopackage").exit_code
        == 0
    )
    for ending in ("geojson", "gpkg"):
        assert pyogrio.read_info(OUT / f"map.polygons.{ending}")["features"] == 0


@pytest.mark.parametrize("folder", ["wow!", "a?b#c;d", "x.zip"])
def test_a_tiled_geopackage_goes_to_any_folder(folder, workdir):
    with small_tiles():
        path = msseg.segment_file(
            on_a_map(scene()[:110, :110, 0]), folder, save="geopackage", mean_size=99
        )
    shutil.copy(path.with_name("map.polygons.gpkg"), "plain.gpkg")
    assert pyogrio.read_info("plain.gpkg")["features"] == msseg.load(path).clusters


def test_a_failed_commit_of_a_geopackage_is_a_full_disk(workdir, monkeypatch):
    def fail(*arguments, **options):
        raise pyogrio.errors.DataSourceError("Failed to commit transaction")

    monkeypatch.setattr("pyogrio.raw.write", fail)
    with small_tiles(), pytest.raises(msseg.OutputError, match="no space left"):
        msseg.segment_file(on_a_map(scene()[:110, :110, 0]), OUT, save="geopackage", mean_size=99)


def test_tiles_outlast_interruptions_and_a_lack_of_memory_without_litter(workdir, monkeypatch):
    def stop(progress):
        raise KeyboardInterrupt

    def kept():
        return {path.name for path in OUT.glob(".msseg-tiles-*/*/*")}

    Image.fromarray(shapes(zoom=2)[0]).save("large.png")
    with small_tiles():
        for _ in range(3):
            with pytest.raises(KeyboardInterrupt):
                msseg.segment_file("large.png", OUT, mean_size=99, progress=stop, jobs=1)
        assert "climb-0" in (before := kept()) and not any("partial" in name for name in before)
        with pytest.raises(msseg.InputError, match="no band 9"):
            msseg.segment_file("large.png", OUT, mean_size=99, bands=9)
        monkeypatch.setattr(memory, "fits_in_memory", lambda needed: needed <= 1000)
        with pytest.raises(msseg.InputError, match="GiB"):
            msseg.segment_file("large.png", OUT, mean_size=99)
    assert kept() == before


def test_runs_that_wait_for_one_name_take_turns(workdir):
    OUT.mkdir()  # or the last run to leave would remove it, if that one had made it
    inside, most = [], []

    def work():
        for _ in range(30):
            with scratch_folder(Place(OUT, "a"), "key") as folder:
                inside.append(folder)
                time.sleep(0.002)
                most.append(len(inside) if folder.is_dir() else 99)
                inside.pop()

    threads = [threading.Thread(target=work) for _ in range(4)]
    for step in (threading.Thread.start, threading.Thread.join):
        list(map(step, threads))
    assert most == [1] * 120 and not any(OUT.iterdir())


def test_a_carriage_return_in_a_name_stays_in_its_cell(run):
    shutil.copy("scene.png", name := "a\r=1+1.png")
    run("segment", name, "-b", 20, "--together", "--save", "table")
    with open(OUT / "table.csv", newline="") as file:
        assert {row["file"] for row in csv.DictReader(file)} == {name}
