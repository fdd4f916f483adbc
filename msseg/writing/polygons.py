"""NAME.polygons.geojson."""

import json
from typing import Any

import numpy as np

from msseg.pipeline.segmentation import Segmentation
from msseg.writing.store import SIGNATURE


def encode_polygons(found: Segmentation) -> bytes:
    """Return one feature a label, in a GeoTIFF's own coordinates or else in pixel corners."""
    from msseg.regions.outlines import outlines

    place = found.facts.georeference
    transform = place.transform if place else None
    collection: dict[str, Any] = {"type": "FeatureCollection", "generator": SIGNATURE}
    if transform and place and (code := place.epsg):
        # Longitude comes first in GeoJSON, which is what CRS84 says and EPSG:4326 does not.
        name = "OGC:1.3:CRS84" if code == 4326 else f"EPSG::{code}"
        collection["crs"] = {"type": "name", "properties": {"name": f"urn:ogc:def:crs:{name}"}}

    def placed(ring: np.ndarray) -> list[list[float]]:
        if transform is None:
            return ring.tolist()
        a, b, c, d, e, f = transform
        x, y = (ring if a * e > b * d else ring[::-1]).T  # outer rings stay anticlockwise
        return np.column_stack([a * x + b * y + c, d * x + e * y + f]).tolist()

    areas, features = np.bincount(found.labels.ravel()), []
    for label, polygons in outlines(found.labels):
        shapes = [[placed(ring) for ring in polygon] for polygon in polygons]
        geometry: dict[str, Any] = {"type": "MultiPolygon", "coordinates": shapes}
        if len(shapes) == 1:
            geometry = {"type": "Polygon", "coordinates": shapes[0]}
        properties = {"label": label, "area": int(areas[label])}
        feature = {"type": "Feature", "properties": properties, "geometry": geometry}
        features.append(json.dumps(feature, separators=(",", ":")))
    head = json.dumps(collection).removesuffix("}")
    return (head + ', "features": [\n' + ",\n".join(features) + "\n]}\n").encode()
