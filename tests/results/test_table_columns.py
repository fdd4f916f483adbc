"""Every column of the table, against scikit-image, rasterio and formulas."""

import csv
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from rasterio import Affine, warp
from scenes import discs
from skimage import measure
from skimage.segmentation import find_boundaries
from tiling import scene, small_tiles

import msseg
from msseg.image.bands import COLOURS, Band
from msseg.labels import shapes
from msseg.results.tables import band_names

# A coordinate system, a corner at about 60° north, and its unit with about a metre in it.
MAPS = {
    "EPSG:32633": ((5e5, 6.65e6), "m", 1),
    "EPSG:3857": ((1.6e6, 8.4e6), "m", 2),
    "EPSG:4326": ((15, 60), "deg", 1e-5),
    "EPSG:3413": ((1e6, -3e6), "m", 1),
    "ESRI:54009": ((9e6, 6.8e6), "m", 1),
    "EPSG:2263": ((1e6, 2e5), "us_ft", 3),
}
pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")  # affine's, of *
LENGTHS = "perimeter", "equivalent_diameter", "axis_major_length", "axis_minor_length"


def read_table(path):
    with open(path, newline="") as file:
        rows = list(csv.DictReader(file))
    return {name: np.array([float(row[name]) for row in rows]) for name in rows[0]}


def table_of(source, **options):
    with tempfile.TemporaryDirectory() as out:
        result = msseg.segment(source, **options)
        return result, read_table(result.save(out, "a", "table").with_name("a.table.csv"))


def write(path, samples, crs="EPSG:32633", transform=None, scales=None, **profile):
    count, height, width = samples.shape
    transform = transform or Affine(10, 0, 5e5, 0, -10, 5e6)
    form = "GTiff", width, height, count, crs, transform, samples.dtype
    with rasterio.open(path, "w", *form, **profile) as file:
        file.write(samples)
        if scales:
            file.scales, file.offsets = scales
    return path


def spots(seed, bands=3):
    inside = discs([(20, 22), (24, 70), (62, 40), (66, 88), (78, 10)], 9, (84, 110)) > 0
    noise = np.random.default_rng(seed).normal(0, 25, (bands, *inside.shape))
    return (np.arange(1, bands + 1)[:, None, None] * (500 + 1500 * inside) + noise).astype("u2")


def on_ground(crs, transform, columns, rows):
    """Return places in metres, on an equal-area map whose centre is the first of them."""
    x, y = transform * (np.ravel(columns), np.ravel(rows))
    (east,), (north,) = warp.transform(crs, "EPSG:4326", x[:1], y[:1])
    local = f"+proj=laea +lon_0={east} +lat_0={north} +datum=WGS84"
    return np.array(warp.transform(crs, local, x, y))


