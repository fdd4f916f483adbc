"""Convert samples from their ICC profile to sRGB."""

import io
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageCms

from msseg.image.windows import row_blocks

# By number of bands: the colour space's name in a profile's header, and Pillow's mode.
_SPACES = {1: (b"GRAY", "L"), 3: (b"RGB ", "RGB"), 4: (b"CMYK", "CMYK")}
# Relative colorimetric keeps every colour that sRGB can show as it is.
_INTENT = ImageCms.Intent.RELATIVE_COLORIMETRIC
_FLAGS = ImageCms.Flags.BLACKPOINTCOMPENSATION

Converter = Callable[[np.ndarray], np.ndarray]


class Profile(NamedTuple):
    """An ICC profile that changes how some bands look."""

    data: bytes
    bands: tuple[int, ...]  # one of grey, three of RGB or four of CMYK
    dtype: np.dtype  # of the file's samples, which a stack of files may have widened
    full_scale: float

    def to_srgb(self, samples: np.ndarray) -> np.ndarray:
        """Return these bands' samples in sRGB, in their own type and scale."""
        to_colours: Converter = partial(_convert_deep, profile=self.data, scale=self.full_scale)
        if self.dtype == np.uint8:
            to_colours = _byte_converter(self.data, len(self.bands))
        rows = samples.reshape(-1, *samples.shape[-2:])
        colours = np.empty((*rows.shape[:2], min(len(self.bands), 3)), samples.dtype)
        for block in row_blocks(rows):
            stored = rows[block].astype(self.dtype, copy=False)
            colours[block] = to_colours(stored)[..., : colours.shape[2]]
        return colours.reshape(*samples.shape[:-1], -1)


def has_effect(profile: bytes, bands: int, notices: list[str]) -> bool:
    """Tell whether a profile is for so many bands, can be read, and is not sRGB."""
    # Editors often leave a colour image's profile on its grey copy.
    if profile[36:40] == b"acsp" and profile[16:20] != _SPACES[bands][0]:
        return False
    try:
        convert = _byte_converter(profile, bands)
    except (OSError, ImageCms.PyCMSError):
        notices.append("its colour profile is unreadable and was ignored")
        return False
    return bands == 4 or not _is_srgb(convert, bands)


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
