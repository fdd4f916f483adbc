"""Every output's place, checked against what GDAL says of the input."""

import json
import sys
from pathlib import Path

import numpy as np
import pyogrio
import pytest
import rasterio
import rasterio.shutil
import shapely
import tifffile
from rasterio import features, warp
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from scenes import discs, photographed, shapes
from scipy import ndimage

import msseg

IMAGE, TRUTH = shapes(noise=0)
NORTH_UP = rasterio.Affine(10, 0, 5e5, 0, -10, 2e5)
TURNED = rasterio.Affine(8, 6, 5e5, 6, -8, 2e5)
ALBERS = "+proj=aea +lat_1=20 +lat_2=41 +lat_0=30 +lon_0=11 +datum=WGS84 +units=m"
UNUSUAL = "+proj=eqearth +lon_0=33 +datum=WGS84"
BOTH = ["polygons", "geopackage", "table"]


def write(name, driver="GTiff", crs="EPSG:32631", transform=NORTH_UP, **options):
    with rasterio.open("source.tif", "w", "GTiff", 96, 64, 3, crs, transform, "uint8") as file:
        file.write(np.moveaxis(IMAGE, 2, 0))
    rasterio.shutil.copy("source.tif", name, driver=driver, **options)
    return name


def in_degrees(crs, shape):
    x, y = shapely.get_coordinates(shape.centroid)[0]
    return np.ravel(warp.transform(crs, "EPSG:4326", [x], [y]))


def layer(path):
    notes, _, geometry, columns = pyogrio.raw.read(path)
    return (
        notes["crs"],
        shapely.from_wkb(geometry),
        dict(zip(notes["fields"], columns, strict=True)),
    )


def assert_placed(name, tiffs_too=True):
    found = msseg.segment(name, mean_size=TRUTH.size / 4)
    found.save("out", "a", BOTH)
    with rasterio.open(name) as source:
        traced = features.shapes(found.labels, transform=source.transform)
        expected = {int(label): shapely.geometry.shape(shape) for shape, label in traced}
        there = in_degrees(source.crs, expected[2])
        for suffix in ("labels", "bandwidths"):
            with rasterio.open(f"out/a.{suffix}.tif") as saved:
                assert saved.transform.almost_equals(source.transform)
                if tiffs_too:
                    assert in_degrees(saved.crs, expected[2]) == pytest.approx(there, abs=1e-7)
    msseg.load("out/a.json").save("out", "b", ["polygons"])
    for path in ("out/b.polygons.geojson", "out/a.polygons.geojson", "out/a.polygons.gpkg"):
        crs, polygons, columns = layer(path)
        assert in_degrees(CRS.from_user_input(crs), polygons[1]) == pytest.approx(there, abs=1e-7)
        for label, polygon in zip(columns["label"], polygons, strict=True):
            assert polygon.is_valid and polygon.symmetric_difference(expected[label]).area < 1e-3
    area = next(values for key, values in columns.items() if key.startswith("area_"))
    assert area == pytest.approx(shapely.area(polygons))
    return found, columns


@pytest.mark.parametrize("crs", ["EPSG:32631", "EPSG:2264", "EPSG:3035", ALBERS])
@pytest.mark.parametrize(
    ("name", "driver", "options"),
    [
        ("a.tif", "GTiff", {}),
        ("a.tif", "GTiff", {"geotiff_version": "1.1"}),
        ("a.tif", "GTiff", {"profile": "baseline"}),
        ("a.vrt", "VRT", {}),
        ("a.img", "ENVI", {}),
        ("a.png", "PNG", {}),
        ("a.jp2", "JP2OpenJPEG", {"reversible": True, "quality": 100, "gmljp2": False}),
    ],
)
def test_formats_and_systems(name, driver, options, crs, workdir, capfd):
    found, columns = assert_placed(write(name, driver, crs, **options))
    feet = "ft" if driver == "ENVI" else "us_ft"  # ENVI knows only one foot
    assert f"area_{feet if crs == 'EPSG:2264' else 'm'}2" in columns
    assert not found.notices and capfd.readouterr() == ("", "")


def test_a_turned_scene_and_gml_in_jpeg_2000(workdir):
    assert_placed(write("a.jp2", "JP2OpenJPEG", transform=TURNED, geojp2=False))


def test_a_system_that_geotiff_keys_cannot_spell(workdir):
    found, _ = assert_placed(write("a.vrt", "VRT", UNUSUAL), tiffs_too=False)
    with rasterio.open("out/a.labels.tif") as saved:
        assert "eqearth" in saved.crs.to_proj4() or "only polygons name it" in found.notices[0]


def with_feet():
    keys = (1, 1, 0, 3, 1024, 0, 1, 1, 3072, 0, 1, 32119, 3076, 0, 1, 9003)
    tags = [
        (33550, "d", 3, (10, 10, 0)),
        (33922, "d", 6, (0, 0, 0, 2e6, 7e5, 0)),
        (34735, "H", 16, keys),
    ]
    tifffile.imwrite("feet.tif", IMAGE, extratags=tags)
    return "feet.tif"


