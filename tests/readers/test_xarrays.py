"""An xarray's bands, no-data and place, as rioxarray and xarray hand them over."""

import numpy as np
import pytest
import rasterio
import rioxarray
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st
from maps import NORTH_UP, UTM, write_map
from rasterio import Affine
from scenes import read_image, shapes

import msseg

VALUES = shapes(noise=0)[0].astype(np.int16)
VALUES[:10] = -9999
SCALES = 0.1, 0.2, 0.5


@pytest.fixture
def path(workdir):
    with rasterio.open(write_map("a.tif", VALUES, nodata=-9999), "r+") as file:
        file.scales = SCALES
    return "a.tif"


def variables(path):
    with rioxarray.open_rasterio(path, band_as_variable=True) as dataset:
        return dataset.load()


def bands(path):
    with rioxarray.open_rasterio(path) as array:
        return array.load()


def from_zarr(path):
    variables(path).to_zarr("a.zarr", zarr_format=2)
    return xarray.open_zarr("a.zarr", mask_and_scale=False)


@pytest.mark.parametrize(
    "make",
    [
        variables,
        from_zarr,
        lambda path: variables(path).assign(sun=("time", [30, 40]), orbit=7),
    ],
)
def test_a_dataset_is_read_as_its_file_is(path, make):
    dataset = make(path)
    image = read_image(dataset)
    assert np.array_equal(image.mask, VALUES[..., 0] > 0)
    assert np.array_equal(image.samples[10:], VALUES[10:])
    assert tuple(band.scale for band in image.bands) == SCALES
    msseg.segment(dataset, bandwidths=20).save("out", "a")
    with rasterio.open("out/a.labels.tif") as saved:
        assert saved.crs == UTM and saved.transform == NORTH_UP


def test_bands_that_were_made_variables_keep_their_no_data(path):
    assert np.array_equal(read_image(bands(path).to_dataset("band")).mask, VALUES[..., 0] > 0)


@pytest.mark.parametrize("numbers", [[3, 1, 2], [2], 3])
def test_selected_bands_keep_their_own_scales(path, numbers):
    image = read_image(bands(path).sel(band=numbers))
    assert [band.scale for band in image.bands] == [SCALES[n - 1] for n in np.ravel(numbers)]


def test_a_variable_that_left_its_system_behind_gets_a_notice(path):
    assert any("decode_coords" in line for line in read_image(from_zarr(path)["band_1"]).notices)


def test_a_dataset_that_is_not_one_image_is_refused(path):
    coarse = ("lat", "lon"), VALUES[::2, ::2, 0]
    for cause, dataset in {
        "different grids": variables(path).assign(coarse=coarse),
        "dimensions x and y": xarray.Dataset({"a": (("p", "q"), VALUES[..., 0])}),
    }.items():
        with pytest.raises(msseg.InputError, match=cause):
            msseg.segment(dataset)


@settings(max_examples=12)
@given(
    angle=st.sampled_from([0, 20, -75]),
    corner=st.tuples(st.integers(10, 40), st.integers(10, 40)),
    steps=st.tuples(*[st.sampled_from([1, 2, -1, -3])] * 2),
    read=st.sampled_from([bands, variables]),
)
def test_a_cut_of_a_rotated_map_stays_in_place(tmp_path_factory, angle, corner, steps, read):
    whole = NORTH_UP * Affine.rotation(angle)
    array = read(write_map(tmp_path_factory.mktemp("maps") / "a.tif", VALUES, whole))
    cut = array.isel(x=slice(corner[0], None, steps[0]), y=slice(corner[1], None, steps[1]))
    found = Affine(*read_image(cut).georeference.transform)
    for pixel in np.array([(0, 0), (3, 0), (0, 2)]):
        there = whole * tuple(corner + pixel * steps + 0.5)
        assert found * tuple(pixel + 0.5) == pytest.approx(there, abs=1e-4)
