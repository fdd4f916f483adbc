"""The maps of labels, grown labels, bandwidths, confidence and a stack's colours, as TIFF."""

import functools
import io
import itertools
import math
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, BinaryIO, NamedTuple

import imagecodecs
import numpy as np
import tifffile

from msseg.image.georeference import GDAL_METADATA, GDAL_NODATA
from msseg.image.windows import Grid, Mosaic, Window
from msseg.labels.maps import look_up
from msseg.labels.segmentation import Metadata, Segmentation
from msseg.results.commit import SIGNATURE
from msseg.results.state import STATE_TAG
from msseg.runtime.threads import Threads
from msseg.runtime.tile_store import Arrays, TileStore

CLASSIC_LIMIT = 2**32 - 2**25  # bytes; a larger file must be a BigTIFF

_PIXELS_PER_STRIP = 1 << 17


class Map(NamedTuple):
    """A TIFF's values: each band is a column of a table, at each pixel's row."""

    rows: np.ndarray
    table: np.ndarray
    twins: list[int]  # for each band the first that is equal to it, whose data serve for both
    tags: list[Any]

    def columns(self) -> dict[int, np.ndarray]:
        return {band: self.table[:, band].copy() for band in sorted(set(self.twins))}

    def with_state(self, state: bytes) -> "Map":
        """Add all that `msseg.load` needs beyond the maps, in a private tag."""
        return self._replace(tags=[*self.tags, (STATE_TAG, "B", len(state), state, True)])

    def write(
        self, tiff: tifffile.TiffWriter, data: Iterator[bytes], shape: tuple[int, ...], **more: Any
    ) -> None:
        """Add a page of compressed strips or tiles, band after band."""
        bands = len(self.twins)
        tiff.write(
            data,
            shape=shape if bands == 1 else (bands, *shape),
            dtype=self.table.dtype,
            photometric="minisblack",
            planarconfig=None if bands == 1 else "separate",
            compression="adobe_deflate",
            metadata=None,
            software=SIGNATURE,
            **more,
        )

    def described(self, metadata: Metadata) -> dict[str, Any]:
        """Return the further keywords of the first page."""
        return placed(metadata, self.tags, for_imagej=len(self.twins) == 1)


def label_map(found: Segmentation) -> Map:
    dtype = np.promote_types(np.min_scalar_type(found.count), np.uint16)
    tags = [(GDAL_NODATA, "s", 0, "0", True)] if found.whole.masked else []
    return Map(found.labels, found.whole_numbers().astype(dtype)[:, None], [0], tags)


def bandwidth_map(found: Segmentation) -> Map:
    tags = _float_tags(found, found.plan.features)
    return Map(found.modemap.rows, found.modemap.bandwidths, found.plan.twins(), tags)


def confidence_map(found: Segmentation) -> Map:
    names = found.plan.settings.domains.split(",")
    twins = list(range(len(names)))
    return Map(found.modemap.rows, found.confidence(), twins, _float_tags(found, names))


def grown_map(found: Segmentation) -> Map:
    labels = label_map(found)
    if found.grown is None:  # a glance at a tiled result, which only describes the file
        return labels
    numbers, rows = np.unique(found.grown, return_inverse=True)
    table = numbers.astype(labels.table.dtype)[:, None]
    return labels._replace(rows=rows.reshape(found.grown.shape), table=table)


def maps_of(found: Segmentation, extras: Sequence[str]) -> dict[str, Map]:
    """Return the maps to save, by the names of their files."""
    maps = {"labels": label_map(found), "bandwidths": bandwidth_map(found)}
    if found.plan.settings.along:
        colours = found.palette()
        colours[0] *= not found.whole.masked or found.plan.background is not None
        table = colours if colours.shape[1] == 1 else colours[:, None]
        maps["segmented"] = Map(found.palette_index, table, [0], [])
    if found.plan.settings.grow:
        maps["grown"] = grown_map(found)
    return maps | ({"confidence": confidence_map(found)} if "confidence" in extras else {})


def notices_of_maps(found: Segmentation, extras: Sequence[str]) -> tuple[str, ...]:
    if "confidence" in extras and not found.plan.selected():
        return ("its bandwidths are fixed, so confidence.tif is 1 everywhere",)
    return ()


def _float_tags(found: Segmentation, bands: list[str]) -> list[Any]:
    names = "".join(
        f'<Item name="DESCRIPTION" sample="{band}" role="description">{name}</Item>'
        for band, name in enumerate(bands)
    )
    tags = [(GDAL_METADATA, "s", 0, f"<GDALMetadata>{names}</GDALMetadata>", True)]
    if found.whole.masked or found.plan.background is not None:
        tags.append((GDAL_NODATA, "s", 0, "nan", True))
    return tags


def compress(values: np.ndarray) -> bytes:
    return bytes(imagecodecs.deflate_encode(values.tobytes(), level=1))


