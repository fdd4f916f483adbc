"""HEIC, through the optional pillow-heif. The decoder applies the orientation and the crop."""

from typing import Any, BinaryIO

import numpy as np

from msseg.errors import InputError
from msseg.extras import needs_extra
from msseg.reading.heif import grey_if_coded_so
from msseg.reading.raster import Header, Raster, choose_frame


def open_file(file: BinaryIO, frame: int | None) -> Header:
    try:
        import pillow_heif
    except ImportError:
        raise InputError(f"is a HEIC picture, which {needs_extra('heic', 'pillow-heif')}") from None

    data = file.read()
    container = pillow_heif.open_heif(data, convert_hdr_to_8bit=False, hdr_to_16bit=False)
    images = sorted(container, key=lambda image: not image.info["primary"])
    image = images[frame := choose_frame(frame, len(images))]
    bands = 3 if image.mode.startswith("RGB") else 1
    return Header(image.size[::-1], bands, lambda: _decode(image, data), frame, len(images))


def _decode(image: Any, data: bytes) -> Raster:
    # A copy, as the decoder owns the buffer.
    samples = np.atleast_3d(np.array(image))[:, : image.size[0]]
    raster = Raster(
        samples, maximum=2 ** image.info["bit_depth"] - 1, profile=image.info.get("icc_profile")
    )
    if image.has_alpha:
        raster = raster.without_alpha(premultiplied=image.premultiplied_alpha)
    return grey_if_coded_so(raster, data)
