"""The maps of a volume or a film, as TIFF stacks that ImageJ opens with their voxel size."""

import itertools
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, BinaryIO

import numpy as np
import tifffile

from msseg.labels.maps import look_up
from msseg.picture.windows import Grid, Window
from msseg.pipeline.segmentation import Segmentation
from msseg.results.committing import SIGNATURE
from msseg.runtime.tile_store import Arrays
from msseg.writing.tiffs import CLASSIC_LIMIT, Map, compress, placed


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
