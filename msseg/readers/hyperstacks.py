"""Images with named axes, as microscopes and xarray hold them. Further axes count frames."""

import functools
import os
import struct
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from msseg.errors import InputError
from msseg.extras import installed, needs_extra
from msseg.image.bands import Band, Tint, tidy_name
from msseg.image.calibration import PixelSize, pixel_size, with_depth
from msseg.image.samples import unmasked_pixels
from msseg.image.windows import Shape, Window
from msseg.readers.places import Place, Places, Series
from msseg.readers.raster import DamageError, Header, Raster, choose_frame


class Hyperstack(NamedTuple):
    """One series of a file: frames of one shape, along any further axes."""

    sizes: dict[str, int]  # of the further axes, the slowest first; "z" and "t" are those
    shape: Shape
    bands: Sequence[Band]
    read: Callable[[Place, Window], np.ndarray]  # gives (h, w, bands), which may be masked
    pixel_size: PixelSize | None = None
    block: Shape | None = None
    finish: Callable[[Raster], Raster] = replace  # adds what else is known
    frame_interval: float | None = None  # in seconds


def open_series(
    series: Sequence[Hyperstack], frame: int | None, places: Places | None = None
) -> Header:
    """Open one frame of a file. Given the `places`, only that frame's series is looked at."""
    places = places or Places(Series.full(each.sizes) for each in series)
    count = places.starts[-1]
    if not 0 < count <= sys.maxsize:
        raise DamageError(f"it claims {count:,} frames")
    load = functools.lru_cache(1)(series.__getitem__)

    def header(frame: int | None) -> Header:
        frame = choose_frame(frame, count)
        number, place = places.find(frame)
        stack = load(number)

        def decode(window: Window | None = None) -> Raster:
            values = stack.read(place, window or Window.of(stack.shape))
            raster = Raster(np.asarray(values), unmasked_pixels(values), bands=tuple(stack.bands))
            raster = replace(
                raster, pixel_size=stack.pixel_size, frame_interval=stack.frame_interval
            )
            return stack.finish(raster)

        return Header(
            stack.shape, len(stack.bands), decode, frame, count, stack.block, places, header
        )

    return header(frame)


def read_exactly(file: BinaryIO, start: int, size: int) -> bytes:
    """Return some bytes of a file. Raise DamageError unless it has them all."""
    if not 0 <= start <= start + size <= file.seek(0, os.SEEK_END):
        raise DamageError("it ends too early")
    file.seek(start)
    return file.read(size)


def unpack_at(file: BinaryIO, start: int, layout: str) -> tuple[Any, ...]:
    """Return the values of a `struct` layout that starts at some byte of a file."""
    return struct.unpack(layout, read_exactly(file, start, struct.calcsize(layout)))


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
