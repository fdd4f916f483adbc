"""Decode only those strips or tiles of a TIFF page that a window touches."""

import math
from typing import Any

import numpy as np

from msseg.picture.windows import Grid, Shape, Window
from msseg.reading.tiff_pages import interleaved, needs_libtiff, verify_page


def block_of(tags: Any) -> Shape | None:
    """Return the rows and columns that are decoded at once, or None if that is the whole page."""
    if needs_libtiff(tags) or (tags.imagedepth > 1 and not tags.is_final):
        return None
    if tags.is_final:
        return 1, tags.imagewidth
    if tags.is_tiled:
        return tags.tilelength, tags.tilewidth
    return tags.rowsperstrip, tags.imagewidth


def load_window(page: Any, depth: int, window: Window) -> np.ndarray:
    """Return the window's (h, w, samples)."""
    verify_page(page)
    tags = page.keyframe
    if tags.is_final and all(page.databytecounts):
        stored = mapped(tags, page.dataoffsets[0], tags.shaped)
        return interleaved(stored, depth)[window].astype(tags.dtype)
    planes, _, height, width, samples = tags.shaped
    rows = tags.tilelength if tags.is_tiled else tags.rowsperstrip
    grid = Grid((height, width), (rows, tags.tilewidth if tags.is_tiled else width))
    wanted = [plane * len(grid) + cell for plane in range(planes) for cell in grid.touching(window)]
    found = np.full((planes, 1, *window.shape, samples), tags.nodata, tags.dtype)
    file = page.parent.filehandle
    for index in wanted:
        if not (page.dataoffsets[index] and page.databytecounts[index]):  # left out as empty
            continue
        file.seek(page.dataoffsets[index])
        data = file.read(page.databytecounts[index])
        values = tags.decode(data, index, jpegtables=page.jpegtables, jpegheader=tags.jpegheader)[0]
        cell = grid.window(index % len(grid))
        part = window.meet(cell)
        found[index // len(grid), 0][part.within(window)] = values[0][part.within(cell)]
    return interleaved(found, 0)


def mapped(tags: Any, offset: int, shape: tuple[int, ...]) -> np.ndarray:
    """Return samples that are stored as they are, without reading them yet."""
    dtype = tags.parent.byteorder + tags.dtype.char
    if not (file := tags.parent.filehandle).is_file:
        file.seek(offset)
        return file.read_array(dtype, math.prod(shape)).reshape(shape)
    return np.asarray(np.memmap(file.path, dtype, "r", offset, shape))
