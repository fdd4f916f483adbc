"""Polygons as a mask: their files, their coordinate systems and their faults."""

import contextlib
import json
import os
import sqlite3
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pyogrio
import pyproj
import pytest
import shapely
from maps import UTM, kept, write_map
from rasterio import Affine
from scenes import read_image

import msseg

BLANK = np.ones((60, 80), np.uint8)
FIELD = shapely.box(500200, 4999700, 500500, 4999900)
RING = [[500600, 4999500], [500700, 4999500], [500700, 4999600], [500600, 4999600]]
IN_FIELD, IN_RING = np.zeros((2, 60, 80), bool)
IN_FIELD[10:30, 20:50] = IN_RING[40:50, 60:70] = True


@pytest.fixture
def image(workdir):
    return write_map("a.tif", BLANK)


def layer(path, shapes=(FIELD,), crs=UTM, **options):
    Path(path).unlink(missing_ok=True)
    wkb = shapely.to_wkb(shapes)
    pyogrio.raw.write(path, wkb, [], [], geometry_type="Unknown", crs=crs, **options)
    return path


def geojson(*others, crs=UTM):
    """Write the field and other geometries. `crs` is a name, or the whole member."""
    geometries = shapely.geometry.mapping(FIELD), *others
    features = [{"type": "Feature", "properties": {}, "geometry": each} for each in geometries]
    member = {"type": "name", "properties": {"name": crs}} if isinstance(crs, str) else crs
    collection = {"type": "FeatureCollection", "crs": member, "features": features}
    Path("m.geojson").write_text(json.dumps(collection))
    return "m.geojson"


def polygon(*rings):
    return {"type": "Polygon", "coordinates": rings}


def centres(crs, transform, target="EPSG:4326"):
    rows, columns = np.indices(BLANK.shape) + 0.5
    to_target = pyproj.Transformer.from_crs(crs, target, always_xy=True)
    return to_target.transform(*transform * (columns, rows))


# Each has its system, its transform, and the longitude and latitude past which it is kept.
PAST_180 = {
    "utm": ("EPSG:32660", Affine(1000, 0, 78e4, 0, -1000, 19e5), 179.8, 16.9),
    "east": ("EPSG:4326", Affine(0.01, 0, 179.6, 0, -0.01, 17.2), 179.8, 16.9),
    "west": ("EPSG:4326", Affine(0.01, 0, -180.4, 0, -0.01, 17.2), 179.8, 16.9),
    "mercator": ("EPSG:3857", Affine(1000, 0, 2e7, 0, -1000, 195e4), 179.8, 16.9),
    "world": ("EPSG:4326", Affine(4.5, 0, 0, 0, -3, 90), 100, 10),
    "pole": ("EPSG:3413", Affine(1e5, 0, -4e6, 0, -1e5, 3e6), 100, 60),
    "oval": ("ESRI:54009", Affine(3e5, 0, -12e6, 0, -2e5, 6e6), 100, 10),
    "disc": ("+proj=geos +h=35785831 +lon_0=140", Affine(14e4, 0, -56e5, 0, -18e4, 54e5), 150, 9),
}


@pytest.mark.parametrize("form", ["split", "from 0 to 360", "split in metres"])
@pytest.mark.parametrize("scene", PAST_180)
def test_a_scene_that_passes_180_degrees_keeps_both_sides(workdir, scene, form):
    crs, transform, west, south = PAST_180[scene]
    longitude, latitude = centres(crs, transform)
    expected = (np.cos(np.radians(longitude.clip(-999, 999))) < np.cos(np.radians(west))) & (
        (latitude > south) & (latitude < 80)
    )
    shapes, system = [shapely.box(west, south, 180, 80), shapely.box(-180, south, -west, 80)], 4326
    if form == "from 0 to 360":
        shapes = [shapely.box(west, south, 360 - west, 80)]
    if form == "split in metres":
        move, system = pyproj.Transformer.from_crs(4326, 3857, always_xy=True).transform, 3857
        shapes = shapely.transform(shapes, lambda points: np.transpose(move(*points.T)))
    mask = layer("m.gpkg", shapes, f"EPSG:{system}")
    assert 0.05 < expected.mean() < 0.6
    assert np.array_equal(kept(write_map("a.tif", BLANK, transform, crs), mask, (37, 50)), expected)


@pytest.mark.parametrize("half_width", [0.5, 40, 165])
def test_a_long_edge_in_degrees_follows_its_parallel(image, half_width):
    _, latitude = centres(UTM, Affine(10, 0, 5e5, 0, -10, 5e6))
    south = latitude[29:31, 40].mean()
    box = shapely.box(15 - half_width, south, 15 + half_width, 90)
    assert np.array_equal(kept(image, layer("m.geojson", [box], "EPSG:4326")), latitude > south)


