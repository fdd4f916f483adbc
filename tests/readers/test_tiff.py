"""TIFF's layouts, colours, masks and georeferencing."""

import pickle

import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image
from rasterio.control import GroundControlPoint
from scenes import read_image

from msseg.errors import InputError
from msseg.readers.label_images import read_labels

RGB = np.random.default_rng(0).integers(1, 256, (20, 36, 3), dtype=np.uint8)
SMOOTH = np.dstack([*np.mgrid[40:88, 100:164], np.full((48, 64), 200)]).astype(np.uint8)
STACK = np.random.default_rng(1).integers(0, 65536, (2, 3, 5, 20, 36), dtype=np.uint16)
SIX = np.dstack([RGB, ~RGB])
USED = np.ones((20, 36), bool)
USED[2:5, 3:9] = False
NORTH_UP = rasterio.Affine(10, 0, 500_000, 0, -20, 4_000_000)


@pytest.fixture
def path(tmp_path, capfd):
    yield tmp_path / "image.tif"
    assert capfd.readouterr() == ("", "")


def same(actual, expected):
    np.testing.assert_array_equal(actual, expected, strict=True)


def write_with_gdal(path, array, mask=None, tags=None, **options):
    height, width, count = array.shape
    options = {"crs": "EPSG:32633", "transform": NORTH_UP, "dtype": array.dtype, **options}
    with rasterio.open(path, "w", "GTiff", width, height, count, **options) as file:
        file.update_tags(**tags or {})
        file.write(np.moveaxis(array, 2, 0))
        if mask is not None:
            file.write_mask(mask)
            file.build_overviews([2])


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("dtype", ["u1", "u2", "u4", "u8", "i2", "i4", "f2", "f4", "f8"])
def test_sample_types(path, dtype, order):
    tifffile.imwrite(path, RGB.astype(dtype), photometric="rgb", byteorder=order)
    image = read_image(path)
    same(image.samples, RGB.astype(dtype))
    same(image.levels(), RGB.astype(np.float32))


@pytest.mark.parametrize("codec", ["lzw", "zlib", "zstd", "lzma", "packbits", "png", "jpeg2000"])
def test_codecs(path, codec):
    tifffile.imwrite(path, RGB, compression=codec, tile=(16, 16), bigtiff=True)
    same(read_image(path).samples, RGB)


@pytest.mark.parametrize(("bits", "factor"), [(1, 255), (2, 85), (4, 17), (12, 1)])
def test_packed_bits(path, bits, factor):
    values = (STACK[0, 0, 0, ..., None] >> (16 - bits)).astype("u1" if bits < 8 else "u2")
    write_with_gdal(path, values, nbits=bits)
    same(read_image(path).samples, values * factor)
    same(read_labels(path), values[..., 0])


@pytest.mark.parametrize("orientation", range(1, 9))
def test_ycbcr_without_jpeg(path, orientation):
    tags = [(274, "H", 1, orientation)]
    tifffile.imwrite(path, SMOOTH, extratags=tags)
    expected = read_image(path).samples
    stored = np.asarray(Image.fromarray(SMOOTH).convert("YCbCr"))
    tifffile.imwrite(path, stored, photometric="ycbcr", subsampling=(1, 1), extratags=tags)
    np.testing.assert_allclose(read_image(path).samples, expected, atol=3)


@pytest.mark.parametrize("mode", ["RGB", "YCbCr", "CMYK", "LAB"])
def test_colour_spaces(path, mode):
    options = {} if mode == "LAB" else {"compression": "jpeg", "quality": 98}
    Image.fromarray(SMOOTH).convert(mode).save(path, **options)
    np.testing.assert_allclose(read_image(path).samples, SMOOTH, atol=7)  # 8-bit Lab is coarse


def test_subsampled_jpeg_from_gdal(path):
    write_with_gdal(path, SMOOTH, compress="jpeg", photometric="ycbcr", jpeg_quality=98)
    np.testing.assert_allclose(read_image(path).samples, SMOOTH, atol=5)


def test_deep_lab(path):
    red = np.array([[[54.29 * 655.35, 80.81 * 256, 69.89 * 256]]]).astype(np.uint16)
    tifffile.imwrite(path, red, photometric="cielab")
    np.testing.assert_allclose(read_image(path).levels()[0, 0], (255, 0, 0), atol=0.5)


