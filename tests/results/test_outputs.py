"""The files of a result, read with other people's libraries, and `msseg.load`."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio
import shapely
import tifffile
from PIL import Image
from rasterio.features import rasterize
from scenes import holed, sample, shapes

import msseg

USUAL = "bandwidths.png bandwidths.tif json labels.png labels.tif overview.png segmented.png"
ALL_EXTRAS = "table,polygons,boundaries,hierarchy"
FORMAT_1 = Path(__file__).parent.parent / "saved" / "format-1"


def test_the_usual_files(tmp_path):
    result = msseg.segment(shapes()[0], mask=holed())
    result.save(tmp_path, "a")
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        f"a.{suffix}" for suffix in USUAL.split()
    ]

    labels = np.asarray(Image.open(tmp_path / "a.labels.tif"))
    assert labels.dtype.kind == "u"
    assert np.array_equal(labels, result.labels)
    segmented = np.asarray(Image.open(tmp_path / "a.segmented.png"))
    assert np.array_equal(segmented[..., 3] == 255, holed())
    assert np.array_equal(segmented[holed()][:, :3], np.rint(result.modes[holed()][:, 2:]))
    with rasterio.open(tmp_path / "a.bandwidths.tif") as bands:
        assert bands.descriptions == ("x", "y", "r", "g", "b")
        assert (bands.dtypes[0], bands.compression.name) == ("float32", "deflate")
        assert np.array_equal(np.moveaxis(bands.read(), 0, 2), result.bandwidths, equal_nan=True)
    record = json.loads((tmp_path / "a.json").read_text())
    assert (record["format_version"], record["clusters"]) == (7, result.labels.max())
    assert record["settings"] == result.settings


@pytest.mark.parametrize(
    "options", [{}, {"min_size": 30}, {"regions": 3, "mask": holed()}, {"color_space": "lab"}]
)
def test_load_returns_what_was_saved(tmp_path, options):
    result = msseg.segment(sample("coffee", (96, 64)), **options)
    loaded = msseg.load(result.save(tmp_path, "v1.2"))
    again = msseg.load(loaded.save(tmp_path / "copy", "b", "polygons"))
    for other in (loaded, again):
        for name in ("labels", "modes", "bandwidths", "image"):
            assert np.array_equal(getattr(other, name), getattr(result, name), equal_nan=True)
        assert (other.settings, other.features) == (result.settings, result.features)
    if "regions" in options:
        assert np.array_equal(loaded.cut(9).image, result.cut(9).image)
    else:
        with pytest.raises(msseg.InputError, match="needs the input image"):
            loaded.cut(9)


def test_a_cut_keeps_the_notices_of_reading_alone(tmp_path):
    tifffile.imwrite(tmp_path / "lapse.tif", np.stack([shapes()[0]] * 2))
    result = msseg.segment(tmp_path / "lapse.tif", regions=5000)
    assert len(result.notices) == 2 and "not 5000" in result.notices[1]
    assert result.cut(3).notices == ("holds 2 frames; using frame 0 (choose with --frame)",)


def test_load_refuses_what_it_cannot_trust(tmp_path):
    path = shutil.copytree(FORMAT_1, tmp_path / "copy") / "shapes.json"
    record = json.loads(path.read_text())
    tifffile.imwrite(path.with_suffix(".labels.tif"), np.ones((64, 96), np.uint16))
    for text, message in [
        (json.dumps(record), "labels.tif: has changed"),
        (json.dumps(record | {"format_version": 8}), "format version 8.*upgrade msseg"),
        (json.dumps(record)[:99], "is not the NAME.json"),
        ("[]", "is not the NAME.json"),
    ]:
        path.write_text(text)
        with pytest.raises(msseg.InputError, match=message):
            msseg.load(path)
    with pytest.raises(msseg.InputError, match=r"gone\.json: No such file"):
        msseg.load(tmp_path / "gone.json")


def test_more_than_65535_labels_survive(tmp_path):
    noise = np.random.default_rng(0).integers(256, size=(270, 260, 3))
    result = msseg.segment(noise, bandwidths=0.2)
    assert np.array_equal(result.labels.ravel(), np.arange(1, 270 * 260 + 1))
    assert np.array_equal(msseg.load(result.save(tmp_path, "many")).labels, result.labels)


def test_save_keeps_files_that_are_not_its_own(tmp_path):
    result = msseg.segment(shapes()[0])
    (tmp_path / "notes.json").write_text("{}")
    with pytest.raises(msseg.OutputError, match="is not msseg's"):
        result.save(tmp_path, "notes")
    with pytest.raises(msseg.OptionError, match="without a folder"):
        result.save(tmp_path, "../up")
    assert [path.name for path in tmp_path.iterdir()] == ["notes.json"]


def test_the_table_is_in_the_inputs_own_units(tmp_path):
    image = sample("coffee", (96, 64)).astype(np.uint16) * 16
    result = msseg.segment(image, min_size=20, mask=holed())
    result.save(tmp_path, "a", "table")
    rows = list(csv.DictReader((tmp_path / "a.table.csv").read_text().splitlines()))
    assert len(rows) == result.clusters > 3
    for label, row in enumerate(rows, 1):
        region = result.labels == label
        y, x = np.nonzero(region)
        expected = [label, len(x), x.min(), y.min(), x.max(), y.max(), x.mean(), y.mean()]
        expected += [f(values) for values in image[region].T for f in (np.mean, np.std)]
        expected += np.median(result.bandwidths[region], axis=0).tolist()
        assert [float(value) for value in [*row.values()][:19]] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("crs", "transform"),
    [
        ("EPSG:32633", (10, 0, 5e5, 0, -10, 46e5)),
        ("EPSG:4326", (0.01, 0.002, 12, 0.001, -0.01, 48)),
    ],
)
def test_georeferencing_reaches_the_outputs(tmp_path, crs, transform):
    transform = rasterio.Affine(*transform)
    with rasterio.open(
        tmp_path / "tile.tif", "w", "GTiff", 96, 64, 3, crs, transform, "uint8"
    ) as tile:
        tile.write(np.moveaxis(shapes()[0], 2, 0))
    result = msseg.segment(tmp_path / "tile.tif", regions=4)
    msseg.load(result.save(tmp_path, "first")).save(tmp_path, "a", ["polygons"])
    for suffix in ("labels.tif", "bandwidths.tif"):
        with rasterio.open(tmp_path / f"a.{suffix}") as written:
            assert (written.crs, written.transform) == (crs, transform)
    collection = json.loads((tmp_path / "a.polygons.geojson").read_text())
    named = rasterio.crs.CRS.from_user_input(collection["crs"]["properties"]["name"])
    assert named == ("OGC:CRS84" if crs == "EPSG:4326" else crs)
    drawn = [(each["geometry"], each["properties"]["label"]) for each in collection["features"]]
    assert np.array_equal(rasterize(drawn, (64, 96), transform=transform), result.labels)
    sky = shapely.geometry.shape(drawn[0][0])
    assert sky.exterior.is_ccw
    assert len(sky.interiors) == 1  # the sun


def test_boundaries_and_hierarchy_images(tmp_path):
    image, truth = shapes()
    msseg.segment(image, regions=4).save(tmp_path, "a", ALL_EXTRAS)
    edge = np.zeros(truth.shape, bool)
    edge[:-1] |= truth[1:] != truth[:-1]
    edge[:, :-1] |= truth[:, 1:] != truth[:, :-1]
    outlined = (np.asarray(Image.open(tmp_path / "a.boundaries.png")) != image).any(axis=2)
    strong = np.asarray(Image.open(tmp_path / "a.hierarchy.png")) < 128
    assert np.array_equal(outlined, strong)
    assert (outlined != edge).sum() < 0.2 * edge.sum()


@pytest.mark.parametrize("shape", [(1, 1, 3), (1, 300, 1), (700, 3, 2), (20, 30, 6)])
def test_every_output_of_an_awkward_shape(tmp_path, shape):
    image = np.random.default_rng(0).integers(256, size=shape)
    result = msseg.segment(image, bandwidths="x=2:4:3 y=3 c=20:40:3", domains="xyc1")
    result.save(tmp_path, "a", f"{ALL_EXTRAS},partitions")
    assert len(list(tmp_path.iterdir())) == 14
    assert Image.open(tmp_path / "a.segmented.png").size == shape[1::-1]
    assert max(Image.open(tmp_path / "a.overview.png").size) < 2000
