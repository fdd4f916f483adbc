"""AVIF: Pillow for the header and for 8 bits, imagecodecs for 10 and 12."""

import io
import re
from typing import BinaryIO

import numpy as np
from PIL.AvifImagePlugin import AvifImageFile

from msseg.reading import heif, pillow
from msseg.reading.raster import Raster, Request
from msseg.reading.strictness import strict_pillow

# The byte of an AV1 configuration box that holds the depth.
_DEPTH_FLAGS = re.compile(rb"av1C\x81.(.)", re.DOTALL)
_DEEP, _TWELVE_BITS = 0x40, 0x20


def read(file: BinaryIO, request: Request) -> Raster:
    data = file.read()
    return heif.cropped(heif.grey_if_coded_so(_decode(data, request), data), data)


def _decode(data: bytes, request: Request) -> Raster:
    deep = [flags[0] for flags in _DEPTH_FLAGS.findall(data) if flags[0] & _DEEP]
    with strict_pillow:
        image = AvifImageFile(io.BytesIO(data))
        pillow.select_frame(image, request)
        if not deep:
            return pillow.to_raster(image)
        samples = _decode_deep(data, image)
        maximum = 255 if samples.dtype == np.uint8 else 4095 if deep[0] & _TWELVE_BITS else 1023
        raster = pillow.with_metadata(Raster(samples, maximum=maximum), image)
    return raster.without_alpha() if samples.shape[2] in (2, 4) else raster


def _decode_deep(data: bytes, image: AvifImageFile) -> np.ndarray:
    import imagecodecs

    # All frames, because asking for a sequence's first by number corrupts the heap.
    decoded = imagecodecs.avif_decode(data, numthreads=1)
    return np.atleast_3d(decoded[image.tell()].copy() if image.n_frames > 1 else decoded)