def encode_striped(values: Map, metadata: Metadata, threads: Threads) -> bytes:
    """Make and compress one strip at a time, so that a whole band is never in memory."""
    (height, width), columns = values.rows.shape, values.columns()
    rows = max(1, _PIXELS_PER_STRIP // width)

    def strip(place: tuple[int, int]) -> bytes:
        band, top = place
        return compress(look_up(columns[band], values.rows[top : top + rows]))

    tops = range(0, height, rows)
    places = list(itertools.product(columns, tops))
    made = dict(zip(places, threads.map(strip, places), strict=True))
    strips = [made[place] for place in itertools.product(values.twins, tops)]
    file, size = io.BytesIO(), sum(map(len, strips)) + sum(tag[2] for tag in values.tags)
    with tifffile.TiffWriter(file, bigtiff=size > CLASSIC_LIMIT) as tiff:
        more = values.described(metadata)
        values.write(tiff, iter(strips), (height, width), rowsperstrip=rows, **more)
    return file.getvalue()


def placed(metadata: Metadata, tags: list[Any], for_imagej: bool) -> dict[str, Any]:
    """Return tifffile's keywords for these tags, and for the place on the map or the slide."""
    if metadata.georeference:
        return {"extratags": tags + metadata.georeference.extratags()}
    size = metadata.pixel_size
    if size is None or not for_imagej or not all(2**-31 < side < 2**31 for side in size[:2]):
        return {"extratags": tags}
    return {
        "extratags": tags,
        "resolution": (1 / size.x, 1 / size.y),
        "resolutionunit": "none",
        "description": f"ImageJ=1.11a\nimages=1\nunit={size.unit}\n",
    }


# Tiled TIFFs with overviews, from blocks that were compressed tile by tile.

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


# The maps of a volume or a film, as TIFF stacks that ImageJ opens with their voxel size.


def encode_slices(name: str, values: Map) -> dict[str, np.ndarray]:
    """Return a tile's compressed slices, band by band."""
    arrays = {}
    for band, column in values.columns().items():
        data = [compress(look_up(column, rows)) for rows in values.rows]
        arrays[f"{name}_{band}"] = np.frombuffer(b"".join(data), np.uint8)
        arrays[f"{name}_{band}_ends"] = np.cumsum([0, *map(len, data)])
    return arrays


def write_stack(
    file: BinaryIO,
    name: str,
    values: Map,
    found: Segmentation,
    grid: Grid,
    encoded: Callable[[int], Arrays],
) -> None:
    """Write a page for each band of each slice. `encoded` gives a tile's `encode_slices`."""
    (depth, *shape), bands, colours = grid.shape, values.twins, values.table.shape[2:]

    def page(z: int, band: int, tiles: Sequence[tuple[Window, Arrays]]) -> bytes:
        plane = np.empty((*shape, *colours), values.table.dtype)
        for (span, *box), arrays in tiles:
            start, stop = arrays[f"{name}_{band}_ends"][z - span.start :][:2]
            data = arrays[f"{name}_{band}"][start:stop].tobytes()
            if len(tiles) == 1:
                return data
            plane[*box] = np.frombuffer(zlib.decompress(data), plane.dtype).reshape(
                plane[*box].shape
            )
        return compress(plane)

    def pages() -> Iterator[bytes]:
        for z in range(depth):
            indices = grid.touching(Window.of(grid.shape, [slice(z, z + 1)]))
            tiles = [(grid.window(index), encoded(index)) for index in indices]
            made = {band: page(z, band, tiles) for band in set(bands)}
            yield from (made[band] for band in bands)

    parts = itertools.product(range(len(grid)), bands)
    size = sum(int(encoded(index)[f"{name}_{band}_ends"][-1]) for index, band in parts)
    size += sum(tag[2] for tag in values.tags)
    with tifffile.TiffWriter(file, bigtiff=2 * size > CLASSIC_LIMIT) as tiff:
        tiff.write(
            pages(),
            shape=(depth * len(bands), *shape, *colours),
            dtype=values.table.dtype,
            photometric="rgb" if colours else "minisblack",
            compression="adobe_deflate",
            rowsperstrip=shape[0],
            metadata=None,
            software=SIGNATURE,
            **placed(found.metadata, values.tags, True) | _for_imagej(found, depth, len(bands)),
        )


def _for_imagej(found: Segmentation, depth: int, bands: int) -> dict[str, Any]:
    axis = "slices" if found.plan.settings.along == "z" else "frames"
    notes = {"ImageJ": "1.11a", "images": depth * bands, "channels": bands, axis: depth}
    notes |= {"hyperstack": "true", "mode": "grayscale"} if bands > 1 else {}
    _, size, place = found.metadata
    if size and not place:
        notes |= {"unit": size.unit} | ({"spacing": size.z} if size.z else {})
    return {"description": "".join(f"{key}={value}\n" for key, value in notes.items())}
