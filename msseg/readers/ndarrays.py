"""Arrays, in memory or in .npy files. Nothing there says that a band is alpha."""

from typing import Any, BinaryIO

import numpy as np

from msseg.image.bands import Band, plain_bands
from msseg.image.samples import unmasked_pixels, with_band_axis
from msseg.image.windows import Window
from msseg.readers.raster import Header, Raster
from msseg.runtime.tile_store import load_array

_OPAQUE = (1, 255, 65535)  # the values that full alpha can have
_QUICK_SAMPLES = 16  # along each axis
_FEW_BANDS = 4  # an array of so few rows and more bands was probably meant bands first


def open_file(file: BinaryIO, frame: int | None) -> Header:
    """Open a .npy file."""
    # Mapped, so that nothing is read until it is asked for.
    return open_array(load_array(file.name, "r"), copy=True)


def open_array(array: Any, copy: bool | None = None) -> Header:
    """Open an array of (H, W) or (H, W, bands). `copy` is as for `np.array`."""
    samples = with_band_axis(array)
    height, width, bands = samples.shape

    def decode(window: Window | None = None) -> Raster:
        part = np.array(samples[window or ...], copy=copy)
        raster = Raster(part, unmasked_pixels(array), bands=_describe_bands(samples))
        if bands > _FEW_BANDS and (height < min(width, bands) or height <= _FEW_BANDS < width):
            return raster.noting(
                f"is read as {width} x {height} pixels of {bands} bands; for bands that come first,"
                " give channel_axis=0, and for the slices of a stack, give --along z"
            )
        return raster

    block = None if _may_be_opaque(samples) else (1, width)
    return Header((height, width), bands, decode, block=block)


def _describe_bands(samples: np.ndarray) -> tuple[Band, ...]:
    """Describe an array's bands. A full second or fourth is what a Pillow image's alpha leaves."""
    count, last = samples.shape[2], samples[..., -1]
    if _may_be_opaque(samples) and (last == last[0, 0]).all():
        return (*plain_bands(count - 1), Band(role="opaque"))
    return plain_bands(count)


def _may_be_opaque(samples: np.ndarray) -> bool:
    """Tell from a few pixels whether the last band could be alpha that is full everywhere."""
    if samples.shape[2] not in (2, 4):
        return False
    sample = samples[
        :: 1 + len(samples) // _QUICK_SAMPLES, :: 1 + samples.shape[1] // _QUICK_SAMPLES, -1
    ]
    # isin, since NumPy 2.0 and 2.1 can crash on comparing bytes with a larger Python integer.
    return any(np.isin(sample, full).all() for full in _OPAQUE)
