"""The label map and the bandwidth map, as TIFF."""

import io
import itertools
from collections.abc import Callable
from typing import Any

import imagecodecs
import numpy as np
import tifffile

from msseg.pipeline.segmentation import Facts, Segmentation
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
    return _encode(
        found, [0], dtype, lambda _, rows: found.labels[rows].astype(dtype), tags, threads
    )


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
    firsts: dict[bytes, int] = {}
    twins = [firsts.setdefault(column.tobytes(), band) for band, column in enumerate(columns)]

    def strip(band: int, rows: slice) -> np.ndarray:
        return look_up(columns[band], found.modemap.rows[rows])

    state = pending()
    tags.append((STATE_TAG, "B", len(state), state, True))
    return _encode(found, twins, np.float32, strip, tags, threads)


def _encode(
    found: Segmentation,
    twins: list[int],
    dtype: type,
    strip: Callable[[int, slice], np.ndarray],
    tags: list[Any],
    threads: Threads,
) -> bytes:
    """Make and compress one strip at a time, so that a whole band is never in memory.

    `twins` gives for each band the first that is equal to it, whose strips serve for both.
    """
    height, width = found.labels.shape
    rows = max(1, _PIXELS_PER_STRIP // width)

    def compress(place: tuple[int, int]) -> bytes:
        band, top = place
        values = strip(band, slice(top, top + rows))
        return bytes(imagecodecs.deflate_encode(values.tobytes(), level=1))

    bands, tops = len(twins), range(0, height, rows)
    places = list(itertools.product(sorted(set(twins)), tops))
    made = dict(zip(places, threads.map(compress, places), strict=True))
    strips = [made[place] for place in itertools.product(twins, tops)]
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
        **_placed(found.facts, tags, for_imagej=bands == 1),
    )
    return file.getvalue()


def _placed(facts: Facts, tags: list[Any], for_imagej: bool) -> dict[str, Any]:
    """Return tifffile's keywords for these tags, and for the place on the map or the slide."""
    if facts.georeference:
        return {"extratags": tags + facts.georeference.extratags()}
    size = facts.pixel_size
    if size is None or not for_imagej or not all(2**-31 < side < 2**31 for side in size[:2]):
        return {"extratags": tags}
    return {
        "extratags": tags,
        "resolution": (1 / size.x, 1 / size.y),
        "resolutionunit": "none",
        "description": f"ImageJ=1.11a\nimages=1\nunit={size.unit}\n",
    }
