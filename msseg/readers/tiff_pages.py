"""Decode one TIFF page: by tifffile, or by libtiff where tifffile is wrong or gives up."""

import math
import mmap
import struct
from typing import Any

import imagecodecs
import numpy as np
from tifffile import COMPRESSION, PHOTOMETRIC, PLANARCONFIG, TIFF

from msseg.image.windows import Grid, Shape, Window
from msseg.readers.raster import ORIENTATION, DamageError, check_decoded_shape, upright

# tifffile loses its place after a fax's empty runs, and drops LERC's mask of valid pixels.
_MISREAD = (COMPRESSION.CCITTRLE, COMPRESSION.CCITTFAX3, COMPRESSION.CCITTFAX4, COMPRESSION.LERC)
_JPEGS = (COMPRESSION.JPEG, COMPRESSION.ALT_JPEG, COMPRESSION.JPEG_LOSSY)


def load_page(page: Any, depth: int = 0) -> np.ndarray:
    """Decode one page, or one slice of a volume page, to (H, W, samples)."""
    verify_page(page)
    tags = page.keyframe
    if _has_colours_in_jpeg_planes(tags):
        return _decode_jpeg_planes(page)
    if tags.compression == COMPRESSION.OJPEG or _has_raw_ycbcr(tags):
        return _libtiff_rgb(page)
    if tags.compression in _MISREAD and _suits_libtiff(page):
        return _libtiff_samples(page)
    try:
        return interleaved(page.asarray(squeeze=False, maxworkers=1), depth)
    except (ValueError, RuntimeError, IndexError):
        # libtiff may do better, if the data can be told to be whole.
        checkable = tags.compression not in (COMPRESSION.NONE, *TIFF.IMAGE_COMPRESSIONS)
        if not (checkable and _suits_libtiff(page)):
            raise
    # libtiff stops reading a strip once it has enough, and so would miss a wrong checksum.
    for data, _ in page.parent.filehandle.read_segments(page.dataoffsets, page.databytecounts):
        if data:
            TIFF.DECOMPRESSORS[tags.compression](data)
    return _libtiff_samples(page)


def _is_decoded_whole(tags: Any) -> bool:
    has_odd_colours = _has_raw_ycbcr(tags) or _has_colours_in_jpeg_planes(tags)
    return tags.compression in (COMPRESSION.OJPEG, *_MISREAD) or has_odd_colours


def verify_page(page: Any) -> None:
    """Refuse a page with parts missing, which tifffile or a codec would fill in."""
    if page is None:
        raise DamageError("a page is missing")
    offsets, counts = page.dataoffsets, page.databytecounts
    old_jpeg = page.keyframe.compression == COMPRESSION.OJPEG  # its strips are often misdeclared
    if not old_jpeg and min(len(offsets), len(counts)) < math.prod(page.keyframe.chunked):
        raise DamageError("strips or tiles are missing")
    size = page.parent.filehandle.size
    if any(offset + count > size for offset, count in zip(offsets, counts, strict=False)):
        raise DamageError("its end is missing")


def interleaved(stored: np.ndarray, depth: int) -> np.ndarray:
    """Reduce tifffile's (planes, depth, H, W, samples), where planes or samples is 1."""
    return stored[0, depth] if len(stored) == 1 else np.moveaxis(stored[:, depth, ..., 0], 0, -1)


def _has_raw_ycbcr(tags: Any) -> bool:
    """Tell whether the samples are YCbCr that no codec turns into RGB."""
    is_ycbcr = tags.photometric == PHOTOMETRIC.YCBCR and tags.samplesperpixel == 3
    return is_ycbcr and tags.compression not in TIFF.IMAGE_COMPRESSIONS


def _has_colours_in_jpeg_planes(tags: Any) -> bool:
    """Tell whether each colour is a JPEG of its own. tifffile and libtiff misread those."""
    is_colour = tags.photometric in (PHOTOMETRIC.YCBCR, PHOTOMETRIC.RGB)
    return is_colour and tags.compression in _JPEGS and tags.planarconfig == PLANARCONFIG.SEPARATE


