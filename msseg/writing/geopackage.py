"""NAME.polygons.gpkg, through the optional pyogrio."""

import io
import struct

import numpy as np

from msseg.picture.gdal import quietly
from msseg.pipeline.segmentation import Segmentation
from msseg.writing.placing import UNKNOWN_SYSTEM, Placing, Polygon, signed_area
from msseg.writing.store import SIGNATURE
from msseg.writing.tables import Columns, measure_labels

_POLYGON, _MULTIPOLYGON = 3, 6  # in well-known binary


def encode_geopackage(found: Segmentation, placing: Placing) -> bytes:
    """Return one layer, with a feature for each row of the table."""
    from pyogrio import raw

    columns = measure_labels(found)
    shapes = [polygons for _, polygons in placing.polygons(found.labels)]
    if placing.move and found.facts.pixel_size is None:  # control points give no one pixel size
        areas = [sum(signed_area(ring) for rings in each for ring in rings) for each in shapes]
        columns["area_map2"] = np.array(areas)
    columns = _storable(columns)
    several = any(len(polygons) > 1 for polygons in shapes)
    file = io.BytesIO()
    with quietly():
        raw.write(
            file,
            np.array([_binary(polygons, several) for polygons in shapes], object),
            list(columns.values()),
            list(columns),
            layer="segments",
            driver="GPKG",
            geometry_type="MultiPolygon" if several else "Polygon",
            crs=None if placing.system == UNKNOWN_SYSTEM else placing.system,
            layer_options={"DESCRIPTION": SIGNATURE},
            dataset_options={"VERSION": "1.2"},  # older GIS programs warn of later ones
        )
    return file.getvalue()


def _storable(columns: Columns) -> Columns:
    """SQLite takes mean_b and mean_B for one name."""
    kept: dict[str, tuple[str, np.ndarray]] = {}
    for name, values in columns.items():
        name = name.encode(errors="backslashreplace").decode()
        while name.lower() in kept:
            name += "_"
        kept[name.lower()] = name, values.astype(float) if values.dtype.kind == "U" else values
    return dict(kept.values())


def _binary(polygons: list[Polygon], several: bool) -> bytes:
    parts = [struct.pack("<BII", 1, _MULTIPOLYGON, len(polygons))] if several else []
    for rings in polygons:
        parts.append(struct.pack("<BII", 1, _POLYGON, len(rings)))
        for ring in rings:
            parts += struct.pack("<I", len(ring)), ring.astype("<f8").tobytes()
    return b"".join(parts)
