"""Turn stored samples into grey, sRGB or plain bands."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from msseg.image.bands import Band, Layers
from msseg.image.colour_spaces import inverse_f, srgb_curve
from msseg.image.samples import image_from_layers, intersect_masks
from msseg.image.windows import row_blocks
from msseg.readers.raster import DamageError, Raster

if TYPE_CHECKING:
    from msseg.image.profiles import Profile

_D50 = np.array([0.96422, 1.0, 0.82521])
# XYZ under D50 to linear sRGB, with Bradford adaptation.
_XYZ_TO_RGB = np.array(
    [
        [3.1338561, -1.6168667, -0.4906146],
        [-0.9787684, 1.9161415, 0.0334540],
        [0.0719453, -0.2289914, 1.4052427],
    ]
)


def true_samples(raster: Raster, notices: list[str]) -> tuple[np.ndarray, "Profile | None"]:
    """Return the (H, W, C) values that a raster stands for. Bands beyond its colours stay.

    Grey and RGB values are measured as they are stored, so their profile is returned, not applied.
    """
    if raster.palette is not None:
        return _apply_palette(raster, raster.palette, notices), None
    if raster.maximum is not None and raster.maximum < 255:
        raster = _to_8_bits(raster)
    if raster.model == "white is zero":
        raster = replace(raster, samples=_inverted(raster), model="plain")
    if raster.model in ("lab", "offset lab"):
        return _with_rgb(raster, 3, lambda block: _lab_to_rgb(block, raster.model == "lab")), None
    profile = _profile(raster, notices)
    if raster.model != "cmyk":
        return raster.samples, profile
    if profile:
        inks, further = np.split(raster.samples, [4], axis=2)
        return np.dstack([profile.to_srgb(inks), further]), None
    return _with_rgb(raster, 4, lambda block: _cmyk_to_rgb(block / raster.full_scale)), None


def true_band_count(raster: Raster) -> int:
    """Return how many bands `true_samples` gives."""
    if raster.palette is not None:
        return 1 if _shows_grey(raster, raster.palette) else 3
    return raster.samples.shape[2] - (raster.model == "cmyk")


def _profile(raster: Raster, notices: list[str]) -> "Profile | None":
    """Return a raster's colour profile, if it changes anything."""
    if not raster.profile:
        return None
    from msseg.image.profiles import Profile, has_effect  # imports Pillow

    samples, full_scale = raster.samples, raster.full_scale
    bands = 4 if raster.model == "cmyk" else 3 if samples.shape[2] >= 3 else 1
    if not has_effect(raster.profile, bands, notices):
        return None
    if samples.dtype != np.uint8:
        outside = (samples < -0.001) | (samples > full_scale * 1.001)
        if (outside if raster.used is None else outside[raster.used]).any():
            notices.append("its colour profile was ignored, as the values lie outside its scale")
            return None
    return Profile(raster.profile, tuple(range(bands)), samples.dtype, full_scale)


def _indices(raster: Raster) -> np.ndarray:
    indices = raster.samples[..., 0]
    return indices.view(np.uint8) if indices.dtype == bool else indices


def _shows_grey(raster: Raster, palette: np.ndarray) -> bool:
    """Tell whether all the palette's entries that visible pixels use are grey."""
    indices, visible = _indices(raster), raster.used
    for alpha in raster.alphas:
        visible = intersect_masks(visible, alpha.values > 0)
    shown = np.zeros(max(len(palette), int(indices.max()) + 1), bool)
    shown[indices if visible is None else indices[visible]] = True
    if shown[len(palette) :].any():
        raise DamageError("a pixel's colour is missing from the palette")
    return not np.ptp(palette[shown[: len(palette)]], axis=1).any()


def _apply_palette(raster: Raster, palette: np.ndarray, notices: list[str]) -> np.ndarray:
    """Return the colours, or the greys, of a raster of indices."""
    indices = _indices(raster)
    profile = _profile(Raster(palette[None], profile=raster.profile), notices)
    colours = profile.to_srgb(palette[None])[0] if profile else palette
    if _shows_grey(raster, palette):
        colours = colours[:, 1:2]
    samples = np.empty((*indices.shape, colours.shape[1]), colours.dtype)
    for rows in row_blocks(samples):
        colours.take(indices[rows], axis=0, out=samples[rows], mode="clip")
    return samples


def _to_8_bits(raster: Raster) -> Raster:
    """Spread fewer than 8 bits over 0–255."""
    table = np.rint(np.arange(256) * (255 / raster.full_scale)).clip(0, 255).astype(np.uint8)
    return replace(raster, samples=table[raster.samples.astype(np.uint8)], maximum=None)


def _inverted(raster: Raster) -> np.ndarray:
    """Return the samples of a raster in which white is zero, with black at zero."""
    samples = raster.samples
    if samples.dtype.kind == "f":  # floats have no fixed black
        bands = range(samples.shape[2])
        image = image_from_layers(Layers(samples, (Band(),) * len(bands), ()), bands, raster.used)
        return np.sum(image.norm.ranges, axis=1) - samples
    return ~samples if samples.dtype.kind == "i" else raster.full_scale - samples


def _with_rgb(raster: Raster, bands: int, to_rgb: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Replace the first `bands` bands by RGB, which `to_rgb` gives in 0–1."""
    stored = raster.samples
    samples = np.empty((*stored.shape[:2], stored.shape[2] - bands + 3), stored.dtype)
    samples[..., 3:] = stored[..., bands:]
    for rows in row_blocks(stored):
        rgb = to_rgb(stored[rows, :, :bands]) * raster.full_scale
        samples[rows, :, :3] = rgb if stored.dtype.kind == "f" else np.rint(rgb)
    return samples


def _cmyk_to_rgb(inks: np.ndarray) -> np.ndarray:
    """Convert inks from 0 to 1 naively, as is done without a profile."""
    return (1 - inks[..., :3]) * (1 - inks[..., 3:])


def _lab_to_rgb(stored: np.ndarray, signed: bool) -> np.ndarray:
    """Convert a TIFF's Lab samples, under D50, to sRGB from 0 to 1."""
    lab = stored.astype(float)
    if stored.dtype.kind != "f":
        size = stored.itemsize
        lab[..., 0] = stored[..., 0].view(f"u{size}") * (100 / (256**size - 1))
        if signed:
            lab[..., 1:] = stored[..., 1:].view(f"i{size}") / 256 ** (size - 1)
        else:
            lab[..., 1:] = lab[..., 1:] / 256 ** (size - 1) - 128
    y = (lab[..., 0] + 16) / 116
    roots = np.stack([y + lab[..., 1] / 500, y, y - lab[..., 2] / 200], axis=-1)
    return srgb_curve(np.einsum("ij,...j->...i", _XYZ_TO_RGB, inverse_f(roots) * _D50).clip(0, 1))
