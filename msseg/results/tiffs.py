"""A result's maps as TIFF: labels, bandwidths, a stack's colours, and those of `--save`.

Each tile compresses its own chunks of a map (`encode_map`), and a file is then joined from those
(`write_map`). The chunks are one of three kinds:

- strips, for a flat image of one tile, since ImageJ opens no tiled TIFF;
- square blocks with overviews, for a tiled image, so that a GIS opens it quickly;
- slices, for a volume or a time-lapse, with the notes that make it an ImageJ hyperstack.
"""

import functools
import math
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, BinaryIO, NamedTuple

import imagecodecs
import numpy as np
import tifffile

from msseg.image.georeference import GDAL_METADATA, GDAL_NODATA
from msseg.image.windows import Grid, Mosaic, Shape, Window
from msseg.labels.maps import compact_labels, look_up
from msseg.labels.segmentation import Metadata, Segmentation
from msseg.labels.tiled import TiledSegmentation
from msseg.results.commit import SIGNATURE
from msseg.results.state import STATE_TAG
from msseg.runtime.indexing import number_pairs
from msseg.runtime.threads import Threads
from msseg.runtime.tile_store import Arrays

CLASSIC_LIMIT = 2**32 - 2**25  # bytes; a larger file must be a BigTIFF

_PIXELS_PER_STRIP = 1 << 17
_BLOCK_SIDE = 512  # pixels
_FIRST_OVERVIEW = 4  # times smaller than the map; each further one halves it
_REDUCED_IMAGE = 1  # the TIFF subfile type of an overview


class Map(NamedTuple):
    """A TIFF's values: each band is a column of a table, at each pixel's row."""

    rows: np.ndarray
    table: np.ndarray
    twins: list[int]  # for each band the first that is equal to it, whose chunks serve for both
    tags: list[Any]  # as tifffile's `extratags`

    def with_state(self, state: bytes) -> "Map":
        """Add all that `msseg.load` needs beyond the maps, in a private tag."""
        return self._replace(tags=[*self.tags, (STATE_TAG, "B", len(state), state, True)])


def maps_of(result: Segmentation, extras: Sequence[str]) -> dict[str, Map]:
    """Return the maps to save of a result or a window of one, by the names of their files."""
    plan, modemap = result.plan, result.modemap
    maps = {"labels": _label_map(result)}
    tags = _float_tags(result, plan.features)
    maps["bandwidths"] = Map(modemap.rows, modemap.bandwidths, plan.twins(), tags)
    if plan.settings.along:
        maps["segmented"] = _colour_map(result)
    if plan.settings.grows:
        maps["grown"] = _grown_map(result)
    if "confidence" in extras:
        domains = plan.settings.domains.split(",")
        tags = _float_tags(result, domains)
        maps["confidence"] = Map(modemap.rows, result.confidence(), list(range(len(domains))), tags)
    return maps


def trace_maps(result: Segmentation) -> dict[str, Map]:
    """Return the maps of a whole result's trace, if it has one: partitions and divergences."""
    trace = result.trace
    if trace is None:
        return {}
    bands = [f"{domain}, scale {scale}" for domain, scale in trace.partitions]
    labels = [trace.labels(*key) for key in trace.partitions]
    table = np.stack(labels, axis=1, dtype=_label_type(max(map(np.max, labels))), casting="unsafe")
    tags = [_band_names_tag(bands), *_label_map(result).tags]
    partitions = Map(trace.point_of_pixel, table, list(range(len(bands))), tags)

    # Points that share their curves in all the domains share a row.
    bands, rows = [], np.zeros(len(table), np.int32)
    for domain, (curves, curve_of_point) in trace.divergences.items():
        bands += [f"{domain}, scale {column + 2}" for column in range(curves.shape[1])]
        rows, points = number_pairs(rows, curve_of_point)
    table = np.hstack([curves[index[points]] for curves, index in trace.divergences.values()])
    tags = _float_tags(result, bands)
    divergences = Map(look_up(rows, trace.point_of_pixel), table, list(range(len(bands))), tags)
    return {"partitions": partitions, "divergences": divergences}


def notices_of_maps(result: Segmentation, extras: Sequence[str]) -> tuple[str, ...]:
    """Say so if a map that was asked for tells nothing."""
    if "confidence" in extras and not result.plan.selected():
        return ("its bandwidths are fixed, so confidence.tif is 1 everywhere",)
    return ()


