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

Place = dict[str, int]  # a frame's index along each further axis

_MAX_FRAMES = 10_000_000


class Hyperstack(NamedTuple):
    """One series of a file: frames of one shape, along any further axes."""

    sizes: dict[str, int]  # of the further axes, the slowest first; "z" and "t" are those
    shape: Shape
    bands: Sequence[Band]
    read: Callable[[Place, Window], np.ndarray]  # gives (h, w, bands), which may be masked
    pixel_size: PixelSize | None = None
    block: Shape | None = None
    finish: Callable[[Raster], Raster] = replace  # adds what else is known


def open_series(series: Sequence[Hyperstack], frame: int | None) -> Header:
    """Open one frame of a file. The frames of its series follow one another."""
    count = sum(np.prod([*each.sizes.values()], dtype=float) for each in series)
    if not 0 < count <= _MAX_FRAMES:
        raise DamageError(f"it claims {count:,.0f} frames")
    places = [
        {"series": number, **dict(zip(each.sizes, at, strict=True))}
        for number, each in enumerate(series)
        for at in itertools.product(*map(range, each.sizes.values()))
    ]

    def header(frame: int | None) -> Header:
        frame = choose_frame(frame, len(places))
        place = dict(places[frame])
        stack = series[place.pop("series")]

        def decode(window: Window | None = None) -> Raster:
            values = stack.read(place, window or Window.of(stack.shape))
            raster = Raster(np.asarray(values), unmasked_pixels(values), bands=tuple(stack.bands))
            return stack.finish(replace(raster, pixel_size=stack.pixel_size))

        return Header(
            stack.shape, len(stack.bands), decode, frame, len(places), stack.block, places, header
        )

    return header(frame)


def need_reader(package: str, kind: str) -> None:
    """Raise InputError unless the package that reads this kind of file is installed."""
    if not installed(package):
        raise InputError(f"is in the {kind} format, which {needs_extra('microscopy', package)}")


def in_microns(x: float | None, y: float | None, z: float | None) -> PixelSize | None:
    """Return a pixel size from its sides in µm, of which any may be unknown."""
    # Twelve digits undo the rounding of a conversion from metres.
    across, down, depth = (abs(float(f"{side or 0:.12g}")) for side in (x, y, z))
    return with_depth(pixel_size(across, down or across, "um"), depth, "um")


def tint_of(colour: Sequence[int]) -> Tint | None:
    """Return an 8-bit colour as a tint; None for black, which stands for no colour."""
    red, green, blue = colour
    return (red / 255, green / 255, blue / 255) if any(colour) else None


def named_band(name: object, colour: Sequence[int] = (0, 0, 0)) -> Band:
    """Return a band with a name, and the 8-bit colour that it is shown in."""
    return Band(tidy_name(name), tint=tint_of(colour))
