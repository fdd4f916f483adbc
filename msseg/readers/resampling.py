"""Put a georeferenced file on the grid of another of the same ground, by its nearest pixels."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from msseg.image.georeference import Georeference, as_matrix
from msseg.image.windows import Grid, Shape, Window
from msseg.readers.formats import decode
from msseg.readers.raster import Raster, swaps_axes

CORNER = Window.of((1, 1))
_SLACK = 1.01  # pixels of the coarser grid, by which two files' edges may differ


class Footprint(NamedTuple):
    shape: Shape  # upright
    place: Georeference | None


def footprint_of(raster: Raster) -> Footprint:
    shape = raster.extent[:: -1 if swaps_axes(raster.orientation) else 1]
    return Footprint(shape, raster.georeference)


def decode_onto(file: Any, frame: int | None, onto: Footprint, window: Window | None) -> Raster:
    """The window is of the footprint. A file that does not share its ground comes as it is."""
    raster = decode(file, frame, window and CORNER)
    if (nearest := _nearest(footprint_of(raster), onto, window or Window.of(onto.shape))) is None:
        is_alike = window and raster.extent == onto.shape
        return decode(file, frame, window) if is_alike else raster
    if window:
        box = Window(slice(int(each.min()), int(each.max()) + 1, 1) for each in nearest)
        raster, nearest = decode(file, frame, box), [each - each.min() for each in nearest]

    def picked(values: np.ndarray) -> np.ndarray:
        return values.take(nearest[1], axis=1).take(nearest[0], axis=0)

    return replace(
        raster,
        samples=picked(raster.samples),
        used=None if raster.used is None else picked(raster.used),
        alphas=tuple(alpha._replace(values=picked(alpha.values)) for alpha in raster.alphas),
        blocks=raster.blocks and Grid(onto.shape, raster.blocks.cell),
        georeference=onto.place,
        pixel_size=None,
    )


def _nearest(own: Footprint, onto: Footprint, window: Window) -> list[np.ndarray] | None:
    """Return the rows and the columns under the centres of a window's pixels."""
    here, there = own.place, onto.place
    if own.shape == onto.shape or not (here and there and here.shares_system(there)):
        return None
    if not (here.transform and there.transform):
        return None
    ours, theirs = as_matrix(here.transform), as_matrix(there.transform)
    (across, turn, left), (other_turn, down, top), _ = np.linalg.solve(ours, theirs)
    if max(abs(turn), abs(other_turn)) * max(onto.shape) > 0.5:
        return None
    nearest = []
    for step, start, part, side, wanted in zip(
        (down, across), (top, left), window, own.shape, onto.shape, strict=True
    ):
        ends = np.sort([start, start + step * wanted])
        if np.abs(ends - (0, side)).max() > _SLACK * max(abs(step), 1):
            return None
        centres = start + step * (np.arange(part.start, part.stop, part.step) + 0.5)
        nearest.append(np.floor(centres + 1e-6).astype(int).clip(0, side - 1))
    return nearest