def encode_map(
    name: str, values: Map, result: TiledSegmentation, threads: Threads
) -> dict[str, np.ndarray]:
    """Compress one tile's part of a map, a chunk at a time, so that no band is whole in memory.

    For each band, this returns the chunks end to end, and where each of them ends.
    """
    rows = values.rows
    is_in_blocks = result.is_tiled and rows.ndim == 2
    if rows.ndim == 3:
        chunks = Grid(rows.shape, (1, *rows.shape[1:]))
    elif is_in_blocks:
        chunks = _blocks(rows.shape, result.grid)
    else:
        chunks = Grid(rows.shape, (_rows_per_strip(rows.shape), rows.shape[1]))

    def encode_chunk(column: np.ndarray, index: int) -> bytes:
        chunk = look_up(column, rows[chunks.window(index)])
        return _compress_block(chunk, chunks.cell) if is_in_blocks else _compress(chunk)

    arrays = {}
    for band in sorted(set(values.twins)):
        column = values.table[:, band].copy()
        data = threads.map(functools.partial(encode_chunk, column), range(len(chunks)))
        arrays[f"{name}_{band}"] = np.frombuffer(b"".join(data), np.uint8)
        arrays[f"{name}_{band}_ends"] = np.cumsum([0, *map(len, data)])
        if is_in_blocks:
            reduced = rows[::_FIRST_OVERVIEW, ::_FIRST_OVERVIEW]
            arrays[f"{name}_{band}_reduced"] = column[reduced]
    return arrays


def write_map(
    file: BinaryIO,
    name: str,
    values: Map,
    result: TiledSegmentation,
    metadata: Metadata,
    encoded: Callable[[int], Arrays],
) -> None:
    """Write a map's TIFF. `values` may be of any window, and `encoded` gives a tile's chunks."""
    chunks = _Chunks(name, result.grid, encoded)
    size = sum(map(chunks.size, values.twins)) + sum(tag[2] for tag in values.tags)
    if result.is_tiled or result.plan.settings.along:
        size *= 2  # which leaves room for overviews, and for slices that are compressed again
    with tifffile.TiffWriter(file, bigtiff=size > CLASSIC_LIMIT) as tiff:
        if result.plan.settings.along:
            _write_slices(tiff, values, chunks, metadata, result.plan.settings.along)
        elif result.is_tiled:
            _write_blocks(tiff, values, chunks, metadata)
        else:
            _write_strips(tiff, values, chunks, metadata)


def _label_map(result: Segmentation) -> Map:
    dtype = _label_type(result.count)
    tags = [(GDAL_NODATA, "s", 0, "0", True)] if result.whole.masked else []
    return Map(result.labels, result.whole_numbers().astype(dtype)[:, None], [0], tags)


def _grown_map(result: Segmentation) -> Map:
    labels = _label_map(result)
    if result.grown is None:  # this window only describes the file
        return labels
    rows, numbers = compact_labels(result.grown)
    table = numbers.astype(labels.table.dtype)[:, None]
    return labels._replace(rows=rows, table=table)


def _colour_map(result: Segmentation) -> Map:
    """Return the segmented image as one band, whose values are greys or RGB triples."""
    palette = result.palette()
    if result.whole.masked and result.plan.background is None:
        palette[0] = 0
    table = palette if palette.shape[1] == 1 else palette[:, None]
    return Map(result.palette_index, table, [0], [])


def _label_type(count: int) -> np.dtype:
    return np.promote_types(np.min_scalar_type(count), np.uint16)


def _float_tags(result: Segmentation, band_names: list[str]) -> list[Any]:
    """Return the tags that give GDAL a map's band names, and tell it that NaN is no data."""
    tags = [_band_names_tag(band_names)]
    if result.whole.masked or result.plan.background is not None:
        tags.append((GDAL_NODATA, "s", 0, "nan", True))
    return tags


def _band_names_tag(band_names: list[str]) -> Any:
    items = "".join(
        f'<Item name="DESCRIPTION" sample="{band}" role="description">{name}</Item>'
        for band, name in enumerate(band_names)
    )
    return GDAL_METADATA, "s", 0, f"<GDALMetadata>{items}</GDALMetadata>", True


