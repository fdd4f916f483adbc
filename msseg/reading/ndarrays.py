"""Arrays, in memory or in .npy files. Every band is a band: nothing says that one is alpha."""

from typing import Any, BinaryIO

import numpy as np

from msseg.picture.samples import as_bands, present_pixels
from msseg.reading.raster import Raster, Request


def read(file: BinaryIO, request: Request) -> Raster:
    # Mapped, so that the size is checked before anything is read.
    mapped = np.load(file.name, mmap_mode="r", allow_pickle=False)
    return Raster(np.array(from_array(mapped, request).samples))


def from_array(array: Any, request: Request) -> Raster:
    samples = as_bands(array)
    request.choose_frame(1)
    request.admit(*samples.shape)
    return Raster(samples, present_pixels(array, samples))