@settings(max_examples=30)
@given(
    seed=st.integers(0, 99),
    crs=st.sampled_from(list(MAPS)),
    sides=st.tuples(*[st.sampled_from([5, 8, 10])] * 2),
    turn=st.sampled_from([0, 25]),
    order=st.permutations([1, 2, 3]),
    masked=st.booleans(),
)
def test_every_column(seed, crs, sides, turn, order, masked):
    corner, unit, metre = MAPS[crs]
    transform = Affine.translation(*corner) * Affine.rotation(turn)
    transform *= Affine.scale(sides[0] * metre, -sides[1] * metre)
    samples = np.concatenate([spots(seed), spots(seed + 1, 1)])
    samples[3, ::3] = 65535
    mask = np.indices(samples.shape[1:])[1] != 72 if masked else None
    with tempfile.TemporaryDirectory() as folder:
        scales = [1, 1, 1, 0.5], [0, 0, 0, -7]
        path = write(Path(folder, "a.tif"), samples, crs, transform, scales, nodata=65535)
        result, table = table_of(path, objects="bright", bandwidths=6, bands=order, mask=mask)
        with rasterio.open(path) as file:
            bands = file.read(masked=True)

    regions = measure.regionprops(result.labels)
    assert len(regions) == len(table["label"]) >= 4
    beside_mask = find_boundaries(mask) if masked else np.zeros(samples.shape[1:], bool)
    for row, region in enumerate(regions):
        inside, (y, x), (top, left, bottom, right) = (
            result.labels == region.label,
            region.centroid,
            region.bbox,
        )
        exact = {
            name: region[name]
            for name in ("label", "area", "solidity", "extent", *LENGTHS[::2], LENGTHS[3])
        }
        exact |= {"equivalent_diameter": region.equivalent_diameter_area}
        exact |= {"x_min": left, "y_min": top, "x_max": right - 1, "y_max": bottom - 1}
        exact |= {"centroid_x": x, "centroid_y": y, "bandwidth_x": 6, "bandwidth_y": 6}
        exact |= dict(
            zip(
                (f"centroid_{axis}_{unit}" for axis in "xy"),
                transform * (x + 0.5, y + 0.5),
                strict=True,
            )
        )
        exact |= {"touches_edge": int(bottom == 84), "touches_mask": int(beside_mask[inside].any())}
        named = {f"c{k + 1}": bands[k] for k in range(4)} | {"c4_scaled": bands[3] * 0.5 - 7}
        for name, band in named.items():
            exact |= {f"mean_{name}": band[inside].mean(), f"std_{name}": band[inside].std()}

        steps = on_ground(
            crs, transform, x + 0.5 + np.array([0, 1, 0]), y + 0.5 + np.array([0, 0, 1])
        )[:, 1:]
        places = steps @ region.coords.T[::-1]
        variances, axes = np.linalg.eigh(np.cov(places, bias=True))
        area = region.area * abs(np.linalg.det(steps))
        near = {"area_m2": area, "equivalent_diameter_m": np.sqrt(4 * area / np.pi)}
        near |= dict(
            zip(("axis_minor_length_m", "axis_major_length_m"), 4 * variances**0.5, strict=True)
        )
        near |= {"circularity": 4 * np.pi * area / table["perimeter_m"][row] ** 2}
        if unit == "us_ft":
            near |= {f"{name}_us_ft": table[f"{name}_m"][row] * 3937 / 1200 for name in LENGTHS}
            near |= {"area_us_ft2": area * (3937 / 1200) ** 2}
        if unit == "deg":
            flat = measure.regionprops(inside.astype(int), spacing=np.array(sides[::-1]) * metre)[0]
            near |= {f"{name}_deg": flat[name] for name in LENGTHS[2:]} | {"area_deg2": flat.area}
            near |= {"equivalent_diameter_deg": flat.equivalent_diameter_area}
        for expected, tolerance in ((exact, 1e-6), (near, 3e-3)):
            assert {name: table[name][row] for name in expected} == pytest.approx(
                expected, tolerance
            )
        assert 1 - table["eccentricity"][row] ** 2 == pytest.approx(
            variances[0] / variances[1], 0.01
        )
        if table["eccentricity"][row] > 0.5:
            down = abs(axes[:, 1] @ steps[:, 1]) / np.linalg.norm(steps[:, 1])
            assert np.cos(table["orientation"][row]) == pytest.approx(down, abs=0.02)
        # The rim's chain of pixel centres is a little shorter than the line between the pixels.
        outline = measure.find_contours(np.pad(inside, 1))[0]
        length = np.linalg.norm(steps @ np.diff(outline, axis=0).T[::-1], axis=0).sum()
        assert 0.85 < table["perimeter_m"][row] / length < 1
    others = {"eccentricity", "orientation", "perimeter_m", "perimeter_deg", "score"}
    assert table.keys() - exact.keys() - near.keys() <= others


@pytest.mark.parametrize(
    "options", [{"regions": 12}, {"mean_size": 300}, {"mean_size": 3000, "along": "t"}]
)
def test_regions_and_segments_have_shapes_also_in_tiles_and_strips(options, tmp_path, monkeypatch):
    monkeypatch.setattr(shapes, "_CANVAS", 900)
    image = scene()[:130, :150, 0]
    np.save(tmp_path / "a.npy", [image, image[::-1]] if "along" in options else image)
    with small_tiles():
        result = msseg.load(msseg.segment_file(tmp_path / "a.npy", tmp_path, "b", "csv", **options))
    table, planes = result.table(), result.labels.reshape(-1, 130, 150)
    regions = [region for plane in planes for region in measure.regionprops(plane)]
    regions.sort(key=lambda region: region.label)
    for name in ("perimeter", "axis_major_length", "eccentricity", "solidity", "extent"):
        assert table[name] == pytest.approx([region[name] for region in regions], abs=1e-6)
    assert [*table].index("perimeter") > max(k for k, name in enumerate(table) if "mean" in name)


