"""Resample a georeferenced file to the grid of another of the same ground, by nearest neighbour."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from msseg.image.georeference import Georeference, as_matrix
from msseg.image.windows import Grid, Shape, Window
from msseg.readers.formats import decode
from msseg.readers.raster import Raster, swaps_axes

FIRST_PIXEL = Window.of((1, 1))  # decoding it gives a file's metadata cheaply
_EDGE_TOLERANCE = 1.01  # pixels of the coarser grid, by which two files' edges may differ
_MAX_SHEAR = 0.5  # pixels over the whole image, by which one grid may be rotated from the other
_ROUNDING = 1e-6  # pixels; a centre that lies on an edge goes to the pixel after it


class Footprint(NamedTuple):
    """An image's grid of pixels, and where it lies."""

    shape: Shape  # upright
    georeference: Georeference | None


def footprint_of(raster: Raster) -> Footprint:
    """Return the footprint of the whole file, even if the raster is a window of it."""
    shape = raster.extent[::-1] if swaps_axes(raster.orientation) else raster.extent
    return Footprint(shape, raster.georeference)


def decode_onto(file: Any, frame: int | None, target: Footprint, window: Window | None) -> Raster:
    """Decode a file on the target's grid, or on a window of that grid.

    A file that cannot be resampled keeps its own size, which the caller must check.
    """
    raster = decode(file, frame, FIRST_PIXEL if window else None)
    nearest = _nearest_pixels(footprint_of(raster), target, window or Window.of(target.shape))
    if nearest is None:
        return decode(file, frame, window) if window and raster.extent == target.shape else raster
    if window:
        box = Window(slice(int(indices.min()), int(indices.max()) + 1, 1) for indices in nearest)
        raster = decode(file, frame, box)
        nearest = [indices - indices.min() for indices in nearest]
    rows, columns = nearest

    def resampled(values: np.ndarray) -> np.ndarray:
        return values.take(columns, axis=1).take(rows, axis=0)

    return replace(
        raster,
        samples=resampled(raster.samples),
        used=None if raster.used is None else resampled(raster.used),
        alphas=tuple(alpha._replace(values=resampled(alpha.values)) for alpha in raster.alphas),
        blocks=None if raster.blocks is None else Grid(target.shape, raster.blocks.cell),
        georeference=target.georeference,
        pixel_size=None,
    )


def _nearest_pixels(
    source: Footprint, target: Footprint, window: Window
) -> list[np.ndarray] | None:
    """Return the source's rows and columns under the pixel centres of a window of the target.

    None if the two have one shape already, or do not cover the same ground.
    """
    here, there = source.georeference, target.georeference
    if source.shape == target.shape or not (here and there and here.shares_crs(there)):
        return None
    if not (here.transform and there.transform):
        return None
    target_to_source = np.linalg.solve(as_matrix(here.transform), as_matrix(there.transform))
    (x_step, x_shear, left), (y_shear, y_step, top), _ = target_to_source
    if max(abs(x_shear), abs(y_shear)) * max(target.shape) > _MAX_SHEAR:
        return None
    nearest = []
    for axis, (start, step) in enumerate([(top, y_step), (left, x_step)]):
        length = source.shape[axis]
        edges = np.sort([start, start + step * target.shape[axis]])
        if np.abs(edges - (0, length)).max() > _EDGE_TOLERANCE * max(abs(step), 1):
            return None
        span = window[axis]
        centres = start + step * (np.arange(span.start, span.stop, span.step) + 0.5)
        nearest.append(np.floor(centres + _ROUNDING).astype(int).clip(0, length - 1))
    return nearest
