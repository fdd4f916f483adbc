"""Choosing, naming and stacking bands, and a pixel's size."""

import csv
import json

import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image
from scenes import agreement, patches

import msseg

IMAGE, TRUTH = patches()
ROWS, COLUMNS = np.indices(TRUTH.shape)
# Left against right, top against bottom, and the six patches.
CHANNELS = np.array([200 + 900 * (COLUMNS < 60), 50 + 30 * (ROWS < 45), 4000 * IMAGE], np.uint16)
NAMES = ["DAPI", "GFP", "Cy5"]
PLACE = {"crs": "EPSG:32631", "transform": rasterio.Affine(10, 0, 4e5, 0, -20, 5e6)}


def ome(path):
    notes = {"axes": "CYX", "Channel": {"Name": NAMES}, "PhysicalSizeX": 0.5, "PhysicalSizeY": 0.25}
    tifffile.imwrite(path, CHANNELS, ome=True, photometric="minisblack", metadata=notes)
    return {"x": 0.5, "y": 0.25, "unit": "um"}


def imagej(path):
    notes = {"axes": "CYX", "Labels": NAMES, "unit": "micron"}
    tifffile.imwrite(path, CHANNELS, imagej=True, resolution=(2, 4), metadata=notes)
    return {"x": 0.5, "y": 0.25, "unit": "um"}


def geotiff(path, bands=CHANNELS, names=NAMES, **place):
    shape = (120, 90, len(bands))
    with rasterio.open(path, "w", "GTiff", *shape, dtype=bands.dtype, **PLACE | place) as file:
        file.write(bands)
        for number, name in enumerate(names, 1):
            file.set_band_description(number, name)
    return {"x": 10, "y": 20, "unit": "m"}


def table(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("write", [ome, imagej, geotiff])
def test_names_and_pixel_size_reach_the_outputs(write, tmp_path):
    size = write(tmp_path / "a.tif")
    found = msseg.segment(tmp_path / "a.tif", bands="gfp", regions="auto")
    assert np.array_equal(found.labels, 1 + ROWS // 45)
    record = json.loads(found.save(tmp_path, "b", save=["table"]).read_text())
    assert (record["pixel_size"], record["band_names"]) == (size, ["GFP"])
    assert record["settings"]["bands"] == [2]

    top = table(tmp_path / "b.table.csv")[0]
    assert (float(top["mean_GFP"]), float(top["mean_DAPI"])) == (80, 650)
    assert float(top[f"area_{size['unit']}2"]) == 45 * 120 * size["x"] * size["y"]
    centre = [float(top[f"centroid_{axis}_{size['unit']}"]) for axis in "xy"]
    assert centre == ([4e5 + 600, 5e6 - 450] if write is geotiff else [59.5 * 0.5, 22 * 0.25])

    again = msseg.segment(tmp_path / "b.labels.tif", bandwidths=20).save(tmp_path, "c")
    assert json.loads(again.read_text())["pixel_size"] == size


@pytest.mark.parametrize("write", [ome, imagej, geotiff])
def test_three_channels_are_not_red_green_and_blue(write, tmp_path):
    write(tmp_path / "a.tif")
    found = msseg.segment(tmp_path / "a.tif", regions="auto")
    assert found.features == ["x", "y", "c1", "c2", "c3"]
    assert agreement(found.labels, TRUTH * 2 + (COLUMNS < 60)) > 0.97


@pytest.mark.parametrize("count", [2, 3, 4, 6])
def test_every_band_shows_in_the_previews(count, tmp_path):
    stripe = COLUMNS * (count + 1) // 120
    image = np.dstack([1000 + (stripe == k) * 40 * 3**k for k in range(count)]).astype(np.uint16)
    found = msseg.segment(image, regions="auto")
    found.save(tmp_path, "a", save=["boundaries"])
    middles = (np.arange(count + 1) * 2 + 1) * 60 // (count + 1)
    for name in ("segmented", "boundaries"):
        colours = np.asarray(Image.open(tmp_path / f"a.{name}.png"))[45, middles].astype(int)
        assert (colours[:-1] - colours[-1]).max(axis=1).min() > 50


@pytest.mark.parametrize(
    ("bands", "message"),
    [("4", "no band 4; choose from 1 to 3, or by name: DAPI, GFP, Cy5"), ("1,DAPI", "twice")],
)
def test_a_wrong_band(bands, message, tmp_path):
    ome(tmp_path / "a.tif")
    with pytest.raises(msseg.InputError, match=message):
        msseg.segment(tmp_path / "a.tif", bands=bands)


def test_nodata_counts_only_in_the_bands_in_use():
    image = np.dstack(CHANNELS)
    image[:5, :, 0] = image[:, :7, 1] = 9
    found = msseg.segment(image, bands=[2, 3], nodata=9, bandwidths=20)
    assert np.array_equal(found.labels == 0, COLUMNS < 7)


def test_a_range_for_each_band():
    image = np.dstack(CHANNELS[:2])
    found = msseg.segment(image, range="200:1100,50:110", bandwidths="xy=500 c=5")
    assert found.modes[0, 0, 2:] == pytest.approx([255, 127.5], abs=0.1)
    with pytest.raises(msseg.OptionError, match="3 pairs and the image 2 bands"):
        msseg.segment(image, range="0:1,0:2,0:3")


def test_a_stack_is_the_image_that_holds_its_files(run, workdir):
    paths = [f"tile_B0{k}.tif" for k in (2, 3, 4)]
    for path, band in zip(paths, CHANNELS, strict=True):
        geotiff(path, band[None], [])
    geotiff("whole.tif")
    whole = msseg.segment("whole.tif", regions="auto").labels
    assert np.array_equal(msseg.segment(paths, regions="auto").labels, whole)
    assert run("segment", *paths, "--stack", "--regions", "auto", "--save", "table").exit_code == 0
    with rasterio.open("msseg-out/tile.labels.tif") as saved:
        assert np.array_equal(saved.read(1), whole)
        assert (saved.crs, saved.transform) == tuple(PLACE.values())
    assert "mean_tile_B03" in table("msseg-out/tile.table.csv")[0]

    geotiff(paths[2], CHANNELS[:1], [], transform=rasterio.Affine(10, 0, 5e5, 0, -20, 5e6))
    assert "tile_B04.tif: lies elsewhere" in run("segment", *paths, "--stack").stderr
    assert (
        "scene.png: is 96 x 64 pixels and tile_B02.tif is 120 x 90"
        in run("segment", paths[0], "scene.png", "--stack").stderr
    )