def _decode_jpeg_planes(page: Any) -> np.ndarray:
    from PIL import Image

    tags = page.keyframe
    grid = _chunk_grid(tags)
    planes = np.zeros((tags.samplesperpixel, *grid.shape), tags.dtype)
    for data, index in page.parent.filehandle.read_segments(page.dataoffsets, page.databytecounts):
        if data:
            cell = grid.window(index % len(grid))
            values = imagecodecs.jpeg_decode(data, tables=page.jpegtables)
            planes[index // len(grid)][cell] = values[cell.relative_to(cell)]
    if tags.photometric == PHOTOMETRIC.RGB:
        return np.moveaxis(planes, 0, -1)
    return np.array(Image.merge("YCbCr", list(map(Image.fromarray, planes))).convert("RGB"))


def _chunk_grid(tags: Any) -> Grid:
    """Return the tiles or strips of one of a page's planes."""
    cell = (
        (tags.tilelength, tags.tilewidth) if tags.is_tiled else (tags.rowsperstrip, tags.imagewidth)
    )
    return Grid((tags.imagelength, tags.imagewidth), cell)


def _suits_libtiff(page: Any) -> bool:
    """Tell whether libtiff keeps a page's samples. It turns inks to RGB, and knows no volumes."""
    tags = page.keyframe
    plain = tags.photometric != PHOTOMETRIC.SEPARATED and tags.imagedepth == 1
    return plain and any(page.databytecounts)


def _libtiff_samples(page: Any) -> np.ndarray:
    """Decode a page by libtiff, as stored. Tiles that were left out hold the no-data value."""
    tags = page.keyframe
    stored = _decode_by_libtiff(page, asrgb=False)
    check_decoded_shape(stored.squeeze().shape, tuple(side for side in tags.shaped if side > 1))
    stored = stored.reshape(tags.shaped)
    for index in np.flatnonzero(np.equal(page.databytecounts, 0)).tolist():
        _, (plane, _, top, left, _), (_, height, width, _) = tags.decode(None, index)
        stored[plane, 0, top : top + height, left : left + width] = tags.nodata
    return interleaved(stored, 0)


def _libtiff_rgb(page: Any) -> np.ndarray:
    """Decode a page by libtiff, converted to RGB."""
    tags = page.keyframe
    if tags.bitspersample != 8:
        raise NotImplementedError(f"{tags.bitspersample}-bit YCbCr")
    rgb = _decode_by_libtiff(page, asrgb=True)[..., : min(tags.samplesperpixel, 3)]
    # libtiff applies an orientation's flips but not its turn; a flip undoes itself.
    return upright(rgb, (tags.tags.valueof(ORIENTATION, 1) - 1) % 4 + 1)


def _decode_by_libtiff(page: Any, asrgb: bool) -> np.ndarray:
    """Decode a page from a private view of the file, in which it is the first."""
    form = page.parent.tiff
    with (
        open(page.parent.filehandle.path, "rb") as file,
        mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY) as view,
    ):
        struct.pack_into(form.offsetformat, view, form.offsetsize, page.offset)
        if not all(page.databytecounts) and not asrgb:
            _fill_gaps(view, page.aspage())
        return imagecodecs.tiff_decode(view, index=0, asrgb=asrgb)


def _fill_gaps(view: mmap.mmap, page: Any) -> None:
    """Point the tiles that GDAL left out as empty at one that exists, or libtiff would refuse."""
    present = np.flatnonzero(page.databytecounts)[0]
    for suffix in ("Offsets", "ByteCounts"):
        tag = page.tags[("Tile" if page.is_tiled else "Strip") + suffix]
        values = np.where(page.databytecounts, tag.value, tag.value[present]).tolist()
        form = f"{page.parent.byteorder}{len(values)}{tag.dataformat[-1]}"
        struct.pack_into(form, view, tag.valueoffset, *values)


def block_of(tags: Any) -> Shape | None:
    """Return the rows and columns that are decoded at once, or None if that is the whole page."""
    if _is_decoded_whole(tags) or (tags.imagedepth > 1 and not tags.is_final):
        return None
    return (1, tags.imagewidth) if tags.is_final else _chunk_grid(tags).cell


def load_window(page: Any, depth: int, window: Window) -> np.ndarray:
    """Decode a window to (h, w, samples), reading only the strips or tiles that it touches."""
    verify_page(page)
    tags = page.keyframe
    if tags.is_final and all(page.databytecounts):
        stored = mapped(tags, page.dataoffsets[0], tags.shaped)
        return interleaved(stored, depth)[window].astype(tags.dtype)
    planes, *_, samples = tags.shaped
    grid = _chunk_grid(tags)
    wanted = [plane * len(grid) + cell for plane in range(planes) for cell in grid.touching(window)]
    samples_read = np.full((planes, 1, *window.shape, samples), tags.nodata, tags.dtype)
    file = page.parent.filehandle
    for index in wanted:
        if not (page.dataoffsets[index] and page.databytecounts[index]):  # left out as empty
            continue
        file.seek(page.dataoffsets[index])
        data = file.read(page.databytecounts[index])
        values = tags.decode(data, index, jpegtables=page.jpegtables, jpegheader=tags.jpegheader)[0]
        cell = grid.window(index % len(grid))
        part = window.intersect(cell)
        samples_read[index // len(grid), 0][part.relative_to(window)] = values[0][
            part.relative_to(cell)
        ]
    return interleaved(samples_read, 0)


def mapped(tags: Any, offset: int, shape: tuple[int, ...]) -> np.ndarray:
    """Return samples that are stored as they are, without reading them yet."""
    dtype = tags.parent.byteorder + tags.dtype.char
    if not (file := tags.parent.filehandle).is_file:
        file.seek(offset)
        return file.read_array(dtype, math.prod(shape)).reshape(shape)
    return np.asarray(np.memmap(file.path, dtype, "r", offset, shape))