@pytest.mark.parametrize("scene", ["utm", "mercator", "pole"])
def test_the_whole_world_holds_every_pixel(workdir, scene):
    crs, transform, *_ = PAST_180[scene]
    mask = layer("m.shp", [shapely.box(-180, -90, 180, 90)], "EPSG:4326")
    assert kept(write_map("a.tif", BLANK, transform, crs), mask).all()


def test_a_local_system_on_a_map_of_the_world(workdir):
    transform = Affine(4.5, 0, -180, 0, -3, 90)
    x, y = centres("EPSG:4326", transform, "EPSG:3035")
    mask = layer("m.gpkg", [shapely.box(3e6, 2e6, 6e6, 5e6)], "EPSG:3035")
    expected = (abs(x - 4.5e6) < 1.5e6) & (abs(y - 3.5e6) < 1.5e6)
    assert np.array_equal(kept(write_map("a.tif", BLANK, transform, "EPSG:4326"), mask), expected)


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "geojson"])
@pytest.mark.parametrize("name", ["a!m", "m;b", "m#b", "m.zip"])
def test_a_path_that_looks_like_a_url(image, name, suffix):
    layer(f"m.{suffix}")
    Path(name).mkdir()
    for file in [*filter(Path.is_file, Path().glob("m.*"))]:
        file.rename(f"{name}/{name}{file.suffix}")
    layer(f"m.{suffix}", [shapely.Polygon(RING)])  # which a path that was cut would name
    assert np.array_equal(kept(image, f"{name}/{name}.{suffix}"), IN_FIELD)


@pytest.mark.parametrize("undefined", [-1, 0])
def test_a_geopackages_undefined_system_is_the_images(image, undefined):
    with contextlib.closing(sqlite3.connect(layer("m.gpkg"))) as file, file:
        for table in ("gpkg_contents", "gpkg_geometry_columns"):
            file.execute(f"UPDATE {table} SET srs_id = {undefined}")
    masked = read_image(image, mask="m.gpkg")
    assert np.array_equal(masked.mask, IN_FIELD) and "no coordinate system" in masked.notices[0]


@pytest.mark.parametrize("has_world_file", [False, True])
def test_mssegs_own_polygons_are_a_mask(workdir, has_world_file):
    if has_world_file:
        Path("scene.pgw").write_text("0.1\n0\n0\n-0.1\n5\n20\n")
    found = msseg.segment("scene.png", bandwidths=20)
    found.save("out", "a", ["polygons"])
    collection = json.loads(Path("out/a.polygons.geojson").read_text())
    Path("m.geojson").write_text(json.dumps(collection | {"features": collection["features"][1:2]}))
    assert np.array_equal(kept("scene.png", "m.geojson"), found.labels == 2)


@pytest.mark.parametrize(
    "crs",
    [
        "urn:ogc:def:crs:EPSG::32633",
        "urn:ogc:def:crs,crs:EPSG::32633,crs:EPSG::5773",
        "+proj=utm +zone=33 +datum=WGS84",
        {"type": "EPSG", "properties": {"code": 32633}},
        {"type": "link", "properties": {"href": "epsg/32633/proj4"}},
    ],
)
def test_the_names_of_a_system_in_geojson(image, crs):
    masked = read_image(image, mask=geojson(crs=crs))
    assert np.array_equal(masked.mask, IN_FIELD) and not masked.notices


@pytest.mark.parametrize(
    ("geometry", "added"),
    [
        (polygon(RING), IN_RING),  # it is not closed
        (polygon(RING + RING), IN_RING),
        (polygon([[*RING[0], 7, 8], [*RING[1], 7], *RING[2:]]), IN_RING),
        ({"type": "MultiPolygon", "coordinates": [[RING], [RING]]}, IN_RING),
        ({"type": "LineString", "coordinates": RING}, False),
        (None, False),
    ],
)
def test_a_feature_that_can_be_repaired_is(image, geometry, added):
    assert np.array_equal(kept(image, geojson(geometry)), IN_FIELD | added)


def test_a_polygon_that_crosses_itself_keeps_both_halves(image):
    corners = [(500000, 5e6), (500800, 4999400), (500800, 5e6), (500000, 4999400)]
    y, x = np.indices(BLANK.shape) + 0.5
    expected = abs(y - 30) / 30 < abs(x - 40) / 40
    assert np.array_equal(kept(image, layer("m.gpkg", [shapely.Polygon(corners)])), expected)


