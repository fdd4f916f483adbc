"""The maps of labels, grown labels, bandwidths, confidence and a stack's colours, as TIFF."""

import io
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import imagecodecs
import numpy as np
import tifffile

from msseg.labels.maps import look_up
from msseg.picture.georeference import GDAL_METADATA, GDAL_NODATA
from msseg.pipeline.segmentation import Metadata, Segmentation
from msseg.results.committing import SIGNATURE
from msseg.results.state import STATE_TAG
from msseg.runtime.threads import Threads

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
        colours[0] *= not found.whole.masked or found.grouping.background is not None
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
    if found.whole.masked or found.grouping.background is not None:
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