def test_a_unit_that_overrules_the_code(workdir):
    assert "area_us_ft2" in assert_placed(with_feet())[1]


def with_control_points():
    corners = [(0, 0), (64, 0), (0, 96), (64, 96)]
    points = [
        GroundControlPoint(row, column, *rasterio.transform.xy(TURNED, row, column, offset="ul"))
        for row, column in corners
    ]
    with rasterio.open(
        "a.tif", "w", "GTiff", 96, 64, 3, "EPSG:32631", None, "uint8", gcps=points
    ) as file:
        file.write(np.moveaxis(IMAGE, 2, 0))
    return "a.tif"


def test_control_points(workdir):
    msseg.segment(with_control_points(), regions=1).save("out", "a", BOTH)
    for path in ("out/a.polygons.geojson", "out/a.polygons.gpkg"):
        crs, [polygon], columns = layer(path)
        assert crs == "EPSG:32631"
        assert shapely.get_coordinates(polygon.centroid)[0] == pytest.approx(
            rasterio.transform.xy(TURNED, 32, 48, offset="ul"), abs=1e-3
        )
    assert columns["area_map2"] == pytest.approx([96 * 64 * 100])
    with rasterio.open("out/a.labels.tif") as saved:
        assert len(saved.gcps[0]) == 4


def with_world_file():
    Path("scene.pgw").write_text("10\n0\n0\n-10\n500005\n199995\n")
    return "scene.png"


def test_a_world_file_places_an_image_in_no_named_system(run):
    run("segment", "scene.png", "--regions", 1, "--save", "polygons")
    done = run("segment", with_world_file(), "--regions", 1, "--save", "polygons")
    assert "name no coordinate system" in done.stderr
    crs, [polygon], _ = layer("msseg-out/scene.polygons.geojson")
    assert polygon.bounds == (5e5, 2e5 - 640, 5e5 + 960, 2e5)
    assert not CRS.from_user_input(crs).is_geographic
    with rasterio.open("msseg-out/scene.labels.tif") as saved:
        assert saved.transform == NORTH_UP


def test_the_geopackage_has_the_tables_columns(workdir):
    with rasterio.open(write("a.tif"), "r+") as file:
        file.descriptions = ("R", 'x"; DROP TABLE segments', "nir")
    found = msseg.segment("a.tif", bandwidths=8)
    found.save("out", "a", BOTH)
    found.save("out", "a", BOTH)
    _, polygons, columns = layer("out/a.polygons.gpkg")
    table = np.loadtxt("out/a.table.csv", delimiter=",", skiprows=1)
    assert np.array_equal(np.column_stack(list(columns.values())), table)
    assert {"mean_r", "mean_R_", 'mean_x"; DROP TABLE segments'} <= columns.keys()
    assert shapely.area(polygons) == pytest.approx(100 * columns["area"])


@pytest.mark.parametrize(
    ("make", "status"),
    [
        (with_world_file, 0),
        (with_feet, 0),
        (with_control_points, 0),
        (lambda: write("a.tif", crs=ALBERS), 0),
        (lambda: write("a.png", "PNG"), 0),
        (lambda: write("a.jp2", "JP2OpenJPEG"), 0),
        (lambda: write("a.vrt", "VRT"), 1),
        (lambda: write("a.img", "ENVI"), 1),
    ],
)
def test_what_needs_the_extra_names_it(make, status, run, monkeypatch):
    name = make()
    monkeypatch.setitem(sys.modules, "rasterio", None)
    done = run("segment", name, "-b", 20, "--save", "polygons")
    assert done.exit_code == status and "msseg[geo]" in done.stderr


def test_a_plain_geotiff_needs_no_extra(run, monkeypatch):
    name = write("a.tif")
    monkeypatch.setitem(sys.modules, "rasterio", None)
    assert run("segment", name, "-b", 20, "--save", "polygons").stderr.count("geo") == 0
    named = json.loads(Path("msseg-out/a.polygons.geojson").read_text())["crs"]
    assert named["properties"]["name"].endswith("EPSG::32631")
    refused = run("segment", name, "--save", "geopackage")
    assert refused.exit_code == 2 and "msseg[geo]" in refused.stderr


def test_a_result_that_lacked_the_extra_is_redone_with_it(run, monkeypatch):
    command = "segment", with_world_file(), "-b", 20
    with monkeypatch.context() as without:
        without.setitem(sys.modules, "rasterio", None)
        run(*command)
        assert "already done" in run(*command).stdout
    assert "already done" not in run(*command).stdout


def test_a_world_file_completes_a_tiff_that_names_only_its_system(workdir):
    write("a.tif", transform=None)
    Path(with_world_file()).with_suffix(".pgw").rename("a.tfw")
    assert_placed("a.tif")


