"""NAME.polygons.geojson."""

import json
from collections.abc import Iterable
from typing import Any, BinaryIO

from msseg.labels.outlines import Outlines
from msseg.results.committing import SIGNATURE
from msseg.writing.placing import Placing

_COMPACT = json.JSONEncoder(separators=(",", ":"), check_circular=False)


def encode_features(outlines: Outlines, placing: Placing) -> bytes:
    """Return one feature a label."""
    features = []
    for (label, polygons), area in zip(placing.polygons(outlines), outlines.areas, strict=True):
        shapes = [[ring.tolist() for ring in polygon] for polygon in polygons]
        geometry: dict[str, Any] = {"type": "MultiPolygon", "coordinates": shapes}
        if len(shapes) == 1:
            geometry = {"type": "Polygon", "coordinates": shapes[0]}
        properties = {"label": label, "area": int(area)}
        feature = {"type": "Feature", "properties": properties, "geometry": geometry}
        features.append(_COMPACT.encode(feature))
    return ",\n".join(features).encode()


def write_collection(file: BinaryIO, features: Iterable[Any], placing: Placing) -> None:
    collection: dict[str, Any] = {"type": "FeatureCollection", "generator": SIGNATURE}
    if name := placing.system:
        if name.startswith("EPSG:"):
            # Longitude comes first in GeoJSON, which is what CRS84 says and EPSG:4326 does not.
            code = "OGC:1.3:CRS84" if name == "EPSG:4326" else name.replace(":", "::")
            name = f"urn:ogc:def:crs:{code}"
        collection["crs"] = {"type": "name", "properties": {"name": name}}
    file.write(json.dumps(collection).removesuffix("}").encode() + b', "features": [')
    for place, some in enumerate(features):
        file.writelines([b",\n" if place else b"\n", some])
    file.write(b"\n]}\n")