@pytest.mark.parametrize("array", [USED, RGB[..., 0], STACK[0, 0, 0]])
def test_white_is_zero(path, array):
    tifffile.imwrite(path, ~array, photometric="miniswhite")
    same(read_image(path).levels(), read_image(array).levels())


@pytest.mark.parametrize("mask", [USED, USED * np.uint8(255)], ids=["tifffile", "ImageJ"])
def test_a_mask_goes_by_its_stored_values(path, mask):
    tifffile.imwrite(path, mask, photometric="miniswhite")
    assert np.array_equal(read_image(RGB, mask=path).mask, USED)


@pytest.mark.parametrize("factor", [1, 256, 257])
def test_colour_maps(path, factor):
    colours = RGB.reshape(-1, 3)[:256]
    tifffile.imwrite(path, RGB[..., 0], colormap=colours.T * np.uint16(factor))
    same(read_image(path).samples, colours[RGB[..., 0]])


@pytest.mark.parametrize(
    ("array", "options"),
    [
        (SIX, {}),
        (SIX, {"planarconfig": "contig"}),
        (SIX, {"metadata": {"axes": "YXC"}}),
        (np.moveaxis(SIX, 2, 0), {"planarconfig": "separate"}),
        (np.moveaxis(SIX, 2, 0), {"metadata": {"axes": "CYX"}}),
        (np.moveaxis(SIX, 2, 0), {"imagej": True}),
    ],
)
def test_band_layouts(path, array, options):
    tifffile.imwrite(path, array, photometric="minisblack", **options)
    image = read_image(path)
    same(image.samples, SIX)
    assert image.notices == ()


@pytest.mark.parametrize(
    ("axes", "options"),
    [
        ("TZCYX", {"imagej": True}),
        ("TZCYX", {"imagej": True, "truncate": True, "byteorder": ">"}),
        ("TZCYX", {"ome": True, "compression": "zlib"}),
        ("CTZYX", {"ome": True}),
        ("TCZYX", {}),
    ],
)
def test_channels_are_bands_and_other_axes_frames(path, axes, options):
    stored = np.moveaxis(STACK, 2, axes.index("C"))
    tifffile.imwrite(path, stored, photometric="minisblack", metadata={"axes": axes}, **options)
    assert "6 frames" in read_image(path).notices[0]
    same(read_image(path, frame=4).samples, np.moveaxis(STACK[1, 1], 0, 2))


@pytest.mark.parametrize("metadata", [None, {}])
def test_frames_keep_their_order_and_skip_thumbnails(path, metadata):
    pages = [RGB, SMOOTH, ~RGB]
    with tifffile.TiffWriter(path) as file:
        file.write(RGB[::4, ::4], subfiletype=1, metadata=metadata)
        for page in pages:
            file.write(page, metadata=metadata)
    assert "3 frames" in read_image(path).notices[0]
    for frame, page in enumerate(pages):
        same(read_image(path, frame=frame).samples, page)


def test_a_stack_of_colour_images_is_frames(path):
    tifffile.imwrite(path, np.stack([RGB, ~RGB]), imagej=True)
    same(read_image(path, frame=1).samples, ~RGB)


def test_a_slides_pyramid_and_thumbnail_are_no_frames(path):
    with tifffile.TiffWriter(path, ome=True) as file:
        file.write(RGB, subifds=1)
        file.write(RGB[::2, ::2], subfiletype=1)
        file.write(RGB[::4, ::4], metadata={"Name": "thumbnail"})
    assert read_image(path).notices == ()