def test_a_turned_mask_keeps_its_own_ground_and_one_from_elsewhere_is_refused(workdir):
    y, x = np.indices(TRUTH.shape) + 0.5
    columns, rows = (~TURNED * NORTH_UP) * (x + 1e-9, y)
    inside = (columns >= 0) & (columns < 96) & (rows >= 0) & (rows < 64)
    image = write("a.tif")
    found = msseg.segment(image, mask=write("mask.tif", transform=TURNED), bandwidths=20)
    assert np.array_equal(found.labels > 0, inside)
    far = rasterio.Affine.translation(9000, 0) * NORTH_UP
    for cause, place in ("elsewhere", {"transform": far}), ("another coord", {"crs": "EPSG:32632"}):
        with pytest.raises(msseg.InputError, match=f"the mask mask.tif: .*{cause}"):
            msseg.segment(image, mask=write("mask.tif", **place))


@pytest.mark.parametrize("transform", [NORTH_UP, TURNED])
def test_a_height_models_scale_belongs_to_its_band(transform, workdir):
    with rasterio.open("a.tif", "w", "GTiff", 96, 64, 1, "EPSG:7415", transform, "int16") as file:
        file.scales, file.offsets = [0.1], [100]
        file.write(TRUTH[None] * 50)
    found = msseg.segment("a.tif", bandwidths=20)
    assert np.unique(found.table()["mean_c1_scaled"]) == pytest.approx([100, 105, 110, 115])
    found.save("out", "a", BOTH)
    for name in ("labels", "bandwidths"):
        with rasterio.open(f"out/a.{name}.tif") as saved:
            assert set(saved.scales) == {1} and set(saved.offsets) == {0}
            assert saved.crs == "EPSG:28992" and saved.transform == transform
    assert layer("out/a.polygons.gpkg")[0] == "EPSG:28992"


@pytest.mark.parametrize("version", ["1.0", "1.1"])
def test_areas_in_a_system_of_grads(version, workdir):
    place = rasterio.Affine(0.001, 0, 1, 0, -0.001, 50.032)  # its middle is at 45° north
    name = write("a.tif", crs="EPSG:4807", transform=place, geotiff_version=version)
    # A degree there is 111,132 m to the north and 78,847 m to the east.
    expected = TRUTH.size * 0.0009**2 * 111_132 * 78_847
    table = msseg.segment(name, bandwidths=20).table()
    assert table["area_m2"].sum() == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("crs", "side", "areas"),
    [("EPSG:4807", 2e-4, ["area_grad2"]), ("EPSG:3395", 10, []), ("EPSG:2264", 10, [])],
)
def test_sizes_that_only_the_extra_can_vouch_for_are_left_out(crs, side, areas, run, monkeypatch):
    name = write("a.tif", crs=crs, transform=rasterio.Affine(side, 0, 7, 0, -side, 2e5 * side))
    monkeypatch.setitem(sys.modules, "rasterio", None)
    assert "msseg[geo]" in run("segment", name, "--mean-size", 1500, "--save", "table").stderr
    table = np.genfromtxt("msseg-out/a.table.csv", delimiter=",", names=True)
    assert [name for name in table.dtype.names if name.startswith("area_")] == areas
    assert "perimeter_m" not in table.dtype.names and np.isfinite(table.tolist()).all()
    assert run("view", "msseg-out", "--no-open").exit_code == 0


def test_every_frame_of_a_film_is_in_place(workdir):
    found = msseg.segment([write(f"{t}.tif") for t in range(3)], along="t", bandwidths=20)
    found.save("out", "a")
    for t, labels in enumerate(found.labels, 1):
        for name in ("segmented", "bandwidths", "labels"):
            with rasterio.open(f"GTIFF_DIR:{t}:out/a.{name}.tif") as page:
                assert page.crs == "EPSG:32631" and page.transform == NORTH_UP
                values = page.read(1)
        assert np.array_equal(values, labels)


def test_a_geopackage_of_the_most_bands_has_one_name_for_each(workdir):
    bright = photographed(discs([(30, 30), (30, 70)], 12, TRUTH.shape) > 0)
    with rasterio.open("a.tif", "w", "GTiff", 96, 64, 256, "EPSG:32631", NORTH_UP, "uint8") as file:
        file.descriptions, file.scales = [f"nm{400 + k}" for k in range(256)], [0.5] * 256
        file.write(np.broadcast_to(bright, (256, 64, 96)))
    found = msseg.segment("a.tif", objects="bright", bands="1", grow=3)
    found.save("out", "a", BOTH)
    table, (*_, columns) = found.table(), layer("out/a.polygons.gpkg")
    assert set(table) - set(columns) == {
        f"{measure}_c{k}" for measure in ("mean", "std", "ring_mean") for k in range(1, 257)
    }
    assert len(columns) + 256 < 2000 - 3  # there is room for every band's bandwidth too
    assert columns["mean_nm655"] == pytest.approx(ndimage.mean(bright, found.labels, [1, 2]))
