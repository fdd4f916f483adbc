"""Tell what kind of source this is, a file by its content, and hand it to the right reader."""

import contextlib
import io
import math
import os
import re
import stat
import sys
import threading
import weakref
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
from msseg.readers.failures import as_input_error, captured_logs
from msseg.readers.paths import IMAGE_SUFFIXES, Snapshot, is_dataset, is_path, is_zarr
from msseg.readers.raster import COMPLEX, Header, Raster, check_decoded_shape, choose_frame
from msseg.readers.sidecars import envi_data, has_no_data_beside, is_vrt, mask_beside
from msseg.runtime.tile_store import load_array

_MAX_BLOCK_PIXELS = 1 << 26  # a file with larger blocks is not worth reading by window
_NPY = np.lib.format.MAGIC_PREFIX
_thread = threading.local()

# How a file starts, and the module that reads it. Modules are imported when first needed.
_SIGNATURES = (
    (rb"\x89PNG\r\n\x1a\n", "png"),
    (rb"\xff\xd8\xff", "jpeg"),
    (rb"II[*+]\0|MM\0[*+]", "tiff"),
    (rb"P[2356][\s#]", "netpbm"),
    (rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51", "jpeg2000"),
    (rb"\0\0\0\x0cJXL |\xff\x0a", "jpegxl"),
    (rb"....ftyp(....)*?(avi[fs]|hei[cxms]|hev[cxms]|mif1|msf1)", "heif"),
    (_NPY, "ndarrays"),
    (rb"ZISRAWFILE", "czi"),
    (rb"\xda\xce\xbe\x0a", "nd2"),
    (rb"p\0\0\0....\*....<\0", "lif"),
)


def read_header(image: Any, frame: int | None = None, by_window: bool = False) -> Header:
    """Return the header of one frame. The file is closed, so it cannot decode."""
    with _open(image, frame, by_window) as header:
        return header


def has_windows(image: Any, frame: int | None = None) -> bool:
    """Tell whether a window can be had at a fraction of the whole's cost."""
    if not is_path(image):
        return False
    header = read_header(image, frame, by_window=True)
    if not header.block or math.prod(map(min, header.block, header.shape)) > _MAX_BLOCK_PIXELS:
        return False
    mask_path = mask_beside(os.fsdecode(image))
    return mask_path is None or has_windows(mask_path, 0)


def decode(image: Any, frame: int | None = None, window: Window | None = None) -> Raster:
    """Decode one frame of a path, a Pillow image or an array. A window needs `has_windows`."""
    with _open(image, frame, window is not None) as header:
        return _decode_frame(image, header, frame, window)


def decode_frames(image: Any, frames: Sequence[int | None]) -> Iterator[Raster]:
    """Decode these frames in turn, opening the file only once if its format allows."""
    with _open(image, frames[0], False) as header:
        yield _decode_frame(image, header, frames[0])
        for frame in frames[1:]:
            if header.other and frame is not None:
                yield _decode_frame(image, header.other(frame), frame)
            else:
                yield decode(image, frame)


def whole_array(image: Any) -> np.ndarray | None:
    """Return an array, or a .npy file's, with all its axes; None for any other input."""
    if not is_path(image):
        is_array = not (_opener_of_object(image) or isinstance(image, io.BytesIO))
        return as_array(image) if is_array else None
    if not os.path.isfile(image):
        return None
    with open(image, "rb") as file:
        return load_array(file.name, "r") if file.read(len(_NPY)) == _NPY else None


def _decode_frame(
    image: Any, header: Header, frame: int | None, window: Window | None = None
) -> Raster:
    """Check an open frame against the limits, decode it, and add what lies beside its file."""
    choose_frame(frame, header.frames)
    check_limits(header.shape, header.bands, streamed=window is not None)
    raster = header.decode(window) if window else header.decode()
    check_decoded_shape(raster.samples.shape[:2], window.shape if window else header.shape)
    if raster.samples.dtype.kind == "c":
        raise InputError(COMPLEX)
    if window and header.block:
        raster = replace(raster, blocks=Grid(header.shape, header.block))
    if frame is None and header.frames > 1:
        axes = " or ".join(axis for axis in "zt" if axis in header.axes())
        hint = f", or segment them as a whole with --along {axes}" if axes else ""
        raster = raster.noting(
            f"holds {header.frames} frames; using frame {header.frame} (choose with --frame{hint})"
        )
    return _with_sidecars(raster, os.fsdecode(image), window) if is_path(image) else raster


def _opener_of_object(image: Any) -> Callable[[Any, int | None], Header] | None:
    """Return the function that opens an image in memory; None for a plain array."""
    # Whoever holds a Pillow image has imported Pillow.
    if isinstance(image, getattr(sys.modules.get("PIL.Image"), "Image", ())):
        return _module("pillow").open_image
    if is_dataset(image):
        return gdal.open_rasterios
    return xarrays.open_labelled if xarrays.is_labelled(image) else None


@contextlib.contextmanager
def _open(image: Any, frame: int | None, by_window: bool) -> Iterator[Header]:
    """Yield the header of any kind of input, which can decode until the context ends."""
    with captured_logs(), contextlib.ExitStack() as files:
        if isinstance(image, Snapshot) and frame is not None:
            yield _open_next(image, frame, by_window, files)
        elif is_path(image):
            yield _open_file(os.fsdecode(image), frame, by_window, files)
        elif isinstance(image, io.BytesIO):
            file = io.BytesIO(image.getvalue())
            yield _open_as(_recognise(file)[1], file, frame, files)
        elif opener := _opener_of_object(image):
            yield opener(image, frame)
        else:
            yield ndarrays.open_array(image)


class _OpenFile:
    """A file that stays open for as long as this is held."""

    def __init__(self, key: tuple, path: str, frame: int, by_window: bool) -> None:
        self.key = key
        files = contextlib.ExitStack()
        weakref.finalize(self, files.close)
        self.header = _open_file(path, frame, by_window, files)


def _open_next(image: Snapshot, frame: int, by_window: bool, files: contextlib.ExitStack) -> Header:
    """Open a frame through this thread's last file, since opening one may walk all its frames."""
    status = os.stat(image)
    # A forked process would share the file's position with its parent.
    key = image, status.st_size, status.st_ctime_ns, os.getpid()
    last = getattr(_thread, "last_file", None)
    if last and last.key == key and last.header.other:
        header = last.header.other(frame)
    else:
        last = _OpenFile(key, os.fspath(image), frame, by_window)
        header = last.header

    def keep_unless_failed(error_type: type | None, *_: object) -> None:
        _thread.last_file = None if error_type else last

    files.push(keep_unless_failed)
    return header


def _open_file(
    path: str, frame: int | None, by_window: bool, files: contextlib.ExitStack
) -> Header:
    """Open a path. What must be closed afterwards is added to `files`."""
    if "\0" in path:
        raise InputError("is not a valid file name")
    if is_zarr(path):
        return _module("omezarr").open_folder(path, frame)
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
    wants_gdal = name == "jpeg2000" and by_window and installed("rasterio")
    if wants_gdal and _module("jpeg2000").is_plain(start):
        return files.enter_context(gdal.open_dataset(path, "JP2OpenJPEG"))
    if name == "jpeg2000" and path.lower().endswith(".nd2"):  # the older kind is wrapped in one
        name = "nd2"
    return _open_as(name, file, frame, files)


def _open_as(
    name: str | None, file: BinaryIO, frame: int | None, files: contextlib.ExitStack
) -> Header:
    """Open a file with the module of this name. Pillow gets what no other one knows."""
    if name == "nd2":  # whose library holds more than the file open
        return files.enter_context(_module(name).open_file(file, frame))
    return _module(name or "pillow").open_file(file, frame)


def _recognise(file: BinaryIO) -> tuple[bytes, str | None]:
    """Return how a file starts, and the name of the module that reads it, if there is one."""
    start = file.read(1024)
    if not start:
        raise InputError("is an empty file")
    file.seek(0)
    for signature, name in _SIGNATURES:
        if re.match(signature, start[:64], re.DOTALL):
            return start, name
    return start, None


def _with_sidecars(raster: Raster, path: str, window: Window | None) -> Raster:
    """Apply a raster's no-data value, and the georeference and mask in files beside it."""
    if raster.no_data is not None and not (has_no_data_beside(path) and installed("rasterio")):
        raster = raster.without_no_data(raster.no_data)
    if not raster.is_complete:
        raster = gdal.completed(raster, path)
    mask_path = mask_beside(path)
    if not mask_path:
        return raster
    with as_input_error(mask_path, role="its mask"):
        mask = decode(mask_path, 0, window)
        check_mask_fits(mask.extent, raster.extent)
        return raster.keeping(as_mask(mask.samples.min(axis=2), raster.samples.shape))


def _module(name: str) -> Any:
    return import_module(f"{__package__}.{name}")
