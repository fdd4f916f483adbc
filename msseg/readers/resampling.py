"""Align a georeferenced file with another one's grid, by their transforms and nearest neighbour."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from msseg.image.georeference import Georeference, as_matrix
from msseg.image.windows import Grid, Shape, Window
from msseg.readers.formats import decode
from msseg.readers.raster import Raster, swaps_axes

FIRST_PIXEL = Window.of((1, 1))  # decoding it gives a file's metadata cheaply
_EDGE_TOLERANCE = 1.01  # pixels of the coarser grid, by which two files' edges may differ
_ROUNDING = 1e-6  # pixels; a centre that lies on an edge goes to the pixel after it

ReadRaster = Callable[[Window | None], Raster]  # decodes a window of a file, or with None all of it


class Footprint(NamedTuple):
    """An image's grid of pixels, and where it lies."""

    shape: Shape  # upright
    georeference: Georeference | None


def footprint_of(raster: Raster) -> Footprint:
    """Return the footprint of the whole file, even if the raster is a window of it."""
    shape = raster.extent[::-1] if swaps_axes(raster.orientation) else raster.extent
    return Footprint(shape, raster.georeference)


def decode_onto(file: Any, frame: int | None, target: Footprint, window: Window | None) -> Raster:
    """Decode a file of the same ground on the target's grid, or on a window of that grid."""
    return read_onto(functools.partial(decode, file, frame), target, window)


def read_onto(
    read: ReadRaster, target: Footprint, window: Window | None, any_extent: bool = False
) -> Raster:
    """Read a file on the target's grid, or on a window of that grid.

    It must cover the same ground. With `any_extent` it need only overlap, and the target's other
    pixels are masked. A file that cannot be aligned keeps its grid, which the caller must check.
    """
    raster = read(FIRST_PIXEL if window else None)
    source = footprint_of(raster)
    to_source = _target_to_source(source, target)
    same_ground = to_source is not None and _is_same_ground(to_source, source.shape, target.shape)
    turn = None if same_ground else _columns_a_turn(source)
    if to_source is None or not (
        same_ground or (any_extent and _overlaps(to_source, source.shape, target.shape, turn))
    ):
        return read(window) if window and raster.extent == target.shape else raster

    rows, columns = _nearest_pixels(to_source, window or Window.of(target.shape), turn)
    height, width = source.shape
    is_inside = ((rows >= 0) & (rows < height)) & ((columns >= 0) & (columns < width))
    rows, columns = rows.clip(0, height - 1), columns.clip(0, width - 1)
    if window:
        box = Window(slice(int(each.min()), int(each.max()) + 1, 1) for each in (rows, columns))
        raster = read(box)
        rows, columns = rows - rows.min(), columns - columns.min()

    def resampled(values: np.ndarray) -> np.ndarray:
        if rows.shape[1] == columns.shape[0] == 1:  # several times quicker
            return values.take(columns[0], axis=1).take(rows[:, 0], axis=0)
        return values[rows, columns]

    raster = replace(
        raster,
        samples=resampled(raster.samples),
        used=None if raster.used is None else resampled(raster.used),
        alphas=tuple(alpha._replace(values=resampled(alpha.values)) for alpha in raster.alphas),
        blocks=None if raster.blocks is None else Grid(target.shape, raster.blocks.cell),
        georeference=target.georeference,
        pixel_size=None,
    )
    return raster if same_ground else raster.keeping(is_inside)


def _target_to_source(source: Footprint, target: Footprint) -> np.ndarray | None:
    """Return the matrix from the target's columns and rows to the source's.

    None if the two are one grid already, or are not on one map.
    """
    here, there = source.georeference, target.georeference
    if not (here and there and here.transform and there.transform and here.shares_crs(there)):
        return None
    if source.shape == target.shape and here.coincides(there, *source.shape):
        return None
    return np.linalg.solve(as_matrix(here.transform), as_matrix(there.transform))


def _corners(to_source: np.ndarray, shape: Shape) -> np.ndarray:
    """Return the source's (2, 4) rows and columns at the corners of a target of this shape."""
    height, width = shape
    return (to_source @ [[0, width, 0, width], [0, 0, height, height], [1, 1, 1, 1]])[1::-1]


def _is_same_ground(to_source: np.ndarray, source: Shape, target: Shape) -> bool:
    """Tell whether each corner of the target is at one of the source's, in whichever order."""
    corners = _corners(to_source, target)
    ends = np.array(source)[:, None]
    tolerance = _EDGE_TOLERANCE * np.abs(to_source[1::-1, :2]).max(axis=1, keepdims=True).clip(1)
    if sorted(source) == sorted(target):  # two grids of one resolution have the very same edges
        tolerance /= 2
    at_start, at_end = np.abs(corners) <= tolerance, np.abs(corners - ends) <= tolerance
    return bool((at_start | at_end).all() and at_start.any(1).all() and at_end.any(1).all())


def _columns_a_turn(source: Footprint) -> float | None:
    """Return after how many columns a map in degrees comes to the same ground again."""
    size = source.georeference.pixel_size if source.georeference else None
    return 360 / size.x if size and size.unit == "deg" else None


def _overlaps(to_source: np.ndarray, source: Shape, target: Shape, turn: float | None) -> bool:
    corners = _corners(to_source, target)
    low, high = corners.min(axis=1), corners.max(axis=1)
    shifts = np.outer((-turn, 0, turn) if turn else 0, [0, 1])
    return bool(((high + shifts > 0) & (low + shifts < source)).all(axis=1).any())


def _nearest_pixels(to_source: np.ndarray, window: Window, turn: float | None) -> list[np.ndarray]:
    """Return the source's rows and columns under a window's pixel centres, which broadcast."""
    y, x = (centres + 0.5 for centres in np.ogrid[tuple(window)])
    # A term of 0 is left out, so that grids with parallel axes need no index for each pixel.
    rows, columns = (
        start + _ROUNDING + (across * x if across else 0) + (down * y if down else 0)
        for across, down, start in to_source[1::-1]
    )
    return [np.floor(each).astype(int) for each in (rows, columns % turn if turn else columns)]
