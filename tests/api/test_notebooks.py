"""What a notebook's user holds, and gets back."""

import base64
import csv
import io
import re

import numpy as np
import pytest
import rasterio
import rioxarray
import xarray
from PIL import Image
from scenes import shapes

import msseg

IMAGE = shapes()[0]
PLACE = rasterio.Affine(10, 0, 4e5, 0, -20, 5e6)


@pytest.fixture
def scene(workdir):
    bands = np.moveaxis(IMAGE, 2, 0).astype(np.int16)
    bands[:, :4] = -9999
    notes = {"crs": "EPSG:32631", "transform": PLACE, "nodata": -9999, "dtype": "int16"}
    with rasterio.open("a.tif", "w", "GTiff", 96, 64, 3, **notes) as file:
        file.write(bands)
        file.descriptions = "nir", "swir", "pan"
    return "a.tif"


@pytest.mark.parametrize("axis", [0, 1, -1, -3])
def test_channel_axis_says_where_the_bands_are(axis):
    found = msseg.segment(moved := np.moveaxis(IMAGE, 2, axis), channel_axis=axis, regions=4)
    assert np.array_equal(found.labels, msseg.segment(IMAGE, regions=4).labels)
    assert np.array_equal(found.labels, msseg.segment(moved, **found.settings).labels)


def test_a_wrong_channel_axis_is_refused(workdir):
    for image, axis in [(IMAGE, 3), (IMAGE[..., 0], 0), ("scene.png", 0), (IMAGE, "c")]:
        with pytest.raises(msseg.MssegError, match="channel_axis"):
            msseg.segment(image, channel_axis=axis)


@pytest.mark.parametrize("masked", [False, True])
def test_an_xarray_and_a_dataset_give_what_their_file_does(scene, masked):
    expected = msseg.segment(scene, regions=4)
    with rioxarray.open_rasterio(scene, masked=masked) as array, rasterio.open(scene) as dataset:
        for image in (array, array.transpose("x", "band", "y"), dataset):
            found = msseg.segment(image, regions=4)
            assert np.array_equal(found.labels, expected.labels)
            for name in ("mean_swir", "area_m2"):
                assert found.table()[name] == pytest.approx(expected.table()[name])
    assert not expected.labels[:4].any()


@pytest.mark.parametrize("part", [np.s_[:], np.s_[1:, 10:50, 30::2], np.s_[2, ::-1]])
def test_labels_lie_where_a_part_of_an_xarray_does(scene, part):
    with rioxarray.open_rasterio(scene) as array:
        found = msseg.segment(own := array[part], regions=3)
    found.save("out", "a")
    with rasterio.open("out/a.labels.tif") as saved:
        assert saved.crs == "EPSG:32631"
        assert saved.xy(7, 5) == pytest.approx((float(own.x[5]), float(own.y[7])))
    last = np.reshape(own.values, (-1, *found.labels.shape))[-1]
    assert found.table()["mean_pan"][0] == pytest.approx(last[found.labels == 1].mean())


def test_an_xarrays_own_axes_and_variables_are_used():
    time_lapse = xarray.DataArray([IMAGE[..., 0], IMAGE[..., 1]], dims=("time", "y", "x"))
    both = xarray.Dataset({"ndvi": time_lapse, "heat": 255 - time_lapse}).transpose(
        "y", "x", "time"
    )
    assert "2 frames" in msseg.segment(both, regions=4).notices[0]
    found = msseg.segment(both, along="t", bands="ndvi", mean_size=3000)
    first = (255 - IMAGE[..., 0])[found.labels[0] == 1]
    assert found.table()["mean_heat"][0] == pytest.approx(first.mean())


def test_open_files_are_read(workdir):
    expected, content = msseg.segment(IMAGE, regions=4).labels, (workdir / "scene.png").read_bytes()
    with open("scene.png", "rb") as file:
        for image in (file, io.BytesIO(content), io.BufferedReader(io.BytesIO(content))):
            assert np.array_equal(msseg.segment(image, regions=4).labels, expected)
    with open("scene.png") as text, pytest.raises(msseg.InputError, match="'rb'"):
        msseg.segment(text)


@pytest.mark.parametrize("options", [{}, {"regions": 4}, {"objects": "auto", "grow": 2}])
def test_table_and_overview_are_those_that_are_saved(scene, options):
    found = msseg.segment(scene, **options)
    path = found.save("out", "a", save=["table"])
    with open("out/a.table.csv", newline="") as file:
        saved = {
            name: np.array(cells, float) for name, *cells in zip(*csv.reader(file), strict=True)
        }
    for table in (found.table(), msseg.load(path).table()):
        assert [*table] == [*saved]
        assert table["label"].dtype.kind == "i"
        for name, column in saved.items():
            assert table[name] == pytest.approx(column, rel=1e-5, nan_ok=True)
    assert np.array_equal(found.overview(), Image.open("out/a.overview.png"))


def test_a_result_shows_itself_with_its_notices_as_text():
    found = msseg.segment(IMAGE, regions=4, mask=np.ones(IMAGE.shape[:2]))
    page = found._repr_html_()
    assert found.notices[0] in page
    image = base64.b64decode(re.search(r'base64,([^"]+)', page)[1])
    assert np.array_equal(Image.open(io.BytesIO(image)), found.overview())
    assert "<msseg" not in page


def test_channel_axis_names_an_xarrays_bands():
    image = shapes()[0]
    array = xarray.DataArray(image.transpose(2, 0, 1), dims=("stain", "y", "x"))
    found = msseg.segment(array, channel_axis=0, bandwidths=20)
    assert np.array_equal(found.labels, msseg.segment(image, bandwidths=20).labels)
