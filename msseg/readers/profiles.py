"""Convert samples from their ICC profile to sRGB."""

import io
from collections.abc import Callable
from functools import partial

import numpy as np
from PIL import Image, ImageCms

from msseg.image.windows import row_blocks
from msseg.readers.raster import Raster

# By number of bands: the colour space's name in a profile's header, and Pillow's mode.
_SPACES = {1: (b"GRAY", "L"), 3: (b"RGB ", "RGB"), 4: (b"CMYK", "CMYK")}
# Relative colorimetric keeps every colour that sRGB can show as it is.
_INTENT = ImageCms.Intent.RELATIVE_COLORIMETRIC
_FLAGS = ImageCms.Flags.BLACKPOINTCOMPENSATION

Converter = Callable[[np.ndarray], np.ndarray]


def apply_profile(raster: Raster, profile: bytes, notices: list[str]) -> np.ndarray | None:
    """Return the samples in sRGB, in their own type and scale, or None to leave them be."""
    stored = raster.samples
    bands = 3 if stored.shape[2] >= 3 else 1  # those that the profile is for
    if raster.model == "cmyk":
        bands = 4
    # Editors often leave a colour image's profile on its grey copy.
    if profile[36:40] == b"acsp" and profile[16:20] != _SPACES[bands][0]:
        return None
    try:
        convert = _byte_converter(profile, bands)
    except (OSError, ImageCms.PyCMSError):
        notices.append("its colour profile is unreadable and was ignored")
        return None
    if bands < 4 and _is_srgb(convert, bands):
        return None
    if stored.dtype != np.uint8:
        if not _within_scale(raster):
            notices.append("its colour profile was ignored, as the values lie outside its scale")
            return None
        convert = partial(_convert_deep, profile=profile, scale=raster.full_scale)
    kept = min(bands, 3)
    samples = np.empty((*stored.shape[:2], stored.shape[2] - bands + kept), stored.dtype)
    samples[..., kept:] = stored[..., bands:]
    for rows in row_blocks(stored):
        samples[rows, :, :kept] = convert(stored[rows, :, :bands])[..., :kept]
    return samples


def _byte_converter(profile: bytes, bands: int) -> Converter:
    """Return a function that converts 8-bit samples in this profile to sRGB."""
    mode = _SPACES[bands][1]
    # The tables that Little CMS precomputes for grey are coarse in the shadows.
    flags = _FLAGS | ImageCms.Flags.NOOPTIMIZE if bands == 1 else _FLAGS
    transform = ImageCms.buildTransform(
        io.BytesIO(profile), ImageCms.createProfile("sRGB"), mode, "RGB", _INTENT, flags
    )

    def convert(block: np.ndarray) -> np.ndarray:
        image = Image.frombytes(mode, (block.shape[1], block.shape[0]), block.tobytes())
        return np.asarray(transform.apply(image))

    if bands > 1:
        return convert
    table = convert(np.arange(256, dtype=np.uint8)[None])[0, :, 1]
    return lambda block: table[block]


def _is_srgb(convert: Converter, bands: int) -> bool:
    """Tell by its effect whether a profile is sRGB. The many differ in name and by rounding."""
    steps = np.arange(0, 256, 15, dtype=np.uint8)
    colours = np.stack(np.meshgrid(*[steps] * bands), axis=-1).reshape(1, -1, bands)
    return bool(np.abs(convert(colours).astype(int) - colours).max() <= 1)


def _within_scale(raster: Raster) -> bool:
    """Tell whether all the used samples lie between black and full intensity."""
    outside = (raster.samples < -0.001) | (raster.samples > raster.full_scale * 1.001)
    return not (outside if raster.used is None else outside[raster.used]).any()


def _convert_deep(block: np.ndarray, profile: bytes, scale: float) -> np.ndarray:
    """Convert samples of more than 8 bits, whose full intensity is `scale`."""
    import imagecodecs

    # Floats, because the 16-bit path of Little CMS goes through a coarse grid.
    unit = np.nan_to_num(block.astype(float) / scale).clip(0, 1)
    space = {1: "gray", 3: "rgb", 4: "cmyk"}[block.shape[2]]
    source = unit[..., 0] if space == "gray" else unit
    if space == "cmyk":
        source = unit * 100  # inks are in percent
    rgb = imagecodecs.cms_transform(
        source.astype(np.float32),
        profile,
        imagecodecs.cms_profile("srgb"),
        colorspace=space,
        outcolorspace="rgb",
        intent=int(_INTENT),
        flags=int(_FLAGS),
    )
    rgb = rgb.clip(0, 1).astype(float) * scale
    if block.dtype.kind == "f":
        return np.where(np.isfinite(block).all(axis=2, keepdims=True), rgb, np.nan)
    return np.rint(rgb)
