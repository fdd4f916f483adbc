"""Tell what kind of source this is, a file by its content, and hand it to the right reader."""

import contextlib
import io
import math
import os
import re
import stat
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from importlib import import_module
from typing import Any, BinaryIO

import numpy as np

from msseg.errors import InputError
from msseg.extras import installed
from msseg.image.samples import as_array, as_mask, check_mask_fits
from msseg.image.windows import Grid, Window
from msseg.limits import check_limits
from msseg.readers import gdal, ndarrays, xarrays
from msseg.readers.failures import captured_logs, explained
from msseg.readers.paths import IMAGE_SUFFIXES, is_dataset, is_path, is_zarr
from msseg.readers.raster import COMPLEX, Header, Raster, choose_frame
from msseg.readers.sidecars import envi_data, has_no_data_beside, is_vrt, mask_beside
from msseg.runtime.tile_store import load_array

_LARGEST_BLOCK = 1 << 26  # pixels
_NPY = b"\x93NUMPY"

# How a file starts, and the module that reads it. Modules are imported when first needed.
_READERS = (
    (rb"\x89PNG\r\n\x1a\n", "png"),
    (rb"\xff\xd8\xff", "jpeg"),
    (rb"II[*+]\0|MM\0[*+]", "tiff"),
    (rb"P[2356][\s#]", "netpbm"),
    (rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51", "jpeg2000"),
    (rb"\0\0\0\x0cJXL |\xff\x0a", "jpegxl"),
    (rb"....ftyp(....)*?avi[fs]", "heif"),
    (rb"....ftyp(....)*?(hei[cxms]|hev[cxms]|mif1|msf1)", "heif"),
    (_NPY, "ndarrays"),
    (rb"ZISRAWFILE", "czi"),
    (rb"\xda\xce\xbe\x0a", "nd2"),
    (rb"p\0\0\0....\*....<\0", "lif"),
)


def read_header(image: Any, frame: int | None = None, by_window: bool = False) -> Header:
    with _opened(image, frame, by_window) as header:
        return header


def has_windows(image: Any, frame: int | None = None) -> bool:
    """Tell whether a window can be had at a fraction of the whole's cost."""
    if not is_path(image):
        return False
    header, mask = read_header(image, frame, by_window=True), mask_beside(os.fsdecode(image))
    small = header.block and math.prod(map(min, header.block, header.shape)) <= _LARGEST_BLOCK
    return bool(small) and (mask is None or has_windows(mask, 0))


def is_whole(path: os.PathLike[str]) -> bool:
    """Tell whether a file is an image with nothing missing. What cannot be told counts as one."""
    try:
        with _opened(path, 0, False) as header:
            if math.prod(header.shape) <= _LARGEST_BLOCK:
                header.decode()
            elif header.block:
                header.decode(Window.of(header.shape, [slice(-1, None)] * len(header.shape)))
    except (MemoryError, NotImplementedError):
        return True
    except Exception:  # decoders raise every type there is on bad data
        return False
    return True


def decode(image: Any, frame: int | None = None, window: Window | None = None) -> Raster:
    """Decode one frame of a path, a Pillow image or an array. A window needs `has_windows`."""
    with _opened(image, frame, window is not None) as header:
        return _decoded(image, header, frame, window)


def decode_frames(image: Any, frames: Sequence[int | None]) -> Iterator[Raster]:
    """Open the file only once, if its format allows."""
    with _opened(image, frames[0], False) as header:
        yield _decoded(image, header, frames[0])
        for frame in frames[1:]:
            if header.other and frame is not None:
                yield _decoded(image, header.other(frame), frame)
            else:
                yield decode(image, frame)


def whole_array(image: Any) -> np.ndarray | None:
    """Return an array, or a .npy file's, with all its axes. Nothing else says so little of them."""
    if not is_path(image):
        is_array = not (_reader_of_object(image) or isinstance(image, io.BytesIO))
        return as_array(image) if is_array else None
    if not os.path.isfile(image):
        return None
    with open(image, "rb") as file:
        return load_array(file.name, "r") if file.read(len(_NPY)) == _NPY else None


def _decoded(image: Any, header: Header, frame: int | None, window: Window | None = None) -> Raster:
    choose_frame(frame, header.frames)
    check_limits(header.shape, header.bands, streamed=window is not None)
    raster = header.decode(window) if window else header.decode()
    if raster.samples.dtype.kind == "c":
        raise InputError(COMPLEX)
    if window and header.block:
        raster = replace(raster, blocks=Grid(header.shape, header.block))
    if frame is None and header.frames > 1:
        axes = " or ".join(axis for axis in "zt" if axis in header.axes())
        raster = raster.noting(
            f"holds {header.frames} frames; using frame {header.frame} (choose with --frame"
            + (f", or segment them as a whole with --along {axes})" if axes else ")")
        )
    return _with_sidecars(raster, os.fsdecode(image), window) if is_path(image) else raster


def _reader_of_object(image: Any) -> Callable[[Any, int | None], Header] | None:
    """Return none for a plain array. Whoever holds a Pillow image has imported Pillow."""
    if isinstance(image, getattr(sys.modules.get("PIL.Image"), "Image", ())):
        return _reader("pillow").open_image
    if is_dataset(image):
        return gdal.open_rasterios
    return xarrays.open_labelled if xarrays.is_labelled(image) else None


@contextlib.contextmanager
def _opened(image: Any, frame: int | None, by_window: bool) -> Iterator[Header]:
    with captured_logs(), contextlib.ExitStack() as files:
        if is_path(image):
            yield _open_file(os.fsdecode(image), frame, by_window, files)
        elif isinstance(image, io.BytesIO):
            yield _open_content(io.BytesIO(image.getvalue()), frame, files)
        elif reader := _reader_of_object(image):
            yield reader(image, frame)
        else:
            yield ndarrays.open_array(image)


def _open_file(
    path: str, frame: int | None, by_window: bool, files: contextlib.ExitStack
) -> Header:
    if "\0" in path:
        raise InputError("is not a valid file name")
    if is_zarr(path):
        return _reader("omezarr").open_folder(path, frame)
    mode = os.stat(path).st_mode
    if not stat.S_ISREG(mode):  # opening a pipe could wait for ever
        raise InputError("is a folder" if stat.S_ISDIR(mode) else "is not a regular file")
    file = files.enter_context(open(path, "rb"))  # noqa: SIM115
    start, name = _recognise(file)
    if name is None and is_vrt(start):
        return files.enter_context(gdal.open_dataset(path, "VRT"))
    # Raw samples can start like anything, but a preview often shares their header's stem.
    if not path.lower().endswith((".npy", *IMAGE_SUFFIXES)) and (data := envi_data(path)):
        return files.enter_context(gdal.open_dataset(data, "ENVI"))
    by_gdal = name == "jpeg2000" and by_window and installed("rasterio")
    if by_gdal and _reader("jpeg2000").is_plain(start):
        return files.enter_context(gdal.open_dataset(path, "JP2OpenJPEG"))
    if name == "jpeg2000" and path.lower().endswith(".nd2"):  # the older kind is wrapped in one
        return files.enter_context(_reader("nd2").opened(file, frame))
    return _open_content(file, frame, files)


def _open_content(file: BinaryIO, frame: int | None, files: contextlib.ExitStack) -> Header:
    reader = _reader(_recognise(file)[1] or "pillow")
    if hasattr(reader, "opened"):  # it has more than the file to close
        return files.enter_context(reader.opened(file, frame))
    return reader.open_file(file, frame)


def _recognise(file: BinaryIO) -> tuple[bytes, str | None]:
    """Return how a file starts, and the module that reads it."""
    if not (start := file.read(1024)):
        raise InputError("is an empty file")
    file.seek(0)
    return start, next((name for head, name in _READERS if re.match(head, start[:64], re.S)), None)


def _with_sidecars(raster: Raster, path: str, window: Window | None) -> Raster:
    if raster.no_data is not None and not (has_no_data_beside(path) and installed("rasterio")):
        raster = raster.without_no_data(raster.no_data)
    raster = raster if raster.is_complete else gdal.completed(raster, path)
    if not (beside := mask_beside(path)):
        return raster
    with explained(beside, role="its mask"):
        mask = decode(beside, 0, window)
        check_mask_fits(mask.extent, raster.extent)
        return raster.keeping(as_mask(mask.samples.min(axis=2), raster.samples.shape))


def _reader(name: str) -> Any:
    return import_module(f"{__package__}.{name}")
