"""OME-Zarr in a local folder, through zarr. Each image of a plate or a set is a series."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from msseg.errors import InputError
from msseg.image.calibration import PixelSize, pixel_size, with_depth
from msseg.image.windows import Window
from msseg.readers.hyperstacks import Hyperstack, Place, named_band, need_reader, open_series
from msseg.readers.raster import Header


def open_folder(path: str, frame: int | None) -> Header:
    """Open one frame of an OME-Zarr folder."""
    need_reader("zarr", "OME-Zarr")
    import zarr

    root = zarr.open(zarr.storage.LocalStore(path, read_only=True), mode="r")
    series = list(_find_images(root)) if isinstance(root, zarr.Group) else []
    if not series:
        raise InputError("is a Zarr folder with no OME image; give the one that lists multiscales")
    return open_series(series, frame)


def _find_images(group: Any) -> Iterator[Hyperstack]:
    """Yield the images in a group and in the groups below it."""
    notes = group.attrs.get("ome", group.attrs)  # since version 0.5 they are under that key
    if "multiscales" in notes:
        yield _as_series(group, notes)
        return
    for name in sorted(group.group_keys(), key=lambda name: (len(name), name)):
        yield from _find_images(group[name])


def _as_series(group: Any, notes: Any) -> Hyperstack:
    """Return the full-size level of an image's pyramid."""
    pyramid = notes["multiscales"][0]
    array = group[pyramid["datasets"][0]["path"]]
    given = pyramid.get("axes") or "tczyx"[-array.ndim :]
    axes = [each if isinstance(each, dict) else {"name": each} for each in given]
    kinds = {"channel": "c", "time": "t"}
    names = [kinds.get(each.get("type", ""), each["name"].lower()) for each in axes]
    sizes = dict(zip(names[:-2], array.shape[:-2], strict=True))
    count = sizes.pop("c", 1)

    def read(place: Place, window: Window) -> np.ndarray:
        values = array[*(place.get(name, slice(None)) for name in names[:-2]), *window]
        return np.moveaxis(values.reshape(count, *window.shape), 0, -1)

    channels = notes.get("omero", {}).get("channels", [])
    bands = [
        named_band(each.get("label"), bytes.fromhex(_colour(each)))
        for each in (channels if len(channels) == count else [{}] * count)
    ]
    size = _voxel_size(pyramid, names, [each.get("unit", "") for each in axes])
    return Hyperstack(sizes, array.shape[-2:], bands, read, size, array.chunks[-2:])


def _colour(channel: dict[str, Any]) -> str:
    """Return a channel's colour as six hexadecimal digits."""
    match = re.search("[0-9A-Fa-f]{6}", str(channel.get("color")))
    return match[0] if match else "000000"


def _voxel_size(pyramid: dict[str, Any], names: list[str], units: list[str]) -> PixelSize | None:
    """Return the product of the scales of a pyramid and of its first level."""
    steps = [
        step["scale"]
        for holder in (pyramid["datasets"][0], pyramid)
        for step in holder.get("coordinateTransformations", ())
        if "scale" in step
    ]
    if not steps:
        return None
    sides = np.prod(steps, axis=0, dtype=float).tolist()
    size = pixel_size(sides[-1], sides[-2], units[-1], units[-2])
    if "z" not in names:
        return size
    z = names.index("z")
    return with_depth(size, sides[z], units[z])