@pytest.mark.parametrize("has_gdal", [True, False])
def test_the_areas_of_a_whole_globe_add_up_also_in_tiles(has_gdal, tmp_path, monkeypatch):
    samples = np.random.default_rng(0).integers(999, size=(3, 90, 180), dtype="u2")
    path = write(tmp_path / "a.tif", samples, "EPSG:4326", Affine(2, 0, -180, 0, -2, 90))
    if not has_gdal:
        monkeypatch.setitem(sys.modules, "rasterio", None)
    with small_tiles():
        msseg.segment_file(path, tmp_path, "tiled", "table", mean_size=900)
    for table in (table_of(path, mean_size=900)[1], read_table(tmp_path / "tiled.table.csv")):
        assert table["area_m2"].sum() == pytest.approx(510.0656e12, rel=1e-3)


def test_without_gdal_an_unknown_map_has_no_sizes_on_the_ground(tmp_path, monkeypatch):
    path = write(tmp_path / "a.tif", spots(0), "EPSG:3395", Affine(10, 0, 0, 0, -10, 8.4e6))
    monkeypatch.setitem(sys.modules, "rasterio", None)
    result, table = table_of(path, mean_size=900)
    assert "has no sizes on the ground" in result.notices[-1] and "[geo]" in result.notices[-1]
    assert "area_m2" not in table


def test_an_equal_area_globe_keeps_its_areas_to_its_rim(tmp_path):
    y, x = np.indices((90, 180)) + 0.5
    inside = np.hypot(x / 90 - 1, y / 45 - 1) < 0.99
    transform = Affine(2e5, 0, -18e6, 0, -2e5, 9e6)
    path = write(
        tmp_path / "a.tif", spots(0, 1)[:, :1, :1] + (x + y).astype("u2"), "ESRI:54009", transform
    )
    table = table_of(path, mean_size=900, mask=inside)[1]
    assert table["area_m2"] == pytest.approx(table["area"] * 4e10, rel=0.01)


def test_mars_is_not_measured_as_the_earth(tmp_path):
    mars, transform = "+proj=longlat +R=3396190", Affine(0.01, 0, 0, 0, -0.01, 9)
    result, table = table_of(write(tmp_path / "a.tif", spots(0), mars, transform), mean_size=900)
    assert "area_m2" not in table and "cannot place on the Earth" in result.notices[-1]


def test_imagejs_calibration_gives_further_columns(tmp_path):
    notes = {"cf": 0, "c0": -32768, "c1": 1}
    tifffile.imwrite(tmp_path / "a.tif", spots(0, 1)[0], imagej=True, metadata=notes)
    result, table = table_of(tmp_path / "a.tif", mean_size=900)
    assert table["mean_c1_scaled"] == pytest.approx(table["mean_c1"] - 32768)
    assert "a scale or an offset" in result.notices[0]


def test_each_file_of_a_stack_has_its_own_no_data(tmp_path):
    samples = spots(0)
    samples[1:, ::2], samples[1:, 1::4] = 0, 65535
    paths = [
        write(tmp_path / f"b{k}.tif", samples[k : k + 1], nodata=n)
        for k, n in enumerate([1, 0, 65535])
    ]
    result, table = table_of(paths, bands="1", mean_size=900)
    for k, no_data in ((1, 0), (2, 65535)):
        kept = (result.labels == 1) & (samples[k] != no_data)
        assert table[f"mean_b{k}"][0] == pytest.approx(samples[k][kept].mean())


