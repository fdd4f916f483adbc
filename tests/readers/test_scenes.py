"""Scenes as they are delivered: several resolutions, polygons for a mask, sizes in hectares."""

import json
from pathlib import Path

import numpy as np
import pyogrio
import pytest
import rasterio
import shapely
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from rasterio import Affine, warp
from scenes import sample
from tiling import scene, small_tiles

import msseg
from msseg.image.windows import Window
from msseg.readers.source import Source

FINE = scene()[:240, :300]
UTM, CORNER = "EPSG:32633", (5e5, 5e6)


def write(path, values, side=10, corner=CORNER, crs=UTM, **profile):
    bands = np.moveaxis(np.atleast_3d(values), 2, 0)
    transform = Affine(side, 0, corner[0], 0, -side, corner[1])
    form = "GTiff", *bands.shape[::-1], crs, transform, bands.dtype
    with rasterio.open(
        path, "w", *form, tiled=True, blockxsize=32, blockysize=32, **profile
    ) as file:
        file.write(bands)
    return str(path)


def reduced(values, factor):
    height, width, bands = values.shape
    blocks = values.reshape(height // factor, factor, width // factor, factor, bands)
    return blocks.mean(axis=(1, 3)).astype(values.dtype)


def segmented(image, tiled, **options):
    if not tiled:
        return msseg.segment(image, **options)
    with small_tiles(160):
        return msseg.load(msseg.segment_file(image, "out", "a", "csv", **options))


def on_grid(labels, cells):
    """Return how much likelier than chance a border is between two of the cells."""
    borders, steps = (
        np.concatenate([(np.diff(each, axis=axis) != 0).ravel() for axis in (0, 1)])
        for each in (labels, cells)
    )
    return steps[borders].mean() / steps.mean()


@pytest.mark.parametrize("tiled", [False, True])
def test_a_stack_of_three_resolutions_is_put_on_the_finest(workdir, tiled):
    coarse, middling = reduced(FINE[..., :1], 6), reduced(FINE[..., 1:2], 2)
    middling[:5] = 0
    paths = (
        write("B1.tif", coarse, 60),
        write("B2.tif", FINE[..., 2]),
        write("B5.tif", middling, 20, nodata=0),
    )
    found = segmented(list(paths), tiled, mean_size="2ha")
    assert np.flatnonzero(found.labels[:, 0] == 0).tolist() == [*range(10)]
    assert found.clusters == pytest.approx(230 * 300 / 200, rel=0.03)
    rows, columns = np.indices(found.labels.shape)
    assert on_grid(found.labels[10:], (rows // 6 * 99 + columns // 6)[10:]) < 1.15
    assert any("coarser bands (1,3)" in line for line in found.notices)
    table = found.table()
    sums = np.bincount(found.labels.ravel(), coarse[rows // 6, columns // 6, 0].ravel())
    assert table["mean_B1"] * table["area"] == pytest.approx(sums[1:])
    assert table["area_m2"] == pytest.approx(100 * table["area"])


@settings(max_examples=15)
@given(side=st.sampled_from([15, 20, 25, 60]), shift=st.integers(-4, 4), top=st.integers(0, 200))
def test_resampling_is_gdals_nearest_in_any_window(tmp_path_factory, side, shift, top):
    folder, corner = tmp_path_factory.mktemp("bands"), np.add(CORNER, shift + 0.3)
    values = FINE[: 2400 // side, : 3000 // side, 0]
    paths = [write(folder / "a.tif", values, side, corner), write(folder / "b.tif", FINE[..., 0])]
    with rasterio.open(paths[0]) as coarse, rasterio.open(paths[1]) as fine:
        expected = np.zeros(fine.shape, values.dtype)
        place = {"dst_transform": fine.transform, "dst_crs": fine.crs}
        warp.reproject(rasterio.band(coarse, 1), expected, **place)
    assert np.array_equal(Source(paths).read().samples[..., 0], expected)
    window = Window.of(expected.shape, np.s_[top : top + 37, 101:290])
    assert np.array_equal(Source(paths).read_part(window).layers.samples[..., 0], expected[window])


def test_bands_of_other_ground_or_of_none_are_refused(workdir):
    tifffile.imwrite("plain.tif", FINE[::2, ::2, 0])
    others = {
        "different ground": write("part.tif", FINE[::2, :200:2, 0], 20),
        "cover different": write("zone.tif", FINE[::2, ::2, 0], 20, crs="EPSG:32634"),
        "not both on a map": "plain.tif",
    }
    for cause, other in others.items():
        with pytest.raises(msseg.InputError, match=f"{other}: .*{cause}"):
            msseg.segment([write("a.tif", FINE[..., 0]), other])


@pytest.mark.parametrize(("size", "turn"), [(6, 0), (3, 0), (5.6, 3), (6.3, 12)])
@pytest.mark.parametrize("options", [{"mean_size": 200}, {"mean_size": 200, "bands": "4,5,6"}])
def test_an_enlarged_bands_grid_stays_out_of_the_borders(size, turn, options):
    y, x = np.indices(FINE.shape[:2])
    turned = (x + 1j * y) * np.exp(1j * np.radians(turn)) / size + 99 + 99j
    cells = np.unique(np.floor(turned.real) * 999 + np.floor(turned.imag), return_inverse=True)[1]
    means = [np.bincount(cells.ravel(), FINE[..., k].ravel()) for k in range(3)]
    coarse = (means / np.bincount(cells.ravel())).T[cells.reshape(y.shape)]
    labels = msseg.segment(np.dstack([FINE, coarse]), **options).labels
    assert on_grid(labels, cells.reshape(y.shape)) < 1.15


def test_dim_flat_and_drawn_bands_are_not_taken_for_coarse():
    grey = sample("coffee")[..., 1]
    ramp = np.indices(grey.shape)[1] // 5
    bands = np.dstack([grey, grey // 16, grey > 128, ramp, 0 * grey, grey // 4]).astype(np.uint8)
    assert not any("coarser" in line for line in msseg.segment(bands, mean_size=2000).notices)


@pytest.mark.parametrize("tiled", [False, True])
def test_a_coarser_mask_of_the_same_ground_is_enlarged(workdir, tiled):
    clear = np.random.default_rng(0).random((12, 15)) < 0.8
    mask = write("clear.tif", clear.astype(np.uint8), 200)
    found = segmented(write("a.tif", FINE), tiled, mean_size=400, mask=mask)
    assert np.array_equal(found.labels > 0, clear.repeat(20, 0).repeat(20, 1))


# In pixels: one with a hole, and one that leaves the image.
AREAS = (
    shapely.Point(90.2, 100.4).buffer(70) - shapely.box(60, 80, 100, 120),
    shapely.Polygon([(200.3, 30), (340, 90.7), (210, 280)]),
)
INSIDE = shapely.contains_xy(shapely.union_all(AREAS), *np.indices((240, 300))[::-1] + 0.5)


def write_polygons(path, crs, shapes=AREAS, **more):
    def move(places):
        x, y = CORNER[0] + 10 * places[:, 0], CORNER[1] - 10 * places[:, 1]
        return np.transpose(warp.transform(UTM, crs, x, y))

    shapes = shapely.to_wkb(shapely.transform(shapely.segmentize(shapes, 1), move))  # edges bend
    pyogrio.raw.write(path, shapes, [], [], geometry_type="Unknown", crs=crs, **more)
    return path


@pytest.mark.parametrize("tiled", [False, True])
@pytest.mark.parametrize(
    ("name", "crs"), [("a b.gpkg", "EPSG:3857"), ("a.geojson", "EPSG:4326"), ("a.shp", UTM)]
)
def test_polygons_in_any_system_keep_the_pixels_whose_centres_they_hold(workdir, name, crs, tiled):
    found = segmented(write("a.tif", FINE), tiled, mean_size=400, mask=write_polygons(name, crs))
    assert np.array_equal(found.labels > 0, INSIDE)
    assert not found.notices


def test_polygons_of_an_image_with_no_place_are_in_pixels_also_in_a_stack(workdir):
    Path("a.json").write_text(shapely.to_geojson(shapely.MultiPolygon(AREAS)))
    found = msseg.segment([FINE[..., 0]] * 2, along="z", mean_size=4000, mask="a.json")
    assert np.array_equal(found.labels > 0, [INSIDE, INSIDE])
    assert any("taken for pixels" in line for line in found.notices)


def test_polygons_that_cannot_serve_are_refused(workdir):
    Path("cut.geojson").write_text('{"type": "Feat')
    masks = {
        write_polygons("far.gpkg", "EPSG:4326", [shapely.box(900, 0, 999, 99)]): "no polygon",
        write_polygons("dots.gpkg", UTM, [shapely.Point(9, 9)]): "no polygon",
        "cut.geojson": "damaged",
    }
    for mask, cause in masks.items():
        with pytest.raises(msseg.InputError, match=f"the mask {mask}: .*{cause}"):
            msseg.segment(write("a.tif", FINE), mask=mask)


def test_a_shapefiles_new_system_outdates_the_result(run):
    words = (
        "segment",
        write("a.tif", FINE),
        "--mean-size",
        400,
        "--mask",
        write_polygons("m.shp", UTM),
    )
    assert run(*words).exit_code == 0
    Path("m.prj").unlink()
    assert "its mask names no coordinate system" in run(*words).stderr


@pytest.mark.parametrize(
    ("size", "pixels"), [("2ha", 200), ("0.05 km²", 500), ("12000m^2", 120), ("2 acres", 80.9371)]
)
def test_a_size_with_a_unit_is_that_many_pixels(workdir, size, pixels):
    found = msseg.segment(write("a.tif", FINE), mean_size=size, min_size="1010m2")
    assert found.settings["mean_size"] == pytest.approx(pixels)
    assert np.bincount(found.labels.ravel())[1:].min() >= found.settings["min_size"] == 11


def test_a_size_is_on_the_ground_and_each_images_own(run):
    paths = (
        write("a.tif", FINE),
        write("b.tif", FINE, 10, (0, 8399738), "EPSG:3857"),
    )  # at 60° north
    run("segment", *paths, "--together", "--mean-size", "2ha", "--save", "gpkg", "-j", 1)
    sizes = [
        json.loads(Path(f"msseg-out/{name}.json").read_text())["settings"]["mean_size"]
        for name in "ab"
    ]
    assert sizes == pytest.approx([200, 800], rel=0.01)
    assert "solidity" in pyogrio.read_info("msseg-out/b.polygons.gpkg")["fields"]


def test_a_volume_takes_a_volume():
    options = {"along": "z", "pixel_size": "0.5,0.5,2um"}
    assert msseg.segment([FINE[:60, :, 0]] * 2, mean_size="200um3", **options).clusters == 90


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"mean_size": "2ha"}, "--pixel-size"),
        ({"mean_size": "3um"}, "such as 2ha"),
        ({"min_size": "3um3"}, "an area"),
        ({"mean_size": "3um2", "along": "z"}, "a volume"),
        ({"mean_size": "3um2", "along": "t"}, "all frames"),
        ({"mean_size": "3um2", "pixel_size": "2um"}, "0.75 of"),
        ({"mean_size": 9, "min_size": "40um2", "pixel_size": "2um"}, "larger than"),
    ],
)
def test_a_size_that_cannot_be_used_is_refused(options, cause):
    with pytest.raises(msseg.OptionError, match=cause):
        msseg.segment(FINE, **options)


def test_of_several_layers_the_first_with_polygons_is_the_mask(workdir):
    write_polygons("a.gpkg", UTM, layer="fields")
    write_polygons("a.gpkg", UTM, [shapely.box(0, 0, 300, 240)], layer="all")
    found = msseg.segment(write("a.tif", FINE), mean_size=400, mask="a.gpkg")
    assert np.array_equal(found.labels > 0, INSIDE) and "'fields'" in found.notices[0]
