"""AVIF: Pillow for the header and for 8 bits, imagecodecs for 10 and 12."""

import io
import re
from typing import BinaryIO

import numpy as np
from PIL.AvifImagePlugin import AvifImageFile

from msseg.reading import heif, pillow
from msseg.reading.raster import Header, Raster
from msseg.reading.strictness import strict_pillow

# The byte of an AV1 configuration box that holds the depth.
_DEPTH_FLAGS = re.compile(rb"av1C\x81.(.)", re.DOTALL)
_DEEP, _TWELVE_BITS = 0x40, 0x20


def open_file(file: BinaryIO, frame: int | None) -> Header:
    data = file.read()
    with strict_pillow:
        image = AvifImageFile(io.BytesIO(data))
    header = pillow.open_image(image, frame)

    def decode() -> Raster:
        deep = [flags[0] for flags in _DEPTH_FLAGS.findall(data) if flags[0] & _DEEP]
        raster = _decode_deep(data, image, header.frame, deep[0]) if deep else header.decode()
        return heif.cropped(heif.grey_if_coded_so(raster, data), data)

    return header._replace(decode=decode)


def _decode_deep(data: bytes, image: AvifImageFile, frame: int, flags: int) -> Raster:
    import imagecodecs

    # All frames, because asking for a sequence's first by number corrupts the heap.
    decoded = imagecodecs.avif_decode(data, numthreads=1)
    samples = np.atleast_3d(decoded[frame].copy() if image.n_frames > 1 else decoded)
    maximum = 255 if samples.dtype == np.uint8 else 4095 if flags & _TWELVE_BITS else 1023
    with strict_pillow:
        raster = pillow.with_metadata(Raster(samples, maximum=maximum), image)
    return raster.without_alpha() if samples.shape[2] in (2, 4) else raster
