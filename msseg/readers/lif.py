"""Leica LIF, through liffile. Each image is a series, and a sweep of wavelengths gives bands."""

import itertools
from typing import Any, BinaryIO

import numpy as np

from msseg.image.bands import COLOURS, Band
from msseg.image.windows import Window
from msseg.readers.hyperstacks import (
    Hyperstack,
    Place,
    in_microns,
    named_band,
    need_reader,
    open_series,
)
from msseg.readers.raster import Header

_BAND_AXES = "C", "λ", "Λ"  # channels, and the wavelengths of emission and of excitation
# The names of the look-up tables that hold red, green and blue.
_TINTS_WITH_PRIMARY = (
    ("red", "yellow", "magenta"),
    ("green", "yellow", "cyan"),
    ("blue", "magenta", "cyan"),
)


def open_file(file: BinaryIO, frame: int | None) -> Header:
    """Open one frame of a LIF file."""
    need_reader("liffile", "LIF")
    from liffile import LifFile

    images = [each for each in LifFile(file).images if not each.is_flim and each.ndim > 1]
    return open_series([*map(_series, images)], frame)


def _series(image: Any) -> Hyperstack:
    """Return one of the file's images as a series."""
    *others, down, across = (axis for axis in image.dims if axis != "S")
    band_axes = [axis for axis in others if axis in _BAND_AXES]
    frame_axes = {axis.lower(): axis for axis in others if axis not in band_axes}
    shape = image.sizes[down], image.sizes[across]
    planes = [
        dict(zip(band_axes, at, strict=True))
        for at in itertools.product(*(range(image.sizes[axis]) for axis in band_axes))
    ]

    def read(place: Place, window: Window) -> np.ndarray:
        at = {frame_axes[axis]: index for axis, index in place.items()}
        return np.dstack([image.frame(**at, **plane) for plane in planes])

    def step(axis: str) -> float | None:
        """Return the spacing along an axis in µm, if the file tells it."""
        places = image.coords.get(axis, ()) if axis in "XYZ" else ()
        return 1e6 * np.ptp(places) / (len(places) - 1) if len(places) > 1 else None

    bands = [*COLOURS] * len(planes) if "S" in image.dims else [_band(image, at) for at in planes]
    size = in_microns(step(across), step(down), step("Z")) if step(down) else None
    sizes = {name: image.sizes[axis] for name, axis in frame_axes.items()}
    return Hyperstack(sizes, shape, bands, read, size)


def _band(image: Any, at: Place) -> Band:
    """Return a band, named by its wavelengths, or else by the colour that it is shown in."""
    if sweep := [f"{1e9 * image.coords[axis][k]:g}nm" for axis, k in at.items() if axis != "C"]:
        return named_band("_".join([f"c{at['C'] + 1}", *sweep] if "C" in at else sweep))
    channels = image.xml_element.findall(
        "./Data/Image/ImageDescription/Channels/ChannelDescription"
    )
    name = channels[at.get("C", 0)].get("LUTName", "") if len(channels) > 1 else ""
    return named_band(name, [255 * (name.lower() in each) for each in _TINTS_WITH_PRIMARY])
