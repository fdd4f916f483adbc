"""Images with named axes, as microscopes and xarray hold them. Further axes count frames."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from msseg.errors import InputError
from msseg.extras import installed, needs_extra
from msseg.image.bands import Band, Tint, tidy_name
from msseg.image.calibration import PixelSize, pixel_size, with_depth
from msseg.image.samples import unmasked_pixels
from msseg.image.windows import Shape, Window
from msseg.readers.raster import DamageError, Header, Raster, choose_frame

Place = dict[str, int]

_MOST_FRAMES = 10_000_000


class Hyperstack(NamedTuple):
    sizes: dict[str, int]  # of the further axes, the slowest first; "z" and "t" are those
    shape: Shape
    bands: Sequence[Band]
    read: Callable[[Place, Window], np.ndarray]  # gives (h, w, bands), which may be masked
    pixel_size: PixelSize | None = None
    block: Shape | None = None
    finish: Callable[[Raster], Raster] = replace  # adds what else is known


def open_series(series: Sequence[Hyperstack], frame: int | None) -> Header:
    """The frames of a file's series follow one another."""
    count = sum(np.prod([*each.sizes.values()], dtype=float) for each in series)
    if not 0 < count <= _MOST_FRAMES:
        raise DamageError(f"it claims {count:,.0f} frames")
    places = [
        {"series": number, **dict(zip(each.sizes, at, strict=True))}
        for number, each in enumerate(series)
        for at in itertools.product(*map(range, each.sizes.values()))
    ]

    def header(frame: int | None) -> Header:
        place = dict(places[frame := choose_frame(frame, len(places))])
        own = series[place.pop("series")]

        def decode(window: Window | None = None) -> Raster:
            values = own.read(place, window or Window.of(own.shape))
            raster = Raster(np.asarray(values), unmasked_pixels(values), bands=tuple(own.bands))
            return own.finish(replace(raster, pixel_size=own.pixel_size))

        return Header(
            own.shape, len(own.bands), decode, frame, len(places), own.block, places, header
        )

    return header(frame)


def need_reader(package: str, kind: str) -> None:
    if not installed(package):
        raise InputError(f"is in the {kind} format, which {needs_extra('microscopy', package)}")


def in_microns(x: float | None, y: float | None, z: float | None) -> PixelSize | None:
    """Twelve digits undo the rounding of a conversion from metres."""
    across, down, deep = (abs(float(f"{side or 0:.12g}")) for side in (x, y, z))
    return with_depth(pixel_size(across, down or across, "um"), deep, "um")


def tint_of(colour: Sequence[int]) -> Tint | None:
    red, green, blue = colour
    return (red / 255, green / 255, blue / 255) if any(colour) else None


def named_band(name: object, colour: Sequence[int] = (0, 0, 0)) -> Band:
    return Band(tidy_name(name), tint=tint_of(colour))