class _Chunks(NamedTuple):
    """What `encode_map` gave for one map, in all the tiles."""

    name: str
    grid: Grid  # of the tiles
    encoded: Callable[[int], Arrays]

    def read(self, tile: int, band: int, first: int, count: int) -> Iterator[bytes]:
        """Yield `count` chunks of a tile's band, from the `first`."""
        arrays = self.encoded(tile)
        data, ends = arrays[f"{self.name}_{band}"], arrays[f"{self.name}_{band}_ends"]
        for index in range(first, first + count):
            yield data[ends[index] : ends[index + 1]].tobytes()

    def reduced(self, band: int, tile: int) -> np.ndarray:
        """Return a tile's part of a band's first overview."""
        return self.encoded(tile)[f"{self.name}_{band}_reduced"]

    def size(self, band: int) -> int:
        """Return the bytes of all of a band's chunks."""
        tiles = map(self.encoded, range(len(self.grid)))
        return sum(int(arrays[f"{self.name}_{band}_ends"][-1]) for arrays in tiles)


def _compress(values: np.ndarray) -> bytes:
    return bytes(imagecodecs.deflate_encode(values.tobytes(), level=1))


def _write_page(
    tiff: tifffile.TiffWriter, values: Map, data: Iterator[bytes], shape: Shape, **options: Any
) -> None:
    """Add a flat page of compressed strips or blocks, band after band."""
    bands = len(values.twins)
    tiff.write(
        data,
        shape=shape if bands == 1 else (bands, *shape),
        dtype=values.table.dtype,
        photometric="minisblack",
        planarconfig=None if bands == 1 else "separate",
        compression="adobe_deflate",
        metadata=None,
        software=SIGNATURE,
        **options,
    )


def _placement(values: Map, metadata: Metadata, for_imagej: bool) -> dict[str, Any]:
    """Return tifffile's keywords for a map's tags, and for its georeference or pixel size."""
    if metadata.georeference:
        return {"extratags": values.tags + metadata.georeference.without_heights().extratags()}
    size = metadata.pixel_size
    # A resolution is a ratio of two 32-bit numbers.
    if size is None or not for_imagej or not all(2**-31 < side < 2**31 for side in size[:2]):
        return {"extratags": values.tags}
    return {
        "extratags": values.tags,
        "resolution": (1 / size.x, 1 / size.y),
        "resolutionunit": "none",
        "description": f"ImageJ=1.11a\nimages=1\nunit={size.unit}\n",
    }


# Strips.


