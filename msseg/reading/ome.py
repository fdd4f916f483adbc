"""Which planes of an OME set lie in one file. tifffile goes by the whole set."""

import itertools
import math
from collections import defaultdict
from typing import Any
from xml.etree import ElementTree

from msseg.reading.raster import DamageError

# For each image and place in z and t, the page of each channel that the file holds.
Planes = dict[tuple[tuple[str, int], ...], dict[int, int]]


def own_planes(tiff: Any) -> Planes:
    """Return nothing for a file that is the whole of its set, or whose XML does not help."""
    try:
        root = ElementTree.fromstring(tiff.ome_metadata or "")
        images = root.findall("{*}Image/{*}Pixels")
        files = {
            (each.text, each.get("FileName")) for each in root.iterfind(".//{*}TiffData/{*}UUID")
        }
        if len(files) > 1:
            return _planes(tiff, root.get("UUID"), images)
        claimed = sum(
            math.prod(int(each.get(f"Size{axis}", 1)) for axis in "CZT") for each in images
        )
    except (ElementTree.ParseError, ValueError, KeyError, ZeroDivisionError):
        return {}
    if claimed > tiff.filehandle.size:
        raise DamageError(f"it claims {claimed:,} planes, which it cannot hold")
    return {}


def _planes(tiff: Any, uuid: str | None, images: list[ElementTree.Element]) -> Planes:
    planes: Planes = defaultdict(dict)
    for image, pixels in enumerate(images):
        axes = pixels.get("DimensionOrder", "XYCZT")[2:]  # the first runs fastest
        sizes = {axis: int(pixels.attrib[f"Size{axis}"]) for axis in axes}
        sizes["C"] //= tiff.pages.first.samplesperpixel
        steps = dict(
            zip(axes, itertools.accumulate(sizes.values(), int.__mul__, initial=1), strict=False)
        )
        for data in pixels.iterfind("{*}TiffData"):
            file = data.find("{*}UUID")
            named = file is None or (
                file.text == uuid if uuid else file.get("FileName") == tiff.filename
            )
            first = sum(int(data.get(f"First{axis}", 0)) * steps[axis] for axis in axes)
            page = int(data.get("IFD", 0))
            count = int(data.get("PlaneCount", 1 if "IFD" in data.attrib else len(tiff.pages)))
            if named and page + count > len(tiff.pages):
                raise DamageError("pages or tags are missing")
            for n in range(count if named else 0):
                at = {axis: (first + n) // steps[axis] % sizes[axis] for axis in axes}
                place = ((axis.lower(), at[axis]) for axis in axes[::-1] if axis != "C")
                planes[("series", image), *place][at["C"]] = page + n
    return planes
