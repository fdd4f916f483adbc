"""NAME.polygons.geojson."""

import json
from typing import Any

import numpy as np

from msseg.pipeline.segmentation import Segmentation
from msseg.writing.placing import Placing
from msseg.writing.store import SIGNATURE


def encode_polygons(found: Segmentation, placing: Placing) -> bytes:
    """Return one feature a label."""
    collection: dict[str, Any] = {"type": "FeatureCollection", "generator": SIGNATURE}
    if name := placing.system:
        if name.startswith("EPSG:"):
            # Longitude comes first in GeoJSON, which is what CRS84 says and EPSG:4326 does not.
            code = "OGC:1.3:CRS84" if name == "EPSG:4326" else name.replace(":", "::")
            name = f"urn:ogc:def:crs:{code}"
        collection["crs"] = {"type": "name", "properties": {"name": name}}

    areas, features = np.bincount(found.labels.ravel()), []
    for label, polygons in placing.polygons(found.labels):
        shapes = [[ring.tolist() for ring in polygon] for polygon in polygons]
        geometry: dict[str, Any] = {"type": "MultiPolygon", "coordinates": shapes}
        if len(shapes) == 1:
            geometry = {"type": "Polygon", "coordinates": shapes[0]}
        properties = {"label": label, "area": int(areas[label])}
        feature = {"type": "Feature", "properties": properties, "geometry": geometry}
        features.append(json.dumps(feature, separators=(",", ":")))
    head = json.dumps(collection).removesuffix("}")
    return (head + ', "features": [\n' + ",\n".join(features) + "\n]}\n").encode()
