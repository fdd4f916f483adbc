"""The label map and the bandwidth map, as TIFF."""

import io
from collections.abc import Callable
from typing import Any

import imagecodecs
import numpy as np
import tifffile

from msseg.pipeline.segmentation import Segmentation
from msseg.regions.labels import look_up
from msseg.runtime.threads import Threads
from msseg.writing.state import STATE_TAG, encode_state
from msseg.writing.store import SIGNATURE

_GDAL_METADATA, _GDAL_NODATA = 42112, 42113
_PIXELS_PER_STRIP = 1 << 17
_CLASSIC_LIMIT = 2**32 - 2**25  # bytes; a larger file must be a BigTIFF


def encode_labels(found: Segmentation, threads: Threads) -> bytes:
    dtype = np.uint16 if found.count < 2**16 else np.uint32
    tags = [] if found.labels.all() else [(_GDAL_NODATA, "s", 0, "0", True)]
    return _encode(found, 1, dtype, lambda _, rows: found.labels[rows].astype(dtype), tags, threads)


def encode_bandwidths(found: Segmentation, threads: Threads) -> bytes:
    pending = threads.start(lambda: encode_state(found))
    names = "".join(
        f'<Item name="DESCRIPTION" sample="{band}" role="description">{name}</Item>'
        for band, name in enumerate(found.plan.features)
    )
    tags: list[Any] = [(_GDAL_METADATA, "s", 0, f"<GDALMetadata>{names}</GDALMetadata>", True)]
    if not found.labels.all():
        tags.append((_GDAL_NODATA, "s", 0, "nan", True))
    columns = np.ascontiguousarray(found.modemap.bandwidths.T)

    def strip(band: int, rows: slice) -> np.ndarray:
        return look_up(columns[band], found.modemap.rows[rows])

    state = pending()
    tags.append((STATE_TAG, "B", len(state), state, True))
    return _encode(found, len(columns), np.float32, strip, tags, threads)


def _encode(
    found: Segmentation,
    bands: int,
    dtype: type,
    strip: Callable[[int, slice], np.ndarray],
    tags: list[Any],
    threads: Threads,
) -> bytes:
    """Make and compress one strip at a time, so that a whole band is never in memory."""
    height, width = found.labels.shape
    rows = max(1, _PIXELS_PER_STRIP // width)

    def compress(place: tuple[int, int]) -> bytes:
        band, top = place
        values = strip(band, slice(top, top + rows))
        return bytes(imagecodecs.deflate_encode(values.tobytes(), level=1))

    strips = threads.map(
        compress, [(b, top) for b in range(bands) for top in range(0, height, rows)]
    )
    file = io.BytesIO()
    tifffile.imwrite(
        file,
        iter(strips),
        shape=(height, width) if bands == 1 else (bands, height, width),
        dtype=dtype,
        bigtiff=sum(map(len, strips)) + sum(tag[2] for tag in tags) > _CLASSIC_LIMIT,
        photometric="minisblack",
        planarconfig=None if bands == 1 else "separate",
        compression="adobe_deflate",
        rowsperstrip=rows,
        metadata=None,
        software=SIGNATURE,
        extratags=tags + (found.georeference.extratags() if found.georeference else []),
    )
    return file.getvalue()
