"""An image that is streamed must be the one that is read whole."""

import imagecodecs
import numpy as np
import pytest
import rasterio
import rasterio.shutil
import tifffile
from PIL import Image
from scenes import read_image
from tiling import scene, small_tiles

import msseg
from msseg.readers.source import Source
from msseg.readers.streaming import stream_image
from msseg.runtime.scheduler import Scheduler, on_threads
from msseg.runtime.tile_store import TileStore

DEEP = scene()[:170, :250]
BYTES = (DEEP // 40).astype(np.uint8)
HOLED = np.where((np.indices(DEEP.shape[:2]).sum(axis=0) < 150)[..., None], 0, DEEP)
PLACE = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 46e5)}


def by_tifffile(image, **options):
    return lambda path: tifffile.imwrite(path, image, **options)


def by_gdal(image, driver="GTiff", mask=None, **options):
    def write(path):
        height, width, bands = image.shape
        form = {"width": width, "height": height, "count": bands, "dtype": image.dtype}
        with rasterio.open(path, "w", driver, **form, **PLACE, **options) as file:
            file.write(np.moveaxis(image, 2, 0))
            if mask is not None:
                file.write_mask(mask)

    return write


def with_mask(inside):
    def write(path):
        with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=inside):
            by_gdal(DEEP, mask=HOLED[..., 0] > 0, tiled=True)(path)

    return write


def vrt(path):
    by_gdal(HOLED, nodata=0)(path.with_name("behind.tif"))
    rasterio.shutil.copy(path.with_name("behind.tif"), path, "VRT")


STREAMED = {
    "plain.tif": by_tifffile(DEEP),
    "big-endian.tif": by_tifffile(DEEP, byteorder=">"),
    "strips.tif": by_tifffile(DEEP, compression="lzw", predictor=True, rowsperstrip=7),
    "tiles.tif": by_tifffile(DEEP, compression="zstd", tile=(32, 48), bigtiff=True),
    "raw-tiles.tif": by_tifffile(DEEP, tile=(32, 48)),
    "jpeg.tif": by_tifffile(BYTES, compression="jpeg", tile=(64, 64)),
    "bits.tif": by_tifffile(BYTES[..., 0] > 190, rowsperstrip=9),
    "alpha.tif": by_tifffile(np.dstack([BYTES, (HOLED[..., 0] > 0) * np.uint8(255)])),
    "nan.tif": by_tifffile(np.where(HOLED > 0, DEEP, np.nan).astype("f4"), photometric="rgb"),
    "columns.tif": by_tifffile(np.dstack([DEEP, DEEP])),
    "imagej.tif": by_tifffile(np.moveaxis(DEEP, 2, 0), imagej=True, metadata={"axes": "CYX"}),
    "truncated.tif": by_tifffile(np.moveaxis(DEEP, 2, 0), imagej=True, truncate=True),
    "ome.tif": by_tifffile(
        np.moveaxis(DEEP, 2, 0),
        ome=True,
        photometric="minisblack",
        compression="zlib",
        tile=(32, 32),
    ),
    "planes.tif": by_gdal(DEEP, interleave="band", compress="deflate", blockysize=5),
    "sparse.tif": by_gdal(
        HOLED, nodata=0, sparse_ok=True, tiled=True, blockxsize=32, blockysize=32
    ),
    "jpeg-tables.tif": by_gdal(BYTES, compress="jpeg", photometric="ycbcr", blockysize=16),
    "inner-mask.tif": with_mask(True),
    "outer-mask.tif": with_mask(False),
    "envi.img": by_gdal(DEEP, "ENVI"),
    "grey.jp2": by_gdal(DEEP[..., :1], "JP2OpenJPEG", reversible=True, quality=100),
    "colour.jp2": lambda path: path.write_bytes(imagecodecs.jpeg2k_encode(BYTES)),
    "virtual.vrt": vrt,
    "array.npy": lambda path: np.save(path, DEEP),
}
WHOLE = {
    "a.png": lambda path: Image.fromarray(BYTES).save(path),
    "palette.tif": lambda path: Image.fromarray(BYTES).quantize(40).save(path),
    "turned.tif": by_tifffile(DEEP, extratags=[(274, "H", 1, 6, True)]),
    "lerc.tif": by_gdal(DEEP, compress="lerc"),
    "opaque.npy": lambda path: np.save(path, np.dstack([BYTES, BYTES[..., 0] | 255])),
}


def streamed(source, mask=None, bands=None, nodata=None):
    source = Source(source, mask, None, bands, nodata)
    assert source.has_windows()
    with small_tiles():
        scheduler = Scheduler(TileStore(), on_threads(1), {}, lambda *_: None)
        return stream_image(source, scheduler, lambda _: None)


def assert_same(image, whole):
    used = np.ones(whole.samples.shape[:2], bool) if whole.mask is None else whole.mask
    assert (image.mask is None) == (whole.mask is None)
    assert image.mask is None or np.array_equal(image.mask[:, :], used)
    assert image.samples.dtype == whole.samples.dtype
    assert np.array_equal(image.samples[:, :][used], whole.samples[used])
    assert np.array_equal(image.layers.samples[:, :][used], whole.layers.samples[used])
    assert np.array_equal(image.statistics().patches, whole.statistics().patches, equal_nan=True)
    for name in ("norm", "bands", "georeference", "pixel_size", "notices"):
        assert getattr(image, name) == getattr(whole, name), name


@pytest.mark.parametrize("name", STREAMED)
def test_forms_that_stream(name, tmp_path):
    STREAMED[name](tmp_path / name)
    assert_same(streamed(tmp_path / name), read_image(tmp_path / name))


@pytest.mark.parametrize("name", WHOLE)
def test_other_forms_are_decoded_whole_and_still_tiled(name, tmp_path):
    WHOLE[name](path := tmp_path / name)
    assert not Source(path).has_windows()
    with small_tiles(160):
        saved = msseg.segment_file(path, tmp_path / "out", mean_size=99)
        assert np.array_equal(msseg.load(saved).labels, msseg.segment(path, mean_size=99).labels)
    assert '"tile_side"' in saved.read_text()


@pytest.mark.parametrize("kind", ["tif", "png", "array"])
def test_a_stack_with_a_mask_some_bands_and_no_data(kind, tmp_path):
    paths = [tmp_path / f"{k}.tif" for k in range(3)]
    for k, layout in enumerate(
        [{}, {"tile": (16, 32)}, {"rowsperstrip": 3, "compression": "zlib"}]
    ):
        tifffile.imwrite(paths[k], HOLED[..., k], **layout)
    mask = np.indices(DEEP.shape[:2])[0] < 100
    if kind != "array":
        Image.fromarray(mask * np.uint8(255)).save(mask := tmp_path / f"mask.{kind}")
    options = {"mask": mask, "bands": [3, 1], "nodata": 0}
    assert_same(streamed(paths, **options), read_image(paths, **options))


def test_faults_name_the_file(tmp_path):
    STREAMED["tiles.tif"](path := tmp_path / "a.tif")
    tifffile.imwrite(tmp_path / "mask.tif", BYTES[1:])
    with pytest.raises(msseg.InputError, match=r"a\.tif: the mask is 250 x 169 pixels"):
        streamed(path, tmp_path / "mask.tif")
    with pytest.raises(msseg.InputError, match=r"a\.tif: has no pixel to segment"):
        streamed(path, np.zeros(DEEP.shape[:2]))
    data = path.read_bytes()
    path.write_bytes(data[:-3000] + bytes(3000))
    with pytest.raises(msseg.InputError, match=r"a\.tif: is damaged"):
        streamed(path)
