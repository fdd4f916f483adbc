"""What the command writes for objects."""

import contextlib
import csv
import json
from pathlib import Path

import numpy as np
import pytest
import shapely
import tifffile
from PIL import Image
from pyogrio import raw
from scenes import SHAPE_MEASURES, photographed, scattered_discs
from scipy.ndimage import distance_transform_edt
from skimage import measure
from skimage.segmentation import clear_border
from tiling import small_tiles

import msseg

EXTRAS = "table,polygons,geopackage,boundaries"
TRUTH = scattered_discs(0, 12, (150, 200), (5, 14))
TRUTH = TRUTH[np.argmax(TRUTH.any(axis=1)) + 3 :]  # so that one touches the edge


def rows_of(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("side", [None, 96])
def test_files_list_each_object_and_not_the_background(workdir, side):
    scale = {"resolution": (2, 2), "imagej": True, "metadata": {"unit": "um"}}
    tifffile.imwrite("a.tif", photographed(TRUTH > 0), **scale)
    with small_tiles(side) if side else contextlib.nullcontext():
        path = msseg.segment_file("a.tif", "msseg-out", save=EXTRAS, objects="auto")
    assert json.loads(path.read_text()).get("tile_side") == side
    labels, loaded = tifffile.imread("msseg-out/a.labels.tif"), msseg.load(path)
    assert np.array_equal(loaded.labels, labels) and loaded.clusters == 12
    assert np.array_equal(loaded.image, Image.open("msseg-out/a.segmented.png"))
    assert np.array_equal(loaded.image > 0, labels > 0)
    for row, region in zip(
        rows_of("msseg-out/a.table.csv"), measure.regionprops(labels), strict=True
    ):
        for name in ("label", "area", *SHAPE_MEASURES):
            assert float(row[name]) == pytest.approx(region[name], abs=1e-6), name
        assert float(row["perimeter_um"]) == pytest.approx(region.perimeter / 2)
        assert float(row["circularity"]) == pytest.approx(
            4 * np.pi * region.area / region.perimeter**2
        )
        assert int(row["touches_edge"]) == (region.label not in clear_border(labels))
    areas = np.bincount(labels.ravel())[1:].tolist()
    features = json.loads(Path("msseg-out/a.polygons.geojson").read_text())["features"]
    assert [shapely.geometry.shape(each["geometry"]).area for each in features] == areas
    assert (
        shapely.area(shapely.from_wkb(raw.read("msseg-out/a.polygons.gpkg")[2])).tolist() == areas
    )


@pytest.mark.parametrize("side", [96, 9999])
def test_an_empty_field_gives_empty_listings(workdir, side):
    tifffile.imwrite("a.tif", photographed(0 * TRUTH[: side + 4, :side]))
    with small_tiles():
        loaded = msseg.load(msseg.segment_file("a.tif", "out", save=EXTRAS, objects="auto"))
    assert loaded.clusters == 0 and not loaded.labels.any()
    [header] = Path("out/a.table.csv").read_text().splitlines()
    assert header.startswith("label,area,") and "solidity" in header
    assert json.loads(Path("out/a.polygons.geojson").read_text())["features"] == []
    assert len(raw.read("out/a.polygons.gpkg")[2]) == 0


@pytest.mark.parametrize("words", [("plate", "--together"), ("lapse.tif", "--frame", "all")])
def test_a_series_gives_one_polarity_and_one_table(run, words):
    fields = [photographed(each) for each in (1 + 0 * TRUTH, TRUTH == 0, TRUTH[::-1] == 0)]
    tifffile.imwrite("lapse.tif", np.array(fields), photometric="minisblack")
    Path("plate").mkdir()
    for number, field in enumerate(fields):
        tifffile.imwrite(f"plate/{number}.tif", field)
    done = run("segment", *words, "--objects", "auto", "--save", "table", "--json", "-j", 1)
    lines = sorted(map(json.loads, done.stdout.splitlines()), key=lambda line: line["name"])
    assert [line["clusters"] for line in lines] == [0, 12, 12]
    assert {line["settings"]["objects"] for line in lines} == {"dark"}
    table = "table.csv" if "plate" in words else "lapse.frames.csv"
    assert len(rows_of(Path("msseg-out", table))) == 24


@pytest.mark.parametrize("side", [None, 96])
@pytest.mark.parametrize(("grow", "reach"), [(4, 4), ("3um", 6)])
def test_rings_are_the_background_nearest_each_object(workdir, side, grow, reach):
    ramp = np.indices(TRUTH.shape)[1].astype(np.uint8)
    mask = ramp < 150
    tifffile.imwrite("a.tif", np.stack([photographed(TRUTH > 0), ramp]), planarconfig="separate")
    options = {"objects": "auto", "bands": [1], "grow": grow, "pixel_size": "0.5um", "mask": mask}
    with small_tiles(side) if side else contextlib.nullcontext():
        path = msseg.segment_file("a.tif", "out", save="table", **options)
    labels, grown = (tifffile.imread(f"out/a.{name}.tif") for name in ("labels", "grown"))
    assert msseg.load(path).settings["grow"] == grow
    distances = np.array([distance_transform_edt(labels != k + 1) for k in range(labels.max())])
    assert np.array_equal(grown, (distances.argmin(0) + 1) * (distances.min(0) <= reach) * mask)
    for label, row in enumerate(rows_of("out/a.table.csv"), 1):
        ring = (grown == label) & (labels == 0)
        assert int(row["ring_area"]) == ring.sum()
        assert float(row["ring_mean_c2"]) == pytest.approx(ramp[ring].mean())


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--grow", "3"], "add --objects"),
        (["--grow", "0", "--objects", "auto"], "1 to 500 pixels"),
        (["--grow", "3um2", "--objects", "auto"], "a length"),
        (["--grow", "3um", "--objects", "auto"], "--pixel-size"),
    ],
)
def test_a_growth_that_cannot_be_used_is_refused(run, words, cause):
    done = run("segment", "scene.png", *words)
    assert done.exit_code and cause in done.stderr and not list(Path().glob("msseg-out/scene*"))


def test_objects_have_no_hierarchy(run):
    done = run("segment", "scene.png", "--objects", "auto", "--save", "hierarchy")
    assert done.exit_code == 2 and "no hierarchy" in done.stderr
    with pytest.raises(msseg.OptionError, match="no hierarchy"):
        msseg.segment("scene.png", objects="auto").cut(2)
