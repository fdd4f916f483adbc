"""Recognize a grey or toned picture that was saved in three bands."""

import dataclasses

import numpy as np

from msseg.image.bands import Band, Layers
from msseg.image.normalization import Normalization
from msseg.image.samples import InputImage
from msseg.image.windows import row_blocks

# A toner gives each grey one tint. All are in levels.
_TONE = 2  # the width of the greys that are taken for one
_MIN_TONES = 32  # with fewer, each colour of a drawing could have its own
_BLOCK = 8  # pixels a side, whose mean has little of a JPEG's or a scanner's colour noise
_MAX_STRAY = 12.0  # of any block from its greys' tints
_MAX_MEAN_STRAY = 3.0
_MAX_TINT = 0.5  # the tints' deviation, as a share of the greys'


def is_monochrome(image: InputImage) -> bool:
    """Tell whether an image is in colour, but its colour says nothing that lightness does not."""
    if not image.is_colour:
        return False
    patches = image.statistics().patches
    if np.array_equal(patches[:2], patches[1:], equal_nan=True):
        return True
    levels = image.norm.levels(patches[:, ::2, ::2].T)  # (patches, columns, rows, bands)
    used = ~np.isnan(levels[..., 0])
    greys = levels[used].mean(axis=1)
    tints = levels[used] - greys[:, None]
    if len(greys) < _MIN_TONES or tints.var(axis=0).sum() > _MAX_TINT**2 * greys.var():
        return False
    tones = np.unique(greys // _TONE, return_inverse=True)[1]
    if tones.max() < _MIN_TONES:
        return False
    tint_of_tone = np.column_stack([np.bincount(tones, tint) for tint in tints.T])
    gaps = np.zeros(levels.shape)
    gaps[used] = tints - (tint_of_tone / np.bincount(tones)[:, None])[tones]
    across = len(patches[0]) // _BLOCK
    blocks = gaps.reshape(len(gaps), across, -1, across, _BLOCK // 2, 3).mean(axis=(2, 4))
    strays = np.linalg.norm(blocks, axis=-1)
    return bool(strays.max() <= _MAX_STRAY and strays.mean() <= _MAX_MEAN_STRAY)


def in_one_band(image: InputImage) -> InputImage:
    """Return a flat colour image's luma."""
    luma = np.empty((*image.shape, 1), image.samples.dtype)
    for rows in row_blocks(image.samples):
        values = _luma(image.samples[rows])
        luma[rows, :, 0] = values if luma.dtype.kind == "f" else np.rint(values)
    norm = Normalization.of(_luma(np.array(image.norm.ranges).T).tolist(), 1, image.norm.soft)
    layers = Layers(luma, (Band(),), (1,))
    return dataclasses.replace(image.with_samples(luma), norm=norm, layers=layers, chosen=(0,))


def _luma(colours: np.ndarray) -> np.ndarray:
    """Return the luma of (…, 3) values. Written from green, it is exact where they are equal."""
    red, green, blue = np.moveaxis(colours.astype(float), -1, 0)
    with np.errstate(all="ignore"):  # masked pixels may hold anything
        return green + 0.299 * (red - green) + 0.114 * (blue - green)