def test_only_true_colours_are_r_g_and_b(tmp_path):
    plain = table_of(write(tmp_path / "a.tif", spots(0)), regions=3)[1]
    assert [name for name in plain if name.startswith("mean_")] == ["mean_c1", "mean_c2", "mean_c3"]
    bandwidths = [name.removeprefix("bandwidth_") for name in plain if "bandwidth" in name]
    assert bandwidths == ["x", "y", "c1", "c2", "c3"]
    red = np.zeros((3, 20, 20), "u1") + np.uint8([[[200]], [[0]], [[9]]])
    colour = table_of(write(tmp_path / "b.tif", red, nodata=0), bands="3,2,1", bandwidths=20)[1]
    assert [colour[f"mean_{c}"][0] for c in "rgb"] == [200, 0, 9]


@pytest.mark.parametrize(
    ("bands", "chosen", "names"),
    [
        (COLOURS, [0, 1, 2], ["r", "g", "b"]),
        (COLOURS[::-1], [0], ["b", "g", "r"]),
        ([*COLOURS, Band("nir")], [3, 0, 1], ["c1", "c2", "c3", "c4 nir"]),
        ([*COLOURS, Band("nir")], [0, 1, 2], ["r c1", "g c2", "b c3", "c4 nir"]),
        ([*COLOURS, *COLOURS], [3, 4, 5], ["c1", "c2", "c3", "r c4", "g c5", "b c6"]),
        ([Band("g"), Band("r"), Band("i")], [0, 1, 2], ["c1 g", "c2 r", "c3 i"]),
        ([Band("r", "red"), Band("r")], [0, 1], ["c1 r", "c2 r_c2"]),
        ([Band("c2"), Band("c2")], [0, 1], ["c1 c2_c1", "c2"]),
        ([Band("DAPI"), Band("DAPI")], [0], ["c1 DAPI", "c2 DAPI_c2"]),
    ],
)
def test_the_names_of_bands(bands, chosen, names):
    assert band_names(bands, chosen) == [text.split() for text in names]


@pytest.mark.parametrize(("bands", "red"), [("1,2,3", "c1"), ("3,2,1", "c3"), (None, None)])
def test_three_plain_bands_are_colours_only_in_an_order_that_was_given(tmp_path, bands, red):
    samples = np.ones((3, 8, 8), np.uint16) * np.uint16([[[100]], [[200]], [[300]]])
    tifffile.imwrite(tmp_path / "a.tif", samples, photometric="minisblack", planarconfig="separate")
    table = msseg.segment(tmp_path / "a.tif", bands=bands, bandwidths=20).table()
    assert [table[f"mean_c{k}"][0] for k in (1, 2, 3)] == [100, 200, 300]
    assert table.get("mean_r", [None])[0] == table.get(f"mean_{red}", [None])[0]


def test_objects_at_a_mask_are_flagged_across_seams(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.pad(spots(0, 1)[0], [(0, 20), (0, 0)], "edge"))
    mask = np.indices((104, 110))[1] >= 64
    with small_tiles():
        path = msseg.segment_file(
            tmp_path / "a.tif", tmp_path / "out", save="table", objects="bright", mask=mask
        )
    assert read_table(path.with_name("a.table.csv"))["touches_mask"].tolist() == [1, 0]


@pytest.mark.parametrize(
    ("given", "saved", "area"),
    [("0.5 µm", "0.5um", 0.25), ("0.2,0.4,1um", "0.2,0.4,1um", 0.08), ("500nm,2um", "0.5,2um", 1)],
)
def test_a_pixel_size_overrules_the_files(given, saved, area, tmp_path):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, spots(0, 1)[0], imagej=True, resolution=(7, 7), metadata={"unit": "mm"})
    result, table = table_of(path, mean_size=900, pixel_size=given)
    assert table["area_um2"] == pytest.approx(table["area"] * area)
    assert result.settings["pixel_size"] == saved
    assert msseg.load(result.save(tmp_path, "b")).settings == result.settings


@pytest.mark.parametrize("size", ["0.5", "um", "0um", "1,2,3,4um", "1,,2um", "3 parsec", "-1um", 2])
def test_a_wrong_pixel_size_is_refused(size):
    with pytest.raises(msseg.OptionError, match="with its unit"):
        msseg.segment(np.eye(4), pixel_size=size)


def test_a_pixel_size_is_refused_on_a_map(run):
    done = run("segment", write("map.tif", spots(0)), "--pixel-size", "2m")
    assert done.exit_code == 2 and "map.tif: is georeferenced" in done.stderr
