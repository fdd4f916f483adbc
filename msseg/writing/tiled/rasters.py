"""Tiled TIFFs with overviews, from blocks that were compressed tile by tile."""

import functools
import math
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

import numpy as np
import tifffile

from msseg.labels.maps import look_up
from msseg.picture.windows import Grid, Mosaic, Window
from msseg.pipeline.segmentation import Metadata
from msseg.runtime.tile_store import TileStore
from msseg.writing.tiffs import CLASSIC_LIMIT, Map, compress

_BLOCK = 512  # pixels a side
_FIRST_OVERVIEW = 4  # times smaller; each further one halves it
_REDUCED = 1  # a TIFF's word for an overview


def encode_blocks(name: str, values: Map, grid: Grid) -> dict[str, np.ndarray]:
    """Return a tile's compressed blocks, and its part of the first overview."""
    arrays, side = {}, _block_side(grid)
    blocks = Grid(values.rows.shape, (side, side))
    for band, column in values.columns().items():
        plane = look_up(column, values.rows)
        data = [_padded(plane[blocks.window(index)], side) for index in range(len(blocks))]
        arrays[f"{name}_{band}"] = np.frombuffer(b"".join(data), np.uint8)
        arrays[f"{name}_{band}_ends"] = np.cumsum([0, *map(len, data)])
        arrays[f"{name}_{band}_small"] = plane[::_FIRST_OVERVIEW, ::_FIRST_OVERVIEW]
    return arrays


class Blocks(NamedTuple):
    """Where the arrays of `encode_blocks` are."""

    store: TileStore
    step: str
    name: str
    grid: Grid

    def write(self, file: BinaryIO, values: Map, metadata: Metadata) -> None:
        side, shape = _block_side(self.grid), self.grid.shape
        sizes = {band: self._size(band) for band in set(values.twins)}
        large = 2 * sum(sizes[band] for band in values.twins) > CLASSIC_LIMIT
        steps: list[int] = []
        while max(self._level(steps[-1]).shape if steps else shape) > side:
            steps.append(2 ** len(steps))
        described = values.described(metadata)
        if "description" in described:  # an ImageJ file has no pages but its frames
            described["subifds"] = len(steps)
        with tifffile.TiffWriter(file, bigtiff=large) as tiff:
            blocks = (block for band in values.twins for block in self._full_size(band))
            values.write(tiff, blocks, shape, tile=(side, side), **described)
            for step in steps:
                shape = self._level(step).shape
                made = functools.cache(functools.partial(self._reduced, values, step))
                blocks = (block for band in values.twins for block in made(band))
                values.write(tiff, blocks, shape, tile=(side, side), subfiletype=_REDUCED)

    def _array(self, name: str, index: int) -> np.ndarray:
        return self.store.get(self.step, index)[f"{self.name}_{name}"]

    def _size(self, band: int) -> int:
        return sum(int(self._array(f"{band}_ends", n)[-1]) for n in range(len(self.grid)))

    def _full_size(self, band: int) -> Iterator[bytes]:
        side = _block_side(self.grid)
        for first in range(0, len(self.grid), self.grid.across):
            for top in range(0, self.grid.window(first).shape[0], side):
                for index in range(first, first + self.grid.across):
                    across = -(-self.grid.window(index).shape[1] // side)
                    data, ends = (self._array(f"{band}{end}", index) for end in ("", "_ends"))
                    for block in range(top // side * across, (top // side + 1) * across):
                        yield data[ends[block] : ends[block + 1]].tobytes()

    def _level(self, step: int) -> Window:
        """Return an overview's pixels among the first one's."""
        shape = tuple(-(-side // _FIRST_OVERVIEW) for side in self.grid.shape)
        return Window.of(shape, np.s_[::step, ::step])

    def _reduced(self, values: Map, step: int, band: int) -> list[bytes]:
        side, cell = _block_side(self.grid), self.grid.cell[0] // _FIRST_OVERVIEW
        shape, fetch = self._level(1).shape, functools.partial(self._array, f"{band}_small")
        small = Mosaic(Grid(shape, (cell, cell)), values.table.dtype, fetch)
        blocks = Grid(shape, (side * step, side * step))
        windows = (blocks.window(index) for index in range(len(blocks)))
        return [_padded(small[self._level(step).meet(window)], side) for window in windows]


def _block_side(grid: Grid) -> int:
    return math.gcd(grid.cell[0], _BLOCK)


def _padded(values: np.ndarray, side: int) -> bytes:
    return compress(np.pad(values, [(0, side - length) for length in values.shape]))
