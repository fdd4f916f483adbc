"""Tell what kind of source this is, a file by its content, and hand it to the right reader."""

import os
import re
import stat
import sys
from importlib import import_module
from typing import Any

from msseg.companions.sidecars import envi_data, has_no_data_beside, mask_beside
from msseg.companions.vrt import is_vrt
from msseg.errors import InputError
from msseg.extras import installed
from msseg.picture.samples import as_mask, check_mask_fits
from msseg.reading import gdal, ndarrays
from msseg.reading.failures import explained
from msseg.reading.raster import Raster, Request
from msseg.reading.strictness import captured_logs
from msseg.reading.suffixes import PICTURE_SUFFIXES

# How a file starts, and the module that reads it. Modules are imported when first needed.
_READERS = (
    (rb"\x89PNG\r\n\x1a\n", "png"),
    (rb"\xff\xd8\xff", "jpeg"),
    (rb"II[*+]\0|MM\0[*+]", "tiff"),
    (rb"P[2356][\s#]", "netpbm"),
    (rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51", "jpeg2000"),
    (rb"\0\0\0\x0cJXL |\xff\x0a", "jpegxl"),
    (rb"....ftyp(....)*?avi[fs]", "avif"),
    (rb"....ftyp(....)*?(hei[cxms]|hev[cxms]|mif1|msf1)", "heic"),
    (rb"\x93NUMPY", "ndarrays"),
)


def decode(source: Any, request: Request) -> Raster:
    """Decode one frame of a path, a Pillow image or an array."""
    if isinstance(source, str | os.PathLike):
        raster = _decode_file(path := os.fsdecode(source), request)
        return _masked(raster, mask, request) if (mask := mask_beside(path)) else raster
    # Whoever holds a Pillow image has imported Pillow.
    if isinstance(source, getattr(sys.modules.get("PIL.Image"), "Image", ())):
        return _reader("pillow").from_image(source, request)
    return ndarrays.from_array(source, request)


def _decode_file(path: str, request: Request) -> Raster:
    if "\0" in path:
        raise InputError("is not a valid file name")
    mode = os.stat(path).st_mode
    if not stat.S_ISREG(mode):  # opening a pipe could wait for ever
        raise InputError("is a folder" if stat.S_ISDIR(mode) else "is not a regular file")
    with open(path, "rb") as file, captured_logs():
        start = file.read(1024)
        if not start:
            raise InputError("is an empty file")
        file.seek(0)
        names = (name for pattern, name in _READERS if re.match(pattern, start[:64], re.DOTALL))
        name = next(names, None)
        if name is None and is_vrt(start):
            return gdal.read(path, "VRT", request)
        # Raw samples can start like anything, but a preview often shares their header's stem.
        if not path.lower().endswith((".npy", *PICTURE_SUFFIXES)) and (data := envi_data(path)):
            return gdal.read(data, "ENVI", request)
        by_gdal = name == "jpeg2000" and request.window and installed("rasterio")
        if by_gdal and _reader("jpeg2000").is_plain(start):
            return gdal.read(path, "JP2OpenJPEG", request)
        request.no_data_overruled = has_no_data_beside(path) and installed("rasterio")
        raster = _reader(name or "pillow").read(file, request)
    return gdal.completed(raster, path, request)


def _masked(raster: Raster, path: str, request: Request) -> Raster:
    with explained(path, role="its mask"):
        with open(path, "rb") as file:
            mask = _reader("tiff").read(file, Request(frame=0, window=request.window))
        check_mask_fits(mask.extent, raster.extent)
        return raster.keeping(as_mask(mask.samples.min(axis=2), raster.samples.shape))


def _reader(name: str) -> Any:
    return import_module(f"{__package__}.{name}")