def _rows_per_strip(shape: Shape) -> int:
    return max(1, _PIXELS_PER_STRIP // shape[1])


def _write_strips(
    tiff: tifffile.TiffWriter, values: Map, chunks: _Chunks, metadata: Metadata
) -> None:
    shape = chunks.grid.shape
    rows = _rows_per_strip(shape)
    count = math.ceil(shape[0] / rows)
    strips = (strip for band in values.twins for strip in chunks.read(0, band, 0, count))
    placement = _placement(values, metadata, for_imagej=len(values.twins) == 1)
    _write_page(tiff, values, strips, shape, rowsperstrip=rows, **placement)


# Blocks.


def _blocks(shape: Shape, tiles: Grid) -> Grid:
    """Return the blocks over an area of this shape. Their side divides that of the tiles."""
    side = math.gcd(tiles.cell[0], _BLOCK_SIDE)
    return Grid(shape, (side, side))


def _compress_block(values: np.ndarray, block: Shape) -> bytes:
    """Compress a block. One at the image's edge is padded, since a TIFF's are all alike."""
    padding = [(0, side - length) for side, length in zip(block, values.shape, strict=True)]
    return _compress(np.pad(values, padding))


def _write_blocks(
    tiff: tifffile.TiffWriter, values: Map, chunks: _Chunks, metadata: Metadata
) -> None:
    """Write the map at full size, and then overviews, down to one that fits in a block."""
    shape = chunks.grid.shape
    block = _blocks(shape, chunks.grid).cell
    reduced_shape = tuple(math.ceil(side / _FIRST_OVERVIEW) for side in shape)
    overviews: list[Window] = []  # each one's pixels among those of the first
    while max(overviews[-1].shape if overviews else shape) > block[0]:
        step = 2 ** len(overviews)
        overviews.append(Window.of(reduced_shape, np.s_[::step, ::step]))

    placement = _placement(values, metadata, for_imagej=len(values.twins) == 1)
    if "description" in placement:  # an ImageJ file has no pages but its frames
        placement["subifds"] = len(overviews)
    data = (chunk for band in values.twins for chunk in _full_size_blocks(chunks, band))
    _write_page(tiff, values, data, shape, tile=block, **placement)
    for overview in overviews:
        made = {
            band: _overview_blocks(chunks, band, values.table.dtype, reduced_shape, overview)
            for band in set(values.twins)
        }
        data = (chunk for band in values.twins for chunk in made[band])
        _write_page(tiff, values, data, overview.shape, tile=block, subfiletype=_REDUCED_IMAGE)


def _full_size_blocks(chunks: _Chunks, band: int) -> Iterator[bytes]:
    """Yield a band's blocks in reading order, in which each row of them crosses a row of tiles."""
    grid = chunks.grid
    for first_tile in range(0, len(grid), grid.across):
        tiles = range(first_tile, first_tile + grid.across)
        counts = [_blocks(grid.window(tile).shape, grid).counts for tile in tiles]
        for row in range(counts[0][0]):
            for tile, (_, across) in zip(tiles, counts, strict=True):
                yield from chunks.read(tile, band, row * across, across)


def _overview_blocks(
    chunks: _Chunks, band: int, dtype: np.dtype, reduced_shape: Shape, overview: Window
) -> list[bytes]:
    """Return the compressed blocks of one overview of a band."""
    tile_side = chunks.grid.cell[0] // _FIRST_OVERVIEW
    reduced_tiles = Grid(reduced_shape, (tile_side, tile_side))
    reduced = Mosaic(reduced_tiles, dtype, functools.partial(chunks.reduced, band))
    block = _blocks(reduced_shape, chunks.grid).cell
    areas = Grid(reduced_shape, tuple(side * overview[0].step for side in block))
    windows = (overview.intersect(areas.window(index)) for index in range(len(areas)))
    return [_compress_block(reduced[window], block) for window in windows]


# Slices.


def _write_slices(
    tiff: tifffile.TiffWriter, values: Map, chunks: _Chunks, metadata: Metadata, along: str
) -> None:
    """Write a page for each band of each slice."""
    depth, height, width = chunks.grid.shape
    bands = len(values.twins)
    colours = values.table.shape[2:]  # (3,) for RGB, and else ()

    def pages() -> Iterator[bytes]:
        for z in range(depth):
            made = {band: _slice_page(chunks, values, band, z) for band in set(values.twins)}
            yield from (made[band] for band in values.twins)

    placement = _placement(values, metadata, for_imagej=True)
    placement["description"] = _hyperstack_notes(metadata, along, depth, bands)
    if metadata.georeference:  # a GIS takes each page for a map of its own
        tags = placement["extratags"]
        placement["extratags"] = [(*tag[:4], tag[0] in (STATE_TAG, GDAL_METADATA)) for tag in tags]
    tiff.write(
        pages(),
        shape=(depth * bands, height, width, *colours),
        dtype=values.table.dtype,
        photometric="rgb" if colours else "minisblack",
        compression="adobe_deflate",
        rowsperstrip=height,
        metadata=None,
        software=SIGNATURE,
        **placement,
    )


def _slice_page(chunks: _Chunks, values: Map, band: int, z: int) -> bytes:
    """Return one slice of a band as a single compressed strip, from the tiles that it crosses."""
    grid = chunks.grid
    tiles = grid.touching(Window.of(grid.shape, [slice(z, z + 1)]))
    plane = np.empty((*grid.shape[1:], *values.table.shape[2:]), values.table.dtype)
    for tile in tiles:
        slices, rows, columns = grid.window(tile)
        (data,) = chunks.read(tile, band, z - slices.start, 1)
        if len(tiles) == 1:
            return data
        part = plane[rows, columns]
        part[:] = np.frombuffer(zlib.decompress(data), plane.dtype).reshape(part.shape)
    return _compress(plane)


def _hyperstack_notes(metadata: Metadata, along: str, depth: int, bands: int) -> str:
    """Return the description from which ImageJ takes a stack's axes and voxel size."""
    notes: dict[str, Any] = {"ImageJ": "1.11a", "images": depth * bands, "channels": bands}
    notes["slices" if along == "z" else "frames"] = depth
    if bands > 1:
        notes |= {"hyperstack": "true", "mode": "grayscale"}
    if metadata.pixel_size and not metadata.georeference:
        notes["unit"] = metadata.pixel_size.unit
        if along == "z":  # ImageJ would take voxels of unknown depth for 1 unit deep, not for cubes
            notes["spacing"] = metadata.pixel_size.z or metadata.pixel_size.x
    if along == "t" and metadata.frame_interval:
        notes["finterval"] = metadata.frame_interval
    return "".join(f"{key}={value}\n" for key, value in notes.items())
