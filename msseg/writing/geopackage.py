"""NAME.polygons.gpkg, through the optional pyogrio."""

import contextlib
import errno
import io
import itertools
import os
import re
import struct
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from msseg.errors import OutputError
from msseg.extras import NEEDS_GEO, installed
from msseg.labels.outlines import Outlines, Polygon
from msseg.picture.gdal import quietly
from msseg.results.committing import SIGNATURE
from msseg.runtime.tile_store import Arrays
from msseg.writing.placing import UNKNOWN_SYSTEM, Placing, signed_area
from msseg.writing.units import Columns

_POLYGON, _MULTIPOLYGON = 3, 6  # in well-known binary
_START = struct.Struct("<BII")  # the byte order, the kind, and the number of parts
# SQLite's reason is mostly lost on the way. Nothing but the disk fails a commit to a new file.
_FULL = re.compile(r"commit transaction|disk is full|no space left|disk I/O", re.IGNORECASE)


def encode_shapes(outlines: Outlines, placing: Placing, with_areas: bool) -> dict[str, np.ndarray]:
    """Return the labels' polygons in well-known binary, where each label's end, and how many."""
    shapes = [polygons for _, polygons in placing.polygons(outlines)]
    binaries = list(map(_binary, shapes))
    arrays = {
        "shapes": np.frombuffer(b"".join(binaries), np.uint8),
        "ends": np.cumsum([0, *map(len, binaries)]),
        "pieces": np.array(list(map(len, shapes))),
    }
    if with_areas:
        areas = [sum(signed_area(ring) for rings in each for ring in rings) for each in shapes]
        arrays["areas"] = np.array(areas)
    return arrays


def write_layer(
    target: Path | io.BytesIO,
    parts: Iterable[tuple[Arrays, Columns]],
    several: bool,
    placing: Placing,
) -> None:
    """Write a feature for each row of the table. `several` says that some label is in pieces."""
    if not installed("pyogrio"):
        raise OutputError(f"saving a geopackage {NEEDS_GEO}")
    from pyogrio import errors, raw

    for place, (arrays, columns) in enumerate(parts):
        data, ends = arrays["shapes"].tobytes(), itertools.pairwise(arrays["ends"].tolist())
        shapes = [
            _START.pack(1, _MULTIPOLYGON, pieces) * several + data[start:stop]
            for pieces, (start, stop) in zip(arrays["pieces"].tolist(), ends, strict=True)
        ]
        columns = _storable(columns | ({"area_map2": arrays["areas"]} if "areas" in arrays else {}))
        try:
            with quietly(), _plainly_named(target) as name:
                raw.write(
                    name,
                    np.array(shapes, object),
                    list(map(np.ascontiguousarray, columns.values())),
                    list(columns),
                    layer="segments",
                    driver="GPKG",
                    geometry_type="MultiPolygon" if several else "Polygon",
                    crs=None if placing.system == UNKNOWN_SYSTEM else placing.system,
                    append=place > 0,
                    layer_options={"DESCRIPTION": SIGNATURE},
                    dataset_options={"VERSION": "1.2"},  # older GIS programs warn of later ones
                )
        except (errors.DataSourceError, errors.DataLayerError) as error:
            if _FULL.search(str(error)):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)) from None
            raise OSError(" ".join(str(error).split())) from None


@contextlib.contextmanager
def _plainly_named(target: Path | io.BytesIO) -> Iterator[str | io.BytesIO]:
    """pyogrio reads a path as a URL, and splits it at "!"; so an odd folder gets a link."""
    if not isinstance(target, Path):
        yield target
    elif not re.search(r"[!?#;\0-\x1f\ud800-\udfff]|\.zip", str(target)):
        yield str(target)
    else:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "link").symlink_to(target.parent.absolute(), target_is_directory=True)
            yield os.path.join(folder, "link", target.name)


def _storable(columns: Columns) -> Columns:
    """SQLite takes mean_b and mean_B for one name."""
    kept: dict[str, tuple[str, np.ndarray]] = {}
    for name, values in columns.items():
        name = name.encode(errors="backslashreplace").decode()
        while name.lower() in kept:
            name += "_"
        kept[name.lower()] = name, values.astype(float) if values.dtype.kind == "U" else values
    return dict(kept.values())


def _binary(polygons: list[Polygon]) -> bytes:
    parts = []
    for rings in polygons:
        parts.append(_START.pack(1, _POLYGON, len(rings)))
        for ring in rings:
            parts += struct.pack("<I", len(ring)), ring.astype("<f8").tobytes()
    return b"".join(parts)
