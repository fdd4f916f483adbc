"""Arrays, in memory or in .npy files. Nothing there says that a band is alpha."""

from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from msseg.picture.bands import Band, plain_bands
from msseg.picture.samples import unmasked_pixels, with_band_axis
from msseg.reading.raster import Raster, Request, WholeOnly
from msseg.runtime.npy import load_array

_OPAQUE = (1, 255, 65535)
_GLANCE = 16  # pixels a side
_FEW_BANDS = 4  # an array of so few rows and more bands was probably meant bands first


def read(file: BinaryIO, request: Request) -> Raster:
    # Mapped, so that the size is checked before anything is read.
    raster = from_array(load_array(file.name, "r"), request)
    return replace(raster, samples=np.array(raster.samples))


def from_array(array: Any, request: Request) -> Raster:
    samples = with_band_axis(array)
    request.choose_frame(1)
    height, width, bands = samples.shape
    blocks = request.admit(height, width, bands, (1, width))
    if bands > _FEW_BANDS and (height < min(width, bands) or height <= _FEW_BANDS < width):
        request.notices.append(
            f"is read as {width} x {height} pixels of {bands} bands; bands go on the last axis,"
            " and the slices of a stack are segmented one at a time"
        )
    if request.window is not None:
        if _may_be_opaque(samples):
            raise WholeOnly
        return Raster(samples[request.window], bands=plain_bands(bands), blocks=blocks)
    return Raster(samples, unmasked_pixels(array), bands=_bands(samples))


def _bands(samples: np.ndarray) -> tuple[Band, ...]:
    """A second or fourth band that is full everywhere is what a Pillow image's alpha leaves."""
    count, last = samples.shape[2], samples[..., -1]
    if _may_be_opaque(samples) and (last == last[0, 0]).all():
        return (*plain_bands(count - 1), Band(role="opaque"))
    return plain_bands(count)


def _may_be_opaque(samples: np.ndarray) -> bool:
    glance = samples[:: 1 + len(samples) // _GLANCE, :: 1 + samples.shape[1] // _GLANCE, -1]
    # isin, since NumPy 2.0 and 2.1 can crash on comparing bytes with a larger Python integer.
    return samples.shape[2] in (2, 4) and any(np.isin(glance, full).all() for full in _OPAQUE)