def test_a_fourth_band_is_alpha_only_where_the_file_says_so(path):
    four = np.dstack([RGB // 3, USED * np.uint8(85)])
    tifffile.imwrite(path, four, photometric="rgb", extrasamples=["unspecified"])
    same(read_image(path).samples, four)
    assert read_image(path).mask is None
    for kind, factor in [("unassalpha", 1), ("assocalpha", 3)]:
        tifffile.imwrite(path, four, photometric="rgb", extrasamples=[kind])
        image = read_image(path)
        same(image.mask, USED)
        same(image.samples[USED], RGB[USED] // 3 * factor)


def test_mask_pages_and_overviews(path):
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True):
        write_with_gdal(path, RGB, mask=USED)
    same(read_image(path).mask, USED)
    assert read_image(path).notices == ()
    with tifffile.TiffWriter(path) as file:
        file.write(RGB)
        file.write(USED, subfiletype=4, photometric="mask")
    same(read_image(path).mask, USED)
    assert read_image(path).notices == ()


@pytest.mark.parametrize(
    ("dtype", "value", "text", "one_band_suffices"),
    [
        ("u1", 0, "0", False),
        ("u2", 65535, "65535.0", False),
        ("f4", 0, "0", False),
        ("i2", -9999, "-9999", True),
        ("f4", -9999.9, "-9999.9", True),
        ("f4", np.finfo("f4").min, "-3.40282e+38", True),
        ("f4", -np.inf, "-inf", True),
        ("f8", np.nan, "nan", True),
    ],
)
def test_no_data(path, dtype, value, text, one_band_suffices):
    array = RGB.astype(dtype)
    array[~USED] = array[0, 0, 1:] = value
    tifffile.imwrite(path, array, photometric="rgb", extratags=[(42113, "s", 0, text)])
    expected = USED.copy()
    expected[0, 0] = not one_band_suffices
    same(read_image(path).mask, expected)


@pytest.mark.parametrize("kind", ["Area", "Point"])
@pytest.mark.parametrize(
    ("crs", "epsg", "transform"),
    [
        ("EPSG:32633", 32633, NORTH_UP),
        ("EPSG:4326", 4326, rasterio.Affine(0.5, 0.125, 10, 0.25, -0.5, 50)),
        ("+proj=laea +lat_0=12 +lon_0=34 +datum=WGS84", None, NORTH_UP),
    ],
)
def test_georeferencing_agrees_with_rasterio(path, crs, epsg, transform, kind):
    options = {"crs": crs, "transform": transform, "endianness": "big"}
    write_with_gdal(path, RGB, tags={"AREA_OR_POINT": kind}, **options)
    place = pickle.loads(pickle.dumps(read_image(path).georeference))
    assert place.epsg == epsg and place.transform == pytest.approx(transform[:6], abs=1e-9)
    copy = path.with_name("copy.tif")
    tifffile.imwrite(copy, RGB[..., 0], extratags=place.extratags())
    with rasterio.open(path) as before, rasterio.open(copy) as after:
        assert (after.crs, after.transform) == (before.crs, before.transform)


def test_control_points_are_carried_but_give_no_transform(path):
    points = [GroundControlPoint(r, c, 5 + c, 9 - r) for r, c in [(0, 0), (0, 9), (9, 0)]]
    write_with_gdal(path, RGB, transform=None, gcps=points)
    place = read_image(path).georeference
    assert place.transform is None
    tifffile.imwrite(path, RGB, extratags=place.extratags())
    with rasterio.open(path) as file:
        assert [point.x for point in file.gcps[0]] == [5, 14, 5]


@pytest.mark.parametrize("options", [{"imagej": True}, {"ome": True}, {"compression": "jpeg"}])
def test_half_a_stack_is_refused(path, options):
    tifffile.imwrite(path, np.moveaxis(SIX, 2, 0), metadata={"axes": "CYX"}, **options)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match="cut short"):
        read_image(path)


def test_jpeg_planes_keep_their_shape(tmp_path):
    planes = np.moveaxis(SMOOTH, 2, 0)
    options = {"photometric": "rgb", "planarconfig": "separate", "compression": "jpeg"}
    tifffile.imwrite(tmp_path / "a.tif", planes, **options)
    assert np.abs(read_image(tmp_path / "a.tif").samples - SMOOTH.astype(int)).max() <= 2


def test_an_imagej_stack_with_pages_missing_is_refused(tmp_path):
    notes = "ImageJ=1.54\nimages=6\nchannels=2\nslices=3\nhyperstack=true\n"
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for k in range(4):
            file.write(RGB[..., 0], description=notes * (k == 0), metadata=None, compression="zlib")
    with pytest.raises(InputError, match="damaged"):
        read_image(tmp_path / "a.tif")
