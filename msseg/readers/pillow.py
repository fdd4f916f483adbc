"""Pillow images, and the formats that Pillow reads without losing anything."""

import functools
from contextlib import suppress
from dataclasses import replace
from typing import BinaryIO

import numpy as np
from PIL import Image, UnidentifiedImageError

from msseg.errors import InputError
from msseg.image.windows import row_blocks
from msseg.readers.failures import strict_pillow
from msseg.readers.raster import ORIENTATION, Header, Model, Raster, choose_frame

# Pillow knows more, but cuts bits from some and runs Ghostscript for another.
_FORMATS = ("BMP", "GIF", "PPM", "WEBP", "QOI", "PCX", "TGA")
_MODELS: dict[str, Model] = {"CMYK": "cmyk", "LAB": "lab"}
_READ_AS_RGB = ("YCbCr", "HSV", "RGBX")


def open_file(file: BinaryIO, frame: int | None) -> Header:
    """Open a file in one of the formats that have no module of their own."""
    with strict_pillow:
        try:
            return open_image(Image.open(file, formats=_FORMATS), frame, is_ours=True)
        except UnidentifiedImageError:
            raise InputError(
                "is not an image in a known format; save it as PNG, JPEG, TIFF or GeoTIFF"
            ) from None


def open_image(image: Image.Image, frame: int | None, is_ours: bool = False) -> Header:
    """Open a frame of a Pillow image; by default its current one.

    An image that is not ours is left at the frame where its owner had it.
    """
    with strict_pillow:
        current, count = image.tell(), getattr(image, "n_frames", 1)
    if image.format == "MPO" and frame is None:
        count = 1  # the others are mostly a phone's previews, which deserve no notice
    position = choose_frame(frame, count, current)

    def decode() -> Raster:
        with strict_pillow:
            try:
                if position != current:
                    image.seek(position)
                return to_raster(image)
            finally:
                if image.tell() != current and not is_ours:
                    image.seek(current)

    grey = image.mode != "P" and Image.getmodebase(image.mode) == "L"
    other = functools.partial(open_image, image, is_ours=True) if is_ours else None
    header = Header(image.size[::-1], 1 if grey else 3, decode, position, count, other=other)
    return header._replace(is_8_bit=not image.mode.startswith(("I", "F")))


def to_raster(image: Image.Image) -> Raster:
    """Decode an image's current frame."""
    image.load()
    pixels = _pixels(image.convert("RGB") if image.mode in _READ_AS_RGB else image)
    model = _MODELS.get(image.mode, "plain")
    maximum = 1 if image.mode == "1" else None
    raster = with_metadata(Raster(pixels, model=model, maximum=maximum), image)
    if image.mode in ("LA", "La", "PA", "RGBA", "RGBa"):
        raster = raster.without_alpha(premultiplied=image.mode.endswith("a"))
    if image.mode in ("P", "PA"):
        return _with_palette(raster, image)
    if (key := image.info.get("transparency")) is not None and not raster.alphas:
        raster = raster.without_colour(bool(key) if image.mode == "1" else key)
    # Pillow expands a GIF's later frames to RGB, even if its palettes are grey.
    if image.format == "GIF" and not np.ptp(raster.samples, axis=2).any():
        raster = replace(raster, samples=raster.samples[..., :1])
    return raster


def with_metadata(raster: Raster, image: Image.Image) -> Raster:
    """Return the raster with the image's colour profile and orientation."""
    orientation = 1
    with suppress(Exception):  # broken EXIF is common, and harms no pixel
        # The base method, since a PNG's own would decode the pixels.
        orientation = int(Image.Image.getexif(image).get(ORIENTATION, 1))
    return replace(raster, profile=image.info.get("icc_profile"), orientation=orientation)


def _pixels(image: Image.Image) -> np.ndarray:
    """Copy the pixels by strips. np.asarray of the whole would hold two more copies."""
    corner = np.atleast_3d(np.asarray(image.crop((0, 0, 1, 1))))
    shape = (image.height, image.width, corner.shape[2])
    pixels = np.empty(shape, corner.dtype.newbyteorder("="))
    for rows in row_blocks(pixels):
        strip = np.atleast_3d(np.asarray(image.crop((0, rows.start, image.width, rows.stop))))
        # Pillow's true is the byte 255, which NumPy would keep.
        pixels[rows] = strip.view(np.uint8) if image.mode == "1" else strip
    return pixels


def _with_palette(raster: Raster, image: Image.Image) -> Raster:
    """Give a raster of indices its palette, and mask the transparent entries."""
    entries = np.array(image.getpalette("RGBA") or [], np.uint8).reshape(-1, 4)
    # Viewers show indices past a short palette as black.
    table = np.full((256, 4), (0, 0, 0, 255), np.uint8)
    table[: len(entries)] = entries
    transparency = image.info.get("transparency")
    if isinstance(transparency, bytes):
        table[: len(transparency), 3] = list(transparency[:256])
    elif isinstance(transparency, int):
        table[transparency, 3] = 0
    if not table[:, 3].all():
        raster = raster.keeping((table[:, 3] > 0)[raster.samples[..., 0]])
    return replace(raster, palette=table[:, :3], has_colour_key=not table[:, 3].all())