@pytest.mark.parametrize(
    "geometry",
    [
        polygon(RING[:2]),
        polygon(*RING),
        polygon([*RING, [np.nan, 1]]),
        {"type": "Polygon", "coordinates": None},
        {"type": "Polygn", "coordinates": [RING]},
        {"type": "Polygon"},
        "POLYGON ((0 0, 1 0, 1 1, 0 0))",
    ],
)
def test_a_feature_that_cannot_be_repaired_is_refused(image, geometry):
    with pytest.raises(msseg.InputError, match=r"m\.geojson: has a feature that is no valid shape"):
        kept(image, geojson(geometry))


def test_geojson_with_a_feature_on_each_line(image):
    mask = layer("m.geojsonl", [FIELD, shapely.Polygon(RING)], driver="GeoJSONSeq")
    assert np.array_equal(kept(image, mask), IN_FIELD | IN_RING)


def test_what_is_not_read_is_called_by_its_name(image):
    for stem in ("whole", "lone", "cut"):
        layer(f"{stem}.shp", [FIELD, shapely.Polygon(RING)])
    os.remove("lone.shx")
    os.truncate("cut.shp", 236)  # after the first polygon
    with zipfile.ZipFile("m.zip", "w") as archive:
        archive.write("whole.shp")
    Path("noted.geojson").write_text("// fields\n{}")
    causes = {
        layer("m.kml", driver="KML"): "is KML; convert",
        layer("m.gml"): "is GML; convert",
        layer("m.fgb"): "is FlatGeobuf; convert",
        "m.zip": "is a ZIP",
        "lone.shp": "lacks lone.shx",
        "whole.shx": "give whole.shp",
        "whole.dbf": "give whole.shp",
        "cut.shp": "cut short",
        "noted.geojson": "line 1 column 1",
        geojson(crs="EPSG:999999"): "'EPSG:999999', which is not known",
    }
    for mask, cause in causes.items():
        with pytest.raises(msseg.InputError, match=f"^the mask {mask}: .*{cause}"):
            kept(image, mask)


@pytest.mark.parametrize("given", ["m.gpkg", "link.gpkg"])
def test_an_edit_in_a_geopackage_that_is_held_open_outdates_the_result(run, spawn, image, given):
    layer("m.gpkg", [FIELD, shapely.Polygon(RING)], layer_options={"SPATIAL_INDEX": "NO"})
    Path("link.gpkg").symlink_to("m.gpkg")
    words = "segment", image, "-b", 20, "--mask", given
    script = """if True:
        import sqlite3
        file = sqlite3.connect("m.gpkg", isolation_level=None)
        while True:
            print(file.execute(input()).fetchall(), flush=True)
    """
    gis = spawn(program=("-c", script), stdin=subprocess.PIPE)

    def execute(statement):
        print(statement, file=gis.stdin, flush=True)
        assert gis.stdout.readline()

    execute("PRAGMA journal_mode = WAL")
    execute("SELECT fid FROM m")
    assert run(*words).exit_code == 0
    assert "already done" in run(*words).stdout
    execute("DELETE FROM m WHERE fid = 2")
    assert "already done" not in run(*words).stdout
    assert np.array_equal(msseg.load("msseg-out/a.json").labels > 0, IN_FIELD)
    assert "already done" in run(*words).stdout


def test_neither_a_link_nor_a_grid_is_fetched(spawn):
    # In a process of its own, since rasterio would keep a thread of this one from answering.
    server = spawn("0", "--bind", "127.0.0.1", program=("-u", "-m", "http.server"))
    address = f"http://127.0.0.1:{server.stdout.readline().split()[5]}"
    # Britain's best transformation to degrees has a grid, which does not come with PROJ.
    write_map("a.tif", BLANK, Affine(10, 0, 65e4, 0, -10, 3e5), "EPSG:27700")
    layer("degrees.gpkg", [shapely.box(0, 50, 3, 55)], "EPSG:4326")
    geojson(crs={"type": "link", "properties": {"href": f"{address}/a.wkt", "type": "ogcwkt"}})
    online = {"PROJ_NETWORK": "ON", "PROJ_NETWORK_ENDPOINT": address}
    online |= {"PROJ_USER_WRITABLE_DIRECTORY": os.getcwd(), "no_proxy": "127.0.0.1"}
    script = """if True:
        import msseg
        for mask in "degrees.gpkg", "m.geojson":
            print(msseg.segment("a.tif", mask=mask, bandwidths=20).table()["area"].sum())
    """
    output, errors = spawn(program=("-c", script), env=os.environ | online).communicate(timeout=200)
    server.terminate()
    assert "GET" not in server.communicate()[1]
    assert output == f"{BLANK.size}\n" and "links are not followed" in errors


def test_polygons_name_the_extra(image, monkeypatch):
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(msseg.InputError, match=r"msseg\[geo\]"):
        kept(image, geojson())
